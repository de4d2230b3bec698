"""A primal-dual interior-point method: initialisation, factorisation and termination.

newton.py computes each step.
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from netlmi.sdp.cholesky import Panels, factorise_symbolically
from netlmi.sdp.newton import Iterate, LinearSolver, NewtonSystem, build_scaled_iterate
from netlmi.sdp.program import Program, Solution
from netlmi.sdp.schur import SchurAssembler
from netlmi.sdp.stacks import BlockStack, StackedProgram, count_triangle_entries, stack_program

_MAX_ITERATIONS = 100  # a safeguard: the stall test normally terminates much earlier
_INITIAL_MU = 0.03  # the start is Z = μ S⁻¹
_MAX_STALLED_STEPS = 6  # consecutive steps without progress, which indicate rounding errors
_ERROR_REDUCTION = 0.99  # a step makes progress if it reduces the error by this factor
_GAP_REDUCTION = 0.9  # or the duality gap by this factor
_MAX_FINAL_STEPS = 3  # steps to reduce the residuals after the duality gap has closed
# A factorisation above each threshold justifies one more corrector.
_CORRECTOR_FLOPS = (5e7, 5e8, 5e9)
# Regularisations relative to the diagonal of H, tried in order.
_RIDGES = (1e-14, 1e-11, 1e-8)
_SINGLE_RIDGES = (1e-6,)  # if this fails, the step uses double precision
# Single precision halves the time of a factorisation, but can waste a step.
_MIN_SINGLE_FLOPS = 1e9
_MAX_SINGLE_ERROR = 0.03  # relative to the tolerance; the error can grow 30-fold per step


def build_panels(program: Program) -> Panels:
    """Return the sparsity pattern of the Schur complement of `program`."""
    index_by_matrix = {matrix: k for k, matrix in enumerate(program.matrices)}
    cliques = {
        tuple(index_by_matrix[term.matrix] for term in block.terms)
        for block in program.blocks
        if len(block.terms) > 1
    }
    sizes = [count_triangle_entries(matrix.dim) for matrix in index_by_matrix]
    return factorise_symbolically(sizes, cliques, border=len(program.cost))


def minimise(
    program: Program,
    accuracy: float,
    may_continue: Callable[[], bool],
    start: Solution | None = None,
) -> Solution:
    """Iterate until the point is feasible, and its cost is within `accuracy` of the optimum.

    Return the best iterate of `program`, feasible or not. `may_continue` is called before each
    step. `start` is a less accurate solution of the same program, used as a warm start.
    """
    panels = build_panels(program)
    stacked = stack_program(program, [program.matrices[k] for k in panels.order])
    schur = SchurAssembler(stacked, panels)
    warm_start = _build_warm_start(stacked, start) if start else None
    iterate = warm_start or _build_cold_start(stacked)
    best = iterate
    min_error = np.inf
    min_gap = np.inf
    stalled_steps = 0
    final_steps = 0
    use_single_precision = warm_start is None and panels.flops > _MIN_SINGLE_FLOPS
    for _ in range(_MAX_ITERATIONS):
        newton = NewtonSystem(stacked, iterate)
        error = newton.compute_error()
        # The error alone can miss progress: it is relative, and infinite at an infeasible point.
        has_gap_decreased = newton.duality_gap < _GAP_REDUCTION * min_gap
        min_gap = min(min_gap, newton.duality_gap)
        if error < _ERROR_REDUCTION * min_error or min_error == np.inf or has_gap_decreased:
            stalled_steps = 0
        else:
            stalled_steps += 1
        if error < min_error:
            best = iterate
            min_error = error
        final_steps += newton.is_gap_closed(accuracy)
        if (
            error < accuracy
            or stalled_steps == _MAX_STALLED_STEPS
            or final_steps > _MAX_FINAL_STEPS
        ):
            break
        if newton.is_dual_diverging() or not may_continue():
            break
        try:
            iterate, use_single_precision = _compute_next_iterate(
                newton, schur, accuracy, use_single_precision
            )
        except np.linalg.LinAlgError:
            break
    if min_error == np.inf:  # no iterate was feasible
        best = iterate
    return stacked.build_solution(best.x, best.duals)


def _build_cold_start(stacked: StackedProgram) -> Iterate:
    """Return the iterate X_k = I, x = 1 of `stacked`, with duals on the central path."""
    return Iterate(
        x=stacked.build_identity_point(),
        T=[T * _INITIAL_MU**0.25 for T in stacked.compute_initial_scalings()],
        lambdas=[np.full(stack.C.shape[:2], _INITIAL_MU**0.5) for stack in stacked.stacks],
    )


def _build_warm_start(stacked: StackedProgram, solution: Solution) -> Iterate | None:
    """Return the iterate of `solution`, or None if a slack or dual is not positive definite."""
    x = stacked.pack_point(solution.matrices, solution.scalars)
    stacks = stacked.stacks
    try:
        return build_scaled_iterate(
            x,
            scalings=[np.eye(stack.C.shape[1]) for stack in stacks],
            slacks=[stack.C + stack.apply_linear(x) for stack in stacks],
            duals=[np.array([solution.duals[block] for block in stack.blocks]) for stack in stacks],
        )
    except np.linalg.LinAlgError:
        return None


def choose_corrector_count(flops: float) -> int:
    """Return the maximum number of centrality correctors for a factorisation of `flops`."""
    return 1 + bisect(_CORRECTOR_FLOPS, flops)


def _compute_next_iterate(
    newton: NewtonSystem, schur: SchurAssembler, accuracy: float, use_single_precision: bool
) -> tuple[Iterate, bool]:
    """Take one step of `newton`. Return the iterate, and whether the next may use float32.

    H becomes ill-conditioned as the duality gap closes, so only early steps can factorise it in
    single precision. The residuals are always in double precision, and determine the switch.
    """
    corrector_count = choose_corrector_count(schur.panels.flops)
    if use_single_precision:
        with suppress(np.linalg.LinAlgError):
            solve = _factorise(schur, newton.stacks, np.float32, _SINGLE_RIDGES)
            step = newton.take_step(solve, accuracy, corrector_count)
            if step.error < 1:
                return step.iterate, step.error < _MAX_SINGLE_ERROR
    solve = _factorise(schur, newton.stacks, np.float64, _RIDGES)
    return newton.take_step(solve, accuracy, corrector_count).iterate, False


def _factorise(
    schur: SchurAssembler,
    stacks: Sequence[BlockStack],
    precision: DTypeLike,
    ridges: Sequence[float],
) -> LinearSolver:
    """Return a solver for H, factorised in `precision` with the first of `ridges` that works."""
    panels = schur.panels
    for ridge in ridges:
        tiles = schur.assemble(stacks, precision)
        for i in range(len(panels.neighbours)):
            np.einsum("ii->i", tiles[i, i])[:] *= 1 + ridge
        try:
            panels.factorise(tiles)
        except np.linalg.LinAlgError:
            continue
        return partial(panels.solve, tiles)
    raise np.linalg.LinAlgError("the Schur complement is singular")
