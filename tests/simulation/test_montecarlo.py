from dataclasses import replace

import numpy as np
import pytest

from netlmi import InputError
from netlmi.simulation import montecarlo, simulate
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from tests.reference import Predictor
from tests.simulation.reference import join_chunks, simulate_true_errors


def test_example1_matches_published_table(design_bank):
    bank = design_bank("example1", lyapunov="common")
    errors = simulate(bank, periods=200_000, signals="white", baselines=["kalman"]).errors
    bank_errors, kalman = errors["bank"], errors["kalman"]
    assert (bank_errors.state_rms_at_arrivals, bank_errors.state_rms) == pytest.approx(
        (1.1045, 2.5707), rel=0.05
    )
    kalman_rms = (kalman.state_rms_at_arrivals, kalman.state_rms)
    assert kalman_rms == pytest.approx((1.0867, 2.5627), rel=0.05)
    assert kalman.state_rms < bank_errors.state_rms


def test_errors_match_reference_rms(design_bank, set_chunk_periods):
    set_chunk_periods(64)
    bank = design_bank("example1", lyapunov="common")
    w, samples = join_chunks(list(draw_run(bank, resolve_conditions(bank), 500, 4)))
    squares = simulate_true_errors(bank, Predictor(bank), w, samples) ** 2
    period_means = squares.mean(axis=0)
    arrival_means = squares[sorted({t - 1 for t, *_ in samples})].mean(axis=0)
    bank_errors = simulate(bank, periods=500, seed=4).errors["bank"]
    assert bank_errors.output_rms**2 == pytest.approx(period_means[0])
    assert bank_errors.output_rms_at_arrivals**2 == pytest.approx(arrival_means[0])
    assert bank_errors.state_rms**2 == pytest.approx(period_means[:2].sum())  # without the input
    assert bank_errors.state_rms_at_arrivals**2 == pytest.approx(arrival_means[:2].sum())
    assert bank_errors.states == pytest.approx(
        dict(zip(bank.model.states, np.sqrt(period_means), strict=True))
    )


def test_draws_depend_on_seed_not_gains(design_bank):
    bank = design_bank("tracker", lyapunov="common")
    other_bank = design_bank("tracker", gains="constant", structure="delay-line")
    run = simulate(bank, periods=500)
    assert simulate(bank, periods=500) == run
    assert simulate(bank, periods=500, baselines=()).errors == {"bank": run.errors["bank"]}
    assert simulate(bank, periods=500, seed=1).errors["bank"] != run.errors["bank"]
    kalman = simulate(other_bank, periods=500).errors["kalman"]
    assert kalman.states == pytest.approx(run.errors["kalman"].states, rel=1e-12)


def test_unstable_plant_error_is_stationary(design_bank, set_chunk_periods):
    set_chunk_periods(30_000)  # the state itself would overflow within 5,000 periods
    bank = design_bank("batch-reactor", lyapunov="common")
    short = simulate(bank, periods=10_000, signals="white", baselines=()).errors
    long = simulate(bank, periods=40_000, signals="white").errors
    assert long["bank"].output_rms == pytest.approx(short["bank"].output_rms, rel=0.05)
    assert long["kalman"].output_rms < long["bank"].output_rms < bank.rms
    assert long["ignores_delays"] is None


@pytest.mark.parametrize("signals", ["white", "biased", "sinusoidal"])
@pytest.mark.parametrize("name", ["tracker", "vehicle", "dc-motor"])
def test_bound_holds_on_designed_traffic(design_bank, name, signals):
    bank = design_bank(name, lyapunov="common")
    run = simulate(bank, periods=3000, signals=signals, baselines=())
    assert 0 < run.errors["bank"].output_rms < bank.rms
    assert run.left_designed_set == 0


