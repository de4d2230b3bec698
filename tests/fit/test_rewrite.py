"""The preservation of the user's text in a fit."""

import json
from pathlib import Path

import numpy as np
import pytest

import netlmi
from netlmi.spec import dump_spec
from tests.logs.synthetic import CART_SPEC, parse_json_output, simulate_cart

ROWS = simulate_cart(0, 100)[1]  # gaps 1; odo 0; gps 1..3, and silent for 4
PLANT = """\
# Füllstand: 100% typed by hand
parameters: {T: 100ms, half: T^2/2}
plant:
  period:   T       # seconds
  A: [1 T    % position
      0 1]
  Bw: [half T]'
  disturbance_rms: 8e-1
"""
NETWORK = "network:\n  gaps: 1\n  patterns: [[odo], [odo, gps]]\n"
TEXTS = {
    "flow": (
        """sensors:
  odo:  {C: [0 1], noise_rms: .1, delays: 0ms}   # right already
  gps:  {C: [1 0], max_silence: 9, noise_rms: 0.50, delays: [0, 5]}  # a guess
network:
  gaps: 1..3
""",
        """sensors:
  odo:  {C: [0 1], noise_rms: .1, delays: 0ms}   # right already
  gps:  {C: [1 0], max_silence: 4, noise_rms: 0.50, delays: 1..3}  # a guess
"""
        + NETWORK,
    ),
    "block": (
        """sensors:
    odo:
        C: [0 1]
        noise_rms: 0.1  # data sheet

    # the receiver
    gps:
        delays:
        - 1
        - 2
        C: [1 0]
        noise_rms: 0.5
network:
    packets: [[odo, gps]]  # I think
    gaps:   # unknown
    patterns: all""",
        """sensors:
    odo:
        C: [0 1]
        noise_rms: 0.1  # data sheet
        delays: 0

    # the receiver
    gps:
        delays: 1..3
        C: [1 0]
        noise_rms: 0.5
        max_silence: 4
network:
    # I think
    gaps: 1   # unknown
    patterns: [[odo], [odo, gps]]
""",
    ),
    "merged": (
        """sensors:
  gps: &all {C: [1 0], noise_rms: 0.5, delays: &d 0}
  odo: {<<: *all, C: [0 1]}
network: {gaps: 1, packets: [[odo, gps]]}
stochastic: {loss_probability: *d}
""",
        """sensors:
  gps: &all {C: [1 0], noise_rms: 0.5, delays: 1..3, max_silence: 4}
  odo: {<<: *all, C: [0 1], delays: 0, max_silence: null}
network: {gaps: 1, patterns: [[odo], [gps, odo]]}
stochastic: {loss_probability: 0}
""",
    ),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_only_fitted_values_change(fitted, name, end):
    before, after = ((PLANT + text).replace("\n", end) for text in TEXTS[name])
    fitted(before, ROWS)
    assert Path("new.yaml").read_bytes().decode() == after


def test_changes_are_listed_and_refit_is_idempotent(fit):
    actual = parse_json_output(fit(PLANT + TEXTS["flow"][0], ROWS, "--json"))["changes"]
    assert actual[:2] == [
        {"key": "sensors.gps.delays", "old": "[0, 5]", "new": "1..3"},
        {"key": "sensors.gps.max_silence", "old": "9", "new": "4"},
    ]
    first = Path("new.yaml").read_text("utf-8")
    assert "Nothing had to change" in fit(first, ROWS).stdout
    assert Path("new.yaml").read_text("utf-8") == first


@pytest.mark.parametrize("indent", [None, 2, "\t"])
def test_json_remains_json(fitted, indent):
    expected = fitted(CART_SPEC, ROWS)
    Path("cart.yaml").write_text(CART_SPEC)
    tree = json.loads(dump_spec(netlmi.load_spec("cart.yaml"))) | {"name": "new"}
    tree["network"] = {"gaps": 3}
    assert dump_spec(fitted(json.dumps(tree, indent=indent), ROWS)) == dump_spec(expected)
    assert json.loads(Path("new.yaml").read_text())["sensors"]["gps"]["max_silence"] == 4


@pytest.mark.parametrize("name", ["NO", "null", "a, b", "x: #1", "*1", "12", "Füllstand 😀"])
def test_names_remain_strings(fitted, name):
    rows = [(a, s, f'"{name}"' if n == "gps" else n, v) for a, s, n, v in ROWS]
    for escaped in (False, True):
        spec = fitted(CART_SPEC.replace("gps", json.dumps(name, ensure_ascii=escaped)), rows)
        assert spec.network.patterns == (("odo",), ("odo", name))


def test_matrix_paths_follow_output_directory(fit):
    np.save("A.npy", [[1, 0.1], [0, 1]])
    assert (
        fit(CART_SPEC.replace("[1 0.1; 0 1]", "A.npy"), ROWS, "-o", "a/b/new.yaml").exit_code == 0
    )
    assert netlmi.load_spec("a/b/new.yaml").plant.A[0, 1] == 0.1


def test_axes_are_written_under_entry(fitted):
    spec = CART_SPEC.replace("gps: {C: [1, 0]", "gps: {C: [1 0; 1 0], axes: [a, b]")
    rows = [
        (a, s, n + axis, v) for a, s, n, v in ROWS for axis in {"gps": ["_a", "_b"]}.get(n, [""])
    ]
    assert fitted(spec, rows).network.packets == (("odo",), ("gps_a", "gps_b"))
    assert "patterns: [[odo], [odo, gps]]}" in Path("new.yaml").read_text()


def test_round_delays_get_unit(fitted):
    spec = "plant: {A: 0.9, period: 0.01, disturbance_rms: 1}\nsensors: {y: {C: 1, noise_rms: 1}}"
    actual = fitted(spec, [(t, t - 10 - t % 21, "y", t) for t in range(1, 99)])
    assert actual.sensors[0].delays == tuple(range(10, 31)) and not actual.warnings


def test_initial_state_is_written(fitted):
    mean = fitted(CART_SPEC, ROWS, "--initial=first").stochastic.initial_mean
    assert mean == pytest.approx([ROWS[4][3], ROWS[0][3]])


def test_tolerances_and_envelope_are_preserved(fitted):
    original_text = "parameters: {T: 0.1 ± 2%, gain: 0.9..1.1}  # measured\nenvelope: {v: 30}\n"
    spec = original_text + CART_SPEC.replace("[1 0.1; 0 1]", "[1 T; 0 1]").replace(
        "C: [0, 1]", "C: [0, gain]"
    )
    actual = fitted(spec, ROWS, "--noise", "--clock", "--margin=0.1")
    text = Path("new.yaml").read_text("utf-8")
    assert text.startswith(original_text) and "[1 T; 0 1]" in text and "C: [0, gain]" in text
    assert set(actual.tolerances.ranges) == {"T", "gain"} and actual.sensors[0].noise_rms != 0.1
