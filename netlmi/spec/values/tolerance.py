"""Parse a parameter with a tolerance: `2 +- 10%`, `50 ± 5` or `1.5..2.5`."""

import re

import numpy as np

from netlmi.core.text import normalise_number_text
from netlmi.spec.errors import ValidationError, format_value
from netlmi.spec.formula.scope import Precedence, Quantity, Scope, Uncertainty
from netlmi.spec.interval.slopes import SlopeForm
from netlmi.spec.limits import MAX_MAGNITUDE
from netlmi.spec.values import scalars

PLUS_MINUS = r"±|\+/?[-−]"

_OPERATOR_OR_BRACKET = re.compile(
    rf"(?P<operator>{PLUS_MINUS}|(?<!\.)\.\.(?!\.))|(?P<opens>[(\[])|[)\]]"
)
_PERCENT = ("%", "％")


def split_tolerance(text: str) -> tuple[str, str, str] | None:
    """Split `text` into left operand, tolerance operator and right operand; None if it has none."""
    text = normalise_number_text(text)
    depth = 0
    for match in _OPERATOR_OR_BRACKET.finditer(text):
        if not match["operator"]:
            depth += 1 if match["opens"] else -1
        elif not depth:
            return text[: match.start()].strip(), match[0], text[match.end() :].strip()
    return None


def parse_tolerance(name: str, parts: tuple[str, str, str], scope: Scope) -> Quantity:
    """Parse `parts` from `split_tolerance`, and record the range of `name` in `scope`.

    The result has the midpoint as its value, and the canonical definition as its text.
    """
    left_text, operator, right_text = parts
    if not left_text or not right_text.rstrip("".join(_PERCENT)) or split_tolerance(right_text):
        raise ValidationError("write a tolerance as 2 +- 10%, as 2 ± 0.2 or as 1.8..2.2.")
    left = _parse_exact_number(left_text, scope)
    if operator == "..":
        low = left.values.item()
        high = _parse_right_operand(left, right_text, scope)
        if low > high:
            raise ValidationError(f"a range is low..high, but {low:g} is above {high:g}.")
        midpoint = (low + high) / 2
        definition = f"{low!r} .. {high!r}"
    else:
        midpoint = left.values.item()
        if right_text.endswith(_PERCENT):
            tolerance = abs(midpoint) * scalars.parse_number(right_text[:-1].strip(), scope) / 100
            if not midpoint:
                raise ValidationError(
                    "a percentage of 0 is 0. Give the tolerance itself, as in 0 +- 0.1."
                )
        else:
            tolerance = _parse_right_operand(left, right_text, scope)
        if tolerance < 0:
            raise ValidationError(
                f"a tolerance must not be negative, but is {format_value(right_text)}."
            )
        low = midpoint - tolerance
        high = midpoint + tolerance
        definition = f"{midpoint!r} +- {tolerance!r}"
    if max(-low, high) > MAX_MAGNITUDE:
        raise ValidationError(
            f"its range is too large: a number must be at most {MAX_MAGNITUDE:g}."
        )
    value = Quantity(np.array([[midpoint]]), left.time_power)
    if low == high:
        return value
    scope.ranges[name] = low, high
    form = SlopeForm.from_parameter(name, midpoint, low, high)
    return value._replace(uncertain=Uncertainty(form, definition, Precedence.SUM))


def _parse_exact_number(text: str, scope: Scope) -> Quantity:
    quantity = scalars.parse_quantity(text, scope, "any")
    if quantity.values.size != 1 or quantity.uncertain:
        raise ValidationError(
            f"only an exact number takes a tolerance, and {format_value(text)} is not one. "
            "Multiply it by a parameter such as 'factor: 1 +- 10%'."
        )
    return quantity


def _parse_right_operand(left: Quantity, text: str, scope: Scope) -> float:
    quantity = _parse_exact_number(text, scope)
    if quantity.time_power != left.time_power and left.values.any() and quantity.values.any():
        raise ValidationError(
            "only one of its two numbers has a unit. Give both one, as in 50ms +- 5ms."
        )
    return float(quantity.values.item())
