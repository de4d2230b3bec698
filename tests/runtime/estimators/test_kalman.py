"""The Kalman filter and `std`, compared with batch estimates and simulated errors."""

import copy
import math
import pickle
import subprocess
from itertools import islice
from random import Random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError, build_spec, design
from netlmi.runtime import Predictor, UncertifiedError
from netlmi.simulation.stress import generate_packets
from tests.runtime.banks import build_case_bank, build_random_bank
from tests.runtime.c_predictor import CC, STRICT_FLAGS, write_unverified
from tests.runtime.plants import (
    design_cart,
    design_variance_cart,
    generate_cart_traffic,
    simulate_positions,
)
from tests.runtime.simulation import PlantSimulator, generate_arrivals

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


def test_initial_std_covers_unknown_bias(load_case_spec):
    bank = design(load_case_spec("slow-bias"), criterion="variance")
    plant, traffic, ratios = PlantSimulator(bank), generate_arrivals(bank, 100), []
    for seed, bias in enumerate([0.5, -0.5] * 10):
        predictor = Predictor(bank, online=True)
        steps = plant.run_white_noise(predictor, traffic, seed, initial_state=[0, 0, bias])
        ratios.append([error[0] / predictor.std[0] for _, error in steps])
    assert np.sqrt(np.mean(np.square(ratios), axis=0)).max() < 1.5


@pytest.mark.parametrize("options", [{"initial_covariance": 1e6}, {"initial": [0, 0, 30, 0]}])
def test_initial_uncertainty_applies_to_states_before_start(vehicle_bank, options):
    predictor = Predictor(vehicle_bank, online=True, **options)
    for t in range(1, 12):
        gps_packets = [("gps_east", 3.0 * (t - 3), 3), ("gps_north", 0.0, 3)] * (t in (1, 6, 11))
        y = predictor.step([("odo_east", 30.0, 0), ("odo_north", 0.0, 0), *gps_packets])
    assert abs(y[0] - 33) < 0.01


def test_certified_requires_bound_of_every_output(create_predictor):
    bank = design_variance_cart(
        plant={"A": np.eye(2).tolist(), "disturbance_rms": [0.3, 0.001]},
        outputs={"C": np.eye(2).tolist()},
        sensors={
            "range": {"C": [1, 0], "noise_rms": 1, "delays": 0},
            "compass": {"C": [0, 1], "noise_rms": 0.003, "delays": 0},
        },
        network={"gaps": "1..3", "packets": [["range", "compass"]]},
    )
    predictor = create_predictor(bank, online=True)
    for t in range(100):
        predictor.step([("range", 0.0, 0)] + [("compass", 0.0, 0)] * (t < 50))
        assert predictor.certified == (predictor.std <= bank.variance.output_std).all()
    assert math.hypot(*predictor.std) < bank.std and predictor.faults == [("traffic", None)]


@pytest.mark.parametrize("name", ["ramp", "gps", "scalar", "driven", "limited_line"])
def test_estimate_matches_batch_estimate_on_any_traffic(create_predictor, name):
    """Each state is an affine map of the initial state and the disturbances, which are Gaussian."""
    bank, rng, period_count = build_case_bank(name), np.random.default_rng(0), 40
    model, n, q = bank.model, len(bank.model.states), bank.model.B.shape[1]
    initial, variances = rng.normal(size=n), rng.uniform(0.5, 2, n)
    predictor = create_predictor(bank, initial, online=True, initial_covariance=variances)
    mean, state_maps = [initial], [np.eye(n, n + period_count * q) * np.sqrt(variances)[:, None]]
    rows, residuals = [], []
    for t, period_arrivals in enumerate(
        islice(generate_packets(bank, Random(1), 0.5), period_count), start=1
    ):
        u = rng.normal(size=len(model.inputs))
        mean.append(model.A[:n, :n] @ mean[-1] + model.Bu[:n] @ u)
        state_maps.append(model.A[:n, :n] @ state_maps[-1])
        state_maps[-1][:, n + (t - 1) * q : n + t * q] = model.B[:n] * model.disturbance_rms
        packets = [
            (sensor_name, reading + rng.normal(), age, rng.uniform(0.05, 2))
            for sensor_name, reading, age in period_arrivals
            if age <= t
        ]
        for sensor, value, delay, noise_rms in packets:
            sensor_index = model.sensors.index(sensor)
            if math.isfinite(value) and 0 <= delay <= bank.schedule.longest[sensor_index]:
                C, timestamp = model.rows[sensor_index, 0, :n], t - delay
                rows.append(C @ state_maps[timestamp] / noise_rms)
                residuals.append((value - C @ mean[timestamp]) / noise_rms)
        y = predictor.step(packets, u)
        H = np.reshape(rows, (-1, n + period_count * q))
        posterior = np.linalg.inv(np.eye(H.shape[1]) + H.T @ H)
        state, P = (
            mean[t] + state_maps[t] @ posterior @ H.T @ residuals,
            state_maps[t] @ posterior @ state_maps[t].T,
        )
        Cy = model.Cy[:, :n]
        assert_allclose(y, Cy @ state, atol=1e-8)
        assert_allclose(predictor.covariance, P, atol=1e-8)
        assert_allclose(predictor.std, np.sqrt(np.diag(Cy @ P @ Cy.T)), atol=1e-8)
    assert predictor.counters["applied"] == len(rows) > 15


