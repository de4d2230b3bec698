"""Construction of a table's `ColumnLayout`: the column roles and the transforms to apply."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.columns.roles import (
    ROS_TIME,
    ColumnLayout,
    ColumnRequest,
    find_file_column,
    find_roles,
)
from netlmi.logs.columns.transforms import ColumnTransforms, ComputedColumn
from netlmi.logs.geometry import EULER_ANGLES, LOCAL_AXES
from netlmi.logs.messages import rules

_ROSTOPIC_FIX = ("field.latitude", "field.longitude", "field.altitude")
_SCALAR_PART = re.compile(r"(?P<stem>.*?)(?P<joint>[._ /]?)w")
# With numbered components, index 0 is the scalar part, as in PX4.
_INDEXED_SCALAR_PART = re.compile(
    r"(?P<stem>(?:.*[._ /])?(?:q|quat|quaternion)(?:_[a-z_]*[a-z])?)(?P<index>\[0\]|[._]?0)"
)


def build_layout(
    names: Sequence[str],
    request: ColumnRequest,
    file: str = "",
    *,
    fix_columns: Sequence[str] = (),
    holds_messages: bool = False,
) -> ColumnLayout:
    """Build the layout of a table with the column `names`. `file` is the FILE of FILE:COLUMN.

    `fix_columns` names the format's latitude, longitude and altitude columns. If `holds_messages`
    is true, or the table comes from `rostopic echo -p`, the message validity rules are applied.
    """
    is_rostopic = ROS_TIME in names
    holds_messages = holds_messages or is_rostopic
    used_options: set[str] = set()
    fix_columns = _ROSTOPIC_FIX if is_rostopic else fix_columns
    all_names, computed = _add_computed_columns(names, request, file, fix_columns, used_options)
    layout = find_roles(all_names, request, file)
    if layout.noise is not None and not layout.noise_is_variance:
        rules.check_not_variance(all_names[layout.noise])
    computed = {k: column for k, column in computed.items() if k in layout.values.values()}

    conditions: dict[int, list[str]] = {}
    for condition in request.conditions:
        column = _find_field(names, condition.column, file)
        if column is not None:
            conditions.setdefault(column, []).append(condition.value)
            used_options.add(condition.option)
    scales = {}
    for scale in request.scales:
        column = find_file_column(all_names, scale.name, file)
        if column is not None and scale.name not in request.signals:
            if column in (layout.arrival, layout.stamp):
                raise InputError(
                    f"{scale.option}: a time cannot be scaled. Pass {format_option('unit')}."
                )
            scales[column] = scale.factor
            used_options.add(scale.option)
    transforms = ColumnTransforms(
        names=tuple(all_names),
        computed=computed,
        conditions=conditions,
        scales=scales,
        used_options=frozenset(used_options),
    )
    layout = replace(layout, transforms=transforms)
    return _add_message_rules(layout, names, is_rostopic) if holds_messages else layout


def list_angle_columns(
    names: Sequence[str], requested: Collection[str]
) -> dict[str, ComputedColumn]:
    """Return the columns STEM.roll, STEM.pitch and STEM.yaw of each quaternion in `names`.

    If there is only one quaternion, an angle in `requested` is also available without its stem.
    """
    quaternions = dict(_find_quaternions([name.casefold() for name in names]))
    columns = {}
    for stem, sources in quaternions.items():
        for angle in EULER_ANGLES:
            columns[f"{stem}.{angle}".lstrip(".")] = ComputedColumn(angle, sources)
            if len(quaternions) == 1 and angle in requested:
                columns[angle] = ComputedColumn(angle, sources)
    return columns


def _list_local_columns(fix: tuple[int, ...]) -> dict[str, ComputedColumn]:
    """Return the computed columns east and north, and up if `fix` includes an altitude column."""
    return {axis: ComputedColumn(axis, fix) for axis in LOCAL_AXES[: len(fix)]}


def _find_quaternions(names: list[str]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield the stem of each quaternion in `names`, and the indices of its w, x, y and z."""
    for name in names:
        if match := _SCALAR_PART.fullmatch(name):
            parts = [name[:-1] + axis for axis in "wxyz"]
        elif match := _INDEXED_SCALAR_PART.fullmatch(name):
            *parts, fifth_component = (
                match["stem"] + match["index"].replace("0", k) for k in "01234"
            )
            if fifth_component in names:
                continue
        else:
            continue
        if all(part in names for part in parts):
            yield match["stem"], tuple(map(names.index, parts))


