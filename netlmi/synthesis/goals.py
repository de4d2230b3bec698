"""The design of gains for one objective and a settling time, and the analysis of each bound.

One Lyapunov matrix for two bounds is conservative. So the gains are designed for one objective, and
then held fixed while each other bound gets its own matrix. That step is called analysis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.parts.gains import Gains
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import Schedule
from netlmi.certificate.claims import SETTLING_RATIO
from netlmi.core.arrays import Bools
from netlmi.errors import NoDesignError, SolverError
from netlmi.model.observability.detectability import find_undisturbed_states
from netlmi.sdp import STRUCTURED
from netlmi.synthesis.diagnosis import explain_conflict
from netlmi.synthesis.lmi.evaluate import compute_scheduled_gains
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.lmi.supply_rate import SupplyRate, build_variance_supply
from netlmi.synthesis.plan import Plan
from netlmi.synthesis.search.descent import SearchState, run_descent
from netlmi.synthesis.search.existence import InfeasibleError
from netlmi.synthesis.search.optimise import optimise_gains
from netlmi.synthesis.search.settling import compute_settling_time, prove_faster_decay
from netlmi.synthesis.search.start import build_initial_candidate, scale_to_outputs
from netlmi.synthesis.search.working_set import list_active_edges, make_working_set
from netlmi.synthesis.settings import Settings

type SupplyFactory = Callable[[Model, Schedule], SupplyRate]

_MAX_SETTLING_ATTEMPTS = 3  # each is a complete design, so only quick problems get more than one
_MIN_SETTLING_FRACTION = 0.85  # of the required settling time; slower gains barely lower the bound


@dataclass(frozen=True)
class CriterionLmis:
    """The supply rates of one criterion."""

    objective: SupplyFactory  # for the design of the gains
    rms: SupplyFactory  # for the proof of the bank's rms
    std: SupplyFactory | None = None  # for the proof of its std, if it has one


@dataclass(frozen=True, eq=False)
class Design:
    """Gains for every edge, and a proof of each bound. All proofs contain the same gains."""

    search: SearchState  # the search that found the gains
    settling_proof: Candidate
    rms_proof: Candidate
    std_proof: Candidate | None = None
    tradeoff: tuple[tuple[float, float], ...] = ()  # (rms², std²) of each design for `max_rms`


def design_gains(
    plan: Plan, lmis: CriterionLmis, settings: Settings, initial_edges: Sequence[int] = ()
) -> Design:
    """Return the best design for `lmis` that meets the settling time of `plan`.

    The design's lower bound ignores the settling time. `initial_edges` seeds the working set.
    """
    max_periods = int(plan.options.settling_time or 0)
    # Reserve half of the time for any analysis, which takes about as long as the design.
    design_settings = settings.halve_remaining_time() if max_periods or lmis.std else settings
    search, candidate = solve_plan(
        plan, build_plan_supply(plan, lmis.objective), design_settings, initial_edges
    )
    proof = candidate
    if max_periods:
        proof, periods = _prove_settling(
            plan, candidate, design_settings, sufficient_periods=max_periods
        )
        if periods > max_periods:
            return _design_for_settling_time(plan, lmis, search, settings, design_settings)
    design = analyse_gains(plan, lmis, search, candidate, settings, optimal_for=lmis.objective)
    return replace(design, settling_proof=proof)


def _design_for_settling_time(
    plan: Plan,
    lmis: CriterionLmis,
    unconstrained: SearchState,
    settings: Settings,
    design_settings: Settings,
) -> Design:
    """Design with a decay rate in the LMIs, since `unconstrained` settles too slowly.

    Gains usually settle sooner than the P of their design proves, so later attempts request a
    longer time.
    """
    max_periods = int(plan.options.settling_time or 0)
    target_time = float(max_periods)
    for attempt in range(_MAX_SETTLING_ATTEMPTS if plan.size.is_quick else 1):
        supply = build_plan_supply(plan, lmis.objective, settling_time=target_time)
        search, candidate = solve_plan(
            plan, supply, design_settings, list_active_edges(unconstrained.working_set)
        )
        proof, periods = _prove_settling(plan, candidate, design_settings, sufficient_periods=0)
        if periods <= max_periods or attempt == 0:
            best = search, candidate, proof
        if (
            _MIN_SETTLING_FRACTION * max_periods < periods <= max_periods
            or design_settings.is_past_deadline
        ):
            break
        # Target the middle of the acceptable range.
        target_time = max(
            target_time * (1 + _MIN_SETTLING_FRACTION) / 2 * max_periods / periods, max_periods
        )
    search, candidate, proof = best
    search = replace(search, lower_bound=unconstrained.lower_bound)
    return replace(analyse_gains(plan, lmis, search, candidate, settings), settling_proof=proof)


def build_plan_supply(
    plan: Plan, build_supply: SupplyFactory, settling_time: float | None = None
) -> SupplyRate:
    """Call `build_supply` for `plan`, and add the decay of `settling_time` if it is given."""
    if build_supply is build_variance_supply:
        supply = build_supply(plan.exact_model, plan.schedule)
    else:
        supply = _tie_multipliers(build_supply(plan.model, plan.schedule), plan.ties.tied)
    return (
        replace(supply, decay=SETTLING_RATIO ** (1 / int(settling_time)))
        if settling_time
        else supply
    )


def _tie_multipliers(supply: SupplyRate, tied: Bools) -> SupplyRate:
    """Return `supply` with all `tied` channels using the multipliers of the first tied channel."""
    if not tied.any():
        return supply
    representative = np.arange(len(supply.cost))
    for index in (supply.disturbance_index, supply.old_disturbance_index):
        representative[index[tied]] = index[tied][0]
    retained, renumbered = np.unique(representative, return_inverse=True)
    return replace(
        supply,
        cost=supply.cost[retained],
        noise_index=renumbered[supply.noise_index],
        disturbance_index=renumbered[supply.disturbance_index],
        old_disturbance_index=renumbered[supply.old_disturbance_index],
    )


def build_problem(plan: Plan, supply: SupplyRate, *, has_fixed_gains: bool = False) -> Problem:
    """Return the LMI problem of `plan` and `supply`. Free gains need only the dominating edges."""
    edges = np.arange(len(plan.dominating_edge))
    is_variance_only = supply.bounds_variance and supply.epsilon_index is None
    model = plan.exact_model if is_variance_only else plan.model
    return Problem(
        model,
        plan.schedule,
        supply,
        edges=edges if has_fixed_gains else edges[plan.dominating_edge == edges],
        edges_per_round=plan.size.edges_per_round,
        has_fixed_gains=has_fixed_gains,
        undisturbed=find_undisturbed_states(model) if supply.decay == 1 else (),
    )


def solve_plan(
    plan: Plan, supply: SupplyRate, settings: Settings, initial_edges: Sequence[int] = ()
) -> tuple[SearchState, Candidate]:
    """Optimise `plan` for `supply`, and return the search and its best candidate with all gains.

    Raise NoDesignError if the LMIs are infeasible.
    """
    problem = build_problem(plan, supply)
    candidate = build_initial_candidate(problem, plan.gain_template)
    working_set = make_working_set(
        np.intersect1d(initial_edges, problem.edges).astype(int).tolist()
    )
    start = SearchState(
        candidate, initial_cost=problem.compute_cost(candidate), working_set=working_set
    )
    try:
        search = optimise_gains(problem, plan, start, settings)
    except InfeasibleError as conflict:
        raise NoDesignError(explain_conflict(problem, plan, start, settings, conflict)) from None
    return search, recover_gains(plan, problem, search, settings)


def recover_gains(
    plan: Plan, problem: Problem, search: SearchState, settings: Settings
) -> Candidate:
    """Return the best candidate of `search` with a gain for every edge.

    Each edge uses the Lyapunov matrices of its dominating edge.
    """
    best = search.best
    assert best is not None
    best = replace(
        best, entry=best.entry[plan.dominating_edge], exit=best.exit[plan.dominating_edge]
    )
    if best.gains is not None:
        return best
    edges = np.arange(len(plan.dominating_edge))
    settings.progress(f"computing {len(edges):,} gains")
    values = compute_scheduled_gains(
        problem, best, best.compute_required_margin(settings.min_margin)
    )
    return replace(best, gains=Gains("scheduled", plan.options.group_by, values[:, None], edges))


def analyse_gains(
    plan: Plan,
    lmis: CriterionLmis,
    search: SearchState,
    candidate: Candidate,
    settings: Settings,
    *,
    optimal_for: SupplyFactory | None = None,
) -> Design:
    """Prove each bound in `lmis` for the gains of `candidate`.

    For the supply rate `optimal_for`, `candidate` itself is the best proof.
    """

    def prove_bound(build_supply: SupplyFactory) -> Candidate:
        if build_supply is optimal_for:
            return candidate
        problem = build_problem(plan, build_plan_supply(plan, build_supply), has_fixed_gains=True)
        scaled = scale_to_outputs(problem, candidate)
        working_set = make_working_set(list_active_edges(search.working_set))
        start = SearchState(
            scaled, initial_cost=problem.compute_cost(scaled), working_set=working_set
        )
        analysis = run_descent(problem, start, settings)
        has_fallback = plan.options.solver == "auto" and settings.solver != STRUCTURED
        if has_fallback and analysis.compute_optimality_gap(problem) > settings.tolerance:
            analysis = run_descent(problem, analysis, replace(settings, solver=STRUCTURED))
        if analysis.best is None:
            raise SolverError(f"the solver ({settings.solver}) could not analyse the gains.")
        return analysis.best

    return Design(
        search,
        settling_proof=candidate,
        rms_proof=prove_bound(lmis.rms),
        std_proof=prove_bound(lmis.std) if lmis.std else None,
    )


def shorten_settling_proof(plan: Plan, design: Design, settings: Settings) -> Design:
    """Return `design` with a proof of a shorter settling time, if finding one is cheap."""
    size = replace(plan.size, link_count=len(design.rms_proof.links))
    # The matrices of a variance design prove a poor decay rate, so allow more time for it.
    is_worthwhile = size.is_quick or (design.std_proof is not None and size.is_affordable)
    if not (settings.is_thorough and is_worthwhile):
        return design
    proof = prove_faster_decay(_build_decay_problem(plan), design.settling_proof, settings)
    return replace(design, settling_proof=proof)


def _prove_settling(
    plan: Plan, candidate: Candidate, settings: Settings, *, sufficient_periods: int
) -> tuple[Candidate, float]:
    """Return a proof of the settling time of `candidate`'s gains, and that time in periods.

    The proof is `candidate` itself if that proves at most `sufficient_periods`.
    """
    problem = _build_decay_problem(plan)
    is_too_slow = (
        compute_settling_time(problem, candidate, settings.min_margin) > sufficient_periods
    )
    if is_too_slow and replace(plan.size, link_count=len(candidate.links)).is_affordable:
        candidate = prove_faster_decay(problem, candidate, settings)
    return candidate, compute_settling_time(problem, candidate, settings.min_margin)


def _build_decay_problem(plan: Plan) -> Problem:
    """Return the problem of `plan` with fixed gains.

    The decay does not depend on the supply rate.
    """
    return build_problem(plan, build_plan_supply(plan, build_variance_supply), has_fixed_gains=True)