def test_left_designed_set_counts_missed_deadlines(design_bank):
    bank = design_bank("tracker", lyapunov="common")  # gaps 1..5, delays 0..3
    assert (
        simulate(bank, periods=2000, loss=0, signals="white", baselines=()).left_designed_set == 0
    )
    # Packets sent 9 periods apart arrive at least 6 apart, so every update misses its deadline.
    run = simulate(bank, periods=905, loss=0, send_every=9, signals="white", baselines=())
    assert run.counters["updates"] == 100
    assert run.left_designed_set in (100, 101)


@pytest.mark.parametrize("traffic", [{}, {"loss": 0.999}])
def test_arrival_rms_is_none_without_updates(design_bank, traffic):
    run = simulate(design_bank("example1", lyapunov="common"), periods=1, **traffic)
    for errors in run.errors.values():
        assert errors.output_rms > 0
        assert errors.output_rms_at_arrivals is errors.state_rms_at_arrivals is None


def test_overflow_reports_divergence(design_bank):
    bank = design_bank("batch-reactor", lyapunov="common")
    assert set(simulate(bank, periods=9000, send_every=4000, signals="white").errors.values()) == {
        None
    }
    zero_gain_bank = bank.replace_parts(gains=replace(bank.gains, values=0 * bank.gains.values))
    errors = simulate(zero_gain_bank, periods=5000).errors
    assert errors["bank"] is None and errors["kalman"].output_rms < bank.rms


@pytest.mark.parametrize("name", ["example1", "dc-motor", "batch-reactor"])
def test_shared_gains_match_separate_runs(design_bank, set_chunk_periods, name):
    set_chunk_periods(2100)  # two chunks, the first with several Kalman filter windows
    bank = design_bank(name, lyapunov="common")
    run = simulate(bank, periods=2200)
    assert run.biased_periods == 2200
    for signals in ("white", "biased"):
        expected = simulate(bank, periods=2200, signals=signals)
        assert expected.biased_errors is None and expected.counters == run.counters
        actual_frame = run.to_frame().loc[[signals]]
        assert actual_frame.to_numpy() == pytest.approx(expected.to_frame().to_numpy(), rel=1e-6)


def test_biased_run_is_shorter_with_predictor(design_bank, monkeypatch):
    monkeypatch.setattr(montecarlo, "_MIN_BIASED_PERIODS", 50)
    bank = design_bank("tracker", lyapunov="common")
    run = simulate(bank, periods=500, loss=0.3)
    assert run.biased_periods == 100
    assert run.biased_errors == simulate(bank, periods=100, loss=0.3, signals="biased").errors
    assert "the first 100 for biased signals" in run.summary()


def test_simulate_rejects_invalid_arguments(design_bank):
    bank = design_bank("tracker", lyapunov="common")
    for arguments in ({"periods": 0}, {"periods": 1.5}, {"seed": -1}, {"baselines": ["wiener"]}):
        with pytest.raises(InputError, match=next(iter(arguments)).rstrip("s")):
            simulate(bank, **arguments)
    with pytest.raises(InputError, match=r"Bank\.load"):
        simulate("tracker.h5")


def test_standard_error_matches_spread_between_seeds(design_bank):
    bank = design_bank("example1")
    runs = [
        simulate(bank, periods=4000, seed=seed, signals="white", baselines=()) for seed in range(30)
    ]
    values = np.array([run.errors["bank"].output_rms for run in runs])
    spread = values.std(ddof=1) / values.mean()
    assert np.mean([run.standard_error for run in runs]) == pytest.approx(spread, rel=0.35)


def test_shortened_run_equals_run_of_that_length(design_bank):
    bank = design_bank("example1")
    settings = {"signals": "white", "baselines": ()}
    run = simulate(bank, periods=30_000, max_standard_error=0.025, **settings)
    assert 3000 < run.periods < 30_000 and run.standard_error < 0.035
    assert run == simulate(bank, periods=run.periods, **settings)
    assert f"{run.periods:,} periods" in str(run.summary())
    with pytest.raises(InputError, match="between 0 and 1"):
        simulate(bank, max_standard_error=0)
