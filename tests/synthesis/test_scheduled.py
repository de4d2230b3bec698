"""Designs of scheduled plants, against time-varying filters with hostile variables and traffic."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import netlmi
from netlmi.errors import DesignWarning, NoDesignError, SolverError
from netlmi.spec.api import fix_scheduling
from netlmi.synthesis.horizon import design as horizon_design
from netlmi.synthesis.horizon.problem import build_horizon_problem
from tests.bank.helpers import design_without_warnings
from tests.synthesis.horizon_truth import (
    compute_hinf_responses,
    compute_kalman_variances,
    compute_worst_case_rms,
    generate_samples,
)

CRITERIA = ["variance", "guaranteed"]


def build_scalar_spec(A="0.5 + 0.45*p", C="1", Cy="1", **sensor):
    """Return a discrete plant with one state, which by default is read in every period."""
    return {
        "scheduling": {"p": "-1..1"},
        "plant": {"A": f"[{A}]", "disturbance_rms": [1]},
        "outputs": {"C": f"[{Cy}]"},
        "sensors": {"y": {"C": f"[{C}]", "noise_rms": 2, "max_silence": 1, "delays": 0} | sensor},
    }


def generate_hostile_runs(bank, periods, rng):
    """Yield traffic, with the variables' trajectories for the transition, readings and outputs."""
    low, high = bank.scheduling.design_range.T
    slow_traffic = generate_samples(bank, periods, rng, worst_case_probability=1)
    readings, outputs = (
        (low, high) if np.ptp(table, axis=0).any() else (low,)
        for table in (bank.scheduling.C, bank.scheduling.Cy)
    )
    for values in product((low, high), readings, outputs):
        yield slow_traffic, np.repeat(np.array(values)[:, None], periods, axis=1)
    # The car learns its heading slowly at a low speed, and that error matters at a high one.
    last_slow_stamp = max(stamp for stamp, _, _ in slow_traffic if stamp < 0.9 * periods)
    is_late = np.arange(periods)[:, None] > last_slow_stamp
    yield slow_traffic, [np.where(is_late, high, low)] * 3
    for dwell_periods in (1, 10):
        switching = np.where(rng.random((3, periods, len(low))) < 0.5, low, high)
        trajectories = np.repeat(switching, dwell_periods, axis=1)[:, :periods]
        yield generate_samples(bank, periods, rng, 0.8), trajectories
    yield generate_samples(bank, periods, rng, 0.5), rng.uniform(low, high, (3, periods, len(low)))


def find_worst_error(bank, periods):
    """Return the largest `std` or `rms` of any hostile run of `periods`."""
    errors = []
    for samples, trajectories in generate_hostile_runs(bank, periods, np.random.default_rng(0)):
        if bank.std is None:
            responses = compute_hinf_responses(bank, samples, periods, trajectories)
            errors.append(compute_worst_case_rms(*responses, periods))
        else:
            variances = compute_kalman_variances(bank, samples, periods, trajectories)
            assert (np.sqrt(variances.max(axis=0)) <= bank.variance.output_std).all()
            errors.append(np.sqrt(variances.sum(axis=1).max()))
    return max(errors)


@pytest.mark.parametrize(
    ("name", "criterion", "four_piece_optimum", "periods", "min_attained_fraction"),
    [
        ("car", "variance", 0.675, 800, 0.7),
        ("car", "guaranteed", 2.55, 160, 0.5),
        ("bicycle", "variance", 0.06074, 80, 0.99),
        ("bicycle", "guaranteed", 0.191, 120, 0.8),
    ],
)
def test_example_bound_holds_and_matches_independent_optimum(
    design_bank, name, criterion, four_piece_optimum, periods, min_attained_fraction
):
    bank = design_bank(name, criterion=criterion)
    assert bank.lower_bound <= bank.objective <= 1.005 * bank.lower_bound
    assert bank.objective <= 1.001 * four_piece_optimum
    assert (
        min_attained_fraction * bank.objective < find_worst_error(bank, periods) <= bank.objective
    )


@pytest.mark.parametrize("criterion", CRITERIA)
def test_bound_holds_with_two_packets_and_varying_rows(load_case_spec, criterion):
    bank = design_without_warnings(load_case_spec("valve-tanks"), criterion=criterion)
    assert 0.8 * bank.objective < find_worst_error(bank, 120) <= bank.objective


