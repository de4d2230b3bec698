"""The summary, the table and the plot of a Simulation."""

import math
import re

import pytest

from netlmi import InputError
from netlmi.simulation import simulate


@pytest.fixture(scope="module")
def tracker_run(design_bank):
    return simulate(design_bank("tracker", lyapunov="common"), periods=1000)


def test_summary_compares_signal_kinds(tracker_run):
    white, biased = tracker_run.errors, tracker_run.biased_errors
    text = " ".join(tracker_run.summary().split())
    printed = re.search(r"biased signals ─+ this bank (\S+) (\S+)", text).groups()
    expected = [white["bank"].output_rms, biased["bank"].output_rms]
    assert list(map(float, printed)) == pytest.approx(expected, rel=1e-3)
    assert "suitable criterion variance guaranteed" in text
    ratio = white["bank"].output_rms / white["kalman"].output_rms
    assert f"{ratio:.2f} times the Kalman filter's on white signals" in text
    assert "design with criterion='variance'" in text and "--" not in text


def test_variance_summary_suggests_guaranteed(design_bank):
    run = simulate(design_bank("tracker", criterion="variance"), periods=100, baselines=())
    text = " ".join(run.summary().split())
    assert "may be biased, design with criterion='guaranteed'" in text and "Kalman" not in text


def test_repr_and_html_show_summary(tracker_run):
    assert repr(tracker_run) == tracker_run.summary()
    assert "biased signals</th>" in tracker_run._repr_html_()


def test_to_frame_indexes_signals_and_estimators(tracker_run):
    frame = tracker_run.to_frame()
    assert frame.index.names == ["signals", "estimator"] and len(frame) == 6
    row, expected = frame.loc["biased", "kalman"], tracker_run.biased_errors["kalman"]
    assert row["state_rms_at_arrivals"] == expected.state_rms_at_arrivals
    assert {name: row[f"state {name}"] for name in expected.states} == expected.states
    assert (frame.loc["white", "ignores_delays"] == math.inf).all()


def test_plot_uses_one_scale(tracker_run, tmp_path):
    white_axes, biased_axes = tracker_run.plot(tmp_path / "errors.svg").axes
    assert white_axes.get_xlim() == biased_axes.get_xlim()
    assert biased_axes.patches[0].get_width() == tracker_run.biased_errors["bank"].output_rms
    assert (tmp_path / "errors.svg").exists()
    with pytest.raises(InputError, match=r"\.png"):
        tracker_run.plot(tmp_path / "errors.txt")
