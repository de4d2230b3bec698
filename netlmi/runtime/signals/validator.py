"""Selects the samples that are finite, in time, new and valid, and decorrelates their noises.

The noises of a packet are L times uncorrelated ones, where L is unit lower triangular. The model
describes the values L⁻¹ (reading − offset − D u).
"""

import math
from collections.abc import Sequence
from math import hypot, isfinite

import numpy as np

from netlmi.bank.parts.frame import NO_LIMIT, Frame
from netlmi.core.arrays import Floats
from netlmi.runtime.faults import FROZEN, TRAFFIC, FaultRegister
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.samples import Sample

# The number of different readings that a sensor may report for one timestamp.
MAX_READINGS_FIXED_GAIN = 4
MAX_READINGS_KALMAN = 16
SHORT_DELAY_RUN = 5  # consecutive delays that look like seconds, before the fault is raised


def invert_mixing(frame: Frame) -> Floats:
    """Return L⁻¹, with exact zeros where one reading does not depend on another."""
    L = frame.noise_mixing
    inverse = np.eye(len(L))
    for i in range(len(L)):
        inverse[i] -= L[i, :i] @ inverse[:i]
    return inverse


def compute_raw_noise_rms(frame: Frame, noise_rms: Floats) -> list[float]:
    """Return the noise RMS of the readings before their decorrelation."""
    return [hypot(*row) for row in frame.noise_mixing * noise_rms]


class ReadingCheck:
    """Tests `valid` and `max_repeats`. It must get each new reading once, in order of arrival."""

    def __init__(self, frame: Frame) -> None:
        self._ranges: list[list[float]] = frame.valid.tolist()
        self._max_repeats = [
            math.inf if limit == NO_LIMIT else limit for limit in frame.max_repeats.tolist()
        ]
        self._last_readings = [math.nan] * len(self._ranges)
        self._repeat_counts = [0] * len(self._ranges)

    def check_reading(self, sensor: int, reading: float) -> bool:
        """Count a new reading, and return whether it is valid."""
        is_repeat = reading == self._last_readings[sensor]
        self._repeat_counts[sensor] = self._repeat_counts[sensor] + 1 if is_repeat else 0
        self._last_readings[sensor] = reading
        return self.is_valid(sensor, reading)

    def is_valid(self, sensor: int, reading: float) -> bool:
        """Return whether a reading is within its range, and its sensor is not frozen."""
        low, high = self._ranges[sensor]
        return low <= reading <= high and not self.is_frozen(sensor)

    def is_frozen(self, sensor: int) -> bool:
        """Return whether the sensor's last reading exceeded its `max_repeats`."""
        return self._repeat_counts[sensor] > self._max_repeats[sensor]


