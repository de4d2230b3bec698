"""The steady-state gains of Sun's recursion on n states. Equation numbers are the paper's.

Sun, "Optimal Filtering for Systems with Multiple Random Measurement Delays", Theorem 1.

With p the delay probabilities, the mean of the next reading over its delay is

    M x[t] + p_0 C w[t] − Σ_{k≥1} W[k] w[t−k].

The known inputs enter as w does.
"""

from contextlib import suppress
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_delay_probabilities, validate_vector
from netlmi.filters.estimate import (
    Estimate,
    check_finite,
    suppress_overflow_warnings,
    truncate_estimate,
)
from netlmi.filters.random_delay import compute_backcast_rows, compute_delay_covariance
from netlmi.filters.stationary import compute_stationary_covariance, is_stable
from netlmi.filters.system import (
    System,
    build_system_from_arrays,
    build_system_from_spec,
    get_delay_probabilities,
)
from netlmi.kalman.riccati import compute_gain, solve_steady_state, symmetrize, update_covariance
from netlmi.model.plant import ExtendedPlant
from netlmi.model.units import compute_natural_units, rescale_matrix
from netlmi.spec.data import Spec

_CONVERGENCE_TOLERANCE = 1e-11  # the change of P in one period, relative to its diagonal
_MAX_ITERATIONS = 100_000


class FixedGainFilter:
    """The steady-state filter ``x[t] = F x[t−1] + K y[t]``, for `RandomDelayFilter`'s channel.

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
        The probabilities of the delays 0, 1, 2, … If the delay is random, A must be stable.
    Bu : array_like, shape (n, inputs), optional
        The known inputs' matrix. By default there are none.

    Attributes
    ----------
    F, K : ndarray
        The steady-state gains.
    P : ndarray
        The steady-state error covariance, which every estimate reports. It is valid after the
        initial transient, while the known inputs are zero.

    Examples
    --------
    The example in Sun's paper:

    >>> import netlmi
    >>> from netlmi.filters import FixedGainFilter
    >>> fixed = FixedGainFilter.from_spec(netlmi.load_spec("configs/sun-random-delay.yaml"))
    >>> fixed.P.round(4).tolist()
    [[0.3864, 0.384], [0.384, 0.4222]]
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
        *,
        Bu: ArrayLike | None = None,
    ) -> None:
        self.system = system = build_system_from_arrays(A, C, Q, R, m0, P0, Bu)
        p = validate_delay_probabilities(delay_probabilities)
        if np.count_nonzero(p) > 1 and not is_stable(system.A):
            raise InputError(
                "Fixed gains need a stable plant: under random delays the error grows with the "
                "signal, so there is no steady state. Use the full filter, or timestamps."
            )
        delay_count = len(p)
        backcast = compute_backcast_rows(system, delay_count - 1)
        W = np.array(
            [np.tensordot(p[k + 1 :], backcast[1 : delay_count - k], 1) for k in range(delay_count)]
        )
        self.F, self.K, self.P = _solve_steady_gains(system, p, backcast, W)
        # Entry k multiplies the Bu u of k periods ago.
        self._forcing_gains = self.K @ W
        self._forcing_gains[0] = np.eye(len(system.A)) - p[0] * self.K @ system.C
        self.reset()

    @classmethod
    def from_spec(cls, spec: Spec, *, _plant: ExtendedPlant | None = None) -> Self:
        """Build the filter for a spec's plant and delay probabilities.

        Parameters
        ----------
        spec : Spec
            Each RMS value is read as the standard deviation of a white noise.

        Returns
        -------
        FixedGainFilter
            Its readings hold one value from each sensor.
        """
        system = build_system_from_spec(spec, _plant)
        return cls(**vars(system), delay_probabilities=get_delay_probabilities(spec))

    def reset(self) -> None:
        """Restore the initial state, so that the next step is t = 0."""
        self._x: Floats | None = None
        self._forcings = np.zeros(self._forcing_gains.shape[:2])  # Bu u, the newest first

    @suppress_overflow_warnings
    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Process one period's reading. If the call raises, the filter is unchanged.

        The first call is t = 0, and returns m0 as the paper does.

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
        reading = validate_vector("The reading y", y, len(self.system.C))
        forcing = self.system.compute_forcing(u)
        if self._x is None:
            forcings = self._forcings
            x = self.system.m0
        else:
            forcings = np.concatenate([forcing[None], self._forcings[:-1]])
            x = self.F @ self._x + self.K @ reading
            x += np.einsum("kab,kb->a", self._forcing_gains, forcings)
        estimate = Estimate(x, self.P)
        check_finite(estimate, "the plant is unstable")

        self._x = x
        self._forcings = forcings
        return truncate_estimate(estimate, len(x))


@suppress_overflow_warnings
def _solve_steady_gains(
    system: System, p: Floats, backcast: Floats, W: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the steady-state F, K and P, by iterating from zero past gains.

    With delays up to N, each gain depends on the N before it, so this is not a Riccati equation.
    """
    A, C, Q = system.A, system.C, system.Q
    N = len(p) - 1
    # The state covariance enters the noise only if the delay is random, and then A is stable.
    state_covariance = compute_stationary_covariance(A, Q) if is_stable(A) else system.P0
    P = state_covariance
    for _ in range(N):
        P = A @ P @ A.T + Q
    if N == 0:
        with suppress(np.linalg.LinAlgError, ValueError):  # the iteration reports a failure
            P = _solve_kalman_covariance(system)

    M = np.tensordot(p, backcast, 1) @ A  # (10)
    noise_covariance = _compute_reading_noise_covariance(system, p, backcast, state_covariance)
    noise_covariance += p[0] * C @ Q @ C.T
    autocovariance = {}  # of the reading's noise, by lag: (15)
    for lag in range(1, N + 1):
        shared_disturbances = sum(W[k] @ Q @ W[k - lag].T for k in range(lag + 1, N))
        repeated_sample = p[lag:] @ p[:-lag] * system.R
        autocovariance[lag] = shared_disturbances + repeated_sample

    past_gains = [(A, np.zeros_like(C.T))] * N  # F and K, the newest first
    for _ in range(_MAX_ITERATIONS):
        # The covariance of the reading's noise with the error: (14) and (16), oldest lag first.
        cross_covariance = np.zeros_like(C)
        for lag in range(N, 0, -1):
            F, K = past_gains[lag - 1]
            cross_covariance = (
                cross_covariance @ F.T
                + autocovariance[lag] @ K.T
                + W[lag] @ (Q - p[0] * Q @ C.T @ K.T)
            )
        innovation_covariance = (
            M @ P @ M.T + noise_covariance - M @ cross_covariance.T - cross_covariance @ M.T
        )  # (12)
        state_innovation_covariance = A @ P @ M.T + p[0] * Q @ C.T - A @ cross_covariance.T
        K = np.linalg.solve(innovation_covariance, state_innovation_covariance.T).T  # (11)
        F = A - K @ M  # (9)
        previous_P = P
        P = symmetrize(A @ P @ A.T + Q - K @ innovation_covariance @ K.T)  # (17)
        if not np.isfinite(P).all():
            break
        std = np.sqrt(np.abs(np.diag(P)))
        if (np.abs(P - previous_P) <= _CONVERGENCE_TOLERANCE * np.outer(std, std)).all():
            return F, K, P
        past_gains = [(F, K), *past_gains][:N]
    raise InputError(
        "Sun's recursion does not converge, so there are no fixed gains. An unstable or very "
        "slow mode may be unobservable. Use the full filter."
    )


