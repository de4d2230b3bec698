"""The Schur complement H[p, q] = Σ_blocks ⟨∂F/∂x_p, ∂F/∂x_q⟩, from the form of the blocks.

    two terms U and V, with G = U V':   H[ij, kl] = ± (G_ik G_jl + G_il G_jk) / 2
    a term U and a row d, with g = U d: H[ij, d]  = ± weight · g_i g_j
    two rows d and e:                   H[d, e]   = weight · weight · (d·e)²

The sum over all blocks that share the same two variables is a matrix product. So the size of a
block has little effect, and two n × n matrices cost n⁴ operations per block.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from netlmi.core.arrays import Floats, Ints
from netlmi.sdp.cholesky import Panels, Reals, Tiles
from netlmi.sdp.stacks import (
    BlockStack,
    StackedProgram,
    count_triangle_entries,
    get_triangle_indices,
)

_BATCH_ENTRIES = 200_000  # entries of H: amortises Python's overhead, and fits in the cache


@dataclass(frozen=True, eq=False)
class _ProductBatch:
    """Positions in H that sum similar numbers of products, so that one matmul computes them."""

    rows: Ints  # (positions,)
    columns: Ints  # (positions,)
    members: Ints  # (positions, max products): indices of the products
    weights: Floats  # (positions, max products); 0 for padding


class SchurAssembler:
    """Assembles H. The positions of the products are computed once, and reused for each scaling."""

    def __init__(self, stacked: StackedProgram, panels: Panels) -> None:
        self.panels = panels
        self._first_scalar = stacked.first_scalar
        self._variable_count = len(stacked.cost)
        # Maps (dim, dim, is_same_matrix) to a list of (stack, term, term, block indices).
        self._pairs: dict[tuple[int, int, bool], list[tuple[int, int, int, Ints]]]
        self._pairs = defaultdict(list)
        self._cross_terms: dict[int, list[tuple[int, int]]] = defaultdict(list)  # (stack, term)
        positions = defaultdict(list)
        for b, stack in enumerate(stacked.stacks):
            offsets = stack.offsets.T
            signs = stack.signs.T
            for (s, n), (t, m) in product(enumerate(stack.dims), repeat=2):
                for is_same_matrix in (True, False):
                    # H is symmetric, so each pair of different matrices is counted once.
                    is_pair = (
                        offsets[s] == offsets[t] if is_same_matrix else offsets[s] < offsets[t]
                    )
                    block_indices = np.flatnonzero(is_pair)
                    if len(block_indices):
                        self._pairs[n, m, is_same_matrix].append((b, s, t, block_indices))
                        weights = signs[s, block_indices] * signs[t, block_indices] / 2
                        positions[n, m, is_same_matrix].append(
                            (offsets[s, block_indices], offsets[t, block_indices], weights)
                        )
            if not stack.scalars.size:
                continue
            for t, n in enumerate(stack.dims):
                self._cross_terms[n].append((b, t))
                rows = offsets[t].repeat(stack.scalars.shape[1])
                weights = (signs[t, :, None] * stack.weights).ravel()
                positions[n, 0, False].append((rows, stack.scalars.ravel(), weights))
        self._batches = {}
        for (n, m, is_same_matrix), products in positions.items():
            rows, columns, weights = map(np.concatenate, zip(*products, strict=True))
            batch_size = (
                _BATCH_ENTRIES
                // (count_triangle_entries(n) * max(count_triangle_entries(m), 1) + 1)
                + 1
            )
            self._batches[n, m, is_same_matrix] = list(
                _group_by_position(rows, columns, weights, batch_size)
            )
        # The buffer is reused, since allocating new pages is slower than zeroing it.
        self._buffer = np.empty(panels.entry_count)

    def assemble(self, stacks: Sequence[BlockStack], precision: DTypeLike = np.float64) -> Tiles:
        """Return H in `precision` for `stacks`, the program's blocks under any congruence.

        The result of the previous call is overwritten.
        """
        entries = self._buffer.view(precision)[: len(self._buffer)]
        entries.fill(0)
        tiles = self.panels.split_tiles(entries)
        self._fill_matrix_part(tiles, stacks)
        self._fill_scalar_border(tiles, stacks)
        return tiles

    def _fill_matrix_part(self, tiles: Tiles, stacks: Sequence[BlockStack]) -> None:
        """Write the entries of H between two matrix variables into `tiles`."""
        for (n, m, is_same_matrix), pairs in self._pairs.items():
            G = np.concatenate(
                [
                    stacks[b].parts[s][indices] @ stacks[b].parts[t][indices].mT
                    for b, s, t, indices in pairs
                ],
                dtype=tiles[0, 0].dtype,
            )
            for batch in self._batches[n, m, is_same_matrix]:
                products = _sum_symmetric_kronecker(G[batch.members], batch.weights, is_same_matrix)
                for row, column, tile in zip(
                    batch.rows.tolist(), batch.columns.tolist(), products, strict=True
                ):
                    self.panels.get_view(tiles, row, column, tile.shape)[:] = tile

    def _fill_scalar_border(self, tiles: Tiles, stacks: Sequence[BlockStack]) -> None:
        """Write the columns of H for the scalar variables into `tiles`."""
        panels = self.panels
        first_scalar = self._first_scalar
        border = np.zeros((self._variable_count, self._variable_count - first_scalar))
        for n, cross_terms in self._cross_terms.items():
            g = np.concatenate(
                [
                    (stacks[b].parts[-1] @ stacks[b].parts[t].mT).reshape(-1, n)
                    for b, t in cross_terms
                ]
            )
            for batch in self._batches[n, 0, False]:
                member_rows = g[batch.members]
                products = (member_rows.mT * batch.weights[:, None]) @ member_rows
                rows = batch.rows[:, None] + np.arange(count_triangle_entries(n))
                border[rows, batch.columns[:, None] - first_scalar] = products.reshape(-1, n * n)[
                    :, get_triangle_indices(n)
                ]
        corner = border[first_scalar:].reshape(-1)
        for stack in stacks:
            D = stack.parts[-1]
            weights = stack.weights
            scalars = stack.scalars - first_scalar
            products = (D @ D.mT) ** 2 * weights[:, :, None] * weights[:, None, :]
            positions = scalars[:, :, None] * border.shape[1] + scalars[:, None, :]
            corner += np.bincount(positions.ravel(), products.ravel(), len(corner))
        for i, part in enumerate(np.split(border, panels.starts[1:-1])):
            tiles[i, len(panels.neighbours) - 1][:] = part


def _group_by_position(
    rows: Ints, columns: Ints, weights: Floats, batch_size: int
) -> Iterator[_ProductBatch]:
    """Group products by (`rows`, `columns`), into batches of up to `batch_size` positions.

    The positions of a batch have similar numbers of products.
    """
    key = rows * (columns.max() + 1) + columns
    order = np.argsort(key, kind="stable")
    order = order[weights[order] != 0]
    _, first, count = np.unique(key[order], return_index=True, return_counts=True)
    size_class = np.ceil(np.log2(count))
    groups = (np.flatnonzero(size_class == value) for value in np.unique(size_class))
    for batch in (
        group[offset : offset + batch_size]
        for group in groups
        for offset in range(0, len(group), batch_size)
    ):
        step = np.arange(count[batch].max())
        counts = count[batch, None]
        members = order[first[batch, None] + np.minimum(step, counts - 1)]
        first_members = members[:, 0]
        yield _ProductBatch(
            rows[first_members], columns[first_members], members, weights[members] * (step < counts)
        )


def _sum_symmetric_kronecker(G: Reals, weights: Floats, is_same_matrix: bool) -> Reals:
    """Return Σ_c `weights`[c] (G_ik G_jl + G_il G_jk) for i ≤ j and k ≤ l.

    `G` has the shape (positions, c, n, m). If `is_same_matrix`, most entries below the diagonal
    stay zero.
    """
    position_count, count, n, m = G.shape
    weighted = G * weights.astype(G.dtype)[:, :, None, None]
    G = np.ascontiguousarray(G.transpose(0, 2, 3, 1))
    result = np.zeros(
        (position_count, count_triangle_entries(n), count_triangle_entries(m)), dtype=G.dtype
    )
    row = 0
    for i in range(n):
        first = i if is_same_matrix else 0
        dim = m - first
        # products[j, k, l] = Σ_c weights[c] G_jk G_il
        products = G[:, i:, first:].reshape(position_count, -1, count) @ weighted[:, :, i, first:]
        products = products.reshape(position_count, n - i, dim * dim)
        np.add(
            products.take(get_triangle_indices(dim), axis=2),
            products.take(_get_mirrored_indices(dim), axis=2),
            out=result[:, row : row + n - i, -count_triangle_entries(dim) :],
        )
        row += n - i
    return result


@cache
def _get_mirrored_indices(dim: int) -> Ints:
    """Return the flat indices of the upper triangle of a transposed `dim` × `dim` matrix."""
    rows, columns = np.triu_indices(dim)
    return columns * dim + rows
