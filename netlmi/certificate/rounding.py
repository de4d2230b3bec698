"""Bounds on the rounding errors of the eigenvalues that the verification computes."""

import numpy as np

from netlmi.core.arrays import Floats

EPSILON = float(np.finfo(float).eps)
_MIN_ALLOWANCE = 1e-10


def compute_inverse_roots(matrices: Floats) -> Floats:
    """Return S with S S' = P⁻¹ for each P in `matrices`.

    The upper triangular factor is inverted without pivoting, which would depend on the units.
    """
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices).mT))


def compute_rounding_allowance(matrices: Floats) -> Floats:
    """Return the slack that an LMI needs to count as proved, for each of the Lyapunov `matrices`.

    Cholesky factors are accurate relative to the matrix scaled to a unit diagonal, so the
    allowance does not depend on the states' units. It is infinite unless the matrix is
    positive definite.
    """
    eigenvalues = _compute_min_scaled_eigenvalues(matrices)
    rounding = 4 * matrices.shape[1] * EPSILON
    allowance = np.full_like(eigenvalues, np.inf)
    np.divide(rounding, eigenvalues, out=allowance, where=eigenvalues > 0)
    return _MIN_ALLOWANCE + allowance


def _compute_min_scaled_eigenvalues(matrices: Floats) -> Floats:
    """Return the smallest eigenvalue of each of `matrices`, scaled to a unit diagonal."""
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return np.asarray(np.linalg.eigvalsh(matrices / scale[:, :, None] / scale[:, None, :])[:, 0])
