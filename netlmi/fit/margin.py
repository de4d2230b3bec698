"""The margin that widens fitted values, so that the spec also holds on future logs."""

import math
from dataclasses import replace

from netlmi.fit.estimates import FROM_SPEC, NoiseEstimate
from netlmi.fit.noise.parameters import scale_parameters
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.traffic.observed import ObservedTraffic
from netlmi.spec import Spec

MARGIN_STEP = 0.05  # margins are suggested in steps of this

_ROUNDING_TOLERANCE = 1e-9


def widen_upper(periods: int, margin: float) -> int:
    """Widen the upper limit `periods` by `margin`, rounding up. 0 grows only by whole margins."""
    return (
        math.ceil(periods * (1 + margin) - _ROUNDING_TOLERANCE) if periods else math.floor(margin)
    )


def widen_lower(periods: int, margin: float) -> int:
    """Widen the lower limit `periods` by `margin`, rounding down."""
    return max(math.floor(periods / (1 + margin) + _ROUNDING_TOLERANCE), 1)


def compute_period_margin(fitted: int, required: int) -> float:
    """Return the smallest margin that widens the limit `fitted` to `required`, up or down."""
    if fitted == required:
        return 0.0
    if not fitted:
        return float(required)
    # Since the result is rounded outward, it need only pass the neighbouring number.
    ratio = (required - 1) / fitted if required > fitted else fitted / (required + 1)
    return compute_ratio_margin(ratio + 1e3 * _ROUNDING_TOLERANCE)


def compute_ratio_margin(ratio: float) -> float:
    """Return the smallest rounded margin that multiplies a value by at least `ratio`."""
    if ratio <= 1:
        return 0.0
    step = MARGIN_STEP if ratio <= 2 else 10.0 ** (math.floor(math.log10(ratio - 1)) - 1)
    return float(f"{math.ceil((ratio - 1) / step - _ROUNDING_TOLERANCE) * step:.3g}")


def widen_traffic(traffic: ObservedTraffic, margin: float, max_delay: int) -> ObservedTraffic:
    """Widen `traffic` by `margin`. The smallest delays remain, since an early sample is held."""
    return replace(
        traffic,
        gaps=range(widen_lower(traffic.gaps[0], margin), widen_upper(traffic.gaps[-1], margin) + 1),
        delays={
            packet: range(delays[0], min(widen_upper(delays[-1], margin), max_delay) + 1)
            for packet, delays in traffic.delays.items()
        },
        silences={
            packet: widen_upper(silence, margin) for packet, silence in traffic.silences.items()
        },
        spacings={
            packet: widen_upper(spacing, margin) for packet, spacing in traffic.spacings.items()
        },
        margin=margin,
    )


def widen_noise(
    spec: Spec, partial_spec: PartialSpec, estimates: list[NoiseEstimate], margin: float
) -> tuple[Spec, list[NoiseEstimate]]:
    """Return `spec` and `estimates` with `margin` on each RMS value that was fitted."""
    if not (margin and estimates):
        return spec, estimates
    widened = [
        estimate
        if estimate.source == FROM_SPEC
        else replace(estimate, value=_round_up(estimate.value * (1 + margin)))
        for estimate in estimates
    ]
    factors = {old.name: new.value / old.value for old, new in zip(estimates, widened, strict=True)}
    return scale_parameters(spec, partial_spec, factors), widened


def _round_up(value: float) -> float:
    """Round `value` up to three significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / step - _ROUNDING_TOLERANCE) * step:.3g}")
