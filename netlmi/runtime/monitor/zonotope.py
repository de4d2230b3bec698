"""The arithmetic of the error bound, in the part of numpy that numba supports.

The set is {Σ_j g_j s_j : |s_j| ≤ 1} plus the ellipsoid {F s : ‖s‖ ≤ 1}. Its support along a row c
is Σ_j |c g_j| + ‖c F‖. A generator g that is removed is split as g = λ k + ρ, where k is one that
is retained. Then k grows by the factor 1 + |λ|, and the ellipsoid absorbs the remainder ρ. Any
choice of g, k and λ is sound; only the tightness depends on them.
"""

import numpy as np

from netlmi.core.arrays import Floats

_TINY = 1e-150  # prevents 0 / 0 for a column of zeros


def propagate_columns(columns: Floats, A: Floats, B: Floats, index: int) -> Floats:
    """Return A · columns, with B written from the column `index` on."""
    columns = A.dot(columns)
    columns[:, index : index + B.shape[1]] = B
    return columns


def correct_columns(columns: Floats, L: Floats, terms: Floats, sizes: Floats, index: int) -> None:
    """Subtract L · terms, and write the columns of L times `sizes` from the column `index` on."""
    columns -= L.dot(terms)
    columns[:, index : index + len(sizes)] = L * sizes


def compute_support(
    rows: Floats, columns: Floats, generator_weights: Floats, ellipsoid_weights: Floats
) -> Floats:
    """Return the support along each row. The weights select and scale the two kinds of column."""
    terms = np.abs(rows.dot(columns))
    support = terms.dot(generator_weights) + np.sqrt((terms * terms).dot(ellipsoid_weights))
    return np.fmin(support, np.inf)  # fmin turns NaN into infinity


def merge_generators(
    generators: Floats, ellipsoid: Floats, metric: Floats, is_longer: Floats, removed_count: int
) -> tuple[Floats, Floats]:
    """Return the retained generators, and columns whose outer products sum to the new ellipsoid.

    The shortest generators in the norm ‖metric · e‖ are candidates, and those nearest to the line
    of a longer one are removed. `is_longer[i, j]` is 1 for j > i, with a row for each candidate.
    """
    candidate_count = len(is_longer)
    whitened = metric.dot(generators)
    squares = (whitened * whitened).sum(axis=0) + _TINY
    by_length = squares.argsort(kind="mergesort")
    generators, whitened = generators.take(by_length, axis=1), whitened.take(by_length, axis=1)
    squares = squares[by_length]
    products = whitened[:, :candidate_count].T.copy().dot(whitened)
    parts = products * products  # [i, j]: the square of i along j
    parts *= 1 / squares
    parts += _TINY
    parts *= is_longer
    row_starts = np.arange(0, parts.size, len(squares))
    remainders = squares[:candidate_count] - parts.ravel()[row_starts + parts.argmax(axis=1)]
    removed = remainders.argsort(kind="mergesort")[:removed_count]
    is_retained = np.ones(len(squares))
    is_retained[removed] = 0
    retained = is_retained.nonzero()[0]
    partners = (parts.take(removed, axis=0) * is_retained).argmax(axis=1)
    factors = products.ravel()[row_starts[removed] + partners] / squares[partners]
    growth = 1 + np.bincount(partners, np.abs(factors), len(squares))
    segments = generators.take(removed, axis=1) - generators.take(partners, axis=1) * factors

    # For any positive a and b_j, the shape (a + Σ b_j) (F F' / a + Σ ρ_j ρ_j' / b_j) contains the
    # sum. Its trace is smallest when a and b_j are the sizes of F and ρ_j.
    size = len(ellipsoid)
    columns = np.concatenate((ellipsoid, segments), axis=1)
    whitened = metric.dot(columns)
    squares = (whitened * whitened).sum(axis=0)
    squares[:size] = squares[:size].sum()
    sizes = np.sqrt(squares) + _TINY
    merged = (generators * growth).take(retained, axis=1)
    return merged, columns * np.sqrt(sizes[size - 1 :].sum() / sizes)
