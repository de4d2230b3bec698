"""Tests of the C export's modes: online filter, gate, offsets, and the released header's API."""

import json
import shutil
import subprocess
from functools import cache
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from netlmi import Bank, build_spec, design
from netlmi.export import export_c
from tests.export.helpers import (
    VERSION1_BANK_PATH,
    assert_selftest_passes,
    run_selftest,
    write_unverified_export,
)
from tests.runtime.banks import BANK_CASES, build_case_bank
from tests.runtime.c_predictor import CC, EXTRA_WARNING_FLAGS, STRICT_FLAGS
from tests.runtime.plants import design_variance_cart

WARNING_CFLAGS = "CFLAGS=-O0 " + " ".join(EXTRA_WARNING_FLAGS)
MODES = [{}, {"gate": 4}, {"online": True}, {"online": True, "gate": 4}]


def assert_long_selftest_passes(directory, variable=WARNING_CFLAGS):
    assert_selftest_passes(directory, variable, min_periods=301)


@pytest.fixture(scope="module")
def unobservable_bank(load_case_spec):
    return design(load_case_spec("hidden-mode-not-in-output"), criterion="variance")


@cache
def design_cart_with_offsets():
    return design_variance_cart(
        {"offset": 21, "angle": "degrees", "delays": "2..3"},
        outputs={"C": [1, 0], "offset": -5},
        stochastic={"initial_mean": [3, 1]},
    )


@pytest.mark.parametrize(("name", "real"), list(zip(BANK_CASES, cycle([np.float32, np.float64]))))
@pytest.mark.slow
def test_online_filter_passes_selftest(name, real, tmp_path):
    write_unverified_export(build_case_bank(name), tmp_path, real=real, online=True, gate=3)
    assert_long_selftest_passes(tmp_path)


@pytest.mark.parametrize("float32", [False, True])
@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.slow
def test_selftest_passes_with_offsets_and_angle(mode, float32, tmp_path):
    export_c(design_cart_with_offsets(), tmp_path, float32=float32, **mode)
    assert_long_selftest_passes(tmp_path)
    if shutil.which("tcc"):
        assert_long_selftest_passes(tmp_path, "CC=tcc")


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_selftest_passes_with_unobservable_mode(unobservable_bank, mode, tmp_path):
    export_c(unobservable_bank, tmp_path, **mode)
    assert_long_selftest_passes(tmp_path)


@pytest.mark.parametrize("online", [False, True])
def test_gated_estimator_is_freestanding_under_fast_math(online, tmp_path):
    export_c(design_cart_with_offsets(), tmp_path, prefix="est", online=online, gate=4)
    flags = [*STRICT_FLAGS, "-O2", "-ffast-math", "-ffreestanding", "-fno-stack-protector"]
    subprocess.run([*CC, *flags, "-c", "est.c"], cwd=tmp_path, check=True)
    undefined_symbols = subprocess.check_output(["nm", "-u", "est.o"], cwd=tmp_path, text=True)
    assert {symbol.lstrip("_") for symbol in undefined_symbols.split()} <= {
        "U",
        "memset",
        "memcpy",
        "memmove",
    }
    subprocess.run([*CC, "est.o", "est_selftest.c", "-o", "test"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "test"]).returncode == 0


def test_sources_contain_no_infinity_or_nan(tmp_path):
    for file in export_c(Bank.load(VERSION1_BANK_PATH), tmp_path).files:
        assert "INFINITY" not in file.read_text() and "NAN" not in file.read_text()


@pytest.mark.parametrize(
    ("online", "original", "mutated"),
    [
        (False, "reading - offsets[sensor] :", "reading + offsets[sensor] :"),
        (False, "y[k] += output_offsets[k]", "y[k] -= output_offsets[k]"),
        (False, "truncated - 1 : truncated", "truncated : truncated"),
        (False, "= magnitude > limit", "= magnitude > 100 * limit"),
        (False, "[sensor] == MAX_OUTLIERS;", "[sensor] == 1;"),
        (False, "(anchor - delay) - fraction", "(anchor - delay) + fraction"),
        (False, "total > CUSUM_THRESHOLD", "total > -CUSUM_THRESHOLD"),
        (False, "initial_state, false, false", "bias_rms, false, false"),
        (True, "[sensor] == MAX_OUTLIERS;", "[sensor] == MAX_OUTLIERS - 1;"),
        (True, "measured->jump * measured->jump", "measured->jump / 1000"),
        (True, "= noise * noise + rounding", "= noise + rounding"),
        (True, "*= previous * inverse", "*= 1.001 * previous * inverse"),
        (True, "variances[k] > variance_bounds", "variances[k] < variance_bounds"),
    ],
)
@pytest.mark.slow
def test_selftest_detects_mutation_in_each_feature(tmp_path, online, original, mutated):
    source = export_c(design_cart_with_offsets(), tmp_path, online=online, gate=4).files[1]
    assert original in source.read_text()
    source.write_text(source.read_text().replace(original, mutated))
    assert "FAILED" in run_selftest(tmp_path, "CFLAGS=-O0").stdout


@pytest.mark.parametrize("mode", [{}, {"online": True, "gate": 5}], ids=str)
def test_first_released_api_builds_and_runs(tmp_path, mode):
    export_c(Bank.load(VERSION1_BANK_PATH), tmp_path, **mode)
    program = Path(__file__).with_name("released.c")
    build = [*CC, *STRICT_FLAGS, "-I.", program, "version1.c", "-o", "main"]
    subprocess.run(build, cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0


def test_online_export_reports_only_std_bound(run_cli):
    guaranteed_json = json.loads(
        run_cli("export", VERSION1_BANK_PATH, "-o", "a", "--online", "--json").stdout
    )
    assert not guaranteed_json["guaranteed"]
    assert "This estimator has no bound" in Path("a/version1.h").read_text()
    design_variance_cart().save("cart.h5")
    result = run_cli("export", "cart.h5", "-o", "b", "--online", "--gate", 5, "--prefix", "c1")
    assert "std" in result.stdout and "rms" not in result.stdout
    assert "c1_step_with_noise" in Path("b/c1.h").read_text()


def test_selftest_passes_for_guaranteed_bank_with_gate(tmp_path):
    export_c(Bank.load(VERSION1_BANK_PATH), tmp_path, gate=5)
    assert_long_selftest_passes(tmp_path)


def test_spec_initial_error_enables_error_bound(tmp_path):
    spec = build_spec(
        plant={"A": 0.9, "disturbance_rms": 1, "initial_error": 2},
        sensors={"y": {"C": 1, "noise_rms": 0.1, "delays": "0..2"}},
        network={"gaps": "1..3"},
    )
    header = export_c(design(spec), tmp_path, prefix="est").files[0]
    assert "#define EST_CONFIG_HAS_ERROR_BOUND 1" in header.read_text()
    assert_long_selftest_passes(tmp_path)


def test_mismatched_header_fails_to_compile(tmp_path):
    bank = Bank.load(VERSION1_BANK_PATH)
    first, second = (export_c(bank, tmp_path / str(gate), gate=gate).files for gate in (4, 5))
    shutil.copy(second[0], first[0])
    result = run_selftest(first[0].parent)
    assert result.returncode != 0 and "different exports" in result.stderr
