"""Numeric time encodings: wrapping counters, packed digits, and spreadsheet serial days."""

import numpy as np
import pandas as pd

from netlmi.core.arrays import Floats
from netlmi.logs.time.axis import TimeKind
from netlmi.logs.time.notation import SECONDS_PER_DAY, TimeNotation, Times

_LAST_SERIAL_DAY = 2958465  # 31 December 9999
_SERIAL_1970 = 25569  # the serial day of 1 January 1970
_PLAUSIBLE_DAY_RANGE = (32874, 73051)  # from 1990 to 2099
_COUNTER_BITS = (16, 24, 31, 32, 48)
_MAX_STEP_BACK = 1 / 8  # fraction of a counter's range; a larger backward step is a wrap
# Keyed by the number of fractional digits.
_PACKED_FORMATS = {0: "%H%M%S", 2: "%H%M%S%2f", 3: "%H%M%S%f", 6: "%H%M%S%6f"}


def unwrap_counter(times: Floats, previous: float, modulus: float) -> Floats:
    """Remove the wraps at `modulus` from `times`, which follow the unwrapped time `previous`."""
    steps = np.diff(times, prepend=previous)
    return times - modulus * np.cumsum(np.floor(steps / modulus + _MAX_STEP_BACK))


def unwrap_to_nearest(times: Floats, reference_times: Floats, modulus: float) -> Floats:
    """Shift each of `times` by the multiple of `modulus` that brings it nearest its reference."""
    return times - modulus * np.round((times - reference_times) / modulus)


def find_wrap(ticks: Floats) -> tuple[int, int] | None:
    """Return the index of the first apparent wrap in `ticks`, and the counter's width in bits."""
    steps = np.diff(ticks)
    back_indices = np.flatnonzero(steps < 0)
    forward_steps = steps[steps > 0]
    if not len(back_indices) or len(back_indices) > 1 + len(steps) / 10:
        return None
    for bits in _COUNTER_BITS:
        max_step = 2.0**bits / 100
        if len(forward_steps):
            # A narrow, rarely sampled counter has large steps, so compare with its other steps.
            max_step = max(max_step, min(2 * np.median(forward_steps), 2.0**bits * _MAX_STEP_BACK))
            max_step = min(max_step, 20 * forward_steps.max())
        unwrapped_steps = steps[back_indices] + 2.0**bits
        is_wrap = (
            (unwrapped_steps > 0)
            & (unwrapped_steps <= max_step)
            & (ticks[back_indices] < 2.0**bits)
        )
        if is_wrap.any():
            return int(back_indices[is_wrap.argmax()]) + 1, bits
    return None


def find_packed_format(times: Floats) -> str | None:
    """Return the time format if `times` are packed clock digits, such as HHMMSSmmm.

    Packed times are detected by their jump from second 59 to the next hundred.
    """
    for decimals, time_format in _PACKED_FORMATS.items():
        minutes, seconds = np.divmod(times / 10**decimals, 100)
        hours, minutes = np.divmod(minutes, 100)
        days, hours = np.divmod(hours, 100)
        has_date = bool(((days > 19700000) & (days < 21000000)).all())
        is_clock = (seconds < 60) & (minutes < 60) & (hours < 24) & ((days == 0) | has_date)
        steps = np.diff(3600 * hours + 60 * minutes + seconds)
        is_rollover = np.diff(minutes) != 0
        regular_steps = steps[~is_rollover]
        if not (is_clock.all() and is_rollover.any() and regular_steps.any()):
            continue
        if np.median(np.abs(steps[is_rollover])) <= 2 * regular_steps.max() < 40:
            fraction = ".%f" if not decimals and (times % 1).any() else ""
            return "%Y%m%d" * has_date + time_format + fraction
    return None


def are_serial_days(numbers: Floats, period: float | None) -> bool:
    """Return whether `numbers` are plausible serial days, about `period` seconds apart."""
    days = np.unique(numbers[np.isfinite(numbers)])
    if (
        period is None
        or len(days) < 2
        or not _PLAUSIBLE_DAY_RANGE[0] < days[0] < _PLAUSIBLE_DAY_RANGE[1]
    ):
        return False
    periods_apart = np.median(np.diff(days)) * SECONDS_PER_DAY / period
    return bool((days % 1).any() and 0.01 < periods_apart < 100)


def build_serial_notation(numeric_notation: TimeNotation, first_days: Floats) -> TimeNotation:
    """Build the serial day notation, rounding to the resolution of `first_days` (1 ms to 1 s)."""
    exact_decimals = (
        d for d in range(5, 8) if np.array_equal(first_days.round(d), first_days, True)
    )
    ticks_per_second = 10 ** (next(exact_decimals, 8) - 5)

    def parse(column: pd.Series) -> Times:
        days = numeric_notation.parse(column).astype(float)
        days[(days < 0) | (days > _LAST_SERIAL_DAY)] = np.nan
        ticks = np.rint((days - _SERIAL_1970) * SECONDS_PER_DAY * ticks_per_second)
        return (ticks * (10**6 // ticks_per_second)).astype("datetime64[us]")

    return TimeNotation(TimeKind.LOCAL_DATE, parse)
