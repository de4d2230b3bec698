"""The number of each sensor's samples that were applied, or dropped for each reason."""

import math
from collections.abc import Sequence

from netlmi.runtime.signals.samples import Sample

MIN_SAMPLES_FOR_WARNING = 20
MAX_SURPLUS = 20  # superseded samples for each applied one, before they count as lost
TIMEOUT_INTERVALS = 10  # of a sensor's mean interval, after which its last sample is out of date

LOSSES = ("too_old", "future", "not_finite", "rejected", "superseded", "invalid")
SENSOR_COUNTERS = (
    *("received", "applied", "pending", "superseded", "too_old", "future", "not_finite"),
    *("held", "out_of_order", "duplicates", "rejected", "invalid"),
)
COUNTERS = (
    *("periods", "updates", "received", "applied", "pending", "superseded", "too_old", "future"),
    *("not_finite", "held", "out_of_order", "missed_deadlines", "overflows", "duplicates"),
    *("rejected", "invalid"),
)
_LOSS_REASONS = {
    "too_old": "they were older than its largest delay, {max_delay}, before an update could use "
    "them. Check its clock and the unit of its stamps (clock_offset corrects a constant error), or "
    "design for longer delays. If they are only late copies, nothing is lost",
    "future": "their stamps lie in the future, so its clock is ahead. Correct the clock, or give "
    "the sensor a negative clock_offset",
    "not_finite": "they were NaN or infinite. Check the sensor",
    "rejected": "the gate refused them. Check the model and its noise_rms, or widen the gate",
    "superseded": "newer ones came before an update could use them. Design with a shorter period, "
    "shorter gaps, or the patterns and packets that really occur. The online filter uses up to 16 "
    "samples of a sensor for each period",
    "invalid": "they were outside its valid range, or past its max_repeats. Check the sensor",
}


class SampleCounters:
    """Each counter is a list with an entry for each sensor."""

    def __init__(
        self, sensors: Sequence[str], max_delays: Sequence[int], min_timeouts: Sequence[int]
    ) -> None:
        self.sensors = sensors
        self._max_delays = max_delays
        self._min_timeouts = min_timeouts
        self.counts = {name: [0] * len(sensors) for name in SENSOR_COUNTERS if name != "pending"}
        self.received = self.counts["received"]
        self._applied = self.counts["applied"]
        self.newest_timestamps = [-math.inf] * len(sensors)  # of the applied samples
        self._warned_sensors: set[int] = set()
        self.new_warnings: list[str] = []  # that the step has yet to issue

    def count_applied(self, samples: list[Sample]) -> None:
        """Count these samples as applied."""
        newest_timestamps = self.newest_timestamps
        for sample in samples:
            sensor = sample.sensor
            self._applied[sensor] += 1
            if sample.timestamp < newest_timestamps[sensor]:
                self.counts["out_of_order"][sensor] += 1
            else:
                newest_timestamps[sensor] = sample.timestamp

    def count_lost(self, sensor: int, reason: str) -> None:
        """Count a dropped sample, and queue a warning when most of the sensor's are lost."""
        self.counts[reason][sensor] += 1
        if sensor in self._warned_sensors or 2 * self._applied[sensor] >= self.received[sensor]:
            return
        if message := self._describe_losses(sensor):
            self._warned_sensors.add(sensor)
            self.new_warnings.append(message)

    def compute_timeout(self, sensor: int, time: int) -> int:
        """Return the number of periods for which a sample represents its sensor's condition."""
        mean_interval = time // max(self.received[sensor], 1)
        return max(TIMEOUT_INTERVALS * mean_interval, self._min_timeouts[sensor])

    def find_main_loss(self, sensor: int) -> str | None:
        """Return the most frequent reason, if most of the sensor's samples were lost."""
        losses = self._get_losses(sensor)
        lost = sum(losses.values())
        applied = self._applied[sensor]
        if lost + applied < MIN_SAMPLES_FOR_WARNING or lost <= applied:
            return None
        return max(losses, key=losses.__getitem__)

    def list_warnings(self) -> list[str]:
        """Return a message for each sensor that has lost most of its samples."""
        return list(filter(None, map(self._describe_losses, range(len(self.sensors)))))

    def _describe_losses(self, sensor: int) -> str | None:
        if (main_loss := self.find_main_loss(sensor)) is None:
            return None
        lost = sum(self._get_losses(sensor).values())
        total = lost + self._applied[sensor]
        reason = _LOSS_REASONS[main_loss].format(max_delay=self._max_delays[sensor])
        name = self.sensors[sensor]
        return f"sensor {name} lost {lost:,} of {total:,} samples, mostly because {reason}."

    def _get_losses(self, sensor: int) -> dict[str, int]:
        """Duplicates are not losses, and neither is the moderate surplus of a fast sensor."""
        losses = {reason: self.counts[reason][sensor] for reason in LOSSES}
        surplus = losses["superseded"] - self.counts["duplicates"][sensor]
        is_excessive = surplus > MAX_SURPLUS * (1 + self._applied[sensor])
        return losses | {"superseded": surplus if is_excessive else 0}

    def sum_counts(self, sensors: slice = slice(None)) -> dict[str, int]:
        """Return each of `SENSOR_COUNTERS`, summed over a slice of the sensors."""
        sums = {name: sum(counts[sensors]) for name, counts in self.counts.items()}
        sums["pending"] = sums["received"] - sums["applied"] - sum(sums[name] for name in LOSSES)
        return {name: sums[name] for name in SENSOR_COUNTERS}
