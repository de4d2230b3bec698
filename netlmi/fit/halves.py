"""Two-fold cross-validation: how a spec from each half of the log does on the other half."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.diagnostics.consistency import MIN_SAMPLES
from netlmi.diagnostics.innovations import compute_normalised_innovations
from netlmi.fit.estimates import NoiseEstimate, NoiseFit
from netlmi.fit.margin import MARGIN_STEP, compute_period_margin, compute_ratio_margin
from netlmi.fit.noise.half import fit_half
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.fit.traffic.coverage import Coverage
from netlmi.fit.traffic.observed import Observations, compute_quantile
from netlmi.replay.segments import SegmentBudget
from netlmi.spec import Spec
from netlmi.synthesis.settings import ProgressCallback

HALVES = ("first", "second")

_BUDGET = SegmentBudget(periods=256, segments=32, work=1.5e7)
_MIN_UPDATES = 10  # in each half
_MAX_HALF_RATIO = 2.0  # a larger ratio between the halves causes a warning
_SIGNIFICANCE_THRESHOLD = 4.0
_REST_SPREAD_RATIO = 10.0  # a half is at rest if its readings spread this many times less
_SPREAD_TOLERANCE = 1.5


@dataclass(frozen=True)
class HalfValues:
    """One value of the spec, as each half of the log gives it.

    Attributes
    ----------
    key : str
        The name of the value, such as "largest delay of gps" or "sensors.gps.noise_rms".
    first, second : float or None
        Its value in each half; None if the half has no sample for it. Traffic is in periods.
    margin : float or None
        The least margin with which either value covers the other; None if one is missing.
    differs : bool
        Whether one is more than twice the other, with statistical significance.
    """

    key: str
    first: float | None
    second: float | None
    margin: float | None
    differs: bool


@dataclass(frozen=True)
class HeldOutScore:
    """The score of one half's spec, without a margin, on the other half.

    Attributes
    ----------
    exceeded : tuple of str
        The keys of the traffic that the other half exceeds. If empty, a replay is certified.
    innovations : dict of str to float
        The RMS of each sensor's normalised innovations there, which should be 1.
    """

    exceeded: tuple[str, ...]
    innovations: dict[str, float]


@dataclass(frozen=True)
class CrossValidation:
    """The two-fold cross-validation of a fit.

    Attributes
    ----------
    split : int
        The last period of the first half, as in the column `period` of a replay.
    values : list of HalfValues
        The traffic's limits, and the RMS values if they were fitted.
    first_on_second, second_on_first : HeldOutScore
        The score of each half's spec on the other half.
    margin : float or None
        The least `margin` with which each covers the other; None if no margin would.
    at_rest : {"first", "second"} or None
        The half in which the readings hardly move, if they do in the other.
    """

    split: int
    values: list[HalfValues]
    first_on_second: HeldOutScore
    second_on_first: HeldOutScore
    margin: float | None
    at_rest: str | None


def cross_validate(
    fit: NoiseFit,
    partial_spec: PartialSpec,
    recording: Recording,
    coverage: Coverage,
    binned: BinnedLog,
    progress: ProgressCallback,
) -> CrossValidation | None:
    """Cross-validate `fit`, which has no margin yet. Return None if the log is too short."""
    split = recording.find_midpoint(binned)
    update_steps = coverage.traffic.observed_gaps.steps
    if min(np.sum(update_steps <= split), np.sum(update_steps > split)) < _MIN_UPDATES:
        return None
    progress("cross-validating the halves of the log")
    spans = [range(recording.skip, split + 1), range(split + 1, binned.last_step + 1)]
    halves = [
        (recording.select_steps(span, binned.clock), binned.select_steps(span)) for span in spans
    ]

    traffic = list(_compare_traffic(fit.spec, partial_spec, coverage, split))
    values = [comparison for comparison, _ in traffic]
    fits = [fit, fit]
    if fit.estimates:
        fits = [fit_half(fit, k, partial_spec, *half) for k, half in enumerate(halves)]
        values += _compare_noise(fit.estimates, [half_fit.estimates for half_fit in fits])
    scores = [
        HeldOutScore(
            exceeded=tuple(
                comparison.key for comparison, narrower_half in traffic if narrower_half == k
            ),
            innovations=_compute_innovation_ratios(fits[k].spec, *halves[1 - k]),
        )
        for k in range(2)
    ]
    margins = [comparison.margin for comparison in values if comparison.margin is not None]
    return CrossValidation(
        split=binned.clock.to_period_number(split),
        values=values,
        first_on_second=scores[0],
        second_on_first=scores[1],
        margin=max(margins) if len(margins) == len(values) else None,
        at_rest=_find_half_at_rest([half for _, half in halves], recording.frame.turn),
    )


def describe_difference(halves_result: CrossValidation, *, fitted_noise: bool) -> str | None:
    """Return a warning if the halves in `halves_result` differ, or else None."""
    reasons = [f"the {halves_result.at_rest} is at rest"] if halves_result.at_rest else []
    for value in halves_result.values:
        if value.first is None or value.second is None:
            reasons.append(f"the {HALVES[value.first is not None]} has no {value.key}")
        elif value.differs:
            reasons.append(f"{value.key} is {value.first:g} and then {value.second:g}")
    if not fitted_noise:  # both halves were tested with the same values
        on_first = halves_result.second_on_first.innovations
        for sensor, second in halves_result.first_on_second.innovations.items():
            first = on_first.get(sensor, second)
            if max(first, second) > _MAX_HALF_RATIO * min(first, second):
                reasons.append(f"the innovations of {sensor} are {first:.3g} and then {second:.3g}")
    if not reasons:
        return None
    return (
        f"The halves of the log differ: {'; '.join(reasons)}. Values from all of it are a mixture, "
        "so fit on a part that resembles the most demanding operation."
    )


def _compare_traffic(
    spec: Spec, partial_spec: PartialSpec, coverage: Coverage, split: int
) -> Iterator[tuple[HalfValues, int | None]]:
    """Yield each traffic limit of `spec`, with the index of the half whose value is too tight."""
    traffic = coverage.traffic

    def compare_limit(
        key: str, observed: Observations, cover: float
    ) -> tuple[HalfValues, int | None]:
        parts = [observed.values[observed.steps <= split], observed.values[observed.steps > split]]
        first, second = (compute_quantile(part, cover) if len(part) else None for part in parts)
        if first is None or second is None:
            return HalfValues(key, first, second, None, True), int(second is None)
        tight, wide = sorted([first, second], reverse=not cover)
        differs = bool(cover) and wide > _MAX_HALF_RATIO * tight + 1
        values = HalfValues(key, first, second, compute_period_margin(tight, wide), differs)
        return values, None if first == second else int(second == tight)

    if not spec.network.gaps_implied:
        yield compare_limit("longest gap", traffic.observed_gaps, coverage.cover)
        if traffic.observed_gaps.values.max() > 1:
            yield compare_limit("shortest gap", traffic.observed_gaps, 0)
    for packet, delays in traffic.observed_delays.items():
        sensor = spec.sensors[packet[0]]
        names = ", ".join(
            dict.fromkeys(partial_spec.entry_keys[spec.sensors[i].name] for i in packet)
        )
        yield compare_limit(f"largest delay of {names}", delays, coverage.cover)
        if sensor.rate:
            spacings = traffic.observed_spacings[packet]
            yield compare_limit(f"longest interval of {names}", spacings, coverage.cover)
        elif sensor.max_silence:
            yield compare_limit(
                f"longest silence of {names}", traffic.observed_silences[packet], coverage.cover
            )

    # With any margin, a fit allows every pattern.
    first = {pattern for t, pattern in traffic.updates.items() if t <= split}
    second = {pattern for t, pattern in traffic.updates.items() if t > split}
    if first != second and not spec.network.gaps_implied:
        values = HalfValues("number of patterns", len(first), len(second), MARGIN_STEP, False)
        yield values, int(not second - first)


def _compare_noise(
    estimates: list[NoiseEstimate], halves: list[list[NoiseEstimate]]
) -> Iterator[HalfValues]:
    """Compare the `halves` for each identifiable value in `estimates`."""
    by_name = [{half_estimate.name: half_estimate for half_estimate in half} for half in halves]
    for estimate in estimates:
        if estimate.error is None:
            continue
        first, second = (half.get(estimate.name, estimate) for half in by_name)
        ratio = max(first.value / second.value, second.value / first.value)
        threshold = _SIGNIFICANCE_THRESHOLD * math.hypot(first.error or 0, second.error or 0)
        differs = ratio > max(_MAX_HALF_RATIO, math.exp(threshold))
        yield HalfValues(
            estimate.name, first.value, second.value, compute_ratio_margin(ratio), differs
        )


def _compute_innovation_ratios(
    spec: Spec, recording: Recording, binned: BinnedLog
) -> dict[str, float]:
    problem = recording.build_problem(spec, binned, _BUDGET)
    return {
        sensor: math.sqrt(np.mean(np.minimum(np.abs(sequence), 1e100) ** 2))
        for sensor, sequence in zip(
            problem.plant.sensors, compute_normalised_innovations(problem), strict=True
        )
        if len(sequence) >= MIN_SAMPLES and sequence.any()
    }


def _find_half_at_rest(halves: list[BinnedLog], wrap_periods: Floats) -> str | None:
    """Return the name of the half in which some readings spread far less, and none spreads more."""
    spreads = np.array(
        [
            [_compute_spread(half, i, wrap_period) for i, wrap_period in enumerate(wrap_periods)]
            for half in halves
        ]
    )
    for name, spread, other in zip(HALVES, spreads, spreads[::-1], strict=True):
        if (_REST_SPREAD_RATIO * spread < other).any() and not (
            spread > _SPREAD_TOLERANCE * other
        ).any():
            return name
    return None


def _compute_spread(binned: BinnedLog, sensor: int, wrap_period: float) -> float:
    """Return the 2% to 98% range of the readings of `sensor`, or NaN if there are too few."""
    values = binned.samples["value"][binned.is_usable & binned.mask_sensors((sensor,))]
    if len(values) < _MIN_UPDATES:
        return math.nan
    low, high = np.quantile(
        np.unwrap(values, period=wrap_period) if wrap_period else values, [0.02, 0.98]
    )
    return float(high - low)
