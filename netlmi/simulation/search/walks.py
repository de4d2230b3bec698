"""Closed walks in a schedule's graph, and random mutations of them.

A mutation modifies a list of proposals, which need not be designed scenarios. Each proposal is then
replaced by the nearest edge that leaves the current node.
"""

from random import Random

import numpy as np

from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Floats, Ints

type Edges = tuple[int, ...]
type Proposal = tuple[int, ...]  # a gap, and then each sensor's delay or ABSENT

_PATTERN_MISMATCH_DISTANCE = (
    10**6
)  # the distance between a sensor that is present and one that is absent
_MUTATIONS = (
    "alter",
    "alter",
    "alter all",
    "replace",
    "add",
    "double",
    "remove",
)  # sampled uniformly
_MAX_DOUBLED_LENGTH = 3  # edges
_SEED_EDGE_PROBABILITY = 0.5  # that a new edge is drawn from the seed edges
_GAP_PROBABILITY = 0.4  # that an alteration changes the gap, and not a packet
_ABSENCE_PROBABILITY = 0.3  # that an altered optional packet becomes absent


class Walker:
    """Converts proposals to edges. Of two equally near edges, the higher `priority` wins."""

    def __init__(self, schedule: Schedule, priority: Floats) -> None:
        self._schedule = schedule
        self._priority = priority
        self._edge_offsets = schedule.edge_offsets
        self._nearest_edge_cache: dict[tuple[int, Proposal], int] = {}  # by node and proposal

    def get_proposal(self, edge: int) -> Proposal:
        """Return the gap and the delays of `edge`."""
        return (int(self._schedule.gap_of(edge)), *self._schedule.delays_of(edge).tolist())

    def follow_proposals(self, proposals: list[Proposal]) -> tuple[Edges, Edges]:
        """Repeat `proposals` from node 0 until the walk closes. Return its lead-in and cycle."""
        edges: list[int] = []
        start_indices: dict[int, int] = {}  # by the node at which a repetition began
        node = 0
        while node not in start_indices:
            start_indices[node] = len(edges)
            for proposal in proposals:
                if (node, proposal) not in self._nearest_edge_cache:
                    self._nearest_edge_cache[node, proposal] = self._find_nearest_edge(
                        node, proposal
                    )
                edge = self._nearest_edge_cache[node, proposal]
                edges.append(edge)
                node = int(self._schedule.target[edge])
        lead_in = tuple(edges[: start_indices[node]])
        cycle = tuple(edges[start_indices[node] :])
        min_length = next(k for k in range(1, len(cycle) + 1) if rotate_cycle(cycle, k) == cycle)
        return lead_in, cycle[:min_length]

    def mutate_cycle(self, cycle: Edges, seed_edges: list[int], rng: Random) -> list[Proposal]:
        """Return `cycle` with one edge altered, replaced, added or removed, or all altered."""
        proposals = [self.get_proposal(edge) for edge in cycle]
        index = rng.randrange(len(cycle))
        if rng.random() < _SEED_EDGE_PROBABILITY:
            new_proposal = self.get_proposal(rng.choice(seed_edges))
        else:
            new_proposal = self.get_proposal(rng.randrange(len(self._schedule.source)))

        mutation = rng.choice(_MUTATIONS)
        if mutation == "replace":
            proposals[index] = new_proposal
        elif mutation == "add":
            proposals.insert(index, rng.choice([new_proposal, proposals[index]]))
        elif mutation == "remove" and len(proposals) > 1:
            del proposals[index]
        else:
            if mutation == "double" and len(proposals) <= _MAX_DOUBLED_LENGTH:
                proposals *= 2
            field_indices, values = self._draw_alteration(rng)
            value = rng.choice([values[0], values[-1], rng.choice(values)])  # favours extremes
            indices = range(len(proposals)) if mutation == "alter all" else [index]
            for k in indices:
                proposals[k] = tuple(
                    value if field_index in field_indices else old_value
                    for field_index, old_value in enumerate(proposals[k])
                )
        return proposals

    def _draw_alteration(self, rng: Random) -> tuple[list[int], list[int]]:
        """Draw the gap or one packet. Return its indices in a proposal, and its valid values."""
        schedule = self._schedule
        if rng.random() < _GAP_PROBABILITY:
            return [0], schedule.gaps.tolist()
        sensors = np.flatnonzero(schedule.packet == rng.choice(schedule.packet.tolist()))
        field_indices = (1 + sensors).tolist()
        may_be_absent = not schedule.patterns[:, sensors[0]].all()
        if may_be_absent and rng.random() < _ABSENCE_PROBABILITY:
            return field_indices, [ABSENT]
        return field_indices, np.flatnonzero(schedule.delays[sensors[0]]).tolist()

    def _find_nearest_edge(self, node: int, proposal: Proposal) -> int:
        schedule = self._schedule
        delays = np.array(proposal[1:])
        is_mismatch = (schedule.arrivals == ABSENT) != (delays == ABSENT)
        sensor_distances = np.where(
            is_mismatch, _PATTERN_MISMATCH_DISTANCE, np.abs(schedule.arrivals - delays)
        )
        gap_distances = np.abs(schedule.gaps - proposal[0])
        scenario_distances: Ints = np.add.outer(gap_distances, sensor_distances.sum(axis=1)).ravel()

        outgoing_edges = slice(self._edge_offsets[node], self._edge_offsets[node + 1])
        distances = scenario_distances[schedule.scenario[outgoing_edges]]
        nearest_edges = outgoing_edges.start + np.flatnonzero(distances == distances.min())
        return int(nearest_edges[np.argmax(self._priority[nearest_edges])])


def rotate_cycle(cycle: Edges, start: int) -> Edges:
    """Return `cycle` rotated to begin at the index `start`."""
    return cycle[start:] + cycle[:start]
