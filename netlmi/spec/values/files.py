"""Read matrices from .mat, .npy and .csv files."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from netlmi.errors import InputError
from netlmi.spec.errors import SpecLocation, ValidationError, format_suggestion
from netlmi.spec.formula.arithmetic import check_size
from netlmi.spec.limits import MAX_BINARY_BYTES
from netlmi.spec.values.csv import read_csv
from netlmi.spec.values.raw_matrix import RawMatrix, convert_array

_REFERENCE = re.compile(r"(.+\.(?:npy|csv))|(.+\.mat)(?::(\w+))?", re.I)
_NUMERIC_CLASS = re.compile(r"double|single|logical|sparse|u?int[0-9]+")


def parse_file_reference(value: Any) -> tuple[str, str | None] | None:
    """Split a `value` such as `plant.mat:Ad` into file and variable; None if it names no file."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    match = _REFERENCE.fullmatch(value.strip()) if isinstance(value, str) else None
    return (match[1] or match[2], match[3]) if match else None


def read_matrix_file(file: str, variable: str | None, location: SpecLocation) -> RawMatrix:
    """Read a matrix from `file`. For a .mat file, `variable` defaults to the name of the key."""
    directory = location.context.directory
    if directory is None:
        raise ValidationError(f"the matrix must be inline here. It cannot be read from {file}.")
    path = directory / file.replace("\\", "/")  # a spec written on Windows works everywhere
    try:
        if not path.is_file():
            raise ValidationError(f"there is no such file in {directory.absolute()}.")
        if path.suffix.lower() == ".csv":
            return read_csv(path, location)
        if (size := path.stat().st_size) > MAX_BINARY_BYTES:
            raise ValidationError(
                f"the file has {size:,} bytes; the limit is {MAX_BINARY_BYTES:,}. "
                "Save the matrices in a separate file."
            )
        return convert_array(_read_binary(path, variable or str(location.keys[-1])), location)
    except OSError as error:
        raise ValidationError(f"{file}: {error.strerror}.") from None
    except (ValidationError, InputError) as error:
        raise ValidationError(f"{file}: {error}") from None


def _read_binary(path: Path, variable: str) -> Any:
    with path.open("rb") as file:
        # The header's text varies, but its version field is 2 for HDF5, in either byte order.
        is_hdf5 = file.read(128)[124:] in (b"\0\2IM", b"\2\0MI")
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() == ".npy":
                # A memory map allocates nothing for a corrupt header, and never unpickles.
                return np.lib.format.open_memmap(path, mode="r")
            return _read_mat_hdf5(path, variable) if is_hdf5 else _read_mat(path, variable)
    except ValidationError:
        raise
    except Exception as error:  # the readers raise a dozen types on damaged files
        raise ValidationError(
            f"this is not a {path.suffix} file of numbers ({error}). Save it again, with "
            "numpy.save or with save -v7."
        ) from None


def _read_mat(path: Path, variable: str) -> Any:
    from scipy.io import loadmat, whosmat

    variables = {name: (shape, matlab_class) for name, shape, matlab_class in whosmat(str(path))}
    _check_variable(variable, list(variables))
    shape, matlab_class = variables[variable]
    _check_class(variable, matlab_class)
    check_size(shape)
    return loadmat(str(path), variable_names=[variable])[variable]


def _read_mat_hdf5(path: Path, variable: str) -> Any:
    """Read `variable` from a MATLAB -v7.3 file, which is HDF5 with transposed matrices.

    h5py is given a Python file object so that it takes no lock. Locking would fail while another
    program has `path` open.
    """
    import h5py

    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        _check_variable(variable, [name for name in file if not name.startswith("#")])
        dataset = file[variable]
        matlab_class = dataset.attrs.get("MATLAB_class", "double")
        _check_class(
            variable, matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class
        )
        if not isinstance(dataset, h5py.Dataset):
            raise ValidationError(f"{variable} is sparse. Save full({variable}), or use save -v7.")
        if dataset.attrs.get("MATLAB_empty"):  # the dataset then stores the shape, not entries
            return np.zeros((0, 0))
        check_size(dataset.shape)
        return dataset[()].T


def _check_variable(variable: str, names: list[str]) -> None:
    if variable not in names:
        raise ValidationError(
            f"the file has no variable {variable!r}. {format_suggestion(variable, names[:30])} "
            "Name one as FILE.mat:VARIABLE."
        )


def _check_class(variable: str, matlab_class: str) -> None:
    if not _NUMERIC_CLASS.fullmatch(matlab_class):
        raise ValidationError(
            f"{variable} is of the class {matlab_class}, not a matrix. Save each matrix as a "
            "variable: [A, B, C, D] = ssdata(sys)."
        )
