"""Analytical redundancy: which other sensors can confirm or contradict a sensor's reading.

A set of sensors is redundant with sensor i if i's row lies in the row space of their observability
matrix. Sensors in i's own packet do not count.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from netlmi.bank.observability import find_observable_subspace
from netlmi.core.arrays import Floats, Ints
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.signals.samples import Sample

_RANK_TOLERANCE = 1e-7  # relative to the norm of a row
_MAX_SETS = 16  # for each sensor, so that the exported tables stay small


class Redundancy:
    """Answers questions about observability, in units in which each state's error is 1."""

    def __init__(
        self, model: EstimatorModel, packets: Ints, state_sizes: Floats, stationary: Floats
    ) -> None:
        """`state_sizes` holds the nominal errors. `stationary` appends the delay line."""
        n = model.state_count
        self._packets = packets
        self._to_estimate = stationary * state_sizes
        units = np.where(state_sizes > 0, state_sizes, 1.0)
        self._A = model.error_A[:n, :n] * units / units[:, None]
        self._C = model.rows[:, 0, :n] * model.is_tracked[:n] * units
        self._sets: dict[int, list[tuple[int, ...]]] = {}
        self._directions: dict[int, Floats] = {}

    def find_redundant_sets(self, sensor: int) -> list[tuple[int, ...]]:
        """Return minimal sets of other sensors that observe this sensor's reading."""
        if sensor not in self._sets:
            self._sets[sensor] = self._search_sets(sensor)[:_MAX_SETS]
        return self._sets[sensor]

    def find_error_directions(self, sensor: int) -> Floats:
        """Return n columns that span the likely state errors behind an innovation of this sensor.

        They lie in the states that move its reading. If some of those are hidden from all other
        sensors, they lie in that subspace, so that they contradict no other sensor.
        """
        if sensor not in self._directions:
            is_observed = self._C[sensor] != 0
            for _ in range(len(self._A)):
                is_observed |= is_observed @ (self._A != 0)
            directions = np.diag(is_observed.astype(float))
            if not self._is_observable(sensor, self._list_others(sensor)):
                basis = self._find_observable_rows(self._list_others(sensor))
                directions -= basis.T @ basis @ directions
                directions[np.abs(directions) < _RANK_TOLERANCE] = 0
            self._directions[sensor] = self._to_estimate @ directions
        return self._directions[sensor]

    def scale_error_directions(self, sample: Sample) -> Floats:
        """Return the sensor's error directions G, scaled so that H G has the norm 1."""
        directions = self.find_error_directions(sample.sensor)
        return directions / (float(np.linalg.norm(sample.row.dot(directions))) or np.inf)

    def _list_others(self, sensor: int) -> list[int]:
        return np.flatnonzero(self._packets != self._packets[sensor]).tolist()

    def _find_observable_rows(self, sensors: Sequence[int]) -> Floats:
        return find_observable_subspace(self._A, self._C[list(sensors)], _RANK_TOLERANCE)

    def _is_observable(self, sensor: int, others: Sequence[int]) -> bool:
        row = self._C[sensor]
        basis = self._find_observable_rows(others)
        residual = row - row @ basis.T @ basis
        return bool(np.linalg.norm(residual) < _RANK_TOLERANCE * np.linalg.norm(row))

    def _search_sets(self, sensor: int) -> list[tuple[int, ...]]:
        """Search single sensors, then pairs, and last one larger set."""
        others = self._list_others(sensor)
        if not self._is_observable(sensor, others):
            return []
        singles: list[tuple[int, ...]] = [(j,) for j in others if self._is_observable(sensor, [j])]
        remaining = [j for j in others if (j,) not in singles]
        if not self._is_observable(sensor, remaining):
            return singles
        pairs = [pair for pair in combinations(remaining, 2) if self._is_observable(sensor, pair)]
        if pairs:
            return [*singles, *pairs]
        for j in remaining[:]:
            if self._is_observable(sensor, reduced := [k for k in remaining if k != j]):
                remaining = reduced
        return [*singles, tuple(remaining)]
