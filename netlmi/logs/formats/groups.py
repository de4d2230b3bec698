"""Tables for formats whose column groups have separate time bases: ULog topics and MDF groups."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from netlmi.errors import InputError
from netlmi.logs.columns.layout import build_layout, list_angle_columns
from netlmi.logs.columns.roles import (
    ColumnChoice,
    ColumnDetectionError,
    ColumnLayout,
    ColumnRequest,
    format_names,
)
from netlmi.logs.formats.interface import LogTable, ReadContext
from netlmi.logs.geometry import LOCAL_AXES


@dataclass(frozen=True, kw_only=True)
class ColumnGroup:
    """A group of columns with a common time base."""

    name: str
    column_names: tuple[str, ...]
    arrival: str
    stamp: str
    # Takes the indices of the columns to read.
    read_batches: Callable[[set[int]], Iterator[pd.DataFrame]]
    fix_columns: tuple[str, ...] = ()  # the latitude, longitude and altitude columns, if any

    def describe_columns(self) -> str:
        """Return an indented line that lists the group's computed and stored columns."""
        computed = [
            *list_angle_columns(self.column_names, ()),
            *LOCAL_AXES[: len(self.fix_columns)],
        ]
        return f"\n  {self.name}: {format_names([*computed, *self.column_names], max_count=60)}"


def build_group_tables(
    path: Path,
    groups: Sequence[ColumnGroup],
    context: ReadContext,
    *,
    format_name: str,
    time_unit: str,
) -> list[LogTable]:
    """Build a table for each of `groups` that contains a requested signal.

    A column is selected as GROUP:COLUMN. A bare COLUMN or a signal's name must be unique among the
    groups. `format_name` describes the file in messages.
    """
    request = context.request
    layouts = {
        group.name: layout for group in groups if (layout := _build_group_layout(group, request))
    }
    for signal in request.signals:
        group_names = [name for name, layout in layouts.items() if signal in layout.values]
        if len(group_names) > 1 and signal not in request.ignored:
            first_layout = layouts[group_names[0]]
            example = (
                f"{group_names[0]}:{first_layout.transforms.names[first_layout.values[signal]]}"
            )
            raise InputError(
                f"{path}: {signal} could be read from {format_names(group_names)}. Name one, as in "
                f"{signal}={example}."
            )
    requested_groups = {choice.column.partition(":")[0] for choice in request.choices}
    listed_groups = [group for group in groups if group.name in requested_groups] or groups
    if len(listed_groups) < len(groups):
        context.contents.append(
            f"{path} has: {format_names([group.name for group in groups], max_count=200)}."
        )
    listing = "".join(group.describe_columns() for group in listed_groups)
    context.contents.append(f"{path} is {format_name}, with:{listing}")
    return [
        LogTable(
            name=f"{path}, {group.name}",
            column_names=group.column_names,
            layout=layouts[group.name],
            batches=group.read_batches(layouts[group.name].used_columns),
            row_noun="sample",
            time_unit=time_unit,
            group=group.name,
        )
        for group in groups
        if group.name in layouts
    ]


def _build_group_layout(group: ColumnGroup, request: ColumnRequest) -> ColumnLayout | None:
    """Build the layout of `group`, or return None if it has no signal of `request`."""
    group_choices = [
        c for c in request.choices if c.column.partition(":")[0] in (group.name, c.column)
    ]
    choices = list(request.choices)
    if "time" not in {choice.name for choice in group_choices}:
        choices += [ColumnChoice("arrival", group.arrival), ColumnChoice("stamp", group.stamp)]
    try:
        layout = build_layout(
            group.column_names,
            replace(request, choices=tuple(choices)),
            group.name,
            fix_columns=group.fix_columns,
            holds_messages=True,
        )
    except ColumnDetectionError:
        return None
    # A signal with an explicit choice must not be matched by its own name in another group.
    chosen_names = {choice.name for choice in request.choices}
    chosen_elsewhere = chosen_names - {choice.name for choice in layout.used_choices}
    values = {s: k for s, k in layout.values.items() if s not in chosen_elsewhere}
    return replace(layout, values=values) if values else None
