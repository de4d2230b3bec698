"""The variables of a rate budget, and the spec of each allocation.

An *allocation* is the sample interval of each packet in periods, or 0 if it is not used.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.structures import HORIZON
from netlmi.core.arrays import Floats, Ints
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.spec import Spec, build_spec
from netlmi.spec.api import get_source_tree
from netlmi.spec.data import Sensor
from netlmi.spec.derived.links import get_link
from netlmi.spec.derived.timestamps import compute_timestamp_limit
from netlmi.spec.limits import MAX_SILENCE
from netlmi.spec.yaml.copy import get_value
from netlmi.studies.budget.surrogate import Surrogate
from netlmi.studies.overrides import KeyPath, copy_with_value, map_axes_to_entries
from netlmi.synthesis.plan.horizon import find_horizon_incompatibility

type Intervals = tuple[int, ...]
type Edits = dict[KeyPath, Any]  # new values in a spec; None removes the key


@dataclass(frozen=True, eq=False)
class Packet:
    """Sensors that are sent together, and so share a rate."""

    entries: tuple[str, ...]  # the keys in the section `sensors`
    sensors: tuple[Sensor, ...]  # with each axis
    link: Sensor  # the sensor whose losses apply to the packet

    @property
    def label(self) -> str:
        """The packet's name in results."""
        return " + ".join(self.entries)


