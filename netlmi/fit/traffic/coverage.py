"""The spec that covers a fraction of a log's traffic, on the clock that a replay will use."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from netlmi.errors import InputError
from netlmi.fit.margin import widen_traffic
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.fit.traffic.network import apply_traffic
from netlmi.fit.traffic.observed import NEVER_JOINED, ObservedTraffic, find_packets, measure_traffic
from netlmi.logs.time.clock import Clock, compute_mean_wait, list_arrival_aligned_clocks
from netlmi.model.deadbands import build_deadbands
from netlmi.spec import Spec

_MAX_PHASE_SHIFT = Decimal("0.125")  # periods that the steps may move off the stamps
_MIN_WAIT_REDUCTION = 0.25  # periods of mean waiting
_MAX_ITERATIONS = 4


@dataclass(frozen=True, eq=False)
class Coverage:
    """A spec that covers the fraction `cover` of a log, and the measurements behind it."""

    spec: Spec
    traffic: ObservedTraffic
    binned: BinnedLog
    cover: float

    @property
    def covered(self) -> dict[str, float]:
        """The fractions of the new, finite samples and of the gaps that the spec allows."""
        binned = self.binned
        max_delays = np.array([sensor.delays[-1] for sensor in self.spec.sensors])
        is_timely = binned.is_usable & (binned.delay <= max_delays[binned.samples["signal"]])
        is_counted = is_timely | (binned.is_new & ~binned.is_before_start)
        gaps = np.diff([0, *self.traffic.updates])
        return {
            "samples": float(is_timely.sum() / is_counted.sum()),
            "gaps": float(np.mean(gaps <= self.spec.network.gaps[-1])),
        }


def cover_traffic(
    spec: Spec, partial_spec: PartialSpec, recording: Recording, cover: float, margin: float
) -> Coverage:
    """Fit the traffic of `spec` to the fraction `cover` of `recording`, widened by `margin`.

    A replay derives its clock from the bank, so the fit iterates until that clock is stable. A
    clock whose steps just follow the arrivals saves one period of delay, and is tried first.
    """
    deadband_sensors = partial_spec.deadband_sensors
    deadbands = build_deadbands(partial_spec.original_spec)

    def get_allowed_mismatch(i: int, j: int) -> float:
        """Allow mismatched arrivals only for sensors that the user put in one packet."""
        if partial_spec.are_in_same_packet(i, j):
            return 1 if i in deadband_sensors else 1 - cover
        return NEVER_JOINED if i in deadband_sensors or j in deadband_sensors else 0

    stamp_clock = recording.choose_clock_for(spec)
    for clock in dict.fromkeys([_align_clock_with_arrivals(recording, stamp_clock), stamp_clock]):
        for _ in range(_MAX_ITERATIONS):
            binned = recording.bin_samples(clock)
            packets = find_packets(binned, partial_spec.inseparable_packets, get_allowed_mismatch)
            traffic = measure_traffic(binned, packets, cover, deadband_sensors)
            if deadbands is not None:  # the repeats depend on the delays of the messages
                delays = {i: span[-1] for packet, span in traffic.delays.items() for i in packet}
                max_delays = [delays.get(i, 0) for i in range(len(spec.sensors))]
                binned = recording.bin_samples(clock, deadbands, max_delays)
                traffic = measure_traffic(binned, packets, cover, deadband_sensors)
            traffic = widen_traffic(traffic, margin, binned.max_delay)
            coverage = Coverage(
                apply_traffic(spec, partial_spec, packets, traffic), traffic, binned, cover
            )
            clock = recording.choose_clock_for(coverage.spec, uses_traffic=True)
            if clock == binned.clock:
                return coverage
    return coverage


def _align_clock_with_arrivals(recording: Recording, stamp_clock: Clock) -> Clock:
    """Return `stamp_clock` with a small phase shift, if that shortens the mean wait enough."""
    if not stamp_clock.has_time_unit or recording.start is not None:
        return stamp_clock

    def is_near(clock: Clock) -> bool:
        shift = (clock.start - stamp_clock.start).remainder_near(clock.period)
        return abs(shift) <= clock.period * _MAX_PHASE_SHIFT

    head = recording.head
    candidates = list_arrival_aligned_clocks(recording.log, head, stamp_clock, first_arrival_step=1)
    clock = next(filter(is_near, candidates), stamp_clock)
    if compute_mean_wait(stamp_clock, head) - compute_mean_wait(clock, head) <= _MIN_WAIT_REDUCTION:
        return stamp_clock
    try:
        recording.bin_samples(clock)
    except InputError:  # it may put the first arrival before the start
        return stamp_clock
    return clock
