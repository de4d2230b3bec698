import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from netlmi import VerificationError
from netlmi.bank.parts.schedule import ABSENT
from netlmi.simulation import WorstCase, worst_case
from netlmi.simulation.search.lifting import build_time_series, find_worst_excitation, lift_cycle
from netlmi.spec import load_spec
from tests.reference import Predictor
from tests.runtime.banks import build_random_bank

CONFIGS = sorted(path.stem for path in (Path(__file__).parents[2] / "configs").glob("*.yaml"))
SLOW_CONFIG_PATTERN = r"b767|cart|crazyflie|drum|fast|ins|lynx"  # covered by the benchmarks
HORIZON_CONFIGS = ("drone", "lab-analyser", "rooms", "car", "bicycle")  # covered by test_horizon.py


def replay_worst_case(bank, worst, settling_periods=1500):
    """Return the Predictor's steady-state output RMS over one repetition of `worst`.

    To keep an unstable plant from overflowing, the true state is held at zero, and the estimator
    receives −w as a known input.
    """
    model, schedule = bank.model, bank.schedule
    error_model = replace(model, Bu=model.B, inputs=model.disturbances)
    predictor = Predictor(replace(bank, model=error_model), strict=True)

    def list_steps(edges, disturbances, noises):
        """List the packets and the known input of each period."""
        packets = []
        for edge, v in zip(edges, noises.tolist(), strict=True):
            samples = zip(model.sensors, v, schedule.delays_of(edge).tolist(), strict=True)
            packets += [None] * (schedule.gap_of(edge) - 1)
            packets.append([sample for sample in samples if sample[2] != ABSENT])
        return list(zip(packets, -disturbances, strict=True))

    zero_disturbances = np.zeros((schedule.gap_of(worst.lead_in).sum(), model.B.shape[1]))
    zero_noises = np.zeros((len(worst.lead_in), len(model.sensors)))
    for packets, u in list_steps(worst.lead_in, zero_disturbances, zero_noises):
        predictor.step(packets, u)
    steps = list_steps(np.resize(worst.edges, len(worst.noises)), worst.disturbances, worst.noises)
    for _ in range(2 + settling_periods // len(steps)):
        outputs = [predictor.step(packets, u) for packets, u in steps]
    assert predictor.counters["applied"] == predictor.counters["received"]
    return np.sqrt(np.sum(np.square(outputs)) / len(outputs))


def assert_signals_within_rms(bank, worst):
    model, edges = bank.model, np.resize(worst.edges, len(worst.noises))
    weights = bank.schedule.gap_of(edges)[:, None] + bank.schedule.ages[bank.schedule.source[edges]]
    weights = weights * (bank.schedule.delays_of(edges) != ABSENT)
    noise = (weights * worst.noises**2).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
    assert (noise <= model.noise_rms**2 * (1 + 1e-9)).all()
    assert (np.mean(worst.disturbances**2, axis=0) <= model.disturbance_rms**2 * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (name, {})
        for name in CONFIGS
        if not re.match(SLOW_CONFIG_PATTERN, name) and name not in HORIZON_CONFIGS
    ]
    + [("tracker", {"gains": "quadratic"}), ("tracker", {"structure": "delay-line"})],
)
@pytest.mark.slow
def test_worst_case_is_reproducible_and_bounded(design_bank, name, options):
    bank = design_bank(name, lyapunov="common", **options)
    if not bank.guaranteed:
        bank = design_bank(name, criterion="guaranteed", lyapunov="common")
    worst = worst_case(bank, tries=80)
    assert_signals_within_rms(bank, worst)
    assert replay_worst_case(bank, worst, 3 * min(bank.settling_periods, 1500)) == pytest.approx(
        worst.rms, rel=1e-6
    )
    assert 0.4 * bank.rms < worst.rms <= bank.rms


def test_worst_case_of_example1(design_bank):
    bank = design_bank("example1", criterion="guaranteed", lyapunov="common")
    assert 8.5 <= worst_case(bank).rms <= bank.rms
    published = design_bank("example1", lyapunov="common")
    assert worst_case(published, tries=50).rms > 8.3 > 5 * published.rms


