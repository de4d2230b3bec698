"""The log format for PX4 ULog files, with one table per requested topic."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from netlmi.core.arrays import Ints
from netlmi.core.extras import import_extra
from netlmi.logs.formats.groups import ColumnGroup, build_group_tables
from netlmi.logs.formats.interface import (
    BATCH_ROWS,
    LogFormat,
    LogTable,
    ReadContext,
    build_batch,
    has_signature,
    wrap_read_errors,
)
from netlmi.logs.warn import warn

_SIGNATURE = b"ULog\x01\x12\x35"
# Older firmware logs positions as integers. Each maps to its current field name and divisor.
_INTEGER_FIX = {
    "lat": ("latitude_deg", 1e7),
    "lon": ("longitude_deg", 1e7),
    "alt": ("altitude_msl_m", 1e3),
}
_FIX_COLUMN_SETS = (
    ("latitude_deg", "longitude_deg", "altitude_msl_m"),
    ("latitude", "longitude", "altitude_msl"),
    ("lat", "lon", "alt"),
)


def _is_ulog(source: object) -> bool:
    return has_signature(source, _SIGNATURE)


def _read_ulog(path: Path, context: ReadContext) -> list[LogTable]:
    pyulog = import_extra("pyulog", "ulog")
    # pyulog prints diagnostics to standard output, where the estimates may be written.
    with wrap_read_errors(path, "a ULog"), redirect_stdout(io.StringIO()):
        ulog = pyulog.ULog(str(path), disable_str_exceptions=True)
    if ulog.file_corruption:
        warn(f"{path} is corrupt. Only its intact messages are read.")
    groups = [
        _build_group(dataset) for dataset in ulog.data_list if dataset.data["timestamp"].any()
    ]
    return build_group_tables(path, groups, context, format_name="a PX4 ULog", time_unit="us")


def _build_group(dataset: Any) -> ColumnGroup:
    """Build the column group of `dataset`. Further instances are named TOPIC_1, TOPIC_2, etc."""
    columns = {name: values for name, values in dataset.data.items() if "_padding" not in name}
    if "lat" in columns and columns["lat"].dtype.kind == "i":
        for name in _INTEGER_FIX.keys() & columns.keys():
            current_name, divisor = _INTEGER_FIX[name]
            columns[current_name] = columns[name] / divisor
    has_stamps = "timestamp_sample" in columns and columns["timestamp_sample"].any()
    return ColumnGroup(
        name=f"{dataset.name}_{dataset.multi_id}" if dataset.multi_id else dataset.name,
        column_names=tuple(columns),
        arrival="timestamp",
        stamp="timestamp_sample" if has_stamps else "timestamp",
        read_batches=partial(
            _read_batches, list(columns.values()), np.flatnonzero(columns["timestamp"])
        ),
        fix_columns=next((fix for fix in _FIX_COLUMN_SETS if set(fix) <= columns.keys()), ()),
    )


def _read_batches(
    columns: list[Any], timed_rows: Ints, used_columns: set[int]
) -> Iterator[pd.DataFrame]:
    """Yield the `timed_rows` of `used_columns`. Rows with timestamp 0 are placeholders."""
    for begin in range(0, len(timed_rows), BATCH_ROWS):
        rows = timed_rows[begin : begin + BATCH_ROWS]
        yield build_batch(rows + 1, {k: columns[k][rows] for k in used_columns})


ULOG = LogFormat("PX4 ULog", _is_ulog, _read_ulog)
