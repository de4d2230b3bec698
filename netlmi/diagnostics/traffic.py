"""The traffic meter: when the runtime applies each packet, if all gaps and patterns are allowed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.runtime.estimators.pending import PendingSamples
from netlmi.runtime.signals.samples import Sample
from netlmi.runtime.signals.validator import MAX_READINGS_FIXED_GAIN, SampleValidator

type SensorGroup = tuple[int, ...]  # the indices of the sensors in one packet, or on one clock


class TrafficMeter:
    """Measures consecutive batches of samples in constant memory.

    The runtime's `SampleValidator` and `PendingSamples` decide which samples are applied.
    """

    def __init__(self, delays: Mapping[SensorGroup, Sequence[int]]) -> None:
        """Measure the packets in `delays`, which has each one's designed delays in rising order."""
        self._delays = {packet: np.array(designed) for packet, designed in delays.items()}
        self._periods = range(0)
        self._samples = {packet: np.zeros((3, 0), dtype=np.int64) for packet in delays}
        self._values = {packet: np.zeros(0) for packet in delays}

    def extend_delays(self, max_delay: int) -> None:
        """Allow every delay up to `max_delay` from the next batch on."""
        for packet, designed in self._delays.items():
            self._delays[packet] = np.arange(designed[0], max_delay + 1)

    def add(
        self, periods: range, sensors: Ints, values: Floats, arrivals: Ints, delays: Ints
    ) -> None:
        """Start the batch of `periods`. The arrays describe its samples, in order of arrival."""
        self._periods = periods
        samples = np.array([sensors, arrivals - delays, arrivals], dtype=np.int64)
        is_usable = np.isfinite(values) & (delays >= 0)
        for packet, designed in self._delays.items():
            is_new = is_usable & (delays <= designed[-1]) & np.isin(sensors, packet)
            # A sample never displaces one with a later timestamp, so expired ones have no effect.
            is_retained = self._samples[packet][1] + designed[-1] >= periods.start
            self._samples[packet] = np.hstack(
                [self._samples[packet][:, is_retained], samples[:, is_new]]
            )
            self._values[packet] = np.append(self._values[packet][is_retained], values[is_new])

    def find_complete_stamps(self, packet: SensorGroup) -> Ints:
        """Return the timestamps for which the last sensor of `packet` arrived in this batch."""
        sensors, stamps, arrivals = self._samples[packet]
        _, first_indices = np.unique(stamps * (max(packet) + 1) + sensors, return_index=True)
        unique_stamps, starts, sensor_counts = np.unique(
            stamps[first_indices], return_index=True, return_counts=True
        )
        last_arrivals = np.maximum.reduceat(arrivals[first_indices], starts)
        is_complete = sensor_counts == len(packet)
        return unique_stamps[is_complete & (last_arrivals >= self._periods.start)]

    def find_updates(self, packet: SensorGroup) -> Ints:
        """Return the steps of this batch in which the runtime applies `packet`."""
        if self._is_regular(packet):
            _, stamps, arrivals = self._samples[packet]
            designed = self._delays[packet]
            steps = np.unique(stamps + designed[np.searchsorted(designed, arrivals - stamps)])
        else:
            steps = self._simulate_updates(packet)
        return steps[(steps >= self._periods.start) & (steps < self._periods.stop)]

    def _is_regular(self, packet: SensorGroup) -> bool:
        """Return whether each timestamp of `packet` arrives complete, and in one step only.

        The packet is then applied at its first designed delay, and needs no simulation.
        """
        sensors, stamps, arrivals = self._samples[packet]
        _, first_indices, groups = np.unique(stamps, return_index=True, return_inverse=True)
        is_present = np.zeros((len(first_indices), len(packet)), dtype=bool)
        is_present[groups, np.searchsorted(sorted(packet), sensors)] = True
        return bool(is_present.all() and (arrivals == arrivals[first_indices][groups]).all())

    def _simulate_updates(self, packet: SensorGroup) -> Ints:
        """Pass the samples of `packet` through the runtime, and return the steps of its updates."""
        size = len(packet)
        max_delay = int(self._delays[packet][-1])
        zeros = np.zeros(size)
        validator = SampleValidator(
            Frame(offset=zeros, output_offset=np.zeros(0), turn=zeros, initial=np.zeros(0)),
            sensors=[""] * size,
            noise_rms=np.ones(size),
            max_delays=[max_delay] * size,
            max_readings=MAX_READINGS_FIXED_GAIN,
        )
        is_designed = np.isin(np.arange(max_delay + 1), self._delays[packet])
        pending = PendingSamples(np.tile(is_designed, (size, 1)), validator.counters)

        samples_by_step = defaultdict(list)
        rows = zip(*self._samples[packet].tolist(), self._values[packet].tolist(), strict=True)
        for sensor, stamp, arrival, value in rows:
            samples_by_step[arrival].append(Sample(packet.index(sensor), value, arrival - stamp))
        steps = []
        for t in range(min(samples_by_step), self._periods.stop):
            if pending.count:
                pending.advance()
            if t in samples_by_step:
                pending.add(validator.validate(samples_by_step[t], t))
            if pending.delays[0] != ABSENT and len(set(pending.delays)) == 1:
                pending.take(tuple(range(size)))
                steps.append(t)
        return np.array(steps, dtype=np.int64)
