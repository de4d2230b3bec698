"""Sensors that a design must ignore, because they may be absent indefinitely.

For example, an odometer measures a speed, and a GPS may never report. No output needs the position,
so without the GPS it is an unobservable mode, which the design omits. With the GPS it is
observable, yet its error can diverge, and no Lyapunov function exists. So the GPS gets a zero gain.
The bound is unaffected, since the worst-case traffic has no GPS.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Bools
from netlmi.errors import NoDesignError
from netlmi.model.build import System, check_detectability
from netlmi.model.edges import find_smallest_sub_patterns
from netlmi.model.observability.unobservable import find_excludable_subspace
from netlmi.model.plant import ExtendedPlant

_SLOW_POLE = 0.9999  # far enough from 1 that rounding keeps a triple integrator's poles above it
_OBSERVABILITY_TOLERANCE = (
    1e-9  # relative to a reading's terms; above the rounding of a Schur basis
)


def ignore_optional_sensors(system: System) -> System:
    """Return `system` with zero rows in `plant.C` for the sensors to ignore.

    Return `system` unchanged if there are none, or if ignoring them gives no design either.
    """
    plant = system.plant
    if find_excludable_subspace(plant.A, plant.Cy) is None:
        return system  # the outputs observe every non-decaying mode
    ignored = np.zeros(len(plant.C), dtype=bool)
    sensor_sets = _list_self_sufficient_sets(system.schedule)
    while True:
        next_ignored = ignored.copy()
        for present in sensor_sets:
            next_ignored |= _find_observers_of_hidden_modes(plant, present & ~ignored)
        if np.array_equal(next_ignored, ignored):
            break
        ignored = next_ignored
    if not ignored.any() or ignored.all():
        return system
    reduced = replace(system, plant=replace(plant, C=np.where(ignored[:, None], 0.0, plant.C)))
    if reduced.plant.quotient is None:
        return system
    try:
        check_detectability(reduced)
    except NoDesignError:
        return system
    return reduced


def _list_self_sufficient_sets(schedule: Schedule) -> list[Bools]:
    """Return small sets of sensors to which the traffic of `schedule` can stay confined."""
    patterns = schedule.patterns
    limited = schedule.max_silence > 0
    smallest = patterns[np.unique(find_smallest_sub_patterns(patterns, limited))]
    if not limited.any():
        return list(smallest)
    # Each sensor with a max_silence must report, together with the rest of some pattern.
    required = np.zeros(len(limited), dtype=bool)
    for sensor in np.flatnonzero(limited):
        containing_patterns = smallest[smallest[:, sensor]]
        required |= containing_patterns[np.argmin(containing_patterns[:, ~limited].sum(axis=1))]
    sensor_sets = np.unique(smallest | required, axis=0)
    return [present for present in sensor_sets if _has_cycle(schedule, present)]


def _has_cycle(schedule: Schedule, present: Bools) -> bool:
    """Return whether `schedule` has a cycle whose edges contain only the `present` sensors."""
    allowed_arrivals = np.all(schedule.arrivals[:, ~present] == ABSENT, axis=1)
    allowed = allowed_arrivals[schedule.scenario % len(schedule.arrivals)]
    links = np.unique(np.column_stack([schedule.source, schedule.target])[allowed], axis=0)
    while len(links):
        has_successor = np.isin(links[:, 1], links[:, 0])
        if has_successor.all():
            return True
        links = links[has_successor]
    return False


def _find_observers_of_hidden_modes(plant: ExtendedPlant, present: Bools) -> Bools:
    """Return the sensors that observe a non-decaying mode hidden from `present` and the outputs."""
    unobservable = find_excludable_subspace(plant.A, np.vstack([plant.C[present], plant.Cy]))
    if unobservable is None:
        return np.zeros(len(plant.C), dtype=bool)
    dynamics = plant.A[unobservable.left] @ unobservable.modes
    _, basis, count = schur(dynamics, sort=lambda real, imag: np.hypot(real, imag) > _SLOW_POLE)
    readings = plant.C @ unobservable.modes @ basis[:, :count]
    terms = (np.abs(plant.C) @ np.abs(unobservable.modes)).sum(axis=1, keepdims=True)
    return ~present & (np.abs(readings) > _OBSERVABILITY_TOLERANCE * terms).any(axis=1)
