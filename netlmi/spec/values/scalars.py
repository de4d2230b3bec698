"""Parse numbers, booleans and names from text or from Python values."""

import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from netlmi.core.text import ZERO_WIDTH_CHARACTERS, normalise_number_text
from netlmi.spec.errors import ValidationError, format_suggestion, format_value
from netlmi.spec.formula.scope import Quantity, Scope
from netlmi.spec.limits import MAX_MAGNITUDE, MAX_NAME_LENGTH

if TYPE_CHECKING:
    from netlmi.spec.formula.tokens import Units

NUMBER = r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?"
BOOLEAN_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

_NUMBER = re.compile(NUMBER)
_WITH_COMMA = re.compile(r"[+-]?[0-9.]*(,[0-9.]+)+([eE][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?\.?(nan|inf|infinity)", re.I)
_COMMENT = re.compile(r"%.*|\.\.\.[^\n\]%]*(?:%.*)?\n|(\.\.\.[^\n\]%]*)")  # group 1: no comment


class FlowList(list[Any]):
    """A YAML flow sequence with its source text, whose whitespace is significant in a matrix."""

    def __init__(
        self, items: list[Any], lines: list[str] | None = None, start: Any = None, end: Any = None
    ) -> None:
        """Store `items` and their span in `lines`. `dataclasses.asdict` passes only `items`."""
        super().__init__(items)
        self._lines = lines or [""]
        self._start = (start.line, start.column) if start else (0, 0)
        self._end = (end.line, end.column) if end else (0, 0)

    def get_source(self) -> str:
        """Return the source text of the list, without comments."""
        lines = self._lines[self._start[0] : self._end[0] + 1]
        lines[-1] = lines[-1][: self._end[1]]
        lines[0] = lines[0][self._start[1] :]
        text = "\n".join(line.partition("#")[0] for line in lines)
        return text[text.find("[") :]  # a YAML anchor may precede the bracket


def convert_to_list(value: Any) -> list[Any] | None:
    """Return the items of `value` if it is a list, a tuple or an array, and None otherwise."""
    if isinstance(value, np.ndarray):
        return list(np.asarray(value)) if value.ndim else None
    return list(value) if isinstance(value, list | tuple) else None


def is_none(value: Any) -> bool:
    """Return whether `value` denotes a missing value: None, none, null or ~."""
    return value is None or (isinstance(value, str) and value.lower() in ("null", "none", "~"))


def strip_matlab_comments(text: str) -> str:
    """Remove MATLAB's comments, line continuations and final semicolon from `text`."""
    stripped = _COMMENT.sub(lambda match: match[1] or " ", normalise_number_text(text))
    return stripped.strip().removesuffix(";")


def is_literal(value: Any, depth: int = 2) -> bool:
    """Return whether `value` has only numbers and separators, down to `depth` levels of lists."""
    if isinstance(value, list | tuple) and depth:
        return all(is_literal(item, depth - 1) for item in value)
    if not isinstance(value, str):
        return True
    tokens = re.findall(r"[^\s,;\[\]]+", strip_matlab_comments(value))
    return all(_NUMBER.fullmatch(token) or _NOT_FINITE.fullmatch(token) for token in tokens)


def parse_quantity(value: Any, scope: Scope | None, units: Units = "none") -> Quantity:
    """Parse `value` as a number, or as a formula if a `scope` is given."""
    if isinstance(value, str) and scope is not None:
        text = normalise_number_text(value).strip()
        if text and not any(
            pattern.fullmatch(text) for pattern in (_NUMBER, _NOT_FINITE, _WITH_COMMA)
        ):
            from netlmi.spec.formula.parser import evaluate_formula  # most specs have no formula

            return evaluate_formula(text, scope, units)
    return Quantity(np.array([[_parse_literal(value)]]))


def require_unscheduled(quantity: Quantity) -> None:
    """Raise ValidationError if `quantity` depends on a scheduling variable."""
    if names := quantity.scheduling_variables:
        raise ValidationError(
            f"cannot depend on the scheduling variable {names[0]}. Only plant.A, plant.B, plant.Bw "
            "and the C and D of the sensors and outputs can. Give a noise its largest level, and "
            "scale a disturbance in plant.Bw."
        )


def require_exact(quantity: Quantity) -> None:
    """Raise ValidationError if `quantity` depends on a tolerance or a scheduling variable."""
    require_unscheduled(quantity)
    if quantity.uncertain:
        raise ValidationError(
            f"cannot have a tolerance, but {format_value(quantity.uncertain.text)} has one. Only "
            "the matrices A, B, Bw, C and D, the offsets, and the levels of noises and "
            "disturbances can."
        )


