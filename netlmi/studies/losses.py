"""The inverse of the derivation of `max_lost`: the loss probability that a limit allows."""

from netlmi.core.formatting import format_lower_bound
from netlmi.core.links import Link
from netlmi.spec import Spec
from netlmi.spec.data import Sensor
from netlmi.spec.derived.links import get_link
from netlmi.spec.limits import MAX_SILENCE


def find_max_loss_probability(spec: Spec, sensor: Sensor, max_lost: int) -> float:
    """Return the highest `loss_probability` from which `spec` derives `max_lost` for `sensor`.

    It is rounded down to three digits, or to more if necessary. `sensor` must have a link, and
    `max_lost` must be within `find_largest_max_lost`.
    """
    allowed = _compute_allowed_outage(spec)
    burst_length = sensor.mean_burst_length
    if burst_length is None:
        exact = allowed ** (1 / (max_lost + 1))
    elif max_lost == find_largest_max_lost(spec, sensor):
        exact = burst_length / (burst_length + 1)
    else:
        exact = allowed / (1 - 1 / burst_length) ** max_lost
    for digits in range(3, 16):
        probability = float(format_lower_bound(exact * (1 + 1e-15), digits))
        if probability < (sensor.loss_probability or 0) <= exact:
            continue
        if Link.from_statistics(probability, burst_length).compute_max_lost(allowed) == max_lost:
            break
    return probability


def find_largest_max_lost(spec: Spec, sensor: Sensor) -> int:
    """Return the largest `max_lost` of `sensor` at any loss probability, with its burst length."""
    burst_length = sensor.mean_burst_length
    if burst_length is None or not sensor.loss_probability:
        return MAX_SILENCE
    worst_link = Link.from_statistics(burst_length / (burst_length + 1), burst_length)
    return worst_link.compute_max_lost(_compute_allowed_outage(spec))


def _compute_allowed_outage(spec: Spec) -> float:
    """Return each lossy packet's part of `design.outage_probability`."""
    lossy_names = {sensor.name for sensor in spec.sensors if get_link(sensor)}
    lossy_count = sum(packet[0] in lossy_names for packet in spec.network.packets)
    return spec.design.outage_probability / lossy_count
