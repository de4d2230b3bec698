"""Time units, parsing of durations, and detection of a wrongly specified unit."""

import re
from decimal import Decimal

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.core.text import SECONDS_PER_UNIT, normalise_number_text
from netlmi.errors import InputError

PERIODS = "periods"
UNIT_NAMES = {
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    PERIODS: PERIODS,
}
UNIT_SECONDS = {unit: SECONDS_PER_UNIT.get(unit, Decimal(86400)) for unit in list(UNIT_NAMES)[:-1]}
_ABBREVIATIONS = {
    "ns": ["nsec", "nanos"],
    "us": ["\u00b5s", "\u03bcs", "usec", "micros"],
    "ms": ["msec", "millis"],
    "s": ["sec", "secs"],
    "min": ["mins"],
    "h": ["hr", "hrs"],
    PERIODS: ["step", "steps", "sample", "samples"],
}
UNIT_BY_SPELLING = {
    spelling: unit
    for unit, name in UNIT_NAMES.items()
    for spelling in (unit, name, name[:-1], *_ABBREVIATIONS.get(unit, ()))
}

_UNIT_PATTERN = "|".join(UNIT_BY_SPELLING)
_NAME_WITH_UNIT = re.compile(rf"(.+?)(?: *[(\[]([^\W\d][^(\[]*)[)\]]|[_ /]({_UNIT_PATTERN}))")
_DURATION = re.compile(
    rf"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{{1,2}})?) *({_UNIT_PATTERN})?"
)
_EPOCH_RANGE = (1e9, 4e9)  # seconds since 1970: the years 2001 to 2096
_RECORDER_UNITS = ("s", "ms", "us", "ns")


def split_unit(column_name: str) -> tuple[str, str]:
    """Split a lower-case `column_name`, such as `time (ms)` or `time_ms`, into stem and unit."""
    match = _NAME_WITH_UNIT.fullmatch(column_name)
    return (match[1], match[2] or match[3]) if match else (column_name, "")


def choose_unit_label(*labels: str) -> str:
    """Return the first of `labels` that is a known unit, or else the first non-empty one."""
    return min(labels, key=lambda label: (label not in UNIT_BY_SPELLING, not label))


def parse_periods(text: str, log_unit: str, period: float | None) -> float:
    """Convert the duration `text`, such as 2.5s, to periods. The default unit is `log_unit`."""
    match = _DURATION.fullmatch(normalise_number_text(text).strip().lower())
    if match is None:
        raise InputError(f"{text!r} is not a duration, such as 5s, 200ms or 30periods.")
    unit = UNIT_BY_SPELLING[match[2] or log_unit]
    if unit == PERIODS:
        return float(match[1])
    if period is None:
        raise InputError(
            f"{text} is in seconds, but the plant has no period. Pass {format_option('period')}."
        )
    periods = float(Decimal(match[1]) * UNIT_SECONDS[unit] / Decimal(repr(period)))
    if 0 < periods < 1 and not match[2]:
        raise InputError(
            f"{text} {UNIT_NAMES[unit]} is less than a period. Add a unit, as in {text}s."
        )
    return periods


def suggest_unit(
    unit: str, first_time: float, arrivals: Floats, *, period: float | None, max_gap: int
) -> str | None:
    """Return a unit that fits `arrivals` better than `unit`, or None.

    Updates are expected up to `max_gap` periods apart. `first_time` is the first arrival as
    written, which may be an epoch time.
    """
    low, high = _EPOCH_RANGE
    epoch_units = [u for u in _RECORDER_UNITS if low < first_time * float(UNIT_SECONDS[u]) < high]
    if epoch_units and unit == PERIODS:
        return epoch_units[0]
    intervals = np.diff(np.unique(arrivals))
    if period is None or not len(intervals) or unit in epoch_units:
        return None
    interval = float(np.median(intervals))
    periods_apart = {u: interval * float(seconds) / period for u, seconds in UNIT_SECONDS.items()}
    if 1e-3 < periods_apart.get(unit, interval) <= 3 * max_gap:
        return None  # the unit in use is plausible
    # Constant intervals may be a slow sensor counted in periods, whereas recorded times have
    # jitter.
    min_periods = 0.75 if intervals.min() == intervals.max() else 0.05
    candidates = epoch_units or [*_RECORDER_UNITS, "min", "h", "d"]
    return next((u for u in candidates if min_periods <= periods_apart[u] <= 1.5 * max_gap), None)
