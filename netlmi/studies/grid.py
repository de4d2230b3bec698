"""Expansion of the swept values to a grid of validated specs."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from netlmi.errors import InputError
from netlmi.spec import Spec, dump_spec
from netlmi.spec.derived.links import list_link_warnings
from netlmi.spec.errors import ValidationContext
from netlmi.spec.keys import TEXT_KEYS
from netlmi.spec.yaml.reader import read_document
from netlmi.studies.overrides import apply_overrides, build_editable_tree, find_targets

MAX_POINTS = 10_000  # each is validated before any is designed
_MAX_LISTED_ERRORS = 20


@dataclass(frozen=True)
class GridPoint:
    """One combination of values, with its spec as JSON or else its validation error."""

    settings: dict[str, str]
    values: dict[str, Any]  # as in Point
    spec: str | None
    error: str = ""
    warnings: tuple[str, ...] = ()  # about loss probabilities that the design does not cover


class _SweptValue(NamedTuple):
    """The three forms of one swept value."""

    label: str  # for Point.settings
    typed: Any  # for Point.values
    parsed: Any  # for build_spec


def parse_settings(arguments: Iterable[str]) -> dict[str, list[str]]:
    """Split each KEY=V1,V2 of `arguments` at the commas outside brackets."""
    settings: dict[str, list[str]] = {}
    for argument in arguments:
        key, separator, text = (part.strip() for part in argument.partition("="))
        values = [""]
        depth = 0
        for character in text:
            if character in "[{(":
                depth += 1
            elif character in "]})":
                depth -= 1
            if character == "," and depth == 0:
                values.append("")
            else:
                values[-1] += character
        if not (key and separator and all(map(str.strip, values))) or depth:
            raise InputError(
                f"--set {argument}: expected KEY=V1,V2 with no empty value and no open bracket, "
                "such as network.gaps=1..2,1..4."
            )
        if key in settings:
            raise InputError(f"--set {key} is given twice. List all its values in one.")
        settings[key] = [value.strip() for value in values]
    return settings


def expand_grid(spec: Spec, settings: Mapping[str, Iterable[Any]]) -> list[GridPoint]:
    """Return every combination of `settings` applied to `spec`, with the last key fastest.

    An invalid combination is kept, with its error. A value that is invalid in every combination
    raises InputError.
    """
    base_tree = build_editable_tree(spec)
    targets = find_targets(settings, spec, base_tree)
    axes = [_label_values(key, values) for key, values in settings.items()]
    if (point_count := prod(map(len, axes))) > MAX_POINTS:
        raise InputError(
            f"the grid has {point_count:,} points; the limit is {MAX_POINTS:,}. Sweep fewer values."
        )
    grid = []
    for combination in product(*axes):
        value_by_key = dict(zip(settings, combination, strict=True))
        labels = {key: value.label for key, value in value_by_key.items()}
        values = {key: value.typed for key, value in value_by_key.items()}
        overrides = [
            (target, value.parsed) for key, value in value_by_key.items() for target in targets[key]
        ]
        try:
            point_spec = apply_overrides(base_tree, overrides)
        except InputError as error:
            grid.append(GridPoint(labels, values, None, str(error)))
        else:
            warnings = tuple(list_link_warnings(point_spec))
            grid.append(GridPoint(labels, values, dump_spec(point_spec), warnings=warnings))
    _reject_always_invalid_values(grid)
    return grid


def _label_values(key: str, values: Any) -> list[_SweptValue]:
    """Validate the list `values` of `key`, and parse any text as a spec file's reader does."""
    if isinstance(values, str | Mapping) or not isinstance(values, Sequence | np.ndarray):
        raise InputError(f"{key}: expected a list of values to try, such as [{values!r}].")
    if not 0 < len(values) <= MAX_POINTS:
        raise InputError(f"{key}: expected from 1 to {MAX_POINTS:,} values, not {len(values):,}.")
    return [
        _SweptValue(value, _convert_number(key, value), _parse_value(key, value))
        if isinstance(value, str)
        else _SweptValue(_format_label(value), value, value)
        for value in values
    ]


def _convert_number(key: str, text: str) -> int | float | str:
    """Return the number that `text` spells; or `text`, if it is none or `key` takes text."""
    if key.rpartition(".")[2] not in TEXT_KEYS:
        for number_type in (int, float):
            with suppress(ValueError):
                return number_type(text)
    return text


def _parse_value(key: str, text: str) -> Any:
    """Parse `text` as the value of `key`, which determines whether brackets are a formula."""
    last_token = key.rpartition(".")[2]
    document_key = last_token if last_token in TEXT_KEYS else "value"
    try:
        return read_document(
            f"{document_key}:\n  " + text.replace("\n", "\n  "), ValidationContext()
        )[document_key]
    except InputError as error:
        raise InputError(f"{key}={text}: {str(error).removeprefix(f'{document_key}: ')}") from None


def _format_label(value: Any) -> str:
    if isinstance(value, range) and value and value.step == 1:
        return f"{value[0]}..{value[-1]}"
    return json.dumps(
        value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item)
    )


def _reject_always_invalid_values(grid: list[GridPoint]) -> None:
    """Raise InputError that lists, once each, the values that are invalid in all of `grid`."""
    # The valid settings, and later also those that are already reported.
    skipped_settings = {
        setting for point in grid if point.spec for setting in point.settings.items()
    }
    lines = []
    for point in grid:
        if invalid_settings := [
            setting for setting in point.settings.items() if setting not in skipped_settings
        ]:
            skipped_settings.update(invalid_settings)
            lines.append(f"with {', '.join(map('='.join, invalid_settings))}: {point.error}")
    if lines:
        raise InputError("\n".join(lines[:_MAX_LISTED_ERRORS]))
