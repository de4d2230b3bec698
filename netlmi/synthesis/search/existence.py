"""Whether any design exists.

A design exists if and only if the stability LMIs are feasible, since inflating their solution gives
a design. The decision uses their maximum margin, and never a solver's infeasibility status.
"""

from dataclasses import replace

import numpy as np

from netlmi.core.option_names import format_option
from netlmi.errors import SolverError
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.search.classes import open_classes, reassign_classes
from netlmi.synthesis.search.descent import SearchState
from netlmi.synthesis.search.safeguards import INITIAL_CONDITION_NUMBER
from netlmi.synthesis.search.stability import (
    SIGNIFICANT_MARGIN,
    StabilityMargin,
    build_stability_problem,
    maximise_margin,
    restrict_to_slow_modes,
)
from netlmi.synthesis.search.start import build_open_loop_candidate
from netlmi.synthesis.search.working_set import (
    add_violated_edges,
    list_active_edges,
    make_working_set,
)
from netlmi.synthesis.settings import Settings, Solver

_MAX_ROUNDS = 60  # a safeguard against cycling
_ACCURACY = 1e-10  # about the best that an interior-point method reaches
# One round excludes only the P within TRUST_RADIUS² of the previous one. Each round moves towards a
# better P, so this many consecutive rounds cover the range of double precision.
_REQUIRED_REFUTATIONS = 3
_MAX_CONDITION_NUMBER = 1e12  # above it, the certificate's rounding allowance dominates
# After a round with little improvement; three rounds reach the maximum.
_CONDITION_GROWTH = 100
_CONDITION_REDUCTION = 10  # times n, the factor between optimal and unit-diagonal scaling
_MARGIN_DIVISOR = 8  # all edges need only the working set's margin divided by this
# Per round; later half the current count, which keeps the rounds few.
_MIN_NEW_CLASSES = 3


class InfeasibleError(Exception):
    """No gains make the error decay on every sequence of these edges."""

    def __init__(self, edges: list[int], *, polyquadratic: bool, is_due_to_rounding: bool) -> None:
        self.edges = edges
        self.polyquadratic = polyquadratic  # whether the edges had their own classes
        self.is_due_to_rounding = (
            is_due_to_rounding  # whether a design may exist beyond double precision
        )


class ClassLimitError(SolverError):
    """A polyquadratic design, if one exists, needs more classes than the limit."""


def find_stabilising_gains(
    problem: Problem, search: SearchState, settings: Settings, *, max_classes: int
) -> SearchState:
    """Return `search` with gains and Lyapunov matrices under which the unforced error decays.

    Up to `max_classes` classes may be opened. Raise InfeasibleError if there are no such gains.
    """
    slow, slow_candidate = restrict_to_slow_modes(problem, search.candidate)
    design_exists = False
    if slow.n == 0:
        search = replace(search, candidate=build_open_loop_candidate(problem, search.candidate))
        design_exists = True
    # A smaller, better scaled problem gives a more reliable verdict.
    elif slow.n < problem.n:
        _stabilise(slow, replace(search, candidate=slow_candidate), settings, max_classes)
        design_exists = search.candidate.gains is None
    full_problem = build_stability_problem(problem)
    try:
        stable = _stabilise(full_problem, search, settings, max_classes)
    except InfeasibleError:
        if design_exists:  # the infeasibility is due to rounding
            raise _build_undecided_error(settings) from None
        raise
    return replace(stable, candidate=_improve_conditioning(full_problem, stable, settings))


