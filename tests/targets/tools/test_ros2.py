"""Tests of the exported package, built by colcon and run by rclpy on Python 3.10 without netlmi.

Each test has a separate network namespace with only the loopback device. Multicast is off, and
127.0.0.1 is the only peer. A PID namespace ensures that no process outlives its test.
"""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from netlmi.export import export_bank
from tests.targets import bags
from tests.targets.cases import CASES, INJECTION_NAMES, get_runtime_options

pytestmark = pytest.mark.filterwarnings(
    "ignore::netlmi.LogWarning", "ignore::netlmi.runtime.TrafficWarning"
)
TOOLS_DIRECTORY = Path(__file__).parent
ROS_PREFIX = Path(os.environ.get("ROS_VENV", TOOLS_DIRECTORY.parents[2] / ".venv-ros")).absolute()
PYTHON = ROS_PREFIX / "bin/python"
ENVIRONMENT = {
    "PATH": f"{ROS_PREFIX}/bin:{os.environ['PATH']}:/usr/sbin:/sbin",
    "OPENBLAS_NUM_THREADS": "1",
    "AMENT_PREFIX_PATH": str(ROS_PREFIX),
    "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",  # which leaves it to the profile
    "FASTDDS_DEFAULT_PROFILES_FILE": str(TOOLS_DIRECTORY / "loopback.xml"),
    "FASTRTPS_DEFAULT_PROFILES_FILE": str(
        TOOLS_DIRECTORY / "loopback.xml"
    ),  # its name before Fast DDS 3
}
UNSHARE_COMMAND = [
    *("unshare", "--net", "--pid", "--fork", "--kill-child"),
    *([] if os.geteuid() == 0 else ["--map-root-user"]),
    *("sh", "-c", 'ip link set lo up multicast off && exec "$@"', "sh"),
]
CLOCK_TYPE = "rosgraph_msgs/msg/Clock"
SECOND = 10**9
VEHICLE = "graph, float32"


def run_isolated(command, workspace, *setup_files):
    """Run `command` in separate namespaces in `workspace`, after sourcing `setup_files`."""
    sources = "".join(f". {shlex.quote(str(path))} && " for path in setup_files)
    return subprocess.run(
        [*UNSHARE_COMMAND, "bash", "-c", f'{sources}exec "$@"', "bash", *command],
        cwd=workspace,
        env=ENVIRONMENT | {"HOME": str(workspace), "ROS_LOG_DIR": str(workspace)},
        capture_output=True,
        text=True,
        timeout=400,
    )


def run_node(export, directory, topics, actions, parameters=None, colcon_flags=()):
    """Build `export`, run its node as `tested`, and return its messages, log and exit status."""
    package = f"{export.prefix}_estimator"
    build = run_isolated(["colcon", "build", *colcon_flags], directory)
    assert build.returncode == 0, build.stdout + build.stderr
    prefix = directory / "install" / package
    command = [prefix / "lib" / package / "estimator", "--ros-args", "-r", "__node:=tested"]
    command += ["--params-file", prefix / "share" / package / "config/estimator.yaml"]
    for name, value in (parameters or {}).items():
        command += ["-p", f"{name}:={json.dumps(value)}"]
    script = {"command": list(map(str, command)), "topics": topics, "actions": actions}
    (directory / "script.json").write_text(json.dumps(script))
    setup_files = (ROS_PREFIX / "overlay/local_setup.bash", directory / "install/local_setup.bash")
    process = run_isolated(
        [PYTHON, TOOLS_DIRECTORY / "ros_player.py", directory], directory, *setup_files
    )
    log = (directory / "node.log").read_text() if (directory / "node.log").exists() else ""
    assert process.returncode == 0, process.stderr + log
    received = json.loads((directory / "received.json").read_text())
    # The kernel's own group, 224.0.0.1, is the only one that was joined.
    assert set(re.findall(r"^\t+([0-9A-F]{8})", received["groups"], re.M)) <= {"010000E0"}
    assert "Traceback" not in log, log
    return received | {"log": log}


