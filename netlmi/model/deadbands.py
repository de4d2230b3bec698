"""Construction of a spec's `Deadbands`."""

import math

import numpy as np

from netlmi.bank.parts.deadbands import Deadbands
from netlmi.spec.data import Spec
from netlmi.spec.derived.timestamps import compute_sample_interval


def build_deadbands(spec: Spec) -> Deadbands | None:
    """Build the send-on-change rules of `spec`, or return None if no sensor has a deadband.

    A heartbeat is rounded up to a multiple of the sample interval.
    """
    if all(sensor.deadband is None for sensor in spec.sensors):
        return None
    intervals = np.zeros(len(spec.sensors), dtype=np.int64)
    heartbeats = np.zeros_like(intervals)
    for i, sensor in enumerate(spec.sensors):
        if sensor.deadband is not None:
            assert sensor.rate and sensor.heartbeat and spec.plant.period
            interval = compute_sample_interval(sensor.rate, spec.plant.period)
            assert interval
            intervals[i] = interval
            heartbeats[i] = math.ceil(sensor.heartbeat / interval) * interval
    widths = np.array([sensor.deadband or 0.0 for sensor in spec.sensors])
    return Deadbands(widths, intervals, heartbeats)
