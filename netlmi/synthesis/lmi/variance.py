"""The variance criterion's objective: the outputs' largest variance, over all nodes and ages.

k periods after an update that leaves the covariance τ P⁻¹, the variance is τ times

    trace(G_k diag(P, τ)⁻¹ G_k'),     G_k = diag(Cy A^k, √c_k),     c_k = Σ_{j<k} ‖Cy A^j B‖².

All the LMIs are homogeneous, so the trace may be held to 1, which makes τ the variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.certificate.rounding import compute_inverse_roots
from netlmi.core.arrays import Floats
from netlmi.sdp import Block, MatrixTerm, MatrixVariable, ScalarTerm
from netlmi.synthesis.lmi.problem import Candidate, Problem

_WORST_AGE_COUNT = 5  # ages per matrix that are constrained, besides the last age
_MAX_BLOCK_ROWS = 8  # of G; a larger S adds many variables, and only its trace is used
_UNREACHABLE_TRACE = -1.0  # the trace at an age that cannot occur


@dataclass(frozen=True, eq=False)
class _OpenLoop:
    """The growth of the outputs' variance with the age k after an update."""

    output_rows: Floats  # (ages, outputs, n): Cy A^k
    from_disturbances: Floats  # (ages,): c_k / τ
    traces: Floats  # (matrices, ages)


def normalise_variance(problem: Problem, candidate: Candidate) -> Candidate:
    """Rescale `candidate` so that the largest trace is 1, if `problem` bounds a variance."""
    if not problem.supply.bounds_variance:
        return candidate
    largest = _compute_open_loop(problem, candidate).traces.max() or 1.0
    return replace(
        candidate, matrices=candidate.matrices * largest, gamma=candidate.gamma * largest
    )


def build_variance_epigraph(
    problem: Problem, candidate: Candidate, variables: list[MatrixVariable]
) -> list[Block]:
    """Return the blocks trace ≤ 1 for each of `variables`, at its worst ages under `candidate`."""
    open_loop = _compute_open_loop(problem, candidate)
    blocks = []
    for P, inverse_root, traces in zip(
        variables, compute_inverse_roots(candidate.matrices), open_loop.traces, strict=True
    ):
        ages = np.flatnonzero(traces >= 0)
        worst_ages = ages[np.argsort(-traces[ages])[:_WORST_AGE_COUNT]]
        for age in np.union1d(ages[-1:], worst_ages):
            G = np.pad(np.linalg.qr(open_loop.output_rows[age] @ inverse_root, mode="r"), (0, 1))
            G[-1, -1] = np.sqrt(open_loop.from_disturbances[age])
            blocks += _build_trace_constraint(G, P)
    return blocks


def _build_trace_constraint(G: Floats, P: MatrixVariable) -> list[Block]:
    """Return the blocks [S `G`; `G`' diag(P̃, τ̃)] ⪰ 0 and trace S ≤ 1, with `G` split by rows."""
    blocks = []
    minus_trace = []
    for part in np.split(G, range(_MAX_BLOCK_ROWS, len(G), _MAX_BLOCK_ROWS)):
        S = MatrixVariable(len(part))
        identity = np.eye(S.dim + P.dim + 1)
        off_diagonal = identity[: S.dim].T @ part @ identity[S.dim :]
        diagonal = MatrixTerm(S, identity[: S.dim]), MatrixTerm(P, identity[S.dim : -1])
        tau = ScalarTerm.from_rows(identity[-1:], scalars=0)
        blocks.append(Block(off_diagonal + off_diagonal.T, diagonal, (tau,)))
        minus_trace += [MatrixTerm(S, column[:, None], sign=-1) for column in np.eye(S.dim)]
    return [*blocks, Block(np.ones((1, 1)), tuple(minus_trace))]


def _compute_open_loop(problem: Problem, candidate: Candidate) -> _OpenLoop:
    model = problem.model
    longest_gap = problem.schedule.deadlines  # from each node
    if len(candidate.links):  # there is one node, and R is not a posterior covariance
        is_entry = np.isin(np.arange(len(candidate.matrices)), candidate.links[:, 1])
        longest_gap = np.where(is_entry, 0, longest_gap)
    rows = [model.Cy]
    for _ in range(longest_gap.max() - 1):
        rows.append(rows[-1] @ model.A)
    output_rows = np.array(rows)
    per_period = np.sum((output_rows @ model.B) ** 2, axis=(1, 2)) / candidate.gamma[0]
    from_disturbances = np.append(0, np.cumsum(per_period[:-1]))
    roots = compute_inverse_roots(candidate.matrices)
    from_error = np.column_stack([np.sum((C @ roots) ** 2, axis=(1, 2)) for C in rows])
    occurs = np.arange(len(rows)) < longest_gap[:, None]
    traces = np.where(occurs, from_error + from_disturbances, _UNREACHABLE_TRACE)
    return _OpenLoop(output_rows, from_disturbances, traces)
