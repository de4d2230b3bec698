"""Parse matrices of numeric literals, in which a comma may be a decimal comma."""

import json
import re
from typing import Any

import numpy as np

from netlmi.core.text import normalise_number_text
from netlmi.spec.errors import DECIMAL_POINT_HINT, SpecLocation, ValidationError
from netlmi.spec.values.raw_matrix import RawMatrix, Shape, parse_rows
from netlmi.spec.values.scalars import (
    FlowList,
    convert_to_list,
    parse_number,
    strip_matlab_comments,
)

POSSIBLE_DECIMAL_COMMA = re.compile(r"(?<![\w.])([0-9]+),([0-9]+)(?![0-9.]|,[0-9])")
_SEPARATOR = re.compile(r"[\s;]")


def compute_decimal_comma_shape(text: str) -> Shape | None:
    """Compute the shape of `text` with decimal commas; None if it has none or would be ragged."""
    text, comma_count = POSSIBLE_DECIMAL_COMMA.subn(r"\1.\2", normalise_number_text(text))
    if not comma_count:
        return None
    is_nested = text.count("[") > 1
    lines = text.split("]") if is_nested else re.split(r"[;\n]", re.sub(r", *\n", ",", text))
    widths = [width for line in lines if (width := len(re.findall(r"[^\s,\[\]]+", line)))]
    if len(set(widths)) > 1:
        return None
    return (len(widths), widths[0]) if is_nested or len(widths) > 1 else (widths[0],)


def parse_matlab_matrix(text: str, location: SpecLocation) -> RawMatrix:
    """Parse `text`, in which semicolons or newlines separate rows, and spaces or commas entries."""
    is_bracketed = text.lstrip().startswith("[")
    text = strip_matlab_comments(text)
    if is_bracketed and text.endswith("]"):
        text = text[1:-1]
    elif not _SEPARATOR.search(text):
        return RawMatrix(np.array(parse_number(text)))
    joined = (
        re.sub(r", *\n", ",", text) if ";" in text else text
    )  # a trailing comma continues a row
    lines = re.split(r"[;\n]", joined)
    rows = [_split_entries(line) for line in lines if line.strip()]
    if len(rows) > 1:
        values = parse_rows(
            rows, location, maybe_decimal_commas=bool(POSSIBLE_DECIMAL_COMMA.search(text))
        )
    else:
        values = parse_rows(rows, location, "entry {column}").ravel()
    return RawMatrix(values, compute_decimal_comma_shape(text))


def split_row(item: Any) -> list[Any]:
    """Return the entries of `item`, which is one row in a list of rows."""
    entries = convert_to_list(item)
    if isinstance(item, FlowList) and any(map(has_separator, item)):
        return _split_entries(item.get_source()[1:-1])
    if entries is None:
        return _split_entries(item) if isinstance(item, str) else [item]
    return entries


def _split_entries(line: str) -> list[str]:
    """Split `line` at spaces or commas."""
    line = " ".join(normalise_number_text(line).split()).removesuffix(",")
    if re.search(r"[^ ,] [^ ,]", line) and (match := POSSIBLE_DECIMAL_COMMA.search(line)):
        raise ValidationError(
            f"the comma in {match[0]!r} could be a decimal comma or a separator. "
            f"{DECIMAL_POINT_HINT}"
        )
    return re.split(r" ?, ?| ", line)


def has_separator(item: Any) -> bool:
    """Return whether `item` is one YAML scalar that contains several entries."""
    return isinstance(item, str) and bool(_SEPARATOR.search(item.strip()))


def is_compact_json(source: str) -> bool:
    """Return whether `source` is JSON with no space after a comma that follows a number."""
    try:
        json.loads(source)
    except ValueError:
        return False
    return not re.search(r"[0-9],\s", source)
