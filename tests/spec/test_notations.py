"""Equivalent notations, encodings and file formats give the same spec."""

import json
import unicodedata

import numpy as np
import pytest
import yaml

from netlmi.spec import dump_spec

pytestmark = pytest.mark.usefixtures("yaml_loader")

A_TEXT, GAPS_TEXT = "[[0, 1], [-0.5, 1.5]]", "[1, 2, 3, 4, 5]"


def test_base_spec_has_values_and_defaults(load):
    spec = load()
    assert spec.name == "tank"
    assert spec.plant.A.tolist() == [[0, 1], [-0.5, 1.5]]
    assert spec.plant.disturbance_rms.tolist() == [0.001]
    assert (spec.plant.states, spec.outputs.names) == (("x1", "x2"), ("y1",))
    assert (spec.plant.continuous, spec.plant.period) == (False, None)
    level, flow = spec.sensors
    assert (level.C.tolist(), level.D.tolist(), level.delays) == ([1, 0], [0], (0, 1, 2))
    assert (flow.C.tolist(), flow.D.tolist(), flow.noise_rms) == ([0, 0], [1], 10)
    assert spec.network.packets == (("level",), ("flow",))
    assert spec.network.patterns == (("level",), ("level", "flow"))


def test_outputs_and_disturbances_default_to_states(load):
    spec = load("outputs:\n  C: [[1, 0]]\n", "", "Bw: [[0.25], [1]]", "states: [h, q]")
    assert spec.outputs.names == ("h", "q")
    assert np.array_equal(spec.outputs.C, np.eye(2))
    assert np.array_equal(spec.plant.Bw, np.eye(2))
    assert spec.plant.disturbance_rms.tolist() == [0.001, 0.001]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.001", "1e-3"),
        ("0.001", "1E-03"),
        ("0.001", "1e−3"),
        ("0.001", "[0.001]"),
        ("1000", "1.0e3"),
        ("1000", "+1000."),
        ("-0.5", "-.5"),
        ("-0.5", "−0.5"),
        ("-0.5", "–0.5"),
        ("noise_rms: 10", "noise_rms: 010"),
        ("0.1", "'0.1'"),
        ("0.1", "!!float 0.1"),
        *(
            (GAPS_TEXT, gaps)
            for gaps in ("1..5", "1:5", "[1:5]", "1:1:5", "5:-1:1", "1 .. 5", "01:05")
        ),
        *(
            (GAPS_TEXT, gaps)
            for gaps in ("[1 2 3 4 5]", "[5, 1..3, 4.0, 2]", "1,2,3,4,5", "[1:2:5 2 4]")
        ),
        ("delays: [1]", "delays: 1"),
        ("delays: [1]", "delays: 1:1"),
        (A_TEXT, "[0 1; -0.5 1.5]"),
        (A_TEXT, "[0 1; -0.5 1.5];  # pasted"),
        (A_TEXT, "[0 1; -0.5 1.5]# pasted"),
        (A_TEXT, "[0, 1; -0.5, 1.5]"),
        (A_TEXT, "[0,1;-0.5,1.5;]"),
        (A_TEXT, "&a [ 0\t1 ;\n     -0.5 1.5 ]"),
        (A_TEXT, "[0 1  # first row\n      -0.5 1.5]"),
        (A_TEXT, "[0 1;  % first row, [m]\n      % second row\n      -0.5 1.5];  % done"),
        (A_TEXT, "[0, 1\n      -0.5, 1.5]"),
        (A_TEXT, "[0 ...\n 1; −0.5\u00a01.5]"),
        (A_TEXT, "'[0 1; -0.5 1.5]'"),
        (A_TEXT, "[[0 1], [-0.5 1.5]]"),
        (A_TEXT, "[[0,1],[-0.5,1.5],]"),
        (A_TEXT, "\n    - [0, 1]\n    - [-0.5, 1.5]"),
        (A_TEXT, "\n    - 0 1\n    - -0.5 1.5"),
        (A_TEXT, "|\n    0 1\n    -0.5 1.5"),
        ("[[0], [2]]", "[0, 2]"),
        ("[[0], [2]]", "[0; 2]"),
        ("[[0], [2]]", "[0 2]"),
        ("[[0.25], [1]]", "[0.25, 1]"),
        ("C: [[1, 0]]", "C: [1, 0]"),
        ("C: [[1, 0]]", "C: [1,0]\n  D: 0"),
        ("C: [1, 0]", "C: [[1, 0]]"),
        ("C: [1, 0]", "C: [1 0]\n    max_silence: null"),
        ("input: u", "C: [0 0], D: 1"),
        ("{rate_rms", "{known: no, rate_rms"),
        ("[level, flow]]", "[flow, level], [level]]"),
        ("[[level], ", "[level, "),
        ("network:", "design:\nnetwork:"),
        ("network:", "design: {gains: Scheduled, group_by: []}\nnetwork:"),
        ("{input: u, noise_rms: 10,", "{<<: {input: u, noise_rms: 3}, noise_rms: 10,"),
        ("plant:", "%YAML 1.1\n---\nplant:"),
        ("flow]]\n", "flow]]\n---\n"),
        ("flow]]\n", "flow]]\n\t\n\t# end\n\x1a"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", " \t\n"),
        (" ", "\u00a0"),
        ("level:", "\u200blevel:"),
    ],
)
def test_equivalent_notation_gives_same_spec(load, old, new):
    assert dump_spec(load(old, new)) == dump_spec(load())


