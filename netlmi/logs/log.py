"""The tables of one recording, merged into one stream of rows."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import chain

import numpy as np
import pandas as pd

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.columns.numbers import NumberParser
from netlmi.logs.columns.roles import format_names
from netlmi.logs.formats.interface import FIRST_DROPPED, LogTable, ReadContext
from netlmi.logs.geometry import Geodetic
from netlmi.logs.order import merge_by_arrival, sort_by_arrival
from netlmi.logs.rows import ROW_DTYPE, LogRows, RowReader
from netlmi.logs.sources import RowCounter, SignalSource
from netlmi.logs.time.axis import TimeAxis, TimeKind
from netlmi.logs.time.notation import detect_notation
from netlmi.logs.time.table_times import to_decimal
from netlmi.logs.time.units import PERIODS, UNIT_SECONDS
from netlmi.logs.warn import warn
from netlmi.logs.window import TimeWindow, select_window

_MAX_EARLIER_ROWS = 200_000  # rows of known inputs that are retained from before the window


class Log:
    """A single-pass iterable of blocks of valid rows. Its counters are final after iteration.

    For a reference, `aligned_with` is the log whose time unit and origin it adopts.
    """

    def __init__(
        self, tables: Sequence[LogTable], context: ReadContext, aligned_with: Log | None = None
    ) -> None:
        request = context.request
        self.tables = tables
        self.context = context
        self.request = request
        self.period = context.period  # seconds, if it is known
        self.name = ", ".join(table.name for table in tables)
        self.row_counts = np.zeros(len(request.signals), dtype=np.int64)
        self.window = TimeWindow()
        # The known inputs, then the scheduling variables, at the start of the window.
        self.held_values = np.repeat([0.0, np.nan], [request.input_count, request.variable_count])
        self.held_inputs = self.held_values[: request.input_count]  # a view
        self.earlier_inputs: list[LogRows] = []  # the last input rows before the window
        self._counter = RowCounter(tables, request.signals)
        self._first_failed_row: np.void | None = None

        readers = [RowReader(table, k, context) for k, table in enumerate(tables)]
        self._first_times = readers[0].times
        self.has_fixed_unit = any(reader.times.has_fixed_unit for reader in readers)
        self.unit: str = aligned_with.unit if aligned_with else self._choose_unit(readers)
        origin = self._first_times.first_time
        scale = self._compute_time_scale(readers[0])
        origin = origin * scale.numerator / scale.denominator
        time_axis = TimeAxis(self._first_times.kind, origin, self._first_times.zone)
        self.times: TimeAxis = aligned_with.times if aligned_with else time_axis
        for reader in readers:
            self._check_time_kind(reader)
            reader.times.align(self.times.origin, self._compute_time_scale(reader))

        blocks = (
            sort_by_arrival(chain(*readers)) if context.options.sort else merge_by_arrival(readers)
        )
        if (first_rows := next(blocks, None)) is None:
            raise self._build_no_sample_error()
        self.first_arrival = float(first_rows["arrival"][0])
        self._blocks: Iterator[LogRows] = chain([first_rows], blocks)
        self._buffer: deque[LogRows] = deque()

    def restrict_to_window(self, window: TimeWindow) -> None:
        """Restrict iteration to `window`, relative to the first arrival. Call before reading."""
        first_arrival = self.first_arrival
        self.window = replace(
            window, begin=first_arrival + window.begin, end=first_arrival + window.end
        )
        self._blocks = select_window(self._blocks, self.window, self._hold_earlier_rows)

    def skip_to_first_scheduling(self) -> None:
        """Begin at the first arrival at which every scheduling variable has a value.

        Call before reading. The variables' values at that arrival go to `held_values`.
        """
        request = self.request
        values = self.held_values[request.input_count :]
        skipped_count = 0
        for block in self._blocks:
            valid_rows = _select_valid_rows(block)
            finite_rows = valid_rows[np.isfinite(valid_rows["value"])]
            missing = request.first_variable + np.flatnonzero(~np.isfinite(values))
            first_rows = np.concatenate(
                [block[:0], *(finite_rows[finite_rows["signal"] == k][:1] for k in missing)]
            )
            begin = first_rows["arrival"].max(initial=-np.inf)
            is_early = block["arrival"] < (begin if len(first_rows) == len(missing) else np.inf)
            is_early = np.logical_and.accumulate(is_early)
            self._hold_earlier_rows(block[is_early])
            early_signals = _select_valid_rows(block[is_early])["signal"]
            skipped_count += int(np.sum(early_signals < request.sensor_count))
            if not is_early.all():
                break
        else:
            signal = request.first_variable + int(np.isfinite(values).argmin())
            raise InputError(
                f"{self.name} has no value of {request.describe_signal(signal)}."
                + self._suggest_column(request.signals[signal])
            )
        for row in first_rows[first_rows["arrival"] == begin]:
            values[row["signal"] - request.first_variable] = row["value"]
        self._blocks = chain([block[~is_early]], self._blocks)
        if skipped_count and len(first_rows):
            row = first_rows[first_rows["arrival"].argmax()]
            warn(
                f"The run starts at {self.format_location(row)}, the first value of "
                f"{request.describe_signal(row['signal'])}. Earlier samples are skipped: "
                f"{skipped_count:,}."
            )

    def _hold_earlier_rows(self, rows: LogRows) -> None:
        """Record the last held values in `rows`, and the input rows that a dead time may need."""
        request = self.request
        rows = _select_valid_rows(rows)
        for k in range(request.held_count):
            if len(changes := rows[rows["signal"] == request.sensor_count + k]):
                self.held_values[k] = np.sort(changes, order=["stamp", "line"])["value"][-1]
        is_input = (request.sensor_count <= rows["signal"]) & (
            rows["signal"] < request.first_variable
        )
        if is_input.any():
            self.earlier_inputs.append(rows[is_input])
        while sum(map(len, self.earlier_inputs[1:])) >= _MAX_EARLIER_ROWS:
            del self.earlier_inputs[0]

    @property
    def sources(self) -> dict[str, SignalSource]:
        """The source columns of each signal. Complete after the log has been read."""
        return self._counter.build_sources()

    @property
    def origin(self) -> Geodetic | None:
        """The origin of the local frame, or None before the first fix. A missing altitude is 0."""
        origin = self.request.frame.origin
        return origin and origin._replace(altitude=float(np.nan_to_num(origin.altitude)))

    def peek_rows(self, count: int) -> LogRows:
        """Return the first `count` valid rows, without consuming them."""
        valid_blocks = list(map(_select_valid_rows, self._buffer))
        while sum(map(len, valid_blocks)) < count and self._read_block():
            valid_blocks.append(_select_valid_rows(self._buffer[-1]))
        if not any(map(len, valid_blocks)):
            raise self._build_no_sample_error()
        return np.concatenate([np.empty(0, ROW_DTYPE), *valid_blocks])[:count]

    def __iter__(self) -> Iterator[LogRows]:
        return filter(len, map(_select_valid_rows, self.iterate_all_rows()))

    def iterate_all_rows(self) -> Iterator[LogRows]:
        """Yield the blocks from the first valid row on, including rows with no valid sample."""
        has_number = False
        while self._buffer or self._read_block():
            rows = self._buffer.popleft()
            is_valid = rows["status"] < FIRST_DROPPED
            is_finite = np.isfinite(rows["value"])
            has_number = has_number or bool((is_valid & is_finite).any())
            is_failed = is_valid & ~is_finite & (rows["signal"] < self.request.sensor_count)
            if self._first_failed_row is None and is_failed.any():
                self._first_failed_row = rows[is_failed.argmax()]
            has_started = np.logical_or.accumulate(is_valid) | self.row_counts.any()
            self.row_counts += np.bincount(rows["signal"][is_valid], minlength=len(self.row_counts))
            if has_started[-1]:
                yield rows[has_started.argmax() :]
        if not has_number:
            raise self._build_no_sample_error()

    def format_location(self, row: np.void) -> str:
        """Return the file name and line number of `row`, for a message."""
        return self.tables[row["table"]].format_location(row["line"])

    def format_column_names(self) -> str:
        """Return the names of all the columns, for a message."""
        names = chain.from_iterable(table.all_names for table in self.tables)
        return format_names(list(dict.fromkeys(names)))

    def parse_start(self, text: str) -> Decimal:
        """Parse `text`, the value of the option `start`, into the log's time unit."""
        if self.times.is_dated:
            return self._first_times.parse_date(text, "start")
        column = pd.Series([text.strip()], dtype=object)
        times = detect_notation(column, NumberParser(), None).parse(column)
        is_number = times.dtype.kind not in "Mm"
        if pd.isna(times[0]) or not (is_number or self.unit in UNIT_SECONDS):
            raise InputError(f"the start {text[:60]!r} is not a number of {self.unit}.")
        return to_decimal(times) if is_number else to_decimal(times) / UNIT_SECONDS[self.unit]

    def warn_about_missing_values(self) -> None:
        """Warn about dropped values and signals without samples. Call after reading the log."""
        request = self.request
        if self._first_failed_row is not None:
            warn(
                f"{self.format_location(self._first_failed_row)}: the value is empty or not "
                "finite. Such rows are dropped, and counted as not_finite."
            )
        for message in self._counter.describe_statuses():
            warn(message)
        if (last_row := self._counter.find_early_end()) is not None:
            warn(
                f"{self.format_location(last_row)} has the last valid sample, but the log "
                f"continues for {self._counter.trailing_row_count:,} rows without one."
            )
        for k, name in enumerate(request.signals[: request.first_variable]):
            is_held = k >= request.sensor_count and self.held_inputs[k - request.sensor_count]
            if self.row_counts[k] or is_held or name in request.ignored:
                continue
            message = f"{self.name} has no sample of the sensor {name}."
            if k >= request.sensor_count:
                message = (
                    f"{self.name} has no row for the known input {name}, so it was taken as zero."
                )
            warn(message + self._suggest_column(name))

    def _suggest_column(self, name: str) -> str:
        """Return a hint with a leading space if the signal `name` has no column, or else ""."""
        request = self.request
        if name in self.sources or any(choice.name == name for choice in request.choices):
            return ""
        if any(table.group for table in self.tables):
            return f" Is {request.format_choice(name, 'TOPIC:FIELD')} missing?"
        if any(table.layout.is_wide for table in self.tables):
            option = request.format_choice(name, "COLUMN")
            return f" The columns are: {self.format_column_names()}. Is {option} missing?"
        return ""

    def _read_block(self) -> bool:
        """Append the next block to the buffer, and return whether there was one."""
        if (rows := next(self._blocks, None)) is not None:
            self._counter.count_rows(rows)
            self._buffer.append(rows)
        return rows is not None

    def _choose_unit(self, readers: Sequence[RowReader]) -> str:
        options = self.context.options
        if self._first_times.kind != TimeKind.NUMBER:
            return "s"
        default = PERIODS if options.period is None else "s"
        return options.time_unit or next((r.times.unit for r in readers if r.times.unit), default)

    def _compute_time_scale(self, reader: RowReader) -> Fraction:
        """Return the time unit of `reader`'s table divided by the log's time unit."""
        unit = reader.times.unit or self.unit
        if unit == self.unit:
            return Fraction(1)
        if PERIODS in (unit, self.unit):
            raise InputError(
                f"{reader.table.name} is in {unit}, but the log is read in {self.unit}. "
                f"{format_option('unit')} must be a unit of time."
            )
        return Fraction(UNIT_SECONDS[unit]) / Fraction(UNIT_SECONDS[self.unit])

    def _check_time_kind(self, reader: RowReader) -> None:
        kinds = {reader.times.kind, self.times.kind}
        message = (
            f"{reader.table.name} begins with {reader.times.kind}, but the log with "
            f"{self.times.kind}."
        )
        hint = f"pass {format_option('timezone')} with its name."
        if kinds == {TimeKind.LOCAL_DATE, TimeKind.NUMBER}:
            warn(f"{message} The dates are taken as UTC. If they are local time, {hint}")
        elif kinds == {TimeKind.LOCAL_DATE, TimeKind.ZONED_DATE}:
            raise InputError(f"{message} To give the local dates a timezone, {hint}")
        elif len(kinds - {TimeKind.NUMBER}) > 1:
            raise InputError(message)

    def _build_no_sample_error(self) -> InputError:
        if drop_summary := " ".join(self._counter.describe_statuses()):
            return InputError(f"{self.name} has no valid sample. {drop_summary}")
        if self.window.option_text:
            return InputError(f"{self.window.option_text} leaves no sample of {self.name}.")
        return InputError(
            f"{self.name} has no number for any of {format_names(self.request.signals)}."
        )


def _select_valid_rows(rows: LogRows) -> LogRows:
    is_valid = rows["status"] < FIRST_DROPPED
    return rows if is_valid.all() else rows[is_valid]
