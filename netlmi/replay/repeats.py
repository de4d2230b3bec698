"""The readings that the silence of a deadband sensor implies, by the runtime's own rule.

The predictor repeats them itself. The smoother, the diagnostics and `fit` must see the same log.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netlmi.bank.parts.deadbands import Deadbands
from netlmi.core.arrays import Bools
from netlmi.logs.batches import PeriodBatch
from netlmi.logs.rows import ROW_DTYPE, LogRows
from netlmi.logs.time.clock import Clock
from netlmi.runtime.signals.deadband import ReadingRepeater
from netlmi.runtime.signals.samples import Sample
from netlmi.spec import Spec

_NO_TABLE = -1  # marks a repeat, which has no row in the log


class LostMessage(NamedTuple):
    """A missed heartbeat, or a message that arrived too late."""

    sensor: int
    step: int  # at which the loss became certain
    first_repeat_step: int  # from here to `step`, the sensor's repeats may be wrong


def find_repeats(samples: LogRows) -> Bools:
    """Return a mask of the `samples` that a `RepeatInserter` added."""
    return np.asarray(samples["table"] == _NO_TABLE)


def get_max_heartbeat(spec: Spec) -> int:
    """Return the longest silence of a deadband sensor of `spec` in periods, or 0 if it has none."""
    return int(max(sensor.heartbeat or 0 for sensor in spec.sensors))


class RepeatInserter:
    """Adds the repeats to a log's batches, which it needs in order and unvalidated."""

    def __init__(
        self, deadbands: Deadbands | None, max_delays: Sequence[int], clock: Clock
    ) -> None:
        self._clock = clock
        self._repeater = ReadingRepeater(deadbands, max_delays) if deadbands else None
        self._intervals: list[int] = deadbands.interval.tolist() if deadbands else []
        self._runs: dict[int, tuple[int, int]] = {}  # each sensor's last consecutive repeats
        self.lost_messages: list[LostMessage] = []

    def insert_repeats(self, batch: PeriodBatch) -> PeriodBatch:
        """Return `batch` with the repeats of its periods."""
        if self._repeater is None:
            return batch
        columns = (batch.samples["signal"], batch.samples["value"], batch.delay, -batch.fraction)
        messages = list(map(Sample, *(column.tolist() for column in columns), strict=True))
        steps, repeats = [], []
        for t, samples in zip(batch.periods, batch.split_by_period(messages), strict=True):
            for repeat in self._repeater.create_repeats(samples, t):
                steps.append(t)
                repeats.append(repeat)
                first, last = self._runs.get(repeat.sensor, (t, t))
                is_consecutive = t - last == self._intervals[repeat.sensor]
                self._runs[repeat.sensor] = first if is_consecutive else t, t
            for sensor in self._repeater.failed_sensors:
                self.lost_messages.append(LostMessage(sensor, t, self._runs.pop(sensor, (t, t))[0]))
        if not repeats:
            return batch
        rows = np.zeros(len(repeats), ROW_DTYPE)
        rows["table"] = _NO_TABLE
        rows["signal"] = [repeat.sensor for repeat in repeats]
        rows["value"] = [repeat.reading for repeat in repeats]
        rows["noise"] = np.nan
        delays = np.array([repeat.delay for repeat in repeats])
        fractions = -np.array([repeat.fraction for repeat in repeats])
        self._clock.set_row_times(rows, np.array(steps), np.array(steps) - delays + fractions)
        positions = np.searchsorted(batch.t, steps, side="right")
        return replace(
            batch,
            samples=np.insert(batch.samples, positions, rows),
            t=np.insert(batch.t, positions, steps),
            delay=np.insert(batch.delay, positions, delays),
            fraction=np.insert(batch.fraction, positions, fractions),
        )

    def insert_confirmed_repeats(self, batches: Iterable[PeriodBatch]) -> list[PeriodBatch]:
        """Return a whole log's `batches` with their repeats, except those before a lost message."""
        confirmed = []
        for batch in list(map(self.insert_repeats, batches)):
            is_doubtful = np.zeros(len(batch.t), dtype=bool)
            for sensor, step, first_repeat_step in self.lost_messages:
                rows = slice(*np.searchsorted(batch.t, [first_repeat_step, step]))
                is_doubtful[rows] |= batch.samples["signal"][rows] == sensor
            confirmed.append(batch.select(~(is_doubtful & find_repeats(batch.samples))))
        return confirmed

    def describe_lost_messages(self, sensors: Sequence[str]) -> list[str]:
        """Return a warning for each of `sensors` that has a lost message."""
        first_period = self._clock.to_period_number(0)
        messages = []
        for index, name in enumerate(sensors):
            if steps := [lost.step for lost in self.lost_messages if lost.sensor == index]:
                messages.append(
                    f"Heartbeats of {name} are missing, or its messages are too late: "
                    f"{len(steps):,} in all, the first by period {first_period + steps[0]}. The "
                    "silence before each is not taken as an unchanged reading. Check the sensor's "
                    "`heartbeat` and `delays`: a deadband needs a link that loses nothing."
                )
        return messages
