"""Conversion of a table's batches to numeric rows, one per sample or known input value."""

import difflib
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.columns.numbers import NumberParser, to_strings
from netlmi.logs.columns.roles import ANY_SENSOR, ColumnRequest
from netlmi.logs.columns.values import ValueReader, factorize_column, filter_batches
from netlmi.logs.formats.interface import (
    EMPTY,
    FIRST_DROPPED,
    NO_TIME,
    STATUSES,
    UNSTAMPED,
    VALID,
    LogTable,
    ReadContext,
)
from netlmi.logs.options import DECIMAL_MARKS
from netlmi.logs.time.notation import join_dates
from netlmi.logs.time.table_times import TimeReader

ROW_DTYPE = np.dtype(
    [
        ("table", np.int64),  # an index of `Log.tables`
        ("line", np.int64),
        ("signal", np.int64),  # an index of `ColumnRequest.signals`
        ("arrival", np.float64),  # in the log's unit, from its origin
        ("stamp", np.float64),  # in the same unit as the arrival
        ("value", np.float64),
        ("noise", np.float64),  # the sample's own noise RMS, or NaN
        ("status", np.int64),  # an index of `STATUSES`
    ]
)
LogRows = NDArray[np.void]  # an array of ROW

LOOKAHEAD_ROWS = 1000  # rows used to detect the notations and the clock phase
_IGNORED = -1  # the signal index of ignored rows
_NO_TIME_STATUS = STATUSES.index(NO_TIME)


class RowReader:
    """A single-pass iterable of a table's row blocks. Call `times.align` before iterating."""

    def __init__(self, table: LogTable, table_index: int, context: ReadContext) -> None:
        request = context.request
        layout = table.layout
        self.table = table
        self._table_index = table_index
        self._request = request
        self._signal_indices = _index_signals(request)
        factors = dict(request.scales)
        self._factors = np.array([factors.get(signal, 1.0) for signal in request.signals])
        self._has_started = False  # whether a row has had a sample

        time_columns = {layout.arrival, layout.arrival if layout.stamp is None else layout.stamp}
        batches = filter_batches(table)
        if layout.date is not None:
            batches = join_dates(batches, layout.date, time_columns, context.options.time_format)
        head = _read_head(table, batches)
        self._batches = chain([head], batches)

        # A spreadsheet may convert values to decimal commas but leave times as text with decimal
        # points, so each parser infers the decimal mark from its own columns first.
        computed = layout.transforms.computed
        value_columns = {k for k in layout.values.values() if k not in computed}
        value_columns = value_columns.union(*(column.sources for column in computed.values()))
        decimal_mark = table.decimal_mark or DECIMAL_MARKS.get(context.options.decimal or "")
        value_parser = NumberParser(decimal_mark, table.default_decimal_mark)
        time_parser = NumberParser(decimal_mark, table.default_decimal_mark)
        values, times = (_list_text_cells(head, k) for k in (value_columns, time_columns))
        value_parser.infer_mark(chain(values, times))
        time_parser.infer_mark(chain(times, values))
        self._value_reader = ValueReader(table, value_parser, request.frame)
        self.times = TimeReader(table, head, time_parser, context)

    def __iter__(self) -> Iterator[LogRows]:
        read_batch = self._read_wide if self.table.layout.is_wide else self._read_long
        return filter(len, map(read_batch, self._batches))

    def _read_long(self, batch: pd.DataFrame) -> LogRows:
        """Convert `batch` of a long table, in which each row names its signal."""
        layout = self.table.layout
        indices, names = factorize_column(batch[layout.sensor])
        signal_by_index = np.empty(len(names), dtype=np.int64)
        for index, name in enumerate(map(normalise_name, names)):
            if name not in self._signal_indices:
                line = batch.index[indices == index][0]
                raise self.table.build_error(line, self._explain_unknown_signal(name))
            signal_by_index[index] = self._signal_indices[name]
        signals = signal_by_index[indices]
        if _IGNORED in signal_by_index:
            batch = batch[signals != _IGNORED]
        values, statuses = self._value_reader.read_values(batch, layout.values[ANY_SENSOR])
        arrivals = self.times.read_arrivals(batch, np.ones(len(batch), dtype=bool))
        row_indices = np.arange(len(batch))
        return self._build_rows(
            batch, arrivals, row_indices, signals[signals != _IGNORED], values, statuses
        )

    def _read_wide(self, batch: pd.DataFrame) -> LogRows:
        """Convert `batch` of a wide table, which has one column per signal. Skip empty cells."""
        request = self._request
        columns = {
            k: self.table.layout.values[name]
            for k, name in enumerate(request.signals)
            if name in self.table.layout.values and name not in request.ignored
        }
        if not columns:
            return np.empty(0, ROW_DTYPE)
        results = [self._value_reader.read_values(batch, column) for column in columns.values()]
        values, statuses = map(np.column_stack, zip(*results, strict=True))
        is_row = ~np.isnan(values) | (statuses != VALID)
        for index, (signal, column) in enumerate(columns.items()):
            if signal >= request.first_variable and column in batch:
                is_row[:, index] |= _find_nan_texts(batch[column])
        has_sample = is_row.any(axis=1)
        arrivals = self.times.read_arrivals(batch, has_sample)

        # Keep rows that have a time but no sample: they extend the run through a sensor outage.
        has_started = np.logical_or.accumulate(has_sample) | self._has_started
        self._has_started = bool(has_started[-1])
        is_empty = has_started & ~has_sample & ~np.isnan(arrivals)
        is_row[is_empty, 0] = True
        statuses[is_empty, 0] = EMPTY
        row_indices, column_indices = np.nonzero(is_row)
        signals = np.array(list(columns), dtype=np.int64)[column_indices]
        return self._build_rows(
            batch, arrivals, row_indices, signals, values[is_row], statuses[is_row]
        )

    def _build_rows(
        self,
        batch: pd.DataFrame,
        arrivals: Floats,
        row_indices: Ints,
        signals: Ints,
        values: Floats,
        statuses: Ints,
    ) -> LogRows:
        """Build one row for each sample k, taken from position `row_indices[k]` of `batch`."""
        layout = self.table.layout
        request = self._request
        factors = self._factors[signals]
        rows = np.empty(len(row_indices), ROW_DTYPE)
        rows["table"] = self._table_index
        rows["line"] = batch.index.to_numpy()[row_indices]
        rows["signal"] = signals
        rows["arrival"] = rows["stamp"] = arrivals[row_indices]
        rows["value"] = values * factors
        rows["noise"] = np.nan
        rows["status"] = statuses
        # An invalid value of a scheduling variable is not dropped, so that the run reports it.
        is_variable = signals >= request.first_variable
        is_invalid = is_variable & (statuses >= FIRST_DROPPED) & (statuses < _NO_TIME_STATUS)
        rows["status"][is_invalid] = VALID
        rows["value"][is_invalid] = np.nan

        is_valid = rows["status"] < FIRST_DROPPED
        is_input = is_valid & (signals >= request.sensor_count)
        is_finite = np.isfinite(rows["value"])
        is_sample = is_valid & is_finite & ~is_input
        if (is_failed_input := is_input & ~is_variable & ~is_finite).any():
            failed_row = rows[is_failed_input.argmax()]
            cause = f"{request.describe_signal(failed_row['signal'])} needs a finite value."
            raise self.table.build_error(failed_row["line"], cause)

        if layout.stamp not in (None, layout.arrival):
            stamps = batch[layout.stamp]
            if layout.transforms.zero_stamp_is_unset:
                rows["status"][stamps.isin([0, "0"]).to_numpy()[row_indices] & is_valid] = UNSTAMPED
            is_filled = (stamps != "" if stamps.dtype == object else stamps.notna()).to_numpy()
            # The stamp defaults to the arrival if it is unused, or empty for a known input.
            is_used = (is_sample & request.reads_stamps) | (is_input & is_filled[row_indices])
            is_used &= rows["status"] == VALID
            if is_used.any():
                used_rows = row_indices[is_used]
                offsets = self.times.read_stamps(stamps.iloc[used_rows], arrivals[used_rows])
                rows["stamp"][is_used] = offsets
        if layout.noise is not None and request.reads_noise:
            noise = self._value_reader.read_scaled(batch, layout.noise)[row_indices]
            rows["noise"] = self._to_rms(noise, rows["line"], is_sample) * np.abs(factors)
        return rows

    def _to_rms(self, noise: Floats, lines: Ints, is_sample: Bools) -> Floats:
        """Convert `noise` to RMS values. A zero variance gives NaN, to select the spec's noise."""
        is_variance = self.table.layout.noise_is_variance
        if (is_negative := (noise < 0) & is_sample).any():
            cause = f"the {'variance' if is_variance else 'noise_rms'} is negative."
            raise self.table.build_error(lines[is_negative.argmax()], cause)
        return np.sqrt(np.where(noise > 0, noise, np.nan)) if is_variance else noise

    def _explain_unknown_signal(self, name: str) -> str:
        request = self._request
        if not name:
            return "the sensor is empty."
        signals_by_folded_name = {signal.casefold(): signal for signal in request.signals}
        if close_matches := difflib.get_close_matches(name.casefold(), signals_by_folded_name, n=1):
            hint = f"Did you mean {signals_by_folded_name[close_matches[0]]}?"
        else:
            hint = f"If it is an alias, pass {request.format_choice('NAME', name[:60])}."
        kinds = "outputs" if request.is_reference else "sensors or known inputs"
        if request.variable_count:
            kinds = "sensors, known inputs or scheduling variables"
        return (
            f"{name[:60]!r} is not one of the {kinds} ({', '.join(request.signals)}). {hint} "
            f"To skip its rows, pass {format_option('ignore', name[:60])}."
        )


