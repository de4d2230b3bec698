"""Synthetic recordings for the ROS node, and their replay as bags."""

from typing import Any, NamedTuple

import numpy as np
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

import netlmi
from tests.targets.cases import generate_traffic, list_signals

TYPE_STORE = get_typestore(Stores.ROS2_HUMBLE)
EPOCH = 1_740_830_400_123_456_789
POINT_TYPE = "geometry_msgs/msg/PointStamped"

VEHICLE_COLUMNS = [
    "gps_east=/fix:east",
    "gps_north=/fix:north",
    "odo_east=/twist:twist.linear.x",
    "odo_north=/twist:twist.linear.y",
]


class BagRecord(NamedTuple):
    time: int
    topic: str
    message: Any

    @property
    def data(self):
        return bytes(TYPE_STORE.serialize_cdr(self.message, self.message.__msgtype__))


def create_message(type_name, *fields):
    return TYPE_STORE.types[type_name](*fields)


def create_header(stamp):
    return create_message(
        "std_msgs/msg/Header",
        create_message("builtin_interfaces/msg/Time", *divmod(stamp, 10**9)),
        "a",
    )


def create_point(stamp, value):
    return create_message(
        POINT_TYPE, create_header(stamp), create_message("geometry_msgs/msg/Point", value, 0.0, 0.0)
    )


def list_point_columns(bank):
    return [f"{name}=/signal{k}:point.x" for k, name in enumerate(list_signals(bank))]


def generate_point_recording(bank, steps=150, epoch=EPOCH):
    """Return a recording with one topic per signal, and random arrival times within periods."""
    rng = np.random.default_rng(3)
    traffic = generate_traffic(bank, steps=steps, period=bank.model.period or 0.1)
    period = round(traffic.period * 1e9)
    first_input = len(bank.model.sensors)
    recording = []
    for step in range(1, steps):
        now = epoch + step * period
        for i, value, stamp in traffic.samples[step]:
            stamp = epoch + round(stamp * 1e9)
            time_before_step = int(rng.integers(period // 2)) if stamp < now - period // 2 else 0
            # Omit future stamps: in simulated time the node defers them, unlike `replay`.
            if stamp < now + period // 2:
                recording.append(
                    BagRecord(now - time_before_step, f"/signal{i}", create_point(stamp, value))
                )
        for k, value in enumerate([*traffic.u[step], *traffic.get_scheduling(step)], first_input):
            time = now + period // 3
            recording.append(
                BagRecord(time, f"/signal{k}", create_point(time - period // 5, value))
            )
    return sorted(recording, key=lambda record: record.time)


def generate_vehicle_recording(seconds=12, latency=0):
    """Return a drive to the north-east, with some invalid fixes and a GPS outage."""
    rng = np.random.default_rng(4)
    recording = []
    for step in range(10 * seconds):
        now = EPOCH + step * 10**8
        speeds = create_message("geometry_msgs/msg/Vector3", *rng.normal([2, 1, 0], 0.03))
        twist = create_message("geometry_msgs/msg/Twist", speeds, speeds)
        message = create_message("geometry_msgs/msg/TwistStamped", create_header(now), twist)
        delay = int(rng.integers(latency // 2, latency + 1))
        recording.append(BagRecord(now + delay, "/twist", message))
        if step % 3 or 70 < step < 90:
            continue
        east, north = np.array([0.2, 0.1]) * step + rng.normal(0, 0.3, 2)
        has_fix = step % 15 != 6
        status = create_message("sensor_msgs/msg/NavSatStatus", 0 if has_fix else -1, 1)
        coordinates = (48 + north / 111_190, 11 + east / 74_625 + (0 if has_fix else 1), 500.0)
        fix = create_message(
            "sensor_msgs/msg/NavSatFix", create_header(now), status, *coordinates, np.zeros(9), 0
        )
        recording.append(BagRecord(now + int(rng.integers(11, 25)) * 10**7, "/fix", fix))
    return sorted(recording, key=lambda record: record.time)


def replay_bag(directory, recording, bank, columns, **options):
    """Write `recording` as a bag in `directory`, and return the result of `netlmi.replay`."""
    with Writer(directory / "bag", version=9) as writer:
        connections = {}
        for record in recording:
            if record.topic not in connections:
                type_name = record.message.__msgtype__
                connections[record.topic] = writer.add_connection(
                    record.topic, type_name, typestore=TYPE_STORE
                )
            writer.write(connections[record.topic], record.time, record.data)
    return netlmi.replay(bank, directory / "bag", column=columns, health=True, **options)


def assert_matches_replay(steps, result, bank, skipped_count=0):
    """Assert that `steps` match `result`. They map each time to outputs, std, bounds and health."""
    period = round((bank.model.period or 0.1) * 1e9)
    times = [int(result.start) + period * t for t in range(1, result.periods + 1)][skipped_count:]
    assert len(times) > 50 and set(times) <= set(steps)
    columns = [
        values for name, values in result.estimates.items() if name not in ("period", "time")
    ]
    del columns[-2]  # certified
    expected = np.column_stack(columns).astype(float)[skipped_count:]
    actual = np.array([steps[time] for time in times])
    assert actual.shape == expected.shape
    is_bound = np.zeros(len(columns), bool)
    is_bound[2 * len(bank.model.outputs) : -1] = True
    np.testing.assert_allclose(actual[:, ~is_bound], expected[:, ~is_bound], rtol=1e-9, atol=1e-9)
    # As in the C's self-test: rounding breaks the ties between the bound's generators.
    np.testing.assert_allclose(actual[:, is_bound], expected[:, is_bound], rtol=0.1)
