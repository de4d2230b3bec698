"""The report's plots, as inline SVG."""

import io
import math
import re
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core import plotting
from netlmi.core.arrays import Bools, Floats
from netlmi.report.series import TimerGains, Transient, compute_plot_length
from netlmi.simulation.error_bound import ErrorBoundRun
from netlmi.simulation.search.descriptions import format_packet_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PLOTTED_OUTPUTS = 6
_FIGURE_WIDTH = 8.4  # inches
_MAX_COLUMNS = 3
_MAX_LEGEND_DELAYS = 8  # more delays get a colour bar instead of a legend
_MAX_MARKED_GAPS = 25
_MAX_MARKED_UPDATES = 150
_ERROR_BOUND_UPDATE_COUNT = 80
_LOGARITHMIC_RATIO = 20  # the axis is logarithmic above this ratio of maximum to median bound
_MAX_PLOTTED_VALUE = 1e100


def plot_gains(bank: Bank, norms: dict[tuple[str, ...], Floats]) -> str:
    """Plot the gain `norms` against the gap: a panel for each packet, a line for each delay."""
    gaps = bank.schedule.gaps
    delays = np.flatnonzero(bank.schedule.delays.any(axis=0)).tolist()
    marker = "o" if len(gaps) <= _MAX_MARKED_GAPS else ""
    rows, columns = _compute_grid_shape(len(norms))
    with plotting.create_figure(_FIGURE_WIDTH, 0.4 + 2.3 * rows) as figure:
        from matplotlib import cm, colormaps, colors

        palette = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 64)))
        delay_colours = cm.ScalarMappable(colors.Normalize(delays[0], max(delays[-1], 1)), palette)
        lines = {}  # by delay
        for panel, (sensors, table) in enumerate(norms.items()):
            axes = figure.add_subplot(rows, columns, panel + 1)
            for delay in np.flatnonzero(~np.isnan(table).all(axis=0)).tolist():
                colour = delay_colours.to_rgba(np.array([delay]))[0]
                (lines[delay],) = axes.plot(gaps, table[:, delay], color=colour, marker=marker)
            axes.set_title(_wrap_name(" + ".join(sensors), 90 // columns))
            axes.set_ylim(0, 1.08 * np.nanmax(table) or 1)
            axes.set_xlabel("gap (periods)")
            if panel % columns == 0:
                axes.set_ylabel("norm of the gain")
            plotting.set_integer_ticks(axes.xaxis)
        if len(lines) <= _MAX_LEGEND_DELAYS:
            by_label = {str(delay): lines[delay] for delay in sorted(lines)}
            figure.legend(by_label.values(), by_label, title="delay", loc="outside right center")
        else:
            colour_bar = figure.colorbar(delay_colours, ax=figure.axes, label="delay (periods)")
            plotting.set_integer_ticks(colour_bar.ax.yaxis)
        return _render_inline_svg(figure, id_prefix="gains")


def plot_timer_gains(curves: dict[tuple[str, ...], TimerGains]) -> str:
    """Plot the gain norm against the timer, with a panel for each packet of a horizon bank."""
    rows, columns = _compute_grid_shape(len(curves))
    with plotting.create_figure(_FIGURE_WIDTH, 0.6 + 2.3 * rows) as figure:
        legend: dict[str, Any] = {}
        for panel, (sensors, gains) in enumerate(curves.items()):
            axes = figure.add_subplot(rows, columns, panel + 1)
            marker = "o" if len(gains.timers) <= _MAX_MARKED_GAPS else ""
            lines = {
                "other timers at their limits": (gains.norms_with_others_at_limit, plotting.BLUE)
            }
            if len(curves) > 1:
                lines["other timers at 0"] = (gains.norms_with_others_at_zero, plotting.ORANGE)
            for label, (norms, colour) in lines.items():
                (legend[label],) = axes.plot(gains.timers, norms, color=colour, marker=marker)
            axes.set_title(_wrap_name(format_packet_name(sensors), 90 // columns))
            axes.set_ylim(bottom=0)
            axes.set_xlabel("periods since the last timestamp")
            if panel % columns == 0:
                axes.set_ylabel("norm of the gain")
            plotting.set_integer_ticks(axes.xaxis)
        if len(legend) > 1:
            figure.legend(legend.values(), legend, loc="outside upper right", ncols=len(legend))
        return _render_inline_svg(figure, id_prefix="gains")


def plot_transient(bank: Bank, run: Transient) -> str:
    """Plot each output's error in `run`, and the output and its estimate if distinguishable."""
    names = bank.model.outputs[:MAX_PLOTTED_OUTPUTS]
    times = _compute_times(bank, len(run.errors))
    columns = 1 if run.true_outputs is None else 2
    update_label = "arrival" if bank.design.stores_gains else "update"
    with plotting.create_figure(_FIGURE_WIDTH, 1.1 + 1.45 * len(names)) as figure:
        grid = figure.subplots(len(names), columns, sharex=True, squeeze=False)
        legend: dict[str, Any] = {}
        for k, (name, row) in enumerate(zip(names, grid, strict=True)):
            error = run.errors[:, k]
            title = _wrap_name(name, 80 // columns)
            if run.true_outputs is not None:
                true_outputs = run.true_outputs[:, k]
                (legend["true"],) = row[0].plot(times, true_outputs, color=plotting.GREY, lw=2.6)
                (legend["estimate"],) = row[0].plot(
                    times, true_outputs - error, color=plotting.BLUE, lw=1.1
                )
                row[0].set_title(title)
            row[-1].axhline(0, color=plotting.AXIS_COLOR, linewidth=0.6)
            (legend["error"],) = row[-1].plot(times, error, color=plotting.ORANGE)
            row[-1].set_title(f"error of {title}")
            for axes in row:
                if len(run.update_times) <= _MAX_MARKED_UPDATES:
                    legend[update_label] = _mark_times(axes, times[run.update_times])
                axes.grid(False)
                axes.set_xlim(0, times[-1])
        for axes in grid[-1]:
            axes.set_xlabel(_get_time_label(bank))
        figure.legend(legend.values(), legend, loc="outside upper right", ncols=len(legend))
        return _render_inline_svg(figure, id_prefix="transient")


def plot_error_bound(bank: Bank, runs: dict[str, ErrorBoundRun], limits: Floats | None) -> str:
    """Plot the absolute error and its bound: a row for each output, a column for each run."""
    names = bank.model.outputs[:MAX_PLOTTED_OUTPUTS]
    length = compute_plot_length(bank, _ERROR_BOUND_UPDATE_COUNT)
    with plotting.create_figure(_FIGURE_WIDTH, 1.1 + 1.6 * len(names)) as figure:
        grid = figure.subplots(len(names), len(runs), sharex="col", squeeze=False)
        legend: dict[str, Any] = {}
        for column, (label, run) in zip(grid.T, runs.items(), strict=True):
            window = _slice_around_peak(run.bounds[:, 0], length)
            times = _compute_times(bank, len(run.bounds) + 1)[1:][window]
            for k, (name, axes) in enumerate(zip(names, column, strict=True)):
                bound = _mask_overflows(run.bounds[window, k])
                error = _mask_overflows(np.abs(run.errors[window, k]))
                (legend["absolute error"],) = axes.plot(times, error, color=plotting.ORANGE, lw=0.8)
                (legend["error_bound"],) = axes.plot(times, bound, color=plotting.BLUE, lw=1.1)
                if limits is not None:
                    legend["limit"] = axes.axhline(
                        limits[k], color=plotting.TEXT_COLOR, ls="--", lw=0.8
                    )
                if not run.healthy[window].all():
                    legend["not healthy"] = _shade_periods(axes, times, where=~run.healthy[window])
                _scale_to_bound(axes, bound)
                axes.margins(x=0)
                axes.set_title(f"{_wrap_name(name, 30)}, {label}")
            column[-1].set_xlabel(_get_time_label(bank))
        figure.legend(legend.values(), legend, loc="outside upper right", ncols=len(legend))
        return _render_inline_svg(figure, id_prefix="bound")


def _compute_grid_shape(panel_count: int) -> tuple[int, int]:
    """Return the numbers of rows and columns for `panel_count` panels."""
    columns = 2 if panel_count == 4 else min(panel_count, _MAX_COLUMNS)
    return math.ceil(panel_count / columns), columns


def _slice_around_peak(values: Floats, length: int) -> slice:
    """Return a slice of `length` entries, centred on the maximum of `values` where possible."""
    start = min(int(np.argmax(values)) - length // 2, len(values) - length)
    start = max(start, 0)
    return slice(start, start + length)


def _mask_overflows(values: Floats) -> Floats:
    """Replace `values` near overflow with NaN, which matplotlib draws as a gap."""
    return np.where(values <= _MAX_PLOTTED_VALUE, values, np.nan)


def _scale_to_bound(axes: Axes, bound: Floats) -> None:
    """Start the y axis at zero, or make it logarithmic if `bound` has a dominant peak."""
    positive = bound[bound > 0]
    if len(positive) and positive.max() > _LOGARITHMIC_RATIO * np.median(positive):
        axes.set_yscale("log")
        axes.set_ylim(bottom=float(np.median(positive)) / 100)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    else:
        axes.set_ylim(bottom=0)


def _shade_periods(axes: Axes, times: Floats, *, where: Bools) -> Any:
    """Shade the full height of `axes` at the `times` where `where` is true."""
    transform = axes.get_xaxis_transform()
    return axes.fill_between(
        times, where, step="mid", color=plotting.GRID_COLOR, transform=transform, lw=0, zorder=0
    )


def _mark_times(axes: Axes, times: Floats) -> Any:
    """Draw a faint vertical line at each of `times`."""
    transform = axes.get_xaxis_transform()
    return axes.vlines(
        times, 0, 1, colors=plotting.LIGHT_GREY, transform=transform, lw=0.6, zorder=0
    )


def _compute_times(bank: Bank, periods: int) -> Floats:
    return (bank.model.period or 1.0) * np.arange(periods, dtype=float)


def _get_time_label(bank: Bank) -> str:
    return "time (s)" if bank.model.period else "time (periods)"


def _wrap_name(name: str, width: int) -> str:
    printable = "".join(character if character.isprintable() else " " for character in name)
    return textwrap.fill(printable, width, max_lines=2, placeholder="…")


def _render_inline_svg(figure: Figure, *, id_prefix: str) -> str:
    """Return the <svg> element of `figure`, with selectable text and `id_prefix` on every id."""
    from matplotlib import rc_context

    file = io.StringIO()
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg", metadata=no_metadata)
    document = file.getvalue()
    svg = re.sub(r"<style.*?</style>", "", document[document.index("<svg") :], flags=re.DOTALL)

    def rewrite_tag(tag: re.Match[str]) -> str:
        without_namespaces = re.sub(r' xmlns(:\w+)?="[^"]*"', "", tag[0])
        return re.sub(r'( id="|href="#|url\(#)', rf"\1{id_prefix}-", without_namespaces)

    return re.sub(r"<[^>]*>", rewrite_tag, svg)  # matplotlib escapes < and > in text
