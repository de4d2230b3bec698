"""The smoother against batch least squares over the whole trajectory."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netlmi
from netlmi.kalman.smoother import Measurements, smooth
from netlmi.spec import build_spec
from tests.logs.synthetic import HEADER, parse_csv_output, simulate_cart, write_table

pytestmark = pytest.mark.filterwarnings("error::netlmi.LogWarning")

COLUMNS = HEADER.split(",")
A = np.array([[1, 0.1], [0, 0.95]])
B = np.array([0.005, 0.1])


def solve_batch(A, G, drifts, mean, root, equations, R):
    """Return the mean and the covariance of each state, given linear equations on the trajectory.

    Each equation is ({t: row}, value), and R is the covariance of their noises.
    """
    n, g = G.shape
    # Each state is an affine function of the standard normal vector (x[0], w[0], w[1], …).
    maps = [np.pad(root, ((0, 0), (0, g * len(drifts))))]
    offsets = [np.asarray(mean, dtype=float)]
    for t, drift in enumerate(drifts):
        maps.append(A @ maps[-1])
        maps[-1][:, n + g * t : n + g * (t + 1)] += G
        offsets.append(A @ offsets[-1] + drift)
    H = np.array([sum(row @ maps[t] for t, row in rows.items()) for rows, _ in equations])
    z = np.array([v - sum(row @ offsets[t] for t, row in rows.items()) for rows, v in equations])
    gain = np.linalg.solve(H @ H.T + R, H).T
    covariance = np.eye(H.shape[1]) - gain @ H
    maps = np.array(maps)
    return offsets + maps @ gain @ z, maps @ covariance @ maps.mT


def get_stds(covariances):
    return np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))


@pytest.mark.parametrize("seed", range(20))
def test_smooth_matches_batch_solution_for_random_plant(seed):
    rng = np.random.default_rng(seed)
    n, g, period_count, sample_count = rng.integers(1, 6), rng.integers(0, 7), 25, 18
    A = rng.normal(size=(n, n))
    A[:, 0] *= n == 1 or seed % 2  # singular
    A *= rng.uniform(0.3, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    G, root, mean = rng.normal(size=(n, g)), rng.normal(size=(n, n)), rng.normal(size=n)
    root[:, 0] *= bool(seed % 3)
    drifts = rng.normal(size=(period_count, n))
    steps = np.sort(rng.integers(period_count, size=sample_count))
    start_rows, end_rows = rng.normal(size=(2, sample_count, n))
    values, variances = rng.normal(size=sample_count), rng.uniform(0.01, 2, sample_count)
    variances[3] *= g == 0  # an exact sample
    samples = Measurements(steps, start_rows, end_rows, values, variances, np.zeros(sample_count))
    means, stds = smooth(np.column_stack([mean, root]), A, G, drifts, samples, np.eye(n))

    rows = [{t: start_rows[k], t + 1: end_rows[k]} for k, t in enumerate(steps)]
    equations = list(zip(rows, values, strict=True))
    expected, covariances = solve_batch(A, G, drifts, mean, root, equations, np.diag(variances))
    assert_allclose(means, expected, atol=1e-7)
    assert_allclose(stds, get_stds(covariances), atol=1e-6)


def build_cart(sensors, **sections):
    plant = {"period": 0.1, "states": ["p", "v"], "A": A, "Bw": B, "disturbance_rms": 0.8}
    tree = {
        "sensors": {name: {"delays": "0..3"} | sensor for name, sensor in sensors.items()},
        "network": {"gaps": "1..2"},
        "stochastic": {"initial_mean": [1, -1], "initial_covariance": [[4, 1], [1, 2]]},
    }
    return build_spec(tree | sections | {"plant": plant | sections.get("plant", {})})


def assert_matches_batch(result, drifts, equations, R, feedthrough=0):
    root = np.linalg.cholesky([[4, 1], [1, 2]])
    means, covariances = solve_batch(A, 0.8 * B[:, None], drifts, [1, -1], root, equations, R)
    estimates = pd.DataFrame(result.estimates)
    assert estimates["period"].tolist() == list(range(1, len(drifts) + 1))
    assert_allclose(estimates[["p", "v"]], (means + feedthrough)[1:], atol=1e-8)
    assert_allclose(estimates[["p_std", "v_std"]], get_stds(covariances)[1:], rtol=1e-7)


@pytest.mark.parametrize("dead_time", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_replay_smooths_late_and_lost_samples_with_known_inputs(seed, dead_time, monkeypatch):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 16)
    rng = np.random.default_rng(seed)
    spec = build_cart(
        {
            "gps": {"C": [1, 0], "noise_rms": 0.5, "offset": 7},
            "odo": {"C": [0, 1], "D": 0.3, "noise_rms": 0.1, "valid": [-50, 50]},
        },
        plant={"B": B},
        inputs={"push": {"known": True, "delay": dead_time}},
        outputs={"C": np.eye(2), "D": [[0], [0.2]], "names": ["p", "v"]},
    )
    commands = rng.normal(size=61)
    acting = np.append(np.zeros(dead_time), commands)[:61]
    rows = [(t, t, "push", u, np.nan) for t, u in enumerate(commands)]
    equations, noises = [], []
    for stamp in np.flatnonzero(rng.random(50) < 0.5):
        fraction, value = rng.choice([0, 0.25, 0.5]), rng.normal()
        arrival = stamp + rng.choice([1, 2, 3, 10])
        rows.append((arrival, stamp + fraction, "gps", value + 7, np.nan))
        ends = {stamp: np.array([1 - fraction, 0]), stamp + 1: np.array([fraction, 0])}
        equations.append((ends, value))
        noises.append(0.5)
    for stamp in np.flatnonzero(rng.random(61) < 0.7):
        value, noise = rng.normal(), rng.choice([np.nan, 0.3])
        rows.append((stamp, stamp, "odo", value + 0.3 * acting[stamp], noise))
        equations.append(({stamp: np.array([0, 1])}, value))
        noises.append(0.1 if np.isnan(noise) else noise)
    rows += [(60, *rows[-1][1:]), (20, 20, "odo", 99, np.nan), (30, 35, "gps", 0, np.nan)]
    log = pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=[*COLUMNS, "noise_rms"])
    log[["arrival", "stamp"]] *= 100

    result = netlmi.replay(spec, log, smooth=True, unit="ms")
    feedthrough = np.outer(acting, [0, 0.2])
    drifts = np.outer(acting[:60], B)
    assert_matches_batch(result, drifts, equations, np.diag(noises) ** 2, feedthrough)
    counters = result.counters
    assert counters["applied"] == len(equations) and counters["late"] > 0
    assert counters["duplicates"] == counters["invalid"] == counters["future"] == 1
    assert not result.estimates["certified"].any() and result.bounds == {}


def test_replay_smooths_correlated_noises_with_missing_partners():
    rng = np.random.default_rng(0)
    covariance = np.array([[0.25, 0.09], [0.09, 0.04]])
    spec = build_cart({"fix": {"C": np.eye(2), "R": covariance}})
    names = [sensor.name for sensor in spec.sensors]
    present = [(t, i) for t in range(1, 31) for i in (0, 1) if rng.random() < 0.7 or t == 30]
    values = rng.normal(size=len(present))
    rows = [(t, t, names[i], value) for (t, i), value in zip(present, values, strict=True)]
    equations = [({t: np.eye(2)[i]}, v) for (t, i), v in zip(present, values, strict=True)]
    R = np.array([[covariance[i, j] * (s == t) for s, j in present] for t, i in present])
    result = netlmi.replay(spec, pd.DataFrame(rows, columns=COLUMNS), smooth=True, states=True)
    assert_matches_batch(result, np.zeros((30, 2)), equations, R)


def test_replay_smooths_parabola_exactly_between_periods():
    """A noise-free free fall, far from the initial estimate, with a dead time of 1.5 periods."""
    plant = {"continuous": True, "period": 0.1, "states": ["h", "v"], "A": [[0, 1], [0, 0]]}
    spec = build_spec(
        {
            "plant": plant | {"B": [0, 1], "Bw": [0, 1], "disturbance_rms": 1e-6},
            "inputs": {"g": {"known": True, "delay": "0.15s"}},
            "sensors": {"y": {"C": [1, 0], "noise_rms": 1e-4, "delays": "0..1"}},
            "network": {"gaps": 1},
        }
    )

    def compute_height(t):
        return 5e6 + 3 * t - 9.81 / 2 * np.maximum(t - 0.15, 0) ** 2

    stamps = np.arange(3, 40) / 10 - 0.04
    rows = [(0, 0, "g", -9.81), *((t + 0.04, t, "y", compute_height(t)) for t in stamps)]
    result = netlmi.replay(spec, pd.DataFrame(rows, columns=COLUMNS), smooth=True, unit="s")
    assert_allclose(result.estimates["h"], compute_height(result.estimates["time"]), 0, 1e-6)
    assert (result.estimates["h_std"] < 1e-4).all()


def test_replay_smooths_wrapped_angle():
    spec = build_cart({"compass": {"C": [1, 0], "noise_rms": 0.01, "angle": "radians"}})
    truth = 1 + 0.1 * np.cumsum(np.append(0, 9 * 0.95 ** np.arange(40)))
    log = pd.DataFrame({"time": range(1, 41), "compass": np.angle(np.exp(1j * truth[1:]))})
    assert_allclose(netlmi.replay(spec, log, smooth=True).estimates["p"], truth[1:], atol=0.02)


def test_run_smooth_beats_filter_and_has_calibrated_std(run_cli, get_bank_path):
    x, rows = simulate_cart(0, 3000, initial_state=[4e5, 2])
    log, truth = (
        write_table("log.csv", HEADER, rows),
        write_table("truth.csv", "time,p", enumerate(x[:, 0])),
    )
    arguments = "run", get_bank_path(), log, "--truth", truth
    online = parse_csv_output(run_cli(*arguments, "--online", "--initial=first"))
    result = run_cli(*arguments, "--smooth", "--plot=run.png")
    estimates = parse_csv_output(result)
    errors = estimates["p"] - x[1:, 0]
    assert np.mean(errors[100:] ** 2) < np.mean((online["p"] - x[1:, 0])[100:] ** 2)
    # The position is nearly a random walk, whose variance the later samples halve.
    assert estimates["p_std"][1500] / online["p_std"][1500] == pytest.approx(0.5**0.5, rel=0.1)
    assert np.sqrt(np.mean((errors / estimates["p_std"]) ** 2)) == pytest.approx(1, abs=0.2)
    assert "smoother" in result.stderr and "Warning" not in result.stderr


@pytest.mark.parametrize("option", [{"gate": 5}, {"online": True}, {"health": True}])
def test_replay_refuses_predictor_option_with_smooth(get_bank_path, option):
    with pytest.raises(netlmi.InputError, match="needs the predictor, not smooth=True"):
        netlmi.replay(get_bank_path(), "log.csv", smooth=True, **option)


def test_replay_refuses_log_beyond_memory(get_bank_path, monkeypatch):
    monkeypatch.setattr(
        import_module("netlmi.replay.smoothing"), "get_available_memory", lambda: 2 * 128 * 50
    )
    with pytest.raises(netlmi.InputError, match="first 59 periods needs more than half"):
        netlmi.replay(
            get_bank_path(), pd.DataFrame(simulate_cart(0, 60)[1], columns=COLUMNS), smooth=True
        )


def test_replay_refuses_overflow():
    spec = build_cart(
        {"gps": {"C": [1, 0], "noise_rms": 1}}, plant={"A": [[9, 1], [0, 1]], "continuous": False}
    )
    with pytest.raises(netlmi.InputError, match="overflowed"):
        netlmi.replay(spec, pd.DataFrame({"time": [1, 2, 900], "gps": 1.0}), smooth=True)
