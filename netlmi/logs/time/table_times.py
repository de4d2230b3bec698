"""Parsing of one table's arrivals and stamps into offsets from the log's origin."""

from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from netlmi.core.arrays import Bools, Floats
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.columns.numbers import NumberParser, to_strings
from netlmi.logs.formats.interface import LogTable, ReadContext
from netlmi.logs.options import SERIAL_FORMAT
from netlmi.logs.time import counters, daylight_saving
from netlmi.logs.time.axis import TimeKind
from netlmi.logs.time.notation import (
    TimeNotation,
    Times,
    detect_notation,
    explain_ambiguous_date,
    is_iso_date,
)
from netlmi.logs.time.units import UNIT_BY_SPELLING, UNIT_NAMES
from netlmi.logs.warn import warn

_TICKS_PER_SECOND = {"M": 10**6, "m": 10**9}  # by the kind of numpy dtype
_MIN_MONTH_SECONDS = 27 * 86400  # seconds


class TimeReader:
    """Reads a table's times in row order. Call `align` before reading.

    For a reference, the options `time_format` and `time_wrap` apply only if they match its first
    time.
    """

    def __init__(
        self, table: LogTable, head: pd.DataFrame, number_parser: NumberParser, context: ReadContext
    ) -> None:
        layout = table.layout
        options = context.options
        self._table = table
        self._context = context
        self._number_parser = number_parser
        self._role = "time" if layout.stamp == layout.arrival else "arrival"
        self._timezone = ZoneInfo(options.timezone) if options.timezone else None
        self._origin = Decimal(0)  # in the table's unit
        self._scale = Fraction(1)  # the table's time unit divided by the log's
        self._last_offset: float | None = None
        self._last_date: np.datetime64 | None = None
        self._last_cell = ""
        self._checks_wrap = True

        column = head[layout.arrival]
        self._dtype = column.dtype
        self._first_cell = to_strings(column.iloc[:1])[0]
        try:
            self._notation = self._choose_notation(column)
        except InputError as error:
            raise table.build_error(head.index[0], error) from None
        self._stamp_notation: TimeNotation | None = None
        times = self._parse_column(column, self._notation, self._role, np.arange(len(head)) == 0)
        self.kind = self._get_kind(self._notation)
        self.zone = self._notation.zone
        if self.kind == TimeKind.ZONED_DATE:
            self.zone = self._timezone or self.zone
        is_valid = pd.notna(times)
        self.first_time = to_decimal(self._localise_arrivals(times[is_valid], head[is_valid]))
        self._last_date = None
        self._is_duration = times.dtype.kind == "m"
        self.has_fixed_unit = bool(table.time_unit) or times.dtype.kind in _TICKS_PER_SECOND
        self.unit = self._find_unit(times)  # None if neither the table nor the user states one
        self._modulus = self._find_modulus(head.index[0])

    def align(self, origin: Decimal, scale: Fraction) -> None:
        """Set the log's `origin`, and the `scale` from the table's unit to the log's."""
        self._origin = origin * scale.denominator / scale.numerator
        self._scale = scale

    def read_arrivals(self, batch: pd.DataFrame, is_required: Bools) -> Floats:
        """Return the arrivals of the next `batch`. An invalid one is NaN unless `is_required`."""
        times = self._parse_column(
            batch[self._table.layout.arrival], self._notation, self._role, is_required
        )
        is_valid = pd.notna(times)
        arrivals = np.full(len(batch), np.nan)
        if not is_valid.any():
            return arrivals
        batch = batch if is_valid.all() else batch[is_valid]
        offsets = self._to_offsets(self._localise_arrivals(times[is_valid], batch))
        if self._modulus:
            modulus = float(self._modulus * self._scale)
            if self._last_offset is None:
                self._last_offset = counters.unwrap_to_nearest(offsets[:1], np.zeros(1), modulus)[0]
            offsets = counters.unwrap_counter(offsets, self._last_offset, modulus)
        else:
            previous = offsets[0] if self._last_offset is None else self._last_offset
            raw_times = np.append(previous, offsets) / float(self._scale) + float(self._origin)
            self._check_steps(batch, raw_times)
        self._last_offset = offsets[-1]
        arrivals[is_valid] = offsets
        return arrivals

    def read_stamps(self, column: pd.Series, arrivals: Floats) -> Floats:
        """Return the stamps in `column`, of rows with these `arrivals`."""
        if self._stamp_notation is None:
            try:
                self._stamp_notation = self._match_notation(column, "stamp")
            except InputError as error:
                raise self._table.build_error(column.index[0], error) from None
        times = self._parse_column(
            column, self._stamp_notation, "stamp", np.ones(len(column), bool)
        )
        if self._needs_localising(self._stamp_notation):
            earlier, later = map(self._to_offsets, self._compute_utc_candidates(times, column))
            return np.where(np.abs(earlier - arrivals) <= np.abs(later - arrivals), earlier, later)
        stamps = self._to_offsets(times)
        if self._modulus:
            return counters.unwrap_to_nearest(stamps, arrivals, float(self._modulus * self._scale))
        return stamps

    def parse_date(self, text: str, role: str) -> Decimal:
        """Parse the option value `text` into seconds. It must be of the table's time kind."""
        column = pd.Series([text.strip()], dtype=object)
        notation = self._match_notation(column, role)
        times = notation.parse(column)
        if self._needs_localising(notation) and self._timezone:
            times = daylight_saving.compute_utc_candidates(times, self._timezone)[0]
        if pd.isna(times[0]):
            raise InputError(self._explain_invalid_time(column.iloc[0], role))
        return to_decimal(times)

    def _choose_notation(self, column: pd.Series) -> TimeNotation:
        table = self._table
        context = self._context
        time_format = None if table.time_unit else context.options.time_format
        if time_format not in (None, SERIAL_FORMAT):
            notation = detect_notation(column, self._number_parser, time_format)
            is_iso = is_iso_date(self._first_cell)  # in a set of files, the ISO ones need no format
            if _can_parse_first_cell(notation, column) or not (
                context.request.is_reference or is_iso
            ):
                return notation
        notation = detect_notation(column, self._number_parser, None)
        if table.time_unit or (times := notation.parse(column)).dtype.kind in _TICKS_PER_SECOND:
            return notation

        days = times.astype(float)
        serial_notation = counters.build_serial_notation(notation, days)
        if time_format == SERIAL_FORMAT:
            is_other_notation = context.request.is_reference and not _can_parse_first_cell(
                serial_notation, column
            )
            return notation if is_other_notation else serial_notation
        unit = context.options.time_unit or UNIT_BY_SPELLING.get(table.layout.time_unit_label)
        if unit == "d" or not counters.are_serial_days(days, context.period):
            return notation
        if unit:
            option = format_option("time_format", SERIAL_FORMAT)
            warn(f"{table.name}: the times look like days. Is {option} missing?")
            return notation
        warn(f"{table.name}: times such as {self._first_cell} are read as a spreadsheet's days.")
        return serial_notation

    def _match_notation(self, column: pd.Series, role: str) -> TimeNotation:
        """Return the arrivals' notation if it fits `column`, or else one of the same kind."""
        if column.dtype == self._dtype and _can_parse_first_cell(self._notation, column):
            return self._notation
        time_format = self._context.options.time_format
        notation = detect_notation(column, self._number_parser, None)
        if time_format not in (None, SERIAL_FORMAT) and not _can_parse_first_cell(notation, column):
            notation = detect_notation(column, self._number_parser, time_format)
        if not _can_parse_first_cell(notation, column):
            return notation
        cell = to_strings(column.iloc[:1])[0]
        if (kind := self._get_kind(notation)) != self.kind:
            raise InputError(f"the {role} {cell!r} is {kind}, but the first time is {self.kind}.")
        is_duration = notation.parse(column.iloc[:1]).dtype.kind == "m"
        if kind == TimeKind.NUMBER and is_duration != self._is_duration:
            raise InputError(f"of the arrival and the {role}, only one is a duration.")
        return notation

    def _needs_localising(self, notation: TimeNotation) -> bool:
        return self._timezone is not None and notation.kind == TimeKind.LOCAL_DATE

    def _get_kind(self, notation: TimeNotation) -> TimeKind:
        return TimeKind.ZONED_DATE if self._needs_localising(notation) else notation.kind

    def _find_unit(self, times: Times) -> str | None:
        """Return the unit of `times` from their dtype, the format, `unit` or the column name."""
        if times.dtype.kind in _TICKS_PER_SECOND:
            return "s"
        label = self._table.layout.time_unit_label
        unit = (
            self._table.time_unit or self._context.options.time_unit or UNIT_BY_SPELLING.get(label)
        )
        if unit is None and any(map(str.isalpha, label)):
            raise InputError(
                f"{self._table.name}: the unit of its times, {label!r}, is unknown. Pass "
                f"{format_option('unit')} with one of {', '.join(UNIT_NAMES)}."
            )
        return unit

    def _find_modulus(self, first_line: int) -> int | None:
        """Return the modulus at which the table's times wrap, in its unit; None if they do not."""
        if self.kind == TimeKind.TIME_OF_DAY:
            return self._notation.wrap_seconds
        bits = self._context.options.time_wrap
        if bits is None or self._table.time_unit:
            return None
        if self.kind == TimeKind.NUMBER and self.first_time < 2**bits:
            return 2**bits
        if self._context.request.is_reference:
            return None
        option = format_option("time_wrap", bits)
        cause = f"the {self._role} {self._first_cell} does not fit in {bits} bits ({option})."
        raise self._table.build_error(first_line, cause)

    def _parse_column(
        self, column: pd.Series, notation: TimeNotation, role: str, is_required: Bools
    ) -> Times:
        times = notation.parse(column)
        if (is_invalid := pd.isna(times) & is_required).any():
            invalid_cells = column[is_invalid].iloc[:1]
            cause = self._explain_invalid_time(to_strings(invalid_cells)[0], role)
            raise self._table.build_error(invalid_cells.index[0], cause)
        return times

    def _explain_invalid_time(self, cell: str, role: str) -> str:
        time_format = self._context.options.time_format
        if not cell:
            return f"the {role} is empty."
        if time_format:
            option = format_option("time_format", time_format)
            return f"the {role} {cell[:60]!r} does not fit {option}."
        if self._number_parser.is_number(cell) and self._notation.kind == TimeKind.NUMBER:
            return self._number_parser.explain_mark(cell) or f"the {role} {cell[:60]} is too large."
        if cell != self._first_cell:
            return (
                f"the {role} {cell[:60]!r} is not a valid time in the notation of the first one, "
                f"{self._first_cell!r}."
            )
        return (
            f"the {role} {cell[:60]!r} is neither a number nor a time such as "
            f"2025-03-01T12:00:00.250Z. For another notation, pass {format_option('time_format')} "
            "with strptime's codes."
        )

    def _compute_utc_candidates(self, local: Times, column: pd.Series) -> tuple[Times, Times]:
        assert self._timezone is not None
        earlier, later = daylight_saving.compute_utc_candidates(local, self._timezone)
        if (is_skipped := np.isnat(earlier)).any():
            k = is_skipped.argmax()
            raise self._table.build_error(
                column.index[k],
                f"the time {column.iloc[k]} does not exist in {self._timezone}, whose clocks skip "
                "it. For a clock without daylight saving, pass a fixed zone, such as Etc/GMT-1.",
            )
        return earlier, later

    def _localise_arrivals(self, times: Times, batch: pd.DataFrame) -> Times:
        if not self._needs_localising(self._notation):
            return times
        layout = self._table.layout
        earlier, later = self._compute_utc_candidates(times, batch[layout.arrival])
        if self._context.options.sort and (is_ambiguous := earlier < later).any():
            raise self._table.build_error(
                batch.index[is_ambiguous.argmax()],
                f"this time occurs twice in {self._timezone}, and only the row order determines "
                f"which is meant. Drop {format_option('sort')}, or add the UTC offsets.",
            )
        # If the period is at least the clock shift, a local time repeats without decreasing.
        keys = [layout.arrival] if layout.sensor is None else [layout.arrival, layout.sensor]
        is_repeat = (later - earlier) / np.timedelta64(1, "s") <= (self._context.period or 0)
        is_repeat &= batch.duplicated(keys).to_numpy()
        times = daylight_saving.resolve_ambiguous_times(earlier, later, self._last_date, is_repeat)
        self._last_date = times[-1]
        return times

    def _to_offsets(self, times: Times) -> Floats:
        ticks_per_unit = _TICKS_PER_SECOND.get(times.dtype.kind, 1)
        ticks = times.view(np.int64) if ticks_per_unit > 1 else times
        scale = self._scale / ticks_per_unit
        return (
            _subtract_origin(ticks, self._origin * ticks_per_unit)
            * scale.numerator
            / scale.denominator
        )

    def _check_steps(self, batch: pd.DataFrame, times: Floats) -> None:
        """Raise `InputError` for a counter wrap, a wrong date order or a daylight saving change.

        `times` holds the last time of the previous batch, followed by the times of `batch`.
        """
        if self.kind == TimeKind.NUMBER:
            self._check_wrap(batch, times)
        if self._notation.alternatives:
            self._check_date_order(batch, times)
        is_local = self.kind == TimeKind.LOCAL_DATE
        if is_local and (k := daylight_saving.find_clock_change(times)):
            raise self._table.build_error(
                batch.index[k - 1],
                f"the time goes {'forward' if times[k] > times[k - 1] else 'back'} by an hour, at "
                "a daylight saving change. Pass the log's timezone, as in "
                f"{format_option('timezone', 'Europe/Berlin')}, or UTC if its clock never changes.",
            )

    def _check_wrap(self, batch: pd.DataFrame, ticks: Floats) -> None:
        if not self._checks_wrap or (wrap := counters.find_wrap(ticks)) is None:
            return
        k, bits = wrap
        error = self._table.build_error(
            batch.index[k - 1],
            f"the {self._role} goes back from {ticks[k - 1]:.0f} to {ticks[k]:.0f}, as a counter "
            f"of {bits} bits does when it wraps. If it is one, pass "
            f"{format_option('time_wrap', bits)}.",
        )
        if not self._context.options.sort:
            raise error
        self._checks_wrap = False
        warn(str(error))

    def _check_date_order(self, batch: pd.DataFrame, times: Floats) -> None:
        """Raise `InputError` if a month-long jump is under two days in another date order."""
        cells = [self._last_cell, *batch[self._table.layout.arrival]]
        self._last_cell = cells[-1]
        for k in np.flatnonzero(np.abs(np.diff(times)) > _MIN_MONTH_SECONDS).tolist():
            for alternative in self._notation.alternatives:
                (step,) = np.diff(alternative.parse(pd.Series(cells[k : k + 2], dtype=object)))
                if abs(step) < np.timedelta64(2, "D"):
                    cause = explain_ambiguous_date(cells[k + 1], [self._notation, alternative])
                    raise self._table.build_error(batch.index[k], cause)


def _can_parse_first_cell(notation: TimeNotation, column: pd.Series) -> bool:
    return bool(pd.notna(notation.parse(column.iloc[:1])[0]))


def to_decimal(times: Times) -> Decimal:
    """Return `times[0]` as an exact Decimal, in seconds if it is a date or a duration."""
    if ticks_per_second := _TICKS_PER_SECOND.get(times.dtype.kind):
        return Decimal(int(times.view(np.int64)[0])) / ticks_per_second
    return Decimal(str(times[0]))


def _subtract_origin(times: Times, origin: Decimal) -> Floats:
    """Return `times` − `origin`, rounded once. A float is read as its shortest decimal form."""
    magnitude = max(float(np.abs(times).max()), abs(float(origin)), 1)
    if times.dtype.kind == "f":
        factor = 10 ** max(int(np.log10(2**53 / magnitude)), 0)
        ticks = np.rint(times * factor)
        exact_offsets = (ticks - float(origin * factor)) / factor
        return np.where(ticks / factor == times, exact_offsets, times - float(origin))
    if times.dtype == object or magnitude > 2**62:
        return np.array([float(time - origin) for time in times.tolist()])
    return times.astype(np.int64) - int(origin) - float(origin % 1)
