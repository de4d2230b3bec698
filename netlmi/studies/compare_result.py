"""The result of a comparison of gain kinds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, override

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign
from netlmi.core import plotting
from netlmi.core.formatting import format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.core.summary import Block, Paragraph, SummaryMixin, Table
from netlmi.errors import NetlmiError, NoDesignError
from netlmi.simulation import Errors, formatting

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Comparison(SummaryMixin, dict[str, Bank | NetlmiError]):
    """A dict from each gain kind to its verified bank, or to the error of its design.

    Attributes
    ----------
    errors : dict of str to Errors or None
        The simulated errors of each kind that has a bank, and of "kalman". None means that the
        estimator diverged. The dict is empty if nothing was simulated.
    trade_off : list of dict
        For each cap on `rms`: `rms`, `std`, and the simulated output RMS by type of signal.
    trade_off_gains : str or None
        The gain kind of the designs in `trade_off`.
    warnings : list of str
        The messages of the design warnings.
    """

    def __init__(self, designs: Mapping[str, Bank | NetlmiError]) -> None:
        super().__init__(designs)
        self.errors: dict[str, Errors | None] = {}
        self.trade_off: list[dict[str, Any]] = []
        self.trade_off_gains: str | None = None
        self.warnings: list[str] = []

    def to_frame(self) -> DataFrame:
        """Tabulate the gain kinds, and the Kalman filter if it was simulated.

        Returns
        -------
        pandas.DataFrame
            The columns `status`, `std`, `rms`, `guaranteed`, `lower_bound`, `stored_gains` and
            `message`, and the simulated errors, such as `output_rms`. The index is the gain kind.
        """
        import pandas as pd

        rows: dict[str, dict[str, Any]] = {}
        for kind, result in self.items():
            rows[kind] = {"status": _get_status(result), "message": ""}
            if isinstance(result, Bank):
                rows[kind] |= {
                    "std": result.std,
                    "rms": result.rms if result.has_rms else None,
                    "guaranteed": result.guaranteed,
                    "lower_bound": result.lower_bound,
                    "stored_gains": result.design.stored_gain_count,
                }
            else:
                rows[kind]["message"] = str(result)
        for name, errors in self.errors.items():
            metrics = {key: errors and getattr(errors, key) for key in formatting.MEASURES}
            rows.setdefault(name, {}).update(metrics)
        dtypes = {
            "status": "str",
            "std": "float64",
            "rms": "float64",
            "guaranteed": "boolean",
            "lower_bound": "float64",
            "stored_gains": "Int64",
            **dict.fromkeys(formatting.MEASURES if self.errors else (), "float64"),
            "message": "str",
        }
        index = pd.Index(list(rows), name="gains")
        return pd.DataFrame(list(rows.values()), index, list(dtypes)).astype(dtypes)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Plot each gain kind's minimised bound, and its simulated output error if there is one.

        Parameters
        ----------
        path : str or path, optional
            A .png, .svg or .pdf file in which to save the plot.

        Returns
        -------
        matplotlib.figure.Figure
            The bar chart. A gain kind without a design has no bar.
        """
        frame = self.to_frame()
        if frame["std"].notna().any():
            series = {"std (bound)": frame["std"]}
        else:
            meaning = "guaranteed" if frame["guaranteed"].all() else "index, not a bound"
            series = {f"rms ({meaning})": frame["rms"]}
        if self.errors:
            series["simulated, white signals"] = frame["output_rms"]
        positions = np.arange(len(frame))
        width = 0.8 / len(series)
        with plotting.open_axes(path) as (figure, axes):
            for index, (label, values) in enumerate(series.items()):
                offset = (index + 0.5) * width - 0.4
                color = (plotting.BLUE, plotting.ORANGE)[index]
                axes.bar(positions + offset, values, width, color=color, label=label)
            axes.set_xticks(positions, frame.index)
            axes.set_ylabel("output error")
            figure.legend(loc="outside upper right", ncols=len(series))
        return figure

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield self._build_design_table()
        if self.trade_off:
            yield Paragraph(
                f"The trade-off that {format_option('max_rms')} controls, "
                f"with {self.trade_off_gains} gains:"
            )
            yield self._build_trade_off_table()

    def _build_design_table(self) -> Table:
        """Build a table with a column for each gain kind, and one for the Kalman filter."""
        columns = {kind: {"status": _get_status(result)} for kind, result in self.items()}
        for kind, result in self.items():
            if isinstance(result, Bank):
                columns[kind] |= _format_metrics(result)
        for name, errors in self.errors.items():
            column = columns.setdefault(name, {})
            for key, label in formatting.MEASURES.items():
                column[f"simulated {label}"] = formatting.format_measure(errors, key)
        labels = dict.fromkeys(label for column in columns.values() for label in column)
        rows = [
            [label, *(column.get(label, "-") for column in columns.values())] for label in labels
        ]
        return Table(["", *columns], rows)

    def _build_trade_off_table(self) -> Table:
        signal_types = [key for key in self.trade_off[0] if key not in ("rms", "std")]
        header = ["rms (guaranteed)", "std", *(f"simulated, {key} signals" for key in signal_types)]
        rows = [
            [
                format_upper_bound(design["rms"]),
                format_upper_bound(design["std"]),
                *(formatting.format_number(design[key]) for key in signal_types),
            ]
            for design in self.trade_off
        ]
        return Table(header, rows)


def _get_status(result: Bank | NetlmiError) -> str:
    if isinstance(result, Bank):
        return "verified"
    return "no design" if isinstance(result, NoDesignError) else "failed"


def _format_metrics(bank: Bank) -> dict[str, str]:
    """Return the cells of the table column of `bank`, by row label."""
    model = bank.robust_model
    certificate = bank.certificate
    gammas = [
        *zip((f"γ noise {name}" for name in model.sensors), certificate.gamma_v, strict=True),
        *zip((f"γ {name}" for name in model.disturbances), certificate.gamma_w, strict=True),
        *zip((f"γ old {name}" for name in model.disturbances), certificate.gamma_old, strict=True),
    ]
    cells = {}
    if bank.std is not None:
        cells["std"] = format_upper_bound(bank.std)
    if bank.has_rms:
        meaning = "guaranteed" if bank.guaranteed else "index, not a bound"
        cells[f"rms ({meaning})"] = format_upper_bound(bank.rms)
    if isinstance(design := bank.design, GraphDesign):
        cells["stored gains"] = f"{design.gains.stored:,}"
        cells["lyapunov"] = design.certificate.lyapunov
    else:
        cells["structure"] = model.structure
    return cells | {label: f"{gamma:.5g}" for label, gamma in gammas if gamma}
