"""Matrices with a bound on each entry's rounding error, and a test of positive definiteness."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from netlmi.certificate.rounding import EPSILON
from netlmi.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Enclosure:
    """An interval matrix: each entry of the true matrix lies within `radius` of `value`.

    A leading axis holds one matrix for each grid point, and broadcasts.
    """

    value: Floats
    radius: Floats

    @classmethod
    def from_exact(cls, value: Floats) -> Self:
        """Enclose `value`, which has no rounding error."""
        return cls(value, np.zeros_like(value))

    @classmethod
    def from_rounded(cls, value: Floats, radius: Floats | float = 0.0) -> Self:
        """Enclose `value`, computed by a few elementwise operations with input error `radius`."""
        return cls(value, radius + 2 * EPSILON * np.abs(value))

    @property
    def T(self) -> Enclosure:
        """The transpose."""
        return Enclosure(self.value.mT, self.radius.mT)

    def __add__(self, other: Enclosure) -> Enclosure:
        return Enclosure.from_rounded(self.value + other.value, self.radius + other.radius)

    def __sub__(self, other: Enclosure) -> Enclosure:
        return Enclosure.from_rounded(self.value - other.value, self.radius + other.radius)

    def __mul__(self, factor: float) -> Enclosure:
        return Enclosure.from_rounded(self.value * factor, self.radius * abs(factor))

    def __matmul__(self, other: Enclosure) -> Enclosure:
        left = np.abs(self.value)
        right = np.abs(other.value)
        propagated_error = self.radius @ (right + other.radius) + left @ other.radius
        return Enclosure(
            self.value @ other.value, propagated_error + right.shape[-2] * EPSILON * left @ right
        )

    def compute_rounding_ratios(self) -> Floats:
        """Return the rounding error bound of the smallest eigenvalue, divided by that eigenvalue.

        The result has one ratio for each matrix. Below 1, the true matrix is positive definite. The
        ratio is infinite if the computed matrix is not positive definite. It is evaluated with the
        diagonal scaled to 1, so the states' units do not matter.
        """
        size = self.value.shape[-1]
        value, radius = (M.reshape(-1, size, size) for M in (self.value, self.radius))
        diagonal = np.diagonal(value, axis1=1, axis2=2)
        roots = np.sqrt(np.where(diagonal > 0, diagonal, np.nan))
        scale = roots[:, :, None] * roots[:, None]
        scaled = (value + value.mT) / 2 / scale
        is_finite = np.isfinite(scaled).all(axis=(1, 2)) & np.isfinite(radius).all(axis=(1, 2))
        eigenvalues = np.linalg.eigvalsh(np.where(is_finite[:, None, None], scaled, 0))
        eigenvalue_error = 4 * size * EPSILON * eigenvalues[:, -1]
        allowance = np.linalg.norm(radius / scale, axis=(1, 2)) + eigenvalue_error
        ratios = np.full(len(value), np.inf)
        np.divide(allowance, eigenvalues[:, 0], out=ratios, where=eigenvalues[:, 0] > 0)
        return ratios
