"""An estimator that holds its samples by timestamp, and so needs no delay line.

It has a checkpoint for each timestamp with samples in the last `window` periods. Older timestamps
can no longer change. That boundary is the horizon, where the records are reported.
"""

from abc import abstractmethod
from bisect import bisect_right
from dataclasses import dataclass
from typing import override

from netlmi.core.arrays import Floats
from netlmi.kalman import compress
from netlmi.runtime.estimators.base import Estimator
from netlmi.runtime.estimators.timers import Timers
from netlmi.runtime.jit import Kernels
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.records import Correction
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample

# Without samples, the oldest checkpoint moves to the horizon after so many periods. That limits how
# far back the known inputs are needed.
MAX_IDLE_PERIODS = 16


def count_history_periods(model: EstimatorModel, is_buffered: bool = True) -> int:
    """Return how many periods of past inputs an estimator of `model` needs."""
    return max(model.max_delays) + 2 + is_buffered * MAX_IDLE_PERIODS


@dataclass(slots=True, eq=False)
class Checkpoint:
    """The samples of one timestamp by sensor, and the filter after them."""

    M: Floats  # the estimate, and then a root of its covariance if the estimator has one
    samples: dict[int, Sample]
    corrections: list[Correction] | None = None  # by those samples, once they have been asked for


class BufferedEstimator(Estimator):
    """A subclass decides when the samples of a checkpoint are applied, and with which gain."""

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: InputHistory,
        counters: SampleCounters,
        M: Floats,
        *,
        window: int,
        timers: Timers,
        kernels: Kernels,
    ) -> None:
        super().__init__(dynamics, inputs, counters, M[:, 0])
        self.window = window
        self._timers = timers
        self._kernels = kernels
        # The first checkpoint is at or behind the horizon. Only its M is still used.
        self._checkpoints = [Checkpoint(M, {})]
        self._timestamps = [0]
        self._valid_count = 1  # of the checkpoints whose M is up to date
        self._is_corrected = False  # in this step

    @abstractmethod
    def _add_samples(self, samples: list[Sample]) -> None:
        """Put new samples into the buffer."""

    @abstractmethod
    def _finalize(self, checkpoint: Checkpoint) -> None:
        """Complete and report the second checkpoint, which the horizon has reached."""

    @abstractmethod
    def _restart(self) -> None:
        """Continue from zero after an overflow."""

    def _extend_filter(self) -> None:
        """Carry any covariance to the present, since a varying plant has no cached spans."""

    @override
    def step(self, samples: list[Sample]) -> None:
        self.time = time = self.time + 1
        self.tested_samples = []
        self._is_corrected = False
        if samples:
            self._add_samples(samples)
        if self.dynamics.is_varying:
            self._extend_filter()
        if time >= self.window:
            self._advance_horizon(time - self.window)
        if self._is_corrected:
            self.update_count += 1
            self.state = self._compute_present_state()
            if self._detect_overflow(self.state):
                self._restart()
                self.state = self._compute_present_state()
        else:
            self.state = self._predict_state()
        if time >= self._timers.due_time and (overdue := self._timers.advance(time)):
            self.listener.report_overdue(overdue)
            if self._timers.expiry_reason:
                self.missed_deadline_count += 1
                self.revoke_certificate(self._timers.expiry_reason)

    @override
    def flush(self) -> None:
        for horizon in range(max(self.time - self.window + 1, 0), self.time + 1):
            self._advance_horizon(horizon)

    def _advance_horizon(self, horizon: int) -> None:
        if self.listener.is_tracking and horizon:
            self.listener.predict(self.dynamics.get_prediction(horizon - 1), horizon - 1)
        timestamps = self._timestamps
        if len(timestamps) > 1 and timestamps[1] == horizon:
            self._finalize(self._checkpoints[1])
            del self._checkpoints[0], timestamps[0]
            self._valid_count -= 1
        elif horizon - timestamps[0] >= MAX_IDLE_PERIODS:
            self._checkpoints[0].M = self._predict(0, horizon)
            timestamps[0] = horizon

    def _find_checkpoint(self, timestamp: int) -> int:
        """Return the index of a timestamp's checkpoint, and insert it if there is none."""
        index = bisect_right(self._timestamps, timestamp)
        if index > 1 and self._timestamps[index - 1] == timestamp:
            return index - 1
        self._timestamps.insert(index, timestamp)
        self._checkpoints.insert(index, Checkpoint(self._checkpoints[0].M, {}))
        if index < self._valid_count:
            self._valid_count = index
        return index

    def _predict(self, index: int, time: int) -> Floats:
        """Return the filter of a checkpoint, predicted to a later time."""
        start = self._timestamps[index]
        A, noise_root = self.dynamics.get_span(start, time)
        M = self._kernels.predict(self._checkpoints[index].M, A, noise_root)
        if self._has_inputs:
            M[:, 0] += self._compute_input_effect(start, time)
        return compress(M)

    def _compute_input_effect(self, start: int, end: int) -> Floats:
        responses = self.dynamics.get_input_responses(start, end)
        return responses.dot(self.inputs.get_range(start, end).ravel())

    def _compute_present_state(self) -> Floats:
        start = self._timestamps[self._valid_count - 1]
        state = self._checkpoints[self._valid_count - 1].M[:, 0]
        if start == self.time:
            return state.copy()
        state = self.dynamics.get_span(start, self.time).A.dot(state)
        return state + self._compute_input_effect(start, self.time) if self._has_inputs else state
