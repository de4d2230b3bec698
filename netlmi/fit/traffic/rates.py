"""The conversion of observed traffic to a `rate` and a `max_lost` for each regular sensor."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.diagnostics.traffic import SensorGroup
from netlmi.fit.partial_spec import NO_TIMING, PartialSpec
from netlmi.fit.traffic.links import choose_link_keys, measure_link
from netlmi.fit.traffic.observed import ObservedTraffic
from netlmi.replay.silences import compute_min_max_lost
from netlmi.spec import Spec
from netlmi.spec.data import Sensor
from netlmi.spec.derived.timestamps import compute_max_sample_interval

_MIN_INTERVALS = 8
_JITTER = 0.15  # of the interval, by which a regular sensor's stamps may be off
_MIN_REGULAR_FRACTION = 0.9  # of intervals that are multiples of the typical one
_MIN_ROUNDED_INTERVAL = 2.5  # periods; above it, integer stamps may be off by one
_RATE_SNAP_TOLERANCE = 2e-3  # relative; snaps to two digits or whole periods


def estimate_rate(stamps: Floats, period: float) -> float | None:
    """Return the rate in hertz for `stamps` in periods, or None if they are irregular."""
    intervals = np.diff(np.unique(stamps))
    if len(intervals) < _MIN_INTERVALS:
        return None
    typical_interval = np.quantile(intervals, 0.5, method="lower")
    typical_interval = intervals[np.round(intervals / typical_interval) == 1].mean()
    multiples = np.maximum(np.round(intervals / typical_interval), 1)
    tolerance = float(_JITTER * typical_interval)
    if typical_interval > _MIN_ROUNDED_INTERVAL and not (stamps % 1).any():
        tolerance = max(tolerance, 0.9)
    on_time = np.abs(intervals - multiples * typical_interval) <= tolerance
    if on_time.mean() < _MIN_REGULAR_FRACTION:
        return None
    rate = multiples[on_time].sum() / intervals[on_time].sum() / period
    whole_periods = max(round(1 / rate / period), 1)
    round_rates = (float(f"{rate:.2g}"), 1 / (whole_periods * period))
    nominal = min(round_rates, key=lambda candidate: float(f"{abs(candidate / rate - 1):.9f}"))
    return nominal if abs(nominal - rate) < _RATE_SNAP_TOLERANCE * rate else _round_down(rate)


def apply_rates(
    spec: Spec, partial_spec: PartialSpec, traffic: ObservedTraffic, *, for_graph: bool
) -> Spec:
    """Set a rate in `spec` for each packet that had one, or is regular without `max_silence`.

    A graph of scenarios limits the arrivals, so it must also allow for the wait for the first one.
    """
    sensors = list(spec.sensors)
    for packet in traffic.delays:
        if packet[0] not in partial_spec.deadband_sensors:
            timing = _fit_packet_timing(packet, spec, partial_spec, traffic, for_graph)
            for i in packet:
                sensors[i] = replace(sensors[i], **timing)
    for i in partial_spec.deadband_sensors:  # a log shows neither their rate nor their losses
        original = partial_spec.original_spec.sensors[i]
        sensors[i] = replace(sensors[i], **{key: getattr(original, key) for key in NO_TIMING})
    return replace(spec, sensors=tuple(sensors))


def _fit_packet_timing(
    packet: SensorGroup,
    spec: Spec,
    partial_spec: PartialSpec,
    traffic: ObservedTraffic,
    for_graph: bool,
) -> dict[str, Any]:
    """Return a packet's `rate` with its link or its `max_lost`, or nothing if it has no rate."""
    period = spec.plant.period
    original_sensors: list[Sensor] = [partial_spec.original_spec.sensors[i] for i in packet]
    user_rate = min((sensor.rate for sensor in original_sensors if sensor.rate), default=None)
    specifies_link = partial_spec.specifies_link(packet)
    has_other_form = partial_spec.states_gaps or partial_spec.has_timer(packet)
    if period is None or (has_other_form and not (user_rate or specifies_link)):
        return {}
    rate = estimate_rate(traffic.stamps[packet], period) or user_rate
    if rate is None:
        return {}
    if user_rate and abs(rate - user_rate) <= _JITTER * user_rate:
        rate = user_rate
    if specifies_link:  # the validation of the spec derives max_lost
        link = measure_link(traffic.timely_stamps[packet], rate, period)
        return {"rate": rate, **choose_link_keys(link, traffic.margin)}
    jitter = len(traffic.delays[packet]) - 1
    spacing = traffic.spacings[packet]
    if for_graph:
        spacing = max(spacing, traffic.silences[packet] - jitter)
    max_lost = compute_min_max_lost(spacing, rate, period)
    # A slightly late stamp lowers the rate, and does not count as a lost sample.
    slowest = max_lost / spacing / period
    if max_lost and spacing % max_lost:  # an interval of whole periods stays exact
        slowest = _round_down(slowest)
    if slowest >= rate / (1 + _JITTER / max(max_lost, 1)) and not traffic.margin:
        rate = slowest
        max_lost -= 1
    max_silence = compute_max_sample_interval(rate, max_lost, period) + jitter
    return {"rate": rate, "max_lost": max_lost, "max_silence": max_silence}


def _round_down(rate: float) -> float:
    """Round `rate` down to three significant digits."""
    step = 10.0 ** (math.floor(math.log10(rate)) - 2)
    return float(f"{math.floor(rate / step + 1e-9) * step:.3g}")
