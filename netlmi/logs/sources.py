"""The source columns of each signal, and the counts of its invalid readings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import PurePath

import numpy as np

from netlmi.logs.columns.roles import ANY_SENSOR
from netlmi.logs.formats.interface import (
    EMPTY,
    FIRST_DROPPED,
    STATUSES,
    UNSTAMPED,
    VALID,
    LogTable,
    SourceColumns,
)
from netlmi.logs.rows import LogRows


@dataclass(frozen=True)
class SignalSource:
    """The source columns and dropped readings of a sensor or a known input.

    Attributes
    ----------
    value, stamp, arrival : str
        The names of the columns that supplied the values, the stamps and the arrivals.
    dropped : dict of str to int
        The number of readings that the log itself marks as invalid, by reason.
    """

    value: str
    stamp: str
    arrival: str
    dropped: dict[str, int]


class RowCounter:
    """Counts rows by table, signal and status."""

    def __init__(self, tables: Sequence[LogTable], signals: Sequence[str]) -> None:
        self._tables = tables
        self._signals = signals
        self._counts = np.zeros((len(tables), len(signals), len(STATUSES)), dtype=np.int64)
        self._last_valid_row: np.void | None = None
        self._max_interval = 0.0  # between two valid rows
        self._total_interval = 0.0
        self._last_arrival = 0.0
        self.trailing_row_count = 0  # after the last valid row

    def count_rows(self, rows: LogRows) -> None:
        """Add the block `rows` to the counts."""
        counts = self._counts
        flat_indices = np.ravel_multi_index(
            (rows["table"], rows["signal"], rows["status"]), counts.shape
        )
        counts += np.bincount(flat_indices, minlength=counts.size).reshape(counts.shape)
        self._last_arrival = rows["arrival"][-1]
        self.trailing_row_count += len(rows)
        if len(valid_indices := np.flatnonzero(rows["status"] < FIRST_DROPPED)):
            previous = (
                rows[valid_indices[0]] if self._last_valid_row is None else self._last_valid_row
            )
            intervals = np.diff(rows["arrival"][valid_indices], prepend=previous["arrival"])
            self._max_interval = max(self._max_interval, intervals.max())
            self._total_interval += intervals.sum()
            self._last_valid_row = rows[valid_indices[-1]]
            self.trailing_row_count = len(rows) - 1 - int(valid_indices[-1])

    def find_early_end(self) -> np.void | None:
        """Return the last valid row if the gap after it far exceeds the usual sample interval."""
        last_row = self._last_valid_row
        if last_row is None or not self._max_interval:
            return None
        mean_interval = self._total_interval / self._counts[..., :FIRST_DROPPED].sum()
        max_silence = min(2 * self._max_interval, 100 * mean_interval)
        return last_row if self._last_arrival - last_row["arrival"] > max_silence else None

    def build_sources(self) -> dict[str, SignalSource]:
        """Return the source of each signal that has at least one row."""
        sources = {}
        for k, signal in enumerate(self._signals):
            tables = list(compress(self._tables, self._counts[:, k, :EMPTY].sum(axis=1).tolist()))
            if tables:
                columns = zip(
                    *(self._get_source_columns(table, signal) for table in tables), strict=True
                )
                value, stamp, arrival = (", ".join(dict.fromkeys(labels)) for labels in columns)
                sources[signal] = SignalSource(value, stamp, arrival, self._count_dropped(k))
        return sources

    def describe_statuses(self) -> Iterator[str]:
        """Yield a warning for each signal with dropped readings, and for each with unset stamps."""
        for k, signal in enumerate(self._signals):
            counts = self._counts[:, k, :EMPTY].sum(axis=0)
            if dropped := self._count_dropped(k):
                reasons = ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
                yield (
                    f"{sum(dropped.values()):,} of {counts.sum():,} readings of {signal} were "
                    f"dropped, since the log marks them as invalid ({reasons})."
                )
            if counts[UNSTAMPED]:
                yield (
                    f"{counts[UNSTAMPED]:,} of {counts[VALID] + counts[UNSTAMPED]:,} samples of "
                    f"{signal} have a stamp of 0, which means unset. The arrival is used as the "
                    "stamp, so their delay is unknown."
                )

    def _count_dropped(self, signal: int) -> dict[str, int]:
        counts = self._counts[:, signal].sum(axis=0).tolist()
        reason_counts = zip(STATUSES[FIRST_DROPPED:EMPTY], counts[FIRST_DROPPED:EMPTY], strict=True)
        return {reason: count for reason, count in reason_counts if count}

    def _get_source_columns(self, table: LogTable, signal: str) -> SourceColumns:
        if table.get_source_columns:
            return table.get_source_columns(signal)
        layout = table.layout
        label = table.group or (PurePath(table.name).name if len(self._tables) > 1 else "")
        names = [f"{label}:{name}" if label else name for name in table.all_names]
        return SourceColumns(
            value=names[layout.values[signal if layout.is_wide else ANY_SENSOR]],
            stamp=names[layout.arrival if layout.stamp is None else layout.stamp],
            arrival=names[layout.arrival],
        )