def create_clock_action(time):
    message = bags.create_message(CLOCK_TYPE, bags.create_header(time).stamp)
    return ["publish", "/clock", bags.BagRecord(time, "/clock", message).data.hex()]


def build_playback_script(recording):
    """Return the topics and actions that play `recording`. Alternate topics are best-effort."""
    type_names = {record.topic: record.message.__msgtype__ for record in recording}
    topics = {topic: (type_name, k % 2) for k, (topic, type_name) in enumerate(type_names.items())}
    actions = []
    for k, record in enumerate(recording):
        if not k or record.time != recording[k - 1].time:
            actions.append(create_clock_action(record.time))
        actions.append(["publish", record.topic, record.data.hex()])
    final_advance = min(SECOND // 4, (recording[-1].time - recording[0].time) // 20)
    actions.append(create_clock_action(recording[-1].time + final_advance))
    return topics | {"/clock": (CLOCK_TYPE, False)}, actions


def tabulate_steps(received, part=slice(None)):
    """Return the steps in `received`, in the format of `bags.assert_matches_replay`."""
    vectors = [received[topic] for topic in ("estimate", "std", "error_bound") if received[topic]]
    table = {}
    for messages in list(zip(*vectors, strict=True))[part]:
        (stamp,) = {message["header"]["stamp"] for message in messages}
        table[stamp] = [number for message in messages for number in message["position"]]
    # The health is published whenever it changes, with the stamp of its step.
    changes = [
        (message["header"]["stamp"], message["status"][0]["level"] == 0)
        for message in received["/diagnostics"]
    ]
    for stamp, row in table.items():
        row.append([healthy for time, healthy in sorted(changes) if time <= stamp][-1])
    return table


def get_last_statuses(received):
    return {
        status["name"]: status | {"values": {v["key"]: v["value"] for v in status["values"]}}
        for status in received["/diagnostics"][-1]["status"]
    }


@pytest.mark.parametrize("name", CASES)
def test_node_matches_replay(get_case_bank, tmp_path, name):
    bank = get_case_bank(name)
    options = get_runtime_options(CASES[name].options)
    period = {} if bank.model.period else {"period": 0.1}
    columns = bags.list_point_columns(bank)
    recording = bags.generate_point_recording(bank, steps=100)
    result = bags.replay_bag(tmp_path, recording, bank, columns, **options, **period)

    export = export_bank(bank, tmp_path, target="ros2", columns=columns, **options)
    start = f"{result.start[:-9]}.{result.start[-9:]}"
    parameters = {"use_sim_time": True, "start": start} | period
    received = run_node(export, tmp_path, *build_playback_script(recording), parameters)
    bags.assert_matches_replay(tabulate_steps(received), result, bank)
    assert received["status"] == 0 and received["estimate"][0]["name"] == list(bank.model.outputs)
    flags = [message["data"] for message in received["healthy"]][-len(received["estimate"]) :]
    assert flags[: result.periods] == list(list(result.estimates.values())[-1])
    assert set(get_last_statuses(received)) >= {f"tested: signal {s}" for s in bank.model.sensors}


def test_node_restarts_after_clock_jumps(get_case_bank, tmp_path):
    """The drive is played twice, with no `start`. The clock jumps back between, and ahead after."""
    bank = get_case_bank(VEHICLE)
    recording = bags.generate_vehicle_recording()
    options = {"initial_error": [0.1, 0.1, 3, 3], "gate": 5}
    origin = {"origin": [48.0, 11.0, 500.0]}
    result = bags.replay_bag(tmp_path, recording, bank, bags.VEHICLE_COLUMNS, **options, **origin)
    assert 0 < result.healthy_periods < result.periods

    export = export_bank(bank, tmp_path, target="ros2", columns=bags.VEHICLE_COLUMNS, **options)
    topics, actions = build_playback_script(recording)
    actions = [
        *actions,
        *actions,
        ["wait_for_diagnostics"],
        create_clock_action(bags.EPOCH + 10**7 * SECOND),
    ]
    parameters = {"use_sim_time": True, "odometry": ["x=east", "y=north", "vx=v_east"]}
    parameters |= {"publish_tf": True} | origin
    received = run_node(export, tmp_path, topics, actions, parameters)
    half = len(received["estimate"]) // 2
    for part in (slice(half), slice(half, None)):
        bags.assert_matches_replay(tabulate_steps(received, part), result, bank)
    assert (
        "went back" in received["log"] and "jumped" in received["log"] and received["status"] == 0
    )
    assert received["healthy"][-1] == {"data": False}

    odometry = received["odometry"][-1]
    covariance = np.reshape(received["covariance"][-1]["position"], (4, 4))
    assert odometry["header"] == received["estimate"][-1]["header"]
    assert list(odometry["pose"]["pose"]["position"].values()) == pytest.approx(
        [24, 12, 0], abs=1.5
    )
    assert odometry["twist"]["twist"]["linear"]["x"] == received["state"][-1]["position"][2]
    assert odometry["pose"]["covariance"][0] == pytest.approx(
        received["std"][-1]["position"][0] ** 2
    )
    assert odometry["twist"]["covariance"][0] == covariance[2, 2]

    assert (odometry["header"]["frame_id"], odometry["child_frame_id"]) == (
        "map",
        "base_link_aligned",
    )
    (transform,) = received["/tf"][-1]["transforms"]
    assert transform == {
        "header": odometry["header"],
        "child_frame_id": odometry["child_frame_id"],
        "transform": {
            "translation": odometry["pose"]["pose"]["position"],
            "rotation": odometry["pose"]["pose"]["orientation"],
        },
    }

    statuses = get_last_statuses(received)
    assert statuses["tested: estimator"]["values"]["restarts"] == "2"
    dropped = statuses["tested: signal gps_east"]["values"]
    assert [count for key, count in dropped.items() if key.startswith("dropped")] == ["14"]
    messages = [message["status"][0]["message"] for message in received["/diagnostics"]]
    assert any("traffic gps_east" in text for text in messages) and "healthy" in messages


def test_symlink_install_runs_on_system_clock(get_case_bank, tmp_path):
    bank = get_case_bank("injection names")
    export = export_bank(
        bank,
        tmp_path,
        target="ros2",
        columns=bags.list_point_columns(bank),
        initial_error=5,
        online=True,
    )
    topics = {"/signal1": (bags.POINT_TYPE, False), "/tested/reset": ("std_msgs/msg/Empty", True)}
    actions = [["publish_stream", "/signal1", 2.0, 30], ["publish", "/tested/reset", "0001000000"]]
    received = run_node(export, tmp_path, topics, actions, {"gait": 5}, ["--symlink-install"])
    share_directory = tmp_path / "install" / f"{export.prefix}_estimator" / "share"
    assert (share_directory / f"{export.prefix}_estimator/launch/estimator.launch.py").is_file()
    last = received["estimate"][29]
    assert last["position"] == pytest.approx([12], abs=0.2) and received["status"] == 0
    stamps = [message["header"]["stamp"] for message in received["estimate"]]
    assert np.median(np.diff(stamps)) == SECOND // 10 and min(np.diff(stamps)) > 0
    assert received["state"][0]["name"][1] == INJECTION_NAMES["speed"]
    assert "gait is unknown" in received["log"] and "reset was requested" in received["log"]
    assert get_last_statuses(received)[f"tested: signal {INJECTION_NAMES['camera']}"]["level"] == 1


def test_tf_corrects_the_odom_frame(get_case_bank, tmp_path):
    """The cart's position is used as a yaw of 12 rad, and odom has the body at x = 3."""
    bank = get_case_bank("known inputs")
    recording = []
    for step in range(40):
        now = bags.EPOCH + step * SECOND // 10
        pose = bags.create_message(
            "geometry_msgs/msg/Transform",
            bags.create_message("geometry_msgs/msg/Vector3", 3.0, 0.0, 0.0),
            bags.create_message("geometry_msgs/msg/Quaternion", 0.0, 0.0, 0.0, 1.0),
        )
        entry = bags.create_message(
            "geometry_msgs/msg/TransformStamped", bags.create_header(now), "base_link", pose
        )
        recording.append(bags.BagRecord(now, "/signal1", bags.create_point(now, 2.0)))
        recording.append(
            bags.BagRecord(now, "/tf", bags.create_message("tf2_msgs/msg/TFMessage", [entry]))
        )
    export = export_bank(bank, tmp_path, target="ros2", columns=bags.list_point_columns(bank))
    parameters = {"use_sim_time": True, "initial": "first", "publish_tf": True}
    parameters |= {"odometry": ["yaw=position", "x=position"], "odom_frame_id": "a"}
    received = run_node(export, tmp_path, *build_playback_script(recording), parameters)
    transforms = [entry for message in received["/tf"] for entry in message["transforms"]]
    last = [entry for entry in transforms if entry["header"]["frame_id"] == "map"][-1]
    assert (
        last["child_frame_id"] == "a" and received["odometry"][-1]["child_frame_id"] == "base_link"
    )
    translation, rotation = (list(part.values()) for part in last["transform"].values())
    assert translation == pytest.approx([12 - 3 * np.cos(12), -3 * np.sin(12), 0])
    assert rotation == pytest.approx([0, 0, np.sin(6), np.cos(6)])


def test_deadband_topic_with_best_effort_publisher_is_reported(get_case_bank, tmp_path):
    bank = get_case_bank("deadband")
    export = export_bank(bank, tmp_path, target="ros2", columns=bags.list_point_columns(bank))
    for is_reliable in (True, False):
        topics = {"/signal0": (bags.POINT_TYPE, is_reliable)}
        received = run_node(export, tmp_path, topics, [["publish_stream", "/signal0", 0.0, 3]])
        assert ("best-effort publisher" in received["log"]) != is_reliable


def test_heading_pair_sets_orientation(get_case_bank, tmp_path):
    """The two outputs of the scheduled case stand for a cosine and a sine."""
    bank = get_case_bank("scheduled")
    export = export_bank(bank, tmp_path, target="ros2", columns=bags.list_point_columns(bank))
    parameters = {"use_sim_time": True, "odometry": ["x=offset"], "publish_tf": True}
    parameters |= {"heading": ["lateral", "preview"]}
    script = build_playback_script(bags.generate_point_recording(bank, steps=30))
    received = run_node(export, tmp_path, *script, parameters)
    yaw = np.arctan2(*received["estimate"][-1]["position"][::-1])
    (transform,) = received["/tf"][-1]["transforms"]
    orientation = received["odometry"][-1]["pose"]["pose"]["orientation"]
    assert list(orientation.values()) == pytest.approx([0, 0, np.sin(yaw / 2), np.cos(yaw / 2)])
    assert transform["transform"]["rotation"] == orientation
    assert transform["child_frame_id"] == "base_link" and "waiting speed" in received["log"]


def test_environment_has_python_3_10_and_no_netlmi(tmp_path):
    code = "import sys, importlib.util as u; print(sys.version_info[:2], u.find_spec('netlmi'))"
    assert run_isolated([PYTHON, "-c", code], tmp_path).stdout == "(3, 10) None\n"


def test_missing_columns_exit_with_hint(get_case_bank, tmp_path):
    export = export_bank(get_case_bank(VEHICLE), tmp_path, target="ros2")
    received = run_node(export, tmp_path, {}, [])
    assert received["status"] == 2 and "write the topic and the field" in received["log"]
