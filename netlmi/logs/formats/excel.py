"""The log format for Excel and OpenDocument workbooks, with one table per sheet."""

import zipfile
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from netlmi.core.extras import import_extra
from netlmi.errors import InputError
from netlmi.logs.formats.grid import build_table
from netlmi.logs.formats.header import MAX_HEADER_LINE, find_header
from netlmi.logs.formats.interface import (
    LogFormat,
    LogTable,
    ReadContext,
    has_signature,
    wrap_read_errors,
)
from netlmi.logs.warn import warn

_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # many loggers write text files with the suffix .xls
_MAX_EMPTY_CELLS = 3_000_000  # calamine allocates every cell up to the last one with a value


def _is_workbook(source: object) -> bool:
    has_suffix = isinstance(source, Path) and source.suffix.lower() in _SUFFIXES
    return has_suffix and has_signature(source, *_SIGNATURES)


def _read_workbook(path: Path, context: ReadContext) -> list[LogTable]:
    """Read each signal from the sheet that SHEET:COLUMN names, or the first sheet that has it."""
    request = context.request
    with wrap_read_errors(path, "a workbook"):
        sheets = _read_sheets(path)
    named_sheets = {choice.column.partition(":")[0] for choice in request.choices} & sheets.keys()
    tables: list[LogTable] = []
    error_messages = []
    for sheet in sorted(sheets, key=lambda name: name not in named_sheets):
        name = f"{path}, sheet {sheet}"
        rows = sheets[sheet]
        # Rewrite SHEET:COLUMN as FILE:COLUMN for this sheet, and map it to the original choice.
        original_choices = {
            c._replace(column=f"{path}:{c.column.removeprefix(f'{sheet}:')}")
            if c.column.startswith(f"{sheet}:")
            else c: c
            for c in request.choices
        }
        sheet_context = replace(context, request=replace(request, choices=tuple(original_choices)))
        try:
            header = find_header({"": rows[: 2 * MAX_HEADER_LINE]}, name, str(path), sheet_context)
        except InputError as error:
            error_messages.append(str(error))
            continue
        assigned_signals = {signal for table in tables for signal in table.layout.values}
        if assigned_signals & header.layout.values.keys() and not named_sheets:
            warn(f"{name} is not read for the columns that an earlier sheet also has.")
        if values := {s: k for s, k in header.layout.values.items() if s not in assigned_signals}:
            used_choices = frozenset(map(original_choices.__getitem__, header.layout.used_choices))
            layout = replace(header.layout, values=values, used_choices=used_choices)
            chunk = range(header.line + 1, len(rows) + 1), rows[header.line :]
            tables.append(build_table(name, replace(header, layout=layout), [chunk], "row"))
    if not tables:
        raise InputError("\n".join(error_messages))
    context.contents.append(f"{path} has the sheets: {', '.join(sheets)}.")
    return tables


def _read_sheets(path: Path) -> dict[str, list[list[str]]]:
    """Return each sheet's cells as text, since one column may mix titles, numbers and errors."""
    calamine = import_extra("python_calamine", "excel")
    formula_cells = (
        _find_uncached_formulas(path) if path.suffix.lower() in (".xlsx", ".xlsm") else {}
    )
    sheets = {}
    with calamine.CalamineWorkbook.from_path(path) as workbook:
        for name in workbook.sheet_names:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
            rows = sheets[name] = [list(map(_format_cell, row)) for row in cells]
            for row, column in formula_cells.get(name, ()):
                if row < len(rows) and column < len(rows[row]):
                    rows[row][column] = "="  # NumberParser rejects it if the cell is used
    return sheets


def _format_cell(value: Any) -> str:
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    if isinstance(value, timedelta):
        hours, remainder = divmod(value, timedelta(hours=1))
        return f"{hours}:{datetime.min + remainder:%M:%S.%f}"
    return " ".join(str(getattr(value, "value", value)).splitlines())  # an error has a `value`


def _find_uncached_formulas(path: Path) -> dict[str, list[tuple[int, int]]]:
    """Return each sheet's formula cells with no cached value, which calamine reads as empty."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        relationships = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        members = {
            relationship.get("Id"): relationship.attrib["Target"].removeprefix("/xl/")
            for relationship in relationships
        }
        formula_cells = {}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("*/{*}sheet"):
            relationship_id = next(value for key, value in sheet.items() if key.endswith("}id"))
            name = sheet.attrib["name"]
            with archive.open(f"xl/{members[relationship_id]}") as file:
                formula_cells[name] = _scan_sheet(file, f"{path}, sheet {name}")
    return formula_cells


def _scan_sheet(file: IO[bytes], name: str) -> list[tuple[int, int]]:
    """Return the (row, column) of each uncached formula in `file`. Reject a mostly empty sheet."""
    formula_cells = []
    cell_count = row_count = column_count = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag.endswith("}row"):
            element.clear()
        if not element.tag.endswith("}c") or not len(element) or "r" not in element.attrib:
            continue
        address = element.attrib["r"]
        letters = address.rstrip("0123456789")
        row = int(address[len(letters) :])
        column = sum((int(letter, 36) - 9) * 26**k for k, letter in enumerate(reversed(letters)))
        is_formula = element[0].tag.endswith("}f")
        if is_formula and not element.findtext("{*}v") and element.get("t") != "str":
            formula_cells.append((row - 1, column - 1))
        cell_count += 1
        row_count, column_count = max(row_count, row), max(column_count, column)
        if row_count * column_count > _MAX_EMPTY_CELLS + 20 * cell_count:
            raise InputError(
                f"{name}: the cell {address} extends the sheet to {row_count:,} rows and "
                f"{column_count:,} columns, nearly all empty. Delete the cells outside the table."
            )
    return formula_cells


EXCEL = LogFormat("Excel or OpenDocument workbook", _is_workbook, _read_workbook)
