"""Complete designs with every solver backend."""

import numpy as np
import pytest

import netlmi
from netlmi import NoDesignError
from netlmi.spec import with_design
from tests.reference import solve_full_lmis
from tests.synthesis.optimum import design_optimum

pytestmark = pytest.mark.parametrize("solver", ["structured", "clarabel", "scs", "cvxopt"])

COMMON = {"lyapunov": "common", "structure": "backcast"}
OPTIMA = [
    ("tracker", {}, COMMON, 13.7070),
    ("tracker", {}, COMMON | {"lyapunov": "polyquadratic"}, 13.2971),
    ("tracker", {}, {"criterion": "variance"}, 4.94196),
    ("example1", {}, {"gains": "constant"}, 1.82525),
    ("example2", {"gaps": "1..2"}, {"gains": "constant"}, 4.21717),
    ("multirate", {}, COMMON, 1.99561),
]


@pytest.mark.parametrize(("name", "network", "options", "optimum"), OPTIMA, ids=str)
@pytest.mark.slow
def test_design_reaches_optimum_and_lower_bound(
    load_spec_dict, solver, name, network, options, optimum
):
    bank = design_optimum(
        netlmi.build_spec(load_spec_dict(name, **network)), solver=solver, **options
    )
    assert bank.certificate.solver == solver
    assert 0.999 * optimum <= bank.objective <= 1.005 * optimum
    assert bank.objective / 1.005 <= bank.lower_bound <= optimum * (1 + 2e-5)


def test_infeasibility_and_max_gap_are_detected(solver):
    """A constant gain stabilises the gap 2 only for a pole below 1.84; see test_diagnosis.py."""
    spec = netlmi.build_spec(
        plant={"A": 1.9, "disturbance_rms": 1},
        sensors={"a": {"C": 1, "noise_rms": 0.1, "delays": "0..1"}},
        network={"gaps": "1..2"},
        design={"structure": "backcast", "gains": "constant", "solver": solver},
    )
    with pytest.raises(NoDesignError, match=r"(?s)no common.*gap 2, a delay 0.*gap 2, a delay 1"):
        netlmi.design(spec)
    result = netlmi.max_dropout(spec)
    assert (result.max_gap, result.limited_by) == (1, "infeasible")
    assert result.bank.settling_periods < 50


def test_classes_are_used_without_common_matrix(solver):
    spec = netlmi.build_spec(
        plant={"A": np.array([[0.28, -1.01], [1.01, 0.28]]), "disturbance_rms": 1},
        sensors={"a": {"C": [1, 0], "noise_rms": 0.1, "delays": "0..1"}},
        network={"gaps": "1..2"},
        design={"structure": "backcast"},
    )
    with pytest.raises(NoDesignError, match="lyapunov='polyquadratic'"):
        netlmi.design(spec, lyapunov="common", solver=solver)
    optimum = solve_full_lmis(with_design(spec, lyapunov="polyquadratic"))
    assert design_optimum(spec, solver=solver).rms == pytest.approx(optimum, rel=0.005)
