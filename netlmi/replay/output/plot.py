"""The plot of a replay: each output's estimate, bounds and samples, and the arrivals."""

from datetime import UTC
from itertools import cycle
from os import PathLike
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from netlmi.core import plotting
from netlmi.core.arrays import Bools, Floats
from netlmi.core.formatting import format_upper_bound
from netlmi.replay.output.trace import BinnedExtremes, Trace

type Legend = dict[str, Any]  # each label's artist

_MAX_OUTPUTS = 8
_BAND_STD_COUNT = 2
_UNHEALTHY_COLOUR = "#f6d9d5"
_UNCERTIFIED_HEIGHT = 0.04  # as a fraction of the axes' height
_MAX_SECONDS_AXIS = 1200.0  # a longer run is labelled with dates or a larger unit
_DATE_LABEL = "time, in UTC if the log has a zone"
_TIME_UNITS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0}
_MAX_RANGE_RATIO = 2.5  # bands wider than this multiple of the data range are clipped
_SAMPLE_COLOURS = (plotting.ORANGE, plotting.PURPLE, plotting.AXIS_COLOR)


def plot_trace(trace: Trace, path: str | PathLike[str] | None) -> Figure:
    """Plot each output of `trace` beside its residuals, and save the figure to `path` if set."""
    plant = trace.plant
    outputs = plant.outputs[:_MAX_OUTPUTS]
    heights = [2.1] * len(outputs) + [0.3 + 0.16 * len(plant.sensors)]
    x, x_label = _build_time_axis(trace)
    with plotting.create_figure(11, sum(heights) + 1, path) as figure:
        grid = figure.subplots(len(heights), 2, sharex=True, height_ratios=heights)
        legend: Legend = {}
        for j, name in enumerate(outputs):
            absolute, residual = grid[j]
            absolute.set_title(name)
            residual.set_title(f"{name}, minus the estimate")
            legend["estimate"] = _draw_line(absolute, x, trace.estimate, j, plotting.BLUE)
            legend |= _draw_measurements(absolute, residual, trace, j, x)
            data_limits = {axes: axes.get_ylim() for axes in (absolute, residual)}
            legend |= _draw_bounds(absolute, residual, trace, j, x)
            _fit_to_data(absolute, data_limits[absolute])
            _scale_residuals(residual, trace, j, data_limits[residual])
        for axes in grid[-1]:
            _draw_arrivals(axes, trace, x)
            axes.set_xlabel(x_label)
            if x_label == _DATE_LABEL:
                _format_date_ticks(axes.xaxis, has_date=trace.has_date)
        if trace.bank:
            for axes in grid.flat:
                legend |= _shade_status(axes, trace, x)

        last_bin = max(trace.last_step // trace.estimate.width, 1)
        grid[0, 0].set_xlim(x[0], x[last_bin])
        columns = min(len(legend), 8)
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=columns)
        if len(outputs) < len(plant.outputs):
            figure.supxlabel(f"The first {len(outputs)} of {len(plant.outputs)} outputs", size=9)
    return figure


def _build_time_axis(trace: Trace) -> tuple[Floats, str]:
    """Return the x coordinate of each bin of `trace`, and the axis label."""
    steps = trace.estimate.steps
    if trace.period is None:
        return steps + trace.first_period, "period"
    seconds = steps * trace.period
    duration = trace.last_step * trace.period
    if duration < _MAX_SECONDS_AXIS:
        return seconds, "seconds since the start"
    if trace.start_date is not None:
        return dates.date2num(trace.start_date) + seconds / _TIME_UNITS["days"], _DATE_LABEL
    unit = next(name for name, length in _TIME_UNITS.items() if duration > 3 * length)
    return seconds / _TIME_UNITS[unit], f"{unit} since the start"


def _format_date_ticks(axis: Any, *, has_date: bool) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7, tz=UTC)
    axis.set_major_locator(locator)
    if has_date:
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=UTC))
    else:
        axis.set_major_formatter(dates.DateFormatter("%H:%M", tz=UTC))


def _draw_bounds(absolute: Any, residual: Any, trace: Trace, j: int, x: Floats) -> Legend:
    """Draw the standard deviation band and the bound of output `j`."""
    bank = trace.bank
    legend = {}
    residual.axhline(0, color=plotting.BLUE, linewidth=0.8)
    if trace.has_std:
        bar = _BAND_STD_COUNT * trace.std.high[:, j]
        band = {"color": plotting.BLUE, "alpha": 0.18, "linewidth": 0}
        low = trace.estimate.low[:, j] - bar
        high = trace.estimate.high[:, j] + bar
        absolute.fill_between(x, low, high, **band)
        legend[f"± {_BAND_STD_COUNT} std"] = residual.fill_between(x, -bar, bar, **band)
    if trace.has_error_bound:
        bound = trace.error_bound.high[:, j]
        lines = residual.plot(
            x, bound, x, -bound, color=plotting.TEXT_COLOR, linestyle="--", linewidth=0.8
        )
        legend["± error bound"] = lines[0]
    elif bank and bank.guaranteed and not trace.has_std:
        rms = np.where(trace.certified.low[:, 0] == 1, bank.rms, np.nan)
        lines = residual.plot(x, rms, x, -rms, color=plotting.BLUE, linestyle="--", linewidth=0.8)
        legend["± bound on the long-run RMS"] = lines[0]
    return legend


