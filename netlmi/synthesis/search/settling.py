"""Lyapunov matrices that prove a short settling time for given gains.

The minimum decay with F'PF ⪯ decay^N · R is a generalised eigenvalue problem. Dinkelbach's method
solves it: maximise the margin at the current decay, and update the decay from the result.
"""

from dataclasses import replace

import numpy as np

from netlmi.certificate.claims import SETTLING_RATIO
from netlmi.certificate.rounding import EPSILON
from netlmi.core.arrays import Floats
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.search.stability import build_stability_problem, maximise_margin
from netlmi.synthesis.search.working_set import WorkingSet, add_violated_edges
from netlmi.synthesis.settings import Settings

_STEPS = 3  # an approximate settling time suffices
_ACCURACY = 1e-3
_CONDITION_GROWTH = 10  # per step; a faster decay needs a worse P, which must stay verifiable


def compute_settling_time(problem: Problem, candidate: Candidate, min_margin: float) -> float:
    """Return the periods in which `candidate` proves that the error falls a hundredfold."""
    decay = _compute_decay_rates(build_stability_problem(problem), candidate, min_margin).max()
    return np.log(SETTLING_RATIO) / np.log(max(decay, EPSILON)) if decay < 1 else np.inf


def prove_faster_decay(problem: Problem, candidate: Candidate, settings: Settings) -> Candidate:
    """Return `candidate`, or one with the same gains whose matrices prove a faster decay."""
    problem = build_stability_problem(problem)
    candidate = replace(candidate, gamma=np.ones(1))
    best = candidate
    working_set: WorkingSet = {}
    rates = _compute_decay_rates(problem, candidate)
    decay = max(rates.max(), EPSILON)
    for _ in range(_STEPS):
        if settings.is_past_deadline:
            break
        working_set = add_violated_edges(problem, candidate, working_set, rates / decay + _ACCURACY)
        margin = maximise_margin(
            replace(problem, supply=replace(problem.supply, decay=decay)),
            candidate,
            working_set,
            settings.make_solver("finding the settling time", accuracy=_ACCURACY, may_stop=True),
            condition_number=best.condition_number * _CONDITION_GROWTH,
        )
        if margin is None:
            break
        candidate = margin.candidate
        rates = _compute_decay_rates(problem, candidate)
        if 0 < rates.max() < decay:
            best = candidate
            decay = rates.max()
    return best


def _compute_decay_rates(problem: Problem, candidate: Candidate, min_margin: float = 0.0) -> Floats:
    """Return the factor by which e'Pe of `candidate` decays per period, for each edge."""
    ratios = compute_lmi_ratios(
        problem, candidate, problem.edges, candidate.compute_required_margin(min_margin)
    )
    return ratios ** (1 / problem.schedule.gap_of(problem.edges))
