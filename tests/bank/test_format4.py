"""Stored banks of format version 4, and the validation of the groups that it introduced."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from netlmi import Bank, verify
from netlmi.bank.layout import to_content
from netlmi.bank.write import serialize_content
from netlmi.errors import InputError
from tests.bank.format4.record import DIRECTORY, PERIOD_COUNT
from tests.bank.recording import compute_estimates

EXPECTED = json.loads((DIRECTORY / "expected.json").read_text("utf-8"))


def read_version(path):
    with h5py.File(path) as file:
        return file.attrs["format_version"]


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_bank_verifies_and_reproduces_its_estimates(name):
    bank, expected = Bank.load(DIRECTORY / f"{name}.h5"), EXPECTED[name]
    verify(bank)
    assert bank.objective == expected["bound"]
    np.testing.assert_allclose(
        compute_estimates(bank, PERIOD_COUNT), expected["estimates"], rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_save_preserves_every_entry(name, tmp_path):
    bank = Bank.load(DIRECTORY / f"{name}.h5")
    bank.save(tmp_path / "copy.h5")
    assert read_version(tmp_path / "copy.h5") == read_version(DIRECTORY / f"{name}.h5") == 4
    np.testing.assert_equal(to_content(Bank.load(tmp_path / "copy.h5")), to_content(bank))


def test_save_writes_version_3_without_the_new_groups(tmp_path):
    replace(Bank.load(DIRECTORY / "on-change.h5"), deadbands=None).save(tmp_path / "plain.h5")
    assert read_version(tmp_path / "plain.h5") == 3


@pytest.mark.parametrize(
    ("name", "path", "edit", "message"),
    [
        ("tanks-variance", "scheduling/knots", np.flip, "knots must ascend"),
        ("tanks-variance", "scheduling/knot_counts", lambda x: x - 1, "knot_counts must be"),
        ("tanks-variance", "scheduling/design_range", lambda x: x * 0.999, "two knots"),
        ("tanks-variance", "scheduling/design_range", np.fliplr, "two knots"),
        ("tanks-variance", "scheduling/C", lambda x: x[1:], "does not fit"),
        ("tanks-variance", "scheduling/A", lambda x: x * np.nan, "not finite"),
        ("tanks-variance", "scheduling/interpolation_error", np.negative, "is negative"),
        ("tanks-guaranteed", "grid_proof/ages", lambda x: 2 * x, "from 0 to horizon/delay"),
        ("tanks-guaranteed", "grid_proof/lag_gamma", lambda x: x[1:], "two adjacent ages"),
        ("on-change", "deadbands/width", lambda x: x - 1, "width is negative"),
        ("on-change", "deadbands/interval", np.zeros_like, "must be 0 where"),
        ("on-change", "deadbands/heartbeat", np.zeros_like, "at least deadbands/interval"),
    ],
)
def test_load_rejects_malformed_entry(name, path, edit, message, tmp_path):
    content = to_content(Bank.load(DIRECTORY / f"{name}.h5"))
    content[path] = np.asarray(edit(content[path]))
    (tmp_path / "bad.h5").write_bytes(serialize_content(content))
    with pytest.raises(InputError, match=message):
        Bank.load(tmp_path / "bad.h5")


@pytest.mark.parametrize("group", ["scheduling", "grid_proof"])
def test_save_rejects_table_or_proof_alone(group, tmp_path):
    bank = Bank.load(DIRECTORY / "tanks-variance.h5").replace_parts(**{group: None})
    with pytest.raises(InputError, match="grid_proof must go with the group scheduling"):
        bank.save(tmp_path / "bad.h5")
