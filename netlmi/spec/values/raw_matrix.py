"""A parsed matrix whose shape is not yet checked against its key."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.errors import DECIMAL_POINT_HINT, SpecLocation, ValidationError, format_count
from netlmi.spec.formula.arithmetic import check_size
from netlmi.spec.formula.scope import Quantity
from netlmi.spec.limits import MAX_MAGNITUDE
from netlmi.spec.values.scalars import parse_number

type Shape = tuple[int, ...]


class Alternative(NamedTuple):
    """Another interpretation of a raw matrix, used if the first has the wrong shape."""

    values: Matrix
    labels: str = ""  # describes the pandas labels that this interpretation strips, if any
    is_likely: bool = False  # if False, the labels are improbable and only cause a warning


@dataclass(frozen=True, eq=False)
class RawMatrix:
    """An array with zero, one or two dimensions. Invalid entries are NaN."""

    values: Matrix
    decimal_shape: Shape | None = None  # the shape if commas between digits are decimal commas
    is_json: bool = False  # compact JSON, whose commas are always separators
    alternatives: tuple[Alternative, ...] = ()
    formula: Quantity | None = None  # set if it has tolerances; ordered like `values`


def convert_array(value: Any, location: SpecLocation) -> RawMatrix:
    """Validate the entries of `value`, a dense or sparse array or an array-like object."""
    check_size(np.shape(value))
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "biufO" or np.ma.is_masked(value):
        raise ValidationError(
            f"expected real numbers in every entry, but the array is {array.dtype}."
        )
    if array.dtype.kind != "O":
        array = np.array(array, dtype=float, order="C")
        if (np.abs(array) <= MAX_MAGNITUDE).all():
            return RawMatrix(array)
    return RawMatrix(parse_rows(np.atleast_2d(array).tolist(), location).reshape(array.shape))


def parse_rows(
    rows: list[list[Any]],
    location: SpecLocation,
    label: str = "row {row}, column {column}",
    *,
    maybe_decimal_commas: bool = False,
    has_row_locations: bool = False,
) -> Matrix:
    """Parse `rows` of equal length into a matrix. `label` formats an entry's position in errors.

    With `has_row_locations`, an error is recorded at its row's own line in the spec.
    """
    shape = (len(rows), max(map(len, rows), default=0))
    check_size(shape)
    values = np.full(shape, np.nan)
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            try:
                values[i, j] = parse_number(entry)
            except ValidationError as error:
                position = label.format(row=i + 1, column=j + 1)
                (location / i if has_row_locations else location).add_error(f"{position}: {error}")
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            hint = (
                f" Is there a decimal comma? {DECIMAL_POINT_HINT}" if maybe_decimal_commas else ""
            )
            raise ValidationError(
                f"row {i + 1} has {format_count(len(row), 'number')}, but row 1 has {len(rows[0])}."
                + hint
            )
    return values
