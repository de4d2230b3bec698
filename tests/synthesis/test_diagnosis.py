from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import netlmi
from benchmarks.design import build_mass_chain_spec
from netlmi import InputError, NoDesignError, SolverError, sdp
from netlmi.model.build import build_system, check_detectability
from netlmi.sdp import conic
from netlmi.spec import with_design
from netlmi.synthesis.goals import build_plan_supply, build_problem
from netlmi.synthesis.lmi.evaluate import compute_lmi_ratios
from netlmi.synthesis.lmi.supply_rate import build_hinf_supply
from netlmi.synthesis.plan import make_plans
from netlmi.synthesis.plan.scaling import Scaling
from netlmi.synthesis.search.descent import SearchState
from netlmi.synthesis.search.existence import find_stabilising_gains
from netlmi.synthesis.search.stability import build_stability_problem
from netlmi.synthesis.search.start import build_initial_candidate
from netlmi.synthesis.settings import Settings
from tests.reference import solve_full_lmis
from tests.runtime.banks import build_sensor_spec
from tests.synthesis.optimum import design_optimum

BACKCAST = {"structure": "backcast", "lyapunov": "common"}


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.setattr(sdp, "solve", lambda *_, **__: pytest.fail("the solver ran"))


def build_plant_spec(A, C, gaps, delays=0, **network):
    return netlmi.build_spec(
        plant={"A": A, "disturbance_rms": 1},
        sensors={f"s{i}": build_sensor_spec(row, delays) for i, row in enumerate(C)},
        network={"gaps": gaps, **network},
        design={"structure": "backcast"},
    )


@pytest.mark.parametrize("patterns", ["any", "detectable"])
def test_undetectable_plant_is_rejected_before_solving(no_solver, patterns):
    with pytest.raises(NoDesignError, match=r"(?s)mode at 1.2 \(in x1\).*add a sensor"):
        netlmi.design(build_plant_spec(np.diag([1.2, 0.5]), [[0, 1]], "1..2", patterns=patterns))


def test_error_names_gap_that_hides_mode(no_solver):
    with pytest.raises(NoDesignError, match=r"(?s)every 2 periods.*leave 2 out of network\.gaps"):
        netlmi.design(build_plant_spec([[0, -1], [1, 0]], [[1, 0]], "1..3"))


def test_error_names_sensor_that_may_arrive_alone(no_solver, load_spec_dict):
    spec = load_spec_dict("multirate")
    del spec["sensors"]["gps"]["max_silence"]
    with pytest.raises(NoDesignError, match=r"(?s)odometry may arrive alone.*max_silence"):
        netlmi.design(netlmi.build_spec(spec))


def test_error_lists_infeasible_scenarios(load_spec_dict):
    spec = netlmi.build_spec(load_spec_dict("example2", gaps="1..3"))
    with pytest.raises(NoDesignError, match="more flexible gains") as caught:
        netlmi.design(spec, gains="constant")
    scenario_lines = str(caught.value).splitlines()[1:-1]
    assert 2 <= len(scenario_lines) <= 4
    assert all(line.startswith("  gap 3, y1 delay") for line in scenario_lines)
    assert (
        solve_full_lmis(
            with_design(netlmi.build_spec(load_spec_dict("example2", gaps=3)), gains="constant")
        )
        is None
    )


@pytest.mark.parametrize(("pole", "exists"), [(1.83, True), (1.85, False)])
def test_feasibility_matches_closed_form_limit(pole, exists):
    """At the gap 2, delays 0 and 1, a constant gain l needs |1 − l| and |1 − l/a| below 1/a²."""
    spec = build_plant_spec([[pole]], [[1]], 2, "0..1")
    low = pole * (1 - pole**-2)
    assert (low < 1 + pole**-2) is exists
    if exists:
        assert low < netlmi.design(spec, gains="constant").gains.values.item() < 1 + pole**-2
    else:
        with pytest.raises(NoDesignError):
            netlmi.design(spec, gains="constant")


@pytest.mark.parametrize("options", [{}, {"lyapunov": "common"}, {"gains": "constant"}])
def test_mode_hidden_by_alternating_sensors_is_infeasible(options):
    """Each sensor detects the plant, but x = (1, −1), (1, 1), … reads 0 on them in turn."""
    with pytest.raises(NoDesignError, match=r"(?s)s0 delay 0.*s1 delay 0"):
        netlmi.design(build_plant_spec(np.diag([1, -1]), [[1, 1], [1, -1]], 1), **options)


