"""Rejection of files that are damaged, edited or not banks."""

import contextlib
import shutil
import tracemalloc
from itertools import islice
from pathlib import Path
from random import Random

import h5py
import numpy as np
import pytest

from netlmi import Bank, InputError, VerificationError
from netlmi.bank.layout import ENTRIES, compute_checksum, to_content
from netlmi.bank.write import serialize_content
from netlmi.certificate import verify
from netlmi.errors import ChecksumError
from netlmi.export.c.tables import build_definitions
from netlmi.export.mode import Mode
from netlmi.runtime import Predictor
from netlmi.simulation.stress import generate_packets
from tests.bank.helpers import VERSION_1_PATH
from tests.runtime.banks import build_case_bank


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(VERSION_1_PATH, tmp_path / "bank.h5"))


def get_load_error(path):
    with pytest.raises(InputError) as exception_info:
        Bank.load(path)
    assert str(exception_info.value).startswith(f"{path}: ")
    return exception_info.value


def replace_entry(path, name, value=None, **options):
    with h5py.File(path, "r+") as file:
        del file[name]
        if options:
            file.create_dataset(name, data=value, **options)
        elif value is not None:
            file[name] = value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"plant:\n  A: [[1]]\n", "not a gain bank.*netlmi design"),
        (4, "truncated"),
        (100, "truncated"),
        (-1, "is truncated\\."),
    ],
)
def test_load_rejects_truncated_and_non_hdf5_files(path, content, message):
    path.write_bytes(content if isinstance(content, bytes) else path.read_bytes()[:content])
    with pytest.raises(InputError, match=message):
        Bank.load(path)


def test_load_rejects_missing_file_directory_and_other_hdf5(tmp_path):
    assert "No such file" in str(get_load_error(tmp_path / "a.h5"))
    assert "directory" in str(get_load_error(tmp_path))
    for format_attribute in ({}, {"format": "other"}, {"format": 3}, {"format": ["a", "b"]}):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.attrs.update(format_attribute)
        assert "not a netlmi gain bank" in str(get_load_error(tmp_path / "a.h5"))


def test_load_reports_newer_version_first(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
        file.move("gains", "something_new")
    assert "newer format version 5" in str(get_load_error(path))


def test_checksum_covers_every_entry():
    content = to_content(build_case_bank("driven"))
    for name, array in content.items():
        edited = array.copy()
        edited.flat[-1] = b"?" if ENTRIES[name].kind == "text" else edited.flat[-1] + 1
        assert compute_checksum(content | {name: edited}) != compute_checksum(content), name


def test_load_detects_one_ulp_edit(path):
    with h5py.File(path, "r+") as file:
        file["gains/values"][0, 0, 0, 0] = np.nextafter(file["gains/values"][0, 0, 0, 0], 9)
    assert isinstance(get_load_error(path), ChecksumError) and "edited" in str(get_load_error(path))


@pytest.mark.parametrize("name", ["model/A", "model/Cy", "model/rows", "gains/values"])
def test_load_names_transposed_array(path, name):
    replace_entry(path, name, to_content(Bank.load(path))[name].T)
    assert name in str(get_load_error(path)) and "transposed" in str(get_load_error(path))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("model/A", None, "model/A is missing"),
        ("gains", None, "gains is missing"),
        ("gains", [1], "gains must be a group"),
        ("model/A", h5py.Empty("f8"), "plain array"),
        ("model/A", [1.0, 2.0], "model/A has the shape"),
        ("model/A", np.eye(2, dtype=complex), "model/A has the type"),
        ("model/A", [[1, np.nan], [0, 1]], "model/A holds a number that is not finite"),
        ("model/sensors", [b"a", b"a"], "repeats a name"),
        ("model/sensors", np.array([b"a", b"\xff"]), "not UTF-8"),
        ("schedule/gaps", [2, 1], "ascend"),
        ("schedule/gaps", [0, 1], "schedule/gaps must lie in"),
        ("schedule/gaps", np.array([1, 2**63], "u8"), "out of range"),
        ("schedule/gaps", np.zeros(0, int), "schedule/gaps is empty"),
    ],
)
def test_load_rejects_malformed_entries(path, name, value, message):
    replace_entry(path, name, value)
    assert message in str(get_load_error(path)) and not isinstance(
        get_load_error(path), ChecksumError
    )


