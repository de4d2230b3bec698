"""The traffic generator: which samples arrive in which period.

Traffic comes from a walk in the graph of scenarios, or from an independent link for each packet.
It is delivered in chunks, so that a long run has bounded memory.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT, PacketSchedule, Schedule
from netlmi.core.arrays import Bools, Ints
from netlmi.simulation.conditions import Conditions, walks_graph
from netlmi.spec import parse_spec
from netlmi.spec.derived.timestamps import compute_timestamp_limit

CHUNK_PERIODS = 2**17
_SCHEDULED_CHUNK_PERIODS = 2**14  # such a chunk holds the matrices of each period
TIME_ROUNDING = 1e-9  # the rounding tolerance of a time, in periods
_SENDS_PER_SILENCE = 4  # on a lossy link, if a horizon bank's packet has no rate
_BATCH_SIZE = 1024  # random numbers per call of the generator

type Packet = tuple[str, float, int]  # the sensor, the value and the delay, for `Predictor.step`
# The timestamp and the delay of each packet that arrives. Timestamps ascend from 1, indefinitely.
type PacketStream = Iterator[tuple[int, int]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Traffic:
    """The samples that arrive in one chunk, in the order of their arrival."""

    periods: int
    arrival: Ints  # of each sample; 0 is the chunk's first period
    sensor: Ints
    delay: Ints
    edges: Ints | None = None  # the updates, if the traffic is a walk in the graph

    @cached_property
    def sample_offsets(self) -> Ints:
        """The offsets of each period's samples: period k has `offsets[k]:offsets[k + 1]`."""
        return np.searchsorted(self.arrival, np.arange(self.periods + 1))

    def select_samples(self, mask: Bools) -> Traffic:
        """Return the traffic with only the samples for which `mask` is true."""
        return replace(
            self, arrival=self.arrival[mask], sensor=self.sensor[mask], delay=self.delay[mask]
        )

    def split_by_period(self, names: Sequence[str], values: list[float]) -> Iterator[list[Packet]]:
        """Yield each period's packets, given the sensor `names` and the samples' `values`."""
        sensors = [names[sensor] for sensor in self.sensor.tolist()]
        packets = list(zip(sensors, values, self.delay.tolist(), strict=True))
        for start, end in pairwise(self.sample_offsets.tolist()):
            yield packets[start:end]


def generate_traffic(
    bank: Bank, conditions: Conditions, periods: int, rng: Generator
) -> Iterator[Traffic]:
    """Return the chunks of a simulation's traffic, which add up to `periods`."""
    chunk_periods = min(CHUNK_PERIODS, _SCHEDULED_CHUNK_PERIODS if bank.scheduling else periods)
    if conditions.traffic == "uniform" and walks_graph(bank):
        schedule = bank.graph_design.schedule
        return deliver_edges(schedule, _walk_uniformly(schedule, rng), periods, chunk_periods)
    packets = bank.schedule.packet_sensors
    links = [
        _build_link(bank, sensors, conditions, stream)
        for sensors, stream in zip(packets, rng.spawn(len(packets)), strict=True)
    ]
    return deliver_links(bank.schedule, links, periods, chunk_periods)


def deliver_edges(
    schedule: Schedule, walk: Iterator[int], periods: int, chunk_periods: int
) -> Iterator[Traffic]:
    """Yield the traffic of the infinite `walk`. Each chunk but the last ends with an update."""
    gaps = schedule.gap_of(np.arange(len(schedule.source))).tolist()
    while periods:
        visited_edges = []
        length = 0
        min_length = min(chunk_periods, periods)
        for edge in walk:
            visited_edges.append(edge)
            length += gaps[edge]
            if length >= min_length:
                break
        if length > periods:  # the run ends within the last gap
            visited_edges.pop()
            length = periods
        edges = np.array(visited_edges, dtype=np.int64)
        delays = schedule.delays_of(edges)
        update, sensor = np.nonzero(delays != ABSENT)
        arrival = (np.cumsum(schedule.gap_of(edges)) - 1)[update]
        yield Traffic(
            periods=length,
            arrival=arrival,
            sensor=sensor,
            delay=delays[update, sensor],
            edges=edges,
        )
        periods -= length


