"""The interface of a log format: tables that yield batches of rows as DataFrames.

A batch's index holds the row numbers that messages cite, and its column labels are the layout's
`used_columns`. A column is numeric, datetime or timedelta, or else has the dtype `object` and holds
stripped strings, in which an empty string is a missing value.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from netlmi.errors import InputError
from netlmi.logs.columns.roles import ColumnLayout, ColumnRequest, format_names
from netlmi.logs.messages import rules
from netlmi.logs.options import LogOptions

BATCH_ROWS = 8192

NO_TIME = "no time"
# Each row has a status code, which is an index into this tuple.
STATUSES = (
    "",
    "no stamp",
    rules.NO_FIX,
    rules.OUT_OF_RANGE,
    rules.NOT_MEASURED,
    rules.NOT_FINITE,
    rules.INVALID,
    NO_TIME,
    "empty",
)
VALID = 0
UNSTAMPED = 1  # the sample is used, with its arrival as its stamp
FIRST_DROPPED = 2  # a row with this code or a higher one has no sample, and only advances the time
EMPTY = len(STATUSES) - 1  # a row of a wide table that has a time and no value


class SourceColumns(NamedTuple):
    """The source columns of a signal, spelled as in the option `column`."""

    value: str
    stamp: str
    arrival: str


@dataclass(frozen=True)
class LogTable:
    """A table of a log, such as a text file, a topic of a bag or a DataFrame."""

    name: str  # for messages
    column_names: tuple[str, ...]
    layout: ColumnLayout
    batches: Iterator[pd.DataFrame]
    row_noun: str = "line"  # the term for a row in messages
    time_unit: str | None = None  # set if the format defines it; the option `unit` then converts
    decimal_mark: str | None = "."  # None if it comes from the cells or the option `decimal`
    default_decimal_mark: str = "."  # used if the decimal mark remains unknown
    group: str | None = None  # the topic or channel group, if the file has several
    accepts_aliases: bool = True  # whether a long table's sensor column may contain aliases
    get_source_columns: Callable[[str], SourceColumns] | None = None  # overrides the layout's names

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of the stored columns, and of the computed ones."""
        return self.layout.transforms.names or self.column_names

    def format_location(self, line: int) -> str:
        """Return the table's name and the row number `line`, for a message."""
        return f"{self.name}, {self.row_noun} {line}"

    def build_error(self, line: int, cause: object) -> InputError:
        """Build an error that reports `cause` at the row number `line`."""
        return InputError(f"{self.format_location(line)}: {cause}")

    def describe_contents(self) -> str:
        """Return a sentence that lists the columns."""
        return f"{self.name} has: {format_names(self.all_names)}."


@dataclass(frozen=True)
class ReadContext:
    """The request, options and shared state that are passed to a format's reader."""

    request: ColumnRequest
    options: LogOptions
    period: float | None  # seconds
    stack: ExitStack  # closes the reader's resources after the log has been read
    # Descriptions of the available columns, for error messages.
    contents: list[str] = field(default_factory=list)
    recording_starts: list[datetime] = field(default_factory=list)  # of files with relative times


@dataclass(frozen=True)
class LogFormat:
    """A log format. Its source is a `Path` or an in-memory object such as a DataFrame."""

    name: str
    can_read: Callable[[Any], bool]  # must not import an optional library
    read: Callable[[Any, ReadContext], list[LogTable]]


def build_batch(row_numbers: Any, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Build a batch from `columns`, each a numpy or pandas array or a list of stripped strings."""
    index = pd.Index(row_numbers)
    series = {label: _build_column(values, index) for label, values in columns.items()}
    return pd.DataFrame(series, copy=False)


def get_status_label(column: int) -> str:
    """Return the label of the optional batch column that holds the status codes of `column`."""
    return f"status {column}"


def read_signature(source: object, size: int) -> bytes:
    """Return the first `size` bytes of `source`; empty unless it is a readable regular file."""
    try:
        if not (isinstance(source, Path) and source.is_file()):
            return b""
        with source.open("rb", buffering=0) as file:
            head = file.read(size)
            file.seek(-len(head), 1)  # on some systems, all handles of /dev/stdin share one offset
            return head
    except OSError:
        return b""


def has_signature(source: object, *signatures: bytes) -> bool:
    """Return whether `source` is a file that begins with one of `signatures`."""
    return read_signature(source, max(map(len, signatures))).startswith(signatures)


@contextmanager
def wrap_read_errors(path: Path, format_name: str) -> Iterator[None]:
    """Convert any exception raised while reading `path` as `format_name` to an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"cannot read {path} as {format_name}: {cause}") from None


def _build_column(values: Any, index: pd.Index) -> pd.Series:
    if not isinstance(values, list):
        if values.dtype.kind in "biufMm":
            return pd.Series(values, index)
        codes, distinct = pd.factorize(pd.Series(values))
        texts = pd.array([*(str(value).strip() for value in distinct.tolist()), ""], dtype=object)
        values = texts[codes]  # a missing value has the code −1
    return pd.Series(values, index, dtype=object)
