"""Batched evaluation of a candidate on edges, and recovery of the eliminated gains.

With M = diag(R, Γ) − ε E'E, a Schur complement turns an edge's LMI into

    M ≻ 0      and      (Z − L Y) M⁻¹ (Z − L Y)' ≺ P⁻¹.

So M⁻¹ acts as a covariance of ξ, as in the Riccati recursion of an H∞ filter. Its square root is
carried forward a period at a time, so that one pass serves every gap. Each edge then costs one
n × n eigenvalue problem, whose largest eigenvalue is the edge's ratio: below 1 if the LMI holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from netlmi.bank.parts.schedule import ABSENT
from netlmi.certificate.rounding import compute_inverse_roots
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.model.scenario import ScenarioModel, get_look_back
from netlmi.synthesis.lmi.problem import Candidate, Problem

# An innovation with a smaller relative QR pivot is linearly dependent.
RANK_TOLERANCE = 1e-11
_BATCH_ENTRIES = 100_000  # amortises Python's overhead, and fits in the cache
_SPARE_COLUMNS = 8  # a square root with more extra columns is compressed by QR
# The inflation factor is 1 + 2^exponent: from below any tolerance to the limit of double precision.
_INFLATION_EXPONENTS = (-24.0, 40.0)
_EXPONENT_RESOLUTION = 0.5  # the next round improves on an inflated design anyway


@dataclass(frozen=True, eq=False)
class EdgeBatch:
    """Edges with the same gap, with Z and Y multiplied by a square root of M⁻¹."""

    positions: Ints  # indices into the requested edges
    Z: Floats  # (edges, n, columns)
    Y: Floats  # (edges, m, columns)
    open_loop_ratio: Floats  # (edges,): below 1 if and only if M ≻ 0


def compute_lmi_ratios(
    problem: Problem,
    candidate: Candidate,
    edges: Ints,
    margin: float = 0.0,
    *,
    entry: Ints | None = None,
    exit: Ints | None = None,
) -> Floats:
    """Return the ratio of each of `edges`: below 1 if its LMI holds with (1 − margin) · diag(R, Γ).

    `entry` and `exit` override the matrices that `candidate` assigns to these edges.
    """
    entry = candidate.entry[edges] if entry is None else entry
    exit = candidate.exit[edges] if exit is None else exit
    roots = np.linalg.cholesky(candidate.matrices).mT
    ratios = np.empty(len(edges))
    for batch in iterate_edge_batches(problem, candidate, edges, entry, margin):
        if candidate.gains is None:
            L = compute_least_squares_gains(batch.Z, batch.Y)
        else:
            L = candidate.gains.at(problem.schedule, edges[batch.positions])
        error = roots[exit[batch.positions]] @ (batch.Z - L @ batch.Y)
        update_ratio = np.linalg.eigvalsh(error @ error.mT)[:, -1]
        ratios[batch.positions] = np.maximum(update_ratio, batch.open_loop_ratio)
    return ratios


def is_violated(ratios: Floats) -> Bools:
    """Return the mask of `ratios` whose LMIs are violated. NaN counts as a violation."""
    return ~(ratios < 1)


def inflate_until_feasible(
    problem: Problem, candidate: Candidate, failing: Ints, margin: float
) -> Candidate | None:
    """Scale `candidate` to (a P, a² γ), with about the smallest a that satisfies `failing` edges.

    The other edges stay feasible with `margin`. Scaling reduces the relative weight of the outputs
    and the signals, so it succeeds if the error decays. Otherwise the result is None.
    """
    is_epsilon = np.arange(len(candidate.gamma)) == problem.supply.epsilon_index

    def try_exponent(exponent: float) -> Candidate | None:
        a = 1 + 2.0**exponent
        gamma = np.where(is_epsilon, 1, a**2) * candidate.gamma
        inflated = replace(candidate, matrices=a * candidate.matrices, gamma=gamma)
        return (
            inflated if compute_lmi_ratios(problem, inflated, failing, margin).max() < 1 else None
        )

    if not len(failing):
        return candidate
    low, high = _INFLATION_EXPONENTS
    best = try_exponent(high)
    while best is not None and high - low > _EXPONENT_RESOLUTION:
        middle = (low + high) / 2
        feasible = try_exponent(middle)
        if feasible is None:
            low = middle
        else:
            high = middle
            best = feasible
    return best


def compute_scheduled_gains(problem: Problem, candidate: Candidate, margin: float) -> Floats:
    """Return L = Z M⁻¹Y' (Y M⁻¹Y')⁺ of `candidate` for every edge, with the shape (edges, n, m)."""
    edges = np.arange(len(candidate.entry))
    gains = np.empty((len(edges), problem.n, len(problem.model.rows)))
    for batch in iterate_edge_batches(problem, candidate, edges, candidate.entry, margin):
        gains[batch.positions] = compute_least_squares_gains(batch.Z, batch.Y)
    return gains


def compute_least_squares_gains(Z: Floats, Y: Floats) -> Floats:
    """Return the L that makes the rows of `Z` − L `Y` orthogonal to those of `Y`, for stacks.

    A row of `Y` that is zero, or linearly dependent on earlier rows, gets a zero gain.
    """
    _, m, columns = Y.shape
    norms = np.sqrt(np.vecdot(Y, Y))
    used = norms > 0
    while True:
        # An unused row is replaced by a unit vector that is orthogonal to all other rows.
        rows = np.concatenate([Y * used[..., None], np.eye(m) * ~used[..., None]], axis=2)
        basis, triangle = np.linalg.qr(rows.mT)
        pivots = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
        dependent = used & (pivots <= RANK_TOLERANCE * norms)
        if not dependent.any():
            return np.linalg.solve(triangle, (Z @ basis[:, :columns]).mT).mT * used[:, None]
        # The pivots after a dependent row are meaningless, so only the first such row is dropped.
        first_dependent = dependent & (np.cumsum(dependent, axis=1) == 1)
        used &= ~first_dependent


def iterate_edge_batches(
    problem: Problem, candidate: Candidate, edges: Ints, entry: Ints, margin: float = 0.0
) -> Iterator[EdgeBatch]:
    """Yield `edges` in batches. Edge k starts from R = `candidate`.matrices[`entry`[k]]."""
    model = problem.model
    schedule = problem.schedule
    supply = problem.supply
    m = len(model.rows)
    error_model = ScenarioModel(model)
    gamma = (1 - margin) * candidate.gamma
    gaps = schedule.gap_of(edges)
    by_gap = np.argsort(gaps, kind="stable")
    starts, start_indices = _find_distinct_starts(candidate, entry, gaps, supply.decay)
    recursion = _iterate_riccati(
        problem, error_model, (1 - margin) * starts, gamma, supply.get_epsilon(candidate.gamma)
    )
    for N in range(1, gaps.max(initial=0) + 1):
        root, open_loop_ratio = next(recursion)
        first, end = np.searchsorted(gaps, [N, N + 1], sorter=by_gap)
        if first == end:
            continue
        readings = error_model.compute_innovations(root)
        Z = _append_columns(root[:, : problem.n], np.zeros((problem.n, m)))
        batch_size = max(1, _BATCH_ENTRIES // (Z.shape[2] * (problem.n + m)))
        for offset in range(first, end, batch_size):
            positions = by_gap[offset : min(offset + batch_size, end)]
            start = start_indices[positions]
            delays = schedule.delays_of(edges[positions])
            index, weight = supply.get_noise_multipliers(schedule, edges[positions])
            noise = model.noise_rms / np.sqrt(weight * gamma[index])
            from_error = readings[start[:, None], np.arange(m), delays]
            Y = np.concatenate([from_error, noise[..., None] * np.eye(m)], axis=2)
            present = (delays != ABSENT)[..., None]
            yield EdgeBatch(positions, Z[start], Y * present, open_loop_ratio[start])


def _find_distinct_starts(
    candidate: Candidate, entry: Ints, gaps: Ints, decay: float
) -> tuple[Floats, Ints]:
    """Return the distinct matrices `decay`^N · R for `entry` and `gaps`, and each edge's index."""
    total = len(candidate.matrices)
    keys = gaps * total + entry if decay < 1 else entry
    distinct, start_indices = np.unique(keys, return_inverse=True)
    N, matrix = np.divmod(distinct, total)
    return candidate.matrices[matrix] * decay ** N[:, None, None], start_indices


