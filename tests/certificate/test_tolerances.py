"""The bound for a plant with tolerances, tested against closed forms and edited banks."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import netlmi
from netlmi.bank.assumptions import list_assumptions
from netlmi.bank.guarantee import describe_guarantee
from netlmi.certificate.contributions import compute_tolerance_fractions
from netlmi.certificate.tolerances import _check_channels
from netlmi.errors import DesignWarning, NoDesignError, VerificationError
from netlmi.model.build import build_system
from netlmi.model.tolerances import build_tolerances, compute_signal_sizes
from netlmi.spec import build_spec, dump_spec
from netlmi.spec.derived.uncertainty import compute_radii
from netlmi.spec.formula.scope import Quantity
from netlmi.synthesis.plan import make_plans, tied_channels
from tests.bank.helpers import design_without_warnings


@pytest.fixture(scope="module")
def spring(load_case_spec):
    return design_without_warnings(load_case_spec("spring"))


@pytest.mark.parametrize("seed", range(12))
def test_channels_enclose_worst_disturbance_within_period(seed):
    """For each channel, the worst d switches between its limits.

    Some plants are stiff. One completes a rotation in each period, so a constant d has no effect.
    """
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    A = rng.normal(size=(n, n)) * (0.1, 1, 3, 1)[seed % 4]
    A = np.triu(A) - np.diag([200] + [0] * (n - 1)) if seed % 4 == 3 else A
    A = np.array([[0, 2 * np.pi], [-2 * np.pi, 0]]) if seed == 0 else A
    unit = 10.0 ** rng.integers(-4, 5, n)
    r = np.append(rng.random(n - 1) * (rng.random(n - 1) < 0.5), 1)
    spec = build_spec(
        parameters={"p": "-1..1", "r": (r * unit)[:, None]},
        plant={
            "continuous": True,
            "period": 1,
            "A": A * unit[:, None] / unit,
            "B": "p*r",
            "disturbance_rms": 1,
        },
        envelope={"u1": 1},
        sensors={"s": {"C": np.ones(n), "noise_rms": 1, "delays": 0}},
        network={"gaps": 1},
    )
    channels = build_tolerances(spec).channels
    step = expm(A / 4000)
    response = np.linalg.inv(channels / unit[:, None]) @ expm(A / 8000)
    worst_signals = np.zeros(n)
    for _ in range(4000):
        worst_signals += np.abs(response) @ r / 4000
        response = response @ step
    assert 0.6 < worst_signals.min() <= worst_signals.max() <= 1
    sizes = compute_signal_sizes(spec, compute_radii(spec))
    _check_channels(channels, spec.plant, sizes.bounded, sizes.white)
    with pytest.raises(VerificationError):
        _check_channels(channels * 0.99 * worst_signals, spec.plant, sizes.bounded, sizes.white)


def build_scalar_spec(**sections):
    """Return x⁺ = a x + u with a very noisy sensor, whose bounds have a closed form."""
    return {
        "parameters": {"p": "0 +- 0.1"},
        "plant": {"A": 0, "B": 1, "disturbance_rms": 0},
        "envelope": {"x1": 2, "u1": 3},
        "sensors": {"s": {"C": 1, "noise_rms": 1e3, "delays": 0}},
        "network": {"gaps": 1},
    } | sections


@pytest.mark.parametrize(
    ("sections", "bound"),
    [
        ({"plant": {"A": "p", "B": "1 + p", "disturbance_rms": 0}}, 0.5),
        ({"plant": {"A": 0, "B": 1, "Bw": "1 + p", "disturbance_rms": 2}}, 2.2),
        (
            {
                "plant": {"A": 0, "B": "1 + p", "disturbance_rms": 0},
                "outputs": {"C": "1 + p", "D": "p", "offset": "p"},
            },
            0.9,
        ),
        (
            {
                "plant": {"A": 0, "B": 1, "disturbance_rms": 1e3},
                "sensors": {
                    "s": {"C": "1 + p", "D": "p", "offset": "p", "noise_rms": 0.4, "delays": 0}
                },
            },
            1.0,
        ),
    ],
)
def test_rms_matches_closed_form(sections, bound):
    assert design_without_warnings(build_scalar_spec(**sections)).rms == pytest.approx(
        bound, rel=2e-3
    )


def test_channels_sum_estimated_input_and_white_noise():
    """For dx/dt = p (u + w), the three signals of a period add up."""
    plant = {"continuous": True, "period": 0.25, "A": 0, "B": "p", "Bw": "p", "Qc": 4}
    tolerances = build_tolerances(
        build_spec(build_scalar_spec(plant=plant, inputs={"u1": {"rate_rms": 1}}))
    )
    assert tolerances.channels.ravel() == pytest.approx([0.1 * 3 * 0.25 + 0.1 * 1, 0], rel=1e-4)
    assert tolerances.state_limits.tolist() == [2, 3]


def test_sensor_tolerance_propagates_to_correlated_sensors():
    sensor = {"C": "[1 + p; 1]", "R": [[1, -0.5], [-0.5, 1]], "delays": 0}
    bank = design_without_warnings(build_scalar_spec(sensors={"s": sensor}))
    assert bank.tolerances.noise == pytest.approx([0.2, 0.1], rel=1e-4)


def test_tolerance_coupling_unobservable_mode_uses_its_envelope():
    raw_spec = build_scalar_spec(
        plant={"A": "[0.5 p; 1 1]", "disturbance_rms": 0, "Bw": [1, 0]},
        outputs={"names": ["x1"]},
        sensors={"s": {"C": [1, 0], "noise_rms": 1e3, "delays": 0}},
        envelope={"x2": 5},
    )
    bank = design_without_warnings(raw_spec)
    assert bank.quotient.left.tolist() == [1]
    assert bank.rms == pytest.approx(0.5 / (1 - 0.5), rel=2e-3)
    assert "The estimates of x2 have no bound" in " ".join(list_assumptions(bank))


def test_std_excludes_tolerances(load_case_spec, spring):
    spec = load_case_spec("spring")
    with pytest.warns(DesignWarning, match="the tolerances cause 9.% of rms"):
        bank = netlmi.design(spec, criterion="variance")
    raw_spec = json.loads(dump_spec(spec)) | {"parameters": {"m": 2, "k": 50}}
    assert bank.std == pytest.approx(
        design_without_warnings(raw_spec, criterion="variance").std, rel=2e-3
    )
    assert bank.rms > spring.rms
    assert "std is for the exact model alone" in describe_guarantee(bank)
    assert "tolerance" in describe_guarantee(spring)
    assert "position 0.4, speed 2, force 14" in " ".join(list_assumptions(spring))


def test_max_rms_includes_tolerances():
    raw_spec = build_scalar_spec(
        plant={"A": "0.9 + p", "B": 1, "disturbance_rms": 0.02},
        outputs={"C": "1 + p"},
        sensors={"s": {"C": 1, "noise_rms": 0.2, "delays": 0}},
    )
    min_rms = design_without_warnings(raw_spec).rms
    assert design_without_warnings(raw_spec, criterion="variance").rms > 2 * min_rms
    assert (
        min_rms
        < design_without_warnings(raw_spec, criterion="variance", max_rms=1.5 * min_rms).rms
        <= 1.5 * min_rms
    )
    for cap in (0.1, 0.99 * min_rms):
        with pytest.raises(NoDesignError, match=f"least max_rms is {min_rms:.2f}"[:-1]):
            design_without_warnings(raw_spec, criterion="variance", max_rms=cap)


def test_horizon_bank_covers_tolerances(load_case_spec, tmp_path):
    raw_spec = json.loads(dump_spec(load_case_spec("spring")))
    raw_spec["sensors"]["camera"] |= {"delays": 3, "max_silence": 6}
    raw_spec["design"]["structure"] = "horizon"
    bank = design_without_warnings(raw_spec, tolerance=0.05)
    robust = bank.robust_model
    explicit_spec = raw_spec | {
        "parameters": None,
        "plant": {"A": robust.A, "B": robust.Bu, "Bw": robust.B, "disturbance_rms": [0.05, 1, 1]},
        "envelope": None,
    }
    assert bank.rms == pytest.approx(
        design_without_warnings(explicit_spec, tolerance=0.05).rms, rel=1e-3
    )
    raw_spec["plant"]["initial_error"] = 1
    with pytest.warns(DesignWarning, match="only the runtime's error_bound covers the tolerances"):
        kalman = netlmi.design(build_spec(raw_spec), criterion="variance", tolerance=0.05)
    assert "only the runtime's error bound does" in describe_guarantee(kalman)
    assert compute_tolerance_fractions(kalman) == {}
    for designed_bank in (bank, kalman):
        designed_bank.save(tmp_path / "spring.h5")
        netlmi.verify(netlmi.Bank.load(tmp_path / "spring.h5"))
    enlarged = replace(bank.tolerances, channels=1.1 * bank.tolerances.channels)
    with pytest.raises(VerificationError, match="the certificate fails"):
        netlmi.verify(replace(bank, tolerances=enlarged))


def test_tied_channels_raise_rms_only_slightly(monkeypatch):
    spec = build_spec(
        parameters={"p": "1 +- 5%"},
        plant={
            "A": "p*diag([0.9 0.8 -0.5]) + 0.1",
            "Bw": [1, 0, 0],
            "disturbance_rms": 0.1,
        },
        envelope={"x1": 1, "x2": 3, "x3": 0.5},
        sensors={"s": {"C": [1, 1, 0], "noise_rms": 0.1, "delays": 1}},
        network={"gaps": 12},
        design={"solver": "structured", "structure": "backcast"},
    )
    banks = []
    for cheap_dim, multipliers in ((0, 2), (1000, 4)):
        monkeypatch.setattr(tied_channels, "_CHEAP_BLOCK_DIM", cheap_dim)
        assert make_plans(spec, build_system(spec))[0].ties.multipliers == multipliers
        banks.append(design_without_warnings(spec))
    tied, free = banks
    assert free.lower_bound < tied.rms < 1.05 * free.rms


def test_tolerance_fractions_match_closed_form():
    raw_spec = build_scalar_spec(
        parameters={"p": "0 +- 0.1", "q": "0 +- 0.1", "idle": "1..2"},
        plant={"A": "p", "B": "1 + q", "disturbance_rms": 0.4},
        outputs={"offset": "q"},
    )
    assert compute_tolerance_fractions(design_without_warnings(raw_spec)) == pytest.approx(
        {"p": 0.2, "q": 0.4, "idle": 0}, abs=0.01
    )


@pytest.fixture(scope="module")
def uncertain_bank():
    return design_without_warnings(
        build_scalar_spec(
            plant={"A": "0.5 + p", "B": 1, "disturbance_rms": 1},
            outputs={"C": "1 + p"},
            sensors={"s": {"C": "1 + p", "noise_rms": 1, "delays": 0}},
        )
    )


@pytest.mark.parametrize(
    "part",
    [
        "ranges",
        "plant_radius",
        "sensor_radius",
        "output_radius",
        "state_limits",
        "input_limits",
        "channels",
        "noise",
        "output",
    ],
)
def test_verify_rejects_reduced_tolerance_field(uncertain_bank, part):
    smaller = replace(
        uncertain_bank.tolerances, **{part: getattr(uncertain_bank.tolerances, part) * 0.999}
    )
    with pytest.raises(VerificationError, match=f"tolerances/{part}"):
        netlmi.verify(replace(uncertain_bank, tolerances=smaller))


@pytest.mark.parametrize("part", ["channels", "noise", "output"])
def test_verify_rejects_enlarged_tolerance_signals(uncertain_bank, spring, part):
    # The gains of `uncertain_bank` cancel its channel.
    bank = spring if part == "channels" else uncertain_bank
    larger = replace(bank.tolerances, **{part: getattr(bank.tolerances, part) * 1.01})
    with pytest.raises(VerificationError, match=r"certificate fails|proves only"):
        netlmi.verify(replace(bank, tolerances=larger))


def test_verify_rejects_exact_design_for_uncertain_spec(uncertain_bank):
    exact = design_without_warnings(json.loads(uncertain_bank.spec) | {"parameters": {"p": 0}})
    with pytest.raises(VerificationError, match="group tolerances"):
        netlmi.verify(replace(exact, spec=uncertain_bank.spec))


def test_verify_tests_intervals_at_corners(monkeypatch):
    monkeypatch.setattr(Quantity, "compute_bounds", lambda self: (self.values, self.values + 0.01))
    with pytest.raises(netlmi.SolverError, match="plant_radius does not cover"):
        design_without_warnings(build_scalar_spec(plant={"A": "p", "B": 1, "disturbance_rms": 1}))
