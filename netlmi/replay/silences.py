"""A log's gaps and silences against the limits of a spec, and the limits that would cover them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from netlmi.core.arrays import Ints
from netlmi.diagnostics.traffic import TrafficMeter
from netlmi.logs.batches import PeriodBatch
from netlmi.spec import Spec
from netlmi.spec.derived.timestamps import compute_max_sample_interval, compute_timestamp_limit

_NO_STEPS = np.zeros(0, dtype=np.int64)

type SpecChanges = dict[
    str, str
]  # keys of the spec, such as "network.gaps", with their values as text


@dataclass(eq=False)
class IntervalStatistics:
    """The intervals between the updates of some sensors, and those that exceed `limit`.

    For the structure horizon and for a `rate`, the intervals are those between timestamps.
    """

    sensors: tuple[int, ...]
    limit: int
    stamp_lag: int | None = None  # for intervals between stamps: the largest delay
    longest: int = 0
    breaches: int = 0
    keeps_first_violation: bool = False
    violation: range | None = None  # the first, or the last that began before the loss
    last_step_seen: int = 0
    _unconfirmed_steps: Ints = field(default_factory=lambda: _NO_STEPS)

    @property
    def lag(self) -> int:
        """The number of periods after a deadline at which a violation becomes certain."""
        return self.stamp_lag or 0

    def add(self, steps: Ints, now: int, lost_at: float) -> None:
        """Record `steps`, except those that a sample after the step `now` could still precede."""
        steps = np.sort(np.concatenate([self._unconfirmed_steps, steps]))
        confirmed_count = int(np.searchsorted(steps, now - self.lag, side="right"))
        self._unconfirmed_steps = steps[confirmed_count:]
        if not confirmed_count:
            return
        ends = np.maximum(steps[:confirmed_count], self.last_step_seen)
        lengths = ends - np.concatenate([[self.last_step_seen], ends[:-1]])
        self.last_step_seen = int(ends[-1])
        self.longest = max(self.longest, int(lengths.max()))
        if self.longest <= self.limit:
            return
        too_long = lengths > self.limit
        self.breaches += int(too_long.sum())
        # A graph bank loses its certificate early if no designed update can meet the deadline.
        earliest_loss_steps = ends - lengths + (1 if self.stamp_lag is None else self.limit)
        before_loss = np.flatnonzero(too_long & (earliest_loss_steps <= lost_at))
        if len(before_loss) and not (self.keeps_first_violation and self.violation):
            k = before_loss[0 if self.keeps_first_violation else -1]
            self.violation = range(int(ends[k] - lengths[k]), int(ends[k]))

    def close(self, last_step: int, lost_at: float) -> None:
        """Record the interval that is open at `last_step`, which lasts at least one more period."""
        final = max(last_step + 1 - self.lag, int(self._unconfirmed_steps.max(initial=0)))
        self.add(np.array([final]), final + self.lag, lost_at)


class TrafficLimits:
    """The statistics of the gaps and of each packet's silences, with the limits of a spec."""

    def __init__(self, spec: Spec, *, at_horizon: bool) -> None:
        index_by_name = {sensor.name: i for i, sensor in enumerate(spec.sensors)}
        self.packets = [
            tuple(index_by_name[name] for name in packet) for packet in spec.network.packets
        ]
        self.gaps = IntervalStatistics(tuple(index_by_name.values()), spec.network.gaps[-1])
        self.silences: dict[tuple[int, ...], IntervalStatistics] = {}
        self.spacings: dict[tuple[int, ...], IntervalStatistics] = {}
        for packet in self.packets:
            limited_sensors = [spec.sensors[i] for i in packet if spec.sensors[i].max_silence]
            if limited_sensors and (at_horizon or any(sensor.rate for sensor in limited_sensors)):
                limit = min(
                    compute_timestamp_limit(sensor, spec.plant.period) or 0
                    for sensor in limited_sensors
                )
                self.spacings[packet] = IntervalStatistics(
                    packet, limit, stamp_lag=limited_sensors[0].delays[-1]
                )
            if limited_sensors and not at_horizon:
                limit = min(sensor.max_silence or 0 for sensor in limited_sensors)
                self.silences[packet] = IntervalStatistics(packet, limit)
        self._limits_gaps = not (at_horizon or spec.network.gaps_implied)
        self._meter = TrafficMeter(
            {packet: spec.sensors[packet[0]].delays for packet in self.packets}
        )

    @property
    def limits(self) -> list[IntervalStatistics]:
        """The limits that the runtime checks. The gaps are last, unless they are implied."""
        return [*(self.silences or self.spacings).values(), *[self.gaps] * self._limits_gaps]

    def copy_with_max_delay(self, max_delay: int) -> TrafficLimits:
        """Return a copy that accepts delays up to `max_delay` from the next batch on."""
        extended = copy.deepcopy(self)
        extended._meter.extend_delays(max_delay)
        for spacings in extended.spacings.values():
            spacings.stamp_lag = max_delay
        return extended

    def close(self, max_delays: Sequence[int], last_step: int, lost_at: float) -> None:
        """End the log at `last_step`. Samples within `max_delays` may still be in transit."""
        for packet, spacings in self.spacings.items():
            spacings.stamp_lag = max(max_delays[i] for i in packet)
        for intervals in {*self.limits, *self.spacings.values()}:
            intervals.close(last_step, lost_at)

    def add(self, batch: PeriodBatch, lost_at: float) -> None:
        """Measure the valid samples of `batch`. `lost_at` is the first uncertified step."""
        meter = self._meter
        meter.add(
            batch.periods, batch.samples["signal"], batch.samples["value"], batch.t, batch.delay
        )
        now = batch.periods[-1]
        limited_packets = self.packets if self._limits_gaps else self.silences
        updates = {packet: meter.find_updates(packet) for packet in limited_packets}
        if self._limits_gaps:
            self.gaps.add(np.concatenate(list(updates.values())), now, lost_at)
        for packet, silences in self.silences.items():
            silences.add(updates[packet], now, lost_at)
        for packet, spacings in self.spacings.items():
            spacings.add(meter.find_complete_stamps(packet), now, lost_at)


