"""Round trips of banks through HDF5 files."""

import dataclasses
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from netlmi import Bank, InputError
from netlmi.bank.layout import ENTRIES, HEADER, select_entries
from netlmi.certificate import verify
from netlmi.runtime import Predictor
from tests.bank.helpers import VERSION_1_PATH, assert_deep_equal
from tests.runtime.banks import BANK_CASES, build_case_bank


def run_python(code, *arguments, **options):
    return subprocess.run(
        [sys.executable, "-B", "-c", code, *arguments], capture_output=True, text=True, **options
    )


def extract_code_block(page, heading):
    return re.search(rf"{heading}\n.*?```python\n(.*?)```", page.read_text("utf-8"), re.S)[1]


@pytest.mark.skipif(not shutil.which("h5repack"), reason="needs the HDF5 tools")
@pytest.mark.parametrize("name", BANK_CASES)
def test_load_after_h5repack(name, tmp_path):
    build_case_bank(name).save(tmp_path / "a.h5")
    subprocess.run(["h5repack", "-f", "GZIP=6", "a.h5", "b.h5"], cwd=tmp_path, check=True)
    assert_deep_equal(Bank.load(tmp_path / "b.h5"), build_case_bank(name))


@pytest.mark.parametrize("name", BANK_CASES)
def test_save_and_load_round_trip(name, tmp_path):
    build_case_bank(name).save(tmp_path / "a.h5")
    assert_deep_equal(Bank.load(tmp_path / "a.h5"), build_case_bank(name))


def test_save_preserves_unicode_and_is_deterministic(tmp_path):
    bank = build_case_bank("ramp")
    model = dataclasses.replace(bank.model, sensors=("θ°", " 温度\n"), states=("", "x"), period=0.1)
    bank = dataclasses.replace(bank, name="é" * 40_000, model=model, spec="[1.5]" * 50_000)
    bank.save(tmp_path / "ü.h5")
    loaded = Bank.load(tmp_path / "ü.h5")
    assert_deep_equal(loaded, bank)
    loaded.save(tmp_path / "b.h5")
    assert (tmp_path / "ü.h5").read_bytes() == (tmp_path / "b.h5").read_bytes()


def test_file_has_only_plain_types_and_no_timestamps():
    with h5py.File(VERSION_1_PATH) as file:
        objects = [file["/"]]
        file.visititems(lambda _, hdf5_object: objects.append(hdf5_object))
        types = [
            hdf5_object.attrs.get_id(name).get_type()
            for hdf5_object in objects
            for name in hdf5_object.attrs
        ]
        types += [
            hdf5_object.id.get_type()
            for hdf5_object in objects
            if isinstance(hdf5_object, h5py.Dataset)
        ]
        assert {t.get_class() for t in types} == {h5py.h5t.INTEGER, h5py.h5t.FLOAT, h5py.h5t.STRING}
        assert not any(h5py.h5g.get_objinfo(hdf5_object.id).mtime for hdf5_object in objects)


def test_version_1_bank_verifies_and_runs():
    bank = Bank.load(VERSION_1_PATH)
    assert verify(bank).rms == pytest.approx(bank.rms)
    assert (bank.model.sensors, bank.model.inputs) == (("odometry", "gps"), ("thrust",))
    predictor = Predictor(bank)
    for t in range(1, 201):  # from 5 m and at rest, with a thrust of 1 m/s²
        gps = [("gps", 5 + (0.1 * (t - 2)) ** 2 / 2, 2)] * (t % 3 == 0)
        y = predictor.step([("odometry", 0.1 * t, 0), *gps], [1])
    assert predictor.certified and y[0] == pytest.approx(205, abs=0.1)


def test_documented_layout_lists_every_entry(project_root):
    page = (project_root / "docs" / "bank-format.md").read_text("utf-8")
    for path, entry in (HEADER | ENTRIES).items():
        shape = "attribute" if entry.attribute else f"({', '.join(entry.axes)})"
        assert f"| `{path}` | {entry.kind} | {shape} |" in page


