"""The measure of how far a scheduled plant's table is from its exact matrices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from netlmi.bank.parts.scheduling import PlantMatrices, Point, Scheduling
from netlmi.core.arrays import Floats
from netlmi.model.plant import ExtendedPlant
from netlmi.model.scheduled.sampling import get_design_ranges, list_probe_points
from netlmi.model.units import compute_natural_units, compute_spectral_radius
from netlmi.spec.data import Spec

_TEST_POINT_COUNT = 100  # for the design range, and again for the whole range

_FLOOR_POINT_COUNT = 32  # at which the entries' zeros and typical magnitudes are estimated
_MAX_ZERO_SCALE = 0.25  # of an entry's largest magnitude: the scale of its error near a zero
_MAX_COUPLING_PERIODS = 100  # over which an indirect coupling is compared with a direct one
_ROUNDING = 1e-9  # relative to a column's largest entry, in natural units
_TRANSITION_FIELDS = ("A", "Bu", "B", "late_Bu")


class _Floor(NamedTuple):
    """The smallest scale of each entry's error, and the fastest rate of A − I, in some ranges."""

    scales: PlantMatrices
    rate: float


def assemble_matrices(spec: Spec, plant: ExtendedPlant, late_Bu: Floats) -> PlantMatrices:
    """Collect the matrices of the fixed `spec`. `late_Bu` has only the plant's rows."""
    is_known = np.array([item.rate_rms is None for item in spec.inputs], dtype=bool)
    padded = np.zeros_like(plant.Bu)
    padded[: len(late_Bu)] = late_Bu
    D = np.array([sensor.D[is_known] for sensor in spec.sensors])
    output_D = spec.outputs.D[:, is_known]
    return PlantMatrices(plant.A, plant.Bu, plant.B, plant.Cy, plant.C, padded, D, output_D)


class InterpolationErrorMeter:
    """Measures the error of an interpolation, relative to each entry and independent of units.

    An entry of A counts as its difference from the identity. Near a zero of an entry, its error is
    relative to its typical magnitude. The indirect coupling between the same two states adds to
    that scale. The error of a disturbance's entry is relative to its whole row.
    """

    def __init__(
        self,
        spec: Spec,
        compute_matrices: Callable[[Point], PlantMatrices],
        disturbance_rms: Floats,
    ) -> None:
        """`compute_matrices` gives the exact matrices of `spec` at a point."""
        self._compute_matrices = compute_matrices
        self._disturbance_rms = disturbance_rms
        self._cache: dict[Point, PlantMatrices] = {}
        self._design_ranges = get_design_ranges(spec.scheduling)
        self._ranges = [variable.range for variable in spec.scheduling]
        self._design_floor = self._compute_floor(self._design_ranges)
        self._floor = self._compute_floor(self._ranges)
        self.entry_count = len(_flatten(self._floor.scales))

    def get_matrices(self, point: Point) -> PlantMatrices:
        """Return the exact matrices at `point`, which are computed once."""
        if point not in self._cache:
            self._cache[point] = self._compute_matrices(point)
        return self._cache[point]

    def measure(self, point: Point, interpolated: Sequence[Floats]) -> float:
        """Return the largest relative error of the matrices `interpolated` at `point`."""
        exact = self.get_matrices(point)
        limits = zip(point, self._design_ranges, strict=True)
        is_designed = all(low <= value <= high for value, (low, high) in limits)
        floor = self._design_floor if is_designed else self._floor
        sizes = PlantMatrices(
            *map(np.maximum, map(np.abs, self._normalise(exact)), floor.scales, strict=True)
        )
        coupling = (sizes.A - np.diag(sizes.A.diagonal())) / floor.rate
        coupled = {
            name: getattr(sizes, name) + coupling @ getattr(sizes, name)
            for name in _TRANSITION_FIELDS
        }
        scale = _flatten(sizes._replace(**coupled))
        difference = PlantMatrices(*(a - b for a, b in zip(exact, interpolated, strict=True)))
        difference = difference._replace(B=difference.B * self._disturbance_rms)
        return float((np.abs(_flatten(difference)) / np.maximum(scale, 1e-300)).max())

    def find_largest_error(
        self, table: Scheduling, point_count: int = _TEST_POINT_COUNT
    ) -> tuple[float, Point]:
        """Return the largest error of `table`, and its point.

        The first `point_count` points of a fixed quasi-random sequence are tested.
        """
        errors = {}
        for ranges in dict.fromkeys((tuple(self._design_ranges), tuple(self._ranges))):
            for point in _list_test_points(ranges, point_count):
                errors[point] = self.measure(point, PlantMatrices.interpolate(table, point))
        return max((error, point) for point, error in errors.items())

    def _normalise(self, matrices: PlantMatrices) -> PlantMatrices:
        """Replace A by A − I, and each entry of B by the RMS that its row adds."""
        row_norms = np.linalg.norm(matrices.B * self._disturbance_rms, axis=1)
        return matrices._replace(
            A=matrices.A - np.eye(len(matrices.A)),
            B=np.broadcast_to(row_norms[:, None], matrices.B.shape),
        )

    def _compute_floor(self, ranges: Sequence[tuple[float, float]]) -> _Floor:
        """Return the smallest scale of each entry's error within `ranges`."""
        _, *corners = list_probe_points(ranges)
        points = corners + _list_test_points(ranges, _FLOOR_POINT_COUNT)
        samples = [self._normalise(self.get_matrices(point)) for point in points]
        stacks = list(map(np.array, zip(*samples, strict=True)))
        peak = PlantMatrices(*(np.abs(stack).max(axis=0) for stack in stacks))
        floors = PlantMatrices(*(_compute_zero_floor(stack, len(corners)) for stack in stacks))
        unit = compute_natural_units(peak.A, peak.B, peak.C, np.zeros(len(peak.C)))[0][:, None]
        for name in _TRANSITION_FIELDS:
            matrix = getattr(peak, name) + (np.eye(len(unit)) if name == "A" else 0)
            getattr(floors, name)[:] += _ROUNDING * unit * (matrix / unit).max(axis=0)
        return _Floor(floors, max(compute_spectral_radius(peak.A), 1 / _MAX_COUPLING_PERIODS))


def _compute_zero_floor(stack: Floats, corner_count: int) -> Floats:
    """Return a typical magnitude of each entry of `stack` that has a zero, and 0 for the others.

    `stack` holds a matrix at the corners, and then at interior points. An entry that is smallest at
    a corner, and nonzero there, keeps its relative accuracy however small it becomes.
    """
    magnitudes = np.abs(stack)
    peak = magnitudes.max(axis=0)
    is_zero = magnitudes <= _ROUNDING * peak
    has_dip = 2 * magnitudes.min(axis=0) < magnitudes[:corner_count].min(axis=0)
    has_zero = is_zero.any(axis=0) | has_dip | (stack.min(axis=0) * stack.max(axis=0) < 0)
    median = np.ma.median(np.ma.masked_where(is_zero, magnitudes), axis=0).filled(0)
    return np.where(has_zero, np.minimum(median, _MAX_ZERO_SCALE * peak), 0.0)


def _list_test_points(ranges: Sequence[tuple[float, float]], count: int) -> list[Point]:
    """Return the first `count` points of a fixed quasi-random sequence within `ranges`."""
    fractions = np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5, 7][: len(ranges)]) % 1
    low, high = np.transpose(ranges)
    return list(map(tuple, (low + fractions * (high - low)).tolist()))


def _flatten(matrices: PlantMatrices) -> Floats:
    return np.concatenate([matrix.ravel() for matrix in matrices])
