"""The consistency test of a spec against a log, which needs no reference.

If the spec is right, each sensor's normalised innovations in a Kalman filter are white, with the
mean 0 and the variance 1. So the mean of the normalised innovation squared (NIS) is 1.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.diagnostics.frozen import (
    FrozenReading,
    build_run_mask,
    describe_frozen,
    find_frozen_runs,
)
from netlmi.diagnostics.innovations import FilterProblem, compute_normalised_innovations
from netlmi.diagnostics.wrong_unit import MIN_UNIT_ERROR_RATIO, WrongUnit, find_wrong_unit

FROZEN = "frozen"
TOO_LARGE = "too large"
TOO_SMALL = "too small"
BIASED = "biased"
NOT_WHITE = "not white"
OUTLIERS = "outliers"

MIN_SAMPLES = 30

# A finding must be significant at this number of standard errors, and exceed its limit below.
_SIGNIFICANCE_THRESHOLD = 4.0
_MAX_RMS_RATIO = 1.3
_MAX_BIAS_FRACTION = 0.25  # of the RMS
_MAX_AUTOCORRELATION = 0.2
_LAG_COUNT = 10
_OUTLIER_THRESHOLD = 6.0  # standard deviations
_MEDIAN_MAGNITUDE = 0.6745  # of a standard normal variable
_MIN_DEVIATION = 1e-3  # smaller innovations, as from a sensor at rest, count as white


@dataclass(frozen=True)
class SensorConsistency:
    """The consistency test of one sensor's innovations, in standard deviations.

    The three statistics are None if there are fewer than 30 samples.

    Attributes
    ----------
    samples : int
        The number of innovations that were tested.
    ratio : float or None
        Their RMS, which is the root of the mean NIS, and should be 1.
    mean : float or None
        Their mean, which should be 0.
    correlation : float or None
        Their largest autocorrelation at the lags 1 to 10, which should be 0.
    findings : tuple of str
        Any of "frozen", "too large", "too small", "biased", "not white" and "outliers".
    frozen : FrozenReading or None
        The repeats, if the sensor froze. They are excluded from every sensor's statistics.
    """

    samples: int
    ratio: float | None = None
    mean: float | None = None
    correlation: float | None = None
    findings: tuple[str, ...] = ()
    frozen: FrozenReading | None = None


class Whiteness(NamedTuple):
    """The whiteness test of a sequence."""

    largest_autocorrelation: float
    is_coloured: bool


def check_consistency(
    problem: FilterProblem, offsets: Floats, first_period: int
) -> dict[str, SensorConsistency]:
    """Test each sensor of `problem` with a Kalman filter that has the plant's RMS values.

    `offsets` and `first_period`, the period number of step 0, are used to report frozen
    readings.
    """
    # A frozen sensor biases the other sensors' innovations, and may make the gate reject them.
    frozen_runs = find_frozen_runs(problem)
    frozen = describe_frozen(problem, frozen_runs, offsets, first_period)
    excluded = build_run_mask(frozen_runs, problem)
    if problem.segments.refused is not None:
        excluded |= problem.segments.refused
    innovations = compute_normalised_innovations(problem.drop_samples(excluded))
    results = {
        name: _check_sensor(innovations[i], has_deadband=bool(problem.deadband_widths.get(i)))
        for i, name in enumerate(problem.plant.sensors)
    }
    return add_frozen_findings(results, frozen)


def diagnose_unit(
    problem: FilterProblem, offsets: Floats, results: dict[str, SensorConsistency]
) -> WrongUnit | None:
    """Search for a wrong unit if `results` are implausible or the gate rejected most samples."""
    ratios = [result.ratio for result in results.values() if result.ratio]
    are_plausible = all(
        2 / MIN_UNIT_ERROR_RATIO < ratio < MIN_UNIT_ERROR_RATIO / 2 for ratio in ratios
    )
    if are_plausible and not _is_mostly_rejected(problem):
        return None
    return find_wrong_unit(problem, offsets)


def _is_mostly_rejected(problem: FilterProblem) -> bool:
    """Return whether the gate rejected more than half of any sensor's samples in `problem`."""
    segments = problem.segments
    if segments.refused is None:
        return False
    samples = np.isfinite(segments.values).sum(axis=(0, 1))
    return bool((2 * segments.refused.sum(axis=(0, 1)) > samples).any())


