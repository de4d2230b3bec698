"""The loss limits of a bank's sensors and its time between outages, read from its stored spec."""

import json
import math
from typing import NamedTuple

from netlmi.bank.record import Record
from netlmi.core.links import DEFAULT_OUTAGE_PROBABILITY, Link


class LossLimit(NamedTuple):
    """The consecutive losses that a design covers for one packet that has a rate."""

    sensors: list[str]
    rate: float
    max_lost: int
    link: Link | None  # None if the spec states `max_lost`


def list_loss_limits(bank: Record) -> list[LossLimit]:
    """List the loss limits of `bank`, or none if its spec is invalid, which `verify` reports."""
    try:
        return _parse_loss_limits(bank.spec)
    except ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError:
        return []


def _parse_loss_limits(text: str) -> list[LossLimit]:
    tree = json.loads(text)
    sensors = tree["sensors"]
    lossy_packets = [
        packet
        for packet in tree["network"]["packets"]
        if sensors[packet[0]].get("loss_probability")
    ]
    limits = [
        LossLimit([name], keys["rate"], int(keys.get("max_lost", 0)), None)
        for name, keys in sensors.items()
        if keys.get("rate") and not keys.get("loss_probability")
    ]
    for packet in lossy_packets:
        keys = sensors[packet[0]]
        link = Link.from_statistics(keys["loss_probability"], keys.get("mean_burst_length"))
        allowed = tree["design"].get("outage_probability", DEFAULT_OUTAGE_PROBABILITY)
        max_lost = link.compute_max_lost(allowed / len(lossy_packets))
        limits.append(LossLimit(packet, float(keys["rate"]), max_lost, link))
    return limits


def get_max_lost(bank: Record) -> dict[str, int]:
    """Return the `max_lost` of each sensor of `bank` that has a rate, stated or derived."""
    limits = {name: limit.max_lost for limit in list_loss_limits(bank) for name in limit.sensors}
    return {name: limits[name] for name in bank.model.sensors if name in limits}


def compute_mean_time_between_outages(bank: Record) -> float | None:
    """Return the mean seconds between outages of `bank`, or None if it has no statistical link."""
    outage_rates = [
        limit.link.compute_outage_rate(limit.rate, limit.max_lost)
        for limit in list_loss_limits(bank)
        if limit.link
    ]
    if not outage_rates:
        return None
    return 1 / total_rate if (total_rate := sum(outage_rates)) else math.inf
