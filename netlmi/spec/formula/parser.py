r"""Formulas such as [0 1; -k/m -c/m], evaluated during parsing with this grammar.

sum     = product {(+ | -) product}
product = signed {(* | / | \ | .* | ./ | @) signed}
signed  = {+ | -} atom {' | (^ | .^ | **) {+ | -} atom}
atom    = number | name | name(sum, ...) | (sum) | [sum sum; sum sum]
"""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from netlmi.spec.errors import ValidationError, count_steps, format_value
from netlmi.spec.formula.arithmetic import apply_operator, concatenate_blocks
from netlmi.spec.formula.checks import check_tokens, is_list_of_rows, is_numpy_shape
from netlmi.spec.formula.functions import CONSTANTS, call_function, normalise_function_name
from netlmi.spec.formula.scope import STEPS_PER_TOKEN, Quantity, Scope
from netlmi.spec.formula.tokens import Token, Units, build_syntax_error, tokenize
from netlmi.spec.formula.uncertain import (
    negate_quantity,
    propagate_call,
    propagate_concatenation,
    propagate_operator,
    transpose_quantity,
)
from netlmi.spec.limits import MAX_MAGNITUDE

_POWER_OPERATORS = ("^", ".^", "**")
_SLOPE_STEPS = 200  # the fixed cost of one slope, in addition to its entries
_NOT_FINITE_MESSAGE = re.compile("division by zero|real number")
_TRANSPOSE_OPERATORS = ("'", ".'", ".T")


class TrailingInputError(ValidationError):
    """Input remains after a complete formula, as in the matrix `0 k; 1 2` without brackets."""


def evaluate_formula(text: str, scope: Scope, units: Units = "none") -> Quantity:
    """Evaluate the formula `text` in `scope`. `units` selects whether numbers may have units."""
    parser = _Parser(text, scope, units)
    try:
        return parser.evaluate()
    except ValidationError as error:
        if scope.scheduling and _NOT_FINITE_MESSAGE.search(str(error)):
            centre = ", ".join(f"{item.name} = {item.centre:g}" for item in scope.scheduling)
            raise ValidationError(f"at {centre}, {error}") from None
        raise


def compile_formula(text: str, scope: Scope) -> Callable[[], Quantity]:
    """Tokenise `text`, and return a function that evaluates it with the values then in `scope`."""
    return _Parser(text, scope, "none").evaluate


def evaluate_ranges(text: str, scope: Scope) -> list[list[Quantity]]:
    """Evaluate a list `text` such as `1..n, 8`. Each item is a value or the parts of a range."""
    with np.errstate(all="ignore"):
        parser = _Parser(f"[{text.strip().removeprefix('[').removesuffix(']')}]", scope, "time")
        parser.expect("[")
        rows = parser.parse_rows(lambda: parser.parse_separated(parser.parse_sum, "..", ":"))
        parser.expect("end")
    return [item for row in rows for item in row]


def evaluate_operation(operator: str, left: Quantity, right: Quantity) -> Quantity:
    """Evaluate `left operator right`, and propagate the operands' tolerances."""
    return propagate_operator(apply_operator(operator, left, right), operator, left, right)


def build_block_matrix(rows: Sequence[Sequence[Quantity]]) -> Quantity:
    """Concatenate `rows` of blocks into one matrix, and propagate their tolerances."""
    return propagate_concatenation(concatenate_blocks(rows), rows)


