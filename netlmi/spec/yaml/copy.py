"""The preparation of a spec's text for an edited copy, which may be in another directory."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from netlmi.spec.keys import TEXT_KEYS
from netlmi.spec.values.files import parse_file_reference
from netlmi.spec.yaml.edit import KeyPath, set_value
from netlmi.spec.yaml.preprocess import normalise_lines, split_lines


def normalise_text(text: str) -> str:
    """Return `text` with LF line endings, and with one parser column for each character."""
    # JSON escapes a rare character in two halves, which the parser sees as one column.
    lines = zip(split_lines(text), normalise_lines(text)[0], strict=True)
    text = "\n".join(unescaped if "\\ud" in line.lower() else line for line, unescaped in lines)
    return text if text.endswith("\n") else text + "\n"


def get_value(tree: Any, keys: KeyPath) -> Any:
    """Return the value at `keys` in the parsed document `tree`, or None if it is absent."""
    for key in keys:
        tree = tree.get(key) if isinstance(tree, dict) else None
    return tree


def relocate_files(text: str, tree: Any, old_directory: Path, new_directory: Path) -> str:
    """Return `text`, which parses to `tree`, with its matrix files' paths from `new_directory`."""
    for keys, path in _iter_relocated_files(tree, (), old_directory, new_directory):
        text = set_value(text, keys, path)
    return text


def _iter_relocated_files(
    value: Any, keys: KeyPath, old_directory: Path, new_directory: Path
) -> Iterator[tuple[KeyPath, str]]:
    """Yield the keys of each matrix file in `value`, with its path from `new_directory`."""
    if isinstance(value, dict):
        for key, child in value.items():
            if key not in TEXT_KEYS or isinstance(child, dict):
                yield from _iter_relocated_files(child, (*keys, key), old_directory, new_directory)
        return
    reference = parse_file_reference(value)
    if not reference or old_directory.resolve() == new_directory.resolve():
        return
    name, variable = reference
    file = Path(name.replace("\\", "/"))
    if not file.is_absolute() and (old_directory / file).is_file():
        relative = os.path.relpath((old_directory / file).resolve(), new_directory.resolve())
        path = Path(relative).as_posix()
        yield keys, f"{path}:{variable}" if variable else path
