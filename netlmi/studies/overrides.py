"""Resolution of swept keys to paths in a spec, and construction of the modified spec."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

from netlmi.errors import InputError
from netlmi.spec import Spec, build_spec
from netlmi.spec.api import get_source_tree
from netlmi.spec.dump import convert_to_mapping
from netlmi.spec.errors import format_suggestion
from netlmi.spec.keys import BIAS, PLANT, SENSOR, SPEC
from netlmi.spec.nodes import NamedSections, Section

type Tree = dict[str, Any]
type KeyPath = tuple[str, ...]

_PACKET_KEYS = ("delays", "loss_probability", "mean_burst_length", "heartbeat")
# The keys of a sensor that are removed with the key that they require, in this order.
_DEPENDENT_KEYS = {
    "rate": ["max_lost", "loss_probability"],
    "loss_probability": ["mean_burst_length"],
    "deadband": ["heartbeat"],
}


class Target(NamedTuple):
    """The location in a spec that receives a swept value."""

    path: KeyPath
    is_axis: bool = False  # whether the path names one axis of a multi-axis sensor


def build_editable_tree(spec: Spec) -> Tree:
    """Return `spec` as nested dicts.

    Single-sensor packets are omitted from `network.packets`, so that such a sensor can be
    removed.
    """
    base_tree = get_source_tree(spec)
    if list(base_tree["sensors"]) == [sensor.name for sensor in spec.sensors]:
        shared_packets = [list(packet) for packet in spec.network.packets if len(packet) > 1]
        base_tree["network"] = base_tree.get("network", {}) | {"packets": shared_packets}
    return base_tree


def find_targets(keys: Iterable[str], spec: Spec, base_tree: Tree) -> dict[str, list[Target]]:
    """Return the targets of each of `keys`. `*` matches every name, and a packet shares its link.

    Raise InputError if one key would overwrite another: the table would then show values that
    were not designed.
    """
    targets = {key: _resolve_key(key, spec, base_tree) for key in keys}
    earlier_targets: list[tuple[str, Target]] = []
    for key, key_targets in targets.items():
        for target, (earlier_key, earlier_target) in product(key_targets, earlier_targets):
            replaced_paths = _list_replaced_paths(target.path)
            if any(earlier_target.path[: len(path)] == path for path in replaced_paths):
                raise InputError(f"{key} would replace {earlier_key}. Sweep only one of them.")
        earlier_targets += [(key, target) for target in key_targets]
    return targets


def apply_overrides(base_tree: Tree, overrides: Sequence[tuple[Target, Any]]) -> Spec:
    """Build the spec of `base_tree` with `overrides` applied.

    Overrides of single axes are applied in a second pass, after the entries are expanded to
    axes.
    """
    tree = base_tree
    for target, value in overrides:
        if not target.is_axis:
            tree = copy_with_value(tree, target.path, value)
    spec = build_spec(tree)
    if not any(target.is_axis for target, _ in overrides):
        return spec
    tree = convert_to_mapping(spec) | {"parameters": tree.get("parameters")}
    for target, value in overrides:
        if target.is_axis:
            tree = copy_with_value(tree, target.path, value)
    removed_sensors = {sensor.name for sensor in spec.sensors} - tree["sensors"].keys()
    for sensor_keys in tree["sensors"].values():
        for name in removed_sensors:
            sensor_keys.get("correlation", {}).pop(name, None)
    for key in ("packets", "patterns"):
        if isinstance(groups := tree["network"][key], list):
            remaining_groups = [
                [name for name in group if name not in removed_sensors] for group in groups
            ]
            tree["network"][key] = [group for group in remaining_groups if group]
    return build_spec(tree)


def _resolve_key(key: str, spec: Spec, base_tree: Tree) -> list[Target]:
    """Return the targets of one swept `key`."""
    section, _, subkey = key.partition(".")
    _check_token(key, section, SPEC.keys)
    form = SPEC.keys[section].node
    if not subkey:
        return [Target((section,))]
    if section == "parameters" and not base_tree.get(section):
        raise InputError(f"{key}: the spec has no parameters. A stored spec keeps only tolerances.")
    if not isinstance(form, NamedSections):
        valid_keys: Iterable[str] = form.keys if isinstance(form, Section) else ()
        if section == "envelope":
            valid_keys = [*spec.plant.states, *(plant_input.name for plant_input in spec.inputs)]
        _check_token(key, subkey, base_tree[section] if section == "parameters" else valid_keys)
        return [Target((section, subkey))]
    entries = list(base_tree.get(section, ()))
    entry_by_axis = map_axes_to_entries(spec, base_tree) if section == "sensors" else {}
    name, path = _split_name(key, subkey, [*entries, *entry_by_axis], form.item)
    if not entries:
        raise InputError(f"{key}: the spec has no {section}.")
    if name == "*" and name not in entries:
        return [Target((section, entry_name, *path)) for entry_name in entries]
    entry = entry_by_axis.get(name, name)
    if section == "sensors" and path and _is_packet_key(path[0], name, spec):
        packets = [
            [entry_by_axis.get(sensor, sensor) for sensor in packet]
            for packet in spec.network.packets
        ]
        packet_entries = next((packet for packet in packets if entry in packet), [entry])
        return [
            Target((section, entry_name, *path)) for entry_name in dict.fromkeys(packet_entries)
        ]
    return [Target((section, name, *path), is_axis=name in entry_by_axis)]


def _is_packet_key(key: str, name: str, spec: Spec) -> bool:
    """Return whether `key` must be equal throughout the packet of the sensor or entry `name`."""
    has_link = any(
        (sensor.loss_probability or sensor.heartbeat) and f"{sensor.name}_".startswith(f"{name}_")
        for sensor in spec.sensors
    )
    return key in _PACKET_KEYS or (has_link and key in ("rate", "max_lost", "max_silence"))


def map_axes_to_entries(spec: Spec, base_tree: Tree) -> dict[str, str]:
    """Map each axis to its sensor entry: the longest entry name that is a prefix of its name."""
    entries = base_tree["sensors"]
    names = {sensor.name for sensor in spec.sensors}
    multi_axis_entries = sorted(entries.keys() - names, key=len)
    return {
        name: entry
        for entry in multi_axis_entries
        for name in sorted(names - entries.keys())
        if name.startswith(f"{entry}_")
    }


def _split_name(key: str, subkey: str, names: list[str], form: Section) -> tuple[str, KeyPath]:
    """Split `subkey` into one of `names`, which may contain dots, and the path below it."""
    if subkey in names:
        return subkey, ()
    name, _, field = subkey.rpartition(".")
    sensor_name, _, subsection = name.rpartition(".")
    path: KeyPath
    if name not in names and sensor_name and subsection == "bias" and subsection in form.keys:
        _check_token(key, field, BIAS.keys)
        name = sensor_name
        path = (subsection, field)
    else:
        _check_token(key, field if name else subkey, form.keys if name else names)
        path = (field,)
    if name != "*":
        _check_token(key, name, names)
    return name, path


def _check_token(key: str, token: str, choices: Iterable[str]) -> None:
    if token not in choices:
        raise InputError(f"{key}: unknown key {token!r}. {format_suggestion(token, choices)}")


def _list_replaced_paths(path: KeyPath) -> list[KeyPath]:
    """Return `path`, and the paths of the keys that it excludes, as R excludes noise_rms."""
    section = {("plant", 2): PLANT, ("sensors", 3): SENSOR}.get((path[0], len(path)))
    excluded_keys = _add_dependent_keys(section.get_conflicting_keys(path[-1])) if section else []
    return [path, *((*path[:-1], key) for key in excluded_keys)]


def _add_dependent_keys(keys: Iterable[str]) -> list[str]:
    """Return a sensor's `keys`, and the keys that require one of them."""
    all_keys = list(keys)
    for required_key, dependent_keys in _DEPENDENT_KEYS.items():
        all_keys += dependent_keys if required_key in all_keys else []
    return all_keys


def copy_with_value(tree: Tree, path: KeyPath, value: Any) -> Tree:
    """Return a copy of `tree` with `value` at `path`, or without that key if `value` is None."""
    if path[0] in ("sensors", "inputs") and len(path) > 2 and path[1] not in tree.get(path[0], ()):
        return tree  # an earlier key removed it
    if value is not None:
        removed_keys = [alternative[-1] for alternative in _list_replaced_paths(path)[1:]]
    elif path[0] == "sensors" and len(path) == 3:
        removed_keys = _add_dependent_keys(path[-1:])
    else:
        removed_keys = [path[-1]]

    def copy_node(node: Any, keys: KeyPath) -> Any:
        if isinstance(node, list):  # a bias for each axis
            return [copy_node(child, keys) if isinstance(child, dict) else child for child in node]
        mapping = node if isinstance(node, dict) else {}
        if len(keys) > 1:
            return mapping | {keys[0]: copy_node(mapping.get(keys[0]), keys[1:])}
        return {
            key: child
            for key, child in (mapping | {keys[0]: value}).items()
            if key not in removed_keys
        }

    return copy_node(tree, path)
