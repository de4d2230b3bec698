"""The result of a replay."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, override

from numpy.typing import NDArray

from netlmi.bank.data import Bank
from netlmi.core.extras import import_extra
from netlmi.core.option_names import format_option
from netlmi.core.summary import Block, Fields, Paragraph, SummaryMixin
from netlmi.errors import InputError
from netlmi.logs.sources import SignalSource
from netlmi.replay.bound import BoundSummary
from netlmi.replay.consistency import SensorConsistency, iter_consistency_blocks
from netlmi.replay.hints import ABOVE_BOUND
from netlmi.replay.loss import CertificateLoss
from netlmi.replay.output import summary
from netlmi.replay.output.trace import Trace
from netlmi.replay.score import ReferenceScore
from netlmi.replay.status import FaultRecord
from netlmi.runtime.faults import INCONSISTENT
from netlmi.runtime.signals.gate import describe_gate_assumption

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ReplayResult(SummaryMixin):
    """The estimates of `netlmi.replay`, with their status and statistics.

    From `healthy_at_end` on, the attributes are the keys of `netlmi run --json`.

    Attributes
    ----------
    estimates : dict of str to ndarray
        Each column of the CSV, with an entry for each period; `pandas.DataFrame` takes it as it is.
        The flags are booleans. Dates are `datetime64`, or a `pandas.DatetimeIndex` if they have a
        timezone, and times of day are `timedelta64` since midnight. The dict is empty if
        `keep_estimates` was false.
    bank : Bank or None
        The bank that ran; None for a stochastic filter and for the smoother.
    online : bool
        Whether the gains were computed in each period.
    gate : float or None
        The width of the gate, if there was one.
    healthy_at_end : bool
        Whether the last period was healthy.
    estimator : str
        The estimator's name.
    rows : int
        The number of samples and values of known inputs that were read.
    start : str
        The log's time of t = 0.
    periods : int
        The number of steps that were run.
    healthy_periods : int
        The number of periods in which every assumption that the runtime checks held. It is 0 for
        a filter, which has no status.
    faults : list of FaultRecord
        Each fault, with its sensor and its duration.
    certified_periods : int
        The number of certified periods.
    uncertified_from : int or None
        The first uncertified period, as in the column `period`.
    certificate_loss : CertificateLoss or None
        The cause of the loss, and the spec values that would have prevented it.
    counters : dict of str to int
        The number of samples with each outcome.
    sensor_counters : dict of str to dict, or None
        The predictor's counters for each sensor; None for a filter.
    bounds : dict of str to float
        The bank's "rms" and "std", as far as they hold for this run.
    error_bound : dict of str to BoundSummary
        The statistics of each output's error bound. It is empty if no initial error is set.
    error : ReferenceScore or None
        The error against the reference, if there was one.
    innovations : dict of str to SensorConsistency
        The consistency test of each sensor. It is empty for a filter that ignores the stamps.
    advice : dict of str to str
        A hint for each finding of that test, a "wrong unit", or an error "above the bound".
    sources : dict of str to SignalSource
        The columns that gave each sensor's and known input's values and stamps.
    origin : (float, float, float) or None
        The latitude, longitude and altitude from which east, north and up count, if any do.
    """

    estimates: dict[str, NDArray[Any]]
    bank: Bank | None
    online: bool
    gate: float | None
    healthy_at_end: bool
    estimator: str
    rows: int
    start: str
    periods: int
    healthy_periods: int
    faults: list[FaultRecord]
    certified_periods: int
    uncertified_from: int | None
    certificate_loss: CertificateLoss | None
    counters: dict[str, int]
    sensor_counters: dict[str, dict[str, int]] | None
    bounds: dict[str, float]
    error_bound: dict[str, BoundSummary]
    error: ReferenceScore | None
    innovations: dict[str, SensorConsistency]
    advice: dict[str, str]
    sources: dict[str, SignalSource]
    origin: tuple[float, float, float] | None
    _trace: Trace | None = None
    _has_health_column: bool = False

    @property
    def certified(self) -> bool:
        """Whether every period was certified."""
        return self.uncertified_from is None

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates as a table.

        Returns
        -------
        pandas.DataFrame
            The columns of `estimates`, indexed by `period`.

        Raises
        ------
        InputError
            If the replay ran with `keep_estimates=False`.
        """
        import pandas as pd

        if not self.estimates:
            raise InputError("to_frame needs a replay with keep_estimates=True.")
        return pd.DataFrame(self.estimates).set_index("period")

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Plot each output's estimate with its samples, reference, bounds and status.

        Parameters
        ----------
        path : path, optional
            A .png, .svg or .pdf file in which to save the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs the extra `plot`.

        Raises
        ------
        InputError
            If the replay ran with `keep_estimates=False` and without `plot`.
        """
        if self._trace is None:
            raise InputError("plot needs a replay with keep_estimates=True.")
        import_extra("matplotlib", "plot")
        from netlmi.replay.output.plot import plot_trace

        return plot_trace(self._trace, path)

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        rows: summary.Rows = [
            ("estimator", self.estimator),
            ("periods", f"{self.periods:,} from the start {self.start}; {self.rows:,} rows"),
            *summary.list_source_rows(self.sources, self.origin),
            ("healthy", self._describe_health()),
            *summary.list_fault_rows(self.faults, self.innovations),
            ("certified", self._describe_certificate()),
            *summary.list_loss_rows(self.certificate_loss),
            *summary.list_sample_rows(self.counters, self.sensor_counters),
        ]
        if self.error:
            bounds = get_designed_bounds(self.bank, self.online)
            rows += summary.list_error_rows(self.error, bounds, is_certified=self.certified)
            if not (bounds or self.error_bound):
                rows.append(("bound", "none for this estimator"))
        yield Fields(rows + summary.list_error_bound_rows(self.error_bound))
        if self.faults:
            column_hint = f"{format_option('health', True)} writes that column."
            if self._has_health_column:
                column_hint = "Its column is `healthy`."
            yield Paragraph(f"Rely on an estimate only while it is healthy. {column_hint}")
        if self.gate is not None:
            yield Paragraph(describe_gate_assumption(self.gate))
        yield from iter_consistency_blocks(self.innovations, self.advice, self._collect_caveats())

    def _describe_health(self) -> str:
        if self.bank is None:
            return "unknown: only the predictor checks its assumptions"
        if not self.faults:
            return "yes"
        if not self.healthy_periods:
            return f"in none of the {self.periods:,} periods"
        ending = "and at the end" if self.healthy_at_end else "but not at the end"
        return f"in {summary.format_period_count(self.healthy_periods, self.periods)}, {ending}"

    def _describe_certificate(self) -> str:
        if self.bank is None:
            return "no: only the predictor has a certificate"
        if self.certified:
            return "yes"
        if not self.online:
            return f"no, from period {self.uncertified_from} on"
        if self.bank.std is None:
            return "no: online, only a bank with the criterion variance has a certificate"
        uncertified_count = self.periods - self.certified_periods
        return f"no, in {uncertified_count:,} of the periods; the first is {self.uncertified_from}"

    def _collect_caveats(self) -> dict[str, str]:
        """Return, by sensor, evidence of a problem that the consistency test cannot detect.

        That test covers only segments of the log, and no error that all sensors share.
        """
        caveats = {}
        if ABOVE_BOUND in self.advice:
            caveats = dict.fromkeys(self.innovations, "no finding, but the error is too large")
        for fault in self.faults:
            if fault.kind == INCONSISTENT and fault.sensor:
                caveats[fault.sensor] = "no finding overall, but inconsistent at times"
        return caveats


def get_designed_bounds(bank: Bank | None, online: bool) -> dict[str, float]:
    """Return the bounds of `bank` in a certified run. `rms` does not hold with `online` gains."""
    bounds: dict[str, float] = {}
    if bank is None or not bank.certificate.traits.rms_is_bound:
        return bounds
    if bank.std is not None:
        bounds["std"] = bank.std
    if bank.has_rms and not online:
        bounds["rms"] = bank.rms
    return bounds
