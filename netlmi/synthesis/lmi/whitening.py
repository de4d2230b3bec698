"""An edge's matrices in a candidate's coordinates x = diag(decay^N R, Γ)^½ ξ, reduced in size.

ξ has an entry for every disturbance sample of the gap. At this candidate's Γ, the worst samples for
any P, R and L lie in the span of (I − E_w'E_w)⁻¹ [E_w'E_e, Z_w', Y_w'], where _w marks the columns
of w. So each channel keeps its part of that span alone, and a block does not grow with the gap.
The restriction only relaxes an LMI, and is exact as long as Γ is unchanged.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.model.scenario import GapMatrices, build_gap_matrices
from netlmi.synthesis.lmi.problem import Candidate, Problem

_DIRECTION_TOLERANCE = 1e-6  # omitting a direction changes an LMI by the square of this value
_MAX_SQUARED_GAIN = 0.99  # of E_w in the inverse above, which is singular at 1
_DOMINANT_DIRECTION_COUNT = 2  # of E_w are kept too, or a channel's γ would be unconstrained


@dataclass(frozen=True, eq=False)
class WhitenedEdge:
    """At the candidate, the LMI is ‖(Z − L Y) x‖² + ‖E x‖² < ‖x‖², with L scaled by P^½."""

    Z: Floats
    Y: Floats
    E: Floats
    gamma_index: Ints  # the multiplier of each entry of x after the first n


@dataclass(frozen=True, eq=False)
class _WhitenedGap:
    """A gap's matrices with w whitened, and the singular value decomposition of E_w."""

    matrices: GapMatrices
    gamma_index: Ints  # the multiplier of each disturbance sample
    singular_values: Floats
    directions: Floats  # the right singular vectors, as rows


class Whitening:
    """Computes each edge's matrices at one candidate, with a cache for each gap."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        self._problem = problem
        self._candidate = candidate
        self.roots = np.linalg.cholesky(candidate.matrices).mT  # P = root' root
        self.inverse_roots = np.linalg.inv(self.roots)
        self._get_gap = cache(self._whiten_gap)
        self._get_scenario = cache(self._reduce_scenario)

    def whiten_edge(self, edge: int) -> WhitenedEdge:
        """Return the matrices of `edge`. x contains e, the present noises, and the disturbances."""
        problem = self._problem
        candidate = self._candidate
        n = problem.n
        N = int(problem.schedule.gap_of(edge))
        delays = problem.schedule.delays_of(edge)
        m = len(delays)
        ZYE, disturbance_index = self._get_scenario(N, tuple(delays.tolist()))

        from_e = ZYE[:, :n] @ self.inverse_roots[candidate.entry[edge]]
        from_e *= problem.supply.decay ** (-N / 2)
        noise_index, weight = problem.supply.get_noise_multipliers(problem.schedule, edge)
        noise_rms = np.where(delays != ABSENT, problem.model.noise_rms, 0.0)
        noise = noise_rms / np.sqrt(weight * candidate.gamma[noise_index])
        from_v = ZYE[:, n : n + m] * noise
        ZYE = np.hstack([from_e, from_v[:, noise > 0], ZYE[:, n + m :]])
        return WhitenedEdge(
            Z=self.roots[candidate.exit[edge]] @ ZYE[:n],
            Y=ZYE[n : n + m],
            E=ZYE[n + m :],
            gamma_index=np.concatenate([noise_index[noise > 0], disturbance_index]),
        )

    def _whiten_gap(self, N: int) -> _WhitenedGap:
        model = self._problem.model
        supply = self._problem.supply
        gamma = self._candidate.gamma
        full = build_gap_matrices(model, N)
        first_w = len(model.A) + len(model.rows)
        within_gap = np.tile(supply.disturbance_index, N)
        old_samples = full.Z.shape[1] - first_w - len(within_gap)
        index = np.concatenate([within_gap, np.resize(supply.old_disturbance_index, old_samples)])
        scale = np.concatenate([np.ones(first_w), gamma[index] ** -0.5])
        E = full.E[: supply.output_periods * len(model.Cy)] * scale
        E *= np.sqrt(supply.get_epsilon(gamma))
        _, singular_values, directions = np.linalg.svd(E[:, first_w:], full_matrices=False)
        matrices = GapMatrices(full.Z * scale, full.innovations * scale, E)
        return _WhitenedGap(matrices, index, singular_values, directions)

    def _reduce_scenario(self, N: int, delays: tuple[int, ...]) -> tuple[Floats, Ints]:
        """Return [Z; Y; E] for gap `N` and `delays` with w reduced, and the multiplier indices of
        w.
        """
        gap = self._get_gap(N)
        n = self._problem.n
        E = gap.matrices.E
        ZY = np.vstack([gap.matrices.Z, gap.matrices.Y(np.array(delays))])
        first_w = ZY.shape[1] - len(gap.gamma_index)

        # Any of the Lyapunov matrices gives the states comparable units.
        coupling = (E[:, :n] @ self.inverse_roots[0]).T @ E[:, first_w:]
        worst = np.vstack([self.roots[0] @ ZY[:n, first_w:], ZY[n:, first_w:], coupling])
        amplification = 1 / (1 - np.minimum(gap.singular_values**2, _MAX_SQUARED_GAIN)) - 1
        worst += (worst @ gap.directions.T * amplification) @ gap.directions
        dominant = gap.directions[gap.singular_values > 0][:_DOMINANT_DIRECTION_COUNT]
        worst = np.vstack([worst, dominant])

        ZYE = np.vstack([ZY, E])
        columns = [ZYE[:, :first_w]]
        gamma_index = []
        for index in np.unique(gap.gamma_index).tolist():
            samples = gap.gamma_index == index
            basis = compute_row_space(worst[:, samples], _DIRECTION_TOLERANCE)
            columns.append(ZYE[:, first_w:][:, samples] @ basis.T)
            gamma_index += [index] * len(basis)
        return np.hstack(columns), np.array(gamma_index, dtype=np.int64)


def compute_row_space(rows: Floats, tolerance: float) -> Floats:
    """Return orthonormal rows that span `rows`, ignoring singular values below `tolerance`."""
    _, singular_values, basis = np.linalg.svd(_normalise_rows(rows), full_matrices=False)
    return basis[: np.sum(singular_values > tolerance)]


def compute_null_space(rows: Floats, tolerance: float) -> Floats:
    """Return orthonormal columns that `rows` maps to zero, to within `tolerance`."""
    _, singular_values, basis = np.linalg.svd(_normalise_rows(rows))
    return basis[np.sum(singular_values > tolerance) :].T


def _normalise_rows(rows: Floats) -> Floats:
    """Return the nonzero `rows`, scaled to unit norm."""
    norms = np.linalg.norm(rows, axis=1)
    return rows[norms > 0] / norms[norms > 0, None]
