"""Parse a covariance: a full matrix, its diagonal, or one variance for all entries."""

from typing import Any

import numpy as np

from netlmi.core.covariance import find_covariance_defect
from netlmi.spec.data import Matrix
from netlmi.spec.errors import SpecLocation, ValidationError
from netlmi.spec.values.scalars import require_unscheduled
from netlmi.spec.values.shapes import (
    Size,
    load_raw_matrix,
    parse_matrix,
    parse_nonnegative_vector,
    pop_uncertain_formula,
)


def parse_covariance(value: Any, location: SpecLocation, size: Size, shape_hint: str) -> Matrix:
    """Parse `value` as a symmetric positive semidefinite matrix with `size` rows.

    If it has tolerances, return an upper bound on all its values in the semidefinite order.
    """
    raw_matrix = load_raw_matrix(value, location)
    shapes = [
        raw_matrix.values.shape,
        *(alternative.values.shape for alternative in raw_matrix.alternatives),
    ]
    if (size, size) not in shapes and any(len(shape) < 2 or 1 in shape for shape in shapes):
        return np.diag(
            parse_nonnegative_vector(
                raw_matrix, location, size, f"a variance for {shape_hint}, or else a matrix"
            )
        )
    P = parse_matrix(raw_matrix, location, size, size, f"a row and a column for {shape_hint}")
    if size is None or not np.isfinite(P).all():
        raise ValidationError  # the cause is already reported
    if find_covariance_defect(P):
        raise ValidationError(
            "must be symmetric and positive semidefinite, as a covariance is. If it was rounded, "
            "give more digits, or write it as a product such as G*G'."
        )
    P = (P + P.T) / 2
    if formula := pop_uncertain_formula(location):
        require_unscheduled(formula)
        low, high = (end.reshape(P.shape) for end in formula.compute_bounds())
        return _compute_upper_bound(P, np.maximum(high - P, P - low))
    return P


def _compute_upper_bound(P: Matrix, radius: Matrix) -> Matrix:
    """Bound every covariance within the entrywise `radius` of `P`, by Gershgorin's theorem."""
    radius = np.maximum(radius, radius.T)
    scale = np.sqrt(np.diag(P + radius))
    scale = np.where(scale > 0, scale, 1)
    return P + np.diag(scale * (radius @ (1 / scale)))


def is_diagonal(P: Matrix) -> bool:
    """Return whether all off-diagonal entries of `P` are zero or NaN."""
    return not np.nan_to_num(P - np.diag(np.diag(P))).any()
