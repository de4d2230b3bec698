"""The longest silence of one sensor that a bound allows, in any structure.

Each trial is an ordinary design of the spec with that silence, so writing the result into the spec
reproduces the bank. The search variable, `count`, is the packet's `max_lost` if it has a rate, and
otherwise its `max_silence`. A packet with a `loss_probability` gets the highest one from which that
`max_lost` is derived, so the bank keeps its statement about outages.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from netlmi.bank import Bank
from netlmi.core.formatting import format_upper_bound
from netlmi.errors import InputError, NetlmiError, NoDesignError, SolverError
from netlmi.spec import Spec, build_spec
from netlmi.spec.data import Sensor
from netlmi.spec.derived.timestamps import compute_max_sample_interval, compute_timestamp_limit
from netlmi.spec.dump import convert_to_mapping
from netlmi.spec.errors import format_suggestion
from netlmi.spec.limits import MAX_SILENCE
from netlmi.studies.dropout_result import Dropout, Status, Step
from netlmi.studies.losses import find_largest_max_lost, find_max_loss_probability
from netlmi.synthesis.settings import ProgressCallback, ignore_message
from netlmi.synthesis.structures import design_bank

_MIN_DEFAULT_LIMIT = 30  # periods; a redundant sensor meets the bound with any silence
_DEFAULT_LIMIT_FACTOR = 16  # times the spec's silence
_TABLE_ROW_COUNT = 16  # evenly spaced, in addition to those of the search
_OVERSHOOT_FACTOR = 1.1  # times the count at which the objective should reach the bound

DEADBAND_HINT = (
    "A sensor with a deadband may lose no message. Sweep its rate or its delays instead."
)


@dataclass(frozen=True, eq=False)
class _PacketTiming:
    """The conversion between one packet's count and its silence."""

    spec: Spec
    packet: tuple[str, ...]
    sensor: Sensor  # the packet's sensor with the shortest limit

    @property
    def min_count(self) -> int:
        """The smallest count whose silence is at least the network's smallest gap."""
        counts = range(0 if self.sensor.rate else 1, MAX_SILENCE)
        return next(
            count for count in counts if self.to_silence(count) >= self.spec.network.gaps[0]
        )

    @property
    def spec_count(self) -> int:
        """The count in the spec, or the largest gap if the sensor has no limit."""
        if self.sensor.rate:
            return self.sensor.max_lost or 0
        return self.sensor.max_silence or self.spec.network.gaps[-1]

    def to_silence(self, count: int) -> int:
        """Convert `count` to a `max_silence` in periods."""
        sensor = self.sensor
        if not (sensor.rate and self.spec.plant.period):
            return count
        jitter = sensor.delays[-1] - sensor.delays[0]
        return compute_max_sample_interval(sensor.rate, count, self.spec.plant.period) + jitter

    def get_max_count(self, silence: int) -> int:
        """Return the largest count whose silence is at most `silence`."""
        counts = range(MAX_SILENCE + 1)
        max_count = bisect_right(counts, silence, key=self.to_silence) - 1
        return min(max_count, find_largest_max_lost(self.spec, self.sensor))

    def find_loss_probability(self, count: int) -> float | None:
        """Return the highest `loss_probability` for `count`, or None if the packet has none."""
        if not self.sensor.loss_probability:
            return None
        return find_max_loss_probability(self.spec, self.sensor, count)

    def build_trial_spec(self, count: int) -> Spec:
        """Build the spec in which every sensor of the packet has `count`."""
        rate = self.sensor.rate
        keys: dict[str, float | None]
        if probability := self.find_loss_probability(count):
            keys = {"rate": rate, "loss_probability": probability}
        else:
            keys = {"rate": rate, "max_lost": count} if rate else {"max_silence": count}
            keys |= dict.fromkeys(("loss_probability", "mean_burst_length"))
        tree = convert_to_mapping(self.spec)
        for name in self.packet:
            tree["sensors"][name] |= dict.fromkeys(("max_silence", "rate", "max_lost")) | keys
        return build_spec(tree)


def find_max_silence(
    spec: Spec,
    name: str,
    *,
    bound: float,
    limit: int | None,
    table: bool,
    progress: ProgressCallback,
) -> Dropout:
    """Find the longest silence of the packet of the sensor `name`, up to `limit` periods."""
    timing = _find_packet_timing(spec, name)
    search = _SilenceSearch(timing, bound, progress)
    max_count = timing.get_max_count(_resolve_limit(timing, limit))
    search.bisect(max_count)
    if table and search.banks:
        for count in np.linspace(
            timing.min_count, min(2 * max(search.banks) + 1, max_count), _TABLE_ROW_COUNT
        ):
            search.try_count(round(count))
    return search.build_result()


def _find_packet_timing(spec: Spec, name: str) -> _PacketTiming:
    """Find the packet of `name`, which is a sensor or an entry whose axes are NAME_AXIS."""
    names = [sensor.name for sensor in spec.sensors]
    matching_names = (
        [name] if name in names else [axis for axis in names if axis.startswith(f"{name}_")]
    )
    packets = [packet for packet in spec.network.packets if set(packet) & set(matching_names)]
    if len(packets) != 1:
        raise InputError(
            f"sensor: there is no sensor {name!r}. "
            f"{format_suggestion(name, matching_names or names)}"
        )
    members = [sensor for sensor in spec.sensors if sensor.name in packets[0]]
    if members[0].heartbeat:
        raise InputError(f"sensors.{members[0].name}.deadband: {DEADBAND_HINT}")
    strictest_sensor = min(
        members, key=lambda sensor: compute_timestamp_limit(sensor, spec.plant.period) or math.inf
    )
    return _PacketTiming(spec, packets[0], strictest_sensor)


