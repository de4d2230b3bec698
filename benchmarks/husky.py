"""The held-out errors of two models of a Husky robot, for docs/recordings.md.

Usage: python -m benchmarks.husky PATH, where PATH is test/test1.bag of robot_localization.
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.rosbag1 import Writer

import netlmi
from netlmi.logs.geometry import LocalFrame

CYCLE, OUTAGE = 30, 10  # seconds; each cycle ends with an outage of the GPS
ODOMETRY = "/husky_velocity_controller/odom:twist.twist"
GPS_COLUMNS = {"gps_east": "/fix:east", "gps_north": "/fix:north"}
COMMON_KEYS = """\
outputs: {names: [east, north]}
sensors:
  gps: {state: [east, north]}
"""
ODOMETRY_SPEC = """\
scheduling:
  speed: {range: -1.5..1.5, design_range: 0.15..1.1}
  yaw_rate: -0.6..0.6
plant:
  continuous: true
  period: 10Hz
  states: [east, north, cos_heading, sin_heading]
  A: [0 0 speed 0; 0 0 0 speed; 0 0 0 -yaw_rate; 0 0 yaw_rate 0]
"""
CONSTANT_VELOCITY_SPEC = """\
plant:
  continuous: true
  period: 10Hz
  states: [east, north, v_east, v_north]
  A: [0 0 1 0; 0 0 0 1; 0 0 0 0; 0 0 0 0]
  Bw: [0 0; 0 0; 1 0; 0 1]
"""
MODELS = {
    "odometry": (
        ODOMETRY_SPEC,
        GPS_COLUMNS | {"speed": f"{ODOMETRY}.linear.x", "yaw_rate": f"{ODOMETRY}.angular.z"},
    ),
    "constant velocity": (CONSTANT_VELOCITY_SPEC, GPS_COLUMNS),
}
HALVES = {"first": {"to": "50%"}, "second": {"from_": "50%"}}


def withhold_fixes(source: Path, target: Path) -> np.ndarray:
    """Copy the bag without the fixes in the outages. Return those as (stamp in ns, east, north)."""
    frame = LocalFrame()
    withheld = []
    with AnyReader([source]) as reader, Writer(target) as writer:
        connections = {
            connection.id: writer.add_connection(
                connection.topic, connection.msgtype, typestore=reader.typestore
            )
            for connection in reader.connections
        }
        for connection, time, data in reader.messages():
            if connection.topic == "/fix":
                fix = reader.deserialize(data, connection.msgtype)
                east, north, _ = frame.to_local(fix.latitude, fix.longitude, fix.altitude)
                if (time - reader.start_time) / 1e9 % CYCLE >= CYCLE - OUTAGE:
                    stamp = fix.header.stamp.sec * 10**9 + fix.header.stamp.nanosec
                    withheld.append((stamp, east, north))
                    continue
            writer.write(connections[connection.id], time, data)
    return np.array(withheld, dtype=float)


def compute_withheld_error(estimates: dict, withheld: np.ndarray) -> float:
    """Return the RMS distance between the `estimates` and the `withheld` fixes in their span."""
    times = estimates["time"].astype(float)
    fixes = withheld[(times[0] < withheld[:, 0]) & (withheld[:, 0] < times[-1])]
    positions = [np.interp(fixes[:, 0], times, estimates[name]) for name in ("east", "north")]
    return float(np.sqrt(np.mean(np.sum((fixes[:, 1:].T - positions) ** 2, axis=0))))


def print_results(bag: Path, directory: Path) -> None:
    """Fit each model on each half of `bag`, and print its errors on the other half."""
    gapped_bag, spec_path = directory / "gapped.bag", directory / "spec.yaml"
    withheld = withhold_fixes(bag, gapped_bag)
    reference = {"truth": bag, "truth_column": {"east": "/fix:east", "north": "/fix:north"}}
    for name, (text, columns) in MODELS.items():
        spec_path.write_text(text + COMMON_KEYS)
        for half, other_half in zip(HALVES, reversed(HALVES.values()), strict=True):
            options = {"column": columns, "initial": "first"}
            fit = netlmi.fit_spec(
                spec_path, bag, noise=True, margin=0.3, no_bounds=True, **options, **HALVES[half]
            )
            bank = netlmi.design(fit.spec)
            options |= other_half
            run = netlmi.replay(bank, bag, skip="5s", **options, **reference)
            designed, online = (
                compute_withheld_error(
                    netlmi.replay(bank, gapped_bag, online=online, **options).estimates, withheld
                )
                for online in (False, True)
            )
            print(
                f"{name}, fitted on the {half} half: certified {run.certified}, healthy "
                f"{run.healthy_periods / run.periods:.1%}, error {run.error.rms:.3f} m, bound "
                f"{bank.rms:.3f} m; withheld fixes {designed:.2f} m, online {online:.2f} m"
            )


if __name__ == "__main__":
    with TemporaryDirectory() as temporary_directory, warnings.catch_warnings(action="ignore"):
        print_results(Path(sys.argv[1]), Path(temporary_directory))
