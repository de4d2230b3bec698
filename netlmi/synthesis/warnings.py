"""The warnings about a newly designed bank. Each warning includes a hint."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.observability import find_ignored_sensors
from netlmi.certificate.claims import compute_rms_contributions
from netlmi.certificate.contributions import compute_tolerance_fractions
from netlmi.core.arrays import Complex, Floats
from netlmi.core.option_names import format_option
from netlmi.model.build import describe_merging_requirements
from netlmi.model.observability.detectability import UndetectableMode, find_undisturbed_states
from netlmi.model.observability.unobservable import build_observable_model
from netlmi.spec import Spec
from netlmi.spec.api import fix_scheduling
from netlmi.spec.data import DesignOptions
from netlmi.synthesis.horizon.warnings import (
    estimate_horizon_innovation_std,
    generate_horizon_warnings,
)
from netlmi.synthesis.innovations import estimate_max_innovation_std
from netlmi.synthesis.plan.choices import has_rms_cap

_MIN_WRAP_DEVIATIONS = 6  # a Gaussian innovation exceeds this once in 500 million samples
_LIGHT_DAMPING = 0.3  # a ratio below which a mode's resonance is over 1.7 times its static gain
_NEGLIGIBLE_FRACTION = 1e-3  # of rms²; an underused sensor contributes less
# Of an innovation; such a sensor corrects its own reading by less.
_NEGLIGIBLE_CORRECTION = 0.01
_DOMINANT_FRACTION = 0.5  # of rms, for the tolerances together
_EDGE_BATCH_SIZE = 10_000  # limits the gains that are in memory at once


def generate_design_warnings(spec: Spec, bank: Bank) -> Iterator[str]:
    """Yield every warning about `bank`, which was designed for `spec`."""
    if is_unconverged(bank, spec.design):
        yield (
            f"the search stopped before {bank.certificate.traits.objective} came within "
            f"{spec.design.tolerance:.3%} of its lower bound. The bank is verified, but a better "
            f"design may exist. Try a longer {format_option('time_limit')}, or better conditioned "
            "state coordinates than a companion form."
        )
    match bank.design:
        case GraphDesign():
            yield from _generate_sensor_warnings(bank)
            yield from _generate_undisturbed_warnings(spec, bank)
        case HorizonDesign(horizon=horizon):
            yield from generate_horizon_warnings(bank, horizon)
    yield from _generate_tolerance_warnings(spec, bank)
    yield from generate_assumption_warnings(spec, bank)


def _generate_undisturbed_warnings(spec: Spec, bank: Bank) -> Iterator[str]:
    design_model = bank.robust_model if bank.std is None else bank.model
    undisturbed = find_undisturbed_states(build_observable_model(design_model, bank.quotient))
    if undisturbed and not spec.design.settling_time:
        yield (
            f"nothing disturbs {', '.join(undisturbed)}, so no gain there lowers the bound, and an "
            "initial error in it may never decay. Set design.settling_time, the periods in "
            "which it must fall a hundredfold, or give it a disturbance."
        )


def _generate_tolerance_warnings(spec: Spec, bank: Bank) -> Iterator[str]:
    """Yield a warning if `bank` is a variance design that does not account for its tolerances."""
    if bank.tolerances is None or bank.std is None or has_rms_cap(spec.design):
        return
    if not bank.has_rms:
        yield (
            "only the runtime's error_bound covers the tolerances: std is for the exact model, and "
            "the structure horizon proves no rms for the Kalman filter. For a bound at design "
            f"time, use {format_option('criterion', 'guaranteed')}."
        )
    elif (fraction := sum(compute_tolerance_fractions(bank).values())) > _DOMINANT_FRACTION:
        yield (
            f"the tolerances cause {fraction:.0%} of rms, but the gains and std are for the exact "
            f"model, so the real error may be far above std. Try {format_option('max_rms')}, or "
            f"{format_option('criterion', 'guaranteed')}, which design for the tolerances."
        )


def generate_assumption_warnings(spec: Spec, bank: Bank) -> Iterator[str]:
    """Yield warnings about assumptions of `bank`'s bound that typical signals may violate."""
    yield from _generate_wrap_warnings(bank)
    yield from _generate_resonance_warnings(spec)


def generate_dropped_pattern_warnings(
    spec: Spec, dropped: tuple[UndetectableMode, ...]
) -> Iterator[str]:
    """Yield a warning for each pattern in `dropped`, and its consequence for gaps and delays."""
    for mode in dropped:
        yield f"dropped the pattern {' + '.join(mode.sensors)}: {mode}."
    if dropped:
        yield describe_merging_requirements(spec, dropped)


def is_unconverged(bank: Bank, options: DesignOptions) -> bool:
    """Return whether the bound of `bank` is outside the tolerance in `options`.

    The lower bound ignores `settling_time` and `max_rms`, so with either the optimality gap
    includes their cost. Then only a search that found no lower bound counts as unconverged.
    """
    if bank.objective == 0:
        return False
    if options.settling_time or bank.trade:
        return bank.lower_bound == 0
    return not bank.objective <= bank.lower_bound * (1 + options.tolerance)


