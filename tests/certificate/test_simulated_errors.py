"""The Predictor's error on a simulated plant stays within the bound."""

import numpy as np
import pytest

import netlmi
from tests.reference import Predictor, simulate_output_errors

UPDATE_COUNT = 250


def generate_adversarial_walks(schedule):
    """Yield edge sequences with the longest gaps, delays and silences, or alternating extremes."""
    random = np.random.default_rng(0)
    edges = np.arange(len(schedule.source))
    gap, delays = schedule.gap_of(edges), schedule.delays_of(edges)
    max_delay, silence = delays.max(axis=1), schedule.ages[schedule.target].sum(axis=1)
    score_functions = [
        lambda k: 100 * silence + 10 * gap + max_delay,
        lambda k: 100 * silence - 10 * gap + max_delay,
        lambda k: (-1) ** k * 10 * gap + max_delay,
        lambda k: 10 * gap + (-1) ** k * max_delay,
        lambda k: random.random(len(edges)),
    ]
    for score in score_functions:
        node, walk = 0, []
        for k in range(UPDATE_COUNT):
            walk.append(np.argmax(np.where(schedule.source == node, score(k), -np.inf)))
            node = schedule.target[walk[-1]]
        yield walk


def measure_max_rms(bank):
    """Return the largest RMS error on adversarial walks, with constant and sinusoidal signals."""
    model, rms_errors = bank.model, []
    for walk in generate_adversarial_walks(bank.schedule):
        gaps = bank.schedule.gap_of(np.array(walk))
        t = np.arange(gaps.sum() + 1)
        for frequency, sign in [(0, 1), (0, -1), (0.1, 1), (0.3, -1), (np.pi, 1)]:
            wave = np.cos(frequency * t)[:, None]
            w = wave / np.sqrt(np.mean(wave[:-1] ** 2)) * model.disturbance_rms
            v = wave / np.sqrt(np.average(wave[np.cumsum(gaps), 0] ** 2, weights=gaps))
            errors = simulate_output_errors(
                bank, walk, (sign * v * model.noise_rms).__getitem__, w.__getitem__
            )
            rms_errors.append(np.sqrt(np.sum(errors**2) / len(errors)))
    return max(rms_errors)


def measure_worst_case_rms(bank):
    """Return the RMS error for the schedule and the signals of `netlmi.worst_case`."""
    worst = netlmi.worst_case(bank, tries=100)
    repeats = 1 + 2000 // len(worst.disturbances)
    edges = np.resize(worst.edges, len(worst.noises) * repeats)
    start = bank.schedule.gap_of(worst.lead_in).sum()
    times = start + np.cumsum(bank.schedule.gap_of(edges))
    v = dict(zip(times, np.tile(worst.noises, (repeats, 1)), strict=True))
    w = np.pad(np.tile(worst.disturbances, (repeats, 1)), ((start, 0), (0, 0)))
    zero_noise = 0 * bank.model.noise_rms
    errors = simulate_output_errors(
        bank, [*worst.lead_in, *edges], lambda t: v.get(t, zero_noise), w.__getitem__
    )
    return np.sqrt(np.sum(errors**2) / len(errors))


@pytest.mark.parametrize(
    "options", [{}, {"gains": "constant"}, {"structure": "delay-line"}], ids=str
)
def test_rms_bounds_error_on_paper_example(design_bank, options):
    bank = design_bank("example1", criterion="guaranteed", **options)
    assert 0.6 * bank.rms < measure_max_rms(bank) < bank.rms
    assert 0.6 * bank.rms < measure_worst_case_rms(bank) < bank.rms


def test_error_exceeds_published_index(design_bank):
    published = design_bank("example1")
    assert measure_max_rms(published) > 5 * published.rms


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("multirate", {}),
        ("multirate", {"structure": "delay-line"}),
        ("vehicle", {}),
        ("dc-motor", {}),
        ("tracker", {"lyapunov": "polyquadratic"}),
        ("tracker", {"gains": "linear", "group_by": "gap"}),
    ],
)
def test_rms_bounds_error_with_longest_gaps_and_silences(design_bank, name, options):
    bank = design_bank(name, **options)
    assert 0.2 * bank.rms < measure_max_rms(bank) < bank.rms
    assert 0.4 * bank.rms < measure_worst_case_rms(bank) < bank.rms


@pytest.mark.parametrize("structure", ["backcast", "delay-line"])
def test_rms_bounds_error_with_several_silence_limits(load_spec_dict, structure):
    spec = load_spec_dict("multirate")
    spec["sensors"]["gps"]["max_silence"] = 5
    one_limit_bank = netlmi.design(netlmi.build_spec(spec), structure=structure)
    spec["sensors"]["odometry"]["max_silence"] = 3
    two_limit_bank = netlmi.design(netlmi.build_spec(spec), structure=structure)
    assert two_limit_bank.schedule.ages.max(axis=0).tolist() == [2, 4]
    assert measure_max_rms(two_limit_bank) < two_limit_bank.rms < one_limit_bank.rms


@pytest.mark.parametrize("options", [{}, {"criterion": "guaranteed", "structure": "delay-line"}])
def test_known_inputs_cause_only_rounding_error(load_spec_dict, options):
    spec = netlmi.build_spec(load_spec_dict("example2", gaps="1..4"))
    # Any stable gains suffice.
    bank = netlmi.design(spec, lyapunov="common", tolerance=1, **options)
    model, schedule, random = bank.model, bank.schedule, np.random.default_rng(0)
    predictor, z = Predictor(bank, strict=True), [np.zeros(len(model.A))]
    for edge in random.integers(schedule.scenarios, size=200):
        for remaining_periods in range(schedule.gap_of(edge), 0, -1):
            # Feedback keeps the unstable plant's state near 1.
            u = random.normal(size=2) - np.linalg.solve(model.Bu[1:3], model.A[1:3] @ z[-1])
            z.append(model.A @ z[-1] + model.Bu @ u)
            packets = [
                (model.sensors[i], model.rows[i, 0] @ z[max(len(z) - 1 - d, 0)], int(d))
                for i, d in enumerate(schedule.delays_of(edge))
            ]
            y = predictor.step(packets if remaining_periods == 1 else (), u)
            np.testing.assert_allclose(y, model.Cy @ z[-1], rtol=0, atol=1e-11)
    assert np.abs(z).max() > 1
