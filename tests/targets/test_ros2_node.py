"""The ROS 2 node and its compiled estimator, without ROS."""

import functools
import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import RigidTransform, Rotation

from netlmi import InputError
from netlmi.export import export_bank
from netlmi.export.ros2.node.description import Description
from netlmi.export.ros2.node.diagnostics import (
    Level,
    find_unused_filters,
    list_faults,
    list_statuses,
)
from netlmi.export.ros2.node.estimator import Estimate, Estimator, Library, Sample
from netlmi.export.ros2.node.odometry import AXES, UNKNOWN_VARIANCE, compute_odometry, parse_axes
from netlmi.export.ros2.node.parameters import parse_parameters
from netlmi.export.ros2.node.supervisor import Supervisor
from netlmi.export.ros2.node.transforms import OdometryHistory, to_transform
from netlmi.runtime import Predictor
from tests.targets import bags
from tests.targets.bags import EPOCH, VEHICLE_COLUMNS, BagRecord

pytestmark = pytest.mark.filterwarnings(
    "ignore::netlmi.LogWarning", "ignore::netlmi.runtime.TrafficWarning"
)
SECOND = 10**9
CART = "known inputs"
VEHICLE = "graph, float32"
SCHEDULED = "scheduled"
SPEED_TOPIC, GAIN_TOPIC = "/signal3", "/signal4"


class Node:
    """A supervisor that records its warnings and published steps."""

    def __init__(self, library, parameters):
        self.settings = parse_parameters(library, parameters)
        self.warnings = []
        self.supervisor = Supervisor(self.settings.run, self.settings.sources, self.warnings.append)
        self.steps = {}

    def set_time(self, now, steady=None):
        self.supervisor.set_time(now, steady)
        for time in self.supervisor.advance():
            estimate = self.supervisor.run.estimator.read_estimate()
            self.steps[time] = [
                *estimate.outputs,
                *(estimate.std if self.settings.has_error_bars else []),
                *(estimate.error_bound if self.settings.has_error_bound else []),
                not list_faults(self.supervisor),
            ]

    def play_recording(self, recording, tick=1):
        for time, topic, message in recording:
            self.set_time(time - time % tick)
            self.supervisor.receive(topic, message)
        self.set_time(recording[-1].time + SECOND)
        return self.steps


@pytest.fixture(scope="module")
def build_library(get_case_bank, tmp_path_factory):
    """Return a function that compiles a case's export, and returns the arguments of `Library`."""

    @functools.cache
    def build(name, **options):
        directory = tmp_path_factory.mktemp("node")
        paths = export_bank(get_case_bank(name), directory, target="ros2", **options).files
        sources = [path for path in paths if path.suffix == ".c"]
        flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, *sources, "-o", directory / "estimator.so"], check=True)
        content = next(path for path in paths if path.suffix == ".json").read_bytes()
        return directory / "estimator.so", Description(**json.loads(content))

    return build


@pytest.fixture
def create_node(build_library, get_case_bank):
    def create(name, export_options=None, **parameters):
        library = Library(*build_library(name, **export_options or {}))
        return Node(library, {"columns": bags.list_point_columns(get_case_bank(name))} | parameters)

    return create


@pytest.mark.parametrize(
    ("name", "export_options", "parameters"),
    [
        (CART, {}, {"initial_error": 1.0}),
        (CART, {}, {"initial": [2.0, -1.0]}),
        (CART, {"online": True, "gate": 4}, {}),
        (CART, {}, {"initial_error": 1.0, "initial_inputs": [0.3]}),
        ("deadband", {}, {"initial_error": 1.0}),
    ],
    ids=str,
)
def test_estimates_match_replay(
    create_node, get_case_bank, tmp_path, name, export_options, parameters
):
    bank = get_case_bank(name)
    recording = bags.generate_point_recording(bank)
    options = export_options | parameters
    result = bags.replay_bag(tmp_path, recording, bank, bags.list_point_columns(bank), **options)
    assert 0 < result.healthy_periods < result.periods
    start = f"{result.start[:-9]}.{result.start[-9:]}"
    node = create_node(name, export_options, start=start, **options)
    bags.assert_matches_replay(node.play_recording(recording), result, bank)


