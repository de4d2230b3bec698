import pytest

import netlmi
from netlmi import InputError, NoDesignError, SolverError
from netlmi.bank.assumptions import list_assumptions
from netlmi.studies import dropout
from tests.runtime.banks import build_sensor_spec

# For tests of the search logic, which does not depend on the bound's optimality.
FAST_OPTIONS = {"lyapunov": "common", "solver": "structured", "tolerance": 0.05}


@pytest.fixture
def example2(get_config_path):
    return netlmi.load_spec(get_config_path("example2"))


@pytest.mark.parametrize(
    ("gains", "bound", "gap", "reason", "rms"),
    [
        ("constant", None, 2, "infeasible", 4.21717),
        ("linear", None, 7, "infeasible", 2.01406),
        ("quadratic", 3.1623, 11, "bound", 1.26083),
    ],
)
@pytest.mark.slow
def test_max_dropout_matches_example2_reference(example2, gains, bound, gap, reason, rms):
    result = netlmi.max_dropout(example2, gains=gains, bound=bound)
    assert (result.max_gap, result.max_dropouts, result.limited_by) == (gap, gap - 1, reason)
    assert result.bank.schedule.gaps.tolist() == list(range(1, gap + 1))
    assert 0.999 < result.bank.rms / rms < 1.005


@pytest.mark.parametrize(("bound", "gap"), [(4.2180, 2), (4.2165, 1)])
def test_max_dropout_decides_bound_within_tolerance(load_spec_dict, bound, gap):
    spec = netlmi.build_spec(load_spec_dict("example2", gaps="1..2"))
    result = netlmi.max_dropout(spec, gains="constant", bound=bound, limit=2)
    assert result.max_gap == gap and result.bank.rms <= bound


def test_bisection_matches_table(get_config_path):
    spec, options = (
        netlmi.load_spec(get_config_path("tracker")),
        {"bound": 25, "lyapunov": "common"},
    )
    options["solver"] = "structured"
    tabulated = netlmi.max_dropout(spec, table=True, limit=12, **options)
    assert [step.gap for step in tabulated.table] == list(range(1, 13))
    assert [step.rms for step in tabulated.table] == sorted(step.rms for step in tabulated.table)
    max_gap = max(step.gap for step in tabulated.table if step.rms <= 25)
    assert 5 < max_gap == tabulated.max_gap == netlmi.max_dropout(spec, **options).max_gap


@pytest.mark.parametrize("name", ["multirate", "dc-motor"])
def test_search_stops_at_limit(get_config_path, name):
    result = netlmi.max_dropout(netlmi.load_spec(get_config_path(name)), limit=5, **FAST_OPTIONS)
    assert (result.max_gap, result.limited_by) == (5, "limit")


def test_search_stops_at_max_silence(load_spec_dict):
    spec = load_spec_dict("multirate", gaps="1..6")
    spec["sensors"]["gps"]["max_silence"] = 4
    result = netlmi.max_dropout(netlmi.build_spec(spec), **FAST_OPTIONS)
    assert (result.max_gap, result.limited_by) == (4, "max_silence")
    assert "Periods between updates: 1..4." in list_assumptions(
        netlmi.design(netlmi.build_spec(spec), **FAST_OPTIONS)
    )


def test_detectable_patterns_are_resolved_once():
    """At gap 2, `sum` cannot distinguish the poles 1 and −1. Dropping it would lower rms."""
    sensors = {
        "sum": build_sensor_spec([1, 1], 0),
        "a": build_sensor_spec([1, 0], 0),
        "b": build_sensor_spec([0, 1], 0),
    }
    spec = netlmi.build_spec(
        plant={"A": [[1, 0], [0, -1]], "disturbance_rms": 1},
        sensors=sensors,
        network={"gaps": 1, "packets": [["a", "b"]], "patterns": "detectable"},
    )
    result = netlmi.max_dropout(spec, limit=4)
    assert (result.max_gap, result.limited_by) == (1, "infeasible")


def test_solver_failure_is_reported_as_unknown(monkeypatch, example2):
    design_system = dropout.design_system

    def fail_above_gap_3(spec, *args, **options):
        if spec.network.gaps[-1] > 3:
            raise SolverError("stalled")
        return design_system(spec, *args, **options)

    monkeypatch.setattr(dropout, "design_system", fail_above_gap_3)
    result = netlmi.max_dropout(example2, lyapunov="common")
    assert (result.max_gap, result.limited_by) == (3, "unknown")


def test_max_dropout_raises_for_unreachable_bound(load_spec_dict):
    spec = netlmi.build_spec(load_spec_dict("example2", gaps="1..2"))
    with pytest.raises(NoDesignError, match=r"the gap 1 alone gives 1\.3"):
        netlmi.max_dropout(spec, gains="constant", bound=1)


@pytest.mark.parametrize(
    "options", [{"bound": 0}, {"bound": float("nan")}, {"limit": 0}, {"limit": 10**9}]
)
def test_max_dropout_rejects_invalid_arguments(example2, options):
    with pytest.raises(InputError, match=next(iter(options))):
        netlmi.max_dropout(example2, **options)
