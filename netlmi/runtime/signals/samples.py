"""The samples that a caller passes to the predictor."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from netlmi.core.arrays import Floats
from netlmi.errors import InputError

_MIN_FRACTION = 1e-9  # of a period; a smaller one is the rounding error of a whole delay
_MAX_TIME_TOLERANCE = 1e-3  # of a period
_FORMAT = "packets must be a list of (sensor, value, delay) or (sensor, value, delay, noise_rms)"
_UNSET: Any = None  # an array that its stage has not set yet

# The sensor, the value, the delay in periods and, optionally, this sample's noise RMS.
type Packet = tuple[str, float, float] | tuple[str, float, float, float | None]


@dataclass(slots=True, eq=False)
class Sample:
    """One reading. Each stage of a step fills in its own fields."""

    # From the caller:
    sensor: int
    reading: float
    delay: int  # the nearest whole number of periods; it grows while the sample is pending
    fraction: float = 0.0  # the true delay less `delay`, from −½ to ½
    stated_noise_rms: float | None = None
    is_regular: bool = True  # False if it has a fraction, a stated noise or an input error
    # From the validator:
    timestamp: int = 0
    value: float = 0.0  # decorrelated, and without the offset and the feedthrough
    noise_rms: float = 0.0  # of `value`
    input_error: float = 0.0  # the most that unknown inputs add to `value`
    # From the measurement model:
    row: Floats = _UNSET  # H
    input_effect: float = 0.0  # the part of `value` that known inputs explain
    lag_input_error: float = 0.0  # the uncertainty of `input_effect`
    interpolation_rms: float = 0.0  # what the disturbances within the period add
    # From the estimator:
    innovation: float = 0.0
    variance: float = 0.0  # of the innovation for white signals; 0 if it is unknown
    # From the gate:
    is_rejected: bool = False
    jump: float = 0.0  # the size of an innovation that is accepted as a jump of the state
    # From the Kalman filter:
    noise_variance: float = 0.0  # without the part that `correlated_fraction` describes
    correlated_fraction: float = 0.0  # of the last period's disturbance, which it has not seen
    cross_covariance: Floats = _UNSET
    # From the monitor:
    excess_variance: float = 0.0  # what known errors outside the design add to `variance`
    is_ambiguous: bool = False  # whether an angle's innovation may be wrong by whole turns


class Innovation(NamedTuple):
    """A sample less its prediction, before it was applied.

    Attributes
    ----------
    sensor : str
        The sensor's name.
    value : float
        The innovation, in the sensor's unit.
    std : float or None
        The standard deviation that was expected of it. None for a sample that has no weight.
    rejected : bool
        Whether the gate rejected the sample.
    delay : int
        The sample's age in periods.
    reading : float
        The sample, as it was given.
    """

    sensor: str
    value: float
    std: float | None
    rejected: bool
    delay: int
    reading: float


def parse_packets(packets: Iterable[Any], sensor_indices: dict[str, int]) -> list[Sample]:
    """Convert one period's packets to samples, or raise InputError."""
    try:
        packets = iter(packets)
    except TypeError:
        raise InputError(f"{_FORMAT}, not {packets!r}") from None
    samples = []
    for packet in packets:
        try:
            if len(packet) == 3:
                name, reading, delay = packet
                noise_rms = None
            else:
                name, reading, delay, noise_rms = packet
            if noise_rms is None and type(delay) is int and type(reading) is float:
                samples.append(Sample(sensor_indices[name], reading, delay))
            else:
                samples.append(_convert_packet(sensor_indices[name], reading, delay, noise_rms))
        except KeyError:
            names = ", ".join(map(repr, sensor_indices))
            raise InputError(f"unknown sensor {name!r}; the bank has {names}") from None
        except InputError:
            raise
        except TypeError, ValueError, OverflowError:
            raise InputError(f"{_FORMAT}, but one entry is {packet!r}") from None
    return samples


def _convert_packet(sensor: int, reading: Any, delay: Any, noise_rms: Any) -> Sample:
    """Accept any real types. The reading becomes NaN if any of the numbers is not finite."""
    try:
        reading = float(reading) if math.isfinite(reading) else math.nan
    except OverflowError:
        reading = math.nan
    if noise_rms is not None:
        if noise_rms < 0:
            raise InputError(f"a sample's noise RMS cannot be negative, but one is {noise_rms!r}.")
        noise_rms = float(noise_rms)
        if not math.isfinite(noise_rms * noise_rms):
            return Sample(sensor, math.nan, 0)
    fraction = 0.0
    if not isinstance(delay, int):
        if not math.isfinite(delay):
            return Sample(sensor, math.nan, 0)
        exact_delay = float(delay)
        delay = math.floor(exact_delay + 0.5)  # a half rounds up, to the longer delay
        if abs(exact_delay - delay) >= _MIN_FRACTION:
            fraction = exact_delay - delay
    sample = Sample(sensor, reading, int(delay))
    if fraction or noise_rms is not None:
        sample.fraction = fraction
        sample.stated_noise_rms = noise_rms
        sample.is_regular = False
    return sample


def delay_from_seconds(stamp: float, now: float, period: float, *, exact: bool = False) -> float:
    """The delay in periods of a sample with a time stamp in seconds.

    Parameters
    ----------
    stamp : float
        When the sample was taken.
    now : float
        The time that the step estimates, on the same clock.
    period : float
        The estimator's period.
    exact : bool, optional
        If true, the fraction of a period is kept. `Predictor.step` then compares the sample with
        the reading predicted for its own instant.

    Returns
    -------
    int or float
        (now − stamp) / period, rounded to the nearest int unless `exact`; a half rounds up, to
        the longer delay. It is negative for a stamp from the future, and NaN for a time that is not
        finite. `Predictor.step` drops and counts both.

    Examples
    --------
    >>> from netlmi.runtime import delay_from_seconds
    >>> delay_from_seconds(stamp=12.27, now=12.5, period=0.1)
    2
    >>> round(delay_from_seconds(stamp=12.27, now=12.5, period=0.1, exact=True), 3)
    2.3
    """
    if period is None or not 0 < period < math.inf:
        raise InputError(f"period must be a positive number of seconds, not {period!r}")
    periods = (now - stamp) / period
    if not math.isfinite(periods):
        return math.nan
    # 0.15 / 0.1 is 1.4999999999999998, so a half is recognised within the rounding of the times.
    tolerance = min(4 * math.ulp(max(abs(now), abs(stamp))) / period, _MAX_TIME_TOLERANCE)
    whole = math.floor(periods + 0.5 + tolerance)
    if not exact or abs(periods - whole) <= tolerance:
        return whole
    return max(periods, whole - 0.5)
