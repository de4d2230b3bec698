"""The replay of a plant with scheduling variables."""

import numpy as np
import pandas as pd
import pytest

import netlmi
from netlmi.errors import InputError, LogWarning
from netlmi.runtime import Predictor
from tests.replay.scheduled_plant import NOISE_RMS, SPEC, build_matrices, simulate_log


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("scheduled") / "spec.yaml"
    path.write_text(SPEC)
    return netlmi.load_spec(path)


@pytest.fixture(scope="module")
def bank(spec):
    return netlmi.design(spec, criterion="variance")


def set_variable(log, stamp, value):
    log.loc[(log.sensor == "p") & (log.stamp == stamp), "value"] = value


def test_replay_matches_direct_steps(bank):
    log, signals = simulate_log(60)
    scaled = log.replace({"sensor": {"p": "raw"}})
    scaled.loc[scaled.sensor == "raw", "value"] *= 4
    result = netlmi.replay(bank, scaled, column="p=raw", scale="p=1/4", initial_error=1)
    predictor = Predictor(bank, initial_error=1)
    _, p, u, s, r, _ = signals.to_numpy().T
    for t in range(1, 61):
        packets = [("r", r[t], 0)] + [("s", s[t - 1], 1)] * (t > 1)
        y = predictor.step(packets, [u[t - 1]], u_now=[u[t]], scheduling=[p[t - 1]])
        assert result.estimates["y"][t - 1] == pytest.approx(y[0])
        assert result.estimates["y_bound"][t - 1] == pytest.approx(predictor.error_bound[0])
    assert result.certified


def test_all_options_run_and_innovations_are_consistent(bank, tmp_path):
    log, signals = simulate_log(500)
    result = netlmi.replay(
        bank,
        log,
        online=True,
        gate=6,
        health=True,
        initial="first",
        truth=signals[["time", "y"]],
        innovations=tmp_path / "innovations.csv",
        plot=tmp_path / "plot.svg",
    )
    assert result.error.rms == pytest.approx(np.sqrt(np.mean(result.estimates["y_std"] ** 2)), 0.15)
    for consistency in result.innovations.values():
        assert consistency.ratio == pytest.approx(1, abs=0.1) and not consistency.findings
    assert len(pd.read_csv(tmp_path / "innovations.csv")) == 999


def test_smoother_matches_batch_least_squares(spec):
    count = 25
    log, signals = simulate_log(count)
    _, p, u, s, r, _ = signals.to_numpy().T
    equations, outputs = [], np.zeros((count, 2 * count + 3))  # the last column is the constant
    for t in range(1, count + 1):
        A, B, G, C, D, Cy, Dy = build_matrices(p[t - 1])
        rows = np.zeros((4, 2 * count + 3))
        rows[:2, 2 * t - 2 : 2 * t + 2] = np.hstack([-A, np.eye(2)])
        rows[2:, 2 * t : 2 * t + 2] = C
        rows[:, -1] = *(B * u[t - 1]), *([s[t], r[t]] - D * u[t])
        rows /= np.append(np.diag(G), NOISE_RMS)[:, None]
        equations.append(rows if t < count else rows[[0, 1, 3]])  # the last s has not arrived
        outputs[t - 1, [2 * t, 2 * t + 1, -1]] = *Cy, Dy * u[t]
    H, z = np.hsplit(np.vstack(equations), [-1])
    readout, covariance = outputs[:, :-1], np.linalg.inv(H.T @ H)

    estimates = netlmi.replay(spec, log, smooth=True).estimates
    expected = readout @ covariance @ H.T @ z[:, 0] + outputs[:, -1]
    assert estimates["y"] == pytest.approx(expected, abs=1e-5)
    assert estimates["y_std"] ** 2 == pytest.approx(np.diag(readout @ covariance @ readout.T), 1e-5)


def test_run_starts_where_every_variable_has_a_value(bank):
    log, _ = simulate_log(30)
    log = log[(log.sensor != "p") | (log.stamp >= 10)]
    with pytest.warns(LogWarning, match="first value of the scheduling variable p.*skipped: 17"):
        result = netlmi.replay(bank, log)
    assert result.estimates["period"][0] == 10
    with pytest.raises(InputError, match=r"row \d+: the scheduling variable p has no value yet"):
        netlmi.replay(bank, log, start=0)
    with pytest.raises(InputError, match="has no value of the scheduling variable p"):
        netlmi.replay(bank, log[log.sensor != "p"])


def test_window_holds_the_earlier_value(bank):
    log, _ = simulate_log(30)
    log.loc[log.sensor == "p", "value"] = 1.7
    sparse = log[(log.sensor != "p") | (log.stamp == 0)]
    expected, actual = (
        netlmi.replay(bank, rows, from_=10).estimates["y"] for rows in (log, sparse)
    )
    assert actual == pytest.approx(expected)


@pytest.mark.parametrize("text", ["nan", "inf", "error"])
def test_non_finite_variable_is_an_error(bank, tmp_path, text):
    path = tmp_path / "log.csv"
    path.write_text(f"time,p,u,s,r\n0,1,0,0,0\n1,,0,0,0\n2,{text},0,0,0\n3,1,0,0,0\n")
    with pytest.raises(InputError, match="line 4: the scheduling variable p needs a finite value"):
        netlmi.replay(bank, path)
    assert netlmi.replay(bank, path, to=2).periods == 1  # an empty cell holds the value


def test_excursion_is_the_cause_of_the_lost_certificate(bank):
    log, _ = simulate_log(30)
    set_variable(log, 10, 0.3217)
    set_variable(log, 20, 3.5)
    with pytest.warns(LogWarning, match="p left its range 0..3"):
        result = netlmi.replay(bank, log)
    loss = result.certificate_loss
    assert (loss.period, loss.key) == (11, "scheduling.p.design_range")
    assert loss.covered_by == [{"scheduling.p.range": "0..3.5", loss.key: "0.321..3.5"}]
    assert ("scheduling", "p") in [(fault.kind, fault.sensor) for fault in result.faults]


def test_filter_refuses_scheduled_spec(spec):
    with pytest.raises(InputError, match="does not support scheduling variables"):
        netlmi.replay(spec, simulate_log(5)[0], estimator="kalman")


@pytest.mark.parametrize(
    ("end", "smooth", "expected"),
    [
        (45, False, "25 periods, from period 20, although"),
        (61, True, r"\d+ periods, from period 20 to the end of the log"),
    ],
)
def test_silent_variable_gives_a_warning(bank, monkeypatch, end, smooth, expected):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 16)
    log, _ = simulate_log(60)
    log = log[(log.sensor != "p") | (log.stamp <= 20) | (log.stamp >= end)]
    with pytest.warns(LogWarning, match=f"variable p is silent for {expected}"):
        netlmi.replay(bank, log, smooth=smooth)


@pytest.mark.filterwarnings("error:The scheduling variable")
def test_slow_variable_gives_no_warning(bank):
    log, _ = simulate_log(100)
    netlmi.replay(bank, log[(log.sensor != "p") | (log.stamp % 15 == 0)])
