"""Tests of the generated C's tables, literals and identifiers."""

import dataclasses
import shutil
import subprocess

import numpy as np
import pytest

from netlmi import InputError, build_spec
from netlmi.export.c.literals import Table, format_literal, narrow_integers, round_to_precision
from netlmi.export.c.names import choose_prefix, to_identifiers
from netlmi.export.c.render import generate_sources
from netlmi.export.c.tables import build_definitions
from netlmi.export.mode import Mode
from netlmi.export.selftest.runs import record_runs
from tests.export.helpers import assert_selftest_passes, write_unverified_export
from tests.runtime.banks import BANK_CASES, build_case_bank, build_random_bank
from tests.runtime.c_predictor import CC, STRICT_FLAGS


@pytest.mark.parametrize("name", ["scalar", "driven", "limited_line"])
@pytest.mark.slow
def test_single_precision_passes_selftest(name, tmp_path):
    write_unverified_export(build_case_bank(name), tmp_path, real=np.float32)
    assert_selftest_passes(tmp_path, "CFLAGS=-O2 -Wdouble-promotion")


def test_estimator_is_freestanding_under_fast_math(tmp_path):
    write_unverified_export(build_case_bank("limited"), tmp_path)
    flags = [*STRICT_FLAGS, "-O2", "-ffast-math", "-ffreestanding", "-fno-stack-protector"]
    subprocess.run([*CC, *flags, "-c", "est.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "-g", "est.o"], cwd=tmp_path, text=True)
    names = {line.split()[-1].lstrip("_") for line in symbols.splitlines()}
    names -= {"memset", "memcpy"}  # which any compiler may call
    assert names == {"est_reset", "est_step", "est_step_exact", "est_forecast"} | {
        "est_step_with_noise",
        "est_set_state",
        "est_set_initial_inputs",
        "est_set_present_input",
    }
    subprocess.run([*CC, "est.o", "est_selftest.c", "-o", "test"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "test"]).returncode == 0


def test_names_cannot_inject_code(tmp_path):
    bank = build_case_bank("driven")
    model = dataclasses.replace(
        bank.model,
        sensors=("*/ #error injected /*", "a-b", "a b", "A_B_2"),
        states=("??/", "x\\\n#error injected", "温度", "{{ 7 * 7 }}"),
        inputs=("int", "NULL"),
        outputs=('%s"', "", "é" * 300),
    )
    bank = dataclasses.replace(bank, name="1*/\n#error $(injected)\\", model=model)
    prefix = choose_prefix(bank.name, None)
    write_unverified_export(bank, tmp_path, prefix)
    assert_selftest_passes(tmp_path, "CFLAGS=-O0")
    if shutil.which("c++"):
        header = ["c++", "-fsyntax-only", "-Wall", "-Werror", "-xc++", tmp_path / f"{prefix}.h"]
        subprocess.run(header, check=True)


def test_identifiers_are_readable_and_unique():
    names = ["θ-dot", "Höhe", "Straße", "温", "a b", "a-b", "a_b_2", "?"]
    expected = ["THETA_DOT", "HOHE", "STRASSE", "U6E29", "A_B", "A_B_3", "A_B_2", "7"]
    assert to_identifiers(names) == expected


@pytest.mark.parametrize(
    ("name", "prefix"),
    [
        ("Quadruple-Tank", "quadruple_tank"),
        ("3 masses", "estimator_3_masses"),
        ("x", "x_estimator"),
        ("math", "math_estimator"),
        ("../..", "estimator"),
    ],
)
def test_choose_prefix_derives_default_from_name(name, prefix):
    assert choose_prefix(name, None) == prefix


@pytest.mark.parametrize("prefix", ["", "../a", "1a", "A", "a\n", "stdint", "a_selftest"])
def test_choose_prefix_rejects_invalid_prefix(prefix):
    with pytest.raises(InputError, match="prefix"):
        choose_prefix("name", prefix)


def test_format_literal_is_exact():
    bits = np.random.default_rng(0).integers(0, 2**63 - 2**52, 500)
    for value in [*bits.view(float).tolist(), -0.1, 5e-324, 0.5, 2.0**15, 2.0**60]:
        assert float.fromhex(format_literal(value)) == value
    assert (format_literal(-3.0), format_literal(0.75, "f")) == ("-3", "0x1.8p-1f")


def test_narrow_integers_selects_smallest_type():
    types = [
        Table(narrow_integers([-1, maximum])).ctype for maximum in (127, 128, 32767, 32768, 2**31)
    ]
    assert types == ["int8_t", "int16_t", "int16_t", "int32_t", "int64_t"]


def test_round_to_precision_rejects_overflow():
    with pytest.raises(InputError, match="too large for float32"):
        round_to_precision([1e39], np.float32)


def test_polynomial_tables_grow_by_one_byte_per_gap():
    def count_table_bytes(gaps):
        spec = build_spec(BANK_CASES["driven"][0] | {"network": {"gaps": gaps}})
        definitions = build_definitions(build_random_bank(spec, "quadratic"), Mode())
        assert definitions.tables["gains"].values.size == 6 * 4 * 4
        return definitions.count_bytes()

    assert count_table_bytes("1..50") - count_table_bytes("1..2") == 48


def test_cases_cover_every_table_layout():
    macros = [build_definitions(build_case_bank(name), Mode()).macros for name in BANK_CASES]
    assert {case_macros["SET_STORAGE"] for case_macros in macros} == {
        "CONSTANT",
        "BY_MOVE",
        "BY_EDGE",
        "IDENTITY",
    }
    for flag in ("HAS_NODES", "HAS_LAG_TERMS", "HAS_EARLY_DELAYS"):
        assert {case_macros[flag] for case_macros in macros} == {"0", "1"}


@pytest.mark.parametrize("online", [False, True])
def test_source_files_compile_standalone(online, tmp_path):
    bank, mode = build_case_bank("driven"), Mode(online=online, gate=4, error_bound=True)
    sources = generate_sources(bank, mode, build_definitions(bank, mode))
    for name, text in sources.items():
        (tmp_path / name).write_text(text)
    for name in sources:
        (tmp_path / f"only_{name}.c").write_text(f'#include "{name}"\n')
    flags = ["-std=c99", "-fsyntax-only", "-Werror=implicit-function-declaration", "-Werror=undef"]
    subprocess.run([*CC, *flags, *tmp_path.glob("only_*.c")], check=True)


@pytest.mark.parametrize("prefix", ["get", "predict", "netlmi", "sensor", "has", "max"])
@pytest.mark.slow
def test_prefix_collision_with_private_names(prefix, tmp_path):
    bank = build_case_bank("driven")
    model = dataclasses.replace(bank.model, inputs=("ranges", "slots"))
    write_unverified_export(
        dataclasses.replace(bank, model=model), tmp_path, prefix, error_bound=True
    )
    assert_selftest_passes(tmp_path, "CFLAGS=-O0")


def test_selftest_covers_every_scenario_of_small_bank():
    bank, visited_scenarios, gap = build_case_bank("driven"), set(), 0
    for period in record_runs(bank, Mode())[0].periods:
        gap += 1
        if period.packets:
            visited_scenarios.add(
                (gap, frozenset((name, delay) for name, _, delay in period.packets))
            )
            gap = 0
    assert len(visited_scenarios) == bank.schedule.scenarios


def test_three_state_kalman_metric_compiles_when_optimised(tmp_path):
    """gcc 12 reported undefined behaviour in a triangular loop of exactly this size."""
    write_unverified_export(
        build_case_bank("pairs"), tmp_path, "est", online=True, error_bound=True
    )
    subprocess.run([*CC, *STRICT_FLAGS, "-O2", "-c", "est.c"], cwd=tmp_path, check=True)
