"""Traffic for testing a runtime: the extremes of the design, and optionally network faults."""

import math
import sys
from collections.abc import Iterator
from random import Random

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.parts.schedule import Schedule
from netlmi.simulation.traffic import Packet, PacketStream, deliver_edges, deliver_links

_CHUNK_PERIODS = 256
_MAX_SHUFFLED_EDGES = 4096
_NON_FINITE_PROBABILITY = 0.15  # for each value in a spurious packet


def generate_packets(bank: Bank, random: Random, fault_rate: float) -> Iterator[list[Packet]]:
    """Yield the packets of each period, in random order, indefinitely.

    With `fault_rate` 0 all traffic is designed, and quickly covers all scenarios of a small bank.
    A higher rate, which must be below 1, adds losses, outages, spurious packets and
    non-finite values.
    """
    schedule = bank.schedule
    names = bank.model.sensors
    # The maximum periods between two samples of a sensor; two gaps if the design has no limit.
    limits = [limit or 2 * int(schedule.gaps[-1]) for limit in bank.design.sample_limits.tolist()]
    match bank.design:
        case GraphDesign(schedule=graph):
            walk = _walk_without_replacement(graph, random)
            chunks = deliver_edges(graph, walk, sys.maxsize, _CHUNK_PERIODS)
        case HorizonDesign():
            links = [
                _send_within_limit(limits[i], np.flatnonzero(schedule.delays[i]).tolist(), random)
                for i, *_ in schedule.packet_sensors
            ]
            chunks = deliver_links(schedule, links, sys.maxsize, _CHUNK_PERIODS)

    injector = _FaultInjector(bank, limits, fault_rate, random)
    for chunk in chunks:
        for designed_packets in chunk.split_by_period(
            names, [draw_value(random) for _ in chunk.sensor]
        ):
            packets = injector.inject_faults(designed_packets) if fault_rate else designed_packets
            random.shuffle(packets)
            yield packets


def draw_value(random: Random) -> float:
    """Return a number from −1 to 1 that is exact in single precision."""
    return random.randint(-256, 256) / 256


def _walk_without_replacement(schedule: Schedule, random: Random) -> Iterator[int]:
    """Yield edges from node 0 on. An edge repeats only after the others that leave its node."""
    offsets = schedule.edge_offsets.tolist()
    unvisited: list[list[int]] = [[] for _ in schedule.ages]
    node = 0
    while True:
        if not unvisited[node]:
            edges = range(offsets[node], offsets[node + 1])
            unvisited[node] = random.sample(edges, min(len(edges), _MAX_SHUFFLED_EDGES))
        edge = unvisited[node].pop()
        node = int(schedule.target[edge])
        yield edge


def _send_within_limit(limit: int, delays: list[int], random: Random) -> PacketStream:
    """Send with timestamps at most `limit` periods apart, and at least half of them exactly so."""
    timestamp = random.randint(1, limit)
    while True:
        yield timestamp, random.choice(delays)
        timestamp += random.choice([limit, random.randint(1, limit)])


class _FaultInjector:
    """Corrupts designed traffic, one period in each call."""

    def __init__(self, bank: Bank, limits: list[int], fault_rate: float, random: Random) -> None:
        names = bank.model.sensors
        self._packets = [[names[i] for i in sensors] for sensors in bank.schedule.packet_sensors]
        self._limits = dict(zip(names, limits, strict=True))
        self._max_delay = bank.schedule.delays.shape[1] - 1
        self._fault_rate = fault_rate
        self._random = random
        self._outage_ends = dict.fromkeys(names, 0)
        self._period = 0

    def inject_faults(self, designed_packets: list[Packet]) -> list[Packet]:
        """Return the next period's packets, with outages, losses and spurious ones."""
        random = self._random
        self._period += 1
        arriving_sensors = {
            name for name, _, _ in designed_packets if self._outage_ends[name] <= self._period
        }
        for names in self._packets:
            if names[0] in arriving_sensors and random.random() < self._fault_rate / 4:
                end = self._period + random.randint(1, 2 * self._limits[names[0]])
                self._outage_ends |= dict.fromkeys(names, end)
        packets = [
            packet
            for packet in designed_packets
            if self._outage_ends[packet[0]] <= self._period
            and random.random() >= self._fault_rate / 2
        ]
        while random.random() < self._fault_rate / (1 if designed_packets else 2):
            delay = random.randint(-1, self._max_delay + 1)
            names = random.choice(self._packets)
            packets += [(name, self._draw_spurious_value(), delay) for name in names]
        return packets

    def _draw_spurious_value(self) -> float:
        if self._random.random() < _NON_FINITE_PROBABILITY:
            return self._random.choice([math.nan, math.inf, -math.inf])
        return draw_value(self._random)
