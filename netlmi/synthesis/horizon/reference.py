"""A Kalman filter on slow, regular traffic, which estimates the magnitude of the LMIs' solution.

Each packet's interval is a multiple of the next faster one's, so the Riccati recursion over a
whole cycle is found by doubling, in a time that does not grow with the loop's rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean

import numpy as np

from netlmi.core.arrays import Bools, Floats
from netlmi.kalman.riccati import RiccatiMap, invert_symmetric
from netlmi.synthesis.horizon.problem import HorizonProblem

_MAX_PERIODS = 2**20
_STEADY_STATE_RATIO = 1.1  # steady state: doubling the time raises no variance by a larger factor
_MIN_REGULARISATION = 1e-9  # added in every direction, relative to each state's variance
_MAX_REGULARISATION = 1e-3
# Caused by regularisation, relative to an innovation's or the outputs' variance.
_MAX_VARIANCE_INCREASE = 0.1
_TINY = 1e-100
_LEARNING_TIME_FACTOR = 32  # times the memory of the filter without artificial noise
_MAX_ARTIFICIAL_NOISE = 10  # times a state's variance, accumulated over the learning time
_MAX_TRANSITION_ENTRY = 1e6  # stops the doubling for an undisturbed unstable mode


@dataclass(frozen=True, eq=False)
class ReferenceFilter:
    """The steady state of the reference filter."""

    covariance: Floats  # when every packet is due; positive definite
    memory: int  # the approximate time constant of the filter, in periods


def compute_reference_filter(problem: HorizonProblem, weights: Sequence[float]) -> ReferenceFilter:
    """Return the reference filter of `problem`, if a sample of packet k counts `weights`[k] times.

    For a scheduled plant it is the mean over the corners of the design range.
    """
    filters = [compute_frozen_filter(frozen, weights) for frozen in problem.freeze_corners()]
    return ReferenceFilter(
        covariance=np.mean([reference.covariance for reference in filters], axis=0),
        memory=round(geometric_mean(reference.memory for reference in filters)),
    )


def compute_frozen_filter(problem: HorizonProblem, weights: Sequence[float]) -> ReferenceFilter:
    """Return the reference filter of a frozen `problem`, with `weights` for the packets' samples.

    The variance of an undisturbed state would tend to zero and give no scale. So every state gets
    artificial noise, which cancels the information that is gained over the learning time.
    """
    Q = problem.B @ problem.B.T
    disturbed = _find_disturbed_states(problem)
    cycle, periods = _double_until_steady(
        *_build_cycle(problem, Q, weights), disturbed, _MAX_PERIODS
    )
    prior = np.zeros(len(Q))
    prior[disturbed] = 1 / (_MAX_ARTIFICIAL_NOISE * np.abs(np.diag(cycle.Q)[disturbed]) + _TINY)
    learning_periods = _LEARNING_TIME_FACTOR * periods
    while periods < learning_periods and np.abs(cycle.A).max() < _MAX_TRANSITION_ENTRY:
        cycle = cycle.compose(cycle)
        periods *= 2
    information = cycle.G + np.diag(prior)
    diagonal = np.diag(information)
    information += np.diag(np.where(diagonal > 0, _MIN_REGULARISATION * diagonal, 1))
    Q = Q + invert_symmetric(information) / learning_periods
    all_states = np.ones(len(Q), dtype=bool)
    cycle, memory = _double_until_steady(
        *_build_cycle(problem, Q, weights), all_states, 2 * learning_periods
    )
    return ReferenceFilter(_regularise_covariance(problem, cycle.Q), memory)


def compute_regular_intervals(limits: Sequence[int]) -> list[int]:
    """Return the longest intervals within `limits` such that each is a multiple of all shorter."""
    interval_by_limit = {}
    interval = 1
    for limit in sorted(limits):
        interval *= limit // interval
        interval_by_limit[limit] = interval
    return [interval_by_limit[limit] for limit in limits]


def _build_cycle(
    problem: HorizonProblem, Q: Floats, weights: Sequence[float]
) -> tuple[RiccatiMap, int]:
    """Return the Riccati map between two instants at which all packets are due, and its periods."""
    zeros = 0 * Q
    cycle = RiccatiMap(problem.A, zeros, Q)
    periods = 1
    intervals = compute_regular_intervals([packet.limit for packet in problem.packets])
    for k in np.argsort(intervals).tolist():
        H = problem.packets[k].H
        update = RiccatiMap(np.eye(len(Q)), weights[k] * H.T @ H, zeros)
        cycle = update.compose(cycle.repeat(intervals[k] // periods))
        periods = intervals[k]
    return cycle, periods


def _double_until_steady(
    cycle: RiccatiMap, periods: int, states: Bools, max_periods: int
) -> tuple[RiccatiMap, int]:
    """Double `cycle` until its covariance Q is steady in `states`, or `max_periods` is reached."""
    while periods < max_periods:
        doubled = cycle.compose(cycle)
        if (np.diag(doubled.Q) <= _STEADY_STATE_RATIO * np.diag(cycle.Q))[states].all():
            break
        cycle = doubled
        periods *= 2
    return cycle, periods


def _find_disturbed_states(problem: HorizonProblem) -> Bools:
    """Return the mask of states that a disturbance reaches through nonzero entries of A and B."""
    reached = np.abs(problem.B).sum(axis=1) > 0
    for _ in problem.A:
        reached |= (problem.A != 0) @ reached
    return reached


def _regularise_covariance(problem: HorizonProblem, X: Floats) -> Floats:
    """Add to `X` the largest multiple of its diagonal that barely affects outputs and readings.

    Unneeded information would make P ill-conditioned, and so hard to certify.
    """
    variances = np.diag(X)
    H = np.vstack([packet.H for packet in problem.packets])
    sizes = np.append(1 + np.vecdot(H @ X, H), np.vdot(problem.Cy @ X, problem.Cy))
    effects = np.append(H**2 @ variances, np.sum(problem.Cy**2 @ variances))
    fraction = np.min(
        _MAX_VARIANCE_INCREASE * sizes[effects > 0] / effects[effects > 0],
        initial=_MAX_REGULARISATION,
    )
    return X + max(fraction, _MIN_REGULARISATION) * np.diag(variances)
