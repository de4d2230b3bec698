"""Detection of a time column's notation, and parsing of the column with pandas."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_number_text
from netlmi.errors import InputError
from netlmi.logs.columns.numbers import NumberParser, to_strings
from netlmi.logs.time.axis import TimeKind

# Integers, floats, Decimals, datetime64[us] or timedelta64[ns]. An invalid cell is NaN or NaT.
type Times = NDArray[Any]

SECONDS_PER_DAY = 86400

# pandas accepts more than these patterns, and misreads some of it: `1,5 sec` as 15 s, for example.
_ISO_DATE = r"(?:\d{4}-\d\d-\d\d|\d{8}(?=T))(?:[T ]\d\d(?::?\d\d(?::?\d\d(?:\.\d+)?)?)?"
_ISO_LOCAL = re.compile(rf"{_ISO_DATE})?")
_ISO_ZONED = re.compile(rf"{_ISO_DATE} ?(?:Z|[+-]\d\d(?::?\d\d)?))")
_ELAPSED = re.compile(r"\d{1,4}:\d\d:\d\d(?:\.\d+)?")
_OUT_OF_RANGE_FIELD = re.compile(":[6-9]")  # minutes or seconds above 59
_DURATION = re.compile(
    rf"-?\d+ DAYS?(?: \+?{_ELAPSED.pattern})?|-?\d+(?:\.\d+)? ?(?:[MUN]?S|SEC|MIN|HR?|DAYS?)"
)
_CLOCK = re.compile(
    r"(?<![\d:])\d\d?:\d\d(?P<seconds>:\d\d(?:(?P<mark>[.,:])\d+)?)?(?![.,:]?\d)"
    r"(?P<half> ?[AP]M)?(?P<zone> ?(?:Z|UTC|GMT))?(?P<offset> ?[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_SECONDS_PATTERNS = {"%S": re.compile(r"\d\d?")} | dict.fromkeys(
    ("%S.%f", "%S,%f"), re.compile(r"\d\d?\.\d+")
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[^/]*")
_SHORT_YEAR = re.compile(r"(?<![\d:])(\d\d?[./ -]+\w+[./ -]+)(\d\d)(?![\d:])")
_DATE_CODE = re.compile(r"%[dmYyjbBcx]")
_PACKED_FORMAT = re.compile(r"(?:%[YymdHMS])+(?:%(?P<digits>[1-9])?f|[.,]%f)?")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ROUNDED_EPOCH = re.compile(r"\d[.,]\d{2,5}E\+(09|1\d)")
_FLOAT_DIGITS = 15  # a float holds every decimal number of this length
_MAX_TIME = 1e19


@dataclass(frozen=True)
class TimeNotation:
    """The parser and properties of one notation of times."""

    kind: TimeKind
    parse: Callable[[pd.Series], Times]  # dates with a timezone are returned in UTC
    zone: tzinfo | None = None
    wrap_seconds: int = SECONDS_PER_DAY  # the modulus of a time of day
    format: str = ""  # in strptime's codes
    alternatives: tuple[
        TimeNotation, ...
    ] = ()  # other day and month orders that match the rows so far


def detect_notation(
    column: pd.Series, number_parser: NumberParser, time_format: str | None
) -> TimeNotation:
    """Detect the notation of the first time in `column`, unless `time_format` specifies it.

    Later rows determine the order of day and month. The result may be unable to parse the first
    time, in which case the caller reports the cell.
    """
    if column.dtype.kind == "M":
        zone = column.dt.tz
        return TimeNotation(_get_date_kind(zone), _convert_dates, zone)
    if column.dtype.kind == "m":
        return TimeNotation(TimeKind.NUMBER, _convert_durations)
    if time_format:
        return _build_format_notation([time_format], column)
    first_cell = to_strings(column.iloc[:1])[0]
    if _ROUNDED_EPOCH.fullmatch(first_cell):
        raise InputError(
            f"the time {first_cell} has lost its last digits, as when a spreadsheet saves it. "
            "Use the recorder's own file, or format the column as text."
        )
    text = _normalise_cells([first_cell])[0]
    if column.dtype != object or number_parser.is_number(first_cell):
        return TimeNotation(TimeKind.NUMBER, partial(_parse_numbers, number_parser))
    if _ELAPSED.fullmatch(text):
        return TimeNotation(TimeKind.TIME_OF_DAY, partial(_parse_durations, _ELAPSED))
    if _DURATION.fullmatch(text):
        return TimeNotation(TimeKind.NUMBER, partial(_parse_durations, _DURATION))
    if _ISO_ZONED.fullmatch(text):
        zone = getattr(pd.to_datetime(text, format="ISO8601", errors="coerce"), "tzinfo", None)
        return TimeNotation(TimeKind.ZONED_DATE, partial(_parse_iso, _ISO_ZONED), zone)
    if _ISO_LOCAL.fullmatch(text):
        return TimeNotation(TimeKind.LOCAL_DATE, partial(_parse_iso, _ISO_LOCAL))
    return _guess_notation(column)


def is_iso_date(cell: str) -> bool:
    """Return whether `cell` is a date in ISO 8601, with or without a timezone."""
    return any(
        pattern.fullmatch(_normalise_cells([cell])[0]) for pattern in (_ISO_LOCAL, _ISO_ZONED)
    )


def join_dates(
    batches: Iterator[pd.DataFrame], date: int, time_columns: set[int], time_format: str | None
) -> Iterator[pd.DataFrame]:
    """Prefix each time of day in `time_columns` with its row's cell of the column `date`."""
    is_joined: dict[int, bool] = {}
    for batch in batches:
        dates = [text.removesuffix(" 00:00:00") for text in to_strings(batch[date])]
        for k in time_columns:
            times = to_strings(batch[k]) if is_joined.get(k, True) else []
            if k not in is_joined and (first_time := next(filter(None, times), None)):
                is_joined[k] = bool(_TIME_OF_DAY.fullmatch(first_time) and dates[0])
                if time_format:
                    is_joined[k] = _has_date_code(time_format) and dates[0] not in first_time
            if is_joined.get(k):
                texts = [time and f"{day} {time}" for day, time in zip(dates, times, strict=True)]
                batch[k] = pd.Series(texts, batch.index, dtype=object)
        yield batch


