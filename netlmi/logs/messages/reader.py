"""Extraction of one sensor's readings from the messages of one topic."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from netlmi.errors import InputError
from netlmi.logs.geometry import (
    EULER_ANGLES,
    LOCAL_AXES,
    LocalFrame,
    compute_euler_angle,
    explain_out_of_range,
    is_out_of_range,
    is_zero_position,
)
from netlmi.logs.messages import fields, rules
from netlmi.logs.messages.fields import NoSuchFieldError, Scalar, get_member, get_scalar, has_field

_ARRAY_ENTRY_PATH = re.compile(r"(?P<array>.+)\[(?P<index>\d+)\]\.(?P<rest>[^\[]+(?:\[\d+\])?)")
_MAX_LISTED_FIELDS = 40


class Reading(NamedTuple):
    """A valid sample."""

    value: float
    stamp: int | None  # nanoseconds; None if the message has no stamp, so the arrival is used
    noise_rms: float  # NaN selects the spec's noise


@dataclass(frozen=True)
class _FieldInfo:
    """The properties of a field that depend only on the message type."""

    rules: list[rules.ValidityRule]
    stamps: list[str]  # stamp paths, innermost first
    child_frame: str | None
    frame: str | None
    is_computed: bool  # an angle of a quaternion, or a local coordinate of a fix


class FieldReader:
    """Reads one field from each message of a topic, with its stamp, unless it is invalid.

    Parameters
    ----------
    field : str
        The FIELD of TOPIC:FIELD, such as "point.x", "ranges[2]", "orientation.yaw", "east" or
        "position[left_wheel]".
    where : dict or list of pairs, optional
        Keep only the messages in which a field has this value, or one of these. A field of the
        entries of an array, such as child_frame_id in a TFMessage, filters those entries. A field
        that the messages lack is ignored, and remains in `unused_where`.
    scale : float, default 1
        The factor of the values, and of their noise.
    stamp : str, optional
        The field of the stamp: a time, a float of seconds or an integer of nanoseconds. By default
        it is the nearest `header.stamp` or `stamp` that encloses the field and is not 0.
    noise_rms, variance : str, optional
        The field of each sample's own noise. A non-positive variance selects the spec's noise.
    geodetic : dict, optional
        The fields of the latitude, the longitude and perhaps the altitude, each with its factor to
        degrees or metres. A message with `latitude` and `longitude` needs none.
    frame : LocalFrame, optional
        The frame of east, north and up. All readers of one recording share it.

    Attributes
    ----------
    dropped : collections.Counter
        The number of invalid readings, by reason.
    stamps_used : collections.Counter
        The number of readings by stamp field. The key None counts readings without a stamp.
    has_stamp : bool
        Whether the message type has a stamp field.
    unused_where : set of str
        The fields of `where` that no message has had.
    frames : dict
        The first two distinct values of `header.frame_id`, as keys. One is expected.
    """

    def __init__(
        self,
        field: str,
        *,
        where: Mapping[str, object] | Iterable[tuple[str, object]] = (),
        scale: float = 1.0,
        stamp: str | None = None,
        noise_rms: str | None = None,
        variance: str | None = None,
        geodetic: Mapping[str, float] | None = None,
        frame: LocalFrame | None = None,
    ) -> None:
        if noise_rms is not None:
            rules.check_not_variance(noise_rms)
        self._field = re.sub(r"\.(\d+)\b", r"[\1]", field)
        self._entry = _ARRAY_ENTRY_PATH.fullmatch(self._field)
        self._filters: dict[str, list[str]] = {}
        for name, value in where.items() if isinstance(where, Mapping) else where:
            self._filters.setdefault(name, []).append(str(value))
        self._scale = scale
        self._stamp_field = stamp
        self._noise_field = variance or noise_rms
        self._noise_is_variance = variance is not None
        self._geodetic = geodetic or {}
        self._frame = frame or LocalFrame()
        self._field_infos: dict[str, _FieldInfo] = {}
        self._child_frame = ""
        self.dropped: Counter[str] = Counter()
        self.stamps_used: Counter[str | None] = Counter()
        self.has_stamp = stamp is not None
        self.unused_where = set(self._filters)
        self.frames: dict[str, None] = {}

    def read(self, message: Any) -> Reading | None:
        """Return the reading in `message`, or None if it is filtered out, absent or invalid.

        Raise `InputError` if the message type lacks the field, or if child frames are mixed.
        """
        result = self.read_or_explain(message)
        if isinstance(result, str):
            self.dropped[result] += 1
            return None
        return result

    def read_or_explain(self, message: Any) -> Reading | str | None:
        """Read `message` as `read` does, but return an invalid reading's reason, uncounted."""
        try:
            field = self._resolve_path(message)
            return None if field is None else self._read_field(message, field)
        except NoSuchFieldError as error:
            raise InputError(explain_missing_field(message, error.args[0])) from None

    def _resolve_path(self, message: Any) -> str | None:
        """Return the field's path in `message` after filtering, or None if no entry passes."""
        if not self._filters:
            return self._field
        entry = self._entry
        entries: Any = get_member(message, entry["array"]) if entry else None
        selected_indices = [] if entries is None else list(range(len(entries)))
        for name, accepted_values in self._filters.items():
            entry_field = re.sub(r".*\]\.", "", name)
            filters_entries = name == entry_field or (
                entry and name.startswith(f"{entry['array']}[")
            )
            if filters_entries and selected_indices and has_field(entries[0], entry_field):
                self.unused_where.discard(name)
                selected_indices = [
                    k
                    for k in selected_indices
                    if _has_value(entries[k], entry_field, accepted_values)
                ]
            elif has_field(message, name):
                self.unused_where.discard(name)
                if not _has_value(message, name, accepted_values):
                    return None
        if entry is None:
            return self._field
        index = int(entry["index"])
        return (
            f"{entry['array']}[{selected_indices[index]}].{entry['rest']}"
            if index < len(selected_indices)
            else None
        )

    def _read_field(self, message: Any, field: str) -> Reading | str | None:
        parent_path, _, name = field.rpartition(".")
        parent = get_member(message, parent_path)
        if parent is None:
            return None
        if field not in self._field_infos:
            self._field_infos[field] = _build_field_info(
                message, field, parent, bool(self._geodetic)
            )
        info = self._field_infos[field]
        value = math.nan if info.is_computed else _to_float(get_scalar(message, field), field)
        if value is None:
            return None
        self._check_frames(message, info)
        for rule in info.rules:
            if rule.is_violated(*(get_scalar(message, path) for path in rule.fields)):
                return rule.reason
        if info.is_computed and name in EULER_ANGLES:
            quaternion = (
                float(getattr(parent, component)) for component in fields.QUATERNION_FIELDS
            )
            value = float(compute_euler_angle(name, *quaternion))
        elif info.is_computed:
            fix = self._read_fix(message, parent)
            if is_zero_position(*fix[:2]) or is_out_of_range(*fix[:2]):
                return rules.NO_FIX
            value = float(self._frame.to_local(*fix)[LOCAL_AXES.index(name)])
        if not math.isfinite(value):
            return rules.NOT_FINITE
        stamp = self._read_stamp(message, info)
        return Reading(value * self._scale, stamp, self._read_noise_rms(message) * abs(self._scale))

    def _read_fix(self, message: Any, parent: Any) -> list[float]:
        """Return the latitude and longitude in `message`, and the altitude if it has one."""
        if not self._geodetic:
            return [
                float(getattr(parent, component))
                for component in fields.FIX_FIELDS
                if hasattr(parent, component)
            ]
        fix = [math.nan] * len(self._geodetic)
        for k, (path, factor) in enumerate(self._geodetic.items()):
            number = _to_float(get_scalar(message, path), path)
            fix[k] = math.nan if number is None else number * factor
        if is_out_of_range(*fix[:2]):
            raise InputError(explain_out_of_range(list(self._geodetic), fix))
        return fix

    def _check_frames(self, message: Any, info: _FieldInfo) -> None:
        if info.child_frame and (child := str(get_member(message, info.child_frame))):
            self._child_frame = self._child_frame or child
            is_chosen = any(name.endswith("child_frame_id") for name in self._get_active_filters())
            if child.lstrip("/") != self._child_frame.lstrip("/") and not is_chosen:
                cause = rules.explain_mixed_frames("child_frame_id", self._child_frame, child)
                raise InputError(cause)
        if info.frame and len(self.frames) < 2 and (frame := get_member(message, info.frame)):
            self.frames[frame.lstrip("/")] = None

    def _get_active_filters(self) -> set[str]:
        return self._filters.keys() - self.unused_where

    def _read_stamp(self, message: Any, info: _FieldInfo) -> int | None:
        self.has_stamp = self.has_stamp or bool(info.stamps)
        for path in info.stamps if self._stamp_field is None else [self._stamp_field]:
            stamp = get_time_ns(message, path)
            # A ROS time of 0 is unset, whereas a plain numeric stamp of 0 is valid.
            if stamp or (stamp == 0 and not fields.is_time(get_member(message, path))):
                self.stamps_used[path] += 1
                return stamp
        self.stamps_used[None] += 1
        return None

    def _read_noise_rms(self, message: Any) -> float:
        if self._noise_field is None:
            return math.nan
        noise = _to_float(get_scalar(message, self._noise_field), self._noise_field)
        if noise is None:
            return math.nan
        if not self._noise_is_variance:
            return noise
        prefix, covariance_name, _ = self._noise_field.rpartition("position_covariance")
        type_field = f"{prefix}position_covariance_type"
        has_type = covariance_name and has_field(message, type_field)
        is_unknown = has_type and get_scalar(message, type_field) == 0
        return math.sqrt(noise) if noise > 0 and not is_unknown else math.nan