def test_documented_deployment_needs_only_numpy_and_h5py(project_root, tmp_path):
    """A copy of the package runs the example where no other library can be imported."""
    shutil.copytree(project_root / "netlmi", tmp_path / "netlmi")
    (tmp_path / "gainbanks").mkdir()
    shutil.copy(project_root / "gainbanks" / "example1.h5", tmp_path / "gainbanks")
    allowlist_code = """
import sys
class ImportAllowlist:
    def find_spec(name, *_):
        top = name.partition(".")[0]
        if top not in {"netlmi", "numpy", "h5py", *sys.stdlib_module_names} and top[0] != "_":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, ImportAllowlist)
"""
    example = extract_code_block(
        project_root / "docs" / "install.md", "## Deploying with numpy and h5py alone"
    )
    result = run_python(
        f"{allowlist_code}\n{example}\nprint(sys.modules['netlmi'].__file__)", cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert "True" in result.stdout and str(tmp_path) in result.stdout


def test_documented_reader_matches_predictor(project_root, monkeypatch):
    monkeypatch.chdir(project_root)
    namespace = {}
    exec(
        extract_code_block(
            project_root / "docs" / "bank-format.md", "## Reading a bank without netlmi"
        ),
        namespace,
    )
    predictor = Predictor.load("gainbanks/example1.h5", initial=[1, 2, 3])
    predictor.step()
    predictor.step()
    np.testing.assert_allclose(namespace["y"], predictor.step([("y", 0.4, 2), ("u", 1.0, 2)]))


def test_save_rejects_malformed_bank(tmp_path):
    bank = build_case_bank("ramp")
    invalid_gains = dataclasses.replace(bank.gains, values=bank.gains.values * np.nan)
    with pytest.raises(InputError, match=r"gains/values .* not finite"):
        bank.replace_parts(gains=invalid_gains).save(tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("killed", [False, True])
def test_interrupted_save_preserves_existing_file(tmp_path, killed):
    """A write beyond RLIMIT_FSIZE fails with an error, or kills the process by SIGXFSZ."""
    path = tmp_path / "a.h5"
    build_case_bank("ramp").save(path)
    old = path.read_bytes()
    code = f"""
import resource, signal, sys
from netlmi import Bank
bank = Bank.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
bank.save(sys.argv[2])
"""
    result = run_python(code, VERSION_1_PATH, path)
    assert path.read_bytes() == old
    if killed:
        assert result.returncode == -signal.SIGXFSZ
    else:
        assert f"File too large: '{path}'" in result.stderr
        assert list(tmp_path.iterdir()) == [path]


def test_load_from_read_only_directory(tmp_path):
    path = Path(shutil.copy(VERSION_1_PATH, tmp_path))
    path.chmod(0o444)
    tmp_path.chmod(0o555)
    before = path.stat().st_mtime_ns, tmp_path.stat().st_mtime_ns
    try:
        assert Bank.load(path).name == "version1"
    finally:
        tmp_path.chmod(0o755)
    assert (path.stat().st_mtime_ns, tmp_path.stat().st_mtime_ns) == before


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_load_while_open_in_another_process(tmp_path, mode):
    path = shutil.copy(VERSION_1_PATH, tmp_path)
    with h5py.File(path, mode):
        result = run_python("import sys, netlmi; print(netlmi.Bank.load(sys.argv[1]).name)", path)
    assert result.stdout == "version1\n", result.stderr


def test_load_closes_all_handles(tmp_path):
    def count_handles():
        return len(os.listdir("/dev/fd")), len(h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE))  # noqa: PTH208

    (tmp_path / "cut.h5").write_bytes(VERSION_1_PATH.read_bytes()[:5000])
    before = count_handles()
    predictor = Predictor.load(VERSION_1_PATH)
    with pytest.raises(InputError) as exception_info:
        Bank.load(tmp_path / "cut.h5")
    assert count_handles() == before
    assert predictor.certified and exception_info.value


def test_load_accepts_equivalent_hdf5_encodings(tmp_path):
    """The copy is compressed and big-endian, with variable-length text and array attributes."""
    with (
        h5py.File(VERSION_1_PATH) as old,
        h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as new,
    ):
        for path, entry in (HEADER | select_entries(1, ())).items():
            group_path, _, name = f"/{path}".rpartition("/")
            group = new.require_group(group_path or "/")
            if entry.attribute:
                value = old[group_path or "/"].attrs[name]
                is_text = entry.kind == "text"
                encodings = (
                    [bytes(value), value.decode(), np.array([value])] if is_text else [[value]]
                )
                group.attrs[name] = encodings[len(path) % len(encodings)]
            elif entry.kind == "text":
                group.create_dataset(name, data=old[path].asstr()[()], dtype=h5py.string_dtype())
            else:
                dtype = {"float": ">f8", "integer": ">i4", "flag": bool}[entry.kind]
                group.create_dataset(name, data=old[path][()].astype(dtype), compression="gzip")
    assert_deep_equal(Bank.load(tmp_path / "a.h5"), Bank.load(VERSION_1_PATH))
