"""The stability LMIs, and the maximum margin with which they hold.

With no signals an edge's LMI is F'PF ≺ R, where F is the part of Z − L Y that acts on e. It is
homogeneous, so its maximum margin always exists, and may be negative.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import schur

from netlmi import sdp
from netlmi.model.units import rescale_matrix
from netlmi.synthesis.lmi.blocks import EdgeLmis, build_lower_limit
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.lmi.supply_rate import build_hinf_supply
from netlmi.synthesis.search.step import TRUST_RADIUS
from netlmi.synthesis.search.working_set import WorkingSet
from netlmi.synthesis.settings import Solver

SIGNIFICANT_MARGIN = 1e-7  # a thousand times the solver's accuracy for a margin
_SLOW_POLE = 0.999  # far enough from 1 that rounding does not split a repeated pole across it
# T is at most 1, so the cost 2 − t stays positive, as a relative accuracy needs.
_OFFSET = 2


@dataclass(frozen=True, eq=False)
class StabilityMargin:
    """The maximum t such that the LMI of each edge in a working set is ⪰ t·I."""

    candidate: Candidate
    working_set: WorkingSet
    value: float
    upper_bound: float  # dual bound on t, for P̃ up to TRUST_RADIUS

    @property
    def is_negative(self) -> bool:
        """Whether the duals prove that t is negative, beyond the solver's error."""
        return self.upper_bound < -SIGNIFICANT_MARGIN

    @property
    def refutes_stability(self) -> bool:
        """Whether t is negative, or is zero because the error is at best marginally stable."""
        return self.is_negative or abs(self.value) < SIGNIFICANT_MARGIN


def build_stability_problem(problem: Problem) -> Problem:
    """Return `problem` without noises, disturbances and outputs."""
    model = problem.model
    model = replace(model, B=model.B[:, :0], noise_rms=np.zeros_like(model.noise_rms))
    supply = build_hinf_supply(model, problem.schedule)
    supply = replace(supply, output_periods=0, decay=problem.supply.decay)
    return replace(problem, model=model, supply=supply)


def restrict_to_slow_modes(problem: Problem, candidate: Candidate) -> tuple[Problem, Candidate]:
    """Restrict the stability `problem` and `candidate` to unstable and slowly decaying modes.

    If the restricted problem is infeasible, so is the full one. For scheduled gains the converse
    holds too, since the other modes decay with a zero gain.
    """
    problem = build_stability_problem(problem)
    model = problem.model
    unit = np.diag(candidate.matrices[0]) ** -0.5
    radius = _SLOW_POLE * np.sqrt(problem.supply.decay)
    T, U, count = schur(
        rescale_matrix(model.A, unit), sort=lambda re, im: np.hypot(re, im) > radius
    )
    basis = U[:, :count] * unit[:, None]
    slow = replace(
        model, A=T[:count, :count], B=model.B[:count], Cy=model.Cy @ basis, rows=model.rows @ basis
    )
    restricted = replace(candidate, matrices=basis.T @ candidate.matrices @ basis, gains=None)
    return replace(problem, model=slow), restricted


def maximise_margin(
    problem: Problem,
    candidate: Candidate,
    working_set: WorkingSet,
    solve: Solver,
    *,
    condition_number: float,
) -> StabilityMargin | None:
    """Maximise t on `working_set` with I / TRUST_RADIUS ⪯ P̃ ⪯ I. Return None if `solve` fails.

    t is in units of the worst ratio of `candidate`, if that is above 1.
    """
    edges = np.array(sorted(working_set))
    lmis = EdgeLmis(problem, candidate, edges)
    unit = max(compute_lmi_ratios(problem, candidate, edges).max(), 1)
    edge_by_block = {}
    for block, edge in lmis.edge_by_block.items():
        identity = np.eye(block.dim)
        slack = sdp.ScalarTerm.from_rows(identity, scalars=0, weights=unit)  # x[0] is _OFFSET − t
        edge_by_block[sdp.Block(-_OFFSET * unit * identity, block.terms, (slack,))] = edge
    lower_blocks, upper_blocks = lmis.build_trust_region(1 / TRUST_RADIUS, 1.0, scalar_count=0)
    limit = lmis.build_condition_limit(condition_number, first_scalar=1, maximum=1.0)
    essential = (*edge_by_block, *lmis.links, *lower_blocks, build_lower_limit(0, 0.0))
    safeguards = (*upper_blocks, *limit.lower, *limit.upper, *limit.scalar_limits)
    cost = np.eye(1 + problem.n)[0]

    solution = solve(sdp.Program(cost, essential + safeguards))
    if solution is None or solution.violation > unit / TRUST_RADIUS:
        return None
    sensitivities: WorkingSet = defaultdict(float)
    for block, edge in edge_by_block.items():
        sensitivities[edge] += float(np.trace(solution.duals[block]))
    constants = {block: block.constant for block in essential}
    return StabilityMargin(
        candidate=replace(
            lmis.recover_candidate(solution, minimum=1 / TRUST_RADIUS), gamma=candidate.gamma
        ),
        working_set=dict(sensitivities),
        value=_OFFSET - float(solution.scalars[0]),
        upper_bound=_OFFSET - sdp.compute_dual_bound(cost, constants, solution, TRUST_RADIUS),
    )
