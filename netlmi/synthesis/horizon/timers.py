"""The LMIs that both criteria share. docs/proofs.md derives them.

With V_i = e' P_i(τ_i) e, a period lowers V_i by at least the quadratic form S_i of (e, w), and a
sample raises it by at most its information. The variables are not the S_i, but their partial sums
T_k over the k packets with the shortest delays, so that no block contains them all.

The state is whitened, so that the reference's covariance is I. One period changes P by about
1/memory of itself, so the state's part of a period's LMI is scaled up by the memory.

An LMI that contains the plant's matrices must hold at every grid point. The solver gets it for the
points in the working set, and `find_violated_points` tests the others.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from netlmi import sdp
from netlmi.core.arrays import Floats
from netlmi.kalman.riccati import RiccatiMap, invert_symmetric
from netlmi.synthesis.horizon.problem import HorizonProblem
from netlmi.synthesis.horizon.reference import compute_reference_filter
from netlmi.synthesis.horizon.unknowns import MatrixSum, build_difference_terms

_MAX_SAMPLE_INFORMATION = 300  # times `max_information`; more only adds rounding errors
_LIMIT_GROWTH_RANGE = (10, 300)  # minimum and maximum factor on `max_information` between solves
_MAX_NEW_POINTS = 8  # added to the working set in one round
_MAX_RESCALING = 1e3  # of the covariance, from one solve to the next


@dataclass(frozen=True, eq=False)
class LmiTerms:
    """The terms that a criterion adds to an LMI."""

    constant: Floats
    terms: tuple[sdp.MatrixTerm, ...] = ()
    scalar_terms: tuple[sdp.ScalarTerm, ...] = ()

    def prepend_terms(self, *terms: sdp.MatrixTerm) -> Self:
        """Return the sum of `terms` and these terms."""
        return replace(self, terms=terms + self.terms)


# Builds an LMI from one grid point's matrix, or from a stack of them by broadcasting.
type LmiBuilder = Callable[[Floats], LmiTerms]
type Piece = list[list[sdp.Block]]  # the LMIs of its first and last step, by grid point


@dataclass(frozen=True, eq=False)
class ScaleEstimate:
    """The magnitude of the solution, estimated from an earlier solve."""

    squared_bound: float | None = None
    covariance: Floats | None = None  # whitens the state; None selects the reference's
    # Upper limit on each matrix, relative to the reference's information. Without it, an otherwise
    # unconstrained matrix would stay large, and its rounding errors would exceed the margin.
    max_information: float = 100.0


@dataclass(frozen=True, eq=False)
class Timer:
    """The variables of one packet."""

    knots: Sequence[int]
    P: list[MatrixSum]  # at each knot
    floor: MatrixSum  # Q_i
    prior_floor: MatrixSum  # for a scheduled plant, a lower bound on P_i up to the limit


class TimerLmis:
    """Collects the blocks of one program, and the variables of the timers.

    In the reference filter, a sample of packet k counts `weights`[k] times.
    """

    def __init__(
        self,
        problem: HorizonProblem,
        weights: Sequence[float],
        margin: float,
        estimate: ScaleEstimate,
    ) -> None:
        reference = compute_reference_filter(problem, weights)
        max_ratio = _MAX_SAMPLE_INFORMATION * estimate.max_information
        packets = tuple(
            packet.limit_signal_to_noise(max_ratio / weight, reference.covariance)
            for packet, weight in zip(problem.packets, weights, strict=True)
        )
        covariance = reference.covariance if estimate.covariance is None else estimate.covariance
        self._root = np.asarray(np.linalg.cholesky(covariance))
        self.problem = replace(problem, packets=packets).change_basis(self._root)
        self.corner_problems = self.problem.freeze_corners()
        self._F = np.concatenate([self.problem.A, self.problem.B], axis=2)
        self._reference_root = np.linalg.solve(self._root, np.linalg.cholesky(reference.covariance))
        self.memory = reference.memory
        self.margin = margin
        self.estimate = estimate
        self._weights = weights
        n, q = problem.B.shape[1:]
        self.scale = np.diag([np.sqrt(self.memory)] * n + [1.0] * q)
        self.state = self.scale[:n]  # e, as a function of the scaled (e, w)
        self.disturbance = self.scale[n:]
        self.timers: list[Timer] = []
        self.slack_sums = [
            MatrixSum(),
            *(self._create_slack() for _ in problem.packets[1:]),
            MatrixSum(),
        ]
        self.constants: dict[sdp.Block, Floats] = {}  # of each LMI, without its margin
        self.information_limits: list[sdp.Block] = []
        self.pieces: list[list[Piece]] = []  # by span
        self._grid_lmis: list[tuple[Floats, LmiBuilder]] = []

    def add_constraint(
        self, supply: LmiTerms, *terms: sdp.MatrixTerm, strict: bool = True
    ) -> sdp.Block:
        """Add and return the LMI `supply` + `terms` ⪰ 0, with the margin if `strict`."""
        margin = self.margin * np.eye(len(supply.constant)) if strict else 0
        block = sdp.Block(supply.constant - margin, terms + supply.terms, supply.scalar_terms)
        self.constants[block] = supply.constant
        return block

    def add_grid_constraint(self, matrices: Floats, build_lmi: LmiBuilder) -> list[sdp.Block]:
        """Require the LMI of `build_lmi` for each grid point's entry of `matrices`.

        Return its blocks for the distinct entries in the working set.
        """
        if np.ptp(matrices, axis=0).any():
            self._grid_lmis.append((matrices, build_lmi))
        distinct = {matrices[k].tobytes(): matrices[k] for k in self.problem.working_set}
        return [self.add_constraint(build_lmi(matrix)) for matrix in distinct.values()]

    def find_violated_points(self, solution: sdp.Solution) -> list[int]:
        """Return the grid points outside the working set that `solution` violates most.

        Each LMI contributes at most its worst point.
        """
        points = np.setdiff1d(np.arange(len(self._F)), self.problem.working_set)
        # Half of the margin goes to the sum of the slacks, so an LMI needs more than that.
        threshold = 0.75 * self.margin - max(solution.violation, 0)
        worst: list[tuple[float, int]] = []
        for matrices, build_lmi in self._grid_lmis if len(points) else ():
            lmi = build_lmi(matrices[points])
            values = solution.evaluate_block(sdp.Block(lmi.constant, lmi.terms, lmi.scalar_terms))
            try:  # much faster than the eigenvalues
                np.linalg.cholesky(values - threshold * np.eye(values.shape[-1]))
            except np.linalg.LinAlgError:
                eigenvalues = np.linalg.eigvalsh(values)[:, 0]
                worst.append((eigenvalues.min(), int(points[eigenvalues.argmin()])))
        return list(dict.fromkeys(point for _, point in sorted(worst)))[:_MAX_NEW_POINTS]

    def add_matrix(self, size: Floats) -> MatrixSum:
        """Add and return a matrix variable of about `size`, limited by `max_information`."""
        unknown = MatrixSum.from_magnitude(size)
        terms = (-1 / self.estimate.max_information * unknown).build_terms(self._reference_root)
        self.information_limits.append(sdp.Block(np.eye(len(size)), terms))
        return unknown

    def add_timer(self, knots: Sequence[int], period_supply: LmiTerms, floor_until: int) -> Timer:
        """Add the next packet's variables at `knots`, with its LMIs for a period and for its floor.

        The floor holds for timers up to `floor_until`. The last packet's slack is `period_supply`
        minus the other slacks.
        """
        k = len(self.timers)
        packet_count = len(self.problem.packets)
        identity = np.eye(self.problem.state_count)
        P = [self.add_matrix(size / packet_count) for size in self._estimate_magnitudes(k, knots)]
        # With one grid point a constant can move from one P_i to another, so all but the first are
        # fixed to end at zero. With several, those constants let the packets share the slacks.
        is_scheduled = self.problem.is_scheduled
        P.append(MatrixSum() if k and not is_scheduled else self.add_matrix(identity))
        floor = prior_floor = MatrixSum.from_magnitude(identity / packet_count)
        if is_scheduled and floor_until < knots[-1]:
            prior_floor = MatrixSum.from_magnitude(identity / packet_count)
        timer = Timer(knots, P, floor, prior_floor)
        self.timers.append(timer)

        supply = period_supply if k == packet_count - 1 else LmiTerms(0 * self.scale)
        self.add_span(knots, P, supply, self.slack_sums[k] - self.slack_sums[k + 1])
        for value in _list_hull_vertices(knots, P, floor_until):
            self.require_positive(value - floor)
        if prior_floor is not floor:
            self.require_positive(floor - prior_floor)
            self.require_positive(P[-1] - prior_floor)
        if k == packet_count - 1:
            self.require_positive(sum((other.prior_floor for other in self.timers), MatrixSum()))
        return timer

    def require_positive(self, X: MatrixSum, root: Floats | None = None) -> None:
        """Add the LMI `X` ≻ 0, with the state scaled by `root`."""
        root = np.eye(self.problem.state_count) if root is None else root
        self.add_constraint(LmiTerms(np.zeros_like(root)), *X.build_terms(root))

    def add_span(
        self,
        knots: Sequence[int],
        values: Sequence[MatrixSum],
        supply: LmiTerms,
        slack: MatrixSum,
        covariances: Sequence[Floats] | None = None,
    ) -> None:
        """Require e'Xe to rise by at most `supply` + `slack` per period. X has `values` at `knots`.

        `covariances` gives the error covariance in each piece, if it differs from the reference's.
        `supply` must then involve only the disturbances.
        """
        n = self.problem.state_count
        pieces = []
        for k, ends in enumerate(pairwise(values)):
            scale = self.scale.copy()
            if covariances is not None:
                scale[:n, :n] = np.linalg.cholesky(self.memory * covariances[k])
            length = knots[k + 1] - knots[k]
            pieces.append(self.add_piece(ends, length, [supply, supply], slack, scale))
        self.pieces.append(pieces)

    def add_piece(
        self,
        ends: tuple[MatrixSum, MatrixSum],
        length: int,
        supplies: Sequence[LmiTerms],
        slack: MatrixSum,
        scale: Floats,
    ) -> Piece:
        """Add the LMIs of one piece of a span, over which X moves linearly between `ends`.

        `supplies` are those of the first and the last of its `length` periods. `scale` maps the
        LMIs' coordinates to (e, w).
        """
        state = scale[: self.problem.state_count]

        def build_lmi(before: MatrixSum, after: MatrixSum, supply: LmiTerms, F: Floats) -> LmiTerms:
            decrease = build_difference_terms(before, state, after, F @ scale)
            return supply.prepend_terms(*decrease, *slack.build_terms(scale))

        steps = zip(_iterate_end_steps(*ends, length), supplies, strict=False)
        return [
            self.add_grid_constraint(self._F, partial(build_lmi, before, after, supply))
            for (before, after), supply in steps
        ]

    def compute_sample_scale(self, limit: int) -> Floats:
        """Return the scaling of a sample's LMI, so that its margin costs as much as a period's.

        `limit` is the maximum interval between samples.
        """
        return np.asarray(np.sqrt(self.memory / limit) * np.eye(self.problem.state_count))

    def build_program(self, cost: Floats) -> sdp.Program:
        """Return the program of all blocks, with `cost` on the scalars."""
        return sdp.Program(cost, (*self.constants, *self.information_limits))

    def compute_slacks(self, solution: sdp.Solution, period_supply: Floats) -> list[Floats]:
        """Return each packet's S_i at `solution`.

        Half of the margin goes to the LMI of their sum.
        """
        size = len(self.scale)
        sums = [partial_sum.evaluate(solution, size) for partial_sum in self.slack_sums[:-1]]
        half_margin = np.diag(self.margin / 2 / np.diag(self.scale) ** 2)
        return [
            later - earlier + half_margin for earlier, later in pairwise([*sums, -period_supply])
        ]

    def estimate_losses(self, solution: sdp.Solution) -> list[Floats]:
        """Estimate from `solution` the cost that each piece of each span adds by being linear.

        An unrestricted matrix makes the LMI tight wherever its dual is active. A linear one leaves
        slack at one end in the directions that are active at the other.
        """

        def estimate_loss(first: sdp.Block, last: sdp.Block) -> float:
            change = solution.evaluate_block(last) - solution.evaluate_block(first)
            return float(np.vdot(solution.duals[first] - solution.duals[last], change)) / 2

        return [
            np.array([sum(map(estimate_loss, piece[0], piece[-1], strict=True)) for piece in span])
            for span in self.pieces
        ]

    def update_estimate(
        self, solution: sdp.Solution, squared_bound: float, negligible_cost: float
    ) -> ScaleEstimate:
        """Return the scale estimate for the next solve, from `solution` and its `squared_bound`.

        The information limit and the margin are relaxed if their dual cost exceeds
        `negligible_cost`.
        """
        max_information = self.estimate.max_information
        limit_cost = sum(np.trace(solution.duals[block]) for block in self.information_limits)
        if limit_cost > negligible_cost:
            max_information *= float(np.clip(limit_cost / negligible_cost, *_LIMIT_GROWTH_RANGE))
        covariance = self.estimate.covariance
        if (
            self.margin * sum(np.trace(solution.duals[block]) for block in self.constants)
            > negligible_cost
        ):
            # The margin is relative to the reference's information, which far exceeds P.
            floors = sum((timer.floor for timer in self.timers), MatrixSum())
            eigenvalues, eigenvectors = np.linalg.eigh(floors.evaluate(solution, len(self._root)))
            root = self._root @ eigenvectors / np.sqrt(eigenvalues.clip(1 / _MAX_RESCALING, 1))
            covariance = root @ root.T
        return ScaleEstimate(squared_bound, covariance, max_information)

    def _create_slack(self) -> MatrixSum:
        Q = np.mean([frozen.B @ frozen.B.T for frozen in self.corner_problems], axis=0)
        eigenvalues, eigenvectors = np.linalg.eigh(Q)
        rates = np.clip(eigenvalues, 0, 1) + 1 / self.memory  # at which information is lost
        size = block_diag((eigenvectors * rates) @ eigenvectors.T, np.eye(len(self.disturbance)))
        return MatrixSum.from_magnitude(size / len(self.problem.packets))

    def _estimate_magnitudes(self, k: int, knots: Sequence[int]) -> Iterator[Floats]:
        """Yield the expected magnitude of P for packet `k` at each of `knots` but the last."""
        identity = np.eye(self.problem.state_count)

        def estimate_covariance(frozen: HorizonProblem, elapsed: int) -> Floats:
            H = frozen.packets[k].H
            updated = invert_symmetric(identity + self._weights[k] * H.T @ H)
            return RiccatiMap.from_transition(frozen.A, frozen.B).repeat(elapsed).apply(updated)

        for knot in knots[:-1]:
            # A linear piece cannot follow a steeper start.
            elapsed = max(knot, knots[1] // 2)
            covariance = np.mean(
                [estimate_covariance(frozen, elapsed) for frozen in self.corner_problems], axis=0
            )
            yield identity + invert_symmetric(
                covariance + identity / np.sqrt(self.estimate.max_information)
            )


def _iterate_end_steps(
    first: MatrixSum, last: MatrixSum, length: int
) -> Iterator[tuple[MatrixSum, MatrixSum]]:
    """Yield the values before and after the first and last step of a piece of `length` periods.

    The piece runs from `first` to `last`. Its other steps are convex combinations of these two.
    """
    step = 1 / length * (last - first)
    yield first, first + step
    if length > 1:
        yield last - step, last


def _list_hull_vertices(
    knots: Sequence[int], values: Sequence[MatrixSum], end: int
) -> list[MatrixSum]:
    """Return the convex hull's vertices of `values` for timers up to `end` in the last piece."""
    fraction = (end - knots[-2]) / (knots[-1] - knots[-2])
    return [
        *values[:-1],
        *([(1 - fraction) * values[-2] + fraction * values[-1]] if fraction else []),
    ]
