"""Enumeration of the arrivals of a list of patterns, in the order of the bank format."""

import numpy as np

from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Bools, Floats, Ints


def find_first_sensors(packet: Ints) -> Ints:
    """Return the index of the first sensor of each packet; `packet` maps sensors to packets."""
    return np.unique(packet, return_index=True)[1]


def count_arrivals(patterns: Bools, packet: Ints, delays: Bools) -> Floats:
    """Count the arrivals of each of `patterns`, as floats to avoid integer overflow."""
    counts = np.ones(len(patterns))
    for sensor in find_first_sensors(packet):
        counts[patterns[:, sensor]] *= delays[sensor].sum()
    return counts


def list_arrivals(patterns: Bools, packet: Ints, delays: Bools) -> Ints:
    """List each combination of one of `delays` for every packet of each of `patterns`.

    `packet` maps sensors to packets. The delay of the last packet varies fastest.
    """
    counts = count_arrivals(patterns, packet, delays).astype(np.int64)
    pattern = np.repeat(np.arange(len(patterns)), counts)
    # An arrival's position within its pattern is a mixed-radix number, one digit per packet.
    first_arrival = np.cumsum(counts) - counts
    position = np.arange(len(pattern)) - first_arrival[pattern]
    columns = np.empty((len(packet), len(pattern)), dtype=np.int16)
    for sensor in find_first_sensors(packet)[::-1]:
        choices = np.flatnonzero(delays[sensor])
        present = patterns[:, sensor][pattern]
        position, digit = np.divmod(position, np.where(present, len(choices), 1))
        columns[packet == packet[sensor]] = np.where(present, choices[digit], ABSENT)
    return columns.T.astype(np.int64, order="C")


def label_unique_rows(rows: Ints | Bools) -> Ints:
    """Assign each distinct row of `rows` (small integers ≥ −1) its index in sorted order."""
    keys = np.zeros(len(rows), dtype=np.int64)  # Each row is encoded as a mixed-radix number.
    key_limit = 1
    for column in rows.T:
        base = int(column.max(initial=0)) + 2
        if key_limit * base >= 2**62:  # Renumber the keys before the next digit overflows them.
            keys = np.unique(keys, return_inverse=True)[1]
            key_limit = len(rows)
        keys = keys * base + column + 1
        key_limit *= base
    return np.unique(keys, return_inverse=True)[1]