@pytest.mark.parametrize("name", ["NO", "on", "1", "010", "1e3", "null", "Füllstand", "a.b c"])
def test_sensor_name_is_not_converted(load, name):
    spec = load("level", name)
    assert spec.sensors[0].name == name
    assert spec.network.patterns == ((name,), (name, "flow"))


def test_name_is_normalised_to_nfc(load):
    spec = load("level:", unicodedata.normalize("NFD", "Füllstand:"), "level", "Füllstand")
    assert spec.sensors[0].name == "Füllstand"


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_load_spec_detects_encoding(load, base_text, encoding):
    text = base_text.replace("level", "Füllstand").replace("\n", "\r\n").replace("-0.5", "–0.5")
    assert dump_spec(load(text=text.encode(encoding))) == dump_spec(load("level", "Füllstand"))


@pytest.mark.parametrize("style", [{}, {"indent": "\t"}, {"separators": (",", ":")}])
def test_load_spec_accepts_json(load, base_text, style):
    yaml_text = base_text.replace("level", "Füllstand 𝑥")
    json_text = json.dumps({"$schema": "netlmi.schema.json"} | yaml.safe_load(yaml_text), **style)
    assert dump_spec(load(text=json_text)) == dump_spec(load(text=yaml_text))


def test_json_commas_are_separators(load):
    assert load("[[0.25], [1]]", "[[1,0],[0,5]]").plant.Bw.tolist() == [[1, 0], [0, 5]]
    assert load("[[0.25], [1]]", "[[1,0], [0,5]]").plant.Bw.tolist() == [[1, 0], [0, 5]]


def test_aliases_share_values(load):
    spec = load("delays: [0, 1, 2]", "delays: &late 2..4", "delays: [1]", "delays: *late")
    assert [sensor.delays for sensor in spec.sensors] == [(2, 3, 4)] * 2


def test_feedthrough_input_needs_no_B(load):
    spec = load("  B: [[0], [2]]\n", "", "C: [1, 0]", "C: [1, 0]\n    D: 1")
    assert spec.plant.B.tolist() == [[0], [0]]


def test_random_matrix_round_trips(load):
    rng = np.random.default_rng(0)
    for _ in range(20):
        Bw = rng.normal(size=(2, rng.integers(1, 5))) * 10.0 ** rng.integers(-20, 20)
        column_separator, row_separator = (
            rng.choice([" ", ", ", ","]),
            rng.choice([";", "; ", ";\n    ", "\n    "]),
        )
        text = row_separator.join(column_separator.join(map(repr, row)) for row in Bw.tolist())
        assert np.array_equal(load("[[0.25], [1]]", f"[{text}]").plant.Bw, Bw)
