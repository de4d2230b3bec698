"""The LMI behind each of a bank's claims, and the bound that it proves.

Each is (Z − L Y)' P (Z − L Y) + E'E ≺ diag(R, Γ) for every edge, with its own Lyapunov matrices P
and R, its own counted outputs E, and its own multipliers Γ. docs/proofs.md derives the bounds.
"""

import math
from dataclasses import dataclass

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.parts.proofs import GraphVariance, Settling
from netlmi.bank.parts.tolerances import compute_output_margin
from netlmi.certificate.rounding import EPSILON, compute_inverse_roots, compute_rounding_allowance
from netlmi.core.arrays import Floats, Ints

SETTLING_RATIO = 1e-4  # The ratio of squared errors that counts as settled: a hundredfold decay.
_MAX_SETTLING_PERIODS = 10**9  # A longer settling time counts as not proved.


@dataclass(frozen=True, eq=False)
class Inequality:
    """The data of one claim's LMIs. A signal with an infinite multiplier is taken as zero."""

    P: Floats  # The Lyapunov matrices after an update.
    R: Floats  # The Lyapunov matrices at the start of a gap.
    gamma_v: Floats  # The multipliers of the noises.
    gamma_w: Floats  # The multipliers of the disturbances within the gap.
    gamma_old: Floats  # The multipliers of the disturbances before the gap.
    output_periods: int | None  # The number of periods of a gap in E; None for all.
    noise_weight: str | None  # See `GraphCertificate.noise_weight`; None for a weight of 1.
    robust: bool = False  # Whether the signals are those of the bank's `robust_model`.


def build_rms_inequality(bank: Bank) -> Inequality:
    """Build the H∞ LMI of `bank`, which bounds the output error's energy by that of the signals."""
    certificate = bank.graph_design.certificate
    if not bank.guaranteed:
        return Inequality(
            P=certificate.P,
            R=certificate.R,
            gamma_v=certificate.gamma_v,
            gamma_w=certificate.gamma_w,
            gamma_old=certificate.gamma_w,
            output_periods=1,
            noise_weight=None,
            robust=True,
        )
    return Inequality(
        P=certificate.P,
        R=certificate.R,
        gamma_v=certificate.gamma_v,
        gamma_w=certificate.gamma_w,
        gamma_old=certificate.gamma_old,
        output_periods=None,
        noise_weight=certificate.noise_weight,
        robust=True,
    )


def build_variance_inequality(bank: Bank, proof: GraphVariance) -> Inequality:
    """Build the LMI of `proof`, which shows that a covariance below R⁻¹ is mapped below P⁻¹.

    Γ is the inverse covariance of the signals of `bank`. A disturbance from before the gap would be
    correlated with the error, so it has no multiplier.
    """
    with np.errstate(divide="ignore", over="ignore"):
        gamma_v = bank.model.noise_rms**-2.0
        gamma_w = bank.model.disturbance_rms**-2.0
    return Inequality(
        P=proof.P,
        R=proof.R,
        gamma_v=gamma_v,
        gamma_w=gamma_w,
        gamma_old=np.zeros_like(gamma_w),
        output_periods=0,
        noise_weight=None,
    )


def build_settling_inequality(bank: Bank, proof: Settling) -> Inequality:
    """Build the LMI of `proof`, which excludes the signals and the outputs of `bank`.

    An edge's ratio is then the maximum of e'Pe after the update divided by e'Re before the gap.
    """
    infinite_multipliers = np.full(bank.model.B.shape[1], np.inf)
    return Inequality(
        P=proof.P,
        R=proof.R,
        gamma_v=np.full(len(bank.model.rows), np.inf),
        gamma_w=infinite_multipliers,
        gamma_old=infinite_multipliers,
        output_periods=0,
        noise_weight=None,
    )


def compute_rms_contributions(bank: Bank) -> list[tuple[str, float]]:
    """Return (name, contribution to rms²) for each sensor, then each disturbance, of `bank`.

    With tolerances these are the signals of the robust model, and the output margin is excluded.
    """
    model = bank.robust_model
    certificate = bank.certificate
    # reuse_count is ρ: the number of later arrivals that one disturbance sample can affect.
    match bank.design:
        case HorizonDesign():
            reuse_count = 1  # One multiplier covers all the periods since the horizon.
        case GraphDesign(schedule=schedule) if bank.guaranteed:
            reuse_count = max(int(schedule.arrivals.max()) - 1, 0) // int(schedule.gaps.min())
        case _:
            reuse_count = 0
    noise = certificate.gamma_v * model.noise_rms**2
    disturbance = (
        certificate.gamma_w + reuse_count * certificate.gamma_old
    ) * model.disturbance_rms**2
    contributions = [*noise.tolist(), *disturbance.tolist()]
    return list(zip(model.sensors + model.disturbances, contributions, strict=True))


