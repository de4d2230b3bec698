"""Conversion of one topic's messages to a long table, with one row per reading."""

import math
from collections.abc import Iterator
from itertools import batched, chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netlmi.core.option_names import format_command, format_option
from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.columns.roles import (
    ANY_SENSOR,
    ROS_TIME,
    ColumnChoice,
    ColumnLayout,
    ColumnRequest,
    format_names,
)
from netlmi.logs.columns.transforms import ColumnTransforms
from netlmi.logs.formats.interface import (
    NO_TIME,
    STATUSES,
    UNSTAMPED,
    VALID,
    LogTable,
    SourceColumns,
    build_batch,
    get_status_label,
)
from netlmi.logs.geometry import LOCAL_AXES
from netlmi.logs.messages import FieldReader, Reading
from netlmi.logs.messages.fields import NoSuchFieldError, get_scalar, has_field, list_fields
from netlmi.logs.messages.reader import explain_missing_field, get_time_ns
from netlmi.logs.warn import warn

_COLUMNS = ("arrival", "stamp", "sensor", "value", "noise_rms")
_ARRIVAL, _STAMP, _SENSOR, _VALUE, _NOISE = range(len(_COLUMNS))
_BATCH_ROWS = 2048
_MAX_PLAUSIBLE_DELAY = 3600 * 10**9  # nanoseconds; a longer delay indicates different clocks


class RecordedMessage(NamedTuple):
    """A decoded message and its recording time in nanoseconds."""

    time: int
    message: Any


class _Row(NamedTuple):
    message_number: int
    status: int
    arrival: int
    stamp: int
    sensor: str
    value: float = math.nan
    noise_rms: float = math.nan


def get_topic(choice: ColumnChoice) -> str | None:
    """Return the TOPIC of `choice`'s TOPIC:FIELD without the leading slash, or None."""
    topic, colon, _ = choice.column.partition(":")
    return topic.lstrip("/") if colon or topic.startswith("/") else None


