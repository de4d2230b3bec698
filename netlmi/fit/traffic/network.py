"""The conversion of observed traffic to a spec's patterns and `max_silence` limits."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from netlmi.bank.structures import HORIZON
from netlmi.core.arrays import Bools
from netlmi.core.option_names import format_option
from netlmi.diagnostics.traffic import SensorGroup
from netlmi.errors import InputError, NetlmiError
from netlmi.fit.partial_spec import NO_TIMING, PartialSpec
from netlmi.fit.traffic.observed import ObservedTraffic
from netlmi.fit.traffic.rates import apply_rates
from netlmi.model.build import find_undetectable_modes
from netlmi.model.plant import build_extended_plant
from netlmi.model.schedule import MAX_NODES, build_schedule, list_patterns
from netlmi.spec import Spec, count_scenarios, dump_spec, parse_spec
from netlmi.spec.data import Network
from netlmi.spec.limits import MAX_DELAY, MAX_SCENARIOS
from netlmi.synthesis.plan.auto import choose_structure

_MAX_UNLISTED_SCENARIOS = 20_000  # with more, only the patterns that occurred are designed
_MAX_OPTIONAL_NODES = 24  # the graph size up to which an optional max_silence is added
_MAX_OPTIONAL_EDGES = 3000


def apply_traffic(
    spec: Spec, partial_spec: PartialSpec, packets: Sequence[SensorGroup], traffic: ObservedTraffic
) -> Spec:
    """Return `spec` with `packets` and `traffic`. Raise InputError if they exceed its limits."""
    sensors = list(spec.sensors)
    for packet in packets:
        delays = traffic.delays.get(packet) or partial_spec.original_spec.sensors[packet[0]].delays
        for i in packet:
            sensors[i] = replace(sensors[i], delays=tuple(delays), **NO_TIMING)
    network = Network(
        gaps=tuple(traffic.gaps),
        packets=tuple(_list_sensor_names(spec, [packet]) for packet in packets),
        patterns="any",
    )
    spec = replace(spec, sensors=tuple(sensors), network=network)
    graph_spec = _apply_all_timers(spec, partial_spec, packets, traffic, for_graph=True)
    if graph_spec is not None:
        horizon_spec = _apply_all_timers(spec, partial_spec, packets, traffic, for_graph=False)
        assert horizon_spec is not None
        differs = dump_spec(horizon_spec) != dump_spec(graph_spec)
        takes_horizon = spec.scheduling or (differs and _takes_horizon(horizon_spec))
        return horizon_spec if takes_horizon else graph_spec
    spec = _validate_spec(_apply_patterns(spec, packets, traffic))
    limited = _find_required_limits(spec, traffic)
    if limited and not _allows_max_silence(spec):
        spec = replace(spec, design=replace(spec.design, gains="scheduled", group_by=()))
    if _allows_max_silence(spec):
        limited = _add_optional_limits(spec, partial_spec, traffic, limited)
    return _apply_max_silence(spec, traffic, limited)


def _apply_all_timers(
    spec: Spec,
    partial_spec: PartialSpec,
    packets: Sequence[SensorGroup],
    traffic: ObservedTraffic,
    *,
    for_graph: bool,
) -> Spec | None:
    """Return `spec` with a `rate` or `max_silence` for every packet, or None if not required."""
    spec = apply_rates(spec, partial_spec, traffic, for_graph=for_graph)
    has_rates = any(sensor.rate for sensor in spec.sensors)
    if not (has_rates or partial_spec.has_timers or spec.scheduling):
        return None
    if partial_spec.states_gaps:
        spec = _apply_patterns(spec, packets, traffic)
        if not (has_rates or _is_too_large_for_graph(spec, partial_spec, traffic)):
            return None
    else:
        spec = replace(spec, network=replace(spec.network, gaps_implied=True))
    return _validate_spec(_apply_max_silence(spec, traffic, list(traffic.silences)))


def _takes_horizon(spec: Spec) -> bool:
    try:
        return choose_structure(spec).uses_horizon
    except NetlmiError:
        return False


def _validate_spec(spec: Spec) -> Spec:
    try:
        return parse_spec(dump_spec(spec))
    except InputError as error:
        raise InputError(
            "No spec can hold this traffic. Check the unit of the times and the start, or try a "
            f"lower {format_option('cover')}.\n{error}"
        ) from None


def _is_too_large_for_graph(
    spec: Spec, partial_spec: PartialSpec, traffic: ObservedTraffic
) -> bool:
    """Return whether the user's limits require the structure horizon, where more are free."""
    if spec.design.structure != "auto" or not _allows_max_silence(spec):
        return spec.design.structure == HORIZON.name
    if max(sensor.delays[-1] for sensor in spec.sensors) > MAX_DELAY:
        return True
    if count_scenarios(spec) > MAX_SCENARIOS:
        return True
    timed_packets = [packet for packet in traffic.silences if partial_spec.has_timer(packet)]
    longest = max((traffic.silences[packet] for packet in timed_packets), default=0)
    return not _is_affordable(
        _apply_max_silence(spec, traffic, timed_packets), longest, is_requested=True
    )


