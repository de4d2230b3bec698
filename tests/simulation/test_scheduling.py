"""Simulations and worst cases of scheduled banks, checked against a direct simulation."""

import functools
import json
from fractions import Fraction
from itertools import islice

import numpy as np
import pytest

from netlmi import InputError
from netlmi.model.plant import build_extended_plant
from netlmi.runtime import Predictor
from netlmi.simulation import simulate, worst_case
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.scheduling import generate_values
from netlmi.simulation.search.horizon_rms import HorizonModel, PeriodicError
from netlmi.simulation.search.horizon_std import PeriodicCovariance
from netlmi.simulation.search.stamp_cycles import StampCycle
from netlmi.spec import parse_spec
from netlmi.spec.api import fix_scheduling
from tests.simulation.reference import join_chunks
from tests.simulation.test_horizon import list_arrivals

# The speeds are knots of the bicycle's table, so the estimator's model is exact.
SWITCHING_CYCLE = StampCycle(7, {0: (3, 4, 7)}, ((10.0,), (40.0,), (40.0,)) * 2 + ((10.0,),))


def build_exact_plants(bank, values):
    spec = parse_spec(bank.spec)
    build_plant = functools.cache(lambda point: build_extended_plant(fix_scheduling(spec, point)))
    return [build_plant(tuple(point)) for point in values]


def simulate_plant(plants, w, samples):
    """Return the states from t = 1 on, and the packets of each period. The inputs are zero."""
    states = [np.zeros(len(plants[0].A))]
    for plant, disturbance in zip(plants, w, strict=True):
        states.append(plant.A @ states[-1] + plant.B @ disturbance)
    packets = [[] for _ in w]
    for t, i, delay, v in samples:
        plant = plants[t - delay - 1]
        packets[t - 1].append((plant.sensors[i], plant.C[i] @ states[t - delay] + v, int(delay)))
    return np.array(states[1:]), packets


def run_predictor(predictor, packets, values):
    estimates = []
    for period_packets, point in zip(packets, values, strict=True):
        predictor.step(period_packets, scheduling=point)
        estimates.append(predictor.state)
    return np.array(estimates)


def run_filter_ignoring_delays(plants, packets):
    x, P, estimates = np.zeros(2), np.zeros((2, 2)), []
    for plant, period_packets in zip(plants, packets, strict=True):
        G = plant.B * plant.disturbance_rms
        x, P = plant.A @ x, plant.A @ P @ plant.A.T + G @ G.T
        for name, value, _ in period_packets:
            i = plant.sensors.index(name)
            gain = P @ plant.C[i] / (plant.C[i] @ P @ plant.C[i] + plant.noise_rms[i] ** 2)
            x, P = x + gain * (value - plant.C[i] @ x), P - np.outer(gain, plant.C[i] @ P)
        estimates.append(x)
    return np.array(estimates)


@pytest.mark.parametrize(("name", "traffic"), [("car", "uniform"), ("bicycle", "bursty")])
def test_simulate_matches_exact_plant(design_bank, set_chunk_periods, name, traffic):
    set_chunk_periods(70)
    bank = design_bank(name, criterion="guaranteed")
    run = simulate(bank, periods=300, traffic=traffic, signals="white", seed=1)
    chunks = list(draw_run(bank, run.conditions, 300, 1))
    values = np.vstack([chunk.scheduling for chunk in chunks])
    plants = build_exact_plants(bank, values)
    states, packets = simulate_plant(plants, *join_chunks(chunks))

    def assert_rms_matches(estimator, estimates, tolerance):
        expected = np.sqrt(np.mean((states - estimates) ** 2, axis=0))
        assert list(run.errors[estimator].states.values()) == pytest.approx(expected, rel=tolerance)

    # This plant moves differently, so the interpolation error of 0.1% has a different effect.
    assert_rms_matches("bank", run_predictor(Predictor(bank), packets, values), 3e-3)
    kalman_filter = Predictor(bank, online=True, initial_covariance=0.0)
    assert_rms_matches("kalman", run_predictor(kalman_filter, packets, values), 3e-3)
    if name == "car":
        assert run.errors["ignores_delays"] is None
    else:
        assert_rms_matches("ignores_delays", run_filter_ignoring_delays(plants, packets), 1e-6)


def test_variables_wander_jump_and_visit_corners(design_bank):
    bank = design_bank("car", criterion="variance")
    values = np.array(list(islice(generate_values(bank, {}, np.random.default_rng(0)), 10_000)))
    assert values.min(axis=0).tolist() == [5, -0.5] and values.max(axis=0).tolist() == [30, 0.5]
    assert {(5, -0.5), (5, 0.5), (30, -0.5), (30, 0.5)} <= set(map(tuple, values.tolist()))
    assert np.histogram2d(*values.T, bins=3)[0].min() > 0
    steps = np.abs(np.diff(values[:, 0]))
    assert np.quantile(steps, 0.9) < 1 and steps.max() == 25

    chunk = next(draw_run(bank, resolve_conditions(bank, scheduling={"speed": 7}), 1000, 0))
    assert set(chunk.scheduling[:, 0]) == {7} and np.ptp(chunk.scheduling[:, 1]) > 0.5