@pytest.mark.parametrize("frequency", ["0", "1/2", "1/3", "3/8", "1/40"])
@pytest.mark.parametrize("edges", [[3], [2, 19, 7]])  # [3] is gap 1, delay 3
def test_lifted_cycle_matches_replay(design_bank, edges, frequency):
    bank, edges = design_bank("tracker", lyapunov="common"), np.array(edges)
    cycle = replace(lift_cycle(bank, edges), resonances=[])
    excitation = find_worst_excitation(bank, cycle, [Fraction(frequency)], iterations=30)
    worst = WorstCase(
        excitation.rms, edges[:0], edges, *build_time_series(cycle, excitation), bank=bank
    )
    assert_signals_within_rms(bank, worst)
    assert replay_worst_case(bank, worst, settling_periods=500) == pytest.approx(
        excitation.rms, rel=1e-6
    )


def test_worst_signals_dominate_perturbations(design_bank):
    bank, rng = design_bank("tracker", lyapunov="common"), np.random.default_rng(0)
    worst = worst_case(bank, tries=100)
    gaps = bank.schedule.gap_of(np.resize(worst.edges, len(worst.noises)))
    for scale in np.repeat([0.02, 0.3, 10], 4):
        w = worst.disturbances + scale * 0.2 * rng.normal(size=worst.disturbances.shape)
        v = worst.noises + scale * 2 * rng.normal(size=worst.noises.shape)
        w *= 0.2 / np.sqrt(np.mean(w**2))
        v *= 2 / np.sqrt(np.average(v[:, 0] ** 2, weights=gaps))
        assert replay_worst_case(
            bank, replace(worst, disturbances=w, noises=v), 300
        ) < worst.rms * (1 + 1e-6)


def test_worst_case_finds_narrow_resonance(tmp_path):
    """With zero gains, the worst case equals the plant's H∞ norm."""
    A = 0.999 * np.array([[np.cos(0.77), -np.sin(0.77)], [np.sin(0.77), np.cos(0.77)]])
    (tmp_path / "ring.yaml").write_text(
        f"plant: {{A: {A.tolist()}, Bw: [[1], [0]], disturbance_rms: 1}}\n"
        "sensors: {y: {C: [1, 0], noise_rms: 1, delays: 0}}\nnetwork: {gaps: 1}"
    )
    bank = build_random_bank(load_spec(tmp_path / "ring.yaml"))
    bank = bank.replace_parts(gains=replace(bank.gains, values=0 * bank.gains.values))
    z = np.exp(1j * np.linspace(0.76, 0.78, 2001))[:, None, None]
    norm = np.linalg.norm(np.linalg.inv(z * np.eye(2) - A)[..., 0], axis=1).max()
    assert 0.98 * norm < worst_case(bank, tries=1).rms < norm * (1 + 1e-4)


def test_worst_case_is_deterministic(design_bank):
    bank = design_bank("vehicle", lyapunov="common")
    first, repeated, single_try = (worst_case(bank, tries=tries) for tries in (80, 80, 1))
    assert first.rms == repeated.rms >= single_try.rms > 0


def test_worst_case_frame_replays_to_rms(design_bank):
    bank = design_bank("vehicle", lyapunov="common")
    worst = worst_case(bank, tries=20)
    frame = worst.to_frame()
    model = replace(bank.model, Bu=bank.model.B, inputs=bank.model.disturbances)
    predictor = Predictor(replace(bank, model=model))
    steps = [
        (
            [(name, row["noise", name], int(d)) for name, d in row["delay"].dropna().items()],
            -row["disturbance"].to_numpy(),
        )
        for _, row in frame.iterrows()
    ]
    for _ in range(2 + 1000 // len(steps)):
        outputs = [predictor.step(packets, u) for packets, u in steps]
    assert np.sqrt(np.sum(np.square(outputs)) / len(outputs)) == pytest.approx(worst.rms, rel=1e-6)


def test_worst_case_summary_and_plot(design_bank, tmp_path):
    bank = design_bank("tracker", lyapunov="common")
    worst = worst_case(bank, tries=5)
    assert worst.bank is bank
    assert f"{worst.rms / bank.rms:.1%} of the bound" in worst.summary()
    assert repr(worst) == worst.summary() and "when this repeats</th>" in worst._repr_html_()
    figure = worst.plot(tmp_path / "worst.png")
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(worst.disturbances[:500, 0])
    assert (tmp_path / "worst.png").exists()


def test_worst_case_rejects_unstable_gains(design_bank):
    bank = design_bank("tracker", lyapunov="common")
    with pytest.raises(VerificationError, match="without bound"):
        worst_case(bank.replace_parts(gains=replace(bank.gains, values=-bank.gains.values)))