def _list_sensor_names(spec: Spec, packets: Iterable[SensorGroup]) -> tuple[str, ...]:
    return tuple(spec.sensors[i].name for i in sorted(i for packet in packets for i in packet))


def _apply_patterns(spec: Spec, packets: Sequence[SensorGroup], traffic: ObservedTraffic) -> Spec:
    """List the observed patterns, unless a margin or a single occurrence suggests others."""
    counts = Counter(traffic.updates.values())
    # The pattern of all packets is never the worst case, and can continue any log.
    observed = {_list_sensor_names(spec, pattern) for pattern in (*counts, packets)}
    all_occurred = len(observed) == 2 ** len(packets) - 1
    expects_other_patterns = 1 in counts.values() or traffic.margin > 0
    expects_other_patterns = expects_other_patterns and len(traffic.delays) == len(packets)
    if all_occurred or (
        expects_other_patterns and count_scenarios(spec) <= _MAX_UNLISTED_SCENARIOS
    ):
        return spec
    index = {sensor.name: i for i, sensor in enumerate(spec.sensors)}
    listed = tuple(sorted(observed, key=lambda names: (len(names), [index[n] for n in names])))
    network = replace(spec.network, patterns=listed if len(listed) > 1 else "all")
    return replace(spec, network=network)


def _find_required_limits(spec: Spec, traffic: ObservedTraffic) -> list[SensorGroup]:
    """Return a minimal set of packets whose limits stop undetectable patterns from repeating."""
    patterns = list_patterns(spec)
    if len(patterns) == 1:
        return []
    modes = find_undetectable_modes(
        build_extended_plant(spec), build_schedule(spec, patterns), patterns
    )
    undetectable = patterns[np.array([mode is not None for mode in modes])]

    def can_repeat(limited: list[SensorGroup]) -> Bools:
        """Return a mask of the undetectable patterns that contain every `limited` packet."""
        return np.asarray(undetectable[:, [packet[0] for packet in limited]].all(axis=1))

    required = sorted(traffic.silences, key=traffic.silences.__getitem__, reverse=True)
    preventable = ~can_repeat(required)
    for packet in required.copy():
        others = [other for other in required if other != packet]
        if not (can_repeat(others) & preventable).any():
            required = others
    return required


def _add_optional_limits(
    spec: Spec, partial_spec: PartialSpec, traffic: ObservedTraffic, limited: list[SensorGroup]
) -> list[SensorGroup]:
    """Extend `limited` by the user's limits, and by others that keep the graph small."""
    had_limit = [bool(sensor.max_silence) for sensor in partial_spec.original_spec.sensors]
    in_every_pattern = np.asarray(list_patterns(spec).all(axis=0))
    by_priority = sorted(traffic.silences, key=lambda p: (not had_limit[p[0]], traffic.silences[p]))
    for packet in by_priority:
        is_requested = any(had_limit[i] for i in packet)
        if packet in limited or (in_every_pattern[packet[0]] and not is_requested):
            continue
        candidate = _apply_max_silence(spec, traffic, [*limited, packet])
        if _is_affordable(candidate, traffic.silences[packet], is_requested):
            limited = [*limited, packet]
    return limited


def _allows_max_silence(spec: Spec) -> bool:
    return spec.design.gains == "scheduled" and not spec.design.group_by


def _apply_max_silence(
    spec: Spec, traffic: ObservedTraffic, packets: Sequence[SensorGroup]
) -> Spec:
    """Set the `max_silence` of `packets` from `traffic`, except for sensors with a rate."""
    limits = {i: traffic.silences[packet] for packet in packets for i in packet}
    sensors = (
        sensor if sensor.rate else replace(sensor, max_silence=limits.get(i))
        for i, sensor in enumerate(spec.sensors)
    )
    return replace(spec, sensors=tuple(sensors))


def _is_affordable(spec: Spec, silence: int, is_requested: bool) -> bool:
    longest_silence = MAX_NODES if is_requested else _MAX_OPTIONAL_NODES * spec.network.gaps[0]
    if silence > longest_silence:
        return False
    try:
        schedule = build_schedule(spec, list_patterns(spec))
    except InputError:
        return False
    return is_requested or (
        len(schedule.ages) <= _MAX_OPTIONAL_NODES and len(schedule.source) <= _MAX_OPTIONAL_EDGES
    )
