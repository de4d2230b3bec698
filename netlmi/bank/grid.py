"""The grid points that a proof covers. A time-invariant plant has exactly one."""

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Floats


def stack_designed_matrices(
    model: Model, scheduling: Scheduling | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return A, B, C and Cy at each grid point in the design range, or those of `model`."""
    if scheduling is None:
        return model.A[None], model.B[None], model.rows[None, :, 0], model.Cy[None]
    mask = scheduling.is_designed
    return scheduling.A[mask], scheduling.B[mask], scheduling.C[mask], scheduling.Cy[mask]


def list_design_corners(scheduling: Scheduling | None) -> list[int]:
    """Return the indices of the design range's corners, among the grid points in that range."""
    if scheduling is None:
        return [0]
    points = scheduling.points[scheduling.is_designed]
    is_at_limit = (points[:, :, None] == scheduling.design_range).any(axis=2)
    return list(map(int, np.flatnonzero(is_at_limit.all(axis=1))))
