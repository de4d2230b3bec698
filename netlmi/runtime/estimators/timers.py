"""Detect outages for a buffered estimator, which has no deadline of a scenario graph."""

import math
from typing import override

import numpy as np

from netlmi.bank.data import Bank
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.samples import Sample

SAME_NOISE = 1 + 1e-6  # times the designed RMS: that RMS, after rounding to single precision


def list_timed_packets(bank: Bank) -> dict[int, list[int]]:
    """Return the sensors of each packet that has a timer, by the packet's index."""
    packets = bank.horizon_design.timed_packets
    return {packet: sensors.tolist() for packet, sensors in packets.items()}


class Timers:
    """The interface of the timers. These never expire."""

    due_time: float = math.inf  # the first period in which `advance` must be called
    expiry_reason = ""  # if a timer that the certificate depends on expired in the last `advance`

    def record(self, samples: list[Sample], time: int) -> None:
        """Receive the samples that were applied in the period `time`."""

    def advance(self, time: int) -> set[int | None]:
        """End a period, and return the sensors that are overdue. None is the whole network."""
        return set()


class SilenceTimers(Timers):
    """The longest gap and each `max_silence` of a scenario graph."""

    def __init__(self, bank: Bank, counters: SampleCounters) -> None:
        schedule = bank.schedule
        self._newest_timestamps = counters.newest_timestamps
        self._max_gap = int(schedule.usable_gaps[-1])
        self._max_ages = {
            sensor: int(schedule.max_silence[sensor] + schedule.longest[sensor])
            for sensor in np.flatnonzero(schedule.max_silence).tolist()
        }
        self._update_time = 0
        self.due_time = 0

    @override
    def record(self, samples: list[Sample], time: int) -> None:
        self._update_time = time

    @override
    def advance(self, time: int) -> set[int | None]:
        self.due_time = self._update_time + self._max_gap
        overdue: set[int | None] = {None} if self.due_time <= time else set()
        for sensor, max_age in self._max_ages.items():
            newest = self._newest_timestamps[sensor]
            due_time = max_age + newest if newest > 0 else max_age
            if due_time < self.due_time:
                self.due_time = due_time
            if due_time <= time:
                overdue.add(sensor)
        return overdue


class PacketTimers(Timers):
    """The periods since each timed packet's last timestamp, for the structure horizon."""

    def __init__(self, bank: Bank, lag: int | None = None) -> None:
        """A timer runs `lag` periods in the past; by default, at its packet's largest delay."""
        self._names = bank.model.sensors
        self._members = list_timed_packets(bank)
        self._limits: list[int] = bank.horizon_design.horizon.limit.tolist()
        self._packets: list[int] = bank.schedule.packet.tolist()
        self._max_noise_rms: list[float] = (SAME_NOISE * bank.model.noise_rms).tolist()
        self._checks_noise = lag is None
        self._lags = {
            packet: int(bank.schedule.longest[sensors[0]]) if lag is None else lag
            for packet, sensors in self._members.items()
        }
        self._received: dict[tuple[int, int], set[int]] = {}  # sensors, by packet and timestamp
        self.values = dict.fromkeys(self._members, 0)
        self.due_time = 0

    @override
    def record(self, samples: list[Sample], time: int) -> None:
        """The Kalman filter's proof does not count a sample that is noisier than designed."""
        for sample in samples:
            packet = self._packets[sample.sensor]
            if self._checks_noise and sample.noise_rms > self._max_noise_rms[sample.sensor]:
                continue
            if packet in self._members and sample.timestamp > 0:
                self._received.setdefault((packet, sample.timestamp), set()).add(sample.sensor)

    @override
    def advance(self, time: int) -> set[int | None]:
        overdue: set[int | None] = set()
        self.expiry_reason = ""
        for packet, lag in self._lags.items():
            if (timestamp := time - lag) <= 0:
                continue
            members, limit = self._members[packet], self._limits[packet]
            is_complete = len(self._received.pop((packet, timestamp), ())) == len(members)
            self.values[packet] = value = 0 if is_complete else self.values[packet] + 1
            if value >= limit:
                overdue.update(members)
            if value == limit and not self.expiry_reason:
                self.expiry_reason = (
                    f"no sample of {' + '.join(self._names[i] for i in members)} as designed was "
                    f"used with a stamp from period {timestamp - limit + 1} to {timestamp}, but "
                    f"its stamps may be at most {limit} periods apart"
                )
        return overdue
