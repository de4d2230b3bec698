"""The LMIs of `rms` that bound the present output error by the error at the horizon.

The squared output error, divided by the scalar s, is at most (E e)' W (E e) for the error e at the
horizon, plus a weighted sum of the squared disturbances since the horizon.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import override

import numpy as np
from scipy.linalg import block_diag

from netlmi import sdp
from netlmi.core.arrays import Floats, Ints
from netlmi.kalman.riccati import RiccatiMap, invert_symmetric
from netlmi.synthesis.horizon.formulation import Proof
from netlmi.synthesis.horizon.knots import Knots
from netlmi.synthesis.horizon.problem import HorizonProblem
from netlmi.synthesis.horizon.timers import LmiTerms, TimerLmis
from netlmi.synthesis.horizon.unknowns import MatrixSum

FACTOR_INDEX = 0  # the index of the scalar s
_MIN_RESPONSE = 1e-9  # relative to the bound; a smaller response gets a fixed multiplier
_MIN_LAG_MAGNITUDE = 1e-3  # of a channel's multipliers; varying matrices can enlarge its response
_RANK_TOLERANCE = 1e-14
_EXCHANGE = np.array([[0.0, 1.0], [1.0, 0.0]])


@dataclass(frozen=True, eq=False)
class _Response:
    """The output error D periods ahead. f_j is the response to one channel, j periods before."""

    E: Floats
    l1_norm: Floats  # Σ |f_j|, for each channel
    gramian: Floats  # Σ f_j f_j' / |f_j|, for each channel


def _compute_response(frozen: HorizonProblem) -> _Response:
    rows = frozen.Cy
    l1_norm = np.zeros(frozen.B.shape[1])
    gramian = np.zeros((len(l1_norm), len(rows), len(rows)))
    for _ in range(frozen.delay):
        responses = (rows @ frozen.B).T
        norms = np.linalg.norm(responses, axis=1)
        directions = responses / np.where(norms > 0, norms, 1)[:, None]
        l1_norm += norms
        gramian += responses[:, :, None] * directions[:, None]
        rows = rows @ frozen.A
    return _Response(rows, l1_norm, gramian)


class Prediction(ABC):
    """The variables of one such bound. Its scalars follow s and the `signal_count` multipliers."""

    E: Floats
    W: MatrixSum

    def __init__(self, lmis: TimerLmis, signal_count: int) -> None:
        self._lmis = lmis
        self._signal_count = signal_count
        self._responses = list(map(_compute_response, lmis.corner_problems))

        # The output unit is about bound / √signal_count: the sum of the two parts below.
        l1_norm = np.max([response.l1_norm for response in self._responses], axis=0)
        gain = max(np.linalg.norm(response.E, 2) for response in self._responses)
        recent_part = float(np.linalg.norm(l1_norm) / np.sqrt(signal_count))
        horizon_part = float(gain * np.sqrt(lmis.memory) / 2)
        if squared_bound := lmis.estimate.squared_bound:
            horizon_part = max(
                np.sqrt(squared_bound / signal_count) - recent_part, horizon_part / 100
            )
        self._horizon_part = max(horizon_part, recent_part / 1000) or 1.0
        self.output_unit = self._horizon_part + recent_part
        # The magnitude of each channel's multiplier for the time since the horizon.
        self._magnitudes = l1_norm * np.sqrt(signal_count) / self.output_unit

    @abstractmethod
    def add_constraints(self, knots: Knots) -> tuple[Floats, int]:
        """Add the LMIs, with the `knots` of the extra spans.

        Return the weights of the first new scalars in the multipliers' sum, and the number of all.
        """

    @abstractmethod
    def complete_proof(self, proof: Proof, solution: sdp.Solution) -> Proof:
        """Return `proof` with the values of this bound's variables at `solution`."""


class ConstantPrediction(Prediction):
    """A time-invariant plant has E = Cy A^D, and a known impulse response since the horizon."""

    def __init__(self, lmis: TimerLmis, signal_count: int) -> None:
        super().__init__(lmis, signal_count)
        self.E = self._responses[0].E / self.output_unit
        self.W = MatrixSum.from_magnitude(
            np.eye(len(self.E)) * self.output_unit / self._horizon_part
        )
        self._channels = np.flatnonzero(self._magnitudes > _MIN_RESPONSE)
        self._multipliers = signal_count + 1 + np.arange(len(self._channels))

    @override
    def add_constraints(self, knots: Knots) -> tuple[Floats, int]:
        """Require W⁻¹ + Σ gramians / multipliers ≺ s I. Extra scalars bound the inverses."""
        gramians = self._responses[0].gramian[self._channels] / (
            np.sqrt(self._signal_count) * self.output_unit
        )
        upper, lower = np.split(np.eye(2 * len(self.E)), 2)
        terms = [sdp.ScalarTerm.from_rows(lower, FACTOR_INDEX)]
        for gramian, multiplier in zip(gramians, self._multipliers.tolist(), strict=True):
            inverse = multiplier + len(self._multipliers)
            pair_term = sdp.ScalarTerm.from_rows(np.eye(2), np.array([multiplier, inverse]))
            self._lmis.add_constraint(LmiTerms(_EXCHANGE, scalar_terms=(pair_term,)))
            eigenvalues, eigenvectors = np.linalg.eigh(gramian)
            is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
            terms.append(
                sdp.ScalarTerm.from_rows(
                    eigenvectors.T[is_nonzero] @ lower, inverse, -eigenvalues[is_nonzero]
                )
            )
        constant = np.kron(_EXCHANGE, np.eye(len(self.E)))
        self._lmis.add_constraint(LmiTerms(constant, self.W.build_terms(upper), tuple(terms)))
        return self._magnitudes[self._channels], 2 * len(self._channels)

    @override
    def complete_proof(self, proof: Proof, solution: sdp.Solution) -> Proof:
        x = solution.scalars
        gamma = np.full(len(self._magnitudes), _MIN_RESPONSE if self._lmis.problem.delay else 0.0)
        gamma[self._channels] = self._magnitudes[self._channels] * x[self._multipliers]
        weight = x[FACTOR_INDEX] * self.W.evaluate(solution, len(self.E))
        return replace(proof, gamma_recent=proof.factor * gamma, output_weight=weight)


