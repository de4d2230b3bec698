"""Propagate tolerances through a formula: compute each result's range and equivalent text.

In the text, only uncertain parameters remain symbolic. A bank's stored spec contains it, so that
the true plant can be built for any parameter values. The `propagate_` functions take a nominal
`result` whose shape is already checked, and return it with its range and text.
"""

from collections.abc import Sequence
from itertools import accumulate
from operator import add, mul, sub

import numpy as np

from netlmi.spec.data import Matrix
from netlmi.spec.errors import ValidationError, format_value
from netlmi.spec.formula.functions import FUNCTIONS, SIZED_FUNCTIONS
from netlmi.spec.formula.scope import Precedence, Quantity, Uncertainty
from netlmi.spec.interval.functions import INTERVAL_FUNCTIONS, POWER
from netlmi.spec.interval.slopes import (
    SlopeForm,
    apply_entrywise,
    compute_matrix_power,
    invert_form,
    rearrange_entries,
)
from netlmi.spec.limits import MAX_MAGNITUDE

_ENTRYWISE_OPERATORS = {"+": add, "-": sub, "*": mul, ".*": mul}
_CANONICAL_OPERATORS = {"@": "*", "**": ".^"}
_UNSPACED_OPERATORS = ("*", "/", "^")


def propagate_operator(
    result: Quantity, operator: str, left: Quantity, right: Quantity
) -> Quantity:
    """Add the range and text of `left operator right` to `result`."""
    if not (left.uncertain or right.uncertain):
        return result
    operator = _CANONICAL_OPERATORS.get(operator, operator)
    if operator in ("+", "-"):
        precedence = left_precedence = Precedence.SUM
        right_precedence = Precedence.PRODUCT
    elif operator in ("^", ".^"):
        precedence = Precedence.POWER
        left_precedence = right_precedence = Precedence.ATOM
    else:
        precedence = left_precedence = Precedence.PRODUCT
        right_precedence = Precedence.SIGNED
    separator = operator if operator in _UNSPACED_OPERATORS else f" {operator} "
    operands = (_format_operand(left, left_precedence), _format_operand(right, right_precedence))
    form = _apply_slope_operator(operator, left, right)
    return _attach_uncertainty(result, form, separator.join(operands), precedence)


def _apply_slope_operator(operator: str, left: Quantity, right: Quantity) -> SlopeForm:
    a = _get_slope_form(left)
    b = _get_slope_form(right)
    if operator == "*" and a.centre.size != 1 and b.centre.size != 1:
        return a @ b
    if operator in _ENTRYWISE_OPERATORS:
        return _ENTRYWISE_OPERATORS[operator](a, b)
    if operator == "\\":
        return _divide(b, left) if a.centre.size == 1 else _invert(left) @ b
    if operator == "/" and b.centre.size != 1:
        return a @ _invert(right)
    if operator in ("/", "./"):
        return _divide(a, right)
    if operator == ".^" or a.centre.size == b.centre.size == 1:
        return apply_entrywise(POWER, [a, b])
    if right.uncertain:
        raise ValidationError(
            f"the power of a matrix, {format_value(_format_operand(right))}, cannot have a "
            "tolerance."
        )
    exponent = int(right.values.item())
    return compute_matrix_power(_invert(left) if exponent < 0 else a, abs(exponent))


def _divide(numerator: SlopeForm, divisor: Quantity) -> SlopeForm:
    form = _get_slope_form(divisor)
    if (contains_zero := form.range.contains_zero).any():
        low = form.range.low[contains_zero][0]
        high = form.range.high[contains_zero][0]
        raise ValidationError(
            f"there is a division by {format_value(_format_operand(divisor))}, which may be zero "
            f"within the tolerances: it is only known to lie from {low:.3g} to {high:.3g}. Narrow "
            "them."
        )
    return numerator / form


def _invert(matrix: Quantity) -> SlopeForm:
    if matrix.values.size == 1:
        return _divide(SlopeForm.from_constant(np.ones((1, 1))), matrix)
    inverse = invert_form(_get_slope_form(matrix))
    if not inverse.range.is_bounded.all():
        raise ValidationError(
            f"there is a division by the matrix {format_value(_format_operand(matrix))}, which "
            "may be singular within the tolerances. Narrow them, or give its inverse explicitly."
        )
    return inverse


