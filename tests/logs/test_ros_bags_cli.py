"""`netlmi run` on ROS bags that are written with rosbags."""

import sys
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from tests.logs.synthetic import HEADER, parse_json_output, simulate_cart, write_table

STATES, ROWS = simulate_cart(1, 60)
EPOCH = 1_740_830_400_123_456_789
COLUMN_OPTIONS = "--column=gps=/fix:point.x", "--column=odo=wheels:data[1]"


def to_nanoseconds(t):
    return EPOCH + t * 10**8


def write_bag(bag_format):
    """Write a bag with stamped GPS, unstamped odometry and the true position; return its path."""
    is_ros1 = bag_format == "ros1"
    store, path = (
        get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.LATEST),
        f"{bag_format}{'.bag' * is_ros1}",
    )
    types, serialise = store.types, store.serialize_ros1 if is_ros1 else store.serialize_cdr

    def build_point(stamp, x):
        time = types["builtin_interfaces/msg/Time"](*divmod(to_nanoseconds(stamp), 10**9))
        header = types["std_msgs/msg/Header"](*[0] * is_ros1, time, "map")
        return types["geometry_msgs/msg/PointStamped"](
            header, types["geometry_msgs/msg/Point"](x, 0, 0)
        )

    def build_array(value):
        layout = types["std_msgs/msg/MultiArrayLayout"]([], 0)
        return types["std_msgs/msg/Float64MultiArray"](layout, np.array([9, value]))

    messages = [
        (arrival, "/fix", build_point(stamp, value))
        if name == "gps"
        else (arrival, "/wheels", build_array(value))
        for arrival, stamp, name, value in ROWS
    ] + [(t + 1, "/truth", build_point(t, x)) for t, x in enumerate(STATES[:, 0])]
    storage = rosbag2.StoragePlugin.MCAP if bag_format == "mcap" else rosbag2.StoragePlugin.SQLITE3
    writer = (
        rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=9, storage_plugin=storage)
    )
    with writer:
        type_names = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {
            t: writer.add_connection(t, k, typestore=store) for t, k in type_names.items()
        }
        for t, topic, message in sorted(messages, key=lambda entry: entry[0]):
            writer.write(
                connections[topic], to_nanoseconds(t), serialise(message, type_names[topic])
            )
    return path


@pytest.mark.parametrize("bag_format", ["ros1", "sqlite", "mcap"])
def test_bag_matches_equivalent_csv(run_cli, get_bank_path, bag_format):
    bag, log = (
        write_bag(bag_format),
        write_table(
            "log.csv", HEADER, [(to_nanoseconds(a), to_nanoseconds(s), *r) for a, s, *r in ROWS]
        ),
    )
    truth = write_table(
        "truth.csv", "time,p", [(to_nanoseconds(t), x) for t, x in enumerate(STATES[:, 0])]
    )
    arguments = "run", get_bank_path(), "--json", "-o"
    expected = parse_json_output(run_cli(*arguments, "a.csv", log, "--unit=ns", "--truth", truth))
    actual = run_cli(
        *arguments, "b.csv", bag, *COLUMN_OPTIONS, "--truth", bag, "--truth-column=p=/truth:point.x"
    )
    actual = parse_json_output(actual)
    assert actual.pop("sources")["gps"]["stamp"] == "/fix:header.stamp"
    assert expected.pop("sources")["gps"]["stamp"] == "stamp"
    assert actual == expected and Path("a.csv").read_text() == Path("b.csv").read_text()


def test_bag_aligns_with_reference_in_seconds(run_cli, get_bank_path):
    rows = [
        (f"{to_nanoseconds(t) // 10**9}.{to_nanoseconds(t) % 10**9:09}", x)
        for t, x in enumerate(STATES[:, 0])
    ]
    arguments = (
        write_bag("ros1"),
        *COLUMN_OPTIONS,
        "--unit=s",
        "--truth",
        write_table("truth.csv", "time,p", rows),
    )
    actual = parse_json_output(
        run_cli("run", get_bank_path(), *arguments, "-o", "out.csv", "--json")
    )
    assert actual["start"] == "1740830400.123456789" and actual["error"]["periods"] == 60


def test_bag_errors_name_missing_item(run_cli, get_bank_path, monkeypatch):
    def get_error_output(*arguments):
        result = run_cli("run", get_bank_path(), *arguments)
        assert result.exit_code == 2
        return result.stderr

    bag = write_bag("sqlite")
    assert "/fix: header.stamp, header.frame_id, point.x, point.y" in get_error_output(bag)
    assert "Its fields are: header.stamp" in get_error_output(bag, "--column=gps=/fix:point")
    assert "/fix, /truth" in get_error_output(bag, COLUMN_OPTIONS[0], "--column=odo=/odom:x")
    assert "not a ROS 2 bag" in get_error_output(".")
    assert "is an input" in get_error_output(bag, *COLUMN_OPTIONS, "-o", f"{bag}/metadata.yaml")
    ros1_bag = Path(write_bag("ros1"))
    ros1_bag.write_bytes(ros1_bag.read_bytes()[:3000])
    assert "cannot read ros1.bag as a ROS bag" in get_error_output(ros1_bag, *COLUMN_OPTIONS)
    monkeypatch.setitem(sys.modules, "rosbags.typesys", None)
    assert '".[ros]"' in get_error_output(bag, *COLUMN_OPTIONS)
