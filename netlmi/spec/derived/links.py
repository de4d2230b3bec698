"""The statistical links of a validated spec, and the warnings about its traffic."""

from netlmi.core.links import Link
from netlmi.spec.data import Sensor, Spec
from netlmi.spec.derived.rates import list_rate_conflicts


def get_link(sensor: Sensor) -> Link | None:
    """Return the link of `sensor`, or None unless it has a positive `loss_probability`."""
    if not sensor.loss_probability:
        return None
    return Link.from_statistics(sensor.loss_probability, sensor.mean_burst_length)


def list_link_warnings(spec: Spec) -> list[str]:
    """List a message for each part of the traffic of `spec` that a design does not cover."""
    messages = [f"network.{key}: {reason}" for key, reason in list_rate_conflicts(spec)]
    if spec.stochastic.loss_probability:
        messages.append(
            f"stochastic.loss_probability ({spec.stochastic.loss_probability:g}) is only for the "
            "stochastic filters, and the bound does not cover these losses. To design for them, "
            "give each sensor a rate and its own loss_probability."
        )
    network = spec.network
    if any(map(get_link, spec.sensors)):
        min_silence = min(sensor.max_silence for sensor in spec.sensors if sensor.max_silence)
        keys = ["network.gaps"] * (len(network.gaps) < min_silence or network.gaps[0] > 1)
        keys += ["network.patterns"] * (network.patterns != "any" and len(network.packets) > 1)
        messages += [
            f"{key} excludes traffic that the sensors' loss_probability allows, and the mean time "
            f"between outages does not count that traffic. Remove {key} to cover it."
            for key in keys
        ]
    if all(sensor.heartbeat for sensor in spec.sensors):
        min_silence = min(sensor.max_silence for sensor in spec.sensors if sensor.max_silence)
        if network.gaps[-1] < min_silence:
            messages.append(
                f"network.gaps ends at {network.gaps[-1]}, but a deadband sensor's repeat may "
                f"follow its message by {min_silence} periods. Remove network.gaps to cover that."
            )
    return messages
