"""The conditions that the proof needs in addition to the LMIs."""

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.observability import find_ignored_sensors
from netlmi.bank.parts.horizon import Horizon
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import GraphCertificate, GraphVariance, Quotient, Settling
from netlmi.bank.parts.schedule import Schedule
from netlmi.bank.validate import check_tables, check_tolerances
from netlmi.certificate.rounding import EPSILON, compute_inverse_roots, compute_rounding_allowance
from netlmi.core.arrays import Floats
from netlmi.errors import InputError, VerificationError
from netlmi.model.observability.unobservable import (
    find_delay_line_states,
    has_excessive_growth,
    is_unobservable_subspace,
    mask_sensors,
    pad_modes,
)
from netlmi.model.schedule import enumerate_schedule
from netlmi.model.units import compute_natural_units, rescale_matrix

_MAX_ROW_RESIDUAL = 1e-12  # Relative to the terms of the product.
_OBSERVED_MODE_MESSAGE = "a sensor or an output observes a mode that is left to the model"


def check_premises(bank: Bank) -> None:
    """Raise VerificationError unless the edges' LMIs of `bank`, if they hold, imply its bounds."""
    design = bank.graph_design
    proofs: list[GraphCertificate | GraphVariance | Settling] = [
        proof for proof in (design.certificate, design.variance, design.settling) if proof
    ]
    matrices = [matrix for proof in proofs for matrix in (proof.P, proof.R)]
    _check_numbers(bank, [design.gains.values, *matrices])
    _check_schedule(design.schedule)
    _check_rows(bank.model, design.schedule)
    unobservable_count = 0
    if bank.quotient is not None:
        _check_unobservable(bank, bank.quotient)
        if design.gains.values[..., find_ignored_sensors(bank.model, bank.quotient)].any():
            raise VerificationError(_OBSERVED_MODE_MESSAGE)
        if design.gains.values[:, :, bank.quotient.left].any():
            raise VerificationError("a state that is left to the model has a gain")
        unobservable_count = len(bank.quotient.left)
    if design.lyapunov_size + unobservable_count != len(bank.model.A):
        raise VerificationError("the matrices P do not have the size of the observable error")
    for proof in proofs:
        _check_positive_definite("P", proof.P)
        _check_positive_definite("R", proof.R)
        _check_class_transitions(bank, proof.P, proof.R)


def check_horizon_premises(bank: Bank, horizon: Horizon) -> None:
    """Raise VerificationError unless the LMIs of `horizon` would imply the bound of `bank`."""
    try:
        check_tables(bank)
    except InputError as error:
        raise VerificationError(f"the bank is malformed: {error}") from None
    _check_numbers(bank, [])
    matrices = [horizon.P, horizon.floor, horizon.slack, horizon.G, horizon.output_weight]
    if bank.grid_proof is not None:
        matrices += [bank.grid_proof.prior_floor, bank.grid_proof.R]
    if not all(np.isfinite(matrix).all() and (matrix == matrix.mT).all() for matrix in matrices):
        raise VerificationError("a matrix of the horizon is not finite and symmetric")
    if bank.quotient is not None:
        _check_unobservable(bank, bank.quotient)
        if horizon.gamma[find_ignored_sensors(bank.model, bank.quotient)].any():
            raise VerificationError(_OBSERVED_MODE_MESSAGE)
    if bank.variance is None:
        if not np.array_equal(horizon.gamma, bank.certificate.gamma_v):
            raise VerificationError("horizon/gamma differs from certificate/gamma_v")
    elif not (horizon.gamma * bank.model.noise_rms**2 <= 1 - 4 * EPSILON).all():
        raise VerificationError("horizon/gamma assumes less noise than model/noise_rms")


def _check_numbers(bank: Bank, design_arrays: list[Floats]) -> None:
    if bank.tolerances is not None:
        try:
            check_tolerances(bank, bank.tolerances)
        except InputError as error:
            raise VerificationError(f"the bank is malformed: {error}") from None
    model = bank.robust_model
    certificate = bank.certificate
    multipliers = np.concatenate([certificate.gamma_v, certificate.gamma_w, certificate.gamma_old])
    rms = np.concatenate([bank.model.noise_rms, model.noise_rms, model.disturbance_rms])
    arrays = [model.A, model.B, model.Cy, model.rows, multipliers, rms, *design_arrays]
    if not all(np.isfinite(array).all() for array in arrays):
        raise VerificationError("the bank holds a number that is not finite")
    if (multipliers < 0).any() or (rms < 0).any():
        raise VerificationError("a multiplier or an RMS value is negative")


