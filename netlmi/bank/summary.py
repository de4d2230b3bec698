"""The summary of a bank: its metrics, and one line on the meaning of each bound."""

import math
from collections.abc import Mapping, Sequence

from netlmi.bank.assumptions import format_design_ranges, list_unobservable_states
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.links import compute_mean_time_between_outages, list_loss_limits
from netlmi.bank.record import Record
from netlmi.core.formatting import format_duration, format_lower_bound, format_upper_bound
from netlmi.core.summary import BulletList

_MAX_LISTED_ITEMS = 3
_MAX_FULL_LISTS = 3  # A summary with more lists shows one item of each, to stay short.


def list_bound_fields(
    rms: float, std: float | None, guaranteed: bool, note: str = ""
) -> list[tuple[str, object]]:
    """Return a labelled row for `std` unless it is None, and for `rms` unless it is infinite.

    `guaranteed` says whether `rms` is a bound. `note` is appended to each row's qualifier.
    """
    rows: list[tuple[str, object]] = []
    if std is not None:
        rows.append(
            ("std", f"{format_upper_bound(std)} (in every period, for white signals{note})")
        )
    if math.isfinite(rms):
        qualifier = "guaranteed" if guaranteed else "published index, not a bound"
        rows.append(("rms", f"{format_upper_bound(rms)} ({qualifier}{note})"))
    return rows


def list_summary_fields(
    bank: Record,
    tolerance_fractions: Mapping[str, float] | None = None,
    max_items: int | None = _MAX_LISTED_ITEMS,
) -> list[tuple[str, object]]:
    """Return the labelled rows of the summary of `bank`.

    `tolerance_fractions` holds each parameter's fraction of `rms`, if the caller has computed it.
    A row lists at most `max_items` outputs, parameters or states; None lists all.
    """
    output_stds = [
        f"{name} {format_upper_bound(std)}" for name, std in (bank.output_std or {}).items()
    ]
    design_ranges = format_design_ranges(bank.scheduling) if bank.scheduling else []
    loss_limits = [
        f"{limit.sensors[0]} {limit.max_lost}" for limit in list_loss_limits(bank) if limit.link
    ]
    unobservable_states = list_unobservable_states(bank)
    deadbands = _format_deadbands(bank)
    lists = (
        bank.tolerances,
        design_ranges,
        loss_limits,
        deadbands,
        output_stds[1:],
        unobservable_states,
    )
    if max_items and sum(map(bool, lists)) > _MAX_FULL_LISTS:
        max_items = 1
    rows = [
        ("name", bank.name),
        *list_bound_fields(bank.rms, bank.std, bank.guaranteed),
        ("tolerances", _format_tolerances(bank, tolerance_fractions, max_items)),
        ("design range", _join_items(design_ranges, max_items)),
        ("max lost", _join_items(loss_limits, max_items)),
        ("deadband", _join_items(deadbands, max_items)),
        ("output std", _join_items(output_stds, max_items) if len(output_stds) > 1 else ""),
        ("lower bound", _format_lower_bound(bank)),
        ("settling", _format_settling(bank)),
        _get_size_field(bank),
        ("gains", bank.design.describe_gains()),
        ("lyapunov", bank.design.describe_lyapunov()),
        ("structure", f"{bank.model.structure}, {len(bank.model.A)} states"),
        ("unobservable", _join_items(unobservable_states, max_items)),
        ("solver", bank.certificate.solver),
    ]
    return [(label, value) for label, value in rows if value]


def explain_bounds(bank: Record, title: str = "") -> BulletList:
    """Return one line on the meaning of each bound of `bank`.

    `title` must refer to the assumptions. The default refers to `netlmi inspect`.
    """
    lines = []
    if bank.std is not None:
        scope = "" if bank.tolerances is None else ", excluding tolerances"
        lines.append(f"std bounds the output error's standard deviation after start-up{scope}.")
    if bank.guaranteed:
        lines.append("rms bounds the output error's long-run RMS, even for biased signals.")
    elif bank.has_rms:
        lines.append("The error is stable, but it can exceed rms: a tuning index, not a bound.")
    seconds = compute_mean_time_between_outages(bank)
    if seconds is not None and seconds < math.inf:
        lines.append(f"Outages suspend this, every {format_duration(seconds)} on average.")
    return BulletList(title or "Under the assumptions that `netlmi inspect` lists:", lines)


def _format_deadbands(bank: Record) -> list[str]:
    if bank.deadbands is None:
        return []
    rules = zip(bank.model.sensors, bank.deadbands.width, bank.deadbands.interval, strict=True)
    return [f"{name} {width:g}" for name, width, interval in rules if interval]


def _format_tolerances(
    bank: Record, fractions: Mapping[str, float] | None, max_items: int | None
) -> str:
    if bank.tolerances is None:
        return ""
    if not fractions:
        names = _join_items(bank.tolerances.parameters, max_items)
        return names if bank.has_rms else f"{names} (only the runtime's error_bound covers them)"
    largest_first = sorted(fractions, key=lambda name: -fractions[name])
    items = [f"{name} {fractions[name]:.1%}" for name in largest_first]
    return f"{_join_items(items, max_items)} of rms"


def _format_lower_bound(bank: Record) -> str:
    text = format_lower_bound(bank.lower_bound)
    if bank.optimality_gap:
        text += f" ({bank.certificate.traits.objective} is {bank.optimality_gap:.3%} above)"
    return text


def _format_settling(bank: Record) -> str:
    if not bank.settling_periods:
        return ""
    return f"hundredfold within {bank.settling_periods:,} periods"


def _get_size_field(bank: Record) -> tuple[str, str]:
    match bank.design:
        case GraphDesign(schedule=schedule):
            return "scenarios", f"{schedule.scenarios:,}"
        case HorizonDesign(horizon=horizon):
            return "horizon", f"{horizon.delay:,} periods"


def _join_items(items: Sequence[str], max_items: int | None) -> str:
    """Join the first `max_items` of `items` with commas, and count the omitted ones."""
    listed_items = items[:max_items]
    omitted_count = len(items) - len(listed_items)
    return ", ".join(listed_items) + (f" (+{omitted_count} more)" if omitted_count else "")
