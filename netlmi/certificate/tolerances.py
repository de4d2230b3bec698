"""Verification that a bank's extra channels and noises cover all plants within its tolerances.

The spec parser computes the intervals, so they are also tested against the formulas at some corners
of the parameter box. Everything else is derived here independently, by Taylor series in numpy.
"""

import math

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.tolerances import Tolerances
from netlmi.certificate.sampled_plant import compute_step_gramian, compute_transitions
from netlmi.core.arrays import Bools, Floats
from netlmi.errors import InputError, VerificationError
from netlmi.model.units import compute_balancing_units, rescale_matrix
from netlmi.spec.api import build_exact_spec
from netlmi.spec.data import Plant, Spec
from netlmi.spec.derived.uncertainty import (
    SystemMatrices,
    compute_radii,
    get_uncertain_matrices,
    stack_nominal_matrices,
)

# The allowed relative error in the stored nominal value of an uncertain entry.
_FORMULA_TOLERANCE = 1e-12

# Covers the rounding of sums of positive terms, and of a well-conditioned inverse.
_ROUNDING_FACTOR = 1 + 1e-9
_GRAMIAN_ERROR = 1e-13  # Relative to the terms of a Gramian's diagonal.
_MAX_CONDITION_NUMBER = 1e6


def check_tolerance_coverage(bank: Bank, spec: Spec) -> None:
    """Raise VerificationError unless `bank.rms` covers every plant that `spec` allows."""
    tolerances = bank.tolerances
    if (tolerances is None) != (not get_uncertain_matrices(spec)):
        raise _create_coverage_error("the group tolerances does not match the bank's stored spec")
    if tolerances is None:
        return
    radius = SystemMatrices(
        tolerances.plant_radius, tolerances.sensor_radius, tolerances.output_radius
    )
    _check_parameters(tolerances, spec)
    _check_radii(radius, spec)
    limits = _check_envelope(bank, tolerances, spec)

    def compute_row_sizes(rows: Floats, column_limits: Floats) -> Floats:
        """Multiply `rows` by `column_limits`, treating 0 times infinity as 0."""
        return np.sum(rows * np.where(rows > 0, column_limits, 0.0), axis=1)

    mixing = (bank.frame or Frame.neutral(bank.model)).noise_mixing
    reading_limits = np.append(limits, 1.0)
    with np.errstate(all="ignore"):  # A value that overflows fails the comparison.
        noise = np.abs(_invert_unit_triangular(mixing)) @ compute_row_sizes(
            radius.sensors, reading_limits
        )
        _require_above(tolerances.noise, noise * _ROUNDING_FACTOR, "noise")
        _require_above(
            tolerances.output,
            compute_row_sizes(radius.outputs, reading_limits) * _ROUNDING_FACTOR,
            "output",
        )
        plant = spec.plant
        signal_radius, disturbance_radius = np.hsplit(radius.plant, [len(limits)])
        bounded = compute_row_sizes(signal_radius, limits)
        disturbance_sizes = compute_row_sizes(disturbance_radius, plant.disturbance_rms)
        if plant.Q is not None:  # Each entry of w is a sum of at most len(Q) channels.
            disturbance_sizes *= math.sqrt(len(plant.Q))
        if plant.Qc is None:
            _check_channels(
                tolerances.channels, plant, bounded + disturbance_sizes, white=0 * disturbance_sizes
            )
        else:
            _check_channels(tolerances.channels, plant, bounded, white=disturbance_sizes)


def compute_formula_rounding(spec: Spec) -> SystemMatrices:
    """Return the allowed error in a bank's nominal value of each uncertain entry of `spec`."""
    pairs = zip(compute_radii(spec), stack_nominal_matrices(spec), strict=True)
    return SystemMatrices(
        *(_FORMULA_TOLERANCE * (np.abs(values) + radius) * (radius > 0) for radius, values in pairs)
    )


def _check_parameters(tolerances: Tolerances, spec: Spec) -> None:
    assert spec.tolerances is not None
    ranges = spec.tolerances.ranges
    if tolerances.parameters != tuple(ranges) or tolerances.ranges.tolist() != [
        list(ends) for ends in ranges.values()
    ]:
        raise _create_coverage_error("tolerances/ranges does not match the bank's stored spec")


def _check_radii(stored: SystemMatrices, spec: Spec) -> None:
    nominal = stack_nominal_matrices(spec)
    names = ("plant_radius", "sensor_radius", "output_radius")
    rounding = compute_formula_rounding(spec)
    for name, radius, required, rounding_error in zip(
        names, stored, compute_radii(spec), rounding, strict=True
    ):
        _require_above(radius, required + rounding_error, name)
    for corner in _select_corners(spec):
        try:
            corner_rows = stack_nominal_matrices(build_exact_spec(spec, corner))
        except InputError as error:
            raise _create_coverage_error(
                f"the spec fails at a corner of its tolerances ({error})"
            ) from None
        for name, radius, corner_values, values in zip(
            names, stored, corner_rows, nominal, strict=True
        ):
            exact_entry_tolerance = 1e-9 * np.abs(values).max(axis=1, keepdims=True)
            _require_above(radius + exact_entry_tolerance, np.abs(corner_values - values), name)


