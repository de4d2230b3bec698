"""Detection of the header among the first rows of a text file or a sheet."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.columns.layout import build_layout
from netlmi.logs.columns.roles import ColumnDetectionError, ColumnLayout
from netlmi.logs.formats.interface import ReadContext
from netlmi.logs.time.units import choose_unit_label
from netlmi.logs.warn import warn

type Grid = Sequence[list[str]]  # the first lines, split into cells
type _LayoutBuilder = Callable[[Sequence[str]], ColumnLayout]

SPACES = " "  # the separator that stands for any run of spaces and tabs
MAX_HEADER_LINE = 100

_NUMERIC_START = re.compile(r"[+-]?[.,]?\d")
_NUMBER = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?")
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_MAX_UNIT_ROWS = 3


@dataclass(frozen=True)
class Header:
    """The position, column names and layout of a table's header."""

    line: int  # the header's last line number; data rows follow it
    separator: str  # empty in a sheet
    column_names: tuple[str, ...]  # without trailing empty names
    layout: ColumnLayout


def find_header(grids: Mapping[str, Grid], name: str, file: str, context: ReadContext) -> Header:
    """Find the header in `grids`, which maps each candidate separator to the split first lines.

    The option `titles` replaces a header that is missing or narrower than the data rows. `name`
    identifies the table in messages, and `file` is the FILE of FILE:COLUMN.
    """
    request = context.request
    titles = context.options.titles or ()
    titles = tuple(map(normalise_name, titles.split(",") if isinstance(titles, str) else titles))
    layout_builder = partial(build_layout, request=request, file=file)
    try:
        header = _search_header(grids, name, layout_builder, request.signals[0])
    except InputError:
        if not titles:
            raise
        return _build_header_from_titles(grids, name, layout_builder, titles)
    grid = grids[header.separator]
    if (
        len(header.column_names)
        < len(_trim_empty_cells(_find_next_row(grid, header.line)))
        == len(titles)
    ):
        return _build_header_from_titles({header.separator: grid}, name, layout_builder, titles)
    if titles and not request.is_reference:
        warn(f"{name} has a header of its own, so {format_option('titles')} is not used for it.")
    return _skip_unit_rows(header, grid, name)


def to_column_names(cells: Sequence[str], separator: str) -> tuple[str, ...]:
    """Return `cells` as normalised column names, without a leading `#`."""
    names: list[str] = []
    for cell in cells:
        name = normalise_name(cell).lstrip("#").strip()
        if separator == SPACES and names and _BRACKETED.fullmatch(name):
            names[-1] += f" {name}"  # `time (s)` is one name even if spaces separate columns
        elif separator != SPACES or name not in ("", "%"):
            names.append(name)
    return tuple(_trim_empty_cells(names))


def _search_header(
    grids: Mapping[str, Grid], name: str, layout_builder: _LayoutBuilder, signal: str
) -> Header:
    """Return the first line that names the required columns and is followed by a data row.

    Requiring a data row excludes introductory text that happens to contain the column names.
    """
    headers_without_data: list[Header] = []
    failures = []  # (rank, message); a higher rank is more likely to be the header
    for index in range(min(MAX_HEADER_LINE, *map(len, grids.values()))):
        has_separator = False
        for separator, grid in grids.items():
            names = to_column_names(grid[index], separator)
            row = _find_next_row(grid, index + 1)
            is_single_column = separator == SPACES and not has_separator and len(row) < 3
            if len(names) < (1 if is_single_column or not separator else 2):
                continue
            has_separator = separator != SPACES
            try:
                layout = layout_builder(names)
            except ColumnDetectionError as error:
                is_above_data = _has_number(row) and len(row) >= len(names) / 2
                is_above_data = is_above_data and not _has_number(names)
                if (
                    is_above_data and (len(names) > 1 or error.recognised_count)
                ) or error.recognised_count > 1:
                    rank = (
                        is_above_data,
                        has_separator,
                        error.recognised_count,
                        len(names),
                        -index,
                    )
                    failures.append((rank, f"{name}, line {index + 1}: {error}"))
                continue
            header = Header(index + 1, separator, names, layout)
            if len(row) > 1 and _has_number(row[layout.arrival : layout.arrival + 1]):
                return header
            headers_without_data.append(header)

    best_rank, message = max(failures, default=((False,), ""))
    if headers_without_data and not (best_rank[0] and headers_without_data[0].separator == SPACES):
        return min(headers_without_data, key=lambda header: header.separator == SPACES)
    raise InputError(
        message
        or f"{name} has no header. A table needs a line of column names, such as time,{signal} or "
        "arrival,stamp,sensor,value, separated by commas, semicolons, tabs or spaces. If it has "
        f"only rows, name its columns with {format_option('titles')}."
    )


