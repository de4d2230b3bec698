"""Parse matrices and vectors into the shapes that their keys require.

A size of None is unconstrained or unknown. `shape_hint` explains the required shape in errors.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.errors import DECIMAL_POINT_HINT, SpecLocation, ValidationError, format_count
from netlmi.spec.formula.scope import Quantity
from netlmi.spec.nodes import Fields
from netlmi.spec.values.files import parse_file_reference, read_matrix_file
from netlmi.spec.values.notations import parse_matrix_notation
from netlmi.spec.values.raw_matrix import Alternative, RawMatrix, Shape
from netlmi.spec.values.scalars import compute_max_magnitude

type Size = int | None
type ShapeMatcher = Callable[[Shape], Shape | None]  # maps a shape to the accepted one, or None

_PANDAS_HINT = (
    "If they are labels, save with header=False, index=False. If they are numbers, write them "
    "with a point, as 0.0."
)


def parse_key(
    fields: Fields, location: SpecLocation, key: str, parse: Callable[..., Any], **options: Any
) -> Any:
    """Apply `parse` with `options` to `fields[key]`.

    Return None if the key is absent or invalid.
    """
    if fields.get(key) is None:
        return None
    return (location / key).try_call(partial(parse, **options), fields[key], location / key)


def load_raw_matrix(value: Any, location: SpecLocation) -> RawMatrix:
    """Parse `value`, or read the file that it names, without checking the shape."""
    if isinstance(value, RawMatrix):
        return value
    reference = parse_file_reference(value)
    raw_matrix = (
        read_matrix_file(*reference, location)
        if reference
        else parse_matrix_notation(value, location)
    )
    if raw_matrix.formula is not None:
        location.context.scope.uncertain_formulas[location.keys] = raw_matrix.formula
    return raw_matrix


def pop_uncertain_formula(location: SpecLocation) -> Quantity | None:
    """Remove and return the uncertain formula that was parsed at `location`, if there is one.

    The caller must account for its tolerances, since `collect_tolerances` no longer sees it.
    """
    return location.context.scope.uncertain_formulas.pop(location.keys, None)


def parse_matrix(
    value: Any, location: SpecLocation, rows: Size, columns: Size, shape_hint: str
) -> Matrix:
    """Parse `value` as a matrix of `rows` × `columns`.

    A flat list becomes a row or a column, whichever matches, and 0 becomes a zero matrix.
    """
    raw_matrix = load_raw_matrix(value, location)
    values = raw_matrix.values
    if rows is not None and columns is not None:
        is_zero = values.size == 1 and not values.any()
        is_valid_empty = values.size == 0 and rows * columns == 0
        if is_zero or is_valid_empty:
            return np.zeros((rows, columns))

    def match_shape(shape: Shape) -> Shape | None:
        size = math.prod(shape)
        for candidate in [shape] if len(shape) == 2 else [(1, size), (size, 1)]:
            if size and rows in (None, candidate[0]) and columns in (None, candidate[1]):
                return candidate
        return None

    required_shape = f"{'m' if rows is None else rows}×{'k' if columns is None else columns}"
    return resolve_shape(raw_matrix, location, match_shape, f"be {required_shape} ({shape_hint})")


def parse_square_matrix(value: Any, location: SpecLocation) -> Matrix:
    """Parse `value` as a square matrix of any size."""
    raw_matrix = load_raw_matrix(value, location)

    def match_shape(shape: Shape) -> Shape | None:
        if math.prod(shape) == 1:
            return (1, 1)
        return shape if len(shape) == 2 and shape[0] == shape[1] > 0 else None

    shape = raw_matrix.values.shape
    requirement = f"be square, such as {shape[0]}×{shape[0]}" if len(shape) == 2 else "be square"
    return resolve_shape(
        raw_matrix, location, match_shape, requirement + " (a list of rows, or [0 1; 2 3])"
    )


def parse_vector(
    value: Any, location: SpecLocation, size: Size, shape_hint: str, *, broadcast: bool = False
) -> Matrix:
    """Parse `value` as a vector of `size` entries. With `broadcast`, a scalar fills all entries."""
    raw_matrix = load_raw_matrix(value, location)
    values = raw_matrix.values
    if size is not None and values.size == 1 and (broadcast or not values.any()):
        return np.full(size, values.item())

    def match_shape(shape: Shape) -> Shape | None:
        length = math.prod(shape)
        has_length = length == size or (size is None and length > 0) or (broadcast and length == 1)
        return (length,) if has_length and (len(shape) < 2 or 1 in shape) else None

    if size is None:
        raw_matrix = RawMatrix(values, alternatives=raw_matrix.alternatives)
    entries = resolve_shape(
        raw_matrix, location, match_shape, f"be 1×{'k' if size is None else size} ({shape_hint})"
    )
    return np.resize(entries, size or len(entries))


def parse_nonnegative_vector(
    value: Any, location: SpecLocation, size: Size, shape_hint: str
) -> Matrix:
    """Parse `value` as one or `size` RMS values or variances, maximised over their tolerances."""
    entries = parse_vector(value, location, size, shape_hint, broadcast=True)
    if formula := pop_uncertain_formula(location):
        entries = np.resize(compute_max_magnitude(formula).values, len(entries))
    if (entries < 0).any():
        raise ValidationError(f"must not be negative, but is {np.nanmin(entries):g}.")
    return entries + 0.0  # no negative zero


def resolve_shape(
    raw_matrix: RawMatrix, location: SpecLocation, match_shape: ShapeMatcher, requirement: str
) -> Matrix:
    """Return the only interpretation of `raw_matrix` whose shape `match_shape` accepts.

    Raise ValidationError, which quotes `requirement`, if there is none or it is ambiguous.
    """
    actual_shape = _format_shape(raw_matrix.values.shape)
    decimal_shape_matches = (
        raw_matrix.decimal_shape is not None and match_shape(raw_matrix.decimal_shape) is not None
    )
    candidates = [Alternative(raw_matrix.values, is_likely=True), *raw_matrix.alternatives]
    matches = [
        (candidate, shape)
        for candidate in candidates
        if (shape := match_shape(candidate.values.shape))
    ]
    if not any(candidate.is_likely or not candidate.labels for candidate, _ in matches):
        hint = f" Is there a decimal comma? {DECIMAL_POINT_HINT}" if decimal_shape_matches else ""
        raise ValidationError(f"must {requirement}, but is {actual_shape}.{hint}")
    matches.sort(key=lambda candidate: not candidate[0].is_likely)
    (first, shape), *others = matches
    for other in (candidate for candidate, _ in others if candidate.labels):
        if other.is_likely:
            raise ValidationError(
                f"this is ambiguous: {other.labels}. The matrix is "
                f"{_format_shape(other.values.shape)} if so, and else "
                f"{_format_shape(first.values.shape)}; both would fit. {_PANDAS_HINT}"
            )
        location.add_warning(
            f"{other.labels}, but it is read as {_format_shape(shape)}. {_PANDAS_HINT}"
        )
    if first.labels:
        location.add_warning(
            f"{first.labels}, so it is read as {_format_shape(shape)}, without them."
        )
    elif decimal_shape_matches and not raw_matrix.is_json:
        assert raw_matrix.decimal_shape is not None
        raise ValidationError(
            f"this is {actual_shape} if its commas are separators, but "
            f"{_format_shape(raw_matrix.decimal_shape)} if they are decimal commas, and both "
            f"would fit. {DECIMAL_POINT_HINT}"
        )
    return first.values.reshape(shape)


def _format_shape(shape: Shape) -> str:
    if len(shape) == 2:
        return f"{shape[0]}×{shape[1]}"
    return f"1×{shape[0]} (a list of {format_count(shape[0], 'number')})" if shape else "1×1"
