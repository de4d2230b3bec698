"""Each filter supports or rejects correlation, dead time, feedthrough and sensor rates."""

from itertools import islice

import numpy as np
import pytest

import netlmi
from netlmi import InputError
from netlmi.filters import TimestampedKalmanFilter
from netlmi.filters.catalog import ESTIMATORS
from netlmi.filters.channels import simulate_lossy_channel
from netlmi.filters.montecarlo import simulate_filter

C = np.array([[1.0], [2.0]])
R = np.array([[1.0, 2.7], [2.7, 9.0]])


def build_two_sensor_spec(pole=0.8, input_keys=(), sensor_keys=(), output_keys=(), correlation=0.9):
    return netlmi.build_spec(
        plant={"A": pole, "B": 1, "disturbance_rms": 1, "period": 0.1},
        inputs={"force": {"known": True, **dict(input_keys)}},
        outputs={"names": ["y"], "C": 1, **dict(output_keys)},
        sensors={
            "a": {"C": 1, "noise_rms": 1, "delays": 0, **dict(sensor_keys)},
            "b": {"C": 2, "noise_rms": 3, "delays": 0, "correlation": {"a": correlation}},
        },
        network={"gaps": "1..9", "packets": [["a", "b"]]},
        stochastic={"initial_covariance": 4},
    )


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "random-delay-fixed"])
def test_correlated_readings_match_kalman_update(name):
    kind = ESTIMATORS[name]
    estimator = kind.build(build_two_sensor_spec())
    estimator.step([("b", -1.0, 0), ("a", 0.5, 0)])
    P = 0.8**2 * 4 + 1 if kind.first_period else 4
    K = P * C.T @ np.linalg.inv(P * C @ C.T + R)
    assert estimator.state == pytest.approx(K @ [0.5, -1.0])
    assert estimator.covariance == pytest.approx(P - P * K @ C)


@pytest.mark.parametrize(
    ("name", "pole"),
    [("kalman", 0.8), ("kalman", 1.2), ("flagged", 1.2), ("random-delay-fixed", 0.8)],
)
def test_simulation_uses_raw_noises_and_zero_inputs(name, pole):
    spec = build_two_sensor_spec(
        pole, input_keys={"delay": 2}, sensor_keys={"D": 1}, output_keys={"D": 1}
    )
    result = simulate_filter(spec, name, 1500)
    assert result.simulated_rms == pytest.approx(result.expected_rms, rel=0.1)


def test_kalman_drops_incomplete_correlated_packet():
    kalman = TimestampedKalmanFilter.from_spec(build_two_sensor_spec())
    assert kalman.step([("b", 5.0, 0)]) == 0
    assert kalman.counters["too_old"] == 1


@pytest.mark.parametrize("name", ESTIMATORS)
def test_build_rejects_dead_time_and_feedthrough(name):
    for key, changes in {
        "inputs.force.delay": {"input_keys": {"delay": 2}},
        "sensors.a.D": {"sensor_keys": {"D": 1}},
        "outputs.D": {"output_keys": {"D": 1}},
    }.items():
        with pytest.raises(InputError, match=f"{key}: .*online=True"):
            ESTIMATORS[name].build(build_two_sensor_spec(**changes))


def test_build_rejects_singular_correlation():
    with pytest.raises(InputError, match=r"sensors\.b: its correlation"):
        ESTIMATORS["flagged"].build(build_two_sensor_spec(correlation=1))


@pytest.mark.parametrize("delay", [-0.3, 0.3, 0.7, 1.4, 2.4])
def test_kalman_interpolates_fractional_delay(delay):
    """The speed is a known input of 5 per period, so exact readings have zero innovation."""
    kalman = TimestampedKalmanFilter(1, 1, 0.1, 0.01, 0, 1, max_delay=2, Bu=1)
    for t in range(1, 9):
        assert kalman.step([("y1", 5 * (t - delay), delay)], [5]) == pytest.approx([5 * t])
    assert kalman.counters["applied"] == 8 - int(max(delay, 0))
    assert kalman.covariance < 0.5


def test_kalman_adds_diffusion_noise_for_fractional_delay():
    def compute_variance(**noise):
        spec = netlmi.build_spec(
            plant={"continuous": True, "period": 1, "A": 0, **noise},
            sensors={"y": {"C": 1, "noise_rms": 0, "delays": "0..1"}},
            network={"gaps": 1},
            stochastic={"initial_covariance": 0},
        )
        kalman = TimestampedKalmanFilter.from_spec(spec)
        kalman.step([("y", 1.0, 0.5)])
        return kalman.covariance.item()

    assert compute_variance(disturbance_rms=1) < 1e-9
    assert 0.5 <= compute_variance(Qc=1) < 1  # the noise after the sample is not observed


def test_channel_applies_or_rejects_sensor_rate():
    spec = build_two_sensor_spec(sensor_keys={"rate": "3Hz"})
    arrivals = islice(simulate_lossy_channel(spec, np.random.default_rng(0)), 21)
    assert [t for t, samples in enumerate(arrivals) if samples] == [0, 4, 7, 10, 14, 17, 20]
    for name in ESTIMATORS.keys() - {"kalman"}:
        with pytest.raises(InputError, match=r"sensors\.a\.rate"):
            simulate_filter(spec, name, 100)
    assert (
        simulate_filter(
            build_two_sensor_spec(sensor_keys={"rate": "10Hz"}), "flagged", 100
        ).expected_rms
        > 0
    )
