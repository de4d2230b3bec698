"""A log's RMS values: from the residuals where a reference allows, else by maximum likelihood."""

import math
from dataclasses import replace

import numpy as np

from netlmi.diagnostics.consistency import (
    MIN_SAMPLES,
    check_whiteness,
    compute_effective_sample_size,
)
from netlmi.diagnostics.innovations import NOISE_FLOOR, FilterProblem
from netlmi.errors import InputError
from netlmi.fit.estimates import (
    FROM_REFERENCE,
    FROM_SPEC,
    NoiseEstimate,
    NoiseFit,
)
from netlmi.fit.noise.parameters import (
    NoiseParameter,
    list_parameters,
    parametrise_problem,
    set_parameters,
)
from netlmi.fit.noise.residuals import (
    MIN_RESIDUALS,
    add_reference_as_sensors,
    find_referenced_sensors,
)
from netlmi.fit.noise.search import fit_by_likelihood
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.replay.segments import SegmentBudget
from netlmi.spec import Spec
from netlmi.synthesis.settings import ProgressCallback

# A first-pass iteration takes under a second. The second pass refines imprecise values.
_ROUGH_BUDGET = SegmentBudget(periods=512, segments=8, work=2.5e7)
_FIRST_PASS_BUDGET = SegmentBudget(periods=1024, segments=64, work=1e8)
_SECOND_PASS_BUDGET = SegmentBudget(periods=4096, segments=64, work=6e8)


def fit_noise(
    spec: Spec,
    partial_spec: PartialSpec,
    recording: Recording,
    binned: BinnedLog,
    progress: ProgressCallback,
    *,
    single_budget: SegmentBudget | None = None,
    start_from_spec: bool = False,
) -> NoiseFit:
    """Fit the RMS values of `spec` to `binned`. A value that the user set to 0 remains 0.

    With `single_budget` there is no second pass. `start_from_spec` starts the search at the
    values of `spec`.
    """
    parameters = list_parameters(spec, partial_spec)

    def build_problem(budget: SegmentBudget) -> FilterProblem:
        filter_count = len(parameters) + 1
        problem = recording.build_problem(
            spec, binned, replace(budget, work=budget.work / filter_count)
        )
        problem = parametrise_problem(problem, parameters)
        return add_reference_as_sensors(problem, spec, recording.get_reference_curves(binned.clock))

    problem = build_problem(single_budget or _FIRST_PASS_BUDGET)
    estimates = fit_by_residuals(spec, recording, binned, parameters)
    larger_problem = None if single_budget else lambda: build_problem(_SECOND_PASS_BUDGET)
    by_likelihood, steps_by_half = fit_by_likelihood(
        problem,
        larger_problem,
        parameters,
        estimates,
        partial_spec,
        progress,
        start_from_spec=start_from_spec,
        midpoint=recording.find_midpoint(binned),
    )
    estimates |= by_likelihood
    values = [parameter.value for parameter in parameters]
    for k, estimate in estimates.items():
        if estimate.source != FROM_SPEC:
            estimates[k] = replace(estimate, value=float(f"{estimate.value:.3g}"))
        values[k] = estimates[k].value
    sorted_estimates = [estimates[k] for k in sorted(estimates)]
    return NoiseFit(set_parameters(spec, values), sorted_estimates, steps_by_half)


def fit_noise_roughly(
    spec: Spec,
    partial_spec: PartialSpec,
    recording: Recording,
    binned: BinnedLog,
    progress: ProgressCallback,
) -> Spec:
    """Return `spec` with approximate RMS values for another test, if the noise is being fitted."""
    if not recording.context.fitted_noise:
        return spec
    try:
        return fit_noise(
            spec, partial_spec, recording, binned, progress, single_budget=_ROUGH_BUDGET
        ).spec
    except InputError:  # the full fit may identify what the rough one cannot
        return spec


def fit_by_residuals(
    spec: Spec,
    recording: Recording,
    binned: BinnedLog,
    parameters: list[NoiseParameter],
) -> dict[int, NoiseEstimate]:
    """Estimate each noise as the RMS of the sensor's residuals, which includes timing errors."""
    estimates = {}
    for i, sensor in find_referenced_sensors(spec, recording, binned).items():
        residuals = sensor.compute_residuals()
        count = len(residuals)
        if spec.sensors[i].bias or not parameters[i].free or count < MIN_RESIDUALS:
            continue
        squares = residuals**2
        rms = math.sqrt(np.mean(squares))
        if rms <= NOISE_FLOOR * np.quantile(np.abs(sensor.values), 0.9):
            # The reference is a copy of this sensor.
            continue
        coloured = count >= MIN_SAMPLES and check_whiteness(residuals).is_coloured
        biased = abs(residuals.mean()) > max(0.5, 4 / math.sqrt(count)) * rms
        estimates[i] = NoiseEstimate(
            name=parameters[i].name,
            value=rms,
            error=float(
                np.std(squares) / rms**2 / 2 / math.sqrt(compute_effective_sample_size(squares))
            ),
            source=FROM_REFERENCE,
            samples=count,
            coloured=bool(biased or coloured),
        )
    return estimates
