"""The stamp and validity conventions of standard ROS and PX4 messages.

The rules depend only on field names, so they apply both to messages and to tables of their fields.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from netlmi.errors import InputError

HasField = Callable[[str], bool]

INVALID = "marked invalid"
NO_FIX = "no fix"
NOT_FINITE = "not finite"
NOT_MEASURED = "not measured"
OUT_OF_RANGE = "out of range"

_POSITION = re.compile(r"(lat|lon|alt)(itude|gitude)?(_\w+)?|east|north|up")
_ALTITUDE = re.compile(r"alt(itude)?(_\w+)?|up")
_PX4_VELOCITY = re.compile(r"vel_\w+|cog_rad|ground_speed|course")
# PX4's flags, each with the fields that it validates. Any other field NAME may have NAME_valid.
_PX4_VALID_FLAGS = {
    "xy_valid": "x|y",
    "v_xy_valid": "vx|vy",
    "v_z_valid": "vz|z_deriv",
    "xy_global": "ref_lat|ref_lon",
    "z_global": "ref_alt",
    "lat_lon_valid": "lat|lon|east|north",
    "alt_valid": "alt_ellipsoid|up",
    "vel_ned_valid": "vel_([ned]_m_s|north|east|down)",
}
_PX4_INVALID_TIME = 0x7FFFFFFF  # RELATIVE_TIMESTAMP_INVALID of SensorCombined
_INDEX = re.compile(r"\[.*\]$|\d+$")  # `rostopic echo -p` writes ranges[3] as ranges3
_VARIANCE = re.compile(r"(?!.*(sqrt|std|rms)).*variance", re.IGNORECASE)


class ValidityRule(NamedTuple):
    """A reading is invalid if `is_violated` is true for the scalar or array values of `fields`."""

    reason: str
    fields: tuple[str, ...]
    is_violated: Callable[..., Any]


def list_validity_rules(field: str, has_field: HasField) -> list[ValidityRule]:
    """Return the rules that apply to `field`. `has_field` tests which other fields exist."""
    rules = []
    for prefix, member in _iterate_ancestors(field):
        is_position = _POSITION.fullmatch(member)
        candidates = []
        if is_position:  # NavSatFix and GPSFix: a status below STATUS_FIX
            candidates.append(
                ValidityRule(NO_FIX, (f"{prefix}status.status",), lambda status: status < 0)
            )
        if is_position or _PX4_VELOCITY.fullmatch(member):  # PX4 and MAVLink: 2 is a 2D fix
            candidates.append(
                ValidityRule(NO_FIX, (f"{prefix}fix_type",), lambda fix_type: fix_type < 2)
            )
        candidates += _list_px4_rules(field, prefix, member)
        if member == "range":  # Range
            limits = (f"{prefix}min_range", f"{prefix}max_range")
            candidates.append(ValidityRule(OUT_OF_RANGE, (field, *limits), _is_out_of_range))
        if member == "ranges":  # LaserScan and MultiEchoLaserScan
            limits = (f"{prefix}range_min", f"{prefix}range_max")
            candidates.append(ValidityRule(OUT_OF_RANGE, (field, *limits), _is_out_of_range))
        # Imu: a covariance whose first element is -1 means that the quantity is not measured.
        covariance = f"{prefix}{member}_covariance[0]"
        candidates.append(ValidityRule(NOT_MEASURED, (covariance,), lambda first: first == -1))
        rules += [r for r in candidates if all(has_field(f) for f in r.fields if f != field)]
    return rules


def list_enclosing_fields(field: str, has_field: HasField, *names: str) -> list[str]:
    """Return the paths of the fields `names` in the messages enclosing `field`, innermost first."""
    candidates = [prefix + name for prefix, _ in _iterate_ancestors(field) for name in names]
    return [candidate for candidate in candidates if has_field(candidate)]


def list_stamp_fields(field: str, has_field: HasField) -> list[str]:
    """Return the stamp paths that enclose `field`, innermost first. The first nonzero applies."""
    return list_enclosing_fields(field, has_field, "header.stamp", "stamp")


def check_not_variance(field: str) -> None:
    """Raise `InputError` if `field`, which is chosen as noise_rms, is named like a variance."""
    if _VARIANCE.match(field):
        raise InputError(
            f"{field} is a variance, but noise_rms is its square root. Choose it as "
            f"variance={field} in place of noise_rms."
        )


def explain_mixed_frames(field: str, first: str, second: str) -> str:
    """Return the error message for a frame `field` that changes from `first` to `second`."""
    return (
        f"the readings of two frames are mixed: {field} is {first!r}, and then {second!r}. "
        f"Choose one with the filter {field}={first} in the option `where`."
    )


def _list_px4_rules(field: str, prefix: str, member: str) -> list[ValidityRule]:
    """Return the candidate rules that PX4's message definitions specify for `member`."""
    flags = [flag for flag, members in _PX4_VALID_FLAGS.items() if re.fullmatch(members, member)]
    rules = [
        ValidityRule(INVALID, (prefix + flag,), lambda is_valid: is_valid == 0)
        for flag in (*flags, f"{member}_valid")
    ]
    if _ALTITUDE.fullmatch(member):
        rules.append(ValidityRule(NO_FIX, (f"{prefix}fix_type",), lambda fix_type: fix_type < 3))
    if member == "current_distance":  # DistanceSensor
        limits = (f"{prefix}min_distance", f"{prefix}max_distance")
        rules.append(
            ValidityRule(INVALID, (f"{prefix}signal_quality",), lambda quality: quality == 0)
        )
        rules.append(ValidityRule(OUT_OF_RANGE, (field, *limits), _is_out_of_range))
    if not member.endswith("_timestamp_relative"):  # SensorCombined
        relative_time = f"{prefix}{member.partition('_')[0]}_timestamp_relative"
        rules.append(
            ValidityRule(INVALID, (relative_time,), lambda time: time == _PX4_INVALID_TIME)
        )
    return rules


def _iterate_ancestors(field: str) -> Iterator[tuple[str, str]]:
    """Yield (prefix, member) for each level of `field`, innermost first.

    For `a.b[2].c`, the pairs are ("a.b[2].", "c"), ("a.", "b") and ("", "a").
    """
    parts = field.split(".")
    for k in reversed(range(len(parts))):
        yield "".join(f"{part}." for part in parts[:k]), _INDEX.sub("", parts[k])


def _is_out_of_range(reading: Any, minimum: Any, maximum: Any) -> Any:
    """Return whether `reading` is outside the limits. A `maximum` of 0 means that none are set."""
    return ((reading < minimum) | (reading > maximum)) & (maximum > 0)
