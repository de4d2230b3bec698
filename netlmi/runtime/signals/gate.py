"""The innovation gate, which rejects outliers a packet at a time.

A run of outliers means that the sensor is broken, or that the estimate is wrong. The gate keeps
rejecting while redundant sensors agree with the estimate. Otherwise it accepts a jump of the state.
"""

import math
from collections.abc import Callable, Sequence

from netlmi.runtime.faults import REFUSED, TRAFFIC
from netlmi.runtime.plant.redundancy import Redundancy
from netlmi.runtime.signals.samples import Sample
from netlmi.runtime.signals.validator import SampleValidator

# Consecutive outliers before a jump is accepted. Fixed gains soon lose their certificate.
MAX_OUTLIERS_FIXED_GAIN = 5
MAX_OUTLIERS_KALMAN = 10
RECOVERY_SAMPLES = 5  # that must fit after a forced acceptance, before `refused` is cleared


def describe_gate_assumption(width: float) -> str:
    """Return what the bounds additionally assume with a gate of this width."""
    return (
        f"The gate refuses innovations above {width:g} standard deviations, so the bounds also "
        "assume that no noise or disturbance has heavier tails than a Gaussian's. A rare, large "
        "disturbance is refused at first like an outlier, and the error can then be well above "
        "the bounds. The fault 'refused' is raised for that time."
    )


def group_by_packet(samples: list[Sample], packets: Sequence[int]) -> list[list[Sample]]:
    """Group samples by packet and timestamp, with no sensor twice in a group."""
    groups: dict[tuple[int, int, int], list[Sample]] = {}
    ranks: dict[tuple[int, int], int] = {}
    for sample in samples:
        key = sample.sensor, sample.timestamp
        rank = ranks[key] = ranks.get(key, -1) + 1
        groups.setdefault((packets[sample.sensor], sample.timestamp, rank), []).append(sample)
    return list(groups.values())


class Gate:
    """The state of the gate for each sensor."""

    def __init__(
        self,
        width: float,
        *,
        validator: SampleValidator,
        redundancy: Redundancy,
        compute_variance: Callable[[Sample], float],
        packets: Sequence[int],
        rounding: float,
        max_outliers: int,
    ) -> None:
        """`width` is in standard deviations."""
        self._width = width
        self._validator = validator
        self.redundancy = redundancy
        self._compute_variance = compute_variance
        self.packets = packets
        self._rounding = rounding
        self._max_outliers = max_outliers
        self._outlier_counts = [0] * len(packets)
        self._is_open = [False] * len(packets)  # from a jump until a sample fits well
        self._recovery_counts = [0] * len(packets)  # samples that must yet fit
        self.tests: list[tuple[Sample, float, float]] | None = None  # a log, if one is assigned

    def distrust_estimate(self) -> None:
        """Accept each sensor's next outlier as a jump, unless one of its samples fits first."""
        self._outlier_counts = [self._max_outliers] * len(self.packets)

    def compute_limit(self, sample: Sample) -> float:
        """Return the largest innovation of this sample that passes."""
        std = math.sqrt(self._compute_variance(sample))
        return self._width * std + self._rounding * abs(sample.value)

    def check_packet(self, packet: list[Sample], time: int, is_overdue: bool = False) -> bool:
        """Return whether to apply a packet whose innovations are set. Mark any jump in it.

        If the update `is_overdue`, it is not delayed for a run of outliers.
        """
        outliers = []
        for sample in packet:
            size, limit = abs(sample.innovation), self.compute_limit(sample)
            if self.tests is not None:
                self.tests.append((sample, size, limit))
            if size > limit:
                outliers.append(sample)
            elif self._outlier_counts[sample.sensor] or self._recovery_counts[sample.sensor]:
                self._record_fit(sample.sensor, time, fits_well=size <= limit / 2)
        if not outliers:
            return True
        is_accepted = all(self._must_accept(sample.sensor, time, is_overdue) for sample in outliers)
        for sample in outliers:
            self._record_outlier(sample, time, is_accepted, is_overdue)
        if not is_accepted:
            for sample in packet:
                sample.is_rejected = True
                self._validator.counters.count_lost(sample.sensor, "rejected")
        return is_accepted

    def _record_outlier(
        self, sample: Sample, time: int, is_accepted: bool, is_overdue: bool
    ) -> None:
        sensor = sample.sensor
        count = self._outlier_counts[sensor]
        is_confirmed = is_overdue and count > 0 and not self._is_open[sensor]
        if is_accepted and (count == self._max_outliers or is_confirmed):
            sample.jump = abs(sample.innovation)
            self._is_open[sensor] = True
            count = 0
        self._outlier_counts[sensor] = min(count + 1, self._max_outliers)
        recovery_count = RECOVERY_SAMPLES if is_accepted else 1
        self._recovery_counts[sensor] = max(self._recovery_counts[sensor], recovery_count)
        self._validator.add_fault(REFUSED, sensor, time)

    def _record_fit(self, sensor: int, time: int, fits_well: bool) -> None:
        # After a jump to the edge of the gate, some samples just fit. They keep the count running.
        if fits_well:
            self._outlier_counts[sensor] = 0
            self._is_open[sensor] = False
        if self._recovery_counts[sensor]:
            self._recovery_counts[sensor] -= 1
            if self._recovery_counts[sensor]:
                self._validator.add_fault(REFUSED, sensor, time)
            else:
                self._validator.faults.clear(REFUSED, sensor)

    def _must_accept(self, sensor: int, time: int, is_overdue: bool) -> bool:
        is_run = self._outlier_counts[sensor] == self._max_outliers
        if not (is_run or is_overdue or self._is_open[sensor]):
            return False
        redundant_sets = self.redundancy.find_redundant_sets(sensor)
        return not any(all(self._is_trusted(j, time) for j in group) for group in redundant_sets)

    def _is_trusted(self, sensor: int, time: int) -> bool:
        """Return whether a sensor was applied recently, and its readings have no fault."""
        counters = self._validator.counters
        if time - counters.newest_timestamps[sensor] > counters.compute_timeout(sensor, time):
            return False
        faults = self._validator.faults.list_active(time)
        return not any(index == sensor and kind != TRAFFIC for kind, index in faults)