def _has_date_code(time_format: str) -> bool:
    """Return whether `time_format` has a strptime code for a day, a month or a year."""
    return bool(_DATE_CODE.search(time_format))


def explain_ambiguous_date(text: str, notations: Sequence[TimeNotation]) -> str:
    """Return the error message for the date `text`, which all of `notations` can parse."""
    column = pd.Series([text], dtype=object)
    choices = [
        f"{format_option('time_format', n.format)} for {n.parse(column)[0].astype('datetime64[D]')}"
        for n in notations
    ]
    return f"the date {text} is ambiguous. Pass {', or '.join(choices)}."


def _guess_notation(column: pd.Series) -> TimeNotation:
    """Return the notation that parses the most leading rows of `column`. Raise on a tie."""
    texts = list(map(normalise_number_text, column))
    # A time at midnight may be written as a bare date.
    example = next(filter(_CLOCK.search, texts), texts[0])
    candidates = [_build_format_notation(formats, column) for formats in _guess_formats(example)]
    counts = [np.append(pd.isna(c.parse(column)), True).argmax() for c in candidates]
    best_notations = [
        c for c, count in zip(candidates, counts, strict=True) if 0 < count == max(counts)
    ]
    if not best_notations:
        return TimeNotation(TimeKind.LOCAL_DATE, partial(_parse_iso, _ISO_LOCAL))
    # Dotted dates are day-first.
    if len(best_notations) > 1 and "%d." not in best_notations[0].format.partition("%m")[0]:
        raise InputError(explain_ambiguous_date(texts[0], best_notations))
    return replace(best_notations[0], alternatives=tuple(best_notations[1:]))


