"""Conversion of local times across daylight saving transitions."""

from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from netlmi.core.arrays import Bools, Floats
from netlmi.logs.time.notation import Times

_HOUR = 3600  # seconds
_MAX_JITTER = np.timedelta64(60, "s")  # a smaller backward step is reordering, not a transition


def compute_utc_candidates(local: Times, zone: ZoneInfo) -> tuple[Times, Times]:
    """Return the earlier and later UTC time of each `local` time in `zone`; NaT if nonexistent."""
    first, second = (
        pd.DatetimeIndex(local)
        .tz_localize(zone, ambiguous=np.full(len(local), is_summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for is_summer in (True, False)
    )
    return np.minimum(first, second), np.maximum(first, second)


def resolve_ambiguous_times(
    earlier: Times, later: Times, previous: np.datetime64 | None, is_repeat: Bools
) -> Times:
    """Choose `earlier` or `later` for each chronological row. `previous` precedes the first row.

    An ambiguous time resolves to `later` after the clock has gone back, or where `is_repeat` is
    true. The inference in pandas is unsuitable: it needs the whole hour in one batch, and unique
    times.
    """
    is_ambiguous = earlier < later
    if previous is None and is_ambiguous[0] and not is_ambiguous.all():
        count = is_ambiguous.argmin()
        goes_back = (np.diff(earlier[:count]) < -_MAX_JITTER).any() or is_repeat[:count].any()
        previous = None if goes_back else later[0]  # the log may start in the repeated hour
    times = earlier.copy()
    for k in np.flatnonzero(is_ambiguous):
        previous_time = times[k - 1] if k else previous
        if is_repeat[k] or (previous_time is not None and earlier[k] < previous_time - _MAX_JITTER):
            times[k] = later[k]
    return times


def find_clock_change(seconds: Floats) -> int | None:
    """Return the index of the first time after a one-hour jump at any timezone's transition.

    `seconds` holds the local times as written, in seconds since 1970.
    """
    steps = np.diff(seconds)
    regular_steps = steps[(steps > 0) & (steps <= _HOUR)]
    if not len(regular_steps):
        return None
    max_step = 1.5 * np.quantile(regular_steps, 0.9)
    goes_forward = (steps > _HOUR) & (steps <= _HOUR + max_step)
    goes_back = (steps < 0) & (steps >= -_HOUR) & (steps <= max_step - _HOUR)
    zones = None
    for k in np.flatnonzero(goes_forward | goes_back).tolist():
        zones = zones or [ZoneInfo(name) for name in available_timezones()]
        before, after = (_to_datetime(time) for time in seconds[k : k + 2])
        for zone in zones:
            # `fold` selects the side of the transition. A nonexistent time gives no shift.
            start = before.replace(tzinfo=zone, fold=int(steps[k] > 0))
            end = after.replace(tzinfo=zone, fold=int(steps[k] < 0))
            shift = steps[k] - (end.timestamp() - start.timestamp())
            if round(shift) == np.sign(steps[k]) * _HOUR:
                return k + 1
    return None


def _to_datetime(seconds: float) -> datetime:
    return np.datetime64(round(seconds * 1e6), "us").item()