def test_sample_after_step_uses_present_input(create_node, get_case_bank):
    """The cart has no D, but a sample stamped after its step depends on the input from then on."""
    bank = get_case_bank(CART)
    node = create_node(CART, {"online": True, "gate": 4})
    estimator = Estimator(node.settings.run.library, [0.5, 0, 0], None, None)
    estimator.step([Sample(1, 0.5, -0.4, np.nan)], [0.0], [20.0])
    states = []
    for u_now in (20.0, 0.0):
        predictor = Predictor(bank, online=True, gate=4)
        predictor.step([("beacon", 0.5, -0.4)], [0.0], u_now=[u_now])
        states.append(predictor.state)
    assert states[0] != pytest.approx(states[1], abs=1e-6)
    assert estimator.read_estimate().state == pytest.approx(states[0], abs=1e-12)


def test_per_sample_noise_matches_replay(create_node, get_case_bank, tmp_path):
    """Only the beacon reports its noise, so a step mixes samples with and without a noise RMS."""
    bank = get_case_bank(CART)
    recording = bags.generate_point_recording(bank)
    for index, entry in enumerate(recording):
        entry.message.point.y = 0.05 + 0.02 * (index % 7)
    columns = [*bags.list_point_columns(bank), "noise_rms=/signal1:point.y"]
    result = bags.replay_bag(tmp_path, recording, bank, columns, online=True, gate=4)
    node = create_node(CART, {"online": True, "gate": 4}, columns=columns)
    bags.assert_matches_replay(node.play_recording(recording), result, bank, skipped_count=10)


@pytest.mark.parametrize("first_time", [30_000_000, 7_030_000_000, EPOCH])
def test_start_and_first_estimate_match_replay(create_node, get_case_bank, tmp_path, first_time):
    """The bank has offsets, dead times, a D and correlated noises, which `first` must undo."""
    name = "dead time, D, correlated noises"
    bank = get_case_bank(name)
    recording = bags.generate_point_recording(bank, epoch=10 * SECOND)
    shift = first_time - recording[0].time
    recording = bags.generate_point_recording(bank, epoch=10 * SECOND + shift)
    recording = [entry for entry in recording if entry.message.header.stamp.sec >= 0]
    result = bags.replay_bag(
        tmp_path, recording, bank, bags.list_point_columns(bank), initial="first"
    )
    node = create_node(name, initial="first")
    bags.assert_matches_replay(node.play_recording(recording), result, bank, skipped_count=10)
    assert node.supervisor.start == int(result.start)


def test_phase_converges_to_replay_phase(create_node, get_case_bank, tmp_path):
    """The odometer allows no delay, so the steps must shift to after its latest arrival."""
    bank = get_case_bank(VEHICLE)
    recording = bags.generate_vehicle_recording(latency=20_000_000)[:128]
    options = {"initial": "first", "origin": [47.999, 11.0, 500.0]}
    # Only the first 128 rows count for the node, so the latest arrival is put among them.
    recording[5] = recording[5]._replace(time=EPOCH + 421_000_000)
    assert recording[5].topic == "/twist" and recording[5].message.header.stamp.nanosec == 523456789
    result = bags.replay_bag(tmp_path, recording, bank, VEHICLE_COLUMNS, **options)
    node = create_node(VEHICLE, columns=VEHICLE_COLUMNS, **options)
    steps = node.play_recording(recording)
    bags.assert_matches_replay(steps, result, bank, skipped_count=10)
    assert list(steps) == sorted(steps) and node.supervisor.start == int(result.start)
    assert result.counters["too_old"] == 0 and 110 < result.estimates["north"][10] < 115
    gps = next(s for s in list_statuses(node.supervisor) if s.name == "signal gps_east")
    assert [count for key, count in gps.values.items() if key.startswith("dropped")] == ["6"]


def test_coarse_simulated_clock_loses_no_sample(create_node):
    node = create_node(VEHICLE, columns=VEHICLE_COLUMNS, start=EPOCH / SECOND - 0.1)
    recording = bags.generate_vehicle_recording(seconds=5)
    node.play_recording([entry for entry in recording if entry.topic == "/twist"], tick=250_000_000)
    counters = node.supervisor.run.estimator.read_counters()
    assert counters["future"] == 0 and counters["applied"] == 100


