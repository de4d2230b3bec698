"""Each rule of the descent, and of its safeguards, on both sides of its threshold."""

from dataclasses import replace

import numpy as np
import pytest

from netlmi.certificate.rounding import EPSILON
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios
from netlmi.synthesis.lmi.problem import Candidate
from netlmi.synthesis.search import descent, safeguards
from netlmi.synthesis.search.descent import Outcome, SearchState
from netlmi.synthesis.search.safeguards import Safeguards
from netlmi.synthesis.search.step import SolvedStep
from tests.synthesis.test_steps import SETTINGS, build_case


class StubProblem:
    """A problem whose J is a candidate's one multiplier."""

    @staticmethod
    def compute_cost(candidate):
        return np.inf if candidate is None else candidate.gamma[0]


def build_candidate(cost=1.0, condition_number=1.0):
    correlation = (condition_number - 1) / (condition_number + 1)
    matrices = np.array([[[1, correlation], [correlation, 1]]])
    return Candidate(matrices, np.zeros(1, int), np.zeros(1, int), np.array([cost]))


def build_search(cost=1.0, best=None, **fields):
    return SearchState(
        build_candidate(cost), initial_cost=1.0, best=best and build_candidate(best), **fields
    )


def build_step(**fields):
    plain = SolvedStep(
        build_candidate(),
        lower_bound=0.9,
        violation=0.0,
        working_set={0: 1.0},
        trust_sensitivity=0.0,
        condition_sensitivity=0.0,
    )
    return replace(plain, **fields)


@pytest.fixture(scope="module")
def solved():
    """Return a real problem, its initial candidate, and its finished search."""
    _, problem, start = build_case("backcast")
    return (
        problem,
        start,
        descent.run_descent(problem, SearchState(start, problem.compute_cost(start)), SETTINGS),
    )


@pytest.mark.parametrize(
    ("best", "lower_bound", "converged"),
    [
        (1.0019**2, 1, True),
        (1.0021**2, 1, False),
        (1, 0, False),
        (None, 1, False),
        (1e-13, 0, True),
    ],
)
def test_has_converged_within_twice_target_gap_or_at_zero(best, lower_bound, converged):
    result = build_search(best=best, lower_bound=lower_bound)
    assert descent.has_converged(StubProblem, result, target_gap=1e-3) == converged


def test_target_gap_is_coarse_only_far_from_optimum():
    target_gaps = {outcome: descent.choose_target_gap(outcome, 1e-3) for outcome in Outcome}
    assert target_gaps == dict.fromkeys(Outcome, 1e-3) | {Outcome.FAR: 0.05}
    assert descent.choose_target_gap(Outcome.FAR, 0.2) == 0.2


@pytest.mark.parametrize(
    ("ratio", "margin_cost", "trust_sensitivity", "expected"),
    [(0.99, 0.01, 4e-4, True), (1.01, 0, 0, False), (0.99, 0, 6e-4, False), (0.99, 0.03, 0, False)],
)
def test_is_worth_refining_requires_feasibility_and_cheap_safeguards(
    ratio, margin_cost, trust_sensitivity, expected
):
    result = build_step(margin_cost=margin_cost, trust_sensitivity=trust_sensitivity)
    assert descent.is_worth_refining(build_search(worst_ratio=ratio), result, 1e-3) == expected


@pytest.mark.parametrize(("best", "expected"), [(1.0014, False), (1.0016, True)])
def test_needs_accurate_round_threshold(best, expected):
    result = build_search(best=best, lower_bound=1)
    assert descent.has_converged(StubProblem, result, target_gap=1e-3)
    assert descent.needs_accurate_round(StubProblem, result, 1e-3) == expected


@pytest.mark.parametrize(
    ("cost", "min_margin", "margin"),
    [(0, 0, 1e-4), (4e-4, 0, 1e-4), (5e-3, 0, 1e-5), (5e-3, 3e-5, 3e-5), (5e-3, 1e-3, 1e-4)],
)
def test_refinement_margin_costs_half_the_target_gap(cost, min_margin, margin):
    settings = replace(SETTINGS, min_margin=min_margin)
    result = descent.compute_refinement_margin(build_step(margin_cost=cost), 1e-4, settings)
    assert result == pytest.approx(margin)


def test_refined_step_matches_accurate_step_and_margin_cost(solved):
    problem, _, finished = solved

    def make_solver(accuracy):
        return SETTINGS.make_solver("", accuracy=accuracy)

    def solve(accuracy, margin):
        options = {"margin": margin, "condition_number": 1e7}
        return descent.solve_step(
            problem, finished.best, finished.edges, make_solver(accuracy), **options
        )

    fine = solve(1e-6, margin=1e-4)
    refined = descent.refine_step(solve(1e-2, margin=1e-3), make_solver(1e-6), margin=1e-4)
    J = problem.compute_cost(fine.candidate)
    assert problem.compute_cost(refined.candidate) == pytest.approx(J, rel=3e-6)
    rise = J / problem.compute_cost(solve(1e-6, margin=0).candidate) - 1
    assert refined.margin_cost == pytest.approx(rise, rel=0.05)


