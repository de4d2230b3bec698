"""Parse the plant, its inputs and its outputs, and check their shapes and names.

Each function records all the errors that it detects. Its result is valid only if there are none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from netlmi.spec import limits
from netlmi.spec.data import Input, Matrix, Outputs, Plant
from netlmi.spec.errors import SpecLocation, ValidationError, format_count, format_list
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.labels import match_labels
from netlmi.spec.sections.readings import parse_valid_ranges
from netlmi.spec.values.covariance import is_diagonal, parse_covariance
from netlmi.spec.values.raw_matrix import RawMatrix, Shape
from netlmi.spec.values.shapes import (
    Size,
    load_raw_matrix,
    parse_key,
    parse_matrix,
    parse_nonnegative_vector,
    parse_square_matrix,
    parse_vector,
    resolve_shape,
)


@dataclass(frozen=True)
class PlantSizes:
    """The dimensions that other sections are checked against. None means unknown after an error."""

    n: Size  # the number of states
    inputs: tuple[Input, ...] | None

    @property
    def input_count(self) -> Size:
        """The number of inputs."""
        return None if self.inputs is None else len(self.inputs)

    @property
    def known_inputs(self) -> list[str]:
        """The names of the inputs that the estimator is given."""
        return [
            plant_input.name for plant_input in self.inputs or () if plant_input.rate_rms is None
        ]

    @property
    def estimated_inputs(self) -> list[str]:
        """The names of the inputs that are estimated."""
        return [
            plant_input.name
            for plant_input in self.inputs or ()
            if plant_input.rate_rms is not None
        ]


def parse_inputs(
    fields_by_name: dict[str, Fields | None] | None, location: SpecLocation
) -> tuple[Input, ...] | None:
    """Parse the inputs. An invalid input is treated as estimated, to avoid follow-up errors."""
    if fields_by_name is None:
        return None
    return tuple(
        _parse_input(name, fields, location / name) for name, fields in fields_by_name.items()
    )


def _parse_input(name: str, fields: Fields | None, location: SpecLocation) -> Input:
    if fields is None:
        return Input(name, 0.0)
    is_known = bool(fields.get("known"))
    rate_rms = fields.get("rate_rms")
    if None not in fields.values() and is_known == ("rate_rms" in fields):
        suffix = ", not both." if is_known else "."
        location.add_error(
            f"needs either 'known: true' or, if it has to be estimated, 'rate_rms'{suffix}"
        )
    if is_known and rate_rms is None:
        ranges = parse_key(fields, location, "valid", parse_valid_ranges, axis_count=1)
        return Input(name, None, fields.get("delay") or 0.0, ranges[0] if ranges else None)
    if fields.get("valid") is not None and "rate_rms" in fields:
        (location / "valid").add_error(
            "is for a known input, but this input has rate_rms and is estimated. To limit the "
            "readings of a sensor that measures it, set that sensor's valid."
        )
    if fields.get("delay") and "rate_rms" in fields:
        (location / "delay").add_error(
            "is for a known input. An estimated input already includes its dead time."
        )
    return Input(name, rate_rms or 0.0)


def parse_plant(
    fields: Fields, location: SpecLocation, inputs: tuple[Input, ...] | None
) -> tuple[Plant, PlantSizes]:
    """Parse `fields` into a Plant with these `inputs`, and return it with its dimensions."""
    A = parse_key(fields, location, "A", parse_square_matrix)
    n = None if A is None else len(A)
    if inputs == () and "B" in fields:
        B = parse_key(fields, location, "B", _parse_B_without_inputs, n=n)
        inputs = None if B is None else tuple(Input(f"u{j + 1}", None) for j in range(B.shape[1]))
        fields = fields | {"B": B if n else None}
    sizes = PlantSizes(n, inputs)
    estimated = sizes.estimated_inputs
    if n and n + len(estimated) > limits.MAX_STATES:
        (location / "A").add_error(
            f"there are {n + len(estimated)} states, counting estimated inputs; the limit "
            f"is {limits.MAX_STATES}. Reduce the model, for example by balanced truncation."
        )

    input_count = format_count(sizes.input_count or 0, "input")
    shape_hint = f"a row for each state, a column for each of the {input_count} listed"
    B = parse_key(
        fields,
        location,
        "B",
        parse_matrix,
        rows=n,
        columns=sizes.input_count,
        shape_hint=shape_hint,
    )
    if B is None:
        B = np.zeros((n or 0, sizes.input_count or 0))

    Bw = parse_key(
        fields,
        location,
        "Bw",
        parse_matrix,
        rows=n,
        columns=None,
        shape_hint="a row for each state",
    )
    if "Bw" not in fields:
        Bw = np.eye(n or 0)
    disturbance_count = Bw.shape[1] if n and Bw is not None else None
    if disturbance_count and disturbance_count > limits.MAX_DISTURBANCES and "Bw" in fields:
        (location / "Bw").add_error(
            f"there are {disturbance_count} disturbances; the limit is {limits.MAX_DISTURBANCES}. "
            "Merge some."
        )
    disturbance = _parse_disturbance(fields, location, disturbance_count)

    if fields.get("continuous") and "period" not in fields:
        (location / "continuous").add_error("a continuous plant needs plant.period, in seconds.")
    states = _resolve_names(
        fields.get("states"), location / "states", n, prefix="x", subject="the rows of A"
    )
    for name in estimated:
        if name in states:
            (location / "states").add_error(
                f"{name!r} names both a state and an input. Rename one."
            )
    plant = Plant(
        A=A,
        B=B,
        Bw=Bw,
        continuous=bool(fields.get("continuous")),
        period=fields.get("period"),
        states=states,
        **disturbance,
    )
    return plant, sizes


def _parse_B_without_inputs(value: Any, location: SpecLocation, n: Size) -> Matrix:
    """Parse B for a spec that lists no inputs. Each column is a known input; 0 means no inputs."""
    raw_matrix = load_raw_matrix(value, location)
    if raw_matrix.values.size <= 1 and not raw_matrix.values.any() and raw_matrix.formula is None:
        return np.zeros((n or 0, 0))
    B = parse_matrix(raw_matrix, location, n, None, "a row for each state")
    if n and B.shape[1] > limits.MAX_INPUTS:
        raise ValidationError(f"there are {B.shape[1]} inputs; the limit is {limits.MAX_INPUTS}.")
    return B


def _parse_disturbance(fields: Fields, location: SpecLocation, disturbance_count: Size) -> Fields:
    """Parse `disturbance_rms`, `Q` or `Qc` in `fields` into the corresponding Plant fields."""
    parse_field = partial(parse_key, fields, location)
    Q = parse_field("Q", parse_covariance, size=disturbance_count, shape_hint="each column of Bw")
    Qc = parse_field("Qc", parse_covariance, size=disturbance_count, shape_hint="each column of Bw")
    if Qc is not None:
        if fields.get("continuous", False) is False:
            (location / "Qc").add_error(
                "is for a plant with 'continuous: true'. For a discrete one, give Q."
            )
        rms = np.sqrt(np.diag(Qc)) / np.sqrt(fields.get("period") or 1)
        return {"disturbance_rms": rms, "Qc": Qc}
    if Q is not None:
        return {"disturbance_rms": np.sqrt(np.diag(Q)), "Q": None if is_diagonal(Q) else Q}
    shape_hint = "one for each column of Bw, or one number for all"
    rms = parse_field(
        "disturbance_rms", parse_nonnegative_vector, size=disturbance_count, shape_hint=shape_hint
    )
    return {"disturbance_rms": rms}


def parse_initial_error(
    value: Any, location: SpecLocation, states: Sequence[str], biases: Sequence[str]
) -> Matrix:
    """Parse one number, one for each of `states`, or one for each of `states` and `biases`."""
    allowed_lengths = {1, len(states), len(states) + len(biases)}

    def match_shape(shape: Shape) -> Shape | None:
        length = math.prod(shape)
        return (length,) if length in allowed_lengths and (len(shape) < 2 or 1 in shape) else None

    requirement = f"be one number, or one for each of {format_list(states)}"
    if biases:
        requirement += f", optionally followed by {format_list(biases)}"
    values = resolve_shape(load_raw_matrix(value, location), location, match_shape, requirement)
    return parse_nonnegative_vector(RawMatrix(values), location, len(values), requirement)


def parse_outputs(
    fields: Fields, location: SpecLocation, sizes: PlantSizes, states: tuple[str, ...]
) -> Outputs:
    """Parse `fields` into Outputs. Without C, they are all `states`, or those listed in `names`."""
    parse_field = partial(parse_key, fields, location)
    C = parse_field(
        "C", parse_matrix, rows=None, columns=sizes.n, shape_hint="a column for each state"
    )
    if "C" not in fields:
        C = np.eye(sizes.n or 0)
        if fields.get("names") and len(states) == sizes.n:
            rows = (location / "names").try_call(match_labels, fields["names"], states)
            if rows:
                C = C[rows]
    output_count = len(C) if sizes.n and C is not None else None
    if output_count and output_count > limits.MAX_OUTPUTS and "C" in fields:
        (location / "C").add_error(
            f"there are {output_count} outputs; the limit is {limits.MAX_OUTPUTS}. Drop some."
        )
    shape_hint = "a row for each output, a column for each input"
    D = parse_field(
        "D", parse_matrix, rows=output_count, columns=sizes.input_count, shape_hint=shape_hint
    )
    if D is None:
        D = np.zeros((output_count or 0, sizes.input_count or 0))
    shape_hint = "one for each output, or one number for all"
    offset = parse_field(
        "offset", parse_vector, size=output_count, shape_hint=shape_hint, broadcast=True
    )
    if "C" not in fields and "names" not in fields:
        return Outputs(C, D, states, offset)
    names = _resolve_names(
        fields.get("names"), location / "names", output_count, prefix="y", subject="the outputs"
    )
    return Outputs(C, D, names, offset)


def check_integer_delays(inputs: tuple[Input, ...], location: SpecLocation) -> None:
    """Record an error for each of a discrete plant's `inputs` that has a fractional delay."""
    for plant_input in inputs:
        if plant_input.delay % 1:
            (location / plant_input.name / "delay").add_error(
                f"is {plant_input.delay:g} periods, but a discrete plant's dead time must be an "
                "integer. Round it, or give the plant in continuous time. A time needs its unit, "
                "as in 0.3s."
            )


def check_inputs_have_effect(
    feedthrough: list[Matrix], location: SpecLocation, sizes: PlantSizes
) -> None:
    """Record an error if a plant without B has an input that no row of `feedthrough` uses."""
    for j, plant_input in enumerate(sizes.inputs or ()):
        if not any(row[j] for row in feedthrough):
            location.add_error(
                f"this key is missing, so the input {plant_input.name!r} would have no effect. "
                "Give B a column for each input."
            )
            return


def _resolve_names(
    names: tuple[str, ...] | None, location: SpecLocation, count: Size, *, prefix: str, subject: str
) -> tuple[str, ...]:
    """Return `names` after checking their `count`, or by default `prefix` followed by 1, 2, …"""
    if names is None:
        return tuple(f"{prefix}{i + 1}" for i in range(count or 0))
    if count and len(names) != count:
        location.add_error(
            f"has {format_count(len(names), 'name')}, but {subject} need {count}. "
            "Write them as a list with commas, such as [a, b]."
        )
    return names