@pytest.mark.parametrize("criterion", CRITERIA)
def test_cvxpy_matches_structured_solver(criterion):
    spec = build_scalar_spec(C="1.5 + p", Cy="1 + p", max_silence=2, delays=2)
    structured, conic = (
        design_without_warnings(spec, criterion=criterion, solver=solver)
        for solver in ("structured", "clarabel")
    )
    assert structured.lower_bound <= conic.objective <= 1.005 * structured.objective
    assert conic.lower_bound <= structured.objective


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    ("formulas", "worst_value"),
    [
        ({"delays": 3}, 1),
        ({"C": "2 - p", "Cy": "2 + p"}, 1),
        ({"A": "0.9 - 0.4*p^2"}, 0),  # the corners are not the worst grid points
        ({"A": "0.9", "C": "1 + p^2"}, 0),
        ({"A": "0.9", "Cy": "2 - p^2", "delays": 1}, 0),
    ],
)
def test_scalar_plant_has_the_bound_of_its_worst_value(criterion, formulas, worst_value):
    spec = netlmi.build_spec(build_scalar_spec(**formulas))
    bank = design_without_warnings(spec, criterion=criterion)
    frozen = design_without_warnings(
        fix_scheduling(spec, [worst_value]), criterion=criterion, structure="horizon"
    )
    assert frozen.lower_bound <= bank.objective <= 1.005 * frozen.objective
    assert bank.lower_bound <= frozen.objective


def test_row_that_changes_sign_gives_no_information():
    """C is ±1 at the two grid points, but 0 between them."""
    bank = design_without_warnings(build_scalar_spec(A="0.8", C="p"), criterion="variance")
    assert bank.std == pytest.approx(1 / np.sqrt(1 - 0.8**2), rel=0.005)


def test_constraint_generation_matches_full_grid(monkeypatch):
    spec = build_scalar_spec(A="0.8*cos(p - 0.3)", C="1.5 + sin(2*p)", max_silence=2)
    generated = design_without_warnings(spec)

    def build_full_problem(*arguments):
        problem = build_horizon_problem(*arguments)
        return replace(problem, working_set=tuple(range(len(problem.A))))

    monkeypatch.setattr(horizon_design, "build_horizon_problem", build_full_problem)
    full = design_without_warnings(spec)
    assert generated.lower_bound <= full.objective
    assert full.lower_bound <= generated.objective <= 1.005 * full.objective


def test_design_reports_undetectable_value():
    with pytest.raises(NoDesignError, match=r"at p = 0\.25"):
        netlmi.design(netlmi.build_spec(build_scalar_spec(A="1.1", C="p - 0.25")))


def test_design_suggests_narrower_range_if_only_switching_is_undetectable():
    """Each frozen A has a spectral radius below 1, but the product of the extremes is unstable."""
    spec = build_scalar_spec("0, 0.8 + 0.8*p; 0.8 - 0.8*p, 0", "1, 0", "1, 0", max_silence=2)
    spec["plant"]["disturbance_rms"] = [1, 1]
    with pytest.raises(SolverError, match=r"(?s)detectable at each fixed.*narrower design_range"):
        netlmi.design(netlmi.build_spec(spec))
    spec["scheduling"]["p"] = {"range": "-1..1", "design_range": "-0.1..0.1"}
    assert netlmi.design(netlmi.build_spec(spec)).guaranteed


def test_wrap_warning_uses_worst_corner():
    """At the centre the innovation's standard deviation is 2.3, and at p = 1 it is above 5."""
    spec = build_scalar_spec(A="0.5", C="1 + 2*p + 2*p^2", wrap=40)
    with pytest.warns(DesignWarning, match="the reading of y wraps"):
        netlmi.design(netlmi.build_spec(spec), criterion="variance")


def test_resonance_warning_uses_worst_corner():
    """The Nyquist frequency is π rad/s, which the mode exceeds only for k > 9.9."""
    spec = {
        "scheduling": {"k": "9..10.5"},
        "plant": {"continuous": True, "period": 1, "A": "[0, 1; -k, -0.5]", "disturbance_rms": 1},
        "outputs": {"C": [1, 0]},
        "sensors": {"y": {"C": [1, 0], "noise_rms": 1, "max_silence": 1, "delays": 0}},
    }
    with pytest.warns(DesignWarning, match="lightly damped mode at 0.514 Hz"):
        netlmi.design(netlmi.build_spec(spec), criterion="variance")