@pytest.mark.parametrize("object_path", ["/", "model", "model/A"])
def test_load_rejects_extra_attributes(path, object_path):
    with h5py.File(path, "r+") as file:
        file[object_path].attrs["note"] = "outside the checksum"
    assert "note" in str(get_load_error(path)) or "no attributes" in str(get_load_error(path))


def test_load_rejects_external_data(path, tmp_path):
    """Each external source holds the correct values, so only the storage check can reject it."""
    other_path, raw_path = shutil.copy(VERSION_1_PATH, tmp_path / "other.h5"), tmp_path / "raw"
    A = Bank.load(path).model.A
    for name in ("model/A", "gains"):
        replace_entry(path, name, h5py.ExternalLink(str(other_path), name))
        assert f"{name} is a link" in str(get_load_error(path))
        shutil.copy(VERSION_1_PATH, path)
    raw_path.touch()
    replace_entry(path, "model/A", A, external=[(str(raw_path), 0, A.nbytes)])
    assert "stored in another file" in str(get_load_error(path))
    layout = h5py.VirtualLayout(A.shape, float)
    layout[:] = h5py.VirtualSource(str(other_path), "model/A", A.shape)
    replace_entry(path, "model/A")
    with h5py.File(path, "r+") as file:
        file.create_virtual_dataset("model/A", layout)
    assert "stored in another file" in str(get_load_error(path))


def test_load_rejects_filter_plugins(path):
    replace_entry(path, "model/A", np.eye(2), compression="lzf")
    assert "filter other than gzip" in str(get_load_error(path))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("certificate/P", {"shape": (10**7, 2, 2), "dtype": float}),
        ("certificate/P", {"shape": (10**15, 2, 2), "dtype": float, "compression": "gzip"}),
        ("model/A", {"shape": (2, 2), "dtype": float, "maxshape": (None, 2), "chunks": (10**8, 2)}),
        ("spec", {"shape": (), "dtype": "S1000000000"}),
    ],
)
def test_load_rejects_huge_shapes_before_allocating(path, name, options):
    replace_entry(path, name, **options)
    tracemalloc.start()
    try:
        assert "too large" in str(get_load_error(path))
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_load_rejects_or_ignores_bit_flips(path):
    original, random, rejected_count = VERSION_1_PATH.read_bytes(), Random(0), 0
    expected = compute_checksum(to_content(Bank.load(path)))
    for _ in range(60):
        damaged = bytearray(original)
        damaged[random.randrange(len(damaged))] ^= 1 << random.randrange(8)
        path.write_bytes(damaged)
        try:
            assert compute_checksum(to_content(Bank.load(path))) == expected
        except InputError:
            rejected_count += 1
    assert rejected_count > 30


def test_corrupt_tables_with_valid_checksum_are_rejected_or_safe(path):
    content, random, rejected_count = to_content(Bank.load(path)), Random(0), 0
    tables = [name for name in content if ENTRIES[name].kind in ("integer", "flag")]
    for name in tables * 4:
        edited = content[name].copy()
        values = [0, 1, 2] if edited.dtype == np.uint8 else [-2, -1, 0, 1, 2, 3, 10**9, 2**62]
        edited.flat[random.randrange(edited.size)] = random.choice(values)
        path.write_bytes(serialize_content(content | {name: edited}))
        try:
            bank = Bank.load(path)
        except InputError:
            rejected_count += 1
            continue
        build_definitions(bank, Mode())
        with contextlib.suppress(VerificationError, InputError):
            verify(bank)
        predictor = Predictor(bank)
        for packets in islice(generate_packets(bank, random, 0.3), 100):
            assert np.isfinite(predictor.step(packets)).all()
    assert 0 < rejected_count < len(tables) * 4
