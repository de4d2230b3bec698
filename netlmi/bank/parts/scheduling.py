"""The model of a plant that depends on measured variables, as a table over a grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.parts import BankPart
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.model import Model
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.core.grid import compute_grid_weights

# The position of the nominal model in each design range, where no formula is likely to have a zero
# or a symmetry. At the centre, an entry that couples two states is often zero.
NOMINAL_POSITION = 0.618

type Point = tuple[float, ...]  # a value for each scheduling variable


@dataclass(frozen=True, eq=False, repr=False)
class Scheduling(BankPart):
    """The scheduling variables ρ of a linear parameter-varying plant, and its matrices on a grid.

    The model of a period is the multilinear interpolation of the grid points around that period's
    ρ. It gives the transition to the end of the period, and the readings and outputs there. The
    points are in row-major order: the last variable changes fastest. `Bank.model` and `Bank.frame`
    hold the same matrices at the centre of `design_range`.

    Attributes
    ----------
    names : tuple of str
        The names of the k variables.
    design_range : ndarray, shape (k, 2)
        The limits of each variable for which the bounds are proved. Both are knots.
    knot_counts : ndarray of int, shape (k,)
        The number of knots of each variable; at least 2.
    knots : ndarray, shape (sum of knot_counts,)
        The ascending knots of the first variable, then those of the second, and so on.
    A, Bu, B, Cy : ndarray, shape (points, rows, columns)
        As in `Model`, at each grid point.
    C : ndarray, shape (points, m, n)
        `Model.rows` for the delay 0, at each grid point.
    late_Bu, feedthrough, output_feedthrough : ndarray, shape (points, rows, known inputs)
        As in `Frame`, at each grid point.
    interpolation_error : float
        The largest relative difference that was found between the interpolated and the exact model.
    """

    names: tuple[str, ...]
    design_range: Floats
    knot_counts: Ints
    knots: Floats
    A: Floats
    Bu: Floats
    B: Floats
    Cy: Floats
    C: Floats
    late_Bu: Floats
    feedthrough: Floats
    output_feedthrough: Floats
    interpolation_error: float

    @cached_property
    def axes(self) -> list[list[float]]:
        """The knots of each variable."""
        return [axis.tolist() for axis in np.split(self.knots, self.knot_counts.cumsum()[:-1])]

    @property
    def range(self) -> Floats:
        """The limits of each variable in the table, of shape (k, 2)."""
        return np.array([[axis[0], axis[-1]] for axis in self.axes])

    @property
    def points(self) -> Floats:
        """The variables at each grid point, of shape (points, k)."""
        return np.array(list(product(*self.axes)))

    @property
    def is_designed(self) -> Bools:
        """Whether each grid point is within `design_range`."""
        low, high = self.design_range.T
        return np.asarray(((low <= self.points) & (self.points <= high)).all(axis=1))

    def compute_weights(self, values: Iterable[float]) -> tuple[list[int], list[float]]:
        """Locate a value of ρ in the grid.

        Parameters
        ----------
        values : iterable of float
            One for each variable. A value outside its range counts as the nearest limit.

        Returns
        -------
        tuple of (list of int, list of float)
            The indices of the 2ᵏ surrounding grid points, and their weights, whose sum is 1.
        """
        return compute_grid_weights(self.axes, values)


def compute_nominal_values(ranges: Iterable[Iterable[float]]) -> Point:
    """Return the point in `ranges` at which a plant has the structure it has almost everywhere."""
    return tuple(low + NOMINAL_POSITION * (high - low) for low, high in ranges)


class PlantMatrices(NamedTuple):
    """The matrices of `Scheduling` at one value of ρ, or at several along leading axes.

    A time-invariant plant has no leading axes, so its matrices broadcast over the periods.
    """

    A: Floats
    Bu: Floats
    B: Floats
    Cy: Floats
    C: Floats
    late_Bu: Floats
    feedthrough: Floats
    output_feedthrough: Floats

    @classmethod
    def from_table(cls, table: Scheduling) -> PlantMatrices:
        """Return the matrices of `table`, with a leading axis for its grid points."""
        return cls(*(getattr(table, name) for name in cls._fields))

    @classmethod
    def interpolate(cls, table: Scheduling, values: ArrayLike) -> PlantMatrices:
        """Interpolate `table` at `values`, whose last axis holds the scheduling variables."""
        values = np.asarray(values)
        variable_count = len(table.names)
        points, inverse = np.unique(values.reshape(-1, variable_count), axis=0, return_inverse=True)
        # The axes are: the point, its indices or its weights, and the corner of its cell.
        cells = np.reshape(
            list(map(table.compute_weights, points.tolist())), (-1, 2, 2**variable_count)
        )
        corners = list(zip(cells[:, 0].T.astype(np.int64), cells[:, 1].T, strict=True))
        matrices = (
            np.asarray(sum(weights[:, None, None] * grid[indices] for indices, weights in corners))
            for grid in cls.from_table(table)
        )
        return cls(*matrices).select_points(inverse.reshape(values.shape[:-1]))

    @property
    def is_varying(self) -> bool:
        """Whether the matrices have a leading axis."""
        return self.A.ndim > 2

    @property
    def has_feedthrough(self) -> bool:
        """Whether a known input acts directly on any reading or output."""
        return bool(self.feedthrough.any() or self.output_feedthrough.any())

    def select_points(self, indices: Ints | int) -> PlantMatrices:
        """Return the matrices at `indices` of the leading axis, if they have one."""
        return PlantMatrices(*(matrix[indices] for matrix in self)) if self.is_varying else self

    def substitute_into(self, model: Model, frame: Frame | None) -> tuple[Model, Frame]:
        """Return copies of `model` and `frame` that hold these matrices of a single point."""
        A, Bu, B, Cy, C, late_Bu, D, output_D = self
        frame = frame or Frame.neutral(model)
        return (
            replace(model, A=A, Bu=Bu, B=B, Cy=Cy, rows=C[:, None]),
            replace(frame, late_Bu=late_Bu, feedthrough=D, output_feedthrough=output_D),
        )