def propagate_call(result: Quantity, name: str, arguments: Sequence[Quantity]) -> Quantity:
    """Add the range and text of the call of the function `name` with `arguments` to `result`."""
    if not any(argument.uncertain for argument in arguments):
        return result
    if name == "array":
        return arguments[0]
    text = f"{name}({', '.join(map(_format_operand, arguments))})"
    forms = [_get_slope_form(argument) for argument in arguments]
    if name in SIZED_FUNCTIONS:
        raise ValidationError(f"the size in {format_value(text)} cannot have a tolerance.")
    if name in INTERVAL_FUNCTIONS:
        form = apply_entrywise(INTERVAL_FUNCTIONS[name], forms)
    elif name == "inv":
        form = _invert(arguments[0])
    elif name == "kron":
        a, b = forms
        repeated_a = rearrange_entries(lambda x: FUNCTIONS["kron"](x, np.ones(b.centre.shape)), [a])
        form = repeated_a * rearrange_entries(lambda x: np.tile(x, a.centre.shape), [b])
    else:
        form = rearrange_entries(FUNCTIONS[name], forms)
    return _attach_uncertainty(result, form, text, Precedence.ATOM)


def propagate_concatenation(result: Quantity, rows: Sequence[Sequence[Quantity]]) -> Quantity:
    """Add the range and text of the block matrix `rows` to `result`."""
    rows = [blocks for row in rows if (blocks := [block for block in row if block.values.size])]
    blocks = [block for row in rows for block in row]
    if not any(block.uncertain for block in blocks):
        return result
    ends = list(accumulate(map(len, rows)))

    def stack_blocks(*parts: Matrix) -> Matrix:
        spans = zip([0, *ends], ends, strict=False)
        return np.vstack([np.hstack(parts[start:end]) for start, end in spans])

    text = "; ".join(", ".join(map(_format_operand, row)) for row in rows)
    if len(rows) == 1 and text.startswith("["):
        text += ";"  # otherwise, adjacent blocks would be parsed as numpy rows
    form = rearrange_entries(stack_blocks, [_get_slope_form(block) for block in blocks])
    return _attach_uncertainty(result, form, f"[{text}]", Precedence.ATOM)


def negate_quantity(value: Quantity) -> Quantity:
    """Negate `value`, with its range and text."""
    result = Quantity(-value.values, value.time_power)
    if not value.uncertain:
        return result
    return _attach_uncertainty(
        result,
        -_get_slope_form(value),
        "-" + _format_operand(value, Precedence.POWER),
        Precedence.SIGNED,
    )


def transpose_quantity(value: Quantity) -> Quantity:
    """Transpose `value`, with its range and text."""
    result = Quantity(value.values.T, value.time_power)
    if not value.uncertain:
        return result
    form = rearrange_entries(np.transpose, [_get_slope_form(value)])
    return _attach_uncertainty(
        result, form, _format_operand(value, Precedence.ATOM) + "'", Precedence.POWER
    )


def _attach_uncertainty(
    result: Quantity, form: SlopeForm, text: str, precedence: Precedence
) -> Quantity:
    if not (form.range.magnitude <= MAX_MAGNITUDE).all():
        raise ValidationError(
            f"{format_value(text)} has no bound within the tolerances: it may be infinite or "
            "not real. Narrow them."
        )
    return result._replace(uncertain=Uncertainty(form, text, precedence))


def _get_slope_form(value: Quantity) -> SlopeForm:
    return value.uncertain.form if value.uncertain else SlopeForm.from_constant(value.values)


def _format_operand(value: Quantity, min_precedence: Precedence = Precedence.SUM) -> str:
    """Format `value` as a formula, in parentheses if its precedence is below `min_precedence`."""
    if value.uncertain:
        text = value.uncertain.text
        precedence = value.uncertain.precedence
    else:
        text = _format_literal(value.values)
        precedence = Precedence.SIGNED if text.startswith("-") else Precedence.ATOM
    return text if precedence >= min_precedence else f"({text})"


def _format_literal(values: Matrix) -> str:
    if not values.size:
        return f"zeros{values.shape}"
    rows = "; ".join(", ".join(map(repr, row)) for row in values.tolist())
    return rows if values.size == 1 else f"[{rows}]"
