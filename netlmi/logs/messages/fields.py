"""Access to message fields by paths such as `pose.position.x` or `ranges[2]`."""

import dataclasses
import re
from array import array
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from netlmi.logs.geometry import EULER_ANGLES, LOCAL_AXES

Scalar = int | float | str

QUATERNION_FIELDS = ("w", "x", "y", "z")
FIX_FIELDS = ("latitude", "longitude", "altitude")

_PATH_COMPONENT = re.compile(r"\[([^\]]*)\]|([^.\[\]]+)")
_ARRAY_TYPES = (list, tuple, np.ndarray, array, bytes)
_MAX_LISTED_ENTRIES = 3  # per array, in `list_fields`


class NoSuchFieldError(LookupError):
    """A message's type lacks a field."""


def get_member(message: Any, path: str) -> Any:
    """Return the member of `message` at `path`, or None if an array lacks the indexed entry.

    A non-numeric index selects an entry by its `child_frame_id` or `name`, or by the parallel array
    `name`, as in JointState.
    """
    parent = None
    member = message
    for component in _split_path(path):
        if isinstance(member, _ARRAY_TYPES):
            index = (
                component if isinstance(component, int) else _find_entry(parent, member, component)
            )
            if index is None or index >= len(member):
                return None
            member = member[index]
        else:
            parent = member
            try:
                member = getattr(member, str(component))
            except AttributeError:
                raise NoSuchFieldError(path) from None
    return member


def has_field(message: Any, path: str) -> bool:
    """Return whether `message` has a member at `path`, including any indexed array entries."""
    try:
        return get_member(message, path) is not None
    except NoSuchFieldError:
        return False


def get_scalar(message: Any, path: str) -> Scalar | None:
    """Return the number, string or time at `path` in `message`. A time is in nanoseconds."""
    member = get_member(message, path)
    if member is None:
        return None
    if is_time(member):
        return int(member.sec) * 10**9 + int(member.nanosec)
    if isinstance(member, np.generic):
        member = member.item()
    if isinstance(member, bytes) and len(member) == 1:  # rclpy's `byte`
        return member[0]
    if isinstance(member, int):
        return int(member)  # a bool becomes 0 or 1
    if isinstance(member, float | str):
        return member
    raise NoSuchFieldError(path)


def is_time(member: Any) -> bool:
    """Return whether `member` is a ROS time or duration."""
    return hasattr(member, "nanosec")


def is_px4_message(message: Any) -> bool:
    """Return whether `message`, from rosbags or rclpy, belongs to the package px4_msgs."""
    type_name = getattr(message, "__msgtype__", type(message).__module__)
    return type_name.startswith(("px4_msgs/", "px4_msgs."))


def is_quaternion(member: Any) -> bool:
    """Return whether `member` has the fields w, x, y and z."""
    return all(hasattr(member, name) for name in QUATERNION_FIELDS)


def is_fix(member: Any) -> bool:
    """Return whether `member` has the fields latitude and longitude."""
    return all(hasattr(member, name) for name in FIX_FIELDS[:2])


def matches_filter(value: Scalar, expected: str) -> bool:
    """Return whether `value` equals the filter value `expected`, as a string or as a number."""
    if value == expected:
        return True
    boolean_values = {"true": "1", "false": "0"}
    texts = [boolean_values.get(text.casefold(), text) for text in (str(value), expected)]
    try:
        if all(text.lstrip("+-").isdigit() for text in texts):  # avoids rounding long integers
            return int(texts[0]) == int(texts[1])
        return float(texts[0]) == float(texts[1])
    except ValueError:
        return False


def list_fields(member: Any, path: str = "") -> Iterator[str]:
    """Yield the path of each scalar in `member`, with only the first entries of each array."""
    if isinstance(member, _ARRAY_TYPES):
        if not len(member):
            yield f"{path}[]"
        for k, entry in enumerate(member[:_MAX_LISTED_ENTRIES]):
            yield from list_fields(entry, f"{path}[{k}]")
        return
    names = [] if is_time(member) else _list_member_names(member)
    if not names:
        yield path
    prefix = f"{path}." if path else ""
    for name in names:
        yield from list_fields(getattr(member, name), prefix + name)
    computed = [*EULER_ANGLES * is_quaternion(member), *LOCAL_AXES * is_fix(member)]
    yield from (prefix + name for name in computed if name not in names)


def _list_member_names(member: Any) -> list[str]:
    if hasattr(member, "get_fields_and_field_types"):  # rclpy
        return list(member.get_fields_and_field_types())
    if dataclasses.is_dataclass(member):  # in rosbags, only the constants have defaults
        fields = dataclasses.fields(member)
        return [field.name for field in fields if field.default is dataclasses.MISSING]
    return list(getattr(member, "__dict__", ()))


@lru_cache(maxsize=4096)
def _split_path(path: str) -> tuple[str | int, ...]:
    components = (index or name for index, name in _PATH_COMPONENT.findall(path))
    return tuple(int(component) if component.isdecimal() else component for component in components)


def _find_entry(parent: Any, entries: Any, name: str) -> int | None:
    labels: Any = [getattr(e, "child_frame_id", getattr(e, "name", None)) for e in entries]
    if None in labels:
        labels = getattr(parent, "name", getattr(parent, "joint_names", None))
        if not isinstance(labels, list | tuple):
            raise NoSuchFieldError(name)
    return labels.index(name) if name in labels else None
