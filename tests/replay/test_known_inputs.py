"""Known inputs in a replay."""

import numpy as np
import pandas as pd
import pytest

import netlmi

SPEC = """
plant: {period: 0.1, states: [speed], A: 0.9, B: 1, disturbance_rms: 0.01}
inputs:
  u: {known: true, delay: 0.8s}
sensors:
  tacho: {C: 1, D: 0.5, noise_rms: 0.01, delays: 0}
network: {gaps: 1}
design: {criterion: variance}
"""


@pytest.mark.parametrize("online", [False, True])
def test_earlier_inputs_act_after_dead_time(online, tmp_path):
    u = np.random.default_rng(0).normal(size=60)
    acting = np.concatenate([np.zeros(8), u])
    speed = np.zeros(60)
    for t in range(59):
        speed[t + 1] = 0.9 * speed[t] + acting[t]
    log = tmp_path / "log.csv"
    rows = np.column_stack([np.arange(60), u, speed + 0.5 * acting[:60]])
    np.savetxt(log, rows, delimiter=",", header="time,u,tacho", comments="")

    spec = tmp_path / "spec.yaml"
    spec.write_text(SPEC)
    bank = netlmi.design(netlmi.load_spec(spec))
    result = netlmi.replay(bank, log, from_="20periods", initial=[speed[19]], online=online)

    assert result.estimates["period"][0] == 20
    assert result.estimates["speed"] == pytest.approx(speed[20:], abs=1e-9)
    assert result.innovations["tacho"].ratio < 0.1


@pytest.mark.parametrize("online", [False, True])
def test_sample_stamped_after_step_uses_current_input(online):
    """An exact integrator without feedthrough, whose stamps lie 0.3 periods after the steps."""
    spec = netlmi.build_spec(
        plant={
            "continuous": True,
            "period": 1,
            "states": ["x"],
            "A": 0,
            "B": 1,
            "Bw": 1,
            "disturbance_rms": 0.1,
        },
        inputs={"u": {"known": True}},
        sensors={"y": {"C": 1, "noise_rms": 0.1, "delays": "0..1"}},
        network={"gaps": "1..2"},
    )
    u = np.append(0, np.random.default_rng(0).normal(size=30))
    x = np.append(0, np.cumsum(u))
    rows = [(t, t, "u", u[t]) for t in range(31)]
    rows += [(t, t + 0.3, "y", x[t] + 0.3 * u[t]) for t in range(1, 31)]
    log = pd.DataFrame(sorted(rows), columns=["arrival", "stamp", "sensor", "value"])
    result = netlmi.replay(netlmi.design(spec), log, unit="s", start=0, online=online)
    assert result.counters["applied"] == 30
    assert result.estimates["x"] == pytest.approx(x[1:31], abs=1e-9)
