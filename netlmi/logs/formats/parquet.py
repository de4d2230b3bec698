"""The log format for Parquet files. Struct members become columns, such as `pose.x`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from netlmi.core.extras import import_extra
from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.columns.layout import build_layout
from netlmi.logs.columns.roles import ColumnDetectionError
from netlmi.logs.formats.interface import (
    BATCH_ROWS,
    LogFormat,
    LogTable,
    ReadContext,
    build_batch,
    has_signature,
    wrap_read_errors,
)

_SIGNATURE = b"PAR1\x15"
_FORMAT_NAME = "a Parquet file"
_UNNAMED_INDEX = "__index_level_0__"  # the column in which pandas stores an unnamed index


def _is_parquet(source: object) -> bool:
    has_suffix = isinstance(source, Path) and source.suffix.lower() == ".parquet"
    return has_signature(source, _SIGNATURE) or (has_suffix and has_signature(source, b"PAR1"))


def _read_parquet(path: Path, context: ReadContext) -> list[LogTable]:
    arrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    with wrap_read_errors(path, _FORMAT_NAME):
        file = context.stack.enter_context(parquet.ParquetFile(path, pre_buffer=False))
        schema = _flatten_structs(file.schema_arrow.empty_table()).schema
        index_columns = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    names = list(map(normalise_name, schema.names))
    if _UNNAMED_INDEX in names and arrow.types.is_temporal(schema.field(_UNNAMED_INDEX).type):
        names[names.index(_UNNAMED_INDEX)] = "" if "time" in names else "time"
    # pandas stores a RangeIndex in the metadata, and not as a column.
    range_indexes = {}
    for index in index_columns:
        if isinstance(index, dict) and index["name"] not in (None, *names):
            range_indexes[len(names)] = range(index["start"], index["stop"], index["step"])
            names.append(normalise_name(str(index["name"])))
    try:
        layout = build_layout(names, context.request, str(path))
    except ColumnDetectionError as error:
        raise InputError(f"{path}: {error}") from None
    stored_columns = {k: schema.names[k] for k in layout.used_columns - range_indexes.keys()}
    for k, name in stored_columns.items():
        if arrow.types.is_nested(schema.types[k]):
            raise InputError(f"{path}: the column {name} holds lists instead of scalars.")
    batches = _read_batches(path, file, stored_columns, range_indexes)
    return [LogTable(str(path), tuple(names), layout, batches, row_noun="row")]


def _flatten_structs(table: Any) -> Any:
    while (flat := table.flatten()).column_names != table.column_names:
        table = flat
    return table


def _read_batches(
    path: Path, file: Any, stored_columns: dict[int, str], range_indexes: dict[int, range]
) -> Iterator[pd.DataFrame]:
    arrow = import_extra("pyarrow", "parquet")
    begin = 0
    with wrap_read_errors(path, _FORMAT_NAME):
        for batch in file.iter_batches(
            BATCH_ROWS, columns=[*stored_columns.values()], use_threads=False
        ):
            table = _flatten_structs(arrow.Table.from_batches([batch]))
            # Nulls would otherwise turn a column of nanoseconds into rounded floats.
            columns = {
                k: table[name].to_pandas(integer_object_nulls=True).array
                for k, name in stored_columns.items()
            }
            rows = np.arange(begin, begin + len(table))
            columns |= {k: index.start + index.step * rows for k, index in range_indexes.items()}
            yield build_batch(rows + 1, columns)
            begin += len(table)


PARQUET = LogFormat("Parquet", _is_parquet, _read_parquet)
