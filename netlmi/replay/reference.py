"""A reference for the outputs, interpolated to the estimator's steps."""

import copy
from decimal import Decimal

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.log import Log
from netlmi.logs.rows import LogRows
from netlmi.logs.time.clock import Clock

type Curve = Floats  # rows (time in periods, value), in the order of time

_SEARCHED_ROWS = 20_000  # an output with no value in these rows is treated as absent
_SPAN_TOLERANCE = 1e-3  # in periods, at both ends of a curve


def interpolate(curve: Curve, periods: Floats) -> Floats:
    """Return the values of `curve` at `periods`, or NaN outside its span."""
    if not len(curve):
        return np.full(periods.shape, np.nan)
    times, values = curve.T
    inside = (periods >= times[0] - _SPAN_TOLERANCE) & (periods <= times[-1] + _SPAN_TOLERANCE)
    return np.where(inside, np.interp(periods, times, values), np.nan)


def _reject_mixed_series(log: Log, head: LogRows) -> None:
    """Raise InputError if `head` has frequent or large conflicts between values at one time."""
    for signal in np.unique(head["signal"]):
        rows = head[(head["signal"] == signal) & np.isfinite(head["value"])]
        is_repeat = np.diff(rows["stamp"]) == 0
        conflicts = np.abs(np.diff(rows["value"])) * is_repeat
        changes = np.abs(np.diff(rows["value"][np.append(True, ~is_repeat)[: len(rows)]]))
        is_regular = np.count_nonzero(conflicts) > len(rows) / 4
        if len(changes) and (is_regular or conflicts.max() > 10 * changes.max()):
            first, second = rows[conflicts.argmax() :][:2]
            raise InputError(
                f"{log.format_location(second)}: the reference has two values of "
                f"{log.request.signals[signal]} at one time, {first['value']:g} and "
                f"{second['value']:g}. If it holds several series, choose one with "
                f"{format_option('where', 'COLUMN=VALUE')}. "
                f"Its columns are: {log.format_column_names()}."
            )


class Reference:
    """Reads the reference as later periods are requested, and discards earlier rows."""

    def __init__(self, log: Log, clock: Clock, wrap_periods: Floats) -> None:
        head = log.peek_rows(_SEARCHED_ROWS)
        _reject_mixed_series(log, head)
        self.log = log
        self.clock = clock
        self.wrap_periods = wrap_periods  # of the outputs
        self.known_outputs: Ints = np.unique(head["signal"][np.isfinite(head["value"])])
        self.curves: list[Curve] = [np.empty((0, 2)) for _ in wrap_periods]  # angles are unwrapped
        self._blocks = iter(log)
        self._first_stamp = head["stamp"][0]

    def interpolate_outputs(self, periods: range) -> Floats:
        """Return the outputs at `periods`, or NaN where the reference has no value."""
        while not self._covers_step(periods[-1]):
            self._discard_before(periods[0])
            if not self._read_block():
                break
        steps = np.arange(periods.start, periods.stop, dtype=float)
        return np.column_stack([interpolate(curve, steps) for curve in self.curves])

    def read_to_end(self, last_step: int) -> None:
        """Read the whole reference, and check that it overlaps the steps up to `last_step`."""
        while self._read_block():
            pass
        for j in self.known_outputs:
            times = self.curves[j][:, 0]
            if times[0] > last_step or times[-1] < 0:
                raise self.build_overlap_error(last_step)

    def truncate(self, time: Decimal) -> Reference:
        """Return a copy of a fully read reference that ends at the log time `time`."""
        end = float((time - self.clock.start) / self.clock.period)
        truncated = copy.copy(self)
        truncated.curves = [curve[curve[:, 0] <= end] for curve in self.curves]
        truncated.known_outputs = self.known_outputs[
            [len(truncated.curves[j]) > 0 for j in self.known_outputs]
        ]
        return truncated

    def build_overlap_error(self, last_step: int) -> InputError:
        """Return the error for a reference that covers no step up to `last_step`."""
        times = self.log.times
        begin = times.format_time(self.clock.to_log_time(0))
        end = times.format_time(self.clock.to_log_time(last_step))
        return InputError(
            f"{self.log.name} covers none of the steps that count. It begins at "
            f"{times.format_row_time(self._first_stamp)}, and the run goes from {begin} to {end}. "
            f"Check its clock, its unit and {format_option('skip')}."
        )

    def _covers_step(self, step: int) -> bool:
        curves = (self.curves[j] for j in self.known_outputs)
        return all(len(curve) and curve[-1, 0] >= step for curve in curves)

    def _discard_before(self, step: int) -> None:
        """Discard the rows before `step`, except the one that interpolation needs."""
        for j, curve in enumerate(self.curves):
            earlier_count = int(np.searchsorted(curve[:, 0], step))
            self.curves[j] = curve[max(earlier_count - 1, 0) :]

    def _read_block(self) -> bool:
        """Add a block of rows to the curves, if there is one."""
        rows = next(self._blocks, None)
        if rows is None:
            return False
        for j in self.known_outputs:
            self._extend_curve(j, rows[(rows["signal"] == j) & np.isfinite(rows["value"])])
        return True

    def _extend_curve(self, j: int, rows: LogRows) -> None:
        old_length = len(self.curves[j])
        new_points = np.column_stack([self.clock.to_periods(rows["stamp"]), rows["value"]])
        curve = np.vstack([self.curves[j], new_points])
        previous_time = curve[old_length - 1, 0] if old_length else -np.inf
        is_decreasing = np.diff(new_points[:, 0], prepend=previous_time) < 0
        if is_decreasing.any():
            raise InputError(
                f"{self.log.format_location(rows[is_decreasing.argmax()])}: the reference's "
                "time goes back. If "
                f"the rows are merely out of order, pass {format_option('sort', True)}."
            )
        if self.wrap_periods[j]:
            last_old = max(old_length - 1, 0)
            curve[last_old:, 1] = np.unwrap(curve[last_old:, 1], period=self.wrap_periods[j])
        self.curves[j] = curve
