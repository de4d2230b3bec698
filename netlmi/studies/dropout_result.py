"""The result of a search for the longest gap, or for a sensor's longest silence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from itertools import cycle
from os import PathLike
from typing import TYPE_CHECKING, Literal, Self, override

import numpy as np

from netlmi.bank import Bank
from netlmi.core import plotting
from netlmi.core.formatting import format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.core.summary import Block, Fields, SummaryMixin, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

type Status = Literal["met", "bound", "infeasible", "max_silence", "unknown"]

# The description of each value of `limited_by`. {variable} is "gap" or "silence".
_LIMIT_DESCRIPTIONS = {
    "bound": "the next {variable} exceeds the bound",
    "infeasible": "no design exists for the next {variable}",
    "max_silence": "the next {variable} would exceed a max_silence",
    "unknown": "unknown: the solver could not decide the next {variable}",
    "limit": "the search limit; a larger {limit_option} extends the search",
    "mean_burst_length": "no higher loss_probability is possible at this mean_burst_length",
}
_LINE_STYLES = [
    (plotting.BLUE, "o"),
    (plotting.ORANGE, "s"),
    (plotting.GREEN, "^"),
    (plotting.PURPLE, "D"),
]


@dataclass(frozen=True)
class Step:
    """The design for the gaps from the spec's smallest up to `gap`.

    Attributes
    ----------
    gap : int
        The longest gap of this design, in periods. In a search for a sensor, its silence.
    status : str
        "met" if the bound is met. Otherwise the reason: "bound", "infeasible" or
        "max_silence"; or "unknown" if the solver could not decide.
    rms : float or None
        The design's `Bank.rms`; None if there is no design, or it has no `rms`.
    lower_bound : float or None
        The design's `Bank.lower_bound`.
    std : float or None
        The design's `Bank.std`, for the criterion "variance".
    """

    gap: int
    status: Status
    rms: float | None = None
    lower_bound: float | None = None
    std: float | None = None

    @classmethod
    def from_bank(cls, bank: Bank, gap: int, status: Status) -> Self:
        """Build the step for `gap` and `status`, with the metrics of `bank`."""
        return cls(gap, status, bank.rms if bank.has_rms else None, bank.lower_bound, bank.std)

    @property
    def objective(self) -> float | None:
        """The minimised metric: `std` if there is one, and otherwise `rms`."""
        return self.rms if self.std is None else self.std


@dataclass(frozen=True, eq=False, repr=False)
class Dropout(SummaryMixin):
    """The result of `netlmi.max_dropout`.

    Attributes
    ----------
    max_gap : int
        The longest gap that meets the bound, in periods.
    limited_by : str
        The `Step.status` of the next gap, or "limit" if that gap exceeds the search limit. It is
        "mean_burst_length" if a sensor's burst length allows no higher loss probability.
    bank : Bank
        The verified bank for the gaps up to `max_gap`.
    table : tuple of Step
        The gaps that were tried, ascending. A bisection solves each only accurately enough to
        compare it with the bound.
    max_silence : int or None
        If a sensor was named: its longest silence that meets the bound, in periods. `limited_by`,
        `bank` and `table` then refer to its silences, and `max_gap` is that bank's longest gap.
    max_lost : int or None
        If that sensor has a rate: the largest number of consecutive samples that it may lose.
    tables : dict of str to tuple of Step
        The `table` of each gain kind that was searched.
    bound : float or None
        The required bound.
    is_tabulated : bool
        Whether the search had `table=True`. The summary then includes `tables`.
    warnings : tuple of str
        The messages of the design warnings.
    max_loss_probability : float or None
        If that sensor has a `loss_probability`: the highest one that meets the bound, at the same
        `mean_burst_length` and `outage_probability`. `max_lost` is derived from it.
    """

    max_gap: int
    limited_by: Literal[
        "bound", "infeasible", "max_silence", "unknown", "limit", "mean_burst_length"
    ]
    bank: Bank
    table: tuple[Step, ...]
    max_silence: int | None = None
    max_lost: int | None = None
    tables: dict[str, tuple[Step, ...]] = field(default_factory=dict)
    bound: float | None = None
    is_tabulated: bool = False
    warnings: tuple[str, ...] = ()
    max_loss_probability: float | None = None

    @property
    def max_dropouts(self) -> int:
        """The largest number of consecutive periods without an update."""
        return self.max_gap - 1

    def to_frame(self) -> DataFrame:
        """Tabulate the designs that the search tried.

        Returns
        -------
        pandas.DataFrame
            One row for each step of `tables`: the column `gains`, and the fields of `Step`.
        """
        import pandas as pd

        rows = [
            {"gains": kind, **asdict(step)} for kind, steps in self.tables.items() for step in steps
        ]
        return pd.DataFrame(rows).astype(dict.fromkeys(("rms", "lower_bound", "std"), float))

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Plot the bound against the largest gap, or against the sensor's silence.

        Parameters
        ----------
        path : str or path, optional
            A .png, .svg or .pdf file in which to save the plot.

        Returns
        -------
        matplotlib.figure.Figure
            One line for each gain kind, interrupted where there is no design.
        """
        with plotting.open_axes(path) as (figure, axes):
            objectives = []
            for (label, steps), (color, marker) in zip(self._columns.items(), cycle(_LINE_STYLES)):
                y = np.array([step.objective for step in steps], dtype=float)  # None becomes NaN
                objectives += y[np.isfinite(y)].tolist()
                suffix = " gains" if self.bank.design.stores_gains else ""
                gaps = [step.gap for step in steps]
                axes.plot(gaps, y, color=color, marker=marker, label=label + suffix)
            if self.bound is not None:
                label = f"required bound: {self.bound:g}"
                axes.axhline(self.bound, color=plotting.AXIS_COLOR, linestyle="--", label=label)
            plotting.scale_y_axis(axes, objectives, self.bound)
            plotting.set_integer_ticks(axes.xaxis)
            if self.max_silence is None:
                axes.set_xlabel("largest gap between updates (periods)")
            else:
                axes.set_xlabel("longest silence of the sensor (periods)")
            if self.bank.std is not None:
                axes.set_ylabel("bound on the error's standard deviation")
            elif self.bank.guaranteed:
                axes.set_ylabel("guaranteed RMS error")
            else:
                axes.set_ylabel("published index (not a bound)")
            axes.legend()
        return figure

    @property
    def _columns(self) -> dict[str, tuple[Step, ...]]:
        """The steps by gain kind, or under the objective's name if the bank stores no gains."""
        if self.bank.design.stores_gains:
            return self.tables
        return {self.bank.certificate.traits.objective: self.table}

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield Fields(list(self._iter_fields()))
        if self.is_tabulated:
            columns = [
                {step.gap: _format_objective(step) for step in steps}
                for steps in self._columns.values()
            ]
            gaps = sorted(set().union(*columns))
            rows = [[gap, *(column.get(gap, "-") for column in columns)] for gap in gaps]
            heading = "gaps up to" if self.max_silence is None else "silence"
            yield Table([heading, *self._columns], rows)

    def _iter_fields(self) -> Iterator[tuple[str, str]]:
        bank = self.bank
        if self.max_silence is None:
            yield "max gap", f"{self.max_gap}, with {bank.gains.kind} gains"
            yield "max dropouts", f"{self.max_dropouts} in a row"
        else:
            period = bank.model.period
            duration = f" ({self.max_silence * period:g} s)" if period else ""
            yield "max silence", f"{self.max_silence} periods{duration}"
            if self.max_lost is not None:
                yield "max lost", f"{self.max_lost} in a row"
            if self.max_loss_probability is not None:
                note = "at the spec's burst length and outage probability"
                yield (
                    "max loss",
                    f"a loss_probability of {100 * self.max_loss_probability:.13g}%, {note}",
                )
            yield "structure", bank.model.structure
        if bank.std is not None:
            yield "std", f"{format_upper_bound(bank.std)} (in every period, for white signals)"
        if bank.has_rms:
            meaning = "guaranteed" if bank.guaranteed else "published index, not a bound"
            yield "rms", f"{format_upper_bound(bank.rms)} ({meaning})"
        description = _LIMIT_DESCRIPTIONS[self.limited_by].format(
            variable="gap" if self.max_silence is None else "silence",
            limit_option=format_option("limit"),
        )
        yield "limited by", description


def _format_objective(step: Step) -> str:
    if step.objective is None:
        return "unknown" if step.status == "unknown" else "none"
    return format_upper_bound(step.objective)
