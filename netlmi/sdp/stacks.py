"""A program as arrays: one vector of variables, and stacks of blocks of equal shape.

The vector holds each matrix's upper triangle, in the basis (E_ij + E_ji) / 2, and then the scalars.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.sdp.program import Block, MatrixVariable, Program, Solution

_MIN_SLACK = 0.1  # lower limit on a block's eigenvalues in the initial scaling


def count_triangle_entries(dim: int) -> int:
    """Return the number of free entries of a symmetric `dim` × `dim` matrix."""
    return dim * (dim + 1) // 2


@cache
def get_identity(dim: int) -> Floats:
    """Return a cached, read-only identity matrix of size `dim`."""
    matrix = np.eye(dim)
    matrix.flags.writeable = False
    return matrix


@cache
def get_triangle_indices(dim: int) -> Ints:
    """Return the flat indices of the upper triangle of a `dim` × `dim` matrix."""
    return np.ravel_multi_index(np.triu_indices(dim), (dim, dim))


@cache
def _get_unpacking_table(dim: int) -> tuple[Ints, Floats]:
    """Return the variable index and the factor of each entry of a `dim` × `dim` matrix."""
    indices = np.zeros(dim * dim, dtype=np.int64)
    indices[get_triangle_indices(dim)] = np.arange(count_triangle_entries(dim))
    square = indices.reshape(dim, dim)
    return np.maximum(square, square.T), (1 + np.eye(dim)) / 2


def unpack_matrices(x: Floats, offsets: Ints | int, dim: int) -> Floats:
    """Return the `dim` × `dim` matrices whose variables start at `offsets` in `x`."""
    indices, factor = _get_unpacking_table(dim)
    return x[np.asarray(offsets)[..., None, None] + indices] * factor


@dataclass(frozen=True, eq=False)
class _TermLayout:
    """The variable indices of one term of a stack. Many blocks share each signed matrix."""

    rows: slice  # of B
    # (distinct, n, n): the variable index of each entry of each distinct matrix.
    indices: Ints
    factors: Floats  # (distinct, n, n): the signed factor of each entry
    matrix_indices: Ints  # (b,): the distinct matrix of each block
    triangles: Ints  # (b · triangle entries,): the variable indices of each block

    @staticmethod
    def from_offsets(first_row: int, dim: int, offsets: Ints, signs: Floats) -> _TermLayout:
        pairs, matrix_indices = np.unique(
            np.column_stack([offsets, signs]), axis=0, return_inverse=True
        )
        indices, factor = _get_unpacking_table(dim)
        return _TermLayout(
            rows=slice(first_row, first_row + dim),
            indices=pairs[:, 0, None, None].astype(np.int64) + indices,
            factors=pairs[:, 1, None, None] * factor,
            matrix_indices=matrix_indices,
            triangles=(offsets[:, None] + np.arange(count_triangle_entries(dim))).ravel(),
        )


@dataclass(frozen=True, eq=False)
class BlockStack:
    """b blocks, each k × k. Each is C + B' X B, where X is block diagonal."""

    blocks: tuple[Block, ...]
    C: Floats  # (b, k, k)
    B: Floats  # (b, rows, k): the U of each term, then D, padded with zeros
    dims: tuple[int, ...]  # of each term's matrix
    offsets: Ints  # (b, terms): where each term's matrix starts in the vector
    signs: Floats  # (b, terms)
    layouts: tuple[_TermLayout, ...]  # for each term
    scalars: Ints  # (b, rows of D): indices in the vector
    weights: Floats  # (b, rows of D)

    @cached_property
    def parts(self) -> list[Floats]:
        """The U of each term, followed by D."""
        return [*(self.B[:, layout.rows] for layout in self.layouts), self.B[:, sum(self.dims) :]]

    def apply_scaling(self, T: Floats) -> BlockStack:
        """Return the stack of the blocks T' F T."""
        return replace(self, C=T.mT @ self.C @ T, B=self.B @ T)

    def apply_linear(self, x: Floats) -> Floats:
        """Return F(`x`) − C."""
        *terms, D = self.parts
        XB = np.empty_like(self.B)
        for U, layout in zip(terms, self.layouts, strict=True):
            X = x.take(layout.indices) * layout.factors
            np.matmul(X.take(layout.matrix_indices, axis=0), U, out=XB[:, layout.rows])
        if D.size:
            np.multiply(D, (self.weights * x[self.scalars])[..., None], out=XB[:, -D.shape[1] :])
        return self.B.mT @ XB

    def apply_adjoint(self, Z: Floats, size: int) -> Floats:
        """Return the gradient of Σ ⟨`Z`, F(x)⟩, for a vector x of length `size`."""
        *terms, D = self.parts
        BZ = self.B @ Z
        gradient = np.zeros(size)
        for U, layout, signs in zip(terms, self.layouts, self.signs.T, strict=True):
            G = (BZ[:, layout.rows] @ U.mT).reshape(len(U), -1)
            G = G.take(get_triangle_indices(U.shape[1]), axis=1) * signs[:, None]
            gradient += np.bincount(layout.triangles, G.ravel(), size)
        if D.size:
            by_scalar = self.weights * np.vecdot(BZ[:, -D.shape[1] :], D)
            gradient += np.bincount(self.scalars.ravel(), by_scalar.ravel(), size)
        return gradient


