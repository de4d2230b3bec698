"""The keys that configure the runtime: `plant.initial_error`, and `valid` on a known input."""

import json
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory

import jsonschema
import pytest

from netlmi import InputError
from netlmi.spec import dump_spec, load_spec, parse_spec
from netlmi.spec.schema import render_schema
from netlmi.studies.grid import expand_grid, parse_settings
from netlmi.synthesis.plan.auto import choose_structure
from netlmi.synthesis.plan.horizon import make_horizon_plan

SPEC = """\
parameters: {{reach: 4, width: 2 +- 50%}}
plant:
  A: [[1, 1], [0, 1]]
  B: [[0, 0], [1, 1]]
  disturbance_rms: 0.1
  states: [position, speed]
  initial_error: {initial_error}
inputs:
  force: {{known: true, valid: {valid}}}
  load: {{rate_rms: 0.1, valid: {estimated_valid}}}
sensors:
  camera: {{C: [1, 0], noise_rms: 1, delays: 0, bias: {{rms: 0.3, time_constant: 50}}}}
network: {{gaps: 1}}
"""
UNCERTAIN_GAIN = """\
parameters: {{gain: 1 +- 3%}}
envelope: {{level: 100}}
plant: {{period: 0.1, states: [level], A: 1, disturbance_rms: 0.01, initial_error: {initial_error}}}
sensors:
  probe: {{C: gain, noise_rms: 0.1, rate: 10Hz, delays: 1}}
{more_sensors}
design: {{criterion: variance, structure: {structure}}}
"""
MULTIRATE_SENSORS = "\n".join(
    f"  extra{rate}: {{C: 1, noise_rms: 1, rate: {rate / 100}Hz, delays: 0..9}}"
    for rate in (5, 7, 11, 13)
)


def parse_yaml(text):
    with TemporaryDirectory() as directory:
        path = Path(directory, "spec.yaml")
        path.write_text(text, encoding="utf-8")
        return load_spec(path)


def build_runtime_spec(initial_error="null", valid="null", estimated_valid="null"):
    return parse_yaml(
        SPEC.format(initial_error=initial_error, valid=valid, estimated_valid=estimated_valid)
    )


def build_uncertain_spec(structure, initial_error="null", more_sensors=""):
    return parse_yaml(
        UNCERTAIN_GAIN.format(
            structure=structure, initial_error=initial_error, more_sensors=more_sensors
        )
    )


def dump_and_validate(spec):
    text = dump_spec(spec)
    assert dump_spec(parse_spec(text)) == text
    jsonschema.Draft7Validator(json.loads(render_schema())).validate(json.loads(text))
    return json.loads(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", [2]),
        ("0", [0]),
        ("[1, 2, 3]", [1, 2, 3]),
        ("[1; 2; 3; 0.5]", [1, 2, 3, 0.5]),
        ("[reach, reach/2, 0]", [4, 2, 0]),
        ("[width, 1, 1]", [3, 1, 1]),
    ],
)
def test_initial_error_is_stored_as_list(text, expected):
    stored = dump_and_validate(build_runtime_spec(initial_error=text))
    assert stored["plant"]["initial_error"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1, 2]", "one for each of position, speed.* load, optionally followed by camera_bias"),
        ("[[1, 2], [3, 4]]", "but is 2×2"),
        ("[]", "must be one number"),
        ("[1, -2, 3]", "must not be negative, but is -2"),
        (".inf", "finite"),
        ("0,5", "comma"),
    ],
)
def test_initial_error_rejects_invalid_value(text, message):
    with pytest.raises(InputError, match=f"plant.initial_error.*{message}"):
        build_runtime_spec(initial_error=text)


@pytest.mark.parametrize(
    ("text", "limits", "stored"),
    [
        ("[-5, 5]", (-5, 5), [-5, 5]),
        ("0..reach", (0, 4), [0, 4]),
        ("[none, 2]", (-inf, 2), [None, 2]),
        ("[0, inf]", (0, inf), [0, None]),
    ],
)
def test_input_valid_is_stored_with_null_for_open_end(text, limits, stored):
    spec = build_runtime_spec(valid=text)
    assert spec.inputs[0].valid == limits
    assert dump_and_validate(spec)["inputs"]["force"]["valid"] == stored


def test_input_valid_rejects_invalid_value():
    with pytest.raises(InputError, match=r"inputs.force.valid.*low below high"):
        build_runtime_spec(valid="[5, -5]")
    with pytest.raises(InputError, match=r"inputs.load.valid.*is for a known input"):
        build_runtime_spec(estimated_valid="[-5, 5]")


def test_omitted_keys_are_not_stored():
    stored = dump_and_validate(build_runtime_spec())
    assert "initial_error" not in stored["plant"]
    assert stored["inputs"]["force"] == {"known": True}


def test_sweep_sets_both_keys():
    settings = parse_settings(["plant.initial_error=1,2", "inputs.force.valid=[-1,1],[0,3]"])
    specs = [parse_spec(point.spec) for point in expand_grid(build_runtime_spec(), settings)]
    assert [(*spec.plant.initial_error, spec.inputs[0].valid) for spec in specs] == [
        (error, limits) for error in (1, 2) for limits in ((-1, 1), (0, 3))
    ]


def test_variance_horizon_with_tolerances_requires_initial_error():
    with pytest.raises(InputError, match=r"cover the tolerances\. Set plant\.initial_error"):
        make_horizon_plan(build_uncertain_spec("horizon"))
    assert (
        make_horizon_plan(build_uncertain_spec("horizon", initial_error=1)).tolerances is not None
    )


def test_auto_structure_selects_horizon_only_with_initial_error():
    assert not choose_structure(build_uncertain_spec("auto")).uses_horizon
    with pytest.raises(InputError, match=r"no such limit, but .* Set plant\.initial_error"):
        choose_structure(build_uncertain_spec("auto", more_sensors=MULTIRATE_SENSORS))
    assert choose_structure(build_uncertain_spec("auto", 1, MULTIRATE_SENSORS)).uses_horizon
