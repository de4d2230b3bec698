"""Sensors that send only on change, with every estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi.runtime import Predictor
from tests.runtime.designs import (
    ESTIMATORS,
    GUARANTEED_ESTIMATORS,
    parametrize_guaranteed_estimator,
)
from tests.runtime.plants import design_from_text

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")

SPEC = """
plant: {period: 1, A: 1, disturbance_rms: 0.05}
sensors:
  level: {C: 1, noise_rms: 0.02, rate: 2s, delays: 0..1, %s}
"""
INTERVAL, HEARTBEAT, WIDTH = 2, 20, 0.2
DEADBAND_SPEC = SPEC % f"deadband: {WIDTH}, heartbeat: {HEARTBEAT}s"


def simulate_level(period_count, width):
    """Yield the true level and the messages of each period. No signal exceeds its RMS."""
    rng = np.random.default_rng(0)
    level, sent_reading, sent_time, delayed = 0.0, np.inf, 0, []
    for t in range(1, period_count + 1):
        level += 0.05 * np.sign(np.sin(t / 9)) * (t % 100 < 50)
        packets, delayed = delayed, []
        reading = round(level + rng.uniform(-0.01, 0.01), 1 if not width else 9)
        is_due = abs(reading - sent_reading) > width or t - sent_time >= HEARTBEAT
        if t % INTERVAL == 0 and is_due:
            sent_reading, sent_time = reading, t
            delay = int(rng.integers(2))
            (delayed if delay else packets).append(("level", reading, delay))
        yield level, packets


@parametrize_guaranteed_estimator
def test_silence_keeps_estimator_healthy_and_within_bound(create_predictor, estimator):
    options, run_options = GUARANTEED_ESTIMATORS[estimator]
    bank = design_from_text(DEADBAND_SPEC, **options)
    predictor = create_predictor(bank, initial_error=[0.1], **run_options)
    message_count = 0
    for t, (level, packets) in enumerate(simulate_level(301, WIDTH), 1):
        error = predictor.step(packets)[0] - level
        message_count += len(packets)
        assert abs(error) <= predictor.error_bound[0] < 3 * WIDTH
        assert predictor.healthy or t < 40
    assert message_count < 50 and predictor.counters["received"] == 300 // INTERVAL
    assert predictor.certified or estimator == "kalman"


@pytest.mark.parametrize("estimator", ["delay-line", "online-kalman", "horizon-kalman"])
def test_zero_deadband_matches_sensor_that_sends_every_sample(create_predictor, estimator):
    options, run_options = ESTIMATORS[estimator]
    bank = design_from_text(SPEC % f"deadband: 0, heartbeat: {HEARTBEAT}s", **options)
    predictor = create_predictor(bank, **run_options)
    reference = Predictor(design_from_text(SPEC % "max_lost: 0", **options), **run_options)
    reading, sent_time = None, 0
    for t, (_, packets) in enumerate(simulate_level(150, 0), 1):
        for _, reading, delay in packets:  # noqa: B007
            sent_time = t - delay
        is_silent = reading is not None and t % INTERVAL == 1 and sent_time < t - 1
        expected = reference.step(packets + [("level", reading, 1)] * is_silent)
        assert_allclose(predictor.step(packets), expected, atol=1e-9)
    assert predictor.counters == reference.counters


@parametrize_guaranteed_estimator
@pytest.mark.parametrize("lateness", [1, 30])
def test_missed_heartbeat_stops_repeats(create_predictor, estimator, lateness):
    """A heartbeat that is only jittered must not cost the error bound."""
    options, run_options = GUARANTEED_ESTIMATORS[estimator]
    bank = design_from_text(DEADBAND_SPEC, **options)
    predictor = create_predictor(bank, initial_error=[0.1], **run_options)
    due_time = 2 + 3 * HEARTBEAT
    for t in range(1, due_time + lateness + 1):
        predictor.step([("level", 0.0, 1)] * (t % HEARTBEAT == 3 and t < due_time))
        if t >= due_time:
            assert (("traffic", "level") in predictor.faults) == (t > due_time)
            assert predictor.counters["received"] == 3 * HEARTBEAT // INTERVAL
    for t in range(200):
        predictor.step([("level", 0.0, 1)] * (t % HEARTBEAT == 0))
    assert predictor.healthy
    assert np.isinf(predictor.error_bound[0]) == (lateness > INTERVAL)


def test_message_that_is_too_old_invalidates_repeats(create_predictor):
    options, _ = GUARANTEED_ESTIMATORS["timer"]
    predictor = create_predictor(design_from_text(DEADBAND_SPEC, **options), initial_error=[0.1])
    for t in range(1, 11):
        predictor.step([("level", 0.0, t - 2)] * (t in (2, 10)))  # the second is a late copy
    assert np.isfinite(predictor.error_bound).all()
    predictor.step([("level", 1.0, 5)])
    assert ("traffic", "level") in predictor.faults and np.isinf(predictor.error_bound).all()
