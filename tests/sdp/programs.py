"""Random feasible, bounded programs, and their optimum from a direct cvxpy formulation."""

import cvxpy as cp
import numpy as np

from netlmi.sdp import Block, MatrixTerm, MatrixVariable, Program, ScalarTerm


def build_random_program(seed, dims=(3, 3, 2, 4), scalar_count=3, block_count=7):
    rng = np.random.default_rng(seed)
    variables = [MatrixVariable(dim) for dim in dims]
    identity, all_blocks = {X: np.eye(X.dim) for X in variables}, []
    for _ in range(block_count):
        dim, rows = rng.integers(1, 6), rng.integers(1, 4)
        terms = tuple(
            MatrixTerm(X, rng.normal(size=(X.dim, dim)), rng.choice([-1.0, 1.0]))
            for X in rng.choice(variables, rng.integers(1, 4))
        )
        D = rng.normal(size=(rows, dim))
        scalar_terms = (
            ScalarTerm(D, rng.integers(scalar_count, size=rows), rng.uniform(-1, 2, rows)),
        )
        at_identity = Block(np.zeros((dim, dim)), terms, scalar_terms).evaluate(
            identity, np.ones(scalar_count)
        )
        all_blocks.append(Block(0.3 * np.eye(dim) - at_identity, terms, scalar_terms))
    for X, unit in identity.items():
        all_blocks += [
            Block(-0.2 * unit, (MatrixTerm(X, unit),)),
            Block(3 * unit, (MatrixTerm(X, unit, -1),)),
        ]
    unit, indices = np.eye(scalar_count), np.arange(scalar_count)
    all_blocks.append(Block(-0.1 * unit, scalar_terms=(ScalarTerm.from_rows(unit, indices),)))
    all_blocks.append(Block(3 * unit, scalar_terms=(ScalarTerm.from_rows(unit, indices, -1),)))
    return Program(rng.uniform(0.5, 1, scalar_count), tuple(all_blocks))


def solve_with_cvxpy(program):
    X = {matrix: cp.Variable((matrix.dim,) * 2, symmetric=True) for matrix in program.matrices}
    x, constraints = cp.Variable(len(program.cost)), []
    for block in program.blocks:
        F = block.constant + sum(t.sign * t.U.T @ X[t.matrix] @ t.U for t in block.terms)
        for rows in block.scalar_terms:
            for d, k, weight in zip(rows.D, rows.scalars, rows.weights, strict=True):
                F = F + weight * x[k] * np.outer(d, d)
        constraints.append(F >> 0)
    return cp.Problem(cp.Minimize(program.cost @ x), constraints).solve(cp.CLARABEL)


def assemble_dense(panels, tiles):
    """Return the upper triangle of the matrix that `tiles` holds in `panels`."""
    starts = panels.starts
    H = np.zeros((starts[-1], starts[-1]))
    for (i, j), tile in tiles.items():
        H[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = tile
    return np.triu(H)
