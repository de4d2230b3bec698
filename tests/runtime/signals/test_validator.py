"""Sample validation: duplicates, invalid readings, and warnings about dropped samples."""

import math
import warnings

import numpy as np
import pytest

from netlmi.runtime import Predictor, TrafficWarning
from tests.runtime.designs import design_two_probes, parametrize_online, step_both_probes
from tests.runtime.plants import (
    design_cart,
    design_variance_cart,
    generate_cart_traffic,
    simulate_positions,
)

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


@parametrize_online
def test_delayed_duplicates_do_not_change_estimate(create_predictor, online):
    rng, bank = np.random.default_rng(0), design_cart({"delays": "0..6"})
    reference, predictor, sent_samples = (
        create_predictor(bank, online=online),
        create_predictor(bank, online=online),
        [],
    )
    for t, packets in enumerate(generate_cart_traffic(rng, simulate_positions(rng, 120))):
        sent_samples += [(name, value, t - delay) for name, value, delay in packets]
        duplicates = [(name, value, t - timestamp) for name, value, timestamp in sent_samples[-8:]]
        assert predictor.step(packets + duplicates) == reference.step(packets)
    counts = predictor.counters
    assert (
        counts["applied"] == len(sent_samples)
        and counts["superseded"] == counts["duplicates"] > 100
    )
    assert counts["received"] == len(sent_samples) + counts["duplicates"] + counts["too_old"]
    assert predictor.certified == (not online)


def test_duplicates_do_not_satisfy_deadline(create_predictor):
    predictor = create_predictor(design_cart({"delays": "0..6"}))
    for delay in range(7):
        predictor.step([("pos", 1.0, delay)])
        assert predictor.certified == (delay < 3)
    assert predictor.counters["applied"] == 1


@pytest.mark.parametrize(("online", "capacity"), [(False, 4), (True, 16)])
def test_samples_beyond_duplicate_capacity_are_dropped(create_predictor, online, capacity):
    predictor = create_predictor(design_cart(), online=online)
    packets = [("pos", float(k), 0) for k in range(20)]
    predictor.step(packets)
    predictor.step([(name, value, 1) for name, value, _ in packets])
    assert predictor.counters["duplicates"] == capacity
    assert predictor.counters["applied"] == (capacity if online else 1)


def test_early_samples_are_held_until_designed_delay(create_predictor):
    rng, bank = np.random.default_rng(1), design_cart({"delays": "3..4"})
    predictor, reference, values = (
        create_predictor(bank),
        create_predictor(bank),
        rng.normal(size=40),
    )
    for t, value in enumerate(values):
        delayed_packets = [("pos", values[t - 2], 3)] if t >= 2 else []
        assert predictor.step([("pos", value, 1)]) == reference.step(delayed_packets)
    assert predictor.certified and predictor.counters["pending"] == 2
    assert predictor.counters["held"] == predictor.counters["applied"] == 38


def design_two_sensor_bank():
    sensors = {
        name: {"C": [1, 0], "noise_rms": 1, "delays": "0..2"} for name in ("valid", "faulty")
    }
    return design_variance_cart(sensors=sensors)


@parametrize_online
@pytest.mark.parametrize(
    ("cause", "create_sample", "message"),
    [
        ("future", lambda t: (0.0, -3), "clock is ahead.*clock_offset"),
        ("too_old", lambda t: (0.0, t + 3), "largest delay, 2.*clock"),
        ("not_finite", lambda t: (math.nan, 0), "NaN.*Check the sensor"),
        ("rejected", lambda t: (1e3 * (t % 5 > 0), 0), "gate refused.*noise_rms"),
    ],
)
def test_sensor_with_most_samples_dropped_warns_once(
    create_c_predictor, online, cause, create_sample, message
):
    python_predictor, c_predictor = (
        factory(design_two_sensor_bank(), online=online, gate=5)
        for factory in (Predictor, create_c_predictor)
    )
    with pytest.warns(TrafficWarning, match=f"sensor faulty lost .*{message}") as caught_warnings:
        for t in range(60):
            for predictor in (python_predictor, c_predictor):
                predictor.step(
                    [("valid", 0.0, 0), ("valid", 0.0, 0), ("faulty", *create_sample(t))]
                )
    assert len(caught_warnings) == len(python_predictor.warnings) == 1 and c_predictor.losses == {
        "faulty": cause
    }
    assert python_predictor.sensor_counters["faulty"][cause] >= 48
    assert python_predictor.sensor_counters["valid"]["applied"] == 60


@pytest.mark.parametrize(
    ("samples_per_period", "expected_losses"), [(15, {}), (40, {"pos": "superseded"})]
)
def test_superseded_samples_warn_only_at_high_rate(
    create_c_predictor, samples_per_period, expected_losses
):
    python_predictor, c_predictor = Predictor(design_cart()), create_c_predictor(design_cart())
    for predictor in [python_predictor, c_predictor] * 30:
        predictor.step([("pos", k / 100, 0) for k in range(samples_per_period)])
    assert c_predictor.losses == expected_losses and len(python_predictor.warnings) == len(
        expected_losses
    )


def test_half_of_samples_dropped_does_not_warn(create_predictor):
    predictor = create_predictor(design_cart())
    for _ in range(30):
        predictor.step([("pos", 0.0, 0), ("pos", 0.0, -1)])
    assert not (predictor.warnings if isinstance(predictor, Predictor) else predictor.losses)


def test_step_completes_when_warning_is_raised_as_error():
    predictor = Predictor(design_cart())
    with warnings.catch_warnings(action="error"), pytest.raises(TrafficWarning):
        predictor.step([("pos", 0.0, -1)] * 20 + [("pos", 1.0, 0)])
    assert predictor.counters["applied"] == predictor.counters["periods"] == 1


@parametrize_online
def test_out_of_range_and_frozen_readings_are_dropped(create_predictor, online):
    rng = np.random.default_rng(0)
    predictor = create_predictor(
        design_two_probes(valid=[10, 40], max_repeats=2, offset=1), online=online
    )
    for _ in range(100):
        step_both_probes(predictor, rng, 15, 15)
    for value, dropped_count in [(40.5, 1), (9.0, 2), (15.0, 2), (15.0, 2), (15.0, 2), (15.0, 3)]:
        assert predictor.healthy
        predictor.step([("a", value, 0), ("a", value, 0)])  # a duplicate is not a repeat
        assert predictor.counters["invalid"] == dropped_count
    assert predictor.faults == [("frozen", "a")]
    predictor.step([("a", 15.01, 0)])
    assert predictor.healthy and predictor.counters["invalid"] == 3
