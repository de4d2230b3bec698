"""Times with units."""

from fractions import Fraction

import numpy as np
import pytest

from netlmi import InputError
from netlmi.spec import build_spec, with_design


def build_timed_spec(period="10ms", gaps=1, design=None, **sensor):
    return build_spec(
        parameters={"T": "10ms", "fs": "0.1kHz", "n": 3, "ms": 250},  # ms: a car's sprung mass
        plant={"A": 0.9, "disturbance_rms": 1, "period": period},
        sensors={"y": {"C": 1, "noise_rms": 1, "delays": 0} | sensor},
        network={"gaps": gaps},
        design=design,
    )


@pytest.mark.parametrize(
    "period",
    [
        0.01,
        "10ms",
        "10 ms",
        ".01s",
        "1e4us",
        "10000µs",
        "1e7ns",
        "100Hz",
        "0.1 kHz",
        "1/100",
        "1s/100",
        "1/100Hz",
        "T",
        "fs",
        "1/fs",
        "1/T",
        "1min/6000",
        "1/(10ms)",
    ],
)
def test_period_accepts_time_or_rate(period):
    assert build_timed_spec(period).plant.period == 0.01


@pytest.mark.parametrize(
    "delays",
    [
        "10ms..30ms",
        "10 ms .. 30 ms",
        "0.01s..0.03s",
        "10..30ms",
        "10ms:10ms:30ms",
        "6ms..34ms",
        "5ms..25ms",
        "T..n*T",
        "1..n",
        "[10ms, 20 ms, 3]",
        ["1", "20ms..0.03s"],
        "1..0.3/0.1",
    ],
)
def test_delays_round_to_periods(delays):
    assert build_timed_spec(delays=delays).sensors[0].delays == (1, 2, 3)


def test_rounding_matches_exact_fractions():
    rng = np.random.default_rng(0)
    for period, time in rng.integers(1, [30, 400], (150, 2)).tolist():
        expected = int(Fraction(time, period) + Fraction(1, 2))
        assert build_timed_spec(f"{period}ms", delays=f"{time / 1000}s").sensors[0].delays == (
            expected,
        )


def test_time_keys_accept_unit_or_number():
    for max_silence, time_constant, clock_offset, settling_time, time_limit in [
        ("0.5s", "1min", "-20ms", "3s", "2min"),
        (50, 6000, -0.02, 300, 120),
    ]:
        spec = build_timed_spec(
            max_silence=max_silence,
            bias={"rms": 1, "time_constant": time_constant},
            clock_offset=clock_offset,
            design={"settling_time": settling_time, "time_limit": time_limit},
        )
        (sensor,) = spec.sensors
        assert (sensor.max_silence, sensor.bias.time_constant, sensor.clock_offset) == (
            50,
            6000,
            -0.02,
        )
        assert (spec.design.settling_time, spec.design.time_limit) == (300, 120)
        assert with_design(spec, settling_time="25ms").design.settling_time == 2.5
    assert with_design(spec, settling_time="n*1s").design.settling_time == 300
    assert (
        build_timed_spec(gaps="2ms..30ms").network.gaps
        == build_timed_spec(gaps="0..30ms").network.gaps
        == (1, 2, 3)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"period": None, "delays": "10ms"}, "y.delays: a time with a unit needs plant.period"),
        ({"period": "0Hz", "delays": "10ms"}, "period: must be above 0"),
        ({"period": "-1ms"}, "period: must be above 0"),
        ({"period": "10 parsecs"}, "period: .* ns, us, ms"),
        ({"period": "1/30s"}, "period: .* 1s/30"),
        ({"period": "T + 1"}, "period: .* give every term"),
        ({"period": "1e-300", "delays": "1e90s"}, "delays: .* too large"),
        ({"delays": "10Hz"}, "delays: expected a time"),
        ({"delays": "2..50ms"}, "delays: only a part of this range has a unit"),
        ({"delays": "10ms..3"}, "delays: only a part of this range has a unit"),
        ({"delays": "10-30ms"}, r"delays: .* 10\.\.30ms"),
        ({"delays": "3 - 1"}, "delays: a dash"),
        ({"delays": "0:15ms:60ms"}, "delays: the step"),
        ({"delays": "30ms..10ms"}, "delays: the range 3..1 is empty"),
        ({"delays": "0..1h"}, "delays: .* limit is 5,000"),
        ({"delays": "0..n/2"}, "delays: must be a whole number"),
        ({"gaps": "1ms..4ms"}, "gaps: a gap must be at least 1"),
        ({"max_silence": "1ms"}, "max_silence: must lie between 1"),
        ({"noise_rms": "1s"}, "noise_rms: .* Only times"),
    ],
)
def test_invalid_time_reports_one_error(keys, message):
    with pytest.raises(InputError, match=message) as caught:
        build_timed_spec(**keys)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("period", "delays", "has_warning"),
    [
        (0.01, "0..50", True),
        (0.02, 100, True),
        (0.01, [10, 20, 30], True),
        (0.01, list(range(10, 31)), False),
        (0.01, "14..19", False),
        (0.01, "1..30", False),
        (0.001, "10..30", False),
        (0.1, "10..30", False),
        (None, "10..30", False),
        (0.01, "10ms..30ms", False),
        (0.01, ["10ms", "30ms"], True),
        (None, "[0 3]", True),
        (None, [0, 1], False),
        (None, range(0, 4, 3), False),
    ],
)
def test_suspicious_delays_cause_warning(period, delays, has_warning):
    assert len(build_timed_spec(period, delays=delays).warnings) == has_warning


@pytest.mark.parametrize(
    ("A", "period", "has_warning"),
    [
        ("[0 1; 0 0]", 0.1, True),
        ("[0 1; 9.8 0]", None, True),
        ("[1 0.1; 0 1]", 0.1, False),
        ("[1.05 0.1; 1 1.05]", 0.1, False),
        ("[0 1; 0 0]", None, False),
    ],
)
def test_continuous_looking_plant_causes_warning(A, period, has_warning):
    spec = build_spec(
        plant={"A": A, "period": period, "disturbance_rms": 1},
        sensors={"y": {"C": [1, 0], "noise_rms": 1, "delays": 0}},
        network={"gaps": 1},
    )
    assert len(spec.warnings) == has_warning
