"""The stamp and validity rules for ROS messages, tested on plain objects."""

import math
from array import array
from types import SimpleNamespace as Message

import numpy as np
import pytest

from netlmi.errors import InputError
from netlmi.logs.messages import FieldReader, LocalFrame, parse_origin


def build_header(seconds, frame="map"):
    return Message(stamp=Message(sec=seconds, nanosec=0), frame_id=frame)


def build_fix(latitude, longitude, altitude=500.0, status=0, variance=4.0, covariance_type=2):
    return Message(
        header=build_header(1),
        status=Message(status=status),
        latitude=latitude,
        longitude=longitude,
        altitude=altitude,
        position_covariance=np.array([variance] * 9),
        position_covariance_type=covariance_type,
    )


def build_transforms(*children):
    return Message(
        transforms=[
            Message(header=build_header(x), child_frame_id=name, transform=Message(x=float(x)))
            for name, x in children
        ]
    )


def read_values(reader, *messages):
    return [reading and reading.value for reading in map(reader.read, messages)]


def test_local_coordinates_match_radii_of_curvature():
    a, e2, latitude = 6378137.0, 6.69437999014e-3, math.radians(48)
    prime_vertical = a / math.sqrt(1 - e2 * math.sin(latitude) ** 2)
    meridian = prime_vertical**3 * (1 - e2) / a**2
    step = math.radians(1e-4)
    expected = (prime_vertical + 500) * math.cos(latitude) * step, (meridian + 500) * step, 2
    frame = LocalFrame()
    for axis, metres in zip(("east", "north", "up"), expected, strict=True):
        messages = (
            build_fix(7, 7, status=-1),
            build_fix(0, 0),
            build_fix(48, 11),
            build_fix(48.0001, 11.0001, 502),
        )
        actual = read_values(FieldReader(axis, frame=frame), *messages)
        assert actual == [None, None, pytest.approx(0, abs=1e-6), pytest.approx(metres, abs=1e-4)]
    assert frame.origin == (48, 11, 500)


def test_fix_without_altitude_has_no_up():
    frame = LocalFrame(parse_origin("48,179.9999"))
    message = build_fix(48, -179.9999, math.nan)
    assert FieldReader("east", frame=frame).read(message).value == pytest.approx(14.925, abs=1e-3)
    assert FieldReader("up", frame=frame).read(message) is None


def test_invalid_readings_are_dropped_and_counted():
    reader = FieldReader("range")
    ranges = [
        Message(min_range=1, max_range=4, range=r) for r in (0.5, 1, 4, 5, math.inf, math.nan)
    ]
    assert read_values(reader, *ranges) == [None, 1, 4, None, None, None]
    assert reader.dropped == {"out of range": 3, "not finite": 1}
    assert read_values(FieldReader("range"), Message(min_range=0, max_range=0, range=3)) == [3]

    scan = Message(range_min=1, range_max=4, ranges=array("f", [0, 2]), intensities=[9])
    paths = "ranges[0]", "ranges[1]", "ranges.1", "ranges[2]", "intensities[0]"
    assert [read_values(FieldReader(path), scan)[0] for path in paths] == [None, 2, 2, None, 9]

    imu = Message(
        orientation=Message(x=0, y=0, z=0, w=1),
        orientation_covariance=[-1],
        angular_velocity=Message(z=3),
        angular_velocity_covariance=[0],
    )
    paths = "orientation.yaw", "orientation.w", "angular_velocity.z"
    assert [read_values(FieldReader(path), imu)[0] for path in paths] == [None, None, 3]
    assert FieldReader("q.yaw").read(Message(q=Message(x=0, y=0, z=0, w=0))) is None


def test_reading_uses_innermost_nonzero_stamp():
    def build_path(outer, inner):
        return Message(
            header=build_header(outer), poses=[Message(header=build_header(inner), x=1.0)]
        )

    reader = FieldReader("poses[0].x")
    stamps = [reader.read(build_path(*seconds)).stamp for seconds in [(0, 0), (5, 3), (5, 0)]]
    assert stamps == [None, 3 * 10**9, 5 * 10**9]
    assert reader.stamps_used == {None: 1, "poses[0].header.stamp": 1, "header.stamp": 1}
    assert FieldReader("x", stamp="t").read(Message(x=1, t=0.3)).stamp == 300_000_000


@pytest.mark.parametrize("name", ["child_frame_id", "transforms[0].child_frame_id"])
def test_filter_selects_transform_at_any_index(name):
    messages = (
        build_transforms(),
        build_transforms(("a", 1), ("b", 2)),
        build_transforms(("b", 3), ("a", 4)),
    )
    reader = FieldReader("transforms[0].transform.x", where={name: "a"})
    readings = [reader.read(message) for message in messages]
    assert [r and r[:2] for r in readings] == [None, (1, 10**9), (4, 4 * 10**9)]
    assert not reader.unused_where
    assert read_values(FieldReader("transforms[b].transform.x"), *messages) == [None, 2, 3]
    with pytest.raises(InputError, match="the filter child_frame_id=a"):
        read_values(FieldReader("transforms[0].transform.x"), *messages)


def test_joint_is_selected_by_name():
    states = Message(name=["l", "r"], position=[1, 2]), Message(name=["r"], position=[3])
    assert read_values(FieldReader("position[r]", scale=2), *states) == [4, 6]


def test_unknown_variance_gives_nan_noise():
    reader = FieldReader("altitude", variance="position_covariance[8]", scale=-10)
    fixes = build_fix(1, 1), build_fix(1, 1, variance=0), build_fix(1, 1, covariance_type=0)
    actual = [reader.read(message).noise_rms for message in fixes]
    assert actual == pytest.approx([20, math.nan, math.nan], nan_ok=True)
    with pytest.raises(InputError, match=r"variance=position_covariance\[8\]"):
        FieldReader("altitude", noise_rms="position_covariance[8]")


def test_missing_field_error_lists_fields():
    with pytest.raises(InputError, match=r"named 'height'.*latitude, .*east, north, up"):
        FieldReader("height").read(build_fix(1, 1))


@pytest.mark.parametrize(
    ("attributes", "expected_stamp"),
    [
        ({"__msgtype__": "px4_msgs/msg/SensorBaro"}, 2_500_000_000),  # as in rosbags
        ({"__module__": "px4_msgs.msg._sensor_baro"}, 2_500_000_000),  # as in rclpy
        ({"__msgtype__": "other_msgs/msg/SensorBaro"}, 2_500_000),
    ],
)
def test_px4_stamps_are_microseconds(attributes, expected_stamp):
    message = type("SensorBaro", (Message,), attributes)(timestamp_sample=2_500_000, pressure=1e5)
    assert FieldReader("pressure", stamp="timestamp_sample").read(message).stamp == expected_stamp
