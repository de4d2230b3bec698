"""Entrywise interval arithmetic on matrices, with outward rounding.

An unbounded entry is NaN. Rounding is relative, so exact zeros, and hence a matrix's sparsity
pattern, are preserved. Underflow below 1e-300 is ignored.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from netlmi.spec.data import Matrix

EPSILON = float(np.finfo(float).eps)
LIBRARY_ERROR = 16  # in EPSILON: several times the error of numpy's elementary functions

_MAX_SQUARINGS = 30


@dataclass(frozen=True, eq=False)
class Interval:
    """A matrix of closed intervals [`low`, `high`]."""

    low: Matrix
    high: Matrix

    @staticmethod
    def from_point(value: Matrix | float) -> Interval:
        """Create the degenerate interval that contains only `value`."""
        array = np.asarray(value, dtype=float)
        return Interval(array, array)

    @staticmethod
    def round_outwards(low: Matrix, high: Matrix, error: float = 2) -> Interval:
        """Create [`low`, `high`], widened by the relative `error` in units of EPSILON."""
        return Interval(low - error * EPSILON * np.abs(low), high + error * EPSILON * np.abs(high))

    @staticmethod
    def from_hull(*values: Matrix, error: float = 2) -> Interval:
        """Create the smallest interval that contains all `values`, widened by `error` EPSILON."""
        stacked = np.array(np.broadcast_arrays(*values))
        return Interval.round_outwards(stacked.min(axis=0), stacked.max(axis=0), error)

    @property
    def magnitude(self) -> Matrix:
        """The largest absolute value."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def contains_zero(self) -> Any:
        """The mask of the entries whose interval contains zero."""
        return (self.low <= 0) & (self.high >= 0)

    @property
    def is_zero(self) -> Any:
        """The mask of the entries that are exactly zero."""
        return (self.low == 0) & (self.high == 0)

    @property
    def is_bounded(self) -> Any:
        """The mask of the entries whose ends are both finite."""
        return np.isfinite(self.low) & np.isfinite(self.high)

    def replace_where(self, mask: Any, other: Interval) -> Interval:
        """Return a copy with the entries of `other` where `mask` is true."""
        return Interval(np.where(mask, other.low, self.low), np.where(mask, other.high, self.high))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __abs__(self) -> Interval:
        min_magnitude = np.minimum(np.abs(self.low), np.abs(self.high))
        return Interval(np.where(self.contains_zero, 0.0, min_magnitude), self.magnitude)

    def __add__(self, other: Interval) -> Interval:
        return Interval.round_outwards(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        """Multiply by `other` entrywise. An exact zero times an unbounded entry is zero."""
        corners = (a * b for a in (self.low, self.high) for b in (other.low, other.high))
        return Interval.from_hull(*corners).replace_where(self.is_zero | other.is_zero, ZERO)

    def __truediv__(self, other: Interval) -> Interval:
        corners = (a / b for a in (self.low, self.high) for b in (other.low, other.high))
        return Interval.from_hull(*corners).replace_where(other.contains_zero, UNBOUNDED)

    def __matmul__(self, other: Interval) -> Interval:
        """Multiply by `other` in midpoint-radius form, with a term that bounds the rounding."""
        a, a_radius = self._compute_midpoint_radius()
        b, b_radius = other._compute_midpoint_radius()
        radius = np.abs(a) @ b_radius + a_radius @ other.magnitude
        radius += 4 * (len(b) + 4) * EPSILON * (self.magnitude @ other.magnitude)
        return Interval.round_outwards(a @ b - radius, a @ b + radius)

    def _compute_midpoint_radius(self) -> tuple[Matrix, Matrix]:
        return (self.low + self.high) / 2, (self.high - self.low) / 2


ZERO = Interval.from_point(0.0)
ONE = Interval.from_point(1.0)
UNBOUNDED = Interval.from_point(np.nan)


def bound_neumann_series(E: Matrix) -> Matrix:
    """Bound I + E + E² + … from above, for `E` ≥ 0. Return NaN if the powers do not vanish.

    No terms cancel, so each entry of each product has a small relative error.
    """
    rounding_factor = 1 + 2 * (len(E) + 2) * EPSILON
    total = np.eye(len(E))
    for _ in range(_MAX_SQUARINGS):
        if not E.any():
            return total
        total = (total + total @ E) * rounding_factor
        E = E @ E * rounding_factor
    return np.full_like(total, np.nan)
