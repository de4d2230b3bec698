"""The log format for delimited text files, such as CSV.

Python's `csv` splits the rows, because `pandas.read_csv` reports no line numbers, cannot
distinguish a short row from empty cells, and drops the surplus cells of its first row.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import TextIO

from netlmi.core.option_names import format_option
from netlmi.core.text import DECOMPRESSION_ERRORS, open_text, split_cells
from netlmi.errors import InputError
from netlmi.logs.formats.grid import RowChunk, build_table
from netlmi.logs.formats.header import MAX_HEADER_LINE, SPACES, Header, find_header
from netlmi.logs.formats.interface import BATCH_ROWS, LogFormat, LogTable, ReadContext
from netlmi.logs.warn import warn

_SEPARATORS = (",", ";", "\t", "|", SPACES)
_LINE_END = re.compile(r"\r\n?|\n")
_BLOCK_SIZE = 1 << 16  # characters
_MAX_LINE_LENGTH = 100_000
_COMPARED_ROW_COUNTS = range(10, 31)  # preceding rows needed to detect a truncated last line


def _read_text(path: Path, context: ReadContext) -> list[LogTable]:
    name = str(path)
    file = context.stack.enter_context(open_text(path, context.options.encoding))
    blocks = _read_lines(file, name)
    lines: list[str] = []
    while len(lines) < 2 * MAX_HEADER_LINE and (block := next(blocks, None)) is not None:
        lines += block
    head = lines[: 2 * MAX_HEADER_LINE]
    grids = {
        separator: [split_cells(line, separator) for line in head] for separator in _SEPARATORS
    }
    header = find_header(grids, name, name, context)
    chunks = _read_chunks(chain([lines[header.line :]], blocks), header, name)
    return [build_table(name, header, chunks, "line")]


def _read_lines(file: TextIO, name: str) -> Iterator[list[str]]:
    """Yield blocks of lines from `file`, without trailing NUL bytes left by a power failure."""
    first_line = 1
    try:
        while text := file.read(_BLOCK_SIZE) + file.readline(_MAX_LINE_LENGTH):
            text, nul, padding = text.partition("\0")
            lines = io.StringIO(text, newline="").readlines()
            line = first_line + len(lines) - (not text.endswith(("\r", "\n")) and bool(text))
            remaining_blocks = chain([padding], iter(lambda: file.read(_BLOCK_SIZE), ""))
            has_binary_data = nul and any(block.strip("\0\r\n") for block in remaining_blocks)
            if has_binary_data or max(map(len, lines), default=0) >= _MAX_LINE_LENGTH:
                cause = "this is not a line of text. Is the file damaged, or not CSV?"
                raise InputError(f"{name}, line {line}: {cause}")
            if nul:
                warn(f"{name}, line {line}: the file ends in NUL bytes, so this line is dropped.")
            yield lines[: line - first_line] if nul else lines
            first_line += len(lines)
    except UnicodeError:
        raise InputError(
            f"{name} is not text in the encoding {file.encoding}. Save it as CSV in UTF-8, or pass "
            f"{format_option('encoding')} with its encoding."
        ) from None
    except DECOMPRESSION_ERRORS as error:
        raise InputError(f"cannot read {name}: {error}") from None


def _read_chunks(blocks: Iterable[list[str]], header: Header, name: str) -> Iterator[RowChunk]:
    """Yield the rows below `header` in chunks, omitting a truncated last row."""
    last_block = ["\n"]
    lines: Iterable[str] = chain.from_iterable(last_block := block for block in blocks if block)
    if header.separator == SPACES:
        lines = (line.replace("\t", SPACES) for line in lines)
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    rows: list[list[str]] = []
    line_numbers = [header.line + 1]  # the first line of each row in `rows`, and of the next row
    error = None
    while True:
        retained_count = len(rows)
        try:
            rows.extend(islice(reader, BATCH_ROWS))
        except csv.Error as csv_error:
            error = csv_error
        first, end = line_numbers.pop(), header.line + 1 + reader.line_num
        if end - first == len(rows) - retained_count:
            line_numbers += range(first, end + 1)
        else:  # a quoted cell has a line break
            line_counts = (
                1 + len(_LINE_END.findall(",".join(row))) for row in rows[retained_count:]
            )
            line_numbers += accumulate(line_counts, initial=first)
        if error or len(rows) == retained_count:
            break
        count = max(len(rows) - _COMPARED_ROW_COUNTS.stop, 0)
        yield line_numbers[:count], rows[:count]
        del line_numbers[:count], rows[:count]

    is_unterminated = last_block[-1][-1] not in "\r\n"
    if error and not (is_unterminated and line_numbers[-1] == end - 1):
        cause = f"a quotation mark is misplaced ({error})."
        raise InputError(f"{name}, line {line_numbers[-1]}: {cause}")
    if error or (
        is_unterminated and _is_truncated(rows[-1], rows[-_COMPARED_ROW_COUNTS.stop : -1], header)
    ):
        warn(f"{name}, line {end - 1}: the last line is incomplete, and is dropped.")
        rows = rows if error else rows[:-1]
    yield line_numbers[: len(rows)], rows


def _is_truncated(cells: list[str], recent_rows: list[list[str]], header: Header) -> bool:
    """Return whether the unterminated last row `cells` is truncated, judging by `recent_rows`."""
    rows = [row for row in recent_rows if len(row) > 1]
    if not rows or not cells[0].strip("\x1a ") or cells[0].startswith("#"):
        return False
    if len(cells) < min(map(len, rows)):
        return len(rows) in _COMPARED_ROW_COUNTS or len(cells) == 1 or not header.layout.is_wide
    k = len(cells) - 1
    column = [row[k].strip().replace(",", ".") for row in rows if k < len(row) and row[k].strip()]
    cell = cells[k].strip().replace(",", ".")
    if k not in header.layout.used_columns - {header.layout.sensor}:
        return False
    if len(column) not in _COMPARED_ROW_COUNTS:
        return False
    if not cell:
        return len(column) == len(rows)
    decimals = {len(text.partition(".")[2]) for text in column}
    if len(decimals) == 1 and len(cell.partition(".")[2]) < min(decimals):
        return True
    if len(cell) >= min(map(len, column)):
        return False
    with suppress(ValueError):
        return not min(map(float, column)) <= float(cell) <= max(map(float, column))
    return True


TEXT = LogFormat("text", lambda source: isinstance(source, Path), _read_text)
