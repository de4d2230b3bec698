"""Grouping of edges: by the keys of `group_by`, and by the edge whose LMI implies theirs."""

import numpy as np

from netlmi.bank.arrivals import count_arrivals, find_first_sensors, label_unique_rows
from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Bools, Ints


def group_edges(schedule: Schedule, group_by: tuple[str, ...]) -> Ints:
    """Return the group of each edge of `schedule` for `group_by` (the paper's Remark 5)."""
    gap, arrival = np.divmod(schedule.scenario, len(schedule.arrivals))
    keys = [np.zeros_like(gap)]
    if "gap" in group_by:
        keys.append(gap)
    if "pattern" in group_by:
        keys.append(label_unique_rows(schedule.arrivals != ABSENT)[arrival])
    if "delays" in group_by:
        keys.append(label_unique_rows(schedule.arrivals)[arrival])
    return label_unique_rows(np.column_stack(keys))


def find_dominating_edges(schedule: Schedule) -> Ints:
    """Return each edge's dominating edge: the same gap and nodes, with the fewest of its packets.

    A scheduled gain may ignore a sensor, so matrices that satisfy the dominating edge's LMI
    satisfy this one's too.
    """
    patterns = schedule.patterns
    arrivals = schedule.arrivals
    counts = count_arrivals(patterns, schedule.packet, schedule.delays).astype(np.int64)
    sub_pattern = find_smallest_sub_patterns(patterns, schedule.max_silence > 0).repeat(counts)
    # Each arrival's position among those of its sub-pattern, with a digit for each packet.
    position = np.zeros(len(arrivals), dtype=np.int64)
    for sensor in find_first_sensors(schedule.packet):
        digit_of_delay = np.cumsum(schedule.delays[sensor]) - 1
        base = digit_of_delay[-1] + 1
        next_position = position * base + digit_of_delay[arrivals[:, sensor]]
        position = np.where(patterns[:, sensor][sub_pattern], next_position, position)
    first_arrival = np.cumsum(counts) - counts
    dominating_arrival = first_arrival[sub_pattern] + position
    arrival = schedule.scenario % len(arrivals)
    edge_keys = schedule.source * schedule.scenarios + schedule.scenario
    return np.searchsorted(edge_keys, edge_keys - arrival + dominating_arrival[arrival])


def find_smallest_sub_patterns(patterns: Bools, limited: Bools) -> Ints:
    """Return the index of each pattern's smallest subset that has the same `limited` sensors."""
    bits = 1 << np.arange(patterns.shape[1], dtype=np.int64)  # There are at most 60 sensors.
    masks = patterns @ bits
    limited_mask = limited @ bits
    smallest = np.empty(len(patterns), np.int64)
    remaining = np.argsort(patterns.sum(axis=1), kind="stable")
    while len(remaining):
        candidate = masks[remaining[0]]
        is_superset = masks[remaining] & (candidate | limited_mask) == candidate
        smallest[remaining[is_superset]] = remaining[0]
        remaining = remaining[~is_superset]
    return smallest
