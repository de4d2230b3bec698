"""The result of a sweep: one `Point` for each combination of the swept values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, override

from netlmi.core import plotting
from netlmi.core.formatting import format_upper_bound
from netlmi.core.summary import Block, Paragraph, SummaryMixin, Table
from netlmi.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

type Status = Literal["designed", "infeasible", "invalid", "failed"]

# The fields of Point that follow the swept keys in a DataFrame, with their dtypes.
_DTYPE_BY_COLUMN = {
    "status": "str",
    "std": "float64",
    "rms": "float64",
    "guaranteed": "boolean",
    "lower_bound": "float64",
    "scenarios": "Int64",
    "stored_gains": "Int64",
    "seconds": "float64",
    "bank": "object",
    "resumed": "bool",
    "message": "str",
}


@dataclass(frozen=True)
class Point:
    """One combination of the swept values, and the outcome of its design.

    A metric that does not exist is None.

    Attributes
    ----------
    settings : dict of str to str
        Each swept key, and its value as text.
    status : str
        "designed"; "infeasible" if no design exists; "invalid" if the resulting spec is invalid
        or too large; or "failed" if the solver or the worker returned no result.
    message : str
        The reason why there is no design.
    rms : float or None
        The bank's `rms`.
    guaranteed : bool or None
        Whether `rms` is a bound.
    lower_bound : float or None
        A lower bound on the minimised objective, for all designs of this kind.
    scenarios : int or None
        The number of designed scenarios.
    stored_gains : int or None
        The number of gain matrices in the bank.
    seconds : float or None
        The duration of the design.
    bank : pathlib.Path or None
        The bank's file, if the sweep had `banks=True`.
    resumed : bool
        Whether the result was loaded from an earlier run.
    std : float or None
        The bank's `std`, for the criterion "variance".
    values : dict of str to object
        Each swept key, and its value as it was passed. Text that is a number becomes that number.
    """

    settings: dict[str, str]
    status: Status
    message: str = ""
    rms: float | None = None
    guaranteed: bool | None = None
    lower_bound: float | None = None
    scenarios: int | None = None
    stored_gains: int | None = None
    seconds: float | None = None
    bank: Path | None = None
    resumed: bool = False
    std: float | None = None
    values: dict[str, Any] = field(default_factory=dict, compare=False)


class SweepResult(SummaryMixin, list[Point]):
    """The list of a sweep's points, with the last key changing fastest.

    Attributes
    ----------
    points : iterable of Point
        The initial items of the list.
    table_path : pathlib.Path
        The CSV file that holds one row for each point.
    warnings : tuple of str
        The losses that the spec states, but that some point's bound does not cover.
    """

    def __init__(
        self, points: Iterable[Point], table_path: Path, warnings: Iterable[str] = ()
    ) -> None:
        super().__init__(points)
        self.table_path = table_path
        self.warnings = tuple(warnings)

    def to_frame(self) -> DataFrame:
        """Tabulate the points.

        Returns
        -------
        pandas.DataFrame
            One row for each point: a column for each swept key, with the values of
            `Point.values`, and then the other fields of `Point`.
        """
        import pandas as pd

        columns = {key: pd.Series([point.values[key] for point in self]) for key in self._keys}
        for name, dtype in _DTYPE_BY_COLUMN.items():
            columns[name] = pd.Series([getattr(point, name) for point in self], dtype=dtype)
        return pd.DataFrame(columns)

    def plot(self, path: str | PathLike[str] | None = None, *, key: str | None = None) -> Figure:
        """Plot the bound against one swept key, with a line for each setting of the others.

        The bound is `std` if any point has one, and otherwise `rms`.

        Parameters
        ----------
        path : str or path, optional
            A .png, .svg or .pdf file in which to save the plot.
        key : str, optional
            The swept key on the horizontal axis; by default the first.

        Returns
        -------
        matplotlib.figure.Figure
            The plot. A point without the bound leaves a gap in its line.
        """
        key = key or next(iter(self._keys), "")
        if key not in self._keys:
            raise InputError(f"key must be one of the swept keys {self._keys}, not {key!r}.")
        is_numeric = all(isinstance(point.values[key], Real) for point in self)
        lines: defaultdict[str, list[Point]] = defaultdict(list)
        for point in sorted(self, key=lambda point: point.values[key]) if is_numeric else self:
            lines[_format_settings(point, excluded_key=key)].append(point)
        metric = "std" if self._has_std else "rms"
        is_index = metric == "rms" and any(map(_is_tuning_index, self))
        with plotting.open_axes(path) as (figure, axes):
            for label, points in lines.items():
                x = [(point.values if is_numeric else point.settings)[key] for point in points]
                y = [getattr(point, metric) for point in points]
                axes.plot(x, y, marker="o", label=label)
            axes.set_xlabel(key)
            axes.set_ylabel("rms (published index, not a bound)" if is_index else metric)
            axes.set_ylim(bottom=0)
            if len(self._keys) > 1:
                axes.legend()
        return figure

    @property
    def _keys(self) -> list[str]:
        return list(self[0].settings) if self else []

    @property
    def _has_std(self) -> bool:
        return any(point.std is not None for point in self)

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield self._build_table()
        if any(map(_is_tuning_index, self)):
            yield Paragraph("* The paper's tuning index, which is not a bound.")

        points_by_message: defaultdict[str, list[Point]] = defaultdict(list)
        for point in self:
            if point.message:
                points_by_message[point.message].append(point)
        for message, (first_point, *other_points) in points_by_message.items():
            suffix = f" and at {len(other_points)} more" if other_points else ""
            first_line, *other_lines = message.splitlines()
            yield Paragraph(f"With {_format_settings(first_point)}{suffix}: {first_line}")
            yield from map(Paragraph, other_lines)

        yield from (Paragraph(f"Warning: {message}") for message in self.warnings)
        footer = f"Wrote {self.table_path}."
        if resumed_count := sum(point.resumed for point in self):
            footer += f" {resumed_count} of {len(self)} points are from an earlier run."
        yield Paragraph(footer)

    def _build_table(self) -> Table:
        columns: dict[str, list[object]] = {
            key: [point.settings[key] for point in self] for key in self._keys
        }
        if self._has_std:
            columns["std"] = [
                "" if point.std is None else format_upper_bound(point.std) for point in self
            ]
        columns["rms"] = [_format_rms(point) for point in self]
        columns["scenarios"] = [point.scenarios or "" for point in self]
        if any(point.bank for point in self):
            columns["bank"] = [point.bank or "" for point in self]
        return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _is_tuning_index(point: Point) -> bool:
    return point.rms is not None and not point.guaranteed


def _format_rms(point: Point) -> str:
    if point.rms is None:
        return "-" if point.status == "designed" else point.status
    return format_upper_bound(point.rms) + ("*" if _is_tuning_index(point) else "")


def _format_settings(point: Point, excluded_key: str | None = None) -> str:
    return ", ".join(f"{key}={text}" for key, text in point.settings.items() if key != excluded_key)
