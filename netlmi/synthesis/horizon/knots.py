"""The breakpoints (knots) of the piecewise linear matrices.

A *span* is a range of periods with one such matrix: a packet's timer, or the ages between two
packets' delays. Its knots ascend from 0 to its length, and a *piece* lies between two adjacent
knots. Knots are never removed, so refinement never raises the optimum.
"""

import heapq
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from netlmi.core.arrays import Floats

type Knots = tuple[tuple[int, ...], ...]  # of each span

# The maximum growth of a mode over one piece in nepers, and its maximum rotation in radians.
_GROWTH_PER_PIECE = 0.15
_ROTATION_PER_PIECE = 0.5
_LIGHT_DAMPING = 1.0  # in nepers over a span; only modes that decay less need more pieces
_MAX_INITIAL_PIECES = 48


def build_initial_knots(A: Floats, lengths: Sequence[int], min_pieces: Sequence[int]) -> Knots:
    """Split spans of `lengths` evenly, into at least `min_pieces`, as the modes of `A` need."""
    poles = np.linalg.eigvals(A).astype(complex)
    rates = np.log(poles[poles != 0])
    spans = []
    for length, min_count in zip(lengths, min_pieces, strict=True):
        lightly_damped = rates[rates.real * length > -_LIGHT_DAMPING]
        growth_pieces = lightly_damped.real.max(initial=0) * length / _GROWTH_PER_PIECE
        rotation_pieces = lightly_damped.imag.max(initial=0) * length / _ROTATION_PER_PIECE
        pieces = min(math.ceil(max(min_count, growth_pieces, rotation_pieces)), _MAX_INITIAL_PIECES)
        spans.append(_split_pieces((0, length), [pieces]))
    return tuple(spans)


def count_pieces(knots: Knots) -> int:
    """Return the total number of pieces of `knots`."""
    return sum(len(span) - 1 for span in knots)


def refine_knots(
    knots: Knots, losses: Sequence[Floats], max_new_knots: int, min_improvement: float
) -> Knots:
    """Add up to `max_new_knots` to `knots` greedily, each gaining more than `min_improvement`.

    `losses` estimates the cost of each piece of each span. Splitting a piece into k parts divides
    its loss by k.
    """
    parts = [[1] * len(span_losses) for span_losses in losses]
    heap = [
        (-loss / 2, span, piece)
        for span, span_losses in enumerate(losses)
        for piece, loss in enumerate(span_losses.tolist())
    ]
    heapq.heapify(heap)
    while max_new_knots > 0 and heap and -heap[0][0] > min_improvement:
        _, span, piece = heapq.heappop(heap)
        if parts[span][piece] == knots[span][piece + 1] - knots[span][piece]:
            continue
        parts[span][piece] += 1
        max_new_knots -= 1
        k = parts[span][piece]
        heapq.heappush(heap, (-losses[span][piece] / (k * (k + 1)), span, piece))
    return tuple(map(_split_pieces, knots, parts, strict=True))


def _split_pieces(span: Sequence[int], parts: Sequence[int]) -> tuple[int, ...]:
    """Return the knots of `span` with piece i split into `parts`[i] equal parts, in periods."""
    cuts = {
        start + (end - start) * k // count
        for (start, end), count in zip(pairwise(span), parts, strict=True)
        for k in range(count)
    }
    return (*sorted(cuts), span[-1])
