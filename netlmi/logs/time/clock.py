"""The mapping from a log's times to the estimator's steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.log import Log
from netlmi.logs.rows import LOOKAHEAD_ROWS, LogRows
from netlmi.logs.time.units import PERIODS, UNIT_SECONDS

# A log whose first arrival is within this many periods is aligned with time 0.
_MAX_PERIODS_NEAR_ZERO = 1000
_STEP_TOLERANCE = 0.001  # periods; a smaller offset from a step is treated as rounding error
_MAX_PERIODS = 2.0**52  # the largest period count that a float resolves
# Of one sensor's samples; a higher loss triggers a search for another phase.
_MAX_LOSS_FRACTION = 0.25


@dataclass(frozen=True)
class Clock:
    """Maps step t to the log time `start` + t · `period`. Row times are relative to `origin`."""

    start: Decimal
    period: Decimal  # in the log's unit
    origin: Decimal
    offsets: tuple[Decimal, ...]  # to add to the stamps of each signal, in the log's unit
    has_time_unit: bool  # False if the log's times count periods
    has_fixed_start: bool = True  # False if the start follows from the first arrival
    drifts: tuple[float, ...] = ()  # per signal; drift × time since `origin` is added to its stamps

    def to_periods(self, times: Floats) -> Floats:
        """Convert the row `times` to periods since the start."""
        periods = (times - float(self.start - self.origin)) / float(self.period)
        return np.clip(periods, -_MAX_PERIODS, _MAX_PERIODS)

    def compute_arrival_steps(self, rows: LogRows) -> Ints:
        """Return the first step at or after the arrival of each of `rows`."""
        periods = self.to_periods(rows["arrival"])
        return np.ceil(periods - _STEP_TOLERANCE - self._bound_rounding_error(periods)).astype(
            np.int64
        )

    def compute_corrected_stamps(self, rows: LogRows) -> Floats:
        """Return the stamps of `rows` in periods, corrected for clock offset and drift."""
        return self.to_periods(rows["stamp"] + self._compute_stamp_offsets(rows))

    def compute_stamp_steps(self, rows: LogRows) -> Ints:
        """Return the step nearest to the stamp of each of `rows`. Ties go to the earlier step."""
        return self.split_stamps(rows)[0]

    def split_stamps(self, rows: LogRows) -> tuple[Ints, Floats]:
        """Return the step nearest to each stamp of `rows`, and the offset from it in periods."""
        periods = self.compute_corrected_stamps(rows)
        steps = np.ceil(periods - 0.5 - self._bound_rounding_error(periods))
        fractions = np.minimum(periods - steps, 0.5)
        return steps.astype(np.int64), np.where(np.abs(fractions) > _STEP_TOLERANCE, fractions, 0.0)

    def set_row_times(self, rows: LogRows, arrivals: Ints, stamps: Floats) -> None:
        """Set the times of `rows` from their steps of arrival and their corrected `stamps`."""
        start, period = float(self.start - self.origin), float(self.period)
        rows["arrival"] = start + period * arrivals
        rows["stamp"] = start + period * stamps - self._compute_stamp_offsets(rows)

    def _compute_stamp_offsets(self, rows: LogRows) -> Floats:
        offsets: Floats = np.array(self.offsets, dtype=float)[rows["signal"]]
        if any(self.drifts):
            offsets += np.array(self.drifts)[rows["signal"]] * rows["arrival"]
        return offsets

    def to_log_time(self, t: int) -> Decimal:
        """Return the log time of step `t`."""
        return self.start + t * self.period

    def to_period_number(self, t: int) -> int:
        """Return the value of the output column `period` for step `t`."""
        return t if self.has_time_unit else int(self.start) + t

    def _bound_rounding_error(self, periods: Floats) -> Floats:
        """Bound the rounding error of `periods`, so that exact ties are resolved consistently."""
        magnitude = np.abs(periods) + abs(float((self.start - self.origin) / self.period)) + 1
        return np.minimum(4 * np.spacing(magnitude), _STEP_TOLERANCE)


@dataclass(frozen=True, kw_only=True)
class ClockSettings:
    """The parameters of a clock that do not come from the log."""

    period: float | None  # seconds
    start: str | None  # the unparsed option `start`
    clock_offsets: Sequence[float]  # seconds, for each sensor
    first_arrival_step: int  # the step of the first arrival, if the log does not determine it
    max_delays: Sequence[int] | None  # per sensor; None disables the phase search
    max_first_arrival_step: int | None = (
        None  # a later first arrival causes the start to be shifted
    )
    clock_drifts: Sequence[float] = ()  # for each sensor, if any has one


def choose_clock(log: Log, head: LogRows, settings: ClockSettings) -> Clock:
    """Choose the clock of `log`, whose first rows are `head`.

    Without `settings.start`, the clock starts at time 0 if the first arrival is early enough.
    Otherwise, or if the log has a window, it starts `settings.first_arrival_step` steps before the
    first arrival: in phase with time 0 if the log begins near 0, and else with the first stamp. If
    many samples then exceed their maximum delay, because they arrive just after a step, the phase
    is taken from the arrivals. With scheduling variables, the first arrival is at step 1 at most.
    """
    if log.request.variable_count:
        settings = replace(settings, first_arrival_step=1, max_first_arrival_step=1)
    clock = _build_clock_at_zero(log, settings)
    if settings.start is not None:
        return replace(clock, start=_parse_start(log, settings.start, clock.has_time_unit))
    first_step = clock.compute_arrival_steps(head[:1])[0]
    has_window_start = log.window.begin > -np.inf
    begins_near_zero = 0 <= first_step <= _MAX_PERIODS_NEAR_ZERO
    if has_window_start:
        begins_near_zero = 0 <= clock.origin / clock.period <= _MAX_PERIODS_NEAR_ZERO
    is_late = (
        settings.max_first_arrival_step is not None and first_step > settings.max_first_arrival_step
    )
    if begins_near_zero and (has_window_start or is_late):
        clock = _shift_start(
            replace(clock, has_fixed_start=False), head, settings.first_arrival_step
        )
    elif not begins_near_zero:
        first_stamp = log.times.to_absolute(head["stamp"][0])
        if clock.has_time_unit:
            first_stamp += clock.offsets[head["signal"][0]]
        clock = replace(clock, start=first_stamp, has_fixed_start=False)
        clock = _shift_start(clock, head, settings.first_arrival_step)
    if not clock.has_time_unit or settings.max_delays is None:
        return clock

    head = head[:LOOKAHEAD_ROWS]
    signals = head["signal"]
    input_delays = [1] * log.request.held_count
    max_delays = np.array([*settings.max_delays, *input_delays])[signals]

    def compute_loss_fractions(candidate: Clock) -> Floats:
        is_too_old = (
            candidate.compute_arrival_steps(head) - candidate.compute_stamp_steps(head) > max_delays
        )
        return np.bincount(signals, is_too_old) / np.maximum(np.bincount(signals), 1)

    loss = compute_loss_fractions(clock)
    if loss.max() <= _MAX_LOSS_FRACTION:
        return clock
    candidates = list_arrival_aligned_clocks(log, head, clock, settings.first_arrival_step)
    best_clock = min(candidates, key=lambda candidate: compute_loss_fractions(candidate).sum())
    return best_clock if compute_loss_fractions(best_clock).sum() <= loss.sum() / 2 else clock


def list_arrival_aligned_clocks(
    log: Log, head: LogRows, clock: Clock, first_arrival_step: int
) -> list[Clock]:
    """Return copies of `clock` in phase with each arrival in `head`, by ascending mean wait.

    Each phase shift is at most half a period.
    """
    head = head[:LOOKAHEAD_ROWS]
    starts = set()
    for arrival in map(log.times.to_absolute, np.unique(head["arrival"])):
        whole_periods = round((arrival - clock.start) / clock.period)
        starts.add(arrival - whole_periods * clock.period)
    clocks = [
        _shift_start(replace(clock, start=start), head, first_arrival_step)
        for start in sorted(starts)
    ]
    return sorted(clocks, key=lambda candidate: compute_mean_wait(candidate, head))


def compute_mean_wait(clock: Clock, rows: LogRows) -> float:
    """Return the mean time from the arrivals of `rows` to their steps of `clock`, in periods."""
    return float(np.mean(clock.compute_arrival_steps(rows) - clock.to_periods(rows["arrival"])))


def explain_fractional_time(time: str) -> str:
    """Return the error message for a non-integer `time` in a log whose unit is periods."""
    return (
        f"the time {time} is not a whole number of periods. Pass its unit, as in "
        f"{format_option('unit', 's')}."
    )


def _shift_start(clock: Clock, head: LogRows, first_arrival_step: int) -> Clock:
    """Shift an unfixed start by whole periods, until `head[0]` arrives at `first_arrival_step`."""
    if clock.has_fixed_start:
        return clock
    # Shift twice, because the first shift is inexact if the first stamp is very distant.
    for _ in range(2):
        first_step = int(clock.compute_arrival_steps(head[:1])[0])
        clock = replace(clock, start=clock.to_log_time(first_step - first_arrival_step))
    return clock


def _build_clock_at_zero(log: Log, settings: ClockSettings) -> Clock:
    if settings.period is None and any(settings.clock_offsets):
        raise InputError(
            "A clock_offset is in seconds, but the plant has no period. Set plant.period."
        )
    has_time_unit = log.unit != PERIODS
    period_seconds = Decimal(repr(settings.period or 1))
    unit_seconds = UNIT_SECONDS[log.unit] if has_time_unit else period_seconds
    sensor_offsets = [Decimal(repr(offset)) / unit_seconds for offset in settings.clock_offsets]
    input_offsets = [Decimal(0)] * log.request.held_count
    return Clock(
        start=Decimal(0),
        period=period_seconds / unit_seconds,
        origin=log.times.origin,
        offsets=(*sensor_offsets, *input_offsets),
        has_time_unit=has_time_unit,
        drifts=(*settings.clock_drifts, *[0.0] * log.request.held_count),
    )


def _parse_start(log: Log, text: str, has_time_unit: bool) -> Decimal:
    try:
        time = log.parse_start(text)
    except InputError as error:
        raise InputError(f"{format_option('start')}: {error}") from None
    if not has_time_unit and time != int(time):
        raise InputError(f"{format_option('start')}: {explain_fractional_time(str(time))}")
    return time
