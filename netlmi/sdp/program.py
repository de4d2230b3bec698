"""A semidefinite program (SDP) as data.

Minimise cost·x over a few symmetric matrices X_k and scalars x, such that every block, which is one
linear matrix inequality (LMI), holds:

    F = C + Σ ± U' X_k U + D' diag(weights · x) D  ⪰ 0.

A program should be scaled so that X_k = I and x = 1 have the magnitude of the solution.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netlmi.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class MatrixVariable:
    """A symmetric dim × dim variable. Variables are compared by identity."""

    dim: int


@dataclass(frozen=True, eq=False)
class MatrixTerm:
    """sign · U' X U."""

    matrix: MatrixVariable
    U: Floats  # (matrix.dim, block.dim)
    sign: float = 1.0


@dataclass(frozen=True, eq=False)
class ScalarTerm:
    """Σ_r weights[r] · x[scalars[r]] · D[r]' D[r]."""

    D: Floats  # (r, block.dim)
    scalars: Ints
    weights: Floats

    @staticmethod
    def from_rows(D: Floats, scalars: Ints | int, weights: Floats | float = 1.0) -> ScalarTerm:
        """Return the term for `D`, broadcasting `scalars` and `weights` over its rows."""
        return ScalarTerm(D, scalars + np.zeros(len(D), dtype=np.int64), weights + np.zeros(len(D)))


@dataclass(frozen=True, eq=False)
class Block:
    """One LMI: constant + Σ terms + Σ scalar_terms ⪰ 0."""

    constant: Floats
    terms: tuple[MatrixTerm, ...] = ()
    scalar_terms: tuple[ScalarTerm, ...] = ()

    @property
    def dim(self) -> int:
        """The number of rows and of columns."""
        return len(self.constant)

    def evaluate(self, matrices: Mapping[MatrixVariable, Floats], scalars: Floats) -> Floats:
        """Return the value of the block at the point (`matrices`, `scalars`).

        The constant and each U may have a leading axis, which evaluates many blocks at once.
        """
        value = self.constant
        for term in self.terms:
            value = value + term.sign * term.U.mT @ matrices[term.matrix] @ term.U
        for scalar_term in self.scalar_terms:
            value = (
                value
                + scalar_term.D.T
                * (scalar_term.weights * scalars[scalar_term.scalars])
                @ scalar_term.D
            )
        return value


@dataclass(frozen=True, eq=False)
class Program:
    """A complete SDP. The blocks must bound every variable."""

    cost: Floats  # one coefficient per scalar
    blocks: tuple[Block, ...]

    @cached_property
    def matrices(self) -> tuple[MatrixVariable, ...]:
        """The matrix variables, in order of first occurrence."""
        return tuple(dict.fromkeys(term.matrix for block in self.blocks for term in block.terms))


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's final point.

    Its quality is measured by residuals, never by the solver's status.
    """

    matrices: dict[MatrixVariable, Floats]
    scalars: Floats
    duals: dict[Block, Floats]  # positive semidefinite
    # Minus the smallest eigenvalue of any block; at most 0 if the point is feasible.
    violation: float

    def evaluate_block(self, block: Block) -> Floats:
        """Return the value of `block` at this point."""
        return block.evaluate(self.matrices, self.scalars)
