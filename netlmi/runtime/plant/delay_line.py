"""The readings before t = 0, which a delay line holds at the start."""

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample

_MAX_BACKWARD_GROWTH = 1e3  # of any mode, if the model is run back over the delays


class PastReadings:
    """Derives the entries of a delay line from the initial state. Other models have none.

    If the model cannot be run backwards, the past state is assumed to be the initial one, and the
    entries are corrected for the motion since.
    """

    def __init__(self, model: EstimatorModel) -> None:
        sensor_count, depth, size = model.rows.shape
        self._n = n = model.state_count
        self.has_delay_line = size > n
        self.stationary = np.eye(size, n)  # the whole vector, if the state had never moved
        self.drift = np.zeros((size, n))  # what the model's motion adds to that
        self.disturbances = np.zeros(size)  # the most that they add at their RMS
        self.entries: list[tuple[int, int, int]] = []  # the index, the sensor and the delay
        self.input_responses = np.zeros((sensor_count, depth - 1, model.Bu.shape[1]))
        self.is_reversible = False
        if not self.has_delay_line:
            return
        A, C = model.A[:n, :n], model.rows[:, 0, :n]
        B = np.hstack([model.Bw, model.tolerance_channels])[:n]
        fastest_pole = min(np.abs(np.linalg.eigvals(A)).min(), 1)
        self.is_reversible = bool(fastest_pole ** (depth - 1) * _MAX_BACKWARD_GROWTH >= 1)
        moved = C  # C A⁻ᵈ, or else C Aᵈ
        disturbances = np.zeros(sensor_count)
        for delay in range(1, depth):
            previous = moved
            moved = np.linalg.solve(A.T, moved.T).T if self.is_reversible else moved @ A
            response_rows = moved if self.is_reversible else previous
            self.input_responses[:, delay - 1] = response_rows @ model.Bu[:n]
            disturbances += np.abs(response_rows @ B).sum(axis=1)
            sensors, indices = np.nonzero(model.rows[:, delay])
            self.stationary[indices] = C[sensors]
            self.drift[indices] = (moved - C if self.is_reversible else C - moved)[sensors]
            self.disturbances[indices] = disturbances[sensors]
            self.entries += [
                (index, sensor, delay)
                for index, sensor in zip(indices.tolist(), sensors.tolist(), strict=True)
            ]

    def run_backwards(self, state: Floats, inputs: InputHistory) -> Floats:
        """Return the whole vector that the model gives for this state and the past inputs."""
        z = (self.stationary + self.drift) @ state
        for index, sensor, delay in self.entries:
            z[index] -= np.vdot(self._get_weights(sensor, delay), inputs.get_range(-delay, 0))
        return z

    def build_error_columns(self, z: Floats, state_root: Floats, inputs: InputHistory) -> Floats:
        """Return columns that span z's error: those of `state_root`, then one for each entry."""
        n = self._n
        mismatch = np.abs(self.run_backwards(z[:n], inputs) - z)
        sizes = mismatch + np.abs(self.drift @ state_root).sum(axis=1) + self.disturbances
        return np.hstack([self.stationary @ state_root, np.diag(sizes)[:, n:]])

    def add_input_error(self, sample: Sample, max_delay: int, inputs: InputHistory) -> None:
        """Count the uncertain inputs between a new sample's instant and t = 0 as its noise."""
        delay = min((sample.fraction > 0) - sample.timestamp, max_delay)
        if self.has_delay_line and delay > 0:
            weights = np.abs(self._get_weights(sample.sensor, delay))
            uncertainty = inputs.get_range(-delay, 0, uncertainty=True)
            sample.input_error += float(np.vdot(weights, uncertainty))
            sample.is_regular = False

    def _get_weights(self, sensor: int, delay: int) -> Floats:
        """Return the effect of the inputs of the last `delay` periods, oldest first."""
        responses = self.input_responses[sensor, :delay]
        return responses if self.is_reversible else responses[::-1]
