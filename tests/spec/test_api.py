"""Specs from Python values and state-space models, and their stored form."""

import json
import subprocess
import sys
from dataclasses import asdict
from itertools import product
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from scipy import signal

from netlmi import InputError
from netlmi.spec import (
    build_spec,
    count_scenarios,
    dump_spec,
    load_spec,
    parse_spec,
    with_design,
    with_gaps,
)
from netlmi.spec.schema import render_schema

ROOT = Path(__file__).parents[2]
CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
A, B, C = [[0, 1], [-2, -3]], [[0, 1], [1, 0]], [[1, 0]]
OTHER_SECTIONS = {"sensors": {"y": {"C": C, "noise_rms": 1, "delays": 0}}, "network": {"gaps": 1}}


@pytest.fixture(scope="module")
def schema():
    return json.loads((ROOT / "netlmi/spec/schema.json").read_text())


def test_schema_file_matches_generated_schema(schema):
    assert schema == json.loads(render_schema()), "python -m netlmi.spec.schema > schema.json"
    jsonschema.Draft7Validator.check_schema(schema)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_config_matches_schema_and_round_trips(path, schema, tmp_path):
    spec = load_spec(path)
    saved = tmp_path / "other.json"
    saved.write_text(dump_spec(spec))
    expected = asdict(spec) | {"written": None}
    for reloaded in (load_spec(saved), parse_spec(dump_spec(spec))):
        np.testing.assert_equal(asdict(reloaded) | {"written": None}, expected)
    for text in (path.read_text("utf-8"), dump_spec(spec)):
        jsonschema.Draft7Validator(schema).validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    ("old", "new"),
    [("Bw:", "Bv:"), ("0.1", "-0.1"), ("[1, 2, 3, 4, 5]", "0"), ("    noise_rms: 0.1\n", "")],
)
def test_schema_rejects_invalid_spec(schema, base_text, old, new):
    assert jsonschema.Draft7Validator(schema).is_valid(yaml.safe_load(base_text))
    assert not jsonschema.Draft7Validator(schema).is_valid(
        yaml.safe_load(base_text.replace(old, new))
    )


def test_build_spec_accepts_arrays_ranges_and_tuples(load):
    state_matrix = np.array([[0, 1], [-0.5, 1.5]])
    spec = build_spec(
        {"name": "tank", "inputs": {"u": {"rate_rms": np.int64(1000)}}},
        plant={"A": state_matrix, "B": (0, 2), "Bw": np.array([0.25, 1]), "disturbance_rms": 1e-3},
        outputs={"C": [np.eye(2)[0]]},
        sensors={
            "level": {"C": np.eye(2)[:1], "noise_rms": np.float64(0.1), "delays": np.arange(3)},
            "flow": {"input": "u", "noise_rms": 10, "delays": {1}},
        },
        network={"gaps": range(1, 6), "patterns": [("level",), ("flow", "level")]},
    )
    state_matrix[:] = 0
    assert dump_spec(spec) == dump_spec(load())


@pytest.mark.parametrize(
    "invalid_value", [True, 1j, {}, object(), 10**5000, [[[1]]], np.eye(2)], ids=type
)
def test_build_spec_rejects_invalid_type_for_every_key(load, invalid_value):
    tree = json.loads(dump_spec(load()))
    sections = [tree["plant"], tree["sensors"]["level"], tree["network"], tree["design"]]
    allowed = {"continuous", "A", "Bw", "C"}  # these keys accept some of the values
    for section in sections:
        for key in set(section) - allowed:
            original, section[key] = section[key], invalid_value
            with pytest.raises(InputError, match=key):
                build_spec(tree)
            section[key] = original


def test_count_scenarios_matches_enumeration():
    delays = {"a": range(3), "b": range(3), "c": range(2), "d": range(1, 5)}
    sensors = {
        name: {"C": 1, "noise_rms": 1, "delays": delay_range}
        for name, delay_range in delays.items()
    }
    arrivals = [
        "".join(name for name, delay in zip(delays, combination, strict=True) if delay is not None)
        for combination in product(*([None, *delay_range] for delay_range in delays.values()))
        if combination[0] == combination[1]
    ]
    for patterns, count in [
        ("any", len(arrivals) - 1),
        ("detectable", len(arrivals) - 1),
        ("all", arrivals.count("abcd")),
        ([["c"], ["d", "a", "b"]], arrivals.count("c") + arrivals.count("abd")),
    ]:
        network = {"gaps": "2..4", "packets": [["b", "a"]], "patterns": patterns}
        spec = build_spec(plant={"A": 1, "disturbance_rms": 1}, sensors=sensors, network=network)
        assert count_scenarios(spec) == 3 * count


