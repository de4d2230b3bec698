"""Constraint generation: the selection of the edges whose LMIs the solver gets."""

from collections.abc import Iterable

import numpy as np

from netlmi.bank.arrivals import label_unique_rows
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.synthesis.lmi.evaluate import is_violated
from netlmi.synthesis.lmi.problem import Candidate, Problem

# Maps each edge to its dual sensitivity: the increase of log J per unit of margin in its LMI.
type WorkingSet = dict[int, float]

# Of the largest; an interior-point method's residual for a zero dual.
_INACTIVE_SENSITIVITY = 1e-4
_NEARLY_ACTIVE_RATIO = 0.98  # a dropped edge above it would soon be added again
_BAND_COUNT = 3  # gaps and delays are each categorised as short, medium or long


def make_working_set(edges: Iterable[int]) -> WorkingSet:
    """Return a working set of `edges`, with zero sensitivities."""
    return dict.fromkeys(edges, 0.0)


def add_violated_edges(
    problem: Problem, candidate: Candidate, working_set: WorkingSet, ratios: Floats
) -> WorkingSet:
    """Add the edges with the worst `ratios` to `working_set`.

    They must be violated or nearly violated, unless the set is still small.
    """
    capacity = _compute_capacity(problem, candidate)
    is_added = ~np.isin(problem.edges, list(working_set))
    if len(working_set) >= capacity:
        is_added &= is_violated(ratios) | (
            ratios > _compute_near_violation_threshold(ratios[is_added])
        )
    ranked = _rank_edges(problem, candidate, problem.edges[is_added], ratios[is_added])
    return make_working_set(ranked[:capacity].tolist()) | working_set


def drop_inactive_edges(
    problem: Problem, candidate: Candidate, working_set: WorkingSet, ratios: Floats
) -> WorkingSet:
    """Remove slack edges with a zero dual from `working_set`, unless the set is small."""
    if len(working_set) <= _compute_capacity(problem, candidate):
        return working_set
    nearly_active = set(problem.edges[ratios > _NEARLY_ACTIVE_RATIO].tolist())
    threshold = _INACTIVE_SENSITIVITY * max(working_set.values())
    return {
        edge: sensitivity
        for edge, sensitivity in working_set.items()
        if sensitivity > threshold or edge in nearly_active
    }


def list_active_edges(working_set: WorkingSet) -> list[int]:
    """Return the edges of `working_set` with a nonzero dual, by decreasing sensitivity."""
    threshold = _INACTIVE_SENSITIVITY * max(working_set.values(), default=0)
    active = [edge for edge, sensitivity in working_set.items() if sensitivity >= threshold]
    return sorted(active, key=lambda edge: -working_set[edge])


def _compute_near_violation_threshold(ratios: Floats) -> float:
    """Return the ratio above which an edge may be violated once the worst of `ratios` is fixed.

    Fixing the worst edge changes the other ratios by about as much as its own.
    """
    excess = np.nanmax(ratios, initial=1.0) - 1
    return float(max(1 - excess, _NEARLY_ACTIVE_RATIO))


def _compute_capacity(problem: Problem, candidate: Candidate) -> int:
    """Return the maximum additions per round: at least one per Lyapunov matrix of `candidate`."""
    return max(problem.edges_per_round, len(candidate.matrices))


def _rank_edges(problem: Problem, candidate: Candidate, edges: Ints, ratios: Floats) -> Ints:
    """Order `edges` by `ratios`: the worst of each category, then the second worst, and so on.

    The worst edges overall are mostly near duplicates, which give redundant constraints.
    """
    if not len(edges):
        return edges
    schedule = problem.schedule
    edges = edges[np.argsort(-ratios, kind="stable")]
    unknowns = [candidate.entry[edges], candidate.exit[edges]]
    if candidate.gains is not None and not problem.has_fixed_gains:
        unknowns.append(candidate.gains.index[edges])
    by_unknowns = label_unique_rows(np.column_stack(unknowns))
    delays = schedule.delays_of(edges)
    gap_band = (
        _BAND_COUNT * (schedule.scenario[edges] // len(schedule.arrivals)) // len(schedule.gaps)
    )
    delay_band = _BAND_COUNT * delays.max(axis=1) // schedule.delays.shape[1]
    pattern = delays != ABSENT
    category = label_unique_rows(np.column_stack([by_unknowns, gap_band, delay_band, pattern]))
    # The worst edge for each set of unknowns comes before all others.
    priority = _rank_within_category(category) + np.minimum(_rank_within_category(by_unknowns), 1)
    return edges[np.argsort(priority, kind="stable")]


def _rank_within_category(category: Ints) -> Ints:
    """Return for each entry of `category` the number of earlier entries with the same value."""
    order = np.argsort(category, kind="stable")
    rank = np.empty_like(category)
    rank[order] = np.arange(len(category)) - np.searchsorted(category[order], category[order])
    return rank
