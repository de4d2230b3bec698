"""The estimate as the pose and the twist of a nav_msgs/Odometry."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from netlmi.errors import InputError
from netlmi.export.ros2.node.description import Description
from netlmi.export.ros2.node.estimator import Estimate

AXES = ("x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz", "vroll", "vpitch", "vyaw")
UNKNOWN_VARIANCE = 1e9  # of an axis that is not estimated; 0 would mean an exact value

_ANGLE_STEP = 1e-6  # radians, for a central difference
# A (cos, sin) vector that is shorter than this many standard deviations may point the opposite way.
_MIN_HEADING_LENGTH = 3

# For each axis, one index into the outputs and then the states, or those of a cosine and a sine.
Axes = dict[str, tuple[int, ...]]


class Odometry(NamedTuple):
    """Six axes of a pose and of a twist, each with its 6 × 6 covariance."""

    pose: Any
    pose_covariance: Any
    twist: Any
    twist_covariance: Any


def parse_axes(
    description: Description, choices: Sequence[str], heading: Sequence[str] = ()
) -> Axes:
    """Parse the parameters `odometry`, whose `choices` are AXIS=NAME, and `heading`."""
    names = [*description.outputs, *description.states]
    indices: Axes = {}
    for choice in choices:
        axis, _, name = (part.strip() for part in choice.partition("="))
        if axis not in AXES or axis in indices or name not in names:
            raise InputError(
                f"odometry {choice}: write AXIS=NAME, once for an axis. The axes are "
                f"{', '.join(AXES)}. The names are {', '.join(dict.fromkeys(names))}."
            )
        indices[axis] = (names.index(name),)
    if list(heading) == ["none"] or ("yaw" in indices and not heading):
        return indices
    if "yaw" in indices:
        raise InputError("heading and the axis yaw in `odometry` are both set. Remove one of them.")
    pair = heading or _find_heading_pair(names, has_odometry=bool(choices))
    if pair and (len(pair) != 2 or len(set(pair) & set(names)) != 2):
        raise InputError(
            f"heading must be `none`, or the names of a cosine and a sine among "
            f"{', '.join(dict.fromkeys(names))}. It is {list(heading)!r}."
        )
    return indices | {"yaw": tuple(map(names.index, pair))} if pair else indices


def _find_heading_pair(names: list[str], has_odometry: bool) -> list[str]:
    """Return the only pair cos_X and sin_X in `names`, or an empty list."""
    pairs = [
        [name, f"sin_{name[4:]}"]
        for name in dict.fromkeys(names)
        if name.startswith("cos_") and f"sin_{name[4:]}" in names
    ]
    if len(pairs) > 1 and has_odometry:
        listing = " or ".join(f"[{cosine}, {sine}]" for cosine, sine in pairs)
        raise InputError(f"the heading is ambiguous. Set `heading` to {listing}, or to none.")
    return pairs[0] if len(pairs) == 1 else []


def compute_odometry(
    description: Description,
    axes: Axes,
    estimate: Estimate,
    state_covariance: Sequence[float],
    *,
    has_body_velocities: bool,
) -> Odometry:
    """Return the pose in the world frame, and the twist in the child frame."""
    values, covariance = _select_axes(description, axes, estimate, state_covariance)
    angles, velocities = values[3:6], values[6:]
    if has_body_velocities:
        return Odometry(values[:6], covariance[:6, :6], velocities, covariance[6:, 6:])
    jacobian = np.zeros((6, len(AXES)))
    jacobian[:, 6:] = _build_twist_matrix(angles)
    for index, step in enumerate(_ANGLE_STEP * np.eye(3), 3):
        if AXES[index] in axes:  # an angle that is not estimated is 0 by definition
            difference = _build_twist_matrix(angles + step) - _build_twist_matrix(angles - step)
            jacobian[:, index] = difference @ velocities / (2 * _ANGLE_STEP)
    twist = jacobian[:, 6:] @ velocities
    return Odometry(values[:6], covariance[:6, :6], twist, jacobian @ covariance @ jacobian.T)


def _select_axes(
    description: Description,
    axes: Axes,
    estimate: Estimate,
    state_covariance: Sequence[float],
) -> tuple[Any, Any]:
    """Return the values of all twelve axes, and their covariance."""
    state_count = len(estimate.state)
    P = np.reshape(state_covariance, (state_count, state_count))
    sources = np.array([*estimate.outputs, *estimate.state])
    Cy = description.interpolate(description.Cy, estimate.scheduling)
    rows = np.vstack([Cy, np.eye(state_count)])
    # A state has an infinite variance if there are no error bars, or if it is unobservable.
    is_bounded = np.isfinite(np.diagonal(P))
    has_variance = ~rows[:, ~is_bounded].any(axis=1)
    rows, P = rows[:, is_bounded], P[np.ix_(is_bounded, is_bounded)]

    values = np.zeros(len(AXES))
    jacobian = np.zeros((len(AXES), len(P)))
    is_known = np.zeros(len(AXES), dtype=bool)
    for axis, source_indices in axes.items():
        index, selected = AXES.index(axis), list(source_indices)
        if len(selected) == 1:
            value, row = float(sources[selected[0]]), rows[selected[0]]
        else:
            value, row = _linearize_heading(sources[selected], rows[selected], P)
        values[index] = value
        if row is not None and has_variance[selected].all():
            jacobian[index], is_known[index] = row, True
    return values, jacobian @ P @ jacobian.T + np.diag(UNKNOWN_VARIANCE * ~is_known)


def _linearize_heading(vector: Any, rows: Any, P: Any) -> tuple[float, Any]:
    """Return the angle of `vector`, which is (cos, sin), and its gradient in the states.

    `rows` map the states to `vector`, and `P` is their covariance. The gradient is None if the
    vector is too short for a linearisation.
    """
    angle, length = math.atan2(vector[1], vector[0]), math.hypot(*vector)
    radial = np.array([math.cos(angle), math.sin(angle)]) @ rows
    if not length * length > _MIN_HEADING_LENGTH**2 * abs(radial @ P @ radial):
        return angle, None
    return angle, np.array([-math.sin(angle), math.cos(angle)]) @ rows / length


def _build_twist_matrix(angles: Any) -> Any:
    """Return the matrix from the rates of x, y, z, roll, pitch and yaw to the body's twist."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(angles), np.cos(angles)
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = [
        [cp * cy, cp * sy, -sp],
        [sr * sp * cy - cr * sy, sr * sp * sy + cr * cy, sr * cp],
        [cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp],
    ]
    matrix[3:, 3:] = [[1, 0, -sp], [0, cr, sr * cp], [0, -sr, cr * cp]]
    return matrix
