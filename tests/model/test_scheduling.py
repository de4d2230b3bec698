"""The table of a scheduled plant, and the search for values at which it is undetectable."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from netlmi import build_spec, load_spec
from netlmi.errors import InputError, NoDesignError
from netlmi.model.frame import build_frame
from netlmi.model.plant import build_extended_plant
from netlmi.model.scheduled.detectability import check_scheduled_detectability
from netlmi.model.scheduled.table import build_scheduling
from netlmi.spec.api import fix_scheduling

CAR = Path(__file__).parents[2] / "configs" / "car.yaml"
SENSOR = {"C": [1, 0], "noise_rms": 0.1, "rate": "5Hz", "delays": 0}


def build_scheduled_spec(A, scheduling, sensor=None, sections=None, **plant):
    plant = {"continuous": True, "period": 0.1, "A": A} | (plant or {"disturbance_rms": 0.1})
    sensors = {"position": SENSOR | (sensor or {})}
    return build_spec(sections, scheduling=scheduling, plant=plant, sensors=sensors)


def interpolate(table, name, values):
    indices, weights = table.compute_weights(values)
    return np.tensordot(weights, getattr(table, name)[indices], 1)


def test_car_table_matches_the_matrix_exponential():
    table = build_scheduling(load_spec(CAR))
    assert table.axes[0] == [-5, 5, 30, 40]  # the model is affine in the speed
    assert {-1.5, -0.5, 0.5, 1.5} <= set(table.axes[1])
    assert table.is_designed.sum() <= 24
    assert 0 < table.interpolation_error < 2e-3
    for v, w in np.random.default_rng(0).uniform([-5, -1.5], [40, 1.5], (30, 2)):
        exact = expm(0.02 * np.array([[0, 0, v, 0], [0, 0, 0, v], [0, 0, 0, -w], [0, 0, w, 0]]))
        error = np.abs(interpolate(table, "A", [v, w]) - exact)
        assert error[:2].max() < 1e-3 * 0.02 * 40
        assert error[2:].max() < 1e-3 * 0.02 * 1.5


def test_slow_pole_is_refined_beside_a_strong_coupling():
    table = build_scheduling(build_scheduled_spec("[-1e-4/v 50; 0 0]", {"v": "1..4"}))
    for v in np.linspace(1, 4, 23):
        decay = 1 - interpolate(table, "A", [v])[0, 0]
        assert decay == pytest.approx(1e-5 / v, rel=2e-3)


def test_grid_points_equal_the_fixed_spec():
    spec = build_scheduled_spec(
        "[0 1; -v -1]",
        {"v": "1..3"},
        {"C": "[1 v]", "D": "[v 2*v]", "bias": {"rms": 0.1, "time_constant": 50}},
        {
            "inputs": {"force": {"known": True, "delay": "0.13s"}, "load": {"rate_rms": 0.1}},
            "outputs": {"C": "[v 0]", "D": "[v^2 1]"},
        },
        B="[0 0; v 1]",
        Q=[[1, 0.5], [0.5, 1]],
    )
    table = build_scheduling(spec)
    rms = build_extended_plant(spec).disturbance_rms
    for index, point in enumerate(table.points):
        fixed_spec = fix_scheduling(spec, point)
        plant, frame = build_extended_plant(fixed_spec), build_frame(fixed_spec)
        for name in ("A", "Bu", "Cy", "C", "late_Bu", "feedthrough", "output_feedthrough"):
            expected = getattr(plant if hasattr(plant, name) else frame, name)
            np.testing.assert_allclose(getattr(table, name)[index], expected, atol=1e-12)
        G, expected = table.B[index] * rms, plant.B * plant.disturbance_rms
        np.testing.assert_allclose(G @ G.T, expected @ expected.T, atol=1e-12)


@pytest.mark.parametrize("limits", ["-2..2", "0.5..20"])  # at v = 0 the covariance has rank 1
def test_interpolated_factor_gives_the_white_noise_covariance(limits):
    spec = build_scheduled_spec("[0 v; 0 -1]", {"v": limits}, Bw=[0, 1], Qc=3)
    table = build_scheduling(spec)
    plant = build_extended_plant(spec)
    assert table.B.shape[1:] == plant.B.shape
    for v in np.linspace(*table.range[0], 12):
        A = np.array([[0, v], [0, -1]])
        exact, _ = quad_vec(lambda t, A=A: 3 * np.outer(*[expm(A * t)[:, 1]] * 2), 0, 0.1)
        G = interpolate(table, "B", [v]) * plant.disturbance_rms
        np.testing.assert_allclose(G @ G.T, exact, rtol=0.03)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("-1/v", "at v = 0, .* not finite"),
        ("-1/(v - 4.321)^2", "at v = 4.321, .* not finite"),
        ("sqrt(v)", "at v = -3, sqrt of -3"),
        ("sign(v - 1.234) - sign(v - 1.235)", "at v = 1.23[45], .* not continuous"),
        ("1/(v - 3.5)", "at v = 3.5, there is a division by zero"),
    ],
)
def test_singular_formula_is_refused_with_its_values(formula, message):
    with pytest.raises(InputError, match=f"plant.A: {message}"):
        build_scheduling(build_scheduled_spec(f"[0, 1; 0, {formula}]", {"v": "-3..10"}))


@pytest.mark.parametrize("formula", ["-v*sign(v)", "-1/(v*v + 1)", "-sqrt(abs(v))"])
def test_continuous_formula_is_accepted(formula):
    table = build_scheduling(build_scheduled_spec(f"[0, 1; 0, {formula}]", {"v": "-1..2"}))
    assert table.interpolation_error < 2e-3


def test_oversized_table_is_refused():
    formula = "[1 0.1*sin(9*a)*sin(9*b)*sin(9*c); 0 1]"
    spec = build_scheduled_spec(
        formula, dict.fromkeys("abc", "1..5"), continuous=False, disturbance_rms=1
    )
    with pytest.raises(InputError, match="limit of 4,096 grid points"):
        build_scheduling(spec)


@pytest.mark.parametrize(
    ("coupling", "scheduling", "message"),
    [
        ("v", {"v": "-5..30"}, "at v = 0,"),
        ("v", {"v": "0..30"}, "at v = 0,"),
        ("v", {"v": "-0.1..30"}, "at v = 0,"),
        ("(v^2 - 2)", {"v": "0..3"}, "at v = 1.41421,"),
        ("(v - 7)^2", {"v": "1..30"}, "at v = 7,"),
        ("hypot(v - 1, w)", {"v": "-2..3", "w": "-1..4"}, "at v = 1, w = 0,"),
    ],
)
def test_undetectable_value_is_reported(coupling, scheduling, message):
    spec = build_scheduled_spec(f"[0, {coupling}; 0, 0]", scheduling)
    with pytest.raises(NoDesignError, match=f"{message} the mode at 1 .* undetectable"):
        check_scheduled_detectability(spec)


@pytest.mark.parametrize(
    ("A", "limits"),
    [
        ("[0 v; 0 0]", {"range": "-5..30", "design_range": "0.01..30"}),
        ("[0 v; 0 -1]", "-5..30"),  # the mode that is unobservable at v = 0 decays
        ("[0, v^2 + 0.01; 0, 0]", "-5..30"),
    ],
)
def test_detectable_design_range_is_accepted(A, limits):
    check_scheduled_detectability(build_scheduled_spec(A, {"v": limits}))


def test_unobservable_quotient_is_refused():
    spec = build_scheduled_spec("[-v 0; 0 0]", {"v": "1..2"}, None, {"outputs": {"C": [1, 0]}})
    with pytest.raises(InputError, match=r"scheduling: .* a mode in x2"):
        check_scheduled_detectability(spec)


@pytest.mark.parametrize(
    ("formula", "function", "limits"),
    [
        ("1/a", lambda a: 1 / a, (0.1, 50)),
        ("exp(25 - 8000/a)", lambda a: np.exp(25 - 8000 / a), (280, 450)),
    ],
)
def test_stated_error_holds_for_entry_that_spans_decades(formula, function, limits):
    """An entry without a zero keeps its relative accuracy where it is far below its peak."""
    spec = build_spec(
        scheduling={"a": {"range": list(limits)}},
        plant={
            "continuous": True,
            "period": 0.1,
            "A": -1,
            "B": f"[{formula}]",
            "disturbance_rms": 1,
        },
        sensors={"y": {"C": 1, "noise_rms": 0.1, "delays": 0, "rate": "1Hz"}},
    )
    table = build_scheduling(spec)
    values = np.linspace(*limits, 2001)
    exact = -np.expm1(-0.1) * function(values)
    error = np.abs(np.interp(values, table.knots, table.Bu[:, 0, 0]) / exact - 1).max()
    assert error < 1.1 * table.interpolation_error < 0.002
