"""The mixed H₂/H∞ design for `max_rms`: the minimum variance subject to a cap on rms."""

import math
from collections.abc import Sequence
from dataclasses import replace

from netlmi.bank.criteria import GUARANTEED, VARIANCE
from netlmi.bank.parts.tolerances import compute_output_margin
from netlmi.core.formatting import format_upper_bound
from netlmi.errors import NoDesignError
from netlmi.synthesis.goals import (
    CriterionLmis,
    Design,
    analyse_gains,
    build_plan_supply,
    build_problem,
    design_gains,
    recover_gains,
    solve_plan,
)
from netlmi.synthesis.lmi.supply_rate import build_hinf_supply, build_mixed_supply
from netlmi.synthesis.lmi.variance import normalise_variance
from netlmi.synthesis.plan import Plan
from netlmi.synthesis.plan.choices import has_rms_cap
from netlmi.synthesis.search.descent import SearchState, run_descent
from netlmi.synthesis.settings import Settings

_MAX_ATTEMPTS = 3  # each is a complete design with two analyses
_FINE_TOLERANCE = 1e-5  # for a cap within the normal tolerance of the minimum rms
_ROUNDING = 1e-12  # relative reserve, since the bank's rms is summed in other units
_ACCEPTED_SLACK = 4  # in tolerances of J below the cap; half as many of rms
_MAX_ALLOWANCE_GROWTH = 4  # per attempt, since the secant step is an extrapolation


def design_within_max_rms(
    plan: Plan, lmis: CriterionLmis, settings: Settings, initial_edges: Sequence[int] = ()
) -> Design:
    """Return the minimum-variance design of `plan` whose rms is within any `max_rms`.

    A relative cap multiplies the lowest rms, which an H∞ design on the same plan finds. Raise
    NoDesignError if no design reaches an absolute cap.
    """
    variance_design = design_gains(plan, lmis, settings, initial_edges)
    if not has_rms_cap(plan.options):
        return variance_design
    cost = build_plan_supply(plan, build_hinf_supply).cost

    def get_squared_rms(design: Design) -> float:
        """Return the scaled rms² of `design`."""
        return float(cost @ design.rms_proof.gamma)

    variance_cost = get_squared_rms(variance_design)
    if plan.options.max_rms and variance_cost <= _scale_cap(plan, plan.options.max_rms):
        return variance_design
    hinf_lmis = replace(lmis, objective=build_hinf_supply)
    hinf_design = design_gains(plan, hinf_lmis, settings)
    cap = _resolve_cap(plan, min_cost=min(get_squared_rms(hinf_design), variance_cost))
    if variance_cost <= cap:
        return variance_design
    if hinf_design.search.lower_bound <= cap < get_squared_rms(hinf_design):
        fine_settings = replace(settings, target_gap=_FINE_TOLERANCE / 5, tolerance=_FINE_TOLERANCE)
        hinf_design = min(
            hinf_design, design_gains(plan, hinf_lmis, fine_settings), key=get_squared_rms
        )
    if cap < get_squared_rms(hinf_design):
        raise _build_cap_error(
            plan,
            hinf_cost=get_squared_rms(hinf_design),
            variance_cost=variance_cost,
        )

    start = hinf_design.search
    if plan.options.settling_time:  # the mixed design's single P must prove the decay too
        supply = build_plan_supply(plan, build_hinf_supply, plan.options.settling_time)
        start, _ = solve_plan(plan, supply, settings.halve_remaining_time())
    # Analysis proves a lower rms than the mixed design's constraint. So a secant search finds the
    # allowance, in log J above the minimum, at which the analysed rms equals the cap.
    designs = [variance_design, hinf_design]
    target_allowance = math.log(cap / get_squared_rms(hinf_design) * (1 - settings.tolerance))
    allowance = target_allowance
    for _ in range(_MAX_ATTEMPTS):
        if allowance <= 0 or settings.is_past_deadline:
            break
        mixed = _design_mixed(plan, lmis, start, allowance, settings)
        if mixed is None:
            break
        designs.append(mixed)
        if cap * (1 - _ACCEPTED_SLACK * settings.tolerance) < get_squared_rms(mixed) <= cap:
            break
        allowance *= target_allowance / max(
            math.log(get_squared_rms(mixed) / get_squared_rms(hinf_design)),
            target_allowance / _MAX_ALLOWANCE_GROWTH,
        )

    best = min((design for design in designs if get_squared_rms(design) <= cap), key=_get_variance)
    return replace(
        best,
        search=replace(best.search, lower_bound=variance_design.search.lower_bound),
        tradeoff=tuple(
            sorted((get_squared_rms(design), _get_variance(design)) for design in designs)
        ),
    )


def _scale_cap(plan: Plan, max_rms: float) -> float:
    """Convert `max_rms` in the user's units to a cap on the scaled rms² of `plan`'s LMIs."""
    available_rms = max(max_rms - compute_output_margin(plan.tolerances), 0)
    return (available_rms / plan.scaling.output) ** 2 * (1 - _ROUNDING)


def _resolve_cap(plan: Plan, min_cost: float) -> float:
    """Return the cap of `plan` on the scaled rms², whose lowest possible value is `min_cost`."""
    if plan.options.max_rms:
        return _scale_cap(plan, plan.options.max_rms)
    assert plan.options.max_rms_ratio is not None
    min_rms = math.sqrt(min_cost) * plan.scaling.output + compute_output_margin(plan.tolerances)
    # Rounding must not make a cap of 100% infeasible.
    return max(_scale_cap(plan, plan.options.max_rms_ratio * min_rms), min_cost)


def _design_mixed(
    plan: Plan, lmis: CriterionLmis, hinf_search: SearchState, allowance: float, settings: Settings
) -> Design | None:
    """Minimise the variance with one P for both bounds, or return None if the solver fails.

    The log of the H∞ cost may exceed that of `hinf_search` by `allowance`.
    """
    start = hinf_search.best
    assert start is not None
    hinf = build_plan_supply(plan, build_hinf_supply, plan.options.settling_time)
    cap = float(hinf.cost @ start.gamma) * math.exp(allowance)
    supply, gamma = build_mixed_supply(plan.model, plan.schedule, cap, start.gamma)
    problem = build_problem(plan, replace(supply, decay=hinf.decay))
    candidate = normalise_variance(problem, replace(start, gamma=gamma))
    search = replace(
        hinf_search,
        candidate=candidate,
        initial_cost=problem.compute_cost(candidate),
        best=None,
        lower_bound=0.0,
    )
    search = run_descent(problem, search, settings)
    if search.best is None:
        return None
    return analyse_gains(
        plan, lmis, search, recover_gains(plan, problem, search, settings), settings
    )


def _get_variance(design: Design) -> float:
    assert design.std_proof is not None
    return float(design.std_proof.gamma[0])


def _build_cap_error(plan: Plan, *, hinf_cost: float, variance_cost: float) -> NoDesignError:
    """Return the error for too low a cap. It names a feasible cap, from the two scaled rms²."""
    min_rms = math.sqrt(min(hinf_cost, variance_cost)) * plan.scaling.output * (1 + 10 * _ROUNDING)
    min_rms += compute_output_margin(plan.tolerances) * (1 + _ROUNDING)
    criterion = GUARANTEED if hinf_cost < variance_cost else VARIANCE
    return NoDesignError(
        f"no design was found with rms at most {plan.options.max_rms:g}: the least max_rms is "
        f"{format_upper_bound(min_rms)}, which the criterion {criterion.name} reaches."
    )