def add_frozen_findings(
    results: dict[str, SensorConsistency], frozen: dict[str, FrozenReading]
) -> dict[str, SensorConsistency]:
    """Return `results` with the finding "frozen" for the sensors in `frozen`."""
    results = dict(results)
    for sensor, reading in frozen.items():
        findings = tuple(dict.fromkeys([FROZEN, *results[sensor].findings]))
        results[sensor] = replace(results[sensor], findings=findings, frozen=reading)
    return results


def check_whiteness(sequence: Floats) -> Whiteness:
    """Test whether `sequence` has significant autocorrelation."""
    # spikes mask correlation
    without_spikes = np.clip(sequence, *np.quantile(sequence, [0.02, 0.98]))
    correlations = _compute_autocorrelation(without_spikes, _LAG_COUNT)
    peak = float(correlations[np.abs(correlations).argmax()])
    limit = max(_MAX_AUTOCORRELATION, _SIGNIFICANCE_THRESHOLD / math.sqrt(len(sequence)))
    return Whiteness(peak, abs(peak) > limit)


def compute_effective_sample_size(sequence: Floats) -> float:
    """Return the number of independent samples that are equivalent to `sequence`."""
    correlations = _compute_autocorrelation(sequence, min(len(sequence) // 4, 200))
    before_first_negative = np.cumprod(correlations > 0)
    return len(sequence) / (1 + 2 * float(correlations @ before_first_negative))


def _check_sensor(innovations: Floats, *, has_deadband: bool) -> SensorConsistency:
    """Test `innovations`. A deadband's error is coloured, and is often far below its width."""
    count = len(innovations)
    if count < MIN_SAMPLES:
        return SensorConsistency(count)
    innovations = np.clip(innovations, -1e100, 1e100)  # so that their squares are finite
    rms = math.sqrt(np.mean(innovations**2))
    mean = float(innovations.mean())
    deviation = innovations.std()
    whiteness = check_whiteness(innovations)

    rms_limit = max(_MAX_RMS_RATIO, math.exp(_SIGNIFICANCE_THRESHOLD / math.sqrt(2 * count)))
    error_of_mean = deviation / math.sqrt(compute_effective_sample_size(innovations))
    bias_limit = max(_MAX_BIAS_FRACTION * max(rms, 1), _SIGNIFICANCE_THRESHOLD * error_of_mean)
    robust_deviation = np.median(np.abs(innovations)) / _MEDIAN_MAGNITUDE
    applies = {
        TOO_LARGE: rms > rms_limit,
        TOO_SMALL: rms < 1 / rms_limit and not has_deadband,
        BIASED: abs(mean) > bias_limit,
        NOT_WHITE: whiteness.is_coloured and deviation > _MIN_DEVIATION and not has_deadband,
        OUTLIERS: np.abs(innovations).max() > _OUTLIER_THRESHOLD * max(robust_deviation, 1),
    }
    return SensorConsistency(
        samples=count,
        ratio=rms,
        mean=mean,
        correlation=whiteness.largest_autocorrelation,
        findings=tuple(finding for finding in applies if applies[finding]),
    )


def _compute_autocorrelation(sequence: Floats, lags: int) -> Floats:
    """Return the autocorrelation of the centred `sequence` at the lags 1 to `lags`."""
    centred = sequence - sequence.mean()
    products = np.array([centred[k:] @ centred[:-k] for k in range(1, lags + 1)])
    return products / (centred @ centred or 1)