class TopicReader:
    """Reads the requested fields of one topic.

    A role or a filter without a TOPIC: prefix applies to every topic.
    """

    def __init__(self, name: str, topic: str, request: ColumnRequest) -> None:
        self._name = name
        self._topic = topic
        self._request = request
        self._used_options: set[str] = set()
        self._first_message: Any = None
        self._latest_arrival: int | None = None
        self._leading_untimed_count = 0
        self._checks_clock = request.checks_clocks and request.reads_stamps

        topic_choices = [
            choice for choice in request.choices if get_topic(choice) == topic.lstrip("/")
        ]
        global_choices = [
            c for c in request.choices if get_topic(c) is None and request.is_role(c.name)
        ]
        self._choices = {choice.name: choice for choice in (*global_choices, *topic_choices)}
        fields = {name: c.column.partition(":")[2] for name, c in self._choices.items()}
        fields |= {c.name: c.column for c in global_choices if self._choices[c.name] == c}
        self._roles = {name: field for name, field in fields.items() if request.is_role(name)}
        self._fields = {name: field for name, field in fields.items() if name not in self._roles}
        if not self._fields:
            if "sensor" not in self._roles:
                option = request.format_choice("sensor", f"{topic}:FIELD")
                raise InputError(f"{name}: its values need {option}.")
            self._fields = {ANY_SENSOR: self._roles["value"]}
        self._arrival_field = self._roles.get("arrival", self._roles.get("time", ROS_TIME))
        self._stamp_field = self._roles.get("stamp", self._roles.get("time"))
        self._conditions = [
            (f, c) for c in request.conditions if (f := self._get_topic_field(c.column))
        ]
        self._readers: dict[str, FieldReader] = {}

    def build_table(self, messages: Iterator[RecordedMessage]) -> LogTable | None:
        """Build the table of `messages`, or return None if no message has a reading."""
        first = next(messages, None)
        if first is None:
            return None
        self._first_message = first.message
        try:
            self._readers = {s: self._create_reader(field) for s, field in self._fields.items()}
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from None
        batches = self._read_batches(chain([first], messages))
        first_batch = next(batches, None)
        if first_batch is None:
            return None
        if count := self._leading_untimed_count:
            warn(f"{self._name}: its first {count:,} readings have no time, and are skipped.")
        for field, condition in self._conditions:
            if any(field not in reader.unused_where for reader in self._readers.values()):
                self._used_options.add(condition.option)
        has_noise = bool(self._roles.keys() & {"noise_rms", "variance"})
        layout = ColumnLayout(
            arrival=_ARRIVAL,
            stamp=_STAMP,
            sensor=_SENSOR,
            values={ANY_SENSOR: _VALUE},
            noise=_NOISE if has_noise else None,
            time_unit_label="",
            used_choices=frozenset(c for c in self._request.choices if self._uses_choice(c)),
            transforms=ColumnTransforms(
                names=tuple(list_fields(first.message)), used_options=frozenset(self._used_options)
            ),
        )
        return LogTable(
            name=self._name,
            column_names=_COLUMNS,
            layout=layout,
            batches=chain([first_batch], batches),
            row_noun="message",
            time_unit="ns",
            group=self._topic,
            accepts_aliases=ANY_SENSOR in self._fields,
            get_source_columns=self._get_source_columns,
        )

    def explain_no_sample(self) -> str:
        """Return the reason why `build_table` returned None."""
        if self._first_message is None:
            return f"{self._name} has no messages."
        if self._leading_untimed_count:
            return f"{self._name} has no message whose {self._arrival_field} is set."
        filters = "".join(
            f", with {field}={condition.value}" for field, condition in self._conditions
        )
        fields = format_names(list(self._fields.values()))
        return f"{self._name} has no message that holds {fields}{filters}."

    def _get_topic_field(self, column: str) -> str | None:
        """Return the FIELD of `column`, which is [TOPIC:]FIELD; None if it names another topic."""
        topic, colon, field = column.rpartition(":")
        return field if not colon or topic.lstrip("/") == self._topic.lstrip("/") else None

    def _uses_choice(self, choice: ColumnChoice) -> bool:
        return choice.name in self._choices and self._get_topic_field(choice.column) is not None

    def _find_scale_factor(self, field: str) -> float:
        """Return the scale factor of `field`. `RowReader` applies the factors of signals."""
        factor = 1.0
        for scale in self._request.scales:
            if (
                scale.name not in self._request.signals
                and self._get_topic_field(scale.name) == field
            ):
                self._used_options.add(scale.option)
                factor = scale.factor
        return factor

    def _create_reader(self, field: str) -> FieldReader:
        geodetic = {}
        for fix in self._request.fixes if field in LOCAL_AXES else ():
            paths = [self._get_topic_field(column) or "" for column in fix.columns]
            if all(path and has_field(self._first_message, path) for path in paths):
                geodetic = {path: self._find_scale_factor(path) for path in paths}
                self._used_options.add(fix.option)
        return FieldReader(
            field,
            where=[(name, condition.value) for name, condition in self._conditions],
            scale=self._find_scale_factor(field),
            stamp=None if self._stamp_field == ROS_TIME else self._stamp_field,
            noise_rms=self._roles.get("noise_rms"),
            variance=self._roles.get("variance"),
            geodetic=geodetic,
            frame=self._request.frame,
        )

    def _read_batches(self, messages: Iterator[RecordedMessage]) -> Iterator[pd.DataFrame]:
        for rows in batched(self._read_rows(messages), _BATCH_ROWS, strict=False):
            message_numbers, statuses, arrivals, stamps, names, values, noises = zip(
                *rows, strict=True
            )
            columns = {
                _ARRIVAL: np.array(arrivals),
                _STAMP: np.array(stamps),
                _SENSOR: list(names),
                _VALUE: np.array(values),
                _NOISE: np.array(noises),
                get_status_label(_VALUE): np.array(statuses),
            }
            yield build_batch(message_numbers, columns)

    def _read_rows(self, messages: Iterator[RecordedMessage]) -> Iterator[_Row]:
        checks_frames = ANY_SENSOR not in self._fields
        for message_number, recorded in enumerate(messages, 1):
            for signal, reader in self._readers.items():
                try:
                    reading = reader.read_or_explain(recorded.message)
                    if reading and (
                        row := self._build_row(message_number, recorded, signal, reading)
                    ):
                        yield row
                except NoSuchFieldError as error:
                    cause = explain_missing_field(recorded.message, error.args[0])
                    raise InputError(f"{self._name}, message {message_number}: {cause}") from None
                except InputError as error:
                    raise InputError(f"{self._name}, message {message_number}: {error}") from None
                if checks_frames and len(reader.frames) > 1:
                    checks_frames = False
                    self._warn_about_mixed_frames(*reader.frames)

    def _build_row(
        self, message_number: int, recorded: RecordedMessage, signal: str, reading: Reading | str
    ) -> _Row | None:
        """Build the row of `reading`, or return None if no message so far has had a time."""
        message = recorded.message
        name = str(get_scalar(message, self._roles["sensor"])) if signal == ANY_SENSOR else signal
        arrival = (
            recorded.time
            if self._arrival_field == ROS_TIME
            else get_time_ns(message, self._arrival_field)
        )
        is_unstamped = reading.stamp is None if isinstance(reading, Reading) else not arrival
        if arrival is None or (
            is_unstamped and self._arrival_field == self._stamp_field != ROS_TIME
        ):
            if self._latest_arrival is None:
                self._leading_untimed_count += 1
                return None
            reading = NO_TIME
            arrival = self._latest_arrival
        self._latest_arrival = arrival
        if isinstance(reading, str):
            return _Row(
                message_number, STATUSES.index(reading), arrival, arrival, normalise_name(name)
            )

        status = VALID
        stamp = reading.stamp
        if stamp is None or self._stamp_field == ROS_TIME:
            is_unset = self._readers[signal].has_stamp and self._stamp_field != ROS_TIME
            status = UNSTAMPED if is_unset else VALID
            stamp = arrival
        if self._checks_clock and abs(arrival - stamp) > _MAX_PLAUSIBLE_DELAY:
            self._warn_about_clock_mismatch(self._readers[signal], arrival - stamp)
        return _Row(
            message_number,
            status,
            arrival,
            stamp,
            normalise_name(name),
            reading.value,
            reading.noise_rms,
        )

    def _warn_about_mixed_frames(self, first: str, second: str) -> None:
        if not any(field.endswith("frame_id") for field, _ in self._conditions):
            option = format_option("where", f"{self._topic}:header.frame_id={first}")
            warn(
                f"{self._name} has readings in the frames {first!r} and {second!r}. If they come "
                f"from two sensors, choose one: {option}."
            )

    def _warn_about_clock_mismatch(self, reader: FieldReader, delay: int) -> None:
        self._checks_clock = False
        stamp = next(filter(None, reader.stamps_used))
        warn(
            f"{self._name}: the stamps are {abs(delay) / 1e9:,.1f} s from the arrivals, so they "
            "are on another clock, as with simulated time. "
            f"{format_option('column', f'time={stamp}')} "
            "takes all times from the stamps. To keep the delays, let "
            f"{format_command('fit', clock=True)} find each clock_offset."
        )

    def _get_source_columns(self, signal: str) -> SourceColumns:
        key = signal if signal in self._fields else ANY_SENSOR
        stamp_counts = (
            [] if self._stamp_field == ROS_TIME else self._readers[key].stamps_used.most_common()
        )
        stamps = [field or self._arrival_field for field, _ in stamp_counts] or [
            self._arrival_field
        ]
        return SourceColumns(
            value=f"{self._topic}:{self._fields[key]}",
            stamp=" or ".join(f"{self._topic}:{field}" for field in dict.fromkeys(stamps)),
            arrival=f"{self._topic}:{self._arrival_field}",
        )
