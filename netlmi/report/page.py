"""The report: one self-contained HTML page about a bank."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netlmi import __version__
from netlmi.bank.data import Bank
from netlmi.bank.links import compute_mean_time_between_outages, list_loss_limits
from netlmi.bank.summary import explain_bounds
from netlmi.certificate import verify
from netlmi.certificate.claims import compute_rms_contributions
from netlmi.certificate.contributions import compute_tolerance_fractions
from netlmi.certificate.dissipation import compute_edge_ratios
from netlmi.core.atomic import replace_atomically
from netlmi.core.extras import import_extra
from netlmi.core.formatting import format_upper_bound
from netlmi.errors import InputError
from netlmi.report import plots, series
from netlmi.report.error_bound import build_error_bound_context, parse_limits
from netlmi.simulation import Simulation, WorstCase, formatting, simulate, worst_case
from netlmi.simulation.conditions import has_statistical_links, require_bank
from netlmi.simulation.results import describe_missed_deadlines, iter_link_blocks
from netlmi.simulation.search.api import HORIZON_TRIES, rank_scenarios
from netlmi.simulation.search.descriptions import describe_edge_cycle, format_packet_name

DEFAULT_PERIODS = 30_000
DEFAULT_STANDARD_ERROR = 0.05
_DEFAULT_ERROR_BOUND_PERIODS = 3000
_GRAPH_TRIES = 300  # of the worst-case search
_OTHER_CONDITIONS = [  # (traffic, signals), in addition to the default simulation
    ("uniform", "sinusoidal"),
    ("loss", "white"),
    ("bursty", "white"),
]
_MAX_LISTED_SCENARIOS = 6
_TIGHTNESS_TOLERANCE = (
    0.01  # a scenario is tight if its ratio is within this fraction of the maximum
)


@dataclass(frozen=True)
class _Metric:
    """A headline error metric, which the page shows with a bar."""

    title: str
    value: float
    text: str  # the formatted value
    note: str
    colour: str  # a class in report.css


@dataclass(frozen=True)
class _Source:
    """A noise or a disturbance, with its fraction of the squared bound."""

    name: str
    kind: str
    rms: float
    fraction: float


@dataclass(frozen=True)
class _LimitingScenario:
    """A scenario in which the certificate's inequality is tight."""

    description: str
    slack: float
    error: float  # when the scenario repeats with its worst-case signals


@dataclass(frozen=True)
class _Packet:
    """The timing limits of one packet of a horizon bank, in periods."""

    name: str
    min_delay: int
    max_delay: int
    limit: int  # on the spacing of its timestamps; 0 for none


@dataclass(frozen=True)
class _Tolerance:
    """A parameter's range, with its fraction of `rms` if the bank has that bound."""

    name: str
    low: float
    high: float
    fraction: float | None


