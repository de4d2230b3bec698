"""Sensors with several axes, and noises given as covariances."""

import pytest
import yaml

from netlmi.spec import dump_spec, parse_spec

GROUPED = """\
parameters: {s: 3}
plant:
  period: 100ms
  A: 0.9*eye(3)
  B: eye(3, 2)
  Q: [1, 4, 9]
inputs: {f: {rate_rms: 1}, g: {rate_rms: 1}}
sensors:
  pose:
    C: eye(2, 3)
    axes: [x, yaw]
    D: [[0, 0], [0, 2]]
    R: diag([4 s^2])
    delays: 0.1s..0.2s
    max_silence: 1s
    offset: [5, 6]
    angle: [none, degrees]
    bias: {rms: [0, 0.5], time_constant: 1min}
    clock_offset: 5ms
  force: {input: [g, f], noise_rms: 0.5, delays: 0}
  z: {C: [0, 0, 1], noise_rms: 1, delays: 0}
network:
  gaps: 1
  packets: [[z, force]]
  patterns: [[pose], [pose_x, pose_yaw, force, z]]
"""
EXPANDED = """\
plant:
  period: 0.1
  A: [0.9 0 0; 0 0.9 0; 0 0 0.9]
  B: [1 0; 0 1; 0 0]
  disturbance_rms: [1, 2, 3]
inputs: {f: {rate_rms: 1}, g: {rate_rms: 1}}
sensors:
  pose_x: &x {C: [1 0 0], noise_rms: 2, delays: 1..2, max_silence: 10, offset: 5,
              clock_offset: .005}
  pose_yaw: {<<: *x, C: [0 1 0], D: [0 2], noise_rms: 3, offset: 6, angle: degrees,
             bias: {rms: 0.5, time_constant: 600}}
  force_1: {input: g, noise_rms: 0.5, delays: 0}
  force_2: {input: f, noise_rms: 0.5, delays: 0}
  z: {C: [0, 0, 1], noise_rms: 1, delays: 0}
network:
  gaps: 1
  packets: [[pose_x, pose_yaw], [force_1, force_2, z]]
  patterns: [[pose_x, pose_yaw], [pose_x, pose_yaw, force_1, force_2, z]]
"""
BIAS, R, Q = "{rms: [0, 0.5], time_constant: 1min}", "R: diag([4 s^2])", "Q: [1, 4, 9]"


@pytest.mark.parametrize(
    "changes",
    [
        (),
        (R, "R: [4, 9]"),
        (R, "noise_rms: [2 s]"),
        (BIAS, "[null, {rms: 0.5, time_constant: 600}]"),
        ("1min", "[1 s, 60 s]"),
        ("[[z, force]]", "[[force_2, z], [pose]]"),
        (Q, "Q: diag([1 2 3])^2"),
    ],
)
def test_axes_expand_to_sensors_in_one_packet(load, changes):
    spec = load(*changes, text=GROUPED)
    assert dump_spec(spec) == dump_spec(load(text=EXPANDED))
    assert spec.warnings == ()


@pytest.mark.parametrize("noise", [Q, "Q: [2 1 0; 1 2 0; 0 0 0]", "Qc: 2\n  continuous: true"])
def test_axis_keys_match_schema_and_round_trip(load, schema_validator, noise):
    stored = dump_spec(load(Q, noise, text=GROUPED))
    assert dump_spec(parse_spec(stored)) == stored
    for text in (GROUPED.replace(Q, noise), stored):
        schema_validator.validate(yaml.safe_load(text))
    assert not schema_validator.is_valid(
        yaml.safe_load(GROUPED.replace(R, "R: 1\n    noise_rms: 1"))
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (("eye(2, 3)", "eye(3)"), "10: sensors.pose.C: must be 2×3 (a row for each axis"),
        ((R, "R: [1 2 3]"), "13: sensors.pose.R: must be 1×2"),
        ((R, "R: [1 2; 2 1]"), "13: sensors.pose.R: must be symmetric and positive"),
        ((R, "R: -1"), "13: sensors.pose.R: must not be negative"),
        ((R, "R: 1\n    noise_rms: 1"), "13: sensors.pose.R: is an alternative to noise_rms"),
        (("[none, degrees]", "[none, none, none]"), "17: sensors.pose.angle: has 3 values"),
        (("1min", "[1, 2, 3]"), "18: sensors.pose.bias.time_constant: has 3 values"),
        (("[g, f]", "[]"), "20: sensors.force.input: expected a name"),
        (("[g, f]", "[g, h]"), "20: sensors.force.input: unknown input 'h'"),
        (("0.5, delays: 0", "0.5, delays: 1"), "21: sensors.z.delays: must equal the delays of"),
        (("[[pose], ", "[[pose_x], "), "25: network.patterns: [pose_x] splits the packet"),
        (("[[z, force]]", "[[force_1], [force_2]]"), "24: network.packets: 'force_1' is in two"),
        ((Q, "Q: [1 2 0; 2 1 0; 0 0 1]"), "6: plant.Q: must be symmetric and positive"),
        ((Q, "Q: [1 .1 0; 0 1 0; 0 0 1]"), "6: plant.Q: must be symmetric and positive"),
        ((Q, "Q: eye(2)"), "6: plant.Q: must be 3×3"),
        ((Q, "Qc: 1"), "6: plant.Qc: is for a plant with 'continuous: true'"),
        ((Q, "Q: 1\n  disturbance_rms: 1"), "6: plant.Q: is an alternative to disturbance_rms"),
        (("  " + Q, ""), "2: plant.disturbance_rms: this key is missing"),
        (("  z:", "  pose_x: {C: 0, R: 1, delays: 0}\n  z:"), "9: sensors.pose: an axis is named"),
        (("[0, 0, 1]", "ones(57, 3)"), "8: sensors: there are 61 sensors, counting axes"),
    ],
)
def test_axis_error_names_key(load_error, changes, expected):
    assert f"tank.yaml:{expected}" in load_error(*changes, text=GROUPED)
