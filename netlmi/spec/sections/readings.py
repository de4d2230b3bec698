"""Parse the sensor keys for raw readings: `valid`, `max_repeats` and `wrap`.

Each takes one value for all axes or one for each axis, and `none` omits an axis.
"""

import math
import re
from typing import Any

import numpy as np

from netlmi.core.text import normalise_number_text
from netlmi.spec.errors import SpecLocation, ValidationError
from netlmi.spec.limits import MAX_MAGNITUDE, MAX_REPEATS
from netlmi.spec.values import scalars
from netlmi.spec.values.files import parse_file_reference
from netlmi.spec.values.literal_matrix import has_separator
from netlmi.spec.values.raw_matrix import Shape
from netlmi.spec.values.shapes import Size, load_raw_matrix, parse_vector, resolve_shape

type Range = tuple[float, float]

# A matrix holds only finite numbers, so ±MAX_MAGNITUDE represents an open end during parsing.
_OPEN_ENDS = (-MAX_MAGNITUDE, MAX_MAGNITUDE)
_INFINITY = re.compile(r"(?<![\w.])(?:np\.|numpy\.|math\.|\.)?inf(?:inity)?(?![\w.])", re.I)
_NO_LOW_END = re.compile(r"(?<=[\[;])\s*(?:none|null)\b", re.I)
_NO_HIGH_END = re.compile(r"\b(?:none|null)\s*(?=[\];])", re.I)


def parse_valid_ranges(value: Any, location: SpecLocation, axis_count: Size) -> list[Range | None]:
    """Parse `value` into one valid range for all axes, or one for each. An open end is infinite."""

    def match_shape(shape: Shape) -> Shape | None:
        if shape in ((2,), (1, 2), (2, 1)):
            return 1, 2
        has_row_per_axis = len(shape) == 2 and shape[1] == 2 and axis_count in (None, shape[0])
        return shape if has_row_per_axis else None

    requirement = "be [low, high]"
    if axis_count and axis_count > 1:
        requirement += f", or one such pair for each of the {axis_count} axes"
    raw_matrix = load_raw_matrix(_replace_open_ends(value), location)
    return [
        _build_range(low, high)
        for low, high in resolve_shape(raw_matrix, location, match_shape, requirement).tolist()
    ]


def parse_max_repeats(value: Any, location: SpecLocation, axis_count: Size) -> list[int | None]:
    """Parse `value` into the maximum number of consecutive repeats, for all axes or for each."""
    counts = _parse_optional_numbers(value, location, axis_count)
    for count in counts:
        if count is not None and not (count.is_integer() and 0 <= count <= MAX_REPEATS):
            raise ValidationError(
                f"must be a whole number of samples from 0 to {MAX_REPEATS:,}, but is {count:g}."
            )
    return [None if count is None else int(count) for count in counts]


def parse_wrap(value: Any, location: SpecLocation, axis_count: Size) -> list[float | None]:
    """Parse `value` into the wrap period of the reading, for all axes or for each."""
    wrap_periods = _parse_optional_numbers(value, location, axis_count)
    return [None if period is None else scalars.require_positive(period) for period in wrap_periods]


def _parse_optional_numbers(
    value: Any, location: SpecLocation, axis_count: Size
) -> list[float | None]:
    """Parse `value` as one number, or as a list of numbers and `none`."""
    items = scalars.convert_to_list(value) or [value]
    if any(map(scalars.is_none, items)):
        scope = location.context.scope
        return [
            None if scalars.is_none(item) else scalars.parse_number(item, scope) for item in items
        ]
    shape_hint = (
        "one for each axis, or one number for all"
        if axis_count and axis_count > 1
        else "one number"
    )
    numbers = parse_vector(value, location, axis_count, shape_hint, broadcast=True)
    if np.isnan(numbers).any():
        raise ValidationError  # the invalid entries are already reported
    return numbers.tolist()


def _build_range(low: float, high: float) -> Range | None:
    if math.isnan(low) or math.isnan(high):
        raise ValidationError  # the invalid entries are already reported
    if (low, high) == _OPEN_ENDS:
        return None
    low = math.copysign(math.inf, low) if low in _OPEN_ENDS else low
    high = math.copysign(math.inf, high) if high in _OPEN_ENDS else high
    if low >= high:
        raise ValidationError(
            f"must be [low, high] with low below high, but is [{low:g}, {high:g}]."
        )
    return low, high


def _replace_open_ends(value: Any) -> Any:
    """Replace each open end in `value`, a range or a list of ranges, with one of `_OPEN_ENDS`."""
    if isinstance(value, scalars.FlowList) and any(map(has_separator, value)):
        value = value.get_source()  # MATLAB's notation, which YAML did not split into entries
    if scalars.is_none(value):
        return list(_OPEN_ENDS)
    if isinstance(value, str):
        text = normalise_number_text(value)
        if text.count("..") == 1 and not parse_file_reference(text):
            return _replace_open_ends([end.strip("[] ") or None for end in text.split("..")])
        text = _NO_LOW_END.sub("-inf", text)
        text = _NO_HIGH_END.sub("inf", text)
        return _INFINITY.sub(repr(MAX_MAGNITUDE), text)
    items = scalars.convert_to_list(value)
    if items is None:
        return value
    if any(map(_is_pair, items)):
        return [_replace_open_ends(item) for item in items]
    if len(items) == 2:
        return [_replace_open_end(item, end) for item, end in zip(items, _OPEN_ENDS, strict=True)]
    return list(_OPEN_ENDS) if items and all(map(scalars.is_none, items)) else items


def _is_pair(item: Any) -> bool:
    return scalars.convert_to_list(item) is not None or (isinstance(item, str) and ".." in item)


def _replace_open_end(item: Any, open_end: float) -> Any:
    if scalars.is_none(item):
        return open_end
    if isinstance(item, str):
        return _INFINITY.sub(repr(MAX_MAGNITUDE), item)
    if isinstance(item, float | np.floating) and math.isinf(item):
        return math.copysign(MAX_MAGNITUDE, item)
    return item
