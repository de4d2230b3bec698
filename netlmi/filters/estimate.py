"""An estimate with its covariance, and the Kalman filter's prediction and update."""

from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.kalman.riccati import compute_gain, predict_covariance, update_covariance

# A decorator that silences numpy's warnings. `check_finite` raises on overflow instead.
suppress_overflow_warnings = np.errstate(over="ignore", invalid="ignore")

UNMEASURED_MODE_REASON = "an unstable mode has gone unmeasured for too long"


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result of a filter's `step`.

    Attributes
    ----------
    x : ndarray, shape (n,)
        The estimate of the present state.
    P : ndarray, shape (n, n)
        The covariance of its error.
    """

    x: Floats
    P: Floats


def predict_estimate(
    estimate: Estimate, F: Floats, Q: Floats, forcing: Floats | float = 0.0
) -> Estimate:
    """Apply the time update to `estimate`: x ← F x + forcing, and P ← F P F' + Q."""
    return Estimate(F @ estimate.x + forcing, predict_covariance(estimate.P, F, Q))


def compute_kalman_gain(P: Floats, H: Floats, R: Floats) -> Floats:
    """Return the gain L = P H' (H P H' + R)⁻¹."""
    try:
        return compute_gain(P, H, R)
    except np.linalg.LinAlgError:
        raise InputError(
            "The innovation covariance is numerically singular: the filter's covariance "
            "overflows the precision of the sensor noise R."
        ) from None


def update_estimate(
    prior: Estimate, H: Floats, R: Floats, y: Floats, L: Floats | None = None
) -> Estimate:
    """Update `prior` with the measurement y = H x + v, where v has the covariance R.

    `L` defaults to the Kalman gain. The covariance uses Joseph's form, which is valid for any
    gain.
    """
    if L is None:
        L = compute_kalman_gain(prior.P, H, R)
    return Estimate(prior.x + L @ (y - H @ prior.x), update_covariance(prior.P, H, R, L))


def truncate_estimate(estimate: Estimate, n: int) -> Estimate:
    """Return a copy of `estimate` for its first `n` states."""
    return Estimate(estimate.x[:n].copy(), estimate.P[:n, :n].copy())


def check_finite(estimate: Estimate, reason: str) -> None:
    """Raise InputError, with `reason` as the likely cause, if `estimate` has overflowed."""
    if not (np.isfinite(estimate.x).all() and np.isfinite(estimate.P).all()):
        raise InputError(f"The filter overflowed: {reason}, or a value is far too large.")
