"""Tests of `export_c` and of the export command."""

import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from netlmi import Bank, InputError, VerificationError
from netlmi.certificate import verify
from netlmi.core.formatting import format_upper_bound
from netlmi.export import api, export_c
from netlmi.runtime import Predictor
from tests.export.helpers import VERSION1_BANK_PATH, run_selftest
from tests.runtime.c_predictor import CC, EXTRA_WARNING_FLAGS, STRICT_FLAGS


@pytest.fixture(scope="module")
def bank():
    return Bank.load(VERSION1_BANK_PATH)


def read_directory(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir()}


def replace_gains(bank, values):
    return bank.replace_parts(gains=dataclasses.replace(bank.gains, values=values))


def test_two_exports_link_into_one_program(run_cli, bank):
    first = json.loads(run_cli("export", VERSION1_BANK_PATH, "-o", "a b", "--json").stdout)
    assert (first["prefix"], first["rms"], first["guaranteed"]) == ("version1", bank.rms, True)
    assert first["table_bytes"] > first["gain_bytes"] == bank.gains.values.nbytes
    second = run_cli("export", VERSION1_BANK_PATH, "-o", "a b", "--float32", "--prefix", "small")
    assert "rechecked on the rounded gains" in second.stdout and "make -C 'a b'" in second.stdout
    before, result = read_directory("a b"), run_selftest("a b")
    assert result.returncode == 0 and result.stdout.count("periods agree") == 2
    assert " ".join(STRICT_FLAGS) in result.stdout and read_directory("a b") == before

    Path("a b/main.c").write_text("""
        #include "small.h"
        #include "version1.h"
        static small_predictor a;
        static version1_predictor b;
        int main(void) { return small_step(&a, 0, 0, 0, 0) || version1_step(&b, 0, 0, 0, 0); }
    """)
    build = [
        *CC,
        *STRICT_FLAGS,
        *EXTRA_WARNING_FLAGS,
        "main.c",
        "small.c",
        "version1.c",
        "-o",
        "main",
    ]
    subprocess.run(build, cwd="a b", check=True)
    assert subprocess.run(["a b/main"]).returncode == 0


def test_documented_program_matches_python(project_root, tmp_path):
    bank = Bank.load(project_root / "gainbanks" / "example1.h5")
    export_c(bank, tmp_path)
    page = (project_root / "docs" / "c-export.md").read_text("utf-8")
    (tmp_path / "main.c").write_text(re.search("```c\n(.*?)```", page, re.S)[1], "utf-8")
    subprocess.run(
        [*CC, *STRICT_FLAGS, "main.c", "example1.c", "-o", "main"], cwd=tmp_path, check=True
    )
    predictor = Predictor(bank)
    for t in range(1, 21):
        y = predictor.step([("y", 0.4, 2), ("u", 1.0, 2)] * (t % 5 == 0))
    assert float(subprocess.check_output([tmp_path / "main"])) == pytest.approx(y[0], rel=1e-10)
    assert "no bound" in (tmp_path / "example1.h").read_text()


def test_export_is_reproducible_across_processes(bank, tmp_path):
    export_c(bank, tmp_path / "here")
    arguments = [
        sys.executable,
        "-m",
        "netlmi",
        "export",
        VERSION1_BANK_PATH,
        "-o",
        tmp_path / "there",
    ]
    subprocess.run(arguments, check=True, env=os.environ | {"PYTHONHASHSEED": "1"})
    assert read_directory(tmp_path / "here") == read_directory(tmp_path / "there")


@pytest.mark.parametrize("name", ["Makefile", "version1.c", "version1_selftest.c"])
def test_export_replaces_only_generated_files(run_cli, bank, name):
    export_c(bank, "out", float32=True)
    Path("out/notes.txt").write_text("mine")
    assert run_cli("export", VERSION1_BANK_PATH, "-o", "out").exit_code == 0
    assert (
        b"typedef double" in read_directory("out")["version1.h"] and len(read_directory("out")) == 5
    )
    Path("out", name).write_text("mine")
    before = read_directory("out")
    result = run_cli("export", VERSION1_BANK_PATH, "-o", "out", "--float32")
    assert result.exit_code == 2 and name in result.stderr and read_directory("out") == before