@pytest.mark.parametrize("name", ["tracker", "vehicle-odometry"])
def test_covariance_is_below_bound_of_variance_bank(design_bank, name):
    bank = design_bank(name, criterion="variance")
    kalman, stored = Predictor(bank, online=True, strict=True), Predictor(bank, strict=True)
    rng = np.random.default_rng(0)
    for packets in islice(generate_packets(bank, Random(0), 0), 400):
        for predictor in (kalman, stored):
            predictor.step([(sensor, rng.normal(), delay) for sensor, _, delay in packets])
        std = np.sqrt(np.diag(stored.covariance))
        margin = (stored.covariance - kalman.covariance) / np.outer(std, std)
        assert np.linalg.eigvalsh(margin).min() > -1e-9
        assert np.linalg.norm(stored.std) <= bank.std


@pytest.mark.parametrize(
    ("online", "gaps", "min_ratio"),
    [(True, (1, 2, 3), 0.85), (True, [50], 0.85), (False, [3], 0.6)],
)
def test_std_matches_simulated_error(online, gaps, min_ratio):
    rng, predictor = np.random.default_rng(0), Predictor(design_variance_cart(), online=online)
    true_positions, errors, innovations = simulate_positions(rng, 20_000), [], []
    for t, packets in enumerate(generate_cart_traffic(rng, true_positions, gaps), start=1):
        errors.append((predictor.step(packets) - true_positions[t]) / predictor.std)
        innovations += [innovation.value / innovation.std for innovation in predictor.innovations]
    assert min_ratio < np.mean(np.square(errors)) < 1.15
    assert min_ratio < np.mean(np.square(innovations)) < 1.15


def test_initial_covariance_matches_certificate(design_bank, create_predictor):
    bank = design_bank("multirate", criterion="variance")
    expected = np.linalg.inv(bank.variance.R[bank.certificate.entry[0]])[:2, :2]
    assert_allclose(create_predictor(bank).covariance, expected, rtol=1e-9)
    # The Kalman filter conditions the covariance on the samples from before t = 0, and then gives
    # those samples zero weight.
    online = create_predictor(bank, online=True)
    assert np.linalg.eigvalsh(expected - online.covariance).min() > -1e-9
    assert np.linalg.eigvalsh(online.covariance).min() > 0


def test_sample_from_before_start_has_zero_weight(create_predictor):
    predictor, reference = (create_predictor(design_variance_cart(), online=True) for _ in range(2))
    assert predictor.step([("pos", 3.0, 2)]).tolist() == reference.step().tolist() == [0]
    assert_allclose(predictor.covariance, reference.covariance)
    assert predictor.step([("pos", 4.0, 2)])[0] > 0


def test_unobservable_state_has_infinite_variance(load_case_spec, create_predictor):
    predictor = create_predictor(design(load_case_spec("odometry-only"), criterion="variance"))
    assert np.isinf(predictor.covariance).tolist() == [[True, False], [False, False]]
    assert np.isfinite(predictor.std).all()


