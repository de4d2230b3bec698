"""Verification and recertification of the certificate of `rms` on a graph."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, eigh

from netlmi import Bank, VerificationError, verify
from netlmi.bank.assumptions import format_integer_ranges
from netlmi.certificate import recertify
from netlmi.certificate.check import check_proofs
from netlmi.certificate.dissipation import compute_edge_ratios
from netlmi.certificate.rounding import compute_inverse_roots
from netlmi.core.formatting import format_upper_bound
from tests.bank.helpers import replace_fields
from tests.reference import simulate_update_matrices


def simulate_edge_ratio(bank, edge):
    """Return the largest generalised eigenvalue of the inequality of `edge`, by simulation."""
    model, certificate, N = bank.model, bank.certificate, int(bank.schedule.gap_of(edge))
    lags = max(N, bank.schedule.arrivals.max())
    F, E = simulate_update_matrices(bank, edge, lags)
    E = E if bank.guaranteed else E[: len(model.Cy)]
    gamma_old = certificate.gamma_old if bank.guaranteed else certificate.gamma_w
    weights = [certificate.gamma_v * (N if bank.guaranteed else 1), *[certificate.gamma_w] * N]
    D = block_diag(
        certificate.R[certificate.entry[edge]],
        np.diag(np.hstack(weights + [gamma_old] * (lags - N))),
    )
    active_block = np.ix_(D.diagonal() > 0, D.diagonal() > 0)
    return eigh(
        (F.T @ certificate.P[certificate.exit[edge]] @ F + E.T @ E)[active_block], D[active_block]
    )[0][-1]


@pytest.mark.parametrize("name", ["example1", "example2"])
def test_verify_accepts_shipped_banks(project_root, design_bank, name):
    bank = Bank.load(project_root / "gainbanks" / f"{name}.h5")
    assert verify(bank).rms == pytest.approx(bank.rms, rel=1e-12)
    assert bank.rms == pytest.approx({"example1": 1.62606, "example2": 0.8284}[name], rel=5e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("example1", {"gains": "linear"}),
        ("example1", {"criterion": "guaranteed"}),
        ("tracker", {"lyapunov": "polyquadratic"}),
        ("tracker", {"structure": "delay-line"}),
    ],
)
@pytest.mark.slow
def test_edge_ratios_match_simulated_inequality(design_bank, name, options):
    bank, outcomes = design_bank(name, **options), set()
    edges, random = range(bank.schedule.scenarios), np.random.default_rng(0)
    assert max(simulate_edge_ratio(bank, edge) for edge in edges) < 1
    for size in (0.003, 0.1):
        values = bank.gains.values * (1 + size * random.normal(size=bank.gains.values.shape))
        perturbed = replace_fields(bank, "gains", values=values)
        is_satisfied = [simulate_edge_ratio(perturbed, edge) < 1 for edge in edges]
        assert (compute_edge_ratios(perturbed) < 1).tolist() == is_satisfied
        outcomes.update(is_satisfied)
    assert outcomes == {True, False}


@pytest.mark.parametrize("edge", [0, 17, 34])
def test_verify_names_scenario_of_changed_gain(design_bank, edge):
    bank = design_bank("example1")
    values = bank.gains.values.copy()
    values[edge, 0, 0, 0] += 5
    scenario = f"gap {bank.schedule.gap_of(edge)}, y delay {bank.schedule.delays_of(edge)[0]}"
    with pytest.raises(VerificationError, match=f"1 of 35 scenarios.*{scenario}"):
        verify(replace_fields(bank, "gains", values=values))


@pytest.mark.parametrize(
    ("part", "field", "change", "reason"),
    [
        ("certificate", "rms", lambda x: x * (1 - 1e-9), "proves only"),
        ("certificate", "rms", lambda x: np.nan, "proves only"),
        ("certificate", "gamma_v", lambda x: x * 0.9, "certificate fails"),
        ("certificate", "gamma_w", lambda x: x * 0.9, "certificate fails"),
        ("certificate", "gamma_old", lambda x: x * 0, "no positive multiplier"),
        ("certificate", "gamma_w", lambda x: -x, "negative"),
        ("certificate", "P", lambda x: x * 0.99, "⪰"),
        ("certificate", "R", lambda x: x * 1.01, "⪰"),
        ("certificate", "R", lambda x: x * 0.9, "certificate fails"),
        ("certificate", "P", lambda x: -x, "positive definite"),
        ("certificate", "P", lambda x: x + np.eye(2, k=1), "symmetric"),
        ("model", "noise_rms", lambda x: x * 2, "proves only"),
        ("model", "disturbance_rms", lambda x: x * 2, "proves only"),
        ("model", "Cy", lambda x: x * 1.1, "certificate fails"),
        ("model", "B", lambda x: x * 1.1, "certificate fails"),
        ("model", "A", lambda x: x * (1 + 1e-9), "rows of sensor position"),
        ("model", "rows", lambda x: x[:, ::-1], "rows of sensor position"),
        ("gains", "values", lambda x: x * np.nan, "not finite"),
        ("gains", "values", lambda x: x * 1e200, "certificate fails"),
        ("gains", "index", lambda x: x[::-1], "certificate fails"),
        ("schedule", "gaps", lambda x: x + 1, "certificate fails"),
        ("schedule", "scenario", lambda x: np.minimum(x, 18), "'scenario' does not match"),
    ],
)
def test_verify_rejects_each_corrupted_field(design_bank, part, field, change, reason):
    bank = design_bank("tracker", lyapunov="polyquadratic", structure="backcast")
    with pytest.raises(VerificationError, match=reason):
        verify(replace_fields(bank, part, **{field: change(getattr(getattr(bank, part), field))}))


def test_verify_rejects_published_index_relabelled_as_bound(design_bank):
    with pytest.raises(VerificationError):
        verify(replace_fields(design_bank("example1"), "certificate", criterion="guaranteed"))


def test_verify_rejects_mismatched_node_matrices(design_bank):
    bank = design_bank("multirate")
    with pytest.raises(VerificationError, match="⪰"):
        verify(replace_fields(bank, "certificate", entry=0 * bank.certificate.entry))


@pytest.mark.parametrize("table", ["arrivals", "ages", "source", "scenario", "target"])
def test_verify_rejects_corrupted_graph_table(design_bank, table):
    bank = design_bank("multirate")
    with pytest.raises(VerificationError, match=f"'{table}' does not match"):
        verify(replace_fields(bank, "schedule", **{table: getattr(bank.schedule, table)[::-1]}))


@pytest.mark.parametrize("excess", [0, 1e-7])
def test_verify_rejects_p_equal_to_r_within_rounding(design_bank, excess):
    bank = design_bank("tracker", lyapunov="common", structure="backcast")
    with pytest.raises(VerificationError, match="⪰"):
        verify(replace_fields(bank, "certificate", R=bank.certificate.P * (1 + excess)))


def test_recertify_covers_second_model(design_bank):
    bank = design_bank("tracker", lyapunov="common", structure="backcast")
    perturbed = replace(bank.model, Cy=bank.model.Cy * 1.01)
    recertified = recertify(bank, also=perturbed)
    proved = check_proofs(replace(recertified, model=perturbed))
    assert proved.rms == pytest.approx(1.02 * bank.rms, rel=0.02)


def test_recertify_inflates_bound_for_rounded_gains(design_bank):
    bank = design_bank("tracker", lyapunov="common", structure="backcast")
    rounded = replace_fields(bank, "gains", values=bank.gains.values.round(3))
    with pytest.raises(VerificationError):
        verify(rounded)
    recertified = recertify(rounded)
    assert bank.rms < recertified.rms < 1.1 * bank.rms
    assert max(simulate_edge_ratio(recertified, edge) for edge in range(20)) < 1
    assert recertify(bank).rms == bank.rms
    with pytest.raises(VerificationError):
        recertify(replace_fields(bank, "gains", values=-bank.gains.values))


def test_formatting_of_upper_bounds_and_integer_ranges():
    for value in [0.0, 1.0, 9.9999991, *10 ** np.random.default_rng(0).uniform(-12, 12, 500)]:
        assert value <= float(format_upper_bound(value)) <= value * (1 + 1.1e-5)
    assert format_integer_ranges([1, 2, 3, 5, 8, 9]) == "1..3, 5, 8..9"


def test_inverse_roots_accuracy_is_independent_of_units():
    random = np.random.default_rng(0)
    root, units = random.normal(size=(50, 6, 12)), 2.0 ** random.integers(-60, 60, (50, 6, 1))
    P = np.eye(6) + 1e-9 * root @ root.mT
    roots = compute_inverse_roots(P * units * units.mT) * units
    np.testing.assert_allclose(roots.mT @ P @ roots - np.eye(6), 0, atol=1e-12)