def test_jump_of_simulated_time_restarts_the_run(create_node):
    node = create_node(VEHICLE, columns=VEHICLE_COLUMNS, initial_error=1)
    recording = bags.generate_vehicle_recording(seconds=6)
    node.set_time(0)
    node.supervisor.receive(*recording[0][1:])
    assert node.supervisor.run is None and "/clock" in node.warnings[0]
    first_steps = dict(node.play_recording(recording))
    node.steps.clear()
    np.testing.assert_equal(node.play_recording(recording), first_steps)
    assert node.supervisor.restart_count == 1 and "went back" in node.warnings[-1]

    node.steps.clear()
    node.set_time(EPOCH + 60 * SECOND)  # an outage, of which only the end is published
    assert 99 <= len(node.steps) <= 101 and list_statuses(node.supervisor)[0].level == Level.ERROR
    node.set_time(2 * EPOCH)
    assert list_faults(node.supervisor) == [("waiting", None)] and "jumped" in node.warnings[-1]


@pytest.mark.parametrize("jump", [-3600 * SECOND, 30_000_000, 10**8 * SECOND])
def test_setting_the_system_clock_changes_only_the_stamps(create_node, jump):
    steps_by_jump = []
    for offset in (0, jump):
        node = create_node(CART, initial_error=1)
        for step in range(60):
            steady = step * SECOND // 10
            now = EPOCH + steady + (offset if step >= 30 else 0)
            node.set_time(now, steady)
            node.supervisor.receive("/signal1", bags.create_point(now, np.sin(step / 20)))
        steps_by_jump.append(node.steps)
    baseline, jumped = steps_by_jump
    np.testing.assert_array_equal(list(jumped.values()), list(baseline.values()))
    assert list(jumped)[-1] == max(baseline) + jump and len(baseline) > 55
    assert node.supervisor.restart_count == 0 and "was set" in node.warnings[-1]


@pytest.mark.parametrize("stamp_error", [-SECOND, 1000 * SECOND])
def test_mistimed_input_fault_clears(create_node, stamp_error):
    node = create_node(CART)
    recording = []
    for step in range(400):
        now = EPOCH + step * SECOND // 10
        input_stamp = now + stamp_error * (step == 60)
        recording.append(BagRecord(now, "/signal1", bags.create_point(now, 0.5)))
        recording.append(BagRecord(now, "/signal2", bags.create_point(input_stamp, 0.0)))
    healthy = [row[-1] for row in node.play_recording(recording).values()]
    assert healthy[58] and not healthy[61] and healthy[398]
    assert list_statuses(node.supervisor)[0].values["mistimed_inputs"] == "1"


