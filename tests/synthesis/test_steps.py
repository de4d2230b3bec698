"""Each step of the synthesis, against a direct evaluation of its equation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, eigh, null_space

import netlmi
from netlmi import sdp
from netlmi.bank.parts.gains import Gains
from netlmi.model.build import build_system
from netlmi.model.scenario import build_gap_matrices
from netlmi.spec import with_design
from netlmi.synthesis.criteria import CRITERION_SYNTHESES
from netlmi.synthesis.goals import build_plan_supply, build_problem
from netlmi.synthesis.lmi.blocks import EdgeLmis
from netlmi.synthesis.lmi.evaluate import (
    compute_least_squares_gains,
    compute_lmi_ratios,
    compute_scheduled_gains,
    inflate_until_feasible,
)
from netlmi.synthesis.lmi.supply_rate import build_hinf_supply, build_mixed_supply
from netlmi.synthesis.lmi.variance import normalise_variance
from netlmi.synthesis.plan import make_plans
from netlmi.synthesis.search.classes import open_classes, split_by_timing
from netlmi.synthesis.search.descent import SearchState, run_descent
from netlmi.synthesis.search.stability import (
    build_stability_problem,
    maximise_margin,
    restrict_to_slow_modes,
)
from netlmi.synthesis.search.start import build_initial_candidate, compute_kalman_covariance
from netlmi.synthesis.search.step import solve_step
from netlmi.synthesis.search.working_set import add_violated_edges, drop_inactive_edges
from netlmi.synthesis.settings import Settings
from tests.runtime.banks import STABLE_PLANT, build_sensor_spec

SETTINGS = Settings("structured", 5e-3, 1e-3)
SOLVE = SETTINGS.make_solver("", accuracy=1e-7)
CASES = {
    "backcast": {"structure": "backcast"},
    "published": {"criterion": "published"},
    "line": {"structure": "delay-line"},
    "variance": {"criterion": "variance"},
    "settling": {"structure": "backcast", "settling_time": 600},
    "linear": {"structure": "backcast", "gains": "linear"},
    "silence": {"structure": "backcast"},
}


def build_case(case):
    limit = {"max_silence": 15} if case == "silence" else {}
    spec = netlmi.build_spec(
        plant=STABLE_PLANT | {"Bw": [[1, 0], [0.5, 1], [0, 1]]},
        outputs={"C": [[1, 0, 0]]},
        sensors={
            "a": build_sensor_spec([1, 0, 0], [0, 3], **limit),
            "b": build_sensor_spec([0, 1, 1], 1),
        },
        network={"gaps": [1, 14]},
        design=CASES[case] | {"lyapunov": "common"},
    )
    plan = make_plans(spec, build_system(spec))[0]
    objective = CRITERION_SYNTHESES[plan.criterion].lmis.objective
    problem = build_problem(plan, build_plan_supply(plan, objective, spec.design.settling_time))
    return plan, problem, build_initial_candidate(problem, plan.gain_template)


def solve_step_from(problem, candidate, margin):
    return solve_step(problem, candidate, problem.edges, SOLVE, margin=margin, condition_number=1e7)


def build_full_lmi(problem, candidate, edge, case):
    """Return Z, Y and M over all of ξ, from the table in docs/proofs.md."""
    model, schedule, n = problem.model, problem.schedule, problem.n
    N, gamma = int(schedule.gap_of(edge)), candidate.gamma
    gap = build_gap_matrices(model, N)
    Y, lags = gap.Y(schedule.delays_of(edge)), (gap.Z.shape[1] - n - 2) // 2
    Y[:, n : n + 2] *= model.noise_rms
    if case == "variance":
        weights, E = np.full(2 + 2 * lags, gamma[0]), gap.E[:0]
    elif case == "published":
        weights, E = np.hstack([gamma[:2], *[gamma[2:4]] * lags]), gap.E[:1]
    else:
        v = gamma[:2] * (N + schedule.ages[schedule.source[edge]])
        weights, E = np.hstack([v, *[gamma[2:4]] * N, *[gamma[4:]] * (lags - N)]), gap.E
    R = candidate.matrices[candidate.entry[edge]] * (1e-4 ** (N / 600) if case == "settling" else 1)
    return gap.Z, Y, block_diag(R, np.diag(weights)), E


def perturb_candidate(candidate, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.uniform(1, 2, len(candidate.matrices))[:, None, None]
    gamma = candidate.gamma * rng.uniform(2, 6, len(candidate.gamma))
    return replace(candidate, matrices=candidate.matrices * factors, gamma=gamma)


@pytest.mark.parametrize("case", CASES)
def test_ratio_equals_largest_eigenvalue_of_full_lmi(case):
    _, problem, candidate = build_case(case)
    candidate, edges = perturb_candidate(candidate), np.arange(len(candidate.entry))
    L = candidate.gains.at(problem.schedule, edges) if candidate.gains else None
    gains = compute_scheduled_gains(problem, candidate, 0.0) if L is None else L
    for edge, ratio in zip(edges, compute_lmi_ratios(problem, candidate, edges), strict=True):
        Z, Y, D, E = build_full_lmi(problem, candidate, edge, case)
        inverse = np.linalg.inv(D - E.T @ E)
        if L is None:
            best = Z @ inverse @ Y.T @ np.linalg.pinv(Y @ inverse @ Y.T)
            np.testing.assert_allclose(gains[edge], best, atol=1e-8)
        F, P = Z - gains[edge] @ Y, candidate.matrices[candidate.exit[edge]]
        update = np.linalg.eigvals(P @ F @ inverse @ F.T).real.max()
        assert ratio == pytest.approx(max(update, eigh(E.T @ E, D)[0][-1]), rel=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_block_feasibility_matches_full_lmi(case):
    """The reduced block must agree for other P and R than the candidate's."""
    _, problem, candidate = build_case(case)
    candidate, rng, verdicts = perturb_candidate(candidate), np.random.default_rng(1), set()
    lmis = EdgeLmis(problem, candidate, problem.edges)
    assert max(block.dim for block in lmis.edge_by_block) < problem.n + 2 + 2 * 14
    for size in np.geomspace(0.01, 10, 12):
        factors = np.eye(problem.n) + 0.1 * rng.normal(size=candidate.matrices.shape)
        values = dict(zip(lmis.variables, size * factors @ factors.mT, strict=True))
        for group in lmis.gain_groups.values():
            K = np.hstack(
                [np.eye(problem.n), 0.01 * rng.normal(size=(problem.n, len(group.whitener)))]
            )
            values[group.Q] = K.T @ values[lmis.variables[group.exit]] @ K
        solution = sdp.Solution(values, np.ones(len(candidate.gamma)), {}, 0.0)
        new = lmis.recover_candidate(solution, 0.0)
        for edge in problem.edges:
            Z, Y, D, E = build_full_lmi(problem, new, edge, case)
            L = new.gains.at(problem.schedule, np.array([edge]))[0] if new.gains else 0 * Z @ Y.T
            K, F = (np.eye(len(D)) if new.gains else null_space(Y)), Z - L @ Y
            left = K.T @ (D - E.T @ E - F.T @ new.matrices[new.exit[edge]] @ F) @ K
            edge_blocks = [block for block, owner in lmis.edge_by_block.items() if owner == edge]
            holds = bool(np.linalg.eigvalsh(left)[0] > 0)
            assert (np.linalg.eigvalsh(solution.evaluate_block(edge_blocks[0]))[0] > 0) == holds
            verdicts.add(holds)
    assert verdicts == {True, False}


