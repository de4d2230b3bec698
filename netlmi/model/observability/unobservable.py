"""The unobservable subspace: modes that affect no sensor and no output.

They cannot affect the bound, so the design works on the quotient of the state space by them. The
columns of N span the subspace, and N[left] = I for the states `Quotient.left`, which get no gain.
The observable part of the error is then e[retained] − N[retained] e[left], where `retained` is the
other states.
"""

from dataclasses import replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.observability import ZERO_TOLERANCE, find_ignored_sensors, find_observable_subspace
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import Quotient
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.model.observability.unobservable_growth import compute_drift_amplification
from netlmi.model.units import compute_natural_units, compute_spectral_radius, rescale_matrix

MARGINAL_POLE_MAGNITUDE = (
    1 - 1e-10
)  # A pole of at least this magnitude is not asymptotically stable.

_RANK_TOLERANCES = (1e-8, 1e-11, 1e-14)  # Singular values in natural units, tried in order.
_NEWTON_STEPS = 6
_ZERO_THRESHOLD = 1e-3  # An entry that a Newton step shrinks to this fraction is set to zero.
_UNIT_ROUNDOFF = 2.0**-53
# The maximum that rounding may add to the observable error in one period, as a fraction of that
# error, after a million periods of worst-case drift.
_MAX_LEAKAGE = 0.1


def find_excludable_subspace(A: Floats, C: Floats) -> Quotient | None:
    """Return the unobservable subspace of (A, C), if a design must and safely can exclude it."""
    subspace = find_unobservable_subspace(A, C)
    if subspace is None or has_excessive_growth(A, C, subspace):
        return None
    return subspace


def find_unobservable_subspace(A: Floats, C: Floats) -> Quotient | None:
    """Return the unobservable subspace of (A, C), or None if it is asymptotically stable."""
    if compute_spectral_radius(A) < MARGINAL_POLE_MAGNITUDE:
        return None
    unit, _ = compute_natural_units(A, A[:, :0], C, np.zeros(len(C)))
    for tolerance in _RANK_TOLERANCES:
        observable = find_observable_subspace(rescale_matrix(A, unit), C * unit, tolerance)
        if len(observable) in (0, len(A)):
            return None
        null_space = np.linalg.svd(observable)[2][len(observable) :].T
        modes, pivots = _reduce_to_echelon_form(null_space)
        subspace = _refine_subspace(A, C, Quotient(pivots, modes * unit[:, None] / unit[pivots]))
        if is_unobservable_subspace(A, C, subspace):
            return (
                subspace
                if compute_spectral_radius(A[pivots] @ subspace.modes) >= MARGINAL_POLE_MAGNITUDE
                else None
            )
    return None


def is_unobservable_subspace(A: Floats, C: Floats, quotient: Quotient) -> bool:
    """Return whether N of `quotient` satisfies C N = 0 and A N = N (A N)[left], up to rounding."""
    N = quotient.modes
    pivots = quotient.left
    residual, term_magnitudes = _compute_invariance_residual(A, C, N, pivots)
    is_normalised = np.array_equal(N[pivots], np.eye(len(pivots)))
    return bool(is_normalised and (np.abs(residual) <= ZERO_TOLERANCE * term_magnitudes).all())


def has_excessive_growth(A: Floats, C: Floats, quotient: Quotient) -> bool:
    """Return whether rounding can make the modes of `quotient` observable in a million periods.

    The leakage from the modes is the unit roundoff, or the subspace's relative residual if that is
    larger.
    """
    residual, term_magnitudes = _compute_invariance_residual(A, C, quotient.modes, quotient.left)
    leakage = np.max(
        np.abs(residual[term_magnitudes > 0]) / term_magnitudes[term_magnitudes > 0],
        initial=_UNIT_ROUNDOFF,
    )
    return not leakage * compute_drift_amplification(A, quotient) <= _MAX_LEAKAGE


def _compute_invariance_residual(
    A: Floats, C: Floats, N: Floats, pivots: Ints
) -> tuple[Floats, Floats]:
    """Return [A N − N (A N)[pivots]; C N], and the summed magnitude of each entry's terms."""
    residual = np.vstack([A @ N - N @ (A[pivots] @ N), C @ N])
    magnitudes = np.abs(A) @ np.abs(N)
    term_magnitudes = np.vstack(
        [magnitudes + np.abs(N) @ magnitudes[pivots], np.abs(C) @ np.abs(N)]
    )
    return residual, term_magnitudes


