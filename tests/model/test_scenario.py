"""The matrices of the error dynamics over one gap."""

import numpy as np
import pytest

from netlmi import build_spec
from netlmi.model.scenario import build_gap_matrices
from tests.reference import simulate_update_matrices
from tests.runtime.banks import KNOWN_INPUT_SPEC, build_random_bank

MAX_EDGES = 100


@pytest.mark.parametrize("structure", ["backcast", "delay-line"])
@pytest.mark.parametrize("name", ["example1", "example2", "driven"])
@pytest.mark.slow
def test_gap_matrices_match_simulation(load_spec_dict, name, structure):
    spec = (KNOWN_INPUT_SPEC if name == "driven" else load_spec_dict(name)) | {
        "design": {"structure": structure}
    }
    bank = build_random_bank(build_spec(spec))
    schedule, edges = bank.schedule, np.arange(bank.schedule.scenarios)
    assert (schedule.delays_of(edges).max(axis=1) > schedule.gap_of(edges)).any()
    edges = np.random.default_rng(0).permutation(edges)[:MAX_EDGES]
    for edge, L in zip(edges, bank.gains.at(schedule, edges), strict=True):
        N = int(schedule.gap_of(edge))
        matrices = build_gap_matrices(bank.model, N)
        simulated = simulate_update_matrices(bank, edge, max(N, schedule.arrivals.max()))
        predicted = matrices.Z - L @ matrices.Y(schedule.delays_of(edge)), matrices.E
        for expected, actual in zip(simulated, predicted, strict=True):
            # The delay line has no columns for older disturbances, which must have no effect.
            actual = np.pad(actual, ((0, 0), (0, expected.shape[1] - actual.shape[1])))
            np.testing.assert_allclose(actual, expected, atol=1e-10)
