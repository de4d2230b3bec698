"""Interval extensions of the entrywise functions and of their derivatives.

A derivative is unbounded where the function may be discontinuous.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.interval.arithmetic import (
    EPSILON,
    LIBRARY_ERROR,
    ONE,
    UNBOUNDED,
    ZERO,
    Interval,
)

type UnaryExtension = Callable[[Interval], Interval]


@dataclass(frozen=True)
class IntervalFunction:
    """The interval extension of a function, and of its partial derivatives."""

    range: Callable[..., Interval]
    derivatives: Callable[..., tuple[Interval, ...]]


def round_half_away(values: Matrix) -> Matrix:
    """Round `values` to integers, with halves away from zero as in MATLAB."""
    return np.copysign(np.floor(np.abs(values) + 0.5), values)


def _extend_monotone(function: Callable[..., Any], error: float = LIBRARY_ERROR) -> UnaryExtension:
    """Extend the monotone `function` to intervals. An end outside its domain gives NaN or inf."""
    return lambda x: Interval.from_hull(function(x.low), function(x.high), error=error)


def _enclose_constant(value: float) -> Interval:
    return Interval.from_hull(np.array(value), error=LIBRARY_ERROR)


def _may_contain_multiple(x: Interval, offset: float, spacing: float) -> Any:
    """Return where `x` may contain offset + k·spacing for an integer k, allowing for rounding."""
    margin = LIBRARY_ERROR * EPSILON * (1 + x.magnitude)
    first = np.ceil((x.low - offset) / spacing - margin)
    return first <= (x.high - offset) / spacing + margin


def _extend_sinusoid(function: Callable[..., Any], peak_phase: float) -> UnaryExtension:
    def compute_range(x: Interval) -> Interval:
        ends = _extend_monotone(function)(x)
        low = np.where(_may_contain_multiple(x, peak_phase + math.pi, math.tau), -1.0, ends.low)
        high = np.where(_may_contain_multiple(x, peak_phase, math.tau), 1.0, ends.high)
        return Interval(low.clip(-1, 1), high.clip(-1, 1))

    return compute_range


_enclose_sqrt = _extend_monotone(np.sqrt)
_enclose_exp = _extend_monotone(np.exp)
_enclose_log = _extend_monotone(np.log)
_enclose_sinh = _extend_monotone(np.sinh)
_enclose_sin = _extend_sinusoid(np.sin, peak_phase=math.pi / 2)
_enclose_cos = _extend_sinusoid(np.cos, peak_phase=0.0)


def _enclose_square(x: Interval) -> Interval:
    return abs(x) * abs(x)


def _enclose_cosh(x: Interval) -> Interval:
    return _extend_monotone(np.cosh)(abs(x))


def _enclose_tan(x: Interval) -> Interval:
    return _extend_monotone(np.tan)(x).replace_where(
        _may_contain_multiple(x, math.pi / 2, math.pi), UNBOUNDED
    )


def _differentiate_asin(x: Interval) -> Interval:
    return ONE / _enclose_sqrt(ONE - _enclose_square(x))


def _evaluate_corners(
    function: Callable[..., Any], x: Interval, y: Interval, error: float
) -> Interval:
    values = (function(a, b) for a in (x.low, x.high) for b in (y.low, y.high))
    return Interval.from_hull(*values, error=error)


def _is_integer(x: Interval) -> Any:
    return (x.low == x.high) & (x.low == np.floor(x.low))


def _enclose_power(base: Interval, exponent: Interval) -> Interval:
    """Enclose `base` to the power `exponent`.

    The power is monotone in each argument, except for an even power of a base that changes sign.
    """
    is_integer = _is_integer(exponent)
    is_even = is_integer & (exponent.low % 2 == 0)
    result = _evaluate_corners(
        np.power, base.replace_where(is_even, abs(base)), exponent, LIBRARY_ERROR
    )
    is_undefined = ((base.low < 0) & ~is_integer) | (base.contains_zero & (exponent.low < 0))
    return result.replace_where(is_undefined, UNBOUNDED)


def _differentiate_power(base: Interval, exponent: Interval) -> tuple[Interval, Interval]:
    is_exact = _is_integer(exponent) & (exponent.magnitude < 2**52)
    decremented = (exponent - ONE).replace_where(is_exact, Interval.from_point(exponent.low - 1))
    return exponent * _enclose_power(base, decremented), _enclose_power(
        base, exponent
    ) * _enclose_log(base)


def _touches_branch_cut(y: Interval, x: Interval) -> Any:
    """Return where the box `x` × `y` touches the branch cut of atan2, including the origin."""
    return y.contains_zero & (x.low <= 0)


def _enclose_atan2(y: Interval, x: Interval) -> Interval:
    full_circle = Interval.from_hull(np.array(-math.pi), np.array(math.pi))
    return _evaluate_corners(np.arctan2, y, x, LIBRARY_ERROR).replace_where(
        _touches_branch_cut(y, x), full_circle
    )


def _differentiate_atan2(y: Interval, x: Interval) -> tuple[Interval, Interval]:
    squared_radius = (_enclose_square(x) + _enclose_square(y)).replace_where(
        _touches_branch_cut(y, x), UNBOUNDED
    )
    return x / squared_radius, -y / squared_radius


def _enclose_hypot(x: Interval, y: Interval) -> Interval:
    return _evaluate_corners(np.hypot, abs(x), abs(y), LIBRARY_ERROR)


def _differentiate_max(x: Interval, y: Interval) -> tuple[Interval, Interval]:
    def differentiate_by_first(first: Interval, second: Interval) -> Interval:
        lower_bound = np.where(first.low > second.high, 1.0, 0.0)
        return Interval(lower_bound, np.where(first.high > second.low, 1.0, 0.0))

    return differentiate_by_first(x, y), differentiate_by_first(y, x)


def _define_unary_function(
    compute_range: UnaryExtension, derivative: UnaryExtension
) -> IntervalFunction:
    return IntervalFunction(compute_range, lambda x: (derivative(x),))


def _define_step_function(function: Callable[..., Any]) -> IntervalFunction:
    return _define_unary_function(
        _extend_monotone(function, error=0),
        lambda x: ZERO.replace_where(function(x.low) != function(x.high), UNBOUNDED),
    )


POWER = IntervalFunction(_enclose_power, _differentiate_power)
INTERVAL_FUNCTIONS = {
    "sqrt": _define_unary_function(
        _enclose_sqrt, lambda x: Interval.from_point(0.5) / _enclose_sqrt(x)
    ),
    "exp": _define_unary_function(_enclose_exp, _enclose_exp),
    "log": _define_unary_function(_enclose_log, lambda x: ONE / x),
    "log2": _define_unary_function(
        _extend_monotone(np.log2), lambda x: ONE / (x * _enclose_constant(math.log(2)))
    ),
    "log10": _define_unary_function(
        _extend_monotone(np.log10), lambda x: ONE / (x * _enclose_constant(math.log(10)))
    ),
    "abs": _define_unary_function(abs, _extend_monotone(np.sign, error=0)),
    "sign": _define_step_function(np.sign),
    "round": _define_step_function(round_half_away),
    "floor": _define_step_function(np.floor),
    "ceil": _define_step_function(np.ceil),
    "sin": _define_unary_function(_enclose_sin, _enclose_cos),
    "cos": _define_unary_function(_enclose_cos, lambda x: -_enclose_sin(x)),
    "tan": _define_unary_function(_enclose_tan, lambda x: ONE + _enclose_square(_enclose_tan(x))),
    "asin": _define_unary_function(_extend_monotone(np.arcsin), _differentiate_asin),
    "acos": _define_unary_function(_extend_monotone(np.arccos), lambda x: -_differentiate_asin(x)),
    "atan": _define_unary_function(
        _extend_monotone(np.arctan), lambda x: ONE / (ONE + _enclose_square(x))
    ),
    "sinh": _define_unary_function(_enclose_sinh, _enclose_cosh),
    "cosh": _define_unary_function(_enclose_cosh, _enclose_sinh),
    "tanh": _define_unary_function(
        _extend_monotone(np.tanh), lambda x: _enclose_square(ONE / _enclose_cosh(x))
    ),
    "deg2rad": _define_unary_function(
        _extend_monotone(np.deg2rad), lambda _: _enclose_constant(math.pi / 180)
    ),
    "rad2deg": _define_unary_function(
        _extend_monotone(np.rad2deg), lambda _: _enclose_constant(180 / math.pi)
    ),
    "atan2": IntervalFunction(_enclose_atan2, _differentiate_atan2),
    "hypot": IntervalFunction(
        _enclose_hypot, lambda x, y: (x / _enclose_hypot(x, y), y / _enclose_hypot(x, y))
    ),
    "max": IntervalFunction(
        lambda x, y: _evaluate_corners(np.maximum, x, y, 0), _differentiate_max
    ),
    "min": IntervalFunction(
        lambda x, y: _evaluate_corners(np.minimum, x, y, 0), lambda x, y: _differentiate_max(-x, -y)
    ),
}
