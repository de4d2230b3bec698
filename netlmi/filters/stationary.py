"""The stationary covariance of a stable system driven by white noise."""

import warnings

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.model.sampling import compute_state_scales, factor_covariance
from netlmi.model.units import compute_natural_units, rescale_matrix

_STABILITY_MARGIN = 1e-9  # exceeds the rounding error of an integrator's pole
_REFINEMENT_COUNT = 4  # with poles near both −1 and 1, each pass gains only two digits


def is_stable(A: Floats) -> bool:
    """Return whether x ← A x is asymptotically stable."""
    spectral_radius = np.abs(np.linalg.eigvals(A)).max()
    return bool(spectral_radius < 1 - _STABILITY_MARGIN)


def compute_stationary_covariance(A: Floats, Q: Floats) -> Floats:
    """Solve the Lyapunov equation X = A X A' + Q, for a stable A.

    The result is positive semidefinite, and its accuracy does not depend on the state units.
    """
    from scipy.linalg import solve_discrete_lyapunov  # slow to import

    is_driven = np.diag(Q) > 0
    if not is_driven.any():
        return np.zeros_like(Q)
    noise_std = np.sqrt(np.abs(np.diag(Q)))
    empty_C = A[:0]
    units, _ = compute_natural_units(A, noise_std[:, None], empty_C, np.zeros(0))

    # Iterative refinement: solve for the residual, scaled by the current standard deviations.
    X = np.zeros_like(Q)
    for _ in range(_REFINEMENT_COUNT):
        scale = np.outer(units, units)
        residual = Q + A @ X @ A.T - X
        with warnings.catch_warnings(action="ignore"):  # SciPy warns about poles near 1
            X = X + solve_discrete_lyapunov(rescale_matrix(A, units), residual / scale) * scale
        std = compute_state_scales(X, A)
        power_of_two = np.exp2(np.frexp(std)[1])  # scaling by a power of two is exact
        units = np.where(std > 0, power_of_two, units)
    root = factor_covariance(X, A, is_driven)
    return root @ root.T