def _select_corners(spec: Spec) -> list[dict[str, float]]:
    """Select corners of `spec` that put each pair of parameters at equal and at opposite ends."""
    assert spec.tolerances is not None
    ranges = spec.tolerances.ranges
    bit_count = (len(ranges) - 1).bit_length()
    return [
        {name: ends[(index >> bit & 1) ^ flip] for index, (name, ends) in enumerate(ranges.items())}
        for bit in range(bit_count + 1)
        for flip in (0, 1)
    ]


def _check_envelope(bank: Bank, tolerances: Tolerances, spec: Spec) -> Floats:
    """Compare the envelope of `tolerances` with `spec`, and return the state and input limits."""
    model = bank.model
    bias_count = sum(sensor.bias is not None for sensor in spec.sensors)

    def get_limits(names: tuple[str, ...]) -> list[float]:
        return [spec.envelope.get(name, math.inf) for name in names]

    state_limits = (
        get_limits(model.states[: len(model.states) - bias_count]) + [math.inf] * bias_count
    )
    if tolerances.state_limits.tolist() != state_limits:
        raise _create_coverage_error(
            "tolerances/state_limits does not match the bank's stored spec"
        )
    if tolerances.input_limits.tolist() != get_limits(model.inputs):
        raise _create_coverage_error(
            "tolerances/input_limits does not match the bank's stored spec"
        )
    return np.array(
        get_limits(spec.plant.states + tuple(spec_input.name for spec_input in spec.inputs))
    )


def _invert_unit_triangular(L: Floats) -> Floats:
    inverse = np.eye(len(L))
    for i in range(len(L)):
        for j in range(i):
            inverse[i] -= L[i, j] * inverse[j]
    return inverse


def _check_channels(channels: Floats, plant: Plant, bounded: Floats, white: Floats) -> None:
    """Require that `channels`, times signals of RMS at most 1, cover one period of model error.

    `bounded` and `white` are the sizes of that error's two components, in each row of `plant`.
    """
    is_reached = np.pad(bounded + white != 0, (0, len(channels) - len(bounded)))
    is_plant_state_reached = is_reached[: len(bounded)]
    if plant.continuous:
        for _ in plant.A:
            is_plant_state_reached |= (plant.A[:, is_plant_state_reached] != 0).any(axis=1)
    active_channels = channels[is_reached]
    if channels[~is_reached].any() or len(active_channels) != channels.shape[1]:
        raise _create_coverage_error(
            "tolerances/channels does not act on the states that the errors reach"
        )
    if not len(active_channels):
        return
    if plant.continuous:
        signal_rms = _bound_channel_signals(
            active_channels, plant, is_plant_state_reached, bounded, white
        )
        _require_above(np.ones(len(active_channels)), signal_rms * _ROUNDING_FACTOR, "channels")
    else:
        _require_above(
            active_channels, np.diag(bounded[is_plant_state_reached]) * _ROUNDING_FACTOR, "channels"
        )
        _require_above(np.diag(np.diag(active_channels)), active_channels, "channels")


def _bound_channel_signals(
    K: Floats, plant: Plant, is_reached: Bools, bounded: Floats, white: Floats
) -> Floats:
    """Return the maximum RMS of each entry of K⁻¹ ∫ exp(A t) d(h − t) dt.

    For row i of d, let f(t) be that entry of K⁻¹ exp(A t) e_i. A bounded d gives at most its size
    times ∫ |f|, and on each subinterval of the period that is at most the square root of its length
    times ∫ f².
    """
    assert plant.period is not None
    A = plant.A[np.ix_(is_reached, is_reached)] * plant.period
    unit = compute_balancing_units(A)
    A = rescale_matrix(A, unit)
    K = K / unit[:, None]
    column_norms = np.linalg.norm(K, axis=0)
    if not (
        np.isfinite(K / column_norms).all()
        and np.linalg.cond(K / column_norms) < _MAX_CONDITION_NUMBER
    ):
        return np.full(len(K), np.inf)
    inverse = np.linalg.inv(K / column_norms) / column_norms[:, None]
    squared_norms = np.sum(inverse**2, axis=1)
    doublings = compute_transitions(A)[:-1]
    first_length = 0.5 ** len(doublings)

    signal_rms = np.zeros(len(K))
    sizes = np.column_stack([bounded, white])[is_reached] * plant.period / unit[:, None]
    for row in np.flatnonzero(sizes.any(axis=1)):
        gramian = compute_step_gramian(
            A, np.diag(np.arange(len(A)) == row) * first_length, first_length
        )
        intervals = [(first_length, gramian)]
        for k, transition in enumerate(doublings):
            intervals.append((first_length * 2**k, transition @ gramian @ transition.T))
            gramian = gramian + intervals[-1][1]
        energies = np.array(
            [
                np.abs(np.diag(inverse @ W @ inverse.T))
                + _GRAMIAN_ERROR * squared_norms * np.trace(W)
                for _, W in intervals
            ]
        )
        integral = np.sqrt([length for length, _ in intervals]) @ np.sqrt(energies)
        signal_rms += sizes[row] @ [integral, np.sqrt(energies.sum(axis=0))]
    return signal_rms


def _require_above(stored: Floats, required: Floats, name: str) -> None:
    if stored.shape != required.shape or not (stored >= required).all():
        raise _create_coverage_error(
            f"tolerances/{name} does not cover the tolerances of the stored spec"
        )


def _create_coverage_error(cause: str) -> VerificationError:
    return VerificationError(f"{cause}. Restore the file, or design the bank again")
