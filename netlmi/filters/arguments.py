"""Argument validation. Each function returns a copy, or raises InputError that cites `name`."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.core.covariance import find_covariance_defect
from netlmi.errors import InputError
from netlmi.kalman.riccati import symmetrize


def validate_array(name: str, value: ArrayLike | None) -> Floats:
    """Convert `value` to an array of finite real numbers, of any shape."""
    if value is None:
        raise InputError(f"{name} is missing.")
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except TypeError, ValueError, OverflowError:
        raise InputError(f"{name} must be real numbers in rows of one length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but contains NaN or infinity.")
    return array


def validate_vector(name: str, value: ArrayLike | None, size: int) -> Floats:
    """Convert `value`, a list, a row or a column, to a vector of length `size`."""
    array = validate_array(name, value)
    if array.size != size or max(array.shape, default=1) < size:
        raise InputError(f"{name} must have the shape ({size},), but has {array.shape}.")
    return array.reshape(size)


def validate_matrix(
    name: str, value: ArrayLike, *, rows: int | None = None, columns: int | None = None
) -> Floats:
    """Convert `value` to a matrix of shape (`rows`, `columns`), where None allows any size.

    A flat list becomes a column if its length is `rows`, and otherwise a row.
    """
    array = validate_array(name, value)
    actual_shape = array.shape
    if array.ndim < 2:
        array = array.reshape((-1, 1) if array.size == rows else (1, -1))
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        expected_shape = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{name} must have the shape ({expected_shape}), but has {actual_shape}.")
    return array


def validate_covariance(
    name: str, value: ArrayLike, size: int, *, definite: bool = False
) -> Floats:
    """Convert `value` to a covariance of order `size`, which is nonsingular if `definite`."""
    array = validate_matrix(name, value, rows=size, columns=size)
    if defect := find_covariance_defect(array):
        raise InputError(f"{name} is a covariance, so it must be {defect}.")
    if definite and find_covariance_defect(array, definite=True):
        raise InputError(f"{name} must be positive definite: this filter needs noisy sensors.")
    return symmetrize(array)


def validate_delay_probabilities(value: ArrayLike) -> Floats:
    """Convert `value` to the normalised probabilities of the delays 0, 1, 2, …"""
    name = "delay_probabilities"
    p = validate_vector(name, value, validate_array(name, value).size)
    if (p < 0).any():
        raise InputError(f"{name} cannot be negative, but one is {p.min():g}.")
    if abs(p.sum() - 1) > 1e-9:
        raise InputError(f"{name} must add up to 1, but add up to {p.sum():.12g}.")
    return p / p.sum()


def validate_integer(name: str, value: Any, *, minimum: int) -> int:
    """Convert `value` to an int, and check its lower limit."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be an integer, but is {value!r}.") from None
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, but is {number}.")
    return number
