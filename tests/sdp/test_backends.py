"""The tests that every solver backend must pass."""

import functools
import signal
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import scs
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from netlmi import InputError
from netlmi.sdp import (
    Block,
    Program,
    ScalarTerm,
    backends,
    check_solver,
    compute_dual_bound,
    conic,
    solve,
)
from tests.sdp.programs import build_random_program, solve_with_cvxpy

SOLVERS = ["structured", "clarabel", "scs", "cvxopt"]


@functools.cache
def compute_optimum(seed):
    return solve_with_cvxpy(build_random_program(seed))


def compute_bound(program, solution, radius=10):
    constants = {block: block.constant for block in program.blocks}
    return compute_dual_bound(program.cost, constants, solution, radius)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("solver", SOLVERS)
def test_solver_reaches_optimum_and_lower_bound(solver, seed):
    program = build_random_program(seed)
    optimum, result = compute_optimum(seed), solve(program, solver, 1e-6)
    assert program.cost @ result.scalars == pytest.approx(optimum, rel=1e-5)
    assert optimum * (1 - 1e-4) < compute_bound(program, result) < optimum * (1 + 1e-7)
    min_eigenvalue = min(
        np.linalg.eigvalsh(result.evaluate_block(block))[0] for block in program.blocks
    )
    assert result.violation == pytest.approx(-min_eigenvalue, abs=1e-12) and min_eigenvalue > -1e-6


@pytest.mark.parametrize("accuracy", [1e-4, 1e-6, 1e-7])
def test_scs_meets_accuracy_with_large_data(accuracy):
    """The stopping test of SCS is relative to the largest entry, which here is above 50."""
    for seed in (0, 3):
        assert solve(build_random_program(seed), "scs", accuracy).violation <= accuracy


@pytest.mark.parametrize("steps", range(8))
def test_dual_bound_is_valid_after_early_stop(monkeypatch, steps):
    program, clock = build_random_program(1), iter(range(100))
    monkeypatch.setattr(backends, "monotonic", lambda: next(clock))
    result = solve(program, "structured", 1e-9, deadline=steps)
    assert next(clock) == steps + 1
    assert compute_bound(program, result) <= compute_optimum(1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_infeasible_program_is_not_reported_as_solved(solver):
    program = build_random_program(0)
    impossible = Block(-4 * np.eye(1), scalar_terms=(ScalarTerm.from_rows(np.eye(1), 0),))
    result = solve(Program(program.cost, (*program.blocks, impossible)), solver, 1e-6)
    assert result is None or result.violation > 0.1


@pytest.mark.parametrize("name", ["nonesuch", "osqp"])
def test_check_solver_rejects_unsupported_solver(name):
    with pytest.raises(InputError, match=rf"design\.solver: '{name}'.*structured.*clarabel"):
        check_solver(name)


def test_check_solver_rejects_incorrect_solver(monkeypatch):
    """The mock returns correct values with permuted duals, as cvxpy can for CVXOPT."""
    check_solver("cvxopt")
    original = conic.minimise

    def permute_duals(*arguments):
        result = original(*arguments)
        *rest, last = result.duals.values()
        return replace(result, duals=dict(zip(result.duals, [last, *rest], strict=True)))

    monkeypatch.setattr(conic, "minimise", permute_duals)
    monkeypatch.setattr(backends, "passes_self_test", backends.passes_self_test.__wrapped__)
    with pytest.raises(InputError, match="'cvxopt' gives a wrong answer"):
        check_solver("cvxopt")


class Panic(BaseException):
    """Imitates pyo3's PanicException, which Clarabel raises."""


@pytest.mark.parametrize("error", [Panic, ArithmeticError])
def test_solver_panic_returns_none(monkeypatch, error):
    def raise_error(*_, **__):
        raise error

    monkeypatch.setattr(SolvingChain, "solve_via_data", raise_error)
    assert solve(build_random_program(0), "clarabel", 1e-6) is None


def test_scs_interrupt_status_raises_keyboard_interrupt(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        solve(build_random_program(0), "scs", 1e-6)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_sigint_interrupts_running_solver(monkeypatch, solver):
    released, main = threading.Event(), threading.get_ident()

    def block_solver(*_, **__):
        time.sleep(0.05)
        signal.pthread_kill(main, signal.SIGINT)
        released.wait(30)

    monkeypatch.setattr(SolvingChain, "solve_via_data", block_solver)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(build_random_program(0), solver, 1e-6)
    finally:
        released.set()
        signal.signal(signal.SIGINT, previous_handler)
