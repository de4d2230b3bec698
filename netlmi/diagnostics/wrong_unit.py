"""Detection of a signal in the wrong unit, from innovations that are off by orders of magnitude.

A Kalman filter's innovations are linear in the signals. If signal k alone gives the innovations
e_k, and all the others give r, then multiplying it by s gives r + s e_k. So one run for each signal
gives the likelihood of every factor.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.diagnostics.innovations import FilterProblem, compute_settled_innovations, run_filters
from netlmi.diagnostics.segments import Segments

MIN_UNIT_ERROR_RATIO = 30.0  # the innovation ratio from which a wrong unit is suspected

_MIN_SAMPLES = 30
_EXACT_DATA_THRESHOLD = 1e-9  # smaller normalised innovations indicate noise-free data
_MEDIAN_MAGNITUDE = 0.6745  # of a standard normal variable
_MAX_CORRECTED_RATIO = 5.0  # the largest innovation ratio that a correct factor may leave
_CONVERSIONS = {
    math.pi / 180: ("degrees", "radians"),
    math.pi / 30: ("rpm", "rad/s"),
    1 / 3.6: ("km/h", "m/s"),
    0.3048: ("feet", "metres"),
    1852 / 3600: ("knots", "m/s"),
    0.0254: ("inches", "metres"),
    1 / 9.80665: ("m/s²", "g"),
}


@dataclass(frozen=True)
class WrongUnit:
    """An extreme innovation ratio, and the scale factor that corrects it, if there is one."""

    sensor: str  # the sensor with the most extreme innovation ratio
    ratio: float  # the robust RMS of its normalised innovations
    is_angle: bool
    signal: str | None = None
    factor: float = 1.0
    conversion: tuple[str, str] | None = None  # the units that the factor leads from, and to
    confirmed: bool = False  # by other signals; otherwise the RMS values may be wrong instead


def find_wrong_unit(problem: FilterProblem, offsets: Floats) -> WrongUnit | None:
    """Return the unit error in `problem`, or None if no innovation ratio is extreme."""
    innovations, variances = compute_settled_innovations(problem, problem.rms)
    deviations = np.sqrt(np.where(np.isfinite(innovations), variances, np.nan))
    ratios = _compute_robust_ratios(innovations / deviations)
    worst = int(np.abs(np.log(ratios)).argmax())
    if _compute_misfit(ratios) < MIN_UNIT_ERROR_RATIO:
        return None
    plant = problem.plant
    wrong_unit = WrongUnit(
        plant.sensors[worst], float(ratios[worst]), bool(problem.wrap_periods[worst])
    )
    if wrong_unit.is_angle:  # its innovations wrap, so they are not linear
        return wrong_unit

    signals = (*plant.sensors, *plant.inputs)
    variants = [_isolate_signal(problem.segments, k, offsets) for k in range(len(signals))]
    linear = replace(problem, wrap_periods=np.zeros_like(problem.wrap_periods))
    contributions = run_filters(
        linear, np.tile(problem.rms, (len(signals), 1)), variants=variants
    ).values
    best_misfit = _MAX_CORRECTED_RATIO
    for k, contribution in enumerate(contributions / deviations):
        remainder = innovations / deviations - contribution
        samples = int(np.isfinite(contribution[..., k]).sum()) if k < len(plant.sensors) else 0
        confirmed = bool(_compute_robust_ratios(remainder).max() > _MAX_CORRECTED_RATIO)
        estimate = _estimate_factor(contribution, remainder, samples, may_be_negative=confirmed)
        if not (estimate and math.isfinite(estimate)):
            continue
        misfit = _compute_misfit(_compute_robust_ratios(remainder + estimate * contribution))
        if misfit < best_misfit:
            best_misfit = misfit
            factor, conversion = _find_nearest_conversion(estimate)
            if (
                _compute_misfit(_compute_robust_ratios(remainder + factor * contribution))
                > 1.5 * misfit
            ):
                factor, conversion = float(f"{estimate:.4g}"), None
            wrong_unit = replace(
                wrong_unit,
                signal=signals[k],
                factor=factor,
                conversion=conversion,
                confirmed=confirmed,
            )
    return wrong_unit


def _compute_robust_ratios(normalised: Floats) -> Floats:
    """Return each sensor's robust RMS of `normalised`, or 1 if the data are too few or exact."""
    ratios = np.ones(normalised.shape[-1])
    for i, magnitudes in enumerate(np.abs(normalised).T):
        magnitudes = magnitudes[np.isfinite(magnitudes)]
        if len(magnitudes) >= _MIN_SAMPLES and np.median(magnitudes) > _EXACT_DATA_THRESHOLD:
            ratios[i] = np.median(magnitudes) / _MEDIAN_MAGNITUDE
    return ratios


def _compute_misfit(ratios: Floats) -> float:
    return float(max(ratios.max(), 1 / ratios.min()))


def _isolate_signal(segments: Segments, k: int, offsets: Floats) -> Segments:
    """Return `segments` with signal `k` as logged, and all other signals set to 0."""
    sensors = np.arange(len(offsets))
    inputs = len(offsets) + np.arange(segments.u.shape[2])
    values = (segments.values + offsets) * (sensors == k)
    return replace(segments, values=values, u=segments.u * (inputs == k))


def _estimate_factor(
    contribution: Floats, remainder: Floats, samples: int, *, may_be_negative: bool
) -> float:
    """Return the s that minimises ½ |remainder + s · contribution|² − samples · log |s|."""
    with np.errstate(all="ignore"):
        a = np.nansum(contribution * contribution)
        b = np.nansum(contribution * remainder)
        root = np.sqrt(b * b + 4 * a * samples)
        if b > 0 and may_be_negative:
            root = -root
        return float((root - b) / (2 * a))


def _find_nearest_conversion(estimate: float) -> tuple[float, tuple[str, str] | None]:
    """Return the power of ten or the unit conversion factor that is nearest to `estimate`."""
    conversions: dict[float, tuple[str, str] | None] = {10.0**k: None for k in range(-12, 13) if k}
    for factor, (source, target) in _CONVERSIONS.items():
        conversions[factor] = (source, target)
        conversions[1 / factor] = (target, source)
    nearest = min(conversions, key=lambda factor: abs(math.log(factor / abs(estimate))))
    return math.copysign(nearest, estimate), conversions[nearest]
