"""The filter for one reading per period, with an unknown delay.

Sun, "Optimal Filtering for Systems with Multiple Random Measurement Delays", and the best linear
filter for the same channel.

The augmented state is x and, for each delay i, the difference e_i = m[max(t − i, 0)] − C x[t].
Differences keep their precision when an integrator has drifted far. The reading is then

    y = C x + Σ p_i e_i + η,

where the delay noise η is white, and its covariance follows from the second moments of the e_i.
"""

import warnings
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_delay_probabilities, validate_vector
from netlmi.filters.estimate import (
    Estimate,
    check_finite,
    compute_kalman_gain,
    predict_estimate,
    suppress_overflow_warnings,
    truncate_estimate,
    update_estimate,
)
from netlmi.filters.stationary import is_stable
from netlmi.filters.system import (
    System,
    build_system_from_arrays,
    build_system_from_spec,
    get_delay_probabilities,
)
from netlmi.model.plant import ExtendedPlant
from netlmi.spec.data import Spec

type Mode = Literal["full", "reduced"]

_MAX_CONDITION_NUMBER = 1e8  # of A^−N: preserves half of the significant digits
_GROWING_SIGNAL_REASON = "under random delays the error grows with the signal of an unstable plant"


class RandomDelayFilter:
    """The linear minimum-variance filter for ``y[t] = m[max(t − d, 0)]``, with a random d.

    Parameters
    ----------
    A : array_like, shape (n, n)
        The plant is ``x[t+1] = A x[t] + Bu u[t] + w[t]``.
    C : array_like, shape (sensors, n)
        The samples are ``m[t] = C x[t] + v[t]``.
    Q : array_like, shape (n, n)
        The covariance of the white process noise w.
    R : array_like, shape (sensors, sensors)
        The covariance of the white sensor noise v. It must be positive definite.
    m0, P0 : array_like
        The mean and the covariance of x[0].
    delay_probabilities : array_like
        The probabilities of d = 0, 1, 2, … The delays of different periods are independent.
    mode : {"full", "reduced"}
        "full" corrects the state and the past samples, each with its Kalman gain. "reduced" is
        Sun's filter: it corrects the past samples as the correction of the state implies, and
        needs an invertible A.
    Bu : array_like, shape (n, inputs), optional
        The known inputs' matrix. By default there are none.

    Examples
    --------
    >>> from netlmi.filters import RandomDelayFilter
    >>> plant = dict(A=0.95, C=1, Q=0.1, R=0.9, m0=0, P0=1)
    >>> estimator = RandomDelayFilter(**plant, delay_probabilities=[0.5, 0.25, 0.25])
    >>> estimator.step(1.0).x.round(3)
    array([0.526])
    """

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        delay_probabilities: ArrayLike,
        mode: Mode = "full",
        *,
        Bu: ArrayLike | None = None,
    ) -> None:
        self.system = system = build_system_from_arrays(A, C, Q, R, m0, P0, Bu)
        p = validate_delay_probabilities(delay_probabilities)
        if mode not in ("full", "reduced"):
            raise InputError(f"mode must be 'full' or 'reduced', not {mode!r}.")
        self._state_to_differences: Floats | None = None  # e_i = (C A^−i − C) x, without noise
        if mode == "reduced":
            self._state_to_differences = compute_backcast_rows(system, len(p) - 1) - system.C
        self._F, self._G, self._Q = _build_augmented_model(system, delay_count=len(p))
        self._H = np.hstack([system.C, np.kron(p, np.eye(len(system.C)))])
        self._delay_covariance = compute_delay_covariance(p)
        self._min_delay = int(np.flatnonzero(p)[0])
        self._is_delay_random = np.count_nonzero(p) > 1
        if self._is_delay_random and not is_stable(system.A):
            warnings.warn(
                "The plant is not stable and the delay is random, so the error grows with the "
                "signal, possibly without bound. Timestamps avoid this.",
                RuntimeWarning,
                stacklevel=2,
            )
        self.reset()

    @classmethod
    def from_spec(
        cls, spec: Spec, mode: Mode = "full", *, _plant: ExtendedPlant | None = None
    ) -> Self:
        """Build the filter for a spec's plant and delay probabilities.

        Parameters
        ----------
        spec : Spec
            Each RMS value is read as the standard deviation of a white noise.
        mode : {"full", "reduced"}
            As for the constructor.

        Returns
        -------
        RandomDelayFilter
            Its readings hold one value from each sensor.
        """
        # A diffuse prior would make the delay noise huge, and the gain almost zero.
        system = build_system_from_spec(spec, _plant, diffuse_variance=1.0)
        return cls(**vars(system), delay_probabilities=get_delay_probabilities(spec), mode=mode)

    def reset(self) -> None:
        """Restore the initial state, so that the next step is t = 0."""
        system = self.system
        m, n = system.C.shape
        delay_count = len(self._delay_covariance)
        # At t = 0 every difference is the first sample's noise.
        mean = np.pad(system.m0, (0, delay_count * m))
        covariance = np.pad(system.P0, (0, delay_count * m))
        covariance[n:, n:] = np.tile(system.R, (delay_count, delay_count))
        self._augmented = Estimate(mean, covariance)
        self._unconditional = Estimate(mean, covariance)  # not conditioned on any reading
        self._t = 0

    @suppress_overflow_warnings
    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Process one period's reading. If the call raises, the filter is unchanged.

        The first call is t = 0.

        Parameters
        ----------
        y : array_like
            One value for each sensor, all of the same unknown delay.
        u : array_like, optional
            The known inputs, applied from t−1 to t. None is zero.

        Returns
        -------
        Estimate
            The estimate of x[t], and its error covariance.
        """
        reading = validate_vector("The reading y", y, len(self._H))
        forcing = self._G @ self.system.compute_forcing(u)
        augmented = self._augmented
        unconditional = self._unconditional
        if self._t > 0:
            augmented = predict_estimate(augmented, self._F, self._Q, forcing)
            if self._is_delay_random:
                unconditional = predict_estimate(unconditional, self._F, self._Q, forcing)
                check_finite(unconditional, _GROWING_SIGNAL_REASON)
        repeats_first_sample = 1 <= self._t <= self._min_delay
        if not repeats_first_sample:
            delay_noise = self._compute_delay_noise(unconditional)
            gain = self._compute_gain(augmented.P, delay_noise)
            augmented = update_estimate(augmented, self._H, delay_noise, reading, gain)
        check_finite(augmented, _GROWING_SIGNAL_REASON)

        self._augmented = augmented
        self._unconditional = unconditional
        self._t += 1
        return truncate_estimate(augmented, len(self.system.A))

    def _compute_delay_noise(self, unconditional: Estimate) -> Floats:
        """Return the covariance of η, Σ_ij (p_i δ_ij − p_i p_j) E[e_i e_j']."""
        m, n = self.system.C.shape
        delay_count = len(self._delay_covariance)
        mean = unconditional.x[n:]
        second_moments = unconditional.P[n:, n:] + mean[:, None] * mean
        blocks = second_moments.reshape(delay_count, m, delay_count, m)
        return np.einsum("ij,iajb->ab", self._delay_covariance, blocks)

    def _compute_gain(self, covariance: Floats, delay_noise: Floats) -> Floats:
        """Return the gain of the augmented state, given its `covariance` and the `delay_noise`."""
        full_gain = compute_kalman_gain(covariance, self._H, delay_noise)
        if self._state_to_differences is None:
            return full_gain
        state_gain = full_gain[: len(self.system.A)]
        delays = np.minimum(np.arange(len(self._state_to_differences)), self._t)
        return np.concatenate([state_gain, *(self._state_to_differences[delays] @ state_gain)])


def compute_delay_covariance(p: Floats) -> Floats:
    """Return the covariance of the delay indicators for the distribution `p`: Sun's (7)."""
    return np.diag(p) - np.outer(p, p)


def compute_backcast_rows(system: System, max_delay: int) -> Floats:
    """Return C A^−i of `system` for i = 0 … `max_delay`."""
    condition_number = np.linalg.cond(system.A)
    is_invertible = condition_number < 1 / (len(system.A) * np.finfo(float).eps)
    log_condition_number = max_delay * np.log(condition_number) if is_invertible else np.inf
    if log_condition_number > np.log(_MAX_CONDITION_NUMBER):
        raise InputError(
            f"Sun's reduced and fixed-gain filters need A^-{max(max_delay, 1)}, but A is "
            f"singular or ill-conditioned (its condition number is {condition_number:.3g}). "
            "Use the full filter."
        )
    rows = [system.C]
    for _ in range(max_delay):
        rows.append(np.linalg.solve(system.A.T, rows[-1].T).T.astype(float))
    return np.array(rows)


def _build_augmented_model(system: System, delay_count: int) -> tuple[Floats, Floats, Floats]:
    """Return the transition matrix F, the input matrix G of w, and the process noise covariance.

    The model is x⁺ = A x + w, e_0⁺ = v, and e_i⁺ = e_(i−1) + C (x − x⁺).
    """
    m, n = system.C.shape
    delayed_rows = np.vstack([np.zeros((m, n)), np.tile(system.C, (delay_count - 1, 1))])
    shift = np.eye(delay_count * m, k=-m)
    F = np.block(
        [
            [system.A, np.zeros((n, delay_count * m))],
            [delayed_rows @ (np.eye(n) - system.A), shift],
        ]
    )
    G = np.vstack([np.eye(n), -delayed_rows])
    sensor_noise = np.pad(system.R, (n, (delay_count - 1) * m))
    return F, G, G @ system.Q @ G.T + sensor_noise
