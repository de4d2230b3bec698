"""An independent discretisation of a spec's plant, with a numerical tolerance for each entry.

The design samples by scipy's Padé approximation and Van Loan's method. This module uses Taylor
series in numpy, so verification needs no scipy and is independent of the design code. The
tolerances allow for the rounding of both.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.model.sampling import compute_state_scales
from netlmi.model.units import compute_balancing_units, compute_natural_units, rescale_matrix
from netlmi.spec.data import Plant

_TAYLOR_TERMS = 18  # For a matrix of norm 1/2, the next term is below 1e-21.
_MIN_HALVINGS = 4
_MATRIX_TOLERANCE = 1e-11  # In balanced units; multiplied by the exponential's sensitivity.
_COVARIANCE_TOLERANCE = 1e-8  # Relative to the product of the two standard deviations.


@dataclass(frozen=True, eq=False)
class ApproximateMatrix:
    """A matrix, and the allowed difference of each entry from another computation of it."""

    value: Floats
    tolerance: Floats


def compute_discrete_matrices(plant: Plant) -> ApproximateMatrix:
    """Return [A B Bw] of `plant` in discrete time, with a zero-order hold on u and w."""
    matrices = np.hstack([plant.A, plant.B, plant.Bw])
    if not plant.continuous:
        return ApproximateMatrix(matrices, np.zeros_like(matrices))
    assert plant.period is not None
    n, size = matrices.shape
    generator = np.pad(matrices * plant.period, ((0, size - n), (0, 0)))
    unit = compute_balancing_units(generator)
    generator = rescale_matrix(generator, unit)
    doublings = compute_transitions(generator)
    # The last squaring multiplies two matrices of this size, and each halving doubles an error.
    peak_magnitude = max(np.abs(transition).max() for transition in doublings[:-1])
    sensitivity = (1 + np.linalg.norm(generator, 1)) * max(peak_magnitude, 1) ** 2
    tolerance = np.full_like(generator, _MATRIX_TOLERANCE * sensitivity)
    return ApproximateMatrix(
        rescale_matrix(doublings[-1], 1 / unit)[:n], rescale_matrix(tolerance, 1 / unit)[:n]
    )


def compute_late_input_column(plant: Plant, index: int, fraction: float) -> ApproximateMatrix:
    """Return the state response to input `index`, applied only in the first `fraction` of a period.

    It is the response over the whole period, minus the response over the rest of the period.
    """
    assert plant.period is not None
    full_period = compute_discrete_matrices(plant)
    remaining_period = compute_discrete_matrices(
        replace(plant, period=(1 - fraction) * plant.period)
    )
    column = len(plant.A) + index
    return ApproximateMatrix(
        (full_period.value - remaining_period.value)[:, column],
        (full_period.tolerance + remaining_period.tolerance)[:, column],
    )


def compute_held_noise_covariance(Bw: ApproximateMatrix, Q: Floats) -> ApproximateMatrix:
    """Return Bw Q Bw', the state covariance that one period adds in a plant with `Q`."""
    deviations = np.sqrt(np.diag(Q))
    scales = np.abs(Bw.value) @ deviations
    errors = Bw.tolerance @ deviations
    sampling_error = np.outer(errors, scales + errors) + np.outer(scales, errors)
    tolerance = _COVARIANCE_TOLERANCE * np.outer(scales, scales) + sampling_error
    return ApproximateMatrix(Bw.value @ Q @ Bw.value.T, tolerance)


def compute_white_noise_covariance(plant: Plant) -> ApproximateMatrix:
    """Return ∫ exp(A t) Bw Qc Bw' exp(A' t) dt over one period of `plant`."""
    assert plant.period is not None and plant.Qc is not None
    A = plant.A * plant.period
    magnitudes = np.abs(plant.Bw) * np.sqrt(np.diag(plant.Qc) * plant.period)
    unit, _ = compute_natural_units(A, magnitudes, A[:0], np.zeros(0))
    A = rescale_matrix(A, unit)
    Bw = plant.Bw / unit[:, None]
    doublings = compute_transitions(A)[:-1]

    # Integrate over the shortest step by a Taylor series, then double the interval repeatedly.
    step = 0.5 ** len(doublings)
    covariance = compute_step_gramian(A, step * plant.period * (Bw @ plant.Qc @ Bw.T), step)
    for transition in doublings:
        covariance = covariance + transition @ covariance @ transition.T

    couplings = np.abs(doublings).max(axis=0)
    scales = compute_state_scales(covariance, couplings)
    # Correlated entries of w may cancel in a state, and leave only their rounding errors there.
    max_scale = max(scales.max(), (magnitudes.sum(axis=1) / unit).max() * math.sqrt(step))
    relative_tolerance = _COVARIANCE_TOLERANCE + _MATRIX_TOLERANCE * np.linalg.norm(A, 1)
    tolerance = relative_tolerance * np.outer(scales, scales) + 1e-13 * max_scale**2
    return ApproximateMatrix(covariance * np.outer(unit, unit), tolerance * np.outer(unit, unit))


def compute_step_gramian(A: Floats, term: Floats, step: float) -> Floats:
    """Return the Taylor sum of ∫ exp(A t) X exp(A' t) dt over `step`. `term` is step · X."""
    gramian = term
    for k in range(2, 2 * _TAYLOR_TERMS):
        term = step / k * (A @ term + term @ A.T)
        gramian = gramian + term
    return gramian


def compute_transitions(A: Floats) -> list[Floats]:
    """Return exp(A t) for t = 2⁻ˢ, …, 1/4, 1/2, 1, by scaling and squaring a Taylor series.

    The squaring works on exp(A t) − I, which keeps the digits of a slow pole beside a fast one.
    """
    halvings = max(math.frexp(float(np.linalg.norm(A, 1)))[1] + 1, _MIN_HALVINGS)
    step = A * 0.5**halvings
    term = step
    increment = step
    for k in range(2, _TAYLOR_TERMS + 1):
        term = term @ step / k
        increment = increment + term
    increments = [increment]
    for _ in range(halvings):
        increment = 2 * increment + increment @ increment
        increments.append(increment)
    return [np.eye(len(A)) + difference for difference in increments]
