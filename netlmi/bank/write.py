"""Write a bank as HDF5."""

import io
from os import PathLike

import h5py
import numpy as np

from netlmi.bank.layout import (
    ENTRIES,
    FORMAT,
    HEADER,
    Content,
    compute_checksum,
    compute_format_version,
    to_content,
)
from netlmi.bank.record import Record
from netlmi.bank.validate import check_shapes, check_tables, check_values
from netlmi.core.atomic import replace_atomically
from netlmi.errors import InputError


def write_bank(bank: Record, path: str | PathLike[str]) -> None:
    """Write `bank` to `path` atomically. The same bank always gives the same bytes."""
    content = to_content(bank)
    try:
        check_shapes({name: array.shape for name, array in content.items()})
        check_values(content)
        check_tables(bank)
    except InputError as error:
        raise InputError(f"{path} was not written, as the bank is malformed: {error}") from None
    image = serialize_content(content)
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(image)


def serialize_content(content: Content) -> memoryview:
    """Serialise `content` as HDF5 in memory, because HDF5 recovers badly from a full disk."""
    header = {
        "format": np.array(FORMAT, "S"),
        "format_version": np.array(compute_format_version(content), "<i8"),
        "checksum": np.array(compute_checksum(content), "S"),
    }
    image = io.BytesIO()
    # The format of HDF5 1.8 is the oldest that guards its own structures with checksums.
    with h5py.File(image, "w", libver=("v108", "v108")) as file:
        for path, array in (header | content).items():
            entry = (HEADER | ENTRIES)[path]
            if entry.kind == "text":
                array = array.astype(h5py.string_dtype("utf-8", array.itemsize + 1))
            group_path, _, name = path.rpartition("/")
            group = file.require_group(group_path or "/")
            if entry.attribute:
                group.attrs[name] = array
            elif array.size:
                group.create_dataset(name, data=array, track_times=False)
            else:  # h5repack can compress an empty array only if it is resizable.
                resizable_options = {"chunks": (1,) * array.ndim, "maxshape": (None,) * array.ndim}
                group.create_dataset(name, data=array, track_times=False, **resizable_options)
    return image.getbuffer()
