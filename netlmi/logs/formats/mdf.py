"""The log format for ASAM MDF files, with one table per requested channel group."""

import gc
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from netlmi.core.arrays import Bools
from netlmi.core.extras import import_extra
from netlmi.core.text import normalise_name
from netlmi.errors import InputError
from netlmi.logs.formats.groups import ColumnGroup, build_group_tables
from netlmi.logs.formats.interface import (
    BATCH_ROWS,
    STATUSES,
    LogFormat,
    LogTable,
    ReadContext,
    build_batch,
    get_status_label,
    has_signature,
    read_signature,
    wrap_read_errors,
)
from netlmi.logs.formats.unsupported import RAW_FRAMES_MESSAGE
from netlmi.logs.messages.rules import INVALID

_SIGNATURES = (b"MDF     ", b"UnFinMF ")
_FORMAT_NAME = "an MDF file"
_BUS_EVENT = 2  # a bit of cg_flags, which asammdf also sets on the signals that it decodes
_FRAME_MEMBER = re.compile(r"(CAN|LIN|FLX|MOST|ETH)_\w+\.\w+")  # such as CAN_DataFrame.ID
_ALL_INVALID = 1  # a bit of cn_flags, which asammdf does not apply
_SYNC_TIME = 1  # the sync_type of a master channel that holds time
_INVALID_LABEL = re.compile(rb"\b(sna|n/a|not[ _]?avail\w*|unavailable|invalid|error)\b", re.I)


def _read_mdf(path: Path, context: ReadContext) -> list[LogTable]:
    """Read the tables of `path`, with times relative to the start of the first MDF file opened."""
    mdf = context.stack.enter_context(_open_mdf(path, context.stack))
    context.recording_starts.append(mdf.header.start_time)
    offset = round(mdf.header.start_time.timestamp() - context.recording_starts[0].timestamp(), 6)

    nonempty_groups = {
        k: group for k, group in enumerate(mdf.groups) if group.channel_group.cycles_nr
    }
    timed_groups = {
        k: group
        for k, group in nonempty_groups.items()
        if k in mdf.masters_db
        and not _has_raw_frames(group)
        and getattr(group.channels[mdf.masters_db[k]], "sync_type", _SYNC_TIME) == _SYNC_TIME
    }
    if not timed_groups:
        has_frames = any(map(_has_raw_frames, nonempty_groups.values()))
        raise InputError(f"{path} {RAW_FRAMES_MESSAGE if has_frames else 'has no timed samples.'}")
    labels = {
        k: getattr(group.channel_group, "acq_name", None) or "" for k, group in timed_groups.items()
    }
    label_counts = Counter(labels.values())
    groups = []
    for k, group in timed_groups.items():
        names = tuple(normalise_name(channel.name) for channel in group.channels)
        has_unique_label = labels[k] and label_counts[labels[k]] == 1 and ":" not in labels[k]
        time_column = names[mdf.masters_db[k]]
        groups.append(
            ColumnGroup(
                name=labels[k] if has_unique_label else f"group{k}",
                column_names=names,
                arrival=time_column,
                stamp=time_column,
                read_batches=partial(_read_batches, path, mdf, k, offset),
            )
        )
    return build_group_tables(path, groups, context, format_name=_FORMAT_NAME, time_unit="s")


def _has_raw_frames(group: Any) -> bool:
    is_bus_event = getattr(group.channel_group, "flags", 0) & _BUS_EVENT
    return bool(is_bus_event) and any(_FRAME_MEMBER.match(c.name) for c in group.channels)


