"""The interface of a horizon criterion, and the relaxation of an infeasible program."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from netlmi import sdp
from netlmi.core.arrays import Floats
from netlmi.synthesis.horizon.knots import Knots
from netlmi.synthesis.horizon.problem import HorizonProblem
from netlmi.synthesis.horizon.timers import ScaleEstimate, TimerLmis
from netlmi.synthesis.settings import Solver


@dataclass(frozen=True, eq=False)
class Proof:
    """The criterion-specific part of a proof, in the coordinates of `TimerLmis.problem`."""

    factor: float  # multiplies the timers' matrices and slacks
    # The quadratic form in (e, w) that bounds the slacks, before `factor`.
    period_supply: Floats
    gamma_v: list[Floats]  # for each packet
    gamma_w: Floats
    gamma_recent: Floats  # of the disturbances since the horizon
    output_weight: Floats
    tangent_rows: list[Floats]  # for each packet, J at each knot
    G: dict[int, Floats] = field(default_factory=dict)  # by age
    R: dict[int, Floats] = field(default_factory=dict)  # by age, before `factor`
    lag_gamma: Floats | None = None  # Λ, as in `GridProof`


@dataclass(frozen=True, eq=False)
class Formulation:
    """One program. The square of the bound is `unit` times its cost."""

    lmis: TimerLmis
    program: sdp.Program
    unit: float
    extract_proof: Callable[[sdp.Solution], Proof]


@dataclass(frozen=True)
class HorizonCriterion:
    """The LMI formulation of one criterion."""

    # Returns the lengths of the spans that follow the timers' spans.
    list_extra_spans: Callable[[HorizonProblem], list[int]]
    # The float is the margin.
    formulate: Callable[[HorizonProblem, Knots, float, ScaleEstimate], Formulation]


def solve_relaxed(formulation: Formulation, penalty: float, solver: Solver) -> sdp.Solution | None:
    """Solve `formulation` with each piece's LMIs relaxed by ρ, at the cost `penalty` · ρ.

    The relaxed program is always feasible, and ρ is 0 if the original is feasible and `penalty` is
    high enough. The result is a point of the original program, with a violation of about ρ.
    """
    program = formulation.program
    rho = len(program.cost)  # the index of a new scalar: ρ times the penalty

    relaxed = {block: block for block in program.blocks}
    for span in formulation.lmis.pieces:
        for block in (block for piece in span for step in piece for block in step):
            violation_term = sdp.ScalarTerm.from_rows(np.eye(block.dim), rho, 1 / penalty)
            relaxed[block] = replace(block, scalar_terms=(*block.scalar_terms, violation_term))
    positive = sdp.Block(np.zeros((1, 1)), (), (sdp.ScalarTerm.from_rows(np.eye(1), rho),))
    solution = solver(sdp.Program(np.append(program.cost, 1), (*relaxed.values(), positive)))
    if solution is None:
        return None
    return sdp.Solution(
        matrices=solution.matrices,
        scalars=solution.scalars[:rho],
        duals={block: solution.duals[relaxed[block]] for block in program.blocks},
        violation=solution.violation + float(solution.scalars[rho]) / penalty,
    )