@pytest.mark.parametrize(("worst", "joined"), [(0.9995, 0), (1.0005, 1), (1.002, 2), (3.0, 2)])
def test_nearly_violated_edges_join_with_violated_edge(solved, worst, joined):
    problem, start, _ = solved
    problem = replace(problem, edges_per_round=3)
    ratios = np.zeros(len(problem.edges))
    ratios[:3] = worst, 0.999, 0.97
    full = dict.fromkeys(problem.edges[3:].tolist(), 0.0)
    grown = descent.add_violated_edges(problem, start, full, ratios)
    assert set(grown) - set(full) == set(problem.edges[:joined])


def test_is_infeasible_beyond_margin_and_solver_error():
    assert descent.is_infeasible(build_step(violation=0.0102), margin=0.01)
    assert not descent.is_infeasible(build_step(violation=0.01005), margin=0.01)


@pytest.mark.parametrize(
    ("violation", "trust_sensitivity", "expected"),
    [(6e-7, 0, True), (4e-7, 0, False), (1e-3, 0, False), (6e-7, 2, False)],
)
def test_needs_wider_margin_only_for_solver_error(violation, trust_sensitivity, expected):
    result = build_step(violation=violation, trust_sensitivity=trust_sensitivity)
    assert descent.needs_wider_margin(result, margin=1e-6) == expected


@pytest.mark.parametrize(
    ("trust_sensitivity", "target_gap", "bound"),
    [(0.009, 0.01, 0.9), (0.011, 0.01, 0), (9e-4, 1e-6, 0.9), (2e-3, 1e-6, 0)],
)
def test_lower_bound_requires_inactive_trust_region(trust_sensitivity, target_gap, bound):
    assert (
        descent.get_valid_lower_bound(build_step(trust_sensitivity=trust_sensitivity), target_gap)
        == bound
    )


def test_merge_lower_bounds_keeps_highest_valid_bound():
    assert descent.merge_lower_bounds(old=2, new=1, best_cost=3) == 2
    assert descent.merge_lower_bounds(old=1, new=2, best_cost=3) == 2
    assert descent.merge_lower_bounds(old=4, new=1, best_cost=3) == 1


def test_may_drop_edges_requires_higher_bound():
    assert descent.may_drop_edges(1.02, 1) and descent.may_drop_edges(0.1, 0)
    assert not descent.may_drop_edges(1.005, 1) and not descent.may_drop_edges(0, 0)


@pytest.mark.parametrize(
    ("cost", "best", "expected"), [(0.09, 1, True), (0.5, 0.7, True), (0.11, 0.9, False)]
)
def test_has_moved_far_after_large_cost_reduction(cost, best, expected):
    assert (
        descent.has_moved_far(StubProblem, build_search(best=1), build_search(cost, best))
        == expected
    )


@pytest.mark.parametrize(("old", "new", "expected"), [(1, 4, True), (1, 2.9, False), (9, 4, False)])
def test_has_diverged_after_severe_and_growing_violation(old, new, expected):
    assert (
        descent.has_diverged(build_search(worst_ratio=old), build_search(worst_ratio=new))
        == expected
    )


@pytest.mark.parametrize(
    ("ratio", "missed", "trust_sensitivity", "expected"),
    [(1.6, True, 0, True), (1.4, True, 0, False), (1.6, False, 0, False), (1, False, 0.06, True)],
)
def test_is_far_from_optimum_for_missed_edge_or_active_trust_region(
    ratio, missed, trust_sensitivity, expected
):
    result = build_step(trust_sensitivity=trust_sensitivity)
    assert (
        descent.is_far_from_optimum(build_search(worst_ratio=ratio), result, missed_edges=missed)
        == expected
    )


@pytest.mark.parametrize(
    ("best", "lower_bound", "progress"), [(0.7, 0.1, True), (1, 0.7, True), (0.95, 0.5, False)]
)
def test_has_progressed_for_lower_cost_or_smaller_gap(best, lower_bound, progress):
    old = build_search(best=1, lower_bound=0.5)
    new = build_search(best=best, lower_bound=lower_bound)
    assert descent.has_progressed(StubProblem, old, new) == progress


def test_failed_step_restarts_from_best_design(solved):
    problem, start, finished = solved
    for failed in (None, build_step(violation=1.0)):
        at_start = replace(finished, candidate=start)
        restarted, outcome = descent.apply_step(problem, at_start, failed, 1e-3, SETTINGS)
        assert outcome is Outcome.FAILED and restarted.candidate is restarted.best is finished.best
        assert restarted.safeguards.margin < finished.safeguards.margin
        assert restarted.working_set == dict.fromkeys(finished.working_set, 0)


def test_divergent_step_keeps_only_its_edges(solved):
    problem, _, finished = solved
    divergent = replace(finished.best, gamma=finished.best.gamma / 100)
    result = build_step(candidate=divergent, working_set={}, lower_bound=0.0)
    empty_search = replace(finished, working_set={})
    after, outcome = descent.apply_step(problem, empty_search, result, 1e-3, SETTINGS)
    assert outcome is Outcome.FAR and after.candidate is finished.candidate and after.working_set


