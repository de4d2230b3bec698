"""`netlmi.fit_spec`: the clocks, then the traffic, then the noise of a recording."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from netlmi.core.atomic import reject_input_overwrite, replace_atomically
from netlmi.core.option_names import format_option
from netlmi.diagnostics.consistency import add_frozen_findings, check_consistency
from netlmi.diagnostics.frozen import FrozenReading
from netlmi.errors import InputError
from netlmi.fit.clocks import ClockOffset, fit_timing
from netlmi.fit.dead_time import DeadTime, describe_dead_time, find_dead_times
from netlmi.fit.diagnosis import build_fit_hints, issue_fit_warnings, warn_about_links
from netlmi.fit.estimates import NoiseFit
from netlmi.fit.halves import cross_validate, describe_difference
from netlmi.fit.margin import widen_noise
from netlmi.fit.noise.api import fit_noise
from netlmi.fit.noise.frozen import remove_frozen_readings
from netlmi.fit.partial_spec import PartialSpec, load_partial_spec
from netlmi.fit.recording import read_recording
from netlmi.fit.result import FitResult
from netlmi.fit.rewrite import Rewrite, rewrite_spec
from netlmi.fit.tail import compute_tail_costs
from netlmi.fit.traffic.coverage import cover_traffic
from netlmi.fit.traffic.links import measure_links
from netlmi.logs.options import LogSource, document_log_options
from netlmi.logs.options_file import read_options
from netlmi.logs.warn import warn
from netlmi.replay.hints import WRONG_UNIT
from netlmi.replay.segments import CONSISTENCY_BUDGET
from netlmi.spec import Spec

_MAX_MARGIN = 1e6


@document_log_options
def fit_spec(
    spec: Spec | str | PathLike[str],
    logs: LogSource | Sequence[LogSource],
    *,
    cover: float = 1.0,
    margin: float = 0.0,
    noise: bool = False,
    clock: bool = False,
    no_bounds: bool = False,
    output: str | PathLike[str] | None = None,
    progress: Callable[[str], None] | None = None,
    **log_options: Any,
) -> FitResult:
    """Fit a spec's traffic to a recorded log, and optionally its RMS values and clocks.

    This is `netlmi fit`, and each keyword is the flag of that name. The log is held in memory.

    Parameters
    ----------
    spec : Spec or path
        The spec to start from. A file needs a plant and sensors, but may lack delays, gaps and RMS
        values. Its other keys and its comments stay as they are.
    logs : path, pandas.DataFrame, or a list of them
        The recording, as for `netlmi.replay`.
    cover : float, default 1
        The fraction of the log's delays, gaps and silences that the spec must allow.
    margin : float, default 0
        Widen the fitted delays, gaps, silences and RMS values by this fraction, for future logs.
        The result's `halves` recommend a margin.
    noise : bool, default False
        Fit the RMS values too: from the reference where it allows, and else by maximum likelihood.
    clock : bool, default False
        Fit the offsets and the drifts of the sensors' clocks too. With a reference, fit the known
        inputs' dead times as well.
    no_bounds : bool, default False
        Skip the trial designs for each coverage level.
    output : path, optional
        The file for the new spec. The paths of matrix files are made relative to its directory.
    progress : callable, optional
        A function that is called with a description of each stage.
    **log_options
        The fields of `netlmi.logs.options.LogOptions`, which say how to read the log.

    Returns
    -------
    FitResult
        The new `spec` and its `text`, the `changes`, and how each value was found.

    Raises
    ------
    InputError
        If the spec, the log or an argument is malformed, or no spec can hold the traffic.

    Warns
    -----
    LogWarning
        If a value is not identifiable from the log, `netlmi.design` would refuse the new spec, and
        in similar cases.

    Examples
    --------
    >>> import netlmi
    >>> fit = netlmi.fit_spec("configs/example1.yaml", "configs/example1-log.csv", no_bounds=True)
    >>> fit.covered
    {'samples': 1.0, 'gaps': 1.0}
    >>> bank = netlmi.design(fit.spec)
    >>> netlmi.replay(bank, "configs/example1-log.csv").certified
    True
    """
    options = read_options(logs, **log_options)
    progress = progress or (lambda line: None)
    if not 0 < cover <= 1:
        raise InputError(
            f"{format_option('cover')} must be above 0 and at most 1, such as 0.9, not {cover:g}."
        )
    if not 0 <= margin <= _MAX_MARGIN:
        raise InputError(
            f"{format_option('margin')} must be a fraction from 0 up, such as 0.2, not {margin:g}."
        )
    if output is not None:
        spec_files = [] if isinstance(spec, Spec) else [Path(spec)]
        reject_input_overwrite(Path(output), *spec_files, *options.files)
    partial_spec = _load_checked_spec(spec, fits_noise=noise, fits_clocks=clock)
    fitted, recording = read_recording(partial_spec, options, options.initial, progress)
    context = replace(recording.context, fitted_noise=noise, fitted_clocks=clock)
    recording = replace(recording, context=context)

    clocks: list[ClockOffset] = []
    dead_times: list[DeadTime] = []
    if clock:
        fitted, clocks, dead_times = fit_timing(fitted, partial_spec, recording, progress)

    progress("measuring the traffic")
    coverage = cover_traffic(fitted, partial_spec, recording, cover, margin)
    fitted = coverage.spec
    binned = coverage.binned

    noise_fit = NoiseFit(fitted, [], {})
    frozen: dict[str, FrozenReading] = {}
    if noise:
        binned, frozen = remove_frozen_readings(fitted, partial_spec, recording, binned, progress)
        noise_fit = fit_noise(fitted, partial_spec, recording, binned, progress)
    fitted = noise_fit.spec
    estimates = noise_fit.estimates

    progress("testing the innovations")
    problem = recording.build_problem(fitted, binned, CONSISTENCY_BUDGET)
    consistency = check_consistency(
        problem, recording.frame.offset, binned.clock.to_period_number(0)
    )
    hints = build_fit_hints(fitted, coverage, partial_spec, recording, consistency, estimates)
    if not clock and any(result.findings for result in consistency.values()):
        dead_times = find_dead_times(fitted, partial_spec, recording, binned)
    unapplied_dead_times = [
        dead_time for dead_time in dead_times if not (clock and dead_time.by_reference)
    ]
    if unapplied_dead_times:  # a dead time explains the findings, and gets its own warning below
        hints = {finding: text for finding, text in hints.items() if finding == WRONG_UNIT}
    halves = cross_validate(noise_fit, partial_spec, recording, coverage, binned, progress)
    fitted, estimates = widen_noise(fitted, partial_spec, estimates, margin)
    tail = compute_tail_costs(
        fitted, partial_spec, recording, cover, margin, progress, designs=not no_bounds
    )

    rewrite = _write_spec(partial_spec, fitted, output)
    links = measure_links(fitted, coverage.traffic)
    issue_fit_warnings(fitted, coverage, estimates, recording)
    warn_about_links(fitted, coverage, links)
    for dead_time in unapplied_dead_times:
        warn(describe_dead_time(dead_time, fitted_clocks=clock))
    if halves and (difference := describe_difference(halves, fitted_noise=noise)):
        warn(difference)
    invalid = zip(fitted.sensors, binned.invalid.tolist(), strict=True)
    return FitResult(
        spec=rewrite.spec,
        text=rewrite.text,
        output=None if output is None else Path(output),
        cover=cover,
        margin=margin,
        covered=coverage.covered,
        invalid={sensor.name: count for sensor, count in invalid if count},
        links=links,
        changes=rewrite.changes,
        clocks=clocks,
        dead_times=dead_times,
        noise=estimates,
        tail=tail,
        innovations=add_frozen_findings(consistency, frozen),
        advice=hints,
        halves=halves,
        sources=recording.log.sources,
        origin=recording.log.origin,
    )


def _load_checked_spec(
    spec: Spec | str | PathLike[str], *, fits_noise: bool, fits_clocks: bool
) -> PartialSpec:
    partial_spec = load_partial_spec(spec)
    for message in partial_spec.spec.warnings:
        warn(message)
    for i in partial_spec.deadband_sensors:
        sensor = partial_spec.original_spec.sensors[i]
        if fits_clocks or (fits_noise and sensor.deadband):
            option = format_option("clock" if fits_clocks else "noise", True)
            raise InputError(
                f"{option} does not support the deadband of {sensor.name}: its repeated readings "
                "would bias the fit. Set those values in the spec, or fit them on a log with "
                "every sample and a spec without the deadband."
            )
    if partial_spec.missing_rms and not fits_noise:
        missing = ", ".join(partial_spec.missing_rms)
        raise InputError(
            f"{partial_spec.name} lacks {missing}. Pass {format_option('noise', True)} to fit them."
        )
    return partial_spec


def _write_spec(
    partial_spec: PartialSpec, fitted: Spec, output: str | PathLike[str] | None
) -> Rewrite:
    if output is None:
        return rewrite_spec(partial_spec, fitted, partial_spec.directory)
    with replace_atomically(
        output
    ) as temporary_path:  # creates the directory, which the matrix paths need
        rewrite = rewrite_spec(partial_spec, fitted, Path(output).parent)
        temporary_path.write_text(rewrite.text, encoding="utf-8", newline="")
    return rewrite
