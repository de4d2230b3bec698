"""Count a replay's certified and healthy periods, and how long each fault lasted."""

from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Bools
from netlmi.logs.time.clock import Clock
from netlmi.replay.loop import BatchEstimates
from netlmi.runtime.faults import Fault


@dataclass(frozen=True)
class FaultRecord:
    """The duration of one fault in a replay. Periods are numbered as in the column `period`.

    Attributes
    ----------
    kind : str
        The kind of fault, as in `Predictor.faults`.
    sensor : str or None
        The affected sensor, if any.
    periods : int
        The number of periods in which the fault was active.
    episodes : int
        The number of times that the fault became active.
    longest : int
        The length of the longest episode, in periods.
    first : int
        The first period in which the fault was active.
    last : int
        The last period in which the fault was active.
    """

    kind: str
    sensor: str | None
    periods: int
    episodes: int
    longest: int
    first: int
    last: int


class _FaultCounter:
    """Counts the episodes of one fault, which may span batches."""

    def __init__(self, fault: Fault, first: int) -> None:
        self._fault = fault
        self._first = first
        self._periods = 0
        self._episodes = 0
        self._longest = 0
        self._episode = range(0)  # the latest

    def add(self, is_active: Bools, first_period: int) -> None:
        edges = first_period + np.flatnonzero(np.diff(is_active, prepend=False, append=False))
        for begin, end in edges.reshape(-1, 2).tolist():
            self._periods += end - begin
            if self._episode and self._episode.stop == begin:
                self._episode = range(self._episode.start, end)
            else:
                self._episode = range(begin, end)
                self._episodes += 1
            self._longest = max(self._longest, len(self._episode))

    def to_record(self) -> FaultRecord:
        return FaultRecord(
            kind=self._fault.kind,
            sensor=self._fault.sensor,
            periods=self._periods,
            episodes=self._episodes,
            longest=self._longest,
            first=self._first,
            last=self._episode[-1],
        )


class StatusCounter:
    """Counts healthy and certified periods, numbered as in the column `period`."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._first_arrival: int | None = None
        self._faults: dict[Fault, _FaultCounter] = {}
        self.periods = 0
        self.healthy_periods = 0
        self.healthy_at_end = False
        self.certified_periods = 0
        self.uncertified_from: int | None = None

    def add(self, estimates: BatchEstimates) -> None:
        """Count the periods and faults of `estimates`."""
        batch = estimates.batch
        first_period = self._clock.to_period_number(batch.periods.start)
        self.periods += len(batch.periods)
        self.healthy_periods += int(estimates.healthy.sum())
        self.healthy_at_end = bool(estimates.healthy[-1])
        self.certified_periods += int(estimates.certified.sum())
        if self.uncertified_from is None and not estimates.certified.all():
            self.uncertified_from = first_period + int(estimates.certified.argmin())
        if self._first_arrival is None and len(batch.t):
            self._first_arrival = self._clock.to_period_number(int(batch.t[0]))
        for fault, is_active in estimates.faults.items():
            if fault not in self._faults:
                self._faults[fault] = _FaultCounter(fault, first_period + int(is_active.argmax()))
            self._faults[fault].add(is_active, first_period)

    @property
    def faults(self) -> list[FaultRecord]:
        """The faults, in the order of their first occurrence."""
        records = (counter.to_record() for counter in self._faults.values())
        return sorted(records, key=lambda record: (record.first, record.kind, record.sensor or ""))

    @property
    def started_too_early(self) -> bool:
        """Whether the certificate ended before the first packet."""
        if self.uncertified_from is None:
            return False
        return self._first_arrival is None or self.uncertified_from < self._first_arrival
