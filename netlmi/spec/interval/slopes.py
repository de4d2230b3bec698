"""Slope arithmetic: the range of a formula, from its central value and interval slopes.

Naive interval arithmetic ignores that two terms share a parameter, so k − k is not 0. Here each
parameter p is its midpoint plus its tolerance times some ε_p in [−1, 1], and every value obeys

    value − centre ∈ Σ_p slopes[p] · ε_p,        value ∈ range.

The first is tight to first order in the tolerances, and the second is exact where each parameter
occurs once. Each operation computes both, and keeps their intersection as the range.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, matmul, mul
from typing import Any

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.interval.arithmetic import ZERO, Interval, bound_neumann_series
from netlmi.spec.interval.functions import IntervalFunction

type Slopes = dict[str, Interval]

_REMAINDER = ""  # a pseudo-parameter with ε = 1, for rounding errors and discontinuities


@dataclass(frozen=True, eq=False)
class SlopeForm:
    """A matrix that depends on parameters with tolerances. An entry with no bound is NaN."""

    centre: Matrix
    range: Interval
    slopes: Slopes

    @staticmethod
    def from_constant(value: Matrix) -> SlopeForm:
        """Create the form of the exact matrix `value`."""
        return SlopeForm(value, Interval.from_point(value), {})

    @staticmethod
    def from_parameter(name: str, midpoint: float, low: float, high: float) -> SlopeForm:
        """Create the form of the parameter `name`, which ranges from `low` to `high`."""
        centre = np.array([[midpoint]])
        values = Interval(np.array([[low]]), np.array([[high]]))
        tolerance = (values - Interval.from_point(centre)).magnitude
        return SlopeForm(centre, values, {name: Interval.from_point(tolerance)})

    @property
    def is_uncertain(self) -> Any:
        """The mask of the entries that depend on a tolerance."""
        return _find_nonzero_slopes(self.slopes, self.centre.shape)

    @property
    def remainder(self) -> Matrix:
        """The magnitude of the variation that no slope describes, such as a discontinuity."""
        return self.slopes.get(_REMAINDER, ZERO).magnitude

    def __neg__(self) -> SlopeForm:
        slopes = {name: -slope for name, slope in self.slopes.items()}
        return SlopeForm(-self.centre, -self.range, slopes)

    def __add__(self, other: SlopeForm) -> SlopeForm:
        return _build_form(
            self.centre + other.centre,
            exact_centre=self._centre_interval + other._centre_interval,
            naive_range=self.range + other.range,
            slopes=_sum_slopes(self.slopes, other.slopes),
        )

    def __sub__(self, other: SlopeForm) -> SlopeForm:
        return self + -other

    def __mul__(self, other: SlopeForm) -> SlopeForm:
        return self._multiply(other, mul)

    def __matmul__(self, other: SlopeForm) -> SlopeForm:
        return self._multiply(other, matmul)

    def __truediv__(self, other: SlopeForm) -> SlopeForm:
        """Divide by `other`, using a/b − a₀/b₀ = ((a − a₀) − (a₀/b₀)(b − b₀)) / b."""
        quotient = self._centre_interval / other._centre_interval
        numerator = _sum_slopes(
            self.slopes, _map_slopes(other.slopes, lambda slope: -(quotient * slope))
        )
        return _build_form(
            self.centre / other.centre,
            exact_centre=quotient,
            naive_range=self.range / other.range,
            slopes=_map_slopes(numerator, lambda slope: slope / other.range),
        )

    def _multiply(self, other: SlopeForm, multiply: Callable[[Any, Any], Any]) -> SlopeForm:
        """Apply `multiply` with `other`, using a b − a₀ b₀ = (a − a₀) b + a₀ (b − b₀)."""
        return _build_form(
            multiply(self.centre, other.centre),
            exact_centre=multiply(self._centre_interval, other._centre_interval),
            naive_range=multiply(self.range, other.range),
            slopes=_sum_slopes(
                _map_slopes(self.slopes, lambda slope: multiply(slope, other.range)),
                _map_slopes(other.slopes, lambda slope: multiply(self._centre_interval, slope)),
            ),
        )

    @property
    def _centre_interval(self) -> Interval:
        return Interval.from_point(self.centre)


def apply_entrywise(function: IntervalFunction, arguments: Sequence[SlopeForm]) -> SlopeForm:
    """Apply `function` to each entry of `arguments`.

    The slopes follow from the mean value theorem.
    """
    ranges = [argument.range for argument in arguments]
    centres = [Interval.from_point(argument.centre) for argument in arguments]
    at_centre = function.range(*centres)
    terms = [
        _map_slopes(argument.slopes, derivative.__mul__)
        for argument, derivative in zip(arguments, function.derivatives(*ranges), strict=True)
    ]
    return _build_form(
        (at_centre.low + at_centre.high) / 2,
        exact_centre=at_centre,
        naive_range=function.range(*ranges),
        slopes=_sum_slopes(*terms),
    )


def rearrange_entries(
    rearrange: Callable[..., Matrix], arguments: Sequence[SlopeForm]
) -> SlopeForm:
    """Apply `rearrange`, which may only move, copy or zero-fill entries, to `arguments`."""

    def rearrange_intervals(intervals: list[Interval]) -> Interval:
        low = rearrange(*(interval.low for interval in intervals))
        return Interval(low, rearrange(*(interval.high for interval in intervals)))

    zeros = [Interval.from_point(np.zeros_like(form.centre)) for form in arguments]
    names = dict.fromkeys(name for form in arguments for name in form.slopes)
    return SlopeForm(
        rearrange(*(form.centre for form in arguments)),
        rearrange_intervals([form.range for form in arguments]),
        {
            name: rearrange_intervals(
                [form.slopes.get(name, zero) for form, zero in zip(arguments, zeros, strict=True)]
            )
            for name in names
        },
    )


def invert_form(a: SlopeForm) -> SlopeForm:
    """Invert `a`. The result is unbounded unless every matrix in its range is provably regular.

    With an approximate inverse Y and E = I − Y A, the inverse is Y + (I + E + E² + …) E Y. Its
    slopes follow from A⁻¹ − A₀⁻¹ = −A⁻¹ (A − A₀) A₀⁻¹.
    """
    if a.centre.size == 1:
        return SlopeForm.from_constant(np.ones((1, 1))) / a
    identity = Interval.from_point(np.eye(len(a.centre)))
    Y = np.linalg.inv(a.centre) * _compute_transitive_closure(~a.range.is_zero)

    def enclose_inverse(product: Interval) -> Interval:
        E = (identity - product).magnitude
        factors = (
            Interval.from_point(factor) for factor in (bound_neumann_series(E), E, np.abs(Y))
        )
        radius = reduce(matmul, factors).high
        return Interval.round_outwards(Y - radius, Y + radius)

    at_centre = enclose_inverse(Interval.from_point(Y) @ Interval.from_point(a.centre))
    scaled = SlopeForm.from_constant(Y) @ a
    # An entry that does not vary is taken at its centre, which omits its rounding error.
    product = scaled.range.replace_where(~scaled.is_uncertain, Interval.from_point(Y) @ a.range)
    naive_range = enclose_inverse(product)
    slopes = _map_slopes(a.slopes, lambda slope: -(naive_range @ (slope @ at_centre)))
    return _build_form(Y, exact_centre=at_centre, naive_range=naive_range, slopes=slopes)


def compute_matrix_power(a: SlopeForm, exponent: int) -> SlopeForm:
    """Raise `a` to the integer `exponent` by repeated squaring."""
    base = invert_form(a) if exponent < 0 else a
    result = SlopeForm.from_constant(np.eye(len(a.centre)))
    for digit in f"{abs(exponent):b}":
        result = result @ result
        if digit == "1":
            result = result @ base
    return result


def _compute_transitive_closure(pattern: Any) -> Any:
    """Compute the sparsity pattern of the inverse of a matrix with the sparsity `pattern`."""
    closure = pattern | np.eye(len(pattern), dtype=bool)
    for _ in range(len(pattern).bit_length()):
        closure = closure @ closure
    return closure


def _map_slopes(slopes: Slopes, transform: Callable[[Interval], Interval]) -> Slopes:
    return {name: transform(slope) for name, slope in slopes.items()}


def _sum_slopes(*terms: Slopes) -> Slopes:
    names = dict.fromkeys(name for slopes in terms for name in slopes)
    return {name: reduce(add, (term[name] for term in terms if name in term)) for name in names}


def _find_nonzero_slopes(slopes: Slopes, shape: tuple[int, ...]) -> Any:
    mask = np.zeros(shape, dtype=bool)
    for slope in slopes.values():
        mask |= ~slope.is_zero
    return mask


def _build_form(
    centre: Matrix, *, exact_centre: Interval, naive_range: Interval, slopes: Slopes
) -> SlopeForm:
    """Build a form from `slopes` about `exact_centre`, intersected with `naive_range`.

    An entry that depends on no tolerance is exactly its computed value in `centre`.
    """
    point = Interval.from_point(centre)
    is_uncertain = _find_nonzero_slopes(slopes, centre.shape)
    slopes = _sum_slopes(
        slopes, {_REMAINDER: (exact_centre - point).replace_where(~is_uncertain, ZERO)}
    )
    naive_range = Interval(
        np.minimum(naive_range.low, centre), np.maximum(naive_range.high, centre)
    )

    # Where a slope has no bound, use the naive range instead.
    is_unbounded = np.zeros(centre.shape, dtype=bool)
    for slope in slopes.values():
        is_unbounded |= ~slope.is_bounded
    slopes = _map_slopes(slopes, lambda slope: slope.replace_where(is_unbounded, ZERO))
    slopes[_REMAINDER] = slopes[_REMAINDER].replace_where(is_unbounded, naive_range - point)

    deviations = (Interval(-slope.magnitude, slope.magnitude) for slope in slopes.values())
    centred = reduce(add, deviations, point)
    intersection = Interval(
        np.maximum(naive_range.low, centred.low), np.minimum(naive_range.high, centred.high)
    )
    return SlopeForm(centre, intersection.replace_where(~is_uncertain, point), slopes)
