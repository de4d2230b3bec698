"""The search for values in the design range at which a scheduled plant is undetectable.

The variables may stay constant, so one such value rules out every design. It usually lies between
any sample points, and is found as a zero of the singular values of the PBH matrix.
"""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Complex, Floats
from netlmi.errors import InputError, NoDesignError
from netlmi.model.observability.detectability import DetectabilityTest, UndetectableMode
from netlmi.model.plant import ExtendedPlant
from netlmi.model.schedule import get_packet_indices
from netlmi.model.scheduled.sampling import get_design_ranges, list_probe_points
from netlmi.model.scheduled.table import ScheduledPlant
from netlmi.model.timers import (
    check_timer_detectability,
    compute_timestamp_limits,
    mask_untimed_sensors,
)
from netlmi.model.units import compute_natural_units, rescale_matrix
from netlmi.spec.data import Spec
from netlmi.spec.scheduled import format_point

_SCAN_POINT_COUNT = 13  # on each line
_GOLDEN_SECTION_STEPS = 40  # they locate a minimum to 1e-9 of the range
# A minimum is a zero if, at this fraction of the range from it, the singular value is larger by the
# reciprocal of this fraction.
_ZERO_RATIO = 1e-3
_MIN_PARTICIPATION = 1e-3  # of a state in a mode, in natural units


def check_scheduled_detectability(spec: Spec) -> None:
    """Raise NoDesignError, with the values, if `spec` is undetectable within its design range.

    Only the sensors with a rate or a max_silence count. Raise InputError if there is none, or if
    the plant has a quotient. A spec without scheduling variables passes.
    """
    if spec.scheduling:
        _Search(spec).run()


