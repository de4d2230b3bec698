"""The plots of `Simulation` and `WorstCase`."""

from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from netlmi.core import plotting
from netlmi.simulation.formatting import CRITERION_BY_SIGNALS, ESTIMATOR_LABELS, format_measure
from netlmi.simulation.metrics import Errors

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ESTIMATOR_COLOURS = {
    "bank": plotting.BLUE,
    "kalman": plotting.GREEN,
    "ignores_delays": plotting.GREY,
}
_Y_LABELS = {"delay": "delay (periods)"}
_MAX_PLOTTED_PERIODS = 500
_MAX_LEGEND_ENTRIES = 8


def plot_simulation(
    panels: dict[str, dict[str, Errors | None]], path: str | PathLike[str] | None
) -> Figure:
    """Draw output RMS errors as bars on one scale. `panels` has them by signal and estimator."""
    estimator_names = next(iter(panels.values())).keys()
    labels = [ESTIMATOR_LABELS[name] for name in estimator_names]
    colours = [_ESTIMATOR_COLOURS[name] for name in estimator_names]
    with plotting.create_figure(2 + 3.2 * len(panels), 1.1 + 0.4 * len(labels), path) as figure:
        grid = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)
        for axes, (kind, errors_by_name) in zip(grid[0], panels.items(), strict=True):
            all_errors = errors_by_name.values()
            widths = [errors.output_rms if errors else 0 for errors in all_errors]
            bars = axes.barh(labels, widths, color=colours, height=0.6)
            bar_labels = [format_measure(errors, "output_rms") for errors in all_errors]
            axes.bar_label(bars, bar_labels, padding=4)
            suffix = f" (use {CRITERION_BY_SIGNALS[kind]})" if len(panels) > 1 else ""
            axes.set_title(f"{kind} signals{suffix}")
            axes.set_xlabel("RMS output error")
            axes.margins(x=0.2)
            axes.grid(False)
        grid[0, 0].invert_yaxis()
    return figure


def plot_worst_case(frame: pd.DataFrame, path: str | PathLike[str] | None) -> Figure:
    """Draw the first periods of a worst case's `frame`, with a panel for each quantity."""
    frame = frame.head(_MAX_PLOTTED_PERIODS)
    quantities = list(frame.columns.unique("quantity"))
    with plotting.create_figure(8.4, 0.7 + 1.6 * len(quantities), path) as figure:
        grid = figure.subplots(len(quantities), 1, sharex=True, squeeze=False)
        for axes, quantity in zip(grid[:, 0], quantities, strict=True):
            columns = frame.xs(quantity, axis=1, level="quantity")
            style = "o" if quantity in ("delay", "noise") else ".-"
            lines = axes.plot(np.asarray(frame.index), columns.to_numpy(), style)
            axes.set_ylabel(_Y_LABELS.get(quantity, quantity))
            if len(lines) <= _MAX_LEGEND_ENTRIES:
                axes.legend(lines, list(columns.columns), loc="upper left", bbox_to_anchor=(1, 1))
        grid[0, 0].set_title("worst case found")
        grid[-1, 0].set_xlabel("time (periods)")
        plotting.set_integer_ticks(grid[0, 0].yaxis)
        plotting.set_integer_ticks(grid[-1, 0].xaxis)
    return figure
