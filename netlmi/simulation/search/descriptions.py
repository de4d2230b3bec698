"""Cycles of traffic as lists and as text."""

from collections.abc import Sequence
from itertools import groupby

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Ints
from netlmi.simulation.search.stamp_cycles import StampCycle

_MAX_LISTED_SENSORS = 3  # in the name of a packet
_MAX_LISTED_VALUES = 6  # of one scheduling variable


def list_updates(bank: Bank, edges: Ints) -> list[tuple[int, dict[str, int]]]:
    """List the gap of each of `edges`, with the delay of each sensor that is present."""
    gaps = bank.graph_design.schedule.gap_of(edges).tolist()
    delays = bank.graph_design.schedule.delays_of(edges).tolist()
    return [
        (gap, {name: d for name, d in zip(bank.model.sensors, row, strict=True) if d != ABSENT})
        for gap, row in zip(gaps, delays, strict=True)
    ]


def list_packets(bank: Bank, cycle: StampCycle) -> list[tuple[list[str], int, tuple[int, ...]]]:
    """List the sensor names, the delay and the timestamps of each packet in `cycle`."""
    packets = []
    for packet, timestamps in cycle.stamps.items():
        sensors = bank.schedule.packet_sensors[packet]
        names = [bank.model.sensors[i] for i in sensors.tolist()]
        packets.append((names, int(bank.schedule.longest[sensors[0]]), timestamps))
    return packets


def describe_edge_cycle(bank: Bank, edges: Ints) -> list[str]:
    """Describe `edges`, merging equal consecutive ones, as in 'gap 2, gps delay 1 (3 times)'."""
    lines = []
    for (gap, delays), equal_updates in groupby(list_updates(bank, edges)):
        line = _describe_update(bank, gap, delays)
        repeat_count = len(list(equal_updates))
        lines.append(f"{line} ({repeat_count} times)" if repeat_count > 1 else line)
    return lines


def describe_stamp_cycle(bank: Bank, cycle: StampCycle) -> list[str]:
    """Describe each packet of `cycle`, as in 'gps delay 28, timestamps 5 to 105 every 20; 110'."""
    lines = [f"a cycle of {cycle.periods:,} period{'s' * (cycle.periods > 1)}"]
    for names, delay, timestamps in list_packets(bank, cycle):
        label = "timestamps" if len(timestamps) > 1 else "timestamp"
        ranges = _format_timestamps(timestamps)
        lines.append(f"{format_packet_name(names)} delay {delay}, {label} {ranges}")
    for name, values in tabulate_scheduling(bank, cycle).items():
        lines.append(f"{name} {_format_values(values)}")
    return lines


def tabulate_scheduling(bank: Bank, cycle: StampCycle) -> dict[str, tuple[float, ...]]:
    """Return the value of each scheduling variable in each period of `cycle`, by its name."""
    names = bank.scheduling.names if bank.scheduling else ()
    return dict(zip(names, zip(*cycle.scheduling, strict=True), strict=True))


def format_packet_name(sensors: Sequence[str]) -> str:
    """Join the names of a packet's `sensors`. Abbreviate a long list to its first and last."""
    if len(sensors) > _MAX_LISTED_SENSORS:
        return f"{sensors[0]} + … + {sensors[-1]}"
    return " + ".join(sensors)


def _format_values(values: tuple[float, ...]) -> str:
    """Format a variable's `values` by period, as in '30 until period 12, then 5'."""
    ends = [k for k in range(1, len(values)) if values[k] != values[k - 1]]
    if len(ends) >= _MAX_LISTED_VALUES:
        return f"changes {len(ends)} times within {min(values):g}..{max(values):g}"
    parts = [f"{values[end - 1]:g} until period {end}" for end in ends]
    return ", ".join([*parts, f"then {values[-1]:g}"]) if ends else f"{values[0]:g} throughout"


def _format_timestamps(timestamps: tuple[int, ...]) -> str:
    """Format `timestamps`, with three or more equally spaced ones as a range."""
    ranges = []
    start = 0
    while start < len(timestamps):
        end = start + 1
        spacing = timestamps[min(end, len(timestamps) - 1)] - timestamps[start]
        while end < len(timestamps) and timestamps[end] - timestamps[end - 1] == spacing:
            end += 1
        if end - start >= 3:
            ranges.append(f"{timestamps[start]} to {timestamps[end - 1]} every {spacing}")
            start = end
        else:
            ranges.append(str(timestamps[start]))
            start += 1
    return "; ".join(ranges)


def _describe_update(bank: Bank, gap: int, delays: dict[str, int]) -> str:
    names_by_packet: dict[int, list[str]] = {}
    for name, packet in zip(bank.model.sensors, bank.schedule.packet.tolist(), strict=True):
        if name in delays:
            names_by_packet.setdefault(packet, []).append(name)
    packets = [
        f"{' + '.join(names)} delay {delays[names[0]]}" for names in names_by_packet.values()
    ]
    return ", ".join([f"gap {gap}", *packets])
