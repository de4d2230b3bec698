"""The edit of fitted values into the user's text, which is verified by parsing the result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from netlmi.errors import InputError
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.values import collect_editable_values, collect_period_sets, is_traffic_key
from netlmi.spec import Spec
from netlmi.spec.dump import convert_to_mapping
from netlmi.spec.errors import ValidationContext
from netlmi.spec.validate import validate_spec
from netlmi.spec.warnings import looks_like_milliseconds
from netlmi.spec.yaml.copy import get_value, normalise_text, relocate_files
from netlmi.spec.yaml.edit import KeyPath, get_value_text, remove_key, set_value
from netlmi.spec.yaml.reader import read_document


@dataclass(frozen=True)
class Change:
    """One key of the spec that a fit changed.

    Attributes
    ----------
    key : str
        Its path, such as "network.gaps".
    old : str or None
        Its value in the original text; None if there was no such key.
    new : str or None
        Its value in the new text; None if it was removed.
    """

    key: str
    old: str | None
    new: str | None


class Rewrite(NamedTuple):
    """The new text, the spec that it parses to, and the changed keys."""

    text: str
    spec: Spec
    changes: list[Change]


def rewrite_spec(partial_spec: PartialSpec, spec: Spec, directory: Path) -> Rewrite:
    """Edit the values of `spec` into the text of `partial_spec`, for a file in `directory`."""
    original = normalise_text(partial_spec.text)
    text = relocate_files(original, partial_spec.tree, partial_spec.directory, directory)

    new_values = collect_editable_values(spec, partial_spec)
    old_values = collect_editable_values(partial_spec.original_spec, partial_spec)
    changed = [
        keys
        for keys, value in new_values.items()
        if old_values[keys] != value or not _can_retain_text(partial_spec, keys, value)
    ]
    for keys in changed:
        text = (
            remove_key(text, keys)
            if new_values[keys] is None
            else set_value(text, keys, new_values[keys])
        )
    text = _undo_shared_edits(text, partial_spec, new_values, changed)
    for keys, periods in collect_period_sets(spec, partial_spec).items():
        if keys in changed:
            as_time = new_values.get((*keys[:-1], "rate")) is not None
            text = _add_unit(text, keys, periods, spec.plant.period, as_time=as_time)

    parsed_spec = _read_spec(text, partial_spec.name, directory)
    if parsed_spec is None or not _are_specs_equal(parsed_spec, spec):
        raise InputError(
            f"{partial_spec.name}: the new values could not be put into this text, so nothing was "
            "written. Write its sensors and its network out, without anchors, and try again."
        )
    changes = []
    for keys in changed:
        old = _get_old_text(original, partial_spec, keys)
        new = None if new_values[keys] is None else get_value_text(text, keys)
        if old != new:
            changes.append(Change(".".join(keys), old, new))
    line_end = "\r\n" if "\r\n" in partial_spec.text else "\n"
    return Rewrite(text.replace("\n", line_end), parsed_spec, changes)


def _can_retain_text(partial_spec: PartialSpec, keys: KeyPath, value: Any) -> bool:
    """Return whether the user's text for `keys`, which parsed to `value`, can remain."""
    if is_traffic_key(keys) and partial_spec.spec_with_traffic is None:
        return False
    has_default = value is None or keys[0] == "design" or keys[-1] == "max_lost"
    return has_default or get_value(partial_spec.tree, keys) not in (None, "")


def _undo_shared_edits(
    text: str, partial_spec: PartialSpec, new_values: dict[KeyPath, Any], changed: list[KeyPath]
) -> str:
    """Correct the values in `text` that an edit changed, or failed to change, through an anchor."""
    tree = _read_tree(text)
    for keys, value in new_values.items():
        if keys in changed and value is not None:
            continue
        expected = None if keys in changed else get_value(partial_spec.tree, keys)
        if get_value(tree, keys) != expected:
            text = set_value(text, keys, value)
            tree = _read_tree(text)
    return text


def _add_unit(
    text: str, keys: KeyPath, periods: tuple[int, ...], period: float | None, *, as_time: bool
) -> str:
    """Write `periods` as times if `as_time` is set, or if they could be read as milliseconds."""
    is_range = len(periods) == periods[-1] - periods[0] + 1
    if not (period and is_range and periods[-1]):
        return text
    ends = [end * period for end in sorted({periods[0], periods[-1]})]
    if as_time and float(f"{period:.6g}") == period:
        factor, unit = (1000, "ms") if ends[-1] < 1 else (1, "s")
    elif looks_like_milliseconds(periods, period):
        factor, unit = 1, "s"
    else:
        return text
    return set_value(text, keys, "..".join(f"{end * factor:.12g}{unit}" for end in ends))


def _get_old_text(text: str, partial_spec: PartialSpec, keys: KeyPath) -> str | None:
    """Return the original text of the value at `keys`, which may come from an anchor."""
    value = get_value(partial_spec.tree, keys)
    return get_value_text(text, keys) or (str(value) if value else None)


def _read_tree(text: str) -> Any:
    try:
        return read_document(text, ValidationContext())
    except InputError:
        return None


def _read_spec(text: str, name: str, directory: Path) -> Spec | None:
    report = ValidationContext(name, directory)
    try:
        return validate_spec(read_document(text, report), report)
    except InputError:
        return None


def _are_specs_equal(a: Spec, b: Spec) -> bool:
    return _are_values_close(
        convert_to_mapping(a) | {"name": ""}, convert_to_mapping(b) | {"name": ""}
    )


def _are_values_close(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return list(a) == list(b) and all(_are_values_close(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_are_values_close, a, b, strict=True))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-9, atol=0))
    return bool(a == b)
