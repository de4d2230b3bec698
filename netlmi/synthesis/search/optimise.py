"""The complete search for one supply rate: a common Lyapunov matrix first, then several."""

from dataclasses import replace

import numpy as np

from netlmi.errors import SolverError
from netlmi.synthesis.lmi.evaluate import inflate_until_feasible
from netlmi.synthesis.lmi.problem import Problem
from netlmi.synthesis.lmi.variance import normalise_variance
from netlmi.synthesis.plan import Plan
from netlmi.synthesis.search.classes import open_classes, split_by_timing, split_into_classes
from netlmi.synthesis.search.descent import (
    SearchState,
    compute_unguarded_lower_bound,
    restart_from,
    run_descent,
)
from netlmi.synthesis.search.existence import (
    ClassLimitError,
    InfeasibleError,
    find_stabilising_gains,
)
from netlmi.synthesis.search.safeguards import reset_min_condition_number
from netlmi.synthesis.search.start import scale_to_outputs
from netlmi.synthesis.search.working_set import list_active_edges, make_working_set
from netlmi.synthesis.settings import Settings

# Per round; later half the current count, which keeps the rounds few.
_MIN_NEW_CLASSES = 8
# A descent need not be more accurate than its classes allow. Its target gap is the optimality gap /
# _GAP_DIVISOR, at most _MAX_TARGET_GAP, and at least the tolerance / _TOLERANCE_DIVISOR.
_GAP_DIVISOR = 50
_MAX_TARGET_GAP = 0.02
_TOLERANCE_DIVISOR = 10
# Optimality gap / last increase, above which a lower bound has converged.
_BOUND_CONVERGENCE_RATIO = 10


def optimise_gains(
    problem: Problem, plan: Plan, start: SearchState, settings: Settings
) -> SearchState:
    """Return the best design and a lower bound for `problem`, or raise InfeasibleError.

    A polyquadratic search starts from the common design, so its result is never worse.
    """
    try:
        common = find_design(problem, start, settings, max_classes=0)
    except InfeasibleError as conflict:
        if not plan.max_classes:
            raise
        return _optimise_without_common_matrix(problem, plan, start, settings, conflict)
    if not plan.should_use_polyquadratic(for_variance=problem.supply.bounds_variance):
        return common
    if plan.max_free_classes:
        return _add_classes(problem, common, settings, plan.max_free_classes)
    return run_descent(problem, split_by_group(replace(common, lower_bound=0.0), plan), settings)


def _optimise_without_common_matrix(
    problem: Problem, plan: Plan, start: SearchState, settings: Settings, conflict: InfeasibleError
) -> SearchState:
    """Find a polyquadratic design, from the edges of `conflict` that have no common matrix."""
    start = split_by_group(replace(start, working_set=make_working_set(conflict.edges)), plan)
    try:
        search = find_design(problem, start, settings, max_classes=plan.max_free_classes)
    except ClassLimitError:
        if plan.options.lyapunov == "auto":
            raise conflict from None
        raise
    if plan.max_free_classes:
        return _add_classes(problem, search, settings, plan.max_free_classes)
    return search


def split_by_group(search: SearchState, plan: Plan) -> SearchState:
    """Give each group of `plan`, if it has any, a class in the candidate of `search`."""
    if plan.group is None:
        return search
    candidate = search.best or search.candidate
    split = split_into_classes(candidate, exit=plan.group, entry=plan.group)
    return replace(search, candidate=split)


def find_design(
    problem: Problem, start: SearchState, settings: Settings, *, max_classes: int
) -> SearchState:
    """Return a search from `start` that has a design, with up to `max_classes` classes."""
    search = start if max_classes else run_descent(problem, start, settings)
    if search.best is None:
        # An empty trust region does not prove that the problem is infeasible.
        start = replace(start, working_set=make_working_set(list_active_edges(search.working_set)))
        stable = find_stabilising_gains(problem, start, settings, max_classes=max_classes)
        search = run_descent(
            problem, _start_from_stability(problem, start, stable, settings), settings
        )
    if search.best is None:
        raise SolverError(
            f"a stable estimator exists, but the solver ({settings.solver}) found no bound for it "
            "that double precision can check. Try shorter gaps or delays, or other coordinates."
        )
    return search


