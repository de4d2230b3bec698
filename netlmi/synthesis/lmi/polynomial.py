"""Polynomial gains: the correction is K φ, where φ holds each innovation times 1, N, d, N², …

φ is the regressor, and K is the horizontal concatenation of one group's coefficients.
"""

from dataclasses import replace

import numpy as np

from netlmi.bank.parts.gains import Gains, compute_gain_terms
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.synthesis.lmi.evaluate import iterate_edge_batches
from netlmi.synthesis.lmi.problem import Candidate, Problem

_SAMPLED_EDGES = 1000  # per group; enough to estimate the covariance of φ
_MIN_EIGENVALUE = 1e-13  # of the correlation matrix of φ; well above rounding errors


def build_regressors(problem: Problem, gains: Gains, edges: Ints, Y: Floats) -> Floats:
    """Return the rows of φ for `edges` from those of `Y`, as (edges, terms · m, columns)."""
    delays = problem.schedule.delays_of(edges)
    terms = compute_gain_terms(problem.schedule.gap_of(edges), delays, gains.values.shape[1])
    terms *= (delays != ABSENT)[:, None]
    return (terms[..., None] * Y[:, None]).reshape(len(edges), -1, Y.shape[2])


def whiten_regressors(
    problem: Problem, candidate: Candidate, edges: Ints
) -> tuple[dict[int, Floats], dict[int, Floats]]:
    """Return for each group of `edges` a T that whitens φ on average, and E[Z ξ (T φ)'].

    The covariance of ξ is M⁻¹ of `candidate`. T omits the terms that are linearly dependent within
    the group.
    """
    gains = candidate.gains
    assert gains is not None
    edges = _add_sampled_edges(problem, gains, edges)
    length = gains.values[0, :, 0].size  # of φ
    counts = np.bincount(gains.index[edges])
    moments = np.zeros((len(counts), length + problem.n, length))
    for batch in iterate_edge_batches(problem, candidate, edges, candidate.entry[edges]):
        phi = build_regressors(problem, gains, edges[batch.positions], batch.Y)
        phi_and_error = np.concatenate([phi, batch.Z], axis=1)
        np.add.at(moments, gains.index[edges[batch.positions]], phi_and_error @ phi.mT)
    whiteners = {}
    cross_covariances = {}
    for group in np.flatnonzero(counts).tolist():
        covariance, cross_covariance = np.split(moments[group] / counts[group], [length])
        std = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(std, std))
        is_significant = eigenvalues > _MIN_EIGENVALUE
        whiteners[group] = (
            eigenvectors[:, is_significant] / np.sqrt(eigenvalues[is_significant])
        ).T / std
        cross_covariances[group] = cross_covariance @ whiteners[group].T
    return whiteners, cross_covariances


def _add_sampled_edges(problem: Problem, gains: Gains, edges: Ints) -> Ints:
    """Return `edges` and a seeded random sample of the other edges in their groups."""
    groups = gains.index[problem.edges]
    draws = np.random.default_rng(0).random(len(groups))
    sampled = draws * np.bincount(groups)[groups] < _SAMPLED_EDGES
    return np.union1d(problem.edges[sampled & np.isin(groups, gains.index[edges])], edges)


def add_to_gains(gains: Gains, changes: dict[int, Floats]) -> Gains:
    """Return `gains` with `changes` added to K, by group."""
    values = gains.values.copy()
    for group, K in changes.items():
        values[group] += K.reshape(len(K), values.shape[1], -1).swapaxes(0, 1)
    return replace(gains, values=values)


def fit_polynomial_gains(problem: Problem, candidate: Candidate, template: Gains) -> Gains:
    """Return gains shaped like `template` that minimise Σ ‖(Z − L Y) M^−½‖² over each group."""
    _, representative_edges = np.unique(template.index, return_index=True)
    whiteners, cross_covariances = whiten_regressors(
        problem, replace(candidate, gains=template), representative_edges
    )
    return add_to_gains(template, {g: cross_covariances[g] @ T for g, T in whiteners.items()})
