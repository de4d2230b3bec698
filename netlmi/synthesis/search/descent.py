"""The minimisation of J: solve on the working set, evaluate every edge, and repeat.

`run_descent` is the loop, and `apply_step` processes the solver's result. The functions after them
are their decision rules. A design is a candidate that is feasible on every edge.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.sdp import STRUCTURED
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios, inflate_until_feasible, is_violated
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.lmi.variance import normalise_variance
from netlmi.synthesis.search.classes import reassign_classes
from netlmi.synthesis.search.safeguards import (
    MAX_MARGIN,
    Safeguards,
    balance_condition_number,
    choose_step_safeguards,
    relax_safeguards,
    reset_min_condition_number,
)
from netlmi.synthesis.search.step import TRUST_RADIUS, SolvedStep, refine_step, solve_step
from netlmi.synthesis.search.working_set import (
    WorkingSet,
    add_violated_edges,
    drop_inactive_edges,
    make_working_set,
)
from netlmi.synthesis.settings import Settings

_MAX_ROUNDS = 50  # a safeguard against cycling; the other rules stop much earlier
_MAX_STALLED_ROUNDS = 3  # consecutive; each round retunes the safeguards, so one is too few
_COARSE_TARGET_GAP = 0.05  # used far from the optimum, where more accuracy would be wasted
# Times the target gap; the lower bound magnifies the solver's error.
_SOLVER_ACCURACY = 0.05
_SOLVER_ERROR = 1e-4  # a larger violation indicates infeasibility, not inaccuracy
# Half of a margin is for the solver, so this covers twice its error.
_MARGIN_PER_VIOLATION = 4
# Target gaps of J above the lower bound; an accurate round reaches about 1.
_ACCURATE_GAP_FACTOR = 1.5
_NEAR_MARGIN_COST = 0.02  # of J; reducing such a margin moves the optimum only slightly
_ZERO_COST = 1e-12  # of the initial J; a relative gap cannot close on an optimum of zero
# A round makes progress if it reduces J or the optimality gap by this factor.
_PROGRESS_RATIO = 0.8
_LARGE_STEP_RATIO = 0.1  # a step that reduces J by this factor has left the previous region
_BOUND_RISE = 1.01  # more than the solver's error can explain
_FAR_RATIO = 1.5  # a worse violation moves the candidate by much more than the target gap
_DIVERGENCE_RATIO = 3.0  # with a worse violation, the previous candidate is the better start


@dataclass(frozen=True, eq=False)
class SearchState:
    """The best result so far, and the starting point of the next round."""

    candidate: Candidate
    initial_cost: float  # the J of the first candidate
    working_set: WorkingSet = field(default_factory=dict)
    best: Candidate | None = None  # the design with the lowest J
    lower_bound: float = 0.0  # on J, with the current classes
    class_owners: tuple[int, ...] = ()  # the edge that each class was opened for
    safeguards: Safeguards = field(default_factory=Safeguards)
    worst_ratio: float = np.inf  # of all edges, at `candidate`

    @property
    def edges(self) -> Ints:
        """The edges whose LMIs the solver gets."""
        return np.array(sorted({*self.working_set, *self.class_owners}), dtype=np.int64)

    def compute_optimality_gap(self, problem: Problem) -> float:
        """Return the relative gap between the best design's √J and its lower bound."""
        if not self.lower_bound:
            return np.inf
        return np.sqrt(problem.compute_cost(self.best) / self.lower_bound) - 1


class Outcome(Enum):
    """The outcome of a round."""

    FAR = auto()  # far from the optimum, so the next round can be coarse too
    IMPROVED = auto()
    STALLED = auto()
    FAILED = auto()  # the solver found no feasible point in the trust region


