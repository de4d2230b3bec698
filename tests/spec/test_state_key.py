"""The sensor key `state`, which selects states by name instead of giving C."""

import json

import numpy as np
import pytest

from netlmi.errors import InputError
from netlmi.spec import build_spec, dump_spec, parse_spec
from netlmi.studies.grid import expand_grid, parse_settings


def build_tree(states=("position", "speed"), **sensor_keys):
    return {
        "plant": {"A": [[1, 1], [0, 1]], "B": [0, 1], "disturbance_rms": 1, "states": states},
        "inputs": {"force": {"rate_rms": 1}},
        "sensors": {"gps": {"noise_rms": 1, "delays": 0} | sensor_keys},
        "network": {"gaps": 1},
    }


@pytest.mark.parametrize(
    ("state_keys", "matrix_keys"),
    [
        ({"state": "speed"}, {"C": [0, 1]}),
        ({"state": ["speed"]}, {"C": [0, 1]}),
        ({"state": "speed", "D": 2}, {"C": [0, 1], "D": 2}),
        ({"state": ["speed", "position"]}, {"C": [[0, 1], [1, 0]], "axes": ["speed", "position"]}),
        (
            {"state": ["position", "speed"], "axes": ["x", "v"]},
            {"C": np.eye(2), "axes": ["x", "v"]},
        ),
        ({"state": ["speed", "speed"]}, {"C": [[0, 1], [0, 1]]}),
    ],
)
def test_state_equals_selection_matrix(schema_validator, state_keys, matrix_keys):
    tree = build_tree(**state_keys)
    stored = dump_spec(build_spec(tree))
    assert stored == dump_spec(build_spec(build_tree(**matrix_keys)))
    assert dump_spec(parse_spec(stored)) == stored
    schema_validator.validate(json.loads(json.dumps(tree)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"state": "sped"}, "gps.state: unknown state 'sped'. Did you mean 'speed'"),
        ({"state": "speed", "C": [0, 1]}, "gps.state: .* C. Give only one"),
        ({"state": "speed", "input": "force"}, "either 'state' or 'input', not both"),
        ({"state": "x1", "states": None}, "states are unnamed. .* plant.states"),
        ({"state": "force"}, "Write 'input: force'"),
        ({"state": ["speed", None]}, "every axis needs a state name"),
        ({"state": []}, "gps.state: expected a name"),
        ({"state": ["position", "speed"], "axes": list("xyz")}, "has 2 values, .* 3 axes"),
        ({"state": "speed", "states": ["speed"]}, "plant.states: has 1 name"),
    ],
)
def test_invalid_state_reports_one_error(keys, message):
    with pytest.raises(InputError, match=message) as error:
        build_spec(build_tree(**keys))
    assert "\n" not in str(error.value)


def test_schema_rejects_state_with_matrix(schema_validator):
    assert schema_validator.is_valid(build_tree(["x", "v"], state="v"))
    assert not schema_validator.is_valid(build_tree(["x", "v"], state="v", C=[0, 1]))


@pytest.mark.parametrize("sensor_keys", [{"state": "speed"}, {"C": [1, 1]}])
@pytest.mark.parametrize("setting", ["state=position,speed", "C=[1,0],[0,1]"])
def test_sweep_replaces_state_or_matrix(sensor_keys, setting):
    spec = build_spec(build_tree(**sensor_keys), parameters={"k": 1})
    grid = expand_grid(spec, parse_settings([f"sensors.gps.{setting}"]))
    assert [parse_spec(point.spec).sensors[0].C.tolist() for point in grid] == [[1, 0], [0, 1]]
