"""The structure horizon: its bounds against reference computations, and its input checks."""

import warnings

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import netlmi
from benchmarks.multirate_plants import generate_random_spec
from netlmi.errors import DesignWarning, InputError, NoDesignError, SolverError
from netlmi.synthesis.horizon import design as horizon_design
from netlmi.synthesis.horizon.knots import refine_knots
from netlmi.synthesis.horizon.warnings import estimate_horizon_innovation_std
from tests.synthesis.horizon_truth import (
    compute_hinf_responses,
    compute_kalman_variances,
    compute_worst_case_rms,
    generate_samples,
)

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.DesignWarning")

CRITERIA = ("variance", "guaranteed")
CART = {"A": [[1, 0.1], [0, 1]], "Bw": [0.005, 0.1], "disturbance_rms": 1, "period": 0.1}
GPS = {"C": [1, 0], "noise_rms": 0.3, "delays": "2..4", "max_silence": 6}
WHEEL = {"C": [0, 1], "noise_rms": 0.1, "delays": "0..1", "rate": 4, "max_lost": 1}


def build_cart(plant=None, gps=None, wheel=None, **sections):
    sensors = {"gps": GPS | (gps or {}), "wheel": WHEEL | (wheel or {})}
    base_sections = {"plant": CART | (plant or {}), "sensors": sensors, "outputs": {"C": [1, 0]}}
    return netlmi.build_spec(base_sections | sections)


def design_at_horizon(spec, criterion="guaranteed", **options):
    return netlmi.design(spec, structure="horizon", criterion=criterion, **options)


def find_worst_error(bank, periods=160):
    """Return the largest error on worst-case and random traffic, and check each output's std."""
    rng = np.random.default_rng(0)
    worst = 0
    for worst_case_probability in (1, 0.8, 0):
        samples = generate_samples(bank, periods, rng, worst_case_probability)
        if bank.std is None:
            worst = max(
                worst,
                compute_worst_case_rms(*compute_hinf_responses(bank, samples, periods), periods),
            )
        else:
            variances = compute_kalman_variances(bank, samples, periods)
            assert (np.sqrt(variances.max(axis=0)) <= bank.variance.output_std).all()
            worst = max(worst, np.sqrt(variances.sum(axis=1).max()))
    return worst


UNTIMED = {"rate": None, "max_lost": None}
CASES = {
    "plain": lambda: build_cart(),
    "no delays": lambda: build_cart(gps={"delays": 0}, wheel={"delays": 0}),
    "every period": lambda: build_cart(wheel={"rate": 10, "max_lost": 0, "delays": 0}),
    "no timer": lambda: build_cart(wheel=UNTIMED),
    "bias": lambda: build_cart(wheel={"bias": {"rms": 0.1, "time_constant": 20}}),
    "noise-free": lambda: build_cart(wheel={"noise_rms": 0}),
    "unstable": lambda: build_cart({"A": [[1.1, 0.1], [0, 1.02]]}),
    "singular": lambda: build_cart({"A": [[1, 0.1], [0, 0]]}),
    "turning": lambda: build_cart({"A": [[0.98, 0.19], [-0.19, 0.98]]}),
    "a channel is zero": lambda: build_cart({"Bw": np.eye(2), "disturbance_rms": [0, 0.1]}),
    "estimated input": lambda: build_cart({"B": [0.005, 0.1]}, inputs={"force": {"rate_rms": 0.1}}),
    "hidden mode": lambda: build_cart(gps={"max_silence": None}, outputs={"C": [0, 1]}),
}


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("case", CASES)
def test_bound_holds_and_is_tight(case, criterion):
    bank = design_at_horizon(CASES[case](), criterion, tolerance=0.02)
    assert bank.objective / 1.7 < find_worst_error(bank) <= bank.objective
    assert bank.lower_bound <= bank.objective <= 1.02 * bank.lower_bound
    assert (bank.quotient is not None) == (case == "hidden mode")


