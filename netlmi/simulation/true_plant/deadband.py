"""The send-on-change rule of the sensors that have a deadband."""

import math

import numpy as np

from netlmi.bank.parts.deadbands import Deadbands
from netlmi.core.arrays import Floats


class DeadbandSender:
    """Decides which samples are sent. A sensor does not know which of its messages are lost."""

    def __init__(self, deadbands: Deadbands) -> None:
        self._deadbands = deadbands
        self.sensors: list[int] = np.flatnonzero(deadbands.interval).tolist()
        self.sample_counts = dict.fromkeys(self.sensors, 0)
        self.message_counts = dict.fromkeys(self.sensors, 0)
        # The timestamp and the reading of each sensor's last message.
        self._last_messages = dict.fromkeys(self.sensors, (-math.inf, 0.0))

    def select_messages(self, readings: Floats, start: int) -> Floats:
        """Return `readings` with NaN for all that are not sent. Row k has the time `start` + k."""
        messages = np.full_like(readings, np.nan)
        for sensor in self.sensors:
            width = self._deadbands.width.item(sensor)
            interval = self._deadbands.interval.item(sensor)
            heartbeat = self._deadbands.heartbeat.item(sensor)
            last_timestamp, last_reading = self._last_messages[sensor]
            for row in range(-start % interval, len(readings), interval):
                reading = readings.item(row, sensor)
                is_heartbeat_due = start + row + interval - last_timestamp > heartbeat
                self.sample_counts[sensor] += 1
                if is_heartbeat_due or abs(reading - last_reading) > width:
                    messages[row, sensor] = last_reading = reading
                    last_timestamp = start + row
                    self.message_counts[sensor] += 1
            self._last_messages[sensor] = last_timestamp, last_reading
        return messages
