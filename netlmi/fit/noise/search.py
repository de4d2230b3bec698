"""The maximum likelihood search for RMS values, and the test of their identifiability."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, compress

import numpy as np

from netlmi.core.arrays import Bools, Floats
from netlmi.diagnostics.innovations import FilterProblem
from netlmi.errors import InputError
from netlmi.fit.estimates import (
    FROM_CONFIDENCE_LIMIT,
    FROM_LIKELIHOOD,
    FROM_SPEC,
    NoiseEstimate,
)
from netlmi.fit.noise.likelihood import (
    MaximumLikelihood,
    ScaleGroup,
    ScoringStep,
    compute_initial_guess,
    maximise_likelihood_with_ties,
)
from netlmi.fit.noise.parameters import (
    PLANT_DISTURBANCE,
    NoiseParameter,
)
from netlmi.fit.partial_spec import PartialSpec
from netlmi.synthesis.settings import ProgressCallback

# Standard errors of a logarithm, which are relative errors of the value.
_MAX_PRECISE_ERROR = 0.04  # a smaller error needs no second pass
_MAX_IDENTIFIABLE_ERROR = 0.25
_NO_INFORMATION_ERROR = 1e20

_FIRST_ITERATIONS = 25
_SECOND_ITERATIONS = 4


def fit_by_likelihood(
    problem: FilterProblem,
    larger_problem: Callable[[], FilterProblem] | None,
    parameters: list[NoiseParameter],
    known_estimates: dict[int, NoiseEstimate],
    partial_spec: PartialSpec,
    progress: ProgressCallback,
    *,
    start_from_spec: bool,
    midpoint: int,
) -> tuple[dict[int, NoiseEstimate], dict[str, tuple[ScoringStep, ...]]]:
    """Estimate the free `parameters` not in `known_estimates`. Also return `steps_by_half`."""
    free = [
        k for k, parameter in enumerate(parameters) if parameter.free and k not in known_estimates
    ]
    if not free:
        return {}, {}
    # In the problem, the reference's own noises stand between the sensors' and the disturbances.
    plant = problem.plant
    m = len(plant.sensors)
    reference_noises = range(m, len(plant.C))
    rms = np.concatenate([plant.noise_rms, np.ones(len(reference_noises)), plant.disturbance_rms])
    rms[list(known_estimates)] = [estimate.value for estimate in known_estimates.values()]
    scale_groups = _list_scale_groups(parameters, sensors=m, first_channel=len(plant.C))

    tied = [scale_groups[k] for k in free if parameters[k].keys == PLANT_DISTURBANCE]
    separate = [scale_groups[k] for k in free if parameters[k].keys != PLANT_DISTURBANCE]
    separate += [(j,) for j in reference_noises]
    are_tied_values_equal = len({rms[group[0]] for group in tied}) == 1
    if (
        start_from_spec and are_tied_values_equal and tied
    ):  # the likelihood-ratio test has already run
        separate.append(tuple(chain(*tied)))
        tied = []
    elif not are_tied_values_equal:
        separate += tied
        tied = []
    search = partial(maximise_likelihood_with_ties, separate=separate, tied=tied, progress=progress)
    unknown_size = [(j,) for j in reference_noises] if start_from_spec else [*separate, *tied]
    guess = compute_initial_guess(problem, rms, unknown_size) if unknown_size else rms
    best = search(problem, guess, iterations=_FIRST_ITERATIONS)

    errors = zip(best.groups, best.standard_errors, strict=True)
    is_imprecise = any(
        error > _MAX_PRECISE_ERROR and group[0] not in reference_noises for group, error in errors
    )
    if is_imprecise and larger_problem:
        larger = larger_problem()
        same_sensors = len(larger.plant.C) == len(plant.C)
        if same_sensors and _count_samples(larger) > 2 * _count_samples(problem):
            problem = larger
            best = search(problem, best.compute_restart_values(), iterations=_SECOND_ITERATIONS)

    vanishing = _find_vanishing(best, guess, sensors=m, first_channel=len(plant.C))
    estimates = {}
    for k in free:
        j = scale_groups[k][0]
        unknown = next(g for g, group in enumerate(best.groups) if j in group)
        error = math.inf if vanishing[j] else float(best.standard_errors[unknown])
        conditional_error = math.inf if vanishing[j] else float(best.conditional_errors[unknown])
        estimate = NoiseEstimate(
            name=parameters[k].name,
            value=float(best.rms[j]),
            error=error,
            source=FROM_LIKELIHOOD,
            samples=_count_samples(problem),
        )
        if not error <= _MAX_IDENTIFIABLE_ERROR:
            user_value = None if parameters[k].keys in partial_spec.missing else parameters[k].value
            estimate = _resolve_unidentifiable(estimate, user_value, error, conditional_error)
        estimates[k] = estimate
    steps = _compute_steps_by_half(best, problem, midpoint)
    identified = {
        result.name: scale_groups[k][0] for k, result in estimates.items() if result.error
    }
    return estimates, {name: steps[j] for name, j in identified.items()}


def _find_vanishing(
    best: MaximumLikelihood, guess: Floats, *, sensors: int, first_channel: int
) -> Bools:
    """Return a mask of the RMS values that tend to 0, whose standard errors are meaningless."""
    vanishing = best.find_vanishing_values(guess)
    if not vanishing[:sensors].all():
        return vanishing
    # Exact readings give an upper limit for the noise only if the plant moves at random.
    shows_motion = any(
        group[0] >= first_channel and not vanishing[group[0]] and error <= _MAX_IDENTIFIABLE_ERROR
        for group, error in zip(best.groups, best.standard_errors, strict=True)
    )
    if not shows_motion or best.is_decreasing.any():
        return np.ones_like(vanishing)
    vanishing[:sensors] = False
    return vanishing


def _compute_steps_by_half(
    best: MaximumLikelihood, problem: FilterProblem, midpoint: int
) -> dict[int, tuple[ScoringStep, ...]]:
    """Return the scoring steps before and after `midpoint`, by index of each identifiable value."""
    free = best.standard_errors <= _MAX_IDENTIFIABLE_ERROR
    if not free.any():
        return {}
    segment, period, _ = np.nonzero(np.isfinite(problem.segments.values))
    early = problem.segments.starts[segment] + period <= midpoint
    pairs = zip(
        best.compute_scoring_steps(early, free),
        best.compute_scoring_steps(~early, free),
        strict=True,
    )
    groups = compress(best.groups, free)
    return {j: pair for group, pair in zip(groups, pairs, strict=True) for j in group}


def _list_scale_groups(
    parameters: list[NoiseParameter], sensors: int, first_channel: int
) -> list[ScaleGroup]:
    """Return, for each parameter, the indices of its RMS values in the problem."""
    groups: list[ScaleGroup] = [(i,) for i in range(sensors)]
    begin = first_channel
    for parameter in parameters[sensors:]:
        end = begin + parameter.noise_factor.shape[1]
        groups.append(tuple(range(begin, end)))
        begin = end
    return groups


def _count_samples(problem: FilterProblem) -> int:
    """Count the sensors' samples in `problem`, excluding those of the reference."""
    return int(np.isfinite(problem.segments.values[..., : len(problem.plant.sensors)]).sum())


def _resolve_unidentifiable(
    estimate: NoiseEstimate, user_value: float | None, error: float, conditional_error: float
) -> NoiseEstimate:
    """Return the value nearest to `user_value` within the confidence limits of `estimate`.

    The limits are two standard errors of the variance, which stay finite as the value goes to 0.
    """
    no_information = conditional_error > _NO_INFORMATION_ERROR
    if user_value is None:
        if no_information:
            raise InputError(
                f"{estimate.name} is not identifiable from the log (its Fisher information is 0). "
                "Set it in the spec."
            )
        upper = estimate.value * math.sqrt(1 + 4 * min(error, 10 * conditional_error))
        return replace(estimate, value=upper, error=None, source=FROM_CONFIDENCE_LIMIT)
    lower = estimate.value * math.exp(-2 * min(error, 300))
    upper = estimate.value * math.sqrt(1 + 4 * error)
    if no_information or lower <= user_value <= upper:
        return replace(estimate, value=user_value, error=None, source=FROM_SPEC)
    return replace(
        estimate, value=min(max(user_value, lower), upper), error=None, source=FROM_CONFIDENCE_LIMIT
    )