def generate_constant_recording(topics, steps):
    """Return the value 1 on each of `topics` in each of `steps`, which are periods of 0.1 s."""
    times = [EPOCH + step * SECOND // 10 for step in steps]
    return [BagRecord(t, topic, bags.create_point(t, 1.0)) for t in times for topic in topics]


@pytest.mark.parametrize("initial", ["first", [0.5, 0.0]], ids=str)
def test_scheduled_run_starts_with_last_variable_and_matches_replay(
    create_node, get_case_bank, tmp_path, initial
):
    bank = get_case_bank(SCHEDULED)
    recording = bags.generate_point_recording(bank)
    recording = [
        record for record in recording if record.topic != GAIN_TOPIC or record.time > EPOCH + SECOND
    ]
    options = {"initial": initial, "initial_error": 1.0}
    result = bags.replay_bag(tmp_path, recording, bank, bags.list_point_columns(bank), **options)
    node = create_node(SCHEDULED, scheduling_timeout=5, **options)
    steps = node.play_recording(recording)
    bags.assert_matches_replay(steps, result, bank, skipped_count=10 * (initial == "first"))
    assert node.supervisor.start == int(result.start) > EPOCH + SECOND // 2
    assert ("scheduling", "speed") in list_faults(node.supervisor)


def test_node_waits_for_recent_value_of_each_variable(create_node):
    node = create_node(SCHEDULED)
    assert list_faults(node.supervisor) == [("waiting", "speed"), ("waiting", "gain")]
    recording = generate_constant_recording(["/signal0", SPEED_TOPIC], range(5))
    recording[-1] = BagRecord(recording[-1].time, GAIN_TOPIC, bags.create_point(EPOCH, np.nan))
    assert not node.play_recording(recording)
    assert list_statuses(node.supervisor)[0].message.startswith("waiting gain (")
    assert not node.play_recording(generate_constant_recording([GAIN_TOPIC], range(30, 35)))
    assert list_faults(node.supervisor) == [("waiting", "speed")]
    assert node.play_recording(generate_constant_recording([GAIN_TOPIC, SPEED_TOPIC], [50]))


@pytest.mark.parametrize(("timeout", "is_stale"), [({}, True), ({"scheduling_timeout": 2}, False)])
def test_stale_variable_is_reported_and_voids_error_bound(create_node, timeout, is_stale):
    node = create_node(SCHEDULED, initial_error=1.0, **timeout)
    recording = generate_constant_recording(["/signal0", "/signal1", GAIN_TOPIC], range(120))
    recording += generate_constant_recording([SPEED_TOPIC], [*range(50), *range(65, 120)])
    rows = list(node.play_recording(sorted(recording, key=lambda record: record.time)).values())
    assert np.isfinite(rows[59]).all() and np.isinf(rows[60]).any() == is_stale
    assert np.isinf(rows[119]).any() == is_stale
    stale_faults = [fault for fault in list_faults(node.supervisor) if fault.kind == "stale"]
    assert stale_faults == [("stale", "speed")] * is_stale


def test_start_long_before_first_value_is_stale(create_node):
    node = create_node(SCHEDULED, start=EPOCH / SECOND - 3)
    node.play_recording(generate_constant_recording([GAIN_TOPIC, SPEED_TOPIC], range(5)))
    assert node.supervisor.run.list_stale_variables() == ["speed", "gain"]


def test_scheduling_variable_cannot_be_ignored(create_node):
    with pytest.raises(InputError, match="variable gain has no default"):
        create_node(SCHEDULED, ignore=["gain"])


def test_odometry_variance_uses_present_output_row(create_node):
    node = create_node(SCHEDULED, odometry=["y=preview"])
    node.play_recording(generate_constant_recording([GAIN_TOPIC, SPEED_TOPIC], [0]))
    estimator = node.supervisor.run.estimator
    estimate = estimator.read_estimate()
    arguments = node.supervisor.description, node.settings.pose.axes, estimate
    odometry = compute_odometry(*arguments, estimator.read_covariance(), has_body_velocities=False)
    assert odometry.pose_covariance[1, 1] == pytest.approx(estimate.std[1] ** 2)


def test_float32_input_overflow_restarts_run(create_node):
    node = create_node(CART, {"float32": True})
    node.play_recording([BagRecord(EPOCH, "/signal2", bags.create_point(EPOCH, 1e300))])
    assert list_faults(node.supervisor) == [("waiting", None)]
    assert "known inputs must be finite" in node.warnings[-1]


def test_diagnostics_explain_dropped_samples(create_node):
    node = create_node(CART)
    times = EPOCH + np.arange(60) * (SECOND // 10)
    node.play_recording(
        [BagRecord(t, "/signal1", bags.create_point(t - 5 * SECOND, 0.5)) for t in times.tolist()]
    )
    overall, _, beacon, _ = list_statuses(node.supervisor)
    assert "beacon: most samples are too old" in overall.values["warnings"]
    assert beacon.values["too_old"] == overall.values["too_old"] == "60"


def test_missing_field_raises_fault(create_node):
    node = create_node(CART, columns=["camera=/a:point.w", "beacon=/a:point.x"], ignore=["force"])
    node.play_recording([BagRecord(EPOCH, "/a", bags.create_point(EPOCH, 1.0))])
    overall, camera, beacon = list_statuses(node.supervisor)
    assert overall.level == camera.level == Level.ERROR and "point.x" in camera.message
    assert "unreadable camera" in overall.message and beacon.values["received"] == "1"


def test_filters_scales_and_stamps_use_run_syntax(create_node):
    node = create_node(
        CART,
        columns=["beacon=/a:point.x", "camera=/b:point.x", "stamp=/a:point.y"],
        ignore="force",
        scale=["beacon=1/4"],
        where=["/b:header.frame_id=z"],
    )
    camera, beacon = (source.reader for source in node.supervisor.sources)
    message = bags.create_point(EPOCH, 2.0)
    message.point.y = 12.5
    assert camera.read(message) is None and beacon.read(message)[:2] == (0.5, 12_500_000_000)


def test_geodetic_fields_are_converted_and_unused_filter_is_reported(create_node):
    node = create_node(
        CART,
        columns=["beacon=/a:north", "stamp=%time"],
        ignore=["force", "camera"],
        geodetic=["point.x,point.y"],
        scale=["point.x=1e-7"],
        origin="48,0",
        where=["header.frame_id=a", "frame=b"],
    )
    message = bags.create_point(5, 480_000_100.0)
    node.play_recording([BagRecord(EPOCH, "/a", message)])
    assert node.supervisor.run.estimator.read_counters()["applied"] == 1
    assert node.supervisor.sources[0].reader.read(message).value == pytest.approx(1.112, abs=1e-3)
    assert find_unused_filters(node.supervisor.sources) == ["frame"]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"columns": ["camera=/a:x"]}, "no column for beacon, force"),
        ({"columns": ["camera=TOPIC:FIELD"]}, "write the topic"),
        ({"columns": ["camera=/a:x", "camera=/b:x"]}, "already"),
        ({"columns": ["camra=/a:x"]}, "NAME is one of"),
        ({"columns": ["arrival=/a:x"]}, "NAME is one of"),
        ({"columns": ["stamp=/a:x"]}, "no sensor is read"),
        ({"columns": 3}, "list of strings"),
        ({"scale": ["speed=2"]}, "no sensor, input or column"),
        ({"where": ["/other:a=2"]}, "no sensor is read"),
        ({"online": True}, "netlmi export --online"),
        ({"gate": 5.0}, "netlmi export --gate"),
        ({"initial": [1.0]}, "finite number for each"),
        ({"initial_error": -1}, "not negative"),
        ({"initial_inputs": [1.0, 2.0]}, "finite number for each of force"),
        ({"period": 0.2}, "plant.period is 0.1"),
        ({"start": "soon"}, "time in seconds"),
        ({"odometry": ["x=nowhere"]}, "AXIS=NAME"),
        ({"velocity_frame": "map"}, "world or body"),
        ({"scheduling_timeout": 0.01}, "at least the period"),
        ({"heading": ["position"]}, "a cosine and a sine"),
        ({"heading": ["position", "position"]}, "a cosine and a sine"),
        ({"heading": ["position", "speed"], "odometry": "yaw=speed"}, "both set"),
        ({"publish_tf": "yes"}, "true or false"),
        ({"publish_tf": True}, "axes of the pose"),
        ({"publish_tf": True, "odometry": "x=position", "odom_frame_id": "odom"}, "axis yaw"),
    ],
    ids=str,
)
def test_invalid_parameter_is_rejected_at_startup(create_node, parameters, message):
    with pytest.raises(InputError, match=message):
        create_node(CART, **parameters)


