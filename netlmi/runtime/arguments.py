"""Validates the vectors and matrices that a caller passes to the predictor."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.parts.model import Model
from netlmi.core.arrays import Floats
from netlmi.core.covariance import find_covariance_defect
from netlmi.errors import InputError


def _convert_to_floats(label: str, argument: ArrayLike) -> Floats:
    try:
        return np.asarray(argument).astype(np.float64, casting="same_kind", copy=False)
    except TypeError, ValueError:
        raise InputError(f"{label} must hold real numbers, not {argument!r}") from None


def parse_vector(label: str, argument: ArrayLike, names: Sequence[str]) -> Floats:
    """Return one finite number for each name, from a number, a list, a row or a column."""
    vector = _convert_to_floats(label, argument)
    if vector.shape != (len(names),):
        if not names and vector.size:
            raise InputError(f"{label} was given, but the bank has no known inputs")
        if vector.size != len(names) or vector.squeeze().ndim > 1:
            raise InputError(
                f"{label} must be one number for each of {', '.join(names)}, "
                f"but has the shape {vector.shape}"
            )
        vector = vector.ravel()
    if not all(map(math.isfinite, vector.tolist())):
        raise InputError(f"{label} must be finite, not {vector.tolist()}")
    return vector


def parse_scheduling(argument: ArrayLike | None, names: Sequence[str]) -> list[float]:
    """Return one period's value of each scheduling variable. None of them has a default."""
    if not names:
        raise InputError("scheduling was given, but the bank has no scheduling variables")
    if argument is None:
        raise InputError(f"scheduling is required in every step: the values of {', '.join(names)}")
    if isinstance(argument, dict):
        raise InputError(f"scheduling must be a list in the order {', '.join(names)}, not a dict")
    return parse_vector("scheduling", argument, names).tolist()


def parse_future_inputs(periods: int, argument: ArrayLike | None, names: Sequence[str]) -> Floats:
    """Return a row of known inputs for each period ahead, from such rows or from one held row."""
    if isinstance(periods, bool) or not isinstance(periods, Integral) or periods < 0:
        raise InputError(f"periods must be a whole number that is not negative, not {periods!r}")
    shape = int(periods), len(names)
    if argument is None:
        return np.broadcast_to(0.0, shape)
    rows = _convert_to_floats("u", argument)
    if rows.shape == shape and not names:
        return rows
    if rows.size == len(names) or not names:
        return np.broadcast_to(parse_vector("u", rows, names), shape)
    if rows.shape != shape and (len(names), rows.shape) != (1, shape[:1]):
        raise InputError(
            f"u must be one number for each of {', '.join(names)}, or {periods} such rows, "
            f"but has the shape {rows.shape}"
        )
    if not np.isfinite(rows).all():
        raise InputError("u must be finite")
    return rows.reshape(shape)


def parse_initial_state(model: Model, argument: ArrayLike) -> Floats:
    """Return the named states, followed by the delay line if the argument has one."""
    size = len(model.A)
    if len(model.states) < size and np.asarray(argument, dtype=object).size == size:
        return parse_vector("initial", argument, [f"z{k}" for k in range(size)]).copy()
    return parse_vector("initial", argument, model.states).copy()


def parse_initial_inputs(model: Model, argument: ArrayLike) -> Floats:
    """Return the known inputs before t = 0 as rows, oldest first."""
    rows = _convert_to_floats("initial_inputs", argument)
    if rows.ndim < 2 and len(model.inputs) == 1:
        rows = rows.reshape(-1, 1)
    if rows.ndim != 2 or rows.shape[1] != len(model.inputs) or not rows.size:
        rows = rows[None]
    return np.array([parse_vector("initial_inputs", row, model.inputs) for row in rows])


def parse_gate_width(argument: float | None) -> float | None:
    """Return the gate's width in standard deviations, or None if there is no gate."""
    if argument is None:
        return None
    if isinstance(argument, bool) or not isinstance(argument, Real) or not 0 < argument < 1e9:
        raise InputError(
            f"gate must be a positive number of standard deviations, not {argument!r}."
        )
    return float(argument)


def parse_initial_error(model: Model, argument: ArrayLike) -> Floats:
    """Return the size of each named state's initial error. A bias has at least its own RMS."""
    sizes = model.bias_rms
    is_not_bias = sizes == 0
    numbers = _convert_to_floats("initial_error", argument)
    if not ((numbers >= 0) & (numbers <= 1e100)).all():
        raise InputError(f"initial_error must be finite and not negative, not {numbers.tolist()}")
    if numbers.size in (1, is_not_bias.sum()) and numbers.squeeze().ndim <= 1:
        sizes[is_not_bias] = numbers.ravel()
        return sizes
    return np.maximum(sizes, parse_vector("initial_error", numbers, model.states))


def parse_initial_covariance(model: Model, argument: ArrayLike) -> Floats:
    """Return a matrix over the named states, from itself, its diagonal or one variance for all."""
    n = len(model.states)
    covariance = _convert_to_floats("initial_covariance", argument)
    if covariance.shape == () and covariance >= 0:
        covariance = np.maximum(covariance, model.bias_rms**2)
    if covariance.shape in ((), (n,)):
        covariance = np.diag(covariance * np.ones(n))
    if covariance.shape != (n, n):
        raise InputError(
            f"initial_covariance must be {n}×{n}, or {n} variances, "
            f"but has the shape {covariance.shape}"
        )
    if defect := find_covariance_defect(covariance):
        raise InputError(f"initial_covariance must be {defect}")
    return covariance.copy()
