"""The LMIs by which a sample raises P_i by at most its information H'GH.

H'GH is convex in H, so the grid points do not bound it from below between them. Rows that depend
on the scheduling variables use its tangent at J instead, which is affine in H:

    H'GH ⪰ H'K + K'H − K'G⁻¹K,        K = G J.

Each knot has its own K. It is a block of the variable Z = [Z₁₁ K'; K Z₂₂], where Z ⪰ 0 and Z₂₂ ⪯ G
imply Z₁₁ ⪰ K'G⁻¹K.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from netlmi import sdp
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.synthesis.horizon.problem import TimedPacket
from netlmi.synthesis.horizon.timers import LmiTerms, Timer, TimerLmis
from netlmi.synthesis.horizon.unknowns import MatrixSum, build_difference_terms


@dataclass(frozen=True, eq=False)
class _Weight:
    """G = `factor` · diag(x[`indices`]) for the scalars x, or I if `indices` is None."""

    factor: float
    indices: Ints | None

    def build_form(self, H: Floats, scale: Floats) -> LmiTerms:
        """Return (`H` `scale`)' G (`H` `scale`), for a diagonal `scale`."""
        if self.indices is None:
            return LmiTerms(scale @ H.T @ H @ scale)
        term = sdp.ScalarTerm.from_rows(H @ scale, self.indices, self.factor)
        return LmiTerms(0 * scale, scalar_terms=(term,))

    def evaluate(self, solution: sdp.Solution, sensor_count: int) -> Floats:
        """Return the diagonal of G at `solution`."""
        if self.indices is None:
            return np.ones(sensor_count)
        return self.factor * solution.scalars[self.indices]


class SampleLmis:
    """Adds to `lmis` the LMIs of a sample of `packet`, at each knot of `timer` after the first.

    G is the timer times the scalars at `noise_indices`, or I if that is None.
    """

    def __init__(
        self, lmis: TimerLmis, packet: TimedPacket, timer: Timer, noise_indices: Ints | None = None
    ) -> None:
        self._H = packet.H
        self._is_varying: Bools = np.ptp(packet.H, axis=0).any(axis=1)
        self._scale = lmis.compute_sample_scale(packet.limit)
        self._tangents: list[tuple[_Weight, MatrixSum]] = []
        constant_rows = packet.H[0] * ~self._is_varying[:, None]
        for knot, value in zip(timer.knots[1:], timer.P[1:], strict=True):
            weight = _Weight(1.0 if noise_indices is None else float(knot), noise_indices)
            Z = self._add_tangent(lmis, weight) if self._is_varying.any() else MatrixSum()
            self._tangents.append((weight, Z))
            fixed_part = weight.build_form(constant_rows, self._scale).prepend_terms(
                *(value - timer.P[0]).build_terms(self._scale)
            )
            lmis.add_grid_constraint(packet.H, partial(self._build_lmi, fixed_part, Z))

    def extract_tangent_rows(self, solution: sdp.Solution) -> Floats:
        """Return J at each knot for `solution`, as (knots, sensors, states)."""
        sensor_count, n = self._H.shape[1:]
        J = np.repeat(self._H[:1], 1 + len(self._tangents), axis=0)
        for rows, (weight, Z) in zip(J[1:], self._tangents, strict=True):
            K = Z.evaluate(solution, n + int(self._is_varying.sum()))[n:, :n]
            G = weight.evaluate(solution, sensor_count)
            rows[self._is_varying] = K / G[self._is_varying, None]
        return J

    def _add_tangent(self, lmis: TimerLmis, weight: _Weight) -> MatrixSum:
        """Add and return the variable Z, with its LMIs Z ⪰ 0 and Z₂₂ ⪯ G."""
        H = self._H[:, self._is_varying]
        n = H.shape[2]
        identity = np.eye(H.shape[1])
        mean_information = weight.factor * (H.mT @ H).mean(axis=0)
        Z = MatrixSum.from_magnitude(
            block_diag(np.eye(n) + mean_information, weight.factor * identity)
        )
        sensor_scale = identity / np.sqrt(weight.factor)
        scale = block_diag(self._scale, sensor_scale)
        lmis.add_constraint(LmiTerms(0 * scale), *Z.build_terms(scale))
        G = weight.build_form(np.eye(len(self._is_varying))[:, self._is_varying], sensor_scale)
        lmis.add_constraint(G, *(-1 * Z).build_terms(scale[:, n:]))
        return Z

    def _build_lmi(self, fixed_part: LmiTerms, Z: MatrixSum, H: Floats) -> LmiTerms:
        """Return `fixed_part` + H'K + K'H − Z₁₁, for the varying rows of `H`."""
        n = len(self._scale)
        state, reading = np.split(np.eye(n + int(self._is_varying.sum())), [n], axis=1)
        U = reading @ H[..., self._is_varying, :] @ self._scale
        return fixed_part.prepend_terms(*build_difference_terms(Z, U, Z, U - state @ self._scale))