def _draw_measurements(absolute: Any, residual: Any, trace: Trace, j: int, x: Floats) -> Legend:
    """Draw the reference of output `j`, and the samples of the sensors that read it."""
    legend = {}
    sensors = np.flatnonzero(trace.output_indices == j)
    for i, colour in zip(sensors.tolist(), cycle(_SAMPLE_COLOURS)):
        marker_style = {
            "color": colour,
            "linestyle": "",
            "marker": ".",
            "markersize": 2.5,
            "zorder": 1.5,
        }
        label = "samples" if len(sensors) == 1 else f"samples of {trace.plant.sensors[i]}"
        absolute.plot(*_select_points(x, trace.samples, i), **marker_style)
        legend[label] = residual.plot(*_select_points(x, trace.sample_residual, i), **marker_style)[
            0
        ]
    if np.isfinite(trace.reference.low[:, j]).any():
        legend["reference"] = _draw_line(absolute, x, trace.reference, j, plotting.GREEN)
        _draw_line(residual, x, trace.reference_residual, j, plotting.GREEN)
    return legend


def _fit_to_data(axes: Any, data_limits: tuple[float, float]) -> None:
    """Reset the y range of `axes` to `data_limits` if a band has made it much wider."""
    if np.ptp(axes.get_ylim()) > _MAX_RANGE_RATIO * np.ptp(data_limits):
        axes.set_ylim(data_limits)


def _scale_residuals(axes: Any, trace: Trace, j: int, data_limits: tuple[float, float]) -> None:
    """Scale `axes` to the residuals of output `j`, with a symlog scale if they have spikes."""
    sensors = np.flatnonzero(trace.output_indices == j).tolist()
    series = [(trace.sample_residual, sensors), (trace.reference_residual, [j])]
    extremes = [
        np.fmax(-envelope.low[:, columns], envelope.high[:, columns]).ravel()
        for envelope, columns in series
    ]
    magnitudes = np.concatenate(extremes)
    magnitudes = magnitudes[magnitudes > 0]
    if not len(magnitudes):
        return
    typical_error = 3 * np.quantile(magnitudes, 0.9)
    max_error = np.abs(data_limits).max()
    max_extent = np.abs(axes.dataLim.intervaly).max()
    if max_error > 10 * typical_error:
        axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(typical_error)), linscale=2)
        axes.yaxis.set_major_formatter("{x:g}")
    if max_extent > _MAX_RANGE_RATIO * max_error:
        axes.set_ylim(-1.2 * max_error, 1.2 * max_error)
        note = f"off the scale: bars or bounds of up to {format_upper_bound(max_extent, 3)}"
        axes.set_title(note, loc="right", color=plotting.AXIS_COLOR, size=8)


def _select_points(x: Floats, series: BinnedExtremes, k: int) -> tuple[Floats, Floats]:
    """Return the minimum of column `k` in each bin, and the maximum where it differs."""
    low = series.low[:, k]
    high = series.high[:, k]
    y = np.column_stack([low, np.where(high == low, np.nan, high)]).ravel()
    is_finite = np.isfinite(y)
    return np.repeat(x, 2)[is_finite], y[is_finite]


def _draw_line(axes: Any, x: Floats, series: BinnedExtremes, k: int, colour: str) -> Any:
    return axes.plot(*_select_points(x, series, k), color=colour, linewidth=1)[0]


def _shade_status(axes: Any, trace: Trace, x: Floats) -> Legend:
    """Shade the unhealthy periods, and mark the uncertified ones along the bottom."""
    legend = {}
    unhealthy = trace.healthy.low[:, 0] == 0
    if unhealthy.any():
        legend["not healthy"] = _shade_bins(axes, x, unhealthy, _UNHEALTHY_COLOUR, height=1)
    uncertified = trace.certified.low[:, 0] == 0
    if uncertified.any():
        legend["not certified"] = _shade_bins(
            axes, x, uncertified, plotting.GREY, _UNCERTIFIED_HEIGHT
        )
    return legend


def _shade_bins(axes: Any, x: Floats, bins: Bools, colour: str, height: float) -> Any:
    """Shade `bins` from the bottom of `axes` up to the fraction `height`."""
    width = x[1] - x[0]
    edges = np.flatnonzero(np.diff(bins, prepend=False, append=False)).reshape(-1, 2)
    spans = [(x[begin] - width / 2, (end - begin) * width) for begin, end in edges]
    transform = axes.get_xaxis_transform()
    return axes.broken_barh(spans, (0, height), transform=transform, color=colour, zorder=0)


def _draw_arrivals(axes: Any, trace: Trace, x: Floats) -> None:
    sensors = trace.plant.sensors
    rows = range(len(sensors))
    times = [x[np.isfinite(column)] for column in trace.arrivals.low.T]
    axes.eventplot(
        times, lineoffsets=rows, linelengths=0.6, color=plotting.AXIS_COLOR, linewidth=0.5
    )
    axes.set_yticks(rows, sensors)
    axes.set_ylim(len(sensors) - 0.5, -0.5)
    axes.grid(visible=False)
    axes.set_title("arrivals")
