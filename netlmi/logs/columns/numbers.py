"""Parsing of numeric columns. Text with an ambiguous decimal mark is rejected."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_number_text
from netlmi.errors import InputError

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
# The number pattern for each decimal mark. The other mark, a space or an apostrophe may be the
# thousands separator.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other_mark} '’])\d{{3}}"
        rf"(?:(?P=group)\d{{3}})*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, other_mark in _OTHER_MARK.items()
}
_KEYWORD_VALUES = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("", "na", "n/a", "#n/a", "null", "none", "nan", "-nan", "+nan"), math.nan
)
# Tokens that loggers, spreadsheets and C libraries write for a failed reading.
_FAILURE_TOKEN = re.compile(
    r"unavailable|unknown|undefined|invalid|missing|err(or)?|bad|no ?data|-{1,4}|\?+"
    r"|offline|disconnected|timeout|fault|fail(ed|ure)?|overload|(over|under) ?(range|flow)"
    r"|#(div/0!|value!|num!|ref!|name\?|null!|nv|wert!|zahl!)"
    r"|[+-]?(inf(inity)?|nan\(\w*\)|1\.#(ind|inf|[qs]nan)0*)"
)


class NumberParser:
    """Parses the numbers of one table, which all have the same decimal mark."""

    def __init__(self, mark: str | None = None, default_mark: str = ".") -> None:
        self._mark = mark  # None until it is inferred from a cell or set by the user
        self._default_mark = default_mark

    def infer_mark(self, cells: Iterable[str]) -> None:
        """Set the decimal mark, if it is unknown, from the first unambiguous number in `cells`."""
        if self._mark is None:
            unique_marks = (
                marks[0] for marks in map(_list_decimal_marks, cells) if len(marks) == 1
            )
            self._mark = next(unique_marks, None)

    def is_number(self, cell: str) -> bool:
        """Return whether `cell` is a number with either decimal mark."""
        return bool(_list_decimal_marks(cell))

    def parse(self, column: pd.Series, build_error: Callable[[int, str], InputError]) -> Floats:
        """Return the values of `column`: NaN for a missing value, infinity for a failed reading.

        For any other non-numeric cell, raise `build_error(line, cause)`.
        """
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan)
        cells = to_strings(column)
        values = self.normalise(cells)[1]
        token_values: dict[str, float] = {}
        for k in np.flatnonzero(np.isnan(values) & np.array(cells, dtype=object).astype(bool)):
            cell = cells[k]
            if cell not in token_values:
                token = normalise_number_text(cell).strip().casefold()
                if token not in _KEYWORD_VALUES and not _FAILURE_TOKEN.fullmatch(token):
                    raise build_error(column.index[k], self._explain_invalid(cell))
                token_values[cell] = _KEYWORD_VALUES.get(token, math.inf)
            values[k] = token_values[cell]
        return values

    def normalise(self, cells: list[str]) -> tuple[list[str], Floats]:
        """Return `cells` in Python's float syntax, and their values. A non-numeric cell is NaN."""
        text = "\0".join(cells)
        if self._mark is None and ("." in text or "," in text):
            self.infer_mark(cells)
            if self._mark is None and any(
                self._default_mark in c for c in filter(self.is_number, cells)
            ):
                self._mark = self._default_mark
        if _OTHER_MARK[self._mark or self._default_mark] not in text and "_" not in text:
            texts = [cell or "nan" for cell in text.replace(",", ".").split("\0")]
            with suppress(ValueError):
                return texts, np.array(texts, dtype=float).reshape(len(cells))
        normalised = {cell: self._normalise_cell(cell) for cell in set(cells)}
        texts = [normalised[cell] for cell in cells]
        return texts, np.array(texts, dtype=float)

    def explain_mark(self, cell: str) -> str | None:
        """Return an error message if `cell` is invalid only because of its decimal mark."""
        marks = _list_decimal_marks(cell)
        if not marks or self._normalise_cell(cell) != "nan":
            return None
        name = _MARK_NAMES[_OTHER_MARK[self._mark or self._default_mark]]
        if self._mark is None:
            return (
                f"in {cell!r}, the {name} may mark decimals or thousands. Pass "
                f"{format_option('decimal', name)}, or save the log without thousands separators."
            )
        return (
            f"{cell!r} has a {name}, but this log's decimal mark is the {_MARK_NAMES[self._mark]}. "
            "Use one mark, and no thousands separators."
        )

    def _normalise_cell(self, cell: str) -> str:
        mark = self._mark or self._default_mark
        other_mark = _OTHER_MARK[mark]
        text = normalise_number_text(cell).strip()
        match = _NUMBER[mark].fullmatch(text)
        if not match or (other_mark in text and _NUMBER[other_mark].fullmatch(text)):
            return "nan"
        return text.replace(match["group"] or other_mark, "").replace(",", ".")

    def _explain_invalid(self, cell: str) -> str:
        if cell.startswith("="):
            return (
                "the cell is a formula with no stored value. Open the file in a spreadsheet "
                "program, and save it again."
            )
        return self.explain_mark(cell) or f"the value {cell[:60]!r} is not a number."


def to_strings(column: pd.Series) -> list[str]:
    """Return `column` as a list of strings, in which a missing value is an empty string."""
    if column.dtype == object:
        return column.tolist()
    return column.astype(str).fillna("").tolist()


def _list_decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks with which `cell` is a number."""
    text = normalise_number_text(cell).strip()
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