class _Parser:
    """A recursive-descent parser with one method for each grammar rule."""

    def __init__(self, text: str, scope: Scope, units: Units) -> None:
        self._text = text
        self._scope = scope
        self._position = 0
        self._tokens: list[Token] = []
        for token in tokenize(text, scope, units):
            count_steps(scope, STEPS_PER_TOKEN)
            self._tokens.append(token)
        check_tokens(text, self._tokens, scope)
        self._uses_numpy_syntax = "array(" in text or "np." in text or "numpy." in text

    def evaluate(self) -> Quantity:
        """Evaluate the whole formula."""
        self._position = 0
        with np.errstate(all="ignore"):
            result = self.parse_sum()
        self.accept(";")
        self.expect("end")
        return result._replace(values=result.values + 0.0)  # no negative zero

    def accept(self, *kinds: str) -> Token | None:
        """Consume and return the next token if it has one of `kinds`; otherwise return None."""
        if self._tokens[self._position].kind not in kinds:
            return None
        self._position += 1
        return self._tokens[self._position - 1]

    def expect(self, kind: str) -> None:
        """Consume the next token, or raise a syntax error if it does not have this `kind`."""
        if not self.accept(kind):
            error = self._build_unexpected_token_error()
            raise TrailingInputError(str(error)) if kind == "end" else error

    def parse_separated(
        self, parse_item: Callable[[], Quantity], *separators: str
    ) -> list[Quantity]:
        """Parse one or more items with `parse_item`, delimited by any of `separators`."""
        items = [parse_item()]
        while self.accept(*separators):
            items.append(parse_item())
        return items

    def parse_rows[Item](
        self, parse_item: Callable[[], Item], one_line: bool = False
    ) -> list[list[Item]]:
        """Parse rows of items up to and including `]`. With `one_line`, ignore row separators."""
        rows: list[list[Item]] = [[]]
        while not self.accept("]"):
            if self.accept(";", "\n"):
                if not one_line:
                    rows.append([])
                continue
            rows[-1].append(parse_item())
            ends_row = self._tokens[self._position].kind in (";", "\n", "]")
            if not ends_row and not self.accept(",", " "):
                raise self._build_unexpected_token_error()
        return rows

    def parse_sum(self) -> Quantity:
        """Parse a complete expression."""
        left = self._parse_product()
        while operator := self.accept("+", "-"):
            left = self._enforce_limits(
                evaluate_operation(operator.kind, left, self._parse_product())
            )
        return left

    def _parse_product(self) -> Quantity:
        left = self._parse_signed(self._parse_power)
        while operator := self.accept("*", "/", "\\", ".*", "./", "@"):
            next_token = self._tokens[self._position]
            right = self._parse_signed(self._parse_power)
            if operator.kind == "/" and next_token.time_power == 1 and not left.time_power:
                raise ValidationError(
                    f"the unit of {next_token.text} could belong to the whole fraction. "
                    "Write a time as 1s/30, and a rate as 1/(30s)."
                )
            both_matrices = left.values.size > 1 and right.values.size > 1
            if self._uses_numpy_syntax and operator.kind in ("*", "/") and both_matrices:
                raise ValidationError(
                    f"between matrices, {operator.kind} has different meanings in numpy and in "
                    "MATLAB. Write @ for a matrix product, and .* or ./ to work entry by entry."
                )
            left = self._enforce_limits(evaluate_operation(operator.kind, left, right))
        return left

    def _parse_signed(self, parse_operand: Callable[[], Quantity]) -> Quantity:
        is_negative = False
        while operator := self.accept("+", "-"):
            if operator.kind == "-":
                is_negative = not is_negative
        value = parse_operand()
        return negate_quantity(value) if is_negative else value

    def _parse_power(self) -> Quantity:
        value = self._parse_atom()
        has_exponent = False
        while operator := self.accept(*_POWER_OPERATORS, *_TRANSPOSE_OPERATORS):
            if operator.kind in _TRANSPOSE_OPERATORS:
                value = transpose_quantity(value)
            elif has_exponent:
                raise ValidationError(
                    "a^b^c is (a^b)^c in MATLAB, but a^(b^c) elsewhere. Add parentheses."
                )
            else:
                value = evaluate_operation(
                    operator.kind, value, self._parse_signed(self._parse_atom)
                )
                has_exponent = True
                # A matrix power takes up to about ten matrix products.
                count_steps(self._scope, 10 * value.values.size)
                self._enforce_limits(value)
        return value

    def _parse_atom(self) -> Quantity:
        token = self.accept("number", "name", "(", "[")
        if token is None:
            raise self._build_unexpected_token_error()
        if token.kind == "number":
            return self._enforce_limits(Quantity(np.array([[token.number]]), token.time_power))
        if token.kind == "[":
            return self._enforce_limits(self._parse_matrix())
        if token.kind == "(":
            value = self.parse_sum()
            self.expect(")")
            return value
        if self.accept("("):
            arguments = self._parse_arguments()
            value = propagate_call(
                call_function(token.text, arguments), normalise_function_name(token.text), arguments
            )
            return self._enforce_limits(value)
        if parameter := self._scope.parameters.get(token.text):
            self._scope.used_names.add(token.text)
            return self._enforce_limits(parameter)
        constant = CONSTANTS[token.text.rpartition(".")[2]]
        return self._enforce_limits(Quantity(np.array([[constant]])))

    def _parse_arguments(self) -> list[Quantity]:
        is_shape_tuple = is_numpy_shape(self._tokens, self._position) and self.accept("(")
        items = self.parse_separated(self.parse_sum, ",")
        if is_shape_tuple:
            self.expect(")")
        self.expect(")")
        return items

    def _parse_matrix(self) -> Quantity:
        def parse_row() -> Quantity:
            self.expect("[")
            return build_block_matrix(
                self.parse_rows(self.parse_sum, one_line=True)
            )  # numpy wraps its long rows

        if is_list_of_rows(self._tokens, self._position):
            return build_block_matrix(
                [[block] for line in self.parse_rows(parse_row) for block in line]
            )
        return build_block_matrix(self.parse_rows(self.parse_sum))

    def _enforce_limits(self, value: Quantity) -> Quantity:
        values = value.values
        count_steps(self._scope, values.size)
        if value.uncertain:
            count_steps(
                self._scope, len(value.uncertain.form.slopes) * (values.size + _SLOPE_STEPS)
            )
        max_magnitude = abs(values.item()) if values.size == 1 else np.abs(values).max(initial=0)
        if math.isnan(max_magnitude):
            raise ValidationError(f"{format_value(self._text)} is not a real number.")
        if max_magnitude > MAX_MAGNITUDE:
            raise ValidationError(
                f"{format_value(self._text)} is too large: every number in it must be finite, and "
                f"at most {MAX_MAGNITUDE:g}."
            )
        return value

    def _build_unexpected_token_error(self) -> ValidationError:
        token = self._tokens[self._position]
        if token.kind == "end":
            return build_syntax_error(self._text, "unexpected end of expression.")
        if token.kind in ("number", "name", "(", "["):
            return build_syntax_error(
                self._text, f"an operator such as * is missing before {format_value(token.text)}."
            )
        hint = " Write decimals with a point." if token.kind == "," else ""
        return build_syntax_error(self._text, f"unexpected {format_value(token.kind)}.{hint}")
