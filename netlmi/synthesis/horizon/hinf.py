"""The LMIs of `rms`: an H∞ filter at the horizon, whose estimate is run forward to the present.

The multipliers have a fixed sum, and the program minimises the factor s that scales them all. So P
has the magnitude of the reference's information, whatever the bound is.
"""

import numpy as np

from netlmi import sdp
from netlmi.core.arrays import Floats
from netlmi.synthesis.horizon.formulation import Formulation, HorizonCriterion, Proof
from netlmi.synthesis.horizon.knots import Knots
from netlmi.synthesis.horizon.prediction import (
    FACTOR_INDEX,
    ConstantPrediction,
    ScheduledPrediction,
)
from netlmi.synthesis.horizon.problem import HorizonProblem
from netlmi.synthesis.horizon.samples import SampleLmis
from netlmi.synthesis.horizon.timers import LmiTerms, ScaleEstimate, TimerLmis

_ONE = np.eye(1)


def _list_prediction_spans(problem: HorizonProblem) -> list[int]:
    return [problem.delay] if problem.is_scheduled and problem.delay else []


def _formulate(
    problem: HorizonProblem, knots: Knots, margin: float, estimate: ScaleEstimate
) -> Formulation:
    lmis = TimerLmis(problem, [packet.limit for packet in problem.packets], margin, estimate)
    problem = lmis.problem
    n, q = problem.B.shape[1:]
    ends = np.cumsum([1, *(len(packet.sensors) for packet in problem.packets), q])
    *noise_index_groups, disturbance_indices = np.split(np.arange(1, ends[-1]), ends[1:-1] - 1)
    signal_count = int(ends[-1]) - 1  # also the sum of the multipliers, so each is about 1
    prediction_type = ScheduledPrediction if problem.is_scheduled else ConstantPrediction
    prediction = prediction_type(lmis, signal_count)
    E, W = prediction.E, prediction.W

    supply = LmiTerms(
        constant=0 * lmis.scale,
        terms=(-1 * W).build_terms(E @ lmis.state),
        scalar_terms=(sdp.ScalarTerm.from_rows(lmis.disturbance, disturbance_indices),)
        if q
        else (),
    )
    samples = []
    for packet, span, indices in zip(problem.packets, knots, noise_index_groups, strict=False):
        timer = lmis.add_timer(span, supply, floor_until=packet.limit)
        samples.append(SampleLmis(lmis, packet, timer, indices))
    recent_weights, extra_scalar_count = prediction.add_constraints(knots[len(samples) :])
    weights = np.concatenate([np.ones(signal_count), recent_weights]) / signal_count
    # The LMIs of a scheduled prediction imply that its multipliers are positive.
    _add_sum_constraint(lmis, weights, signal_count if problem.is_scheduled else len(weights))

    def extract_proof(solution: sdp.Solution) -> Proof:
        x = solution.scalars
        factor = x[FACTOR_INDEX] * prediction.output_unit**2
        period_supply = np.diag(np.concatenate([np.zeros(n), x[disturbance_indices]]))
        period_supply[:n, :n] = -E.T @ W.evaluate(solution, len(E)) @ E
        proof = Proof(
            factor=factor,
            period_supply=period_supply,
            gamma_v=[factor * x[noise_indices] for noise_indices in noise_index_groups],
            gamma_w=factor * x[disturbance_indices],
            gamma_recent=np.zeros(q),
            output_weight=np.zeros((problem.Cy.shape[1],) * 2),
            tangent_rows=[sample.extract_tangent_rows(solution) for sample in samples],
        )
        return prediction.complete_proof(proof, solution)

    cost = np.eye(1, signal_count + 1 + extra_scalar_count, FACTOR_INDEX)[0]
    unit = signal_count * prediction.output_unit**2
    return Formulation(lmis, lmis.build_program(cost), unit, extract_proof)


def _add_sum_constraint(lmis: TimerLmis, weights: Floats, positive_count: int) -> None:
    """Limit the sum by `weights` of the scalars after s to 1; `positive_count` are positive."""
    scalars = 1 + np.arange(len(weights))
    total = sdp.ScalarTerm.from_rows(np.ones((len(weights), 1)), scalars, -weights)
    lmis.add_constraint(LmiTerms(_ONE, scalar_terms=(total,)), strict=False)
    for scalar in scalars[:positive_count].tolist():
        lmis.add_constraint(
            LmiTerms(0 * _ONE, scalar_terms=(sdp.ScalarTerm.from_rows(_ONE, scalar),))
        )


HINF_AT_HORIZON = HorizonCriterion(_list_prediction_spans, _formulate)