def test_full_initial_state_uses_layout_of_bank():
    model, schedule = build_case_bank("driven_line").model, build_case_bank("driven_line").schedule
    z = np.random.default_rng(0).normal(size=len(model.A))
    for sensor_index, delay in np.argwhere(schedule.delays):
        predictor = Predictor(build_case_bank("driven_line"), z)
        packet_sensors = np.flatnonzero(schedule.packet == schedule.packet[sensor_index])
        predictor.step([(model.sensors[j], 0.0, delay) for j in packet_sensors])
        values = [innovation.value for innovation in predictor.innovations]
        assert values == pytest.approx(-model.rows[packet_sensors, delay] @ model.A @ z)
    # The Kalman filter has no delay line.
    online = Predictor(build_case_bank("driven_line"), z, online=True)
    assert_allclose(online.step(), model.Cy @ model.A @ z)


def test_guaranteed_bank_has_no_std_and_is_uncertified_online(create_predictor):
    assert Predictor(design_cart()).std is Predictor(design_cart()).covariance is None
    predictor = create_predictor(design_cart(), online=True)
    for t in range(9):
        predictor.step([("pos", t, 0)])
        assert not predictor.certified


def test_certified_is_cleared_in_outage_and_restored(create_predictor):
    bank = design_variance_cart()
    predictor, certified_flags = create_predictor(bank, online=True), []
    for t in range(150):
        predictor.step([("pos", 0.0, 0)] * (not 50 <= t < 100))
        assert predictor.certified == (predictor.std[0] <= bank.std)
        certified_flags.append(bool(predictor.certified))
    assert all(certified_flags[:53]) and not certified_flags[99] and all(certified_flags[120:])


def test_strict_raises_only_while_std_exceeds_bound():
    predictor = Predictor(design_variance_cart(), online=True, strict=True)
    with pytest.raises(UncertifiedError, match="error bar"):
        for _ in range(50):
            predictor.step()
    assert predictor.step([("pos", 0.0, 0, 0.01)]).tolist() == [0]


def test_invalid_sample_noise_is_dropped_or_raises(create_predictor):
    predictor = create_predictor(design_cart(), online=True)
    assert predictor.step([("pos", 9.0, 0, math.inf), ("pos", 8.0, 0, math.nan)]).tolist() == [0]
    with pytest.raises(InputError):
        predictor.step([("pos", 9.0, 0, -1.0)])
    assert predictor.counters["not_finite"] == predictor.counters["received"] == 2


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_redundant_noise_free_samples_give_exact_estimate(create_c_predictor, real):
    rng, bank = np.random.default_rng(0), design_cart({"noise_rms": 0})
    true_positions = simulate_positions(rng, 300)
    runtimes = Predictor(bank, online=True), create_c_predictor(bank, online=True, real=real)
    for t in range(1, 301):
        packets = [
            ("pos", true_positions[t - d] * (1 + k * 1e-15), d) for d in (0, 2) for k in (0, 1)
        ]
        for predictor, tolerance in zip(runtimes, (1e-7, np.finfo(real).eps ** 0.4), strict=True):
            assert abs(predictor.step(packets)[0] - true_positions[t]) < tolerance
            assert 0 <= predictor.std[0] < tolerance


def test_overflow_restarts_filter(create_predictor):
    plant = {"A": [[2, 0], [0, 0.5]], "disturbance_rms": 1}
    predictor = create_predictor(design_variance_cart(plant=plant, gaps=1), [1, 0], online=True)
    with np.errstate(all="ignore"):
        for t in range(1200):
            y = predictor.step([("pos", 0.0, 0)] * (t >= 1100))
    assert y.tolist() == [0] and predictor.counters["overflows"] == 1 and not predictor.certified


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_kalman_and_stored_gain_copies_match_original(online, clone):
    rng, predictor = (
        np.random.default_rng(0),
        Predictor(design_variance_cart(), online=online, gate=3),
    )
    traffic = list(generate_cart_traffic(rng, simulate_positions(rng, 100), gaps=(1, 5)))
    for packets in traffic[:50]:
        predictor.step(packets)
    copied = clone(predictor)
    assert [copied.step(packets) for packets in traffic[50:]] == [
        predictor.step(packets) for packets in traffic[50:]
    ]
    assert copied.counters == predictor.counters


