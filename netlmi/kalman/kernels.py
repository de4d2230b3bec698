"""The square-root Kalman filter as functions on arrays.

A filter is one array M = [x S]: the estimate x, and a root S of its covariance S S'. `predict`,
`project` and `update` use only the part of numpy that numba supports.
"""

import math
from functools import cache

import numpy as np

from netlmi.core.arrays import Floats

# The minimum noise RMS of a sensor, as a fraction of the standard deviation of the states that it
# reads. It changes an estimate by a rounding error, and prevents 0 / 0 for a noise-free sample.
NOISE_FLOOR = 1e-8
TINY = 1e-290  # a variance that represents zero and is still a valid divisor
_MAX_SPARE_COLUMNS = 40  # of S beyond a square; each prediction appends some


def predict(M: Floats, A: Floats, G: Floats) -> Floats:
    """Return the filter after the transition A, which adds noise with the covariance G G'."""
    return np.concatenate((A.dot(M), G), axis=1)


def project(M: Floats, h: Floats) -> tuple[float, float]:
    """Return the estimate of h x, and the variance of its error."""
    f = h.dot(M)
    estimate = float(f[0])
    f[0] = 0.0
    return estimate, float(f.dot(f))


def update(
    M: Floats, h: Floats, value: float, noise_variance: float
) -> tuple[float, float, Floats]:
    """Apply the measurement `value` of h x to M in place, by Potter's method.

    Return the innovation, its variance s, and the cross-covariance c. The Kalman gain is c / s.
    """
    f = h.dot(M)
    innovation = value - float(f[0])
    f[0] = 0.0
    cross_covariance = M.dot(f)
    variance = float(f.dot(f)) + noise_variance
    scale = variance + math.sqrt(noise_variance) * math.sqrt(variance)
    f *= 1 / scale
    f[0] = -innovation / variance
    M -= cross_covariance[:, None].dot(f[None])
    return innovation, variance, cross_covariance


def regress(M: Floats, covariance: Floats, regularisation: float) -> Floats:
    """Return the row k for which k e predicts a signal that has this covariance with the error e.

    Each variance is raised by the fraction `regularisation`, since the root may be singular.
    """
    P = M[:, 1:].dot(M[:, 1:].T)
    P.flat[:: len(P) + 1] += regularisation * P.diagonal() + TINY
    return np.linalg.solve(P, covariance) if np.isfinite(P).all() else np.zeros(len(P))


def compress(M: Floats) -> Floats:
    """Return the same filter with a square root, if its root has grown too wide."""
    if M.shape[1] <= len(M) + _MAX_SPARE_COLUMNS:
        return M
    return np.ascontiguousarray(np.concatenate((M[:, :1], triangularize(M[:, 1:])), axis=1))


def triangularize(columns: Floats) -> Floats:
    """Return a square F with F F' = columns · columns'."""
    size, count = columns.shape
    if count < size:
        return np.pad(columns, ((0, 0), (0, size - count)))
    return np.linalg.qr(columns.T, mode="raw")[0][:, :size] * _get_lower_triangle(size)


@cache
def _get_lower_triangle(size: int) -> Floats:
    return np.tri(size)


def factor_covariance(covariance: Floats) -> Floats:
    """Return S with S S' = covariance, to an accuracy that does not depend on the units."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(scale > 0, scale, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / divisor / divisor[:, None])
    is_positive = eigenvalues > len(covariance) * np.finfo(float).eps
    return scale[:, None] * eigenvectors[:, is_positive] * np.sqrt(eigenvalues[is_positive])


def wrap_innovation(innovation: float, wrap_period: float) -> float:
    """Reduce an innovation to within half of `wrap_period`, unless that is 0."""
    if wrap_period and abs(innovation) < 2**52 * wrap_period:
        return innovation - wrap_period * math.floor(innovation / wrap_period + 0.5)
    return innovation
