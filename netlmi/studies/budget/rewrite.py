"""A copy of the user's spec file with a budget's rates, which is verified by parsing it."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from netlmi.core.atomic import reject_input_overwrite, replace_atomically
from netlmi.errors import InputError
from netlmi.spec import Spec, dump_spec, load_spec, with_design
from netlmi.spec.dump import convert_to_mapping
from netlmi.spec.errors import ValidationContext
from netlmi.spec.source_tree import normalise_tree
from netlmi.spec.validate import validate_spec
from netlmi.spec.yaml.copy import get_value, normalise_text, relocate_files
from netlmi.spec.yaml.edit import remove_key, set_value
from netlmi.spec.yaml.preprocess import read_text
from netlmi.spec.yaml.reader import read_document
from netlmi.studies.budget.problem import Edits, RateProblem


def write_spec(
    spec: Spec, rates: dict[str, float], source: str | PathLike[str], path: str | PathLike[str]
) -> None:
    """Write the file `source` to `path`, edited to `spec`, which has the sensors' `rates`."""
    source, path = Path(source), Path(path)
    reject_input_overwrite(path, source)
    source_spec = load_spec(source)
    original = read_text(source)
    text = normalise_text(original)
    tree = _read_tree(text)
    text = relocate_files(text, tree, source.parent, path.parent)
    source_options = convert_to_mapping(source_spec)["design"]
    overrides = {
        key: value
        for key, value in convert_to_mapping(spec)["design"].items()
        if value != source_options.get(key)
    }
    problem = RateProblem(with_design(source_spec, **overrides))
    intervals = tuple(
        round(1 / (rate * problem.period)) if (rate := rates.get(packet.link.name)) else 0
        for packet in problem.packets
    )
    edits = problem.list_edits(intervals, normalise_tree(tree))
    edits |= {("design", key): value for key, value in overrides.items()}
    text = _apply_edits(text, edits)

    with replace_atomically(path) as temporary:  # creates the directory, for the relative paths
        if not _is_text_of_spec(text, path, spec):
            raise InputError(
                f"{source}: a copy with the new rates differs from the spec that was designed, so "
                "nothing was written. Check that this is the spec's file, and write its sensors "
                "out without anchors."
            )
        temporary.write_text(text, "utf-8", newline="\r\n" if "\r\n" in original else "\n")


def _is_text_of_spec(text: str, path: Path, spec: Spec) -> bool:
    """Return whether a file at `path` with `text` would be equal to `spec`, but for its name."""
    try:
        copy = validate_spec(_read_tree(text), ValidationContext(str(path), path.parent))
    except InputError:
        return False
    return dump_spec(replace(copy, name=spec.name)) == dump_spec(spec)


def _apply_edits(text: str, edits: Edits) -> str:
    for keys, value in edits.items():
        text = set_value(text, keys, value)  # this also expands the aliases of a removed value
        if value is None:
            text = remove_key(text, keys)
            if get_value(_read_tree(text), keys) is not None:  # inherited through a merge key
                text = set_value(text, keys, None)
    if not get_value(_read_tree(text), ("network",)):
        text = remove_key(text, ("network",))
    return text


def _read_tree(text: str) -> Any:
    return read_document(text, ValidationContext())
