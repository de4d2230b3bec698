"""The estimator's model as a function of the scheduling variables."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from netlmi.bank.parts.scheduling import Scheduling, compute_nominal_values
from netlmi.core.arrays import Floats
from netlmi.runtime.plant.model import EstimatorModel


class ModelTable:
    """Holds all matrices of a grid point in one row, so an interpolation is one product."""

    def __init__(
        self, scheduling: Scheduling, disturbance_rms: Floats, model: EstimatorModel
    ) -> None:
        """`model` supplies everything that does not vary."""
        self.scheduling = scheduling
        self._model = model
        Bu, Bw = scheduling.Bu, scheduling.B * disturbance_rms
        if model.Bu.shape[1] > Bu.shape[2]:  # a dead time has a fraction
            Bu = np.concatenate([Bu - scheduling.late_Bu, scheduling.late_Bu], axis=2)
        matrices = [scheduling.A, Bu, Bw[:, :, Bw.any(axis=(0, 1))], scheduling.Cy]
        matrices += [
            scheduling.C[:, :, None],
            scheduling.feedthrough,
            scheduling.output_feedthrough,
        ]
        self._has_feedthrough = any(matrix.any() for matrix in matrices[-2:])
        self.rows = np.hstack([matrix.reshape(len(matrix), matrix[0].size) for matrix in matrices])
        ends = np.cumsum([matrix[0].size for matrix in matrices]).tolist()
        self._layout = [
            (slice(end - matrix[0].size, end), matrix.shape[1:])
            for matrix, end in zip(matrices, ends, strict=True)
        ]

    def interpolate(self, values: Iterable[float]) -> EstimatorModel:
        """Return the model for these values of the scheduling variables."""
        indices, weights = self.scheduling.compute_weights(values)
        return self.build_model(np.dot(weights, self.rows.take(indices, axis=0)))

    def build_model(self, row: Floats) -> EstimatorModel:
        """Return the model whose matrices are in `row`, which has the layout of `rows`."""
        A, Bu, Bw, Cy, rows, D, output_D = [
            row[part].reshape(shape) for part, shape in self._layout
        ]
        frame = self._model.frame
        if self._has_feedthrough:
            frame = replace(frame, feedthrough=D, output_feedthrough=output_D)
        return replace(self._model, A=A, Bu=Bu, Bw=Bw, Cy=Cy, rows=rows, frame=frame)

    def build_nominal_model(self) -> EstimatorModel:
        """Return a model with the structure that the plant has almost everywhere."""
        return self.interpolate(compute_nominal_values(self.scheduling.design_range.tolist()))

    def build_magnitude_model(self) -> EstimatorModel:
        """Return the model whose every entry is the largest magnitude of that entry on the grid."""
        return self.build_model(np.abs(self.rows).max(axis=0))

    def list_corner_models(self) -> list[EstimatorModel]:
        """Return the model at each corner of the design range."""
        return list(map(self.interpolate, product(*self.scheduling.design_range.tolist())))
