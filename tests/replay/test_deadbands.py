"""The replay of a sensor that sends only on change."""

import numpy as np
import pandas as pd
import pytest

import netlmi
from netlmi.errors import InputError, LogWarning
from tests.replay.water_meter import SPEC, simulate_meter

READINGS, CHANGES, TRUTH = simulate_meter()
WITH_OUTAGE = CHANGES[~CHANGES["time (s)"].between(2400, 4000)]  # it lacks the second draw


@pytest.fixture(scope="module")
def load_text(tmp_path_factory):
    def load_text(text):
        path = tmp_path_factory.mktemp("meter") / "spec.yaml"
        path.write_text(text)
        return netlmi.load_spec(path)

    return load_text


@pytest.fixture(scope="module")
def bank(load_text):
    return netlmi.design(load_text(SPEC))


def test_errors_of_volume_and_flow_are_small(bank):
    result = netlmi.replay(bank, CHANGES, truth=TRUTH)
    assert result.error.outputs["volume"] <= 0.06 and result.error.outputs["flow"] <= 0.02
    assert result.certified and result.counters["applied"] == len(READINGS)


def test_smoother_and_innovations_match_log_of_every_sample(bank, load_text):
    periodic = load_text(SPEC.replace(", deadband: 0, heartbeat: 45min", ""))
    expected = netlmi.replay(periodic, READINGS, smooth=True)
    actual = netlmi.replay(bank, CHANGES, smooth=True)
    pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame())
    assert netlmi.replay(bank, CHANGES).innovations == actual.innovations == expected.innovations


def test_missed_heartbeat_is_the_cause_of_the_lost_certificate(bank):
    loss = netlmi.replay(bank, WITH_OUTAGE).certificate_loss
    assert (loss.period, loss.key, loss.covered_by) == (60 + 270, "sensors.meter.heartbeat", [])


def test_smoother_omits_repeats_before_missed_heartbeat(bank):
    with pytest.warns(LogWarning, match="Heartbeats of meter are missing"):
        estimates = netlmi.replay(bank, WITH_OUTAGE, smooth=True).estimates
    in_outage = slice(100, 450)
    errors = np.abs(estimates["volume"] - TRUTH.volume[1:].to_numpy())
    assert (errors < 3 * estimates["volume_std"])[in_outage].all()


def test_wide_deadband_with_varying_delays_is_consistent(load_text):
    spec = load_text(
        "plant: {period: 1, A: 1, disturbance_rms: 0.1}\n"
        "sensors: {s: {C: 1, noise_rms: 0.05, rate: 2s, delays: 1..3, deadband: 1, heartbeat: 40}}"
    )
    rng = np.random.default_rng(0)
    readings = np.cumsum(rng.normal(0, 0.1, 600)) + rng.normal(0, 0.05, 600)
    rows = [(3, 2, readings[2])]
    for t in range(4, 600, 2):
        if abs(readings[t] - rows[-1][2]) > 1 or t - rows[-1][1] == 40:
            rows.append((t + rng.integers(1, 4), t, readings[t]))
    log = pd.DataFrame(rows, columns=["arrival", "stamp", "s"])
    result = netlmi.replay(netlmi.design(spec), log)
    smoothed = netlmi.replay(spec, log, smooth=True)
    assert result.certified and not result.innovations["s"].findings
    assert smoothed.counters["received"] == result.counters["received"] == rows[-1][1] // 2


def test_filter_refuses_deadband(bank):
    with pytest.raises(InputError, match="does not support a sensor's deadband"):
        netlmi.replay(bank, CHANGES, estimator="kalman")