def run_descent(problem: Problem, search: SearchState, settings: Settings) -> SearchState:
    """Iterate from `search` until J is within the target gap of its lower bound, or stalls."""
    has_initial_design = search.best is not None
    outcome = Outcome.IMPROVED if has_initial_design else Outcome.FAR
    search, ratios = evaluate_candidate(problem, search, settings)
    working_set = add_violated_edges(problem, search.candidate, search.working_set, ratios)
    search = replace(search, working_set=working_set)
    stalled_rounds = 0
    is_coarse = False
    for round_index in range(_MAX_ROUNDS):
        # The deadline applies only once there is a design better than the inflated start.
        may_stop = has_initial_design or (round_index > 0 and search.best is not None)
        is_done = has_converged(problem, search, settings.target_gap)
        if is_coarse and needs_accurate_round(problem, search, settings.target_gap):
            is_done = False
        if is_done or stalled_rounds == _MAX_STALLED_ROUNDS:
            break
        if may_stop and settings.is_past_deadline:
            break
        target_gap = choose_target_gap(outcome, settings.target_gap)
        safeguards = choose_step_safeguards(
            search.safeguards,
            search.candidate,
            search.working_set,
            target_gap=target_gap,
            min_margin=settings.min_margin,
        )
        search = replace(search, safeguards=safeguards)
        status = _format_status(problem, search, round_index)
        step = solve_step(
            problem,
            search.candidate,
            search.edges,
            settings.make_solver(status, accuracy=target_gap * _SOLVER_ACCURACY, may_stop=may_stop),
            margin=safeguards.margin,
            condition_number=safeguards.condition_number,
        )
        if step is not None and needs_wider_margin(step, safeguards.margin):
            settings = replace(settings, min_margin=_MARGIN_PER_VIOLATION * step.violation)
        search, outcome = apply_step(problem, search, step, target_gap, settings)
        # Only the structured solver supports a warm start, and is fast enough for extra rounds.
        is_coarse = (
            target_gap > settings.target_gap
            and outcome is Outcome.IMPROVED
            and settings.solver == STRUCTURED
        )
        if is_coarse and step is not None and is_worth_refining(search, step, settings.target_gap):
            search = _refine_round(problem, search, step, status, settings)
        if outcome is Outcome.FAILED and search.best is None:
            break
        stalled_rounds = stalled_rounds + 1 if outcome in (Outcome.STALLED, Outcome.FAILED) else 0
    stalled = stalled_rounds == _MAX_STALLED_ROUNDS and search.best is not None
    if stalled and search.compute_optimality_gap(problem) > settings.tolerance:
        # The safeguards are so expensive that the steps' duals give a poor lower bound.
        bound = compute_unguarded_lower_bound(problem, search, settings, may_stop=True)
        return replace(search, lower_bound=max(search.lower_bound, bound))
    return search


def _refine_round(
    problem: Problem, search: SearchState, step: SolvedStep, status: str, settings: Settings
) -> SearchState:
    """Refine the coarse `step` to the final accuracy, and return the updated `search`."""
    if settings.is_past_deadline or not needs_accurate_round(problem, search, settings.target_gap):
        return search
    solve = settings.make_solver(
        status, accuracy=settings.target_gap * _SOLVER_ACCURACY, may_stop=True
    )
    margin = compute_refinement_margin(step, search.safeguards.margin, settings)
    step = refine_step(step, solve, margin=margin)
    return apply_step(problem, search, step, settings.target_gap, settings)[0]


def apply_step(
    problem: Problem,
    search: SearchState,
    step: SolvedStep | None,
    target_gap: float,
    settings: Settings,
) -> tuple[SearchState, Outcome]:
    """Update `search` with the improvements of `step`, and choose the next starting point."""
    if step is None or is_infeasible(step, search.safeguards.margin):
        return restart_from(search, search.best or search.candidate), Outcome.FAILED
    new, ratios = evaluate_candidate(problem, replace(search, candidate=step.candidate), settings)

    bound = get_valid_lower_bound(step, target_gap)
    working_set = step.working_set
    if may_drop_edges(bound, search.lower_bound):
        working_set = drop_inactive_edges(problem, new.candidate, working_set, ratios)
    working_set = add_violated_edges(problem, new.candidate, working_set, ratios)

    safeguards = search.safeguards
    # The cost of a low limit was measured elsewhere.
    if has_moved_far(problem, search, new):
        safeguards = reset_min_condition_number(safeguards)
    new = replace(
        new,
        working_set=working_set,
        lower_bound=merge_lower_bounds(search.lower_bound, bound, problem.compute_cost(new.best)),
        safeguards=balance_condition_number(
            safeguards, step, target_gap=target_gap, final_target_gap=settings.target_gap
        ),
    )

    missed_edges = len(np.setdiff1d(problem.edges[is_violated(ratios)], search.edges)) > 0
    if missed_edges and has_diverged(search, new):
        # Keep the edges that this step has added, but discard its candidate.
        return replace(new, candidate=search.candidate, worst_ratio=search.worst_ratio), Outcome.FAR
    if is_far_from_optimum(new, step, missed_edges=missed_edges):
        return new, Outcome.FAR
    if missed_edges or has_progressed(problem, search, new):
        return new, Outcome.IMPROVED
    return new, Outcome.STALLED


