"""Conversion of a design to a bank, in the user's units."""

from dataclasses import replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign
from netlmi.bank.observability import find_ignored_sensors
from netlmi.bank.parts.gains import Gains
from netlmi.bank.parts.proofs import GraphCertificate, GraphVariance, Trade
from netlmi.bank.parts.tolerances import build_robust_model, compute_output_margin
from netlmi.certificate.check import certify_settling
from netlmi.certificate.claims import compute_proved_rms, compute_proved_std
from netlmi.core.arrays import Floats
from netlmi.model.deadbands import build_deadbands
from netlmi.model.frame import build_frame
from netlmi.model.observability.detectability import find_undisturbed_states
from netlmi.model.observability.unobservable import build_observable_bank, get_retained_states
from netlmi.spec import Spec, dump_spec
from netlmi.synthesis.goals import CriterionLmis, Design, build_plan_supply
from netlmi.synthesis.lmi.problem import Candidate
from netlmi.synthesis.plan import Plan


def assemble_bank(
    spec: Spec, plan: Plan, lmis: CriterionLmis, design: Design, min_margin: float
) -> Bank:
    """Build the unverified bank of `design`. Its bounds come from the certificate's formulas."""
    scaling = plan.scaling
    # All proofs have the same classes. The bank stores only the P and R that an edge uses.
    exits, exit = np.unique(design.rms_proof.exit, return_inverse=True)
    entries, entry = np.unique(design.rms_proof.entry, return_inverse=True)

    def unscale_matrices(proof: Candidate, factor: float = 1.0) -> tuple[Floats, Floats]:
        """Return P and R of `proof` times `factor`, with half of the margin applied to P ⪰ R."""
        matrices = scaling.unscale_lyapunov(proof.matrices) * factor
        return matrices[exits], matrices[entries] * (
            1 - proof.compute_required_margin(min_margin) / 2
        )

    P, R = unscale_matrices(design.rms_proof)
    gamma_v, gamma_w, gamma_old = _unscale_multipliers(plan, lmis, design.rms_proof.gamma)
    certificate = GraphCertificate(
        criterion=plan.criterion.name,
        lyapunov="polyquadratic" if plan.largest_size.link_count or len(exits) > 1 else "common",
        P=P,
        R=R,
        exit=exit,
        entry=entry,
        gamma_v=gamma_v,
        gamma_w=gamma_w,
        gamma_old=gamma_old,
        rms=np.nan,
        lower_bound=np.nan,
        solver=plan.solver,
        noise_weight="silence",
    )
    bank = Bank(
        name=spec.name,
        model=plan.unscaled_model,
        design=GraphDesign(plan.schedule, _unscale_gains(plan, design.rms_proof), certificate),
        spec=dump_spec(spec),
        quotient=plan.unobservable,
        frame=build_frame(spec),
        deadbands=build_deadbands(spec),
        tolerances=plan.tolerances,
    )
    if design.std_proof is not None:
        tau = design.std_proof.gamma[0]
        P, R = unscale_matrices(design.std_proof, factor=1 / (tau * scaling.output**2))
        std, output_std = compute_proved_std(
            build_observable_bank(bank), GraphVariance(np.nan, np.zeros(0), P, R)
        )
        bank = bank.replace_parts(variance=GraphVariance(std, output_std, P, R))
    if design.tradeoff:
        tried_rms, tried_std = np.sqrt(design.tradeoff).T * scaling.output
        bank = bank.replace_parts(
            trade=Trade(tried_rms + compute_output_margin(plan.tolerances), tried_std)
        )
    design_model = plan.exact_model if plan.criterion.minimises_std else plan.model
    if spec.design.settling_time or not find_undisturbed_states(design_model):
        bank = certify_settling(bank, *unscale_matrices(design.settling_proof))
    rms = compute_proved_rms(bank)
    objective = rms if bank.std is None else bank.std
    margin = compute_output_margin(plan.tolerances) if bank.std is None else 0.0
    lower_bound = float(
        min(objective, np.sqrt(design.search.lower_bound) * scaling.output + margin)
    )
    return bank.replace_parts(certificate=replace(certificate, rms=rms, lower_bound=lower_bound))


def _unscale_multipliers(
    plan: Plan, lmis: CriterionLmis, gamma: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return γ_v, γ_w and γ_old in the user's units, from the scaled multipliers `gamma`."""
    model = build_robust_model(plan.unscaled_model, plan.tolerances)
    scaling = plan.scaling
    supply = build_plan_supply(plan, lmis.rms)
    gamma_w = np.zeros(model.B.shape[1])
    gamma_w[scaling.active_channels] = gamma[supply.disturbance_index] * plan.ties.weights
    gamma_old = np.zeros_like(gamma_w)
    has_old_multiplier = supply.old_disturbance_index > supply.disturbance_index
    gamma_old[scaling.active_channels] = np.where(
        has_old_multiplier, gamma[supply.old_disturbance_index] * plan.ties.weights, 0
    )
    return (
        scaling.unscale_multipliers(gamma[supply.noise_index[:, 0]], model.noise_rms),
        scaling.unscale_multipliers(gamma_w, model.disturbance_rms),
        scaling.unscale_multipliers(gamma_old, model.disturbance_rms),
    )


def _unscale_gains(plan: Plan, design: Candidate) -> Gains:
    """Return the gains of `design` in the user's units, zero for omitted states and sensors."""
    assert design.gains is not None
    values = plan.scaling.unscale_gains(design.gains.values)
    if plan.unobservable is None:
        return replace(design.gains, values=values)
    group_count, term_count, _, m = values.shape
    n = len(plan.unscaled_model.A)
    padded = np.zeros((group_count, term_count, n, m))
    padded[:, :, get_retained_states(n, plan.unobservable)] = values
    padded[..., find_ignored_sensors(plan.unscaled_model, plan.unobservable)] = 0
    return replace(design.gains, values=padded)
