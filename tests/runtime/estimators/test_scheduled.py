"""The packet rules of the scheduled estimator, in Python and C, on the banks of banks.py."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError, build_spec
from tests.runtime.banks import BANK_CASES, build_case_bank, build_random_bank


def run_steps(predictor, *traffic):
    """Step `predictor` with each packet list of `traffic`, and return the last outputs."""
    return [predictor.step(packets) for packets in traffic][-1]


def get_counts(predictor, *names):
    return tuple(predictor.counters[name] for name in names)


def get_gain(name, gap, delays, ages=0):
    """Return the gain of the edge with `gap` and `delays` (−1: absent) from the node `ages`."""
    bank = build_case_bank(name)
    schedule, edges = bank.schedule, np.arange(len(bank.schedule.source))
    match = (schedule.gap_of(edges) == gap) & (schedule.delays_of(edges) == delays).all(axis=1)
    match &= (schedule.ages[schedule.source] == ages).all(axis=1)
    (L,) = bank.gains.at(schedule, edges[match])
    return L


@functools.cache
def build_deadbeat_bank():
    """Build a bank whose error poles are 0 if every period has a sample with delay 3."""
    bank = build_case_bank("ramp")
    values = np.zeros_like(bank.gains.values)
    values[..., 0] = [4, 1]
    return bank.replace_parts(gains=replace(bank.gains, values=values))


def test_deadbeat_gain_tracks_delayed_ramp_exactly(create_predictor):
    predictor = create_predictor(build_deadbeat_bank())
    for t in range(1, 30):
        y = predictor.step([("a", 5 + 2 * (t - 3), 3)])
        assert t < 2 or y.tolist() == [5 + 2 * t, 2]


def test_estimate_recovers_after_outage(create_predictor):
    predictor = create_predictor(build_deadbeat_bank())
    for t in range(1, 60):
        y = predictor.step([] if 10 < t <= 40 else [("a", (t - 3) * (2 if t <= 10 else -1), 3)])
        assert predictor.certified == (t < 14)
    assert y.tolist() == [-59, -1]
    assert get_counts(predictor, "missed_deadlines", "updates") == (1, 29)


@pytest.mark.parametrize(
    ("value", "delay", "counter"),
    [
        (9.0, 4, "too_old"),  # the maximum delay plus 1, which is not clamped
        (9.0, 1000, "too_old"),  # a timestamp of 0, late in a run
        (9.0, 10**30, "too_old"),
        (9.0, -1, "future"),
        (9.0, -(10**30), "future"),
        (math.nan, 1, "not_finite"),
        (math.inf, 1, "not_finite"),
        (-math.inf, -1, "not_finite"),
        (9.0, 3, "superseded"),
    ],
)
@pytest.mark.parametrize("is_invalid_first", [False, True])
def test_dropped_sample_is_counted_and_keeps_valid_sample(
    create_predictor, value, delay, counter, is_invalid_first
):
    predictor, packets = create_predictor("ramp"), [("a", 1.0, 2), ("a", value, delay)]
    y = predictor.step(packets[::-1] if is_invalid_first else packets)
    assert_allclose(y, get_gain("ramp", 1, [2, -1])[:, 0])
    assert get_counts(predictor, "received", "applied", counter) == (2, 1, 1)
    assert predictor.certified


def test_nan_reading_does_not_affect_other_sensor(create_predictor):
    y = create_predictor("ramp").step([("a", math.nan, 1), ("b", 2.0, 0)])
    assert_allclose(y, get_gain("ramp", 1, [-1, 0])[:, 1] * 2)


def test_incomplete_packet_is_held_until_complete(create_predictor):
    predictor = create_predictor("packet")
    assert not predictor.step([("a", math.nan, 1), ("b", 2.0, 1)]).any()
    assert_allclose(predictor.step([("a", 1.0, 2)]), get_gain("packet", 2, [2, 2]) @ [1, 2])
    assert get_counts(predictor, "applied", "held", "not_finite") == (2, 1, 1)


def test_packet_requires_equal_delays(create_predictor):
    predictor = create_predictor("packet")
    assert not run_steps(predictor, [("a", 1.0, 2), ("b", 2.0, 3)], [], []).any()
    assert get_counts(predictor, "updates", "too_old", "pending") == (0, 2, 0)


def test_burst_applies_first_sample_with_newest_timestamp(create_predictor):
    predictor = create_predictor("ramp")
    y = predictor.step([("a", 3.0, 3), ("a", 1.0, 1), ("a", 2.0, 2)] + [("a", 7.0, 1)] * 500)
    assert_allclose(y, get_gain("ramp", 1, [1, -1])[:, 0])
    assert get_counts(predictor, "applied", "superseded") == (1, 502)


@pytest.mark.parametrize(("packet", "delays"), [(("a", 1.0, 0), [1, -1]), (("b", 1.0, 1), [-1, 2])])
def test_sample_is_held_until_designed_delay(create_predictor, packet, delays):
    predictor = create_predictor("ramp")
    assert not predictor.step([packet]).any()
    assert_allclose(predictor.step(), get_gain("ramp", 2, delays).sum(axis=1))
    assert get_counts(predictor, "held") == (1,)


def test_sample_is_held_until_designed_gap(create_predictor):
    predictor = create_predictor("ramp")
    assert not run_steps(predictor, [], [], [("a", 1.0, 1), ("b", 5.0, 2)]).any()
    assert_allclose(predictor.step(), get_gain("ramp", 4, [2, -1])[:, 0])
    assert get_counts(predictor, "too_old", "held") == (1, 1)
    assert predictor.certified


def test_out_of_order_sample_is_applied(create_predictor):
    predictor = create_predictor("ramp")
    y = run_steps(predictor, [("a", 0.0, 1)], [("a", 1.0, 3)])
    assert_allclose(y, get_gain("ramp", 1, [3, -1])[:, 0])
    assert get_counts(predictor, "out_of_order") == (1,)


@functools.cache
def build_detectable_bank():
    """Build a bank whose design has only the detectable sensor patterns."""
    spec_dict = BANK_CASES["ramp"][0] | {"network": {"gaps": "1..4", "patterns": "detectable"}}
    return build_random_bank(build_spec(spec_dict), "constant")


def test_undetectable_pattern_is_held_and_merged(create_predictor):
    predictor = create_predictor(build_detectable_bank())
    # The position is unobservable from the speed.
    assert not run_steps(predictor, [("b", 2.0, 0)], []).any()
    assert_allclose(
        predictor.step([("a", 1.0, 1)]), build_detectable_bank().gains.values[0, 0] @ [1, 2]
    )
    assert get_counts(predictor, "updates", "applied", "held") == (1, 2, 1)


@pytest.mark.parametrize(
    ("name", "delays", "applied_delays"),
    [
        ("pairs", [0, 2, 1], [-1, 2, 1]),  # the two samples closest to their maximum delay
        ("pairs", [1, 0, 3], [1, -1, 3]),
        ("pairs", [1, 1, 1], [1, 1, -1]),  # equal delays follow the spec's order
        ("pairs_limited", [2, 3, 0], [-1, 3, 0]),  # max_silence has the highest priority
    ],
)
def test_pattern_selection_prefers_most_urgent_sensor(
    create_predictor, name, delays, applied_delays
):
    predictor = create_predictor(name)
    y = predictor.step(list(zip("abc", [1.0, 2.0, 3.0], delays, strict=True)))
    assert_allclose(y, get_gain(name, 1, applied_delays) @ [1, 2, 3])
    assert get_counts(predictor, "pending") == (1,)


def test_polynomial_gain_is_not_extrapolated(create_predictor):
    y = run_steps(create_predictor("packet"), *[[]] * 50, [("a", 1.0, 2), ("b", 2.0, 2)])
    assert_allclose(y, get_gain("packet", 4, [2, 2]) @ [1, 2])


def test_sample_at_max_silence_is_certified(create_predictor):
    predictor = create_predictor("gps")
    y = run_steps(predictor, *[[("odo", 0.0, 0)]] * 4, [("gps", 1.0, 2)])
    assert_allclose(y, get_gain("gps", 1, [2, -1], ages=[4, 0])[:, 0])
    assert predictor.certified


def test_other_sensors_are_applied_after_max_silence(create_predictor):
    predictor = create_predictor("gps")
    for t in range(1, 20):
        predictor.step([("odo", 0.0, 0)])
        assert predictor.certified == (t < 5)
    assert_allclose(predictor.step([("odo", 1.0, 0)]), get_gain("gps", 1, [-1, 0], [3, 0])[:, 1])
    for t in range(12):
        predictor.step([("odo", 0.0, 0)] + [("gps", 0.0, 1)] * (t % 5 == 0))
    assert get_counts(predictor, "updates", "missed_deadlines") == (32, 16)


def test_certified_is_cleared_when_no_gap_satisfies_max_silence(create_predictor):
    # Sensor d has max_silence 5, and the gaps are 2, 3 and 5.
    predictor = create_predictor("limited")
    run_steps(predictor, [], [("a", 0.0, 0)], [], [])
    assert predictor.certified
    predictor.step()
    assert not predictor.certified


@pytest.mark.parametrize(
    ("packet", "u", "message"),
    [
        (("nobody", 1.0, 1), [1, 2], "unknown sensor"),
        (("a", 1.0, 1), [1, math.nan], "must be finite"),
        (("a", 1.0, 1), [math.inf, 1], "must be finite"),
    ],
)
def test_invalid_step_leaves_state_unchanged(create_predictor, packet, u, message):
    tested, reference = create_predictor("driven"), create_predictor("driven")
    for predictor in (tested, reference):
        predictor.step([("b", 1.0, 1)], [3, 4])
    with pytest.raises(InputError, match=message):
        tested.step([("d", 5.0, 0), packet], u)
    next_arguments = [("c", 1.0, 2)], [5, 6]
    assert tested.step(*next_arguments).tolist() == reference.step(*next_arguments).tolist()
    assert tested.counters == reference.counters


def test_invalid_reset_leaves_state_unchanged(create_predictor):
    predictor = create_predictor("ramp", initial=[1, 2])
    with pytest.raises(InputError, match="must be finite"):
        predictor.reset([0, math.nan])
    assert predictor.step().tolist() == [3, 2]


def test_delay_line_is_filled_from_initial_state(create_predictor):
    predictor = create_predictor("driven_line", initial=[1, 2, 3, 0])
    # The innovations are 0 if the state was constant before t = 0.
    y = predictor.step([("a", 1.0, 4), ("d", 4.0, 2)])
    assert_allclose(y, np.array(BANK_CASES["driven"][0]["plant"]["A"]) @ [1, 2, 3])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_overflow_restarts_estimate(create_predictor):
    predictor = create_predictor(build_deadbeat_bank())
    assert not predictor.step([("a", 1e308, 3)]).any()
    assert run_steps(predictor, *[[("a", 7.0, 3)]] * 3).tolist() == [7, 0]
    assert get_counts(predictor, "overflows") == (1,)
    assert not predictor.certified