def test_held_variable_outside_design_range_is_reported(design_bank):
    bank = design_bank("car", criterion="variance")
    run = simulate(bank, periods=100, scheduling={"speed": 0, "yaw_rate": 0}, error_bound=True)
    assert "speed is outside its design_range" in " ".join(str(run.summary()).split())
    assert run.errors["ignores_delays"] is not None  # the car does not move during a delay
    assert (np.abs(run.error_bound.errors) <= 5 * run.error_bound.bounds).all()
    with pytest.raises(InputError, match="speed is held outside"):
        worst_case(bank, scheduling={"speed": 0})


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("car", {"sped": 1}, "choose from speed, yaw_rate"),
        ("car", {"speed": 41}, r"within its range -5\.\.40"),
        ("car", {"speed": float("nan")}, "within its range"),
        ("car", [10, 0], "must map names to numbers"),
        ("drone", {"speed": 1}, "no scheduling variables"),
    ],
)
def test_invalid_held_values_are_rejected(design_bank, name, values, message):
    with pytest.raises(InputError, match=message):
        simulate(design_bank(name, criterion="variance"), scheduling=values)


def replay_std(bank, cycle, cycle_count):
    predictor = Predictor(bank, strict=True)
    zero_noises = np.zeros((1, len(bank.model.sensors)))
    for t, point in enumerate(cycle.scheduling * cycle_count, start=1):
        predictor.step(list_arrivals(bank, cycle, zero_noises, t), scheduling=point)
    return np.linalg.norm(predictor.std)


def test_periodic_std_matches_replay(design_bank):
    bank = design_bank("bicycle", criterion="variance")
    std = PeriodicCovariance(bank).compute_final_std(SWITCHING_CYCLE)
    assert std == pytest.approx(replay_std(bank, SWITCHING_CYCLE, 30), rel=1e-6)


@pytest.mark.parametrize(("name", "min_std"), [("car", 0.507), ("bicycle", 0.0607)])
def test_worst_std_occurs_and_exceeds_reference(design_bank, name, min_std):
    bank = design_bank(name, criterion="variance")
    worst = worst_case(bank, tries=5)
    assert min_std <= worst.std <= bank.std
    cycle_count = 3 if name == "car" else 50
    assert replay_std(bank, worst.std_stamps, cycle_count) == pytest.approx(worst.std, rel=1e-4)


@pytest.mark.parametrize("frequency", ["0", "2/7"])
def test_periodic_error_matches_exact_plant(design_bank, frequency):
    bank, cycle = design_bank("bicycle", criterion="guaranteed"), SWITCHING_CYCLE
    error = PeriodicError(HorizonModel(bank), cycle)
    signals = error.find_worst_signals([Fraction(frequency)], iterations=9)
    repetition = signals.to_time_series()
    w, noises = np.split(np.resize(repetition, (7 * 49, 4)), [2], axis=1)
    values = cycle.scheduling * 49
    samples = [
        (t, bank.model.sensors.index(name), delay, v)
        for t in range(1, len(w) + 1)
        for name, v, delay in list_arrivals(bank, cycle, noises, t)
    ]
    states, packets = simulate_plant(build_exact_plants(bank, values), w, samples)
    errors = (states - run_predictor(Predictor(bank, strict=True), packets, values))[-49:, 0]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(signals.rms, rel=1e-6)
    assert np.sqrt(np.mean(w**2, axis=0)) == pytest.approx(bank.model.disturbance_rms)


def test_command_holds_variables_in_worst_case(design_bank, run_cli):
    design_bank("bicycle", criterion="guaranteed").save("bicycle.h5")
    flags = ["simulate", "bicycle.h5", "--periods", 50, "--tries", 10, "--json"]
    free = json.loads(run_cli(*flags).stdout)
    held = json.loads(run_cli(*flags, "--scheduling", "v=12").stdout)
    assert held["scheduling"] == {"v": 12}
    assert set(held["worst_case"]["stamps"]["scheduling"]["v"]) == {12}
    assert held["worst_case"]["rms"] < 0.8 * free["rms"] < free["worst_case"]["rms"] < free["rms"]


def test_worst_case_frame_has_variables(design_bank):
    worst = worst_case(design_bank("bicycle", criterion="guaranteed"), tries=2)
    assert set(worst.to_frame()["scheduling", "v"]) == {v for (v,) in worst.stamps.scheduling}
    assert len(worst.plot().axes) == 4
