"""ROS bags with unset stamps, invalid readings, truncated files and custom message types."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from netlmi import InputError, LogWarning
from tests.logs.reading import read_log

pytestmark = pytest.mark.filterwarnings("error::netlmi.LogWarning")

STORE = get_typestore(Stores.ROS2_HUMBLE)
DEFINITIONS = {
    "acme/msg/Gps": "builtin_interfaces/Time stamp\nInner inner",
    "acme/msg/Inner": "float64 X",
}
for name, text in DEFINITIONS.items():
    STORE.register(get_types_from_msg(text, name))
GPS_COLUMN = {"y": "/gps:point.x"}


def build_message(type_name, *fields, store=STORE):
    return store.types[type_name.replace("/", "/msg/")](*fields)


def build_header(seconds, frame="map", store=STORE):
    time = build_message("builtin_interfaces/Time", seconds, 0, store=store)
    return build_message("std_msgs/Header", *[0] * (store is not STORE), time, frame, store=store)


def build_point(stamp, x, frame="map", store=STORE):
    position = build_message("geometry_msgs/Point", x, 0, 0, store=store)
    return build_message(
        "geometry_msgs/PointStamped", build_header(stamp, frame, store), position, store=store
    )


def build_points(count, store=STORE):
    return [(t + 1, "/gps", build_point(t, t / 7, store=store)) for t in range(1, count + 1)]


def list_expected_rows(count):
    return [(t + 1, t, "y", t / 7) for t in range(1, count + 1)]


def write_bag(path, messages, storage="SQLITE3", compression=None):
    """Write `messages`, each a tuple (second, topic, message), to a ROS 2 bag at `path`."""
    writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        type_names = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {
            t: writer.add_connection(t, k, typestore=STORE) for t, k in type_names.items()
        }
        for t, topic, message in messages:
            writer.write(
                connections[topic], t * 10**9, STORE.serialize_cdr(message, type_names[topic])
            )
    return Path(path)


def execute_sql(bag, statement):
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as database, database:
        database.execute(statement)


def test_unset_stamp_falls_back_to_arrival():
    bag = write_bag("bag", [(t + 2, "/gps", build_point(t % 3 and t, t)) for t in range(5)])
    with pytest.warns(LogWarning, match="2 of 5 samples of y have a stamp of 0"):
        result = read_log(bag, column=GPS_COLUMN, unit="s")
    assert [row[:2] for row in result.rows] == [(2, 2), (3, 1), (4, 2), (5, 5), (6, 4)]
    assert result.log.sources["y"].stamp == "/gps:header.stamp or /gps:%time"


def test_fix_converts_to_metres_and_drop_count_respects_window():
    def build_fix(t, status):
        state = build_message("sensor_msgs/NavSatStatus", status, 1)
        position = (0.0 if status else 1.0, 1e-3 * t, 0.0)
        return build_message(
            "sensor_msgs/NavSatFix", build_header(t), state, *position, np.full(9, 4.0), 2
        )

    bag = write_bag("bag", [(t, "/fix", build_fix(t, -(t in (1, 3, 6)))) for t in range(1, 8)])
    columns = {"y": "/fix:east", "variance": "/fix:position_covariance[0]"}
    with pytest.warns(LogWarning, match="1 of 4 readings of y were dropped"):
        result = read_log(bag, column=columns, unit="s", from_="3s")
    metres_per_second = 111.3026  # a thousandth of a degree, at the latitude of 1°
    assert [row[3] for row in result.rows] == pytest.approx(
        np.array([2, 3, 5]) * metres_per_second, rel=1e-5
    )
    assert result.noise == [2, 2, 2]
    assert result.log.origin == (1, 2e-3, 0)
    assert result.log.sources["y"].dropped == {"no fix": 1}


def test_mixed_frames_warn_and_can_be_filtered():
    bag = write_bag("bag", [(t, "/gps", build_point(t, t, "ab"[t % 2])) for t in range(1, 5)])
    with pytest.warns(LogWarning, match="--where /gps:header.frame_id=b"):
        read_log(bag, column=GPS_COLUMN)
    result = read_log(
        bag, column=GPS_COLUMN, where="/gps:header.frame_id=b", scale="point.x=10", unit="s"
    )
    assert result.rows == [(1, 1, "y", 10), (3, 3, "y", 30)]
    with pytest.raises(InputError, match=r"no message that holds point.x, with header.frame_id=c"):
        read_log(bag, column=GPS_COLUMN, where="header.frame_id=c")
    with (
        pytest.raises(InputError, match="--where frame=b: there is no such column"),
        pytest.warns(),
    ):
        read_log(bag, column=GPS_COLUMN, where="frame=b")
    long_table_columns = ["sensor=/gps:header.frame_id", "value=/gps:point.x", "y=a", "z=b"]
    assert [row[2:] for row in read_log(bag, column=long_table_columns).rows[:2]] == [
        ("z", 1),
        ("y", 2),
    ]


def test_clock_mismatch_warning_suggests_time_column():
    bag = write_bag("bag", [(10**9 + t, "/gps", build_point(t, t)) for t in (1, 2)])
    with pytest.warns(LogWarning, match="--column time=header.stamp"):
        read_log(bag, column=GPS_COLUMN)
    result = read_log(bag, column=GPS_COLUMN | {"time": "header.stamp"}, unit="s")
    assert result.rows == [(1, 1, "y", 1), (2, 2, "y", 2)]


@pytest.mark.parametrize(
    "statement",
    [
        "DROP TABLE message_definitions",
        "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = ''",
    ],
)
def test_undefined_type_fails_only_when_requested(statement):
    stamp = build_message("builtin_interfaces/Time", 8, 0)
    bag = write_bag(
        "bag",
        [
            *build_points(2),
            (9, "/own", build_message("acme/Gps", stamp, build_message("acme/Inner", 2.5))),
        ],
    )
    assert read_log(bag, column="y=/own:inner.X", unit="s").rows == [(9, 8, "y", 2.5)]
    execute_sql(bag, statement)
    assert read_log(bag, column=GPS_COLUMN, unit="s").rows == list_expected_rows(2)
    with pytest.raises(InputError, match=r"pass --msg with Gps\.msg"):
        read_log(bag, column="y=/own:inner.X")
    Path("acme/msg").mkdir(parents=True)
    for name, text in DEFINITIONS.items():
        Path(f"{name}.msg").write_text(text, encoding="utf-16", newline="\r\n")
    with pytest.raises(InputError, match=r"Inner\.msg is not among"):
        read_log(bag, column="y=/own:inner.X", msg="acme/msg/Gps.msg")
    assert read_log(bag, column="y=/own:inner.X", msg="acme", unit="s").rows == [(9, 8, "y", 2.5)]
    with pytest.raises(InputError, match=r"/own: stamp, inner\.X"):
        read_log(bag, msg="acme")


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("compression", [None, "FILE", "MESSAGE"])
def test_bag_tolerates_special_path_and_unknown_metadata(storage, compression):
    bag = write_bag("bag", build_points(3), storage, compression).rename("run #2 at 50%41?")
    metadata = bag / "metadata.yaml"
    text = metadata.read_text()
    assert "offered_qos_profiles: []" in text
    metadata.write_text(text.replace("profiles: []", "profiles: [{history: keep_last, depth: 3}]"))
    (file,) = (path for path in bag.iterdir() if path != metadata)
    for source in (bag, file):
        assert read_log(source, column=GPS_COLUMN, unit="s").rows == list_expected_rows(3)


def test_split_bag_allows_file_without_topic():
    messages = build_points(4)
    parts = {0: messages[:2], 2: [(3, "/other", build_point(3, 0))], 10: messages[2:]}
    Path("split").mkdir()
    files = [
        Path(shutil.copy(write_bag(f"bag{k}", part) / f"bag{k}.db3", f"split/bag_{k}.db3"))
        for k, part in parts.items()
    ]
    with pytest.warns(LogWarning, match="bag_2.db3 holds nothing"):
        assert read_log(files, column=GPS_COLUMN, unit="s").rows == list_expected_rows(4)
    with pytest.warns(LogWarning, match="no valid metadata.yaml"):
        assert read_log("split", column=GPS_COLUMN, unit="s").rows == list_expected_rows(4)


def test_sqlite_bag_reads_write_ahead_log():
    bag = write_bag("bag", build_points(3))
    Path("crashed").mkdir()
    with closing(sqlite3.connect(bag / "bag.db3")) as database:
        last = database.execute("SELECT * FROM messages WHERE id = 3").fetchone()
        database.executescript("DELETE FROM messages WHERE id = 3; PRAGMA journal_mode = WAL")
        with database:
            database.execute("INSERT INTO messages VALUES (?, ?, ?, ?)", last)
        for name in ("bag.db3", "bag.db3-wal"):
            shutil.copy(bag / name, "crashed")
    with pytest.warns(LogWarning, match="crashed"):
        assert read_log("crashed", column=GPS_COLUMN, unit="s").rows == list_expected_rows(3)
    assert len(list(Path("crashed").iterdir())) == 2


@pytest.mark.parametrize(
    "bag_format", ["SQLITE3", "MCAP", "MCAP zstd", "ROS1", "ROS1 LZ4", "ROS1 BZ2"]
)
def test_truncated_bag_is_read_up_to_corruption(bag_format):
    storage, _, compression = bag_format.partition(" ")
    count = 3000 if bag_format == "MCAP zstd" else 600  # zstd decodes whole blocks of 128 kB
    if storage == "ROS1":
        store = get_typestore(Stores.ROS1_NOETIC)
        file = Path("run.bag.active")
        writer = rosbag1.Writer(file)
        writer.chunk_threshold = 4000
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
        with writer:
            connection = writer.add_connection(
                "/gps", "geometry_msgs/msg/PointStamped", typestore=store
            )
            for t, _, message in build_points(count, store):
                writer.write(
                    connection, t * 10**9, store.serialize_ros1(message, connection.msgtype)
                )
    else:
        file = next(
            write_bag("bag", build_points(count), storage, compression and "STORAGE").glob("bag.*")
        )
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 7 // 10])
    with pytest.warns(LogWarning, match="up to the first corrupt record"):
        rows = read_log(file, column=GPS_COLUMN, unit="s").rows
    assert len(rows) > count / 4 and rows == list_expected_rows(len(rows))


@pytest.mark.parametrize("missing_bytes", [1, 700, 2048, 4095, 4096, 9000, 15000])
def test_truncated_sqlite_bag_yields_message_prefix(missing_bytes):
    file = next(write_bag("bag", build_points(600)).glob("*.db3"))
    file.write_bytes(file.read_bytes()[:-missing_bytes])
    with pytest.warns(LogWarning, match="up to the first corrupt record"):
        rows = read_log(file, column=GPS_COLUMN, unit="s").rows
    assert len(rows) > 300 and rows == list_expected_rows(len(rows))
