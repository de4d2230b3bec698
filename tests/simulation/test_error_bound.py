"""The simulated error bound equals that of a Predictor on a plant with explicit states."""

import numpy as np
import pytest

from netlmi.runtime import Predictor
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.error_bound import simulate_error_bound
from tests.simulation.reference import join_chunks, simulate_true_errors


class RecordingPredictor:
    """A Predictor that records its bound and its health in each period."""

    def __init__(self, bank):
        self.predictor = Predictor(bank, initial_error=0)
        self.bounds = []
        self.healthy = []

    def step(self, packets, u):
        self.predictor.step(packets, u)
        self.state = self.predictor.state
        self.bounds.append(self.predictor.error_bound)
        self.healthy.append(self.predictor.healthy)


@pytest.mark.parametrize("traffic", ["uniform", "bursty"])
@pytest.mark.parametrize("name", ["tracker", "example1"])
def test_error_bound_matches_predictor(design_bank, set_chunk_periods, name, traffic):
    set_chunk_periods(70)
    bank = design_bank(name, lyapunov="common")
    conditions = resolve_conditions(bank, traffic=traffic)
    recorder = RecordingPredictor(bank)
    errors = simulate_true_errors(
        bank, recorder, *join_chunks(list(draw_run(bank, conditions, 200, 1)))
    )

    run = simulate_error_bound(bank, conditions, 200, 1)
    assert run.errors == pytest.approx(errors @ bank.model.Cy[:, : errors.shape[1]].T, abs=1e-8)
    assert run.bounds == pytest.approx(np.array(recorder.bounds), rel=1e-9)
    assert run.healthy.tolist() == recorder.healthy


def test_error_bound_holds_for_biased_signals(design_bank):
    bank = design_bank("tracker", lyapunov="common")
    conditions = resolve_conditions(bank, traffic="bursty", signals="biased")
    run = simulate_error_bound(bank, conditions, 400, 0)
    assert 0.3 < (np.abs(run.errors) / run.bounds).max() <= 1
