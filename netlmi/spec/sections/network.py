"""Parse the network section, and check it against the sensors and the scenario limit."""

from collections.abc import Mapping, Sequence
from typing import Any

from netlmi.spec.data import Network, Sensor, SensorSets
from netlmi.spec.derived.count import describe_scenario_excess
from netlmi.spec.errors import SpecLocation, format_suggestion
from netlmi.spec.limits import MAX_DELAY, MAX_HORIZON
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.correlation import SensorsByEntry


def parse_packets(fields: Fields, location: SpecLocation, entries: SensorsByEntry) -> SensorSets:
    """Parse the network's `fields` into a packet for every sensor, in the order of `entries`."""
    axes_by_entry = _list_axes(entries)
    # The axes of an entry share a packet, so listing one axis includes all of them.
    axes_by_name = {name: axes for axes in axes_by_entry.values() for name in axes}
    listed_packets = _expand_axes(fields.get("packets") or (), axes_by_entry | axes_by_name)
    return _complete_packets(listed_packets, location, axes_by_name)


def _list_axes(entries: SensorsByEntry) -> dict[str, list[str]]:
    return {key: [sensor.name for sensor in axes] or [key] for key, axes in entries.items()}


def parse_network(
    fields: Fields, root: SpecLocation, entries: SensorsByEntry, *, has_timed_sensor: bool
) -> Network:
    """Parse `fields` into a Network for the sensors of `entries`.

    `has_timed_sensor` means that a sensor has a `max_silence` or a `rate`. The horizon structure
    may then apply, so the limits of the scenario graph are checked only when a graph is built.
    """
    sensors = [sensor for entry_sensors in entries.values() for sensor in entry_sensors]
    axes_by_entry = _list_axes(entries)
    entry_names = {name: key for key, axis_names in axes_by_entry.items() for name in axis_names}
    names = list(entry_names)
    location = root / "network"
    previous_error_count = len(root.context.errors)
    delays = {sensor.name: sensor.delays for sensor in sensors if sensor.delays}
    gaps = fields.get("gaps") or ()
    if "gaps" not in fields:
        silences = [sensor.max_silence for sensor in sensors if sensor.max_silence]
        gaps = tuple(range(1, min(silences, default=0) + 1))
    packets = parse_packets(fields, location / "packets", entries)
    for packet in packets:
        members = {entry_names[name]: delays[name] for name in packet if name in delays}
        _check_equal_delays(members, root / "sensors")
    patterns: Any = fields.get("patterns", "any")
    if isinstance(patterns, tuple):
        patterns = _parse_patterns(
            _expand_axes(patterns, axes_by_entry), location / "patterns", names, packets
        )
    network = Network(gaps, packets, patterns, gaps_implied="gaps" not in fields)
    is_countable = patterns and len(delays) == len(names) and fields.get("packets", ()) is not None
    if not has_timed_sensor:
        if is_countable and len(root.context.errors) == previous_error_count:
            _check_scenario_count(network, sensors, location)
        _check_max_delays(entries, root / "sensors")
    for sensor in sensors:
        if gaps and sensor.max_silence and sensor.max_silence < gaps[0]:
            (root / "sensors" / entry_names[sensor.name] / "max_silence").add_error(
                f"is {sensor.max_silence}, but the smallest gap is {gaps[0]}, so it can never "
                "be met. Increase it, or allow a shorter gap."
            )
    return network


def _expand_axes(sets: SensorSets, axes: Mapping[str, list[str]]) -> SensorSets:
    """Replace each name in `sets` with the sensor names that `axes` maps it to."""
    return tuple(
        tuple(dict.fromkeys(axis for name in members for axis in axes.get(name, [name])))
        for members in sets
    )


def _filter_known_sensors(
    sets: SensorSets, location: SpecLocation, names: Sequence[str]
) -> SensorSets:
    """Sort each of `sets` in the order of `names`, and report and drop unknown names."""
    index_by_unknown_name: dict[str, int] = {}
    for index, members in enumerate(sets):
        for name in members:
            if name not in names:
                index_by_unknown_name.setdefault(name, index)
    for name, index in index_by_unknown_name.items():
        (location / index).add_error(f"unknown sensor {name!r}. {format_suggestion(name, names)}")
    return tuple(tuple(name for name in names if name in members) for members in sets)


def _complete_packets(
    listed_packets: SensorSets, location: SpecLocation, default_packets: Mapping[str, list[str]]
) -> SensorSets:
    """Return `listed_packets`, plus the entry of `default_packets` for each unlisted sensor."""
    packets_by_sensor: dict[str, tuple[str, ...]] = {}
    for index, packet in enumerate(
        _filter_known_sensors(listed_packets, location, list(default_packets))
    ):
        for name in packet:
            if name in packets_by_sensor:
                (location / index).add_error(f"{name!r} is in two packets. List it in only one.")
            packets_by_sensor.setdefault(name, packet)
    return tuple(
        dict.fromkeys(
            packets_by_sensor.get(name, tuple(default_packets[name])) for name in default_packets
        )
    )


def _check_equal_delays(delays: dict[str, tuple[int, ...]], location: SpecLocation) -> None:
    packet = list(delays)
    for name in packet[1:]:
        if delays[name] != delays[packet[0]]:
            (location / name / "delays").add_error(
                f"must equal the delays of {packet[0]!r}, which is in the same packet."
            )


def _parse_patterns(
    listed_patterns: SensorSets, location: SpecLocation, names: Sequence[str], packets: SensorSets
) -> SensorSets:
    """Validate that `listed_patterns` are unions of `packets`, and that they use every packet."""
    patterns = _filter_known_sensors(listed_patterns, location, names)
    if list(map(len, patterns)) != list(map(len, listed_patterns)):
        return patterns  # a misspelt name would make the checks below misleading
    multi_sensor_packets = [packet for packet in packets if len(packet) > 1]
    for index, pattern in enumerate(patterns):
        for packet in multi_sensor_packets:
            missing = [name for name in packet if name not in pattern]
            if 0 < len(missing) < len(packet):
                (location / index).add_error(
                    f"[{', '.join(pattern)}] splits the packet [{', '.join(packet)}]. "
                    f"Add {', '.join(missing)} to it."
                )
    used_names = {name for pattern in patterns for name in pattern}
    for packet in packets:
        if used_names.isdisjoint(packet):
            location.add_error(
                f"{', '.join(packet)} is in no pattern. Add it to one, or remove it."
            )
    return tuple(dict.fromkeys(patterns))


def _check_scenario_count(
    network: Network, sensors: Sequence[Sensor], location: SpecLocation
) -> None:
    if excess := describe_scenario_excess(network, sensors):
        location.add_error(f"{excess} Or give each sensor a rate or a max_silence.")


def _check_max_delays(entries: SensorsByEntry, location: SpecLocation) -> None:
    for name, sensors in entries.items():
        max_delay = max((delay for sensor in sensors for delay in sensor.delays[-1:]), default=0)
        if max_delay > MAX_DELAY:
            (location / name / "delays").add_error(
                f"the largest is {max_delay:,}; the limit is {MAX_DELAY:,} periods, or "
                f"{MAX_HORIZON:,} if a sensor has a rate or a max_silence. Use shorter delays, or "
                "a model with a longer period. A time needs its unit, as in 600ms."
            )
