"""Detects when the innovation of a reading that wraps may be wrong by whole turns."""

import math
from copy import replace

from netlmi.runtime.estimators.base import Estimator
from netlmi.runtime.faults import WRAP, FaultRegister
from netlmi.runtime.monitor.error_bound import ErrorBound
from netlmi.runtime.monitor.thresholds import UNEXPLAINED_NIS, Thresholds
from netlmi.runtime.records import Correction
from netlmi.runtime.signals.samples import Sample

MIN_WHITE_SIGMAS = 3.0  # the size of an innovation of white signals, in standard deviations


class WrapMonitor:
    """A counter that may have slipped raises `wrap`. An angle's bound is modulo one turn."""

    def __init__(self, estimator: Estimator, thresholds: Thresholds, faults: FaultRegister) -> None:
        self._estimator = estimator
        self._thresholds = thresholds
        self._faults = faults
        self._wrap_periods: list[float] = estimator.model.frame.turn.tolist()
        self._previous_timestamps = [0] * len(self._wrap_periods)
        self.ambiguous_timestamps: dict[int, int] = {}  # the latest, for each unresolved counter

    def check_sample(
        self, sample: Sample, variance: float, excess: float, bound: ErrorBound | None
    ) -> None:
        """Test a new sample that wraps. Its innovation has this variance, plus `excess`.

        In a silence of k periods, coloured signals can have √k times the effect of white ones.
        """
        sensor = sample.sensor
        wrap_period = self._wrap_periods[sensor]
        silence = sample.timestamp - self._previous_timestamps[sensor]
        self._previous_timestamps[sensor] += max(silence, 0)
        if self._thresholds.nominal.is_white:
            variance *= max(silence, MIN_WHITE_SIGMAS**2)
        size = math.sqrt(variance) + math.sqrt(excess)
        is_ambiguous = False
        if bound is not None:
            earlier = []
            applied = sample  # or the mean that it was merged into
            for correction in self._estimator.list_provisional():
                other = correction.samples[0]
                if (other.sensor, other.timestamp) == (sensor, sample.timestamp):
                    applied = other
                    break
                earlier += self.expand(correction)
            time = max(sample.timestamp, bound.time)
            limit = bound.evaluate(sample.row[None], time, earlier).item()
            is_ambiguous = not limit + bound.compute_noise_size(sample) <= wrap_period / 2
            applied.is_ambiguous = is_ambiguous and not self._thresholds.is_counter[sensor]
        is_ambiguous |= not 2 * size <= wrap_period - abs(sample.innovation)
        if is_ambiguous and self._thresholds.is_counter[sensor]:
            self.ambiguous_timestamps[sensor] = sample.timestamp
            self._faults.add(WRAP, sensor)

    def resolve(self, sample: Sample) -> list[int]:
        """Clear and return the counters that this later sample of another sensor confirms."""
        thresholds = self._thresholds
        limit = UNEXPLAINED_NIS * thresholds.innovation_variances.item(sample.sensor)
        resolved = [
            counter
            for counter, timestamp in self.ambiguous_timestamps.items()
            if thresholds.is_witness[counter, sample.sensor]
            and sample.timestamp > timestamp
            and sample.innovation * sample.innovation <= limit
        ]
        for counter in resolved:
            del self.ambiguous_timestamps[counter]
            self._faults.clear(WRAP, counter)
        return resolved

    def expand(self, correction: Correction) -> list[Correction]:
        """Precede a correction by one for each ambiguous angle, as the error bound must see it.

        Modulo one turn, that angle's error is within half a turn, whatever the other errors are.
        """
        corrections = []
        for sample in correction.samples:
            if sample.is_ambiguous:
                noise_rms = sample.noise_rms + self._wrap_periods[sample.sensor] / 2
                L = self._thresholds.turn_directions[:, sample.sensor, None].copy()
                samples = [replace(sample, noise_rms=noise_rms)]
                corrections.append(Correction(sample.row[None], L, samples))
        return [*corrections, correction]
