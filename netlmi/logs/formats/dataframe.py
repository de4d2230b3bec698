"""The log format for a pandas DataFrame."""

from collections.abc import Iterator, Sequence

import pandas as pd

from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.columns.layout import build_layout
from netlmi.logs.columns.roles import ColumnDetectionError, ColumnLayout
from netlmi.logs.formats.interface import BATCH_ROWS, LogFormat, LogTable, ReadContext, build_batch

_NAME = "the DataFrame"


def _read_dataframe(frame: pd.DataFrame, context: ReadContext) -> list[LogTable]:
    labels = [*frame.columns]
    columns = [frame.iloc[:, k].array for k in range(len(labels))]
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if label is None and index.dtype.kind in "Mm":
            label = "time"
        if label is not None and label not in labels:
            labels.append(label)
            columns.append(index.array)
    names = tuple(normalise_name(str(label)) for label in labels)
    try:
        layout = build_layout(names, context.request)
    except ColumnDetectionError as error:
        raise InputError(f"{_NAME}: {error}") from None
    return [LogTable(_NAME, names, layout, _read_batches(columns, layout), row_noun="row")]


def _read_batches(
    columns: Sequence[pd.api.extensions.ExtensionArray], layout: ColumnLayout
) -> Iterator[pd.DataFrame]:
    """Yield the `columns` that `layout` uses in batches. Rows are numbered from 0, as by `iloc`."""
    row_numbers = range(len(columns[0]))
    for begin in row_numbers[::BATCH_ROWS]:
        rows = slice(begin, begin + BATCH_ROWS)
        yield build_batch(row_numbers[rows], {k: columns[k][rows] for k in layout.used_columns})


DATAFRAME = LogFormat("pandas DataFrame", lambda s: isinstance(s, pd.DataFrame), _read_dataframe)