def _build_header_from_titles(
    grids: Mapping[str, Grid], name: str, layout_builder: _LayoutBuilder, titles: tuple[str, ...]
) -> Header:
    """Build a header that ends before the first line with one cell per title and a valid time."""
    try:
        layout = layout_builder(titles)
    except ColumnDetectionError as error:
        raise InputError(f"{name}, with the titles given: {error}") from None
    # Try commas and spaces last: a comma may be a decimal mark, and a space part of a date.
    separators = sorted(grids, key=lambda separator: (separator == SPACES, separator == ","))
    cell_counts: list[int] = []
    for index in range(min(MAX_HEADER_LINE, *map(len, grids.values()))):
        separator = next((s for s in separators if len(grids[s][index]) > 1), separators[-1])
        cells = [cell.strip() for cell in grids[separator][index]]
        cells = cells[: max(len(titles), len(_trim_empty_cells(cells)))]
        if not _has_number(cells) or cells[0].startswith("#"):
            continue
        if len(cells) == len(titles) and any(map(str.isdigit, cells[layout.arrival])):
            if cell_counts:
                warn(
                    f"{name}: skipped the rows above line {index + 1}, which do not fit the titles."
                )
            return Header(index, separator, titles, layout)
        cell_counts.append(len(cells))
    cause = f"its rows have {cell_counts[-1]} cells" if cell_counts else "it has no row of numbers"
    raise InputError(f"{name}: {len(titles)} titles are given, but {cause}.")


def _skip_unit_rows(header: Header, grid: Grid, name: str) -> Header:
    """Extend `header` over the non-numeric rows below it, which may specify the time unit."""
    layout = header.layout
    for line, cells in enumerate(grid[header.line :][:_MAX_UNIT_ROWS], header.line + 1):
        time_cell = normalise_name("".join(cells[layout.arrival : layout.arrival + 1]))
        has_number = any(_NUMBER.fullmatch(normalise_name(cell)) for cell in cells)
        continues_on_next_line = any("\n" in cell for cell in cells)
        if has_number or continues_on_next_line or any(map(str.isdigit, time_cell)):
            break
        names = to_column_names(cells, header.separator)
        if not names or _is_comment(cells) or names == header.column_names:
            continue
        warn(f"{name}, line {line}: this row holds no number, and is skipped as a row of units.")
        label = choose_unit_label(layout.time_unit_label, time_cell.strip("()[] ").casefold())
        layout = replace(layout, time_unit_label=label)
        header = replace(header, line=line, layout=layout)
    return header


def _find_next_row(grid: Grid, index: int) -> list[str]:
    """Return the first row from `index` on that is neither empty nor a comment."""
    return next((r for r in grid[index:] if any(map(str.strip, r)) and not _is_comment(r)), [])


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or cells[0] == "#"


def _has_number(cells: Sequence[str]) -> bool:
    return any(_NUMERIC_START.match(normalise_name(cell)) for cell in cells)


def _trim_empty_cells(cells: list[str]) -> list[str]:
    """Return `cells` without trailing empty cells."""
    return cells[: max((k for k, cell in enumerate(cells, 1) if cell.strip()), default=0)]
