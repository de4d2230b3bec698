"""Verification of a scheduled bank's proof: one wrong grid point or multiplier is rejected."""

from itertools import product

import numpy as np
import pytest

import netlmi
from netlmi.certificate.check import check_proofs, recertify
from netlmi.errors import InputError, VerificationError
from tests.bank.format4.record import DIRECTORY
from tests.bank.helpers import replace_fields
from tests.synthesis.horizon_truth import interpolate_table


@pytest.fixture(params=["variance", "guaranteed"])
def bank(request):
    return netlmi.Bank.load(DIRECTORY / f"tanks-{request.param}.h5")


@pytest.fixture
def guaranteed_bank():
    return netlmi.Bank.load(DIRECTORY / "tanks-guaranteed.h5")


def scale_entry(bank, part, name, index, factor):
    """Return `bank` with one entry of the array `name` of `part` multiplied by `factor`."""
    array = getattr(getattr(bank, part), name).copy()
    array[index] *= factor
    return replace_fields(bank, part, **{name: array})


def assert_rejected(bank, match=None):
    with pytest.raises(VerificationError, match=match):
        check_proofs(bank)


@pytest.mark.parametrize(("name", "factor"), [("A", 1.2), ("B", 3), ("C", 0.2), ("Cy", 2)])
def test_check_tests_each_designed_grid_point(bank, name, factor):
    table = bank.scheduling
    designed = np.flatnonzero(table.is_designed)
    for point in designed[[0, len(designed) // 2, -1]]:
        location = f"where valve = {table.points[point, 0]:.6g}"
        message = "states std" if name == "Cy" and bank.std else location
        assert_rejected(scale_entry(bank, "scheduling", name, point, factor), message)
    check_proofs(scale_entry(bank, "scheduling", name, ~table.is_designed, factor))


@pytest.mark.parametrize("name", ["A", "B", "C", "Cy"])
def test_verify_rejects_slightly_wrong_point_outside_design_range(bank, name):
    with pytest.raises(VerificationError):
        netlmi.verify(scale_entry(bank, "scheduling", name, -1, 1.0001))


@pytest.mark.parametrize("name", ["Bu", "feedthrough"])
def test_verify_rejects_wrong_point_of_input_table(design_bank, name):
    bank = design_bank("bicycle", criterion="variance")
    with pytest.raises(VerificationError):
        netlmi.verify(scale_entry(bank, "scheduling", name, 3, 1.0001))


def test_check_rejects_row_that_vanishes_between_grid_points(bank):
    """The sign leaves H'GH unchanged at every grid point."""
    point = np.flatnonzero(bank.scheduling.is_designed)[1]
    assert_rejected(scale_entry(bank, "scheduling", "C", point, -1), "a sample of")


def test_check_rejects_wrong_tangent(bank):
    for packet in range(2):
        last_knot = np.flatnonzero(bank.horizon.owner == packet)[-1]
        assert_rejected(scale_entry(bank, "grid_proof", "tangent_rows", last_knot, 0), "a sample")


@pytest.mark.parametrize(("sign", "message"), [(1, "prior floor of"), (-1, "sum of the prior")])
def test_check_rejects_wrong_prior_floor(bank, sign, message):
    floor = bank.grid_proof.prior_floor + sign * bank.horizon.lyapunov([0, 0])
    assert_rejected(replace_fields(bank, "grid_proof", prior_floor=floor), message)


def test_check_rejects_each_wrong_output_weight(guaranteed_bank):
    for knot, factor in product(range(len(guaranteed_bank.grid_proof.R)), (0.98, 1.02)):
        assert_rejected(scale_entry(guaranteed_bank, "grid_proof", "R", knot, factor))


def test_check_rejects_each_reduced_multiplier(guaranteed_bank):
    bank = guaranteed_bank
    for index in np.ndindex(bank.grid_proof.lag_gamma.shape):
        assert_rejected(scale_entry(bank, "grid_proof", "lag_gamma", index, 0.9), "from the age")
    for k in range(2):
        assert_rejected(scale_entry(bank, "certificate", "gamma_old", k, 0.999), "since the hor")
        assert_rejected(scale_entry(bank, "certificate", "gamma_w", k, 0.99), "sum of the slacks")
        reduced = scale_entry(bank, "certificate", "gamma_v", k, 0.9)
        assert_rejected(scale_entry(reduced, "horizon", "gamma", k, 0.9), "a sample of")


def test_lyapunov_inequalities_hold_between_grid_points(bank):
    """Test a period and a sample directly, for every tuple of timers."""
    horizon = bank.horizon
    values = np.linspace(*bank.scheduling.design_range[0], 23)[:, None]
    A, B, C = (interpolate_table(bank, name, values) for name in ("A", "B", "C"))
    F = np.concatenate([A, B * bank.model.disturbance_rms], axis=2)
    supply = np.diag([0.0, 0, 1, 1])
    if bank.std is None:
        supply[2:, 2:] *= bank.certificate.gamma_w * bank.model.disturbance_rms**2
        supply[:2, :2] = -bank.grid_proof.R[-1]
    for timers in map(np.array, product(*map(range, horizon.limit))):
        P_next = horizon.lyapunov(timers + 1)
        decrease = np.pad(horizon.lyapunov(timers), (0, 2)) - F.mT @ P_next @ F
        assert np.linalg.eigvalsh(decrease + supply).min() > 0
        for packet in range(2):
            H = C[:, [packet]]
            G = horizon.gamma[packet] * (1 if bank.std else timers[packet] + 1)
            P_after = horizon.lyapunov(np.where(np.arange(2) == packet, 0, timers + 1))
            assert np.linalg.eigvalsh(P_next + G * H.mT @ H - P_after).min() > 0


def test_recertify_rejects_second_model(guaranteed_bank):
    with pytest.raises(InputError, match="also cannot go with a bank that has scheduling"):
        recertify(guaranteed_bank, also=guaranteed_bank.model)