def compute_rms_fractions(bank: Bank) -> list[tuple[str, float]]:
    """Return the contributions as fractions of rms², or [] if `bank.rms` is 0 or infinite."""
    if not (bank.rms and bank.has_rms):
        return []
    return [
        (name, contribution / bank.rms**2) for name, contribution in compute_rms_contributions(bank)
    ]


def compute_proved_rms(bank: Bank) -> float:
    """Compute the `rms` that the multipliers of `bank` prove: √J, plus the output margin."""
    signal_rms = float(
        np.sqrt(sum(contribution for _, contribution in compute_rms_contributions(bank)))
    )
    return signal_rms + compute_output_margin(bank.tolerances)


def compute_proved_std(bank: Bank, proof: GraphVariance) -> tuple[float, Floats]:
    """Compute the bounds of `proof` on the output error's standard deviation: total, and by output.

    k periods after an update with the covariance Σ, the outputs' covariance is

        Cy (A^k Σ A^k' + Σ_{j<k} A^j B W B' A^j') Cy',

    for k below the longest gap, where W holds the disturbances' variances.
    """
    model = bank.model
    information, max_gaps = _select_information_matrices(bank, proof)
    factors = compute_inverse_roots(information)  # A square root of each covariance Σ.
    slack = compute_rounding_allowance(information)
    rows = model.Cy  # Cy A^k
    magnitudes = np.abs(model.Cy)  # The summed magnitudes of the terms of `rows`.
    disturbance_variances = np.zeros(len(model.Cy))
    max_total_variance = 0.0
    max_output_variances = np.zeros(len(model.Cy))
    for k in range(max_gaps.max()):
        deviations = np.linalg.norm(rows @ factors, axis=2)
        # rows @ factors may cancel, so its rounding follows the magnitude of the terms.
        term_magnitudes = np.linalg.norm(magnitudes @ np.abs(factors), axis=2)
        deviations += 4 * (len(model.A) + k) * EPSILON * term_magnitudes
        variances = (deviations**2 + disturbance_variances) / (1 - slack[:, None])
        variances = variances[max_gaps > k]
        max_total_variance = np.maximum(max_total_variance, variances.sum(axis=1).max())
        max_output_variances = np.maximum(max_output_variances, variances.max(axis=0))
        disturbance_variances += np.sum((rows @ model.B * model.disturbance_rms) ** 2, axis=1)
        magnitudes = np.abs(rows) @ np.abs(model.A)
        rows = rows @ model.A
    return float(np.sqrt(max_total_variance)), np.sqrt(max_output_variances)


def _select_information_matrices(bank: Bank, proof: GraphVariance) -> tuple[Floats, Ints]:
    """Return the inverse covariances of `proof` that can start a gap, and the longest gap of each.

    They are the matrices P, and the matrices R of an initial node that has no incoming edge.
    """
    schedule = bank.graph_design.schedule
    certificate = bank.graph_design.certificate
    matrices = np.concatenate([proof.P, proof.R])
    max_gaps = np.zeros(len(matrices), dtype=np.int64)
    np.maximum.at(max_gaps, certificate.exit, schedule.deadlines[schedule.target])
    initial_edges = np.flatnonzero(~np.isin(schedule.source, schedule.target))
    np.maximum.at(
        max_gaps, len(proof.P) + certificate.entry[initial_edges], schedule.gap_of(initial_edges)
    )
    is_used = max_gaps > 0
    return matrices[is_used], max_gaps[is_used]


def compute_proved_settling(bank: Bank, ratios: Floats) -> int | None:
    """Return the smallest T with ratio ≤ SETTLED^(N/T) for all `ratios`, or None if there is none.

    N is the gap of the ratio's edge in `bank`.
    """
    if not ratios.max() < 1:
        return None
    gaps = bank.graph_design.schedule.gap_of(np.arange(len(ratios)))
    decay_rates = np.log(np.maximum(ratios, EPSILON)) / gaps
    periods = math.log(SETTLING_RATIO) / float(decay_rates.max())
    return math.ceil(periods) if periods < _MAX_SETTLING_PERIODS else None
