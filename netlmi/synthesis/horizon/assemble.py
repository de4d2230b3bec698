"""Conversion of a solution of the horizon's LMIs to a bank, in the user's units."""

from dataclasses import replace

import numpy as np

from netlmi import sdp
from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.bank.parts.horizon import GridProof, Horizon
from netlmi.bank.parts.proofs import Certificate, Variance
from netlmi.bank.parts.tolerances import build_robust_model, compute_output_margin
from netlmi.certificate.claims import compute_proved_rms
from netlmi.certificate.horizon import compute_proved_horizon_std
from netlmi.core.arrays import Floats
from netlmi.model.deadbands import build_deadbands
from netlmi.model.frame import build_frame
from netlmi.spec import Spec, dump_spec
from netlmi.synthesis.horizon.formulation import Formulation, Proof
from netlmi.synthesis.horizon.problem import HorizonProblem
from netlmi.synthesis.horizon.unknowns import MatrixSum
from netlmi.synthesis.plan.horizon import HorizonPlan

_BOUND_RADIUS = 2  # the lower bound holds for variables up to this multiple of the solution
_ROUND_DOWN_FACTOR = 1 - 2.0**-48  # keeps each weight below the inverse variance of its noise


def assemble_bank(
    spec: Spec, plan: HorizonPlan, formulation: Formulation, solution: sdp.Solution
) -> Bank:
    """Build the unverified bank of `solution`. Its bounds come from the certificate's formulas."""
    model = plan.model
    proof = formulation.extract_proof(solution)
    horizon, grid_proof = _build_horizon(plan, formulation, solution, proof)
    problem = formulation.lmis.problem
    certificate = Certificate(
        criterion=plan.criterion.name,
        gamma_v=0 * horizon.gamma if plan.criterion.minimises_std else horizon.gamma,
        gamma_w=_unscale_multipliers(plan, problem, proof.gamma_w),
        gamma_old=_unscale_multipliers(plan, problem, proof.gamma_recent),
        rms=np.inf,
        lower_bound=0.0,
        solver=plan.solver,
    )
    bank = Bank(
        name=spec.name,
        model=model,
        design=HorizonDesign(plan.schedule, horizon, certificate, grid_proof=grid_proof),
        spec=dump_spec(spec),
        quotient=plan.unobservable,
        deadbands=build_deadbands(spec),
        frame=build_frame(spec),
        tolerances=plan.tolerances,
        scheduling=plan.scheduling,
    )
    if plan.criterion.minimises_std:
        bank = bank.replace_parts(variance=Variance(*compute_proved_horizon_std(bank)))
    else:
        certificate = replace(certificate, rms=compute_proved_rms(bank))
        bank = bank.replace_parts(certificate=certificate)
    margin = compute_output_margin(plan.tolerances) if bank.std is None else 0.0
    lmi_bound = _compute_lower_bound(formulation, solution, bank.objective - margin)
    lower_bound = min(lmi_bound + margin, bank.objective)
    return bank.replace_parts(certificate=replace(certificate, lower_bound=lower_bound))


def _compute_lower_bound(
    formulation: Formulation, solution: sdp.Solution, objective: float
) -> float:
    """Return a lower bound on the `objective` of any design with the knots of `formulation`.

    `sdp.compute_dual_bound` covers the dual residuals for positive semidefinite variables. These
    variables can be indefinite, so the residuals with reversed signs are included too.
    """
    constants = formulation.lmis.constants
    cost = formulation.program.cost
    bound = sdp.compute_dual_bound(cost, constants, solution, radius=_BOUND_RADIUS)
    mirrored = replace(solution, duals={block: -solution.duals[block] for block in constants})
    bound += sdp.compute_dual_bound(-cost, constants, mirrored, radius=_BOUND_RADIUS)
    bound -= sdp.compute_dual_bound(-cost, constants, mirrored, radius=0)
    # The cost includes the artificial noise of nearly noise-free sensors; the objective does not.
    artificial_cost = max(float(cost @ solution.scalars) * formulation.unit - objective**2, 0)
    return float(np.sqrt(max(bound * formulation.unit - artificial_cost, 0)))


