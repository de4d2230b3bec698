"""The warnings about a design, in Python and from the commands."""

import inspect
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import netlmi
from netlmi.errors import DesignWarning
from netlmi.runtime import Predictor
from netlmi.spec import dump_spec
from netlmi.spec.data import DesignOptions
from netlmi.synthesis.innovations import estimate_max_innovation_std

FAST_OPTIONS = {"lyapunov": "common", "solver": "structured", "tolerance": 0.05}


def build_shaft(
    unit=1.0, noise_rms=0.45, disturbance_rms=5, gaps="1..4", delays="0..1", **keywords
):
    """Return a shaft with an encoder, whose reading is `unit` times the angle."""
    plant = {"continuous": True, "period": 0.1, "A": [[0, 1], [0, 0]], "Bw": [[0], [1]]}
    encoder = {"C": [unit, 0], "noise_rms": noise_rms * unit, "delays": delays}
    return netlmi.build_spec(
        plant=plant | {"disturbance_rms": disturbance_rms},
        outputs={"C": [0, 1]},
        sensors={"enc": encoder | keywords},
        network={"gaps": gaps},
        design=FAST_OPTIONS,
    )


def collect_warnings(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    matching = [warning for warning in caught if warning.category is DesignWarning]
    assert all(warning.filename == __file__ for warning in matching)
    return [str(warning.message) for warning in matching]


@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({"angle": "radians"}, {"criterion": "guaranteed"}),
        ({"angle": "radians"}, {"criterion": "variance"}),
        ({"angle": "radians"}, {"criterion": "published", "gains": "linear"}),
        ({"angle": "degrees", "unit": 180 / np.pi}, {"structure": "backcast"}),
        ({"wrap": 4096, "unit": 2048 / np.pi, "max_silence": 4}, {}),
    ],
    ids=str,
)
def test_wrap_warning_depends_on_noise(keywords, options):
    (message,) = collect_warnings(netlmi.design, build_shaft(**keywords), **options)
    assert "enc wraps, and half a turn" in message
    fine = build_shaft(noise_rms=0.045, disturbance_rms=0.5, **keywords)
    assert not collect_warnings(netlmi.design, fine, **options)


@pytest.mark.parametrize(("fraction", "count"), [(0.99, 1), (1.01, 0)])
def test_wrap_warning_threshold_is_six_standard_deviations(fraction, count):
    """For a random walk with unit noises, the innovation's variance is the golden ratio squared."""
    spec = netlmi.build_spec(
        plant={"A": 1, "disturbance_rms": 1},
        sensors={"a": {"C": 1, "noise_rms": 1, "delays": 0, "wrap": fraction * 6 * (1 + 5**0.5)}},
        network={"gaps": 1},
    )
    assert len(collect_warnings(netlmi.design, spec, criterion="variance")) == count


@pytest.mark.parametrize("structure", ["backcast", "delay-line"])
def test_innovation_std_matches_runtime(structure):
    """The delay is longer than the gap, so an innovation holds disturbances from before it."""
    bank = netlmi.design(build_shaft(gaps=2, delays=3), structure=structure)
    A, B = bank.model.A[:2, :2], bank.model.B[:2, 0]
    rng = np.random.default_rng(0)
    predictor = Predictor(bank)
    states = [np.zeros(2)] * 3
    innovations = []
    for t in range(1, 12_000):
        states.append(A @ states[-1] + 5 * B * rng.normal())
        reading = states[-4][0] + 0.45 * rng.normal()
        predictor.step([("enc", reading, 3)] if t % 2 == 0 else [])
        if t % 2 == 0:
            innovations += [innovation.value for innovation in predictor.innovations]
    assert estimate_max_innovation_std(bank, 0) == pytest.approx(np.std(innovations), rel=0.04)


def test_adversary_finds_longest_gap():
    bank = netlmi.design(build_shaft(gaps="1..30", delays="0..3"), criterion="variance")
    longest = netlmi.design(build_shaft(gaps=30, delays=0), criterion="variance")
    assert estimate_max_innovation_std(bank, 0) > 0.95 * estimate_max_innovation_std(longest, 0)


def build_oscillator(hertz, damping):
    w = 2 * np.pi * hertz
    plant = {"continuous": True, "period": 0.1, "A": [[0, w], [-w, -2 * damping * w]]}
    return netlmi.build_spec(
        plant=plant | {"Bw": [[0], [w]], "disturbance_rms": 1},
        sensors={"a": {"C": [1, 0], "noise_rms": 0.1, "delays": 0}},
        network={"gaps": 1},
        design=FAST_OPTIONS,
    )


@pytest.mark.parametrize(
    ("hertz", "damping", "warned"),
    [(9.5, 0.01, True), (5.2, 0.1, True), (23, 0, True), (4.8, 0.01, False), (9.5, 0.6, False)],
)
def test_resonance_above_nyquist_is_warned(hertz, damping, warned):
    result = [
        message
        for message in collect_warnings(netlmi.design, build_oscillator(hertz, damping))
        if "Hz" in message
    ]
    assert len(result) == warned
    assert all("above half the rate, 5 Hz" in message for message in result)


def test_repeated_designs_warn_once(run_cli):
    spec = build_shaft(angle="radians", gaps="1..2")
    assert len(collect_warnings(netlmi.compare, spec)) == 1
    assert len(collect_warnings(netlmi.max_dropout, spec, limit=3, table=True)) == 1
    Path("a.json").write_text(dump_spec(spec))
    for arguments in (["design"], ["compare", "--periods", 0], ["max-dropout", "--limit", 2]):
        assert run_cli(*arguments, "a.json").stderr.count("half a turn (3.142)") == 1


def test_python_warnings_match_command(run_cli):
    Path("a.yaml").write_text(
        "plant: {A: [[1, 0.1], [0, 1]], Bw: [[1], [0]], disturbance_rms: 1}\n"
        "sensors:\n"
        "  x: {C: [1, 0], noise_rms: 1, delays: [0, 2]}\n"
        "  v: {C: [0, 1], noise_rms: 1, delays: 0}\n"
        "network: {gaps: 1, patterns: detectable}\n"
        "design: {lyapunov: common, solver: structured}\n"
    )
    lines = run_cli("design", "a.yaml").stderr.splitlines()
    printed = [line.removeprefix("Warning: ") for line in lines if line.startswith("Warning")]
    assert collect_warnings(netlmi.design, netlmi.load_spec("a.yaml")) == printed
    for phrase in ("nothing between them", "dropped the pattern v", "nothing disturbs x2"):
        assert sum(phrase in message for message in printed) == 1


def test_design_accepts_every_option_and_rejects_unknown():
    parameters = inspect.signature(netlmi.design).parameters
    assert {field.name for field in fields(DesignOptions)} - {"max_rms_ratio"} <= parameters.keys()
    with pytest.raises(netlmi.InputError, match=r"gain\b.*gains"):
        netlmi.design(build_shaft(), gain="linear")
