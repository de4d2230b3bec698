"""Checks that single-precision rounding preserves a bank's bound.

Each rounding error is proportional to the rounded term. It therefore acts as an extra disturbance
that scales with the state, not with the estimation error, and the filter amplifies it like any
other disturbance. Its effect is estimated from a few schedules; it is not proved.

A plant with scheduling variables is frozen at the corners of its design range and midway between
them, where an entry that changes its sign is zero. The lowest limits apply.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.scheduling import PlantMatrices, Scheduling
from netlmi.core.arrays import Floats
from netlmi.core.formatting import format_lower_bound
from netlmi.errors import VerificationError
from netlmi.export.responses import SteadyResponses, compute_steady_responses
from netlmi.model.observability.unobservable import build_observable_bank
from netlmi.runtime.estimators.covariance_bound import CovarianceBound
from netlmi.runtime.plant.model import (
    build_fixed_gain_model,
    estimate_error_scales,
    get_observed_indices,
)

MAX_ROUNDING_FRACTION = 0.05  # of the bound, added by rounding within the signal limits
_MIN_DYNAMIC_RANGE = 25  # the lowest useful ratio of a state's limit to its estimation error
_UNIT_ROUNDOFF = 2.0**-24  # the relative error of one rounding
_MIN_MAGNITUDE = 1e-14  # its square is well above the smallest normal float32
# A horizon gain minimises a cost, so a relative gain error increases that cost by about its square.
_MAX_GAIN_ERROR = 1e-2


class _CoefficientErrors(NamedTuple):
    """The error that interpolation adds to each matrix, in units of `_UNIT_ROUNDOFF`."""

    A: Floats
    Bu: Floats
    Cy: Floats
    C: Floats
    feedthrough: Floats
    output_feedthrough: Floats


def check_gain_conditioning(bank: Bank) -> None:
    """Raise VerificationError if the horizon gains of `bank` are ill-conditioned in float32."""
    horizon = bank.horizon
    assert horizon is not None
    for timers in (np.zeros_like(horizon.limit), horizon.limit):
        P = horizon.lyapunov(timers)
        scales = 1 / np.sqrt(np.diag(P))
        condition_number = np.linalg.cond(P * np.outer(scales, scales))
        if condition_number * _UNIT_ROUNDOFF > _MAX_GAIN_ERROR:
            raise VerificationError(
                f"in float32 the gains cannot be trusted: they are computed from a matrix whose "
                f"condition number is {condition_number:.2g}. Export in double precision."
            )


def check_underflow(bank: Bank) -> None:
    """Raise VerificationError if a noise or error variance of `bank` underflows in float32."""
    model = bank.model
    magnitudes = np.concatenate([model.noise_rms, estimate_error_scales(bank)])
    if ((magnitudes > 0) & (magnitudes < _MIN_MAGNITUDE)).any():
        raise VerificationError(
            f"in float32 the variances underflow, since a noise or an error is below "
            f"{_MIN_MAGNITUDE:g}. Export in double precision, or write the spec in smaller units."
        )


def compute_signal_limits(bank: Bank, hint: str) -> dict[str, float]:
    """Return the maximum magnitude of each state and known input of `bank` in float32.

    Raise VerificationError, ending in `hint`, if the limits are too low to be useful.
    """
    table = bank.scheduling
    if table is None:
        return _compute_fixed_limits(bank, None, hint)
    errors = _CoefficientErrors(
        *(
            _estimate_interpolation_error(table, getattr(table, n))
            for n in _CoefficientErrors._fields
        )
    )
    points = product(*((low, (low + high) / 2, high) for low, high in table.design_range.tolist()))
    limits = [_compute_fixed_limits(_freeze_bank(bank, point), errors, hint) for point in points]
    return {name: min(point_limits[name] for point_limits in limits) for name in limits[0]}


def _freeze_bank(bank: Bank, values: tuple[float, ...]) -> Bank:
    """Return `bank` with the time-invariant plant that it has at the scheduling `values`."""
    assert bank.scheduling is not None
    matrices = PlantMatrices.interpolate(bank.scheduling, values)
    model, frame = matrices.substitute_into(bank.model, bank.frame)
    return replace(bank, model=model, frame=frame, scheduling=None)


def _estimate_interpolation_error(table: Scheduling, matrices: Floats) -> Floats:
    """Return each entry's largest error in the design range, in units of `_UNIT_ROUNDOFF`.

    `matrices` has one matrix for each grid point. A constant entry is not interpolated.
    """
    knots = [
        np.array([knot for knot in axis if low <= knot <= high])
        for axis, (low, high) in zip(table.axes, table.design_range, strict=True)
    ]
    grid = matrices[table.is_designed].reshape(*map(len, knots), *matrices.shape[1:])
    grid_axes = tuple(range(len(knots)))
    # Each variable adds three roundings: of its weight, of the product with it, and of a sum.
    error = 3 * len(knots) * np.abs(grid).max(axis=grid_axes) * (np.ptp(matrices, axis=0) > 0)
    for index, axis in enumerate(knots):  # the variable and its knots are rounded too
        slopes = np.abs(np.diff(np.moveaxis(grid, index, -1))) / np.diff(axis)
        magnitudes = np.maximum(np.abs(axis[1:]), np.abs(axis[:-1]))
        error += 2 * (slopes * magnitudes).max(axis=(*grid_axes[:-1], -1))
    return np.asarray(error)


def _compute_fixed_limits(
    bank: Bank, errors: _CoefficientErrors | None, hint: str
) -> dict[str, float]:
    """Return the limits of a time-invariant `bank`, whose matrices may have extra `errors`."""
    model = bank.model
    n = len(model.states)
    frame = bank.frame
    # Two roundings: of the output offset, and of its sum with the output.
    offset_error = 2 * _UNIT_ROUNDOFF * float(np.linalg.norm(frame.output_offset)) if frame else 0.0
    error_budget = MAX_ROUNDING_FRACTION * bank.objective - offset_error
    if not error_budget >= offset_error:
        raise _create_offset_error("outputs.offset", "add it outside the estimator")
    observable_limits = _compute_observable_limits(
        build_observable_bank(bank), errors, error_budget, hint
    )
    observed = get_observed_indices(bank)
    limits = np.full(n, np.inf)
    limits[observed[observed < n]], input_limits = np.split(
        observable_limits, [len(observable_limits) - len(model.inputs)]
    )
    if quotient := bank.quotient:  # an unobservable mode is limited by the states that it affects
        with np.errstate(divide="ignore"):
            limits[quotient.left] = (limits[:, None] / np.abs(quotient.modes)).min(axis=0)
    if frame:
        reading_limits = np.abs(model.rows[:, 0, :n]) @ np.minimum(limits, 1e30)
        if (np.abs(frame.initial) > limits).any() or (np.abs(frame.offset) > reading_limits).any():
            raise _create_offset_error(
                "initial_mean or offset", "move the origin before the samples reach the estimator"
            )
    limits_by_name: dict[str, float] = {}
    for name, limit in zip(model.states + model.inputs, [*limits, *input_limits], strict=True):
        limits_by_name[name] = min(float(limit), limits_by_name.get(name, np.inf))
    return limits_by_name


def _create_offset_error(key: str, hint: str) -> VerificationError:
    return VerificationError(
        f"in float32 the bound cannot be trusted: the spec's {key} is so large that rounding may "
        f"add more than {MAX_ROUNDING_FRACTION:.0%} to the bound. "
        f"Export in double precision, or {hint}."
    )


def _compute_observable_limits(
    bank: Bank, errors: _CoefficientErrors | None, error_budget: float, hint: str
) -> Floats:
    """Return the limits that split `error_budget` equally among the states and known inputs."""
    model = bank.model
    n = len(model.states)
    size = len(model.A)
    responses = compute_steady_responses(bank)
    if not all(np.isfinite(response).all() for response in responses):
        raise VerificationError(f"the error overflows on a designed schedule. {hint}")
    state_gains = responses.states[:, size:]  # the output rows
    reading_gains = responses.readings[:, size:]

    A = np.abs(model.A)
    entry_magnitudes = np.eye(size, n)  # of the extended state, per unit of each named state
    for k in range(n, size):
        entry_magnitudes[k] = A[k] @ entry_magnitudes
    is_copied = (np.count_nonzero(A, axis=1) == 1) & (A.sum(axis=1) == 1)
    rounding_counts = np.where(is_copied, 1, 2)
    rounding_gains = state_gains * rounding_counts @ A + 2 * reading_gains @ np.abs(model.rows).max(
        axis=1
    )
    if errors is not None:
        rounding_gains += state_gains @ errors.A + reading_gains @ errors.C + errors.Cy
    # The error added to each output, per unit of each named state.
    rounding_gains = _UNIT_ROUNDOFF * rounding_gains @ entry_magnitudes
    base_rounding_error = np.linalg.norm(
        rounding_gains @ _estimate_state_errors(bank, responses), axis=1
    ).max()
    if _MIN_DYNAMIC_RANGE * base_rounding_error > error_budget:
        raise VerificationError(
            f"in float32 the bound cannot be trusted: rounding adds {MAX_ROUNDING_FRACTION:.0%} "
            f"to it when the states are only {error_budget / base_rounding_error:.3g} times "
            "their estimation errors. " + hint
        )

    # Three roundings: of the input, of its coefficient, and of their product.
    input_to_readings = np.abs(model.rows[:, 1:] @ model.Bu).sum(axis=1)
    if bank.frame is not None:
        input_to_readings = input_to_readings + np.abs(bank.frame.feedthrough)
    input_gains = state_gains @ np.abs(model.Bu) + reading_gains @ input_to_readings
    if bank.frame is not None:
        input_gains += np.abs(bank.frame.output_feedthrough)
    input_gains *= 3
    if errors is not None:
        input_gains += state_gains @ errors.Bu + reading_gains @ errors.feedthrough
        input_gains += errors.output_feedthrough
    rounding_gains = np.concatenate([rounding_gains, _UNIT_ROUNDOFF * input_gains], axis=2)
    total_gains = np.linalg.norm(rounding_gains, axis=1).max(axis=0) * rounding_gains.shape[2]
    limits = np.full(len(total_gains), np.inf)
    return np.divide(error_budget, total_gains, out=limits, where=total_gains > 0)


def _estimate_state_errors(bank: Bank, responses: SteadyResponses) -> Floats:
    """Return each named state's error: for white signals in a variance bank, else for constants."""
    model = bank.model
    n = len(model.states)
    if bank.variance is None:
        signal_errors = responses.disturbances @ model.disturbance_rms
        signal_errors += responses.noises @ model.noise_rms
        return np.asarray(signal_errors[:, :n].max(axis=0))
    if bank.horizon is not None:
        return estimate_error_scales(bank)
    bound = CovarianceBound(bank, build_fixed_gain_model(bank))
    age = int(bank.schedule.usable_gaps[-1])
    variances = [bound.compute_covariance(k, age).diagonal()[:n] for k in range(len(bound.roots))]
    return np.sqrt(np.max(variances, axis=0))


def describe_limits(limits: dict[str, float]) -> str:
    """Return a paragraph that states the finite `limits`."""
    listing = ", ".join(
        f"{name} {float(format_lower_bound(limit, 2)):g}"
        for name, limit in limits.items()
        if limit < np.inf
    )
    return (
        f"In float32, rounding is estimated to add at most {MAX_ROUNDING_FRACTION:.0%} to the "
        "bound while the states and known inputs stay within these magnitudes: "
        f"{listing or 'any'}. Above these limits, the rounding error grows proportionally."
    )