class ScheduledPrediction(Prediction):
    """A scheduled plant has a matrix R(a) for each age, with E = I and W = R(D).

    At every grid point, R(0) ≻ Cy'Cy / s and F' R(a) F ≺ diag(R(a + 1), Λ(a)). Both R and the
    diagonal Λ are linear within each piece.
    """

    def __init__(self, lmis: TimerLmis, signal_count: int) -> None:
        super().__init__(lmis, signal_count)
        self.E = np.eye(lmis.problem.state_count)
        self.W = lmis.add_matrix(self.E / lmis.memory)
        self._magnitudes = np.maximum(self._magnitudes, _MIN_LAG_MAGNITUDE)
        self._R = {lmis.problem.delay: self.W}  # by age, from the horizon
        # For each piece, the indices of the scalars of Λ in its first and its last step.
        self._lag_indices: list[Ints] = []

    @override
    def add_constraints(self, knots: Knots) -> tuple[Floats, int]:
        lmis = self._lmis
        delay = lmis.problem.delay
        n, q = len(self.E), len(self._magnitudes)
        weights: list[float] = []
        covariance = self.E * lmis.memory
        for span in knots:
            pieces = []
            for start, end in pairwise(span):
                covariance = self._estimate_error_magnitude(end)
                self._R[delay - end] = lmis.add_matrix(invert_symmetric(covariance))
                step_count = min(end - start, 2)
                indices = np.arange(step_count * q).reshape(step_count, q)
                indices += self._signal_count + 1 + len(weights)
                self._lag_indices.append(indices[[0, -1]])
                fraction = (end - start) / delay / step_count
                weights += step_count * (fraction * self._magnitudes).tolist()
                scale = np.sqrt(delay) * block_diag(
                    np.linalg.cholesky(covariance), np.diag(self._magnitudes**-0.5)
                )
                supplies = [
                    LmiTerms(0 * scale, (), (sdp.ScalarTerm.from_rows(np.eye(q, n + q, n), row),))
                    if q
                    else LmiTerms(0 * scale)
                    for row in indices
                ]
                values = self._R[delay - start], self._R[delay - end]
                pieces.append(lmis.add_piece(values, end - start, supplies, MatrixSum(), scale))
            lmis.pieces.append(pieces)
        build_lmi = partial(self._build_output_lmi, np.linalg.cholesky(covariance))
        lmis.add_grid_constraint(lmis.problem.Cy, build_lmi)
        return np.array(weights), len(weights)

    @override
    def complete_proof(self, proof: Proof, solution: sdp.Solution) -> Proof:
        ages = sorted(self._R)
        indices = np.array(self._lag_indices, dtype=np.int64)
        indices = indices.reshape(len(ages) - 1, 2, len(self._magnitudes))[::-1, ::-1]
        lag_gamma = proof.factor * solution.scalars[indices] * self._magnitudes / max(ages[-1], 1)
        return replace(
            proof,
            gamma_recent=np.diff(ages) @ lag_gamma.mean(axis=1) * (1 + _MIN_RESPONSE),
            R={age: self._R[age].evaluate(solution, len(self.E)) for age in ages},
            lag_gamma=lag_gamma,
        )

    def _estimate_error_magnitude(self, elapsed: int) -> Floats:
        """Estimate the error's worst-case second moment, `elapsed` periods past the horizon."""
        lmis = self._lmis
        at_horizon = self.E * lmis.memory
        amplitude = np.sqrt(elapsed / self._signal_count)  # a constant signal adds coherently
        moments = [
            RiccatiMap.from_transition(frozen.A, amplitude * frozen.B)
            .repeat(elapsed)
            .apply(at_horizon)
            for frozen in lmis.corner_problems
        ]
        return np.asarray(
            np.mean(moments, axis=0) + at_horizon / np.sqrt(lmis.estimate.max_information)
        )

    def _build_output_lmi(self, root: Floats, Cy: Floats) -> LmiTerms:
        """Return [R(0) Cy'; Cy s I], with the state scaled by `root`."""
        state, output = np.split(np.eye(len(root) + Cy.shape[-2]), [len(root)])
        cross_term = output.T @ Cy @ root @ state / self.output_unit
        return LmiTerms(
            cross_term + cross_term.mT,
            self._R[0].build_terms(root @ state),
            (sdp.ScalarTerm.from_rows(output, FACTOR_INDEX),),
        )