def _resolve_limit(timing: _PacketTiming, limit: int | None) -> int:
    if limit is None:
        spec_silence = timing.to_silence(timing.spec_count)
        return min(max(_MIN_DEFAULT_LIMIT, _DEFAULT_LIMIT_FACTOR * spec_silence), MAX_SILENCE)
    min_silence = timing.to_silence(timing.min_count)
    if not isinstance(limit, Integral) or not min_silence <= limit <= MAX_SILENCE:
        raise InputError(
            f"limit: {limit!r} is not a silence from {min_silence} to {MAX_SILENCE} periods."
        )
    return limit


class _SilenceSearch:
    """A search over counts. A longer silence allows more traffic, so the objective increases."""

    def __init__(self, timing: _PacketTiming, bound: float, progress: ProgressCallback) -> None:
        self._timing = timing
        self._bound = bound
        self._progress = progress
        self._steps: dict[int, Step] = {}
        self._errors: dict[int, NetlmiError] = {}
        self.banks: dict[int, Bank] = {}  # the banks that meet the bound, by count

    def bisect(self, max_count: int) -> None:
        """Increase the spec's count, up to `max_count`, until the bound fails; then narrow it."""
        min_count = self._timing.min_count
        count = min(max(self._timing.spec_count, min_count), max_count)
        interval_widths = [math.inf, math.inf]
        while True:
            self.try_count(count)
            low = max(self.banks, default=min_count - 1)
            high = min(self._steps.keys() - self.banks.keys(), default=max_count + 1)
            if high - low <= 1:
                return
            estimated_count = self._estimate_count()
            is_bracketed = high in self._steps
            is_converging = high - low <= interval_widths[-2] / 2
            if not is_bracketed and estimated_count:
                count = math.ceil(min(estimated_count * _OVERSHOOT_FACTOR, 4 * low + 1))
            elif not is_bracketed:
                count = 2 * low
            elif estimated_count and is_converging:
                count = math.floor(estimated_count)
            else:
                count = (low + high) // 2
            interval_widths.append(high - low if is_bracketed else math.inf)
            count = min(max(count, low + 1), high - 1)

    def try_count(self, count: int) -> None:
        """Design the spec with `count`, unless that count was already tried."""
        if count in self._steps:
            return
        silence = self._timing.to_silence(count)

        def report_progress(message: str) -> None:
            self._progress(f"a silence of {silence}: {message}")

        try:
            bank = design_bank(
                self._timing.build_trial_spec(count), report_progress, ignore_message
            ).bank
        except (InputError, NoDesignError, SolverError) as error:
            self._errors[count] = error
            status: Status = "infeasible" if isinstance(error, NoDesignError) else "unknown"
            self._steps[count] = Step(silence, status)
            return
        is_met = bank.objective <= self._bound
        self._steps[count] = Step.from_bank(bank, silence, "met" if is_met else "bound")
        if is_met:
            self.banks[count] = bank

    def build_result(self) -> Dropout:
        """Return the result for the longest silence that met the bound."""
        if not self.banks:
            raise self._errors.get(min(self._steps)) or self._build_bound_error()
        count = max(self.banks)
        next_status = self._steps[count + 1].status if count + 1 in self._steps else "met"
        timing = self._timing
        is_lossiest = count == find_largest_max_lost(timing.spec, timing.sensor) < MAX_SILENCE
        bank = self.banks[count]
        table = tuple(step for _, step in sorted(self._steps.items()))
        return Dropout(
            max_gap=int(bank.schedule.usable_gaps[-1]),
            limited_by=("mean_burst_length" if is_lossiest else "limit")
            if next_status == "met"
            else next_status,
            bank=bank,
            table=table,
            tables={self._timing.spec.design.gains: table},
            max_silence=self._timing.to_silence(count),
            max_lost=count if self._timing.sensor.rate else None,
            max_loss_probability=self._timing.find_loss_probability(count),
        )

    def _estimate_count(self) -> float | None:
        """Estimate the count at the bound, by a secant through the two nearest objectives."""
        trials = [(step.objective, count) for count, step in self._steps.items() if step.objective]
        if len(trials) < 2 or self._bound == math.inf:
            return None
        trials.sort(key=lambda trial: abs(trial[0] - self._bound))
        (first_objective, first_count), (second_objective, second_count) = trials[:2]
        slope = (second_objective - first_objective) / (second_count - first_count)
        return first_count + (self._bound - first_objective) / slope if slope > 0 else None

    def _build_bound_error(self) -> NoDesignError:
        step = self._steps[min(self._steps)]
        return NoDesignError(
            f"no design was found that meets the bound {self._bound:g}: even the shortest silence "
            f"of {' + '.join(self._timing.packet)}, {step.gap}, gives "
            f"{format_upper_bound(step.objective or 0)}."
        )
