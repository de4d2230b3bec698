"""The filter for readings flagged fresh, late or missing.

Khan, Raghavan, Brahmajosyula, Kumar and Narasimhan, "State Estimation in Systems with Wireless
Devices", Theorems 1 and 2, on one channel.
"""

from typing import Literal, Self

from numpy.typing import ArrayLike

from netlmi.errors import InputError
from netlmi.filters.arguments import validate_vector
from netlmi.filters.estimate import (
    UNMEASURED_MODE_REASON,
    Estimate,
    check_finite,
    predict_estimate,
    suppress_overflow_warnings,
    truncate_estimate,
    update_estimate,
)
from netlmi.filters.system import build_system_from_arrays, build_system_from_spec
from netlmi.model.plant import ExtendedPlant
from netlmi.spec.data import Spec

type Flag = Literal["fresh", "late", "missing"]


class FlaggedFilter:
    """The Kalman filter for readings that are flagged as m[t], m[t−1] or missing.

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
    Bu : array_like, shape (n, inputs), optional
        The known inputs' matrix. By default there are none.

    Examples
    --------
    >>> from netlmi.filters import FlaggedFilter
    >>> flagged = FlaggedFilter(A=0.95, C=1, Q=0.1, R=0.9, m0=0, P0=1)
    >>> flagged.step("fresh", 1.0).x.round(3)
    array([0.526])
    >>> flagged.step("missing").x.round(3)
    array([0.5])
    """

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        *,
        Bu: ArrayLike | None = None,
    ) -> None:
        self.system = build_system_from_arrays(A, C, Q, R, m0, P0, Bu)
        self.reset()

    @classmethod
    def from_spec(cls, spec: Spec, *, _plant: ExtendedPlant | None = None) -> Self:
        """Build the filter for a spec's plant.

        Parameters
        ----------
        spec : Spec
            Each RMS value is read as the standard deviation of a white noise.

        Returns
        -------
        FlaggedFilter
            Its readings hold one value from each sensor.
        """
        return cls(**vars(build_system_from_spec(spec, _plant)))

    def reset(self) -> None:
        """Restore the initial state, so that the next step is t = 0."""
        self._estimate = Estimate(self.system.m0, self.system.P0)
        self._previous_flag: Flag | None = None

    @suppress_overflow_warnings
    def step(self, flag: Flag, y: ArrayLike | None = None, u: ArrayLike | None = None) -> Estimate:
        """Process one period's reading. If the call raises, the filter is unchanged.

        The first call is t = 0.

        Parameters
        ----------
        flag : {"fresh", "late", "missing"}
            Whether the reading is this period's sample, the previous period's, or absent.
        y : array_like, optional
            One value for each sensor. It is ignored if the reading is missing.
        u : array_like, optional
            The known inputs, applied from t−1 to t. None is zero.

        Returns
        -------
        Estimate
            The estimate of x[t], and its error covariance.
        """
        system = self.system
        if not isinstance(flag, str) or flag not in ("fresh", "late", "missing"):
            raise InputError(
                f"The flag must be 'fresh', 'late' (by one period) or 'missing', not {flag!r}."
            )
        forcing = system.compute_forcing(u)
        if flag != "missing":
            reading = validate_vector(f"The {flag} reading y", y, len(system.C))

        estimate = self._estimate
        if self._previous_flag is not None:
            # A late reading measures the previous period. After a fresh one, it is a duplicate.
            if flag == "late" and self._previous_flag != "fresh":
                estimate = update_estimate(estimate, system.C, system.R, reading)
            estimate = predict_estimate(estimate, system.A, system.Q, forcing)
        if flag == "fresh":
            estimate = update_estimate(estimate, system.C, system.R, reading)
        check_finite(estimate, UNMEASURED_MODE_REASON)

        self._estimate = estimate
        self._previous_flag = flag
        return truncate_estimate(estimate, len(system.A))