def _build_horizon(
    plan: HorizonPlan, formulation: Formulation, solution: sdp.Solution, proof: Proof
) -> tuple[Horizon, GridProof | None]:
    lmis = formulation.lmis
    problem = lmis.problem
    n = problem.state_count
    q = len(problem.channels)
    state_map = problem.from_model
    joint_map = np.block(
        [
            [state_map, np.zeros((n, q))],
            [np.zeros((problem.B.shape[2], n)), np.eye(q)[problem.channels]],
        ]
    )

    def unscale_matrices(matrices: Floats | list[Floats], U: Floats = state_map) -> Floats:
        X = proof.factor * U.T @ np.reshape(matrices, (-1, len(U), len(U))) @ U
        return np.asarray((X + X.mT) / 2)

    packet_indices = [packet.index for packet in problem.packets]
    timers = [lmis.timers[k] for k in np.argsort(packet_indices)]

    def unscale_floors(floors: list[MatrixSum]) -> Floats:
        matrices = np.zeros((len(plan.limits), n, n))
        matrices[packet_indices] = unscale_matrices([X.evaluate(solution, n) for X in floors])
        return matrices

    slack = np.zeros((len(plan.limits), n + q, n + q))
    slack[packet_indices] = unscale_matrices(
        lmis.compute_slacks(solution, proof.period_supply), joint_map
    )
    gamma = np.zeros(len(plan.model.rows))
    for packet, weights in zip(problem.packets, proof.gamma_v, strict=True):
        gamma[packet.sensors] = _ROUND_DOWN_FACTOR * weights / packet.noise**2
    horizon = Horizon(
        delay=problem.delay,
        limit=plan.limits,
        gamma=gamma,
        owner=np.repeat(sorted(packet_indices), [len(timer.knots) for timer in timers]),
        knots=np.concatenate([timer.knots for timer in timers]),
        P=unscale_matrices([value.evaluate(solution, n) for timer in timers for value in timer.P]),
        floor=unscale_floors([timer.floor for timer in lmis.timers]),
        slack=slack,
        output_weight=proof.output_weight,
        ages=np.array(list(proof.G), dtype=np.int64),
        G=unscale_matrices(list(proof.G.values())),
    )
    if not problem.is_scheduled:
        return horizon, None
    tangent_rows = np.zeros((len(horizon.knots), len(gamma), n))
    for packet, J in zip(problem.packets, proof.tangent_rows, strict=True):
        knot_indices = np.flatnonzero(horizon.owner == packet.index)[:, None]
        tangent_rows[knot_indices, packet.sensors] = packet.noise[:, None] * J @ state_map
    lag_gamma = np.zeros((0, 2, q))
    if proof.lag_gamma is not None:
        lag_gamma = _unscale_multipliers(plan, problem, proof.lag_gamma)
    return horizon, GridProof(
        prior_floor=unscale_floors([timer.prior_floor for timer in lmis.timers]),
        tangent_rows=tangent_rows,
        ages=np.array(list(proof.R), dtype=np.int64),
        R=unscale_matrices(list(proof.R.values())),
        lag_gamma=lag_gamma,
    )


def _unscale_multipliers(plan: HorizonPlan, problem: HorizonProblem, gamma: Floats) -> Floats:
    """Convert `gamma`, whose last axis is the channels of `problem`, to the user's disturbances."""
    rms = build_robust_model(plan.model, plan.tolerances).disturbance_rms
    channels = np.flatnonzero(problem.channels)
    unscaled = np.zeros((*gamma.shape[:-1], len(rms)))
    unscaled[..., channels] = gamma / rms[channels] ** 2
    return unscaled
