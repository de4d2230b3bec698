"""A fast estimate of a design's bound: the Kalman filter on the slowest regular traffic.

The estimate only selects the specs to design. It is never reported.
"""

from functools import cache, lru_cache

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.errors import NoDesignError
from netlmi.kalman.riccati import RiccatiMap
from netlmi.model.observability.unobservable import build_observable_model
from netlmi.model.plant import build_extended_plant
from netlmi.model.timers import check_timer_detectability
from netlmi.spec import Spec
from netlmi.synthesis.horizon.problem import build_horizon_problem
from netlmi.synthesis.horizon.reference import compute_frozen_filter
from netlmi.synthesis.plan.horizon import make_horizon_plan

_GRID_SIZE = 16  # ages at which the older samples are merged
_HISTORY_FACTOR = 8  # the oldest age, relative to the filter's memory
_MAX_GROWTH = 1e4  # of an unstable mode in one step; longer steps are shortened
_MAX_CACHED_ENTRIES = 5_000_000  # in each kind of matrix of the cached transitions


class Surrogate:
    """The filter's error when every packet has just reached its longest silence.

    The last two samples of each packet are applied at their exact ages. The older ones are merged
    on a geometric grid of ages, so the work does not grow with the loop's rate. A scheduled plant
    is taken at the corner of its design range that has the largest error.
    """

    def __init__(self, spec: Spec) -> None:
        """Build the surrogate of `spec`, in which every packet must have a rate."""
        plan = make_horizon_plan(spec)
        model = build_observable_model(plan.proved_model, plan.unobservable)
        full_problem = build_horizon_problem(model, plan.schedule, plan.limits, plan.scheduling)
        corners = full_problem.freeze_corners()
        references = [compute_frozen_filter(corner, [1.0] * len(plan.limits)) for corner in corners]
        problem, reference = max(
            zip(corners, references, strict=True),
            key=lambda pair: np.vdot(pair[0].Cy @ pair[1].covariance, pair[0].Cy),
        )
        problem = problem.change_basis(np.asarray(np.linalg.cholesky(reference.covariance), float))
        packets = sorted(problem.packets, key=lambda packet: packet.index)
        self.minimises_std = plan.criterion.minimises_std
        self._memory = reference.memory
        self._Cy = problem.Cy
        self._information = np.array([packet.H.T @ packet.H for packet in packets])
        growth_rate = np.log(np.abs(np.linalg.eigvals(problem.A)).max(initial=1 + 1e-12))
        self._max_step = max(int(np.log(_MAX_GROWTH) / growth_rate), 1)
        period = RiccatiMap.from_transition(problem.A, problem.B)
        plant = build_extended_plant(spec)

        @lru_cache(_MAX_CACHED_ENTRIES // problem.A.size)
        def get_transition(step: int) -> RiccatiMap:
            if step <= 1:
                return period.repeat(step)
            return get_transition(step // 2).compose(get_transition(step - step // 2))

        @cache
        def is_detectable(is_used: tuple[bool, ...]) -> bool:
            try:
                check_timer_detectability(plant, np.array(is_used, int)[plan.schedule.packet])
            except NoDesignError:
                return False
            return any(is_used)

        self._get_transition = get_transition
        self._is_detectable = is_detectable

    def estimate_log_bounds(self, limits: Ints, delays: Ints, noise_scales: Floats) -> Floats:
        """Return the logarithm of the estimate for each row of `limits`, or infinity.

        Each array has a column for each packet: the periods between its timestamps, or 0 if it is
        not used; its longest delay; and a factor on its noise.
        """
        is_valid = np.array([self._is_detectable(tuple(row)) for row in (limits > 0).tolist()])
        weights = (limits > 0) / noise_scales**2
        delays = delays * (limits > 0)
        limits = np.maximum(limits, 1)
        if not self.minimises_std:
            # A biased noise does not average out, and every sample waits for the latest packet.
            weights = weights * limits
            delays = delays.max(axis=1, keepdims=True)
        ages, counts = self._list_samples(limits, delays + limits - 1)
        with np.errstate(all="ignore"):
            variances = self._compute_variances(ages, counts * weights[:, None])
            return np.where(is_valid & (variances > 0), np.log(variances) / 2, np.inf)

    def _list_samples(self, limits: Ints, newest: Ints) -> tuple[Ints, Floats]:
        """Return descending ages, and the number of samples of each packet at each age."""
        longest = newest.max(axis=1) + 1
        oldest = _HISTORY_FACTOR * (self._memory * np.sqrt(longest) + longest)
        grid = np.geomspace(newest.min(axis=1) + 1, oldest, _GRID_SIZE, axis=1).astype(int)
        ages = np.hstack([newest, newest + limits, grid])
        order = np.argsort(ages, axis=1, kind="stable")
        ages = np.take_along_axis(ages, order, axis=1)
        edges = np.hstack([0 * ages[:, :1], (ages[:, 1:] + ages[:, :-1]) / 2, ages[:, -1:]])
        older_counts = (edges[:, :, None] - (newest + 1.5 * limits)[:, None]) / limits[:, None]
        packet_count = limits.shape[1]
        exact_counts = np.vstack(
            [np.eye(packet_count)] * 2 + [np.zeros((_GRID_SIZE, packet_count))]
        )
        counts = exact_counts[order] + np.diff(older_counts.clip(min=0), axis=1)
        return ages[:, ::-1], counts[:, ::-1]

    def _compute_variances(self, ages: Ints, weights: Floats) -> Floats:
        """Run one Riccati recursion for each row of `ages`, and return the outputs' variances."""
        steps = (-np.diff(ages, axis=1, append=0)).clip(max=self._max_step)
        identity = np.eye(self._Cy.shape[1])
        P = np.tile(identity, (len(ages), 1, 1))
        for column in range(steps.shape[1]):
            G = np.tensordot(weights[:, column], self._information, axes=1)
            try:
                P = np.linalg.solve(identity + P @ G, P)
            except np.linalg.LinAlgError:
                P = np.linalg.pinv(np.nan_to_num(identity + P @ G)) @ P
            transitions = [self._get_transition(step) for step in steps[:, column].tolist()]
            A = np.array([transition.A for transition in transitions])
            P = A @ (P + P.mT) @ A.mT / 2 + np.array([transition.Q for transition in transitions])
        return np.asarray(((self._Cy @ P) * self._Cy).sum(axis=(1, 2)))
