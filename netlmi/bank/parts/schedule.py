"""The designed traffic, as a graph whose edges are scenarios."""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts import BankPart
from netlmi.core.arrays import Bools, Ints

ABSENT = -1  # The delay of a sensor that is not in an arrival.


@dataclass(frozen=True, eq=False, repr=False)
class PacketSchedule(BankPart):
    """The designed traffic in every structure: the packets, their delays and silence limits.

    Attributes
    ----------
    gaps : ndarray of int
        The periods that may pass between two updates, ascending.
    packet : ndarray of int, shape (m,)
        The packet that carries each sensor, numbered from 0.
    delays : ndarray of bool, shape (m, largest delay + 1)
        Whether each sensor is designed for each delay.
    max_silence : ndarray of int, shape (m,)
        The maximum periods between two uses of each sensor; 0 for no limit.
    """

    gaps: Ints
    packet: Ints
    delays: Bools
    max_silence: Ints

    @staticmethod
    def from_packets(packet: Ints, delays: Bools, max_silence: Ints) -> PacketSchedule:
        """Build the schedule that allows every gap up to the smallest `max_silence`."""
        max_gap = min(max_silence[max_silence > 0].tolist(), default=1)
        return PacketSchedule(np.arange(1, max_gap + 1), packet, delays, max_silence)

    @property
    def scenarios(self) -> int:
        """The number of listed scenarios, which is 0 without a graph."""
        return 0

    @property
    def usable_gaps(self) -> Ints:
        """The gaps that can occur, in periods."""
        return self.gaps

    @property
    def longest(self) -> Ints:
        """Each sensor's largest designed delay, in periods, of shape (m,)."""
        return (self.delays * np.arange(self.delays.shape[1])).max(axis=1)

    @property
    def packet_sensors(self) -> list[Ints]:
        """The indices of the sensors in each packet."""
        return [np.flatnonzero(self.packet == packet) for packet in np.unique(self.packet)]


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(PacketSchedule):
    """The designed traffic as a graph: its scenarios, and which may follow which.

    A *pattern* is a set of sensors. An *arrival* is a pattern with a delay for each of its
    packets. A *scenario* is an arrival after a gap: scenario ``g * len(arrivals) + k`` is arrival
    k after ``gaps[g]`` periods.

    A *node* holds the ages of the sensors that have a `max_silence`, and an *edge* is a scenario
    that leaves a node. Edges are sorted by source, then scenario, and a run starts at node 0.
    Without `max_silence` there is one node, and edge s is scenario s.

    Attributes
    ----------
    patterns : ndarray of bool, shape (patterns, m)
        The sensors that are present in each pattern.
    arrivals : ndarray of int, shape (arrivals, m)
        Each sensor's delay, or −1 if it is absent. The patterns come in order, and within each
        the delay of the packet with the highest number changes fastest.
    ages : ndarray of int, shape (nodes, m)
        The periods since each sensor was used; 0 for those with no limit.
    source, scenario, target : ndarray of int, shape (edges,)
        The node that each edge leaves, its scenario, and the node that it leads to.
    """

    patterns: Bools
    arrivals: Ints
    ages: Ints
    source: Ints
    scenario: Ints
    target: Ints

    @property
    def scenarios(self) -> int:
        """The number of scenarios."""
        return len(self.gaps) * len(self.arrivals)

    @property
    def usable_gaps(self) -> Ints:
        """The gaps that some edge has, in periods: `max_silence` can rule out the longest."""
        edges_per_gap = np.bincount(self.scenario // len(self.arrivals), minlength=len(self.gaps))
        return self.gaps[edges_per_gap > 0]

    @property
    def edge_offsets(self) -> Ints:
        """Each node's first edge: node k has the edges `offsets[k]` to `offsets[k + 1] - 1`."""
        return np.searchsorted(self.source, np.arange(len(self.ages) + 1))

    @property
    def deadlines(self) -> Ints:
        """The longest gap that leaves each node, in periods, of shape (nodes,)."""
        return self.gap_of(self.edge_offsets[1:] - 1)

    def spans_of(self, edges: Ints | int) -> Ints:
        """Return the interval that each sensor's sample represents: its noise's weight in `rms`.

        Parameters
        ----------
        edges : int or ndarray of int
            The indices of the edges.

        Returns
        -------
        ndarray of int, shape (..., m)
            The edge's gap, plus the sensor's age before it if it has a `max_silence`.
        """
        nodes = self.source[edges]
        ages = self.ages[nodes]
        return self.gap_of(edges)[..., None] + ages

    def gap_of(self, edges: Ints | int) -> Ints:
        """Return the gap of each of `edges`.

        Parameters
        ----------
        edges : int or ndarray of int
            The indices of the edges.

        Returns
        -------
        ndarray of int
            The periods since the previous update, in the shape of `edges`.
        """
        return self.gaps[self.scenario[edges] // len(self.arrivals)]

    def delays_of(self, edges: Ints | int) -> Ints:
        """Return the sensor delays of each of `edges`.

        Parameters
        ----------
        edges : int or ndarray of int
            The indices of the edges.

        Returns
        -------
        ndarray of int, shape (..., m)
            Each sensor's delay in periods, or −1 if it is absent.
        """
        return self.arrivals[self.scenario[edges] % len(self.arrivals)]
