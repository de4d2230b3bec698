"""The scheduling variables of a run, and the exact plant at their values.

The variables take their values from a closed curve through the design range, and from the corners
of that range. The curve has finitely many points, so the exact plant is affordable at each.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import product
from numbers import Real

import numpy as np
from numpy.random import Generator

from netlmi.bank.data import Bank
from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.model.scheduled.table import ScheduledPlant
from netlmi.spec import parse_spec

_CURVE_POINT_COUNT = 400
_CURVE_FREQUENCIES = (2, 3, 5, 7)  # of each variable, in cycles along the curve
_CURVE_AMPLITUDE = 1.05  # relative to the design range, so that the curve dwells at the limits
_SEGMENT_INTERVALS = 5  # a segment's mean length, in the slowest packet's sample intervals
_MAX_SEGMENT_DISTANCE = 0.2  # as a fraction of the curve
_JUMP_PROBABILITY = 0.25  # that a segment starts at a random point of the curve
_CORNER_PROBABILITY = 0.2  # that a segment switches between corners instead


def parse_held_values(bank: Bank, values: object) -> dict[str, float] | None:
    """Validate the values at which variables are held. Return None if `bank` has no variables."""
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"scheduling must map names to numbers, but is {values!r}.")
    if bank.scheduling is None:
        if values:
            raise InputError("scheduling does not apply: this bank has no scheduling variables.")
        return None
    ranges = dict(zip(bank.scheduling.names, bank.scheduling.range.tolist(), strict=True))
    held_values = {}
    for name, value in (values or {}).items():
        if name not in ranges:
            raise InputError(
                f"{name!r} is not a scheduling variable; choose from {', '.join(ranges)}."
            )
        low, high = ranges[name]
        if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:
            raise InputError(
                f"the scheduling variable {name} must be a number within its range "
                f"{low:g}..{high:g}, not {value!r}."
            )
        held_values[name] = float(value)
    return held_values


def list_undesigned_variables(bank: Bank, held_values: Mapping[str, float] | None) -> list[str]:
    """List the variables that are held outside their `design_range`."""
    if bank.scheduling is None or not held_values:
        return []
    ranges = zip(bank.scheduling.names, bank.scheduling.design_range.tolist(), strict=True)
    return [name for name, (low, high) in ranges if not low <= held_values.get(name, low) <= high]


def get_variable_limits(bank: Bank, held_values: Mapping[str, float] | None) -> Floats:
    """Return `design_range`, in which both limits of a held variable are its value."""
    assert bank.scheduling is not None
    limits = bank.scheduling.design_range.copy()
    for name, value in (held_values or {}).items():
        limits[bank.scheduling.names.index(name)] = value
    return limits


def list_corner_values(limits: Floats) -> Floats:
    """Return a row for each distinct corner of the box `limits`."""
    return np.unique(list(product(*limits.tolist())), axis=0)


def compute_exact_matrices(bank: Bank, values: Floats) -> PlantMatrices:
    """Return the exact matrices for each row of `values`, along a new first axis."""
    points, indices = np.unique(values, axis=0, return_inverse=True)
    matrices = [_compute_point_matrices(bank.spec, tuple(point)) for point in points.tolist()]
    return PlantMatrices(*map(np.array, zip(*matrices, strict=True))).select_points(indices)


def generate_values(
    bank: Bank, held_values: Mapping[str, float] | None, rng: Generator
) -> Iterator[Floats]:
    """Yield the variables of each period, indefinitely."""
    limits = get_variable_limits(bank, held_values)
    corners = list_corner_values(limits)
    low, high = limits.T
    cycles = np.outer(np.arange(_CURVE_POINT_COUNT), _CURVE_FREQUENCIES[: len(limits)])
    angles = 2 * np.pi * (cycles / _CURVE_POINT_COUNT + rng.random(len(limits)))
    curve = (low + (high - low) * (1 + _CURVE_AMPLITUDE * np.sin(angles)) / 2).clip(low, high)
    mean_length = _SEGMENT_INTERVALS * max(int(bank.design.sample_limits.max()), 10)

    position = 0.0  # as a fraction of the curve
    while True:
        length = int(rng.integers(1, 2 * mean_length))
        if rng.random() < _CORNER_PROBABILITY:
            dwell_periods = round(length ** rng.random())
            visited_corners = corners[rng.integers(len(corners), size=length)]
            yield from visited_corners[np.arange(length) // dwell_periods]
            continue
        if rng.random() < _JUMP_PROBABILITY:
            position = rng.random()
        speed = rng.uniform(-1, 1) * _MAX_SEGMENT_DISTANCE / mean_length
        positions = position + speed * np.arange(1, length + 1)
        yield from curve[np.floor(positions * len(curve)).astype(np.int64) % len(curve)]
        position = float(positions[-1])


@lru_cache(maxsize=2 * _CURVE_POINT_COUNT)
def _compute_point_matrices(stored_spec: str, values: tuple[float, ...]) -> PlantMatrices:
    return _build_scheduled_plant(stored_spec).compute_matrices(values)


@lru_cache(maxsize=1)
def _build_scheduled_plant(stored_spec: str) -> ScheduledPlant:
    return ScheduledPlant(parse_spec(stored_spec))
