"""Banks that commit b4b730f wrote, with the bounds and the estimates that it computed."""

import json

import h5py
import numpy as np
import pytest

from netlmi import Bank, verify
from netlmi.spec import parse_spec
from tests.bank.format3.record import DIRECTORY, PERIOD_COUNT
from tests.bank.recording import compute_estimates

EXPECTED = json.loads((DIRECTORY / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_bank_verifies_and_reproduces_its_estimates(name):
    bank, expected = Bank.load(DIRECTORY / f"{name}.h5"), EXPECTED[name]
    verify(bank)
    assert (bank.std or bank.rms) == expected["bound"]
    assert tuple(sensor.name for sensor in parse_spec(bank.spec).sensors) == bank.model.sensors
    np.testing.assert_allclose(
        compute_estimates(bank, PERIOD_COUNT), expected["estimates"], rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "path"),
    [("drone", "horizon/P"), ("every-feature", "frame/valid"), ("spring", "tolerances/ranges")],
)
def test_fixture_has_the_entries_of_version_3(name, path):
    with h5py.File(DIRECTORY / f"{name}.h5") as file:
        assert file.attrs["format_version"] == 3
        assert path in file