def get_limit_key(spec: Spec, packet: tuple[int, ...]) -> str:
    """Return the key of `spec` that limits the silences of `packet`."""
    limited = [spec.sensors[i] for i in packet if spec.sensors[i].max_silence]
    sensor = min(limited, key=lambda candidate: candidate.max_silence or 0)
    return f"sensors.{sensor.name}.{'max_lost' if sensor.rate else 'max_silence'}"


def compute_min_max_lost(silence: int, rate: float, period: float) -> int:
    """Return the smallest `max_lost` that allows `silence` periods between stamps at `rate`."""
    lower_limit = max(int((silence - 1) * period * rate) - 2, 0)
    return next(
        k for k in count(lower_limit) if compute_max_sample_interval(rate, k, period) >= silence
    )


def build_spec_changes(
    spec: Spec, traffic: TrafficLimits, max_delays: Sequence[int]
) -> SpecChanges:
    """Return the changes to `spec` that allow `max_delays` and the measured `traffic`."""
    changes = {}
    for packet in traffic.packets:
        max_delay = max(max_delays[i] for i in packet)
        silence = traffic.silences[packet].longest if packet in traffic.silences else 0
        spacing = traffic.spacings[packet].longest if packet in traffic.spacings else 0
        for i in packet:
            sensor = spec.sensors[i]
            entry = f"sensors.{sensor.name}"
            if max_delay > sensor.delays[-1]:
                changes[f"{entry}.delays"] = f"{sensor.delays[0]}..{max_delay}"
            # Stamps and arrivals differ in their spacing by up to the spread of the delays.
            spread = max_delay - sensor.delays[0]
            if sensor.rate and spec.plant.period:
                required_interval = max(spacing, silence - spread)
                max_lost = compute_min_max_lost(required_interval, sensor.rate, spec.plant.period)
                if max_lost > (sensor.max_lost or 0):
                    changes[f"{entry}.max_lost"] = str(max_lost)
            elif (
                sensor.max_silence
                and (required_interval := max(silence, spacing - spread)) > sensor.max_silence
            ):
                changes[f"{entry}.max_silence"] = str(required_interval)
    network = spec.network
    if traffic.gaps.longest > network.gaps[-1]:
        changes["network.gaps"] = f"{network.gaps[0]}..{traffic.gaps.longest}"
    return changes
