"""Numbers and arrays as exact C literals."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netlmi.errors import InputError

type Real = type[np.float32] | type[np.float64]

_LINE_WIDTH = 100


@dataclass(frozen=True, eq=False)
class Table:
    """A constant array, in the type that C stores it in. An empty one is never read."""

    values: NDArray[Any]

    @property
    def ctype(self) -> str:
        """The type of one entry."""
        return "real" if self.values.dtype.kind == "f" else f"{self.values.dtype.name}_t"

    @property
    def dimensions(self) -> str:
        """As in a declaration: [2][3]. C has no empty arrays."""
        return "".join(f"[{size or 1}]" for size in self.values.shape)


@dataclass(frozen=True, eq=False)
class SparseTable:
    """A constant matrix, of which C stores the nonzero entries row by row."""

    matrix: NDArray[Any]

    @property
    def parts(self) -> dict[str, Table]:
        """The arrays of a `sparse_matrix`, in its order."""
        rows, columns = np.nonzero(self.matrix)
        starts = np.searchsorted(rows, np.arange(len(self.matrix) + 1))
        return {
            "values": Table(self.matrix[rows, columns]),
            "rows": Table(rows.astype(np.int16)[: len(rows) * (len(rows) <= MAX_UNROLLED)]),
            "columns": Table(columns.astype(np.int16)),
            "starts": Table(starts.astype(np.int32)),
        }


MAX_UNROLLED = 64  # entries of a sparse matrix whose product the compiler writes out


def round_to_precision(values: ArrayLike, real: Real) -> NDArray[Any]:
    """Return the nearest numbers of this precision."""
    with np.errstate(over="ignore", under="ignore"):
        result: NDArray[Any] = np.asarray(values).astype(real)
    if not np.isfinite(result).all():
        raise InputError(
            "the bank holds a number that is too large for float32. Export it in double "
            "precision, or change the spec's units."
        )
    return result


def narrow_integers(values: ArrayLike) -> NDArray[Any]:
    """Return the values in the smallest signed type that holds them."""
    array = np.asarray(values, np.int64)
    return array.astype(np.min_scalar_type(-int(array.max(initial=0)) - 1))


def format_literal(value: float, suffix: str = "") -> str:
    """Format in hexadecimal: C does not promise to round a decimal to the nearest number."""
    if isinstance(value, int):
        return str(int(value))
    if value.is_integer() and abs(value) < 2**15:
        return str(int(value))
    return re.sub(r"\.?0*p", "p", value.hex()) + suffix


def format_initializer(values: NDArray[Any]) -> str:
    """Return the braces that initialise an array, over as many lines as they need."""
    if not values.size:
        return "{" * values.ndim + "0" + "}" * values.ndim
    return _format_braces(values.tolist(), "f" if values.dtype == np.float32 else "", "")


def _format_braces(values: list[Any], suffix: str, indent: str) -> str:
    inner = indent + "    "
    is_nested = isinstance(values[0], list)
    items = [
        _format_braces(value, suffix, inner) if is_nested else format_literal(value, suffix)
        for value in values
    ]
    line = ", ".join(items)
    if "\n" not in line and len(line) < (_LINE_WIDTH - len(inner) if indent else _LINE_WIDTH // 2):
        return f"{{{line}}}"
    count = 1 if is_nested else (_LINE_WIDTH - len(inner)) // (max(map(len, items)) + 2)
    lines = [", ".join(items[k : k + count]) for k in range(0, len(items), count)]
    return "{\n" + "".join(f"{inner}{row},\n" for row in lines) + indent + "}"