def _iterate_riccati(
    problem: Problem, error_model: ScenarioModel, R: Floats, gamma: Floats, epsilon: float
) -> Iterator[tuple[Floats, Floats]]:
    """Yield for N = 1, 2, … a root of the error covariance and the ratio of M ≻ 0, for each `R`."""
    supply = problem.supply
    Cy = np.sqrt(epsilon) * problem.model.Cy
    old_gamma = np.tile(gamma[supply.old_disturbance_index], get_look_back(problem.model))
    process_noise_factor = error_model.B / np.sqrt(gamma[supply.disturbance_index])
    root = error_model.start @ compute_inverse_roots(R)
    root = _append_columns(root, error_model.older / np.sqrt(old_gamma))
    open_loop_ratio = np.zeros(len(R))
    for age in count():
        if age < supply.output_periods:
            # This period's output enters M with a minus sign, which inflates the covariance.
            outputs = Cy @ root[:, : problem.n]
            _, singular_values, directions = np.linalg.svd(outputs, full_matrices=False)
            open_loop_ratio = np.maximum(open_loop_ratio, singular_values[:, 0] ** 2)
            # Where M ≻ 0 has already failed, the update's ratio serves only to rank the edges.
            growth = 1 / np.sqrt(1 - np.where(singular_values < 1, singular_values**2, 0)) - 1
            root = root + (root @ directions.mT * growth[:, None]) @ directions
        root = _append_columns(error_model.advance(root), process_noise_factor)
        if root.shape[2] > root.shape[1] + _SPARE_COLUMNS:
            root = np.asarray(np.linalg.qr(root.mT, mode="r")).mT
        yield root, open_loop_ratio


def _append_columns(stack: Floats, columns: Floats) -> Floats:
    """Append `columns` to each matrix of `stack`."""
    return np.concatenate([stack, np.broadcast_to(columns, (len(stack), *columns.shape))], axis=2)