def deliver_links(
    schedule: PacketSchedule, links: Sequence[PacketStream], periods: int, chunk_periods: int
) -> Iterator[Traffic]:
    """Yield the traffic of `links`, one for each packet. Packets can arrive out of order."""
    next_packets = [next(link) for link in links]
    in_flight = np.zeros((0, 3), dtype=np.int64)  # a row for each sample: arrival, sensor, delay
    for start in range(0, periods, chunk_periods):
        end = min(start + chunk_periods, periods)
        parts = [in_flight]
        for packet, sensors in enumerate(schedule.packet_sensors):
            sent_packets = []
            while next_packets[packet][0] <= end:
                sent_packets.append(next_packets[packet])
                next_packets[packet] = next(links[packet])
            timestamps, delays = np.array(sent_packets, dtype=np.int64).reshape(-1, 2).T
            parts += [
                np.column_stack([timestamps + delays, np.full_like(delays, sensor), delays])
                for sensor in sensors
            ]
        samples = np.vstack(parts)
        samples = samples[np.argsort(samples[:, 0], kind="stable")]
        arrived, in_flight = np.split(samples, [np.searchsorted(samples[:, 0], end, side="right")])
        time, sensor, delay = arrived.T
        yield Traffic(periods=end - start, arrival=time - start - 1, sensor=sensor, delay=delay)


def _walk_uniformly(schedule: Schedule, rng: Generator) -> Iterator[int]:
    """Yield edges from node 0 on. All edges that leave a node are equally likely."""
    offsets = schedule.edge_offsets.tolist()
    targets = schedule.target.tolist()
    node = 0
    while True:
        for uniform in rng.random(_BATCH_SIZE).tolist():
            edge = offsets[node] + int(uniform * (offsets[node + 1] - offsets[node]))
            node = targets[edge]
            yield edge


def _build_link(bank: Bank, sensors: Ints, conditions: Conditions, rng: Generator) -> PacketStream:
    """Build a packet's link from the timing of its sensor with the smallest timestamp limit."""
    spec = parse_spec(bank.spec)
    period = spec.plant.period
    members = [spec.sensors[index] for index in sensors.tolist()]
    sensor = min(members, key=lambda member: compute_timestamp_limit(member, period) or math.inf)
    delays = np.flatnonzero(bank.schedule.delays[sensors[0]])
    interval = 1 / (sensor.rate * period) if sensor.rate and period else None
    max_silence = sensor.max_silence or int(bank.schedule.gaps[-1])

    if conditions.loss is not None:
        if conditions.send_every:
            interval = conditions.send_every
        elif interval is None and bank.design.stores_gains:
            interval = int(bank.schedule.gaps[0])
        elif interval is None:
            interval = max_silence // _SENDS_PER_SILENCE
        draw_losses = partial(_draw_burst_losses, conditions.loss, conditions.burst, rng)
        return _send_periodically(max(interval, 1), draw_losses, delays, rng)
    if interval is None:
        return _send_within_silence(max_silence, delays, rng)
    if conditions.traffic == "links" and sensor.loss_probability is not None:
        loss, burst = sensor.loss_probability, sensor.mean_burst_length
        draw_losses = partial(_draw_burst_losses, loss, burst, rng)
    else:
        draw_losses = partial(rng.integers, (sensor.max_lost or 0) + 1, size=_BATCH_SIZE)
    return _send_periodically(interval, draw_losses, delays, rng)


def _draw_burst_losses(loss: float, burst: float | None, rng: Generator) -> Ints:
    """Return the numbers of packets that a Gilbert–Elliott link loses between two deliveries.

    `loss` is the stationary fraction of lost packets, and `burst` the mean length of a run of
    losses. Without `burst`, the losses are independent.
    """
    recovery_probability = 1 / burst if burst else 1 - loss
    burst_starts = rng.random(_BATCH_SIZE) < recovery_probability * loss / (1 - loss)
    return burst_starts * rng.geometric(recovery_probability, _BATCH_SIZE)


def _send_periodically(
    interval: float, draw_losses: Callable[[], Ints], delays: Ints, rng: Generator
) -> PacketStream:
    """Send every `interval` periods, at most once in a period. `draw_losses` skips some packets."""
    sent_count = 0
    previous_timestamp = 0
    while True:
        batch = zip(draw_losses().tolist(), rng.choice(delays, _BATCH_SIZE).tolist(), strict=True)
        for lost_count, delay in batch:
            sent_count += lost_count + 1
            timestamp = math.ceil(sent_count * interval * (1 - 1e-13) - TIME_ROUNDING)
            if timestamp > previous_timestamp:
                yield timestamp, delay
                previous_timestamp = timestamp


def _send_within_silence(max_silence: int, delays: Ints, rng: Generator) -> PacketStream:
    """Send at random times, so that successive packets arrive within `max_silence` periods."""
    timestamp = 0
    previous_delay = int(delays[0])
    while True:
        uniforms = rng.random(_BATCH_SIZE).tolist()
        for uniform, delay in zip(uniforms, rng.choice(delays, _BATCH_SIZE).tolist(), strict=True):
            max_spacing = max_silence + previous_delay - delay
            if max_spacing >= 1:
                timestamp += 1 + int(uniform * max_spacing)
                previous_delay = delay
                yield timestamp, delay
