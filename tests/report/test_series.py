import numpy as np
import pytest

from netlmi.report import series
from netlmi.runtime import Predictor
from netlmi.simulation import simulate
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from tests.simulation.reference import join_chunks, simulate_true_errors


def test_gain_norms_match_singular_values(design_bank):
    bank = design_bank("example1", lyapunov="common")
    norms = series.compute_gain_norms(bank)[("y", "u")]
    expected = [np.linalg.svd(L[0])[1][0] for L in bank.gains.values]  # by gap, then delay
    assert norms[:, 1:].ravel() == pytest.approx(expected)
    assert np.isnan(norms[:, 0]).all()


def test_transient_matches_predictor(design_bank, monkeypatch):
    bank, initial_states = design_bank("tracker", lyapunov="common", structure="delay-line"), []
    long_run_errors = simulate(bank, periods=300).errors["bank"]
    build_estimator = series.SimulatedSystem.build_estimator
    monkeypatch.setattr(
        series.SimulatedSystem,
        "build_estimator",
        lambda system, z: initial_states.append(z) or build_estimator(system, z),
    )
    run = series.simulate_transient(bank, long_run_errors, 5)
    conditions = resolve_conditions(bank)
    w, samples = join_chunks(list(draw_run(bank, conditions, len(run.errors) - 1, 5)))
    # Before t = 0 the target had its initial speed, but the reference holds its initial position.
    samples = [(t, i, d, v + min(t - d, 0) * initial_states[-1][1]) for t, i, d, v in samples]
    expected = simulate_true_errors(bank, Predictor(bank), w, samples, initial_states[-1][:2])
    assert run.errors[1:, 0] == pytest.approx(expected[:, 0], abs=1e-9)
    assert run.update_times.tolist() == [t for t, *_ in samples]
