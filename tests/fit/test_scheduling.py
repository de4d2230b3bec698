"""The fit of a plant with scheduling variables."""

import numpy as np
import pandas as pd
import pytest

import netlmi
from netlmi.errors import LogWarning
from tests.replay.scheduled_plant import SPEC, simulate_log

CAR = """\
scheduling: {speed: {range: 0..20, design_range: 5..15}, yaw_rate: -0.5..0.5}
plant:
  continuous: true
  period: 10Hz
  states: [east, north, cos_heading, sin_heading]
  A: [0 0 speed 0; 0 0 0 speed; 0 0 0 -yaw_rate; 0 0 yaw_rate 0]
  disturbance_rms: [0.05, 0.05, 0.002, 0.002]
sensors:
  gps: {state: [east, north], noise_rms: 0.05}
"""


@pytest.mark.parametrize("has_reference", [False, True])
def test_fit_finds_noise_and_keeps_formulas(tmp_path, has_reference):
    text = SPEC.replace("  disturbance_rms: [0.1, 0.2]\n", "  disturbance_rms: [1, 3]\n")
    text = text.replace(", noise_rms: 0.1, rate: 10Hz, delays: 1", "")
    (tmp_path / "start.yaml").write_text(text)
    log, signals = simulate_log(1000)
    truth = signals[["time", "y"]].iloc[::5] if has_reference else None
    fit = netlmi.fit_spec(tmp_path / "start.yaml", log, noise=True, truth=truth)
    assert fit.spec.plant.disturbance_rms == pytest.approx([0.1, 0.2], rel=0.2)
    assert [sensor.noise_rms for sensor in fit.spec.sensors] == pytest.approx([0.1, 0.3], rel=0.2)
    assert (fit.spec.sensors[0].rate, fit.spec.sensors[0].delays) == (10, (1,))
    assert fit.halves.first_on_second.innovations["s"] == pytest.approx(1, abs=0.15)
    assert fit.text.startswith(SPEC.partition("  disturbance_rms")[0])
    assert "{C: [1 p], D: 2*p," in fit.text


@pytest.mark.filterwarnings("ignore:The halves of the log differ")
def test_fit_finds_clock_offset_from_odometry(tmp_path):
    rng = np.random.default_rng(0)
    speed, yaw_rate = (np.repeat(rng.uniform(*limits, 120), 5) for limits in ((4, 15), (-0.5, 0.5)))
    heading = np.cumsum(np.repeat(yaw_rate, 100)) / 1000  # in steps of 1 ms
    position = np.cumsum(np.repeat(speed, 100) * np.exp(1j * heading)) / 1000
    times = np.arange(600) / 10
    odometry = pd.DataFrame({"time": times, "speed": speed, "yaw_rate": yaw_rate})
    instants = np.cumsum(rng.integers(150, 450, 190))  # irregular, and between the periods
    fixes = position[instants] + 0.05 * rng.normal(size=(190, 2)) @ [1, 1j]
    gps = pd.DataFrame({"gps_east": fixes.real, "gps_north": fixes.imag})
    gps = gps.assign(stamp=instants / 1000 + 0.23, arrival=instants / 1000 + 0.4)
    (tmp_path / "car.yaml").write_text(CAR)
    with pytest.warns(LogWarning, match="speed left its design_range 5..15"):
        fit = netlmi.fit_spec(
            tmp_path / "car.yaml", [odometry, gps], unit="s", clock=True, no_bounds=True
        )
    assert fit.clocks[0].seconds == pytest.approx(-0.23, abs=0.02)
    assert fit.spec.sensors[0].max_silence and fit.spec.network.gaps_implied


def test_fit_suggests_no_design_range_with_undetectable_values(tmp_path):
    log = pd.DataFrame({"time": range(20), "speed": [0] + 19 * [10], "yaw_rate": 0})
    (tmp_path / "car.yaml").write_text(CAR)
    with pytest.warns(LogWarning, match="No design_range can contain this log"):
        netlmi.fit_spec(tmp_path / "car.yaml", log.assign(gps_east=log.time, gps_north=0))
