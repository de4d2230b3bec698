"""The checks of a log's scheduling variables: their extremes, and their silences."""

from collections import Counter
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.errors import NetlmiError
from netlmi.logs.batches import PeriodBatch
from netlmi.logs.time.axis import TimeAxis
from netlmi.logs.time.clock import Clock
from netlmi.logs.warn import warn
from netlmi.model.scheduled.detectability import check_scheduled_detectability
from netlmi.replay.silences import SpecChanges
from netlmi.spec import Spec
from netlmi.spec.data import SchedulingVariable

NO_COVERING_RANGE = (
    "No design_range can contain this log, since the plant is undetectable or undefined at some "
    "of its values. Within `range`, the estimate and its error bound stay valid."
)

_RANGE_KEYS = ("range", "design_range")
_DIGITS = 3  # of a limit that is rounded outward

_TYPICAL_QUANTILE = 0.9  # of a variable's intervals; above the median, since rows may be in bursts
_MIN_INTERVAL_COUNT = 4  # with fewer, a variable has no typical interval
_MAX_SILENCE_RATIO = 10  # to the typical interval


class SchedulingExtremes:
    """Records the minimum and the maximum of each scheduling variable of a spec, if it has any."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._low = np.full(len(spec.scheduling), np.inf)
        self._high = -self._low

    def add(self, batch: PeriodBatch) -> None:
        """Include the periods of `batch`."""
        self._low = np.minimum(self._low, batch.scheduling.min(axis=0))
        self._high = np.maximum(self._high, batch.scheduling.max(axis=0))

    def explain_excursion(self, values: Floats) -> tuple[str, str] | None:
        """Return the key of a range that one period's `values` exceed, and a description."""
        for key in _RANGE_KEYS:
            for variable, value in zip(self._spec.scheduling, values, strict=True):
                low, high = limits = getattr(variable, key)
                if not low <= value <= high:
                    cause = f"{variable.name} was {value:.6g}, outside its {key}"
                    return f"scheduling.{variable.name}.{key}", f"{cause} {_format_range(limits)}."
        return None

    def build_spec_changes(self) -> SpecChanges | None:
        """Return each exceeded range, widened to contain the log; None if no design has them."""
        changes = {
            f"scheduling.{name}.{key}": new_range
            for key in _RANGE_KEYS
            for name, _, new_range in self._list_exceeded(key)
        }
        if changes:
            try:
                check_scheduled_detectability(replace(self._spec, scheduling=self._widen_ranges()))
            except NetlmiError:
                return None
        return changes

    def warn_about_clamping(self) -> None:
        """Warn of each variable that left its `range`, beyond which the model is unknown."""
        for name, old_range, new_range in self._list_exceeded("range"):
            warn(
                f"The scheduling variable {name} left its range {old_range}. The model was clamped "
                "there, so the results may be wrong. Check the variable's unit, or set its "
                f"`range: {new_range}`."
            )

    def warn_about_design_range(self) -> None:
        """Warn of each variable that left its `design_range`."""
        for name, old_range, new_range in self._list_exceeded("design_range"):
            hint = f"`design_range: {new_range}` would contain it."
            hint = hint if self.build_spec_changes() else NO_COVERING_RANGE
            warn(
                f"The scheduling variable {name} left its design_range {old_range}, so a replay "
                f"of this log loses its certificate. {hint}"
            )

    def _widen_ranges(self) -> tuple[SchedulingVariable, ...]:
        variables = zip(self._spec.scheduling, self._low.tolist(), self._high.tolist(), strict=True)
        return tuple(
            SchedulingVariable(
                variable.name,
                _widen_range(variable.range, low, high),
                _widen_range(variable.design_range, low, high),
            )
            for variable, low, high in variables
        )

    def _list_exceeded(self, key: str) -> list[tuple[str, str, str]]:
        """List the name, the range `key` and the range that contains the log, where they differ."""
        return [
            (old.name, _format_range(getattr(old, key)), _format_range(getattr(new, key)))
            for old, new in zip(self._spec.scheduling, self._widen_ranges(), strict=True)
            if getattr(old, key) != getattr(new, key)
        ]


class SchedulingSilences:
    """Records the intervals between the rows of each scheduling variable of a spec."""

    def __init__(self, spec: Spec) -> None:
        self._names = [variable.name for variable in spec.scheduling]
        self._interval_counts = [Counter[int]() for _ in self._names]
        self._longest = [(0, 0)] * len(self._names)  # the length, and the step at which it begins
        self._last_steps: list[int] = []
        self._end = 0

    def add(self, batch: PeriodBatch) -> None:
        """Include the periods of `batch`."""
        self._last_steps = self._last_steps or [batch.periods.start - 1] * len(self._names)
        self._end = batch.periods[-1]
        for k, has_row in enumerate(batch.has_scheduling_row.T):
            steps = np.append(self._last_steps[k], batch.periods.start + np.flatnonzero(has_row))
            self._interval_counts[k].update(np.diff(steps).tolist())
            self._last_steps[k] = int(steps[-1])
            silences = np.diff(steps, append=self._end)
            longest = (int(silences.max()), int(steps[silences.argmax()]))
            self._longest[k] = max(self._longest[k], longest)

    def warn_about_silences(self, clock: Clock, times: TimeAxis) -> None:
        """Warn of each variable whose longest silence is far above its typical interval."""
        for k, name in enumerate(self._names):
            counts = self._interval_counts[k]
            if counts.total() < _MIN_INTERVAL_COUNT:
                continue
            intervals = sorted(counts)
            ranks = np.cumsum([counts[interval] for interval in intervals])
            typical = intervals[np.searchsorted(ranks, int(_TYPICAL_QUANTILE * counts.total()))]
            length, begin = self._longest[k]
            if length <= _MAX_SILENCE_RATIO * typical:
                continue
            start = f"period {clock.to_period_number(begin)}"
            if clock.has_time_unit:
                start += f" (time {times.format_time(clock.to_log_time(begin))})"
            if begin == self._last_steps[k]:
                start += " to the end of the log"
            warn(
                f"The scheduling variable {name} is silent for {length:,} periods, from {start}, "
                f"although its typical interval is {typical:,}. Its last value was held, so the "
                "results may be wrong if it changed."
            )


def _widen_range(limits: tuple[float, float], low: float, high: float) -> tuple[float, float]:
    """Return `limits`, extended to `low` and `high` where those lie outside."""
    return (
        _round_limit(low, ROUND_FLOOR) if low < limits[0] else limits[0],
        _round_limit(high, ROUND_CEILING) if high > limits[1] else limits[1],
    )


def _round_limit(value: float, rounding: str) -> float:
    return float(Context(prec=_DIGITS, rounding=rounding).create_decimal(str(value)))


def _format_range(limits: tuple[float, float]) -> str:
    return "{:g}..{:g}".format(*limits)
