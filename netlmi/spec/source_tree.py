"""The source tree of a spec, kept so that a sweep can re-evaluate its formulas and times."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from netlmi.spec.errors import SpecLocation
from netlmi.spec.keys import PARAMETERS, SPEC
from netlmi.spec.nodes import NamedSections, Node, PerAxis, Section, Value
from netlmi.spec.values import scalars
from netlmi.spec.values.files import parse_file_reference
from netlmi.spec.values.shapes import load_raw_matrix


def normalise_tree(value: Any, node: Node = SPEC) -> Any:
    """Convert the sections of the valid `value` to dicts with normalised names and no null keys."""
    if isinstance(node, PerAxis):
        return normalise_tree(value, node.item) if isinstance(value, Mapping) else value
    if isinstance(node, Value) and node is not PARAMETERS:
        return value
    if isinstance(node, Section):
        value = node.expand_shorthand(value)
    entries = value.items() if isinstance(value, Mapping) else ()
    if isinstance(node, Section):
        return {
            key: normalise_tree(item, node.keys[key].node)
            for key, item in entries
            if item is not None
        }
    if isinstance(node, NamedSections):
        return {scalars.parse_name(key): normalise_tree(item, node.item) for key, item in entries}
    return {scalars.parse_name(key): item for key, item in entries}


def has_time_units(tree: dict[str, Any]) -> bool:
    """Return whether the normalised `tree` has a value whose period count depends on the period."""
    sensors = tree.get("sensors", {}).values()
    biases = []
    for sensor in sensors:
        biases += scalars.convert_to_list(sensor.get("bias")) or [sensor.get("bias")]
    values = [
        tree.get("network", {}).get("gaps"),
        tree.get("design", {}).get("settling_time"),
        *(sensor.get(key) for sensor in sensors for key in ("delays", "max_silence")),
        *(input_fields.get("delay") for input_fields in tree.get("inputs", {}).values()),
        *(bias.get("time_constant") for bias in biases if isinstance(bias, Mapping)),
    ]
    return any("rate" in sensor for sensor in sensors) or not all(map(is_unitless_count, values))


def is_unitless_count(value: Any) -> bool:
    """Return whether the time `value` has neither a unit nor a parameter."""
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(is_unitless_count, value))
    if not isinstance(value, str):
        return True
    return not any(character.isalpha() and character not in "eE" for character in value)


def copy_source_tree(value: Any, location: SpecLocation, node: Node = SPEC) -> Any:
    """Deep-copy the normalised tree `value`, and replace file references with their matrices."""
    if isinstance(node, PerAxis):
        node = node.item
    if not isinstance(value, dict):
        is_file = getattr(node, "accepts_formulas", False) and parse_file_reference(value)
        return load_raw_matrix(value, location) if is_file else deepcopy(value)

    def get_child_node(key: str) -> Node:
        if isinstance(node, Section):
            return node.keys[key].node
        return node.item if isinstance(node, NamedSections) else node

    return {
        key: copy_source_tree(item, location / key, get_child_node(key))
        for key, item in value.items()
    }
