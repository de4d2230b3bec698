"""Parse the sensors section. An entry with several axes expands to one sensor for each axis."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from netlmi.spec import limits
from netlmi.spec.data import BIAS_SUFFIX, Bias, Matrix, Sensor
from netlmi.spec.errors import SpecLocation, ValidationError, format_count, format_suggestion
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.correlation import SensorsByEntry, extract_correlations
from netlmi.spec.sections.links import check_link_keys, derive_timing
from netlmi.spec.sections.plant import PlantSizes
from netlmi.spec.sections.readings import parse_max_repeats, parse_valid_ranges, parse_wrap
from netlmi.spec.values.covariance import is_diagonal, parse_covariance
from netlmi.spec.values.raw_matrix import Shape
from netlmi.spec.values.shapes import (
    Size,
    load_raw_matrix,
    parse_key,
    parse_matrix,
    parse_nonnegative_vector,
    parse_vector,
    resolve_shape,
)

type StateNames = tuple[str, ...] | None  # plant.states; empty if omitted, None if invalid

# The keys whose parsed value applies to all axes of an entry.
_SHARED_KEYS = (
    "max_silence",
    "clock_offset",
    "clock_drift",
    "loss_probability",
    "mean_burst_length",
    "heartbeat",
    "cost",
    "max_rate",
)


def parse_sensors(
    fields_by_name: dict[str, Fields | None],
    location: SpecLocation,
    sizes: PlantSizes,
    state_names: StateNames,
) -> SensorsByEntry:
    """Parse each entry of `fields_by_name` into its sensors. An invalid entry may have none."""
    entries: SensorsByEntry = dict.fromkeys(fields_by_name, ())
    for name, fields in fields_by_name.items():
        if fields is not None:
            entries[name] = _parse_entry(name, fields, location / name, sizes, state_names)
    used_names = set(entries)
    for name, sensors in entries.items():
        for sensor in (axis for axis in sensors if axis.name != name):
            if sensor.name in used_names:
                (location / name).add_error(
                    f"an axis is named {sensor.name!r}, but that name is taken."
                )
            elif len(sensor.name) > limits.MAX_NAME_LENGTH:
                (location / name).add_error(
                    f"an axis name exceeds {limits.MAX_NAME_LENGTH} characters."
                )
            used_names.add(sensor.name)
    if (count := sum(map(len, entries.values()))) > limits.MAX_SENSORS:
        location.add_error(
            f"there are {count} sensors, counting axes; the limit is {limits.MAX_SENSORS}."
        )
    return entries


def check_biases(entries: SensorsByEntry, location: SpecLocation, states: list[str]) -> None:
    """Check that the bias states of `entries` fit the state limit, and have no name in `states`."""
    biased = [
        (key, sensor) for key, sensors in entries.items() for sensor in sensors if sensor.bias
    ]
    for count, (key, sensor) in enumerate(biased, len(states) + 1):
        if (name := sensor.name + BIAS_SUFFIX) in states:
            (location / key / "bias").add_error(f"its state is {name!r}, but that name is taken.")
        if count == limits.MAX_STATES + 1:
            (location / key / "bias").add_error(
                f"this makes {count} states, counting biases; the limit is {limits.MAX_STATES}."
            )


def _parse_entry(
    name: str, fields: Fields, location: SpecLocation, sizes: PlantSizes, state_names: StateNames
) -> tuple[Sensor, ...]:
    parse_field = partial(parse_key, fields, location)
    named_axis_count = len(fields.get("axes") or ()) or None
    C = parse_field("C", _parse_rows, count=named_axis_count, width=sizes.n, noun="state")
    _check_measurement_keys(fields, location)
    inputs = fields.get("input")
    states = None if "C" in fields else fields.get("state")
    row_count = len(C) if C is not None and sizes.n else len(states or inputs or ())
    axis_count = named_axis_count or row_count or None  # None if unknown after an error
    count = min(axis_count or 1, limits.MAX_SENSORS + 1)
    has_distinct_states = states and len(set(states) - {None}) == len(states) > 1
    suffixes = fields.get("axes") or (states if has_distinct_states else None)
    names = _build_axis_names(name, suffixes, count)
    if set(names) & set(sizes.known_inputs):
        location.add_error(
            "a known input has this name too, so their log columns would be ambiguous."
        )

    def broadcast_key(key: str, values: Sequence[Any] | None) -> list[Any]:
        if values is None:
            return [None] * count
        return (location / key).try_call(_broadcast_to_axes, values, axis_count) or [None] * count

    def parse_per_axis(key: str, parse: Callable[..., Sequence[Any]]) -> list[Any]:
        return broadcast_key(key, parse_field(key, parse, axis_count=axis_count))

    if states:
        C = (location / "state").try_call(_build_state_rows, states, axis_count, state_names, sizes)
    D = parse_field("D", _parse_rows, count=axis_count, width=sizes.input_count, noun="input")
    if D is None and inputs:
        D = _build_input_rows(broadcast_key("input", inputs), location / "input", sizes)
    shape_hint = "one for each axis, or one number for all" if count > 1 else "one number"
    noise = parse_field(
        "noise_rms", parse_nonnegative_vector, size=axis_count, shape_hint=shape_hint
    )
    correlations = [fields.get("correlation")] * count
    if count > 1 and fields.get("correlation"):
        (location / "correlation").add_error(
            "is for a sensor with one axis. For several, give a full R."
        )
    R = parse_field("R", parse_covariance, size=axis_count, shape_hint="each axis")
    if R is not None:
        noise = np.sqrt(np.diag(R))
        if not is_diagonal(R):
            correlations = extract_correlations(R, names)
    offset = parse_field(
        "offset", parse_vector, size=axis_count, shape_hint=shape_hint, broadcast=True
    )
    deadband = parse_field(
        "deadband", parse_nonnegative_vector, size=axis_count, shape_hint=shape_hint
    )
    check_link_keys(fields, location)
    angles = broadcast_key("angle", fields.get("angle"))
    wraps = parse_per_axis("wrap", parse_wrap)
    if any(angle and wrap for angle, wrap in zip(angles, wraps, strict=False)):
        (location / "wrap").add_error("cannot be combined with angle. Give only one of them.")

    per_axis: Fields = {
        "name": names,
        "C": np.zeros((count, sizes.n or 0)) if C is None else C,
        "D": np.zeros((count, sizes.input_count or 0)) if D is None else D,
        "noise_rms": [0.0] * count if noise is None else noise.tolist(),
        "bias": broadcast_key(
            "bias", _parse_biases(fields.get("bias"), location / "bias", axis_count, shape_hint)
        ),
        "offset": [None] * count if offset is None else offset.tolist(),
        "angle": angles,
        "wrap": wraps,
        "valid": parse_per_axis("valid", parse_valid_ranges),
        "max_repeats": parse_per_axis("max_repeats", parse_max_repeats),
        "correlation": correlations,
        "deadband": [None] * count if deadband is None else deadband.tolist(),
    }
    shared: Fields = {key: fields.get(key) for key in _SHARED_KEYS}
    shared["delays"] = fields.get("delays") or ()
    rows = zip(*per_axis.values(), strict=False)  # after an error, their lengths may differ
    sensors = (Sensor(**dict(zip(per_axis, row, strict=True)), **shared) for row in rows)
    return tuple(_apply_rate(sensor, fields, location) for sensor in sensors)


def _check_measurement_keys(fields: Fields, location: SpecLocation) -> None:
    row_key = next((key for key in ("C", "state") if key in fields), None)
    if row_key is None and "input" not in fields:
        location.add_error("needs one of the keys 'C', 'state' or 'input'.")
    elif row_key and "input" in fields:
        location.add_error(f"needs either {row_key!r} or 'input', not both.")
    elif "input" in fields and "D" in fields:
        (location / "D").add_error("is allowed with 'C' or 'state', but not with 'input'.")
    if fields.get("axes") == ():
        (location / "axes").add_error("is empty. Name each row of C, or remove the key.")


def _build_axis_names(name: str, suffixes: Sequence[str] | None, count: int) -> list[str]:
    """Name `count` axes NAME_SUFFIX or NAME_1, NAME_2, … A single unnamed axis keeps `name`."""
    if suffixes:
        return [f"{name}_{suffix}" for suffix in suffixes[:count]]
    if count > 1:
        return [f"{name}_{index + 1}" for index in range(count)]
    return [name]


def _parse_rows(value: Any, location: SpecLocation, count: Size, width: Size, noun: str) -> Matrix:
    """Parse `value` into `count` rows of `width` entries. A single row may be given as a column."""
    raw_matrix = load_raw_matrix(value, location)
    if count and count > 1:
        return parse_matrix(
            raw_matrix, location, count, width, f"a row for each axis, a column for each {noun}"
        )
    shape_hint = f"one row, with an entry for each {noun}"
    if count == 1 or raw_matrix.values.size <= 1:
        return parse_vector(raw_matrix, location, width, shape_hint)[None]

    def match_shape(shape: Shape) -> Shape | None:
        size = math.prod(shape)
        if size and width in (None, size) and (len(shape) < 2 or 1 in shape):
            return 1, size
        return shape if size and len(shape) == 2 and width in (None, shape[1]) else None

    return resolve_shape(raw_matrix, location, match_shape, f"be 1×{width} ({shape_hint})")


def _broadcast_to_axes(values: Sequence[Any], count: Size) -> list[Any]:
    if count and len(values) not in (1, count):
        axes = f"{count} axes" if count > 1 else "one axis"
        raise ValidationError(
            f"has {format_count(len(values), 'value')}, but the sensor has {axes}."
        )
    return list(values) * (count or 1) if len(values) == 1 else list(values)


def _build_state_rows(
    names: Sequence[str | None], axis_count: Size, state_names: StateNames, sizes: PlantSizes
) -> Matrix:
    """Build the rows of C that select the states `names` among `state_names`."""
    names = _broadcast_to_axes(names, axis_count)
    if state_names is None or (state_names and len(state_names) != sizes.n):
        raise ValidationError  # the error in the plant section is already reported
    for name in names:
        if name is None:
            raise ValidationError("every axis needs a state name, but one is none.")
        if name in state_names:
            continue
        if name in sizes.estimated_inputs:
            raise ValidationError(f"{name!r} is an input, not a state. Write 'input: {name}'.")
        if not state_names:
            raise ValidationError(
                f"cannot select {name!r}, because the plant's states are unnamed. List their "
                "names in plant.states, in the order of the rows of A, or give C."
            )
        raise ValidationError(f"unknown state {name!r}. {format_suggestion(name, state_names)}")
    return np.array([[state == name for state in state_names] for name in names], float)


def _build_input_rows(
    names: Iterable[str | None], location: SpecLocation, sizes: PlantSizes
) -> Matrix:
    """Build the rows of D that select the estimated inputs `names`."""
    rows = []
    for name in names:
        if name in sizes.known_inputs:
            location.add_error(f"{name!r} is known, so there is nothing to measure.")
        elif sizes.inputs is not None and name not in sizes.estimated_inputs:
            location.add_error(
                f"unknown input {name!r}. {format_suggestion(str(name), sizes.estimated_inputs)}"
            )
        rows.append([plant_input.name == name for plant_input in sizes.inputs or ()])
    return np.array(rows, float)


def _parse_biases(
    sections: Any, location: SpecLocation, count: Size, shape_hint: str
) -> list[Bias | None] | None:
    """Parse `sections`: one for each of `count` axes, or one whose keys may hold per-axis lists."""
    if sections is None:
        return None
    biases: list[Bias | None] = []
    size = count if len(sections) == 1 else 1
    for fields in sections:
        rms = parse_key(
            fields or {},
            location,
            "rms",
            parse_nonnegative_vector,
            size=size,
            shape_hint=shape_hint,
        )
        time_constants = (fields or {}).get("time_constant")
        if time_constants is not None:
            time_constants = (location / "time_constant").try_call(
                _broadcast_to_axes, time_constants, size
            )
        if rms is None or time_constants is None:
            biases.append(None)
        else:  # among several axes, an RMS of 0 means that this axis has no bias
            for axis_rms, time_constant in zip(rms.tolist(), time_constants, strict=False):
                biases.append(Bias(axis_rms, time_constant) if axis_rms or size == 1 else None)
    return biases


def _apply_rate(sensor: Sensor, fields: Fields, location: SpecLocation) -> Sensor:
    """Return `sensor` with the `rate` and `max_lost` in `fields`, and its derived `max_silence`."""
    if "max_lost" in fields and "rate" not in fields:
        (location / "max_lost").add_error(
            "counts samples, so it needs the sensor's rate, such as 10Hz."
        )
    rate = fields.get("rate")
    period = location.context.scope.period  # None if invalid, and 0 if omitted
    if rate and period == 0:
        (location / "rate").add_error("needs plant.period. Give that, or a max_silence in periods.")
    if not (rate and period and sensor.delays):
        return sensor
    return derive_timing(replace(sensor, rate=rate), fields.get("max_lost") or 0, location)
