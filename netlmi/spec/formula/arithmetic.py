"""The operators of a formula, with MATLAB semantics. Sizes are checked before allocation."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.errors import ValidationError
from netlmi.spec.formula.scope import Quantity
from netlmi.spec.limits import MAX_POWER, MAX_VALUES

_MAX_RELATIVE_GAIN = 1e13  # an inverse with a larger relative gain has almost no correct digits


def check_size(shape: Sequence[int]) -> None:
    """Reject a `shape` with more than two dimensions or more than MAX_VALUES entries."""
    if len(shape) > 2 or math.prod(max(int(length), 1) for length in shape) > MAX_VALUES:
        raise ValidationError(
            f"the array is {'×'.join(map(str, shape))}, but a matrix has two dimensions and "
            f"at most {MAX_VALUES:,} entries."
        )


def format_size(values: Matrix) -> str:
    """Format the shape of `values`, such as '2×3'."""
    return "×".join(map(str, values.shape))


def get_common_time_power(parts: Iterable[Quantity]) -> float:
    """Return the `time_power` that all `parts` share, or NaN if they differ."""
    first, *others = [part.time_power for part in parts] or [0.0]
    return first if all(power == first for power in others) else math.nan


def apply_operator(operator: str, left: Quantity, right: Quantity) -> Quantity:
    """Compute the nominal `left operator right`. Dotted operators and ** are entrywise."""
    a = left.values
    b = right.values
    both_matrices = a.size != 1 and b.size != 1
    if operator == "\\" and a.size == 1:
        return apply_operator("/", right, left)
    if operator in ("*", "@") and both_matrices:
        return Quantity(_multiply_matrices(a, b), left.time_power + right.time_power)
    if operator == "/" and b.size != 1:
        return Quantity(_multiply_matrices(a, invert_matrix(b)), left.time_power - right.time_power)
    if operator == "\\":
        return Quantity(_multiply_matrices(invert_matrix(a), b), right.time_power - left.time_power)
    if a.shape != b.shape and both_matrices:
        raise ValidationError(
            f"the shapes around {operator} must match, but are "
            f"{format_size(a)} and {format_size(b)}."
        )
    if operator in ("+", "-"):
        return Quantity(a + b if operator == "+" else a - b, get_common_time_power([left, right]))
    if operator in ("*", ".*", "@"):
        return Quantity(a * b, left.time_power + right.time_power)
    if operator in ("/", "./"):
        if not b.all():
            raise ValidationError("there is a division by zero.")
        return Quantity(a / b, left.time_power - right.time_power)
    return _compute_power(operator, left, b)


def _compute_power(operator: str, base: Quantity, b: Matrix) -> Quantity:
    a = base.values
    time_power = 0.0
    if base.time_power:
        time_power = base.time_power * b.item() if b.size == 1 else math.nan
    if operator == "^" and not a.size == b.size == 1:
        return Quantity(_compute_matrix_power(a, b), time_power)
    if ((a == 0) & (b < 0)).any():
        raise ValidationError("there is a division by zero: 0 has no negative power.")
    return Quantity(a**b, time_power)


def invert_matrix(a: Matrix) -> Matrix:
    """Invert `a`.

    Singularity is detected with the relative gain array, which is scale-invariant.
    """
    if a.shape[0] != a.shape[1]:
        raise ValidationError(
            f"a {format_size(a)} matrix has no inverse. Use ./ to divide entry by entry."
        )
    try:
        result = np.linalg.inv(a).astype(float)
    except np.linalg.LinAlgError:
        result = np.full(a.shape, np.inf)
    if not (np.abs(a * result.T) < _MAX_RELATIVE_GAIN).all():
        raise ValidationError(
            "there is a division by zero: the matrix is singular, or too nearly so."
        )
    return result


def concatenate_blocks(rows: Sequence[Sequence[Quantity]]) -> Quantity:
    """Concatenate the nominal values in `rows` of blocks. Empty blocks are ignored."""
    blocks = [[block.values for block in row if block.values.size] for row in rows]
    blocks = [row for row in blocks if row]
    widths = [sum(block.shape[1] for block in row) for row in blocks]
    for row_number, (row, width) in enumerate(zip(blocks, widths, strict=True), 1):
        if mismatched := [block for block in row if len(block) != len(row[0])]:
            raise ValidationError(
                f"row {row_number} has a {format_size(row[0])} block beside a "
                f"{format_size(mismatched[0])} one. They must have the same height: write a block "
                "of zeros as zeros(m, n)."
            )
        if width != widths[0]:
            raise ValidationError(
                f"row {row_number} is {width} wide, but row 1 is {widths[0]} wide. "
                "Spaces are significant: [a -b] has two entries, and [a - b] has one."
            )
    if not blocks:
        return Quantity(np.zeros((0, 0)))
    check_size((sum(len(row[0]) for row in blocks), widths[0]))
    values = np.concatenate([np.concatenate(row, axis=1) for row in blocks])
    return Quantity(values, get_common_time_power(block for row in rows for block in row))


def _multiply_matrices(a: Matrix, b: Matrix) -> Matrix:
    if a.shape[1] != b.shape[0]:
        raise ValidationError(
            f"a {format_size(a)} matrix cannot be multiplied by a {format_size(b)} one. "
            "Use ' to transpose one, or .* and ./ to work entry by entry."
        )
    check_size((len(a), b.shape[1]))
    return a @ b


def _compute_matrix_power(a: Matrix, b: Matrix) -> Matrix:
    if b.size != 1 or a.shape[0] != a.shape[1] or not b.item().is_integer():
        raise ValidationError(
            "with a matrix, ^ needs a square base and an integer exponent. "
            "Use .^ for an entrywise power."
        )
    if abs(b.item()) > MAX_POWER:
        raise ValidationError(f"a matrix has the power {b.item():g}; the limit is {MAX_POWER:,}.")
    return np.linalg.matrix_power(invert_matrix(a) if b.item() < 0 else a, abs(int(b.item())))
