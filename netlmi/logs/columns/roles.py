"""Assignment of roles to a table's columns, by column name or by the option `column`."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.columns.transforms import ColumnTransforms, Condition, GeodeticColumns, Scale
from netlmi.logs.geometry import LOCAL_AXES, LocalFrame
from netlmi.logs.messages.syntax import split_column_choice
from netlmi.logs.options import NameValuePairs, list_entries
from netlmi.logs.time.units import UNIT_BY_SPELLING, UNIT_SECONDS, choose_unit_label, split_unit

ROLES = ("arrival", "stamp", "time", "sensor", "value", "noise_rms")
# A signal with one of these names takes precedence over the role.
OPTIONAL_ROLES = ("variance", "date")
ROS_TIME = "%time"  # the column of a message's recording time, in nanoseconds
ANY_SENSOR = ""  # the key in `ColumnLayout.values` of a long table's value column

_TIME_ALIASES = ("datetime", "date_time", "date time", "date/time", "t")
_ROS_STAMPS = ("field.header.stamp", "field.stamp", "header.stamp")
_BRACKETED_UNIT = re.compile(r" *[(\[][^(\[]*[^\d(\[][)\]]$")  # matches `x (m)`, but not `x[0]`
_MAX_LISTED_NAMES = 40
_MAX_RECOGNISED_COUNT = 9  # exceeds the `recognised_count` of any line that is not a header


class ColumnChoice(NamedTuple):
    """One NAME=COLUMN entry of the option `column` or `truth_column`."""

    name: str  # a signal, or one of ROLES
    column: str


@dataclass(frozen=True)
class ColumnRequest:
    """The signals to read from a log or a reference, and the options that select their columns."""

    # The sensors, the known inputs, then the scheduling variables; for a reference, the outputs.
    signals: tuple[str, ...]
    choices: tuple[ColumnChoice, ...] = ()
    input_count: int = 0
    variable_count: int = 0
    ignored: tuple[str, ...] = ()
    reads_stamps: bool = True
    reads_noise: bool = False  # whether to read a noise RMS for each sample
    is_reference: bool = False
    checks_clocks: bool = False  # whether to warn if stamps and arrivals use different clocks
    conditions: tuple[Condition, ...] = ()
    scales: tuple[Scale, ...] = ()
    fixes: tuple[GeodeticColumns, ...] = ()
    frame: LocalFrame = field(default_factory=LocalFrame)  # shared by a log and its reference

    def format_choice(self, name: str, column: str) -> str:
        """Return the option that chooses `column` for `name`."""
        return format_option(self.option_name, f"{name}={column}")

    def explain_missing_column(self, name: str, column: str) -> str:
        """Return the error message for a choice `name`=`column` that matches no column."""
        cause = f"{self.format_choice(name, column)}: there is no such column."
        if column.rpartition(":")[2] not in LOCAL_AXES:
            return cause
        if self.fixes:
            options = " or ".join(fix.option for fix in self.fixes)
            return f"{cause} It needs all the columns of {options}, and `up` needs an altitude."
        return f"{cause} {format_option('geodetic', 'LAT,LON')} computes it from degrees."

    def is_role(self, name: str) -> bool:
        """Return whether `name` in NAME=COLUMN denotes a role rather than a signal."""
        return name in ROLES or name not in self.signals

    @property
    def sensor_count(self) -> int:
        """The number of signals that are sensors."""
        return len(self.signals) - self.held_count

    @property
    def held_count(self) -> int:
        """The number of signals that are held from their stamps: inputs and variables."""
        return self.input_count + self.variable_count

    @property
    def first_variable(self) -> int:
        """The index of the first scheduling variable in `signals`."""
        return len(self.signals) - self.variable_count

    def describe_signal(self, index: int) -> str:
        """Return the kind and the name of signal `index`, for a message."""
        kind = "scheduling variable" if index >= self.first_variable else "known input"
        return f"the {'sensor' if index < self.sensor_count else kind} {self.signals[index]}"

    @property
    def option_name(self) -> str:
        """The name of the option that chooses a column."""
        return "truth_column" if self.is_reference else "column"


@dataclass(frozen=True)
class ColumnLayout:
    """The zero-based index of the column for each role in a table."""

    arrival: int
    stamp: int | None
    sensor: int | None  # None in a wide table
    values: dict[str, int]  # by signal; a long table has only ANY_SENSOR
    noise: int | None
    time_unit_label: str  # the unit as written in a column name or a row of units, or empty
    used_choices: frozenset[ColumnChoice]
    date: int | None = None  # the date column, which is joined to times of day
    noise_is_variance: bool = False
    transforms: ColumnTransforms = field(default_factory=ColumnTransforms)

    @property
    def is_wide(self) -> bool:
        """Whether the table is wide: one column per signal, instead of a sensor column."""
        return self.sensor is None

    @property
    def used_columns(self) -> set[int]:
        """The indices of all the columns that are read."""
        roles = (self.arrival, self.stamp, self.date, self.sensor, self.noise)
        indices = {index for index in (*roles, *self.values.values()) if index is not None}
        return (indices - self.transforms.computed.keys()) | self.transforms.required_columns


class ColumnDetectionError(InputError):
    """A required column is missing or ambiguous. `recognised_count` columns were identified."""

    def __init__(self, cause: str, recognised_count: int) -> None:
        super().__init__(cause)
        self.recognised_count = recognised_count


def parse_choices(
    choices: NameValuePairs, signals: tuple[str, ...], *, is_reference: bool = False
) -> tuple[ColumnChoice, ...]:
    """Parse each NAME=COLUMN in `choices`, where NAME is a role or one of `signals`."""
    parsed_choices = []
    for text in list_entries(choices):
        pair = split_column_choice(text, (*ROLES, *OPTIONAL_ROLES, *signals))
        if pair is None:
            option = format_option("truth_column" if is_reference else "column", text)
            roles = ("time", "date") if is_reference else (*ROLES, *OPTIONAL_ROLES)
            raise InputError(
                f"{option}: write NAME=COLUMN, where NAME is one of {', '.join(signals + roles)}."
            )
        parsed_choices.append(ColumnChoice(*pair))
    return tuple(parsed_choices)


def format_names(names: Sequence[str], max_count: int = _MAX_LISTED_NAMES) -> str:
    """Join up to `max_count` of `names` for a message, truncating each to 60 characters."""
    truncated_names = [name[:60] for name in names if name]
    text = ", ".join(truncated_names[:max_count])
    if len(truncated_names) > max_count:
        text += f" and {len(truncated_names) - max_count} more"
    return text


def find_roles(names: Sequence[str], request: ColumnRequest, file: str = "") -> ColumnLayout:
    """Assign the roles in `request` to the columns `names` of the table called `file`."""
    chosen_indices, used_choices = _apply_choices(names, request, file)
    unassigned_names = [
        "" if k in chosen_indices.values() else name for k, name in enumerate(names)
    ]

    def find_role(role: str, *aliases: str) -> int | None:
        return (
            chosen_indices[role]
            if role in chosen_indices
            else _find_role(unassigned_names, role, *aliases)
        )

    sensor = find_role("sensor")
    value = find_role("value")
    values = {
        s: chosen_indices[s] for s in request.signals if s in chosen_indices and s not in ROLES
    }
    if sensor is not None and value is not None and not values:
        values = {ANY_SENSOR: value}
    else:
        values = _find_signals(unassigned_names, request.signals) | values
        if not values and sensor is None and value is not None:
            values = _assign_single_value_column(value, request.signals, file)

    arrival = find_role("arrival", ROS_TIME)
    stamp = find_role("stamp", *_ROS_STAMPS)
    if "time" in chosen_indices:
        arrival = chosen_indices.get("arrival", chosen_indices["time"])
        stamp = chosen_indices.get("stamp", chosen_indices["time"])
    elif arrival is None and stamp is None:
        arrival = stamp = _find_time_column(unassigned_names, request.signals)
    elif stamp is None and arrival is not None and names[arrival].casefold() == ROS_TIME:
        stamp = arrival

    if arrival is None or (stamp is None and request.reads_stamps) or not values:
        missing_times = ["arrival"] if arrival is None else []
        if stamp is None and (arrival is None or request.reads_stamps):
            missing_times.append("stamp")
        recognised_count = len(values) + sum(k is not None for k in (arrival, stamp, sensor, value))
        unused_choices = [choice for choice in request.choices if choice not in used_choices]
        cause = _explain_unmatched_choice(
            names, request, unused_choices, missing_times, bool(values)
        )
        cause = cause or _explain_missing_roles(names, request, missing_times, bool(values))
        raise ColumnDetectionError(cause, recognised_count)

    variance = chosen_indices.get("variance") if request.is_role("variance") else None
    if variance is not None and "noise_rms" in chosen_indices:
        raise InputError(
            f"{format_option(request.option_name)} gives both noise_rms and variance. Drop one."
        )
    dates = [k for k, name in enumerate(unassigned_names) if name.casefold() == "date"]
    date = (
        chosen_indices.get("date", dates[0] if dates else None) if request.is_role("date") else None
    )
    return ColumnLayout(
        arrival=arrival,
        stamp=stamp,
        sensor=sensor if ANY_SENSOR in values else None,
        values=values,
        time_unit_label=_find_time_unit_label(names, arrival, stamp),
        noise=find_role("noise_rms") if variance is None else variance,
        used_choices=used_choices,
        date=date,
        noise_is_variance=variance is not None,
    )


def find_file_column(names: Sequence[str], column: str, file: str) -> int | None:
    """Return the index in `names` of `column`, which is COLUMN or FILE:COLUMN for `file`."""
    spellings = (*_strip_file_prefix(column, file), column)
    return _find_column(names, *(normalise_name(text).lstrip("# ") for text in spellings))


def _strip_file_prefix(column: str, file: str) -> list[str]:
    """Return `column` without each FILE: prefix that denotes `file`; empty if none matches."""
    path = PurePath(file)
    prefixes = [f"{label}:" for label in (file, file.lstrip("/"), path.name, path.stem)]
    return [column.removeprefix(prefix) for prefix in prefixes if column.startswith(prefix)]


def _apply_choices(
    names: Sequence[str], request: ColumnRequest, file: str
) -> tuple[dict[str, int], frozenset[ColumnChoice]]:
    """Return the column index for each choice that matches `names`, and the matching choices."""
    chosen_indices: dict[str, int] = {}
    used_choices = set()
    for choice in request.choices:
        unprefixed_names = _strip_file_prefix(choice.column, file)
        index = find_file_column(names, choice.column, file)
        if index is not None and (unprefixed_names or choice.name not in chosen_indices):
            chosen_indices[choice.name] = index
            used_choices.add(choice)
    # Files that are named after their sensors may all use the same value column name, so that
    # column belongs only to the sensor that matches the file name.
    file_stem = normalise_name(PurePath(file).stem)
    if file_stem in chosen_indices and file_stem not in ROLES:
        chosen_indices = {
            n: k
            for n, k in chosen_indices.items()
            if n == file_stem or k != chosen_indices[file_stem]
        }
    return chosen_indices, frozenset(used_choices)


def _find_signals(names: Sequence[str], signals: Sequence[str]) -> dict[str, int]:
    """Return the column index of each of `signals`. An exact name never matches another signal."""
    all_signals = {normalise_name(signal) for signal in signals}
    columns = {}
    for signal in signals:
        expected = normalise_name(signal)
        candidates = [name if name == expected or name not in all_signals else "" for name in names]
        index = _find_column(candidates, expected)
        if index is None:
            index = _find_column([_BRACKETED_UNIT.sub("", name) for name in candidates], expected)
        if index is not None:
            columns[signal] = index
    return columns


def _assign_single_value_column(column: int, signals: Sequence[str], file: str) -> dict[str, int]:
    """Assign the value `column` to the signal that `file` is named after, or to the only signal."""
    stem = normalise_name(PurePath(file).stem)
    matching_signals = [signal for signal in signals if signal == stem] or signals
    return {matching_signals[0]: column} if len(matching_signals) == 1 else {}


def _find_column(names: Sequence[str], *spellings: str) -> int | None:
    """Return the index in `names` of the first of `spellings` that matches, ignoring case."""
    for name in spellings:
        matches = [k for k, other in enumerate(names) if other.casefold() == name.casefold()]
        if len(matches) > 1 and name not in ROLES and name in names:
            matches = [k for k in matches if names[k] == name]
        if len(matches) > 1:
            raise ColumnDetectionError(f"two columns are named {name}.", len(names))
        if matches:
            return matches[0]
    return None


def _find_role(names: Sequence[str], *spellings: str) -> int | None:
    """Return the index of the first matching spelling, preferring no unit, then the finest unit."""
    stems, labels = zip(*(split_unit(name.casefold()) for name in names), strict=True)
    ranks = [
        UNIT_SECONDS.get(UNIT_BY_SPELLING.get(label, ""), math.inf) if label else 0
        for label in labels
    ]
    for spelling in spellings:
        if indices := [k for k, stem in enumerate(stems) if stem == spelling]:
            best_index, *other_indices = sorted(indices, key=ranks.__getitem__)
            if other_indices and ranks[other_indices[0]] == ranks[best_index]:
                raise ColumnDetectionError(f"two columns are named {spelling}.", len(names))
            return best_index
    return None


def _find_time_column(names: Sequence[str], signals: Sequence[str]) -> int | None:
    """Return the index of the column that is both arrival and stamp; None if it is ambiguous."""
    time, timestamp = (_find_role(names, spelling) for spelling in ("time", "timestamp"))
    if time is not None or timestamp is not None:
        return time if timestamp is None else timestamp if time is None else None
    # A column named with a capital T is more likely a temperature than a time.
    stems = [split_unit(name)[0] for name in names]
    candidates = ["" if s in ("T", *signals) else n for n, s in zip(names, stems, strict=True)]
    return _find_role(candidates, *_TIME_ALIASES)


def _find_time_unit_label(names: Sequence[str], arrival: int, stamp: int | None) -> str:
    folded_names = [name.casefold() for name in names]
    is_ros_time = ROS_TIME in folded_names and folded_names[arrival] in (ROS_TIME, *_ROS_STAMPS)
    arrival_label = "ns" if is_ros_time else split_unit(folded_names[arrival])[1]
    stamp_label = "" if stamp is None else split_unit(folded_names[stamp])[1]
    arrival_unit, stamp_unit = (
        UNIT_BY_SPELLING.get(arrival_label),
        UNIT_BY_SPELLING.get(stamp_label),
    )
    if arrival_unit and stamp_unit and arrival_unit != stamp_unit:
        cause = f"the arrival is in {arrival_unit}, but the stamp in {stamp_unit}. Use one unit."
        raise ColumnDetectionError(cause, _MAX_RECOGNISED_COUNT)
    return choose_unit_label(arrival_label, stamp_label)


def _explain_unmatched_choice(
    names: Sequence[str],
    request: ColumnRequest,
    unused_choices: list[ColumnChoice],
    missing_times: list[str],
    has_values: bool,
) -> str | None:
    """Return an error message if one of `unused_choices` names a missing role or signal.

    A FILE:COLUMN choice is not reported, because it may refer to another file.
    """
    missing_names = [*missing_times, "time"] if missing_times else []
    if not has_values:
        missing_names += [*request.signals, "sensor", "value"]
    for name, column in unused_choices:
        if name in missing_names and ":" not in column:
            cause = request.explain_missing_column(name, column)
            return f"{cause} The columns are: {format_names(names)}."
    return None


def _explain_missing_roles(
    names: Sequence[str], request: ColumnRequest, missing_times: list[str], has_values: bool
) -> str:
    format_choice = partial(request.format_choice, column="COLUMN")
    causes = []
    hints = []
    if missing_times and request.is_reference:
        causes.append("time")
        hints.append(format_choice("time"))
    elif missing_times:
        causes.append(" or ".join(missing_times))
        hints.append(
            f"{format_choice('time')} (or {' and '.join(map(format_choice, missing_times))})"
        )
    if not has_values:
        causes.append(f"after any of {format_names(request.signals)}")
        hint = f"{format_choice(request.signals[0])} for each that has a column"
        if not request.is_reference:
            hint += (
                f" (or {format_choice('sensor')} and {format_choice('value')}, if rows name them)"
            )
        hints.append(hint)
    return (
        f"no column is named {', or '.join(causes)}. The columns are: {format_names(names)}. "
        f"Add {', and '.join(hints)}."
    )
