"""The Python runtime as the reference of the C: with its precision's floors, and open to view."""

import math
from typing import override

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.export.mode import Mode
from netlmi.runtime import Predictor
from netlmi.runtime.monitor.thresholds import CUSUM_THRESHOLD
from netlmi.runtime.setup import RuntimeSetup
from netlmi.runtime.signals.samples import Sample

# A covariance is not taken from Python in each period, so its rounding accumulates. Errors of the
# size of the floor under the noise are the most that the factored form lets through.
FLOOR_COUNT = 30  # so many of them are allowed


class ReferencePredictor(Predictor):
    """A predictor that runs on a given setup."""

    def __init__(
        self, setup: RuntimeSetup, mode: Mode, initial: Floats | None, initial_error: Floats
    ) -> None:
        """It starts as the C does after its reset and its set_initial_error."""
        self.setup = setup
        super().__init__(
            setup.bank,
            initial,
            online=mode.online,
            gate=mode.gate,
            initial_error=initial_error if mode.error_bound else None,
        )
        self.gate_tests: list[tuple[Sample, float, float]] = []  # with |innovation| and its limit
        if (gate := self._estimator.gate) is not None:
            gate.tests = self.gate_tests
            if initial is not None:
                gate.distrust_estimate()

    @override
    def _create_setup(self, bank: Bank, online: bool, jit: bool) -> RuntimeSetup:
        return self.setup

    @property
    def z(self) -> Floats:
        """The whole estimate, with any delay line, in the model's coordinates."""
        return self._estimator.state

    @property
    def tested_samples(self) -> list[Sample]:
        """The samples that the last step applied or rejected."""
        return self._estimator.tested_samples

    def get_model_inputs(self) -> Floats:
        """Return the model's inputs in the last period."""
        inputs = self._estimator.inputs
        return inputs.get_range(inputs.time - 1, inputs.time)[0]

    def find_main_loss(self, sensor: int) -> str | None:
        """Return the main cause, if most of a sensor's samples were lost."""
        return self._validator.counters.find_main_loss(sensor)

    def is_near_threshold(self, innovation_errors: Floats) -> bool:
        """Return whether errors of this size in the last step could change a sample's effect.

        That is at the limit of the gate, at half of it, and at half a turn. The gate also depends
        on the CUSUM of the other sensors.
        """
        tests, self.gate_tests[:] = self.gate_tests[:], []
        edges = [(s, size, edge) for s, size, limit in tests for edge in (limit, limit / 2)]
        for sample in self.tested_samples:
            if turn := self.setup.measurements.wrap_periods[sample.sensor]:
                edges.append((sample, abs(sample.innovation), turn / 2))
        tolerance = FLOOR_COUNT * self.setup.model.noise_floor
        cusums = self._monitor.cusums if tests else []
        return any(
            abs(size - edge) < tolerance * edge + innovation_errors[sample.sensor]
            for sample, size, edge in edges
        ) or any(math.isclose(cusum, CUSUM_THRESHOLD, rel_tol=tolerance) for cusum in cusums)
