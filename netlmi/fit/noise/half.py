"""The RMS values of each half of a log, derived from the fit of the whole log."""

import math
from dataclasses import replace

from netlmi.fit.estimates import NoiseEstimate, NoiseFit
from netlmi.fit.noise.api import fit_by_residuals, fit_noise
from netlmi.fit.noise.likelihood import ScoringStep
from netlmi.fit.noise.parameters import list_parameters, scale_parameters
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.replay.segments import SegmentBudget

_BUDGET = SegmentBudget(periods=256, segments=64, work=1e8)
_MAX_ACCURATE_STEP = 0.3  # of a logarithm
_SIGNIFICANCE_THRESHOLD = 3.0  # standard errors
_MAX_STANDARD_ERROR = 0.5  # a larger one means that the half had very few samples


def fit_half(
    full_fit: NoiseFit,
    half: int,
    partial_spec: PartialSpec,
    recording: Recording,
    binned: BinnedLog,
) -> NoiseFit:
    """Fit the half with the index `half`, which `recording` and `binned` contain.

    The search on the whole log has left one scoring step toward each half's own optimum. A half is
    searched anew only if that step is long.
    """
    steps = {name: pair[half] for name, pair in full_fit.steps_by_half.items()}
    if not all(map(_is_step_accurate, steps.values())):
        complete = replace(partial_spec, missing=frozenset())
        return fit_noise(
            full_fit.spec,
            complete,
            recording,
            binned,
            lambda line: None,
            single_budget=_BUDGET,
            start_from_spec=True,
        )
    parameters = list_parameters(full_fit.spec, partial_spec)
    by_residuals = fit_by_residuals(full_fit.spec, recording, binned, parameters)
    residual_estimates = {estimate.name: estimate for estimate in by_residuals.values()}
    estimates = [
        _apply_step(estimate, steps[estimate.name])
        if estimate.name in steps
        else residual_estimates.get(estimate.name, estimate)
        for estimate in full_fit.estimates
    ]
    estimates = [replace(estimate, value=float(f"{estimate.value:.3g}")) for estimate in estimates]
    pairs = zip(full_fit.estimates, estimates, strict=True)
    factors = {old.name: new.value / old.value for old, new in pairs}
    return NoiseFit(scale_parameters(full_fit.spec, partial_spec, factors), estimates, {})


def _is_step_accurate(step: ScoringStep) -> bool:
    return step.error < _MAX_STANDARD_ERROR and abs(step.change) < max(
        _MAX_ACCURATE_STEP, _SIGNIFICANCE_THRESHOLD * step.error
    )


def _apply_step(estimate: NoiseEstimate, step: ScoringStep) -> NoiseEstimate:
    """Apply `step` to `estimate`. This is exact for a single variance, whose score is linear."""
    variance_ratio = max(1 + 2 * step.change, math.exp(4 * min(step.change, 0)))
    return replace(estimate, value=estimate.value * math.sqrt(variance_ratio), error=step.error)
