"""The labelled rows of a replay's summary."""

import math
from collections import defaultdict
from dataclasses import dataclass
from html import escape
from textwrap import indent
from typing import override

from netlmi.core.formatting import format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.core.summary import Fields
from netlmi.diagnostics.consistency import SensorConsistency
from netlmi.logs.sources import SignalSource
from netlmi.replay.bound import BoundSummary
from netlmi.replay.loss import CertificateLoss
from netlmi.replay.score import ReferenceScore
from netlmi.replay.silences import SpecChanges
from netlmi.replay.status import FaultRecord
from netlmi.runtime import faults
from netlmi.runtime.signals.counters import LOSSES

type Rows = list[tuple[str, object]]  # (label, value)

_BOUND_MEANINGS = {"std": "std in each period, for white signals", "rms": "long-run RMS"}


@dataclass(frozen=True)
class Section(Fields):
    """Labelled values that are indented under a title."""

    title: str

    @override
    def to_text(self) -> str:
        return f"{self.title}\n{indent(super().to_text(), '  ')}"

    @override
    def to_html(self) -> str:
        return f"<p>{escape(self.title)}</p>{super().to_html()}"


def list_source_rows(
    sources: dict[str, SignalSource], origin: tuple[float, float, float] | None
) -> Rows:
    """List the columns of `sources` by timestamp, the values that the log dropped, and `origin`."""
    groups: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, source in sources.items():
        stamp = source.stamp + (", which is also the arrival" * (source.stamp == source.arrival))
        groups[stamp][source.value].append(name)
    lines = []
    for stamp, names_by_value in groups.items():
        values = (f"{', '.join(names)} from {value}" for value, names in names_by_value.items())
        lines.append(f"{'; '.join(values)}; stamps from {stamp}")
    for name, source in sources.items():
        lines += [f"{name}: {n:,} dropped ({reason})" for reason, n in source.dropped.items()]
    rows = _label_first_line("columns", lines)
    if origin is not None:
        rows.append(("origin", ",".join(f"{coordinate:.12g}" for coordinate in origin)))
    return rows


def list_fault_rows(records: list[FaultRecord], innovations: dict[str, SensorConsistency]) -> Rows:
    """List each fault in `records`, with a hint and any frozen sensor in `innovations`."""
    hints = {
        faults.WRAP: "the estimate may be off by whole wraps: restart from a known state "
        f"({format_option('from_')}, {format_option('initial')})",
        faults.INPUT: "the true input may have exceeded the logged one: check its range, and "
        "`valid`",
        faults.SCHEDULING: "check the variable's unit, and its `range` and `design_range`",
    }
    rows: Rows = []
    for fault in records:
        rows.append((f"  {fault.kind}", _describe_fault(fault)))
        if names := ", ".join(_find_frozen_sensors(fault, innovations)):
            rows.append(("", f"the likely cause is not {fault.sensor}, but the frozen {names}"))
        if fault.kind in hints:
            rows.append(("", hints[fault.kind]))
    return rows


def list_loss_rows(loss: CertificateLoss | None) -> Rows:
    """List the time and the cause of `loss`, and the spec values that would have prevented it."""
    if loss is None:
        return []
    rows: Rows = [] if loss.time is None else [("  lost at", f"the time {loss.time}")]
    rows.append(("  cause", loss.cause))
    if loss.breaches > 1:
        rows.append(("", f"A limit is exceeded {loss.breaches:,} times in this run."))
    for index, changes in enumerate(loss.covered_by):
        rows.append(("  or by" if index else "  covered by", _describe_spec_changes(changes)))
    return rows


def list_sample_rows(
    counters: dict[str, int], sensor_counters: dict[str, dict[str, int]] | None
) -> Rows:
    """List the applied samples and the non-zero drop counts, by sensor if `sensor_counters` is set.

    The counters of a filter or the smoother have their own names, so all non-zero ones are listed.
    """
    if sensor_counters is None:
        names = [name for name in counters if name != "periods"]
        return [("samples", _format_nonzero_counts(counters, names) or "none")]
    rows: Rows = [("samples", f"{counters['applied']:,} of {counters['received']:,} applied")]
    for sensor, counts in sensor_counters.items():
        # The runtime counts each duplicate as superseded too.
        counts = counts | {"superseded": counts["superseded"] - counts["duplicates"]}
        if drops := _format_nonzero_counts(counts, [*LOSSES, "duplicates"]):
            rows.append((f"  {sensor}", f"dropped: {drops}"))
    if counters["overflows"]:
        rows.append(("overflows", f"{counters['overflows']:,}"))
    return rows