@pytest.mark.parametrize("seed", range(200, 212))
def test_bound_holds_for_random_plants(seed):
    spec = netlmi.build_spec(generate_random_spec(seed, max_states=3, max_loop_rate=20))
    bank = design_at_horizon(spec, CRITERIA[seed // 6 % 2], tolerance=0.05)
    assert find_worst_error(bank, periods=100) <= bank.objective


@pytest.mark.parametrize(
    ("name", "kalman", "eight_equal_pieces"),
    [("drone", 0.33388, 0.3461), ("lab-analyser", 0.080516, 0.09161)],
)
def test_example_std_is_near_worst_case_kalman_filter(
    design_bank, name, kalman, eight_equal_pieces
):
    bank = design_bank(name, criterion="variance")
    assert bank.model.structure == "horizon"
    assert kalman < bank.std < eight_equal_pieces


def test_drone_std_is_within_five_percent_of_kalman_filter(design_bank):
    bank = design_bank("drone", criterion="variance")
    samples = generate_samples(bank, 4000, np.random.default_rng(0), worst_case_probability=1)
    worst = np.sqrt(compute_kalman_variances(bank, samples, 4000).sum(axis=1).max())
    assert 0.95 * bank.std < worst <= bank.std


def test_examples_have_guaranteed_design(design_bank):
    assert design_bank("drone").rms < 1.206
    assert design_bank("lab-analyser").rms < 1.005 * 8.467


@pytest.mark.parametrize("delay", [0, 3])
def test_sample_in_every_period_matches_riccati_equation(delay):
    sensors = {"gps": GPS | {"delays": delay, "max_silence": 1}}
    bank = design_at_horizon(build_cart(sensors=sensors), "variance", tolerance=1e-4)
    A, B, C = bank.model.A, bank.model.B, bank.model.rows[:, 0]
    X = solve_discrete_are(A.T, C.T, B @ B.T, [[0.09]])
    assert estimate_horizon_innovation_std(bank, bank.horizon)[0] ** 2 == pytest.approx(
        X[0, 0] + 0.09, 0.05
    )
    X -= np.outer(X[0], X[0]) / (X[0, 0] + 0.09)
    for _ in range(delay):
        X = A @ X @ A.T + B @ B.T
    assert (
        bank.lower_bound <= np.sqrt(X[0, 0]) * (1 + 1e-9) <= bank.std <= 1.0002 * np.sqrt(X[0, 0])
    )


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_cvxpy_matches_structured_solver(design_bank, solver, criterion):
    structured_bank = design_bank("starter", structure="horizon", criterion=criterion)
    cvxpy_bank = design_bank("starter", structure="horizon", criterion=criterion, solver=solver)
    assert (structured_bank.certificate.solver, cvxpy_bank.certificate.solver) == (
        "structured",
        solver,
    )
    assert cvxpy_bank.objective == pytest.approx(structured_bank.objective, rel=0.01)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_bound_is_invariant_to_state_units(criterion):
    scaled = build_cart(
        {"A": [[1, 1e5], [0, 1]], "Bw": [5, 1e-4]},
        gps={"C": [1e-3, 0]},
        wheel={"C": [0, 1e3]},
        outputs={"C": [1e-3, 0]},
    )
    expected = design_at_horizon(build_cart(), criterion).objective
    assert design_at_horizon(scaled, criterion).objective == pytest.approx(expected, rel=0.005)


def test_long_delay_in_fast_loop_matches_slow_loop():
    def design_fast_loop(period, delays):
        plant = {"A": "[0 1; 0 0]", "Bw": [0, 1], "Qc": 0.1, "continuous": True, "period": period}
        sensor = {"C": [1, 0], "noise_rms": 0.3, "rate": "1Hz", "delays": delays}
        spec = netlmi.build_spec(plant=plant, sensors={"gps": sensor})
        return netlmi.design(spec, criterion="variance", structure="horizon")

    assert design_fast_loop(1e-4, 5000).std == pytest.approx(
        design_fast_loop(1e-2, 50).std, rel=0.02
    )


def test_time_limit_returns_initial_design(get_config_path, design_bank):
    time_limited = netlmi.design(netlmi.load_spec(get_config_path("drone")), time_limit=1e-3)
    assert len(time_limited.horizon.knots) == 12
    assert time_limited.rms > design_bank("drone").rms


def test_infeasible_initial_knots_are_refined(monkeypatch):
    spec = build_cart({"A": [[1.2, 0.1], [0, 1]]}, sensors={"gps": GPS})
    expected = design_at_horizon(spec).rms
    monkeypatch.setattr(horizon_design, "build_initial_knots", lambda *_: ((0, 8),))
    assert design_at_horizon(spec).rms == pytest.approx(expected, rel=0.02)


def test_missing_solution_raises_solver_error(monkeypatch):
    monkeypatch.setattr(netlmi.sdp, "solve", lambda *_, **__: None)
    with pytest.raises(SolverError, match=r"horizon: it returned no solution"):
        design_at_horizon(build_cart())


def test_refine_knots_splits_pieces_with_largest_loss():
    losses = [np.array([9.0, 0.0]), np.array([100.0])]
    assert refine_knots(((0, 8, 16), (0, 2)), losses, 4, 0.1) == ((0, 2, 4, 6, 8, 16), (0, 1, 2))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"criterion": "published"}, "criterion published"),
        ({"gains": "linear"}, "linear gains"),
        ({"group_by": "gap"}, "group_by"),
        ({"lyapunov": "common"}, "lyapunov: common"),
        ({"criterion": "variance", "max_rms": 3}, "max_rms"),
        ({"criterion": "variance", "max_rms": "120%"}, "max_rms"),
        ({"settling_time": 50}, "settling_time"),
    ],
)
def test_incompatible_option_is_rejected(get_config_path, options, name):
    with pytest.raises(InputError, match=f"horizon is incompatible with .*{name}"):
        design_at_horizon(build_cart(), **options)
    with pytest.raises(
        InputError, match=f"(?s)2,000 nodes.*horizon .* is incompatible with .*{name}"
    ):
        netlmi.design(netlmi.load_spec(get_config_path("drone")), **options)