def _check_schedule(stored: Schedule) -> None:
    """Require the `stored` schedule to contain exactly the edges of its network."""
    try:
        expected = enumerate_schedule(
            stored.gaps, stored.packet, stored.delays, stored.patterns, stored.max_silence
        )
    except InputError as error:
        raise VerificationError(f"the bank's network cannot be enumerated ({error})") from None
    for table in ("arrivals", "ages", "source", "scenario", "target"):
        if not np.array_equal(getattr(stored, table), getattr(expected, table)):
            raise VerificationError(f"the table '{table}' does not match the bank's network")


def _check_rows(model: Model, schedule: Schedule) -> None:
    """Require rows[i, d] A = rows[i, d − 1], so that innovations do not depend on the state."""
    B = model.B * model.disturbance_rms
    unit, _ = compute_natural_units(model.A, B, model.rows[:, 0], model.noise_rms)
    A = rescale_matrix(model.A, unit)
    for name, rows, delays in zip(model.sensors, model.rows * unit, schedule.delays, strict=True):
        max_delay = np.flatnonzero(delays)[-1]
        rows = rows[: max_delay + 1]
        residual = np.abs(rows[1:] @ A - rows[:-1]).max(axis=1)
        term_magnitudes = (np.abs(rows[1:]) @ np.abs(A)).max(axis=1)
        if (residual > _MAX_ROW_RESIDUAL * term_magnitudes).any():
            raise VerificationError(f"the stored rows of sensor {name} do not match A")


def _check_unobservable(bank: Bank, quotient: Quotient) -> None:
    """Require `quotient` to be invariant, and to affect no output and only ignored sensors."""
    model = bank.model
    if not np.isfinite(quotient.modes).all():
        raise VerificationError("the bank holds a number that is not finite")

    # A sensor may observe the subspace only if the sensor and its delay line states are unused.
    is_ignored = find_ignored_sensors(model, quotient)
    in_delay_line = find_delay_line_states(model, is_ignored)
    dependent_rows = [model.A[~in_delay_line], model.Cy, model.rows[~is_ignored]]
    if any(M[..., in_delay_line].any() for M in dependent_rows):
        raise VerificationError(_OBSERVED_MODE_MESSAGE)
    model = mask_sensors(model, is_ignored)

    subspace = Quotient(quotient.left, pad_modes(quotient, len(model.A)))
    C = np.vstack([model.Cy, model.rows[:, 0]])
    if not is_unobservable_subspace(model.A, C, subspace):
        raise VerificationError(_OBSERVED_MODE_MESSAGE)
    if has_excessive_growth(model.A, C, subspace):
        raise VerificationError(
            "an unobservable mode grows, so that rounding could break the bound within "
            "a million periods. Remove the mode from the spec's model, and design again"
        )


def _check_positive_definite(name: str, matrices: Floats) -> None:
    if (matrices != matrices.mT).any() or not (compute_rounding_allowance(matrices) < 0.5).all():
        raise VerificationError(f"a matrix {name} is not symmetric and positive definite")


def _check_class_transitions(bank: Bank, P: Floats, R: Floats) -> None:
    """Require P ⪰ R wherever an edge that ends in P can be followed by one that starts from R."""
    schedule = bank.graph_design.schedule
    certificate = bank.graph_design.certificate
    P_inverse_roots = compute_inverse_roots(P)
    P_slack = compute_rounding_allowance(P)
    R_factors = np.linalg.cholesky(R).mT
    R_slack = compute_rounding_allowance(R)
    targets, exits = np.divmod(np.unique(schedule.target * len(P) + certificate.exit), len(P))
    sources, entries = np.divmod(np.unique(schedule.source * len(R) + certificate.entry), len(R))
    for node, exit_class in zip(targets, exits, strict=True):
        next_classes = entries[sources == node]
        products = R_factors[next_classes] @ P_inverse_roots[exit_class]
        # The largest eigenvalue of each P⁻¹R.
        eigenvalues: Floats = np.linalg.norm(products, 2, axis=(1, 2)) ** 2
        if not (eigenvalues + P_slack[exit_class] + R_slack[next_classes] < 1).all():
            worst_class = next_classes[np.argmax(eigenvalues)]
            raise VerificationError(f"P[{exit_class}] ⪰ R[{worst_class}] does not hold")
