"""Distinguish the header and the index that pandas and R save from a matrix's numbers."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

type Cells = Sequence[Sequence[str]]

_UNNAMED = re.compile(r"|Unnamed: [0-9.]+|index|level_0")  # what pandas writes above an index


class LabelExtent(NamedTuple):
    """The numbers of leading rows and columns that may hold labels."""

    rows: int
    columns: int
    is_likely: bool  # whether the remaining cells have pandas' number format


def detect_labels(heading: Sequence[str], rows: Cells) -> LabelExtent | None:
    """Return the extent of the labels in `rows` that cannot be data, or None if there are none.

    `heading` is the non-numeric line above `rows`, and is empty if there is none.
    """
    header_row_count = 0 if heading else 1  # a header of numbers is the first of the rows
    header = heading or rows[0]
    index = [row[0] for row in rows[header_row_count:]]
    if not index or not all(index):
        return None
    if len(header) + 1 == len(rows[header_row_count]):  # the header has no cell above the index
        has_labels = (
            _are_consecutive(header) and _is_index(index) if header_row_count else _are_words(index)
        )
        return LabelExtent(rows=header_row_count, columns=1, is_likely=True) if has_labels else None
    if len(header) != len(rows[header_row_count]):
        return None
    is_unnamed = [bool(_UNNAMED.fullmatch(cell)) for cell in header]
    index_width = is_unnamed.index(False) if False in is_unnamed else 0
    if index_width and not any(is_unnamed[index_width:]):
        # Blank leading cells could also be missing numbers, or precede a title in column 2.
        names = header[index_width:]
        is_header = (
            names[0] == "0" and _are_consecutive(names) if header_row_count else len(names) > 1
        )
        return (
            LabelExtent(rows=header_row_count, columns=index_width, is_likely=True)
            if is_header or _is_index(index)
            else None
        )
    if header_row_count:  # a named index, under numbered columns
        has_labels = (
            _are_words(header[:1]) and header[1:2] == ["0"] and _are_consecutive(header[1:])
        )
        return (
            LabelExtent(rows=header_row_count, columns=1, is_likely=True)
            if has_labels and not _are_words(index)
            else None
        )
    return (
        LabelExtent(rows=header_row_count, columns=1, is_likely=True)
        if len(header) > 1 and _are_words(index)
        else None
    )


def find_ambiguous_labels(header: Sequence[str], rows: Cells) -> Iterator[LabelExtent]:
    """Yield the first row or column of `rows` if it counts 0, 1, 2, … and so may be labels."""
    if not header and len(rows) > 1 and _are_consecutive(rows[0]):
        data = rows[1:]
        if rows[0][0] == "0" or (len(rows[0]) > 1 and _are_floats(data)):
            yield LabelExtent(rows=1, columns=0, is_likely=_has_uniform_columns(data))
    column = [row[0] for row in rows]
    data = [row[1:] for row in rows]
    score = sum([column[0] == "0", len(column) > 1, _are_floats(data)])  # evidence for an index
    if len(header) == len(rows[0]) == 2 and _UNNAMED.fullmatch(header[0]):
        yield LabelExtent(rows=0, columns=1, is_likely=True)
    elif data[0] and _are_consecutive(column) and (score > 1 or column == ["0"]):
        yield LabelExtent(rows=0, columns=1, is_likely=score > 1 and _has_uniform_columns(data))


def _are_consecutive(cells: Sequence[str]) -> bool:
    if not re.fullmatch(r"[0-9]{1,9}", cells[0]):
        return False
    return list(cells) == [str(int(cells[0]) + offset) for offset in range(len(cells))]


def _are_words(cells: Sequence[str]) -> bool:
    return all(re.match(r"(?!nan$|inf$)[^\W\d]", cell, re.I) for cell in cells)


def _is_index(column: Sequence[str]) -> bool:
    has_index_start = column[0] == "0" or (column[0] == "1" and len(column) > 1)
    return (has_index_start and _are_consecutive(column)) or _are_words(column)


def _is_float(cell: str) -> bool:
    return not re.fullmatch(r"[+-]?[0-9]+", cell)


def _are_floats(rows: Cells) -> bool:
    return all(_is_float(cell) for row in rows for cell in row)


def _has_uniform_columns(rows: Cells) -> bool:
    """Return whether each column of `rows` is all floats or all integers, as pandas writes it."""
    return all(len(set(map(_is_float, column))) == 1 for column in zip(*rows, strict=True))