class RateProblem:
    """The packets of a spec, with their costs and their ranges of intervals."""

    def __init__(self, spec: Spec) -> None:
        if not spec.plant.period:
            raise InputError("plant.period: a rate needs the period in seconds, such as 0.1s.")
        if spec.design.structure not in ("auto", HORIZON.name):
            raise InputError(
                f"design.structure: the budget needs the structure horizon, not "
                f"{spec.design.structure}. Use {format_option('structure', HORIZON.name)}."
            )
        self.spec = spec
        self.period = spec.plant.period
        self._tree = get_source_tree(spec)
        self._entry_by_axis = map_axes_to_entries(spec, self._tree)
        self.packets = [self._build_packet(names) for names in spec.network.packets]
        self.delays = np.array([packet.link.delays[-1] for packet in self.packets])
        self._sample_costs = np.array(
            [
                sum(1 if sensor.cost is None else sensor.cost for sensor in packet.sensors)
                for packet in self.packets
            ]
        )
        self._max_lost_by_lossy_count = np.array(
            [
                [_derive_max_lost(spec, packet.link, lossy_count) for packet in self.packets]
                for lossy_count in range(len(self.packets) + 1)
            ]
        )
        self.fastest = tuple(map(self._compute_min_interval, self.packets))
        self.slowest = tuple(
            map(self._compute_max_interval, self.packets, self.fastest, strict=True)
        )

    @cached_property
    def surrogate(self) -> Surrogate:
        """The estimate of the bound. Raises InputError unless the horizon can design the spec."""
        fastest_spec = self.build_spec(self.fastest)
        if reason := find_horizon_incompatibility(fastest_spec):
            raise InputError(f"the budget needs the structure horizon, which {reason}")
        return Surrogate(fastest_spec)

    def compute_costs(self, intervals: ArrayLike) -> Any:
        """Return the cost per second of one allocation, or of each row of `intervals`."""
        intervals = np.asarray(intervals)
        rates = (intervals > 0) / np.where(intervals > 0, intervals * self.period, 1)
        return rates @ self._sample_costs

    def count_max_lost(self, intervals: Ints) -> Ints:
        """Return each packet's `max_lost` in each row of `intervals`."""
        is_lossy = [get_link(packet.link) is not None for packet in self.packets]
        return np.asarray(self._max_lost_by_lossy_count[((intervals > 0) & is_lossy).sum(axis=1)])

    def estimate_log_bounds(self, intervals: Ints) -> Floats:
        """Return the surrogate's log bound for each row of `intervals`."""
        limits = intervals * (self.count_max_lost(intervals) + 1)
        return self.surrogate.estimate_log_bounds(limits, self.delays, np.ones(len(self.packets)))

    def build_spec(self, intervals: Intervals) -> Spec:
        """Build the spec of the allocation `intervals`."""
        return apply_edits(self._tree, self.list_edits(intervals, self._tree))

    def try_build_spec(self, intervals: Intervals) -> Spec | None:
        """Build the spec of `intervals`, or return None if it is invalid."""
        try:
            return self.build_spec(intervals)
        except InputError:
            return None

    def list_edits(self, intervals: Intervals, tree: Mapping[str, Any]) -> Edits:
        """Return the edits that give the allocation `intervals` to `tree`, the keys of the spec."""
        edits: Edits = {("design", "structure"): HORIZON.name}
        removed_names: set[str] = set()
        for packet, interval in zip(self.packets, intervals, strict=True):
            if not interval:
                edits |= {("sensors", entry): None for entry in packet.entries}
                removed_names |= {sensor.name for sensor in packet.sensors}
                continue
            link_entry = self._entry_by_axis.get(packet.link.name, packet.link.name)
            for entry in packet.entries:
                edits["sensors", entry, "rate"] = _format_rate(interval, self.period)
                edits["sensors", entry, "max_silence"] = None
                if entry != link_entry and not packet.link.loss_probability:
                    edits["sensors", entry, "max_lost"] = packet.link.max_lost or None
        # The rates alone describe the traffic.
        edits |= {("network", "gaps"): None, ("network", "patterns"): None}
        if removed_names and get_value(tree, ("network", "packets")) is not None:
            entry_lists = [list(packet.entries) for packet in compress(self.packets, intervals)]
            edits["network", "packets"] = [names for names in entry_lists if len(names) > 1] or None
        edits |= self._list_initial_error_edits(removed_names)
        return {
            keys: value
            for keys, value in edits.items()
            if value is not None or get_value(tree, keys) is not None
        }

    def generate_warnings(self) -> Iterator[str]:
        """Yield a warning for each part of the spec's traffic that the budget does not use."""
        if labels := [packet.label for packet in self.packets if not packet.link.rate]:
            yield (
                f"the spec gives no rate for {', '.join(labels)}, so the budget assumes that no "
                "sample is lost. To allow losses, set a rate with loss_probability or max_lost."
            )
        if labels := [packet.label for packet in self.packets if packet.link.heartbeat]:
            yield (
                f"the cost counts every sample of {', '.join(labels)}, although the deadband sends "
                "fewer. Set cost to that of a message, times the fraction of samples that are sent."
            )
        network = self.spec.network
        if not network.gaps_implied or network.patterns != "any":
            yield "the rates replace network.gaps and network.patterns, which the budget removes."

    def _build_packet(self, names: tuple[str, ...]) -> Packet:
        sensors = tuple(sensor for sensor in self.spec.sensors if sensor.name in names)
        link = min(
            (sensor for sensor in sensors if sensor.rate),
            key=lambda sensor: compute_timestamp_limit(sensor, self.period) or 0,
            default=sensors[0],
        )
        entries = dict.fromkeys(self._entry_by_axis.get(name, name) for name in names)
        return Packet(tuple(entries), sensors, link)

    def _compute_min_interval(self, packet: Packet) -> int:
        max_rate = min(sensor.max_rate or math.inf for sensor in packet.sensors)
        return max(math.ceil(float(f"{1 / (max_rate * self.period):.12g}")), 1)

    def _compute_max_interval(self, packet: Packet, min_interval: int) -> int:
        max_limit = MAX_SILENCE - packet.link.delays[-1] - 1
        max_interval = max_limit // ((packet.link.max_lost or 0) + 1)
        return max(min(max_interval, int(packet.link.heartbeat or max_interval)), min_interval)

    def _list_initial_error_edits(self, removed_names: set[str]) -> Edits:
        """Return the edit that drops the biases of `removed_names` from `plant.initial_error`."""
        spec = self.spec
        errors = spec.plant.initial_error
        is_retained = [True] * len(spec.plant.states)
        is_retained += [True for plant_input in spec.inputs if plant_input.rate_rms is not None]
        is_retained += [sensor.name not in removed_names for sensor in spec.sensors if sensor.bias]
        if errors is None or len(errors) != len(is_retained) or all(is_retained):
            return {}
        return {("plant", "initial_error"): errors[is_retained].tolist()}


def apply_edits(tree: dict[str, Any], edits: Edits) -> Spec:
    """Build the spec of `tree` with `edits`."""
    for keys, value in edits.items():
        tree = copy_with_value(tree, keys, value)
    return build_spec(tree)


def _format_rate(interval: int, period: float) -> str:
    """Format the rate of one sample in `interval` periods, in its shortest spelling."""
    seconds = interval * period
    spellings = [f"{seconds:.14g}s", f"{1 / seconds:.14g}Hz", f"{1000 * seconds:.14g}ms"]
    return min(*spellings, f"{interval}/({1 / period:.14g}Hz)", key=len)


def _derive_max_lost(spec: Spec, sensor: Sensor, lossy_count: int) -> int:
    """Return the `max_lost` of `sensor` if `lossy_count` packets share the outage probability."""
    if link := get_link(sensor):
        return link.compute_max_lost(spec.design.outage_probability / max(lossy_count, 1))
    return sensor.max_lost or 0
