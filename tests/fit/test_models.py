"""Exact stamps, dead times, a D and correlated noises, in the fit and its consistency test."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import netlmi
from tests.logs.reading import use_small_batches
from tests.logs.synthetic import HEADER, parse_json_output, simulate_states, write_table

SUBSTEPS = 10  # steps of the true plant in a period
MOTOR = """\
plant: {continuous: true, period: 0.1, states: [speed], A: -1, B: 5, Bw: 1, disturbance_rms: 0.1}
inputs:
  u: {known: true}
sensors:
  tacho: {C: 1, noise_rms: 0.05, delays: 0}
network: {gaps: 1}
"""


def simulate_motor(dead_time=0.0, stamps_late=0.0, D=0.0, periods=250):
    """Write truth.csv, and return rows in seconds. `dead_time` and `stamps_late` are in periods."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 0, 1], periods // 8 + 1), 8)
    acting = np.append(np.zeros(round(dead_time * SUBSTEPS)), np.repeat(u, SUBSTEPS))
    disturbances = np.repeat(rng.normal(0, 0.1, periods + 1), SUBSTEPS)
    a, b = expm(np.array([[-1.0, 1], [0, 0]]) * 0.1 / SUBSTEPS)[0]
    x = [0.0]
    for k in range(periods * SUBSTEPS):
        x.append(a * x[-1] + b * (5 * acting[k] + disturbances[k]))
    rows = [(t / 10, t / 10, "u", u[t]) for t in range(periods + 1)]
    for t in range(1, periods - 5):
        time = round((t + stamps_late) / 10, 6)
        rows.append(
            (time, time, "tacho", rng.normal(x[t * SUBSTEPS] + D * acting[t * SUBSTEPS], 0.05))
        )
    write_table("truth.csv", "time,speed", [(t / 10, x[t * SUBSTEPS]) for t in range(periods + 1)])
    return sorted(rows)


@pytest.mark.parametrize("dead_time, stamps_late", [(3, 0), (2.5, 0), (0, 3), (0, 0), (4, 2)])
def test_reference_separates_dead_time_from_clock_offset(fitted, dead_time, stamps_late):
    spec = fitted(
        MOTOR, simulate_motor(dead_time, stamps_late), "--seconds", "--clock", "--truth=truth.csv"
    )
    assert spec.inputs[0].delay == pytest.approx(dead_time, abs=1e-9)
    assert (spec.sensors[0].clock_offset or 0) == pytest.approx(-stamps_late / 10, abs=0.005)


@pytest.mark.parametrize("flags", [["--clock"], []])
def test_ambiguous_lag_is_reported_and_not_written(fit, flags):
    result = fit(MOTOR, simulate_motor(dead_time=3), "--seconds", "--json", *flags)
    assert "`delay: 0.3s`" in result.stderr and "`clock_offset: -0.3`" in result.stderr
    assert [change["key"] for change in parse_json_output(result)["changes"]] == ["network.gaps"]
    assert not parse_json_output(result)["advice"]


def test_stated_dead_time_attributes_lag_to_clock(fitted):
    spec = fitted(
        MOTOR.replace("true}", "true, delay: 0}"), simulate_motor(0, 3), "--seconds", "--clock"
    )
    assert spec.sensors[0].clock_offset == pytest.approx(-0.3, abs=0.01)


def test_feedthrough_causes_no_clock_offset(fitted):
    """The input switches at even periods, so a shift costs far more one way than the other."""
    spec = MOTOR.replace("true}", "true, delay: 0}").replace("C: 1,", "C: 1, D: 2,")
    rows = [row for row in simulate_motor(D=2) if row[2] == "u" or round(10 * row[0]) % 2 == 0]
    assert not fitted(spec, rows, "--seconds", "--clock").sensors[0].clock_offset


@pytest.mark.parametrize(
    "dead_time, flags",
    [(0, []), (3, ["--truth=truth.csv"]), (1.5, []), (1.5, ["--truth=truth.csv"])],
)
def test_likelihood_uses_dead_time_and_feedthrough(fit, dead_time, flags):
    spec = MOTOR.replace("true}", f"true, delay: {dead_time}}}").replace("C: 1,", "C: 1, D: 2,")
    actual = parse_json_output(
        fit(spec, simulate_motor(dead_time, D=2), "--seconds", "--noise", "--json", *flags)
    )
    noise, disturbance = (estimate["value"] for estimate in actual["noise"])
    assert noise == pytest.approx(0.05, rel=0.15) and disturbance < 0.15
    assert not actual["innovations"]["tacho"]["findings"]


