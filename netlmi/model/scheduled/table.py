"""The table of a scheduled plant: its discretised matrices on a grid that is refined adaptively."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from netlmi.bank.parts.scheduling import NOMINAL_POSITION, PlantMatrices, Point, Scheduling
from netlmi.errors import InputError
from netlmi.model.frame import compute_late_Bu
from netlmi.model.plant import ExtendedPlant, extend_sampled
from netlmi.model.scheduled.interpolation_error import InterpolationErrorMeter, assemble_matrices
from netlmi.model.scheduled.sampling import (
    ScheduledSampler,
    get_design_ranges,
    list_probe_points,
)
from netlmi.spec.data import Spec
from netlmi.spec.limits import MAX_GRID_POINTS, MAX_TABLE_ENTRIES
from netlmi.spec.scheduled import SpecEvaluator, format_point

TARGET_ERROR = 1e-3  # of the interpolation along each axis
MAX_ERROR = 1e-2  # accepted instead if the grid would exceed one of the next two sizes
_PREFERRED_DESIGN_POINTS = 200  # each costs LMIs
_PREFERRED_GRID_POINTS = 1000
_MIN_CELL_WIDTH = 1e-9  # relative to the range


class ScheduledPlant:
    """The exact extended plant of a scheduled spec, as a function of its variables."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._evaluator = SpecEvaluator(spec)
        self._evaluator.check_continuity()
        self._sampler = ScheduledSampler(spec, self._evaluator)

    def build_plant(self, values: Sequence[float]) -> ExtendedPlant:
        """Build the extended plant at `values`. Its disturbance channels are the bank's."""
        spec = self._evaluator.evaluate(values)
        return extend_sampled(spec, self._sampler.discretize(spec.plant))

    def compute_matrices(self, values: Sequence[float]) -> PlantMatrices:
        """Compute the exact matrices at `values`, which the table approximates."""
        spec = self._evaluator.evaluate(values)
        plant = extend_sampled(spec, self._sampler.discretize(spec.plant))
        return assemble_matrices(spec, plant, compute_late_Bu(spec, self._sampler.unit))


def build_scheduling(spec: Spec) -> Scheduling | None:
    """Tabulate the plant of `spec`, or return None if it has no scheduling variables.

    Raise InputError if a formula is not finite and continuous, or if the table is too large.
    """
    if not spec.scheduling:
        return None
    plant = ScheduledPlant(spec)
    centre = plant.build_plant([variable.centre for variable in spec.scheduling])
    meter = InterpolationErrorMeter(spec, plant.compute_matrices, centre.disturbance_rms)
    grid = _Grid(spec, meter)
    while True:
        grid.refine()
        matrices = zip(*map(meter.get_matrices, product(*grid.axes)), strict=True)
        table = Scheduling(
            names=tuple(variable.name for variable in spec.scheduling),
            design_range=np.array(get_design_ranges(spec.scheduling)),
            knot_counts=np.array([len(axis) for axis in grid.axes]),
            knots=np.concatenate(grid.axes),
            **dict(zip(PlantMatrices._fields, map(np.array, matrices), strict=True)),
            interpolation_error=0.0,
        )
        error, point = meter.find_largest_error(table)
        # The errors along the axes add up. A larger one lies off the lines that were tested.
        if error <= len(grid.axes) * max(grid.error, TARGET_ERROR) or not grid.add_probe(point):
            return replace(table, interpolation_error=max(error, grid.error))


class _Grid:
    """The knots of each axis. A cell's error is measured on the lines through some probe points."""

    def __init__(self, spec: Spec, meter: InterpolationErrorMeter) -> None:
        self._spec = spec
        self._meter = meter
        self.axes = [sorted({*item.range, *item.design_range}) for item in spec.scheduling]
        self.error = 0.0
        self._probes = list_probe_points(get_design_ranges(spec.scheduling))
        generic, *corners = list_probe_points([variable.range for variable in spec.scheduling])
        self._probes += [generic, corners[0], corners[-1]]
        self._added_probes: list[Point] = []
        self._errors: dict[tuple[int, float, float], float] = {}  # by axis and cell
        self._max_points = min(MAX_GRID_POINTS, MAX_TABLE_ENTRIES // meter.entry_count)

    def add_probe(self, point: Point) -> bool:
        """Test every cell on the lines through `point` too. Return False if they are tested."""
        if point in self._added_probes:
            return False
        self._added_probes.append(point)
        self._errors.clear()
        return True

    def refine(self) -> None:
        """Bisect the cell with the largest error until that error is small enough."""
        while True:
            self.error, index, low, high = max(
                (self._get_error(index, *cell), index, *cell)
                for index, axis in enumerate(self.axes)
                for cell in pairwise(axis)
            )
            if self.error <= TARGET_ERROR:
                return
            width = high - low
            knot = 0.0 if min(-low, high) > width / 20 else (low + high) / 2  # a kink is often at 0
            axes = [*self.axes]
            axes[index] = sorted([*axes[index], knot])
            point_count = math.prod(map(len, axes))
            design_count = math.prod(
                sum(first <= value <= last for value in axis)
                for axis, (first, last) in zip(
                    axes, get_design_ranges(self._spec.scheduling), strict=True
                )
            )
            is_large = design_count > _PREFERRED_DESIGN_POINTS or point_count > min(
                _PREFERRED_GRID_POINTS, self._max_points
            )
            if is_large and self.error <= MAX_ERROR:
                return
            is_narrow = width < _MIN_CELL_WIDTH * (axes[index][-1] - axes[index][0])
            if is_narrow or point_count > self._max_points:
                raise self._build_error(index, knot, is_narrow)
            self.axes = axes

    def _get_error(self, index: int, low: float, high: float) -> float:
        """Return the largest error in the cell `low`..`high` of the axis `index`."""
        if (index, low, high) not in self._errors:
            # The second fraction detects an error that is odd about the centre of the cell.
            values = {(low + high) / 2, low + (1 - NOMINAL_POSITION) ** 1.5 * (high - low)}
            values.update(point[index] for point in self._added_probes if low < point[index] < high)
            lines = {
                (point[:index], point[index + 1 :]) for point in self._probes + self._added_probes
            }
            errors = []
            for (before, after), value in product(lines, values):
                ends = [self._meter.get_matrices((*before, end, *after)) for end in (low, high)]
                fraction = (value - low) / (high - low)
                interpolated = [a + fraction * (b - a) for a, b in zip(*ends, strict=True)]
                errors.append(self._meter.measure((*before, value, *after), interpolated))
            self._errors[index, low, high] = max(errors)
        return self._errors[index, low, high]

    def _build_error(self, index: int, knot: float, is_narrow: bool) -> InputError:
        variable = self._spec.scheduling[index]
        location = format_point(replace(self._spec, scheduling=(variable,)), [knot])
        if is_narrow:
            return InputError(
                f"scheduling.{variable.name}: the model is not continuous at {location}, so it "
                "cannot be interpolated. Narrow the range, or change the formula."
            )
        return InputError(
            f"scheduling: the table would exceed its limit of {self._max_points:,} grid points. "
            f"With {'×'.join(str(len(axis)) for axis in self.axes)} knots, the interpolation error "
            f"is still {self.error:.2%} near {location}, and may be at most {MAX_ERROR:.0%}.\n"
            "Try: narrower ranges; fewer variables; or variables in which the model is affine, "
            "such as 1/v instead of v."
        )