def _refine_subspace(A: Floats, C: Floats, quotient: Quotient) -> Quotient:
    """Refine `quotient` by Newton steps on relative errors, and zero its rounding residues."""
    N = quotient.modes
    pivots = quotient.left
    is_retained = ~np.isin(np.arange(len(N)), pivots)
    for _ in range(_NEWTON_STEPS):
        is_free = (N != 0) & is_retained[:, None]
        residual, term_magnitudes = _compute_invariance_residual(A, C, N, pivots)
        if (np.abs(residual) <= ZERO_TOLERANCE / 1000 * term_magnitudes).all() or not is_free.any():
            break
        # One direction for each free entry: a relative change of that entry alone.
        state, mode = np.nonzero(is_free)
        directions = np.zeros((len(state), *N.shape))
        directions[np.arange(len(state)), state, mode] = N[is_free]
        invariance_derivatives = (A - N @ A[pivots]) @ directions - directions @ (A[pivots] @ N)
        derivatives = np.concatenate([invariance_derivatives, C @ directions], axis=1)
        has_terms = term_magnitudes > 0
        jacobian = (derivatives[:, has_terms] / term_magnitudes[has_terms]).T
        factor = np.ones_like(N)
        factor[is_free] -= np.linalg.lstsq(
            jacobian, residual[has_terms] / term_magnitudes[has_terms]
        )[0]
        N = np.where(np.abs(factor) > _ZERO_THRESHOLD, N * factor, 0.0)
    return Quotient(pivots, N)


def _reduce_to_echelon_form(modes: Floats) -> tuple[Floats, Ints]:
    """Return a basis of `modes` with identity rows, and their indices, by Gauss–Jordan steps."""
    pivots = []
    for j in range(modes.shape[1]):
        state, column = divmod(int(np.argmax(np.abs(modes[:, j:]))), modes.shape[1] - j)
        modes[:, [j, j + column]] = modes[:, [j + column, j]]
        pivot = modes[:, j] / modes[state, j]
        modes = modes - np.outer(pivot, modes[state])
        modes[:, j] = pivot
        pivots.append(state)
    order = np.argsort(pivots)
    return modes[:, order], np.array(pivots)[order]


def get_retained_states(n: int, quotient: Quotient | None) -> Ints:
    """Return the indices of the `n` states that are not in `quotient.left`."""
    return np.setdiff1d(np.arange(n), () if quotient is None else quotient.left).astype(np.int64)


def pad_modes(quotient: Quotient, n: int) -> Floats:
    """Return N of `quotient` for a model of `n` states, with zero rows for the delay line."""
    return np.pad(quotient.modes, ((0, n - len(quotient.modes)), (0, 0)))


def project_observable(M: Floats, quotient: Quotient) -> Floats:
    """Project each column of `M` on the observable part, along the modes of `quotient`."""
    N = pad_modes(quotient, len(M))
    return (M - N @ M[quotient.left])[get_retained_states(len(M), quotient)]


def find_delay_line_states(model: Model, sensor_mask: Bools) -> Bools:
    """Return a mask of the states of `model` that store past readings of `sensor_mask`."""
    in_delay_line = np.arange(len(model.A)) >= len(model.states)
    return in_delay_line & model.rows[sensor_mask].any(axis=(0, 1))


def mask_sensors(model: Model, sensor_mask: Bools) -> Model:
    """Return `model` with zero rows for `sensor_mask` and for its delay line states."""
    A = np.where(find_delay_line_states(model, sensor_mask)[:, None], 0.0, model.A)
    return replace(model, A=A, rows=np.where(sensor_mask[:, None, None], 0.0, model.rows))


def build_observable_model(model: Model, quotient: Quotient | None) -> Model:
    """Reduce `model` to its observable part, given the unobservable subspace `quotient`."""
    if quotient is None:
        return model
    model = mask_sensors(model, find_ignored_sensors(model, quotient))
    retained = get_retained_states(len(model.A), quotient)
    return replace(
        model,
        A=project_observable(model.A[:, retained], quotient),
        Bu=project_observable(model.Bu, quotient),
        B=project_observable(model.B, quotient),
        Cy=model.Cy[:, retained],
        rows=model.rows[..., retained],
        states=tuple(model.states[k] for k in retained if k < len(model.states)),
    )


def build_observable_bank(bank: Bank) -> Bank:
    """Reduce `bank` to its observable part, which has the same output error and proofs."""
    if bank.quotient is None:
        return bank
    retained = get_retained_states(len(bank.model.A), bank.quotient)
    tolerances = bank.tolerances
    if tolerances is not None:
        tolerances = replace(
            tolerances,
            channels=project_observable(tolerances.channels, bank.quotient),
            state_limits=np.delete(tolerances.state_limits, bank.quotient.left),
        )
    return replace(
        bank,
        model=build_observable_model(bank.model, bank.quotient),
        design=bank.design.select_states(retained),
        quotient=None,
        tolerances=tolerances,
    )
