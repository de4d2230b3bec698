"""The hints and the warnings of a fit."""

import numpy as np

from netlmi.core.option_names import format_command, format_option
from netlmi.diagnostics.consistency import BIASED, NOT_WHITE, SensorConsistency, diagnose_unit
from netlmi.diagnostics.signals import build_measured_plant
from netlmi.diagnostics.wrong_unit import find_wrong_unit
from netlmi.errors import NetlmiError
from netlmi.fit.clock_shift import find_drift
from netlmi.fit.estimates import NoiseEstimate
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import Recording
from netlmi.fit.result import list_coloured_sensors
from netlmi.fit.traffic.coverage import Coverage
from netlmi.fit.traffic.links import LinkStatistics
from netlmi.logs.warn import warn
from netlmi.model.build import build_system
from netlmi.replay.hints import HintContext, build_finding_hints, describe_timing_causes
from netlmi.replay.scheduling import SchedulingExtremes
from netlmi.replay.segments import CONSISTENCY_BUDGET
from netlmi.spec import Spec
from netlmi.synthesis.plan import make_plans
from netlmi.synthesis.plan.auto import choose_structure
from netlmi.synthesis.plan.horizon import make_horizon_plan


def build_fit_hints(
    spec: Spec,
    coverage: Coverage,
    partial_spec: PartialSpec,
    recording: Recording,
    consistency: dict[str, SensorConsistency],
    noise: list[NoiseEstimate],
) -> dict[str, str]:
    """Return a hint for each finding in `consistency`, which tested the fitted `spec`."""
    context = recording.context
    offsets = recording.frame.offset
    unit = None
    # Fitted RMS values absorb a wrong unit, so it is sought with the user's own.
    if not noise or (not partial_spec.missing_rms and _differs_tenfold(spec, coverage.spec)):
        problem = recording.build_problem(coverage.spec, coverage.binned, CONSISTENCY_BUDGET)
        if not noise:
            unit = diagnose_unit(problem, offsets, consistency)
        elif (candidate := find_wrong_unit(problem, offsets)) and candidate.confirmed:
            unit = candidate
    hints = build_finding_hints(consistency, unit, context)
    coloured = set(list_coloured_sensors(consistency, noise)) if noise else set()
    if coloured and BIASED not in hints and (causes := describe_timing_causes(coloured, context)):
        hints[NOT_WHITE] = f"The cause may be {causes}: try {format_option('clock', True)}."
    return hints


def _differs_tenfold(fitted: Spec, original: Spec) -> bool:
    """Return whether any RMS value of `fitted` differs from `original` by a factor above 10."""
    new, old = (
        np.append(p.noise_rms, p.disturbance_rms)
        for p in map(build_measured_plant, (fitted, original))
    )
    return bool(((new > 10 * old) | (10 * new < old)).any())


def issue_fit_warnings(
    spec: Spec, coverage: Coverage, noise: list[NoiseEstimate], recording: Recording
) -> None:
    """Issue the warnings about the fitted `spec`."""
    context = recording.context
    _warn_about_unusable_timestamps(coverage, context)
    if not context.fitted_clocks:
        _warn_about_drift(coverage)
    _warn_about_early_start(coverage, recording)
    _warn_about_unidentifiable_values(coverage, noise, context)
    extremes = SchedulingExtremes(spec)
    for batch in coverage.binned.batches:
        extremes.add(batch)
    extremes.warn_about_clamping()
    extremes.warn_about_design_range()
    try:
        choice = choose_structure(spec)
        if choice.uses_horizon:
            make_horizon_plan(spec)
        elif choice.system is None:
            make_plans(spec, build_system(spec))
    except NetlmiError as error:
        warn(
            f"{format_command('design')} will refuse this spec; a lower {format_option('cover')} "
            f"may help. Its error is: {error}"
        )


def warn_about_links(spec: Spec, coverage: Coverage, links: dict[str, LinkStatistics]) -> None:
    """Warn of the losses that the statistical links and the deadbands of `spec` do not explain."""
    names = [sensor.name for sensor in spec.sensors]
    for message in coverage.binned.repeats.describe_lost_messages(names):
        warn(message)
    for packet in coverage.traffic.delays:
        sensor = spec.sensors[packet[0]]
        if sensor.loss_probability and (
            (length := links[sensor.name].max_burst_length) > (sensor.max_lost or 0)
        ):
            warn(
                f"{sensor.name} lost {length:,} consecutive samples, but its loss statistics give "
                f"the max_lost {sensor.max_lost:,}, so this log has an outage. If such bursts "
                "recur, the mean time between outages is too optimistic: state max_lost instead."
            )


def _warn_about_unusable_timestamps(coverage: Coverage, context: HintContext) -> None:
    binned = coverage.binned
    finite = np.isfinite(binned.samples["value"])
    unusable = {
        "lie in the future": binned.delay < 0,
        f"are over {binned.max_delay:,} periods old": binned.delay > binned.max_delay,
    }
    hint = "Check the unit of the times and the sensor's clock"
    clock_option = format_option("clock", True)
    hint += ", which may have jumped." if context.fitted_clocks else f", or pass {clock_option}."
    for i, sensor in enumerate(coverage.spec.sensors):
        is_from_sensor = binned.mask_sensors((i,))
        sample_count = np.sum(is_from_sensor & finite)
        is_new = is_from_sensor & binned.is_new
        if is_new.sum() < sample_count / 10:
            warn(
                f"Only {is_new.sum():,} of the {sample_count:,} samples of {sensor.name} "
                "are new. The "
                "others repeat a stamp and a value, so check its stamps."
            )
        for cause, mask in unusable.items():
            if count := np.sum(is_new & mask):
                warn(
                    f"{count:,} of the {is_new.sum():,} stamps of {sensor.name} {cause}, so "
                    "no spec "
                    f"can use them. {hint}"
                )


def _warn_about_drift(coverage: Coverage) -> None:
    for packet in coverage.traffic.delays:
        if drift := find_drift(coverage.binned, packet):
            names = ", ".join(coverage.spec.sensors[i].name for i in packet)
            warn(
                f"The delays of {names} {'grow' if drift > 0 else 'shrink'} steadily, as if a "
                f"clock drifted by {abs(drift) * 1e6:.3g} ppm. "
                f"Pass {format_option('clock', True)} to correct that."
            )


def _warn_about_early_start(coverage: Coverage, recording: Recording) -> None:
    traffic = coverage.traffic
    if traffic.gaps[-1] >= traffic.first_gap > 2 * traffic.longest_later_gap:
        start = coverage.binned.clock.to_log_time(traffic.first_gap - traffic.gaps[0])
        time = recording.log.times.format_time(start)
        option = format_option("start", time)
        hint = f"move the start to {time} in" if recording.start else f"pass {option} to"
        warn(
            f"The longest gap is the wait of {traffic.first_gap} periods for the first packet. If "
            f"the run begins later, {hint} fit and run."
        )


def _warn_about_unidentifiable_values(
    coverage: Coverage, noise: list[NoiseEstimate], context: HintContext
) -> None:
    unidentifiable = [estimate for estimate in noise if estimate.error is None]
    if not unidentifiable:
        return
    names = ", ".join(estimate.name for estimate in unidentifiable)
    message = f"Not identifiable from this log: {names}."
    used_count = max(estimate.samples for estimate in unidentifiable)
    if used_count < coverage.binned.is_usable.sum() / 2:
        message += f" The fit used {used_count:,} of its samples."
    reference = "" if context.has_reference else f"a reference ({format_option('truth')}) or "
    warn(f"{message} Try {reference}a longer log, or take values from a data sheet.")
