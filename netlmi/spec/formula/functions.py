"""The functions and constants that are available in a formula."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.errors import ValidationError, format_count
from netlmi.spec.formula.arithmetic import (
    check_size,
    format_size,
    get_common_time_power,
    invert_matrix,
)
from netlmi.spec.formula.scope import Quantity
from netlmi.spec.interval.functions import round_half_away

CONSTANTS = {"pi": math.pi, "π": math.pi}


def _compute_diag(values: Matrix) -> Matrix:
    if 1 not in values.shape:
        return np.diag(values)[:, None]
    check_size((values.size, values.size))
    return np.diag(values.ravel())


def _compute_blkdiag(*blocks: Matrix) -> Matrix:
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    check_size(corners[-1].tolist())
    result = np.zeros(corners[-1])
    for block, (row, column) in zip(blocks, corners, strict=False):
        result[row : row + len(block), column : column + block.shape[1]] = block
    return result


def _compute_kron(a: Matrix, b: Matrix) -> Matrix:
    check_size((len(a) * len(b), a.shape[1] * b.shape[1]))
    return np.kron(a, b).astype(float)


_UNARY_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "abs": np.abs,
    "sign": np.sign,
    "round": round_half_away,
    "floor": np.floor,
    "ceil": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "deg2rad": np.deg2rad,
    "rad2deg": np.rad2deg,
}
_BINARY_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "min": np.minimum,
    "max": np.maximum,
}
SIZED_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "eye": lambda shape: np.eye(*shape),
    "zeros": np.zeros,
    "ones": np.ones,
}
_MATRIX_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "diag": _compute_diag,
    "blkdiag": _compute_blkdiag,
    "kron": _compute_kron,
    "inv": invert_matrix,
    "transpose": np.transpose,
    "array": np.asarray,
}
FUNCTIONS = _UNARY_ENTRYWISE | _BINARY_ENTRYWISE | SIZED_FUNCTIONS | _MATRIX_FUNCTIONS
# Other spellings, most of them numpy's.
SYNONYMS = {
    **dict.fromkeys(("asarray", "matrix", "block", "float64", "float32", "int64"), "array"),
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    "ln": "log",
    "identity": "eye",
    "block_diag": "blkdiag",
    "radians": "deg2rad",
    "degrees": "rad2deg",
}
# The result's `time_power` is that of the arguments multiplied by this factor.
_TIME_EXPONENTS = {"sqrt": 0.5, "inv": -1, "abs": 1, "min": 1, "max": 1, "hypot": 1, "array": 1}


def normalise_function_name(spelling: str) -> str:
    """Convert a `spelling` such as np.arcsin to its key in FUNCTIONS."""
    name = spelling.rpartition(".")[2]
    return SYNONYMS.get(name, name)


def call_function(spelling: str, arguments: Sequence[Quantity]) -> Quantity:
    """Apply the function named `spelling` to the nominal values of `arguments`."""
    name = normalise_function_name(spelling)
    values = [argument.values for argument in arguments]
    if name in SIZED_FUNCTIONS:
        is_flat = (
            "." in spelling and name != "eye"
        )  # np.ones(3) has three entries; MATLAB's has nine
        return Quantity(SIZED_FUNCTIONS[name](_parse_shape(spelling, values, is_flat)))
    expected_count = 2 if name in _BINARY_ENTRYWISE or name == "kron" else 1
    if len(values) != expected_count and name != "blkdiag":
        hint = "Write decimals with a point, and a list in brackets."
        raise ValidationError(
            f"{spelling} takes {format_count(expected_count, 'value')}, not {len(values)}. {hint}"
        )
    if name in _BINARY_ENTRYWISE and len({value.shape for value in values if value.size != 1}) > 1:
        raise ValidationError(
            f"{spelling} is given a {' and a '.join(map(format_size, values))} matrix."
        )
    result = FUNCTIONS[name](*values)
    if not np.isfinite(result).all():
        argument_text = f"{values[0].item():g}" if values[0].size == 1 else "an entry"
        raise ValidationError(f"{spelling} of {argument_text} is not a finite real number.")
    time_power = get_common_time_power(arguments)
    if time_power:
        time_power *= _TIME_EXPONENTS.get(name, math.nan)
    return Quantity(result, time_power)


def _parse_shape(spelling: str, values: Sequence[Matrix], is_flat: bool) -> tuple[int, int]:
    sizes = [size for value in values for size in value.ravel()[:3].tolist()]
    if len(sizes) not in (1, 2) or not all(size >= 0 and size.is_integer() for size in sizes):
        raise ValidationError(
            f"{spelling} takes one or two non-negative integers, as in {spelling}(2, 3)."
        )
    rows = 1 if is_flat and len(sizes) == 1 else int(sizes[0])
    shape = (rows, int(sizes[-1]))
    check_size(shape)
    return shape
