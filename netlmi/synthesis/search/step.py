"""One semidefinite program on a working set: a candidate, a lower bound, and dual sensitivities."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from netlmi import sdp
from netlmi.core.arrays import Ints
from netlmi.sdp import Block, ScalarTerm
from netlmi.synthesis.lmi.blocks import EdgeLmis
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.lmi.variance import build_variance_epigraph, normalise_variance
from netlmi.synthesis.search.working_set import WorkingSet
from netlmi.synthesis.settings import Solver

# The maximum factor on any P or γ in one step. With noise-free sensors, P would otherwise diverge.
TRUST_RADIUS = 1e3
# The lower bound holds for variables up to this multiple of the sum of the last two candidates. A
# larger radius would magnify the solver's residuals more.
BOUND_RADIUS = 4
# A constraint that the bound omits lowers it by up to this multiple of its cost in J.
BOUND_MAGNIFICATION = 2 * BOUND_RADIUS


@dataclass(frozen=True, eq=False)
class StepProgram:
    """The program of one step, and the roles of its blocks."""

    problem: Problem
    previous_cost: float  # the J of the candidate, which is the unit of the program's cost
    margin: float
    lmis: EdgeLmis
    program: sdp.Program
    unmargined_blocks: dict[Block, Block]  # maps each edge's block with the margin to that without
    other_blocks: list[Block]  # all blocks but those of the edges and the safeguards
    trust_region: list[Block]
    condition_blocks: list[Block]


@dataclass(frozen=True, eq=False)
class SolvedStep:
    """The result of one step. A sensitivity is the decrease of log J per unit of slack."""

    candidate: Candidate
    lower_bound: float  # on J, with no margin, trust region or limit on the condition number
    violation: float  # the largest constraint violation of the solver's point
    working_set: WorkingSet  # with each edge's sensitivity to the margin
    trust_sensitivity: float  # to log TRUST_RADIUS
    condition_sensitivity: float  # to the log of the condition number
    margin_cost: float = 0.0  # the fraction of J that the margin adds
    step_program: StepProgram | None = None  # with `solution`, the warm start of `refine_step`
    solution: sdp.Solution | None = None


def solve_step(
    problem: Problem,
    candidate: Candidate,
    edges: Ints,
    solve: Solver,
    *,
    margin: float,
    condition_number: float,
) -> SolvedStep | None:
    """Minimise J near `candidate`, under the LMIs of `edges`. Return None if `solve` fails."""
    step_program = _build_step_program(problem, candidate, edges, margin, condition_number)
    solution = solve(step_program.program)
    return None if solution is None else _read_step(step_program, solution)


def refine_step(
    step: SolvedStep, solve: Callable[..., sdp.Solution | None], *, margin: float
) -> SolvedStep:
    """Solve `step` again with the more accurate `solve`, a warm start and no larger a `margin`."""
    assert step.step_program is not None and step.solution is not None
    coarse = step.step_program
    unmargined_blocks = _add_margins(coarse.problem, coarse.unmargined_blocks.values(), margin)
    renamed = dict(zip(coarse.unmargined_blocks, unmargined_blocks, strict=True))
    blocks = tuple(renamed.get(block, block) for block in coarse.program.blocks)
    program = sdp.Program(coarse.program.cost, blocks)
    duals = {renamed.get(block, block): dual for block, dual in step.solution.duals.items()}
    solution = solve(program, start=replace(step.solution, duals=duals))
    if solution is None:
        return step
    return _read_step(
        replace(coarse, margin=margin, program=program, unmargined_blocks=unmargined_blocks),
        solution,
    )


def _build_step_program(
    problem: Problem, candidate: Candidate, edges: Ints, margin: float, condition_number: float
) -> StepProgram:
    lmis = EdgeLmis(problem, candidate, edges)
    multiplier_count = len(candidate.gamma)
    unmargined_blocks = _add_margins(problem, lmis.edge_by_block, margin)
    other_blocks = lmis.links + _build_multiplier_blocks(problem, candidate)
    if problem.supply.bounds_variance:
        other_blocks += build_variance_epigraph(problem, candidate, lmis.variables)
    lower_blocks, upper_blocks = lmis.build_trust_region(
        1 / TRUST_RADIUS, TRUST_RADIUS, scalar_count=multiplier_count
    )
    limit = lmis.build_condition_limit(
        condition_number, first_scalar=multiplier_count, maximum=TRUST_RADIUS
    )
    trust_region = lower_blocks + upper_blocks + limit.scalar_limits
    J = problem.compute_cost(candidate)
    cost = np.append(problem.supply.cost * candidate.gamma / J, np.zeros(problem.n))

    blocks = (*unmargined_blocks, *other_blocks, *trust_region, *limit.lower, *limit.upper)
    return StepProgram(
        problem,
        previous_cost=J,
        margin=margin,
        lmis=lmis,
        program=sdp.Program(cost, blocks),
        unmargined_blocks=unmargined_blocks,
        other_blocks=other_blocks,
        trust_region=trust_region,
        condition_blocks=limit.lower,
    )


def _read_step(step_program: StepProgram, solution: sdp.Solution) -> SolvedStep:
    problem = step_program.problem
    lmis = step_program.lmis
    unmargined_blocks = step_program.unmargined_blocks
    J = step_program.previous_cost
    candidate = lmis.recover_candidate(solution, minimum=1 / TRUST_RADIUS)

    def compute_sensitivity(block: Block, part: Block) -> float:
        """Return the change of log J per unit change of the log of this `part` of `block`."""
        return (
            abs(float(np.vdot(solution.duals[block], solution.evaluate_block(part))))
            * J
            / problem.compute_cost(candidate)
        )

    working_set: WorkingSet = defaultdict(float)
    magnification = BOUND_MAGNIFICATION if problem.undisturbed else 1
    for block, unmargined in unmargined_blocks.items():
        R_and_Gamma = Block(np.zeros_like(block.constant), block.terms[:1], block.scalar_terms[:1])
        working_set[lmis.edge_by_block[unmargined]] += (
            compute_sensitivity(block, R_and_Gamma) * magnification
        )

    if problem.undisturbed:
        margin_sensitivity = sum(working_set.values())
    else:  # the margin is relative to the previous matrices, which may differ from the new
        traces = sum(float(np.trace(solution.duals[block])) for block in unmargined_blocks)
        margin_sensitivity = traces * J / problem.compute_cost(candidate)

    # The duals of the LMIs with a margin are valid for those without.
    constants = {
        block: block.constant for block in (*unmargined_blocks.values(), *step_program.other_blocks)
    }
    duals = {unmargined_blocks.get(block, block): dual for block, dual in solution.duals.items()}
    bound = sdp.compute_dual_bound(
        step_program.program.cost, constants, replace(solution, duals=duals), BOUND_RADIUS
    )
    return SolvedStep(
        candidate=normalise_variance(problem, candidate),
        lower_bound=J * max(bound, 0),
        violation=solution.violation,
        working_set=dict(working_set),
        trust_sensitivity=sum(
            compute_sensitivity(block, Block(block.constant)) for block in step_program.trust_region
        ),
        condition_sensitivity=sum(
            compute_sensitivity(block, replace(block, scalar_terms=()))
            for block in step_program.condition_blocks
        ),
        margin_cost=step_program.margin * margin_sensitivity,
        step_program=step_program,
        solution=solution,
    )


def _add_margins(problem: Problem, blocks: Iterable[Block], margin: float) -> dict[Block, Block]:
    """Add `margin` to each of `blocks`, and map each new block to its original."""
    # P is otherwise unbounded for an undisturbed state, so its margin must scale with P.
    add_margin = _add_relative_margin if problem.undisturbed else _add_absolute_margin
    return {add_margin(block, margin): block for block in blocks}


def _add_absolute_margin(block: Block, margin: float) -> Block:
    """Subtract `margin` times the previous candidate's diag(R, Γ) from `block`."""
    return replace(block, constant=block.constant - margin * np.eye(block.dim))


def _add_relative_margin(block: Block, margin: float) -> Block:
    """Subtract `margin` times the variable diag(R, Γ) from `block`."""
    R, *other_terms = block.terms
    Gamma, *other_scalar_terms = block.scalar_terms
    return Block(
        block.constant,
        (replace(R, U=R.U * np.sqrt(1 - margin)), *other_terms),
        (replace(Gamma, weights=Gamma.weights * (1 - margin)), *other_scalar_terms),
    )


def _build_multiplier_blocks(problem: Problem, candidate: Candidate) -> list[Block]:
    """Return the supply rate's multiplier inequalities, each scaled to a largest term of 1."""
    blocks = []
    for coefficients in problem.supply.inequalities:
        terms = coefficients * candidate.gamma
        scalars = np.flatnonzero(coefficients)
        term = ScalarTerm(np.ones((len(scalars), 1)), scalars, terms[scalars] / np.abs(terms).max())
        blocks.append(Block(np.zeros((1, 1)), scalar_terms=(term,)))
    return blocks
