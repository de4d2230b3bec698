"""Simulations of statistical links and of deadband sensors."""

import json

import numpy as np
import pytest

import netlmi
from netlmi.bank.links import compute_mean_time_between_outages, get_max_lost
from netlmi.runtime import Predictor
from netlmi.simulation import simulate, worst_case
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.system import SimulatedSystem
from netlmi.simulation.traffic import generate_traffic
from tests.simulation.banks import design_deadband, design_link
from tests.simulation.reference import join_chunks


@pytest.mark.parametrize("burst_keys", [{}, {"mean_burst_length": 3}])
def test_outage_rate_matches_design(burst_keys):
    bank = design_link(loss_probability=0.3, **burst_keys)
    periods = 600_000
    chunks = generate_traffic(bank, resolve_conditions(bank), periods, np.random.default_rng(0))
    timestamps, start = [], 0
    for traffic in chunks:
        timestamps.append(start + traffic.arrival - traffic.delay)
        start += traffic.periods
    lost_counts = np.diff(np.sort(np.concatenate(timestamps))) // 2 - 1
    assert lost_counts.sum() / (periods / 2) == pytest.approx(0.3, rel=0.02)
    expected_count = periods * bank.model.period / compute_mean_time_between_outages(bank)
    assert expected_count > 1000
    outage_count = (lost_counts > get_max_lost(bank)["y"]).sum()
    assert outage_count == pytest.approx(expected_count, abs=4 * expected_count**0.5)


def test_link_statistics_match_scalar_kalman_filter():
    bank = design_link(loss_probability=0.3, mean_burst_length=3)
    run = simulate(bank, periods=3000, signals="white", baselines=())
    assert run.conditions.traffic == "links" and run.left_designed_set > 0
    w, samples = join_chunks(list(draw_run(bank, run.conditions, 3000, 0)))
    arrivals = {t: (delay, v) for t, _, delay, v in samples}  # they arrive in order
    states = np.append(0, np.cumsum(w))
    estimate, variance, timestamp = 0.0, Predictor(bank).std[0] ** 2, 0
    errors, stds = [], []
    for t in range(1, 3001):
        if t in arrivals:
            delay, v = arrivals[t]
            variance += 0.1**2 * (t - delay - timestamp)
            gain, timestamp = variance / (variance + 0.2**2), t - delay
            estimate += gain * (states[timestamp] + v - estimate)
            variance *= 1 - gain
        errors.append(abs(states[t] - estimate))
        stds.append(np.sqrt(variance + 0.1**2 * (t - timestamp)))
    assert run.links.mean_error == pytest.approx(np.mean(errors))
    assert run.links.error_above_bound == pytest.approx(np.mean(np.array(errors) > bank.std))
    assert run.links.std_above_bound == pytest.approx(np.mean(np.array(stds) > bank.std))
    assert 0 < run.links.std_above_bound < 0.04


def test_command_reports_links(run_cli):
    design_link(loss_probability=0.3).save("link.h5")
    flags = ["simulate", "link.h5", "--periods", 500]
    text = " ".join(run_cli(*flags, "--tries", 2).stdout.split())
    for phrase in ("mean error", "std above the bound", "only between them", "keeps to max_lost"):
        assert phrase in text
    assert json.loads(run_cli(*flags, "--json").stdout)["links"]["mean_error"] > 0
    uniform = json.loads(run_cli(*flags, "--json", "--traffic", "uniform").stdout)
    assert uniform["links"] is None and uniform["left_designed_set"] == 0


def test_inapplicable_traffic_settings_are_rejected():
    with pytest.raises(netlmi.InputError, match="needs a sensor that has a loss_probability"):
        simulate(design_deadband("horizon"), traffic="links")
    with pytest.raises(netlmi.InputError, match="send_every does not apply"):
        simulate(design_deadband("horizon"), send_every=3)


@pytest.mark.parametrize(
    ("structure", "loss"), [("horizon", None), ("horizon", 0.3), ("delay-line", None)]
)
@pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")
def test_deadband_run_matches_send_on_change_rule(set_chunk_periods, structure, loss):
    set_chunk_periods(37)
    bank = design_deadband(structure)
    run = simulate(bank, periods=600, signals="white", loss=loss)
    chunks = list(SimulatedSystem(bank, run.conditions, 600).draw_chunks(0))
    w, samples = join_chunks(chunks)
    noises = np.concatenate([chunk.sensor_noises[:, 0] for chunk in chunks])
    assert noises.std() == pytest.approx(0.05, rel=0.1)
    states = np.cumsum(w)

    messages, last_time = {}, -20
    for t in range(2, 601, 2):
        reading = states[t - 1] + noises[t - 1]
        if t - last_time >= 20 or abs(reading - messages[last_time]) > 0.3:
            messages[t], last_time = reading, t
    assert run.sent_fractions == {"y": len(messages) / 300} and 30 < len(messages) < 100
    packets = [[] for _ in states]
    for t, _, delay, _ in samples:
        if t - delay in messages:
            packets[t - 1].append(("y", messages[t - delay], delay))
    predictor = Predictor(bank)
    errors = states - [predictor.step(period_packets)[0] for period_packets in packets]
    assert run.errors["bank"].output_rms == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert ("looks like silence" in " ".join(str(run.summary()).split())) == bool(loss)
    if not loss:
        assert run.left_designed_set == 0 and run.errors["bank"].output_rms < bank.rms


def test_unstable_deadband_plant_does_not_overflow():
    bank = design_deadband("horizon", pole=1.3)
    run = simulate(bank, periods=3000, signals="white", baselines=())
    assert run.errors["bank"].output_rms < bank.rms


def test_deadband_worst_case_is_not_a_lower_limit():
    worst = worst_case(design_deadband("horizon"), tries=2)
    text = " ".join(str(worst.summary()).split())
    assert not worst.is_attainable and "may be smaller" in text and "lies between" not in text
