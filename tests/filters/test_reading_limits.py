"""The filters drop readings that violate `valid` or `max_repeats`, as the predictor does."""

import numpy as np
import pytest

import netlmi
from netlmi.filters import TimestampedKalmanFilter
from netlmi.filters.catalog import ESTIMATORS
from netlmi.filters.montecarlo import simulate_filter

LIMITS = {"valid": [5, 15], "max_repeats": 1}
READINGS = [10.0, 15.0, 15.1, 4.0, 9.0, 9.0, 9.0, 9.0, 8.0]
DROPPED_INDICES = {2, 3, 6, 7}


def build_spec_with(**keys):
    return netlmi.build_spec(
        plant={"A": 0.9, "disturbance_rms": 1},
        sensors={"y": {"C": 1, "noise_rms": 1, "delays": "0..1", "offset": 10, **keys}},
        network={"gaps": 1},
    )


@pytest.mark.parametrize("estimator", ["kalman", "flagged"])
def test_invalid_reading_is_treated_as_lost(estimator):
    limited = ESTIMATORS[estimator].build(build_spec_with(**LIMITS))
    unlimited = ESTIMATORS[estimator].build(build_spec_with())
    for index, value in enumerate(READINGS):
        packets = [("y", value, 0)]
        assert limited.step(packets) == unlimited.step([] if index in DROPPED_INDICES else packets)
    assert limited.counters == unlimited.counters | {"invalid": len(DROPPED_INDICES)}


def test_random_delay_error_reports_invalid_reading():
    estimator = ESTIMATORS["random-delay"].build(build_spec_with(**LIMITS))
    with pytest.raises(netlmi.InputError, match=r"outside its valid range.* y has 0"):
        estimator.step([("y", 99.0, 0)])


def test_simulation_ignores_reading_limits():
    limited = simulate_filter(build_spec_with(wrap=20, **LIMITS), "kalman", 100)
    unlimited = simulate_filter(build_spec_with(), "kalman", 100)
    assert limited.simulated_rms == unlimited.simulated_rms


def test_kalman_accepts_many_samples_with_equal_timestamp():
    kalman = TimestampedKalmanFilter(A=1, C=1, Q=0, R=1, m0=0, P0=1, max_delay=0)
    values = np.arange(99.0)
    assert kalman.step([("y1", value, 0) for value in values]) == pytest.approx(values.sum() / 100)
