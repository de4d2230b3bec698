"""The effect of several periods without a measurement."""

from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.kalman.kernels import triangularize

_MAX_CACHED_NUMBERS = 2**21


class Span(NamedTuple):
    """The transition over some periods."""

    A: Floats  # the power of the state matrix
    noise_root: Floats  # of the covariance that white disturbances add


class SpanCache(dict[int, Span]):
    """`spans[k]` is the span of k periods, computed on first use from two shorter ones."""

    def __init__(self, A: Floats, B: Floats) -> None:
        """B is the disturbance matrix times each channel's RMS."""
        super().__init__()
        self._one_period = _build_span(A, B)

    def __missing__(self, periods: int) -> Span:
        A = self._one_period.A
        if periods == 0:
            span = Span(np.eye(len(A)), np.zeros((len(A), 0)))
        elif periods == 1:
            span = self._one_period
        else:
            half = 1 << (periods - 1).bit_length() - 1  # the largest power of two below `periods`
            first, second = self[half], self[periods - half]
            with np.errstate(over="ignore", invalid="ignore"):
                root = np.hstack([second.A @ first.noise_root, second.noise_root])
                span = _build_span(second.A @ first.A, root)
        if 2 * len(self) * A.size > _MAX_CACHED_NUMBERS:
            self.clear()
        self[periods] = span
        return span


def _build_span(A: Floats, root: Floats) -> Span:
    if root.shape[1] > len(A):
        root = triangularize(root)
    return Span(np.ascontiguousarray(A), np.ascontiguousarray(root))


class ImpulseResponses:
    """The effect of the last k periods on the state: the matrix [A^(k−1) B, …, A B, B]."""

    def __init__(self, A: Floats, B: Floats, max_periods: int) -> None:
        self._signal_count = B.shape[1]
        blocks = [B]
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(max_periods - 1 if self._signal_count else 0):
                blocks.append(A @ blocks[-1])
        self._matrix = np.hstack(blocks[::-1])

    def get_matrix(self, periods: int) -> Floats:
        """Return the matrix of shape (states, periods × signals), with the oldest period first."""
        return self._matrix[:, self._matrix.shape[1] - periods * self._signal_count :]