def test_auto_is_polyquadratic_without_common_matrix():
    A = block_diag([[0.28, -1.01], [1.01, 0.28]], np.diag([0.5, 0.6]))  # too large to be quick
    spec = build_plant_spec(A, [[1, 0, 0, 0]], "1..2", "0..1")
    with pytest.raises(NoDesignError, match="lyapunov='polyquadratic'"):
        design_optimum(spec, lyapunov="common")
    bank = design_optimum(spec)
    assert bank.certificate.lyapunov == "polyquadratic"
    optimum = solve_full_lmis(with_design(spec, lyapunov="polyquadratic"))
    assert bank.rms == pytest.approx(optimum, rel=0.005)


@pytest.mark.parametrize("pole", [0.9, 1.01])
def test_badly_scaled_dynamics_are_feasible(pole):
    """The first state is measured, and the others form a chain with a transient gain of 1e5."""
    A = np.diag([pole, *[0.5] * 6]) + np.diag([0, *[10.0] * 5], k=1)
    spec = build_plant_spec(A, [np.eye(7)[0]], 1)
    plan = make_plans(spec, build_system(spec))[0]
    problem = replace(
        build_problem(plan, build_plan_supply(plan, build_hinf_supply)), model=plan.unscaled_model
    )
    start = SearchState(
        replace(build_initial_candidate(problem, None), matrices=np.eye(7)[None]), 1.0
    )
    stable = find_stabilising_gains(
        problem, start, Settings("structured", 0.005, 0.001), max_classes=0
    ).candidate
    assert compute_lmi_ratios(build_stability_problem(problem), stable, problem.edges).max() < 1


def test_long_undamped_chain_is_detectable():
    spec = build_mass_chain_spec(30)
    A = np.array(spec["plant"]["A"])
    A[30:, 30:] = 0
    system = build_system(netlmi.build_spec(spec | {"plant": spec["plant"] | {"A": A}}))
    check_detectability(system)
    assert system.plant.quotient is None and system.model.structure == "backcast"


@pytest.mark.parametrize("options", [{"gains": "linear"}, {"group_by": "gap"}])
def test_options_incompatible_with_max_silence_are_rejected(no_solver, get_config_path, options):
    with pytest.raises(InputError, match=r"max_silence \(of gps\).*gains='scheduled'"):
        netlmi.design(netlmi.load_spec(get_config_path("multirate")), **options)


def test_solver_failure_raises_solver_error(monkeypatch, get_config_path):
    monkeypatch.setattr(sdp, "solve", lambda *_, **__: None)
    with pytest.raises(SolverError):
        netlmi.design(netlmi.load_spec(get_config_path("example2")), gains="constant")


def test_design_recovers_from_false_infeasibility(monkeypatch, get_config_path):
    calls, original_solve = iter(range(10**6)), sdp.solve
    monkeypatch.setattr(
        sdp, "solve", lambda *a, **k: original_solve(*a, **k) if next(calls) else None
    )
    bank = design_optimum(netlmi.load_spec(get_config_path("tracker")), **BACKCAST)
    assert bank.rms == pytest.approx(13.7070, rel=0.005)


def test_auto_falls_back_to_structured_solver(monkeypatch):
    monkeypatch.setattr(conic, "_run_solver", lambda *_: False)
    spec = build_plant_spec([[1.2]], [[1]], "1..2")
    assert netlmi.design(spec).certificate.solver == "structured"


def test_inaccurate_solutions_give_verified_design(monkeypatch, get_config_path):
    monkeypatch.setattr(
        conic, "_build_solver_options", lambda *_: {"eps_abs": 1e-3, "eps_rel": 1e-3}
    )
    bank = netlmi.design(netlmi.load_spec(get_config_path("tracker")), solver="scs", **BACKCAST)
    netlmi.verify(bank)
    assert bank.lower_bound <= 13.7070 <= bank.rms < 1.1 * 13.7070


def test_design_that_fails_verification_is_rejected(monkeypatch):
    monkeypatch.setattr(Scaling, "unscale_gains", lambda _, L: -L)
    with pytest.raises(SolverError, match="failed verification: the certificate fails"):
        design_optimum(build_plant_spec([[1.2]], [[1]], "1..2"), lyapunov="common")
