"""Diagonal scaling: units for the states and sensors in which the model's entries are near 1."""

import numpy as np

from netlmi.core.arrays import Floats

_REWEIGHTING_ITERATIONS = 12
_ROUNDING = 1e-15  # A smaller product of two entries may be rounding error.
_MUTUAL_WEIGHT = 100.0  # Outweighs the many tiny entries that discretisation creates.
_MAX_EXPONENT = 300  # Base 2. Products of three units stay finite.


def compute_natural_units(
    A: Floats, B: Floats, C: Floats, noise_rms: Floats
) -> tuple[Floats, Floats]:
    """Return a scale for each state and each sensor. Powers of two scale without rounding.

    B's columns are already multiplied by their RMS values. The units are a least-squares fit to
    the logarithms of the entries (Curtis and Reid's scaling), so they follow any change of the
    user's units. Entries that stay tiny lose their weight: they may be rounding errors. Two
    states that act on each other are kept in balance, or the units would diverge along a chain.
    """
    n = len(A)
    # A graph whose nodes are the states, the sensors, and last the signals, whose unit is 1.
    node_count = n + len(C) + 1
    couplings = np.zeros((node_count, node_count))
    couplings[:n, :n] = np.abs(A - np.diag(np.diag(A)))
    couplings[n:-1, :n] = np.abs(C)
    couplings[:-1, -1] = np.concatenate([np.abs(B).max(axis=1, initial=0), noise_rms])
    row, column = np.nonzero(couplings)
    log_entries = np.log2(couplings[row, column])
    with np.errstate(over="ignore"):
        is_mutual = couplings[row, column] * couplings[column, row] > _ROUNDING

    log_units = np.zeros(node_count)
    weights = np.where(is_mutual, _MUTUAL_WEIGHT, 1.0)
    for _ in range(_REWEIGHTING_ITERATIONS):
        # The normal equations of the weighted fit have the graph's Laplacian as their matrix.
        laplacian = np.zeros_like(couplings)
        np.add.at(laplacian, (row, column), -weights)
        laplacian += laplacian.T
        laplacian -= np.diag(laplacian.sum(axis=1))
        weighted = weights * log_entries
        right_side = np.bincount(row, weighted, node_count) - np.bincount(
            column, weighted, node_count
        )
        log_units[:-1] = np.linalg.lstsq(laplacian[:-1, :-1], right_side[:-1], rcond=1e-13)[0]
        log_scaled_entries = log_entries + log_units[column] - log_units[row]
        weights = 1 / (1 + np.minimum(log_scaled_entries, 0) ** 2 / 4)
        weights[is_mutual] = _MUTUAL_WEIGHT
    units = np.exp2(np.round(np.clip(log_units, -_MAX_EXPONENT, _MAX_EXPONENT)))
    return units[:n], units[n:-1]


def compute_balancing_units(A: Floats) -> Floats:
    """Return the natural units of the square matrix `A`, with no signals and no sensors."""
    return compute_natural_units(A, A[:, :0], A[:0], np.zeros(0))[0]


def rescale_matrix(A: Floats, unit: Floats) -> Floats:
    """Return the similarity transform of `A` whose states are measured in `unit`."""
    return A * unit / unit[:, None]


def compute_spectral_radius(A: Floats) -> float:
    """Return the largest magnitude of the eigenvalues of `A`."""
    return float(np.abs(np.linalg.eigvals(A)).max())
