"""A log's time axis. Rows store offsets from an exact origin, so epoch times keep all digits."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timezone, tzinfo
from decimal import Decimal
from enum import StrEnum
from itertools import accumulate, repeat
from typing import Any

import numpy as np
import pandas as pd

from netlmi.errors import InputError

_MAX_DECIMALS = 15  # a second is a repeating decimal in minutes


class TimeKind(StrEnum):
    """The kind of a table's times. Each value is the wording used in messages."""

    NUMBER = "a number"
    ZONED_DATE = "a date with a timezone"
    LOCAL_DATE = "a date without a timezone"
    TIME_OF_DAY = "a time of day with no date"


@dataclass(frozen=True)
class TimeAxis:
    """Converts a log's times to text and to arrays. Dates are seconds since 1970."""

    kind: TimeKind
    origin: Decimal  # in the log's unit
    zone: tzinfo | None = None

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates, or times of day."""
        return self.kind != TimeKind.NUMBER

    def to_absolute(self, offset: float) -> Decimal:
        """Return the time that lies `offset` after the origin."""
        return self.origin + Decimal(repr(float(offset)))

    def format_time(self, time: Decimal) -> str:
        """Format `time` as a number or in ISO 8601, according to `kind`."""
        return self.format_steps(time, Decimal(0), 1)[0]

    def format_row_time(self, offset: float) -> str:
        """Format `offset`, which is a row's arrival or stamp relative to the origin."""
        return self.format_time(self.to_absolute(offset))

    def format_steps(self, first: Decimal, period: Decimal, count: int) -> list[str]:
        """Format `count` times that start at `first` and are `period` apart."""
        if not self.is_dated:
            times: Iterable[Decimal] = accumulate(repeat(period, count - 1), initial=first)
            if min(int(time.as_tuple().exponent) for time in (first, period)) < -_MAX_DECIMALS:
                times = (Decimal(f"{time:z.{_MAX_DECIMALS}f}") for time in times)
            return [f"{time.normalize():f}" for time in times]
        utc = _build_dates(first, period, count)
        local = utc
        suffixes: Any = ""
        if self.zone is not None:
            local = self._convert_to_zone(utc).tz_localize(None).to_numpy()
            offsets, indices = np.unique(local - utc, return_inverse=True)
            names = [str(timezone(offset))[3:] or "+00:00" for offset in offsets.tolist()]
            suffixes = np.array(names)[indices]
        texts = np.strings.add(np.datetime_as_string(local), suffixes).tolist()
        return [text.partition("T")[2] for text in texts] if self._is_time_of_day else texts

    def build_array(self, first: Decimal, period: Decimal, count: int) -> Any:
        """Build `count` times from `first`, `period` apart; a `DatetimeIndex` if `zone` is set."""
        if self.is_dated:
            dates = _build_dates(first, period, count)
            if self._is_time_of_day:
                return dates.view("timedelta64[us]")
            return dates if self.zone is None else self._convert_to_zone(dates)
        times = accumulate(repeat(period, count - 1), initial=first)
        # Integer times stay int64, because a float cannot hold an epoch time in nanoseconds.
        if first % 1 == period % 1 == 0 and abs(first) + count * period < 2**63:
            return np.fromiter(map(int, times), np.int64)
        return np.fromiter(map(float, times), float)

    @property
    def _is_time_of_day(self) -> bool:
        return self.kind == TimeKind.TIME_OF_DAY

    def _convert_to_zone(self, utc: Any) -> Any:
        return pd.DatetimeIndex(utc, tz="UTC").tz_convert(self.zone)


def _build_dates(first: Decimal, period: Decimal, count: int) -> Any:
    """Return `count` times in seconds since 1970 as datetime64[us]."""
    if not -62_135_510_400 < first <= first + count * period < 253_402_214_400:
        raise InputError("the log's dates lie too near the year 1 or 9999.")
    microseconds, remainder = divmod(first.scaleb(6), 1)
    offsets = np.rint(float(remainder) + np.arange(count) * float(period.scaleb(6)))
    return (int(microseconds) + offsets.astype(np.int64)).view("datetime64[us]")
