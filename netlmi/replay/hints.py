"""Hints for the findings of the consistency test. No hint names an option that is already set."""

from dataclasses import dataclass

import numpy as np

from netlmi.core.option_names import format_command, format_option
from netlmi.diagnostics.consistency import (
    BIASED,
    NOT_WHITE,
    OUTLIERS,
    TOO_LARGE,
    TOO_SMALL,
    SensorConsistency,
)
from netlmi.diagnostics.wrong_unit import WrongUnit
from netlmi.logs.log import Log
from netlmi.logs.options import LogOptions
from netlmi.logs.rows import LogRows

WRONG_UNIT = "wrong unit"
ABOVE_BOUND = "above the bound"

_COMPARED_STAMP_COUNT = 8  # sensors with equal first stamps are assumed to share a clock


@dataclass(frozen=True, kw_only=True)
class HintContext:
    """The properties of the log and the options that determine which hints apply."""

    stamped: frozenset[str]  # the sensors whose stamps differ from their arrivals
    has_several_clocks: bool  # the offset of a single clock does not affect the innovations
    has_inputs: bool
    has_scheduling: bool = False
    has_reference: bool = False
    scaled: bool = False
    has_unit_option: bool = False
    has_start_option: bool = False
    has_initial_option: bool = False
    has_skip_option: bool = False
    gated: bool = False
    allows_colour: bool = False  # no reported bound assumes white signals
    has_tolerances: bool = False  # the consistency test uses the nominal values
    fitted_noise: bool = False
    fitted_clocks: bool = False


def build_hint_context(log: Log, head: LogRows, options: LogOptions) -> HintContext:
    """Return the context of `log`, which begins with the rows `head` and is read with `options`."""
    stamped = np.unique(head["signal"][head["stamp"] != head["arrival"]])
    stamps = {
        head["stamp"][head["signal"] == k][:_COMPARED_STAMP_COUNT].tobytes()
        for k in set(head["signal"])
    }
    return HintContext(
        has_several_clocks=len(stamps) > 1 or options.truth is not None,
        stamped=frozenset(log.request.signals[k] for k in stamped),
        has_inputs=log.request.input_count > 0,
        has_scheduling=log.request.variable_count > 0,
        has_reference=options.truth is not None,
        scaled=bool(options.scale),
        has_unit_option=options.unit is not None or options.seconds,
        has_start_option=options.start is not None,
        has_initial_option=options.initial is not None,
        has_skip_option=options.skip is not None,
    )


def build_finding_hints(
    results: dict[str, SensorConsistency], unit: WrongUnit | None, context: HintContext
) -> dict[str, str]:
    """Return a hint for each finding in `results`, or only for a confirmed wrong `unit`."""
    hints = {WRONG_UNIT: _build_unit_hint(unit, context)} if unit else {}
    if unit and unit.confirmed:
        return hints
    for finding in (TOO_LARGE, TOO_SMALL, BIASED, NOT_WHITE, OUTLIERS):
        sensors = {name for name, result in results.items() if finding in result.findings}
        if sensors and (hint := _build_finding_hint(finding, sensors, context)):
            hints[finding] = hint
    return hints


def build_error_hint(context: HintContext) -> str:
    """Return a hint for an error against the reference that exceeds its bound."""
    hint = f"Check the model and the RMS values ({_format_noise_fit()}, with this reference)."
    hint += _build_timing_hint(set(context.stamped), context)
    flags = {"initial": context.has_initial_option, "skip": context.has_skip_option}
    if unused := [format_option(flag) for flag, is_set in flags.items() if not is_set]:
        hint += f" The bound excludes the initial transient: see {' and '.join(unused)}."
    return hint


def describe_timing_causes(sensors: set[str], context: HintContext) -> str:
    """Name the timing errors of `sensors` that a clock fit could still find, if any."""
    causes = []
    if sensors & context.stamped and context.has_several_clocks:
        causes.append("a wrong clock")
    if context.has_inputs:
        causes.append("a known input that acts late")
    return "" if context.fitted_clocks else " or ".join(causes)


def _build_timing_hint(sensors: set[str], context: HintContext) -> str:
    causes = describe_timing_causes(sensors, context)
    command = format_command("fit", clock=True)
    return causes and f" The cause may be {causes}, which {command} finds."


def _format_noise_fit() -> str:
    return format_command("fit", noise=True)


def _build_finding_hint(finding: str, sensors: set[str], context: HintContext) -> str | None:
    timing_hint = _build_timing_hint(sensors, context)
    if finding == OUTLIERS:
        return _build_outlier_hint(context)
    if finding == BIASED:
        return f"Check the sensor's offset, or give it a bias.{timing_hint}"
    if context.fitted_noise:
        return None
    if finding == TOO_LARGE and context.has_tolerances:
        return (
            "This test takes the middle of each tolerance, so a parameter that is off its middle "
            "looks like this too, and the bounds that cover the tolerances allow for it. If that "
            f"is not the cause, raise noise_rms or disturbance_rms ({_format_noise_fit()})."
        )
    if finding == TOO_LARGE and context.has_scheduling:
        return (
            "Check the units and the signs of the scheduling variables. If they are right, raise "
            f"noise_rms or disturbance_rms, or let {_format_noise_fit()} find them. The current "
            "bound assumes RMS values that this log exceeds."
        )
    if finding == TOO_LARGE:
        return (
            f"Raise noise_rms or disturbance_rms, or let {_format_noise_fit()} find them. The "
            "current bound assumes RMS values that this log exceeds."
        )
    if finding == TOO_SMALL:
        return (
            "Lower noise_rms or disturbance_rms for a better estimate and a lower bound; "
            f"{_format_noise_fit()} finds them."
        )
    hint = "use the criterion guaranteed, and do not trust std"
    if context.allows_colour:
        hint = "this bank's rms allows for that"
    return (
        f"Check the RMS values ({_format_noise_fit()}).{timing_hint} If this persists, the "
        f"errors are coloured: {hint}."
    )


def _build_outlier_hint(context: HintContext) -> str:
    if context.gated:
        return (
            "Some outliers passed the gate. Narrow the gate, or drop known "
            "error codes by the sensor's `valid`. If they are true jumps, the model lacks them."
        )
    return f"Some samples are outliers: reject them with {format_command('run', gate=5)}."


def _build_unit_hint(unit: WrongUnit, context: HintContext) -> str:
    size = f"{unit.ratio:.3g} times too large"
    if unit.ratio < 1:
        size = f"{1 / unit.ratio:.3g} times too small"
    text = f"The innovations of {unit.sensor} are about {size}."
    if unit.ratio < 1 and not unit.confirmed:
        text += " This suggests a wrong unit, unless the plant is at rest."
    if unit.is_angle:
        return f"{text} Check whether its readings are in degrees or in radians."
    if unit.signal is None:
        return f"{text} Check the units of the readings, of the times, and of the RMS values."
    text += f" They fit if the values of {unit.signal} are multiplied by {unit.factor:.6g}"
    if unit.conversion:
        text += ", as from {} to {}".format(*unit.conversion)
    if not unit.confirmed:
        return f"{text}, so check its unit. RMS values in another unit look the same."
    if context.scaled:
        return f"{text}. This multiplies the scale factor that is already set."
    option = format_option("scale", f"{unit.signal}={unit.factor:.9g}")
    return f"{text}. Pass {option}, or correct the spec's unit."
