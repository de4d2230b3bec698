"""The size of a sensor's innovations under a bank's gains, for white signals at their RMS.

The error covariance is propagated exactly, for any criterion and any delay. A greedy adversary
chooses traffic within the design, so the result is attained; it is not an upper bound.
"""

from functools import cache

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.kalman.riccati import RiccatiMap
from netlmi.model.observability.unobservable import build_observable_bank
from netlmi.model.scenario import ScenarioModel

_SEARCH_ROUNDS = 3  # each round starts from the steady state of the previous round's cycle
_MIN_UPDATES = 12  # per round, so that a cycle can mix several scenarios
_MAX_EDGES = 64  # candidates at a node, which can have millions of edges
_DOUBLINGS = 24  # 2²⁴ cycles suffice for the slowest filter that can be certified


def estimate_max_innovation_std(bank: Bank, sensor: int) -> float:
    """Return the largest standard deviation found for the innovation of `sensor`, in its unit."""
    adversary = _Adversary(build_observable_bank(bank), sensor)
    node = 0
    covariance = np.zeros_like(adversary.get_gap_map(1).Q)
    for _ in range(_SEARCH_ROUNDS):
        node, cycle = adversary.find_cycle(node, covariance)
        covariance = cycle.repeat(2**_DOUBLINGS).Q
    adversary.find_cycle(node, covariance)
    return float(np.sqrt(adversary.max_variance))


class _Adversary:
    """Chooses each update to maximise the error of the sensor's reading one longest gap later."""

    def __init__(self, bank: Bank, sensor: int) -> None:
        model = bank.model
        error_model = ScenarioModel(model)
        identity = np.eye(len(error_model.start))
        process_noise_factor = error_model.B * model.disturbance_rms
        period = RiccatiMap.from_transition(error_model.advance(identity), process_noise_factor)
        self._bank = bank
        self._sensor = sensor
        self._start = error_model.start
        self._readings = error_model.compute_innovations(identity)
        self._get_edges = cache(self._sample_edges)
        self.get_gap_map = cache(period.repeat)
        longest_gap = int(bank.schedule.usable_gaps[-1])
        self._target = self._readings[sensor, 0] @ self.get_gap_map(longest_gap).A
        self.max_variance = 0.0  # of the sensor's innovation, on any edge considered so far

    def find_cycle(self, node: int, covariance: Floats) -> tuple[int, RiccatiMap]:
        """Walk from `node` and `covariance` until a node repeats.

        Return it, and the cycle's map.
        """
        first_visit: dict[int, int] = {}
        updates: list[RiccatiMap] = []
        while len(updates) < _MIN_UPDATES or node not in first_visit:
            first_visit.setdefault(node, len(updates))
            node, update = self._choose_worst_update(node, covariance)
            covariance = update.apply(covariance)
            updates.append(update)
        cycle, *rest = updates[first_visit[node] :]
        for update in rest:
            cycle = cycle.compose(update)
        return node, cycle

    def _choose_worst_update(self, node: int, covariance: Floats) -> tuple[int, RiccatiMap]:
        """Return the target and the map of the worst edge from `node`, for `covariance`."""
        schedule = self._bank.graph_design.schedule
        noise_rms = self._bank.model.noise_rms
        edges = self._get_edges(node)
        delays = schedule.delays_of(edges)
        gaps = schedule.gap_of(edges)
        present = delays != ABSENT
        H = self._readings[np.arange(len(noise_rms)), delays] * present[..., None]
        L = self._start @ self._bank.gains.at(schedule, edges)

        target_gain = self._target @ L
        target_after = self._target - np.einsum("em,ems->es", target_gain, H)
        target_variance = np.sum((target_gain * noise_rms) ** 2, axis=1)
        innovation_variance = np.full(len(edges), noise_rms[self._sensor] ** 2)
        for gap in np.unique(gaps).tolist():
            prior = self.get_gap_map(gap).apply(covariance)
            has_gap = gaps == gap
            target_variance[has_gap] += np.vecdot(
                target_after[has_gap] @ prior, target_after[has_gap]
            )
            rows = H[has_gap, self._sensor]
            innovation_variance[has_gap] += np.vecdot(rows @ prior, rows)
        self.max_variance = innovation_variance.max(
            initial=self.max_variance, where=present[:, self._sensor]
        )

        worst = int(np.argmax(target_variance))
        update = RiccatiMap.from_transition(
            np.eye(len(covariance)) - L[worst] @ H[worst], L[worst] * noise_rms
        )
        return int(schedule.target[edges[worst]]), self.get_gap_map(int(gaps[worst])).compose(
            update
        )

    def _sample_edges(self, node: int) -> Ints:
        """Return the edges from `node`, or a sample of them of which half have the longest gap."""
        schedule = self._bank.graph_design.schedule
        edges = np.arange(*np.searchsorted(schedule.source, [node, node + 1]))
        if len(edges) <= _MAX_EDGES:
            return edges
        gaps = schedule.gap_of(edges)
        longest = edges[gaps == gaps.max()]
        with_sensor = longest[schedule.delays_of(longest)[:, self._sensor] != ABSENT]
        rng = np.random.default_rng(0)
        samples = [rng.permutation(group)[: _MAX_EDGES // 2] for group in (longest, edges)]
        return np.unique(np.concatenate([*samples, longest[:1], with_sensor[:1], with_sensor[-1:]]))
