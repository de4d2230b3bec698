"""Conversion of the data rows of a text file or a sheet to batches of string columns."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.formats.header import SPACES, Header, to_column_names
from netlmi.logs.formats.interface import LogTable, build_batch
from netlmi.logs.warn import warn

type RowChunk = tuple[Sequence[int], list[list[str]]]  # line numbers, and the cells of each row

_SUMMARY_LABEL = re.compile(
    r"((grand |sub)?totals?|sum(me)?|average|avg|mean|median|"
    r"(min|max)(imum)?|count|st\.? ?dev|std)[.:]?",
    re.IGNORECASE,
)
_DOS_END_OF_FILE = "\x1a"


def build_table(name: str, header: Header, chunks: Iterable[RowChunk], row_noun: str) -> LogTable:
    """Build a table from `header` and `chunks`, which is consumed lazily as batches are read."""
    return LogTable(
        name=name,
        column_names=header.column_names,
        layout=header.layout,
        batches=_read_batches(chunks, header, f"{name}, {row_noun}"),
        row_noun=row_noun,
        decimal_mark=None,
        default_decimal_mark="," if header.separator == ";" else ".",
    )


def _read_batches(
    chunks: Iterable[RowChunk], header: Header, location: str
) -> Iterator[pd.DataFrame]:
    arrival = header.layout.arrival
    for lines, rows in chunks:
        is_regular = set(map(len, rows)) == {len(header.column_names)}
        if not (is_regular and all(r[arrival][:1].isdigit() and r[0] != "#" for r in rows)):
            rows_by_line = dict(_select_data_rows(zip(lines, rows, strict=True), header, location))
            lines, rows = list(rows_by_line), list(rows_by_line.values())
        if rows:
            columns = {k: [row[k].strip() for row in rows] for k in header.layout.used_columns}
            yield build_batch(np.array(lines), columns)


def _select_data_rows(
    rows: Iterable[tuple[int, list[str]]], header: Header, location: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the data rows among `rows`, each padded to the width of `header`."""
    layout = header.layout
    arrival = layout.arrival
    width = len(header.column_names)
    # Spreadsheets omit trailing empty cells. A space-separated row must be complete, because it
    # cannot represent an empty cell.
    min_width = 2 if layout.is_wide else max(layout.used_columns) + 1
    min_width = width if header.separator == SPACES else min_width
    for line, cells in rows:
        cells = [cell.strip() for cell in cells]
        if header.separator == SPACES and cells and not cells[-1]:
            cells.pop()
        if not any(cells) or _is_comment(cells, header):
            continue
        if not "".join(cells[arrival : arrival + 1])[:1].isdigit():
            names = to_column_names(cells, header.separator)
            if list(map(str.casefold, names)) == list(map(str.casefold, header.column_names)):
                continue  # a repeated header, from concatenated logs
            if _SUMMARY_LABEL.fullmatch(label := next(filter(None, cells))):
                warn(f"{location} {line}: the row {label!r} has no time, and is skipped.")
                continue
        if len(cells) < min_width or any(cells[width:]):
            raise InputError(f"{location} {line}: {_explain_cell_count(cells, header)}")
        yield line, cells + [""] * (width - len(cells))


def _is_comment(cells: list[str], header: Header) -> bool:
    if cells[0] in ("#", _DOS_END_OF_FILE):
        return header.separator == SPACES or not any(cells[1:])
    # In a complete row, a leading `# ` may be part of a text cell.
    is_incomplete = len(cells) < len(header.column_names)
    begins_with_time = 0 in (header.layout.arrival, header.layout.stamp)
    return cells[0].startswith("# ") and (is_incomplete or begins_with_time)


def _explain_cell_count(cells: list[str], header: Header) -> str:
    cause = f"the header has {len(header.column_names)} cells, but this row has {len(cells)}."
    if len(cells) < len(header.column_names):
        return cause
    if header.separator == "," and not any(re.fullmatch(r"-?\d*\.\d+", cell) for cell in cells):
        cause += " Is a decimal comma splitting a number?"
    return f"{cause} If the header lacks a name, give all with {format_option('titles')}."