def _stabilise(
    problem: Problem, search: SearchState, settings: Settings, max_classes: int
) -> SearchState:
    """Maximise the stability margin from `search`, until all edges pass or it is refuted."""
    solve = _make_solver(settings)
    candidate = replace(search.candidate, gamma=np.ones(1))
    working_set = search.working_set
    owners = search.class_owners
    target_margin = SIGNIFICANT_MARGIN
    condition_number = INITIAL_CONDITION_NUMBER
    refutations = 0  # consecutive
    rounds_at_condition_limit = 0
    for _ in range(_MAX_ROUNDS):
        ratios = compute_lmi_ratios(problem, candidate, problem.edges)
        if owners:
            candidate, ratios = reassign_classes(problem, candidate, ratios, owners)
        if ratios.max() < 1 - target_margin:
            return replace(
                search,
                candidate=candidate,
                working_set=make_working_set(working_set),
                class_owners=owners,
            )

        # No edge is dropped: the working set must grow until it is infeasible.
        working_set = add_violated_edges(problem, candidate, working_set, ratios + target_margin)
        condition_number = max(condition_number, candidate.condition_number)
        while True:
            margin = maximise_margin(
                problem, candidate, working_set, solve, condition_number=condition_number
            )
            new_owners = _select_class_owners(margin, owners, max_classes)
            if not new_owners:
                break
            candidate = open_classes(problem, candidate, new_owners)
            owners = (*owners, *new_owners)
        if margin is None:
            break

        edges = np.array(sorted(working_set))
        ratio_before = compute_lmi_ratios(problem, candidate, edges).max()
        ratio_after = compute_lmi_ratios(problem, margin.candidate, edges).max()
        candidate = margin.candidate
        working_set = margin.working_set
        target_margin = max(margin.value, SIGNIFICANT_MARGIN) / _MARGIN_DIVISOR
        if ratio_after < 1 - target_margin:
            refutations = 0
            rounds_at_condition_limit = 0
        # A round with a large improvement is no refutation.
        elif ratio_after > ratio_before / 2:
            refutations = refutations + 1 if margin.refutes_stability else 0
            if condition_number >= _MAX_CONDITION_NUMBER:
                rounds_at_condition_limit += 1
            condition_number = min(_CONDITION_GROWTH * condition_number, _MAX_CONDITION_NUMBER)
        if _REQUIRED_REFUTATIONS in (refutations, rounds_at_condition_limit):
            raise InfeasibleError(
                list_active_edges(working_set),
                polyquadratic=len(candidate.links) > 0,
                is_due_to_rounding=not margin.is_negative,
            )
    raise _build_undecided_error(settings)


def _select_class_owners(
    margin: StabilityMargin | None, owners: tuple[int, ...], max_classes: int
) -> list[int]:
    """Return active edges that need classes. Only class owners refute a polyquadratic design."""
    if not max_classes or margin is None or not margin.refutes_stability:
        return []
    unassigned_edges = [
        edge for edge in list_active_edges(margin.working_set) if edge not in owners
    ]
    if unassigned_edges and len(owners) == max_classes:
        raise ClassLimitError(
            f"a polyquadratic design, if there is one, needs more than {max_classes} classes, "
            "which is the limit for this many states. Try fewer states, or shorter gaps."
        )
    return unassigned_edges[
        : min(max(_MIN_NEW_CLASSES, len(owners) // 2), max_classes - len(owners))
    ]


def _improve_conditioning(problem: Problem, search: SearchState, settings: Settings) -> Candidate:
    """Reduce the condition number of `search`'s candidate while rounding exceeds its margin."""
    solve = _make_solver(settings)
    candidate = search.candidate
    working_set = search.working_set
    ratios = compute_lmi_ratios(problem, candidate, problem.edges)
    while candidate.condition_number > INITIAL_CONDITION_NUMBER:
        required_margin = 2 * candidate.compute_required_margin()
        if not 1 - ratios.max() < required_margin:
            break
        working_set = add_violated_edges(problem, candidate, working_set, ratios + required_margin)
        lower = candidate.condition_number / (_CONDITION_REDUCTION * problem.n)
        margin = maximise_margin(problem, candidate, working_set, solve, condition_number=lower)
        if margin is None or margin.candidate.condition_number > candidate.condition_number / 2:
            break
        ratios = compute_lmi_ratios(problem, margin.candidate, problem.edges)
        if not ratios.max() < 1:
            break
        candidate = margin.candidate
    return candidate


def _make_solver(settings: Settings) -> Solver:
    return settings.make_solver("checking whether a design exists", accuracy=_ACCURACY)


def _build_undecided_error(settings: Settings) -> SolverError:
    return SolverError(
        f"the solver ({settings.solver}) could not decide whether a design exists. "
        f"Try another {format_option('solver')}, shorter gaps, or the other "
        f"{format_option('structure')}."
    )
