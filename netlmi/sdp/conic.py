"""The backend for general conic solvers. No other module imports cvxpy."""

import signal
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from time import monotonic
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from netlmi.core.arrays import Floats
from netlmi.sdp.program import Program, Solution
from netlmi.sdp.stacks import BlockStack, count_triangle_entries, stack_program

_TIME_LIMIT_OPTIONS = {cp.CLARABEL: "time_limit", cp.SCS: "time_limit_secs"}
_STACK_CAPABLE_SOLVERS = (cp.CLARABEL, cp.SCS)  # cvxpy mixes up the blocks of a stack for CVXOPT
_SCS_INTERRUPTED = -5  # the status of SCS after Ctrl-C
_SCS_MIN_TOLERANCE = 1e-9  # SCS rarely reaches a smaller tolerance
_SCS_MAX_TOLERANCE = 1e-5  # a larger tolerance gives no useful dual bound
_SCS_SAFETY_FACTOR = 10  # accuracy / tolerance
_SIGNAL_POLL_SECONDS = 0.002
_CALLBACK_SECONDS = 0.2


def list_installed_solvers() -> list[str]:
    """Return the names of the installed solvers that declare support for LMIs."""
    from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

    return [
        name.lower()
        for name in INSTALLED_CONIC_SOLVERS
        if any("PSD" in cone.__name__ for cone in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS)
    ]


def minimise(
    program: Program,
    solver: str,
    accuracy: float,
    timeout: float,
    on_iteration: Callable[[], object],
) -> Solution | None:
    """Solve `program` with `solver` to `accuracy`, or return None if it gives no point.

    `timeout` is in seconds. `on_iteration` is called periodically while the solver runs.
    """
    solver = solver.upper()
    deadline = monotonic() + timeout
    stacked = stack_program(program, program.matrices)
    scalings = stacked.compute_initial_scalings()
    x = cp.Variable(len(stacked.cost))
    constraints = [
        _build_constraints(x, stack.apply_scaling(T), is_batched=solver in _STACK_CAPABLE_SOLVERS)
        for stack, T in zip(stacked.stacks, scalings, strict=True)
    ]
    problem = cp.Problem(cp.Minimize(stacked.cost @ x), [c for group in constraints for c in group])

    def try_solve(requested_accuracy: float) -> Solution | None:
        settings = _build_solver_options(solver, requested_accuracy)
        if timeout < np.inf and solver in _TIME_LIMIT_OPTIONS:
            settings[_TIME_LIMIT_OPTIONS[solver]] = max(
                deadline - monotonic(), 1e-3
            )  # 0 means no limit
        if not _run_solver(problem, solver, settings, on_iteration) or x.value is None:
            return None
        duals = [np.array([c.dual_value for c in group], dtype=float) for group in constraints]
        if not all(np.isfinite(array).all() for array in [x.value, *duals]):
            return None
        return stacked.build_solution(
            x.value, list(map(_unscale_duals, scalings, duals, strict=True))
        )

    solution = try_solve(accuracy)
    # The stopping test of SCS is relative to the largest entry of the data, so a block can be
    # violated by many times the tolerance. If so, warm-start it with a smaller tolerance.
    requested_accuracy = accuracy
    while solver == cp.SCS and solution is not None and solution.violation > accuracy:
        tolerance = _compute_scs_tolerance(requested_accuracy)
        if (
            problem.status != cp.OPTIMAL
            or tolerance <= _SCS_MIN_TOLERANCE
            or monotonic() > deadline
        ):
            break
        requested_accuracy = tolerance * accuracy / solution.violation
        refined = try_solve(requested_accuracy)
        if refined is None or refined.violation >= solution.violation:
            break
        solution = refined
    return solution


def _unscale_duals(T: Floats, duals: Floats) -> Floats:
    """Convert the `duals` of T'FT to positive semidefinite duals of F."""
    Z = np.reshape(duals, T.shape)
    eigenvalues, eigenvectors = np.linalg.eigh((Z + Z.mT) / 2)
    root = T @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None])
    return root @ root.mT


def _compute_scs_tolerance(accuracy: float) -> float:
    return min(max(accuracy / _SCS_SAFETY_FACTOR, _SCS_MIN_TOLERANCE), _SCS_MAX_TOLERANCE)


