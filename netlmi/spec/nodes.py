"""The node types of the spec's schema. Each parses a value and describes itself as JSON Schema.

A section parses to a dict that omits absent keys and maps invalid ones to None. Later checks skip
None, so that each error produces one message.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from netlmi.spec.errors import SpecLocation, find_closest_match, format_suggestion, format_value
from netlmi.spec.values import scalars

type Schema = dict[str, Any]
type Fields = dict[str, Any]
type Node = Value | Section | NamedSections | PerAxis

_DECIMAL_FRACTION = re.compile(r"[0-9]+([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Value:
    """A leaf value that `convert` parses. `convert` raises ValidationError if it is invalid."""

    convert: Callable[..., Any]
    schema: Schema
    accepts_formulas: bool = False  # if True, `convert` also takes the scope

    def parse(self, value: Any, location: SpecLocation) -> Any:
        """Convert `value`, or record an error at `location` and return None."""
        if _is_blank(value):
            location.add_error("has no value. Give it one, or remove the key.")
            return None
        if self.accepts_formulas:
            return location.try_call(self.convert, value, location.context.scope)
        return location.try_call(self.convert, value)


@dataclass(frozen=True)
class Key:
    """One key of a section."""

    node: Node
    description: str
    required: bool = False
    alternatives: tuple[str, ...] = ()  # mutually exclusive keys that may replace this one


@dataclass(frozen=True)
class Section:
    """A mapping with fixed keys."""

    keys: dict[str, Key]
    hints: dict[str, tuple[str, str]] = field(default_factory=dict)  # typo: (intended key, hint)
    shorthand: str | None = None  # the key that receives a value which is not a mapping

    def expand_shorthand(self, value: Any) -> Any:
        """Return `value` under the key `shorthand`, unless it is a mapping already."""
        if self.shorthand is None or isinstance(value, Mapping):
            return value
        return {self.shorthand: value}

    def get_conflicting_keys(self, name: str) -> list[str]:
        """Return the keys that are mutually exclusive with the key `name`."""
        groups = ((first, *key.alternatives) for first, key in self.keys.items())
        return [other for group in groups if name in group for other in group if other != name]

    @property
    def schema(self) -> Schema:
        """The section as JSON Schema."""
        required = [name for name, key in self.keys.items() if key.required]
        constraints: list[Schema] = [
            {
                "oneOf": [
                    {"required": [alternative]}
                    for alternative in (name, *self.keys[name].alternatives)
                ]
            }
            for name in required
            if self.keys[name].alternatives
        ]
        schema: Schema = {
            "type": "object" if required else ["object", "null"],
            "properties": {
                name: {"description": key.description} | key.node.schema
                for name, key in self.keys.items()
            },
            "required": [name for name in required if not self.keys[name].alternatives],
            "additionalProperties": False,
        }
        constraints += [
            {"not": {"required": [name, alternative]}}
            for name, key in self.keys.items()
            if not key.required
            for alternative in key.alternatives
        ]
        if constraints:
            schema["allOf"] = constraints
        if self.shorthand:
            return {"anyOf": [schema, self.keys[self.shorthand].node.schema]}
        return schema

    def parse(self, value: Any, location: SpecLocation) -> Fields | None:
        """Parse the mapping `value` into fields, and record errors below `location`."""
        entries = _require_mapping(
            self.expand_shorthand(value),
            location,
            f"keys such as {' and '.join(list(self.keys)[:2])}",
        )
        if entries is None:
            return None
        fields: Fields = {}
        previous_key = ""
        for name, entry in entries.items():
            if name in self.keys:
                previous_key = name
                if entry is not None:
                    fields[name] = self.keys[name].node.parse(entry, location / name)
            elif previous_key and _is_blank(entry) and _DECIMAL_FRACTION.fullmatch(str(name)):
                (location / previous_key).add_error(
                    _format_decimal_comma_error(entries[previous_key], name)
                )
                fields[previous_key] = None
            elif name in self.hints:
                intended_key, hint = self.hints[name]
                if intended_key not in fields or fields[intended_key] is not None:
                    (location / name).add_error(hint)
                fields.setdefault(intended_key, None)
            else:
                (location / str(name)).add_error(
                    f"unknown key. {self._format_unknown_key_hint(str(name))}"
                )
                intended_key = find_closest_match(str(name).partition(":")[0], self.keys) or ""
                if intended_key and intended_key not in entries:
                    fields[intended_key] = None
        self._check_required(fields, location)
        return fields

    def _check_required(self, fields: Fields, location: SpecLocation) -> None:
        """Check that `fields` has every required key, and no two alternative keys."""
        for name, key in self.keys.items():
            group = (name, *key.alternatives)
            present_keys = [member for member in group if fields.get(member) is not None]
            if key.required and fields.keys().isdisjoint(group):
                alternatives_hint = (
                    f" Or give {' or '.join(key.alternatives)}." if key.alternatives else ""
                )
                (location / name).add_error(
                    f"this key is missing. {key.description}{alternatives_hint}"
                )
                fields[name] = None
            elif len(present_keys) > 1:
                (location / present_keys[1]).add_error(
                    f"is an alternative to {present_keys[0]}. Give only one of them."
                )

    def _format_unknown_key_hint(self, name: str) -> str:
        if name.partition(":")[0] in self.keys:
            return "Put a space after the colon."
        for section, key in self.keys.items():
            if isinstance(key.node, Section) and name in key.node.keys:
                return f"Indent it under {section!r}."
        return format_suggestion(name, self.keys)


@dataclass(frozen=True)
class NamedSections:
    """A mapping from user-defined names to sections of one type."""

    item: Section
    noun: str
    min_count: int
    max_count: int

    @property
    def schema(self) -> Schema:
        """The mapping as JSON Schema."""
        return {
            "type": "object" if self.min_count else ["object", "null"],
            "additionalProperties": self.item.schema,
            "minProperties": self.min_count,
            "maxProperties": self.max_count,
        }

    def parse(self, value: Any, location: SpecLocation) -> dict[str, Fields | None] | None:
        """Parse `value` into the fields of each name, and record errors below `location`."""
        entries = _require_mapping(value, location, f"one 'NAME: {{...}}' for each {self.noun}")
        if entries is None:
            return None
        if len(entries) < self.min_count:
            location.add_error(f"needs at least one {self.noun}.")
            return None
        if len(entries) > self.max_count:
            location.add_error(
                f"there are {len(entries):,} {self.noun}s; the limit is {self.max_count}. "
                "Remove some, or split the plant."
            )
            return None
        fields_by_name: dict[str, Fields | None] = {}
        for key, entry in entries.items():
            key_location = location / str(key)
            name = key_location.try_call(scalars.parse_name, key)
            if name in fields_by_name:
                key_location.add_error(f"duplicate key: another {self.noun} has this name.")
            fields_by_name[name or str(key)] = self.item.parse(entry, key_location)
        return fields_by_name


@dataclass(frozen=True)
class PerAxis:
    """One value for all of a sensor's axes, or a list with one value for each axis."""

    item: Value | Section

    @property
    def schema(self) -> Schema:
        """The value or the list as JSON Schema."""
        items = {"anyOf": [self.item.schema, {"enum": [None, "none"]}]}
        return {"anyOf": [self.item.schema, {"type": "array", "items": items}]}

    def parse(self, value: Any, location: SpecLocation) -> list[Any] | None:
        """Parse `value` into a list, with None for an axis that has no value."""
        items = scalars.convert_to_list(value)
        if not items:
            shared_value = self.item.parse(value, location)
            return None if shared_value is None else [shared_value]
        return [
            None if scalars.is_none(item) else self.item.parse(item, location / index)
            for index, item in enumerate(items)
        ]


def unwrap_node(node: Node) -> Value | Section:
    """Return the item type of the container `node`, or `node` itself if it is not a container."""
    return node.item if isinstance(node, NamedSections | PerAxis) else node


def _require_mapping(value: Any, location: SpecLocation, expected: str) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if value is None or _is_blank(value):
        return {}
    location.add_error(f"expected {expected}, but found {format_value(value)}.")
    return None


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value


def _format_decimal_comma_error(integer_part: Any, fraction: str) -> str:
    """Explain a decimal comma: YAML parses {noise_rms: 0,1} as the value 0 and a key 1."""
    integer_part = integer_part if isinstance(integer_part, str) else "…"
    return (
        f"the comma in '{integer_part},{fraction}' could be a decimal comma or a separator. Write "
        f"{integer_part}.{fraction} for one number, or [{integer_part}, {fraction}] for a list."
    )
