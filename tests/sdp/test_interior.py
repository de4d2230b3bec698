"""Each optimisation of the structured solver, against the unoptimised computation."""

import itertools

import numpy as np
import pytest

from netlmi.sdp import cholesky, factorise_symbolically, interior, solve
from netlmi.sdp.spectra import approximate_positive_part, compute_min_eigenvalue
from tests.sdp.programs import build_random_program


def build_symmetric_stack(seed, blocks, dim):
    M = np.random.default_rng(seed).normal(size=(blocks, dim, dim))
    return M + M.mT


def solve_and_count_steps(program, accuracy, **options):
    iterations = itertools.count()
    result = solve(
        program, "structured", accuracy, on_iteration=lambda: next(iterations), **options
    )
    assert result.violation < 0
    return program.cost @ result.scalars, next(iterations)


@pytest.fixture
def precisions(monkeypatch):
    """Enable single precision at any size, and record the item size of each factorisation."""
    item_sizes = []
    factorise = cholesky.Panels.factorise

    def record_precision(panels, tiles):
        item_sizes.append(tiles[0, 0].itemsize)
        factorise(panels, tiles)

    monkeypatch.setattr(cholesky.Panels, "factorise", record_precision)
    monkeypatch.setattr(interior, "_MIN_SINGLE_FLOPS", 0)
    return item_sizes


@pytest.mark.parametrize(("blocks", "dim"), [(3, 1), (40, 1), (40, 2), (3, 12), (40, 12)])
def test_min_eigenvalue_is_exact(blocks, dim):
    stacks = [build_symmetric_stack(seed, blocks, dim) for seed in range(3)]
    min_eigenvalue = np.linalg.eigvalsh(np.array(stacks)).min()
    assert compute_min_eigenvalue(stacks, upper_limit=100.0) == pytest.approx(min_eigenvalue)
    assert compute_min_eigenvalue(stacks, upper_limit=min_eigenvalue + 1e-3) == pytest.approx(
        min_eigenvalue
    )
    assert compute_min_eigenvalue(stacks, upper_limit=-100.0) == -100


@pytest.mark.parametrize("dim", [1, 2, 12])
@pytest.mark.parametrize("scale", [0, 1e-60, 1, 1e60])
def test_positive_part_error_is_below_one_percent(dim, scale):
    stack = scale * build_symmetric_stack(dim, 20, dim)
    eigenvalues, eigenvectors = np.linalg.eigh(stack)
    exact = (eigenvectors * np.maximum(eigenvalues, 0)[:, None]) @ eigenvectors.mT
    error = np.linalg.norm(approximate_positive_part(stack) - exact, 2, axis=(1, 2))
    assert (error <= 0.01 * np.linalg.norm(stack, axis=(1, 2))).all()


def test_correctors_reduce_steps_and_keep_optimum(monkeypatch):
    programs = [build_random_program(seed, block_count=40) for seed in range(3)]

    def solve_all(corrector_count):
        monkeypatch.setattr(interior, "choose_corrector_count", lambda _: corrector_count)
        return np.array([solve_and_count_steps(program, 1e-6) for program in programs]).T

    plain_costs, plain_steps = solve_all(0)
    costs, steps = solve_all(4)
    np.testing.assert_allclose(costs, plain_costs, rtol=2e-6)
    assert steps.sum() < 0.9 * plain_steps.sum()


def test_corrector_count_grows_with_flops():
    assert [interior.choose_corrector_count(flops) for flops in (1e3, 1e8, 1e15)] == [1, 2, 4]


@pytest.mark.parametrize("seed", range(3))
def test_single_precision_is_used_early_without_loss_of_accuracy(request, seed):
    program = build_random_program(seed)
    in_double, _ = solve_and_count_steps(program, 1e-8)
    item_sizes = request.getfixturevalue("precisions")
    assert solve_and_count_steps(program, 1e-8)[0] == pytest.approx(in_double, rel=2e-8)
    assert item_sizes == sorted(item_sizes) and item_sizes[:2] == [4, 4] and item_sizes[-1] == 8


@pytest.mark.parametrize("ridge", [-2.0, 1e3], ids=["no factor", "a useless factor"])
def test_failed_single_precision_step_is_repeated(request, monkeypatch, ridge):
    program = build_random_program(0)
    in_double = solve_and_count_steps(program, 1e-6)
    item_sizes = request.getfixturevalue("precisions")
    monkeypatch.setattr(interior, "_SINGLE_RIDGES", (ridge,))
    assert solve_and_count_steps(program, 1e-6) == pytest.approx(in_double)
    assert item_sizes.count(4) == 1


@pytest.mark.parametrize("seed", range(3))
def test_warm_start_reduces_steps(seed):
    program = build_random_program(seed)
    cold_cost, cold_steps = solve_and_count_steps(program, 1e-6)
    cost, steps = solve_and_count_steps(program, 1e-6, start=solve(program, "structured", 1e-3))
    assert cost == pytest.approx(cold_cost, rel=2e-6)
    assert steps < cold_steps - 1


def test_decreasing_gap_counts_as_progress_when_infeasible(monkeypatch):
    program = build_random_program(0, block_count=40)
    optimum, steps = solve_and_count_steps(program, 1e-8)
    error = interior.NewtonSystem.compute_error
    first_errors = iter([5.0, *[np.inf] * (steps - 1)])
    assert steps > interior._MAX_STALLED_STEPS
    monkeypatch.setattr(
        interior.NewtonSystem, "compute_error", lambda system: next(first_errors, error(system))
    )
    assert solve_and_count_steps(program, 1e-8)[0] == pytest.approx(optimum)


def test_warm_start_outside_cone_is_ignored():
    program = build_random_program(0)
    start = solve(program, "structured", 1e-3)
    start.scalars[:] = -1
    assert solve_and_count_steps(program, 1e-6, start=start) == solve_and_count_steps(program, 1e-6)


def test_small_variables_add_no_fill_between_wide_variables():
    chain = [(a, a + 1) for a in range(9)]
    leaves = [(a // 3, 10 + a) for a in range(30)]
    bare = factorise_symbolically([300] * 10, chain, 5)
    assert (
        factorise_symbolically([300] * 10 + [10] * 30, chain + leaves, 5).flops < 1.2 * bare.flops
    )