def test_unchanged_step_is_stalled(solved):
    problem, _, finished = solved
    identical_step = build_step(
        candidate=finished.best, working_set=finished.working_set, lower_bound=finished.lower_bound
    )
    assert (
        descent.apply_step(problem, finished, identical_step, 1e-3, SETTINGS)[1] is Outcome.STALLED
    )


def test_slightly_infeasible_candidate_is_inflated(solved):
    problem, _, finished = solved
    infeasible = replace(finished.best, gamma=0.99 * finished.best.gamma)
    result, ratios = descent.evaluate_candidate(problem, SearchState(infeasible, 1.0), SETTINGS)
    assert (
        result.worst_ratio
        == ratios.max()
        > 1
        > compute_lmi_ratios(problem, result.best, problem.edges).max()
    )
    unchanged, _ = descent.evaluate_candidate(
        problem, replace(finished, candidate=result.best), SETTINGS
    )
    assert unchanged.best is finished.best


def test_unguarded_bound_is_just_below_best_design(solved):
    problem, _, finished = solved
    bound = descent.compute_unguarded_lower_bound(problem, finished, SETTINGS, may_stop=False)
    assert 0.99 * problem.compute_cost(finished.best) < bound < problem.compute_cost(finished.best)


def test_descent_stops_after_three_failures_and_keeps_design(solved, monkeypatch):
    problem, _, finished = solved
    calls = []
    monkeypatch.setattr(
        descent, "solve_step", lambda *_, **options: calls.append(options["margin"])
    )
    after = descent.run_descent(problem, replace(finished, lower_bound=0.0), SETTINGS)
    assert after.best is finished.best
    assert len(calls) == 4 and calls[-1] == 0  # the last is for the unguarded bound


def test_deadline_stops_descent_only_with_design(solved):
    problem, start, finished = solved
    expired_settings = replace(SETTINGS, deadline=-np.inf)
    assert (
        descent.run_descent(
            problem, replace(finished, lower_bound=0.0), expired_settings
        ).lower_bound
        == 0
    )
    time_limited = descent.run_descent(
        problem, SearchState(start, problem.compute_cost(start)), expired_settings
    )
    assert compute_lmi_ratios(problem, time_limited.best, problem.edges).max() < 1


def test_condition_limit_is_reachable_in_one_step():
    assert safeguards.compute_reachable_condition_number(Safeguards(), build_candidate()) == 1e7
    reachable = safeguards.compute_reachable_condition_number(
        Safeguards(), build_candidate(1, 1e10)
    )
    assert reachable == pytest.approx(1e10 / 1e3**0.5, rel=1e-3)


def test_affordable_margin_costs_target_gap():
    assert (
        safeguards.compute_affordable_margin(Safeguards(), {0: 60, 1: 40}, target_gap=1e-3) == 1e-5
    )
    assert (
        safeguards.compute_affordable_margin(Safeguards(margin=7e-4), {0: 0}, target_gap=1e-3)
        == 7e-4
    )
    assert (
        safeguards.compute_affordable_margin(Safeguards(max_margin=1e-6), {0: 1}, target_gap=1e-3)
        == 1e-6
    )


def test_step_margin_covers_rounding():
    def choose_margin(start, min_margin=0.0):
        options = {"target_gap": 1e-3, "min_margin": min_margin}
        return safeguards.choose_step_safeguards(Safeguards(), start, {0: 1e12}, **options).margin

    start = build_candidate(1, 1e7)
    assert choose_margin(start) == 2 * start.compute_required_margin() > 1e-15
    assert (choose_margin(start, 1e-4), choose_margin(start, 0.5)) == (1e-4, safeguards.MAX_MARGIN)


def test_condition_limit_balances_both_costs():
    def balance_limit(**fields):
        result = build_step(**fields)
        return safeguards.balance_condition_number(
            Safeguards(), result, target_gap=1e-3, final_target_gap=1e-3
        )

    per_unit = 5 * 4 * 2 * EPSILON
    raised = balance_limit(condition_sensitivity=1e-3, working_set={0: 1e3})
    factor = raised.condition_number / 1e7
    assert per_unit * raised.condition_number * 1e3 == pytest.approx(8e-3 / factor)
    assert raised.min_condition_number > 1e7
    lowered = balance_limit(working_set={0: 1e6})
    assert per_unit * lowered.condition_number * 1e6 == pytest.approx(1e-3)
    assert balance_limit().condition_number == 1e7
    assert safeguards.reset_min_condition_number(raised).min_condition_number == 1


def test_relaxed_safeguards_admit_candidate():
    relaxed = safeguards.relax_safeguards(Safeguards(), build_candidate(1, 1e9))
    assert relaxed.condition_number > 1e9 and relaxed.min_condition_number > 1e7
    assert relaxed.margin < relaxed.max_margin < Safeguards().margin
    assert safeguards.relax_safeguards(Safeguards(), build_candidate()).min_condition_number == 1
