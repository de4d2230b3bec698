"""The rclpy node: its subscriptions, clock and log."""

import json
import time
from functools import partial
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import rclpy
from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import Empty

from netlmi.errors import InputError
from netlmi.export.ros2.node.description import Description
from netlmi.export.ros2.node.diagnostics import (
    describe_faults,
    find_unused_filters,
    format_seconds,
    list_faults,
    list_statuses,
)
from netlmi.export.ros2.node.estimator import Fault, Library
from netlmi.export.ros2.node.parameters import PARAMETER_NAMES, parse_parameters
from netlmi.export.ros2.node.publishers import Publishers
from netlmi.export.ros2.node.supervisor import Supervisor

_QUEUE_DEPTH = 1000  # messages of one topic
_DISCOVERY_INTERVAL = 0.1  # seconds between two queries for a topic's type
_DIAGNOSTICS_INTERVAL = 1.0  # seconds, unless the faults change
_MAX_CLOCK_READ_TIME = 500_000  # nanoseconds, within which two clocks count as read at once
_ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides")


def main() -> int:
    """Run the node until ROS shuts down, and return the exit status."""
    directory = Path(__file__).parent
    description = Description(**json.loads((directory / "description.json").read_bytes()))
    rclpy.init()
    node = rclpy.create_node(directory.name, automatically_declare_parameters_from_overrides=True)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        library = Library(directory / f"_estimator{EXTENSION_SUFFIXES[0]}", description)
        estimator_node = EstimatorNode(node, library)
        # A timer would have to be reset for each change of phase and each jump of the clock.
        while rclpy.ok():
            executor.spin_once(timeout_sec=estimator_node.process_due_work())
    except InputError as error:
        node.get_logger().fatal(str(error))
        return error.exit_status
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    except Exception:
        if rclpy.ok():  # otherwise a signal has shut ROS down in the middle of a call
            raise
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
    return 0


