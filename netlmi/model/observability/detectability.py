"""The PBH tests: which modes that are not asymptotically stable are undetectable, or undisturbed.

An arrival that repeats every N periods samples the plant with A^N. It can miss a mode that its
sensors would observe in every period, since two poles with the same N-th power are aliased.
"""

from dataclasses import dataclass
from itertools import compress
from typing import override

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Bools, Complex, Floats, Ints
from netlmi.model.observability.unobservable import MARGINAL_POLE_MAGNITUDE
from netlmi.model.plant import ExtendedPlant
from netlmi.model.units import compute_natural_units, rescale_matrix

_RANK_TOLERANCE = 1e-10  # A singular value, in natural units.
_EIGENVECTOR_TOLERANCE = 1e-13  # A singular value of A − λI, relative to its norm.
_MIN_PARTICIPATION = (
    1e-6  # A state with a larger fraction of an eigenvector is named as part of the mode.
)
# Rounding splits a pole that is repeated k times by about 1e-16^(1/k), but keeps their mean.
_CLUSTER_RADII = (1e-2, 1e-4, 1e-6, 1e-9, 0.0)


@dataclass(frozen=True)
class UndetectableMode:
    """A mode that is undetectable when one arrival repeats."""

    pole: complex
    states: tuple[str, ...]  # The states that participate in the mode.
    sensors: tuple[str, ...]  # The sensors in the arrival.
    gap: int | None  # The gap that aliases the mode; None if it is undetectable at every gap.

    @override
    def __str__(self) -> str:
        pole = f"{self.pole.real:.4g}"
        if abs(self.pole.imag) > _RANK_TOLERANCE:
            pole += f" ± {abs(self.pole.imag):.4g}j"
        gap_clause = f" when sampled every {self.gap} periods" if self.gap else ""
        return (
            f"the mode at {pole} (in {', '.join(self.states)}) does not decay, and is "
            f"undetectable from {' + '.join(self.sensors)}{gap_clause}"
        )


class DetectabilityTest:
    """The PBH test on the eigenvectors of a plant's poles on or outside the unit circle."""

    def __init__(self, plant: ExtendedPlant) -> None:
        self._plant = plant
        unit, _ = compute_natural_units(plant.A, plant.A[:, :0], plant.C, np.zeros(len(plant.C)))
        C = plant.C * unit
        self._C = C / np.maximum(np.linalg.norm(C, axis=1, keepdims=True), 1e-300)
        self._poles, self._eigenvectors = _find_unstable_modes(rescale_matrix(plant.A, unit))

    def find_undetectable_mode(self, arrivals: Ints, gaps: Ints) -> UndetectableMode | None:
        """Return a mode that is undetectable from one of `arrivals` (of one pattern) at `gaps`."""
        mode = self._find_undetectable_mode_at_gap(arrivals[:1], 1)
        for gap in gaps.tolist():
            mode = mode or self._find_undetectable_mode_at_gap(arrivals, gap)
        return mode

    def find_aliased_mode(self, limits: Ints) -> UndetectableMode | None:
        """Return a mode that is undetectable if the sensors' intervals all divide some N.

        `limits` holds the longest interval of each sensor, and 0 for one that may be absent. For
        each N, the sensors whose limit is below N must not observe the mode at all.
        """
        intervals = np.arange(2, limits.max() + 1)
        ratios = np.unique(self._poles[:, None] / self._poles)
        aliasing_intervals = {
            int(intervals[is_aliased][0])
            for ratio in ratios[~np.isclose(ratios, 1)]
            if (is_aliased := _is_root_of_unity(np.asarray(ratio), intervals)).any()
        }
        for interval in sorted(aliasing_intervals):
            arrival = np.where(limits >= interval, 0, ABSENT)
            mode = self._find_undetectable_mode_at_gap(
                arrival[None], interval, frequent_sensors=(limits > 0) & (arrival == ABSENT)
            )
            if mode:
                return mode
        return None

    def _find_undetectable_mode_at_gap(
        self, arrivals: Ints, gap: int, frequent_sensors: Bools | None = None
    ) -> UndetectableMode | None:
        """Return a mode that is undetectable when one of `arrivals` repeats every `gap` periods.

        The sensors in the mask `frequent_sensors` additionally sample in every period.
        """
        is_present = arrivals[0] != ABSENT
        for pole in self._poles:
            ratios = self._poles / pole
            aliased = _is_root_of_unity(ratios, gap)
            if gap > 1 and np.allclose(ratios[aliased], 1):
                continue  # This gap aliases no poles, so the test at the gap 1 covers it.
            eigenvectors = self._eigenvectors[:, aliased]
            delay_factors = ratios[aliased] ** -arrivals[:, is_present, None]
            readings = (self._C[is_present] @ eigenvectors) * delay_factors
            if frequent_sensors is not None:
                phases = ratios[aliased] ** np.arange(aliased.sum())[:, None, None]
                intermediate_readings = (self._C[frequent_sensors] @ eigenvectors) * phases
                readings = np.hstack(
                    [readings, intermediate_readings.reshape(1, -1, aliased.sum())]
                )
            # Rows of zeros give each eigenvector a singular value, however few the sensors are.
            readings = np.pad(readings, ((0, 0), (0, eigenvectors.shape[1]), (0, 0)))
            _, singular_values, directions = np.linalg.svd(readings, full_matrices=False)
            worst_arrival = np.argmin(singular_values[:, -1])
            if singular_values[worst_arrival, -1] < _RANK_TOLERANCE:
                mode_shape = np.abs(eigenvectors @ directions[worst_arrival, -1].conj())
                return UndetectableMode(
                    pole=complex(pole),
                    states=tuple(
                        compress(
                            self._plant.states, mode_shape > _MIN_PARTICIPATION * mode_shape.max()
                        )
                    ),
                    sensors=tuple(compress(self._plant.sensors, is_present)),
                    gap=gap if gap > 1 else None,
                )
        return None


