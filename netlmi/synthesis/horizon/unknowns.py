"""Scaled matrix variables, their weighted sums, and the terms that these add to an LMI."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from netlmi import sdp
from netlmi.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class ScaledVariable:
    """The matrix W' X W, where the solver's variable X has the magnitude of I."""

    variable: sdp.MatrixVariable
    W: Floats


@dataclass(frozen=True, eq=False)
class MatrixSum:
    """A weighted sum of matrix variables. The empty sum is the zero matrix."""

    weights: dict[ScaledVariable, float] = field(default_factory=dict)

    @classmethod
    def from_magnitude(cls, size: Floats) -> Self:
        """Create a variable with the magnitude of the positive definite matrix `size`."""
        W = np.asarray(np.linalg.cholesky(size).T)
        return cls({ScaledVariable(sdp.MatrixVariable(len(size)), W): 1.0})

    def __add__(self, other: MatrixSum) -> MatrixSum:
        matrices = self.weights | other.weights
        sums = {
            matrix: self.weights.get(matrix, 0) + other.weights.get(matrix, 0)
            for matrix in matrices
        }
        return MatrixSum({matrix: weight for matrix, weight in sums.items() if weight})

    def __rmul__(self, factor: float) -> MatrixSum:
        return MatrixSum(
            {matrix: factor * weight for matrix, weight in self.weights.items() if factor}
        )

    def __sub__(self, other: MatrixSum) -> MatrixSum:
        return self + -1 * other

    def evaluate(self, solution: sdp.Solution, dim: int) -> Floats:
        """Return the value of the sum at `solution`, as a `dim` × `dim` matrix."""
        total = np.zeros((dim, dim))
        for matrix, weight in self.weights.items():
            total += weight * matrix.W.T @ solution.matrices[matrix.variable] @ matrix.W
        return (total + total.T) / 2

    def build_terms(self, U: Floats) -> tuple[sdp.MatrixTerm, ...]:
        """Return the terms of `U`' (this sum) `U`."""
        return tuple(_build_term(matrix, weight, U) for matrix, weight in self.weights.items())


def build_difference_terms(
    before: MatrixSum, U: Floats, after: MatrixSum, V: Floats
) -> tuple[sdp.MatrixTerm, ...]:
    """Return the terms of U' `before` U − V' `after` V, without cancellation when U is near V."""
    terms: list[sdp.MatrixTerm] = []
    for matrix in before.weights | after.weights:
        a = before.weights.get(matrix, 0)
        b = after.weights.get(matrix, 0)
        pair = [_build_term(matrix, weight, M) for weight, M in ((a, U), (-b, V)) if weight]
        terms += _balance_terms(*pair) if a * b > 0 else pair
    return tuple(terms)


def _build_term(matrix: ScaledVariable, weight: float, U: Floats) -> sdp.MatrixTerm:
    return sdp.MatrixTerm(matrix.variable, np.sqrt(abs(weight)) * matrix.W @ U, np.sign(weight))


def _balance_terms(first: sdp.MatrixTerm, second: sdp.MatrixTerm) -> list[sdp.MatrixTerm]:
    """Rewrite `first` + `second` = U'XU − V'XV with U and V of minimum norm.

    The value is unchanged if U + V is scaled by a factor and U − V by its inverse.
    """
    total = first.U + second.U
    difference = first.U - second.U
    factor = np.sqrt(np.linalg.norm(difference) / np.linalg.norm(total)) or 1.0
    return [
        sdp.MatrixTerm(first.matrix, (total * factor + difference / factor) / 2, first.sign),
        sdp.MatrixTerm(first.matrix, (total * factor - difference / factor) / 2, second.sign),
    ]