class _Search:
    """A coordinate search for a zero of the PBH matrix's singular values, in fixed units."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._limits = compute_timestamp_limits(spec)[get_packet_indices(spec)]
        if not self._limits.any():
            raise InputError(
                "scheduling: a scheduled plant needs a sensor with a rate or a max_silence, and "
                "none has either. Set one for each sensor."
            )
        self._plant = ScheduledPlant(spec)
        self._ranges = get_design_ranges(spec.scheduling)
        self._generic_point, *self._corners = list_probe_points(self._ranges)
        self._generic = self._build_plant(self._generic_point)
        A, C = self._generic.A, self._generic.C
        self._unit, _ = compute_natural_units(A, A[:, :0], C, np.zeros(len(C)))
        row_norms = np.linalg.norm(C * self._unit, axis=1, keepdims=True)
        self._row_scale = np.where(row_norms > 0, row_norms, 1.0)

    def run(self) -> None:
        """Test the corners, then the minima along lines from the generic point and a corner."""
        if (quotient := self._generic.quotient) is not None:
            states = ", ".join(compress(self._generic.states, quotient.modes.any(axis=1)))
            raise InputError(
                f"scheduling: no sensor with a rate or a max_silence observes a mode in {states}, "
                "and it does not decay. A design can omit such an unobservable mode only from a "
                "time-invariant plant. Remove it from the model, or add a sensor that observes it."
            )
        if self._find_mode(self._generic_point):
            check_timer_detectability(self._generic, self._limits)  # raises the usual message
        centre = tuple(variable.centre for variable in self._spec.scheduling)
        for point in (centre, *self._corners):
            self._check_point(point)
        starts = [self._generic_point]
        if len(self._ranges) > 1:
            starts.append(min(self._corners, key=self._compute_cost))
        for start in starts:
            current = list(start)
            for index in range(len(current)):
                current[index] = self._search_line(current, index)

    def _search_line(self, point: Sequence[float], index: int) -> float:
        """Check each local minimum along the axis `index`, and return the lowest one's position."""

        def move(value: float) -> list[float]:
            return [*point[:index], value, *point[index + 1 :]]

        def compute_cost(value: float) -> float:
            return self._compute_cost(move(value))

        low, high = self._ranges[index]
        offset = _ZERO_RATIO * (high - low)
        # The points next to the ends reveal a minimum within the first or the last interval.
        values = [low, *np.linspace(low + offset, high - offset, _SCAN_POINT_COUNT).tolist(), high]
        costs = list(map(compute_cost, values))
        best = min(zip(costs, values, strict=True))
        for i in range(1, len(values) - 1):
            neighbours = costs[i - 1], costs[i + 1]
            if costs[i] > min(neighbours) or costs[i] > max(neighbours) - 1e-6:
                continue
            value = _minimise_golden_section(compute_cost, values[i - 1], values[i + 1])
            nearby = value + offset if value + offset <= high else value - offset
            self._check_point(move(value), move(nearby))
            best = min(best, (compute_cost(value), value))
        self._check_point(move(best[1]))
        return best[1]

    def _check_point(self, point: Sequence[float], nearby: Sequence[float] | None = None) -> None:
        """Raise NoDesignError if the plant is undetectable at `point`, or nearly so."""
        mode = self._find_mode(point)
        if mode is None and nearby is not None:
            margin, weakest_mode = self._find_weakest_mode(point)
            if margin < _ZERO_RATIO * self._find_weakest_mode(nearby)[0]:
                mode = weakest_mode
        if mode:
            raise NoDesignError(
                f"no design exists: at {format_point(self._spec, point)}, {mode}. The scheduling "
                "variables may stay at these values for ever.\n"
                "Try: a design_range that excludes them, which range may still contain; or a "
                "sensor with a rate that observes this mode."
            )

    def _build_plant(self, point: Sequence[float]) -> ExtendedPlant:
        return mask_untimed_sensors(self._plant.build_plant(point), self._limits > 0)

    def _find_mode(self, point: Sequence[float]) -> UndetectableMode | None:
        test = DetectabilityTest(self._build_plant(point))
        arrival = np.where(self._limits > 0, 0, ABSENT)[None]
        mode = test.find_undetectable_mode(arrival, np.zeros(0, dtype=np.int64))
        return mode or test.find_aliased_mode(self._limits)

    def _build_pbh_matrices(self, point: Sequence[float]) -> tuple[Complex, Complex]:
        """Return each pole λ, with a stable one moved to the unit circle, and [λI − A; C]."""
        plant = self._build_plant(point)
        A = rescale_matrix(plant.A, self._unit)
        C = plant.C * self._unit / self._row_scale
        poles = np.linalg.eigvals(A).astype(complex)
        poles = np.maximum(np.abs(poles), 1) * np.exp(1j * np.angle(poles))
        return poles, np.array([np.vstack([pole * np.eye(len(A)) - A, C]) for pole in poles])

    def _compute_cost(self, point: Sequence[float]) -> float:
        """Return the sum of all log singular values, so that no weak mode masks another's zero."""
        singular_values: Floats = np.linalg.svdvals(self._build_pbh_matrices(point)[1])
        return float(np.log(singular_values + 1e-300).sum())

    def _find_weakest_mode(self, point: Sequence[float]) -> tuple[float, UndetectableMode]:
        poles, matrices = self._build_pbh_matrices(point)
        _, singular_values, directions = np.linalg.svd(matrices, full_matrices=False)
        weakest = int(np.argmin(singular_values[:, -1]))
        is_involved = np.abs(directions[weakest, -1]) > _MIN_PARTICIPATION
        return singular_values[weakest, -1], UndetectableMode(
            pole=complex(poles[weakest]),
            states=tuple(compress(self._generic.states, is_involved)),
            sensors=tuple(compress(self._generic.sensors, self._limits > 0)),
            gap=None,
        )


def _minimise_golden_section(cost: Callable[[float], float], low: float, high: float) -> float:
    """Return a local minimiser of `cost` in `low`..`high`. The minimum need not be smooth."""
    ratio = (np.sqrt(5) - 1) / 2
    inner = low + ratio * (high - low)
    inner_cost = cost(inner)
    for _ in range(_GOLDEN_SECTION_STEPS):
        trial = high + ratio * (low - high)
        trial_cost = cost(trial)
        if trial_cost < inner_cost:
            high, inner, inner_cost = inner, trial, trial_cost
        else:
            low, high = high, trial
    return float(inner)
