"""The predictor with stored gains: predict, admit, select and correct."""

from typing import override

import numpy as np

from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats
from netlmi.runtime.estimators.base import Estimator
from netlmi.runtime.estimators.covariance_bound import START_CLASS, CovarianceBound
from netlmi.runtime.estimators.gain_table import GainTable, Update
from netlmi.runtime.estimators.pending import PendingSamples
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.records import Correction
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.gate import Gate, group_by_packet
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample


class ScheduledEstimator(Estimator):
    """Runs the model in each period, and corrects it when the samples form a designed scenario."""

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: InputHistory,
        counters: SampleCounters,
        state: Floats,
        *,
        gains: GainTable,
        bound: CovarianceBound | None,
    ) -> None:
        super().__init__(dynamics, inputs, counters, state)
        self._gains = gains
        self._bound = bound
        self._deadlines = gains.deadlines
        self._gap_limit = max(gains.deadlines) + 1  # all longer gaps are treated alike
        self._pending = PendingSamples(gains.schedule.delays, counters)
        self._node = 0
        self._exit_class = START_CLASS
        self._update_time = 0
        self._due_time = gains.deadlines[0]
        self._overdue: set[int | None] = set()

    @override
    def step(self, samples: list[Sample]) -> None:
        self.time = time = self.time + 1
        self.state = self._predict_state()
        self.tested_samples = []
        if self.listener.is_tracking:
            self.listener.predict(self.dynamics.get_prediction(time - 1), time - 1)
        pending = self._pending
        if pending.count:
            pending.advance()
        if samples:
            pending.add(samples if self.gate is None else self._apply_gate(self.gate, samples))
        update = None
        if pending.count:
            gap = time - self._update_time
            gap = gap if gap < self._gap_limit else self._gap_limit
            update = self._gains[self._node, gap, *pending.delays]
        if time == self._due_time and (update is None or update.is_borrowed):
            self._report_missed_deadline()
        if update is not None:
            self._correct(update)
        elif self._overdue:
            self.listener.report_overdue(self._overdue)

    def _compute_innovations(self, samples: list[Sample], H: Floats) -> list[float]:
        """Set and return the samples' innovations, and set the bounds on their variances."""
        if self._bound is not None:
            variances = self._bound[self._exit_class, self.time - self._update_time]
            for sample in samples:
                sample.variance = variances[sample.sensor][sample.delay]
        return self.measurements.compute_innovations(samples, H.dot(self.state).tolist())

    def _apply_gate(self, gate: Gate, samples: list[Sample]) -> list[Sample]:
        accepted = []
        for packet in group_by_packet(samples, gate.packets):
            rows = [self.measurements.linearize(s, s.delay, self.inputs) for s in packet]
            self._compute_innovations(packet, np.array(rows))
            if not gate.check_packet(packet, self.time, self.time > self._due_time):
                self.tested_samples += packet
                continue
            accepted += packet
            if any(sample.jump for sample in packet):
                self.state = self._apply_jumps(gate, packet, self.state, self._compute_bound())
        return accepted

    def _correct(self, update: Update) -> None:
        sensors, H, L, target, exit_class, is_borrowed = update
        listener = self.listener
        samples = self._pending.take(sensors)
        self._counters.count_applied(samples)
        self.tested_samples += samples
        H = self.measurements.linearize_all(samples, H, self.inputs)
        self.state = self.state + L.dot(self._compute_innovations(samples, H))
        if is_borrowed:
            self.max_borrowed_gap = max(self.max_borrowed_gap, self.time - self._update_time)
        if self._overdue or is_borrowed:
            self._overdue = self._overdue - {*sensors, None} | ({None} if is_borrowed else set())
            if self._overdue:
                listener.report_overdue(self._overdue)
        listener.check_samples(samples)
        if listener.is_tracking:
            covariances = None
            if is_borrowed and self._bound is not None:
                prior = self._bound.compute_covariance(
                    self._exit_class, self.time - self._update_time
                )
                covariances = prior, self._bound.compute_covariance(exit_class, 0)
            listener.correct(Correction(H, L, samples, covariances, is_borrowed))
        if self._detect_overflow(self.state):
            self.state = np.zeros_like(self.state)
        self._node = target
        self._exit_class = exit_class
        self._update_time = self.time
        self._due_time = self.time + self._deadlines[target]
        self.update_count += 1

    def _report_missed_deadline(self) -> None:
        self.missed_deadline_count += 1
        schedule = self._gains.schedule
        gap = self.time - self._update_time
        silences = (schedule.ages[self._node] + gap).tolist()
        limits = {i: limit for i, limit in enumerate(schedule.max_silence.tolist()) if limit}
        delays = self._pending.delays
        silent = [i for i, limit in limits.items() if silences[i] >= limit and delays[i] == ABSENT]
        self._overdue.update([None, *silent])
        causes = [f"the longest gap allowed was {gap}"] + [
            f"{self._counters.sensors[i]} has been silent for {silences[i]} periods, "
            f"and its max_silence is {limit}"
            for i, limit in limits.items()
        ]
        self.revoke_certificate(
            f"no designed update came by period {self.time}: {'; '.join(causes)}"
        )

    def _compute_bound(self) -> Floats | None:
        if self._bound is None:
            return None
        return self._bound.compute_covariance(self._exit_class, self.time - self._update_time)

    @override
    def compute_covariance(self) -> Floats | None:
        n = self.model.state_count
        return None if (bound := self._compute_bound()) is None else bound[:n, :n]

    @override
    def compute_output_variances(self) -> Floats | None:
        if self._bound is None:
            return None
        return self._bound.compute_output_variances(self._exit_class, self.time - self._update_time)
