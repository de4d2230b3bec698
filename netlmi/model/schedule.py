"""Enumeration of a network's scenarios, and of the graph of their allowed sequences."""

from collections.abc import Iterator

import numpy as np

from netlmi.bank.arrivals import count_arrivals, label_unique_rows, list_arrivals
from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.errors import InputError
from netlmi.spec.data import Spec
from netlmi.spec.derived.count import describe_scenario_excess
from netlmi.spec.limits import MAX_DELAY, MAX_GAP

MAX_EDGES = 2_000_000
MAX_NODES = 2_000


class GraphTooLargeError(InputError):
    """The scenarios, their graph or the delay line exceed a size limit."""


def _check_enumeration_limits(spec: Spec) -> None:
    """Raise GraphTooLargeError if `spec` exceeds a limit that applies only to scenario graphs."""
    sensor = max(spec.sensors, key=lambda candidate: candidate.delays[-1])
    if sensor.delays[-1] > MAX_DELAY:
        raise GraphTooLargeError(
            f"sensors.{sensor.name}.delays: the largest is {sensor.delays[-1]:,}; the limit for "
            f"backcast and the delay line is {MAX_DELAY:,} periods."
        )
    if spec.network.gaps[-1] > MAX_GAP:
        raise GraphTooLargeError(
            f"network.gaps: the sensors may all be silent for {spec.network.gaps[-1]:,} periods; "
            f"the limit for backcast and the delay line is {MAX_GAP:,}."
        )
    if excess := describe_scenario_excess(spec.network, spec.sensors):
        raise GraphTooLargeError(f"network: {excess}")


def check_graph_size(spec: Spec) -> None:
    """Raise GraphTooLargeError if the graph of `spec` is too large. No arrival is enumerated."""
    patterns = list_patterns(spec)
    if spec.network.patterns != "detectable":  # `detectable` may drop most of the patterns.
        arrivals = count_arrivals(patterns, get_packet_indices(spec), build_delay_mask(spec))
        _build_silence_graph(
            np.array(spec.network.gaps), patterns, get_max_silences(spec), arrivals
        )


def list_patterns(spec: Spec) -> Bools:
    """List the patterns of `spec` as (patterns, m). For `detectable`, list those of `any`."""
    _check_enumeration_limits(spec)
    requested = spec.network.patterns
    names = [sensor.name for sensor in spec.sensors]
    if requested == "all":
        return np.ones((1, len(names)), dtype=bool)
    if not isinstance(requested, str):
        return np.array([[name in pattern for name in names] for pattern in requested])
    # Encode each set of packets as a bit mask, and sort by size, then by packet order.
    packet_count = len(spec.network.packets)
    masks = np.arange(2**packet_count - 1, 0, -1)
    masks = masks[np.argsort(np.bitwise_count(masks), kind="stable")]
    bits = 1 << (packet_count - 1 - get_packet_indices(spec))
    return np.column_stack([(masks & bit) != 0 for bit in bits])


def get_packet_indices(spec: Spec) -> Ints:
    """Return the index of the packet that carries each sensor of `spec`."""
    index_by_name = {name: k for k, names in enumerate(spec.network.packets) for name in names}
    return np.array([index_by_name[sensor.name] for sensor in spec.sensors])


def build_delay_mask(spec: Spec) -> Bools:
    """Return a mask of the allowed delays of each sensor of `spec`, as (m, maximum delay + 1)."""
    max_delay = max(sensor.delays[-1] for sensor in spec.sensors)
    delays = np.zeros((len(spec.sensors), max_delay + 1), dtype=bool)
    for i, sensor in enumerate(spec.sensors):
        delays[i, list(sensor.delays)] = True
    return delays


def get_max_silences(spec: Spec) -> Ints:
    """Return the `max_silence` of each sensor of `spec`, or 0 if it has none."""
    return np.array([sensor.max_silence or 0 for sensor in spec.sensors])


def build_schedule(spec: Spec, patterns: Bools) -> Schedule:
    """Enumerate the scenarios that combine `patterns` with the gaps and delays of `spec`."""
    gaps = np.array(spec.network.gaps)
    schedule = enumerate_schedule(
        gaps, get_packet_indices(spec), build_delay_mask(spec), patterns, get_max_silences(spec)
    )
    if not len(schedule.source):
        limited_sensors = ", ".join(sensor.name for sensor in spec.sensors if sensor.max_silence)
        raise InputError(
            f"max_silence: no endless sequence of the gaps and patterns keeps the limit of "
            f"{limited_sensors}. Raise max_silence, or add a shorter gap or a pattern with "
            "these sensors."
        )
    return schedule