def test_dependent_and_absent_innovations_get_zero_gain():
    rng = np.random.default_rng(0)
    Z, (a, b) = rng.normal(size=(1, 3, 2)), rng.normal(size=(2, 2))
    Y = np.array([[a, 0 * a, 2 * a, b]])
    L = compute_least_squares_gains(Z, Y)
    assert not L[0, :, 1:3].any()
    np.testing.assert_allclose(L @ Y, Z, atol=1e-12)


def test_unscaling_inverts_scaling():
    plan, problem, candidate = build_case("backcast")
    unscaled_model, scaled, scaling = plan.unscaled_model, problem.model, plan.scaling
    L, e = compute_scheduled_gains(problem, candidate, 0.0)[-1], np.arange(1.0, 4)
    propagated = (unscaled_model.A - scaling.unscale_gains(L) @ unscaled_model.rows[:, 0]) @ (
        e * scaling.state
    )
    np.testing.assert_allclose(propagated / scaling.state, (scaled.A - L @ scaled.rows[:, 0]) @ e)
    energy = (
        (e * scaling.state) @ scaling.unscale_lyapunov(candidate.matrices[0]) @ (e * scaling.state)
    )
    assert energy == pytest.approx(scaling.output**2 * e @ candidate.matrices[0] @ e)


