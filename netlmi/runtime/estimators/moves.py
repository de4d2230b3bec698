"""A schedule as lookup tables, for the Python and the C runtime alike.

A move is a pattern that leaves a node after a gap. Its edges, one for each choice of delays, are
consecutive: the edge is `first_edge[move] + Σ_i stride[pattern, i] · rank[i, d_i]`.
"""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Ints


@dataclass(frozen=True, eq=False)
class Moves:
    """The moves, sorted by node, then gap, then pattern."""

    node: Ints  # (moves,)
    gap: Ints  # (moves,): in periods
    pattern: Ints  # (moves,)
    first_edge: Ints  # (moves,)
    target: Ints  # (moves,)
    leader: Ints  # (sensors,): the first sensor of each sensor's packet
    rank: Ints  # (sensors, largest delay + 1): the index among the sensor's delays, or ABSENT
    stride: Ints  # (patterns, sensors): 0 except for the leaders of the packets present


def list_moves(schedule: Schedule) -> Moves:
    """Group the edges of a schedule into moves."""
    _, leaders, packet = np.unique(schedule.packet, return_index=True, return_inverse=True)
    delay_counts = schedule.delays.sum(axis=1)
    stride = np.zeros(schedule.patterns.shape, dtype=np.int64)
    arrival_counts = np.ones(len(stride), dtype=np.int64)
    for sensor in leaders[::-1]:
        is_present = schedule.patterns[:, sensor]
        stride[is_present, sensor] = arrival_counts[is_present]
        arrival_counts[is_present] *= delay_counts[sensor]

    starting_pattern = np.full(len(schedule.arrivals), ABSENT)
    starting_pattern[np.cumsum(arrival_counts) - arrival_counts] = np.arange(len(stride))
    pattern = starting_pattern[schedule.scenario % len(starting_pattern)]
    first_edge = np.flatnonzero(pattern != ABSENT)
    return Moves(
        node=schedule.source[first_edge],
        gap=schedule.gap_of(first_edge),
        pattern=pattern[first_edge],
        first_edge=first_edge,
        target=schedule.target[first_edge],
        leader=leaders[packet],
        rank=np.where(schedule.delays, np.cumsum(schedule.delays, axis=1) - 1, ABSENT),
        stride=stride,
    )
