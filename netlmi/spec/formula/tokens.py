"""The tokenizer for formulas. In square brackets, a space between entries is a token."""

import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from typing import Literal, NamedTuple

from netlmi.core.text import SECONDS_PER_UNIT, normalise_number_text
from netlmi.spec.errors import ValidationError, format_value
from netlmi.spec.formula.scope import Scope
from netlmi.spec.limits import MAX_NESTING

# Where a number may carry a unit: nowhere, in a time, or in a parameter, which may be anything.
type Units = Literal["none", "time", "any"]

NAME = r"[^\W\d]\w*"
COMMA_BEFORE_DIGIT = ",0"  # the token text of a comma that is directly followed by a digit
# Each unit in seconds or hertz, and its power of time.
UNITS = {
    **{unit: (seconds, 1) for unit, seconds in SECONDS_PER_UNIT.items()},
    **dict.fromkeys(("Hz", "hz"), (Decimal(1), -1)),
    **dict.fromkeys(("kHz", "khz"), (Decimal("1e3"), -1)),
}

_TOKEN = re.compile(
    rf"""(?P<space>(?:[ \t\r]|\.\.\.[ \t\r]*(?:%.*)?\n)+)
    | (?P<number>(?:[0-9]+(?:\.(?![.*/^'])[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      (?:(?P<spaced>\ *)(?P<unit>{"|".join(UNITS)})(?![\w(]))?
    | (?P<name>(?:(?:np|numpy|math)\.(?:linalg\.)?)?{NAME})
    | (?P<ignored>%.*|,\s*dtype\s*=\s*[\w.]+)
    | \.\.\.? | \.[*/^'] | \.T\b | \*\* | [\s\S]""",
    re.X,
)
_ASCII_OPERATORS = str.maketrans("×·⋅’′", "***''")
_TOLERANCE = re.compile(r"±|\+/-|\+- *[0-9.]+%")
# Generated code writes sums as a+-b, but `a +- b` or a lone `2+-0.1` probably means a tolerance.
_SUSPICIOUS_SUM = re.compile(r"\+-\s|^\s*-?[0-9.]+ ?\+-[0-9.]+\s*$")
_TOLERANCE_HINT = (
    "tolerance belongs to a parameter. Give one, as in 'parameters: {k: 50 +- 10%}', and write its "
    "name here."
)
_VALUE_ENDS = (")", "]", "'", ".'", ".T")
_OPENING_BRACKETS = {")": "(", "]": "["}


class Token(NamedTuple):
    """One lexical token of a formula."""

    kind: str  # "number", "name", "end", or the operator or separator itself
    text: str
    number: float = 0.0
    time_power: int = 0  # the power of time in the number's unit


def build_syntax_error(text: str, reason: str) -> ValidationError:
    """Build the error for a formula `text` that violates the grammar for this `reason`."""
    return ValidationError(
        f"expected a number or a formula, but found {format_value(text)}: {reason}"
    )


def tokenize(text: str, scope: Scope, units: Units) -> Iterator[Token]:
    """Yield the tokens of `text`, and check that its brackets match.

    As in MATLAB, [1 -2] has two entries and [1 - 2] has one.
    """
    normalised = unicodedata.normalize("NFC", normalise_number_text(text)).translate(
        _ASCII_OPERATORS
    )
    _check_misplaced_tolerance(re.sub("%.*", "%", normalised), scope)
    open_brackets: list[str] = []
    previous_kind = "("
    space = ""  # the whitespace between the previous token and this one
    for token, next_character in _scan_tokens(normalised, scope, units):
        kind = token.kind
        if kind in (" ", "\n"):
            space = "\n" if "\n" in (kind, space) else " "
            continue
        if kind == "%":
            if open_brackets or previous_kind in (";", "]"):
                continue
            raise build_syntax_error(
                text,
                "a percentage is allowed only in a parameter's tolerance, such as 2 +- 10%. "
                "A comment begins with #.",
            )
        if kind == "...":
            raise build_syntax_error(
                text, "'...' may only end a line. Did numpy truncate the printed array?"
            )
        if (
            space
            and open_brackets[-1:] == ["["]
            and previous_kind in ("number", "name", *_VALUE_ENDS)
        ):
            is_unary_sign = kind in ("+", "-") and (space == "\n" or not next_character.isspace())
            if is_unary_sign or kind in ("number", "name", "(", "["):
                yield Token(space, space)
        if kind in ("(", "["):
            open_brackets.append(kind)
            if len(open_brackets) > MAX_NESTING:
                raise ValidationError(
                    f"brackets are nested more than {MAX_NESTING} deep. Use parameters."
                )
        elif kind in _OPENING_BRACKETS and (
            not open_brackets or open_brackets.pop() != _OPENING_BRACKETS[kind]
        ):
            raise build_syntax_error(
                text, f"a {kind!r} has no matching {_OPENING_BRACKETS[kind]!r}."
            )
        if kind == "," and next_character.isdigit():
            token = Token(kind, COMMA_BEFORE_DIGIT)
        yield token
        previous_kind = kind
        space = ""
    if open_brackets:
        raise build_syntax_error(text, f"a {open_brackets[-1]!r} is not closed.")
    yield Token("end", "")


def _check_misplaced_tolerance(text: str, scope: Scope) -> None:
    if _TOLERANCE.search(text):
        raise ValidationError(f"a {_TOLERANCE_HINT}")
    if _SUSPICIOUS_SUM.search(text):
        scope.pending_warnings.append(
            "+- is read here as a plus and a minus sign, so the value is exact. "
            f"A {_TOLERANCE_HINT}"
        )


def _scan_tokens(text: str, scope: Scope, units: Units) -> Iterator[tuple[Token, str]]:
    """Yield each raw token of `text`, including whitespace, with the character that follows it."""
    for match in _TOKEN.finditer(text):
        lexeme = match[0]
        unit = match["unit"]
        next_character = text[match.end() : match.end() + 1]
        if match["space"]:
            yield Token(" ", lexeme), next_character
        elif match["name"]:
            yield Token("name", lexeme), next_character
        elif match["ignored"]:
            yield Token("%", lexeme), next_character
        elif match["number"] is None:
            yield Token(lexeme, lexeme), next_character
        elif unit is None:
            yield Token("number", lexeme, float(lexeme)), next_character
        elif match["spaced"] and (units == "none" or _is_shadowed_unit(unit, scope, units)):
            yield Token("number", match["number"], float(match["number"])), " "
            yield Token(" ", " "), unit[0]
            yield Token("name", unit), next_character
        else:
            yield _build_unit_token(match["number"], unit, scope, units), next_character


def _is_shadowed_unit(unit: str, scope: Scope, units: Units) -> bool:
    """Return whether `unit` may refer to a parameter in `scope`.

    In a time, units take priority over parameters, except for h, which often names the period.
    """
    return unit in scope.parameters and (units != "time" or unit == "h")


def _build_unit_token(digits: str, unit: str, scope: Scope, units: Units) -> Token:
    if _is_shadowed_unit(unit, scope, units):
        raise ValidationError(
            f"{unit} is a unit of time and also a parameter, so {format_value(digits + unit)} "
            "could mean either. Write * for a product; for a time, rename the parameter."
        )
    if units == "none":
        raise ValidationError(
            f"expected a number in the model's own units, but found {format_value(digits + unit)}. "
            "Only times and parameters take a unit."
        )
    scale, time_power = UNITS[unit]
    # In decimal, 0.07ms is exactly the number that 7e-5 is.
    value = float(Decimal(repr(float(digits))) * scale)
    return Token("number", digits + unit, value, time_power)
