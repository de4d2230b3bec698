"""Verification of `std` and `settling_periods`, and the weighting of noises in `rms`."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import netlmi
from netlmi import VerificationError, verify
from netlmi.bank.guarantee import describe_guarantee
from netlmi.bank.parts.schedule import ABSENT
from netlmi.certificate import recertify
from netlmi.certificate.claims import (
    build_settling_inequality,
    build_variance_inequality,
    compute_proved_std,
)
from netlmi.certificate.dissipation import compute_edge_ratios
from netlmi.certificate.premises import check_premises
from netlmi.core.formatting import format_lower_bound, format_upper_bound
from tests.bank.helpers import replace_fields
from tests.reference import Predictor
from tests.runtime.banks import build_sensor_spec


@pytest.mark.parametrize("name", ["tracker", "multirate"])
@pytest.mark.parametrize(
    ("part", "field", "change", "reason"),
    [
        ("variance", "std", lambda x: x * (1 - 1e-9), "states std"),
        ("variance", "output_std", lambda x: x * (1 - 1e-9), "std of y1"),
        ("variance", "P", lambda x: x * 1.01, "of std fails"),
        ("variance", "P", lambda x: x * 0.999, "⪰"),
        ("variance", "R", lambda x: x * 0.99, "of std fails"),
        ("variance", "R", lambda x: x * 1.001, "⪰"),
        ("variance", "P", lambda x: x * np.nan, "not finite"),
        ("variance", "P", lambda x: x + 1e-9 * np.eye(5, k=1), "symmetric"),
        ("settling", "periods", lambda x: x - 1, "states settling_periods"),
        ("settling", "P", lambda x: x * 1.2, "settling"),
        ("settling", "R", lambda x: x * 1.001, "⪰"),
        ("certificate", "rms", lambda x: x * (1 - 1e-9), "states rms"),
        ("gains", "values", lambda x: x * 1.05, "fails"),
    ],
)
def test_verify_rejects_perturbed_field(design_bank, name, part, field, change, reason):
    bank = design_bank(name, criterion="variance")
    with pytest.raises(VerificationError, match=reason):
        verify(replace_fields(bank, part, **{field: change(getattr(getattr(bank, part), field))}))


def test_verify_rejects_shrunk_covariance_with_consistent_std(design_bank):
    bank = design_bank("multirate", criterion="variance")
    proof = replace(bank.variance, P=bank.variance.P * 1.01, R=bank.variance.R * 1.01)
    std, output_std = compute_proved_std(bank, proof)
    with pytest.raises(VerificationError, match="of std fails"):
        verify(bank.replace_parts(variance=replace(proof, std=std, output_std=output_std)))


def test_verify_rejects_variance_proof_for_backcast(design_bank):
    bank = design_bank("tracker", structure="backcast", lyapunov="common")
    proof = replace(design_bank("tracker", criterion="variance").variance, std=1e9)
    proof = replace(proof, P=bank.certificate.P * 1e-9, R=bank.certificate.R * 1e-9)
    with pytest.raises(VerificationError, match="no positive multiplier"):
        verify(bank.replace_parts(variance=proof))


@pytest.mark.parametrize(("slack", "passes"), [(1e-7, True), (1e-11, False), (-1e-11, False)])
def test_edge_ratios_include_rounding_allowance(slack, passes):
    """For one state, the covariance after an update is (1 − l)²(a² Σ + 1) + l² / 100."""
    spec = netlmi.build_spec(
        plant={"A": 0.9, "disturbance_rms": 1},
        sensors={"a": build_sensor_spec([1], 0)},
        network={"gaps": 1},
    )
    bank = netlmi.design(spec, criterion="variance")
    gain, R = bank.gains.values.item(), np.full((1, 1, 1), 1.0)
    posterior_variance = (1 - gain) ** 2 * (0.81 / R + 1) + gain**2 / 100
    proof = replace(
        bank.variance, P=(1 - slack) / posterior_variance, R=R, std=1.0, output_std=np.ones(1)
    )
    assert (compute_edge_ratios(bank, build_variance_inequality(bank, proof)).item() < 1) == passes
    if not passes:
        with pytest.raises(VerificationError, match="of std fails"):
            verify(bank.replace_parts(variance=proof))


def design_scalar_bank(gaps, **sensor_keys):
    spec = netlmi.build_spec(
        plant={"A": 0.9, "disturbance_rms": 1},
        sensors={"a": build_sensor_spec([1], 0, **sensor_keys)},
        network={"gaps": gaps},
    )
    return netlmi.design(spec, criterion="variance", lyapunov="common")


@pytest.mark.parametrize("gap", [1, 2, 5])
def test_proved_std_uses_last_period_of_longest_gap(gap):
    bank = design_scalar_bank(f"1..{gap}")
    variance = 1 / bank.variance.P.item()
    for _ in range(gap - 1):
        variance = 0.81 * variance + 1
    assert compute_proved_std(bank, bank.variance)[0] ** 2 == pytest.approx(variance, rel=1e-9)


def test_proved_std_covers_transient_initial_node():
    """Each update has one of the two sensors, so their ages are never both 0 again."""
    spec = netlmi.build_spec(
        plant={"A": 0.9, "disturbance_rms": 1},
        sensors={name: build_sensor_spec([1], 0, max_silence=2) for name in "ab"},
        network={"gaps": 1, "patterns": [["a"], ["b"]]},
    )
    bank = netlmi.design(spec, criterion="variance")
    R = bank.variance.R.copy()
    R[bank.certificate.entry[0]] = 1 / 49
    assert 0 not in bank.schedule.target
    assert compute_proved_std(bank, replace(bank.variance, R=R))[0] == pytest.approx(7)


def test_settling_periods_follows_slowest_scenario():
    bank = design_scalar_bank([1, 4])
    contraction = ((1 - bank.gains.values.ravel()) * 0.9 ** np.array([1, 4])) ** 2
    max_periods = max(np.log(1e-4) / np.log(contraction) * [1, 4])
    assert bank.settling_periods == np.ceil(max_periods)


def test_verify_rejects_settling_beyond_period_limit():
    bank = design_scalar_bank(1)
    contraction = ((1 - bank.gains.values.item()) * 0.9) ** 2
    with pytest.raises(VerificationError, match="states settling_periods"):
        verify(replace_fields(bank, "settling", P=bank.settling.R * (1 - 3e-9) / contraction))


@pytest.mark.parametrize(("pole", "passes"), [(1e12, True), (1e16, False)])
def test_edge_ratios_include_cancellation_error(pole, passes):
    """The gain 1 cancels the error exactly, but its rounding error leaves 1e-16 times the pole."""
    bank = replace_fields(design_scalar_bank(1), "model", A=np.full((1, 1), pole))
    bank = replace_fields(bank, "gains", values=np.ones((1, 1, 1, 1)))
    assert (
        compute_edge_ratios(bank, build_settling_inequality(bank, bank.settling)).item() < 1
    ) == passes


@pytest.mark.parametrize(("min_eigenvalue", "passes"), [(1e-6, True), (1e-12, False)])
def test_check_premises_widens_margin_for_ill_conditioned_matrix(
    design_bank, min_eigenvalue, passes
):
    bank, P = design_bank("tracker", lyapunov="common", structure="backcast"), np.ones((1, 2, 2))
    P += min_eigenvalue * np.eye(2)
    with nullcontext() if passes else pytest.raises(VerificationError, match="⪰"):
        check_premises(replace_fields(bank, "certificate", P=P, R=P * (1 - 1e-3)))


def test_edge_ratios_use_node_noise_weights_with_shared_matrix(design_bank):
    bank = design_bank("multirate")
    R = bank.certificate.R[:1]
    shared = replace_fields(bank, "certificate", R=R, entry=0 * bank.certificate.entry)
    copies = replace_fields(bank, "certificate", R=R + 0 * bank.certificate.R)
    assert compute_edge_ratios(shared) == pytest.approx(compute_edge_ratios(copies))


def test_recertify_inflates_std_and_rms_for_rounded_gains(design_bank):
    bank = design_bank("tracker", criterion="variance")
    recertified = recertify(replace_fields(bank, "gains", values=bank.gains.values.round(3)))
    assert (
        bank.std <= recertified.std < 1.05 * bank.std
        and bank.rms <= recertified.rms < 1.1 * bank.rms
    )
    assert recertified.settling_periods is not None


def test_format_lower_bound_rounds_down():
    for value in [0.0, 1.0, 9.9999999, *10 ** np.random.default_rng(0).uniform(-12, 12, 200)]:
        assert (
            value * (1 - 1.1e-5)
            <= float(format_lower_bound(value))
            <= value
            <= float(format_upper_bound(value))
        )


def test_rms_bounds_only_gap_weighted_noise(load_case_spec):
    bank = netlmi.design(load_case_spec("noise-at-long-gaps"))
    assert "weighted by the gap before their update" in describe_guarantee(bank)
    gaps = np.array([30] * 10 + [1] * 300)

    def simulate_rms_error(noise):
        predictor, errors = Predictor(bank, strict=True), []
        for gap, v in [*zip(gaps, noise, strict=True)] * 3:
            errors += [predictor.step([("gauge", v, 0)] * (k == 1)) for k in range(gap, 0, -1)]
        return np.sqrt(np.mean(np.square(errors[-600:])))

    noise = np.where(gaps == 30, 5.57, 0.0)
    assert (
        np.mean(noise**2) == pytest.approx(1, rel=0.01)
        and simulate_rms_error(noise) > 2.5 * bank.rms
    )
    assert (
        0.5 * bank.rms
        < simulate_rms_error(noise / np.sqrt(np.average(noise**2, weights=gaps)))
        < bank.rms
    )


@pytest.mark.parametrize(
    "options", [{"structure": "backcast"}, {}, {"criterion": "variance"}], ids=str
)
@pytest.mark.slow
def test_rms_bounds_worst_case_traffic_and_signals(design_bank, options):
    """Power iteration finds the worst signals that satisfy Σ weight · v² = T · rms²."""
    bank, random, rms_errors = design_bank("multirate", **options), np.random.default_rng(0), []
    schedule, model = bank.schedule, bank.model
    silence = schedule.ages[schedule.target].sum(axis=1)
    for silence_weight in (0, 0.1, 1, 100):
        node, edges = 0, []
        for _ in range(70):
            scores = silence_weight * silence + random.random(len(silence))
            edges.append(np.argmax(np.where(schedule.source == node, scores, -1)))
            node = schedule.target[edges[-1]]
        G, channel, weight = compute_impulse_responses(bank, edges)
        T, s = len(G), np.ones(G.shape[1])
        G = G * np.append(model.noise_rms, model.disturbance_rms)[channel] * np.sqrt(T / weight)
        for _ in range(50):
            s = G.T @ (G @ s)
            s /= np.sqrt(np.bincount(channel, s**2))[channel]
        rms_errors.append(np.linalg.norm(G @ s) / np.sqrt(T))
    assert 0.6 * bank.rms < max(rms_errors) < bank.rms


def compute_impulse_responses(bank, edges):
    """Return the Predictor's response to each signal sample, and its channel and weight."""
    model, schedule = bank.model, bank.schedule
    times = np.cumsum(schedule.gap_of(np.array(edges)))
    samples, last_gps_period = [], 0
    for t, edge in zip(times, edges, strict=True):
        for i, d in enumerate(schedule.delays_of(edge).tolist()):
            if d != ABSENT:
                samples.append((t, i, d, t - last_gps_period if i == 1 else schedule.gap_of(edge)))
                last_gps_period = t if i == 1 else last_gps_period
    driven_bank, columns = replace(bank, model=replace(model, Bu=model.B, inputs=("w",))), []
    for impulse in np.eye(len(samples) + times[-1]):
        predictor, v, w = (
            Predictor(driven_bank, strict=True),
            impulse[: len(samples)],
            impulse[len(samples) :],
        )
        packets_by_period = {}
        for (t, i, d, _), value in zip(samples, v, strict=True):
            packets_by_period.setdefault(t, []).append((model.sensors[i], value, d))
        columns.append(
            [predictor.step(packets_by_period.get(t + 1), w[t])[0] for t in range(times[-1])]
        )
    _, channel, _, weight = np.array(samples).T
    return (
        np.array(columns).T,
        np.append(channel, [2] * times[-1]),
        np.append(weight, [1] * times[-1]),
    )
