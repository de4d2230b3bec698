"""The common entry point of all solvers, and the self-test for third-party solvers."""

from collections.abc import Callable
from functools import cache
from time import monotonic

import numpy as np

from netlmi.errors import InputError
from netlmi.sdp import interior
from netlmi.sdp.program import Block, MatrixTerm, MatrixVariable, Program, ScalarTerm, Solution

STRUCTURED = "structured"
_BUNDLED_SOLVERS = ("clarabel", "scs")  # installed with cvxpy, and tested with netlmi


def solve(
    program: Program,
    solver: str,
    accuracy: float,
    deadline: float = np.inf,
    on_iteration: Callable[[], object] = lambda: None,
    start: Solution | None = None,
) -> Solution | None:
    """Minimise `program` to a relative `accuracy`. Return None if the solver gives no point.

    `Solution.violation` is at most `accuracy` too, unless the solver fails to converge. The solver
    stops at its first iteration after `deadline`, a value of time.monotonic. `on_iteration` is
    called periodically. `start` is a less accurate solution of the same program, which only the
    structured solver uses as a warm start.
    """
    if solver != STRUCTURED:
        from netlmi.sdp import conic  # cvxpy is slow to import

        return conic.minimise(program, solver, accuracy, deadline - monotonic(), on_iteration)

    def may_continue() -> bool:
        on_iteration()
        return monotonic() < deadline

    # An infeasible program overflows, which its residuals show.
    with np.errstate(all="ignore"):
        return interior.minimise(program, accuracy, may_continue, start)


def check_solver(name: str) -> None:
    """Raise InputError unless the solver `name` is installed, supports LMIs and is correct."""
    if name in ("auto", STRUCTURED, *_BUNDLED_SOLVERS):
        return
    from netlmi.sdp.conic import list_installed_solvers

    if name not in list_installed_solvers():
        reason = "is not an installed solver for SDPs"
    elif not passes_self_test(name):
        reason = "gives a wrong answer to a test problem"
    else:
        return
    others = [STRUCTURED, *(other for other in list_installed_solvers() if other != name)]
    raise InputError(f"design.solver: {name!r} {reason}. Choose one of: auto, {', '.join(others)}.")


@cache
def passes_self_test(solver: str) -> bool:
    """Return whether `solver` finds the optimum and the dual of a known program.

    The minimum x with x·I ⪰ X ⪰ C is the largest eigenvalue of C, and the dual of X ⪰ C is the
    outer product of its eigenvector.
    """
    C = np.array([[2.0, -1.0, 0.5], [-1.0, 1.0, 0.3], [0.5, 0.3, 0.0]])
    X = MatrixVariable(3)
    identity = np.eye(3)
    lower_block = Block(-C, (MatrixTerm(X, identity),))
    # Same shape, to detect permuted duals.
    inactive_block = Block(identity, (MatrixTerm(X, identity),))
    upper_block = Block(0 * C, (MatrixTerm(X, identity, -1),), (ScalarTerm.from_rows(identity, 0),))
    solution = solve(
        Program(np.ones(1), (inactive_block, lower_block, upper_block)), solver, accuracy=1e-7
    )
    eigenvalues, eigenvectors = np.linalg.eigh(C)
    return (
        solution is not None
        and bool(np.isclose(solution.scalars[0], eigenvalues[-1], rtol=1e-4))
        and np.allclose(
            solution.duals[lower_block],
            np.outer(eigenvectors[:, -1], eigenvectors[:, -1]),
            atol=1e-2,
        )
    )