def evaluate_candidate(
    problem: Problem, search: SearchState, settings: Settings
) -> tuple[SearchState, Floats]:
    """Evaluate the candidate of `search` on every edge, and return the new state and the ratios.

    The candidate, inflated if necessary, becomes the best design if its J is lower.
    """
    candidate = search.candidate
    margin = min(candidate.compute_required_margin(settings.min_margin), MAX_MARGIN)
    ratios = compute_lmi_ratios(problem, candidate, problem.edges, margin)
    if search.class_owners and len(candidate.links):
        candidate, ratios = reassign_classes(
            problem, candidate, ratios, search.class_owners, margin
        )
    best = search.best
    if margin < MAX_MARGIN and problem.compute_cost(candidate) < problem.compute_cost(best):
        failing = problem.edges[is_violated(ratios)]
        design = inflate_until_feasible(problem, candidate, failing, margin)
        if design is not None:
            best = min(best, normalise_variance(problem, design), key=problem.compute_cost)
    return replace(search, candidate=candidate, best=best, worst_ratio=ratios.max()), ratios


def restart_from(search: SearchState, candidate: Candidate) -> SearchState:
    """Restart `search` from `candidate`, with relaxed safeguards and zero sensitivities."""
    return replace(
        search,
        candidate=candidate,
        safeguards=relax_safeguards(search.safeguards, candidate),
        working_set=make_working_set(search.working_set),
    )


def compute_unguarded_lower_bound(
    problem: Problem, search: SearchState, settings: Settings, *, may_stop: bool
) -> float:
    """Return a lower bound on J from the working set, with the safeguards almost removed."""
    accuracy = settings.target_gap * _SOLVER_ACCURACY
    step = solve_step(
        problem,
        search.candidate,
        search.edges,
        settings.make_solver("finding a lower bound", accuracy=accuracy, may_stop=may_stop),
        margin=0.0,
        condition_number=search.candidate.condition_number * TRUST_RADIUS,
    )
    return 0.0 if step is None else get_valid_lower_bound(step, _COARSE_TARGET_GAP)


def has_converged(problem: Problem, search: SearchState, target_gap: float) -> bool:
    """Return whether the best design of `search` is zero, or within twice `target_gap` of optimal.

    The margin and the limit on the condition number may each cost `target_gap`.
    """
    is_zero = problem.compute_cost(search.best) < _ZERO_COST * search.initial_cost
    return is_zero or search.compute_optimality_gap(problem) <= 2 * target_gap


def choose_target_gap(outcome: Outcome, final_target_gap: float) -> float:
    """Return the target gap after `outcome`: coarse, and so fast, far from the optimum."""
    return max(final_target_gap, _COARSE_TARGET_GAP) if outcome is Outcome.FAR else final_target_gap


def is_worth_refining(new: SearchState, step: SolvedStep, final_target_gap: float) -> bool:
    """Return whether a coarse `step` violates no edge of `new`, and has cheap safeguards.

    A warm start from its solution takes a third of the interior-point steps of a new round.
    """
    is_near = (
        step.margin_cost <= _NEAR_MARGIN_COST and step.trust_sensitivity <= final_target_gap / 2
    )
    return is_near and new.worst_ratio < 1


