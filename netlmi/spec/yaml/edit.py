"""Edit one value in a YAML or JSON text, and preserve every other character.

A YAML emitter would reformat the whole file, and cannot represent multi-line MATLAB matrices. This
module therefore locates a value with the spec's parser, and splices in the replacement.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import yaml

from netlmi.spec.keys import TEXT_KEYS
from netlmi.spec.yaml.mask_formulas import mask_formulas
from netlmi.spec.yaml.preprocess import normalise_lines

type KeyPath = tuple[str, ...]  # the path to a value

_UNQUOTED_SCALAR = re.compile(
    r"(?!null$)[^\W\d][\w./-]*|[\d.]+(m?s)?\.\.[\d.]+(m?s)?|[\d.]+(m?s|min|h|Hz)", re.IGNORECASE
)


@dataclass
class _Node:
    """The span of a value in the text, including its anchor if it has one."""

    event: Any
    start: int
    end: int
    entries: dict[str, tuple[_Node, _Node]] = field(default_factory=dict)  # key and value
    items: list[_Node] = field(default_factory=list)

    def walk(self) -> Iterator[_Node]:
        yield self
        for child in (*(value for _, value in self.entries.values()), *self.items):
            yield from child.walk()


def get_value_text(text: str, keys: KeyPath) -> str | None:
    """Return the source of the value at `keys` in `text` on one line, or None if it is absent."""
    node, depth = _find_node(text, keys)
    return " ".join(text[node.start : node.end].split()) if depth == len(keys) else None


def set_value(text: str, keys: KeyPath, value: Any) -> str:
    """Return `text` with `value` at `keys`. Missing sections are created; None becomes null."""
    node, depth = _find_node(text, keys)
    quoted = text.lstrip().startswith("{")  # JSON
    for name in reversed(keys[depth + 1 :]):
        value = {name: value}
    if depth == len(keys):
        return _replace_node(text, node, _format_value(value, quoted=quoted))
    entry = _format_value({keys[depth]: value}, quoted=quoted)[1:-1]
    if isinstance(node.event, yaml.AliasEvent):
        return _replace_node(text, node, f"{{<<: *{node.event.anchor}, {entry}}}")
    if not node.entries:
        return _replace_node(text, node, f"{{{entry}}}")
    key, last = list(node.entries.values())[-1]
    if node.event.flow_style:
        space = " " if last.start == last.end else ""  # after a key with no value
        return f"{text[: last.end]}{space}, {entry}{text[last.end :]}"
    indent = " " * (key.start - text.rfind("\n", 0, key.start) - 1)
    if isinstance(value, dict):
        entry = f"{_format_value(keys[depth])}:\n{indent}  {_format_value(value)[1:-1]}"
    end = text.index("\n", last.end)
    return f"{text[:end]}\n{indent}{entry}{text[end:]}"


def remove_key(text: str, keys: KeyPath) -> str:
    """Return `text` without the key at `keys`. A comment on its line is kept."""
    node, depth = _find_node(text, keys)
    if depth < len(keys):
        return text
    if any(_get_anchor(descendant) for descendant in node.walk()):
        return set_value(text, keys, None)
    parent = _find_node(text, keys[:-1])[0]
    start = parent.entries[keys[-1]][0].start
    end = node.end
    if parent.event.flow_style:
        if separator := re.match(r"\s*, *", text[end:]):
            return text[:start] + text[end + separator.end() :]
        return re.sub(r",( *|(\s*))$", "", text[:start]) + text[end:]
    line_remainder = text[end : text.index("\n", end)]
    if line_remainder.strip():
        return text[:start] + text[end:].lstrip(" ")
    return text[: text.rfind("\n", 0, start) + 1] + text[end + len(line_remainder) + 1 :]


def _replace_node(text: str, node: _Node, new_text: str) -> str:
    """Replace `node` in `text` with `new_text`. Aliases of the old value are expanded first."""
    for descendant in node.walk():
        if name := _get_anchor(descendant):
            old_text = text[descendant.start : descendant.end].removeprefix(f"&{name}").strip()
            if not getattr(descendant.event, "flow_style", True):
                old_text = _format_value(
                    yaml.load(_extract_indented(text, descendant), yaml.BaseLoader)
                )
            for other in reversed(list(_parse_tree(text).walk())):
                is_alias = isinstance(other.event, yaml.AliasEvent) and other.event.anchor == name
                if is_alias and other.start >= node.end:
                    text = text[: other.start] + old_text + text[other.end :]
    prefix = text[: node.start]
    if not getattr(node.event, "flow_style", True) and prefix.rstrip().endswith(":"):
        prefix = prefix.rstrip()  # a block sequence
    elif not getattr(node.event, "flow_style", True):
        prefix += "  "
    if not prefix[-1].isspace() and not prefix.endswith('":'):
        prefix += " "
    return prefix + new_text + text[node.end :]


def _extract_indented(text: str, node: _Node) -> str:
    """Return the text of `node` with its indentation, so that it can be parsed alone."""
    indent = node.start - text.rfind("\n", 0, node.start) - 1
    return " " * indent + text[node.start : node.end]


def _get_anchor(node: _Node) -> str | None:
    return None if isinstance(node.event, yaml.AliasEvent) else node.event.anchor


def _format_value(value: Any, *, quoted: bool = False) -> str:
    """Format `value` on one line: as JSON if `quoted`, and otherwise as YAML."""
    if isinstance(value, dict):
        pairs = (
            f"{_format_value(key, quoted=quoted)}: {_format_value(item, quoted=quoted)}"
            for key, item in value.items()
        )
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_format_value(item, quoted=quoted) for item in value)}]"
    may_be_unquoted = isinstance(value, str) and not quoted and _UNQUOTED_SCALAR.fullmatch(value)
    if may_be_unquoted and isinstance(
        yaml.safe_load(value), str
    ):  # YAML 1.1 parses NO as a boolean
        return str(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return json.dumps(value, ensure_ascii=False)


def _find_node(text: str, keys: KeyPath) -> tuple[_Node, int]:
    """Return the deepest existing node on the path `keys` in `text`, and its depth."""
    node = _parse_tree(text)
    for depth, key in enumerate(keys):
        if key not in node.entries:
            return node, depth
        node = node.entries[key][1]
    return node, len(keys)


def _measure_indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _parse_tree(text: str) -> _Node:
    """Parse `text` into nodes with character offsets.

    `text` must have normalised newlines and spaces, so that only a tab in the indentation shifts a
    column.
    """
    lines = text.split("\n")
    normalised_lines, _ = normalise_lines(text)
    starts = [0, *accumulate(len(line) + 1 for line in lines)]

    def compute_offset(mark: Any) -> int:
        if mark.line >= len(lines):
            return len(text)
        shift = _measure_indent(lines[mark.line]) - _measure_indent(normalised_lines[mark.line])
        return starts[mark.line] + mark.column + shift

    protected = mask_formulas(normalised_lines, TEXT_KEYS)[0]
    events = yaml.parse(protected, getattr(yaml, "CBaseLoader", yaml.BaseLoader))

    def build_node(event: Any) -> _Node:
        node = _Node(event, compute_offset(event.start_mark), compute_offset(event.end_mark))
        if isinstance(event, yaml.CollectionStartEvent):
            while not isinstance(last := next(events), yaml.CollectionEndEvent):
                node.items.append(build_node(last))
            node.end = compute_offset(last.end_mark) if event.flow_style else node.items[-1].end
        if isinstance(event, yaml.MappingStartEvent):
            pairs = zip(node.items[::2], node.items[1::2], strict=True)
            node.entries = {getattr(key.event, "value", ""): (key, value) for key, value in pairs}
            node.items = []
        return node

    return build_node(next(event for event in events if isinstance(event, yaml.NodeEvent)))