class SampleValidator:
    """Applies the packet rules that all estimators share, and counts the dropped samples."""

    def __init__(
        self,
        frame: Frame,
        *,
        sensors: Sequence[str],
        noise_rms: Floats,
        max_delays: Sequence[int],
        max_readings: float,
        min_delays: Sequence[int] | None = None,
        min_timeouts: Sequence[int] | None = None,
    ) -> None:
        """`noise_rms` is that of the decorrelated values. `min_delays` are the designed ones."""
        self.counters = SampleCounters(sensors, max_delays, min_timeouts or max_delays)
        self.faults = FaultRegister()
        self.delay_warnings: dict[int, str] = {}
        self._sensors = sensors
        self._max_readings = max_readings
        self._min_delays = min_delays or [0] * len(sensors)
        self._short_delay_counts = [0] * len(sensors)
        self._offsets: list[float] = frame.offset.tolist()
        self._noise_rms: list[float] = noise_rms.tolist()
        self._raw_noise_rms = compute_raw_noise_rms(frame, noise_rms)
        self._reading_check = ReadingCheck(frame) if frame.drops_readings else None
        # For each sensor, the earlier sensors of its packet that it depends on, with their weights.
        self._partners = [
            [(j, row.item(j)) for j in np.flatnonzero(row[:i]).tolist()]
            for i, row in enumerate(invert_mixing(frame))
        ]
        self._has_partners = any(self._partners)
        # For each sensor, a ring with the samples of each timestamp that is not yet too old.
        self._rings: list[list[list[Sample]]] = [[[]] * (delay + 1) for delay in max_delays]

    def validate(self, samples: list[Sample], time: int) -> list[Sample]:
        """Return the usable samples of the period `time`, with their timestamps and values."""
        counters = self.counters
        usable = []
        for sample in samples:
            sensor = sample.sensor
            delay = sample.delay
            counters.received[sensor] += 1
            ring = self._rings[sensor]
            if not isfinite(sample.reading):
                counters.count_lost(sensor, "not_finite")
                continue
            if not 0 <= delay < len(ring):
                counters.count_lost(sensor, "future" if delay < 0 else "too_old")
                continue
            sample.timestamp = timestamp = time - delay
            index = timestamp % len(ring)
            cell = ring[index]
            if not cell or cell[0].timestamp != timestamp:
                ring[index] = [sample]
            elif not self._add_to_cell(cell, sample):
                continue
            if self._short_delay_counts[sensor] or delay < self._min_delays[sensor]:
                self._check_delay_unit(sample, time)
            if self._reading_check and not self._check_reading(self._reading_check, sample, time):
                continue
            sample.value = sample.reading - self._offsets[sensor]
            stated = sample.stated_noise_rms
            sample.noise_rms = self._noise_rms[sensor] if stated is None else stated
            usable.append(sample)
        return list(filter(self._decorrelate, usable)) if self._has_partners else usable

    def _add_to_cell(self, cell: list[Sample], sample: Sample) -> bool:
        """Add a further reading of one timestamp. Return False if it is dropped."""
        if any(other.reading == sample.reading for other in cell):
            self.counters.counts["duplicates"][sample.sensor] += 1
            self.counters.counts["superseded"][sample.sensor] += 1
            return False
        if len(cell) == self._max_readings:  # a later copy of it could not be recognised
            self.counters.count_lost(sample.sensor, "superseded")
            return False
        cell.append(sample)
        return True

    def _check_delay_unit(self, sample: Sample, time: int) -> None:
        """Raise `traffic` while the delays are below one period and half the designed minimum."""
        sensor = sample.sensor
        min_delay = self._min_delays[sensor]
        delay = sample.delay + sample.fraction
        if delay >= min(1, min_delay / 2) or (delay <= 0 and min_delay < 2):
            self._short_delay_counts[sensor] = 0
            self.faults.clear(TRAFFIC, sensor)
            return
        self._short_delay_counts[sensor] += 1
        if self._short_delay_counts[sensor] < SHORT_DELAY_RUN:
            return
        self.add_fault(TRAFFIC, sensor, time)
        if sensor not in self.delay_warnings:
            self.delay_warnings[sensor] = message = (
                f"the delays of sensor {self._sensors[sensor]} stay below one period (the last was "
                f"{delay:g}), but its smallest designed delay is {min_delay} periods. If they are "
                "in seconds, convert them with delay_from_seconds."
            )
            self.counters.new_warnings.append(message)

    def _check_reading(self, check: ReadingCheck, sample: Sample, time: int) -> bool:
        is_valid = check.check_reading(sample.sensor, sample.reading)
        if not is_valid:
            self.counters.count_lost(sample.sensor, "invalid")
        if check.is_frozen(sample.sensor):
            self.add_fault(FROZEN, sample.sensor, time)
        else:
            self.faults.clear(FROZEN, sample.sensor)
        return is_valid

    def _decorrelate(self, sample: Sample) -> bool:
        """Apply the sample's row of L⁻¹. Return False if a partner is missing or invalid.

        If a timestamp has several readings, the k-th of one sensor goes with the k-th of another.
        A stated noise scales the raw noise and keeps the correlations. Where partners are scaled
        differently, the difference is not decorrelated, and is added to the noise.
        """
        sensor = sample.sensor
        if not self._partners[sensor]:
            return True
        rank = self._get_cell(sensor, sample.timestamp).index(sample)
        scale = self._compute_noise_scale(sample)
        sample.noise_rms = scale * self._noise_rms[sensor]
        for partner, weight in self._partners[sensor]:
            cell = self._get_cell(partner, sample.timestamp)
            check = self._reading_check
            if rank >= len(cell) or (check and not check.is_valid(partner, cell[rank].reading)):
                self.counters.count_lost(sensor, "too_old")
                return False
            sample.value += weight * (cell[rank].reading - self._offsets[partner])
            if difference := self._compute_noise_scale(cell[rank]) - scale:
                sample.noise_rms += abs(weight * difference) * self._raw_noise_rms[partner]
                sample.is_regular = False
        return True

    def _compute_noise_scale(self, sample: Sample) -> float:
        stated = sample.stated_noise_rms
        return 1.0 if stated is None else stated / self._raw_noise_rms[sample.sensor]

    def _get_cell(self, sensor: int, timestamp: int) -> list[Sample]:
        ring = self._rings[sensor]
        cell = ring[timestamp % len(ring)]
        return cell if cell and cell[0].timestamp == timestamp else []

    def add_fault(self, kind: str, sensor: int, time: int) -> None:
        """Raise a fault of a sensor. It expires if the sensor stays silent."""
        self.faults.add(kind, sensor, time + self.counters.compute_timeout(sensor, time))
