"""The LMI of every criterion is one dissipation inequality. Only its supply rate differs.

With every signal scaled to an RMS of 1, and ξ = (e, v, w), an edge with the gap N needs

    (Z − L Y)' P (Z − L Y) + ε E'E ≺ diag(decay^N · R, Γ),      and J = cost · γ is minimised.

(Z − L Y) ξ is the error after the update, and E ξ holds the output errors. So e'Pe rises by at
most the supply, (v, w)' Γ (v, w) − ε ‖E ξ‖². With ε = 1 this is the bounded-real lemma of H∞
filtering. Γ is diagonal, and each entry is one of the scalar multipliers γ times a fixed weight.
"""

from dataclasses import dataclass, field

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import Schedule
from netlmi.core.arrays import Floats, Ints
from netlmi.model.scenario import get_look_back


@dataclass(frozen=True, eq=False)
class SupplyRate:
    """Γ, ε and J in terms of the multipliers γ. Each `…_index` is a position in γ.

    A sample's span is its gap, and before that its sensor's silence if that has a limit.
    """

    cost: Floats
    noise_index: Ints  # (m, longest span + 1): for each sensor and span
    noise_weight: Floats  # (longest span + 1,)
    disturbance_index: Ints  # (q,): for each channel, within the gap
    old_disturbance_index: Ints  # (q,): and before the gap, where only a late sample sees it
    output_periods: int  # how many periods of a gap E holds, at most
    epsilon_index: int | None = None  # None if ε is 1
    bounds_variance: bool = False  # whether γ[0] is τ, and τ P⁻¹ a covariance that J bounds
    # Requires inequalities @ γ ≥ 0.
    inequalities: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    decay: float = 1.0  # of e'Pe in a period; below 1 for a settling time

    def get_noise_multipliers(self, schedule: Schedule, edges: Ints | int) -> tuple[Ints, Floats]:
        """Return the multiplier index and the weight of each sensor's noise on `edges`."""
        spans = schedule.spans_of(edges)
        sensors = np.arange(len(self.noise_index))
        return self.noise_index[sensors, spans], self.noise_weight[spans]

    def get_epsilon(self, gamma: Floats) -> float:
        """Return ε, the weight of the outputs, from the multipliers `gamma`."""
        return 1.0 if self.epsilon_index is None else float(gamma[self.epsilon_index])


def build_hinf_supply(model: Model, schedule: Schedule) -> SupplyRate:
    """Return the supply rate of the H∞ bound in every period: J = Σ γ_v + Σ (γ_w + ρ γ_old)."""
    # ρ is the number of later updates whose samples depend on the same disturbance sample.
    repeat_count = max(get_look_back(model) - 1, 0) // int(schedule.gaps[0])
    return _build_per_signal_supply(
        model,
        noise_weight=_list_spans(schedule).astype(float),
        repeat_count=repeat_count,
        output_periods=int(schedule.gaps[-1]),
    )


def build_published_supply(model: Model, schedule: Schedule) -> SupplyRate:
    """Return the supply rate of the paper's index: outputs at updates only, and no weights."""
    return _build_per_signal_supply(
        model, noise_weight=np.ones(len(_list_spans(schedule))), repeat_count=0, output_periods=1
    )


def _build_per_signal_supply(
    model: Model, *, noise_weight: Floats, repeat_count: int, output_periods: int
) -> SupplyRate:
    """Return a supply rate with one multiplier for each signal of `model`.

    γ lists the noisy sensors, the disturbances and, if `repeat_count` is positive, the disturbances
    before the gap.
    """
    noisy = model.noise_rms > 0
    channel_count = model.B.shape[1]
    cost = [1.0] * (noisy.sum() + channel_count)
    noise_index = np.where(noisy, np.cumsum(noisy) - 1, 0)
    disturbance_index = noisy.sum() + np.arange(channel_count)
    old_disturbance_index = disturbance_index
    if repeat_count:
        cost += [repeat_count] * channel_count
        old_disturbance_index = disturbance_index + channel_count
    return SupplyRate(
        cost=np.array(cost or [1.0]),  # with no signals, one multiplier that can fall to zero
        noise_index=np.tile(noise_index[:, None], len(noise_weight)),
        noise_weight=noise_weight,
        disturbance_index=disturbance_index,
        old_disturbance_index=old_disturbance_index,
        output_periods=output_periods,
    )


def build_variance_supply(model: Model, schedule: Schedule) -> SupplyRate:
    """Return the supply rate Γ = τ I without outputs, which gives a Riccati inequality.

    τ P⁻¹ is scaled so that J = τ is a variance.
    """
    spans = len(_list_spans(schedule))
    disturbance_index = np.zeros(model.B.shape[1], dtype=np.int64)
    return SupplyRate(
        cost=np.ones(1),
        noise_index=np.zeros((len(model.rows), spans), dtype=np.int64),
        noise_weight=np.ones(spans),
        disturbance_index=disturbance_index,
        old_disturbance_index=disturbance_index,
        output_periods=0,
        bounds_variance=True,
    )


def build_mixed_supply(
    model: Model, schedule: Schedule, cap: float, hinf_gamma: Floats
) -> tuple[SupplyRate, Floats]:
    """Return the mixed H₂/H∞ supply rate, and its γ for an H∞ design with `hinf_gamma`.

    It minimises the variance subject to Γ ⪯ τ I, Γ ⪯ the H∞ supply rate's Γ, and the H∞ J ≤ ε ·
    `cap`. γ lists τ, ε, the H∞ multipliers, and an entry of Γ for each noise and span.
    """
    hinf = build_hinf_supply(model, schedule)
    tau, epsilon, first_hinf = range(3)
    first_noise = first_hinf + len(hinf_gamma)

    occurs = np.zeros(hinf.noise_index.shape, dtype=bool)
    occurs[np.arange(len(occurs)), schedule.spans_of(np.arange(len(schedule.source)))] = True
    sensor, span = np.nonzero(occurs & (model.noise_rms > 0)[:, None])
    noises = first_noise + np.arange(len(span))
    noise_index = np.zeros_like(hinf.noise_index)
    noise_index[sensor, span] = noises
    hinf_noises = hinf.noise_index[sensor, span]
    disturbances = first_hinf + hinf.disturbance_index

    selector = np.eye(first_noise + len(span))  # selector[k] @ γ is γ[k]
    below_tau = selector[tau] - selector[[*disturbances, *noises]]
    below_hinf = span[:, None] * selector[first_hinf + hinf_noises] - selector[noises]
    within_cap = cap * selector[epsilon] - hinf.cost @ selector[first_hinf:first_noise]
    supply = SupplyRate(
        cost=selector[tau],
        noise_index=noise_index,
        noise_weight=np.ones_like(hinf.noise_weight),
        disturbance_index=disturbances,
        old_disturbance_index=disturbances,
        output_periods=hinf.output_periods,
        epsilon_index=epsilon,
        bounds_variance=True,
        inequalities=np.vstack([below_tau, below_hinf, within_cap]),
    )
    signals = np.concatenate([hinf_gamma, span * hinf_gamma[hinf_noises]])
    return supply, np.concatenate([[signals.max(), 1], signals])


def _list_spans(schedule: Schedule) -> Ints:
    """Return 0, 1, … up to the longest span of `schedule`."""
    return np.arange(schedule.gaps[-1] + schedule.ages.max() + 1)
