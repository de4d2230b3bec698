"""A supernodal Cholesky factorisation, for a matrix of dense tiles, most of which may be zero.

Each matrix variable of a program has consecutive rows, and two variables are adjacent only if they
share a block. Variables are ordered by minimum degree, and merged into panels (supernodes) that are
wide enough for BLAS.
"""

import heapq
import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netlmi.core.arrays import Floats

type Reals = NDArray[np.floating[Any]]  # in single or double precision
type Tiles = dict[tuple[int, int], Reals]  # by (row panel, column panel), on and above the diagonal

_PANEL_WIDTH = 160  # minimum rows at which a product of tiles outweighs Python's overhead


@dataclass(frozen=True, eq=False)
class Panels:
    """The sparsity pattern of the factor. The last panel is a border, adjacent to all others."""

    order: list[int]  # elimination order of the variables
    starts: list[int]  # each panel's first row, and then the size of the matrix
    # For each panel, the later panels that are adjacent in the factor.
    neighbours: list[list[int]]

    @property
    def entry_count(self) -> int:
        """The number of entries that the factor stores."""
        return sum(
            width * (width + neighbour_width) for width, neighbour_width in self._compute_widths()
        )

    @cached_property
    def flops(self) -> float:
        """The floating-point operations of one factorisation."""
        return sum(
            width**3 / 3 + width * neighbour_width * (width + neighbour_width)
            for width, neighbour_width in self._compute_widths()
        )

    def _compute_widths(self) -> list[tuple[int, int]]:
        width = np.diff(self.starts).tolist()
        return [
            (width[i], sum(width[j] for j in neighbours))
            for i, neighbours in enumerate(self.neighbours)
        ]

    def split_tiles(self, entries: Reals) -> Tiles:
        """Return the tiles as views of `entries`, a flat array of `entry_count` values."""
        width = np.diff(self.starts).tolist()
        tiles = {}
        start = 0
        for i, neighbours in enumerate(self.neighbours):
            for j in (i, *neighbours):
                end = start + width[i] * width[j]
                tiles[i, j] = entries[start:end].reshape(width[i], width[j])
                start = end
        return tiles

    def get_view(self, tiles: Tiles, row: int, column: int, shape: tuple[int, int]) -> Reals:
        """Return the submatrix of `tiles` with `shape` at `row` and `column` of the matrix."""
        i, j = bisect_right(self.starts, row) - 1, bisect_right(self.starts, column) - 1
        row, column = row - self.starts[i], column - self.starts[j]
        return tiles[i, j][row : row + shape[0], column : column + shape[1]]

    def factorise(self, tiles: Tiles) -> None:
        """Overwrite H in `tiles` with the upper triangular R of R'R = H, or raise LinAlgError."""
        # Slow to import; size estimates do not need it.
        from scipy.linalg import blas, lapack

        (potrf,) = lapack.get_lapack_funcs(["potrf"], [tiles[0, 0]])
        trsm, syrk, gemm = blas.get_blas_funcs(["trsm", "syrk", "gemm"], [tiles[0, 0]])
        # LAPACK sees a tile transposed, so it works on R' in place.
        for i, neighbours in enumerate(self.neighbours):
            root, failed = potrf(tiles[i, i].T, lower=1, clean=0, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            for j in neighbours:
                trsm(1.0, root, tiles[i, j].T, side=1, lower=1, trans_a=1, overwrite_b=1)
            for position, j in enumerate(neighbours):
                left = tiles[i, j].T
                syrk(-1.0, left, 1.0, tiles[j, j].T, lower=1, overwrite_c=1)
                for k in neighbours[position + 1 :]:
                    right, target = tiles[i, k].T, tiles[j, k].T
                    gemm(-1.0, right, left, 1.0, target, trans_b=1, overwrite_c=1)

    def solve(self, factor: Tiles, rhs: Floats) -> Floats:
        """Return the x with R'R x = `rhs`, where R is `factor`."""
        from scipy.linalg import blas

        (trsv,) = blas.get_blas_funcs(["trsv"], [factor[0, 0]])
        x = np.split(rhs.astype(factor[0, 0].dtype), self.starts[1:-1])
        for i, neighbours in enumerate(self.neighbours):
            x[i] = trsv(factor[i, i].T, x[i], lower=1)
            for j in neighbours:
                x[j] -= x[i] @ factor[i, j]
        for i in reversed(range(len(x))):
            for j in self.neighbours[i]:
                x[i] -= factor[i, j] @ x[j]
            x[i] = trsv(factor[i, i].T, x[i], lower=1, trans=1)
        return np.concatenate(x, dtype=float)


def factorise_symbolically(
    sizes: Sequence[int], cliques: Iterable[Sequence[int]], border: int
) -> Panels:
    """Return the panels for variables with `sizes` rows, and a border of `border` rows.

    The variables of each of `cliques` are all adjacent.
    """
    adjacent: list[set[int]] = [{variable} for variable in range(len(sizes))]
    for clique in cliques:
        for variable in clique:
            adjacent[variable].update(clique)
    order = _order_by_minimum_degree(adjacent, sizes)
    panel = np.empty(len(sizes), dtype=np.int64)
    starts = [0]
    row = 0
    wide_variables = {variable for variable, size in enumerate(sizes) if size >= _PANEL_WIDTH}
    for previous, variable in pairwise([*order[:1], *order]):
        is_full = row - starts[-1] >= _PANEL_WIDTH
        # Merging the neighbours of two wide variables would cause fill-in between those two.
        causes_fill = adjacent[variable] & wide_variables != adjacent[previous] & wide_variables
        if row and (is_full or variable in wide_variables or causes_fill):
            starts.append(row)
        panel[variable] = len(starts) - 1
        row += sizes[variable]
    starts = [*starts, row, row + border] if row else [0, border]
    tiles = np.zeros((len(starts) - 1,) * 2, dtype=bool)
    for variable, adjacent_variables in enumerate(adjacent):
        tiles[panel[variable], panel[list(adjacent_variables)]] = True
    tiles[:, -1] = True
    neighbours = []  # eliminating a panel fills in the tiles between all its neighbours
    for i in range(len(tiles)):
        neighbour_indices = i + 1 + np.flatnonzero(tiles[i, i + 1 :])
        tiles[np.ix_(neighbour_indices, neighbour_indices)] = True
        neighbours.append(neighbour_indices.tolist())
    return Panels(order, starts, neighbours)


def _order_by_minimum_degree(adjacent: list[set[int]], sizes: Sequence[int]) -> list[int]:
    """Return the elimination order that always takes the variable with the fewest `adjacent` rows.

    Sets of variables are bit masks, since the sets of a large graph become dense.
    """
    neighbours = [sum(1 << int(variable) for variable in variables) for variables in adjacent]
    mask_by_size = dict.fromkeys(sizes, 0)
    for variable, size in enumerate(sizes):
        mask_by_size[size] |= 1 << variable

    def count_rows(variables: int) -> int:
        return sum(
            size * (variables & members).bit_count() for size, members in mask_by_size.items()
        )

    degree = list(map(count_rows, neighbours))
    heap = sorted(zip(degree, range(len(sizes)), strict=True))
    order: list[int] = []
    while heap:
        row_count, variable = heapq.heappop(heap)
        if row_count != degree[variable]:  # an outdated entry of the heap
            continue
        order.append(variable)
        degree[variable] = -1
        variable_bit = 1 << variable
        clique = neighbours[variable] ^ variable_bit
        others = [match.start() for match in re.finditer("1", f"{clique:b}"[::-1])]
        if len(order) + len(others) == len(sizes):  # the remaining variables form a clique
            return order + others
        for other in others:
            neighbours[other] = (neighbours[other] | clique) ^ variable_bit
            degree[other] = count_rows(neighbours[other])
            heapq.heappush(heap, (degree[other], other))
    return order
