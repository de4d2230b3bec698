"""The topic and the field of each signal, in the syntax of `netlmi run`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from netlmi.errors import InputError
from netlmi.logs.geometry import LOCAL_AXES, LocalFrame
from netlmi.logs.messages.reader import FieldReader
from netlmi.logs.messages.syntax import (
    normalise_name,
    parse_conditions,
    parse_fixes,
    parse_scales,
    split_column_choice,
)

PLACEHOLDER = "TOPIC:FIELD"  # written to a new package's YAML for each unspecified column

_ROLES = ("stamp", "noise_rms", "variance")
_ARRIVAL_TIME = "%time"


@dataclass(frozen=True, kw_only=True)
class Source:
    """The origin of one signal."""

    signal: int  # an index into `Description.signals`
    name: str
    topic: str
    field: str
    reader: FieldReader
    filters: frozenset[str]  # the fields of `where` that apply to its topic
    ignores_stamps: bool  # whether the arrival time replaces the stamp

    @property
    def column(self) -> str:
        """TOPIC:FIELD."""
        return f"{self.topic}:{self.field}"


def build_sources(
    signals: Sequence[str],
    columns: Sequence[str],
    *,
    where: Sequence[str] = (),
    scale: Sequence[str] = (),
    geodetic: Sequence[str] = (),
    frame: LocalFrame | None = None,
) -> list[Source]:
    """Return a source for each signal that has a column, in the order of `signals`.

    A role, a filter, a scale or a fix with no TOPIC: before its field applies to all topics.
    """
    locations, roles = _classify_columns(signals, columns)
    conditions = parse_conditions(where, "where")
    scales = parse_scales(scale, "scale")
    fixes = parse_fixes(geodetic, "geodetic")
    for column in [
        *(column for _, column in roles),
        *(column for column, _ in conditions),
        *(column for fix in fixes for column in fix),
    ]:
        if not any(_get_field(topic, column) for topic, _ in locations.values()):
            raise InputError(f"{column}: no sensor is read from that topic.")
    frame = frame or LocalFrame()
    used_scales = set()

    def compute_factor(topic: str, field: str, signal: str | None = None) -> float:
        names = [
            name for name in scales if name not in signals and _get_field(topic, name) == field
        ]
        names = names[-1:] + [name for name in scales if name == signal]
        used_scales.update(names)
        return math.prod(scales[name] for name in names)

    sources = []
    for index, name in enumerate(signals):
        if name not in locations:
            continue
        topic, field = locations[name]
        role_fields = {role: path for role, column in roles if (path := _get_field(topic, column))}
        fix_fields = [[_get_field(topic, column) for column in fix] for fix in fixes]
        fix = next((fix for fix in fix_fields if all(fix) and field in LOCAL_AXES), [])
        stamp = role_fields.get("stamp")
        reader = FieldReader(
            field,
            where=[(path, value) for c, value in conditions if (path := _get_field(topic, c))],
            scale=compute_factor(topic, field, normalise_name(name)),
            stamp=None if stamp == _ARRIVAL_TIME else stamp,
            noise_rms=role_fields.get("noise_rms"),
            variance=role_fields.get("variance"),
            geodetic={path: compute_factor(topic, path) for path in fix},
            frame=frame,
        )
        source = Source(
            signal=index,
            name=name,
            topic=topic,
            field=field,
            reader=reader,
            filters=frozenset(reader.unused_where),
            ignores_stamps=stamp == _ARRIVAL_TIME,
        )
        sources.append(source)
    if unused := sorted(scales.keys() - used_scales):
        raise InputError(f"scale {unused[0]}=…: no sensor, input or column has that name.")
    return sources


def _classify_columns(
    signals: Sequence[str], columns: Sequence[str]
) -> tuple[dict[str, tuple[str, str]], list[tuple[str, str]]]:
    """Return each signal's topic and field, and the roles' columns with the general ones first."""
    locations: dict[str, tuple[str, str]] = {}
    roles = []
    for choice in columns:
        match = split_column_choice(choice, [*_ROLES, *signals])
        if match is None:
            raise InputError(
                f"column {choice}: write NAME={PLACEHOLDER}, where NAME is one of "
                f"{', '.join([*signals, *_ROLES])}."
            )
        name, column = match
        if name in locations:
            raise InputError(f"column {choice}: {name} has a column already.")
        if name in signals:
            locations[name] = _split_column(name, column)
        else:
            roles.append((name, column))
    return locations, sorted(roles, key=lambda role: ":" in role[1])


def _split_column(name: str, column: str) -> tuple[str, str]:
    topic, _, field = (part.strip() for part in column.partition(":"))
    if column == PLACEHOLDER or not (topic and field):
        raise InputError(
            f"column {name}={column}: write the topic and the field that {name} is read from, "
            "such as /odom:twist.twist.linear.x."
        )
    return topic, field


def _get_field(topic: str, column: str) -> str:
    """Return the FIELD of [TOPIC:]FIELD, or "" if the column belongs to another topic."""
    column_topic, colon, field = column.rpartition(":")
    return field if not colon or column_topic.lstrip("/") == topic.lstrip("/") else ""
