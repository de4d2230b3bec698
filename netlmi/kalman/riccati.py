"""The Kalman filter's covariance alone: one update, many periods, and the steady state."""

import warnings
from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.kalman.kernels import TINY


def symmetrize(matrix: Floats) -> Floats:
    """Return the symmetric part of a matrix, which removes the asymmetry from rounding."""
    return 0.5 * (matrix + matrix.T)


def invert_symmetric(matrix: Floats) -> Floats:
    """Return the inverse of a symmetric matrix, which is exactly symmetric too."""
    return symmetrize(np.asarray(np.linalg.inv(matrix), dtype=float))


def predict_covariance(P: Floats, A: Floats, Q: Floats) -> Floats:
    """Return the covariance after the transition A, which adds noise with the covariance Q."""
    return symmetrize(A @ P @ A.T + Q)


def compute_gain(P: Floats, H: Floats, R: Floats, *, noise_floor: float = 0.0) -> Floats:
    """Return the Kalman gain P H' (H P H' + R)⁻¹. Raises LinAlgError if that inverse is singular.

    A positive `noise_floor` prevents this for noise-free sensors. It adds that fraction of each
    predicted reading's variance to R.
    """
    HP = H @ P
    predicted = HP @ H.T
    if noise_floor:
        R = R + np.diag(noise_floor * np.abs(predicted.diagonal()) + TINY)
    return np.linalg.solve(predicted + R, HP).T.astype(float, copy=False)


def update_covariance(P: Floats, H: Floats, R: Floats, L: Floats) -> Floats:
    """Return the covariance after an update with any gain L, in Joseph's form."""
    return predict_covariance(P, np.eye(len(P)) - L @ H, L @ R @ L.T)


def solve_steady_state(
    A: Floats, C: Floats, Q: Floats, R: Floats, cross_covariance: Floats | None = None
) -> Floats:
    """Return the steady covariance before an update, if C is measured in every period.

    `cross_covariance` is that of the process noise and the sensor noise. Raises LinAlgError or
    ValueError if the algebraic Riccati equation has no stabilising solution.
    """
    from scipy.linalg import solve_discrete_are  # slow to import

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return np.asarray(solve_discrete_are(A.T, C.T, Q, R, s=cross_covariance))


@dataclass(frozen=True, eq=False)
class RiccatiMap:
    """The map from a covariance X to A (X⁻¹ + G)⁻¹ A' + Q: an update, and then a prediction.

    Such maps are closed under composition, so repeated squaring covers any number of periods.
    """

    A: Floats
    G: Floats
    Q: Floats

    @staticmethod
    def from_transition(A: Floats, noise_root: Floats) -> RiccatiMap:
        """Build the map of x ← A x + noise_root w, where w is white with unit variance."""
        return RiccatiMap(A, np.zeros_like(A), noise_root @ noise_root.T)

    def compose(self, later: RiccatiMap) -> RiccatiMap:
        """Return the map that applies this one, and then `later`."""
        contraction = np.linalg.inv(np.eye(len(self.A)) + self.Q @ later.G)
        G = self.G + self.A.T @ later.G @ contraction @ self.A
        Q = later.Q + later.A @ contraction @ self.Q @ later.A.T
        return RiccatiMap(later.A @ contraction @ self.A, symmetrize(G), symmetrize(Q))

    def repeat(self, count: int) -> RiccatiMap:
        """Return the map that applies this one `count` times, which may be 0."""
        if count == 0:
            return RiccatiMap(np.eye(len(self.A)), 0 * self.G, 0 * self.Q)
        if count == 1:
            return self
        half = self.repeat(count // 2)
        return half.compose(half).compose(self) if count % 2 else half.compose(half)

    def apply(self, X: Floats) -> Floats:
        """Return the image of the covariance X."""
        return RiccatiMap(0 * X, 0 * X, X).compose(self).Q
