"""The maximum likelihood shift of a group's timestamps, and the drift of its clock.

All shifts here are in periods, and add to the clock offset that the spec has.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from netlmi.core.arrays import Floats
from netlmi.diagnostics.consistency import MIN_SAMPLES, compute_effective_sample_size
from netlmi.diagnostics.innovations import (
    FilterProblem,
    compute_normalised_innovations,
    run_filters,
)
from netlmi.diagnostics.segments import Segments
from netlmi.diagnostics.traffic import SensorGroup
from netlmi.fit.noise.likelihood import compute_negative_log_likelihood
from netlmi.fit.noise.residuals import MIN_RESIDUALS, ReferencedSensor
from netlmi.fit.recording import BinnedLog
from netlmi.spec.limits import MAX_DELAY

MIN_SHIFT = 0.05

_SIGNIFICANT_GAIN = 8.0  # a gain in the log-likelihood: four standard errors
_DECISIVE_LOG_RMS_GAIN = math.log(1.5)  # a reduction of the log RMS that needs no significance test
_MAX_SAMPLES = 4000  # of a sensor, in the search against a reference
_GRID_POINTS = 24  # shifts that are filtered in parallel
_TINY = 1e-300  # keeps the logarithm of exact residuals finite

MAX_CRYSTAL_DRIFT = 5e-4  # a faster growth of the latency may be a filling queue

_MAX_DRIFT = 0.01
_WINDOW_COUNT = 16
_MIN_WINDOW_SAMPLES = 4  # samples
_MIN_AGE_CHANGE = 0.25  # periods, over the whole log
_MIN_TREND_RATIO = 5.0  # the trend over the largest residual; a step in the latency gives about 3.3


def compute_max_causal_shift(binned: BinnedLog, group: SensorGroup) -> float:
    """Return the largest shift that keeps 99% of the stamps of `group` before their arrivals."""
    samples = binned.samples[binned.is_new & binned.mask_sensors(group)]
    ages = binned.clock.to_periods(samples["arrival"]) - binned.clock.compute_corrected_stamps(
        samples
    )
    return float(np.quantile(ages, 0.01, method="lower"))


def fit_shift_to_reference(
    sensors: Sequence[ReferencedSensor], causal_limit: float
) -> float | None:
    """Return the shift that minimises the residuals; 0 if insignificant, None if unidentifiable.

    The search covers every delay that a spec may have. It goes past `causal_limit`, so that a
    reference whose own clock is off can be recognised.
    """
    sensors = [_decimate(sensor) for sensor in sensors]

    def compute_residuals(shift: float) -> list[Floats]:
        shifted = (sensor.compute_residuals_at(sensor.exact_stamps + shift) for sensor in sensors)
        return [values[np.isfinite(values)] for values in shifted]

    grid = np.arange(math.ceil(causal_limit) - MAX_DELAY, causal_limit + MAX_DELAY / 10)
    shifts = np.append(grid, 0)
    best_overlap = max(min(map(len, compute_residuals(shift))) for shift in shifts[::-10])
    min_overlap = max(MIN_RESIDUALS, best_overlap // 2)

    def compute_cost(shift: float) -> float:
        """Sum the logarithms of the residuals' RMS, which makes the cost independent of units."""
        by_sensor = compute_residuals(shift)
        if min(map(len, by_sensor)) < min_overlap:
            return math.inf
        return sum(math.log(np.mean(values**2) + _TINY) for values in by_sensor) / 2

    costs = np.array([compute_cost(shift) for shift in shifts])
    finite_costs = costs[np.isfinite(costs)]
    if not len(finite_costs) or np.ptp(finite_costs) < _DECISIVE_LOG_RMS_GAIN:
        return None
    sample_size = min(map(compute_effective_sample_size, compute_residuals(shifts[costs.argmin()])))
    min_gain = min(_SIGNIFICANT_GAIN / sample_size, _DECISIVE_LOG_RMS_GAIN)

    # A periodic motion fits at many shifts. Choose the smallest of the near-optimal ones.
    is_local_minimum = (costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1))
    is_local_minimum[-1] = False  # the 0 that was appended has no neighbours
    is_near_optimal = is_local_minimum & (costs < costs.min() + min_gain)
    candidates = shifts[is_near_optimal | (costs == costs.min())]
    nearest = candidates[np.abs(candidates).argmin()]
    refined = minimize_scalar(
        lambda x: min(compute_cost(x), 1e6), bounds=(nearest - 1, nearest + 1)
    )
    shift = float(refined.x)
    if _compute_common_gain(sensors, shift) > min_gain and abs(shift) > MIN_SHIFT:
        return shift
    return 0.0


