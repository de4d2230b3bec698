"""Banks that commit ea522a2 wrote, with the bounds and the estimates that it computed."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import netlmi
from netlmi import Bank, VerificationError, verify
from netlmi.bank.guarantee import describe_guarantee
from netlmi.runtime import Predictor
from netlmi.spec import parse_spec
from tests.bank.helpers import assert_deep_equal

DIRECTORY = Path(__file__).with_name("format1")
EXPECTED = json.loads((DIRECTORY / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_bank_verifies_runs_and_round_trips(name, tmp_path):
    bank = Bank.load(DIRECTORY / f"{name}.h5")
    assert verify(bank).rms == pytest.approx(EXPECTED[name]["rms"], rel=1e-12)
    assert (bank.std, bank.settling_periods, bank.certificate.solver) == (None, None, "clarabel")
    predictor, min_delays = (
        Predictor(bank, strict=True),
        bank.schedule.delays.argmax(axis=1).tolist(),
    )
    for t in range(1, 61):
        packets = [
            (sensor, np.sin(t + i), min_delays[i]) for i, sensor in enumerate(bank.model.sensors)
        ]
        y = predictor.step(packets if t % 2 == 0 else ())
    np.testing.assert_allclose(y, EXPECTED[name]["last_output"], rtol=1e-12)
    bank.save(tmp_path / "again.h5")
    assert_deep_equal(Bank.load(tmp_path / "again.h5"), bank)


def test_stored_bank_keeps_gap_noise_weight(design_bank):
    old_bank, new_bank = (
        Bank.load(DIRECTORY / "vehicle.h5"),
        design_bank("vehicle", structure="backcast"),
    )
    assert "previous sample" in describe_guarantee(
        new_bank
    ) and "previous sample" not in describe_guarantee(old_bank)
    assert netlmi.worst_case(old_bank, tries=50).rms < old_bank.rms
    with pytest.raises(VerificationError):
        verify(
            new_bank.replace_parts(certificate=replace(new_bank.certificate, noise_weight="gap"))
        )


def test_stored_spec_reproduces_design():
    bank = Bank.load(DIRECTORY / "tracker-line.h5")
    redesigned = netlmi.design(parse_spec(bank.spec))
    assert redesigned.rms == pytest.approx(bank.rms, rel=0.005)
