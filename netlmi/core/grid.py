"""Multilinear interpolation weights. The ROS 2 export copies this module, for Python 3.10."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence


def compute_grid_weights(
    axes: Sequence[Sequence[float]], values: Iterable[float]
) -> tuple[list[int], list[float]]:
    """Return the row-major indices of the grid points around `values`, and their weights.

    `axes` holds the ascending knots of each variable. A value outside its knots is clamped.
    """
    indices, weights = [0], [1.0]
    for value, axis in zip(values, axes, strict=True):
        cell = bisect_right(axis, value, 1, len(axis) - 1) - 1
        fraction = min(max((value - axis[cell]) / (axis[cell + 1] - axis[cell]), 0.0), 1.0)
        indices = [index * len(axis) + cell + side for index in indices for side in (0, 1)]
        weights = [weight * part for weight in weights for part in (1 - fraction, fraction)]
    return indices, weights
