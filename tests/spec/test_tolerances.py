"""Tolerances and the envelope in a spec."""

import json
from dataclasses import replace

import numpy as np
import pytest

from netlmi.errors import InputError
from netlmi.spec import dump_spec, load_spec, parse_spec, with_gaps
from netlmi.spec.api import build_exact_spec
from netlmi.spec.derived.uncertainty import compute_radii, stack_nominal_matrices

SPRING_SPEC = """\
parameters:
  m: 2 +- 10%
  g: 1 ± 0.02
  w: 50/m
plant:
  continuous: true
  period: 0.01
  states: [p, v]
  A: [0 1; -w -1]
  B: [0, 1/m]
  disturbance_rms: 0.05
inputs: {force: {known: true}}
envelope: {p: 0.4, v: 2, force: 14}
sensors:
  cam: {C: [1 0; 0 g], noise_rms: 0.005, delays: 1}
network: {gaps: 2}
"""


@pytest.fixture
def load(tmp_path):
    def load_text(*changes):
        text = SPRING_SPEC
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "spring.yaml").write_text(text, "utf-8")
        return load_spec(tmp_path / "spring.yaml")

    return load_text


@pytest.mark.parametrize(
    "source",
    [
        *(
            "2 +- 10%",
            "2+-10%",
            "2 ± 10 %",
            "2±0.2",
            "2 +/- 0.2",
            "2 +− 0.2",
            "2\u00a0±\u00a010\u202f%",
        ),
        *("1.8..2.2", "1.8 .. 2.2", "'2 +- 10%'", "2 +- 10%  # kg", "sqrt(4) +- 10 %"),
        *("[2] +- 10%", "max(1, 2) ± 10% # kg"),
        *("(1 + 1) +- (5 + 5)%", "2s +- 200ms", "1800ms..2.2s"),
    ],
)
def test_tolerance_accepts_notations(load, source):
    spec = load("2 +- 10%", source)
    assert spec.tolerances.ranges["m"] == pytest.approx((1.8, 2.2))
    assert spec.plant.A[1, 0] == -25


def test_radii_match_analytic_values(load):
    plant, sensors, outputs = compute_radii(load())
    assert plant == pytest.approx(
        np.array([[0] * 5, [50 / 1.8 - 25, 0, 1 / 1.8 - 0.5, 0, 0]]), abs=0, rel=1e-9
    )
    assert sensors == pytest.approx(np.array([[0] * 4, [0, 0.02, 0, 0]]), abs=0, rel=1e-9)
    assert not outputs.any()


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ("[0 1; -w -1]", "[[0, 1], [-w, -1]]"),
        ("[0 1; -w -1]", '[["0", 1], ["-50 / m", -1]]'),
        ("[0 1; -w -1]", "[[0 1] [-w -1]]"),
        ("w: 50/m", 'w: ["-50/m", "-1"]', "[0 1; -w -1]", "[0 1; w]"),
        ("[0, 1/m]", "[0 1]'/m"),
        ("C: [1 0; 0 g]", "C: diag([1 g]), offset: g, D: [0, m]"),
        ("C: [1 0; 0 g]", "C: [1; g], offset: g - 1"),
        ("network", "outputs: {C: g*eye(2), D: [m; 0], offset: [g; 1]}\nnetwork"),
        ("  disturbance_rms", "  Bw: [0; 1/m]\n  disturbance_rms"),
        ("2 +- 10%", "-2.2..-1.7"),
    ],
)
def test_tolerances_round_trip(load, changes, tmp_path):
    spec = load(*changes)
    text = dump_spec(spec)
    (tmp_path / "stored.json").write_text(text)
    for reloaded in (parse_spec(text), load_spec(tmp_path / "stored.json")):
        assert dump_spec(reloaded) == text
        assert np.allclose(
            np.concatenate(compute_radii(reloaded), None), np.concatenate(compute_radii(spec), None)
        )
    expected = load(
        *changes,
        "1 ± 0.02",
        "0.99",
        *(("2 +- 10%", "2") if "-2.2..-1.7" not in changes else ("-2.2..-1.7", "-1.95")),
    )
    exact_spec = build_exact_spec(parse_spec(text), {"g": 0.99})
    assert exact_spec.tolerances is None
    assert np.allclose(
        np.concatenate(stack_nominal_matrices(exact_spec), None),
        np.concatenate(stack_nominal_matrices(expected), None),
    )


def test_signal_levels_use_upper_bounds(load):
    spec = load(
        *("disturbance_rms: 0.05", "disturbance_rms: [0, 9/m]", "noise_rms: 0.005", "R: g^2"),
        *("force: 14", "force: 7*m", "{known: true}", "{rate_rms: g}"),
    )
    assert spec.plant.disturbance_rms == pytest.approx([0, 5])
    assert (spec.sensors[0].noise_rms, spec.inputs[0].rate_rms) == pytest.approx((1.02, 1.02))
    assert spec.envelope["force"] == pytest.approx(15.4)


def test_covariance_bounds_all_corner_values(load):
    Q = load("disturbance_rms: 0.05", "Q: [m; g]*[m g]").plant.Q
    for m, g in ((1.8, 0.98), (1.8, 1.02), (2.2, 0.98), (2.2, 1.02)):
        assert np.linalg.eigvalsh(Q - np.outer([m, g], [m, g]))[0] >= 0