def test_export_rejects_shadowing_makefile(bank, tmp_path):
    (tmp_path / "GNUmakefile").write_text("mine")
    with pytest.raises(InputError, match="GNUmakefile"):
        export_c(bank, tmp_path)


def test_export_rejects_invalid_certificate(run_cli, bank):
    replace_gains(bank, bank.gains.values * 2).save("wrong.h5")
    result = run_cli("export", "wrong.h5", "-o", "out")
    assert result.exit_code == 1 and "certificate fails" in result.stderr
    assert not Path("out").exists()


def parse_stored_gains(source):
    table = re.search(r" gains\[.*? = (.*?);", source, re.S)[1]
    literals = re.findall(r"[^\s{},]+", table)
    return np.array(
        [
            float.fromhex(literal.removesuffix("f")) if "p" in literal else float(literal)
            for literal in literals
        ]
    )


@pytest.mark.parametrize("float32", [False, True])
def test_exported_gains_equal_verified_gains(bank, tmp_path, monkeypatch, float32):
    verified_banks = []
    monkeypatch.setattr(api, "verify", lambda bank: verified_banks.append(bank) or verify(bank))
    recertify = api.recertify
    monkeypatch.setattr(
        api,
        "recertify",
        lambda bank, also: verified_banks.append(recertify(bank, also=also)) or verified_banks[-1],
    )
    export = export_c(bank, tmp_path, float32=float32)
    c_gains = parse_stored_gains((tmp_path / "version1.c").read_text())
    assert (
        c_gains.tolist() == verified_banks[-1].gains.values.transpose(0, 3, 1, 2).ravel().tolist()
    )
    assert (c_gains == c_gains.astype(np.float32)).all() == float32
    assert verify(verified_banks[-1]).rms == pytest.approx(export.rms, rel=1e-12)
    assert f"at most {format_upper_bound(export.rms)}" in (tmp_path / "version1.h").read_text()


def test_large_rounding_raises_bound_or_is_rejected(bank, tmp_path, monkeypatch):
    """float32 barely changes these gains, so larger errors are injected."""
    monkeypatch.setattr(
        api, "round_to_precision", lambda values, real: (values * 1.001).astype(real)
    )
    assert bank.rms < export_c(bank, tmp_path / "a", float32=True).rms < 1.1 * bank.rms
    monkeypatch.setattr(api, "round_to_precision", lambda values, real: (values * 9).astype(real))
    with pytest.raises(VerificationError, match=r"rounded to float32.*double precision"):
        export_c(bank, tmp_path / "b", float32=True)
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize(
    ("original", "mutated"),
    [
        ("innovation, gain, x", "innovation * 1.0000001, gain, x"),
        ("weight -= compute_lag_weight", "weight += compute_lag_weight"),
        ("delay < slot->delay", "delay <= slot->delay"),
        ("COUNT(i, held)", "COUNT(i, future)"),
        ("readings[k] != reading", "readings[k] != -reading"),
        ("gap >= deadline", "gap > deadline"),
    ],
)
def test_selftest_detects_mutation(bank, tmp_path, original, mutated):
    source = export_c(bank, tmp_path).files[1]
    assert original in source.read_text()
    source.write_text(source.read_text().replace(original, mutated))
    result = run_selftest(tmp_path, "CFLAGS=-O0")
    assert result.returncode != 0 and "FAILED" in result.stdout


def test_export_rejects_path_as_bank(tmp_path):
    with pytest.raises(InputError, match="must be a Bank, not a str"):
        export_c("bank.h5", tmp_path)