def _guess_formats(text: str) -> list[list[str]]:
    """Return the candidate formats of `text`, with one list per order of day, month and year."""
    clock_formats = [""]
    if clock := _CLOCK.search(text):
        suffix = re.sub(r"\w+", "%p", clock["half"] or "") + (clock["zone"] or "")
        suffix += re.sub(r"\S+", "%z", clock["offset"] or "")
        seconds = [f":%S{clock['mark'] or '.'}%f", ":%S", ":%S,%f", ""]
        seconds.insert(0, seconds[0 if clock["mark"] else 1 if clock["seconds"] else 3])
        clock_formats = [f"{'%I' if clock['half'] else '%H'}:%M{part}{suffix}" for part in seconds]
        if clock[0] == text:  # 09:30 alone may be hours and minutes, or minutes and seconds
            return [clock_formats] if clock["seconds"] or clock["half"] else []
        # pandas guesses neither a 12-hour clock nor a two-digit year, so both are substituted.
        text = text.replace(clock[0], "10:20:30")
    text, has_short_year = _SHORT_YEAR.subn(r"\g<1>20\2", text)
    with warnings.catch_warnings(action="ignore"):  # it warns if the day comes first
        template = guess_datetime_format(text.title())
    date_part = (template or "").replace("%H:%M:%S", "") if clock else template or ""
    if not template or len(_DATE_CODE.findall(date_part)) != 3 or re.search("%[HIfzZ]", date_part):
        return []
    templates = [template.replace("%Y", "%y") if has_short_year else template]
    if "%m" in template and template.index("%m") < template.index("%Y"):
        orders = ["dmy", "mdy", "ymd"] if has_short_year else ["dmY", "mdY"]
        pattern = _DATE_CODE.sub("%{}", template)
        templates = [pattern.format(*order) for order in orders]
    return [_expand_template(template, clock_formats) for template in templates]


def _expand_template(template: str, clock_formats: list[str]) -> list[str]:
    formats = [template.replace("%H:%M:%S", clock_format) for clock_format in clock_formats]
    formats.append(template.replace("%H:%M:%S", "").strip(" ,"))
    # "May" matches %B and %b.
    return list(dict.fromkeys([*formats, *(f.replace("%B", "%b") for f in formats)]))


def _build_format_notation(formats: list[str], column: pd.Series) -> TimeNotation:
    first_format = formats[0]
    zone = None
    if re.search("%z|Z|UTC|GMT", first_format):
        zone = UTC
        with suppress(ValueError):
            zone = pd.to_datetime(to_strings(column.iloc[:1]), format=first_format).tz or UTC
    return TimeNotation(
        kind=_get_date_kind(zone) if _has_date_code(first_format) else TimeKind.TIME_OF_DAY,
        parse=partial(_parse_by_formats, formats),
        zone=zone,
        wrap_seconds=SECONDS_PER_DAY if re.search("%[HIX]", first_format) else 3600,
        format=first_format,
    )


def _get_date_kind(zone: tzinfo | None) -> TimeKind:
    return TimeKind.LOCAL_DATE if zone is None else TimeKind.ZONED_DATE


def _convert_dates(dates: Any) -> Times:
    index = pd.DatetimeIndex(dates)
    return (index.tz_convert(None) if index.tz else index).to_numpy().astype("datetime64[us]")


def _convert_durations(durations: Any) -> Times:
    return pd.TimedeltaIndex(durations).to_numpy().astype("timedelta64[ns]")