def _generate_sensor_warnings(bank: Bank) -> Iterator[str]:
    names = np.array(bank.model.sensors, dtype=object)
    ignored = names[find_ignored_sensors(bank.model, bank.quotient)].tolist()
    if ignored:
        yield (
            f"the gains ignore {', '.join(ignored)}, which may be absent indefinitely and would "
            "observe a mode that no output needs. That mode is left to the model, and its error "
            "has no bound. To estimate it, give the sensor a max_silence."
        )
    if unused := [name for name in _find_underused_sensors(bank) if name not in ignored]:
        yield (
            f"the gains hardly use {', '.join(unused)}, which cannot lower the bound in the worst "
            f"traffic. Try {_format_sensor_hints(bank, unused)}."
        )


def _format_sensor_hints(bank: Bank, unused: list[str]) -> str:
    if not bank.schedule.max_silence[np.isin(bank.model.sensors, unused)].all():
        hint = "max_silence, or fewer network.patterns"
    elif bank.std is None:
        hint = f"{format_option('criterion', 'variance')}, which weighs each sample by its noise"
    else:
        hint = "running online, where the Kalman filter weighs each sample as it comes"
    if bank.model.traits.runs_backwards:
        return f"{hint}, or {format_option('structure', 'delay-line')}"
    return hint


def _find_underused_sensors(bank: Bank) -> Sequence[str]:
    """Return the noisy sensors with a negligible contribution to rms and a negligible gain."""
    model = bank.model
    sensors = np.arange(len(model.sensors))
    schedule = bank.graph_design.schedule
    edges = np.arange(len(schedule.source))
    largest_correction = np.zeros(len(sensors))
    for batch in np.array_split(edges, 1 + len(edges) // _EDGE_BATCH_SIZE):
        H = model.rows[sensors, schedule.delays_of(batch)]
        corrections = np.einsum("emn,enm->em", H, bank.gains.at(schedule, batch))
        largest_correction = np.maximum(largest_correction, np.abs(corrections).max(axis=0))
    noise_contributions = compute_rms_contributions(bank)[: len(sensors)]
    return [
        name
        for (name, contribution), correction in zip(
            noise_contributions, largest_correction, strict=True
        )
        if 0 < contribution < _NEGLIGIBLE_FRACTION * bank.rms**2
        and correction < _NEGLIGIBLE_CORRECTION
    ]


def _generate_wrap_warnings(bank: Bank) -> Iterator[str]:
    """Yield a warning for each sensor of `bank` whose innovation may exceed half a turn."""
    if bank.frame is None:
        return
    wraps = (bank.frame.turn > 0) & ~find_ignored_sensors(bank.model, bank.quotient)
    sensors = np.flatnonzero(wraps).tolist()
    for sensor, std in zip(sensors, _estimate_innovation_stds(bank, sensors), strict=True):
        half_turn = bank.frame.turn[sensor] / 2
        if half_turn < _MIN_WRAP_DEVIATIONS * std:
            deviations = np.floor(10 * half_turn / std) / 10
            yield (
                f"the reading of {bank.model.sensors[sensor]} wraps, and half a turn "
                f"({half_turn:.4g}) is only {deviations:g} times the standard "
                f"deviation of its innovation ({std:.3g}), where {_MIN_WRAP_DEVIATIONS} "
                "would be safe. "
                "An innovation above half a turn is wrapped to the wrong sign. The bound then does "
                "not hold, and the estimate can stay on an aliased speed. Try shorter gaps, a "
                "lower max_silence or a less noisy sensor, or unwrap the reading at its source."
            )


def _estimate_innovation_stds(bank: Bank, sensors: list[int]) -> list[float]:
    if isinstance(bank.design, HorizonDesign) and sensors:
        return list(estimate_horizon_innovation_std(bank, bank.design.horizon)[sensors])
    return [estimate_max_innovation_std(bank, sensor) for sensor in sensors]


def _generate_resonance_warnings(spec: Spec) -> Iterator[str]:
    """Yield a warning if `spec` has a lightly damped mode above the Nyquist frequency."""
    period = spec.plant.period
    if not spec.plant.continuous or period is None:
        return
    corners = product(*(variable.design_range for variable in spec.scheduling))
    specs = [fix_scheduling(spec, corner) for corner in corners] if spec.scheduling else [spec]
    resonances = (_find_fast_resonances(frozen.plant.A, period) for frozen in specs)
    poles = max(resonances, key=lambda poles: poles.imag.max(initial=0))
    if not len(poles):
        return
    frequencies = poles.imag / (2 * np.pi)
    damping = np.maximum(-poles.real / np.abs(poles), 0)
    lightest = np.argmin(damping)
    suffix = f" and {len(poles) - 1} more" if len(poles) > 1 else ""
    yield (
        f"the plant has a lightly damped mode at {frequencies[lightest]:.3g} Hz (damping ratio "
        f"{damping[lightest]:.2g}){suffix} above half the rate, {0.5 / period:.3g} Hz. The bound "
        "takes the disturbances and inputs as held over each period, so one that varies near that "
        f"frequency can give a far larger error. "
        f"Try a period below {0.5 / frequencies.max():.3g} s."
    )


def _find_fast_resonances(A: Floats, period: float) -> Complex:
    """Return the lightly damped poles of the continuous `A` above the Nyquist frequency."""
    poles = np.linalg.eigvals(A).astype(complex)
    return poles[(poles.imag > np.pi / period) & (-poles.real < _LIGHT_DAMPING * np.abs(poles))]