LONG_RUN_PROGRAM = r"""
#include <stdio.h>
#include "est.h"

/* Return a uniform random number with mean 0 and variance 1. */
static double draw_uniform(void)
{
    static uint64_t x = 1;
    x = x * 6364136223846793005u + 1442695040888963407u;
    return ((double)(x >> 11) / 9007199254740992.0 - 0.5) * 3.4641016;
}

int main(void)
{
    static est_predictor predictor;
    double p[3] = {0}, v = 0, error_sum = 0, variance_sum = 0;
    for (long t = 0; t < 10000000; t++) {
        const double next = 0.999 * p[0] + 0.1 * v;
        v = 0.999 * v + 0.1 * draw_uniform(), p[2] = p[1], p[1] = p[0], p[0] = next;
        const int delay = (int)(draw_uniform() + 1.8) % 3;
        const est_packet packet = {0, (est_real)(p[delay] + NOISE * draw_uniform()), delay};
        est_real y, std;
        est_step(&predictor, &packet, draw_uniform() > 0, NULL, &y);
        if (t < 9000000) continue;
        est_std(&predictor, &std);
        error_sum += (y - p[0]) * (y - p[0]), variance_sum += std * std;
    }
    printf("%g %d\n", error_sum / variance_sum, (int)predictor.counters.overflows);
    return 0;
}
"""


@pytest.mark.parametrize("noise_rms", [0, 0.5])
@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.slow
def test_std_matches_error_after_ten_million_periods(tmp_path, real, noise_rms):
    plant = {"A": [[0.999, 0.1], [0, 0.999]], "Bw": [0, 0.1], "disturbance_rms": 1}
    write_unverified(
        design_cart({"noise_rms": noise_rms}, plant=plant), tmp_path, real=real, online=True
    )
    (tmp_path / "main.c").write_text(LONG_RUN_PROGRAM)
    command = [*CC, *STRICT_FLAGS, "-O2", f"-DNOISE={noise_rms}", "main.c", "est.c", "-o", "main"]
    subprocess.run(command, cwd=tmp_path, check=True)
    ratio, overflows = map(float, subprocess.check_output([tmp_path / "main"]).split())
    assert ratio == pytest.approx(1, abs=0.05) and overflows == 0


@pytest.mark.parametrize(
    "rows", [[[1, 0]], [[1, 0], [0, 1], [-2, 0]], [[1, 0], [1, 1], [0.5, -1]]], ids=str
)
def test_covariance_covers_samples_before_their_timestamp(create_predictor, rows):
    """The filter is linear, so its responses to unit signals give its true error covariance."""
    C, period_count, noise_rms = np.array(rows), 6, 0.05
    sensors = {
        f"y{i}": {"C": row, "noise_rms": noise_rms, "delays": "0..2"} for i, row in enumerate(rows)
    }
    plant = {"A": np.eye(2), "disturbance_rms": [1, 0.5]}
    bank = build_random_bank(
        build_spec(plant=plant, sensors=sensors, network={"gaps": 1}), "constant"
    )
    predictor = create_predictor(bank, online=True, initial_covariance=[1, 0.25])
    fractions = np.random.default_rng(0).uniform(0.1, 0.45, (period_count, len(C)))
    errors = []
    for signals in np.eye((period_count + 1) * (2 + len(C))):
        disturbances, noises = np.split(signals.reshape(period_count + 1, -1), [2], axis=1)
        states = np.cumsum(disturbances * [1, 0.5], axis=0)
        predictor.reset()
        for t, delays in enumerate(fractions, 1):
            readings = C @ states[t] - delays * (C @ (states[t] - states[t - 1]))
            packets = zip(sensors, readings + noise_rms * noises[t], delays, strict=True)
            predictor.step(list(packets))
        errors.append(states[-1] - predictor.state)
    covariance = np.transpose(errors) @ errors
    assert np.linalg.eigvalsh(predictor.covariance - covariance).min() > -1e-9
    if np.count_nonzero(C) == len(C):  # otherwise the covariance is only an upper bound
        assert_allclose(predictor.covariance, covariance, rtol=1e-6, atol=1e-9)
    # A filter that treats the unobserved disturbance as noise exceeds this limit.
    if len(C) == 1:
        assert covariance[0, 0] < (fractions[-1, 0] / 2) ** 2
