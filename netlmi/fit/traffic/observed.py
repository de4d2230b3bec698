"""The statistics of a log's packets, delays, gaps and silences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.diagnostics.traffic import SensorGroup, TrafficMeter
from netlmi.errors import InputError
from netlmi.fit.recording import BinnedLog

type Pattern = tuple[SensorGroup, ...]  # the packets of one update

NEVER_JOINED = -1.0  # the allowed mismatch of sensors that must stay in separate packets
_DELAY_RANGE = 1 << 20  # exceeds the magnitude of any usable delay


class Observations(NamedTuple):
    """Durations in periods, each with the step at which it ended."""

    steps: Ints
    values: Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedTraffic:
    """The limits that cover a fraction of a log, and the observations of each received packet.

    A silence runs from one use of a packet to the next, and a spacing from one stamp to the next.
    """

    gaps: range
    delays: dict[SensorGroup, range]
    silences: dict[SensorGroup, int]
    spacings: dict[SensorGroup, int]
    margin: float = 0.0
    observed_gaps: Observations
    observed_delays: dict[SensorGroup, Observations]
    observed_silences: dict[SensorGroup, Observations]
    observed_spacings: dict[SensorGroup, Observations]
    stamps: dict[SensorGroup, Floats]  # the exact ones, in periods
    timely_stamps: dict[SensorGroup, Floats]  # those of the samples within the delays
    updates: dict[int, Pattern]  # by their step
    first_gap: int
    longest_later_gap: int


def find_packets(
    binned: BinnedLog,
    inseparable: Sequence[SensorGroup],
    allowed_mismatch: Callable[[int, int], float],
) -> list[SensorGroup]:
    """Merge the `inseparable` groups that arrive in the same periods with the same delays.

    `allowed_mismatch(i, j)` is the fraction of their arrivals in which two sensors may differ.
    """
    finite = np.isfinite(binned.samples["value"])
    delays = np.clip(binned.delay, 1 - _DELAY_RANGE, _DELAY_RANGE - 1)
    arrival_codes = binned.t * 2 * _DELAY_RANGE + delays  # one number for a step and a delay
    packets: list[SensorGroup] = []
    packet_arrivals: list[Ints] = []
    for group in inseparable:
        arrivals = np.unique(arrival_codes[finite & binned.mask_sensors(group)])
        for k, packet in enumerate(packets):
            in_both = len(np.intersect1d(arrivals, packet_arrivals[k], assume_unique=True))
            in_either = len(arrivals) + len(packet_arrivals[k]) - in_both
            if in_both and in_both >= (1 - allowed_mismatch(packet[0], group[0])) * in_either:
                packets[k] = tuple(sorted(packet + group))
                break
        else:
            packets.append(group)
            packet_arrivals.append(arrivals)
    return packets


def measure_traffic(
    binned: BinnedLog, packets: Sequence[SensorGroup], cover: float, deadband_sensors: Sequence[int]
) -> ObservedTraffic:
    """Measure the limits that contain the fraction `cover` of the gaps, delays and silences.

    The delays of `deadband_sensors` contain every message, since none may be lost.
    """
    usable = binned.is_usable
    observed_delays = {}
    for packet in packets:
        mask = usable & binned.is_message & binned.mask_sensors(packet)
        if (mask & ~binned.is_before_start).any():
            mask &= ~binned.is_before_start
        if mask.any():
            observed_delays[packet] = Observations(binned.t[mask], binned.delay[mask])
    delays = {}
    for packet, (_, values) in observed_delays.items():
        max_delay = compute_quantile(values, 1 if packet[0] in deadband_sensors else cover)
        delays[packet] = range(values.min(), max_delay + 1)
    meter = TrafficMeter(delays)
    all_steps = range(1, binned.last_step + 1)
    meter.add(all_steps, binned.samples["signal"], binned.samples["value"], binned.t, binned.delay)
    update_steps = {packet: meter.find_updates(packet) for packet in delays}
    updates: dict[int, Pattern] = {}
    for t, updated_packet in sorted(
        (t, packet) for packet in delays for t in update_steps[packet].tolist()
    ):
        updates[t] = (*updates.get(t, ()), updated_packet)
    if not updates:
        raise _build_no_sample_error(binned)

    times = np.array([0, *updates])
    gaps = np.diff(times)
    # A start that follows from the first arrival lies the smallest gap before it, whatever that is.
    first_gap_counts = binned.clock.has_fixed_start or len(gaps) == 1
    shortest = int(gaps.min() if first_gap_counts else gaps[1:].min())
    # The spec must allow a next update after the end of the log.
    next_update = max(int(times[-1]) + shortest, binned.last_step + 1)
    gaps = np.append(gaps, next_update - times[-1])
    longest = max(compute_quantile(gaps, cover), shortest)
    silences = {}
    spacings = {}
    stamps = {}
    timely_stamps = {}
    for packet, designed in delays.items():
        silences[packet] = _compute_intervals(np.array([0, *update_steps[packet], next_update]))
        steps = meter.find_complete_stamps(packet)
        steps = np.append(0, steps[steps > 0])
        next_stamp = max(int(steps[-1]), binned.last_step - designed[-1]) + 1
        spacings[packet] = _compute_intervals(np.append(steps, next_stamp))
        mask = usable & binned.mask_sensors(packet[:1])
        stamps[packet] = binned.stamp[mask] + binned.fraction[mask]
        is_timely = (binned.delay <= designed[-1]) | binned.is_before_start
        timely_stamps[packet] = stamps[packet][is_timely[mask]]
    return ObservedTraffic(
        gaps=range(shortest, longest + 1),
        delays=delays,
        silences={
            p: max(compute_quantile(observations.values, cover), longest)
            for p, observations in silences.items()
        },
        spacings={
            packet: compute_quantile(observations.values, cover)
            for packet, observations in spacings.items()
        },
        observed_gaps=_compute_intervals(times if first_gap_counts else times[1:]),
        observed_delays=observed_delays,
        observed_silences=silences,
        observed_spacings=spacings,
        stamps=stamps,
        timely_stamps=timely_stamps,
        updates=updates,
        first_gap=int(gaps[0]),
        longest_later_gap=int(gaps[1:].max()),
    )


def compute_quantile(values: Ints, cover: float) -> int:
    """Return the smallest of `values` that the fraction `cover` of them does not exceed."""
    return int(np.quantile(values, cover, method="inverted_cdf"))


def _compute_intervals(steps: Ints) -> Observations:
    return Observations(steps[1:], np.diff(steps))


def _build_no_sample_error(binned: BinnedLog) -> InputError:
    if binned.invalid.any() and not binned.is_new.any():
        return InputError("Every sample of the log is invalid. Check the sensors' `valid` ranges.")
    return InputError(
        "No sample of the log could be used: the stamps lie in the future, or too far back. Check "
        "the unit of the times, the columns of arrival and stamp, and each sensor's clock_offset, "
        "which a fit of the clocks finds."
    )
