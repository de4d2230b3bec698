"""Collect the validation errors of a spec, so that they are all reported at once."""

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from netlmi.errors import InputError
from netlmi.spec.formula.scope import Scope
from netlmi.spec.limits import MAX_WORK

type KeyPath = tuple[str | int, ...]  # the path from the root of a spec to one value

DECIMAL_POINT_HINT = (
    "Write decimals with a point, as 0.5, and put a space after a separating comma."
)
TRANSFER_FUNCTION_HINT = (
    "a spec takes state-space matrices, not a transfer function. Convert it with "
    "A, B, C, D = scipy.signal.tf2ss(num, den), or MATLAB's tf2ss, and give B as plant.B or "
    "plant.Bw, and C as a sensor's C. In Python, netlmi.build_spec(control.ss(G), ...) does that."
)

_MAX_DISPLAYED_ERRORS = 50
_MAX_COLLECTED_ERRORS = 500


class ValidationError(Exception):
    """An invalid value. The code that catches the exception adds the value's location.

    An instance without a message is a consequence of another error, and is not reported.
    """


@dataclass
class ValidationContext:
    """The source of a spec, the scope of its formulas, and the errors and warnings so far."""

    file: str = ""
    directory: Path | None = None  # the base directory of matrix files; None forbids reading files
    line_numbers: dict[KeyPath, int] = field(default_factory=dict)
    errors: list[tuple[int, str]] = field(default_factory=list)  # (line number, message)
    warnings: list[str] = field(default_factory=list)  # about valid but suspicious values
    scope: Scope = field(default_factory=Scope)

    def add_error(self, keys: KeyPath, reason: str, line: int | None = None) -> None:
        """Record an error with `reason` at the path `keys`. Raise InputError at the error limit."""
        self.errors.append(self.format_message(keys, reason, line))
        if len(self.errors) >= _MAX_COLLECTED_ERRORS:  # the input is probably not a spec
            raise self.build_exception()

    def format_message(
        self, keys: KeyPath, reason: str, line: int | None = None
    ) -> tuple[int, str]:
        """Return the line number and the full message for `reason` at the path `keys`.

        `line` defaults to the line of the nearest enclosing value that has one.
        """
        if line is None:
            ancestors = (keys[:depth] for depth in range(len(keys), -1, -1))
            line = next(
                (self.line_numbers[path] for path in ancestors if path in self.line_numbers), 0
            )
        source = f"{self.file}:{line}" if self.file and line else self.file
        key = ".".join(_format_key(part) for part in keys if isinstance(part, str))
        return line, ": ".join(part for part in (source, key, reason) if part)

    def build_exception(self) -> InputError:
        """Build one InputError that lists all the errors in line order."""
        by_line = sorted(self.errors, key=lambda entry: entry[0])
        messages = list(dict.fromkeys(message for _, message in by_line))
        if len(messages) == 1:
            return InputError(messages[0])
        displayed = messages[:_MAX_DISPLAYED_ERRORS]
        if len(messages) > _MAX_DISPLAYED_ERRORS:
            displayed.append(f"and {len(messages) - _MAX_DISPLAYED_ERRORS:,} more")
        count = str(len(messages))
        if len(self.errors) >= _MAX_COLLECTED_ERRORS:
            count = f"at least {count}"
        return InputError("\n  ".join([f"the spec has {count} errors:", *displayed]))


@dataclass(frozen=True)
class SpecLocation:
    """The key path of one value in a spec, extended with `/`: `root / "plant" / "A"`."""

    context: ValidationContext
    keys: KeyPath = ()

    def __truediv__(self, key: str | int) -> SpecLocation:
        return SpecLocation(self.context, (*self.keys, key))

    def add_error(self, reason: str) -> None:
        """Record an error with `reason` at this location."""
        self.context.add_error(self.keys, reason)

    def add_warning(self, reason: str) -> None:
        """Record a warning with `reason` at this location, unless it is a duplicate."""
        message = self.context.format_message(self.keys, reason)[1]
        if message not in self.context.warnings:
            self.context.warnings.append(message)

    def try_call[T](self, function: Callable[..., T], *arguments: Any, part: str = "") -> T | None:
        """Return `function(*arguments)`, or record its ValidationError here and return None.

        `part` names the part of the value in the message, such as "row 1, column 2".
        """
        pending = self.context.scope.pending_warnings
        outer_warning_count = len(pending)
        try:
            return function(*arguments)
        except ValidationError as error:
            if error.args:
                explanations = dict.fromkeys(pending[outer_warning_count:])
                reason = " Note that ".join([str(error), *explanations])
                self.add_error(f"{part}: {reason}" if part else reason)
            return None
        finally:
            while len(pending) > outer_warning_count:
                self.add_warning(pending.pop())


def count_steps(scope: Scope, steps: int) -> None:
    """Add `steps` to the evaluation cost in `scope`, and enforce the limit MAX_WORK."""
    if scope.step_count > MAX_WORK:
        raise ValidationError  # already reported for the formula that exceeded the limit
    scope.step_count += steps
    if scope.step_count > MAX_WORK:
        raise ValidationError(
            f"the spec's formulas exceed the limit of {MAX_WORK:,} steps here. "
            "Keep large matrices in .npy or .mat files."
        )


def find_closest_match(word: str, choices: Iterable[str]) -> str | None:
    """Return the entry of `choices` that is most similar to `word`, or None if none is similar."""
    from difflib import get_close_matches

    choices_by_casefold = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(word.casefold()[:200], choices_by_casefold, n=1, cutoff=0.5)
    return choices_by_casefold[matches[0]] if matches else None


def format_suggestion(word: str, choices: Iterable[str]) -> str:
    """Format a hint that names the closest match for `word`, or else lists `choices`."""
    choices = list(choices)
    if match := find_closest_match(word, choices):
        return f"Did you mean {match!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There are none."


def format_value(value: Any) -> str:
    """Format an invalid `value` briefly for an error message."""
    if isinstance(value, Mapping):
        return "a section of keys"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None or (isinstance(value, str) and not value):
        return "nothing"
    if isinstance(value, int) and value.bit_length() > 1000:  # int-to-str has a digit limit
        return "a huge number"
    return reprlib.repr(value.item() if getattr(value, "ndim", None) == 0 else value)


def format_count(count: int, noun: str) -> str:
    """Format `count` with `noun` in the singular or plural: '1 state', '2,150 scenarios'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_list(words: Sequence[str], max_count: int = 12) -> str:
    """Format at most `max_count` of `words` as an enumeration: 'k, m and c'."""
    displayed = [_format_key(word) for word in words[:max_count]]
    if len(words) > max_count:
        displayed.append("more")
    *others, last = displayed
    return f"{', '.join(others)} and {last}" if others else last


def _format_key(key: str) -> str:
    return key if key.isprintable() and 0 < len(key) <= 60 else reprlib.repr(key)