def _start_from_stability(
    problem: Problem, start: SearchState, stable: SearchState, settings: Settings
) -> SearchState:
    """Inflate the stability proof in `stable` into an initial design."""
    # The stability LMIs are homogeneous, so take the scale from the P and γ of `start`.
    growth = np.diag(stable.candidate.matrices[0]) / np.diag(start.candidate.matrices[0])
    candidate = replace(stable.candidate, gamma=start.candidate.gamma * growth.max())
    candidate = scale_to_outputs(problem, candidate)
    margin = candidate.compute_required_margin(settings.min_margin)
    design = inflate_until_feasible(problem, candidate, problem.edges, margin)
    search = restart_from(stable, normalise_variance(problem, design or candidate))
    # Later designs need not be as ill-conditioned as this initial one.
    return replace(search, safeguards=reset_min_condition_number(search.safeguards))


def _add_classes(
    problem: Problem, search: SearchState, settings: Settings, max_classes: int
) -> SearchState:
    """Open up to `max_classes` classes for active edges, until `search` is near its lower bound."""
    settings = replace(
        settings, target_gap=max(settings.target_gap, settings.tolerance / _TOLERANCE_DIVISOR)
    )
    bound = 0.0  # with a class for every edge; a descent's bound holds only for its classes
    last_rise = np.inf
    while True:
        new_owners = _select_new_owners(search, max_classes)
        owners = (*search.class_owners, *new_owners)
        search = replace(search, class_owners=owners, lower_bound=bound)
        bound_has_settled = _BOUND_CONVERGENCE_RATIO * last_rise < search.compute_optimality_gap(
            problem
        )
        if not bound_has_settled:
            new_bound = _compute_polyquadratic_bound(problem, search, settings)
            last_rise = abs(np.sqrt(new_bound / bound) - 1) if bound else np.inf
            bound = max(bound, new_bound)
            search = replace(search, lower_bound=bound)
        relative_gap = search.compute_optimality_gap(problem)
        if relative_gap <= settings.tolerance / 2 or not new_owners or settings.is_past_deadline:
            return search

        candidate = search.candidate
        if not len(candidate.links):
            candidate = split_by_timing(problem, candidate, max_matrices=max_classes)
        candidate = open_classes(problem, candidate, new_owners)
        target_gap = float(
            np.clip(relative_gap / _GAP_DIVISOR, settings.target_gap, _MAX_TARGET_GAP)
        )
        search = replace(search, candidate=candidate, lower_bound=0.0)
        search = run_descent(problem, search, replace(settings, target_gap=target_gap))
        search = replace(search, lower_bound=bound)
        if (
            search.compute_optimality_gap(problem) <= settings.tolerance
            or settings.is_past_deadline
        ):
            return search


def _select_new_owners(search: SearchState, max_classes: int) -> list[int]:
    """Return the most sensitive edges of `search` that own no class, within `max_classes`."""
    capacity = max(max_classes - len(search.candidate.matrices) // 2, 0)
    batch_size = max(_MIN_NEW_CLASSES, len(search.class_owners) // 2)
    unassigned_edges = [
        edge for edge in list_active_edges(search.working_set) if edge not in search.class_owners
    ]
    return unassigned_edges[: min(batch_size, capacity)]


def _compute_polyquadratic_bound(
    problem: Problem, search: SearchState, settings: Settings
) -> float:
    """Return a lower bound on J with a class for every edge, from the class owners' LMIs alone."""
    owners_only = replace(problem, edges=np.sort(search.class_owners))
    candidate = open_classes(owners_only, search.candidate, search.class_owners)
    relaxed = replace(search, candidate=candidate, working_set={})
    return compute_unguarded_lower_bound(
        owners_only, relaxed, settings, may_stop=search.lower_bound > 0
    )
