"""The blocks of a fit's summary."""

import math
from collections.abc import Iterator
from pathlib import Path

from netlmi.bank.criteria import CRITERIA
from netlmi.core.formatting import format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.core.summary import Block, Paragraph, Table
from netlmi.diagnostics.consistency import MIN_SAMPLES, OUTLIERS, TOO_LARGE, SensorConsistency
from netlmi.fit.clocks import AMBIGUOUS_WITH_DEAD_TIME, BY_CAUSALITY, NOT_IDENTIFIABLE, ClockOffset
from netlmi.fit.dead_time import DeadTime
from netlmi.fit.estimates import (
    FROM_CONFIDENCE_LIMIT,
    FROM_LIKELIHOOD,
    FROM_REFERENCE,
    FROM_SPEC,
    NoiseEstimate,
)
from netlmi.fit.halves import CrossValidation, HeldOutScore
from netlmi.fit.rewrite import Change
from netlmi.fit.tail import TailCost
from netlmi.fit.traffic.links import LinkStatistics
from netlmi.replay.output.summary import Section
from netlmi.spec import Spec

_UNIDENTIFIABLE_TEXT = "not identifiable from this log"
_NOISE_SOURCES = {
    FROM_REFERENCE: "from the residuals against the reference",
    FROM_LIKELIHOOD: "by maximum likelihood",
    FROM_SPEC: f"unchanged, since it is {_UNIDENTIFIABLE_TEXT}",
    FROM_CONFIDENCE_LIMIT: (
        f"limited to its confidence interval, since it is {_UNIDENTIFIABLE_TEXT}"
    ),
}
_CLOCK_SOURCES = {
    NOT_IDENTIFIABLE: _UNIDENTIFIABLE_TEXT,
    AMBIGUOUS_WITH_DEAD_TIME: (
        "unchanged, since it is indistinguishable from a dead time of a known input"
    ),
    BY_CAUSALITY: f"{_UNIDENTIFIABLE_TEXT}, so the smallest delay is assumed to be 0",
}


def describe_changes(changes: list[Change], output: Path | None) -> Block:
    """List the old and the new value of `changes`, which were written to `output`."""
    action = "Fitted the spec" if output is None else f"Wrote {output}"
    if not changes:
        return Paragraph(f"{action}. Nothing had to change.")
    rows = [
        (change.key, f"{change.old or '(none)'} -> {change.new or '(none)'}") for change in changes
    ]
    return Section(rows, f"{action}, with these changes:")


def describe_coverage(covered: dict[str, float], invalid: dict[str, int]) -> Block:
    """State the `covered` fractions of the traffic, and each sensor's `invalid` sample count."""
    percentages = (
        f"{math.floor(1000 * value) / 10:g}% of the {name}" for name, value in covered.items()
    )
    text = f"The spec covers {' and '.join(percentages)}."
    if invalid:
        counts = ", ".join(f"{count:,} of {sensor}" for sensor, count in invalid.items())
        text += f" Invalid samples count as lost: {counts}."
    return Paragraph(text)


def describe_links(links: dict[str, LinkStatistics]) -> Block:
    """List the measured losses of each sensor in `links`."""
    rows = []
    for name, link in links.items():
        text = f"loss_probability {link.loss_probability:.3g} of {link.samples:,} samples"
        if link.mean_burst_length:
            text += f"; mean_burst_length {link.mean_burst_length:.3g}"
            text += f", and at most {link.max_burst_length:,}"
        rows.append((name, text))
    return Section(rows, "Losses:")


def describe_clocks(clocks: list[ClockOffset], dead_times: list[DeadTime]) -> Block:
    """List the fitted `clocks`, and the `dead_times` that the reference identified."""
    rows = []
    for clock in clocks:
        text = f"{clock.seconds:+.15g} s, {_CLOCK_SOURCES.get(clock.source, clock.source)}"
        if clock.drift:
            text = f"a drift of {clock.drift * 1e6:+.4g} ppm (from arrivals); offset {text}"
        rows.append((", ".join(clock.sensors), text))
    rows += [
        (dead_time.input, f"a dead time of {dead_time.seconds:g} s, from the reference")
        for dead_time in dead_times
        if dead_time.by_reference
    ]
    return Section(rows, "Clocks:")