def compute_max_magnitude(quantity: Quantity) -> Quantity:
    """Maximise the magnitude of `quantity` over its tolerances.

    Negative nominal entries are kept, so that the caller can reject them.
    """
    require_unscheduled(quantity)
    low, high = quantity.compute_bounds()
    values = np.where(quantity.values < 0, quantity.values, np.maximum(-low, high))
    return Quantity(values, quantity.time_power) if quantity.uncertain else quantity


def parse_upper_bound(value: Any, scope: Scope) -> float:
    """Parse `value` as a number. If it has a tolerance, return its maximum magnitude."""
    return convert_to_number(compute_max_magnitude(parse_quantity(value, scope)))


def convert_to_number(quantity: Quantity) -> float:
    """Convert `quantity` to a float. It must be an exact scalar."""
    require_exact(quantity)
    if quantity.values.size != 1:
        rows, columns = quantity.values.shape
        raise ValidationError(f"expected a number, but found a {rows}×{columns} matrix.")
    return float(quantity.values.item())


def parse_number(value: Any, scope: Scope | None = None) -> float:
    """Parse `value` as a finite number, or as a scalar formula if a `scope` is given."""
    if isinstance(value, str) and scope is not None:
        return convert_to_number(parse_quantity(value, scope))
    return _parse_literal(value)


def _parse_literal(value: Any) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, str):
        text = normalise_number_text(value).strip()
        if _NUMBER.fullmatch(text):
            value = float(text)
        elif _NOT_FINITE.fullmatch(text):
            value = float(text.replace(".", ""))
        elif _WITH_COMMA.fullmatch(text):
            raise ValidationError(
                f"the comma in {format_value(text)} could be a decimal comma or a separator. "
                "Write numbers with a decimal point and nothing else, such as 0.5 or 1200."
            )
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValidationError(
            f"expected a number such as 0.5 or 1e-3, but found {format_value(value)}."
        )
    if value != value:
        raise ValidationError("NaN is not allowed. Every number must be finite.")
    magnitude = abs(value) if isinstance(value, int) else abs(float(value))  # an int may overflow
    if magnitude > MAX_MAGNITUDE:
        raise ValidationError(
            f"{format_value(value)} is too large: a number must be finite, and at most "
            f"{MAX_MAGNITUDE:g}."
        )
    return float(value)


def require_in_range(value: float, low: float, high: float = math.inf) -> float:
    """Return `value`, or raise ValidationError if it is outside [`low`, `high`]."""
    if low == 0 and high == math.inf and value < 0:
        raise ValidationError(f"must not be negative, but is {value:g}.")
    if not low <= value <= high:
        raise ValidationError(f"must lie between {low:g} and {high:g}, but is {value:g}.")
    return value + 0.0  # no negative zero


def require_positive(value: float) -> float:
    """Return `value`, or raise ValidationError if it is not positive."""
    if value <= 0:
        raise ValidationError(f"must be above 0, but is {value:g}.")
    return value


def parse_boolean(value: Any) -> bool:
    """Parse `value` as true or false."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value.strip().lower() in BOOLEAN_WORDS:
        return BOOLEAN_WORDS[value.strip().lower()]
    raise ValidationError(f"expected true or false, but found {format_value(value)}.")


def parse_name(value: Any) -> str:
    """Parse `value` as printable text, normalised to Unicode NFC and ASCII spaces."""
    if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 10**30:
        value = str(value)
    if not isinstance(value, str) or not value.strip(ZERO_WIDTH_CHARACTERS + " "):
        raise ValidationError(f"expected a name, but found {format_value(value)}.")
    visible = value.translate(dict.fromkeys(map(ord, ZERO_WIDTH_CHARACTERS)))
    text = unicodedata.normalize("NFC", re.sub(r"[^\S\n\r\t]", " ", visible).strip(" "))
    if not text or any(unicodedata.category(character) in ("Cc", "Cs") for character in text):
        raise ValidationError(
            f"the name {format_value(value)} is blank, or contains a control character."
        )
    if len(text) > MAX_NAME_LENGTH:
        raise ValidationError(
            f"a name has {len(text):,} characters; the limit is {MAX_NAME_LENGTH}."
        )
    return text


def parse_choice(value: Any, choices: Sequence[str]) -> str:
    """Parse `value` as one of `choices`, ignoring case."""
    word = normalise_number_text(value).strip().lower() if isinstance(value, str) else ""
    if word not in choices:
        raise ValidationError(
            f"{format_value(value)} is not allowed here. {format_suggestion(word, choices)}"
        )
    return word
