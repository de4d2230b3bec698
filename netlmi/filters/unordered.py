"""The filter for packets that all arrive, without timestamps and in any order.

Yang, Fu and Zhang, "State Estimation Subject to Random Measurement Delays", Theorem 1, and its
extension to delays above one.

After k packets, the augmented state is x[k−1] and the sum of the samples that no update has used
yet. When no sample is in flight, or `max_delay` are, the k packets must be the first k samples.
Their sum then measures the second block exactly, whatever their order.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_integer, validate_vector
from netlmi.filters.estimate import (
    UNMEASURED_MODE_REASON,
    Estimate,
    check_finite,
    predict_estimate,
    suppress_overflow_warnings,
    truncate_estimate,
    update_estimate,
)
from netlmi.filters.system import build_system_from_arrays, build_system_from_spec, get_max_delays
from netlmi.model.plant import ExtendedPlant
from netlmi.spec.data import Spec


class UnorderedPacketFilter:
    """The minimum-variance estimate from the sums of packets whose order is unknown.

    Every sample must arrive exactly once.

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
    max_delay : int, default 1
        The largest delay of a packet, in periods. A value above the true maximum postpones the
        measurement updates.
    Bu : array_like, shape (n, inputs), optional
        The known inputs' matrix. By default there are none.

    Examples
    --------
    >>> from netlmi.filters import UnorderedPacketFilter
    >>> unordered = UnorderedPacketFilter(A=0.95, C=1, Q=0.1, R=0.9, m0=0, P0=1)
    >>> unordered.step([]).x
    array([0.])
    >>> unordered.step([0.5, -0.2]).x.round(3)  # the first two samples, in either order
    array([0.103])
    """

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        max_delay: int = 1,
        *,
        Bu: ArrayLike | None = None,
    ) -> None:
        self.system = system = build_system_from_arrays(A, C, Q, R, m0, P0, Bu)
        self._max_delay = validate_integer("max_delay", max_delay, minimum=1)
        m, n = system.C.shape
        self._H_sum = np.eye(m, n + m, k=n)
        self._F_clear_sum = np.diag([1.0] * n + [0.0] * m)
        # The transition over one period, which leaves the sum unchanged.
        self._F_period = np.pad(system.A, (0, m)) + self._H_sum.T @ self._H_sum
        self._Q_period = np.pad(system.Q, (0, m))
        # The transition that adds one sample C x + v to the sum.
        self._F_sample = np.eye(n + m) + np.pad(system.C, ((n, 0), (0, m)))
        self._Q_sample = np.pad(system.R, (n, 0))
        self.reset()

    @classmethod
    def from_spec(cls, spec: Spec, *, _plant: ExtendedPlant | None = None) -> Self:
        """Build the filter for a spec's plant and largest delay.

        Parameters
        ----------
        spec : Spec
            Each RMS value is read as the standard deviation of a white noise.

        Returns
        -------
        UnorderedPacketFilter
            Its packets hold one value from each sensor.
        """
        system = build_system_from_spec(spec, _plant)
        p = spec.stochastic.delay_probabilities
        # Prefer the probabilities: an overestimated max_delay postpones the updates.
        max_delay = max(get_max_delays(spec)) if p is None else int(np.flatnonzero(p)[-1])
        return cls(**vars(system), max_delay=max(1, max_delay))

    def reset(self) -> None:
        """Restore the initial state, so that the next step is t = 0."""
        m = len(self.system.C)
        self._augmented = Estimate(np.pad(self.system.m0, (0, m)), np.pad(self.system.P0, (0, m)))
        self._has_started = False
        self._unused_sum: Floats | None = None  # of the packets that no update has used yet
        # For each sample in flight, the Bu u of the period before it; None for that of t = 0.
        self._forcings: list[Floats | None] = []

    @suppress_overflow_warnings
    def step(self, packets: Iterable[ArrayLike] = (), u: ArrayLike | None = None) -> Estimate:
        """Process one period's packets. If the call raises, the filter is unchanged.

        The first call is t = 0.

        Parameters
        ----------
        packets : iterable of array_like
            This period's arrivals, in any order. Each has one value for each sensor.
        u : array_like, optional
            The known inputs, applied from t−1 to t. None is zero.

        Returns
        -------
        Estimate
            The estimate of x[t], and its error covariance.
        """
        system = self.system
        m, n = system.C.shape
        if isinstance(packets, str) or not np.iterable(packets):
            raise InputError(f"packets must be a list, possibly empty, not {packets!r}.")
        values = [validate_vector("A packet", packet, m) for packet in packets]
        latest_forcing = system.compute_forcing(u)
        forcings = [*self._forcings, latest_forcing if self._has_started else None]
        in_flight_count = len(forcings) - len(values)
        self._check_in_flight(in_flight_count)

        # Advance the augmented state by one sample for each packet.
        augmented = self._augmented
        unused_sum = self._unused_sum
        for value, forcing in zip(values, forcings, strict=False):
            if forcing is not None:
                padded_forcing = np.concatenate([forcing, np.zeros(m)])
                augmented = predict_estimate(
                    augmented, self._F_period, self._Q_period, padded_forcing
                )
            augmented = predict_estimate(augmented, self._F_sample, self._Q_sample)
            unused_sum = value if unused_sum is None else unused_sum + value
        if unused_sum is not None and in_flight_count in (0, self._max_delay):
            augmented = self._update_with_sum(augmented, unused_sum)
            unused_sum = None

        # Predict from the last sample received to the present.
        estimate = truncate_estimate(augmented, n)
        forcings = forcings[len(values) :]
        for forcing in forcings:
            if forcing is not None:
                estimate = predict_estimate(estimate, system.A, system.Q, forcing)
        check_finite(estimate, UNMEASURED_MODE_REASON)
        check_finite(augmented, UNMEASURED_MODE_REASON)

        self._augmented = augmented
        self._unused_sum = unused_sum
        self._forcings = forcings
        self._has_started = True
        return estimate

    def _update_with_sum(self, augmented: Estimate, packet_sum: Floats) -> Estimate:
        """Update `augmented` with `packet_sum`, whose noise is part of the state; clear the sum."""
        zero_R = np.zeros((len(packet_sum), len(packet_sum)))
        updated = update_estimate(augmented, self._H_sum, zero_R, packet_sum)
        F = self._F_clear_sum
        return Estimate(F @ updated.x, F @ updated.P @ F)

    def _check_in_flight(self, count: int) -> None:
        if count < 0:
            raise InputError(
                "More packets have arrived than samples were taken, so one is a duplicate."
            )
        if count > self._max_delay:
            raise InputError(
                f"{count} samples have not arrived, so one is lost or later than "
                f"max_delay = {self._max_delay}."
            )
