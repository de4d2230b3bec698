"""Scale-invariant validation of covariance matrices."""

import numpy as np
from numpy.typing import NDArray

# The largest accepted asymmetry or negative eigenvalue of the correlation matrix.
_ROUNDING_TOLERANCE = 1e-9


def find_covariance_defect(P: NDArray[np.float64], *, definite: bool = False) -> str | None:
    """Return the first property of a covariance that the square matrix `P` lacks.

    Parameters
    ----------
    P : ndarray, shape (n, n)
        The matrix.
    definite : bool
        Whether a singular matrix is rejected too.

    Returns
    -------
    str or None
        "finite", "symmetric", "positive semidefinite" or "positive definite", to follow
        "must be" in a message. None if the matrix is a covariance.
    """
    if not np.isfinite(P).all():
        return "finite"
    std = np.sqrt(np.abs(np.diag(P)))
    scale = np.outer(std, std)
    if (np.abs(P - P.T) > _ROUNDING_TOLERANCE * scale).any():
        return "symmetric"
    if (np.abs(P) - scale > _ROUNDING_TOLERANCE * scale).any():  # a correlation above 1
        return "positive semidefinite"
    correlation = P / np.where(scale > 0, scale, 1)
    min_eigenvalue = np.linalg.eigvalsh(correlation).min(initial=np.inf)
    if min_eigenvalue < -_ROUNDING_TOLERANCE:
        return "positive semidefinite"
    if definite and min_eigenvalue <= len(P) * np.finfo(float).eps:
        return "positive definite"
    return None
