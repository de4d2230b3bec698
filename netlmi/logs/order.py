"""Ordering of rows by arrival: a streaming merge of several tables, and an external sort."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np

from netlmi.errors import InputError
from netlmi.logs.rows import ROW_DTYPE, LogRows

_BLOCK_ROWS = 2048


def merge_by_arrival(tables: Sequence[Iterable[LogRows]]) -> Iterator[LogRows]:
    """Merge `tables` by arrival. Each keeps its row order, so ordering errors remain detectable."""
    if len(tables) == 1:
        yield from tables[0]
        return
    active_iterators = dict(enumerate(map(iter, tables)))
    pending_rows = [np.empty(0, ROW_DTYPE) for _ in tables]
    sort_keys = [np.empty(0) for _ in tables]  # the running maximum arrival at each pending row
    latest_arrivals = [-np.inf for _ in tables]
    while active_iterators:
        lagging_index = min(active_iterators, key=latest_arrivals.__getitem__)
        block = next(active_iterators[lagging_index], None)
        if block is None:
            del active_iterators[lagging_index]
        else:
            new_keys = np.maximum(
                np.maximum.accumulate(block["arrival"]), latest_arrivals[lagging_index]
            )
            pending_rows[lagging_index] = np.append(pending_rows[lagging_index], block)
            sort_keys[lagging_index] = np.append(sort_keys[lagging_index], new_keys)
            latest_arrivals[lagging_index] = new_keys[-1]
        # No table can yield a further row whose sort key is below the watermark.
        watermark = min((latest_arrivals[k] for k in active_iterators), default=np.inf)
        ready_rows = []
        ready_keys = []
        for k in range(len(tables)):
            count = int(np.searchsorted(sort_keys[k], watermark, side="right"))
            ready_rows.append(pending_rows[k][:count])
            ready_keys.append(sort_keys[k][:count])
            pending_rows[k] = pending_rows[k][count:]
            sort_keys[k] = sort_keys[k][count:]
        order = np.argsort(np.concatenate(ready_keys), kind="stable")
        if len(order):
            yield np.concatenate(ready_rows)[order]


def sort_by_arrival(blocks: Iterable[LogRows]) -> Iterator[LogRows]:
    """Yield the rows of `blocks` stably sorted by arrival, using a temporary SQLite database."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE log (arrival, row)")
            for rows in blocks:
                serialized_rows = rows.view(f"V{ROW_DTYPE.itemsize}").tolist()
                records = zip(rows["arrival"].tolist(), serialized_rows, strict=True)
                database.executemany("INSERT INTO log VALUES (?, ?)", records)
            cursor = database.execute("SELECT row FROM log ORDER BY arrival, rowid")
            while results := cursor.fetchmany(_BLOCK_ROWS):
                yield np.frombuffer(bytearray().join(row for (row,) in results), ROW_DTYPE)
    except sqlite3.Error as error:
        raise InputError(f"Sorting the log in the temporary directory failed: {error}.") from None