@dataclass(frozen=True, eq=False)
class StackedProgram:
    """A complete program over one vector of variables."""

    offsets: dict[MatrixVariable, int]
    first_scalar: int
    cost: Floats  # over the whole vector
    stacks: tuple[BlockStack, ...]

    def pack_point(self, matrices: Mapping[MatrixVariable, Floats], scalars: Floats) -> Floats:
        """Return the vector of variables for `matrices` and `scalars`."""
        triangles = [
            (matrices[matrix] * (2 - np.eye(matrix.dim))).take(get_triangle_indices(matrix.dim))
            for matrix in self.offsets
        ]
        return np.concatenate([*triangles, scalars])

    def build_identity_point(self) -> Floats:
        """Return the vector for X_k = I, x = 1."""
        matrices = {matrix: np.eye(matrix.dim) for matrix in self.offsets}
        return self.pack_point(matrices, np.ones(len(self.cost) - self.first_scalar))

    def compute_initial_scalings(self) -> list[Floats]:
        """Return for each stack a T with T' S T = I, where S is |F| at the identity point.

        The eigenvalues of S are at least _MIN_SLACK. The scaling equilibrates blocks that are very
        slack or far from feasible.
        """
        x = self.build_identity_point()
        spectra = (np.linalg.eigh(stack.C + stack.apply_linear(x)) for stack in self.stacks)
        return [
            eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _MIN_SLACK))[:, None]
            for eigenvalues, eigenvectors in spectra
        ]

    def build_solution(self, x: Floats, duals: Sequence[Floats]) -> Solution:
        """Return the solution for the vector `x` and the `duals` of each stack."""
        min_eigenvalue = min(
            np.linalg.eigvalsh(b.C + b.apply_linear(x))[:, 0].min() for b in self.stacks
        )
        return Solution(
            matrices={
                matrix: unpack_matrices(x, offset, matrix.dim)
                for matrix, offset in self.offsets.items()
            },
            scalars=x[self.first_scalar :],
            duals={
                block: Z
                for stack, stack_duals in zip(self.stacks, duals, strict=True)
                for block, Z in zip(stack.blocks, stack_duals, strict=True)
            },
            violation=-float(min_eigenvalue),
        )


def stack_program(program: Program, order: Sequence[MatrixVariable]) -> StackedProgram:
    """Group the blocks of `program` into stacks, with the matrix variables in `order`."""
    *starts, first = np.cumsum(
        [0, *(count_triangle_entries(matrix.dim) for matrix in order)]
    ).tolist()
    offsets = dict(zip(order, starts, strict=True))
    shapes: dict[tuple[int, ...], list[Block]] = defaultdict(list)
    for block in program.blocks:
        shape = block.dim, bool(block.scalar_terms), *(term.matrix.dim for term in block.terms)
        shapes[shape].append(block)
    stacks = tuple(_stack_blocks(blocks, offsets, first) for blocks in shapes.values())
    return StackedProgram(offsets, first, np.concatenate([np.zeros(first), program.cost]), stacks)


def _stack_blocks(
    blocks: list[Block], offsets: dict[MatrixVariable, int], first_scalar: int
) -> BlockStack:
    dims = tuple(term.matrix.dim for term in blocks[0].terms)
    max_rows = max(
        sum(len(scalar_term.D) for scalar_term in block.scalar_terms) for block in blocks
    )
    D = np.zeros((len(blocks), max_rows, blocks[0].dim))
    scalars = np.full(D.shape[:2], first_scalar)
    weights = np.zeros(D.shape[:2])
    for b, block in enumerate(blocks):
        start = 0
        for scalar_term in block.scalar_terms:
            end = start + len(scalar_term.D)
            D[b, start:end] = scalar_term.D
            weights[b, start:end] = scalar_term.weights
            scalars[b, start:end] += scalar_term.scalars
            start = end
    U = [np.array([block.terms[t].U for block in blocks]) for t in range(len(dims))]
    starts = np.array([[offsets[t.matrix] for t in b.terms] for b in blocks], dtype=np.int64)
    signs = np.array([[t.sign for t in b.terms] for b in blocks], dtype=float)
    first_rows = list(accumulate(dims, initial=0))[:-1]
    return BlockStack(
        blocks=tuple(blocks),
        C=np.array([block.constant for block in blocks], dtype=float),
        B=np.concatenate([*U, D], axis=1),
        dims=dims,
        offsets=starts,
        signs=signs,
        layouts=tuple(
            map(_TermLayout.from_offsets, first_rows, dims, starts.T, signs.T, strict=True)
        ),
        scalars=scalars,
        weights=weights,
    )