def test_fractional_stamps_do_not_inflate_noise(fit):
    rng = np.random.default_rng(0)
    h = 0.1 / SUBSTEPS
    root = np.linalg.cholesky(0.5 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]]))
    x = simulate_states(rng, 1500 * SUBSTEPS, [[1, h], [0, 1]], root, initial_state=[0, 20])
    instants = np.arange(1, 1500) * SUBSTEPS + rng.integers(-4, 5, 1499)
    rows = [(f"{k * h:.2f}", f"{k * h:.2f}", "y", rng.normal(x[k, 0], 0.05)) for k in instants]
    spec = """
    plant: {continuous: true, period: 0.1, A: [0 1; 0 0], Bw: [0; 1], Qc: 1}
    sensors: {y: {C: [1 0]}}
    """
    actual = parse_json_output(fit(spec, rows, "--seconds", "--noise", "--json"))
    assert_allclose([estimate["value"] for estimate in actual["noise"]], [0.05, 0.5**0.5], rtol=0.1)


CAMERA = """\
plant: {A: eye(2), period: 1, disturbance_rms: 0.1}
sensors:
  cam: {C: eye(2), axes: [x, y], R: [1 0.9; 0.9 1], delays: 0..1}
network: {gaps: 1..9}
"""
PAIR = CAMERA.replace(
    "  cam: {C: eye(2), axes: [x, y], R: [1 0.9; 0.9 1], delays: 0..1}",
    "  cam_x: {C: [1 0], noise_rms: 1, delays: 0..1}\n"
    "  cam_y: {C: [0 1], noise_rms: 1, delays: 0..1, correlation: {cam_x: 0.9}}",
).replace("1..9}", "1..9, packets: [[cam_x, cam_y]]}")


@pytest.mark.parametrize("spec, jitter", [(CAMERA, 0), (PAIR, 0.3)], ids=["R", "correlation"])
def test_fit_preserves_noise_correlation(fit, spec, jitter):
    rng = np.random.default_rng(0)
    x = simulate_states(rng, 900, np.eye(2), 0.1 * np.eye(2))
    noises = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 901) * [2, 0.5]
    times = np.arange(901) + jitter * rng.uniform(-1, 1, 901).round(2)
    rows = [
        (t + 1, times[t], f"cam_{axis}", x[t, k] + noises[t, k])
        for t in range(1, 900)
        for k, axis in enumerate("xy")
    ]
    actual = parse_json_output(fit(spec, rows, "--noise", "--seconds", "--json"))
    fitted_spec = netlmi.load_spec("new.yaml")
    assert_allclose([sensor.noise_rms for sensor in fitted_spec.sensors], [2, 0.5], rtol=0.1)
    assert dict(fitted_spec.sensors[1].correlation) == {"cam_x": pytest.approx(0.9)}
    assert not any(consistency["findings"] for consistency in actual["innovations"].values())


@pytest.mark.parametrize("online", [False, True])
def test_replay_passes_exact_stamps(tmp_path, get_bank_path, online):
    """At 20 m/s, stamps that are rounded by up to 0.04 s would cost up to 0.8 m."""
    rng = np.random.default_rng(0)
    stamps = np.arange(1, 60) * 0.4 + rng.uniform(-0.04, 0.04, 59).round(3)
    rows = [(t / 10, t / 10, "odo", 20) for t in range(1, 240)]
    rows += [(round(s + 0.13, 3), s, "gps", 20 * s) for s in stamps]
    log = write_table(tmp_path / "log.csv", HEADER, sorted(rows))
    actual = netlmi.replay(
        get_bank_path(), log, seconds=True, initial=[0, 20], online=online
    ).estimates
    assert_allclose(actual["p"], 20 * actual["time"], atol=1e-6)


@pytest.mark.parametrize("dead_time", [0, 1.5])
def test_replay_passes_current_input_to_feedthrough(run_cli, get_bank_path, dead_time):
    spec = MOTOR.replace("true}", f"true, delay: {dead_time}}}").replace("C: 1,", "C: 1, D: 2,")
    log = write_table("log.csv", HEADER, simulate_motor(dead_time, D=2))
    bank = get_bank_path(spec, criterion="variance")
    result = netlmi.replay(bank, log, seconds=True, truth="truth.csv", to="24s")
    assert result.error.rms < 1.2 * result.bounds["std"] and not result.advice


def test_fast_input_is_averaged_per_period(run_cli, monkeypatch):
    use_small_batches(monkeypatch)
    rng = np.random.default_rng(0)
    times = np.unique(np.append(rng.integers(0, 3000, 200), np.arange(0, 3001, 500)))
    u = rng.normal(size=len(times))
    rows = [(t, t, "u", value) for t, value in zip(times, u, strict=True)]
    Path("sum.yaml").write_text(MOTOR.replace("A: -1, B: 5", "A: 0, B: 1"))
    log = write_table("log.csv", HEADER, rows)
    with pytest.warns(netlmi.LogWarning, match="no sample"):
        actual = netlmi.replay("sum.yaml", log, estimator="kalman", unit="ms").estimates["speed"]
    u_per_millisecond = u[np.searchsorted(times, range(3000), side="right") - 1]
    assert_allclose(actual, np.cumsum(u_per_millisecond)[99::100] / 1000, atol=1e-12)