def _add_computed_columns(
    names: Sequence[str],
    request: ColumnRequest,
    file: str,
    fix_columns: Sequence[str],
    used_options: set[str],
) -> tuple[list[str], dict[int, ComputedColumn]]:
    """Return `names` followed by the computed columns' names, and the computed columns by index."""
    requested = {choice.column.rpartition(":")[2] for choice in request.choices}
    computed = list_angle_columns(names, requested)
    if fix_columns and set(fix_columns[:2]) <= set(names):
        computed |= _list_local_columns(
            tuple(names.index(name) for name in fix_columns if name in names)
        )
    stored_names = {name.casefold() for name in names}
    computed = {name: column for name, column in computed.items() if name not in stored_names}

    all_names = list(names)
    for fix in request.fixes:
        matches = [find_file_column(names, column, file) for column in fix.columns]
        if None not in matches[:2]:
            local_columns = _list_local_columns(tuple(k for k in matches if k is not None))
            computed |= local_columns
            all_names = ["" if name.casefold() in local_columns else name for name in all_names]
            if None not in matches:
                used_options.add(fix.option)
    return [*all_names, *computed], dict(enumerate(computed.values(), len(names)))


def _find_field(names: Sequence[str], name: str, file: str) -> int | None:
    """Return the index of column `name`. In `rostopic echo -p` output, a suffix also matches."""
    column = find_file_column(names, name, file)
    if column is None and ROS_TIME in names:
        return next((k for k, other in enumerate(names) if other.endswith(f".{name}")), None)
    return column


def _add_message_rules(
    layout: ColumnLayout, names: Sequence[str], is_rostopic: bool
) -> ColumnLayout:
    """Return `layout` with the stamp column and validity rules that the message fields define."""
    transforms = layout.transforms

    def to_column_name(field: str) -> str:
        return field.replace("[", "").replace("]", "") if is_rostopic else field

    def has_field(field: str) -> bool:
        return to_column_name(field) in names

    # A computed column inherits the validity rules of its source columns.
    fields = {
        source: names[source]
        for k in layout.values.values()
        for source in (transforms.computed[k].sources if k in transforms.computed else [k])
    }
    checks = {
        k: [
            (rule, tuple(names.index(to_column_name(rule_field)) for rule_field in rule.fields))
            for rule in rules.list_validity_rules(field, has_field)
        ]
        for k, field in fields.items()
    }
    child_frames = {
        names.index(field_names[0])
        for field in fields.values()
        if layout.is_wide
        and (field_names := rules.list_enclosing_fields(field, has_field, "child_frame_id"))
    }
    stamp = layout.stamp
    if is_rostopic and not {"stamp", "time"} & {choice.name for choice in layout.used_choices}:
        stamps = {
            field_names[0]
            for f in fields.values()
            if (field_names := rules.list_stamp_fields(f, has_field))
        }
        if len(stamps) > 1:
            raise InputError(
                f"the columns have different stamps: {', '.join(sorted(stamps))}. Choose one with "
                f"{format_option('column', 'stamp=COLUMN')}, or read the bag itself."
            )
        stamp = names.index(stamps.pop()) if stamps else stamp
    transforms = replace(
        transforms,
        validity_checks=checks,
        child_frame_columns=frozenset(child_frames - transforms.conditions.keys()),
        zero_stamp_is_unset=stamp != layout.arrival,
    )
    return replace(layout, stamp=stamp, transforms=transforms)