def test_library_of_another_export_is_rejected(build_library):
    path, _ = build_library(CART)
    _, description = build_library(CART, online=True, gate=4)
    with pytest.raises(InputError, match="colcon build"):
        Library(path, description)


@pytest.mark.parametrize(
    ("parameters", "child_frame_id"),
    [
        ({"odometry": ["x=position", "vx=speed"]}, "base_link_aligned"),
        ({"odometry": ["yaw=position", "vyaw=speed"]}, "base_link"),
        ({"odometry": ["vx=speed"], "velocity_frame": "body"}, "base_link"),
    ],
    ids=str,
)
def test_default_frames_follow_rep_105(create_node, parameters, child_frame_id):
    pose = create_node(CART, **parameters).settings.pose
    assert (pose.frame_id, pose.child_frame_id) == ("map", child_frame_id)


def test_odometry_covariance_matches_estimate(build_library):
    _, description = build_library(CART)
    axes = parse_axes(description, ["vy=speed", "x=position", "z=beacon_bias"])
    covariance = np.ravel([[4, 1, np.inf], [1, 9, np.inf], [np.inf] * 3])
    estimate = Estimate([11.0], [], [], [1.0, 2.0, 3.0])
    odometry = compute_odometry(description, axes, estimate, covariance, has_body_velocities=False)
    assert [*odometry.pose, *odometry.twist] == [11, 0, 3, 0, 0, 0, 0, 2, 0, 0, 0, 0]
    unknown = UNKNOWN_VARIANCE
    np.testing.assert_array_equal(odometry.pose_covariance, np.diag([4, *[unknown] * 5]))
    np.testing.assert_array_equal(odometry.twist_covariance, np.diag([unknown, 9, *[unknown] * 4]))


def test_heading_pair_is_found_by_name_or_parameter(build_library):
    description = replace(build_library(CART)[1], states=["sin_a", "cos_a", "cos_b"])
    assert parse_axes(description, []) == {"yaw": (2, 1)}
    assert parse_axes(description, [], ["cos_b", "position"]) == {"yaw": (3, 0)}
    assert parse_axes(description, ["yaw=cos_b"]) == {"yaw": (3,)}
    assert parse_axes(description, [], ["none"]) == {}
    with pytest.raises(InputError, match=r"\[cos_a, sin_a\] or \[cos_b, sin_b\]"):
        parse_axes(replace(description, outputs=["sin_b"]), ["x=cos_a"])