def test_overrides_validate_values(get_config_path):
    spec = load_spec(get_config_path("multirate"))
    changed = with_design(spec, gains="linear", solver=None, group_by="delays,gap", time_limit=5)
    design = with_design(changed, gains=None).design
    assert (design.gains, design.solver, design.time_limit) == ("linear", "auto", 5)
    assert design.group_by == ("gap", "delays")
    assert with_gaps(spec, range(2, 5)).network.gaps == (2, 3, 4)
    with pytest.raises(InputError, match=r"design\.gain: unknown key\. Did you mean 'gains'"):
        with_design(spec, gain="linear")
    with pytest.raises(InputError, match="the limit is 1,000"):
        with_gaps(spec, range(1, 10**12))
    with pytest.raises(InputError, match="smallest gap is 11"):
        with_gaps(spec, 11)


@pytest.mark.parametrize("library", ["control", "scipy"])
@pytest.mark.parametrize("dt", [0, 0.5, True])
def test_build_spec_converts_state_space_model(library, dt):
    if library == "control":
        model = pytest.importorskip("control").ss(A, B, C, 0, dt)
    else:
        model = signal.StateSpace(A, B, C, [[0, 0]], **({"dt": dt} if dt else {}))
    noise = {"disturbance_rms": 1} | ({} if dt == 0.5 else {"period": 0.5})
    expected = build_spec(
        OTHER_SECTIONS,
        plant={"A": A, "B": B, "continuous": dt == 0, "period": 0.5, "disturbance_rms": 1},
        inputs={"u1": {"known": True}, "u2": {"known": True}},
        outputs={"C": C},
    )
    assert dump_spec(build_spec(model, plant=noise, **OTHER_SECTIONS)) == dump_spec(expected)


def test_build_spec_keeps_model_labels_and_time_base():
    control = pytest.importorskip("control")
    model = control.ss(A, B, C, [[0, 4]], 0.5, states=["h", "v"], inputs=["f", "g"], outputs="z")
    inputs = {"g": {"rate_rms": 2}, "f": {"known": True}}
    spec = build_spec(model, plant={"disturbance_rms": 1}, inputs=inputs, **OTHER_SECTIONS)
    assert [(plant_input.name, plant_input.rate_rms) for plant_input in spec.inputs] == [
        ("f", None),
        ("g", 2),
    ]
    assert (spec.plant.states, spec.outputs.names) == (("h", "v"), ("z",))
    assert spec.outputs.D.tolist() == [[0, 4]]
    for plant, reason in [({"period": 1}, "every 0.5 s"), ({"continuous": True}, "contradicts")]:
        with pytest.raises(InputError, match=reason):
            build_spec(model, plant={"disturbance_rms": 1} | plant, inputs=inputs, **OTHER_SECTIONS)
    with pytest.raises(InputError, match="dt is None"):
        build_spec(control.ss(A, B, C, 0, None), plant={"disturbance_rms": 1}, **OTHER_SECTIONS)
    with pytest.raises(InputError, match=r"control\.ss"):
        build_spec(control.tf(1, [1, 1]), **OTHER_SECTIONS)


def test_load_spec_avoids_slow_imports(get_config_path):
    code = (
        "import sys, netlmi.spec.data; assert 'yaml' not in sys.modules\n"
        "netlmi.load_spec(sys.argv[1])\n"
        "assert not {'scipy', 'h5py', 'cvxpy', 'rich'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, get_config_path("tracker")], check=True)


def test_spec_repr_lists_names_or_counts(load):
    assert repr(load()) == (
        "<Spec 'tank': discrete, states [x1, x2], inputs [u], sensors [level, flow]>"
    )
    spec = build_spec(
        plant={"A": np.eye(7), "disturbance_rms": 1, "continuous": True, "period": "10ms"},
        sensors={"y": {"C": np.ones(7), "noise_rms": 1, "delays": 0}},
        network={"gaps": 1},
    )
    assert repr(spec) == "<Spec 'estimator': continuous, period 0.01 s, 7 states, sensors [y]>"
