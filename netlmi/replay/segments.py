"""The collection of evenly spaced segments of a log.

The information in a sample does not depend on its arrival time. Each sample is therefore stored
at its timestamp, and the segments can be filtered in parallel without a delay line.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Bools, Floats
from netlmi.diagnostics.matrices import join_grid_rows
from netlmi.diagnostics.segments import Segments
from netlmi.logs.batches import PeriodBatch
from netlmi.logs.rows import LogRows
from netlmi.logs.time.clock import Clock
from netlmi.model.plant import ExtendedPlant
from netlmi.spec.limits import MAX_MAGNITUDE

_MIN_SAMPLES_PER_SEGMENT = 32  # of the slowest sensor
_MIN_SEGMENT_LENGTH = 128  # periods in a segment
_MAX_SEGMENT_LENGTH = 8192


@dataclass(frozen=True, kw_only=True)
class SegmentBudget:
    """The limits on the part of a log that is analysed."""

    periods: int  # per segment; more if a sensor is slow
    segments: int
    work: float  # operations in one pass of one filter, which limits large plants


CONSISTENCY_BUDGET = SegmentBudget(periods=512, segments=16, work=3e7)  # a few tenths of a second


@dataclass(frozen=True, eq=False)
class _Segment:
    values: Floats
    noise: Floats
    u: Floats
    scheduling: Floats
    fractions: Floats
    refused: Bools


class SegmentCollector:
    """Retains every segment until the budget is reached, then every second one, and so on."""

    def __init__(
        self,
        plant: ExtendedPlant,
        frame: Frame,
        table: Scheduling | None,
        budget: SegmentBudget,
        *,
        max_delays: Sequence[int],
        sample_spacing: float,
        skip: int,
        earlier_inputs: Floats,
    ) -> None:
        states, disturbances = plant.B.shape
        self._sensor_count = len(plant.C)
        self._input_count = len(plant.inputs)
        # These values fill the periods after the end of the log, which have no sample.
        self._default_scheduling = table.design_range.mean(axis=1) if table else np.zeros(0)
        work_per_period = states * (states + 16 * disturbances) * (1 + self._sensor_count)
        max_periods = budget.work / work_per_period
        target_length = min(
            max(budget.periods, _MIN_SAMPLES_PER_SEGMENT * sample_spacing), _MAX_SEGMENT_LENGTH
        )
        self._length = int(max(min(target_length, max_periods), _MIN_SEGMENT_LENGTH))
        self._max_segments = int(np.clip(max_periods // self._length, 1, budget.segments))
        self._frame = frame
        self._max_delays = np.array(max_delays)
        self._skip = skip
        self._latest_unwrapped = np.array(frame.offset, dtype=float)
        self._segments: dict[int, _Segment] = {}  # by their number, counted from `skip`
        self._stride = 1
        self._last_step = 0
        self._reads_inputs = join_grid_rows((table or frame).feedthrough).any(axis=1)
        self._dead_times = frame.input_delay.astype(np.int64)
        self._past_inputs = earlier_inputs  # as many periods as the longest dead time, or more

    def add(self, batch: PeriodBatch, refused: Bools | None = None) -> None:
        """Store the known inputs and usable samples of `batch`. `refused` marks the gated ones."""
        self._last_step = batch.periods[-1]
        self._add_inputs(batch)
        self._add_samples(batch, refused)

    def build_segments(self) -> Segments:
        """Return the non-empty segments, trimmed after the last period that has a sample."""
        nonempty = {
            k: segment for k, segment in self._segments.items() if np.isfinite(segment.values).any()
        }
        shape = (len(nonempty), self._length, self._sensor_count)
        values = np.array([segment.values for segment in nonempty.values()]).reshape(shape)
        noise = np.array([segment.noise for segment in nonempty.values()]).reshape(shape)
        fractions = np.array([segment.fractions for segment in nonempty.values()]).reshape(shape)
        refused = np.array([segment.refused for segment in nonempty.values()], dtype=bool).reshape(
            shape
        )
        u = np.array([segment.u for segment in nonempty.values()]).reshape(
            *shape[:2], self._input_count
        )
        scheduling = np.array([segment.scheduling for segment in nonempty.values()]).reshape(
            *shape[:2], len(self._default_scheduling)
        )
        starts = self._skip + self._length * np.array(list(nonempty), dtype=np.int64)
        # Some samples need the next period too: its state, or the input that leads up to it.
        needs_next = (fractions > 0) | self._reads_inputs
        steps = starts[:, None] + np.arange(self._length)
        has_no_next = steps >= np.minimum(steps[:, -1:], self._last_step)
        values[needs_next & has_no_next[..., None]] = np.nan
        last = np.flatnonzero(np.isfinite(values).any(axis=(0, 2))).max(initial=0)
        end = last + 1 + needs_next[:, last].any()
        return Segments(
            starts=starts,
            values=values[:, :end],
            noise=noise[:, :end],
            u=u[:, :end],
            fractions=fractions[:, :end],
            refused=refused[:, :end],
            scheduling=scheduling[:, :end],
        )

    def _add_inputs(self, batch: PeriodBatch) -> None:
        """Store the inputs and variables of `batch`, and create the segments that begin in it."""
        u = self._delay_inputs(batch.u)
        length = self._length
        first = batch.periods.start - self._skip
        stop = first + len(batch.u)
        for number in range(max(first // length, 0), (stop - 1) // length + 1):
            if number % self._stride:
                continue
            if number not in self._segments:
                self._segments[number] = self._create_segment()
            start = number * length
            begin = max(start, first)
            end = min(start + length, stop)
            target, source = slice(begin - start, end - start), slice(begin - first, end - first)
            self._segments[number].u[target] = u[source]
            self._segments[number].scheduling[target] = batch.scheduling[source]
            if len(self._segments) > self._max_segments:
                self._stride *= 2
                self._segments = {
                    k: segment for k, segment in self._segments.items() if k % self._stride == 0
                }

    def _delay_inputs(self, u: Floats) -> Floats:
        history = np.vstack([self._past_inputs, u])
        rows = np.arange(len(self._past_inputs), len(history))[:, None] - self._dead_times
        self._past_inputs = history[len(u) :]
        return np.take_along_axis(history, rows, axis=0)

    def _add_samples(self, batch: PeriodBatch, refused: Bools | None) -> None:
        sensors = batch.samples["signal"]
        values = batch.samples["value"].copy()
        noise = batch.samples["noise"]
        usable = (batch.delay >= 0) & (batch.delay <= self._max_delays[sensors])
        usable &= (np.abs(values) < MAX_MAGNITUDE) & ~(noise > MAX_MAGNITUDE)
        for i in np.flatnonzero(self._frame.turn):  # unwrap across segment boundaries
            selected = usable & (sensors == i)
            readings = np.append(self._latest_unwrapped[i], values[selected])
            unwrapped = np.unwrap(readings, period=self._frame.turn[i])
            values[selected] = unwrapped[1:]
            self._latest_unwrapped[i] = unwrapped[-1]

        numbers, periods = np.divmod(batch.t - batch.delay - self._skip, self._length)
        for number in self._segments.keys() & np.unique(numbers).tolist():
            segment = self._segments[number]
            selected = np.flatnonzero(usable & (numbers == number))
            # Of a sensor's samples for one period, stored gains use the first that they are given.
            _, first_indices = np.unique(
                periods[selected] * self._sensor_count + sensors[selected], return_index=True
            )
            selected = selected[first_indices]
            selected = selected[np.isnan(segment.values[periods[selected], sensors[selected]])]
            cells = (periods[selected], sensors[selected])
            segment.values[cells] = values[selected] - self._frame.offset[sensors[selected]]
            segment.noise[cells] = noise[selected]
            segment.fractions[cells] = batch.fraction[selected]
            if refused is not None:
                segment.refused[cells] = refused[selected]

    def _create_segment(self) -> _Segment:
        shape = (self._length, self._sensor_count)
        return _Segment(
            values=np.full(shape, np.nan),
            noise=np.full(shape, np.nan),
            u=np.zeros((self._length, self._input_count)),
            scheduling=np.tile(self._default_scheduling, (self._length, 1)),
            fractions=np.zeros(shape),
            refused=np.zeros(shape, dtype=bool),
        )


def compute_max_sample_spacing(rows: LogRows, clock: Clock, sensors: int) -> float:
    """Return the median number of periods between samples of the slowest sensor in `rows`."""
    spacings = []
    for i in range(sensors):
        steps = np.unique(clock.compute_arrival_steps(rows[rows["signal"] == i]))
        if len(steps) > 1:
            spacings.append(float(np.median(np.diff(steps).astype(float))))
    return max(spacings, default=1)
