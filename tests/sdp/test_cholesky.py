"""The sparse Cholesky factorisation and its elimination order."""

import numpy as np
import pytest

from netlmi.sdp import factorise_symbolically
from tests.sdp.programs import assemble_dense


@pytest.mark.parametrize("seed", range(4))
def test_ordering_eliminates_minimum_degree_first(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 3, 6], 90)
    pairs = rng.integers(90, size=(60 * (seed + 1), 2))
    adjacent = np.eye(90, dtype=bool)
    adjacent[pairs[:, 0], pairs[:, 1]] = adjacent[pairs[:, 1], pairs[:, 0]] = True
    remaining = list(range(90))
    expected = []
    while remaining:
        variable = remaining.pop(
            (adjacent[np.ix_(remaining, remaining)] @ sizes[remaining]).argmin()
        )
        adjacent |= np.outer(adjacent[variable], adjacent[variable])
        expected.append(variable)

    assert list(factorise_symbolically(sizes.tolist(), pairs, border=1).order) == expected


@pytest.mark.parametrize("seed", range(4))
def test_sparse_cholesky_solves_system(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(20, 200, 12).tolist()
    links = [rng.choice(12, 2, replace=False).tolist() for _ in range(11)]
    panels = factorise_symbolically(sizes, links, 5)
    ends = np.cumsum([sizes[variable] for variable in panels.order])
    rows = {
        variable: np.arange(end - sizes[variable], end)
        for variable, end in zip(panels.order, ends, strict=True)
    }
    H = np.eye(ends[-1] + 5)
    for a, b in links:
        touched = np.concatenate([rows[a], rows[b], ends[-1] + np.arange(5)])
        root = rng.normal(size=(len(touched), 30))
        H[np.ix_(touched, touched)] += root @ root.T
    tiles, starts = panels.split_tiles(np.zeros(panels.entry_count)), panels.starts
    for (i, j), tile in tiles.items():
        tile[:] = H[starts[i] : starts[i + 1], starts[j] : starts[j + 1]]
    panels.factorise(tiles)
    R, rhs = assemble_dense(panels, tiles), rng.normal(size=len(H))
    np.testing.assert_allclose(R.T @ R, H, atol=1e-10)
    np.testing.assert_allclose(H @ panels.solve(tiles, rhs), rhs, atol=1e-9)


def test_factor_size_is_linear_for_chain_with_hub():
    def count_entries(count):
        links = [(a, b) for a in range(count - 1) for b in (a + 1, 0)]
        return factorise_symbolically([55] * count, links, 5).entry_count

    assert count_entries(800) < 2.5 * count_entries(400) < (55 * 400) ** 2 / 10
