"""The interface of an estimator."""

import math
from abc import ABC, abstractmethod
from copy import replace

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.records import Correction, Listener
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.gate import Gate
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample


class Estimator(ABC):
    """One run from t = 0. It applies validated samples, and reports what it did to a listener."""

    window = 0  # the periods by which the records lag behind the present
    provisional_periods = 0  # for which an applied correction may still change
    weighs_samples = False  # whether the gain follows each sample's noise

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: InputHistory,
        counters: SampleCounters,
        state: Floats,
    ) -> None:
        self.dynamics = dynamics
        self.model = model = dynamics.model  # `dynamics` has the matrices that vary
        self.measurements = dynamics.measurements
        self.inputs = inputs
        self._counters = counters
        self._has_inputs = bool(model.Bu.size)
        self.listener = Listener()
        self.gate: Gate | None = None
        self.state = state  # the present estimate, with any delay line; never changed in place
        self.time = 0
        self.tested_samples: list[Sample] = []  # that the last step applied or rejected
        self.update_count = 0
        self.missed_deadline_count = 0
        self.overflow_count = 0
        self.max_borrowed_gap = 0  # for which a gain has been borrowed
        self.uncertified_reason = ""  # of the first time that the traffic left the design

    @abstractmethod
    def step(self, samples: list[Sample]) -> None:
        """Advance one period. The input history must have been advanced already."""

    def compute_covariance(self) -> Floats | None:
        """Return the covariance of e's named states for white signals, or a bound, if known."""
        return None

    def compute_output_variances(self) -> Floats | None:
        """Return the outputs' variances in the sense of `compute_covariance`."""
        return None

    def list_provisional(self) -> list[Correction]:
        """Return the corrections in the present estimate that the listener has not received."""
        return []

    def flush(self) -> None:  # noqa: B027
        """End the run, and report all remaining records."""

    def _predict_state(self) -> Floats:
        """Return `state`, advanced from the previous period to the present one."""
        model = self.dynamics.model
        state = model.A.dot(self.state)
        if self._has_inputs:
            state += model.Bu.dot(self.inputs.get_range(self.time - 1, self.time)[0])
        return state

    def _apply_jumps(
        self, gate: Gate, packet: list[Sample], state: Floats, covariance: Floats | None = None
    ) -> Floats:
        """Return the state moved onto each sample that the gate marked as a jump.

        Fixed gains could take arbitrarily long to follow one.
        """
        for sample in packet:
            if not sample.jump:
                continue
            estimate = float(sample.row.dot(state))
            (innovation,) = self.measurements.compute_innovations([sample], [estimate])
            directions = gate.redundancy.scale_error_directions(sample)
            gain = directions.dot(sample.row.dot(directions))
            state = state + gain * innovation
            samples = [replace(sample)]
            covariances = None if covariance is None else (covariance, covariance)
            self.listener.check_samples(samples)
            self.listener.correct(Correction(sample.row[None], gain[:, None], samples, covariances))
            sample.jump = 0.0
        return state

    def _detect_overflow(self, state: Floats) -> bool:
        """Return whether a state is not finite, and report it if so."""
        if math.isfinite(sum(state.tolist())) or np.isfinite(state).all():
            return False
        self.overflow_count += 1
        self.revoke_certificate(f"the estimate overflowed by period {self.time}")
        self.listener.report_overflow()
        return True

    def revoke_certificate(self, reason: str) -> None:
        """Record the first `reason` for which the bank's bound no longer holds."""
        if not self.uncertified_reason:
            self.uncertified_reason = f"{reason}. The bound does not hold until reset()."
