"""Read a bank from an HDF5 file, and reject files that are damaged, edited or not banks."""

import io
import math
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from netlmi.bank.layout import (
    DTYPES,
    ENTRIES,
    FORMAT,
    HEADER,
    VERSION,
    Content,
    Entry,
    compute_checksum,
    from_content,
    select_entries,
)
from netlmi.bank.record import Record
from netlmi.bank.validate import check_shapes, check_tables, check_values
from netlmi.errors import ChecksumError, InputError

MAX_BYTES = 2**32
_MAX_COMPRESSION_RATIO = 1032  # The theoretical limit of gzip.
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_DTYPE_KINDS = {"float": "f", "integer": "iu", "flag": "iub", "text": "SO"}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RECOVERY_HINT = "Restore the file, or design the bank again"


def read_record(path: str | PathLike[str]) -> Record:
    """Read and validate the bank at `path`.

    Raise ChecksumError if the file was edited, and InputError for any other defect.
    """
    try:
        content, stored_checksum = _read_file(Path(path))
        check_values(content)
        bank = from_content(content)
        check_tables(bank)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if compute_checksum(content).encode() != stored_checksum:
        cause = (
            _diagnose_transposition(content, stored_checksum) or "the bank was edited or damaged"
        )
        raise ChecksumError(f"{path}: the checksum does not match: {cause}. {_RECOVERY_HINT}.")
    return bank


def _read_file(path: Path) -> tuple[Content, bytes]:
    """Return the content and the stored checksum of the file at `path`.

    HDF5 receives a Python file object, so it takes no lock and keeps no handle.
    """
    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    with stream:
        source = stream if stream.seekable() else io.BytesIO(stream.read())
        signature = source.read(len(_SIGNATURE))
        file_size = source.seek(0, io.SEEK_END)
        try:
            with h5py.File(source, "r") as file:
                entries = select_entries(_read_version(file), list(file))
                content = _read_entries(file, entries, file_size)
                return content, _read_entry(file, "checksum").item()
        except InputError:
            raise
        except Exception as error:  # h5py raises almost any built-in exception for a damaged file.
            if not file_size:
                raise InputError("the file is empty, not a gain bank") from None
            if not _SIGNATURE.startswith(signature):
                raise InputError(
                    "not a gain bank, nor any HDF5 file. `netlmi design` makes a bank from a spec."
                ) from None
            cause = "truncated" if "truncated" in str(error) else "truncated or damaged"
            raise InputError(f"the file is {cause}. {_RECOVERY_HINT}. HDF5 says: {error}") from None


def _read_version(file: h5py.File) -> int:
    try:
        is_bank = _read_entry(file, "format").item() == FORMAT.encode()
    except InputError:
        is_bank = False
    if not is_bank:
        raise InputError("an HDF5 file, but not a netlmi gain bank")
    version = _read_entry(file, "format_version").item()
    if version > VERSION:
        raise InputError(
            f"the bank has the newer format version {version}; this netlmi reads up to "
            f"version {VERSION}. Upgrade netlmi."
        )
    if version < 1:
        raise InputError(f"there is no format version {version}")
    return version


def _read_entries(file: h5py.File, entries: dict[str, Entry], file_size: int) -> Content:
    """Read `entries` from `file`, after validating all names and then all shapes."""
    groups = dict.fromkeys(path.partition("/")[0] for path in entries if "/" in path)
    members = {*groups, *(path for path, entry in entries.items() if not entry.attribute)}
    attributes = (HEADER | entries).keys() - members
    _check_names(file, "", members, attributes)
    for group in groups:
        _check_names(file[group], f"{group}/", members, attributes)
    datasets = {path: file[path] for path, entry in entries.items() if not entry.attribute}
    remaining_bytes = MAX_BYTES
    for path, dataset in datasets.items():
        remaining_bytes -= _check_storage(path, dataset, file_size)
        if remaining_bytes < 0:
            raise InputError(f"{path} makes the bank larger than {MAX_BYTES >> 30} GiB")
    check_shapes(dict.fromkeys(entries, ()) | {path: d.shape for path, d in datasets.items()})
    return {path: _read_entry(file, path) for path in entries}