def list_error_rows(error: ReferenceScore, bounds: dict[str, float], *, is_certified: bool) -> Rows:
    """List the `error` against the reference, and compare it with each of the bank's `bounds`."""
    rows: Rows = [
        ("error", f"{error.rms:.4g} RMS, {error.max:.4g} at most, in {error.periods:,} periods")
    ]
    rows += [(f"  {name}", f"{rms:.4g} RMS") for name, rms in error.outputs.items()]
    for name, bound in bounds.items():
        text = f"{format_upper_bound(bound, 4)} on the {_BOUND_MEANINGS[name]}"
        if not is_certified:
            text += ", but not for this run, which left the designed traffic"
        elif error.rms > bound:
            text += "; the error is above it"
        rows.append(("bound", text))
    return rows


def list_error_bound_rows(bounds: dict[str, BoundSummary]) -> Rows:
    """List the statistics of each output's error bound in `bounds`."""
    rows: Rows = []
    if bounds:
        rows.append(("error bound", "on the RMS error in each period, whatever the traffic"))
    for name, bound in bounds.items():
        rows += _label_first_line(f"  {name}", _describe_bound(bound))
    return rows


def format_period_count(count: int, total: int) -> str:
    """Format `count` of `total` periods, with the percentage."""
    return f"{count:,} of {total:,} periods ({_format_percentage(count, total)})"


def _label_first_line(label: str, lines: list[str]) -> Rows:
    return [("" if index else label, line) for index, line in enumerate(lines)]


def _format_nonzero_counts(counts: dict[str, int], names: list[str]) -> str:
    return ", ".join(f"{counts[name]:,} {name}" for name in names if counts[name])


def _describe_fault(fault: FaultRecord) -> str:
    if fault.episodes > 1:
        duration = (
            f"{fault.periods:,} periods in {fault.episodes:,} episodes from {fault.first} to "
            f"{fault.last}, the longest of {fault.longest:,}"
        )
    elif fault.periods > 1:
        duration = f"{fault.periods:,} periods, from {fault.first} to {fault.last}"
    else:
        duration = f"period {fault.first}"
    description = f"{duration} ({faults.KINDS[fault.kind]})"
    return description if fault.sensor is None else f"{fault.sensor}: {description}"


def _find_frozen_sensors(
    fault: FaultRecord, innovations: dict[str, SensorConsistency]
) -> list[str]:
    """Return the other sensors that were frozen when `fault` began.

    A frozen sensor biases the estimate, so the runtime reports the working sensors as faulty.
    """
    frozen = {name: result.frozen for name, result in innovations.items() if result.frozen}
    if fault.kind not in (faults.INCONSISTENT, faults.REFUSED) or fault.sensor in frozen:
        return []
    return [name for name, run in frozen.items() if run.first <= fault.first <= run.last]


def _describe_spec_changes(changes: SpecChanges) -> str:
    """Format the keys of `changes`, and group the sensors that need the same value."""
    sensors_by_change = defaultdict(list)
    network_changes = []
    for key, value in changes.items():
        section, _, name = key.rpartition(".")
        if section.startswith("sensors."):
            sensors_by_change[f"`{name}: {value}`"].append(section.removeprefix("sensors."))
        else:
            network_changes.append(f"`{key}: {value}`")
    descriptions = [
        f"{change} for {', '.join(names)}" for change, names in sensors_by_change.items()
    ]
    return " and ".join([*descriptions, *network_changes])


def _describe_bound(bound: BoundSummary) -> list[str]:
    lines = [f"median {_format_bound(bound.median)}, at most {_format_bound(bound.max)}"]
    if below := bound.below_limit:
        lines.append(
            f"within {below.limit:g} in {format_period_count(below.periods, bound.periods)}; "
            f"healthy too in {_format_percentage(below.healthy_periods, bound.periods)}"
        )
    else:
        levels = (f"{_format_bound(value)} in {key}%" for key, value in bound.percentiles.items())
        lines.append(f"within {', '.join(levels)} of the periods")
    if error := bound.error:
        lines.append(
            f"error / bound: {error.rms_ratio:.3g} RMS, {error.max_ratio:.3g} at most, "
            f"above 1 in {error.exceeded:,} of {error.periods:,} periods"
        )
        if error.rms_ratio > 1:
            lines.append("the error is above it: check the model, RMS values and initial error")
    return lines


def _format_bound(bound: float) -> str:
    return format_upper_bound(bound, 3) if math.isfinite(bound) else "inf"


def _format_percentage(count: int, total: int) -> str:
    """Round down, so that 100% is shown only if `count` equals `total`."""
    return f"{10_000 * count // total / 100:g}%"
