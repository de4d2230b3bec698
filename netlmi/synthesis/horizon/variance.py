"""The LMIs of `std`: P(τ) is below the Kalman filter's information, and so is G at the present.

From the horizon to the present, a packet contributes while the age is at least its maximum delay.
At that age, its floor is added to G. A *stage* is the range of ages between two such delays.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from netlmi import sdp
from netlmi.core.arrays import Floats
from netlmi.kalman.riccati import RiccatiMap, invert_symmetric
from netlmi.synthesis.horizon.formulation import Formulation, HorizonCriterion, Proof
from netlmi.synthesis.horizon.knots import Knots
from netlmi.synthesis.horizon.problem import HorizonProblem
from netlmi.synthesis.horizon.samples import SampleLmis
from netlmi.synthesis.horizon.timers import LmiTerms, ScaleEstimate, TimerLmis
from netlmi.synthesis.horizon.unknowns import MatrixSum


def _list_stage_ages(problem: HorizonProblem) -> list[int]:
    """Return the ages at the stage boundaries of `problem`, from the horizon down to 0."""
    return sorted({0, *(packet.delay for packet in problem.packets)}, reverse=True)


def _list_stage_lengths(problem: HorizonProblem) -> list[int]:
    return [older - newer for older, newer in pairwise(_list_stage_ages(problem))]


def _formulate(
    problem: HorizonProblem, knots: Knots, margin: float, estimate: ScaleEstimate
) -> Formulation:
    packet_count = len(problem.packets)
    lmis = TimerLmis(problem, [1.0] * packet_count, margin, estimate)
    problem = lmis.problem
    n, q = problem.B.shape[1:]
    supply = LmiTerms(lmis.disturbance.T @ lmis.disturbance)
    samples = []
    for packet, span in zip(problem.packets, knots, strict=False):
        # A timer that reaches its limit returns to 0 in the same period.
        timer = lmis.add_timer(span, supply, floor_until=packet.limit - 1)
        samples.append(SampleLmis(lmis, packet, timer))

    G, covariance = _add_stages(lmis, knots[packet_count:], supply)
    variances = _add_outputs(lmis, G[0], covariance, estimate)
    unit = float(variances.sum())

    def extract_proof(solution: sdp.Solution) -> Proof:
        return Proof(
            factor=1.0,
            period_supply=supply.constant,
            gamma_v=[np.ones(len(packet.sensors)) for packet in problem.packets],
            gamma_w=np.zeros(q),
            gamma_recent=np.zeros(q),
            output_weight=np.zeros((problem.Cy.shape[1],) * 2),
            tangent_rows=[sample.extract_tangent_rows(solution) for sample in samples],
            G={age: G[age].evaluate(solution, n) for age in sorted(G) if age < problem.delay},
        )

    return Formulation(lmis, lmis.build_program(variances / unit), unit, extract_proof)


def _add_stages(
    lmis: TimerLmis, knots: Knots, supply: LmiTerms
) -> tuple[dict[int, MatrixSum], Floats]:
    """Add the stages to `lmis`. Return G by age, and an estimate of the present covariance."""
    problem = lmis.problem
    identity = np.eye(problem.state_count)

    def sum_joining_floors(age: int) -> MatrixSum:
        timers = zip(problem.packets, lmis.timers, strict=True)
        return sum((timer.floor for packet, timer in timers if packet.delay == age), MatrixSum())

    G = {problem.delay: sum_joining_floors(problem.delay)}
    corner_covariances = [identity] * len(lmis.corner_problems)
    min_variance = identity / np.sqrt(lmis.estimate.max_information)
    covariance = identity + min_variance
    for (older, newer), span in zip(pairwise(_list_stage_ages(problem)), knots, strict=True):
        remaining_count = sum(packet.delay < older for packet in problem.packets)
        periods = [_build_period_map(frozen, remaining_count) for frozen in lmis.corner_problems]
        values = [G[older]]
        covariances = []
        for start, end in pairwise(span):
            corner_covariances = [
                period.repeat(end - start).apply(X)
                for period, X in zip(periods, corner_covariances, strict=True)
            ]
            covariance = np.mean(corner_covariances, axis=0) + min_variance
            covariances.append(covariance)
            G[older - end] = lmis.add_matrix(invert_symmetric(covariance))
            values.append(G[older - end])
        lmis.add_span(span, values, supply, lmis.slack_sums[remaining_count], covariances)
        if problem.is_scheduled:
            # A period's LMI is concave in the plant's matrices only if the information is positive.
            # At the stage's start that follows from the previous stage, or from the floors' sum.
            floors = sum(
                (timer.prior_floor for timer in lmis.timers[:remaining_count]), MatrixSum()
            )
            for value, X in zip(values[1:], covariances, strict=True):
                lmis.require_positive(value + floors, np.linalg.cholesky(X))
        G[newer] += sum_joining_floors(newer)
    return G, covariance


def _build_period_map(frozen: HorizonProblem, packet_count: int) -> RiccatiMap:
    """Return a period of `frozen`, with the mean information of `packet_count` packets."""
    packets = frozen.packets[:packet_count]
    rate = sum((packet.H.T @ packet.H / packet.limit for packet in packets), 0 * frozen.A)
    return RiccatiMap(frozen.A, rate, frozen.B @ frozen.B.T)


def _add_outputs(
    lmis: TimerLmis, G: MatrixSum, covariance: Floats, estimate: ScaleEstimate
) -> Floats:
    """Require scalar j ≥ trace(C G⁻¹ C') for each group C of output rows, and return their units.

    A constant row is a group by itself. The varying rows form one group, since their variances may
    peak at different grid points.
    """
    Cy = lmis.problem.Cy
    # With no output, any feasible point suffices.
    rows = (
        Cy[:, Cy.any(axis=(0, 2))]
        if Cy.any()
        else np.tile(np.eye(len(covariance)), (len(Cy), 1, 1))
    )
    is_varying = np.ptp(rows, axis=0).any(axis=1)
    groups = [[j] for j in np.flatnonzero(~is_varying).tolist()]
    groups += [np.flatnonzero(is_varying).tolist()] if is_varying.any() else []
    row_variances = np.vecdot(rows @ covariance, rows)
    variances = np.array([row_variances[:, group].sum(axis=1).max() for group in groups])
    excess = estimate.squared_bound / variances.sum() if estimate.squared_bound else 1.0
    root = np.linalg.cholesky(covariance * excess)
    whitened_rows = rows @ root
    for j, group in enumerate(groups):
        columns = whitened_rows[:, group].reshape(len(rows), 1, -1)
        columns = columns / max(map(np.linalg.norm, columns))
        lmis.add_grid_constraint(columns, partial(_build_output_lmi, G, root, j))
    return np.asarray(variances * excess)


def _build_output_lmi(G: MatrixSum, root: Floats, scalar: int, c: Floats) -> LmiTerms:
    """Return [I ⊗ G c'; c x], where x is `scalar`, and `c` joins output rows whitened by `root`."""
    size = c.shape[-1]
    states, corner = np.split(np.eye(size + 1), [size])
    cross_term = corner.T @ c @ states
    terms = (G.build_terms(root @ state) for state in np.split(states, size // len(root)))
    return LmiTerms(
        cross_term + cross_term.mT, sum(terms, ()), (sdp.ScalarTerm.from_rows(corner, scalar),)
    )


VARIANCE_AT_HORIZON = HorizonCriterion(_list_stage_lengths, _formulate)
