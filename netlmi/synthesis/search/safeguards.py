"""The extra constraints of a step, which make its solution verifiable.

The certificate's rounding allowance grows with the condition number of P. So each LMI must hold
with a margin, and the condition number is limited. Both raise J. These rules tune them from their
dual sensitivities, so that together they cost about the target gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.certificate.rounding import EPSILON
from netlmi.synthesis.lmi.problem import MARGIN_SAFETY_FACTOR, Candidate
from netlmi.synthesis.search.step import BOUND_MAGNIFICATION, TRUST_RADIUS, SolvedStep
from netlmi.synthesis.search.working_set import WorkingSet

MAX_MARGIN = 0.05  # a candidate that needs more is too ill-conditioned to be a design
INITIAL_CONDITION_NUMBER = 1e7  # needs a margin near 1e-7, whose cost is usually negligible
_INITIAL_MARGIN = 1e-4  # used until a step has measured the cost of the margin
# The limit constrains P between two diagonal matrices, which differs from
# `Candidate.condition_number` by at most about this factor.
_HEADROOM = 4
_MAX_LIMIT_GROWTH = 100  # per round, since a sensitivity is only locally valid
_MARGIN_DIVISOR = 10  # later margins are this many times below one that caused a failure
_NEGLIGIBLE_FRACTION = 0.25  # of the target gap; a limit that costs less is not raised


@dataclass(frozen=True)
class Safeguards:
    """The safeguards of the next step, and their limits from earlier steps."""

    margin: float = _INITIAL_MARGIN  # each LMI is ⪰ margin·I
    # Limit for each P, after diagonal scaling.
    condition_number: float = INITIAL_CONDITION_NUMBER
    min_condition_number: float = 1.0  # a lower limit is known to be too expensive
    max_margin: float = 1.0  # a larger margin is known to be too expensive


def compute_reachable_condition_number(safeguards: Safeguards, candidate: Candidate) -> float:
    """Return the limit of `safeguards`, raised if one step from `candidate` cannot reach it."""
    return max(safeguards.condition_number, candidate.condition_number / np.sqrt(TRUST_RADIUS))


def compute_affordable_margin(
    safeguards: Safeguards, working_set: WorkingSet, target_gap: float
) -> float:
    """Return the largest margin that raises J by at most `target_gap`, for `working_set`."""
    sensitivity = sum(working_set.values())
    if not sensitivity:
        return safeguards.margin
    return min(target_gap / max(sensitivity, 1), safeguards.max_margin)


def choose_step_safeguards(
    safeguards: Safeguards,
    candidate: Candidate,
    working_set: WorkingSet,
    *,
    target_gap: float,
    min_margin: float,
) -> Safeguards:
    """Return `safeguards` with an affordable margin that is at least twice the rounding needs."""
    condition_number = compute_reachable_condition_number(safeguards, candidate)
    improvement = min(_HEADROOM * condition_number / candidate.condition_number, 1)
    rounding = candidate.compute_required_margin() * improvement
    margin = max(
        compute_affordable_margin(safeguards, working_set, target_gap), min_margin, 2 * rounding
    )
    return replace(safeguards, margin=min(margin, MAX_MARGIN), condition_number=condition_number)


def balance_condition_number(
    safeguards: Safeguards, step: SolvedStep, *, target_gap: float, final_target_gap: float
) -> Safeguards:
    """Adjust the condition limit after `step`. A higher one lowers J, but needs more margin."""
    n = step.candidate.matrices.shape[1]
    margin_per_unit = MARGIN_SAFETY_FACTOR * 4 * n * EPSILON  # as in `rounding_allowance`
    margin_sensitivity = max(sum(step.working_set.values()), 1)
    cost_of_margin = margin_per_unit * safeguards.condition_number * margin_sensitivity
    cost_of_limit = BOUND_MAGNIFICATION * step.condition_sensitivity
    if cost_of_limit > _NEGLIGIBLE_FRACTION * target_gap:
        # One cost rises with the limit and the other falls, so their sum is minimal at equality.
        factor = min(np.sqrt(cost_of_limit / cost_of_margin), _MAX_LIMIT_GROWTH)
    else:
        factor = min(final_target_gap / cost_of_margin, 1)
    min_limit = safeguards.min_condition_number
    if factor > 1:  # returning to this limit could make the search cycle
        min_limit = max(min_limit, safeguards.condition_number * min(factor, _HEADROOM))
    max_verifiable = MAX_MARGIN / _HEADROOM / margin_per_unit
    limit = min(max(safeguards.condition_number * factor, min_limit), max_verifiable)
    return replace(safeguards, condition_number=float(limit), min_condition_number=min_limit)


def reset_min_condition_number(safeguards: Safeguards) -> Safeguards:
    """Return `safeguards` without a minimum for the condition limit."""
    return replace(safeguards, min_condition_number=1.0)


def relax_safeguards(safeguards: Safeguards, candidate: Candidate) -> Safeguards:
    """Relax `safeguards` after a failed step, so that a feasible `candidate` satisfies them."""
    min_limit = safeguards.min_condition_number
    if candidate.condition_number > safeguards.condition_number:  # the limit may be the cause
        min_limit = max(min_limit, _HEADROOM * safeguards.condition_number)
    return Safeguards(
        margin=safeguards.margin / TRUST_RADIUS,
        condition_number=max(safeguards.condition_number, _HEADROOM * candidate.condition_number),
        min_condition_number=min_limit,
        max_margin=safeguards.margin / _MARGIN_DIVISOR,
    )
