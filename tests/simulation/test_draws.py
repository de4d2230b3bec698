from dataclasses import replace

import numpy as np
import pytest

from netlmi import InputError
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.spec import dump_spec, load_spec
from tests.runtime.banks import build_random_bank
from tests.simulation.reference import join_chunks


@pytest.fixture
def draw_chunks(get_config_path):
    def draw(name, periods, **conditions):
        spec = load_spec(get_config_path(name))
        bank = replace(build_random_bank(spec), spec=dump_spec(spec))
        resolved_conditions = resolve_conditions(bank, **conditions)
        return bank, list(draw_run(bank, resolved_conditions, periods, 0))

    return draw


def test_uniform_traffic_scenario_frequencies(draw_chunks):
    _, chunks = draw_chunks("example1", 350_000)
    counts = np.bincount(np.concatenate([chunk.traffic.edges for chunk in chunks]))
    assert len(counts) == 35
    assert np.abs(counts - 2000).max() < 4 * np.sqrt(2000)


@pytest.mark.parametrize(("burst", "length"), [(None, 1 / 0.7), (1.0, 1.0), (6.0, 6.0)])
def test_lossy_traffic_statistics(draw_chunks, set_chunk_periods, burst, length):
    set_chunk_periods(101)
    _, chunks = draw_chunks("tracker", 120_000, loss=0.3, burst=burst, send_every=2)
    t, _, delays, _ = np.array(join_chunks(chunks)[1]).T
    timestamps = np.sort(t - delays)
    assert (timestamps % 2 == 0).all() and (np.diff(timestamps) > 0).all()
    lost_counts = np.diff(timestamps) / 2 - 1
    assert 1 - len(timestamps) / 60_000 == pytest.approx(0.3, abs=0.02)
    assert lost_counts[lost_counts > 0].mean() == pytest.approx(length, rel=0.05)
    assert np.bincount(delays.astype(int)) / len(delays) == pytest.approx([0.25] * 4, abs=0.01)


def test_chunk_boundaries_preserve_packets(draw_chunks, set_chunk_periods):
    set_chunk_periods(2)
    t, _, delays, _ = np.array(join_chunks(draw_chunks("tracker", 200, loss=0)[1])[1]).T
    assert set(t - delays) >= set(range(1, 198))


@pytest.mark.parametrize("signals", ["white", "biased", "sinusoidal"])
def test_signal_rms_matches_spec(draw_chunks, set_chunk_periods, signals):
    set_chunk_periods(1013)
    bank, chunks = draw_chunks("vehicle", 30_000, signals=signals)
    w, samples = join_chunks(chunks)
    _, sensor, _, v = np.array(samples).T
    assert np.sqrt(np.mean(w**2, axis=0)) == pytest.approx(bank.model.disturbance_rms, rel=0.02)
    noise = [np.sqrt(np.mean(v[sensor == i] ** 2)) for i in range(4)]
    assert noise == pytest.approx(bank.model.noise_rms, rel=0.02)
    expected = {"white": 0, "biased": 1, "sinusoidal": -1}[signals]  # at a half-cycle lag
    assert np.mean(w[25:] * w[:-25]) / 0.25 == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"loss": 20}, "fraction"),
        ({"loss": 1}, "below 1"),
        ({"loss": float("nan")}, "finite"),
        ({"loss": "0.1"}, "finite number"),
        ({"burst": 0.5}, "at least 1"),
        ({"loss": 0.9, "burst": 2}, "at least 9"),
        ({"send_every": 0}, "at least 1"),
        ({"traffic": "uniform", "loss": 0.1}, "does not apply"),
        ({"traffic": "loss", "burst": 3}, "does not apply"),
        ({"signals": "biased", "cycle": 9}, "does not apply"),
        ({"cycle": 2}, "more than 2"),
        ({"traffic": "heavy"}, "uniform, loss, bursty"),
        ({"signals": "pink"}, "white, biased, sinusoidal"),
    ],
)
def test_resolve_conditions_rejects_invalid_settings(draw_chunks, conditions, message):
    with pytest.raises(InputError, match=message):
        draw_chunks("tracker", 10, **conditions)
