"""The generated part of the C: its macros and its constant tables."""

import numpy as np
from numpy.typing import ArrayLike

from netlmi.export.c.literals import (
    Real,
    SparseTable,
    Table,
    format_literal,
    narrow_integers,
    round_to_precision,
)

_HEADROOM = 1e3  # between the number that stands for infinity and the largest one


class Definitions:
    """Collects them by their names in C.

    The sources name most tables in every configuration. A table that is not `used` is left empty.
    """

    def __init__(self, real: Real) -> None:
        self._real = real
        self.macros: dict[str, str] = {}
        self.tables: dict[str, Table] = {}
        self.matrices: dict[str, SparseTable] = {}

    def add_macros(self, **values: float | bool | np.bool_ | np.integer | str) -> None:
        """Add integers and flags, which the preprocessor can test, and real numbers."""
        for name, value in values.items():
            if isinstance(value, float):
                number = round_to_precision(value, self._real).item()
                self.macros[name] = f"((real){format_literal(number)})"
            else:
                self.macros[name] = value if isinstance(value, str) else str(int(value))

    def add_reals(self, used: bool = True, /, **tables: ArrayLike) -> None:
        """Add tables of real numbers."""
        for name, values in tables.items():
            array = np.asarray(values, float)
            self.tables[name] = Table(round_to_precision(array if used else array[:0], self._real))

    def add_limits(self, used: bool = True, /, **tables: ArrayLike) -> None:
        """Add tables in which a large number stands for infinity, which -ffast-math lacks."""
        largest = float(np.finfo(self._real).max) / _HEADROOM
        self.add_reals(used, **{k: np.clip(v, -largest, largest) for k, v in tables.items()})

    def add_integers(self, used: bool = True, /, **tables: ArrayLike) -> None:
        """Add tables of integers or flags."""
        for name, values in tables.items():
            array = np.asarray(values)
            self.tables[name] = Table(narrow_integers(array if used else array[:0]))

    def add_matrices(self, used: bool = True, /, **matrices: ArrayLike) -> None:
        """Add sparse matrices. All axes but the last count as rows."""
        for name, values in matrices.items():
            array = np.asarray(values, float)
            rows = array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
            self.matrices[name] = SparseTable(
                round_to_precision(rows if used else rows[:0], self._real)
            )

    def count_bytes(self, names: tuple[str, ...] | None = None) -> int:
        """Return the size of these tables, or of all tables and matrices."""
        tables = [table for name, table in self.tables.items() if names is None or name in names]
        if names is None:
            tables += [part for matrix in self.matrices.values() for part in matrix.parts.values()]
        return sum(table.values.nbytes for table in tables)
