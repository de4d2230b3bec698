"""The shared plot style. matplotlib is imported only when a plot is drawn."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netlmi.core.atomic import replace_atomically
from netlmi.core.extras import import_extra
from netlmi.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TEXT_COLOR = "#1c2530"  # text
AXIS_COLOR = "#5b6775"  # axes and their labels
GREY = "#9aa5b1"  # a true signal behind its estimate
LIGHT_GREY = "#ccd3dc"  # marks in the background
GRID_COLOR = "#dde2e8"  # the grid
BLUE = "#1f63a8"
ORANGE = "#c9631a"
GREEN = "#2a8560"
PURPLE = "#8756a3"

# Each format, with the metadata to omit for byte-for-byte reproducible files.
FORMATS: dict[str, dict[str, Any]] = {
    ".png": {},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
}
_MAX_LINEAR_RATIO = 30  # of the largest plotted value to the smallest
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a signal name does not start a formula
    "svg.hashsalt": "netlmi",  # reproducible element IDs
    "font.size": 9,
    "text.color": TEXT_COLOR,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.edgecolor": AXIS_COLOR,
    "axes.labelcolor": AXIS_COLOR,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": GRID_COLOR,
    "grid.linewidth": 0.6,
    "xtick.color": AXIS_COLOR,
    "ytick.color": AXIS_COLOR,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "legend.frameon": False,
}


@contextmanager
def create_figure(
    width: float, height: float, path: str | PathLike[str] | None = None
) -> Iterator[Figure]:
    """Yield a figure of `width` by `height` inches in netlmi's style. It opens no window.

    The style applies only inside the block, after which the figure is saved to `path`, if any.
    """
    if path is not None:
        check_plot_path(path)
    matplotlib = import_extra("matplotlib", "plot")
    from netlmi.core.figure import NotebookFigure

    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = NotebookFigure(figsize=(width, height), layout="constrained")
        yield figure
        if path is not None:
            _save_figure(figure, path)


@contextmanager
def open_axes(path: str | PathLike[str] | None) -> Iterator[tuple[Figure, Any]]:
    """Yield a figure and its single axes, and then save the figure to `path` unless it is None."""
    with create_figure(6.4, 4, path) as figure:
        yield figure, figure.subplots()


def check_plot_path(path: str | PathLike[str]) -> None:
    """Raise InputError if the suffix of `path` is unsupported, or matplotlib is missing."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(FORMATS)}.")
    import_extra("matplotlib", "plot")


def _save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write `figure` atomically, in the format that the suffix of `path` names."""
    suffix = Path(path).suffix.lower()
    with replace_atomically(path) as temporary_path:
        figure.savefig(temporary_path, format=suffix[1:], dpi=160, metadata=FORMATS[suffix])


def set_integer_ticks(axis: Any) -> None:
    """Restrict the ticks of `axis` to integers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def scale_y_axis(axes: Any, values: list[float], bound: float | None = None) -> None:
    """Use a logarithmic y axis if `values` span a wide range, and otherwise start it at zero."""
    from matplotlib.ticker import LogLocator

    min_value = min(values, default=0)
    max_value = max(values, default=0)
    if min_value > 0 and max_value > _MAX_LINEAR_RATIO * min_value:
        axes.set_yscale("log")
        if max_value < 1000 * min_value:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    else:
        axes.set_ylim(0, 1.06 * max(max_value, bound or 0) or 1)