def write_report(
    bank: Bank,
    path: str | PathLike[str],
    *,
    periods: int | None = None,
    seed: int = 0,
    limit: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> None:
    """Verify a bank, simulate it, search for its worst case, and write one HTML page.

    The page has no scripts or remote assets. On any error, an existing file is left unchanged.

    Parameters
    ----------
    bank : Bank
        The estimator to report on.
    path : str or path-like
        The HTML file to write.
    periods : int, optional
        The length of each simulation; at most 10,000 for those of the error bound. By default
        those have 3,000 periods, and the others up to 30,000, for a standard error of about 5%.
    seed : int, default 0
        The same seed gives the same page.
    limit : float or sequence of float, optional
        Report how often the runtime's `error_bound` is below this limit: one number, or one for
        each output. The bound's percentiles are always reported.
    progress : callable, optional
        Called periodically with a status message.

    Raises
    ------
    VerificationError
        If the bank's certificate fails.
    InputError
        If an argument is out of range, or matplotlib is missing.

    Examples
    --------
    >>> import netlmi
    >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
    >>> netlmi.write_report(bank, "example1.html", periods=500)
    """
    require_bank(bank)
    limits = parse_limits(limit, bank.model.outputs)
    import_extra("matplotlib", "plot")
    verify(bank)
    progress = progress or (lambda _: None)
    context = _build_certificate_context(bank) | _build_simulation_context(
        bank, periods, seed, progress
    )
    progress("simulating the error bound")
    context["error_bound"] = build_error_bound_context(
        bank, limits, periods=periods or _DEFAULT_ERROR_BOUND_PERIODS, seed=seed
    )
    page = _render_page(bank, context)
    with replace_atomically(path) as temporary_path:
        temporary_path.write_text(page, encoding="utf-8", newline="\n")


def _render_page(bank: Bank, context: dict[str, Any]) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("netlmi.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        format_upper_bound=format_upper_bound,
        format_number=formatting.format_number,
        format_measure=formatting.format_measure,
        describe_missed_deadlines=describe_missed_deadlines,
        format_fraction=formatting.format_fraction,
        format_packet_name=format_packet_name,
        describe_parameters=formatting.describe_parameters,
        describe_excitation=formatting.describe_excitation,
        describe_envelope=formatting.describe_envelope,
    )
    return environment.get_template("report.html.j2").render(
        context,
        bank=bank,
        model=bank.model,
        estimator_labels=formatting.ESTIMATOR_LABELS,
        version=__version__,
    )


def _build_certificate_context(bank: Bank) -> dict[str, Any]:
    """Return the template variables that describe the certificate of `bank`."""
    return {
        "bound_explanation": explain_bounds(bank, title="Under the assumptions below:"),
        "sources": _list_sources(bank) if bank.has_rms else [],
        "tolerances": _list_tolerances(bank),
        "loss_limits": [limit for limit in list_loss_limits(bank) if limit.link],
        "mean_time_between_outages": compute_mean_time_between_outages(bank),
        **(
            _build_graph_context(bank) if bank.design.stores_gains else _build_horizon_context(bank)
        ),
    }


def _build_graph_context(bank: Bank) -> dict[str, Any]:
    ratios = compute_edge_ratios(bank)
    is_tight = ratios > ratios.max() * (1 - _TIGHTNESS_TOLERANCE)
    limiting_scenarios = [
        _LimitingScenario(
            description=describe_edge_cycle(bank, np.array([edge]))[0],
            slack=1 - ratios[edge],
            error=error,
        )
        for edge, error in rank_scenarios(bank, ratios, is_candidate=is_tight)[
            :_MAX_LISTED_SCENARIOS
        ]
    ]
    return {
        "limiting_scenarios": limiting_scenarios,
        "tightness_tolerance": _TIGHTNESS_TOLERANCE,
        "tight_count": len(np.unique(bank.graph_design.schedule.scenario[is_tight])),
        "gains_svg": plots.plot_gains(bank, series.compute_gain_norms(bank)),
    }


def _build_horizon_context(bank: Bank) -> dict[str, Any]:
    limits = bank.horizon_design.horizon.limit
    packets = []
    for sensors, limit in zip(bank.schedule.packet_sensors, limits, strict=True):
        delays = np.flatnonzero(bank.schedule.delays[sensors[0]]).tolist()
        name = format_packet_name([bank.model.sensors[i] for i in sensors.tolist()])
        packets.append(_Packet(name, delays[0], delays[-1], limit=int(limit)))
    if bank.variance is not None:  # the Kalman filter's gains depend on all past traffic
        return {"packets": packets, "gains_svg": None}
    return {
        "packets": packets,
        "gains_svg": plots.plot_timer_gains(series.compute_timer_gain_norms(bank)),
    }


def _list_tolerances(bank: Bank) -> list[_Tolerance]:
    """List the toleranced parameters of `bank`, by descending fraction of `rms`."""
    if bank.tolerances is None:
        return []
    fractions = compute_tolerance_fractions(bank)
    ranges = zip(bank.tolerances.parameters, bank.tolerances.ranges.tolist(), strict=True)
    tolerances = [_Tolerance(name, low, high, fractions.get(name)) for name, (low, high) in ranges]
    return sorted(tolerances, key=lambda tolerance: -(tolerance.fraction or 0))


def _list_sources(bank: Bank) -> list[_Source]:
    """List the noises and disturbances of `bank`, by descending fraction of the squared bound."""
    model = bank.robust_model
    terms = compute_rms_contributions(bank)
    total = sum(term for _, term in terms) or 1
    kinds = ["sensor noise"] * len(model.sensors) + ["disturbance"] * len(bank.model.disturbances)
    kinds += ["model error"] * (len(terms) - len(kinds))
    rms_values = [*model.noise_rms, *model.disturbance_rms]
    sources = [
        _Source(name, kind, rms, fraction=term / total)
        for (name, term), kind, rms in zip(terms, kinds, rms_values, strict=True)
    ]
    return sorted(sources, key=lambda source: -source.fraction)


def _build_metric_rows(run: Simulation, worst: WorstCase) -> list[list[_Metric]]:
    """Return a row for each bound: the bound, the worst case found, and a simulated error."""
    bank = run.bank
    scope = ", for the exact model" if bank.tolerances else ""

    def build_bound(title: str, value: float, note: str) -> _Metric:
        return _Metric(title, value, format_upper_bound(value), note, "blue")

    def build_worst(title: str, value: float, note: str) -> _Metric:
        note += scope if worst.is_attainable else f"{scope}; a deadband sensor may not attain it"
        return _Metric(title, value, formatting.format_number(value), note, "orange")

    def build_simulated(title: str, signals: str) -> _Metric:
        errors = run.errors_by_signals[signals]["bank"]
        text = formatting.format_measure(errors, "output_rms")
        note = f"simulated output RMS with random designed traffic{scope}"
        return _Metric(title, errors.output_rms if errors else 0, text, note, "green")

    rows = []
    white_metric = build_simulated("With white signals", "white")
    if bank.std is not None and worst.std is not None:
        bound_note = f"on the standard deviation, for all designed traffic and white signals{scope}"
        worst_note = "standard deviation with a worst-case schedule and white signals"
        rows.append(
            [
                build_bound("Bound in every period (std)", bank.std, bound_note),
                build_worst("Worst period found", worst.std, worst_note),
                white_metric,
            ]
        )
    if worst.rms is not None:
        title, bound_note = "Published index, not a bound", "a metric for comparing designs"
        if bank.guaranteed:
            title = "Guaranteed bound (rms)"
            bound_note = "on the long-run RMS, for all designed traffic and signals of any spectrum"
        worst_note = "output RMS with a worst-case schedule and worst-case signals"
        rows.append(
            [
                build_bound(title, bank.rms, bound_note),
                build_worst("Worst case found", worst.rms, worst_note),
                build_simulated("With biased signals", "biased"),
            ]
        )
        if bank.std is None:
            rows[-1].append(white_metric)
    return rows


def _build_simulation_context(
    bank: Bank, periods: int | None, seed: int, progress: Callable[[str], None]
) -> dict[str, Any]:
    """Run the simulations and the worst-case search, and return their template variables."""
    progress("simulating uniform traffic with white and biased signals")
    default_run = simulate(
        bank,
        periods=DEFAULT_PERIODS if periods is None else periods,
        max_standard_error=DEFAULT_STANDARD_ERROR if periods is None else None,
        seed=seed,
        traffic="uniform",
    )
    link_periods = periods or DEFAULT_PERIODS  # outages are rare
    periods = default_run.periods
    other_runs = []
    for traffic, signals in [("links", "white")] * has_statistical_links(bank) + _OTHER_CONDITIONS:
        progress(f"simulating {traffic} traffic with {signals} signals")
        length = link_periods if traffic == "links" else periods
        other_runs.append(
            simulate(bank, periods=length, seed=seed, traffic=traffic, signals=signals)
        )
    white_errors = default_run.errors["bank"]
    if white_errors is None:
        raise InputError("the errors are too large for floating point. Change the spec's units.")
    transient = series.simulate_transient(bank, white_errors, seed)
    corner_run = None
    if bank.tolerances is not None:
        corner_run = simulate(
            bank,
            periods=periods,
            seed=seed,
            traffic="uniform",
            corners=True,
            baselines=(),
            progress=progress,
        )
    tries = _GRAPH_TRIES if bank.design.stores_gains else HORIZON_TRIES
    worst = worst_case(bank, seed=seed, tries=tries, progress=progress)
    return {
        "metric_rows": _build_metric_rows(default_run, worst),
        "default_run": default_run,
        "other_runs": other_runs,
        "link_blocks": [block for run in other_runs for block in iter_link_blocks(run)],
        "corner_run": corner_run,
        "worst": worst,
        "max_plotted_outputs": plots.MAX_PLOTTED_OUTPUTS,
        "transient": transient,
        "transient_svg": plots.plot_transient(bank, transient),
    }
