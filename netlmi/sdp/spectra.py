"""Spectral properties of stacks of blocks, computed without full eigendecompositions.

For a block of 30 rows, a Cholesky factorisation or a matrix product is 10 to 40 times faster than
an eigendecomposition.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.sdp.stacks import get_identity

_MAX_UNSCREENED_BLOCKS = 8  # up to this count, factorising every block is faster than screening
_RESOLUTION = 0.02  # relative to a block's norm; smaller eigenvalues get an inexact sign
_SIGN_ACCURACY = 0.01  # error of the sign of all other eigenvalues


def compute_min_eigenvalue(stacks: Iterable[Floats], upper_limit: float) -> float:
    """Return the smallest eigenvalue of all symmetric blocks in `stacks`, at most `upper_limit`.

    A block can lower the running minimum λ only if block − λ I has no Cholesky factor, which is
    rare.
    """
    # Slow to import; size estimates do not need it.
    from scipy.linalg.lapack import dpotrf, dsyev

    minimum = upper_limit
    for stack in stacks:
        needs_screening = len(stack) > _MAX_UNSCREENED_BLOCKS
        candidates = stack[~(_bound_min_eigenvalue(stack) >= minimum)] if needs_screening else stack
        identity = get_identity(stack.shape[1])
        shift = minimum * identity
        for block in candidates:
            _, failed = dpotrf((block - shift).T, 1, 0, 1)  # lower, not cleaned, in place
            if failed:
                minimum = min(minimum, dsyev(block, compute_v=0)[0][0])
                shift = minimum * identity
    return float(minimum)


def _bound_min_eigenvalue(stack: Floats) -> Floats:
    """Return a lower bound on the eigenvalues of each block in `stack`.

    None of k numbers lies more than √(k − 1) standard deviations below their mean.
    """
    dim = stack.shape[1]
    mean = np.einsum("bii->b", stack) / dim
    variance = np.einsum("bij,bij->b", stack, stack) / dim - mean**2
    floor: Floats = mean - np.sqrt((dim - 1) * np.abs(variance))
    return floor


def approximate_positive_part(stack: Floats) -> Floats:
    """Approximate each symmetric block A of `stack` with its negative eigenvalues set to zero.

    That is (A + A sign A) / 2. The sign comes from the Newton–Schulz iteration X ← X (3 − X²) / 2,
    which moves each eigenvalue in [−1, 1] towards −1 or 1.
    """
    if stack.shape[1] == 1:
        return np.maximum(stack, 0)
    norms = np.sqrt(np.einsum("bij,bij->b", stack, stack))[:, None, None]
    A = (stack / np.where(norms > 0, norms, 1)).astype(np.float32)
    X = A
    for factor in _compute_step_factors():
        cube = X @ X @ X
        cube *= -(factor**3) / 2
        X = X * (1.5 * factor)
        X += cube
    doubled_part = A + A @ X
    result: Floats = (doubled_part + doubled_part.mT) * (norms / 4)
    return result


@cache
def _compute_step_factors() -> tuple[float, ...]:
    """Return the scale factor of X before each Newton–Schulz step that minimises the step count."""
    factors = []
    min_magnitude = _RESOLUTION  # the magnitudes of X's eigenvalues lie between this and 1
    while min_magnitude < 1 - _SIGN_ACCURACY:
        # Maps both ends of that range to the same value.
        factor = (3 / (1 + min_magnitude + min_magnitude**2)) ** 0.5
        min_magnitude = factor * min_magnitude * (3 - (factor * min_magnitude) ** 2) / 2
        factors.append(factor)
    return tuple(factors)
