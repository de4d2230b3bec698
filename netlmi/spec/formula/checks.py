"""Checks on a formula's tokens before evaluation: unknown names and ambiguous commas."""

import re
from collections.abc import Sequence
from itertools import pairwise

from netlmi.spec.errors import (
    DECIMAL_POINT_HINT,
    TRANSFER_FUNCTION_HINT,
    ValidationError,
    find_closest_match,
    format_list,
    format_value,
)
from netlmi.spec.formula.functions import CONSTANTS, FUNCTIONS, normalise_function_name
from netlmi.spec.formula.scope import Scope
from netlmi.spec.formula.tokens import COMMA_BEFORE_DIGIT, Token, build_syntax_error

_NOT_FINITE = ("nan", "inf", "infinity")
_MODEL_CONSTRUCTORS = ("tf", "zpk", "ss")


def check_tokens(text: str, tokens: Sequence[Token], scope: Scope) -> None:
    """Reject the formula `text` if `tokens` has an unknown name or a possible decimal comma."""
    names: dict[str, None] = {}
    for previous, (token, following) in zip([None, *tokens], pairwise(tokens), strict=False):
        if token.kind != "name":
            continue
        if previous and previous.kind == "number":
            raise build_syntax_error(
                text,
                f"write * before {format_value(token.text)} for a product. Only times take a unit: "
                "ns, us, ms, s, min, h, Hz or kHz.",
            )
        if following.kind == "(":
            _check_function(token.text, scope)
        elif token.text.rpartition(".")[2] not in CONSTANTS:
            names[token.text] = None
    if unknown := [name for name in names if name not in scope.parameters]:
        if re.search(r"\w\.(txt|tsv|dat|xlsx?|npz|m|h5|json)\]?$", text, re.I):
            raise ValidationError(
                f"{format_value(text)} cannot be read. A matrix's file is .csv, .mat or .npy."
            )
        raise ValidationError(_format_unknown_names(unknown, scope))
    if any(scope.parameters[name] is None for name in names):
        raise ValidationError  # the invalid parameter is already reported
    _check_commas(tokens)


def is_list_of_rows(tokens: Sequence[Token], start: int) -> bool:
    """Return whether the bracket before `tokens[start]` holds numpy rows, not MATLAB blocks."""
    depth = 0
    for index in range(start, len(tokens)):
        kind = tokens[index].kind
        if kind == ";" or (not depth and kind not in ("[", ",", "\n")):
            return kind == "]"
        if kind == "[":
            depth += 1
        elif kind == "]":
            depth -= 1
    return False


def is_numpy_shape(tokens: Sequence[Token], start: int) -> bool:
    """Return whether a shape tuple, as in zeros((2, n)), begins at `tokens[start]`."""
    kinds = [token.kind for token in tokens[start : start + 6]]
    takes_shape = normalise_function_name(tokens[start - 2].text) in ("zeros", "ones")
    return takes_shape and kinds[::2] == ["(", ",", ")"]


def _check_function(name: str, scope: Scope) -> None:
    if normalise_function_name(name) in FUNCTIONS:
        return
    if name in scope.parameters or name in CONSTANTS:
        raise ValidationError(f"{name} is not a function. Write {name}*(...) for a product.")
    if name in _MODEL_CONSTRUCTORS:
        raise ValidationError(TRANSFER_FUNCTION_HINT)
    match = find_closest_match(normalise_function_name(name), FUNCTIONS)
    hint = f"Did you mean {match}?" if match else f"The functions are: {', '.join(FUNCTIONS)}."
    raise ValidationError(
        f"expected a number, but found the unknown function {format_value(name)}. {hint}"
    )


def _format_unknown_names(names: list[str], scope: Scope) -> str:
    first = names[0]
    if first.rpartition(".")[2].lower() in _NOT_FINITE:
        return f"{first} is not allowed. Every number must be finite."
    if first in scope.declared_names:
        return f"a parameter can use only those above it, and {first} is not one of them."
    if normalise_function_name(first) in FUNCTIONS:
        return f"{first} is a function. Write {first}(...), with no space before the bracket."
    match = find_closest_match(first, scope.parameters) if len(names) == 1 else None
    example = ", ".join(f"{name[:40]}: 1" for name in names[:3])
    noun = "names" if len(names) > 1 else "name"
    hint_start = f"Did you mean {match}? Or else give" if match else "Give"
    return (
        f"expected a number, but found the unknown {noun} {format_list(names)}. "
        f"{hint_start} each name a value, as in 'parameters: {{{example}}}'."
    )


def _check_commas(tokens: Sequence[Token]) -> None:
    """Reject `tokens` such as [0,5 1], where spaces separate other entries, or 0,05 anywhere."""
    brackets: list[dict[str, str]] = [{}]  # the separators seen so far within each open bracket
    for previous, token, following in zip([tokens[-1], *tokens], tokens, tokens[1:], strict=False):
        if token.kind in ("(", "["):
            brackets.append({})
        elif token.kind in (")", "]"):
            brackets.pop()
        elif token.kind == " ":
            brackets[-1]["space"] = " "
        elif (
            token.text == COMMA_BEFORE_DIGIT
            and previous.text.isdigit()
            and "." not in following.text
        ):
            brackets[-1]["comma"] = f"{previous.text},{following.text}"
        pair = brackets[-1].get("comma")
        if pair and ("space" in brackets[-1] or re.search(",0[0-9]", pair)):
            raise ValidationError(
                f"the comma in {format_value(pair)} could be a decimal comma or a separator. "
                f"{DECIMAL_POINT_HINT}"
            )
