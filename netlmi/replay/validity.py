"""The samples that a sensor's `valid` and `max_repeats` drop, by the runtime's own rules.

The predictor drops them itself. The filters, the consistency test and `fit` must see the same log.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netlmi.bank.parts.frame import NO_LIMIT, Frame
from netlmi.core.arrays import Bools
from netlmi.logs.batches import PeriodBatch
from netlmi.logs.rows import LogRows
from netlmi.runtime.signals.samples import Sample
from netlmi.runtime.signals.validator import (
    MAX_READINGS_FIXED_GAIN,
    MAX_READINGS_KALMAN,
    SampleValidator,
)


def is_within_range(samples: LogRows, frame: Frame) -> Bools:
    """Return a mask of the `samples` that are not outside their `valid` range in `frame`."""
    low, high = frame.valid[samples["signal"]].T
    return ~((samples["value"] < low) | (samples["value"] > high))


class ValidityCheck:
    """Finds invalid samples. It needs the batches in order, since repeats span batches.

    `max_delays` is None for a filter that ignores the stamps.
    """

    def __init__(self, frame: Frame, max_delays: Sequence[int] | None, is_kalman: bool) -> None:
        sensors = len(frame.offset)
        self._frame = frame
        self._stamped = max_delays is not None
        self._max_delays = max_delays or [0] * sensors
        self._validator = SampleValidator(
            replace(frame, noise_mixing=np.eye(sensors)),
            sensors=[""] * sensors,
            noise_rms=np.ones(sensors),
            max_delays=self._max_delays,
            max_readings=MAX_READINGS_KALMAN if is_kalman else MAX_READINGS_FIXED_GAIN,
        )
        self._recently_frozen: set[tuple[int, int, float]] = set()  # sensor, stamp, value

    def find_invalid(self, batch: PeriodBatch) -> Bools:
        """Return a mask of the samples of `batch` that are invalid, or duplicate invalid ones."""
        if not self._frame.drops_readings:
            return np.zeros(len(batch.t), dtype=bool)
        samples = batch.samples
        invalid = np.isfinite(samples["value"]) & ~is_within_range(samples, self._frame)
        has_repeat_limit = self._frame.max_repeats[samples["signal"]] != NO_LIMIT
        invalid[has_repeat_limit] |= self._find_frozen(batch.select(has_repeat_limit))
        return invalid

    def _find_frozen(self, batch: PeriodBatch) -> Bools:
        """Return a mask of the samples of `batch` beyond `max_repeats`, and of their duplicates."""
        sensors = batch.samples["signal"]
        values = batch.samples["value"]
        delays = batch.delay if self._stamped else np.zeros_like(batch.delay)
        counts = self._validator.counters.counts["invalid"]
        invalid = []
        columns = (sensors.tolist(), values.tolist(), delays.tolist(), batch.t.tolist())
        for sensor, value, delay, t in zip(*columns, strict=True):
            previous_count = counts[sensor]
            self._validator.validate([Sample(sensor, value, delay)], t)
            sample = (sensor, t - delay, value)
            if counts[sensor] > previous_count:
                self._recently_frozen.add(sample)
            invalid.append(sample in self._recently_frozen)
        oldest = batch.periods.stop - max(self._max_delays)
        self._recently_frozen = {sample for sample in self._recently_frozen if sample[1] >= oldest}
        return np.array(invalid, dtype=bool)