def test_spec_without_timer_is_rejected(get_config_path):
    with pytest.raises(InputError, match="a rate or a max_silence, and none has"):
        design_at_horizon(netlmi.load_spec(get_config_path("tracker")))


def test_infeasibility_error_names_cause():
    with pytest.raises(NoDesignError, match=r"(?s)in x1.* from wheel.*no max_silence \(gps\)"):
        design_at_horizon(build_cart(gps={"max_silence": None}))
    with pytest.raises(NoDesignError, match="there is no other sensor"):
        design_at_horizon(build_cart(gps={"C": [0, 2]}))


def test_aliased_mode_is_infeasible():
    c, s = np.cos(np.pi / 5), np.sin(np.pi / 5)
    plant = {"A": [[c, s], [-s, c]]}
    slow = GPS | {"delays": 0, "max_silence": 5}
    with pytest.raises(NoDesignError, match="when sampled every 5 periods"):
        design_at_horizon(build_cart(plant, sensors={"gps": slow}))
    assert design_at_horizon(
        build_cart(plant, sensors={"gps": slow, "fast": slow | {"max_silence": 2}})
    ).rms


@pytest.mark.parametrize(
    ("spec", "criterion", "message"),
    [
        (lambda: build_cart(), "guaranteed", None),
        (lambda: build_cart(gps={"wrap": 100}), "guaranteed", None),
        (lambda: build_cart(gps={"wrap": 100}), "variance", None),
        (lambda: build_cart(gps={"wrap": 2}), "guaranteed", "the reading of gps wraps"),
        (lambda: build_cart(gps={"wrap": 2}), "variance", "the reading of gps wraps"),
        (lambda: build_cart(wheel=UNTIMED), "guaranteed", "the gains ignore wheel"),
        (lambda: build_cart(wheel=UNTIMED), "variance", "uses wheel, but that does not lower std"),
        (lambda: build_cart(wheel={"noise_rms": 100}), "guaranteed", "hardly use wheel"),
        (lambda: build_cart(gps={"delays": 40}), "guaranteed", "40 periods old, because of gps"),
        (lambda: build_cart(gps={"delays": 40}, wheel={"delays": 40}), "guaranteed", None),
        (lambda: build_cart({"Bw": [1, 0]}), "guaranteed", "nothing disturbs x2"),
    ],
)
def test_design_issues_expected_warnings(spec, criterion, message):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", DesignWarning)
        design_at_horizon(spec(), criterion, tolerance=0.05)
    texts = [str(warning.message) for warning in issued]
    assert any(message in text for text in texts) if message else not texts
