"""The samples that wait for a stored gain."""

from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Bools
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.samples import Sample


class PendingSamples:
    """One slot for each sensor. A sample enters it once its delay is a designed one."""

    def __init__(self, designed_delays: Bools, counters: SampleCounters) -> None:
        self._is_designed: list[list[bool]] = designed_delays.tolist()
        self._max_delays = [len(row) - 1 - row[::-1].index(True) for row in self._is_designed]
        self._counters = counters
        self._slots: dict[int, Sample] = {}  # by sensor
        self._early: dict[tuple[int, int], Sample] = {}  # by sensor and timestamp
        self._held: set[Sample] = set()  # those in the slots that arrived in an earlier period
        self.delays = [ABSENT] * len(designed_delays)  # of the samples in the slots
        self.count = 0

    def advance(self) -> None:
        """Let one period pass."""
        for sample in list(self._slots.values()):
            if sample.delay == self._max_delays[sample.sensor]:
                del self._slots[sample.sensor]
                self.delays[sample.sensor] = ABSENT
                self._drop(sample, "too_old")
            else:
                self.delays[sample.sensor] = sample.delay = sample.delay + 1
        for key, sample in sorted(self._early.items()):
            sample.delay += 1
            if self._is_designed[sample.sensor][sample.delay]:
                self.count -= 1
                self.add([self._early.pop(key)])
        self._held = set(self._slots.values())

    def add(self, samples: list[Sample]) -> None:
        """Add new samples. Of two for one slot, the newer is retained, or else the first."""
        self.count += len(samples)
        slots = self._slots
        for sample in samples:
            sensor = sample.sensor
            if not self._is_designed[sensor][sample.delay]:
                if self._early.setdefault((sensor, sample.timestamp), sample) is not sample:
                    self._drop(sample, "superseded")
                continue
            if sensor in slots:
                self._drop(sample, "superseded")
                if sample.delay >= slots[sensor].delay:
                    continue
            slots[sensor] = sample
            self.delays[sensor] = sample.delay

    def take(self, sensors: tuple[int, ...]) -> list[Sample]:
        """Remove and return the samples of these sensors."""
        samples = []
        for sensor in sensors:
            samples.append(self._slots.pop(sensor))
            self.delays[sensor] = ABSENT
        self.count -= len(sensors)
        if self._held:
            for sample in self._held.intersection(samples):
                self._counters.counts["held"][sample.sensor] += 1
            self._held.clear()
        return samples

    def _drop(self, sample: Sample, reason: str) -> None:
        self.count -= 1
        self._counters.count_lost(sample.sensor, reason)
