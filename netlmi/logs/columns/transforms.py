"""Transforms of a table's columns: row filters, scale factors and computed columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_name, normalise_number_text
from netlmi.logs.messages import syntax
from netlmi.logs.messages.rules import ValidityRule
from netlmi.logs.options import NameValuePairs, list_entries


class Condition(NamedTuple):
    """One COLUMN=VALUE of the option `where`."""

    column: str
    value: str

    @property
    def option(self) -> str:
        """The option that specifies this condition, formatted for a message."""
        return format_option("where", f"{self.column}={self.value}")


class Scale(NamedTuple):
    """One NAME=FACTOR of the option `scale`."""

    name: str  # a signal, or else a column
    factor: float

    @property
    def option(self) -> str:
        """The option that specifies this scale, formatted for a message."""
        return format_option("scale", f"{self.name}={self.factor:g}")


class GeodeticColumns(NamedTuple):
    """One LAT,LON[,ALT] of the option `geodetic`."""

    columns: tuple[str, ...]

    @property
    def option(self) -> str:
        """The option that specifies these columns, formatted for a message."""
        return format_option("geodetic", ",".join(self.columns))


class ComputedColumn(NamedTuple):
    """A column that is computed from others."""

    name: str  # roll, pitch, yaw, east, north or up
    # Column indices of w, x, y and z; or of latitude, longitude and optional altitude.
    sources: tuple[int, ...]


@dataclass(frozen=True)
class ColumnTransforms:
    """The transforms to apply to a table. Dictionary keys are column indices."""

    names: tuple[str, ...] = ()  # the stored columns, and then the computed ones
    computed: dict[int, ComputedColumn] = field(default_factory=dict)
    conditions: dict[int, list[str]] = field(default_factory=dict)  # accepted values
    scales: dict[int, float] = field(default_factory=dict)
    validity_checks: dict[int, list[tuple[ValidityRule, tuple[int, ...]]]] = field(
        default_factory=dict
    )
    child_frame_columns: frozenset[int] = frozenset()  # each column must be constant
    zero_stamp_is_unset: bool = False
    used_options: frozenset[str] = frozenset()  # the options that matched a column of this table

    @property
    def required_columns(self) -> set[int]:
        """The indices of the stored columns that the transforms read."""
        sources = [computed.sources for computed in self.computed.values()]
        sources += [columns for checks in self.validity_checks.values() for _, columns in checks]
        return set(self.conditions).union(self.child_frame_columns, *sources)


def parse_conditions(where: NameValuePairs) -> tuple[Condition, ...]:
    """Parse each COLUMN=VALUE in `where`."""
    pairs = syntax.parse_conditions(list_entries(where), format_option("where"))
    return tuple(Condition(normalise_name(column), value) for column, value in pairs)


def parse_scales(scale: NameValuePairs, signals: Sequence[str]) -> tuple[Scale, ...]:
    """Parse each NAME=FACTOR in `scale`. A NAME among `signals` takes the spelling used there."""
    spellings = {normalise_name(signal): signal for signal in signals}
    texts = list(map(normalise_number_text, list_entries(scale)))
    factors = syntax.parse_scales(texts, format_option("scale"))
    return tuple(Scale(spellings.get(name, name), factor) for name, factor in factors.items())


def parse_fixes(geodetic: Sequence[str] | str) -> tuple[GeodeticColumns, ...]:
    """Parse each LAT,LON[,ALT] in `geodetic`."""
    texts = list(map(normalise_number_text, list_entries(geodetic)))
    return tuple(map(GeodeticColumns, syntax.parse_fixes(texts, format_option("geodetic"))))