def iter_noise_blocks(noise: list[NoiseEstimate], spec: Spec, margin: float) -> Iterator[Block]:
    """Yield the estimates in `noise`, which include `margin`, with their standard errors."""
    margin_text = f"the margin of {margin:g} and " if margin else ""
    rows = [(estimate.name, _describe_noise(estimate)) for estimate in noise]
    yield Section(rows, f"RMS values, with {margin_text}one standard error:")
    likelihood_keys = {estimate.name for estimate in noise if estimate.source == FROM_LIKELIHOOD}
    if any(f"sensors.{sensor.name}.noise_rms" in likelihood_keys for sensor in spec.sensors):
        yield Paragraph(
            "A maximum likelihood noise_rms omits low-frequency errors. Fit with a reference to "
            "include them."
        )


def recommend_criterion(
    innovations: dict[str, SensorConsistency], coloured_sensors: list[str]
) -> Block:
    """Name the criterion that suits `innovations`. The block is empty if they are inconclusive."""
    if coloured_sensors:
        return Paragraph(
            f"The errors of {', '.join(coloured_sensors)} are far from white. Design with the "
            "criterion guaranteed: the std of a variance bank would not hold."
        )
    if all(
        result.samples >= MIN_SAMPLES and not {TOO_LARGE, OUTLIERS} & set(result.findings)
        for result in innovations.values()
    ):
        option = format_option("criterion", "variance")
        return Paragraph(f"The errors look white, so {option} suits this log.")
    return Paragraph("")


def iter_cross_validation_blocks(
    cross_validation: CrossValidation, margin: float
) -> Iterator[Block]:
    """Yield the held-out scores of `halves`, the values that differ, and a hint on `margin`."""
    yield Section(
        [
            ("first on second", _describe_score(cross_validation.first_on_second)),
            ("second on first", _describe_score(cross_validation.second_on_first)),
        ],
        f"Cross-validation on the halves of the log, split after period {cross_validation.split}:",
    )
    rows = [
        [value.key, *map(_format_number, (value.first, value.second, value.margin))]
        for value in cross_validation.values
        if value.margin != 0
    ]
    yield Table(["differing value", "first", "second", "margin"], rows)
    yield Paragraph(_recommend_margin(cross_validation.margin, margin))


def iter_tail_blocks(tail: list[TailCost], spec: Spec) -> Iterator[Block]:
    """Yield the traffic limits and the bound on the objective of `spec` for each row of `tail`."""
    objective = CRITERIA[spec.design.criterion].objective
    option = format_option("cover")
    rows = []
    for cost in tail:
        bound = "-" if cost.bound is None else format_upper_bound(cost.bound, 3)
        rows.append([f"{cost.cover:g}", cost.gap, cost.delay, cost.silence or "", bound])
    yield Paragraph("The cost of covering the tail of the traffic:")
    yield Table(
        [option, "longest gap", "longest delay", "max_silence", f"bound on {objective}"], rows
    )
    for cost in tail:
        if cost.reason:
            yield Paragraph(f"{option} {cost.cover:g}: {cost.reason}")
    yield Paragraph(
        f"A lower {option} gives better gains, but its bound fails if the traffic exceeds the "
        "spec. The estimate is healthy again after each outage, and a replay with "
        f"{format_option('initial_error')} bounds its error throughout."
    )


def _describe_noise(estimate: NoiseEstimate) -> str:
    value = f"{estimate.value:g}"
    if estimate.error is not None:
        value += f" ± {100 * estimate.error:.2g}%"
    return f"{value}, {_NOISE_SOURCES[estimate.source]} ({estimate.samples:,} samples)"


def _describe_score(score: HeldOutScore) -> str:
    text = "covers its traffic"
    if score.exceeded:
        text = f"does not cover its {' and its '.join(score.exceeded)}"
    if ratios := sorted(score.innovations.values()):
        ratio_range = " to ".join(
            dict.fromkeys(f"{ratio:.3g}" for ratio in (ratios[0], ratios[-1]))
        )
        text += f"; normalised innovation RMS {ratio_range}"
    return text


def _recommend_margin(required: float | None, requested: float) -> str:
    if required is None:
        return "No margin would cover both halves, since a sensor is missing from one."
    if not required:
        return "Each half covers the other with no margin. The next log may still need one."
    if not requested:
        return f"{format_option('margin')} {required:g} would cover both halves."
    if requested >= required:
        return f"The margin {requested:g} covers both; the minimum is {required:g}."
    return f"The margin {requested:g} is too small to cover both; the minimum is {required:g}."


def _format_number(value: float | None) -> str:
    return "-" if value is None else f"{value:g}"
