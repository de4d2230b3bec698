"""The plant in discrete time, driven by disturbances that are uncorrelated with each other."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netlmi.bank.parts.model import RESIDUAL_SUFFIX
from netlmi.core.arrays import Bools, Floats
from netlmi.errors import InputError
from netlmi.model.units import (
    compute_balancing_units,
    compute_natural_units,
    compute_spectral_radius,
    rescale_matrix,
)
from netlmi.spec.data import Plant

_ROUNDING = 1e-15  # The rounding error per row of a variance, relative to the largest.
_NEGLIGIBLE = 1e-12  # An entry of a covariance's factor below this fraction of its row is zero.
# If a state's scale is below this fraction of that of its inputs, its variance has lost four
# digits.
_CANCELLATION_THRESHOLD = 0.01
_MIN_STEP_COUNT = 256  # Integration steps per period.
_RESPONSE_PERIODS = 4  # Long enough to distinguish a force from the position that it drives.


class DiscretePlant(NamedTuple):
    """x⁺ = A x + B u + Bw w. Channel j of w has the name names[j] and the RMS rms[j]."""

    A: Floats
    B: Floats
    Bw: Floats
    rms: Floats
    names: tuple[str, ...]


def discretize_plant(plant: Plant) -> DiscretePlant:
    """Discretise `plant` over one period, and decorrelate its disturbances."""
    A, B, Bw = apply_zero_order_hold(plant) if plant.continuous else (plant.A, plant.B, plant.Bw)
    names = [f"w{j + 1}" for j in range(Bw.shape[1])]
    if plant.Qc is not None:
        density_factor = _factor_semidefinite(plant.Qc, np.sqrt(np.diag(plant.Qc)))
        factor = _factor_integrated_noise(plant, plant.Bw @ density_factor)
        names = [f"{state}_step" for state in plant.states]
        return _decorrelate_channels(A, B, np.eye(len(A)), factor, names)
    if plant.Q is not None:
        factor = _factor_semidefinite(plant.Q, plant.disturbance_rms)
        return _decorrelate_channels(A, B, Bw, factor, names)
    return DiscretePlant(A, B, Bw, plant.disturbance_rms, tuple(names))


def compute_late_input_matrix(plant: Plant, fraction: float, unit: Floats | None = None) -> Floats:
    """Return the part of the discretised B of `plant` due to the first `fraction` of a period."""
    assert plant.period is not None
    _, early_B, _ = apply_zero_order_hold(replace(plant, period=fraction * plant.period), unit)
    rest_of_period, _, _ = apply_zero_order_hold(
        replace(plant, period=(1 - fraction) * plant.period), unit
    )
    return rest_of_period @ early_B


def compute_channel_mixing(plant: Plant) -> Floats:
    """Return M in w = M × channels, for the channels of `discretize_plant`, without `Qc`."""
    identity = np.eye(plant.Bw.shape[1])
    if plant.Q is None:
        return identity
    A, _, Bw = apply_zero_order_hold(plant) if plant.continuous else (plant.A, plant.B, plant.Bw)
    factor = _factor_semidefinite(plant.Q, plant.disturbance_rms)
    return _select_channels(A, Bw, factor, [""] * len(identity))[0]


def build_generator(plant: Plant) -> Floats:
    """Return the square matrix whose exponential holds the discrete A, B and Bw of `plant`."""
    assert plant.period is not None
    state_rows = np.hstack([plant.A, plant.B, plant.Bw]) * plant.period
    n, size = state_rows.shape
    return np.vstack([state_rows, np.zeros((size - n, size))])


def apply_zero_order_hold(
    plant: Plant, unit: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """Return the discrete A, B and Bw of `plant`, with u and w held over each period.

    `unit` balances the generator, and is computed if omitted.
    """
    from scipy.linalg import expm  # Slow to import, and unused by discrete plants.

    n, input_count = plant.B.shape
    generator = build_generator(plant)
    with np.errstate(all="ignore"):
        # expm's error follows the largest entry, so states in very different units need balancing.
        unit = compute_balancing_units(generator) if unit is None else unit
        discrete = rescale_matrix(expm(rescale_matrix(generator, unit)), 1 / unit)[:n]
    _check_overflow(discrete, plant)
    return discrete[:, :n], discrete[:, n : n + input_count], discrete[:, n + input_count :]


def _factor_integrated_noise(plant: Plant, G: Floats) -> Floats:
    """Return F with F F' = ∫ exp(A t) G G' exp(A' t) dt over one period of `plant`."""
    assert plant.period is not None
    A = plant.A * plant.period
    G = G * math.sqrt(plant.period)
    unit, _ = compute_natural_units(A, G, A[:0], np.zeros(0))
    with np.errstate(all="ignore"):
        Q, couplings = integrate_van_loan(rescale_matrix(A, unit), G / unit[:, None])
    _check_overflow(Q, plant)
    driven = np.count_nonzero(G, axis=1) > 0
    return factor_covariance(Q, couplings, driven) * unit[:, None]


def integrate_van_loan(A: Floats, G: Floats) -> tuple[Floats, Floats]:
    """Return ∫ exp(A t) G G' exp(A' t) dt over 0..1, and each entry's peak in |exp(A t)|.

    Van Loan's method also forms exp(−A t), in which a fast pole would dominate the slow ones, and
    it is least accurate at the end of an integrator chain. It is therefore applied to a short step,
    which is then doubled repeatedly.
    """
    from scipy.linalg import expm

    n = len(A)
    scale = np.abs(G).max(initial=0) or 1.0
    halvings = math.ceil(math.log2(max(np.abs(A).sum(axis=0).max(), _MIN_STEP_COUNT)))
    hamiltonian = np.block([[-A, (G / scale) @ (G / scale).T], [0 * A, A.T]])
    exponential = expm(hamiltonian * 0.5**halvings)
    transition = exponential[n:, n:].T
    Q = transition @ exponential[:n, n:]
    couplings = np.abs(transition)
    for _ in range(halvings):
        Q = Q + transition @ Q @ transition.T
        couplings = np.maximum(couplings, np.abs(transition))
        transition = transition @ transition
    return Q * scale**2, couplings


def compute_state_scales(X: Floats, A: Floats) -> Floats:
    """Return the scale of each state, given the covariance `X` accumulated under x⁺ = A x + w.

    The scale is the standard deviation. If the inputs of a state cancel, their scale is used
    instead, because the state's variance contains their rounding errors.
    """
    scales = np.sqrt(np.abs(np.diag(X)))
    # Scaled so that no feedback loop amplifies.
    couplings = np.abs(A) / max(compute_spectral_radius(np.abs(A)), 1)
    is_replaced = np.zeros(len(X), dtype=bool)
    while True:
        input_scales = couplings @ scales
        is_cancelled = ~is_replaced & (scales < _CANCELLATION_THRESHOLD * input_scales)
        if not is_cancelled.any():
            return scales
        scales = np.where(is_cancelled, input_scales, scales)
        is_replaced |= is_cancelled


def factor_covariance(X: Floats, A: Floats, is_driven: Bools) -> Floats:
    """Return F with F F' = X, where `X` is a covariance accumulated under x⁺ = A x + w.

    `is_driven` marks the states that w enters. A state that w cannot reach gets a row of exact
    zeros.
    """
    is_reached = is_driven
    for _ in range(len(A)):
        is_reached = is_reached | (A != 0) @ is_reached
    X = (X + X.T) / 2 * np.outer(is_reached, is_reached)
    scales = compute_state_scales(X, A)
    factor = _factor_semidefinite(X, scales)
    is_significant = np.linalg.norm(factor, axis=1) > _NEGLIGIBLE * scales
    return factor * is_significant[:, None]


def _factor_semidefinite(Q: Floats, scale: Floats) -> Floats:
    """Return F with F F' = Q, omitting directions that are rounding errors relative to `scale`."""
    divisor = np.where(scale > 0, scale, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(Q / divisor / divisor[:, None])
    is_significant = eigenvalues > _ROUNDING * len(Q)
    return scale[:, None] * eigenvectors[:, is_significant] * np.sqrt(eigenvalues[is_significant])


def _decorrelate_channels(
    A: Floats, B: Floats, Bw: Floats, factor: Floats, names: list[str]
) -> DiscretePlant:
    """Write w, whose covariance is factor · factor', as a sum of uncorrelated channels."""
    mixing, rms, labels = _select_channels(A, Bw, factor, names)
    return DiscretePlant(A, B, Bw @ mixing, rms, labels)


def _select_channels(
    A: Floats, Bw: Floats, factor: Floats, names: list[str]
) -> tuple[Floats, Floats, tuple[str, ...]]:
    """Return M in w = M × channels, and the channels' RMS values and names.

    Each channel is the residual of one entry of w after regression on the earlier pivots.
    """
    columns = _compute_pivoted_cholesky(factor, _compute_state_responses(A, Bw, factor))
    if not columns:
        return np.eye(len(factor), 1), np.zeros(1), tuple(names[:1])
    pivots = sorted(columns)
    F = np.column_stack([columns[j] for j in pivots])
    rms = np.diag(F[pivots])
    labels = tuple(
        names[j] + RESIDUAL_SUFFIX if np.count_nonzero(F[j]) > 1 else names[j] for j in pivots
    )
    return F / rms, rms, labels


def _compute_state_responses(A: Floats, Bw: Floats, factor: Floats) -> Floats:
    """Return the states' responses to the columns of `factor`, with rows of unit norm."""
    effects = []
    with np.errstate(all="ignore"):
        for k in range(_RESPONSE_PERIODS):
            response = np.linalg.matrix_power(A, k) @ Bw @ factor
            normalised = response / np.linalg.norm(response, axis=1)[:, None]
            effects.append(np.nan_to_num(normalised, posinf=0, neginf=0))
    return np.vstack(effects)


def _compute_pivoted_cholesky(factor: Floats, effect: Floats) -> dict[int, Floats]:
    """Return the columns of a Cholesky factor of factor · factor', keyed by pivot index.

    Any pivot order gives valid bounds, but `rms` covers the worst-case alignment of the channels.
    The entry with the largest `effect` on the states is therefore taken first, which keeps the
    residuals small. This order is independent of the units.
    """
    thresholds = _NEGLIGIBLE * np.linalg.norm(factor, axis=1)
    remainder = factor
    columns: dict[int, Floats] = {}
    for _ in range(factor.shape[1]):
        residual_norms = np.linalg.norm(remainder, axis=1)
        candidates = np.flatnonzero(residual_norms > thresholds)
        if not len(candidates):
            break
        directions = remainder[candidates] / residual_norms[candidates, None]
        influence = np.linalg.norm(effect @ directions.T, axis=0)
        best_index = np.argmax(
            np.round(influence, 9)
        )  # Rounded, so that the first entry wins a tie.
        column = remainder @ directions[best_index]
        remainder = remainder - np.outer(column, directions[best_index])
        columns[int(candidates[best_index])] = np.where(np.abs(column) > thresholds, column, 0)
    return columns


def _check_overflow(values: Floats, plant: Plant) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"plant.period: sampling plant.A every {plant.period:g} s overflows. "
            "Use a shorter period, or remove plant.continuous if A is already discrete."
        )