def get_time_ns(message: Any, path: str) -> int | None:
    """Return the time at `path` in `message`, in nanoseconds.

    A float is in seconds. An integer is in nanoseconds, or in microseconds in px4_msgs.
    """
    time = get_scalar(message, path)
    if isinstance(time, str):
        raise InputError(f"{path} is a string, not a time.")
    if isinstance(time, float):
        return round(Decimal(repr(time)).scaleb(9)) if math.isfinite(time) else None
    return time * 1000 if time is not None and fields.is_px4_message(message) else time


def explain_missing_field(message: Any, path: str) -> str:
    """Return an error message that names the missing `path` and lists the fields of `message`."""
    names = list(fields.list_fields(message))
    suffix = ", …" if len(names) > _MAX_LISTED_FIELDS else ""
    return (
        f"there is no number, time or text named {path!r}. "
        f"Its fields are: {', '.join(names[:_MAX_LISTED_FIELDS])}{suffix}."
    )


def _build_field_info(message: Any, field: str, parent: Any, has_fix: bool) -> _FieldInfo:
    name = field.rpartition(".")[2]
    message_has_field = partial(has_field, message)
    is_angle = name in EULER_ANGLES and fields.is_quaternion(parent)
    is_coordinate = name in LOCAL_AXES and (has_fix or fields.is_fix(parent))
    stamps = rules.list_stamp_fields(field, message_has_field)
    return _FieldInfo(
        rules=rules.list_validity_rules(field, message_has_field),
        stamps=[path for path in stamps if fields.is_time(get_member(message, path))],
        child_frame=next(
            iter(rules.list_enclosing_fields(field, message_has_field, "child_frame_id")), None
        ),
        frame=next(
            iter(rules.list_enclosing_fields(field, message_has_field, "header.frame_id")), None
        ),
        is_computed=(is_angle or is_coordinate) and not hasattr(parent, name),
    )


def _has_value(message: Any, path: str, accepted_values: list[str]) -> bool:
    value = get_scalar(message, path)
    return value is not None and any(
        fields.matches_filter(value, expected) for expected in accepted_values
    )


def _to_float(scalar: Scalar | None, path: str) -> float | None:
    """Convert `scalar` to a float, or to None if it is missing or an empty string.

    Numeric strings are accepted, because DiagnosticStatus stores its values as strings.
    """
    if scalar is None or scalar == "":
        return None
    try:
        return float(scalar)
    except ValueError:
        raise InputError(f"{path} is {str(scalar)[:60]!r}, which is not a number.") from None