def _parse_numbers(number_parser: NumberParser, column: pd.Series) -> Times:
    """Return floats, or a wider type if the times have more digits than a float holds."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
    texts: list[str] = []
    if column.dtype.kind == "f" and column.dtype.itemsize == 8:
        values = column.to_numpy(float, na_value=np.nan)
    else:  # a float32 is read as its shortest decimal form
        texts, values = number_parser.normalise(to_strings(column))
    is_valid = np.abs(values) < _MAX_TIME
    if max(map(len, texts), default=0) <= _FLOAT_DIGITS:
        return np.where(is_valid, values, np.nan)
    with suppress(ValueError, OverflowError):
        return np.array(texts, dtype=np.int64)
    pairs = zip(texts, is_valid.tolist(), strict=True)
    return np.array([Decimal(text if valid else "nan") for text, valid in pairs])


def _parse_iso(pattern: re.Pattern[str], column: pd.Series) -> Times:
    texts = _filter_cells(pattern, to_strings(column))
    return _convert_dates(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))


def _parse_durations(pattern: re.Pattern[str], column: pd.Series) -> Times:
    texts = [text.lower() for text in _filter_cells(pattern, to_strings(column))]
    texts = ["" if _OUT_OF_RANGE_FIELD.search(text) else text for text in texts]
    return _convert_durations(pd.to_timedelta(texts, errors="coerce"))


def _parse_by_formats(formats: list[str], column: pd.Series) -> Times:
    """Parse each cell of `column` by the first matching of `formats`. `%2f` is centiseconds."""
    cells = normalise_number_text("\0".join(to_strings(column))).split("\0")
    if packed := _PACKED_FORMAT.fullmatch(formats[0]):
        cells = [cell and _restore_padding(cell, formats[0], packed["digits"]) for cell in cells]
    texts = np.array(cells, dtype=object)
    dates = np.full(len(texts), "NaT", "datetime64[us]")
    for time_format in formats:
        if (is_missing := np.isnat(dates)).any():
            try:
                dates[is_missing] = _parse_by_format(texts[is_missing], time_format)
            except (ValueError, re.error) as error:
                raise InputError(f"{format_option('time_format', time_format)}: {error}") from None
    return (
        dates if _has_date_code(formats[0]) else _convert_durations(dates - np.datetime64("1900"))
    )


def _parse_by_format(texts: NDArray[np.object_], time_format: str) -> Times:
    """Parse `texts` with `time_format`. For speed, parse each distinct minute only once."""
    minute_format, _, second_format = time_format.rpartition(":")
    if minute_format and (pattern := _SECONDS_PATTERNS.get(second_format)):
        minutes, _, seconds = np.strings.rpartition(texts.astype("T"), np.array(":", "T"))
        seconds = np.array([t or "nan" for t in _filter_cells(pattern, seconds.tolist())], float)
        indices, distinct = pd.factorize(minutes.astype(object))
        microseconds = np.floor(np.where(seconds < 61, seconds, np.nan) * 1e6 + 1e-4)
        return _parse_by_format(distinct, minute_format)[indices] + microseconds.astype("m8[us]")
    codes = re.sub(r"%\df", "%f", time_format)
    return _convert_dates(pd.to_datetime(texts, format=codes, errors="coerce", utc=True))


def _restore_padding(text: str, time_format: str, decimals: str | None) -> str:
    """Restore the leading and trailing zeros of `text`, a packed time stored as a number."""
    integer_part, _, fraction = text.replace(",", ".").partition(".")
    width = 2 * len(re.findall("%[YymdHMS]", time_format)) + 2 * time_format.count("%Y")
    if time_format[-3:] in (".%f", ",%f"):
        return f"{integer_part.zfill(width)}{time_format[-3]}{fraction or 0}"
    if time_format.endswith("f"):
        width += int(decimals or (3 if len(integer_part) <= width + 3 else 6))
    return "" if len(integer_part) > width or fraction.strip("0") else integer_part.zfill(width)


def _normalise_cells(cells: list[str]) -> list[str]:
    """Convert `cells` to upper case, commas to points, and underscores to spaces."""
    text = normalise_number_text("\0".join(cells)).upper()
    return text.replace(",", ".").replace("_", " ").split("\0")


def _filter_cells(pattern: re.Pattern[str], cells: list[str]) -> list[str]:
    """Return the normalised cells, with an empty string for each that `pattern` does not match."""
    texts = _normalise_cells(cells)
    # Match the pattern once for all cells that differ only in their digits.
    digit_patterns = set("\0".join(texts).encode().translate(_DIGITS_TO_ZERO).decode().split("\0"))
    if all(map(pattern.fullmatch, digit_patterns)):
        return texts
    return [text if pattern.fullmatch(text) else "" for text in texts]
