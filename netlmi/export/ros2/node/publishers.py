"""The topics that the node publishes."""

from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import JointState
from std_msgs.msg import Bool
from tf2_msgs.msg import TFMessage

from netlmi.export.ros2.node.diagnostics import Status
from netlmi.export.ros2.node.estimator import Estimate, Estimator
from netlmi.export.ros2.node.odometry import compute_odometry
from netlmi.export.ros2.node.parameters import NodeSettings
from netlmi.export.ros2.node.transforms import OdometryHistory, Transform, to_transform

_QUEUE_DEPTH = 200  # messages; enough for the steps that follow a stall


class Publishers:
    """The node's publishers. Vectors use JointState, which has a stamp and named values."""

    def __init__(self, node: Any, settings: NodeSettings) -> None:
        self._node = node
        self._description = settings.run.library.description
        self._pose = settings.pose
        outputs, states = self._description.outputs, self._description.states
        self._names = {"estimate": outputs, "state": states}
        if settings.has_error_bars:
            self._names["std"] = outputs
            self._names["covariance"] = [f"{row},{column}" for row in states for column in states]
        if settings.has_error_bound:
            self._names["error_bound"] = outputs
        self._vectors = {topic: self._advertise(JointState, f"~/{topic}") for topic in self._names}
        self._healthy = self._advertise(Bool, "~/healthy")
        self._diagnostics = self._advertise(DiagnosticArray, "/diagnostics")
        self._odometry = self._advertise(Odometry, "~/odometry") if self._pose.axes else None
        self._tf = self._advertise(TFMessage, "/tf") if self._pose.publish_tf else None
        self._odometry_history = OdometryHistory()
        if self._pose.publish_tf and self._pose.odom_frame_id:
            node.create_subscription(TFMessage, "/tf", self._receive_transforms, _QUEUE_DEPTH)

    def _advertise(self, message_type: Any, topic: str) -> Any:
        return self._node.create_publisher(message_type, topic, _QUEUE_DEPTH)

    def _create_message(self, message_type: Any, time: int) -> Any:
        message = message_type()
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(time, 10**9)
        message.header.frame_id = self._pose.frame_id
        return message

    def publish_healthy(self, healthy: bool) -> None:
        """Publish whether the estimate that follows can be relied on."""
        self._healthy.publish(Bool(data=healthy))

    def publish_estimate(self, estimator: Estimator, time: int) -> None:
        """Publish the results of the last step, on each topic that has a subscriber."""
        estimate = estimator.read_estimate()
        vectors = estimate._asdict() | {"estimate": estimate.outputs}
        for topic, publisher in self._vectors.items():
            if publisher.get_subscription_count():
                message = self._create_message(JointState, time)
                message.name = self._names[topic]
                is_covariance = topic == "covariance"
                message.position = estimator.read_covariance() if is_covariance else vectors[topic]
                publisher.publish(message)
        if self._odometry is not None and (self._tf or self._odometry.get_subscription_count()):
            # In a long outage an unstable plant's estimate overflows, which is reported as a fault.
            with np.errstate(all="ignore"):
                self._publish_pose(self._odometry, estimate, estimator.read_covariance(), time)

    def _publish_pose(
        self, publisher: Any, estimate: Estimate, covariance: list[float], time: int
    ) -> None:
        odometry = compute_odometry(
            self._description,
            self._pose.axes,
            estimate,
            covariance,
            has_body_velocities=self._pose.has_body_velocities,
        )
        pose = to_transform(odometry.pose)
        message = self._create_message(Odometry, time)
        message.child_frame_id = self._pose.child_frame_id
        _set_components(message.pose.pose.position, pose.translation)
        _set_components(message.pose.pose.orientation, pose.rotation)
        _set_components(message.twist.twist.linear, odometry.twist[:3])
        _set_components(message.twist.twist.angular, odometry.twist[3:])
        message.pose.covariance = odometry.pose_covariance.ravel()
        message.twist.covariance = odometry.twist_covariance.ravel()
        publisher.publish(message)
        if self._tf is not None:
            self._publish_transform(self._tf, pose, time)

    def _publish_transform(self, publisher: Any, pose: Transform, time: int) -> None:
        odom_frame_id = self._pose.odom_frame_id
        transform = self._odometry_history.compute_correction(time, pose) if odom_frame_id else pose
        if transform is None:
            self._node.get_logger().warning(
                f"/tf has no recent transform from {odom_frame_id} to {self._pose.child_frame_id}, "
                f"so none is published from {self._pose.frame_id} to {odom_frame_id}.",
                throttle_duration_sec=10,
            )
        elif np.isfinite(np.concatenate(transform)).all():
            message = self._create_message(TransformStamped, time)
            message.child_frame_id = odom_frame_id or self._pose.child_frame_id
            _set_components(message.transform.translation, transform.translation)
            _set_components(message.transform.rotation, transform.rotation)
            publisher.publish(TFMessage(transforms=[message]))

    def _receive_transforms(self, message: Any) -> None:
        frames = (self._pose.odom_frame_id, self._pose.child_frame_id)
        for entry in message.transforms:
            if (entry.header.frame_id, entry.child_frame_id) == frames:
                p, q = entry.transform.translation, entry.transform.rotation
                self._odometry_history.add_transform(
                    entry.header.stamp.sec * 10**9 + entry.header.stamp.nanosec,
                    Transform(np.array([p.x, p.y, p.z]), np.array([q.x, q.y, q.z, q.w])),
                )

    def publish_diagnostics(self, statuses: list[Status], time: int) -> None:
        """Publish the statuses, each under the node's name."""
        message = self._create_message(DiagnosticArray, time)
        message.status = [
            DiagnosticStatus(
                name=f"{self._node.get_fully_qualified_name().lstrip('/')}: {status.name}",
                hardware_id=self._node.get_name(),
                level=bytes([status.level]),
                message=status.message,
                values=[KeyValue(key=key, value=value) for key, value in status.values.items()],
            )
            for status in statuses
        ]
        self._diagnostics.publish(message)


def _set_components(vector: Any, values: Any) -> None:
    for name, value in zip("xyzw", values.tolist(), strict=False):
        setattr(vector, name, value)