def test_initial_covariance_matches_kalman_fixed_point():
    _, problem, _ = build_case("line")
    model, n = problem.model, problem.n
    gap, S = build_gap_matrices(model, 14), np.zeros((n, n))
    Y = gap.Y(np.array([3, 1]))
    Y[:, n : n + 2] *= model.noise_rms
    for _ in range(50):
        W = block_diag(S, np.eye(Y.shape[1] - n))
        S = gap.Z @ (W - W @ Y.T @ np.linalg.solve(Y @ W @ Y.T, Y @ W)) @ gap.Z.T
    expected = S + model.A @ S @ model.A.T + model.B @ model.B.T
    np.testing.assert_allclose(
        compute_kalman_covariance(problem), expected, atol=1e-4 * expected.max()
    )


def test_normalised_tau_equals_largest_variance():
    _, problem, candidate = build_case("variance")
    candidate, model = normalise_variance(problem, perturb_candidate(candidate)), problem.model
    S, variances = candidate.gamma[0] * np.linalg.inv(candidate.matrices[0]), []
    for _ in range(14):
        variances.append(np.trace(model.Cy @ S @ model.Cy.T))
        S = model.A @ S @ model.A.T + model.B @ model.B.T
    assert problem.compute_cost(candidate) == pytest.approx(max(variances))


def test_hinf_design_satisfies_mixed_lmis():
    _, problem, candidate = build_case("line")
    best = run_descent(
        problem, SearchState(candidate, problem.compute_cost(candidate)), SETTINGS
    ).best
    mixed, gamma = build_mixed_supply(
        problem.model, problem.schedule, problem.compute_cost(best), best.gamma
    )
    assert (mixed.inequalities @ gamma >= -1e-9 * gamma[0]).all() and (
        mixed.inequalities @ gamma
    ).min() < 1e-9
    ratios = compute_lmi_ratios(
        replace(problem, supply=mixed), replace(best, gamma=gamma), problem.edges
    )
    np.testing.assert_allclose(ratios, compute_lmi_ratios(problem, best, problem.edges))


@pytest.mark.parametrize("case", ["backcast", "silence", "linear"])
def test_step_brackets_optimum_and_predicts_margin_cost(case):
    _, problem, candidate = build_case(case)
    for _ in range(3):
        candidate = solve_step_from(problem, candidate, 1e-6).candidate
    tight, wide = (solve_step_from(problem, candidate, m) for m in (1e-6, 1e-4))
    J, sensitivity = problem.compute_cost(tight.candidate), sum(tight.working_set.values())
    assert compute_lmi_ratios(problem, wide.candidate, problem.edges).max() < 1
    assert (
        J * (1 - 1e-3)
        < min(tight.lower_bound, wide.lower_bound)
        <= max(tight.lower_bound, wide.lower_bound)
        < J
    )
    assert problem.compute_cost(wide.candidate) / J - 1 == pytest.approx(
        sensitivity * 0.99e-4, rel=0.1
    )


