"""Count a spec's scenarios without enumerating them."""

from collections.abc import Sequence
from math import prod

from netlmi.spec.data import Network, Sensor, Spec
from netlmi.spec.errors import format_count
from netlmi.spec.limits import MAX_SCENARIOS


def count_scenarios(spec: Spec) -> int:
    """Count a spec's scenarios without enumerating them.

    Parameters
    ----------
    spec : Spec
        The spec. `patterns: detectable` counts as `any`, before it drops some patterns.

    Returns
    -------
    int
        The number of gaps, times the number of ways to choose a pattern and its delays.

    Examples
    --------
    >>> from netlmi.spec import count_scenarios, load_spec
    >>> count_scenarios(load_spec("configs/starter.yaml"))
    44
    """
    return len(spec.network.gaps) * count_arrivals(spec.network, spec.sensors)


def count_arrivals(network: Network, sensors: Sequence[Sensor]) -> int:
    """Count the combinations of a pattern of `network` and one delay for each of its packets."""
    delay_counts = {sensor.name: len(sensor.delays) for sensor in sensors}
    delay_counts_by_packet = {packet[0]: delay_counts[packet[0]] for packet in network.packets}
    if network.patterns == "all":
        return prod(delay_counts_by_packet.values())
    if isinstance(network.patterns, str):  # each packet may be absent too, but not all of them
        return prod(count + 1 for count in delay_counts_by_packet.values()) - 1
    return sum(
        prod(delay_counts_by_packet.get(name, 1) for name in names) for names in network.patterns
    )


def describe_scenario_excess(network: Network, sensors: Sequence[Sensor]) -> str | None:
    """Return an error message if the scenario count exceeds MAX_SCENARIOS, and None otherwise."""
    gap_count = len(network.gaps)
    arrival_count = count_arrivals(network, sensors)
    if gap_count * arrival_count <= MAX_SCENARIOS:
        return None
    return (
        f"there are {gap_count * arrival_count:,} scenarios ({format_count(gap_count, 'gap')} × "
        f"{arrival_count:,} choices of sensors and delays); the limit is {MAX_SCENARIOS:,}. Put "
        "sensors that travel together in network.packets, list only the network.patterns that "
        "occur, or use fewer delays and gaps."
    )
