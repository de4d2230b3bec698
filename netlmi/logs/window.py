"""The time window of a log that the options `from_` and `to` select."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.rows import LogRows
from netlmi.logs.time.units import PERIODS, UNIT_SECONDS, parse_periods

_RELATIVE_TOLERANCE = 1e-12  # ensures that a row exactly on a limit counts as after it


@dataclass(frozen=True)
class TimeWindow:
    """The arrival interval [`begin`, `end`), in the log's time unit."""

    begin: float = -math.inf
    end: float = math.inf
    option_text: str = ""  # the options that selected the window, for messages


def parse_window(
    from_: object,
    to: object,
    unit: str,
    period: float | None,
    measure_duration: Callable[[], float],
) -> TimeWindow:
    """Parse `from_` and `to`, each a duration since the first arrival or a percentage.

    `unit` is the log's time unit, and `period` is in seconds. `measure_duration` returns the length
    of the whole log, and is called only for a percentage.
    """
    times = []
    options = []
    for keyword, limit, default in (("from_", from_, 0.0), ("to", to, math.inf)):
        if limit is None:
            times.append(default)
            continue
        options.append(format_option(keyword, limit))
        try:
            times.append(
                _parse_limit(str(limit).strip(), unit, period, measure_duration)
                * (1 - _RELATIVE_TOLERANCE)
            )
        except InputError as error:
            raise InputError(f"{format_option(keyword)}: {error}") from None
    begin, end = times
    if begin >= end:
        raise InputError(
            f"{' '.join(options)} leaves nothing of the log. Both limits are relative to its start."
        )
    return TimeWindow(begin or -math.inf, end, " ".join(options))


def _parse_limit(
    text: str, unit: str, period: float | None, measure_duration: Callable[[], float]
) -> float:
    if not text.endswith("%"):
        if unit == PERIODS:
            return parse_periods(text, unit, period)
        assert period is not None
        return parse_periods(text, unit, period) * period / float(UNIT_SECONDS[unit])
    try:
        fraction = float(text.removesuffix("%")) / 100
    except ValueError:
        fraction = math.nan
    if not 0 <= fraction <= 1:
        raise InputError(f"{text!r} is not a percentage from 0% to 100%.")
    if fraction in (0, 1):
        return math.inf if fraction else 0.0
    return fraction * measure_duration()


def select_window(
    blocks: Iterable[LogRows], window: TimeWindow, record_earlier: Callable[[LogRows], None]
) -> Iterator[LogRows]:
    """Yield the rows of `blocks` in `window`, and pass those before it to `record_earlier`.

    The selection is a contiguous range of rows, so a backward clock jump inside it remains
    detectable.
    """
    has_started = False
    for rows in blocks:
        if not has_started:
            count = _count_rows_before(rows, window.begin)
            record_earlier(rows[:count])
            rows = rows[count:]
            has_started = len(rows) > 0
        count = _count_rows_before(rows, window.end)
        if count:
            yield rows[:count]
        if count < len(rows):
            return


def _count_rows_before(rows: LogRows, time: float) -> int:
    is_reached = rows["arrival"] >= time
    return int(is_reached.argmax()) if is_reached.any() else len(rows)
