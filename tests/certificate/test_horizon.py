"""Verification of horizon banks: every small perturbation is rejected."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import netlmi
from netlmi.bank.assumptions import list_assumptions
from netlmi.bank.guarantee import describe_guarantee
from netlmi.certificate.check import check_proofs
from netlmi.certificate.enclosure import Enclosure
from netlmi.errors import VerificationError
from tests.bank.helpers import replace_fields


@pytest.fixture(params=["variance", "guaranteed"])
def bank(request, design_bank):
    return design_bank("starter", structure="horizon", criterion=request.param)


def assert_rejected(bank, match=None):
    with pytest.raises(VerificationError, match=match):
        check_proofs(bank)


def test_verify_accepts_designed_bank(bank):
    verdict = netlmi.verify(bank)
    assert 0 < verdict.worst_ratio < 1
    assert (verdict.rms, verdict.std) == (bank.rms, bank.std)


@pytest.mark.parametrize("name", ["P", "G"])
def test_check_rejects_each_perturbed_knot(bank, name):
    scale = bank.horizon.floor.sum(axis=0)
    for knot in range(len(getattr(bank.horizon, name))):
        matrices = getattr(bank.horizon, name).copy()
        matrices[knot] += 0.02 * scale
        assert_rejected(replace_fields(bank, "horizon", **{name: matrices}))


@pytest.mark.parametrize("sign", [1, -1])
def test_check_rejects_each_perturbed_slack(bank, sign):
    scale = np.diag(np.abs(np.diagonal(bank.horizon.slack, axis1=1, axis2=2)).sum(axis=0))
    for packet in range(2):
        slack = bank.horizon.slack.copy()
        slack[packet] += sign * 0.01 * scale
        assert_rejected(replace_fields(bank, "horizon", slack=slack))


def test_check_rejects_each_perturbed_floor(bank):
    for packet in range(2):
        floor = bank.horizon.floor.copy()
        floor[packet] += 2 * bank.horizon.lyapunov([0, 0])
        assert_rejected(replace_fields(bank, "horizon", floor=floor), "floor")
    assert_rejected(
        replace_fields(bank, "horizon", floor=bank.horizon.floor - bank.horizon.lyapunov([0, 0]))
    )


@pytest.mark.parametrize("field", ["A", "B", "Cy", "noise_rms", "disturbance_rms"])
def test_check_rejects_scaled_plant(bank, field):
    assert_rejected(replace_fields(bank, "model", **{field: getattr(bank.model, field) * 1.005}))


def test_check_rejects_attenuated_sensor(bank):
    assert_rejected(replace_fields(bank, "model", rows=bank.model.rows * 0.995), "a sample of")


def test_check_rejects_understated_bound(bank):
    if bank.std is None:
        assert_rejected(replace_fields(bank, "certificate", rms=bank.rms * 0.9999), "states rms")
    else:
        assert_rejected(replace_fields(bank, "variance", std=bank.std * 0.9999), "states std")
        assert_rejected(
            replace_fields(bank, "variance", output_std=bank.variance.output_std * 0.9999)
        )
        assert_rejected(replace_fields(bank, "certificate", rms=1e6), "must be infinite")


def test_check_rejects_each_reduced_multiplier(design_bank):
    bank = design_bank("starter", structure="horizon", criterion="guaranteed")
    proof = bank.certificate
    assert_rejected(
        replace_fields(bank, "certificate", gamma_w=proof.gamma_w * 0.99), "sum of the slacks"
    )
    assert_rejected(
        replace_fields(bank, "certificate", gamma_old=proof.gamma_old * 0.99), "since the horizon"
    )
    assert_rejected(
        replace_fields(bank, "certificate", gamma_old=proof.gamma_old * 0), "since the horizon"
    )
    assert_rejected(
        replace_fields(bank, "certificate", gamma_v=proof.gamma_v * 0.99), "gamma differs"
    )
    for factor in (0.99, 1.01):
        assert_rejected(
            replace_fields(bank, "horizon", output_weight=bank.horizon.output_weight * factor)
        )


def test_check_rejects_timers_inconsistent_with_traffic(bank):
    horizon = bank.horizon
    assert_rejected(replace_fields(bank, "horizon", limit=horizon.limit + 1), "knots must ascend")
    assert_rejected(replace_fields(bank, "horizon", delay=horizon.delay - 1), "largest delay")
    assert_rejected(replace_fields(bank, "horizon", P=np.triu(horizon.P)), "symmetric")
    if len(horizon.ages):
        is_retained = horizon.ages != 1
        assert_rejected(
            replace_fields(
                bank, "horizon", ages=horizon.ages[is_retained], G=horizon.G[is_retained]
            ),
            "no knot",
        )


def test_verify_compares_timer_limits_with_stored_spec(bank):
    with pytest.raises(VerificationError, match="does not match the bank's stored spec"):
        netlmi.verify(replace(bank, spec=bank.spec.replace('"max_lost": 1', '"max_lost": 2')))
    max_silence_spec = bank.spec.replace('"rate": 5.0, "max_lost": 1', '"max_silence": 6')
    with pytest.raises(VerificationError, match="horizon/limit does not match"):
        netlmi.verify(replace(bank, spec=max_silence_spec))


def test_assumptions_name_timer_limits_and_only_proved_bounds(bank):
    text = " ".join([describe_guarantee(bank), *list_assumptions(bank)])
    assert "camera arrives 1..3 periods late" in text
    assert "at most 4 periods apart" in text
    assert ("rms" in text) == bank.has_rms == bank.guaranteed == (bank.std is None)


def test_enclosure_contains_exact_result():
    X, Y = np.random.default_rng(0).normal(size=(2, 4, 4))
    enclosure = Enclosure.from_exact(X).T @ Enclosure.from_exact(Y) @ Enclosure.from_exact(
        X
    ) * 0.3 - Enclosure.from_exact(Y)
    X, Y = (np.vectorize(Fraction)(matrix) for matrix in (X, Y))
    error = np.vectorize(Fraction)(enclosure.value) - (X.T @ Y @ X * Fraction(0.3) - Y)
    assert (np.abs(error).max() > 0) and (np.abs(error) <= enclosure.radius).all()


def test_rounding_ratio_exceeds_one_for_nearly_singular_matrix():
    def compute_ratio(margin):
        return Enclosure.from_rounded(
            np.array([[1e-20, 1 - margin], [1 - margin, 1e20]])
        ).compute_rounding_ratios()[0]

    assert compute_ratio(1e-12) < 1 < compute_ratio(1e-15)
    assert compute_ratio(-1e-12) == np.inf
