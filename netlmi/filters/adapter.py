"""An adapter that gives the vector-reading filters the Predictor's `step(packets, u)`."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.filters.estimate import Estimate
from netlmi.filters.fixed_gain import FixedGainFilter
from netlmi.filters.flagged import FlaggedFilter
from netlmi.filters.random_delay import RandomDelayFilter
from netlmi.filters.unordered import UnorderedPacketFilter
from netlmi.model.frame import build_frame
from netlmi.model.plant import ExtendedPlant
from netlmi.runtime.signals.validator import ReadingCheck
from netlmi.spec.data import Spec

_KALMAN_HINT = "The kalman estimator accepts any traffic."


class Sample(NamedTuple):
    """One sensor's value minus its offset, and its delay."""

    value: float
    delay: int


class Reading(NamedTuple):
    """One period's samples, converted to the arguments of a filter's `step`."""

    arguments: dict[str, Any]  # keyword arguments
    used_count: int


type SamplesBySensor = dict[str, list[Sample]]
type ReadingBuilder = Callable[[SamplesBySensor], Reading]


class PacketAdapter:
    """Converts each period's packets to a filter's reading. The first step is t = 0."""

    def __init__(
        self,
        spec: Spec,
        plant: ExtendedPlant,
        wrapped_filter: RandomDelayFilter | FixedGainFilter | UnorderedPacketFilter | FlaggedFilter,
        reading_builder: ReadingBuilder,
    ) -> None:
        frame = build_frame(spec) or Frame.neutral(plant)
        if frame.turn.any():
            raise InputError(
                "This filter cannot take an angle, or a reading that wraps. "
                "Use the kalman estimator."
            )
        self.wrapped_filter = wrapped_filter
        self.system = wrapped_filter.system
        self.state = self.system.m0
        self.covariance = self.system.P0
        self.counters = {"delivered": 0, "superseded": 0, "not_finite": 0}
        if frame.drops_readings:
            self.counters["invalid"] = 0
        self._build_reading = reading_builder
        self._reading_check = ReadingCheck(frame)
        self._sensor_indices = {
            name: sensor_index for sensor_index, name in enumerate(plant.sensors)
        }
        self._offsets = frame.offset.tolist()
        self._output_offset = frame.output_offset
        self._Cy = plant.Cy

    def step(
        self, packets: Iterable[tuple[str, float, int]] = (), u: ArrayLike | None = None
    ) -> Floats:
        """Process one period's (sensor, value, delay) `packets` and input `u`; return outputs."""
        samples, drop_counts = self._validate_packets(packets)
        try:
            reading = self._build_reading(samples)
        except InputError as error:
            if not drop_counts["invalid"]:
                raise
            reason = "A reading was outside its valid range, or past its max_repeats."
            raise InputError(f"{reason} {error}") from None
        estimate: Estimate = self.wrapped_filter.step(**reading.arguments, u=u)

        self.state = estimate.x
        self.covariance = estimate.P
        self.counters["delivered"] += reading.used_count
        self.counters["superseded"] += sum(map(len, samples.values())) - reading.used_count
        for reason, count in drop_counts.items():
            self.counters[reason] += count
        return self._Cy @ estimate.x + self._output_offset

    def _validate_packets(
        self, packets: Iterable[tuple[str, float, int]]
    ) -> tuple[SamplesBySensor, Counter[str]]:
        """Return the valid samples of `packets`, and the number dropped for each reason."""
        samples: SamplesBySensor = {name: [] for name in self._sensor_indices}
        drop_counts: Counter[str] = Counter()
        for sensor, value, delay in packets:
            sensor_index = self._sensor_indices[sensor]
            sample = Sample(value - self._offsets[sensor_index], delay)
            if not math.isfinite(value):
                drop_counts["not_finite"] += 1
            elif not self._reading_check.check_reading(sensor_index, value):
                drop_counts["invalid"] += 1
            else:
                samples[sensor].append(sample)
        return samples, drop_counts


def build_single_reading(samples: SamplesBySensor) -> Reading:
    """Build a reading from `samples`, which must hold one value per sensor. Ignore delays."""
    for sensor, sensor_samples in samples.items():
        if len(sensor_samples) != 1:
            raise InputError(
                f"The random-delay filters need one value from each sensor in every period, but "
                f"{sensor} has {len(sensor_samples)}. {_KALMAN_HINT}"
            )
    values = [sensor_samples[0].value for sensor_samples in samples.values()]
    return Reading({"y": values}, used_count=len(values))


def build_unordered_reading(samples: SamplesBySensor) -> Reading:
    """Group `samples` into packets of one value per sensor.

    The filter uses only the packets' sum, so the grouping does not affect the estimate.
    """
    counts = {sensor: len(sensor_samples) for sensor, sensor_samples in samples.items()}
    if len(set(counts.values())) > 1:
        description = ", ".join(f"{sensor} has {count}" for sensor, count in counts.items())
        raise InputError(
            f"The unordered filter needs equally many values from each sensor, but {description}. "
            + _KALMAN_HINT
        )
    packets = [
        [sample.value for sample in packet] for packet in zip(*samples.values(), strict=True)
    ]
    return Reading({"packets": packets}, used_count=sum(counts.values()))


def build_flagged_reading(samples: SamplesBySensor) -> Reading:
    """Build a reading from each sensor's newest of `samples`, which must have equal delays.

    If a sensor has two samples with the same delay, the first is used.
    """
    newest_samples = [
        min(sensor_samples, key=lambda sample: sample.delay)
        for sensor_samples in samples.values()
        if sensor_samples
    ]
    if not newest_samples:
        return Reading({"flag": "missing"}, used_count=0)
    delay = newest_samples[0].delay
    if len(newest_samples) < len(samples) or any(
        sample.delay != delay for sample in newest_samples
    ):
        raise InputError(
            "The flagged filter needs a sample from every sensor, all with the same delay. "
            + _KALMAN_HINT
        )
    if delay not in (0, 1):
        raise InputError(
            f"The flagged filter takes the delays 0 and 1, not {delay}. {_KALMAN_HINT}"
        )
    flag = "late" if delay else "fresh"
    values = [sample.value for sample in newest_samples]
    return Reading({"flag": flag, "y": values}, used_count=len(values))