def _build_solver_options(solver: str, accuracy: float) -> dict[str, Any]:
    if solver == cp.SCS:
        tolerance = _compute_scs_tolerance(accuracy)
        return {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": 10_000}
    if solver == cp.CVXOPT:
        accuracy = max(accuracy, 1e-7)  # CVXOPT returns no point unless it converges
        return {"abstol": accuracy / 10, "reltol": accuracy, "feastol": accuracy}
    if solver == cp.CLARABEL:
        return dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy / 30) | {
            "accept_unknown": True,  # an unconverged iterate is often usable
            "chordal_decomposition_enable": False,  # the blocks are dense
            "equilibrate_enable": False,  # the blocks are already scaled
            "iterative_refinement_enable": False,
            "max_threads": 1,
        }
    return {}


def _run_solver(
    problem: cp.Problem, solver: str, settings: dict[str, Any], on_iteration: Callable[[], object]
) -> bool:
    """Solve `problem` with `solver` and `settings`, and return whether that succeeded.

    The solver runs in a worker thread, so that the main thread handles Ctrl-C at once.
    """
    data, chain, inverse = problem.get_problem_data(
        solver, canon_backend="SCIPY", solver_opts=settings
    )

    def start_job() -> Future[Any]:
        pool = ThreadPoolExecutor(1, thread_name_prefix="netlmi-solver")
        job = pool.submit(
            chain.solve_via_data,
            problem,
            data,
            warm_start=solver == cp.SCS,
            solver_opts=dict(settings),
        )
        pool.shutdown(wait=False)
        return job

    job = (
        _await_scs_job(start_job, on_iteration)
        if solver == cp.SCS
        else _await_job(start_job, on_iteration)
    )
    if job.exception() is not None:  # a panic in Clarabel is a BaseException
        return False
    if solver == cp.SCS and job.result()["info"]["status_val"] == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # inaccuracy is measured by the caller
            problem.unpack_results(job.result(), chain, inverse)
    except cp.SolverError:
        return False
    return True


def _await_job(
    start_job: Callable[[], Future[Any]], on_iteration: Callable[[], object]
) -> Future[Any]:
    job = start_job()
    while not wait([job], _CALLBACK_SECONDS).done:
        on_iteration()
    return job


def _await_scs_job(
    start_job: Callable[[], Future[Any]], on_iteration: Callable[[], object]
) -> Future[Any]:
    """Run `start_job` with SIGINT blocked, since SCS intercepts it and loses it during set-up."""
    if not hasattr(signal, "sigtimedwait") or not callable(signal.getsignal(signal.SIGINT)):
        return _await_job(start_job, on_iteration)
    previous_mask = signal.pthread_sigmask(
        signal.SIG_BLOCK, [signal.SIGINT]
    )  # the new thread inherits it
    try:
        job = start_job()
        while not job.done():
            if signal.sigtimedwait([signal.SIGINT], _SIGNAL_POLL_SECONDS):
                raise KeyboardInterrupt
            on_iteration()
        return job
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _build_constraints(x: cp.Variable, stack: BlockStack, is_batched: bool) -> list[cp.Constraint]:
    """Return the constraints of `stack` on `x`, as one constraint if `is_batched`.

    One sparse map for the whole stack compiles much faster than one map per block.
    """
    block_count, dim, _ = stack.C.shape
    *terms, D = stack.parts
    derivatives: list[Floats] = [stack.weights[..., None, None] * D[..., None] * D[:, :, None]]
    columns = [stack.scalars]
    for t, U in enumerate(terms):
        i, j = np.triu_indices(U.shape[1])
        half = U[:, i, :, None] * U[:, j, None, :] * (stack.signs[:, t, None, None, None] / 2)
        derivatives.append(half + half.mT)
        columns.append(stack.offsets[:, t, None] + np.arange(count_triangle_entries(U.shape[1])))
    # Both triangles are written, since solvers differ in which one they read.
    values = np.concatenate(derivatives, axis=1).reshape(block_count, -1, dim * dim)
    block, derivative, entry_index = np.nonzero(values)
    rows = block * dim * dim + entry_index
    variables = np.hstack(columns)[block, derivative]
    A = sparse.csr_array(
        (values[block, derivative, entry_index], (rows, variables)), (stack.C.size, x.size)
    )
    if dim == 1:
        return [A @ x + stack.C.ravel() >= 0]
    if is_batched:
        return [cp.reshape(A @ x, stack.C.shape, order="C") + stack.C >> 0]
    maps = (A[b * dim * dim : (b + 1) * dim * dim] @ x for b in range(block_count))
    return [cp.reshape(F, C.shape, order="C") + C >> 0 for F, C in zip(maps, stack.C, strict=True)]