def _find_nan_texts(column: pd.Series) -> Bools:
    """Return a mask of the cells of `column` that spell NaN, which an empty cell does not."""
    if column.dtype != object:
        return np.zeros(len(column), dtype=bool)
    return np.array(["nan" in cell.lower() for cell in to_strings(column)], dtype=bool)


def _index_signals(request: ColumnRequest) -> dict[str, int]:
    """Return the signal index of each name that a long table's sensor column may hold."""
    indices = {normalise_name(signal): k for k, signal in enumerate(request.signals)}
    for name, alias in request.choices:
        if not request.is_role(name):
            indices[normalise_name(alias)] = request.signals.index(name)
    return indices | dict.fromkeys(request.ignored, _IGNORED)


def _read_head(table: LogTable, batches: Iterator[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the first `batches` until they have `LOOKAHEAD_ROWS` rows or are exhausted."""
    first_batches: list[pd.DataFrame] = []
    for batch in batches:
        first_batches.append(batch)
        if sum(map(len, first_batches)) >= LOOKAHEAD_ROWS:
            break
    if not first_batches:
        raise InputError(f"{table.name} has a header, but no rows.")
    return pd.concat(first_batches)


def _list_text_cells(head: pd.DataFrame, columns: set[int]) -> list[str]:
    """Return the first cells of the text columns among `columns`, row by row."""
    texts = [
        to_strings(head[k].iloc[:LOOKAHEAD_ROWS])
        for k in sorted(columns)
        if head[k].dtype == object
    ]
    return list(chain.from_iterable(zip(*texts, strict=True)))
