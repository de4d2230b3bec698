"""The sensor keys valid, max_repeats and wrap."""

import json
from math import inf, pi

import numpy as np
import pytest

from netlmi.model.frame import build_frame
from netlmi.spec import build_spec, dump_spec, load_spec, parse_spec
from netlmi.studies.grid import expand_grid, parse_settings

SPEC = """\
parameters: {top: 50, bits: 16}
plant: {A: [[1, 1], [0, 1]], disturbance_rms: 0.1}
sensors:
  one: {C: [1, 0], noise_rms: 1, delays: 0, ONE}
  two:
    C: eye(2)
    noise_rms: 1
    delays: 0
    TWO
network: {gaps: 1}
"""


def render_spec(one="offset: 0", two=""):
    return SPEC.replace("ONE", one).replace("TWO", two)


@pytest.mark.parametrize(
    ("source", "valid"),
    [
        ("[0, 50]", (0, 50)),
        ("[0,50]", (0, 50)),
        ("[−5 50]", (-5, 50)),
        ("[0; 50]", (0, 50)),
        ("-0.5..1.5", (-0.5, 1.5)),
        ("[0..top]", (0, 50)),
        ("[-top, 2*top]", (-50, 100)),
        ("[0, sqrt(2*top)]", (0, 10)),
        ("[0, none]", (0, inf)),
        ("[null, 5]", (-inf, 5)),
        ("[-.inf, 5]", (-inf, 5)),
        ("[0 Inf]", (0, inf)),
        ("[none, sqrt(4)]", (-inf, 2)),
        ("[-inf, inf]", None),
        ("none", None),
    ],
)
def test_valid_accepts_range_notations(load, tmp_path, source, valid):
    spec = load(text=render_spec(f"valid: {source}", f"valid: {source}"))
    assert [sensor.valid for sensor in spec.sensors] == [valid] * 3
    (tmp_path / "stored.json").write_text(dump_spec(spec))
    for reloaded in (parse_spec(dump_spec(spec)), load_spec(tmp_path / "stored.json")):
        assert reloaded.sensors[0].valid == valid


@pytest.mark.parametrize(
    ("key", "source", "values"),
    [
        ("valid", "[[0, 1], [2, 3]]", [(0, 1), (2, 3)]),
        ("valid", "[0 1; 2 inf]", [(0, 1), (2, inf)]),
        ("valid", "[none, [none, 3]]", [None, (-inf, 3)]),
        ("valid", "[0..1, none]", [(0, 1), None]),
        ("wrap", "2^bits", [65536, 65536]),
        ("wrap", "[none, 2^bits]", [None, 65536]),
        ("wrap", "[256 2*pi]", [256, 2 * pi]),
        ("max_repeats", "0", [0, 0]),
        ("max_repeats", "[top/10, none]", [5, None]),
    ],
)
def test_reading_keys_accept_per_axis_values(load, schema_validator, key, source, values):
    spec = load(text=render_spec(two=f"{key}: {source}"))
    assert [getattr(sensor, key) for sensor in spec.sensors] == [None, *values]
    assert dump_spec(parse_spec(dump_spec(spec))) == dump_spec(spec)
    schema_validator.validate(json.loads(dump_spec(spec)))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("valid: [5, 1]", "valid: must be [low, high] with low below high, but is [5, 1]."),
        ("valid: [inf, 1]", "but is [inf, 1]."),
        ("valid: 5", "valid: must be [low, high], but is 1×1."),
        ("valid: [0,5, 10]", "valid: must be [low, high], but is 1×3"),
        ("valid: [[0, 1], [2, 3]]", "valid: must be [low, high], but is 2×2."),
        ("valid: [0, nan]", "NaN is not allowed"),
        ("valid: [0, tpo]", "Did you mean top?"),
        ("max_repeats: 2.5", "max_repeats: must be a whole number of samples"),
        ("max_repeats: -1", "max_repeats: must be a whole number of samples"),
        ("max_repeats: [1, none]", "has 2 values, but the sensor has one axis."),
        ("wrap: 0", "wrap: must be above 0"),
        ("wrap: true", "wrap: expected a number"),
        ("wrap: 360, angle: degrees", "wrap: cannot be combined with angle"),
    ],
)
def test_invalid_reading_key_reports_one_error(load_error, source, expected):
    message = load_error(text=render_spec(source))
    assert message.startswith("tank.yaml:4: sensors.one.") and expected in message


def test_reading_keys_are_copied_to_frame(load):
    two = "angle: [radians, none]\n    wrap: [none, 256]"
    frame = build_frame(load(text=render_spec("valid: [0, none], max_repeats: 0, offset: 7", two)))
    assert frame.turn.tolist() == [0, 2 * pi, 256]
    assert frame.valid.tolist() == [[0, inf], [-inf, inf], [-inf, inf]]
    assert frame.max_repeats.tolist() == [0, -1, -1]
    assert build_frame(load(text=render_spec("max_repeats: 0"))).drops_readings
    assert build_frame(load(text=render_spec())) is None


@pytest.mark.parametrize("valid", [(0, inf), [0, None], np.array([0, np.inf], np.float32)])
def test_reading_keys_accept_python_values(valid):
    sensor = {"C": 1, "noise_rms": 1, "delays": 0, "valid": valid, "max_repeats": np.int64(3)}
    spec = build_spec(
        plant={"A": 1, "disturbance_rms": 1}, sensors={"a": sensor}, network={"gaps": 1}
    )
    assert (spec.sensors[0].valid, spec.sensors[0].max_repeats) == ((0, inf), 3)


def test_sweep_sets_reading_keys(load):
    settings = ["sensors.two_2.valid=[0,1],[0,none]", "sensors.*.max_repeats=4"]
    settings += ["parameters.bits=8"]
    grid = expand_grid(load(text=render_spec("wrap: 2^bits")), parse_settings(settings))
    sensors = [parse_spec(point.spec).sensors for point in grid]
    assert [point_sensors[2].valid for point_sensors in sensors] == [(0, 1), (0, inf)]
    assert [(sensor.wrap, sensor.max_repeats) for sensor in sensors[0]] == [
        (256, 4),
        (None, 4),
        (None, 4),
    ]
