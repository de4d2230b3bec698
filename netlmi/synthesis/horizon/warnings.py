"""The warnings that are specific to a new horizon bank."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from netlmi.bank.assumptions import list_untimed_sensors
from netlmi.bank.data import Bank
from netlmi.bank.grid import list_design_corners, stack_designed_matrices
from netlmi.bank.parts.horizon import Horizon
from netlmi.bank.parts.model import Model
from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.kalman.riccati import RiccatiMap
from netlmi.model.observability.detectability import find_undisturbed_states
from netlmi.model.observability.unobservable import build_observable_model
from netlmi.runtime.estimators.timer import TimerGain
from netlmi.runtime.plant.model import get_observed_indices
from netlmi.synthesis.horizon.problem import build_horizon_problem
from netlmi.synthesis.horizon.reference import compute_reference_filter, compute_regular_intervals

_NEGLIGIBLE_FRACTION = 1e-3  # of rms²; an underused sensor contributes less
# Of an innovation; such a sensor corrects its own reading by less.
_NEGLIGIBLE_CORRECTION = 0.01
_DOMINANT_FRACTION = 0.5  # of rms², for the disturbances since the horizon
_STEADY_STATE_CYCLES = 2**24  # enough for the slowest filter that can be certified


def generate_horizon_warnings(bank: Bank, horizon: Horizon) -> Iterator[str]:
    """Yield warnings about the sensors that `bank` underuses, and its undisturbed states."""
    untimed = ", ".join(list_untimed_sensors(bank))
    hint = "Give it a rate or a max_silence."
    variance_option = format_option("criterion", "variance")
    if bank.certificate.traits.minimises_std:
        if untimed:
            yield (
                f"the filter uses {untimed}, but that does not lower std: the structure horizon "
                f"cannot rely on a sensor that may be absent indefinitely. {hint}"
            )
        return
    if untimed:
        yield (
            f"the gains ignore {untimed}: the structure horizon does not use a sensor that may be "
            f"absent indefinitely. {hint}"
        )
    yield from _generate_latency_warnings(bank, horizon)
    corner_models = _list_corner_models(bank, bank.robust_model)
    if unused := _find_underused_sensors(bank, horizon, corner_models):
        yield (
            f"the gains hardly use {', '.join(unused)}, which cannot lower the bound for the worst "
            f"signals. Try {variance_option}, whose Kalman filter uses every sample."
        )
    by_corner = [find_undisturbed_states(corner) for corner in corner_models]
    if undisturbed := [name for name in by_corner[0] if all(name in names for names in by_corner)]:
        yield (
            f"nothing disturbs {', '.join(undisturbed)}, so no gain there lowers the bound, and an "
            "initial error in it may never decay. Give it a disturbance, or use "
            f"{variance_option}."
        )


def _generate_latency_warnings(bank: Bank, horizon: Horizon) -> Iterator[str]:
    """Yield a warning if the delay of the latest sensors causes most of the bound of `bank`."""
    timed = horizon.limit[bank.schedule.packet] > 0
    is_latest = timed & (bank.schedule.longest == horizon.delay)
    since_horizon = float(bank.certificate.gamma_old @ bank.robust_model.disturbance_rms**2)
    if since_horizon <= _DOMINANT_FRACTION * bank.rms**2 or np.array_equal(is_latest, timed):
        return
    latest = ", ".join(bank.model.sensors[k] for k in np.flatnonzero(is_latest))
    yield (
        f"every sample is buffered until it is {horizon.delay} periods old, because of {latest}, "
        f"and the disturbances in that time cause {since_horizon / bank.rms**2:.0%} of rms². "
        f"Try {format_option('criterion', 'variance')}, which uses each sample at once. If the "
        f"other sensors suffice, remove the rate or max_silence of {latest}."
    )


def estimate_horizon_innovation_std(bank: Bank, horizon: Horizon) -> Floats:
    """Estimate the standard deviation of each sensor's innovation in `bank`, for white signals.

    The traffic is slow and regular, and all sensors are due at once. That traffic is within the
    design, so the values are attained; they are not upper bounds. A scheduled plant is held
    at each corner of its design range in turn.
    """
    models = _list_corner_models(bank, bank.model)
    return np.asarray(
        np.max([_estimate_innovation_std(bank, horizon, model) for model in models], axis=0)
    )


def _list_corner_models(bank: Bank, model: Model) -> list[Model]:
    """Return the observable part of `model`, at each corner of the design range of `bank`."""
    model = build_observable_model(model, bank.quotient)
    A, B, C, Cy = stack_designed_matrices(model, bank.scheduling)
    return [
        replace(model, A=A[k], B=B[k], rows=C[k, :, None], Cy=Cy[k])
        for k in list_design_corners(bank.scheduling)
    ]


def _estimate_innovation_std(bank: Bank, horizon: Horizon, model: Model) -> Floats:
    C = model.rows[:, 0]
    if bank.certificate.traits.minimises_std:
        problem = build_horizon_problem(model, bank.schedule, horizon.limit, None)
        covariance = compute_reference_filter(problem, [1.0] * len(problem.packets)).covariance
        rows = np.linalg.solve(problem.from_model.T, C.T).T
        variances = np.vecdot(rows @ covariance, rows)
    else:
        variances = np.vecdot(C @ _compute_hinf_covariance(bank, horizon, model), C)
    return np.asarray(np.sqrt(np.abs(variances) + model.noise_rms**2))


def _find_underused_sensors(bank: Bank, horizon: Horizon, models: list[Model]) -> list[str]:
    """Return the noisy sensors with a negligible contribution to rms and a negligible gain."""
    corrections = np.ones((len(models), len(bank.model.sensors)))
    gain = TimerGain(bank)
    for (k, model), packet in product(enumerate(models), gain.limits):
        sensors = bank.schedule.packet == packet
        L = gain.compute_gain(packet, gain.limits, model.rows[:, 0])[get_observed_indices(bank)]
        corrections[k, sensors] = np.diag(model.rows[sensors, 0] @ L)
    correction = corrections.max(axis=0)
    contributions = horizon.gamma * model.noise_rms**2
    unused = (contributions > 0) & (contributions < _NEGLIGIBLE_FRACTION * bank.rms**2)
    return [
        model.sensors[k] for k in np.flatnonzero(unused & (correction < _NEGLIGIBLE_CORRECTION))
    ]


def _compute_hinf_covariance(bank: Bank, horizon: Horizon, model: Model) -> Floats:
    """Return the steady-state error covariance of `bank`, when every packet is due."""
    gain = TimerGain(bank)
    observed = get_observed_indices(bank)
    packets = np.flatnonzero(horizon.limit)
    intervals = np.array(compute_regular_intervals(horizon.limit[packets].tolist()))
    step = int(intervals.min())
    prediction = RiccatiMap.from_transition(model.A, model.B * model.disturbance_rms).repeat(step)
    identity = np.eye(len(model.A))
    cycle = prediction.repeat(0)
    timers = np.zeros_like(horizon.limit)
    timers[packets] = intervals
    for _ in range(intervals.max() // step):
        for packet in packets[timers[packets] == intervals].tolist():
            sensors = bank.schedule.packet == packet
            values = {k: int(timers[k]) for k in gain.limits}
            L = gain.compute_gain(packet, values, model.rows[:, 0])[observed]
            noise = L * model.noise_rms[sensors]
            update = RiccatiMap.from_transition(identity - L @ model.rows[sensors, 0], noise)
            cycle = cycle.compose(update)
            timers[packet] = 0
        cycle = cycle.compose(prediction)
        timers[packets] += step
    with np.errstate(under="ignore"):
        return cycle.repeat(_STEADY_STATE_CYCLES).Q