def fit_shift_to_other_sensors(
    problem: FilterProblem, binned: BinnedLog, group: SensorGroup
) -> float | None:
    """Return the maximum likelihood shift of `group` relative to the other sensors and inputs.

    The shift is 0 if its gain is insignificant, and None if it is not identifiable.
    """
    columns = list(group)
    periods = problem.segments.values.shape[1]
    causal_limit = math.floor(compute_max_causal_shift(binned, group) + 0.5)
    highest = min(causal_limit + 1, periods // 4)
    lowest = -min(max(_GRID_POINTS - highest, highest), periods // 4)
    # Every shift must be scored on the same samples, so those near a segment's ends are left out.
    values = problem.segments.values.copy()
    values[:, :-lowest, columns] = np.nan
    values[:, periods - max(highest, 0) - 1 :, columns] = np.nan
    problem = problem.replace_values(values)

    shifted = partial(_shift_samples, problem.segments, group)
    costs = scan_integer_shifts(problem, shifted, lowest, highest)
    best = min(costs, key=costs.__getitem__)
    at_best = compute_normalised_innovations(replace(problem, segments=shifted(best)))
    innovations = [at_best[i] for i in group]
    if min(map(len, innovations)) < MIN_SAMPLES or best in (lowest, highest):
        return None
    min_gain = compute_significant_gain(innovations)
    if max(costs.values()) - costs[best] < min_gain:
        return None

    # The vertex of the parabola through the best shift and its neighbours.
    before = costs[best - 1]
    after = costs[best + 1]
    curvature = max(before - 2 * costs[best] + after, 1e-12)
    fraction = (before - after) / (2 * curvature)
    shift = best + fraction
    gain = costs[0] - costs[best] if abs(best) > 1 else curvature * shift**2 / 2
    return shift if gain > min_gain and abs(shift) > MIN_SHIFT else 0.0


def has_lower_likelihood(problem: FilterProblem, *, baseline: FilterProblem) -> bool:
    """Return whether `problem` has a significantly lower likelihood than `baseline`.

    A fractional shift needs this check, because the cost is not parabolic if a reading jumps
    with a known input.
    """
    cost, baseline_cost = (
        compute_variant_costs(candidate, [candidate.segments])[0]
        for candidate in (problem, baseline)
    )
    return cost - baseline_cost > _SIGNIFICANT_GAIN


def _decimate(sensor: ReferencedSensor) -> ReferencedSensor:
    selection = slice(None, None, 1 + len(sensor.values) // _MAX_SAMPLES)
    return replace(
        sensor,
        exact_stamps=sensor.exact_stamps[selection],
        values=sensor.values[selection],
    )


def _compute_common_gain(sensors: Sequence[ReferencedSensor], shift: float) -> float:
    """Return the log RMS reduction by `shift`, on samples that the reference covers either way."""
    gain = 0.0
    for sensor in sensors:
        before = sensor.compute_residuals_at(sensor.exact_stamps)
        after = sensor.compute_residuals_at(sensor.exact_stamps + shift)
        common = np.isfinite(before) & np.isfinite(after)
        if common.sum() < MIN_RESIDUALS:
            return math.inf  # only with the shift does the reference cover the samples
        ratio = np.mean(before[common] ** 2 + _TINY) / np.mean(after[common] ** 2 + _TINY)
        gain += math.log(ratio) / 2
    return gain


def scan_integer_shifts(
    problem: FilterProblem, shifted: Callable[[int], Segments], lowest: int, highest: int
) -> dict[int, float]:
    """Return the costs of a coarse grid from `lowest` to `highest`, refined around its minimum."""
    costs: dict[int, float] = {}
    radius = 1 + (highest - lowest) // _GRID_POINTS
    candidates = {0, *np.linspace(lowest, highest, _GRID_POINTS).round().astype(int).tolist()}
    while shifts := sorted(candidates - costs.keys()):
        new_costs = compute_variant_costs(problem, list(map(shifted, shifts)))
        costs.update(zip(shifts, new_costs, strict=True))
        best = min(costs, key=costs.__getitem__)
        candidates = set(range(max(best - radius, lowest), min(best + radius, highest) + 1))
    return costs


def compute_variant_costs(problem: FilterProblem, variants: list[Segments]) -> list[float]:
    """Return the negative log-likelihood of `problem` with each of the segments in `variants`."""
    rms = np.tile(problem.rms, (len(variants), 1))
    return compute_negative_log_likelihood(run_filters(problem, rms, variants=variants)).tolist()


def compute_significant_gain(innovations: list[Floats]) -> float:
    """Return the smallest significant cost reduction, given the best fit's `innovations`."""
    return _SIGNIFICANT_GAIN * max(map(_compute_inflation_factor, innovations))


def _shift_samples(segments: Segments, group: SensorGroup, shift: int) -> Segments:
    in_group = np.isin(range(segments.values.shape[2]), group)

    def roll_group(array: Floats) -> Floats:
        return np.where(in_group, np.roll(array, shift, axis=1), array)

    return replace(
        segments, values=roll_group(segments.values), fractions=roll_group(segments.fractions)
    )


def _compute_inflation_factor(innovations: Floats) -> float:
    """Return the factor by which large or coloured `innovations` inflate the log-likelihood."""
    mean_nis = float(np.mean(innovations**2))
    return max(mean_nis, 1) * len(innovations) / compute_effective_sample_size(innovations)


def find_drift(binned: BinnedLog, group: SensorGroup) -> float:
    """Return the drift of the clock of `group` in seconds per second, or 0 if none is detected.

    The minimum latency is constant, so a linear trend in the ages of the fastest samples is a
    drift.
    """
    samples = binned.samples[binned.is_new & binned.is_message & binned.mask_sensors(group)]
    if len(samples) < _WINDOW_COUNT * _MIN_WINDOW_SAMPLES * len(group):
        return 0.0
    arrivals = binned.clock.to_periods(samples["arrival"])
    ages = arrivals - binned.clock.compute_corrected_stamps(samples)
    windows = np.array_split(np.arange(len(ages)), _WINDOW_COUNT)
    slope = 0.0
    for _ in range(2):  # which sample has the smallest delay depends on the slope
        detrended = ages - slope * arrivals
        fastest = [window[detrended[window].argmin()] for window in windows]
        times = arrivals[fastest] - arrivals[0]
        if not np.ptp(times):
            return 0.0
        slope, intercept = np.polyfit(times, ages[fastest], 1)
    residual = np.abs(ages[fastest] - intercept - slope * times).max()
    change = abs(slope) * np.ptp(arrivals)
    if change < max(_MIN_AGE_CHANGE, _MIN_TREND_RATIO * residual) or abs(slope) > _MAX_DRIFT:
        return 0.0
    return float(slope)
