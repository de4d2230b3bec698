"""Parse YAML or JSON into dicts, lists and strings, and record the line of each value.

Scalars stay strings, because their key determines the type: `010` is ten where a number is
expected, and `NO` is a name where a name is expected.
"""

import re
from typing import Any

import yaml

from netlmi.spec.errors import KeyPath, ValidationContext, ValidationError
from netlmi.spec.keys import TEXT_KEYS
from netlmi.spec.limits import MAX_ALIASES, MAX_NESTING, MAX_VALUES
from netlmi.spec.values.scalars import FlowList
from netlmi.spec.yaml.mask_formulas import mask_formulas
from netlmi.spec.yaml.preprocess import CONTROL_CHARACTER, normalise_lines

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("null", "Null", "NULL", "~")
_ALLOWED_TAG = re.compile(r"!|tag:yaml.org,2002:(str|int|float|bool|null|seq|map|merge)")
_TAB_MESSAGE = "this line is indented with a tab. Indent with spaces."
_NESTING_MESSAGE = f"values are nested more than {MAX_NESTING} deep. A spec needs 5 levels."


def read_document(text: str, context: ValidationContext) -> Any:
    """Parse `text` into a tree.

    On a syntax error, raise InputError with all errors in `context`.
    """
    try:
        lines, tab_lines = normalise_lines(text)
    except ValidationError as error:
        context.add_error((), str(error))
        raise context.build_exception() from None
    for line_number, line_text in enumerate(lines, 1):
        if match := CONTROL_CHARACTER.search(line_text):
            reason = f"the control character U+{ord(match[0]):04X} is not allowed in a spec."
            context.add_error(
                (), reason + " Check that this is a YAML or JSON text file.", line_number
            )
            raise context.build_exception()
    reader = _Reader(lines, tab_lines, context)
    try:
        return reader.read_root()
    except ValidationError as error:
        context.add_error(reader.keys, str(error), reader.line)
    except yaml.MarkedYAMLError as error:
        line, reason = _describe_syntax_error(error, lines)
        suspect_lines = sorted(
            line_number for line_number in tab_lines if reader.line <= line_number <= line
        )
        for line_number in suspect_lines:
            context.add_error(reader.keys, _TAB_MESSAGE, line_number)
        if not (suspect_lines or reader.has_reported_tab):  # a tab may be the whole cause
            context.add_error(reader.keys, reason, line)
    raise context.build_exception()


def _describe_syntax_error(error: yaml.MarkedYAMLError, lines: list[str]) -> tuple[int, str]:
    line = min(error.problem_mark.line + 1, len(lines)) if error.problem_mark else 1
    start = min(error.context_mark.line + 1, line) if error.context_mark else line
    context = error.context or ""
    hint = "Check the indentation, and the space after each colon."
    if "nesting depth" in str(error.problem):  # the C parser looks ahead, and has its own limit
        return line, _NESTING_MESSAGE
    if lines[line - 1].lstrip().startswith("```"):
        hint = "Remove the Markdown fences, ```."
    elif lines[line - 1].lstrip().startswith("//"):
        hint = "Begin a comment with #."
    elif "flow" in context:
        hint = f"Check the commas, and that the bracket opened on line {start} is closed."
    elif "quoted" in context:
        line = start
        hint = "Check the quotes."
    elif "simple key" in context:
        line = start
        hint = "Write 'key: value', and begin a comment with #."
    return line, f"this is not valid YAML ({error.problem}). {hint}"