class EstimatorNode:
    """Connects a `Supervisor` to the topics, the clock and the log of an rclpy node."""

    def __init__(self, node: Any, library: Library) -> None:
        self._node = node
        self._logger = node.get_logger()
        self._settings = parse_parameters(library, self._read_parameters())
        self._supervisor = Supervisor(self._settings.run, self._settings.sources, self._warn)
        self._publishers = Publishers(node, self._settings)
        self._unsubscribed_topics = {source.topic for source in self._settings.sources}
        self._next_discovery = 0.0
        self._next_diagnostics = 0.0
        self._reported_faults: list[Fault] | None = None
        self._logged_messages: set[str] = set()
        self._now = 0
        self._is_simulated = False
        if self._settings.pose.axes and not self._settings.has_error_bars:
            self._warn("The odometry has no covariance. Set initial_error to get one.")
        node.create_subscription(Empty, "~/reset", self._reset, 1)
        node.add_on_set_parameters_callback(_reject_parameter_changes)

    def _read_parameters(self) -> dict[str, Any]:
        values = {}
        for name, parameter in self._node.get_parameters_by_prefix("").items():
            if name in PARAMETER_NAMES and parameter.value is not None:
                values[name] = parameter.value
            elif name not in PARAMETER_NAMES and not name.startswith(_ROS_PARAMETERS):
                known_names = ", ".join(PARAMETER_NAMES)
                self._warn(f"The parameter {name} is unknown. The node takes {known_names}.")
        return values

    def process_due_work(self) -> float:
        """Run the steps and reports that are due, and return the seconds until the next."""
        supervisor = self._supervisor
        self._read_clock()
        for step_time in supervisor.advance():
            assert supervisor.run is not None
            faults = list_faults(supervisor)
            self._publishers.publish_healthy(not faults)
            self._publishers.publish_estimate(supervisor.run.estimator, step_time)
            if faults != self._reported_faults:
                self._report_status(faults, step_time)

        steady_time = time.monotonic()
        if self._unsubscribed_topics and steady_time >= self._next_discovery:
            self._next_discovery = steady_time + _DISCOVERY_INTERVAL
            self._subscribe_to_topics()
        has_stopped = supervisor.run is None and self._reported_faults != list_faults(supervisor)
        if has_stopped:
            self._publishers.publish_healthy(False)
        if has_stopped or steady_time >= self._next_diagnostics:
            self._report_status(list_faults(supervisor), self._now)

        self._read_clock()
        timeout = supervisor.time_to_next_step
        if timeout is None or self._is_simulated:  # each message of /clock ends the wait
            return _DISCOVERY_INTERVAL
        return min(timeout / 1e9, _DISCOVERY_INTERVAL)

    def _read_clock(self) -> None:
        clock = self._node.get_clock()
        self._is_simulated = clock.ros_time_is_active
        if self._is_simulated:
            self._now = clock.now().nanoseconds
            self._supervisor.set_time(self._now)
            return
        # A pause between reading the two clocks would appear as a clock jump, so retry.
        for _ in range(100):
            steady_time = _read_steady_clock()
            self._now = clock.now().nanoseconds
            if _read_steady_clock() - steady_time < _MAX_CLOCK_READ_TIME:
                break
        self._supervisor.set_time(self._now, steady_time)

    def _subscribe_to_topics(self) -> None:
        """Subscribe to each topic whose type has become known."""
        types_by_topic = dict(self._node.get_topic_names_and_types())
        for topic in sorted(self._unsubscribed_topics):
            type_names = types_by_topic.get(self._resolve_topic(topic))
            if type_names and (reliability := self._choose_reliability(topic)) is not None:
                profile = QoSProfile(depth=_QUEUE_DEPTH, reliability=reliability)
                message_type = _import_message_type(topic, type_names[0])
                callback = partial(self._receive_message, topic)
                self._node.create_subscription(message_type, topic, callback, profile)
                self._unsubscribed_topics.remove(topic)

    def _choose_reliability(self, topic: str) -> Any:
        """Return the policy of the subscription to `topic`, or None to wait for a publisher.

        Best effort matches every publisher. A deadband sensor needs a reliable subscription,
        because the estimator cannot distinguish a lost message from an unchanged reading.
        """
        has_deadband = dict(enumerate(self._supervisor.description.has_deadband))
        if not any(s.topic == topic and has_deadband.get(s.signal) for s in self._settings.sources):
            return ReliabilityPolicy.BEST_EFFORT
        publishers = self._node.get_publishers_info_by_topic(self._resolve_topic(topic))
        if not publishers:
            return None
        if all(info.qos_profile.reliability == ReliabilityPolicy.RELIABLE for info in publishers):
            return ReliabilityPolicy.RELIABLE
        self._warn(
            f"{topic} has a deadband sensor, but a best-effort publisher. The bounds do not hold "
            "if a message is lost. Make the publisher reliable."
        )
        return ReliabilityPolicy.BEST_EFFORT

    def _resolve_topic(self, topic: str) -> str:
        try:
            return str(self._node.resolve_topic_name(topic))
        except Exception as error:  # rclpy has several exception types for an invalid name
            raise InputError(f"{topic!r} is not the name of a topic: {error}") from None

    def _receive_message(self, topic: str, message: Any) -> None:
        self._read_clock()
        self._supervisor.receive(topic, message)

    def _reset(self, _: Any) -> None:
        self._supervisor.restart("A reset was requested")

    def _report_status(self, faults: list[Fault], stamp: int) -> None:
        supervisor = self._supervisor
        self._next_diagnostics = time.monotonic() + _DIAGNOSTICS_INTERVAL
        self._publishers.publish_diagnostics(list_statuses(supervisor), stamp)
        if faults != self._reported_faults:
            self._reported_faults = faults
            self._logger.info(describe_faults(supervisor, faults))
        errors = list(supervisor.read_errors.values())
        for field in find_unused_filters(supervisor.sources):
            errors.append(f"where: no message has a field {field}.")
        notices = []
        if supervisor.start is not None:
            notices.append(f"The steps count from {format_seconds(supervisor.start)} s.")
        if (origin := self._settings.local_frame.origin) is not None:
            notices.append(f"The origin is {','.join(map(repr, origin))}.")
        for error in errors:
            if error not in self._logged_messages:
                self._logger.error(error)
        for notice in notices:
            if notice not in self._logged_messages:
                self._logger.info(notice)
        self._logged_messages = {*errors, *notices}

    def _warn(self, message: str) -> None:
        self._logger.warning(message)


def _import_message_type(topic: str, type_name: str) -> Any:
    """Return the class of a type such as "sensor_msgs/msg/Imu"."""
    module, _, class_name = type_name.replace("/", ".").rpartition(".")
    try:
        return getattr(import_module(module), class_name)
    except (ImportError, AttributeError):
        raise InputError(
            f"{topic} has the type {type_name}, which cannot be imported. Source the workspace "
            "that defines it."
        ) from None


def _reject_parameter_changes(parameters: list[Any]) -> Any:
    if any(parameter.name in PARAMETER_NAMES for parameter in parameters):
        reason = "The estimator reads its parameters once, when it starts."
        return SetParametersResult(successful=False, reason=reason)
    return SetParametersResult(successful=True)


def _read_steady_clock() -> int:
    """Return nanoseconds of a clock that is never set. On Linux it also counts during suspend."""
    boot_time = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic_ns() if boot_time is None else time.clock_gettime_ns(boot_time)
