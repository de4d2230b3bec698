"""Verification that a bank's silence limits cover its lossy links, and its deadbands its spec.

The loss limit is not derived again. It is read back from the limits that the proof uses, and its
probability is computed from the link's Markov chain.
"""

import math

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.bank.links import compute_mean_time_between_outages, get_max_lost
from netlmi.errors import VerificationError
from netlmi.spec.data import Sensor, Spec

_TOLERANCE = 1e-8  # relative


def check_links(bank: Bank, spec: Spec) -> None:
    """Require the outages of `bank` to be as rare as `spec` demands, and as the bank states."""
    indices = [bank.model.sensors.index(packet[0]) for packet in spec.network.packets]
    stated_limits = get_max_lost(bank)
    probability = outage_rate = 0.0
    for index in indices:
        sensor = spec.sensors[index]
        if not sensor.loss_probability:
            continue
        assert sensor.rate and spec.plant.period
        spacing = _get_timestamp_limit(bank, index) * spec.plant.period * sensor.rate
        max_lost = stated_limits.get(sensor.name, -1)
        if not 0 < max_lost + 1 <= spacing * (1 + _TOLERANCE):
            raise VerificationError(
                f"the silence limit of {sensor.name} does not cover its max_lost of {max_lost}"
            )
        in_outage, outage_begins = _compute_outage_probabilities(sensor, max_lost)
        probability += in_outage
        outage_rate += sensor.rate * outage_begins
    if probability > spec.design.outage_probability * (1 + _TOLERANCE):
        raise VerificationError(
            f"the links exceed max_lost with the probability {probability:.6g}, but "
            f"design.outage_probability is {spec.design.outage_probability:.6g}"
        )
    stated_seconds = compute_mean_time_between_outages(bank) or math.inf
    if outage_rate and stated_seconds * outage_rate > 1 + _TOLERANCE:
        raise VerificationError(
            f"the bank states mean_time_between_outages = {stated_seconds:.9g} s, but it is "
            f"{1 / outage_rate:.9g} s"
        )


def _get_timestamp_limit(bank: Bank, index: int) -> int:
    """Return the periods between timestamps that the proof covers for the sensor `index`."""
    if isinstance(bank.design, HorizonDesign):
        return int(bank.design.sample_limits[index])
    jitter = np.ptp(np.flatnonzero(bank.schedule.delays[index]))
    return int(bank.schedule.max_silence[index] - jitter)


def _compute_outage_probabilities(sensor: Sensor, max_lost: int) -> tuple[float, float]:
    """Return the probabilities that a sample is in an outage, and that it is its first."""
    p = sensor.loss_probability or 0.0
    recovery = 1 / sensor.mean_burst_length if sensor.mean_burst_length else 1 - p
    in_outage = p  # the last 1 + k samples are lost, after k iterations
    for _ in range(max_lost):
        in_outage -= in_outage * recovery
    return in_outage, in_outage * recovery  # in the steady state, as many begin as end


def check_deadbands(bank: Bank, spec: Spec) -> None:
    """Require the deadbands of `bank` to be the rules that `spec` gives its sensors."""
    rules = bank.deadbands
    has_deadbands = any(sensor.deadband is not None for sensor in spec.sensors)
    if rules is None or not has_deadbands:
        is_consistent = rules is None and not has_deadbands
    else:
        rows = zip(rules.width, rules.interval, rules.heartbeat, strict=False)
        is_consistent = len(rules.width) == len(spec.sensors) and all(
            _is_rule_of(sensor, spec.plant.period or 0.0, *row)
            for sensor, row in zip(spec.sensors, rows, strict=False)
        )
    if not is_consistent:
        raise VerificationError(
            "deadbands does not match the bank's stored spec. Restore the file, or design the "
            "bank again"
        )


def _is_rule_of(sensor: Sensor, period: float, width: float, interval: int, heartbeat: int) -> bool:
    if sensor.deadband is None:
        return not (width or interval or heartbeat)
    assert sensor.rate and sensor.heartbeat
    return (
        width == sensor.deadband
        and math.isclose(interval * period * sensor.rate, 1, rel_tol=_TOLERANCE)
        and heartbeat % interval == 0
        and heartbeat - interval < sensor.heartbeat <= heartbeat
    )
