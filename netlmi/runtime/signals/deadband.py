"""Turns the silence of a sensor that sends only on change into samples.

Silence at a sample instant means that the reading is within the deadband of the last message. That
is known once the instant is the sensor's largest delay old.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from netlmi.bank.parts.deadbands import Deadbands
from netlmi.core.arrays import Floats
from netlmi.runtime.signals.samples import Sample


def compute_gain_noise_rms(deadbands: Deadbands | None, noise_rms: Floats) -> Floats:
    """Return the noise RMS for the Kalman gain, in which an unsent change is uniformly distributed.

    `noise_rms` is the model's, which includes the whole width of the deadband.
    """
    if deadbands is None:
        return noise_rms
    return np.hypot(noise_rms - deadbands.width, deadbands.width / np.sqrt(3))


@dataclass(slots=True)
class _Channel:
    """One sensor's messages. All but `pending` describe the time `max_delay` periods ago."""

    interval: int
    heartbeat: int
    max_delay: int
    pending: dict[int, tuple[float, float]] = field(default_factory=dict)  # by timestamp
    message: tuple[float, float] | None = None  # the last reading and fraction, while they hold
    message_timestamp: int = -(2**62)


class ReadingRepeater:
    """The state of all sensors with a deadband, in one run."""

    def __init__(self, deadbands: Deadbands, max_delays: Sequence[int]) -> None:
        limits = zip(deadbands.interval.tolist(), deadbands.heartbeat.tolist(), strict=True)
        self._channels = {
            sensor: _Channel(interval, heartbeat, max_delays[sensor])
            for sensor, (interval, heartbeat) in enumerate(limits)
            if heartbeat
        }
        self.overdue_sensors: list[int] = []  # whose heartbeat is late in the last period
        self.failed_sensors: list[int] = []  # whose repeats proved unfounded in the last period

    def create_repeats(self, samples: list[Sample], time: int) -> list[Sample]:
        """Receive the unvalidated `samples` of the period `time`, and return its repeats.

        A heartbeat may be one sample interval late, for jitter, before its sensor has failed.
        """
        self.overdue_sensors, self.failed_sensors = [], []
        for sample in samples:
            if channel := self._channels.get(sample.sensor):
                timestamp = time - sample.delay
                if 0 <= sample.delay <= channel.max_delay:
                    channel.pending[timestamp] = sample.reading, sample.fraction
                elif timestamp > channel.message_timestamp:  # a change that cannot be used
                    self._report_failure(sample.sensor)
        repeats = []
        for sensor, channel in self._channels.items():
            timestamp = time - channel.max_delay
            silence = timestamp - channel.message_timestamp
            if timestamp in channel.pending:
                channel.message = channel.pending.pop(timestamp)
                channel.message_timestamp = timestamp
            elif silence >= channel.heartbeat + channel.interval:
                self._report_failure(sensor)
            elif silence >= channel.heartbeat:
                self.overdue_sensors.append(sensor)
            elif channel.message and silence % channel.interval == 0:
                reading, fraction = channel.message
                repeats.append(
                    Sample(sensor, reading, channel.max_delay, fraction, None, not fraction)
                )
        return repeats

    def _report_failure(self, sensor: int) -> None:
        if self._channels[sensor].message:
            self._channels[sensor].message = None
            self.failed_sensors.append(sensor)
