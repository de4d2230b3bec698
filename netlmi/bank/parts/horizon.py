"""The fusion horizon: a timer for each packet, and a Lyapunov matrix that is a sum over them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.parts import BankPart
from netlmi.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Horizon(BankPart):
    """The timers and Lyapunov matrices that replace stored gains in the structure "horizon".

    `delay` periods in the past, every sample of a packet with a timer has arrived. There, the timer
    τ_i of packet i counts the periods since its last timestamp, and the Lyapunov matrix is::

        P(τ) = Σ_i P_i(τ_i)

    Each P_i is linear between its knots. For the criterion "guaranteed", a sample of packet i,
    whose sensors have the rows H, gets the gain::

        L = (P(τ) + H' G H)⁻¹ H' G,        G = τ_i diag(gamma)

    For "variance" the estimator is the Kalman filter, and P(τ)⁻¹ bounds its covariance at the
    horizon. The n rows of these matrices are the states, except those of `Quotient.left`.

    Attributes
    ----------
    delay : int
        D: the largest delay of any packet that has a timer, in periods.
    limit : ndarray of int, shape (packets,)
        M_i: the maximum periods between two successive timestamps of each packet; 0 if it has no
        timer.
    gamma : ndarray, shape (m,)
        The weight of each sensor's squared noise; 0 if its packet has no timer. For "variance" it
        is the inverse of the variance that the proof allows for.
    owner : ndarray of int, shape (knots,)
        The index of each knot's packet, ascending.
    knots : ndarray of int, shape (knots,)
        The timer's value at each knot. Those of packet i ascend from 0 to M_i.
    P : ndarray, shape (knots, n, n)
        P_i at each knot. Only their sum need be positive definite.
    floor : ndarray, shape (packets, n, n)
        For the proof: Q_i, a lower bound on P_i.
    slack : ndarray, shape (packets, n + q, n + q)
        For the proof: S_i, a lower bound on the decrease of e' P_i e over a period. Its last rows
        belong to the disturbances, each divided by its RMS.
    output_weight : ndarray, shape (outputs, outputs)
        For the proof of `rms`: the weight of the output error that comes from the horizon.
    ages : ndarray of int, shape (ages,)
        For the proof of `std`: knots from the present, 0, up to but excluding the horizon.
    G : ndarray, shape (ages, n, n)
        At each of those ages, the information that no longer depends on a timer.
    """

    delay: int
    limit: Ints
    gamma: Floats
    owner: Ints
    knots: Ints
    P: Floats
    floor: Floats
    slack: Floats
    output_weight: Floats
    ages: Ints
    G: Floats

    def term(self, packet: int, timer: int) -> Floats:
        """Interpolate one packet's term of the Lyapunov matrix.

        Parameters
        ----------
        packet : int
            The index of a packet that has a timer.
        timer : int
            The periods since its last timestamp. A timer past its limit counts as at the limit.

        Returns
        -------
        ndarray, shape (n, n)
            P_i(τ_i).
        """
        knot_indices = np.flatnonzero(self.owner == packet)
        timer = min(timer, int(self.limit[packet]))
        next_knot = knot_indices[max(int(np.searchsorted(self.knots[knot_indices], timer)), 1)]
        start, end = self.knots[next_knot - 1 : next_knot + 1]
        fraction = (timer - start) / (end - start)
        return np.asarray((1 - fraction) * self.P[next_knot - 1] + fraction * self.P[next_knot])

    def lyapunov(self, timers: ArrayLike) -> Floats:
        """Evaluate the Lyapunov matrix at the horizon.

        Parameters
        ----------
        timers : array_like of int, shape (packets,)
            The periods since each packet's last timestamp. Those of packets with no timer are
            ignored.

        Returns
        -------
        ndarray, shape (n, n)
            P(τ).
        """
        timers = np.asarray(timers)
        terms = [
            self.term(packet, timers[packet]) for packet in np.flatnonzero(self.limit).tolist()
        ]
        return np.asarray(np.sum(terms, axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class GridProof(BankPart):
    """The parts of the proof that extend `Horizon` from the grid points to the whole design range.

    Attributes
    ----------
    prior_floor : ndarray, shape (packets, n, n)
        A lower bound on P_i that also holds at the timer's limit. Their sum is positive definite.
    tangent_rows : ndarray, shape (knots, m, n)
        J: at each knot, the rows of its packet's sensors at which H'GH is linearised.
    ages : ndarray of int, shape (ages,)
        For the proof of `rms`: knots from the present, 0, up to and including the horizon.
    R : ndarray, shape (ages, n, n)
        The weight of the error at each of those ages, in the bound on the present output error.
    lag_gamma : ndarray, shape (ages − 1, 2, q)
        Λ: the disturbances' multipliers in the newest and the oldest period between two ages.
    """

    prior_floor: Floats
    tangent_rows: Floats
    ages: Ints
    R: Floats
    lag_gamma: Floats
