"""The state vector of the Kalman filter that tests a log. It has no delay line.

It holds the plant's state; the previous reading of each sensor whose stamps lie between the steps,
to interpolate from; and the noises that are correlated, in units of their RMS.
"""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Bools, Floats
from netlmi.kalman import factor_covariance
from netlmi.model.plant import ExtendedPlant


@dataclass(frozen=True, eq=False)
class StateLayout:
    """The matrices of the extended state, and the state indices that belong to each sensor.

    If the plant varies, the matrices have the leading axes (segments, periods).
    """

    A: Floats
    B: Floats  # the plant's disturbances, and then white signals with the RMS 1
    C: Floats
    previous_reading: dict[int, int]
    noise: tuple[dict[int, int], ...]  # of the samples of this step, and of the step before

    def pad_state(self, plant_state: Floats) -> Floats:
        """Extend `plant_state` with zeros to the size of the whole state."""
        return np.pad(plant_state, (0, self.A.shape[-1] - len(plant_state)))


def build_state_layout(
    plant: ExtendedPlant | PlantMatrices, off_grid: Bools, correlation: Floats | None
) -> StateLayout:
    """Build the state for `plant`, the `off_grid` sensors and the noises' `correlation`."""
    *period_shape, n, channel_count = plant.B.shape
    interpolated = np.flatnonzero(off_grid).tolist()
    previous_reading = {i: n + k for k, i in enumerate(interpolated)}
    B = np.zeros((n + len(interpolated), channel_count))
    noise: tuple[dict[int, int], ...] = ({}, {})
    if correlation is not None:
        correlated = np.flatnonzero(np.count_nonzero(correlation, axis=0) > 1).tolist()
        factor = factor_covariance(correlation[np.ix_(correlated, correlated)])
        for entries in noise[: 2 if interpolated else 1]:
            entries.update({i: len(B) + k for k, i in enumerate(correlated)})
            B = np.pad(B, ((0, len(factor)), (0, factor.shape[1])))
            B[-len(factor) :, -factor.shape[1] :] = factor
    size = len(B)
    A = np.zeros((*period_shape, size, size))
    A[..., :n, :n] = plant.A
    A[..., n : n + len(interpolated), :n] = plant.C[..., interpolated, :]
    B = np.tile(B, (*period_shape, 1, 1))
    B[..., :n, :channel_count] = plant.B
    C = np.zeros((*plant.C.shape[:-1], size))
    C[..., :n] = plant.C
    return StateLayout(A, B, C, previous_reading, noise)
