"""Grouping of a log's rows into the samples and known inputs of each estimator period."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.arrivals import check_arrivals
from netlmi.logs.columns.roles import ColumnRequest
from netlmi.logs.formats.interface import FIRST_DROPPED
from netlmi.logs.inputs import InputHold
from netlmi.logs.log import Log
from netlmi.logs.rows import ROW_DTYPE, LogRows
from netlmi.logs.time.clock import Clock

_MAX_PACKETS_PER_PERIOD = 100_000  # limits memory use
_MAX_BATCH_PERIODS = 4096  # per batch; limits memory use


@dataclass(frozen=True, eq=False)
class PeriodBatch:
    """A range of consecutive periods, with the samples that arrive in them and the known inputs."""

    periods: range
    samples: LogRows  # sorted by arrival step, then by descending stamp
    t: Ints  # the step at which each sample arrives
    delay: Ints  # of each sample, in whole periods
    fraction: Floats  # offset of each stamp from step t − delay, in periods, from −½ to ½
    u: Floats  # (periods, inputs): the known inputs applied from t−1 to t
    u_now: Floats  # the known inputs at t, for the feedthrough term
    scheduling: Floats  # (periods, variables): the scheduling variables from t−1 to t
    has_scheduling_row: Bools  # (periods, variables): whether a row of the variable arrives at t

    def select(self, is_selected: Bools) -> PeriodBatch:
        """Return a batch of the same periods with only the samples where `is_selected` is true."""
        if is_selected.all():
            return self
        return replace(
            self,
            samples=self.samples[is_selected],
            t=self.t[is_selected],
            delay=self.delay[is_selected],
            fraction=self.fraction[is_selected],
        )

    def split_by_period[T](self, items: list[T]) -> list[list[T]]:
        """Split `items`, which has one entry per sample, into one list per period."""
        boundaries = np.searchsorted(self.t, np.arange(self.periods.start, self.periods.stop + 1))
        return [items[begin:end] for begin, end in pairwise(boundaries.tolist())]


def batch_periods(
    log: Log, blocks: Iterable[LogRows], clock: Clock, *, first_step: int
) -> Iterator[PeriodBatch]:
    """Yield batches that cover every step from `first_step` to the last row of `blocks`.

    Rows that arrive before `first_step` are delivered at `first_step`.
    """
    inputs = InputHold(log.held_values)
    pending_rows = np.empty(
        0, ROW_DTYPE
    )  # rows of the latest period, which the next block may extend
    begin = first_step
    for block in chain(check_arrivals(log, blocks, clock), [None]):
        if block is None:
            rows, end = pending_rows, begin + 1
        else:
            is_valid = block["status"] < FIRST_DROPPED
            rows = np.concatenate([pending_rows, block if is_valid.all() else block[is_valid]])
            end = max(int(clock.compute_arrival_steps(block[-1:])[0]), first_step)
        t = np.maximum(clock.compute_arrival_steps(rows), first_step)
        complete_count = int(np.searchsorted(t, end))
        pending_rows = rows[complete_count:]
        rows = rows[:complete_count]
        t = t[:complete_count]
        is_input = rows["signal"] >= log.request.sensor_count
        _check_held_rows(log, rows[is_input], t[is_input], clock)
        if len(pending_rows) > _MAX_PACKETS_PER_PERIOD:
            cause = f"more than {_MAX_PACKETS_PER_PERIOD:,} packets arrive in one period."
            raise InputError(
                f"{log.format_location(pending_rows[_MAX_PACKETS_PER_PERIOD])}: {cause}"
            )
        for batch in _build_batches(rows, t, range(begin, end), clock, inputs, log.request):
            _check_scheduling_start(log, batch, np.concatenate([rows, pending_rows]), clock)
            yield batch
        begin = end


def _build_batches(
    rows: LogRows, t: Ints, periods: range, clock: Clock, inputs: InputHold, request: ColumnRequest
) -> Iterator[PeriodBatch]:
    """Yield the batches that cover `periods`, given all their `rows` and the arrival steps `t`."""
    sensor_count, input_count = request.sensor_count, request.input_count
    stamp_steps, fraction = clock.split_stamps(rows)
    signals = rows["signal"]
    is_input = signals >= sensor_count
    for signal in np.unique(signals[is_input]).tolist():
        is_signal = signals == signal
        stamps = stamp_steps[is_signal] + fraction[is_signal]
        inputs.add_changes(
            signal - sensor_count,
            arrivals=t[is_signal],
            stamps=stamps,
            values=rows["value"][is_signal],
        )

    variable_indices = signals[signals >= request.first_variable] - request.first_variable
    variable_steps = t[signals >= request.first_variable]

    # Sort by descending stamp, so that the later of two stamps that round to one step is used.
    order = np.lexsort((-rows["stamp"], t))
    order = order[~is_input[order]]
    samples = rows.take(order)
    t = t[order]
    delay = t - stamp_steps[order]
    fraction = fraction[order]
    for start in periods[::_MAX_BATCH_PERIODS]:
        batch_range = range(start, min(start + _MAX_BATCH_PERIODS, periods.stop))
        sample_slice = slice(*np.searchsorted(t, [batch_range.start, batch_range.stop]))
        u_now = inputs.get_values(batch_range)
        u = inputs.consume_means(batch_range)
        has_row = np.zeros_like(u[:, input_count:], dtype=bool)
        row_slice = slice(*np.searchsorted(variable_steps, [start, batch_range.stop]))
        has_row[variable_steps[row_slice] - start, variable_indices[row_slice]] = True
        yield PeriodBatch(
            batch_range,
            samples[sample_slice],
            t[sample_slice],
            delay[sample_slice],
            fraction[sample_slice],
            u[:, :input_count],
            u_now[:, :input_count],
            u[:, input_count:],
            has_row,
        )


def _find_mistimed_inputs(t: Ints, delay: Ints) -> Bools:
    """Return a mask of the known inputs whose `delay` is invalid at their arrival step `t`."""
    return (delay < 0) | ((delay > 1) & (t > 1))


def _check_scheduling_start(log: Log, batch: PeriodBatch, rows: LogRows, clock: Clock) -> None:
    """Raise `InputError` if a variable has no value in `batch`. `rows` are the nearest rows."""
    is_missing = ~np.isfinite(batch.scheduling[0])
    if not is_missing.any():
        return
    signal = log.request.first_variable + int(is_missing.argmax())
    location = log.name
    if len(rows):
        location = log.format_location(rows[(rows["signal"] == signal).argmax()])
    raise InputError(
        f"{location}: {log.request.describe_signal(signal)} has no value yet in period "
        f"{clock.to_period_number(batch.periods.start)}. Omit {format_option('start')}, so that "
        "the run starts where every variable has one."
    )


def _check_held_rows(log: Log, rows: LogRows, t: Ints, clock: Clock) -> None:
    """Raise `InputError` for a non-finite or mistimed row of an input or a variable."""
    if (is_failed := ~np.isfinite(rows["value"])).any():
        row = rows[is_failed.argmax()]
        raise InputError(
            f"{log.format_location(row)}: {log.request.describe_signal(row['signal'])} needs a "
            "finite value. Without this one, its previous value would be held."
        )
    delay = t - clock.compute_stamp_steps(rows)
    is_mistimed = _find_mistimed_inputs(t, delay)
    if is_mistimed.any():
        k = is_mistimed.argmax()
        raise InputError(
            f"{log.format_location(rows[k])}: {log.request.describe_signal(rows['signal'][k])} has "
            f"the delay {delay[k]}. Its stamp, the time when it took effect, must be its "
            "arrival or the period before."
        )