def test_inflation_restores_feasibility_at_low_cost():
    _, problem, candidate = build_case("backcast")
    best = run_descent(
        problem, SearchState(candidate, problem.compute_cost(candidate)), SETTINGS
    ).best
    infeasible = replace(best, gamma=0.99 * best.gamma)
    failing = problem.edges[compute_lmi_ratios(problem, infeasible, problem.edges) >= 1]
    inflated = inflate_until_feasible(problem, infeasible, failing, 0.0)
    assert len(failing) and compute_lmi_ratios(problem, inflated, problem.edges).max() < 1
    assert problem.compute_cost(inflated) < 1.5 * problem.compute_cost(best)


def test_working_set_adds_violated_and_drops_inactive_edges():
    _, problem, candidate = build_case("linear")
    problem, ratios = replace(problem, edges_per_round=2), np.full(len(problem.edges), 0.5)
    ratios[[1, 4, 7, 8]] = 0.999, 3, 2, 1.5
    weights = {0: 1.0, 1: 1e-9, 2: 1e-9}
    assert add_violated_edges(problem, candidate, weights, ratios).keys() == {0, 1, 2, 4, 7}
    assert drop_inactive_edges(problem, candidate, weights, ratios).keys() == {0, 1}


def test_new_classes_copy_candidate_and_link_all_pairs():
    _, problem, candidate = build_case("backcast")
    opened = open_classes(
        problem, split_by_timing(problem, candidate, 100), problem.edges[:2].tolist()
    )
    P, R = opened.exit[problem.edges], opened.entry[problem.edges]
    assert {tuple(link) for link in opened.links.tolist()} == {(p, r) for p in P for r in R}
    assert all(np.sum(classes == classes[k]) == 1 for classes in (P, R) for k in (0, 1))
    np.testing.assert_allclose(
        *(compute_lmi_ratios(problem, p, problem.edges) for p in (opened, candidate))
    )


@pytest.mark.parametrize(
    ("pole", "margin"), [(0.6, 1 - 0.6**2), (1.2, (1 - 1.2**2) / 1.2**2 / 1e3)]
)
def test_maximum_margin_matches_closed_form_for_one_pole(pole, margin):
    """t = (1 − a²)·P̃, with P̃ at its upper or lower limit, in units of the worst ratio."""
    spec = netlmi.build_spec(
        plant={"A": pole, "disturbance_rms": 1},
        sensors={"a": build_sensor_spec([1], 0)},
        network={"gaps": 1},
    )
    plan = make_plans(with_design(spec, lyapunov="common"), build_system(spec))[0]
    problem = build_problem(plan, build_plan_supply(plan, build_hinf_supply), has_fixed_gains=True)
    zero_gains = Gains("scheduled", (), np.zeros((1, 1, 1, 1)), np.zeros(1, int))
    candidate = replace(build_initial_candidate(problem, None), gamma=np.ones(1), gains=zero_gains)
    result = maximise_margin(
        build_stability_problem(problem),
        candidate,
        {0: 0.0},
        SETTINGS.make_solver("", accuracy=1e-10),
        condition_number=1e8,
    )
    assert result.value == pytest.approx(margin, rel=1e-4) and result.refutes_stability == (
        pole > 1
    )


def test_slow_mode_restriction_keeps_poles_and_readings():
    T = np.random.default_rng(0).normal(size=(3, 3))
    spec = netlmi.build_spec(
        plant={"A": T @ np.diag([0.5, 1.2, 0.9]) @ np.linalg.inv(T), "disturbance_rms": 1},
        sensors={"a": build_sensor_spec([1, 0, 0], [0, 2])},
        network={"gaps": 1},
    )
    plan = make_plans(spec, build_system(spec))[0]
    problem = build_problem(plan, build_plan_supply(plan, build_hinf_supply))
    part = restrict_to_slow_modes(problem, build_initial_candidate(problem, None))[0].model
    assert part.A.item() == pytest.approx(1.2)
    assert part.rows[0, 2].item() * 1.2**2 == pytest.approx(part.rows[0, 0].item())
