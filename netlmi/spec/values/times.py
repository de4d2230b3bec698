"""Parse times with optional units, and the sets of period counts used for gaps and delays."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from netlmi.core.text import normalise_number_text
from netlmi.spec.errors import ValidationError, count_steps, format_value
from netlmi.spec.formula.scope import STEPS_PER_TOKEN, Quantity, Scope
from netlmi.spec.limits import MAX_MAGNITUDE
from netlmi.spec.values.scalars import (
    NUMBER,
    convert_to_list,
    convert_to_number,
    parse_number,
    parse_quantity,
    require_exact,
    require_in_range,
    require_positive,
)

_INTEGER = r"([+-]?[0-9]{1,30})"
_RANGE = rf"{_INTEGER}(?:\.\.|:(?:{_INTEGER}:)?){_INTEGER}"
_DECIMAL = r"[0-9]{0,30}\.?[0-9]{1,30}"
_DASHED_RANGE = r"(?:^|[\s,\[])([0-9.]+ ?[a-zµμ]*) ?- ?([0-9.]+ ?[a-zµμ]*)(?:$|[\s,\]])"


def parse_seconds(value: Any, scope: Scope) -> float:
    """Parse `value` as a time in seconds. A unitless number is in seconds."""
    return _unpack_time(parse_quantity(value, scope, "time"))[0]


def parse_period(value: Any, scope: Scope) -> float:
    """Parse `value`, a time or a rate, as a period in seconds."""
    parsed = parse_quantity(value, scope, "time")
    if parsed.time_power == -1:
        return require_in_range(1 / require_positive(convert_to_number(parsed)), 0, MAX_MAGNITUDE)
    return require_positive(_unpack_time(parsed)[0])


def parse_rate(value: Any, scope: Scope) -> float:
    """Parse `value`, a rate or a sampling interval, in hertz. A unitless number is in hertz."""
    parsed = parse_quantity(value, scope, "time")
    if parsed.time_power == 1:
        return require_in_range(1 / require_positive(convert_to_number(parsed)), 0, MAX_MAGNITUDE)
    if parsed.time_power not in (0, -1):
        raise ValidationError("expected a rate such as 10Hz, or the time between two samples.")
    return convert_to_number(parsed)


def parse_periods(value: Any, scope: Scope) -> float:
    """Parse `value` as a time in periods. A unitless number is in periods."""
    return _convert_to_periods(parse_quantity(value, scope, "time"), scope)


def parse_bounded_periods(value: Any, scope: Scope, low: float, high: float) -> float:
    """Parse `value` as a time in periods, and report one with a unit outside [`low`, `high`]."""
    quantity = parse_quantity(value, scope, "time")
    periods = _convert_to_periods(quantity, scope)
    if quantity.time_power and scope.period and not low <= periods <= high:
        relation, limit = ("at least", low) if periods < low else ("at most", high)
        raise ValidationError(
            f"must be {relation} {limit * scope.period:g} s, since the period is "
            f"{scope.period:g} s, but is {periods * scope.period:g} s."
        )
    return periods


def parse_period_list(value: Any, scope: Scope) -> list[float]:
    """Parse `value` as one time or a list of times, in periods."""
    items = convert_to_list(value)
    if items is not None or not isinstance(value, str) or re.fullmatch(r"[0-9.,]*", value):
        return [parse_periods(item, scope) for item in ([value] if items is None else items)]
    ranges = _evaluate_ranges(value, scope)
    if any(len(parts) > 1 for parts in ranges):
        raise ValidationError(
            f"expected a time or a list of times, but found {format_value(value)}."
        )
    return [
        _convert_to_periods(entry, scope)
        for (quantity,) in ranges
        for entry in _split_entries(quantity, scope)
    ]


def parse_integer_periods(value: Any, scope: Scope) -> int:
    """Parse `value` as an integer number of periods. A time with a unit is rounded."""
    return _round_to_periods(parse_quantity(value, scope, "time"), scope)


def parse_period_set(value: Any, scope: Scope, noun: str, low: int, high: int) -> tuple[int, ...]:
    """Parse `value`, such as 3, [1, 2, 4], 1..5, 1:2:9 or 10ms..30ms, into sorted period counts.

    The counts must lie in [`low`, `high`]. `noun` names one of them in error messages.
    """
    items = list(value) if isinstance(value, set | frozenset) else convert_to_list(value)
    if items is None:
        items = [value]
    spans = {span for item in items for span in _parse_spans(item, scope, low)}
    if not spans:
        raise ValidationError(f"needs at least one {noun}, such as {low}, [1, 2, 4] or {low}..5.")
    smallest = min(min(span[0], span[-1]) for span in spans)
    largest = max(max(span[0], span[-1]) for span in spans)
    if smallest < low:
        raise ValidationError(f"a {noun} must be at least {low}, but one is {smallest}.")
    if largest > high:
        count = sum((span[-1] - span[0]) // span.step + 1 for span in spans)
        subject = f"there are {count:,} {noun}s, and the largest" if count > 1 else f"the {noun}"
        raise ValidationError(
            f"{subject} is {largest:,}; the limit is {high:,} periods. Use shorter {noun}s, or a "
            "model with a longer period. A time needs its unit, as in 600ms."
        )
    is_selected = np.zeros(high + 1, dtype=bool)
    for span in spans:
        ascending = span if span.step > 0 else span[::-1]
        is_selected[ascending[0] : ascending[-1] + 1 : ascending.step] = True
    return tuple(np.flatnonzero(is_selected).tolist())


def _unpack_time(quantity: Quantity) -> tuple[float, bool]:
    """Return the number in the time `quantity`, and whether it has a unit."""
    if quantity.time_power not in (0, 1):
        raise ValidationError(
            "expected a time, but found a rate or mixed units. Write the period of a rate as "
            "1/10Hz, and give every term of a sum its unit."
        )
    return convert_to_number(quantity), quantity.time_power == 1


def _convert_to_periods(quantity: Quantity, scope: Scope) -> float:
    duration, has_unit = _unpack_time(quantity)
    if not has_unit:
        return duration
    if scope.period is None:
        raise ValidationError  # the invalid period is already reported
    if not scope.period:
        raise ValidationError(
            "a time with a unit needs plant.period. Give that, or count in periods."
        )
    return parse_number(float(f"{duration / scope.period:.14g}"))  # round, so 0.3 / 0.1 gives 3


def _round_to_periods(quantity: Quantity, scope: Scope) -> int:
    period_count = _convert_to_periods(quantity, scope)
    rounded = math.floor(period_count + 0.5)
    if not quantity.time_power and not math.isclose(period_count, rounded, rel_tol=1e-14):
        raise ValidationError(
            f"must be a whole number of periods, but is {period_count:g}. If that is seconds, "
            f"give each time its unit: {period_count:g}s, or {period_count * 1e3:g}ms."
        )
    return rounded


def _split_entries(quantity: Quantity, scope: Scope) -> list[Quantity]:
    require_exact(quantity)
    count_steps(scope, quantity.values.size * STEPS_PER_TOKEN)
    return [Quantity(entry, quantity.time_power) for entry in quantity.values.reshape(-1, 1, 1)]


def _evaluate_ranges(text: str, scope: Scope) -> list[list[Quantity]]:
    from netlmi.spec.formula.parser import evaluate_ranges  # most specs have no formula

    if dash_match := re.search(_DASHED_RANGE, normalise_number_text(text)):
        raise ValidationError(
            f"a dash could be a range or a minus. Write a range as {dash_match[1].strip()}.."
            f"{dash_match[2].strip()}, and a difference in round brackets."
        )
    return evaluate_ranges(text, scope)


def _parse_spans(item: Any, scope: Scope, low: int) -> list[range]:
    """Parse one `item` of a set into ranges of periods."""
    if isinstance(item, range):
        return [item] if item else []
    if not isinstance(item, str):
        return [_build_span([parse_integer_periods(item, scope)])]
    text = re.sub(r" ?(\.\.|:) ?", r"\1", " ".join(normalise_number_text(item).split()))
    tokens = [token for token in re.split(r"[ ,;]", text.strip("[]")) if token]
    if all(re.fullmatch(f"{NUMBER}|{_RANGE}", token) for token in tokens):
        token_parts = [re.split(r"\.\.|:", token) for token in tokens]
        return [
            _build_span([parse_integer_periods(end, scope) for end in ends]) for ends in token_parts
        ]
    spans = []
    for parts in _evaluate_ranges(_distribute_unit(text, scope), scope):
        if len(parts) > 1:
            spans.append(_round_span(parts, scope, low))
        else:
            spans += [
                _build_span([_round_to_periods(entry, scope)])
                for entry in _split_entries(parts[0], scope)
            ]
    return spans


def _distribute_unit(text: str, scope: Scope) -> str:
    """Rewrite `text` such as 10..30ms as 10ms..30ms, unless 10 could be a period count."""
    if not (match := re.fullmatch(rf"({_DECIMAL})\.\.({_DECIMAL} ?([mnuµμ]?s))", text)):
        return text
    unitless_start = float(match[1])
    first = match[1] + match[3]
    last = match[2]
    may_be_periods = unitless_start.is_integer() and 1 < unitless_start <= parse_integer_periods(
        last, scope
    )
    return (
        text
        if may_be_periods and unitless_start != parse_integer_periods(first, scope)
        else f"{first}..{last}"
    )


def _round_span(parts: list[Quantity], scope: Scope, low: int) -> range:
    """Round the times in `parts`, the ends and optional step of a range, to a range of periods."""
    if len({part.time_power for part in parts if part.values.any()}) > 1:
        raise ValidationError(
            "only a part of this range has a unit. Give each its own, as in 10ms..30ms."
        )
    ends = [_round_to_periods(part, scope) for part in parts]
    if len(parts) == 3 and not math.isclose(ends[1], _convert_to_periods(parts[1], scope)):
        raise ValidationError("the step of a range must be a whole number of periods.")
    if parts[-1].time_power and len(parts) == 2 and 0 <= ends[0] < low <= ends[1]:
        ends[0] = low  # two arrivals within a period make one update
    return _build_span(ends)


def _build_span(ends: Sequence[int]) -> range:
    """Build the range for `ends`: (value,), (first, last) or (first, step, last)."""
    step = ends[1] if len(ends) == 3 else 1
    span = range(ends[0], ends[-1] + (1 if step > 0 else -1), step or 1)
    if len(ends) > 3 or not step or not span:
        separator = ":" if len(ends) > 2 else ".."
        range_text = separator.join(map(str, ends[:4]))
        raise ValidationError(
            f"the range {range_text} is empty. Write first..last, or first:step:last."
        )
    return span
