"""Banks that commit 9f12e7a wrote, with the bounds and the estimates that it computed."""

import json

import h5py
import numpy as np
import pytest

from netlmi import Bank, verify
from netlmi.spec import dump_spec, parse_spec
from tests.bank.format2.record import DIRECTORY, compute_estimates

EXPECTED = json.loads((DIRECTORY / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_bank_verifies_and_reproduces_estimates(name):
    bank, expected = Bank.load(DIRECTORY / f"{name}.h5"), EXPECTED[name]
    verdict = verify(bank)
    assert verdict.rms == pytest.approx(expected["rms"], rel=1e-12)
    assert bank.std == expected["std"]
    assert bank.settling_periods == expected["settling_periods"]
    np.testing.assert_allclose(compute_estimates(bank), expected["stored"], rtol=1e-9)
    if bank.std is not None:
        online = compute_estimates(bank, online=True, initial_covariance=1.0)
        np.testing.assert_allclose(online, expected["online"], rtol=1e-9)


@pytest.mark.parametrize("name", EXPECTED)
def test_save_upgrades_format_and_preserves_estimates(name, tmp_path):
    bank = Bank.load(DIRECTORY / f"{name}.h5")
    bank.save(tmp_path / "again.h5")
    with h5py.File(tmp_path / "again.h5") as file:
        assert file.attrs["format_version"] == 3
    reloaded = Bank.load(tmp_path / "again.h5")
    assert verify(reloaded).rms == verify(bank).rms
    np.testing.assert_array_equal(compute_estimates(reloaded), compute_estimates(bank))
    assert dump_spec(parse_spec(bank.spec)) == bank.spec


def test_fixtures_have_version_2_parts():
    turntable = Bank.load(DIRECTORY / "turntable-variance.h5")
    assert len(turntable.schedule.ages) > 1 and turntable.frame.turn.any() and turntable.settling
    assert turntable.model.bias_rms == pytest.approx([0, 0, 0.03])
    assert not turntable.frame.drops_readings
    platoon = Bank.load(DIRECTORY / "platoon-variance.h5")
    assert platoon.quotient and platoon.frame is None
