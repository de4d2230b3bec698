"""Starts a node, publishes a scripted sequence to it, and saves its output. Run by test_ros2.py.

It exits unless it is in a network namespace that has only the loopback device.
"""

import json
import signal
import socket
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

if [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("This script requires a separate network namespace with only the loopback device.")

import rclpy
from rclpy.qos import QoSProfile, ReliabilityPolicy

TIMEOUT = 120  # seconds, after which a wait has failed
OUTPUT_TYPES = {
    **dict.fromkeys(
        ["estimate", "std", "error_bound", "state", "covariance"], "sensor_msgs/JointState"
    ),
    "healthy": "std_msgs/Bool",
    "odometry": "nav_msgs/Odometry",
    "/tf": "tf2_msgs/TFMessage",
    "/diagnostics": "diagnostic_msgs/DiagnosticArray",
}


def import_message_type(name):
    package, *_, type_name = name.split("/")
    return getattr(import_module(f"{package}.msg"), type_name)


def to_json_value(value):
    """Convert a message or field `value` to JSON types, with times in nanoseconds."""
    if hasattr(value, "nanosec"):
        return value.sec * 10**9 + value.nanosec
    if hasattr(value, "get_fields_and_field_types"):
        return {
            name: to_json_value(getattr(value, name)) for name in value.get_fields_and_field_types()
        }
    if isinstance(value, bytes):
        return value[0]
    if hasattr(value, "tolist"):
        return value.tolist()
    return [to_json_value(item) for item in value] if isinstance(value, list) else value


class Player:
    def __init__(self, script, process):
        self.process = process
        self.node = rclpy.create_node("player")
        self.received = {topic: [] for topic in OUTPUT_TYPES}
        for topic, type_name in OUTPUT_TYPES.items():
            name = topic if topic.startswith("/") else f"/tested/{topic}"
            self.node.create_subscription(
                import_message_type(type_name), name, self.received[topic].append, 10_000
            )
        self.publishers = {}
        for topic, (type_name, is_reliable) in script["topics"].items():
            policy = ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT
            profile = QoSProfile(depth=100, reliability=policy)
            self.publishers[topic] = self.node.create_publisher(
                import_message_type(type_name), topic, profile
            )
        self.service_type = import_module("rcl_interfaces.srv").GetParameters
        self.client = self.node.create_client(self.service_type, "/tested/get_parameters")
        self.executor = rclpy.executors.SingleThreadedExecutor()
        self.executor.add_node(self.node)

    def wait_until(self, condition, on_poll=lambda: None):
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            if self.process.poll() is not None:
                raise ChildProcessError
            assert time.monotonic() < deadline, "timed out waiting for the node"
            on_poll()
            self.executor.spin_once(timeout_sec=0.02)

    def connect(self):
        self.wait_until(self.client.service_is_ready)
        # This process subscribes to /tf itself.
        self.wait_until(
            lambda: all(
                publisher.get_subscription_count() > (topic == "/tf")
                for topic, publisher in self.publishers.items()
            )
        )
        self.wait_for_diagnostics()

    def wait_for_diagnostics(self):
        """Wait for diagnostics that were computed after all published messages."""
        count = len(self.received["/diagnostics"])
        self.wait_until(lambda: len(self.received["/diagnostics"]) > count + 1)

    def publish(self, topic, data):
        """Publish `data` on `topic`, and wait until the node has processed it.

        The node can answer one service call before it takes an earlier message, if it is preempted
        while it polls its wait set. It takes that message before it answers a second call.
        """
        self.publishers[topic].publish(bytes.fromhex(data))
        for _ in range(2):
            self.wait_until(self.client.call_async(self.service_type.Request()).done)

    def publish_stream(self, topic, value, estimate_count):
        """Publish points with system timestamps until `estimate_count` estimates are received."""
        publisher = self.publishers[topic]
        next_time = 0

        def publish_if_due():
            nonlocal next_time
            if time.monotonic() >= next_time:
                next_time = time.monotonic() + 0.05
                message = publisher.msg_type()
                message.header.stamp = self.node.get_clock().now().to_msg()
                message.point.x = value
                publisher.publish(message)

        self.wait_until(lambda: len(self.received["estimate"]) >= estimate_count, publish_if_due)


def main(directory):
    script = json.loads((directory / "script.json").read_text())
    rclpy.init()
    with (directory / "node.log").open("w") as log:
        process = subprocess.Popen(script["command"], stdout=log, stderr=log)
    player = Player(script, process)
    try:
        player.connect()
        for action, *arguments in script["actions"]:
            getattr(player, action)(*arguments)
        player.wait_for_diagnostics()
    except ChildProcessError:
        pass
    finally:
        multicast_groups = Path("/proc/net/igmp").read_text()
        process.send_signal(signal.SIGINT)
        status = process.wait(TIMEOUT)
    received = {topic: to_json_value(messages) for topic, messages in player.received.items()}
    (directory / "received.json").write_text(
        json.dumps(received | {"status": status, "groups": multicast_groups})
    )
    rclpy.shutdown()


main(Path(sys.argv[1]))
