"""The result of `worst_case`."""

from __future__ import annotations  # keeps signatures usable without pandas and matplotlib

from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, override

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.core.summary import Block, Fields, Paragraph, SummaryMixin
from netlmi.simulation.conditions import has_statistical_links
from netlmi.simulation.formatting import format_number
from netlmi.simulation.plots import plot_worst_case
from netlmi.simulation.search.descriptions import (
    describe_edge_cycle,
    describe_stamp_cycle,
    tabulate_scheduling,
)
from netlmi.simulation.search.stamp_cycles import StampCycle

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(SummaryMixin):
    """Designed traffic, and signals at their RMS values, that give a large error when they repeat.

    To replay it, play `lead_in`, and then repeat `edges`, `disturbances` and `noises` together.
    A horizon bank has no edges, but `stamps`. The plant is the exact model.

    Attributes
    ----------
    rms : float or None
        The long-run RMS of the output error, over all periods; None unless the bank `has_rms`.
    lead_in : ndarray of int
        The edges of ``bank.schedule`` from the start to the cycle. Only `max_silence` needs any.
    edges : ndarray of int
        The cycle.
    disturbances : ndarray, shape (periods, channels)
        The disturbances over a whole number of cycles.
    noises : ndarray, shape (updates, sensors)
        The noises over the same cycles; 0 for an absent sensor. For a horizon bank, row k has the
        timestamp k + 1.
    std : float or None
        For a variance bank: the largest standard deviation found in any period, for white signals.
    std_edges : ndarray of int or None
        The cycle that gives `std`.
    stamps, std_stamps : StampCycle or None
        For a horizon bank: the cycle that gives `rms`, and the one in whose last period `std` is
        reached. It has `periods`, the `stamps` of each packet by its index, and the `scheduling`
        variables of each period. Every sample has its largest delay.
    bank : Bank
        The bank that was searched.
    """

    rms: float | None
    lead_in: Ints
    edges: Ints
    disturbances: Floats
    noises: Floats
    std: float | None = None
    std_edges: Ints | None = None
    stamps: StampCycle | None = None
    std_stamps: StampCycle | None = None
    bank: Bank = field(kw_only=True)

    @property
    def is_attainable(self) -> bool:
        """Whether this error is known to occur. With a deadband sensor it may be too large."""
        return self.bank.deadbands is None

    def to_frame(self) -> pd.DataFrame:
        """Tabulate one repetition of the traffic and the signals that give `rms`.

        If `rms` is None, the table has only the traffic that gives `std`.

        Returns
        -------
        pandas.DataFrame
            Its index is the `period`, from 1. Its columns have the levels `quantity` and `name`:
            the "delay" and the "noise" of the sample that arrives from each sensor, which are NaN
            if none arrives, the "disturbance" of each channel, and each "scheduling" variable.
        """
        import pandas as pd

        model = self.bank.model
        delays, noises = self._tabulate_samples()
        tables = {"delay": (delays, model.sensors)}
        if self.rms is not None:
            tables["disturbance"] = (self.disturbances, model.disturbances)
            tables["noise"] = (noises, model.sensors)
        if (cycle := self.stamps or self.std_stamps) and cycle.scheduling:
            variables = tabulate_scheduling(self.bank, cycle)
            values = np.resize(cycle.scheduling, (len(delays), len(variables)))
            tables["scheduling"] = (values, tuple(variables))
        index = pd.RangeIndex(1, len(delays) + 1, name="period")
        frames = {
            quantity: pd.DataFrame(values, index=index, columns=list(names))
            for quantity, (values, names) in tables.items()
        }
        return pd.concat(frames, axis=1, names=["quantity", "name"])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the delays, disturbances and noises of `to_frame()`, for up to 500 periods.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .svg or .pdf file to save the figure to.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each quantity.
        """
        return plot_worst_case(self.to_frame(), path)

    def _tabulate_samples(self) -> tuple[Floats, Floats]:
        """Return the delay and the noise of each sample, by arrival period and sensor."""
        cycle = self.stamps or self.std_stamps
        period_count = len(self.disturbances) or (cycle.periods if cycle else 0)
        delays, noises = np.full((2, period_count, len(self.bank.model.sensors)), np.nan)
        if cycle is None:
            schedule = self.bank.graph_design.schedule
            edges = np.resize(self.edges, len(self.noises))
            rows = np.cumsum(schedule.gap_of(edges)) - 1
            edge_delays = schedule.delays_of(edges)
            delays[rows] = np.where(edge_delays == ABSENT, np.nan, edge_delays)
            noises[rows] = np.where(edge_delays == ABSENT, np.nan, self.noises)
            return delays, noises
        for packet, timestamps in cycle.stamps.items():
            cycle_starts = np.arange(0, period_count, cycle.periods)
            sampling_rows = np.add.outer(cycle_starts, timestamps).ravel() - 1
            for sensor in self.bank.schedule.packet_sensors[packet]:
                delay = self.bank.schedule.longest[sensor]
                rows = (sampling_rows + delay) % period_count
                delays[rows, sensor] = delay
                if self.rms is not None:
                    noises[rows, sensor] = self.noises[sampling_rows, sensor]
        return delays, noises

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        bank = self.bank
        if self.rms is not None:
            text = _compare_with_bound(self.rms, bank.rms, is_index=not bank.guaranteed)
            if bank.tolerances is not None:
                text += ", with the exact model"
            yield self._build_cycle_fields("worst case found", text, self.edges, self.stamps)
        if self.std is not None:
            text = _compare_with_bound(self.std, bank.std, is_index=False)
            yield self._build_cycle_fields("worst std found", text, self.std_edges, self.std_stamps)
        yield Paragraph(" ".join(self._iter_notes()))

    def _iter_notes(self) -> Iterator[str]:
        if not self.is_attainable:
            yield (
                "The search ignores the send-on-change rule, and treats each deadband as arbitrary "
                "noise of that size. A real sensor may not be able to cause this error, so the "
                "true worst case may be smaller."
            )
        elif self.bank.certificate.traits.rms_is_bound:
            yield "The true worst case lies between the search's result and the bound."
        else:
            yield "The search is local, so the true worst case may be larger."
        if has_statistical_links(self.bank):
            yield "The search keeps to max_lost; an outage of a link can cause a larger error."

    def _build_cycle_fields(
        self, label: str, error_text: str, edges: Ints | None, stamps: StampCycle | None
    ) -> Fields:
        if stamps is not None:
            lines = describe_stamp_cycle(self.bank, stamps)
        else:
            assert edges is not None
            lines = describe_edge_cycle(self.bank, edges)
        rows = [(label, error_text), ("when this repeats", lines[0])]
        return Fields(rows + [("", line) for line in lines[1:]])


def _compare_with_bound(error: float, bound: float | None, *, is_index: bool) -> str:
    """Format `error` with its ratio to `bound`, which may be a published index."""
    if not bound:
        return format_number(error)
    if is_index:
        return f"{format_number(error)}, {error / bound:.3g} times the index"
    return f"{format_number(error)}, {error / bound:.1%} of the bound"