def test_heading_and_covariance_match_sampled_angles(build_library):
    rng = np.random.default_rng(0)
    description = replace(build_library(CART)[1], states=["east", "cos_a", "sin_a"])
    axes = parse_axes(description, ["x=east"])
    state = np.array([5, 0.8 * np.cos(2.5), 0.8 * np.sin(2.5)])
    root = 0.01 * np.array([[1, 0, 0], [2, 1, 0], [1, -2, 3]])

    def compute_pose(state, scale):
        estimate = Estimate([0.0], [], [], state.tolist())
        covariance = scale**2 * (root @ root.T).ravel()
        return compute_odometry(description, axes, estimate, covariance, has_body_velocities=False)

    odometry = compute_pose(state, 1)
    east, cosine, sine = (state + rng.standard_normal((40_000, 3)) @ root.T).T
    assert odometry.pose == pytest.approx([5, 0, 0, 0, 0, 2.5])
    expected = np.cov(east, np.arctan2(sine, cosine))
    np.testing.assert_allclose(odometry.pose_covariance[::5, ::5], expected, rtol=0.04)
    for uncertain in (compute_pose(state, 30), compute_pose(0 * state, 0)):
        assert uncertain.pose_covariance[5, 5] == UNKNOWN_VARIANCE


def compute_body_twists(states):
    """Return the twists of rows of twelve axes, from scipy's rotations over a short time."""
    rotations = Rotation.from_euler("xyz", states[:, 3:6])
    next_rotations = Rotation.from_euler("xyz", states[:, 3:6] + 1e-7 * states[:, 9:])
    angular = (rotations.inv() * next_rotations).as_rotvec() / 1e-7
    return np.hstack([rotations.inv().apply(states[:, 6:9]), angular])


def test_twist_and_covariance_are_in_child_frame(build_library):
    rng = np.random.default_rng(0)
    state = np.array([1, 2, 3, 0.3, -0.8, 2.0, 4, -5, 6, 0.7, 0.8, -0.9])
    root = 0.003 * rng.standard_normal((12, 12))
    description = replace(build_library(CART)[1], outputs=["y"], states=list(AXES), Cy=[[[0] * 12]])
    axes = parse_axes(description, [f"{axis}={axis}" for axis in AXES])
    arguments = (
        description,
        axes,
        Estimate([0.0], [], [], state.tolist()),
        (root @ root.T).ravel(),
    )

    odometry = compute_odometry(*arguments, has_body_velocities=False)

    np.testing.assert_allclose(odometry.twist, compute_body_twists(state[None])[0], atol=1e-6)
    twists = compute_body_twists(state + rng.standard_normal((40_000, 12)) @ root.T)
    scales = np.outer(twists.std(axis=0), twists.std(axis=0))
    np.testing.assert_allclose(
        odometry.twist_covariance / scales, np.cov(twists.T) / scales, atol=0.03
    )
    assert compute_odometry(*arguments, has_body_velocities=True).twist.tolist() == [*state[6:]]


def test_correction_composed_with_odometry_gives_the_pose():
    def to_scipy(transform):
        rotation = Rotation.from_quat(transform.rotation)
        return RigidTransform.from_components(transform.translation, rotation)

    pose = to_transform(np.array([1, 2, 3, 0.3, -0.8, 2.0]))
    odometry = to_transform(np.array([-4, 5, 0.5, -0.1, 0.2, -1.0]))
    assert pose.rotation == pytest.approx(Rotation.from_euler("xyz", [0.3, -0.8, 2.0]).as_quat())
    history = OdometryHistory()
    assert history.compute_correction(EPOCH, pose) is None
    for offset, transform in [(-50, pose), (10, odometry), (70, pose)]:
        history.add_transform(EPOCH + offset * 10**6, transform)
    composed = to_scipy(history.compute_correction(EPOCH, pose)) * to_scipy(odometry)
    np.testing.assert_allclose(composed.as_matrix(), to_scipy(pose).as_matrix(), atol=1e-12)
    assert history.compute_correction(EPOCH + SECOND, pose) is None
