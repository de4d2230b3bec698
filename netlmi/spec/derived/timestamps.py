"""The maximum interval between the timestamps of a sensor's consecutive samples."""

import math

from netlmi.spec.data import Sensor


def compute_sample_interval(rate: float, period: float) -> int | None:
    """Return the periods between two samples at `rate`, or None unless that is an integer."""
    interval = 1 / rate / period
    return round(interval) if math.isclose(interval, round(interval), rel_tol=1e-12) else None


def compute_max_sample_interval(rate: float, max_lost: int, period: float) -> int:
    """Compute the maximum number of periods between the timestamps of two received samples.

    The sensor samples at `rate` and loses at most `max_lost` consecutive samples. Timestamps are
    rounded to multiples of `period`, so an interval of x periods becomes at most ⌈x⌉.
    """
    periods = (max_lost + 1) / rate / period
    return max(math.ceil(float(f"{periods:.12g}")), 1)  # round first, so 0.3 / 0.1 gives 3


def compute_timestamp_limit(sensor: Sensor, period: float | None) -> int | None:
    """Compute the maximum timestamp interval of `sensor` in periods; None if it is unbounded."""
    if sensor.rate is not None and period is not None:
        return compute_max_sample_interval(sensor.rate, sensor.max_lost or 0, period)
    if sensor.max_silence is None:
        return None
    # `max_silence` limits arrival times, and the longest delay may be followed by the shortest.
    return sensor.max_silence + sensor.delays[-1] - sensor.delays[0]