def _solve_kalman_covariance(system: System) -> Floats:
    """Solve the delay-free Riccati equation of `system` in balanced units, and return P.

    As the initial value of the recursion, it makes slow plants converge in a few iterations.
    """
    process_std = np.sqrt(np.diag(system.Q))
    sensor_std = np.sqrt(np.diag(system.R))
    state_units, sensor_units = compute_natural_units(
        system.A, np.diag(process_std), system.C, sensor_std
    )
    scale = np.outer(state_units, state_units)
    A = rescale_matrix(system.A, state_units)
    C = system.C * state_units / sensor_units[:, None]
    R = system.R / np.outer(sensor_units, sensor_units)
    prior = solve_steady_state(A, C, system.Q / scale, R)
    return update_covariance(prior, C, R, compute_gain(prior, C, R)) * scale


def _compute_reading_noise_covariance(
    system: System, p: Floats, backcast: Floats, state_covariance: Floats
) -> Floats:
    """Return P_η of (13): the sensor noise plus the noise due to the delay distribution `p`."""
    weights = compute_delay_covariance(p)
    rows = backcast @ system.A
    covariance = system.R + np.einsum("ij,ian,jbn->ab", weights, rows @ state_covariance, rows)
    for k in range(1, len(p) - 1):
        # A sample with delay i differs from its backcast by direct[i] w[t−k], among other terms.
        direct = np.zeros_like(backcast)
        direct[k + 1 :] = backcast[1 : len(p) - k]
        through_state = rows @ np.linalg.matrix_power(system.A, k - 1)
        cross_covariance = np.einsum("ij,ian,jbn->ab", weights, through_state @ system.Q, direct)
        covariance += (
            np.einsum("i,ian,ibn->ab", p, direct @ system.Q, direct)
            - cross_covariance
            - cross_covariance.T
        )
    return covariance