def compute_refinement_margin(step: SolvedStep, margin: float, settings: Settings) -> float:
    """Reduce `margin` to cost half the target gap. The trust region may cost the other half."""
    narrowed = margin / max(2 * step.margin_cost / settings.target_gap, 1)
    required_margin = 2 * step.candidate.compute_required_margin(settings.min_margin)
    return min(max(narrowed, required_margin), margin)


def needs_accurate_round(problem: Problem, search: SearchState, final_target_gap: float) -> bool:
    """Return whether a coarse round left `search` with a larger gap than an accurate one would.

    If so the search continues, even if it is within twice `final_target_gap`.
    """
    return not has_converged(problem, search, _ACCURATE_GAP_FACTOR * final_target_gap / 4)


def is_infeasible(step: SolvedStep, margin: float) -> bool:
    """Return whether `step` violates the LMIs without `margin`, by more than the solver's error."""
    return step.violation > margin + _SOLVER_ERROR


def needs_wider_margin(step: SolvedStep, margin: float) -> bool:
    """Return whether the solver's error in `step` exceeds its half of `margin`.

    If the trust region is strongly active, the margin was unreachable, and must not grow.
    """
    return margin / 2 < step.violation < _SOLVER_ERROR and step.trust_sensitivity < 1


def get_valid_lower_bound(step: SolvedStep, target_gap: float) -> float:
    """Return the dual bound of `step` if the trust region is inactive, and otherwise 0.

    A variable that tends to zero is always at its lower limit, with a sensitivity of 1 /
    TRUST_RADIUS.
    """
    return step.lower_bound if step.trust_sensitivity < max(target_gap, 1 / TRUST_RADIUS) else 0.0


def merge_lower_bounds(old: float, new: float, best_cost: float) -> float:
    """Return the higher of `old` and `new`. An `old` above `best_cost` was only locally valid."""
    return max(new, old) if old <= best_cost else new


def may_drop_edges(new_bound: float, old_bound: float) -> bool:
    """Return whether `new_bound` exceeds `old_bound`. Dropping edges only then prevents cycling."""
    return new_bound > _BOUND_RISE * old_bound


def has_moved_far(problem: Problem, old: SearchState, new: SearchState) -> bool:
    """Return whether the best J or the candidate's J fell sharply from `old` to `new`."""
    is_large_step = problem.compute_cost(new.candidate) < _LARGE_STEP_RATIO * problem.compute_cost(
        old.candidate
    )
    return is_large_step or _design_has_improved(problem, old, new)


def has_diverged(old: SearchState, new: SearchState) -> bool:
    """Return whether `new` violates an edge severely, and by more than `old` did."""
    return new.worst_ratio > max(old.worst_ratio, _DIVERGENCE_RATIO)


def is_far_from_optimum(new: SearchState, step: SolvedStep, *, missed_edges: bool) -> bool:
    """Return whether `new` has a large violation in `missed_edges`, or the trust region binds."""
    return (
        missed_edges and new.worst_ratio > _FAR_RATIO
    ) or step.trust_sensitivity > _COARSE_TARGET_GAP


def has_progressed(problem: Problem, old: SearchState, new: SearchState) -> bool:
    """Return whether the best J or the optimality gap fell enough from `old` to `new`."""
    has_gap_decreased = new.compute_optimality_gap(
        problem
    ) < _PROGRESS_RATIO * old.compute_optimality_gap(problem)
    return has_gap_decreased or _design_has_improved(problem, old, new)


def _design_has_improved(problem: Problem, old: SearchState, new: SearchState) -> bool:
    return problem.compute_cost(new.best) < _PROGRESS_RATIO * problem.compute_cost(old.best)


def _format_status(problem: Problem, search: SearchState, round_index: int) -> str:
    """Return the progress message for round `round_index` of `search`."""
    if problem.has_fixed_gains:
        return f"analysing the gains, round {round_index + 1}"
    relative_gap = search.compute_optimality_gap(problem)
    state = f"{relative_gap:.2%} above the lower bound" if relative_gap < np.inf else "searching"
    return f"round {round_index + 1}, with {len(search.edges):,} scenarios: {state}"
