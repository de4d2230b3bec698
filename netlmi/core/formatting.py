"""Formatting of numbers in messages and summaries."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

_TIME_UNITS = {"years": 31_557_600, "days": 86_400, "h": 3_600, "min": 60}  # in seconds


def format_upper_bound(value: float, digits: int = 6) -> str:
    """Format `value` rounded up to `digits` significant digits, so that it stays an upper bound."""
    return _format_rounded(value, digits, ROUND_CEILING)


def format_lower_bound(value: float, digits: int = 6) -> str:
    """Format `value` rounded down to `digits` significant digits."""
    return _format_rounded(value, digits, ROUND_FLOOR)


def format_duration(seconds: float) -> str:
    """Format finite `seconds` in a readable unit, rounded down to three digits: '3.2 days'."""
    unit, size = next((item for item in _TIME_UNITS.items() if seconds >= 2 * item[1]), ("s", 1))
    return f"{format_lower_bound(seconds / size, 3)} {unit}"


def _format_rounded(value: float, digits: int, rounding: str) -> str:
    decimal = Context(digits, rounding).create_decimal(repr(float(value)))
    return f"{float(decimal):.{digits}g}"
