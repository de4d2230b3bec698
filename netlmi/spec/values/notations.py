"""Parse the matrix notations: lists, arrays, MATLAB syntax and formulas."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from netlmi.spec.errors import SpecLocation, ValidationError
from netlmi.spec.formula.arithmetic import check_size
from netlmi.spec.formula.scope import Quantity, Scope
from netlmi.spec.limits import MAX_VALUES
from netlmi.spec.values.literal_matrix import (
    POSSIBLE_DECIMAL_COMMA,
    compute_decimal_comma_shape,
    has_separator,
    is_compact_json,
    parse_matlab_matrix,
    split_row,
)
from netlmi.spec.values.raw_matrix import Alternative, RawMatrix, convert_array, parse_rows
from netlmi.spec.values.scalars import (
    FlowList,
    convert_to_list,
    is_literal,
    parse_number,
    parse_quantity,
    strip_matlab_comments,
)

_WRAPPED_VECTOR = re.compile(r"\[[^;,\n]{55,}\n[^;,]*$")
# [[1 2] [3 4]] is one row in MATLAB, but two rows in numpy.
_ROWS_ON_ONE_LINE = re.compile(r"\[(?: *\[[^][;\n]*\])+ *\]")


def parse_matrix_notation(value: Any, location: SpecLocation) -> RawMatrix:
    """Parse `value`: a number, a list, a list of rows, an array, [0 1; 2 3], or a formula."""
    if isinstance(value, str):
        return _parse_text(value, location)
    if hasattr(value, "toarray") or hasattr(value, "__array__"):
        return convert_array(value, location)
    if isinstance(value, range):
        value = list(value[: MAX_VALUES + 1])
    items = convert_to_list(value)
    if items is None:
        return RawMatrix(np.array(parse_number(value)))
    source = value.get_source() if isinstance(value, FlowList) else ""
    is_flat = all(convert_to_list(item) is None for item in items)
    has_separators = any(map(has_separator, items))
    if is_flat and has_separators and source and is_literal(source):
        return _parse_text(source, location)
    formula = None
    if not is_literal(items) or any(isinstance(item, str) and "[" in item for item in items):
        result = _evaluate_list(items, is_flat, location)
        values = result.values.ravel() if is_flat and 1 in result.values.shape else result.values
        formula = result if result.uncertain else None
    elif is_flat and not has_separators:
        values = parse_rows([items], location, "entry {column}")[0]
    else:
        rows = [split_row(item) for item in items]
        if not source and all(isinstance(item, FlowList) for item in items):
            source = "[" + ",".join(item.get_source() for item in items) + "]"
        values = parse_rows(
            rows,
            location,
            maybe_decimal_commas=bool(POSSIBLE_DECIMAL_COMMA.search(source)),
            has_row_locations=True,
        )
    return RawMatrix(
        values, compute_decimal_comma_shape(source), is_compact_json(source), formula=formula
    )


def _parse_text(text: str, location: SpecLocation) -> RawMatrix:
    """Parse `text` as numeric literals if possible, and otherwise as a formula."""
    stripped_text = strip_matlab_comments(text)
    is_nested = "[" in stripped_text[1:]
    is_percentage = re.match(r"[^\s\[]*%", text)
    if is_literal(text) and not is_nested and not is_percentage:
        return _parse_literal_text(text, stripped_text, location)
    return _parse_formula_text(text, stripped_text, location.context.scope)


def _parse_literal_text(text: str, stripped_text: str, location: SpecLocation) -> RawMatrix:
    """Parse the literals in `text`, which may be a long vector that numpy wrapped over lines.

    If all lines have the same length, the matrix is preferred and the vector is the alternative.
    """
    if not _WRAPPED_VECTOR.match(stripped_text):
        return parse_matlab_matrix(text, location)
    flattened = parse_matlab_matrix(stripped_text.replace("\n", " "), location)
    line_lengths = {len(line.strip("[] ").split()) for line in stripped_text.split("\n")}
    if len(line_lengths) > 1:
        return flattened
    return RawMatrix(
        parse_matlab_matrix(stripped_text, location).values,
        alternatives=(Alternative(flattened.values),),
    )


def _parse_formula_text(text: str, stripped_text: str, scope: Scope) -> RawMatrix:
    raw_matrix = _evaluate_matrix(text, scope)
    shape_with_decimal_commas = None
    if ";" in text and "." not in text and POSSIBLE_DECIMAL_COMMA.search(text):
        with suppress(ValidationError):
            with_points = POSSIBLE_DECIMAL_COMMA.sub(r"\1.\2", text)
            shape_with_decimal_commas = _evaluate_matrix(with_points, replace(scope)).values.shape
    if _ROWS_ON_ONE_LINE.fullmatch(stripped_text):
        rows = [
            _evaluate_matrix(row, scope).values for row in re.findall(r"\[[^][]*\]", stripped_text)
        ]
        if rows[0].ndim == 1 and all(row.shape == rows[0].shape for row in rows):
            return replace(raw_matrix, alternatives=(Alternative(np.array(rows)),))
    return replace(raw_matrix, decimal_shape=shape_with_decimal_commas)


def _evaluate_matrix(text: str, scope: Scope) -> RawMatrix:
    """Evaluate the formula `text`, whose outer brackets are optional. One row becomes 1-D."""
    from netlmi.spec.formula.parser import (  # most specs have no formula
        TrailingInputError,
        evaluate_formula,
    )

    is_rows = "\n" in text.strip() and "[" not in text and "(" not in text
    try:
        result = evaluate_formula(f"[{text}]" if is_rows else text, scope)
    except TrailingInputError as error:
        if not has_separator(text) or re.search(r"[0-9],[0-9]", text):
            raise
        try:
            result = evaluate_formula(f"[{text}]", scope)
        except ValidationError:
            raise error from None
    values = result.values[0] if len(result.values) == 1 else result.values
    return RawMatrix(values, formula=result if result.uncertain else None)


def _evaluate_list(items: list[Any], is_flat: bool, location: SpecLocation) -> Quantity:
    """Evaluate the list `items`, whose formulas may be blocks or the text of whole rows."""
    from netlmi.spec.formula.parser import build_block_matrix

    scope = location.context.scope
    if is_flat and not any(has_separator(item) or str(item).startswith("[") for item in items):
        rows = [items]
    elif len(items) > 1 and any(isinstance(item, str) and ";" in item for item in items):
        raise ValidationError(
            "expected a list of rows, or one formula with no quotes or aliases in it."
        )
    else:
        rows = [
            convert_to_list(item) or [f"[{item}]" if isinstance(item, str) else item]
            for item in items
        ]
    check_size((len(rows), max(map(len, rows))))
    blocks = [
        [
            (location / i).try_call(
                parse_quantity, entry, scope, part=f"row {i + 1}, column {j + 1}"
            )
            for j, entry in enumerate(row)
        ]
        for i, row in enumerate(rows)
    ]
    if all(block for row in blocks for block in row):
        return build_block_matrix([[block for block in row if block] for row in blocks])
    # If all blocks are scalars, replace the invalid ones with NaN so that the shape is still known.
    if any(block and block.values.size != 1 for row in blocks for block in row):
        raise ValidationError
    placeholder = np.full((1, 1), np.nan)
    return build_block_matrix(
        [[Quantity(block.values if block else placeholder) for block in row] for row in blocks]
    )
