"""The observable subspace, which the design and the runtime both need."""

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import Quotient
from netlmi.core.arrays import Bools, Floats

ZERO_TOLERANCE = 1e-12  # A sum counts as zero below this fraction of the magnitudes of its terms.


def find_observable_subspace(A: Floats, C: Floats, tolerance: float) -> Floats:
    """Return orthonormal rows that span those of the observability matrix of (A, C).

    Directions whose singular value is below `tolerance` count as unobservable.
    """
    # A − I has the same observable subspace, and separates the poles near 1 better.
    step = A - np.eye(len(A))
    step /= np.linalg.norm(step, 2) or 1
    norms = np.linalg.norm(C, axis=1, keepdims=True)
    new_rows = C / np.where(norms > 0, norms, 1)
    basis = np.zeros((0, len(A)))
    while len(new_rows) and len(basis) < len(A):
        for _ in range(2):  # the second pass removes the rounding errors of the first
            new_rows = new_rows - new_rows @ basis.T @ basis
        _, singular_values, directions = np.linalg.svd(new_rows, full_matrices=False)
        independent = directions[singular_values > tolerance][: len(A) - len(basis)]
        basis = np.vstack([basis, independent])
        new_rows = independent @ step
    return basis


def find_ignored_sensors(model: Model, quotient: Quotient | None) -> Bools:
    """Return a mask of the sensors of `model` that observe a mode of `quotient`.

    These sensors must have no gain.
    """
    if quotient is None:
        return np.zeros(len(model.rows), dtype=bool)
    C = model.rows[:, 0, : len(quotient.modes)]
    magnitudes = np.abs(C) @ np.abs(quotient.modes)
    return (np.abs(C @ quotient.modes) > ZERO_TOLERANCE * magnitudes).any(axis=1)