def _check_names(group: h5py.Group, prefix: str, members: set[str], attributes: set[str]) -> None:
    """Require `group` to contain exactly the `members` and `attributes` under `prefix`.

    The checksum then covers everything in the file.
    """
    if not isinstance(group, h5py.Group):
        raise InputError(f"{prefix[:-1]} must be a group")
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError(f"{prefix}{name} is a link; a bank must hold all its own data")
    for names, format_paths in ((group, members), (group.attrs, attributes)):
        expected_paths = {path for path in format_paths if path.rpartition("/")[0] == prefix[:-1]}
        actual_paths = {f"{prefix}{name}" for name in names}
        if missing := expected_paths - actual_paths:
            raise InputError(f"{min(missing)} is missing")
        if unexpected := actual_paths - expected_paths:
            raise InputError(f"{min(unexpected)!r} is no part of a gain bank. {_RECOVERY_HINT}.")


def _check_storage(path: str, dataset: h5py.Dataset, file_size: int) -> int:
    """Return the size of `dataset` in memory, in bytes.

    Raise InputError if it is stored externally, needs a plugin, or cannot fit in `file_size` bytes.
    """
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or len(dataset.attrs):
        raise InputError(f"{path} must be a plain array with no attributes")
    properties = dataset.id.get_create_plist()
    if properties.get_layout() == h5py.h5d.VIRTUAL or properties.get_external_count():
        raise InputError(f"{path} is stored in another file; a bank must hold all its own data")
    filters = {properties.get_filter(k)[0] for k in range(properties.get_nfilters())}
    if filters - _BUILT_IN_FILTERS:
        raise InputError(f"{path} is compressed with a filter other than gzip")
    element_count = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    if element_count * dataset.dtype.itemsize > file_size * (
        _MAX_COMPRESSION_RATIO if filters else 1
    ):
        raise InputError(
            f"{path} claims the shape {dataset.shape}, too large for a file of {file_size:,} bytes"
        )
    return element_count * max(dataset.dtype.itemsize, 8)


def _read_entry(file: h5py.File, path: str) -> NDArray[Any]:
    """Read the entry at `path` from `file`, and convert it losslessly to the format's dtype."""
    entry = ENTRIES.get(path) or HEADER[path]
    if not entry.attribute:
        _check_type(path, entry, file[path].dtype)
        return _convert(path, entry, np.asarray(file[path][()]))
    group_path, _, name = path.rpartition("/")
    attributes = file[group_path or "/"].attrs
    if name not in attributes:
        raise InputError(f"{path} is missing")
    attribute = attributes.get_id(name)
    _check_type(path, entry, attribute.dtype)
    if attribute.shape not in ((), (1,)):
        raise InputError(f"{path} must be a single value")
    return _convert(path, entry, np.asarray(attributes[name]).reshape(()))


def _check_type(path: str, entry: Entry, dtype: np.dtype[Any]) -> None:
    is_text = h5py.check_string_dtype(dtype) is not None
    if dtype.kind not in _DTYPE_KINDS[entry.kind] or is_text != (entry.kind == "text"):
        raise InputError(f"{path} has the type {dtype}, but must be of the kind '{entry.kind}'")


def _convert(path: str, entry: Entry, array: NDArray[Any]) -> NDArray[Any]:
    if entry.kind == "text":
        texts = [
            text.encode(errors="surrogateescape") if isinstance(text, str) else text
            for text in array.ravel().tolist()
        ]
        return np.array(texts, dtype="S").reshape(array.shape)
    with np.errstate(all="ignore"):
        converted = array.astype(DTYPES[entry.kind], copy=False)
    if converted is not array and not np.array_equal(converted, array, equal_nan=True):
        raise InputError(f"{path} holds a value that is out of range")
    return converted


def _diagnose_transposition(content: Content, stored_checksum: bytes) -> str | None:
    """Name the arrays of `content` whose transposition explains `stored_checksum`, if any.

    The shape check cannot detect a transposed square array.
    """
    square_paths = [path for path, a in content.items() if a.ndim > 1 and a.shape == a.shape[::-1]]
    single_paths = [[path] for path in square_paths]
    for paths in [*single_paths, square_paths]:
        restored = content | {path: content[path].T for path in paths}
        if compute_checksum(restored).encode() == stored_checksum:
            return f"{', '.join(paths)} was transposed"
    return None
