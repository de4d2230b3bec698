"""The result of a rate budget."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, override

from netlmi.bank import Bank
from netlmi.core import plotting
from netlmi.core.formatting import format_upper_bound
from netlmi.core.summary import Block, Fields, Paragraph, SummaryMixin, Table
from netlmi.spec import Spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MIN_PLOTTED_COST = 0.05  # of the chosen cost; a stable plant's curve falls to almost 0


@dataclass(frozen=True)
class Sensitivity:
    """The design with one change to one packet, and the budget's rates for the others.

    Attributes
    ----------
    sensor : str
        The entry of `sensors`. The entries of a shared packet are joined by " + ".
    change : str
        "rate doubled", "latency halved", "noise halved" or "removed"; or "added", at the spec's
        rate, for a sensor that is not needed.
    bound : float or None
        The verified bound; None if no design was found.
    cost : float
        The cost per second of the rates.
    """

    sensor: str
    change: str
    bound: float | None
    cost: float


@dataclass(frozen=True)
class Margin:
    """The limits within which one sensor meets the bound. Each holds if nothing else changes.

    Attributes
    ----------
    rate : float
        The lowest rate, in hertz.
    latency : float
        The longest delay, in seconds.
    max_lost : int
        The largest number of consecutive lost samples.
    loss_probability : float or None
        The highest loss probability, if the sensor has one, at the same `mean_burst_length`.
    """

    rate: float
    latency: float
    max_lost: int
    loss_probability: float | None


@dataclass(frozen=True)
class Allocation:
    """A set of rates, with its verified bound.

    Attributes
    ----------
    rates : dict of str to float
        The rate of each sensor in hertz; 0 if it is not used.
    cost : float
        The cost per second: the sum of each sensor's `cost` times its rate.
    bound : float
        The design's `std` for the criterion "variance", and otherwise its `rms`.
    """

    rates: dict[str, float]
    cost: float
    bound: float


@dataclass(frozen=True, eq=False, repr=False)
class Budget(SummaryMixin):
    """The result of `netlmi.allocate_rates`.

    Attributes
    ----------
    rates : dict of str to float
        The rate of each sensor in hertz; 0 if it is not needed.
    cost : float
        The cost per second: the sum of each sensor's `cost` times its rate.
    bound : float
        The verified bound at those rates: `std` for the criterion "variance", and otherwise `rms`.
    required_bound : float
        The bound that was asked for.
    spec : Spec
        The spec with those rates and the structure "horizon", without the unneeded sensors.
    bank : Bank
        The verified design of `spec`.
    sensitivities : tuple of Sensitivity
        The possible changes, from the lowest bound to the highest.
    margins : dict of str to Margin
        The margins of each sensor that is needed.
    curve : tuple of Allocation
        The designs of the search that no other beats in both cost and bound, by ascending cost.
    design_count : int
        The number of trial designs.
    warnings : tuple of str
        The messages of the design warnings.
    """

    rates: dict[str, float]
    cost: float
    bound: float
    required_bound: float
    spec: Spec
    bank: Bank
    sensitivities: tuple[Sensitivity, ...]
    margins: dict[str, Margin]
    curve: tuple[Allocation, ...]
    design_count: int
    warnings: tuple[str, ...]

    def save_spec(self, path: str | PathLike[str], *, source: str | PathLike[str]) -> None:
        """Write a copy of a spec's file with these rates. Its comments and formulas are kept.

        Parameters
        ----------
        path : str or path
            The new file.
        source : str or path
            The file of the spec that was passed to `netlmi.allocate_rates`.

        Raises
        ------
        InputError
            If `path` is `source`, or the copy would not be equal to `spec`.
        """
        from netlmi.studies.budget.rewrite import write_spec

        write_spec(self.spec, self.rates, source, path)

    def to_frame(self) -> DataFrame:
        """Tabulate the rates and the margins.

        Returns
        -------
        pandas.DataFrame
            One row for each sensor: `sensor`, `rate`, and `margin_NAME` for each field of `Margin`.
        """
        import pandas as pd

        rows = []
        for name, rate in self.rates.items():
            fields = asdict(self.margins[name]) if rate else {}
            rows.append({"sensor": name, "rate": rate} | {f"margin_{k}": fields[k] for k in fields})
        return pd.DataFrame(rows)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Plot the cost against the bound, for the designs of `curve`.

        Parameters
        ----------
        path : str or path, optional
            A .png, .svg or .pdf file in which to save the plot.

        Returns
        -------
        matplotlib.figure.Figure
            The plot, in which the chosen rates and the required bound are marked.
        """
        with plotting.open_axes(path) as (figure, axes):
            curve = [point for point in self.curve if point.cost >= _MIN_PLOTTED_COST * self.cost]
            bounds = [point.bound for point in curve]
            costs = [point.cost for point in curve]
            axes.plot(bounds, costs, color=plotting.BLUE, marker="o", label="verified designs")
            axes.plot(self.bound, self.cost, "D", color=plotting.ORANGE, ms=7, label="chosen rates")
            label = f"required bound: {self.required_bound:g}"
            axes.axvline(self.required_bound, color=plotting.AXIS_COLOR, ls="--", label=label)
            plotting.scale_y_axis(axes, costs)
            axes.set_xlabel(f"bound on the error ({self._objective})")
            axes.set_ylabel("cost per second")
            axes.legend()
        return figure

    @property
    def _objective(self) -> str:
        return self.bank.certificate.traits.objective

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        bound = f"{format_upper_bound(self.bound)} (required: {self.required_bound:g})"
        yield Fields([(self._objective, bound), ("cost", f"{self.cost:.4g} per second")])
        header = ["sensor", "rate", "interval", "lowest rate", "longest latency", "highest loss"]
        yield Table(header, [[name, *self._format_sensor(name)] for name in self.rates])
        yield Table(
            ["change", self._objective, "difference", "cost"],
            [self._format_sensitivity(sensitivity) for sensitivity in self.sensitivities],
        )
        yield Paragraph(
            "Each bound is that of a verified design. The lowest rate, the longest latency and "
            "the highest loss each meet the required bound if nothing else changes."
        )

    def _format_sensor(self, name: str) -> list[str]:
        if not (rate := self.rates[name]):
            return ["not needed", "", "", "", ""]
        margin = self.margins[name]
        loss = f"{margin.max_lost} in a row"
        if margin.loss_probability is not None:
            loss = f"{100 * margin.loss_probability:.13g}%"
        rates = [f"{format_upper_bound(value, 4)} Hz" for value in (rate, margin.rate)]
        return [rates[0], f"{1 / rate:g} s", rates[1], f"{margin.latency:g} s", loss]

    def _format_sensitivity(self, sensitivity: Sensitivity) -> list[Any]:
        cells = ["no design", ""]
        if (bound := sensitivity.bound) is not None:
            cells = [format_upper_bound(bound), f"{bound / (self.bound or 1) - 1:+.1%}"]
        return [f"{sensitivity.sensor}: {sensitivity.change}", *cells, f"{sensitivity.cost:.4g}"]
