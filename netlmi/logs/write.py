"""Writing CSV files."""

import csv
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from netlmi.core.atomic import replace_atomically

type Destination = Path | TextIO | None  # None is standard output

_FORMULA_PREFIXES = ("=", "+", "-", "@")


@contextmanager
def open_csv(destination: Destination, column_names: Sequence[str]) -> Iterator[Any]:
    """Write `column_names` to `destination`, and yield a CSV writer for the data rows.

    A file is written atomically: it is replaced only if the `with` block succeeds.
    """
    with ExitStack() as stack:
        if isinstance(destination, Path):
            temporary_path = stack.enter_context(replace_atomically(destination))
            file: TextIO = stack.enter_context(
                temporary_path.open("w", encoding="utf-8", newline="")
            )
        else:
            file = destination or sys.stdout
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_formula, column_names))
        yield writer
        file.flush()


def deduplicate_names(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """Return `names`, with underscores appended to each that is `reserved` or repeated."""
    used_names = set(reserved)
    column_names = []
    for name in names:
        while name in used_names:
            name += "_"
        used_names.add(name)
        column_names.append(name)
    return column_names


def escape_formula(text: str) -> str:
    """Escape `text` so that a spreadsheet does not evaluate it as a formula."""
    return "'" + text if text.lstrip().startswith(_FORMULA_PREFIXES) else text
