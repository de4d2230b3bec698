"""The section `scheduling`."""

import numpy as np
import pytest

from netlmi.errors import InputError
from netlmi.spec import build_spec, dump_spec, parse_spec, with_design
from netlmi.spec.api import fix_scheduling

PLANT = {"continuous": True, "period": 0.1, "A": "[0 1; 0 -drag]", "disturbance_rms": 0.1}
SENSOR = {"C": "[1 0; 0 v]", "noise_rms": 0.1, "rate": "5Hz", "delays": 0}


def build_scheduled_spec(plant=None, sensor=None, **sections):
    defaults = {
        "parameters": {"top": 40, "drag": "2/v"},
        "scheduling": {"v": {"range": "1..top", "design_range": [10, 30]}},
        "plant": PLANT | (plant or {}),
        "sensors": {"imu": SENSOR | (sensor or {})},
    }
    return build_spec(defaults | sections)


def test_stored_spec_keeps_the_formulas():
    text = dump_spec(build_scheduled_spec())
    spec = parse_spec(text)
    assert dump_spec(spec) == text
    assert [(item.name, item.range, item.design_range) for item in spec.scheduling] == [
        ("v", (1, 40), (10, 30))
    ]
    assert spec.plant.A[1, 1] == -0.1
    fixed_spec = fix_scheduling(spec, {"v": 4})
    assert fixed_spec.scheduling == ()
    assert fixed_spec.plant.A[1, 1] == -0.5
    np.testing.assert_array_equal(parse_spec(dump_spec(fixed_spec)).sensors[1].C, [0, 4])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "a value for each of"),
        ({"w": 1}, "'w' is not a scheduling variable"),
        ([np.nan], "NaN"),
        ([0], "at v = 0, there is a division by zero"),
    ],
)
def test_fix_scheduling_rejects_bad_values(values, message):
    with pytest.raises(InputError, match=message):
        fix_scheduling(build_scheduled_spec(), values)


@pytest.mark.parametrize(
    ("section", "key"),
    [
        *(("sensor", key) for key in ("noise_rms", "R", "delays", "rate", "offset", "max_lost")),
        *(("plant", key) for key in ("disturbance_rms", "Q", "Qc", "period", "initial_error")),
    ],
)
def test_variable_in_another_key_is_refused(section, key):
    replaced = {"R": "noise_rms", "Q": "disturbance_rms", "Qc": "disturbance_rms"}.get(key, key)
    with pytest.raises(InputError, match=f"{key}: cannot depend on the scheduling variable v"):
        build_scheduled_spec(**{section: {replaced: None} | {key: "drag*10"}})


def test_variable_in_a_full_covariance_is_refused():
    with pytest.raises(InputError, match="R: cannot depend on the scheduling variable v"):
        build_scheduled_spec(sensor={"noise_rms": None, "R": "[v 1; 1 v]"})


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"scheduling": {"v": "40..10"}}, "low below high"),
        ({"scheduling": {"v": "-5...30"}}, "three dots"),
        ({"scheduling": {"v": "10..inf"}}, "two finite limits"),
        ({"scheduling": {"v": {"range": "5..9", "design_range": "1..9"}}}, "within range, 5..9"),
        ({"scheduling": dict.fromkeys("vabcd", "1..2")}, "the limit is 4"),
        ({"scheduling": {"v": "1..2", "top": "1..2"}}, "a parameter has this name too"),
        ({"scheduling": {"v": "1..2", "imu": "1..2"}}, "a sensor has this name too"),
        ({"parameters": {"top": 40, "drag": "1 +- 5%"}}, "drag: a tolerance is incompatible"),
    ],
)
def test_invalid_section_is_refused(sections, message):
    with pytest.raises(InputError, match=message):
        build_scheduled_spec(**sections)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("structure", "delay-line"),
        ("criterion", "published"),
        ("gains", "constant"),
        ("lyapunov", "common"),
        ("group_by", "gap"),
        ("max_rms", "120%"),
        ("settling_time", 30),
    ],
)
def test_incompatible_option_is_refused_by_name(key, value):
    message = f"design.{key}: .*incompatible with scheduling"
    with pytest.raises(InputError, match=message):
        build_scheduled_spec(design={key: value})
    with pytest.raises(InputError, match=message):
        with_design(build_scheduled_spec(), **{key: value})
