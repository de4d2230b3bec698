"""The Kalman filter's exact standard deviation when a cycle of timestamps repeats indefinitely."""

from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.scheduling import PlantMatrices, Point
from netlmi.core.arrays import Floats
from netlmi.filters.stationary import compute_stationary_covariance, is_stable
from netlmi.kalman import SpanCache
from netlmi.kalman.riccati import compute_gain, predict_covariance, update_covariance
from netlmi.simulation.search.stamp_cycles import StampCycle, iter_samples

_MAX_ITERATIONS = 30
_CONVERGENCE_TOLERANCE = 1e-7  # on the relative change of each variance
_NOISE_FLOOR = 1e-12  # relative to a predicted reading's variance; permits noise-free sensors


class _ScaledPlant(NamedTuple):
    """The plant for one value of the scheduling variables, if it has any."""

    spans: SpanCache
    C: Floats
    Cy: Floats


class PeriodicCovariance:
    """The periodic covariance, scaled so that the Lyapunov matrix has a unit diagonal."""

    def __init__(self, bank: Bank) -> None:
        """Scale the model of `bank`, which must be observable."""
        self._bank = bank
        self._horizon = horizon = bank.horizon_design.horizon
        self._units = 1 / np.sqrt(np.diag(horizon.lyapunov(0 * horizon.limit)))
        self._get_plant = cache(self._build_plant)
        self._sensors = bank.horizon_design.timed_packets
        members = self._sensors.items()
        noise_rms = bank.model.noise_rms
        self._R = {packet: np.diag(noise_rms[sensors] ** 2) for packet, sensors in members}
        self._delays = {packet: bank.schedule.longest[sensors[0]] for packet, sensors in members}

    def _build_plant(self, point: Point) -> _ScaledPlant:
        model, units = self._bank.model, self._units
        A, B, C, Cy = model.A, model.B, model.rows[:, 0], model.Cy
        if self._bank.scheduling is not None:
            matrices = PlantMatrices.interpolate(self._bank.scheduling, point)
            A, B, C, Cy = matrices.A, matrices.B, matrices.C, matrices.Cy
        spans = SpanCache(A * units / units[:, None], B * model.disturbance_rms / units[:, None])
        return _ScaledPlant(spans, C * units, Cy * units)

    def compute_final_std(self, cycle: StampCycle) -> float:
        """Return the output error's standard deviation in the last period of `cycle`."""
        samples = [(timestamp, packet) for timestamp, packet, _ in iter_samples(cycle)]
        cycle_count = self._horizon.delay // cycle.periods + 1
        end = cycle_count * cycle.periods
        arrived_samples = [
            (start + timestamp, packet)
            for start in range(0, end, cycle.periods)
            for timestamp, packet in samples
            if start + timestamp + self._delays[packet] <= end
        ]
        points = cycle.scheduling or ((),) * cycle.periods
        X = self._solve_periodic_riccati(cycle, samples, points)
        X, _ = self._propagate_covariance(X, arrived_samples, points * cycle_count)
        Cy = self._get_plant(points[-1]).Cy
        return float(np.sqrt(max(np.trace(Cy @ X @ Cy.T), 0)))

    def _solve_periodic_riccati(
        self, cycle: StampCycle, samples: list[tuple[int, int]], points: tuple[Point, ...]
    ) -> Floats:
        """Solve the periodic Riccati equation at the end of `cycle` by Newton's method."""
        timers = np.zeros_like(self._horizon.limit)
        for packet, stamps in cycle.stamps.items():
            timers[packet] = cycle.periods - stamps[-1]
        P = self._horizon.lyapunov(timers) * np.outer(self._units, self._units)
        X = np.linalg.inv(P).astype(float)
        for _ in range(_MAX_ITERATIONS):
            X_next, monodromy = self._propagate_covariance(X, samples, points)
            if is_stable(monodromy):  # jump to the steady state of these gains
                X_next = compute_stationary_covariance(
                    monodromy, X_next - monodromy @ X @ monodromy.T
                )
            change = np.abs(np.diag(X_next - X))
            X = X_next
            if (
                change <= _CONVERGENCE_TOLERANCE * np.diag(X).clip(min=_CONVERGENCE_TOLERANCE)
            ).all():
                break
        return X

    def _propagate_covariance(
        self, X: Floats, samples: list[tuple[int, int]], points: tuple[Point, ...]
    ) -> tuple[Floats, Floats]:
        """Return the covariance after the periods of `points`, and the error's transition."""
        transition = np.eye(len(X))
        time = 0
        for timestamp, packet in [*samples, (len(points), None)]:
            for point, equal_points in groupby(points[time:timestamp]):
                span = self._get_plant(point).spans[len(list(equal_points))]
                X = predict_covariance(X, span.A, span.noise_root @ span.noise_root.T)
                transition = span.A @ transition
            time = timestamp
            if packet is not None:
                H = self._get_plant(points[timestamp - 1]).C[self._sensors[packet]]
                R = self._R[packet]
                L = compute_gain(X, H, R, noise_floor=_NOISE_FLOOR)
                X = update_covariance(X, H, R, L)
                transition = transition - L @ (H @ transition)
        return X, transition
