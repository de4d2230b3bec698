"""The fit of statistical links, and of sensors with a deadband."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netlmi
from netlmi.errors import InputError, LogWarning
from tests.replay.water_meter import SPEC, simulate_meter

pytestmark = pytest.mark.filterwarnings("ignore:The halves of the log differ")

LINK_SPEC = """\
plant: {period: 0.1, A: 0.5, disturbance_rms: 1}
sensors:
  s: {C: 1, noise_rms: 1, %s}
"""


@pytest.fixture
def fit_text(tmp_path):
    def fit_text(text, log, **options):
        Path(tmp_path / "start.yaml").write_text(text)
        return netlmi.fit_spec(tmp_path / "start.yaml", log, no_bounds=True, **options)

    return fit_text


def simulate_gilbert_link(p, burst_length, count):
    """Return the samples, at 5 Hz, that a two-state Markov link delivers."""
    rng = np.random.default_rng(0)
    q = 1 - 1 / burst_length
    is_lost = [False]
    for draw in rng.random(count - 1):
        is_lost.append(draw < (q if is_lost[-1] else p * (1 - q) / (1 - p)))
    stamps = 2 + 2 * np.flatnonzero(~np.array(is_lost))
    values = rng.normal(0, 1.5, len(stamps))
    return pd.DataFrame({"arrival": stamps + 1, "stamp": stamps, "s": values})


@pytest.mark.filterwarnings("ignore:s lost")
@pytest.mark.parametrize(
    ("keys", "p", "burst_length"),
    [("loss_probability: ", 0.2, 3), ("rate: 5Hz, loss_probability: 1%", 0.6, 2.5)],
)
def test_fit_writes_statistics_of_gilbert_link(fit_text, keys, p, burst_length):
    fit = fit_text(LINK_SPEC % keys, simulate_gilbert_link(p, burst_length, 10_000))
    (sensor,) = fit.spec.sensors
    for link in (fit.links["s"], sensor):
        assert link.loss_probability == pytest.approx(p, rel=0.1)
        assert (link.mean_burst_length or 1 / (1 - p)) == pytest.approx(burst_length, rel=0.1)
    assert sensor.rate == 5 and "max_lost" not in fit.text


def test_fit_reports_link_and_keeps_max_lost(fit_text):
    log = simulate_gilbert_link(0, 1, 101).drop([10, 20, 21, 22])
    fit = fit_text(LINK_SPEC % "rate: 5Hz", log)
    assert fit.spec.sensors[0].max_lost == 3 and "loss_probability" not in fit.text
    assert "loss_probability 0.04 of 100 samples; mean_burst_length 2," in str(fit.summary())


def test_lossless_log_gives_upper_limit(fit_text):
    log = simulate_gilbert_link(0, 1, 298)
    fit = fit_text(LINK_SPEC % "rate: 5Hz, loss_probability: 0.2, mean_burst_length: 4", log)
    assert fit.links["s"].loss_probability == 0
    assert fit.spec.sensors[0].loss_probability == 0.01 and "mean_burst_length" not in fit.text


def test_deadband_silence_is_not_loss(fit_text):
    _, changes, _ = simulate_meter()
    fit = fit_text(SPEC, changes)
    assert (fit.text, fit.links, fit.covered) == (SPEC, {}, {"samples": 1, "gaps": 1})

    late = changes.rename(columns={"time (s)": "stamp (s)"})
    late["arrival (s)"] = late["stamp (s)"] + 10 * (late["stamp (s)"] == 600)
    (sensor,) = fit_text(SPEC, late, cover=0.9).spec.sensors
    assert (sensor.delays, sensor.max_lost, sensor.rate) == ((0, 1), 0, 0.1)

    with pytest.warns(LogWarning, match="Heartbeats of meter are missing"):
        assert fit_text(SPEC, changes[~changes["time (s)"].between(2400, 4000)]).text == SPEC


@pytest.mark.parametrize("option", ["noise", "clock"])
def test_fit_refuses_option_that_repeats_would_bias(fit_text, option):
    with pytest.raises(InputError, match=f"{option}.* does not support the deadband of meter"):
        fit_text(SPEC.replace("deadband: 0", "deadband: 1"), simulate_meter()[1], **{option: True})
