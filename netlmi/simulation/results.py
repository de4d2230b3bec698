"""The result of `simulate`, with its summary."""

from __future__ import annotations  # keeps signatures usable without pandas and matplotlib

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, override

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.model import Model
from netlmi.core.formatting import format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.core.summary import Block, Fields, Paragraph, SummaryMixin, Table
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.error_bound import ErrorBoundRun
from netlmi.simulation.formatting import (
    CRITERION_BY_SIGNALS,
    ESTIMATOR_LABELS,
    MEASURES,
    describe_envelope,
    describe_envelope_status,
    describe_excitation,
    describe_parameters,
    describe_scheduling,
    format_bound,
    format_fraction,
    format_measure,
    format_number,
)
from netlmi.simulation.links import LinkRun
from netlmi.simulation.metrics import Errors, PlantRun
from netlmi.simulation.plots import plot_simulation
from netlmi.simulation.scheduling import list_undesigned_variables
from netlmi.simulation.true_plant.model import compute_corner_periods

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_LISTED_COUNTERS = ("received", "applied", "superseded", "too_old")
_MAX_LISTED_CORNERS = 8


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulation(SummaryMixin):
    """The result of `simulate`. Its `repr` and its notebook display are its `summary()`.

    Attributes
    ----------
    bank : Bank
        The simulated bank.
    periods : int
        The length of the run.
    seed : int
        As passed to `simulate`.
    conditions : Conditions
        The other settings as attributes, with the defaults filled in.
    errors : dict of str to Errors or None
        The errors of "bank" and of each baseline, for the signals of `conditions`. None means
        that the estimator diverges.
    counters : dict of str to int
        The counters of `netlmi.runtime.Predictor` at the end of the run.
    standard_error : float or None
        The estimated relative standard error of `output_rms`, for the estimator where it is
        largest. None for fewer than 1,000 periods. It misses events that the run never had.
    biased_errors : dict of str to Errors or None, or None
        Like `errors`, for biased signals on the same traffic. None if `signals`, `cycle`,
        `parameters` or `corners` was given.
    biased_periods : int or None
        The number of periods that `biased_errors` covers.
    error_bound : ErrorBoundRun or None
        With ``error_bound=True``: the runtime's `bounds`, the output `errors` and `healthy`, as
        arrays with a row for each period.
    plant : PlantRun or None
        The true plant, if `parameters` or `corners` made it differ from the model.
    corners : tuple of PlantRun
        With `corners`: the shorter run at each corner. The other fields describe the worst corner.
    links : LinkRun or None
        With the traffic "links": the mean error, and how often the error exceeded the bound.
    sent_fractions : dict of str to float
        For each sensor that has a deadband: the fraction of its samples that it sent.
    """

    bank: Bank = field(compare=False)
    periods: int
    seed: int
    conditions: Conditions
    errors: dict[str, Errors | None]
    counters: dict[str, int]
    standard_error: float | None = None
    biased_errors: dict[str, Errors | None] | None = None
    biased_periods: int | None = None
    error_bound: ErrorBoundRun | None = field(default=None, compare=False)
    plant: PlantRun | None = None
    corners: tuple[PlantRun, ...] = ()
    links: LinkRun | None = None
    sent_fractions: dict[str, float] = field(default_factory=dict)

    @property
    def left_designed_set(self) -> int:
        """How often the run left the designed traffic. The bound applies only if this is 0."""
        return self.counters["missed_deadlines"]

    @property
    def errors_by_signals(self) -> dict[str, dict[str, Errors | None]]:
        """`errors` and any `biased_errors`, by the kind of signal."""
        errors_by_signals = {self.conditions.signals: self.errors}
        if self.biased_errors is not None:
            errors_by_signals["biased"] = self.biased_errors
        return errors_by_signals

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the RMS errors.

        Returns
        -------
        pandas.DataFrame
            Its index has the levels `signals` and `estimator`. Its columns are the scalar fields
            of `Errors`, followed by "output NAME" and "state NAME" for each signal. The row of a
            diverging estimator is infinite.
        """
        import pandas as pd

        model = self.bank.model
        columns = [
            *MEASURES,
            *(f"output {name}" for name in model.outputs),
            *(f"state {name}" for name in model.states),
        ]
        rows = {}
        for kind, errors_by_name in self.errors_by_signals.items():
            for name, errors in errors_by_name.items():
                if errors is None:
                    rows[kind, name] = [math.inf] * len(columns)
                else:
                    scalars = [getattr(errors, measure) for measure in MEASURES]
                    rows[kind, name] = [*scalars, *errors.outputs.values(), *errors.states.values()]
        index = pd.MultiIndex.from_tuples(list(rows), names=["signals", "estimator"])
        return pd.DataFrame(list(rows.values()), index=index, columns=columns, dtype=float)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw each estimator's RMS output error as a bar, with a panel for each kind of signal.

        Parameters
        ----------
        path : str or path-like, optional
            A .png, .svg or .pdf file to save the figure to.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. All its bars have the same scale.
        """
        return plot_simulation(self.errors_by_signals, path)

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield _build_settings_fields(self)
        if self.biased_errors is not None:
            yield _build_comparison_table(self)
            yield Paragraph(describe_criterion_choice(self))
        yield _build_error_table(self)
        yield from iter_link_blocks(self)
        if self.error_bound:
            yield from _iter_error_bound_blocks(self.bank.model, self.error_bound)
        if self.corners:
            yield _build_corner_table(self)
        yield Paragraph(" ".join(_iter_notes(self)))