class _Reader:
    """A tree builder that consumes parser events, so that it can stop early at a limit."""

    def __init__(self, lines: list[str], tab_lines: set[int], context: ValidationContext) -> None:
        self._lines = lines
        self._tab_lines = tab_lines
        self._context = context
        text, self._formulas = mask_formulas(lines, TEXT_KEYS)
        self._events = yaml.parse(text, _Loader)
        self._anchors: dict[str, tuple[Any, int]] = {}  # (value, number of nested values)
        self._value_count = 0
        self._alias_count = 0
        self.keys: KeyPath = ()  # the path of the value being parsed
        self.line = 1
        self.has_reported_tab = False  # whether an indenting tab has been reported

    def read_root(self) -> Any:
        """Read the only document in the text."""
        documents: list[Any] = []
        while not isinstance(event := self._read_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent):
                if documents and getattr(event, "value", None) != "":
                    raise ValidationError(
                        "a second document begins here. Keep one spec in each file."
                    )
                self._context.line_numbers.setdefault((), self.line)
                documents.append(self._read_value(event, ()))
        return documents[0] if documents else ""

    def _read_event(self) -> Any:
        event: Any = next(self._events)
        self.line = event.start_mark.line + 1
        return event

    def _read_value(self, event: Any, keys: KeyPath) -> Any:
        self.keys = keys
        if isinstance(event, yaml.AliasEvent):
            return self._resolve_alias(str(event.anchor))
        if len(keys) > MAX_NESTING:
            raise ValidationError(_NESTING_MESSAGE)
        if event.tag and not _ALLOWED_TAG.fullmatch(event.tag):
            raise ValidationError(
                f"the tag {event.tag!r} is not supported. Write plain numbers and lists."
            )
        previous_count = self._value_count
        self._count_values(1)
        if isinstance(event, yaml.ScalarEvent):
            value: Any = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._read_sequence(event, keys)
        else:
            value = self._read_mapping(event, keys)
        if isinstance(value, str):
            self._count_values(max(len(value.replace(";", " ").replace(",", " ").split()) - 1, 0))
        if event.anchor:
            self._anchors[event.anchor] = value, self._value_count - previous_count
        return value

    def _count_values(self, count: int) -> None:
        self._value_count += count
        if self._value_count > MAX_VALUES:
            hint = "fewer aliases" if self._alias_count else "a smaller model, and ranges like 1..5"
            raise ValidationError(
                f"with aliases expanded, the spec has {self._value_count:,} values so far; "
                f"the limit is {MAX_VALUES:,}. Use {hint}."
            )

    def _resolve_alias(self, anchor: str) -> Any:
        self._alias_count += 1
        if self._alias_count > MAX_ALIASES:
            raise ValidationError(
                f"there are more than {MAX_ALIASES:,} aliases. Expand some of them."
            )
        if anchor not in self._anchors:
            raise ValidationError(
                f"the alias *{anchor} needs a complete value marked &{anchor} above it."
            )
        value, size = self._anchors[anchor]
        self._count_values(size)
        return value

    def _record_line(self, keys: KeyPath, parent: Any) -> None:
        """Record the current line for the value at `keys`, and report a tab in its indentation."""
        self._context.line_numbers.setdefault(keys, self.line)
        if self.line in self._tab_lines and not parent.flow_style:  # tabs are valid in brackets
            self._tab_lines.remove(self.line)
            self._context.add_error(keys, _TAB_MESSAGE, self.line)
            self.has_reported_tab = True

    def _read_sequence(self, start: Any, keys: KeyPath) -> list[Any] | str:
        items: list[Any] = []
        while not isinstance(event := self._read_event(), yaml.SequenceEndEvent):
            self._record_line((*keys, len(items)), start)
            items.append(self._read_value(event, (*keys, len(items))))
        if not start.flow_style:
            return items
        formula = self._formulas.get((start.end_mark.line, start.end_mark.column - 1))
        return formula or FlowList(items, self._lines, start.start_mark, event.end_mark)

    def _read_mapping(self, start: Any, keys: KeyPath) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := self._read_event(), yaml.MappingEndEvent):
            key = self._read_value(event, keys)
            line = self.line
            if not isinstance(key, str):
                raise ValidationError("a key must be a scalar, not a list or a section.")
            child_keys = (*keys, key)
            self._record_line(child_keys, start)
            self.keys = child_keys
            entry = self._read_event()
            value = self._read_value(entry, child_keys)
            if key == "<<" and not event.style:
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        raise ValidationError("<< takes a section, such as *name.")
                    merged = other | merged
            elif key in entries:
                first_line = self._context.line_numbers[child_keys]
                reason = f"duplicate key: it is also on line {first_line}. Remove or rename one."
                self._context.add_error(child_keys, reason, line)
            else:
                is_null = value in _NULLS and not getattr(entry, "style", None)
                entries[key] = None if is_null else value
        return merged | entries