def test_zero_tolerance_is_not_stored(load):
    spec = load("2 +- 10%", "2 +- 0", "1 ± 0.02", "1..1", "envelope: {p: 0.4, v: 2, force: 14}", "")
    assert spec.tolerances is None
    assert not {"parameters", "envelope"} & json.loads(dump_spec(spec)).keys()


def test_copy_keeps_tolerances_of_unchanged_matrices(load):
    spec = load()
    assert with_gaps(spec, 3).tolerances.ranges == spec.tolerances.ranges
    changed = replace(spec, plant=replace(spec.plant, A=np.eye(2)))
    stored = json.loads(dump_spec(changed))["plant"]
    assert (stored["A"], stored["B"]) == ([[1, 0], [0, 1]], "[0.0, 1.0/m]'")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{p: 0.4, v: 2, force: 14}", "{v: 2}", "13: envelope: a tolerance multiplies p and force"),
        ("v: 2,", "vv: 2,", "envelope.vv: this is neither a state nor an input. Did you mean 'v'"),
        ("v: 2,", "v: -2,", "v: must be above 0"),
        ("v: 2,", "v: -2..2,", "v: give one number"),
        ("p: 0.4", "p: 1,4", "decimal comma"),
        ("{p: 0.4, v: 2, force: 14}", "3", "expected names and magnitudes"),
        ("2 +- 10%", "2 +- 100%", "4: parameters.w: there is a division by 'm'"),
        ("2 +- 10%", "2 +- -1", "must not be negative"),
        ("2 +- 10%", "2 +-", "write a tolerance as"),
        ("2 +- 10%", "2 +- 1 +- 1", "write a tolerance as"),
        ("2 +- 10%", "2 +- 0,2", "decimal comma"),
        ("2 +- 10%", "0 +- 10%", "a percentage of 0"),
        ("2 +- 10%", "3..2", "3 is above 2"),
        ("2 +- 10%", "2s +- 1", "only one of its two numbers has a unit"),
        ("2 +- 10%", "eye(2) +- 10%", "only an exact number takes a tolerance"),
        ("50/m", "50/m +- 1", "only an exact number takes a tolerance"),
        ("50/m", "(50 +/- 1)/m", "a tolerance belongs to a parameter"),
        ("0 g]", "0 1 +- 0.02]", "cam.C: row 2 is 3 wide.* A tolerance belongs to a parameter"),
        ("0 g]", "0 1±0.02]", "cam.C: a tolerance belongs to a parameter"),
        ("0.005", "0.005 +- 20%", "noise_rms: a tolerance belongs to a parameter"),
        ("[0, 1/m]", "[0; 1+-2%]", "a tolerance belongs to a parameter"),
        ("-w -1]", "-w -1] ± 10%", "plant.A: a tolerance belongs to a parameter"),
        ("2 +- 10%", "[1 2; 3 4] +- 10%", "only an exact number takes a tolerance"),
        ("period: 0.01", "period: 0.01*g", "plant.period: cannot have a tolerance"),
        ("delays: 1", "delays: m", "delays: cannot have a tolerance"),
        ("delays: 1", "delays: 0..m", "delays: cannot have a tolerance"),
        ("known: true", "known: true, delay: m", "delay: cannot have a tolerance"),
        ("delays: 1", "delays: 1, wrap: g", "wrap: cannot have a tolerance"),
        ("delays: 1", "delays: 1, valid: [0, g]", "valid: cannot have a tolerance"),
        ("delays: 1", "delays: 1, bias: {rms: g, time_constant: m}", "constant: cannot have a"),
        ("[0, 1/m]", "g - 1", "a single 0"),
    ],
)
def test_invalid_tolerance_is_rejected(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(old, new)


@pytest.mark.parametrize(
    ("old", "source", "equivalent", "location"),
    [
        ("0.005", "0.005+-0.001", "0.005 - 0.001", ":15: sensors.cam.noise_rms"),
        ("0.005", "'0.005 +- 0.001'", "0.005 - 0.001", ":15: sensors.cam.noise_rms"),
        ("50/m", "(50 +- 1)/m", "(50 - 1)/m", ":4: parameters.w"),
        ("-w -1]", "-w (2+- 3)]", "-w -1]", ":9: plant.A"),
        ("[0, 1/m]", "\n    - (2 +- 1)\n    - 1/m", "\n    - 1\n    - 1/m", "plant.B"),
        ("v: 2,", "v: 2 +- 1,", "v: 1,", ":13: envelope"),
    ],
)
def test_plus_minus_in_formula_is_sum_with_warning(load, old, source, equivalent, location):
    spec = load(old, source)
    expected = load(old, equivalent)
    assert spec.envelope == expected.envelope
    assert spec.sensors[0].noise_rms == expected.sensors[0].noise_rms
    np.testing.assert_array_equal(
        stack_nominal_matrices(spec).plant, stack_nominal_matrices(expected).plant
    )
    (warning,) = spec.warnings
    assert f"{location}: +- is read here as a plus and a minus sign" in warning


def test_unused_tolerance_causes_warning(load):
    assert not load().warnings
    (warning,) = load("0 g]", "0 1]").warnings
    assert "parameters.g: no formula uses it" in warning


def test_exact_spec_rejects_parameter_without_tolerance(load):
    with pytest.raises(InputError, match="'w' is not a parameter with a tolerance"):
        build_exact_spec(load(), {"w": 3})