def enumerate_schedule(
    gaps: Ints, packet: Ints, delays: Bools, patterns: Bools, max_silence: Ints
) -> Schedule:
    """Build the `Schedule` with these attributes, by enumerating its arrivals, nodes and edges."""
    arrivals = list_arrivals(patterns, packet, delays)
    ages, edges = _build_silence_graph(gaps, arrivals != ABSENT, max_silence)
    source, scenario, target = edges.T.copy()
    return Schedule(
        gaps=gaps,
        packet=packet,
        delays=delays,
        patterns=patterns,
        arrivals=arrivals,
        max_silence=max_silence,
        ages=ages,
        source=source,
        scenario=scenario,
        target=target,
    )


def iter_named_scenarios(
    schedule: Schedule, sensors: tuple[str, ...]
) -> Iterator[tuple[int, dict[str, int]]]:
    """Yield the gap of each scenario of `schedule`, and the delays of its `sensors` by name."""
    for gap in schedule.gaps.tolist():
        for arrival in schedule.arrivals:
            delays = zip(sensors, arrival.tolist(), strict=True)
            yield gap, {name: delay for name, delay in delays if delay != ABSENT}


def describe_edge(schedule: Schedule, sensors: tuple[str, ...], edge: int) -> str:
    """Describe `edge` of `schedule` with the names `sensors`, such as 'gap 3, gps delay 2'."""
    delays = schedule.delays_of(edge)
    ages = schedule.ages[schedule.source[edge]]
    parts = [f"gap {schedule.gap_of(edge)}"]
    parts += [f"{name} delay {d}" for name, d in zip(sensors, delays, strict=True) if d != ABSENT]
    parts += [
        f"{name} last used {age} before" for name, age in zip(sensors, ages, strict=True) if age
    ]
    return ", ".join(parts)


def _build_silence_graph(
    gaps: Ints, is_present: Bools, max_silence: Ints, multiplicities: Floats | None = None
) -> tuple[Ints, Ints]:
    """Return the ages of the reachable nodes, and their edges as rows (source, scenario, target).

    A scenario may leave a node if each limited sensor has age + N ≤ M when it is present, and
    age + N < M when it is not. Each row of `is_present` represents one arrival, or as many as
    `multiplicities` gives.
    """
    has_limit = max_silence > 0
    # The next node depends only on the gap, and on which of the limited sensors are present.
    subset_of_arrival = label_unique_rows(is_present[:, has_limit])
    subsets = is_present[np.unique(subset_of_arrival, return_index=True)[1]] & has_limit
    nodes = [(0,) * len(has_limit)]
    index_by_node = {nodes[0]: 0}
    edges = []
    edge_count = 0
    for source, ages in enumerate(nodes):  # Breadth-first search: the loop appends to `nodes`.
        next_ages = (np.array(ages) + gaps[:, None, None]) * has_limit
        # Indexed by gap and subset.
        is_allowed = ((next_ages < max_silence + subsets) | ~has_limit).all(axis=2)
        target = np.full(is_allowed.shape, -1)
        for g, k in np.argwhere(is_allowed):
            node = tuple((next_ages[g, 0] * ~subsets[k]).tolist())
            if node not in index_by_node:
                index_by_node[node] = len(nodes)
                nodes.append(node)
            target[g, k] = index_by_node[node]
        targets = target[:, subset_of_arrival].ravel()  # Indexed by scenario.
        scenarios = np.flatnonzero(targets >= 0)
        sources = np.full_like(scenarios, source)
        edges.append(np.column_stack([sources, scenarios, targets[scenarios]]))
        edge_count += (
            len(scenarios)
            if multiplicities is None
            else int(multiplicities[scenarios % len(is_present)].sum())
        )
        if has_limit.any() and (edge_count > MAX_EDGES or len(nodes) > MAX_NODES):
            raise GraphTooLargeError(
                f"max_silence: the limits make more than {MAX_NODES:,} nodes or {MAX_EDGES:,} "
                "edges. Limit fewer sensors, lower the limits, or use fewer gaps and delays."
            )
    return _remove_dead_ends(np.array(nodes), np.vstack(edges))


def _remove_dead_ends(ages: Ints, edges: Ints) -> tuple[Ints, Ints]:
    """Remove the nodes from which every sequence violates a limit, and renumber the others."""
    while True:
        has_outgoing_edge = np.bincount(edges[:, 0], minlength=len(ages)) > 0
        is_retained = has_outgoing_edge[edges[:, 2]]
        if is_retained.all():
            break
        edges = edges[is_retained]
    new_indices = np.cumsum(has_outgoing_edge) - 1
    edges[:, [0, 2]] = new_indices[edges[:, [0, 2]]]
    return ages[has_outgoing_edge], edges
