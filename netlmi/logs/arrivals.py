"""Plausibility checks of a log's arrival times. Errors name the row and the likely cause."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.formats.interface import FIRST_DROPPED
from netlmi.logs.log import Log
from netlmi.logs.rows import LOOKAHEAD_ROWS, ROW_DTYPE, LogRows
from netlmi.logs.time.clock import Clock, explain_fractional_time

_CONTEXT_ROWS = 8  # rows on each side of a time jump that are used to diagnose it
_MIN_SHARED_SAMPLES = 20
# A run may span at most max_jump * (_BASE_JUMP_COUNT + row count / _ROWS_PER_JUMP) periods.
_BASE_JUMP_COUNT = 10
_ROWS_PER_JUMP = 100


def check_arrivals(log: Log, blocks: Iterable[LogRows], clock: Clock) -> Iterator[LogRows]:
    """Yield `blocks` after checking that arrivals never decrease or jump by over `max_jump`."""
    max_jump = log.context.options.max_jump
    previous = np.empty(0, ROW_DTYPE)
    latest_step = 0
    row_count = 0
    blocks = iter(blocks)
    for rows in blocks:
        # A row without a sample only extends the run, so it is discarded if it is out of order.
        t = clock.compute_arrival_steps(rows)
        is_late = t < np.maximum.accumulate(np.maximum(t, latest_step))
        is_valid = rows["status"] < FIRST_DROPPED
        if not clock.has_time_unit:
            _check_integer_times(log, rows[is_valid], clock)
        if (is_discarded := is_late & ~is_valid).any():
            rows, t = rows[~is_discarded], t[~is_discarded]
        if not len(rows):
            continue
        jumps = np.diff(t, prepend=latest_step)
        if (is_invalid_jump := (jumps < 0) | (jumps > max_jump)).any():
            k = is_invalid_jump.argmax()
            before = np.concatenate([previous, rows[:k]])
            after = np.concatenate([rows[k:], next(blocks, rows[:0])])
            raise _build_step_error(log, clock, before, after, int(jumps[k]))
        max_steps = max_jump * (
            _BASE_JUMP_COUNT + (row_count + np.arange(len(rows))) / _ROWS_PER_JUMP
        )
        if (is_too_long := t > max_steps).any():
            k = is_too_long.argmax()
            raise InputError(
                f"{log.format_location(rows[k])}: {row_count + k + 1:,} rows span "
                f"{t[k]:,} periods, and the "
                f"limit for so few rows is {max_steps[k]:,.0f}. Check {format_option('unit')} "
                f"(now {log.unit}). If the silences are real, raise {format_option('max_jump')}, "
                "which scales this limit."
            )
        previous = rows
        latest_step = int(t[-1])
        row_count += len(rows)
        yield rows


def describe_shared_stamps(log: Log, clock: Clock) -> Iterator[str]:
    """Yield a warning for each sensor of `log` that has many distinct samples per timestamp."""
    head = log.peek_rows(LOOKAHEAD_ROWS)
    for k, name in enumerate(log.request.signals[: log.request.sensor_count]):
        rows = head[(head["signal"] == k) & np.isfinite(head["value"])]
        stamps = np.unique(rows["stamp"])
        sample_count = len(set(rows[["stamp", "value"]].tolist()))
        packet_count = len(set(rows[["arrival", "stamp"]].tolist()))
        if len(stamps) < 2 or sample_count < max(2 * packet_count, _MIN_SHARED_SAMPLES):
            continue
        if np.median(np.diff(clock.to_periods(stamps))) < 1.5:
            continue  # every period already has a sample, so finer stamps would not help
        cause = "If the samples are read from a FIFO in batches, log the time of each sample."
        if log.times.is_dated and not ((stamps + float(log.times.origin)) % 60).any():
            cause = "The times have no seconds, as when a spreadsheet saves a CSV file."
        yield (
            f"{log.name}: the first {len(rows):,} samples of {name} share only {len(stamps):,} "
            f"timestamps, and one sample of each timestamp can be used. {cause} If several devices "
            f"share the column, choose one with {format_option('where')}."
        )


def _check_integer_times(log: Log, rows: LogRows, clock: Clock) -> None:
    times = np.column_stack([rows["arrival"], rows["stamp"]])
    is_fractional = times % 1 != float(-clock.origin % 1) % 1
    if is_fractional.any():
        k, column = np.argwhere(is_fractional)[0]
        cause = explain_fractional_time(log.times.format_row_time(times[k, column]))
        raise InputError(f"{log.format_location(rows[k])}: {cause}")


def _build_step_error(
    log: Log, clock: Clock, rows_before: LogRows, rows_after: LogRows, jump: int
) -> InputError:
    """Build the error for a jump of `jump` periods between `rows_before` and `rows_after`."""
    sort_hint = f"If the rows are merely out of order, pass {format_option('sort', True)}."
    row = rows_after[0]
    previous = "the start"
    if len(rows_before):
        previous_row = rows_before[-1]
        previous = f"that of {log.format_location(previous_row)}"
        if previous_row["table"] == row["table"]:
            previous = (
                f"that of {log.tables[previous_row['table']].row_noun} {previous_row['line']}"
            )
        old_time, new_time = (log.times.format_row_time(r["arrival"]) for r in (previous_row, row))

    if (outlier := _find_outlier(rows_before, rows_after)) is not None:
        row = outlier
        cause = (
            f"the arrival {log.times.format_row_time(row['arrival'])} is far ahead of the rows "
            f"around it. Correct or delete this row. {sort_hint}"
        )
    elif jump > 0:
        cause = f"the arrival is {jump:,} periods after {previous}."
        if len(rows_before) > 1 and rows_before["arrival"][0] < previous_row["arrival"]:
            elapsed_periods = (
                math.floor((previous_row["arrival"] - log.first_arrival) / float(clock.period)) + 1
            )
            cause += (
                f" The clock steps from {old_time} to {new_time}. If it was set here, "
                f"read the later part with {format_option('from_', f'{elapsed_periods}periods')}."
            )
        else:
            cause += f" Check the time, and its {format_option('unit')} (now {log.unit})."
            cause += f" The columns are: {log.format_column_names()}."
        cause += f" If the silence is real, raise {format_option('max_jump')}."
    elif not len(rows_before):
        cause = f"the arrival is before the start. Pass an earlier {format_option('start')}."
    else:
        cause = (
            f"the arrival is before {previous}: the clock went back from {old_time} to {new_time}"
        )
        if _is_clock_reset(rows_before, rows_after):
            cause += ", and runs on from there. Split the log here, and replay each run alone."
        else:
            cause += f". {sort_hint}"
    return InputError(f"{log.format_location(row)}: {cause}")


def _find_outlier(rows_before: LogRows, rows_after: LogRows) -> np.void | None:
    """Return the first row of a short run whose arrivals far exceed those on both sides, if any."""
    rows = np.concatenate([rows_before[-2 * _CONTEXT_ROWS :], rows_after[: 2 * _CONTEXT_ROWS]])
    times = rows["arrival"]
    steps = np.diff(times)
    if len(back_steps := np.flatnonzero(steps < 0)) != 1:
        return None
    end = back_steps[0] + 1
    begin = int(np.argmax(times[:end] > times[end]))
    is_enclosed = begin > 0 and end - begin <= _CONTEXT_ROWS and times[-1] < times[begin]
    is_far = is_enclosed and steps[begin - 1] > 3 * (times[end] - times[begin - 1])
    return rows[begin] if is_far else None


def _is_clock_reset(rows_before: LogRows, rows_after: LogRows) -> bool:
    """Return whether the signal of `rows_after[0]` jumps back in time and then stays ordered."""
    signal = rows_after["signal"][0]
    past_arrivals = rows_before["arrival"][rows_before["signal"] == signal]
    next_arrivals = rows_after["arrival"][rows_after["signal"] == signal][:_CONTEXT_ROWS]
    is_ordered = len(next_arrivals) > 1 and (np.diff(next_arrivals) >= 0).all()
    return bool(is_ordered and len(past_arrivals) and next_arrivals[1] <= past_arrivals.max())
