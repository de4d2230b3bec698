"""Read a matrix from a .csv file, as numpy, MATLAB or a spreadsheet in any locale saves it."""

import csv
import re
from pathlib import Path

import numpy as np

from netlmi.core.text import normalise_number_text, split_cells
from netlmi.spec.data import Matrix
from netlmi.spec.errors import SpecLocation, ValidationError, format_count
from netlmi.spec.formula.arithmetic import check_size
from netlmi.spec.values.literal_matrix import compute_decimal_comma_shape
from netlmi.spec.values.pandas_labels import LabelExtent, detect_labels, find_ambiguous_labels
from netlmi.spec.values.raw_matrix import Alternative, RawMatrix
from netlmi.spec.values.scalars import NUMBER, parse_number
from netlmi.spec.yaml.preprocess import read_text, split_lines

type Rows = dict[int, list[str]]  # cells by line number

_NUMBER_LIKE = re.compile(r"[+-]?([.,]?[0-9]|\.?(nan|inf(inity)?)$)|#[A-Z/0]+[!?A]", re.I)
_THOUSANDS_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def read_csv(path: Path, location: SpecLocation) -> RawMatrix:
    """Read the matrix in `path`, without empty rows and columns, headings, or pandas labels."""
    lines = [normalise_number_text(line).strip(" ") for line in split_lines(read_text(path))]
    data_lines = {
        line_number: line for line_number, line in enumerate(lines, 1) if _is_data_line(line)
    }
    heading = ""
    while data_lines and _is_heading(next(iter(data_lines.values()))):
        heading = data_lines.pop(next(iter(data_lines)))
    if not data_lines:
        raise ValidationError("there is no row of numbers.")
    text = "\n".join(data_lines.values())
    delimiter = _detect_delimiter(text)
    header, rows = _split_table(heading, data_lines, delimiter)
    if labels := detect_labels(header, list(rows.values())):
        below_header = list(rows.items())[labels.rows :]
        rows = {line: row[labels.columns :] for line, row in below_header}
    _check_row_lengths(rows)
    rows = _convert_decimal_commas(rows, delimiter)
    cells = list(rows.values())
    check_size((len(cells), len(cells[0])))
    values = np.full((len(cells), len(cells[0])), np.nan)
    for i, (line, row) in enumerate(rows.items()):
        for j, cell in enumerate(row):
            try:
                values[i, j] = parse_number(cell)
            except ValidationError as error:
                column = j + 1 + (labels.columns if labels else 0)
                location.add_error(f"{path.name}: line {line}, column {column}: {error}")
    if labels:
        return RawMatrix(_flatten_one_row(values))
    unquoted_commas = delimiter == "," and '"' not in text and "." not in text
    alternatives = [
        _strip_labels(candidate, values, path.name)
        for candidate in find_ambiguous_labels(header, cells)
    ]
    return RawMatrix(
        _flatten_one_row(values),
        compute_decimal_comma_shape(text) if unquoted_commas else None,
        alternatives=tuple(alternatives),
    )


def _flatten_one_row(values: Matrix) -> Matrix:
    return values[0] if len(values) == 1 else values


def _strip_labels(labels: LabelExtent, values: Matrix, file_name: str) -> Alternative:
    part = "row looks like pandas' header" if labels.rows else "column looks like pandas' index"
    data = values[labels.rows :, labels.columns :]
    return Alternative(data, f"in {file_name}, the first {part}", labels.is_likely)


def _is_data_line(line: str) -> bool:
    is_comment = line.startswith(("#", "%")) and not _NUMBER_LIKE.match(line)
    return bool(line.strip(' \t,;|"')) and not is_comment


def _is_heading(line: str) -> bool:
    """Return whether `line` starts with a word and has no numeric cell."""
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", line.strip(' \t,;|"'))]
    return not _NUMBER_LIKE.match(cells[0]) and not any(
        re.fullmatch(NUMBER, cell) for cell in cells
    )


def _detect_delimiter(text: str) -> str:
    unquoted = re.sub(r'"[^"\n]*"', "0", text)
    for delimiter in ";\t|":
        if delimiter in unquoted:
            return delimiter
    has_spaces = [bool(re.search(r"[^ ,] +[^ ,]", line)) for line in unquoted.split("\n")]
    return " " if all(has_spaces) or (any(has_spaces) and "," not in unquoted) else ","


def _split_table(heading: str, lines: dict[int, str], delimiter: str) -> tuple[list[str], Rows]:
    """Split `heading` and `lines` into cells, and strip the empty columns on both sides."""

    def split_row(text: str) -> list[str]:
        cells = split_cells(text, delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        return [cell.strip() for cell in cells]

    try:
        header = split_row(heading)
        rows = {line: split_row(text) or [""] for line, text in lines.items()}
    except csv.Error as error:
        raise ValidationError(f"this is not a CSV file ({error}).") from None
    first_column = min(next((j for j, cell in enumerate(row) if cell), 0) for row in rows.values())
    return header[first_column:], {line: row[first_column:] for line, row in rows.items()}


def _check_row_lengths(rows: Rows) -> None:
    first_line = next(iter(rows))
    for line, row in rows.items():
        if len(row) != len(rows[first_line]):
            raise ValidationError(
                f"line {line} has {format_count(len(row), 'cell')}, but line {first_line} has "
                f"{len(rows[first_line])}. Fill every cell, and separate cells with semicolons if "
                "they have decimal commas."
            )


def _convert_decimal_commas(rows: Rows, delimiter: str) -> Rows:
    """Replace the decimal commas in `rows` with points, and reject ambiguous commas."""
    comma_cells = [(line, cell) for line, row in rows.items() for cell in row if "," in cell]
    if not comma_cells:
        return rows
    line, cell = comma_cells[0]
    if any("." in text for row in rows.values() for text in row):
        raise ValidationError(
            f"line {line}: {cell!r} has a comma, but the file also has points, so one of them "
            "could separate thousands. Write every number with a decimal point and nothing else."
        )
    # Spreadsheets use semicolons as delimiters in locales with a decimal comma.
    if delimiter != ";" and all(_THOUSANDS_GROUPED.fullmatch(text) for _, text in comma_cells):
        raise ValidationError(
            f"line {line}: the comma in {cell!r} could be a decimal comma or separate thousands. "
            "Write numbers with a decimal point and nothing else."
        )
    return {line: [text.replace(",", ".") for text in row] for line, row in rows.items()}
