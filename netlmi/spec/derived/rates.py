"""Find the `network.gaps` and `network.patterns` that no traffic at the sensors' rates can meet."""

from collections.abc import Iterator
from itertools import permutations

from netlmi.spec.data import Sensor, Spec
from netlmi.spec.derived.timestamps import compute_max_sample_interval, compute_sample_interval

_ROUNDING = 1 + 1e-9  # a ratio of two intervals below this is no conflict


def list_rate_conflicts(spec: Spec) -> list[tuple[str, str]]:
    """List each key of the section network that the rates of `spec` contradict, with the reason."""
    period = spec.plant.period
    if not period:
        return []
    sensors = {sensor.name: sensor for sensor in spec.sensors}
    timed_sensors = [  # one for each packet that has a rate
        max(members, key=lambda sensor: sensor.rate or 0)
        for packet in spec.network.packets
        if (members := [sensors[name] for name in packet if sensors[name].rate])
    ]
    reasons = {
        "gaps": next(_generate_gap_conflicts(spec, timed_sensors, period), None),
        "patterns": next(_generate_pattern_conflicts(spec, timed_sensors, period), None),
    }
    return [
        (key, f"{reason}. Correct it, or remove it so that the rates determine the traffic.")
        for key, reason in reasons.items()
        if reason
    ]


def _generate_gap_conflicts(spec: Spec, sensors: list[Sensor], period: float) -> Iterator[str]:
    gaps = spec.network.gaps
    if spec.network.gaps_implied:
        return
    for sensor in sensors:
        if gaps[0] > _compute_max_mean_gap(sensor, period):
            yield f"the smallest is {gaps[0]}, but at its rate {sensor.name} arrives more often"
    if len(sensors) < len(spec.network.packets):  # a packet without a rate may fill any gap
        return
    min_mean_gap = 1 / sum(1 / _compute_interval(sensor, period) for sensor in sensors)
    if min_mean_gap > gaps[-1] * _ROUNDING:
        yield (
            f"the largest is {gaps[-1]}, but at the sensors' rates the mean gap is at least "
            f"{min_mean_gap:.6g} periods"
        )
    sensor = sensors[0]
    if len(sensors) == 1 and len(sensor.delays) == 1 and sensor.rate:
        interval = compute_sample_interval(sensor.rate, period)
        if interval and interval not in gaps and not sensor.max_lost:
            yield f"it omits {interval}, but at its rate {sensor.name} has no other gap"


def _generate_pattern_conflicts(spec: Spec, sensors: list[Sensor], period: float) -> Iterator[str]:
    patterns = spec.network.patterns
    if patterns == "all":
        patterns = (tuple(sensor.name for sensor in spec.sensors),)
    if isinstance(patterns, str):
        return
    for fast, slow in permutations(sensors, 2):
        is_coupled = all(slow.name in pattern for pattern in patterns if fast.name in pattern)
        max_mean_gap = _compute_max_mean_gap(fast, period)
        if is_coupled and _compute_interval(slow, period) > max_mean_gap * _ROUNDING:
            yield (
                f"{fast.name} may arrive only together with {slow.name}, but at their rates it "
                "arrives more often"
            )


def _compute_interval(sensor: Sensor, period: float) -> float:
    """Return the periods between two samples of `sensor`, which has a rate."""
    assert sensor.rate
    return 1 / sensor.rate / period


def _compute_max_mean_gap(sensor: Sensor, period: float) -> int:
    """Bound the mean number of periods between the arrivals of `sensor`, which has a rate."""
    assert sensor.rate and sensor.max_silence
    jitter = sensor.delays[-1] - sensor.delays[0]
    if jitter >= int(_compute_interval(sensor, period)):  # two samples may arrive in one period
        return sensor.max_silence
    return compute_max_sample_interval(sensor.rate, sensor.max_lost or 0, period)