def _open_mdf(path: Path, stack: ExitStack) -> Any:
    """Open `path` with asammdf through a file object, which `stack` closes.

    If asammdf is given a path, it loads any group above 200 MiB completely for each batch, and
    applies another channel's invalidation bit to a channel that has none.
    """
    asammdf = import_extra("asammdf", "mdf")
    try:
        with wrap_read_errors(path, _FORMAT_NAME):
            file: BinaryIO = stack.enter_context(path.open("rb"))
            if any(read_signature(path, 62)[60:]):  # id_unfin_flags: asammdf writes to the file
                copy = stack.enter_context(TemporaryFile())  # noqa: SIM115 - the stack closes it
                shutil.copyfileobj(file, copy)
                file = copy
            return asammdf.MDF(file, process_bus_logging=False)
    except InputError as error:
        cause = str(error)
        # A partly constructed MDF object prints a traceback when it is collected.
        original_hook = sys.unraisablehook
        sys.unraisablehook = lambda unraisable: None
    gc.collect()
    sys.unraisablehook = original_hook
    raise InputError(cause)


def _read_batches(
    path: Path, mdf: Any, group_index: int, offset: float, used_columns: set[int]
) -> Iterator[pd.DataFrame]:
    group = mdf.groups[group_index]
    master = mdf.masters_db[group_index]
    batch_rows = 4 * BATCH_ROWS  # each call decompresses a whole data block
    for begin in range(0, group.channel_group.cycles_nr, batch_rows):
        columns: dict[int | str, Any] = {}
        for k in sorted(used_columns - {master}) or [master]:
            with wrap_read_errors(path, _FORMAT_NAME):
                signal = mdf.get(
                    group=group_index,
                    index=k,
                    raw=True,
                    ignore_invalidation_bits=True,  # returns the bits, and drops no sample
                    record_offset=begin,
                    record_count=batch_rows,
                )
                if signal.samples.ndim > 1 or signal.samples.dtype.names:
                    cause = f"the channel {signal.name} holds arrays instead of scalars."
                    raise InputError(f"{path}: {cause}")
                columns[k], is_invalid = _convert_samples(signal.samples, signal.conversion)
            if signal.invalidation_bits is not None:
                is_invalid |= np.asarray(signal.invalidation_bits)
            is_invalid |= bool(getattr(group.channels[k], "flags", 0) & _ALL_INVALID)
            columns[get_status_label(k)] = is_invalid * STATUSES.index(INVALID)
        columns[master] = signal.timestamps + offset
        yield build_batch(range(begin + 1, begin + 1 + len(signal)), columns)


def _convert_samples(raw: Any, conversion: Any) -> tuple[Any, Bools]:
    """Return the physical values of `raw`, and a mask of those that map to a status text."""
    is_invalid = np.zeros(len(raw), dtype=bool)
    if raw.dtype.kind == "S":
        return np.strings.decode(raw, errors="replace").astype(object), is_invalid
    if conversion is None:
        return raw, is_invalid
    values = conversion.convert(raw, ignore_value2text_conversions=True)
    distinct, indices = np.unique(raw, return_inverse=True)
    labels = conversion.convert(distinct, as_object=True)
    if labels.dtype.kind not in "OS":
        return values, is_invalid
    is_enumeration = _is_enumeration(conversion)
    is_status = [
        isinstance(label, bytes) and bool(_INVALID_LABEL.search(label) if is_enumeration else label)
        for label in labels.tolist()
    ]
    return values, np.array(is_status)[indices]


def _is_enumeration(conversion: Any) -> bool:
    """Return whether the value table `conversion` names signal states rather than error codes.

    A table decoded from a DBC file always has a linear conversion for its unnamed values. Such a
    table is an enumeration if that conversion is the identity and the table names 0 or 1.
    """
    nested_conversions = [
        block for block in conversion.referenced_blocks.values() if hasattr(block, "convert")
    ]
    test_values = np.array([0, 1])
    if not all(
        np.array_equal(block.convert(test_values), test_values) for block in nested_conversions
    ):
        return False
    labels = conversion.convert(test_values, as_object=True).tolist()
    return not nested_conversions or any(isinstance(label, bytes) for label in labels)


MDF = LogFormat("ASAM MDF", lambda source: has_signature(source, *_SIGNATURES), _read_mdf)
