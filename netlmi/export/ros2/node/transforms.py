"""Rigid transforms for /tf. A quaternion is x, y, z and w, as in ROS."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

_MAX_STAMP_DIFFERENCE = 500_000_000  # nanoseconds between an estimate and the odometry used for it
_HISTORY_LENGTH = 200


class Transform(NamedTuple):
    """The pose of a child frame in its parent frame."""

    translation: Any
    rotation: Any


class OdometryHistory:
    """The latest transforms from odom to the child frame, which another node publishes."""

    def __init__(self) -> None:
        self._entries: deque[tuple[int, Transform]] = deque(maxlen=_HISTORY_LENGTH)

    def add_transform(self, stamp: int, transform: Transform) -> None:
        """Store a transform, and discard the oldest if the history is full."""
        self._entries.append((stamp, transform))

    def compute_correction(self, stamp: int, pose: Transform) -> Transform | None:
        """Return the transform from the world to odom that gives the child frame this `pose`.

        It uses the odometry nearest to `stamp`, and is None if there is none near enough.
        """
        nearest = min(self._entries, key=lambda entry: abs(entry[0] - stamp), default=None)
        if nearest is None or abs(nearest[0] - stamp) > _MAX_STAMP_DIFFERENCE:
            return None
        odometry = nearest[1]
        rotation = _multiply_quaternions(pose.rotation, odometry.rotation * [-1, -1, -1, 1])
        rotation /= np.linalg.norm(rotation)
        return Transform(
            pose.translation - _rotate_vector(rotation, odometry.translation), rotation
        )


def to_transform(pose: Any) -> Transform:
    """Convert x, y, z, and rotations about the fixed axes x, y and z in that order."""
    rotation = np.array([0.0, 0.0, 0.0, 1.0])
    for axis, angle in zip(np.eye(3), pose[3:], strict=True):
        rotation = _multiply_quaternions(
            np.append(axis * np.sin(angle / 2), np.cos(angle / 2)), rotation
        )
    return Transform(pose[:3], rotation)


def _multiply_quaternions(p: Any, q: Any) -> Any:
    vector = p[3] * q[:3] + q[3] * p[:3] + np.cross(p[:3], q[:3])
    return np.append(vector, p[3] * q[3] - p[:3] @ q[:3])


def _rotate_vector(q: Any, vector: Any) -> Any:
    return vector + 2 * np.cross(q[:3], np.cross(q[:3], vector) + q[3] * vector)
