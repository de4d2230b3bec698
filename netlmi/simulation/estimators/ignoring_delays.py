"""The error of a Kalman filter that treats every sample as having zero delay.

For that filter a sample has the additional noise c z[t−d] − c z[t], so its error depends on the
trajectory. The increment c z[t+1] − c z[t] is c (A − I) z[t] + c B w[t]. If a mode that is not
asymptotically stable is observable from the increments, the error grows without bound. Otherwise
only the observable modes are simulated.
"""

from dataclasses import replace
from typing import override

import numpy as np

from netlmi.bank.observability import find_observable_subspace
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Floats, Ints
from netlmi.filters.stationary import is_stable
from netlmi.model.units import compute_natural_units
from netlmi.simulation.chunks import Chunk, ChunkErrors, prepend_rows, propagate_states
from netlmi.simulation.estimators.kalman import KalmanErrors

_RANK_TOLERANCE = 1e-10
# Noise-free samples with different delays are inconsistent for this filter. With a lower noise
# floor, rounding errors would determine its estimate.
_NOISE_FLOOR = 1e-4


class IgnoringDelaysErrors:
    """Simulates that error for a plant whose initial state and known inputs are zero."""

    def __init__(self, model: Model, max_delays: Ints) -> None:
        self._n = n = len(model.states)
        A = model.A[:n, :n]
        B = model.B[:n]
        C = model.rows[:, 0, :n]
        units, _ = compute_natural_units(A, B * model.disturbance_rms, C, model.noise_rms)
        A = A * units / units[:, None]
        B = B / units[:, None]
        C = C * units
        C[max_delays == 0] = 0  # a sensor without delay has no additional noise

        # The system from w to the increments of the readings, on its observable subspace.
        increment_rows = C @ A - C
        observable_basis = np.eye(n)
        if not is_stable(A):
            observable_basis = find_observable_subspace(A, increment_rows, _RANK_TOLERANCE)
        self._A = observable_basis @ A @ observable_basis.T
        self._B = observable_basis @ B
        self._C = increment_rows @ observable_basis.T
        self._D = C @ B
        self._diverges = len(observable_basis) > 0 and not is_stable(self._A)

        self._state: Floats = np.zeros((1, len(observable_basis)))
        self._recent_increments = np.zeros((max_delays.max(), len(C)))
        self._filter = KalmanErrors(model, np.zeros_like(max_delays), noise_floor=_NOISE_FLOOR)

    def advance(self, chunk: Chunk) -> ChunkErrors:
        """Return the errors over `chunk`. They are infinite if the filter diverges."""
        traffic = chunk.traffic
        if self._diverges:
            return ChunkErrors(states=np.full((*chunk.w.shape[:-1], self._n), np.inf))
        max_delay = self._recent_increments.shape[-2]
        increments = prepend_rows(self._recent_increments, self._advance_plant(chunk))
        self._recent_increments = increments[..., traffic.periods :, :]

        noise = chunk.v.copy()
        for age in range(max_delay):
            increment = increments[..., traffic.arrival + max_delay - age, traffic.sensor]
            noise -= np.where(traffic.delay > age, increment, 0)
        undelayed_traffic = replace(traffic, delay=np.zeros_like(traffic.delay))
        return self._filter.advance(replace(chunk, traffic=undelayed_traffic, v=noise))

    def _advance_plant(self, chunk: Chunk) -> Floats:
        """Advance the plant by the chunk's disturbances, and return each reading's increments."""
        w = chunk.w
        next_states = propagate_states(self._A, w @ self._B.T, self._state[..., 0, :])
        states = prepend_rows(self._state, next_states)
        self._state = states[..., -1:, :]
        return states[..., :-1, :] @ self._C.T + w @ self._D.T


class ScheduledIgnoringDelaysErrors(IgnoringDelaysErrors):
    """Simulates all modes of a scheduled plant, unless the error diverges at all of `corners`."""

    def __init__(self, model: Model, max_delays: Ints, corners: PlantMatrices) -> None:
        super().__init__(model, max_delays)
        self._diverges = all(
            IgnoringDelaysErrors(replace(model, A=A, B=B, rows=C[:, None]), max_delays)._diverges
            for A, B, C in zip(corners.A, corners.B, corners.C, strict=True)
        )
        self._state = np.zeros(self._n)
        self._readings = np.zeros((1, len(max_delays)))

    @override
    def _advance_plant(self, chunk: Chunk) -> Floats:
        matrices = chunk.matrices
        assert matrices is not None
        states = propagate_states(matrices.A, np.matvec(matrices.B, chunk.w), self._state)
        readings = np.vstack([self._readings, np.matvec(matrices.C, states)])
        self._state, self._readings = states[-1], readings[-1:]
        return np.diff(readings, axis=0)