def find_undisturbed_states(model: Model) -> tuple[str, ...]:
    """Return the states of `model` in marginally stable modes that no disturbance excites.

    Correcting these modes lowers no bound, so they get almost no gain.
    """
    n = len(model.states)
    A = model.A[:n, :n]
    B = (model.B * model.disturbance_rms)[:n]
    unit, _ = compute_natural_units(A, B, model.rows[:, 0, :n], model.noise_rms)
    B = B / unit[:, None]
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    poles, left_eigenvectors = _find_unstable_modes(rescale_matrix(A, unit).T)
    on_unit_circle = np.abs(poles) < 2 - MARGINAL_POLE_MAGNITUDE
    undisturbed = np.zeros(n, dtype=bool)
    for pole in np.unique(poles[on_unit_circle]):
        eigenvectors = left_eigenvectors[:, poles == pole]
        excitation = np.vstack([B.T @ eigenvectors, np.zeros_like(eigenvectors)])
        _, singular_values, directions = np.linalg.svd(excitation, full_matrices=False)
        uncontrollable = eigenvectors @ directions[singular_values < _RANK_TOLERANCE].conj().T
        undisturbed |= (np.abs(uncontrollable) > _MIN_PARTICIPATION).any(axis=1)
    return tuple(compress(model.states, undisturbed))


def _is_root_of_unity(values: Complex, power: int | Ints) -> Bools:
    """Return whether each of `values`, raised to `power`, is 1."""
    whole_turns = np.round(power * np.angle(values) / (2 * np.pi))
    return np.abs(power * np.log(values) - 2j * np.pi * whole_turns) < _RANK_TOLERANCE * power


def _find_unstable_modes(A: Floats) -> tuple[Complex, Complex]:
    """Return the poles of `A` that are not asymptotically stable, and their eigenvector columns.

    A repeated pole is listed once for each of its eigenvectors.
    """
    remaining = np.linalg.eigvals(A).astype(complex)
    poles = []
    eigenvectors = []
    while len(remaining):
        for radius in _CLUSTER_RADII:
            in_cluster = np.abs(remaining - remaining[0]) <= radius * abs(remaining[0])
            cluster = remaining[in_cluster]
            pole = cluster.mean()
            _, singular_values, directions = np.linalg.svd(A - pole * np.eye(len(A)))
            tolerance = _EIGENVECTOR_TOLERANCE * max(singular_values[0], 1)
            is_null = singular_values < tolerance
            # The cluster is one repeated pole if its polynomial is that of the mean.
            is_repeated = np.abs(np.poly(cluster - pole)[1:]).max() < tolerance
            masks_unstable_pole = abs(pole) < MARGINAL_POLE_MAGNITUDE <= np.abs(cluster).max()
            if is_null.any() and is_repeated and not masks_unstable_pole:
                break
        remaining = remaining[~in_cluster]
        if abs(pole) >= MARGINAL_POLE_MAGNITUDE:
            poles += [pole] * is_null.sum()
            eigenvectors += list(directions[is_null].conj())
    return np.array(poles, complex), np.array(eigenvectors, complex).reshape(-1, len(A)).T