def describe_criterion_choice(run: Simulation) -> str:
    """Explain what the bank's criterion optimises, and when to choose the other criterion."""
    bank = run.bank
    use_variance = f"design with {format_option('criterion', 'variance')}"
    use_guaranteed = f"design with {format_option('criterion', 'guaranteed')}"
    if bank.std is not None:
        objective = "This bank minimises the error for white signals."
        hint = f"If your sensors or disturbances may be biased, {use_guaranteed}"
        if bank.design.stores_gains:
            hint += ", or limit the worst case with the spec key max_rms"
    elif bank.guaranteed:
        objective = (
            "This bank minimises the error for the worst signals, which include biases. "
            "That costs accuracy on white signals, where a simpler filter can do better."
        )
        hint = f"If your noises and disturbances are close to white, {use_variance}"
        if bank.deadbands is not None and bank.deadbands.width.any():
            hint = "A deadband's error is not white, so the criterion variance is unavailable"
        elif bank.design.stores_gains:
            hint += ". The spec key max_rms: 120% then keeps rms within 20% of its minimum"
    else:
        objective = "This bank minimises the published index, which does not limit the error."
        hint = f"For white signals {use_variance}, and otherwise {use_guaranteed}"
    return " ".join(filter(None, [objective, _describe_error_ratios(run), f"{hint}."]))


def describe_missed_deadlines(run: Simulation) -> str:
    """Describe how often `run` left the designed traffic."""
    count = run.left_designed_set
    frequency = {0: "never", 1: "once"}.get(count, f"{count:,} times")
    return f"{frequency} in {run.counters['updates']:,} updates"


def iter_link_blocks(run: Simulation) -> Iterator[Block]:
    """Yield the statistics of a run over the statistical links, and what they compare."""
    if (links := run.links) is None:
        return
    name = "rms" if run.bank.std is None else "std"
    fields = {"mean error": f"{format_number(links.mean_error)}, of the outputs' norm"}
    notes = []
    if links.std_above_bound is not None:
        fields["std above the bound"] = (
            f"in {format_fraction(links.std_above_bound)} of the periods"
        )
        notes.append(
            '"std above the bound" compares the standard deviation of the error, for white '
            "signals and the traffic so far, with the bank's std. It measures the outages' effect."
        )
    if links.error_above_bound is not None:
        fraction = format_fraction(links.error_above_bound)
        fields["error above the bound"] = f"in {fraction} of the periods"
        notes.append(
            '"error above the bound" compares the norm of each period\'s output error with the '
            f"bank's {name}. That bound limits a mean square, so single errors can exceed it "
            "without any outage."
        )
    yield Fields(list(fields.items()))
    yield Paragraph(" ".join(notes))


def _describe_error_ratios(run: Simulation) -> str:
    """Compare the bank's output error with the Kalman filter's. Return "" if that is undefined."""
    if run.bank.design.runs_kalman_filter:
        return ""
    ratios = []
    for errors in run.errors_by_signals.values():
        bank_errors, kalman_errors = errors["bank"], errors.get("kalman")
        if not (bank_errors and kalman_errors and kalman_errors.output_rms):
            return ""
        ratios.append(bank_errors.output_rms / kalman_errors.output_rms)
    return (
        f"Its error is {ratios[0]:.2f} times the Kalman filter's on white signals, "
        f"and {ratios[1]:.2f} times on these biases."
    )


def _build_settings_fields(run: Simulation) -> Fields:
    bank = run.bank
    fields = {"name": bank.name}
    if bank.guaranteed:
        fields["bound"] = f"{format_upper_bound(bank.rms)}, on the outputs over all periods"
    elif bank.has_rms:
        fields["index"] = f"{format_upper_bound(bank.rms)} (published index, not a bound)"
    if bank.std is not None:
        fields["std"] = f"{format_upper_bound(bank.std)}, in every period, for white signals"
        if bank.tolerances is not None:
            fields["std"] += " and the exact model"
    fields["run"] = f"{run.periods:,} periods, seed {run.seed}"
    fields["signals"] = run.conditions.describe_signals()
    if run.biased_periods is not None:
        fields["signals"] += ", and biased (constant, with random signs)"
        if run.biased_periods != run.periods:
            fields["run"] += f"; the first {run.biased_periods:,} for biased signals"
    if run.standard_error is not None:
        fields["standard error"] = f"about {run.standard_error:.1%} of the output RMS"
    fields["traffic"] = run.conditions.describe_traffic(bank)
    if bank.scheduling is not None:
        fields["scheduling"] = describe_scheduling(bank, run.conditions.scheduling)
    if run.sent_fractions:
        fields["sent on change"] = ", ".join(
            f"{format_fraction(fraction)} of the samples of {name}"
            for name, fraction in run.sent_fractions.items()
        )
    fields["left the designed traffic"] = describe_missed_deadlines(run)
    if run.conditions.traffic != "uniform":
        counts = [f"{run.counters[key]:,} {key.replace('_', ' ')}" for key in _LISTED_COUNTERS]
        fields["samples"] = ", ".join(counts)
    if run.plant:
        suffix = f", the worst of {len(run.corners)} corners" if run.corners else ""
        fields["true plant"] = describe_parameters(run.plant) + suffix
        if run.plant.steered or bank.model.inputs:
            fields["driven by"] = describe_excitation(run.plant)
        fields["envelope"] = describe_envelope(run.plant)
    return Fields(list(fields.items()))


