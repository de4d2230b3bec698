"""The search for the cheapest sample intervals that meet a bound.

In each round, an evolutionary search on the corrected surrogate proposes two allocations. Their
designs improve the correction. The search is seeded, so its result is reproducible.
"""

import math
from collections.abc import Iterable

import numpy as np

from netlmi.core.arrays import Ints
from netlmi.studies.budget.correction import Correction
from netlmi.studies.budget.designer import TrialDesigner
from netlmi.studies.budget.problem import Intervals, RateProblem

MIN_SAVING = 0.01  # the fraction of the cost that justifies another design

# The standard deviations by which each round's first proposal may exceed the bound.
_OPTIMISM_BY_ROUND = (0.0, 1.5, 1.5, 1.5, 1.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.0, 0.0)
_PESSIMISM = -0.3  # the same for the second proposal, which should meet the bound
_CURVE_FACTORS = (0.7, 0.85, 1.2, 1.5)  # times the bound
_PARENT_COUNT = 8
_OFFSPRING_COUNT = 96
_PENALTY = 10.0  # on the log excess over the bound, relative to the log cost
_MIN_PROGRESS = 0.002  # in log cost, for a generation to count as an improvement


class RateSearch:
    """The allocations that were designed, and the candidates that the surrogate has evaluated."""

    def __init__(self, problem: RateProblem, designer: TrialDesigner) -> None:
        self._problem = problem
        self._designer = designer
        self._rng = np.random.default_rng(0)
        self._estimates: dict[Intervals, float] = {}  # the surrogate's log bounds
        self.bounds: dict[Intervals, float] = {}  # verified; infinite if there is no design

    def design(self, allocations: Iterable[Intervals], stage: str) -> None:
        """Design `allocations`, and add them to `bounds`."""
        allocations = list(allocations)
        self._add_candidates(allocations)
        specs = [self._problem.try_build_spec(intervals) for intervals in allocations]
        self.bounds |= zip(allocations, self._designer.compute_bounds(specs, stage), strict=True)

    def get_cheapest(self, bound: float) -> Intervals:
        """Return the cheapest designed allocation that meets `bound`."""
        return min(
            (intervals for intervals in self.bounds if self.bounds[intervals] <= bound),
            key=lambda intervals: (self._problem.compute_costs(intervals), self.bounds[intervals]),
        )

    def reach_bound(self, bound: float) -> Intervals:
        """Return an allocation that meets `bound`, or else the one with the lowest bound.

        That is usually every packet at its highest rate. But a late packet delays all the others
        in an H∞ design, and a lossy one takes a part of the outage probability.
        """
        delays = self._problem.delays
        candidates = [self._problem.fastest]
        while True:
            self.design(candidates, "designing the highest rates")
            best = min(self.bounds, key=self.bounds.__getitem__)
            if self.bounds[best] <= bound or best not in candidates:
                return best
            masks = [*~np.eye(len(best), dtype=bool), *(delays < delay for delay in set(delays))]
            candidates = [tuple((best * mask).tolist()) for mask in masks]
            self._add_candidates(candidates)
            max_estimate = self._estimates[best]
            candidates = [
                intervals for intervals in candidates if self._estimates[intervals] < max_estimate
            ]

    def minimise_cost(self, bound: float) -> None:
        """Design cheaper allocations, until no proposal saves MIN_SAVING within `bound`."""
        for optimism in _OPTIMISM_BY_ROUND:
            cost = self._problem.compute_costs(self.get_cheapest(bound))
            proposals = [
                intervals
                for intervals in (self._propose(bound, optimism), self._propose(bound, _PESSIMISM))
                if self._problem.compute_costs(intervals) < (1 - MIN_SAVING) * cost
            ]
            if optimism and not proposals:
                return
            stage = f"searching below the cost {cost:.3g}"
            self.design(proposals, stage)
            # If these packets have no design even at their highest rates, this excludes them all.
            failures = [intervals for intervals in proposals if self.bounds[intervals] == math.inf]
            retries = [np.sign(intervals) * self._problem.fastest for intervals in failures]
            self.design([tuple(intervals.tolist()) for intervals in retries], stage)

    def design_curve(self, bound: float) -> None:
        """Design a cheap allocation for each of a few other bounds around `bound`."""
        min_bound = min(self.bounds.values())
        bounds = [max(factor * bound, (min_bound + bound) / 2) for factor in _CURVE_FACTORS]
        proposals = [self._propose(curve_bound, 0.0) for curve_bound in dict.fromkeys(bounds)]
        self.design(proposals, "designing for other bounds")

    def _add_candidates(self, allocations: Iterable[Intervals]) -> list[Intervals]:
        """Evaluate the surrogate for those of `allocations` that are new, and return them."""
        new = [row for row in dict.fromkeys(allocations) if row not in self._estimates]
        if new:
            estimates = self._problem.estimate_log_bounds(np.array(new))
            self._estimates |= zip(new, estimates.tolist(), strict=True)
        return new

    def _propose(self, bound: float, optimism: float) -> Intervals:
        """Return the cheapest candidate whose predicted bound meets `bound`."""
        correction = Correction(
            np.array(list(self.bounds)),
            np.array([self._estimates[intervals] for intervals in self.bounds]),
            np.array(list(self.bounds.values())),
            minimises_std=self._problem.surrogate.minimises_std,
        )
        population = np.zeros((0, len(self._problem.packets)), dtype=int)
        excess = np.zeros(0)
        offspring = list(self._estimates)
        best_scores = np.full(2, np.inf)
        stalled_count = 0
        while True:
            if offspring:
                estimates = np.array([self._estimates[intervals] for intervals in offspring])
                population = np.vstack([population, offspring])
                predictions = correction.predict(np.array(offspring), estimates, optimism)
                excess = np.append(excess, predictions - np.log(bound))
            log_costs = np.log(self._problem.compute_costs(population) + np.finfo(float).tiny)
            merits = log_costs + _PENALTY * excess.clip(min=0)
            cheapest = int(np.lexsort((excess, log_costs, excess > 0))[0])
            scores = np.array([merits.min(), log_costs[cheapest]])
            has_improved = (scores < best_scores - _MIN_PROGRESS).any()
            stalled_count = 0 if has_improved else stalled_count + 1
            best_scores = np.minimum(scores, best_scores)
            if stalled_count > 2 + population.shape[1] // 2:
                return tuple(population[cheapest].tolist())
            ranked = population[np.argsort(merits, kind="stable")]
            # The best of each set of used packets stays a parent, so that several sets develop.
            first_indices = np.unique((ranked > 0) @ 2 ** np.arange(ranked.shape[1]), True)[1]
            leaders = ranked[np.sort(first_indices)[:_PARENT_COUNT]]
            parents = np.vstack([population[cheapest], ranked[:_PARENT_COUNT], leaders])
            offspring = self._add_candidates(map(tuple, self._mutate(parents).tolist()))

    def _mutate(self, parents: Ints) -> Ints:
        """Change, add or remove a few packets of random `parents`, at about the same cost."""
        rng = self._rng
        problem = self._problem
        parents = parents[rng.integers(len(parents), size=_OFFSPRING_COUNT)]
        row_shape = (len(parents), 1)
        is_toggled = rng.random(parents.shape) < 0.5 / parents.shape[1]
        is_used = (parents > 0) != is_toggled
        # An added packet starts near the intervals of the others.
        intervals = np.where(parents > 0, parents, parents.max(axis=1, keepdims=True)).clip(min=1)
        step_sizes = np.where(is_toggled, 1.0, 10 ** rng.uniform(-1.5, 0.2, row_shape))
        is_changed = is_toggled | (rng.random(parents.shape) < 0.5)
        intervals = intervals * np.exp(is_changed * step_sizes * rng.normal(size=parents.shape))
        costs = problem.compute_costs(intervals * is_used) + np.finfo(float).tiny
        cost_ratios = costs / np.maximum(problem.compute_costs(parents), 1e-6 * costs)
        scales = cost_ratios[:, None] * np.exp(
            10 ** rng.uniform(-2.5, 0, row_shape) * rng.normal(size=row_shape)
        )
        intervals *= np.where(rng.random(row_shape) < 0.7, scales, 1)
        intervals = np.rint(intervals.clip(problem.fastest, problem.slowest)).astype(int)
        return np.asarray(intervals * is_used)
