"""Selects the pending samples to apply, and looks up their stored gain."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from netlmi.bank.design import GraphDesign
from netlmi.bank.parts.gains import compute_gain_terms
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats
from netlmi.runtime.estimators.moves import list_moves

type Situation = tuple[int, ...]  # the node, the gap, and each sensor's pending delay or ABSENT

_CACHE_BYTES = 2**24
_ENTRY_OVERHEAD_BYTES = 1000  # of the Python objects around one update's numbers


class Update(NamedTuple):
    """A gain for some of the pending samples."""

    sensors: tuple[int, ...]
    H: Floats  # the rows for whole delays
    L: Floats
    target: int  # the next node
    exit_class: int  # of the certificate's Lyapunov matrix
    is_borrowed: bool  # the deadline has passed, and this is the nearest designed edge


class GainTable(dict[Situation, Update | None]):
    """`table[situation]` is the update to apply, or None if all samples must wait.

    The most recent situations are cached.
    """

    def __init__(self, design: GraphDesign, rows: Floats) -> None:
        """`rows` holds H for each sensor and delay."""
        super().__init__()
        self._rows = rows
        self.schedule = schedule = design.schedule
        self.moves = moves = list_moves(schedule)
        self.deadlines: list[int] = schedule.deadlines.tolist()
        self._gains = design.gains
        self._exit_classes = design.certificate.exit
        self._max_delays: list[int] = schedule.longest.tolist()
        self._ranks = moves.rank.tolist()
        self._strides = moves.stride.tolist()
        self._packets = [np.flatnonzero(moves.leader == i).tolist() for i in set(moves.leader)]
        self._patterns = [frozenset(np.flatnonzero(row).tolist()) for row in schedule.patterns]
        self._pattern_indices = {sensors: index for index, sensors in enumerate(self._patterns)}
        self._usable_patterns = np.unique(moves.pattern).tolist()
        self._moves_by_pattern: dict[tuple[int, int], dict[int, int]] = {}  # for a node and a gap
        keys = zip(moves.node.tolist(), moves.gap.tolist(), moves.pattern.tolist(), strict=True)
        for move, (node, gap, pattern) in enumerate(keys):
            self._moves_by_pattern.setdefault((node, gap), {})[pattern] = move
        entry_bytes = 2 * design.gains.values[0, 0].nbytes + _ENTRY_OVERHEAD_BYTES
        self._capacity = _CACHE_BYTES // entry_bytes

    def __missing__(self, situation: Situation) -> Update | None:
        if len(self) >= self._capacity:
            self.clear()
        node, gap, *delays = situation
        update = self[situation] = self._select_update(node, gap, delays)
        return update

    def _select_update(self, node: int, gap: int, delays: Sequence[int]) -> Update | None:
        ready = self._find_ready_sensors(delays)
        designed_moves = self._moves_by_pattern.get((node, gap), {})
        pattern = self._pattern_indices.get(ready)
        if pattern not in designed_moves:
            pattern = self._select_pattern(designed_moves, ready, node, delays)
        if pattern is not None:
            return self._build_update(designed_moves[pattern], delays, is_borrowed=False)
        if gap >= self.deadlines[node]:
            pattern = self._select_pattern(self._usable_patterns, ready, node, delays)
            if pattern is not None:
                move = self._find_nearest_move(node, gap, pattern)
                return self._build_update(move, delays, is_borrowed=True)
        return None

    def _find_ready_sensors(self, delays: Sequence[int]) -> frozenset[int]:
        """Find the sensors of the packets that are complete, with one designed delay."""
        ready = []
        for packet in self._packets:
            delay = delays[packet[0]]
            is_designed = delay != ABSENT and self._ranks[packet[0]][delay] != ABSENT
            if is_designed and all(delays[sensor] == delay for sensor in packet):
                ready += packet
        return frozenset(ready)

    def _select_pattern(
        self, patterns: Iterable[int], ready: frozenset[int], node: int, delays: Sequence[int]
    ) -> int | None:
        """Select the largest ready pattern. A tie goes to the most urgent sensor."""
        candidates = [pattern for pattern in patterns if self._patterns[pattern] <= ready]
        if len(candidates) < 2:
            return candidates[0] if candidates else None
        limits = self.schedule.max_silence.tolist()
        ages = self.schedule.ages[node].tolist()
        urgency = {
            i: (limits[i] - ages[i] if limits[i] else math.inf, self._max_delays[i] - delays[i], i)
            for i in ready
        }
        return min(
            candidates,
            key=lambda p: (-len(self._patterns[p]), sorted(urgency[i] for i in self._patterns[p])),
        )

    def _find_nearest_move(self, node: int, gap: int, pattern: int) -> int:
        """Find the pattern's move with the nearest gap, and then the nearest node."""
        moves, ages = self.moves, self.schedule.ages
        candidates = np.flatnonzero(moves.pattern == pattern)
        node_distances = np.abs(ages[moves.node[candidates]] - ages[node]).sum(axis=1)
        return int(candidates[np.lexsort((node_distances, np.abs(moves.gap[candidates] - gap)))[0]])

    def _build_update(self, move: int, delays: Sequence[int], is_borrowed: bool) -> Update:
        moves = self.moves
        pattern = moves.pattern.item(move)
        sensors = tuple(sorted(self._patterns[pattern]))
        strides = self._strides[pattern]
        edge = moves.first_edge.item(move)
        edge += sum(strides[i] * self._ranks[i][delays[i]] for i in sensors)
        coefficients = self._gains.values[self._gains.index[edge]].take(sensors, axis=2)
        L = coefficients[0]
        if len(coefficients) > 1:
            sensor_delays = np.array([[delays[i] for i in sensors]])
            terms = compute_gain_terms(moves.gap[move : move + 1], sensor_delays, len(coefficients))
            L = (coefficients * terms[0, :, None]).sum(axis=0)
        H = self._rows[sensors, [delays[i] for i in sensors]]
        return Update(
            sensors, H, L, moves.target.item(move), self._exit_classes.item(edge), is_borrowed
        )