def _build_comparison_table(run: Simulation) -> Table:
    """Tabulate the output RMS with a row for each estimator and a column for each signal kind."""
    columns = run.errors_by_signals
    rows = [
        [
            ESTIMATOR_LABELS[name],
            *(format_measure(errors[name], "output_rms") for errors in columns.values()),
        ]
        for name in run.errors
    ]
    rows.append(["suitable criterion", *(CRITERION_BY_SIGNALS[kind] for kind in columns)])
    return Table(["RMS output error", *(f"{kind} signals" for kind in columns)], rows)


def _build_error_table(run: Simulation) -> Table:
    """Tabulate `run.errors` with a column for each estimator, omitting redundant rows."""
    model = run.bank.model
    columns = run.errors.values()
    rows = [
        [label, *(format_measure(errors, field) for errors in columns)]
        for field, label in MEASURES.items()
    ]
    if len(model.outputs) > 1 and not _are_outputs_states(model):
        for name in model.outputs:
            values = [errors.outputs[name] if errors else None for errors in columns]
            rows.append([f"output {name}", *map(format_number, values)])
    if len(model.states) > 1:
        for name in model.states:
            values = [errors.states[name] if errors else None for errors in columns]
            rows.append([f"state {name}", *map(format_number, values)])
    title = f"RMS error, {run.conditions.signals} signals"
    return Table([title, *(ESTIMATOR_LABELS[name] for name in run.errors)], rows)


def _are_outputs_states(model: Model) -> bool:
    return model.outputs == model.states and np.array_equal(model.Cy, np.eye(*model.Cy.shape))


def _iter_error_bound_blocks(model: Model, run: ErrorBoundRun) -> Iterator[Block]:
    columns = (map(format_bound, run.compute_percentile(percent).tolist()) for percent in (50, 100))
    rows = list(zip(model.outputs, *columns, strict=True))
    yield Table([f"error bound, {len(run.bounds):,} periods", "median", "largest"], rows)
    yield Fields([("healthy", f"in {run.healthy.sum():,} of these periods")])


def _build_corner_table(run: Simulation) -> Table:
    periods = compute_corner_periods(run.periods, len(run.corners))
    rows = [
        [
            describe_parameters(corner),
            "diverges" if corner.output_rms is None else format_number(corner.output_rms),
            describe_envelope_status(corner),
        ]
        for corner in run.corners[:_MAX_LISTED_CORNERS]
    ]
    title = "worst corners" if len(rows) < len(run.corners) else "corners"
    return Table([f"{title}, {periods:,} periods each", "RMS error", "envelope"], rows)


def _exceeds_bound_by_chance(run: Simulation) -> bool:
    errors, bank = run.errors["bank"], run.bank
    if not (errors and bank.guaranteed and run.standard_error) or run.left_designed_set:
        return False
    return bank.rms < errors.output_rms < bank.rms * (1 + 3 * run.standard_error)


def _iter_notes(run: Simulation) -> Iterator[str]:
    """Yield a sentence for each violated assumption, and for a diverging baseline."""
    if run.left_designed_set and run.bank.certificate.traits.rms_is_bound:
        if run.conditions.traffic == "links":
            yield "This run includes outages, and the bound applies only between them."
        else:
            yield "This run left the designed traffic, so the bound does not apply to it."
    if _exceeds_bound_by_chance(run):
        yield (
            "The simulated RMS exceeds the bound by less than three standard errors. The bound is "
            "on the long-run RMS, and a finite run's signals do not have exactly their stated RMS."
        )
    if run.sent_fractions and run.conditions.loss:
        yield "A deadband sensor's lost message looks like silence, which invalidates the bound."
    for name in list_undesigned_variables(run.bank, run.conditions.scheduling):
        yield f"{name} is outside its design_range, so the bound does not apply to this run."
    if run.plant and not run.plant.within_tolerances:
        yield "This plant is outside the tolerances, so the bound does not apply to it."
    if run.plant and not run.plant.kept_envelope:
        yield "This run exceeded the envelope, so the bound does not apply to it."
    if run.bank.tolerances is not None and not run.plant:
        yield (
            f"The plant was the exact model; {format_option('corners', True)} simulates the "
            "corners of the tolerances."
        )
    if run.errors["bank"] and "ignores_delays" in run.errors and not run.errors["ignores_delays"]:
        yield (
            "The filter that ignores delays diverges because this plant's motion during a delay "
            "grows without limit."
        )
