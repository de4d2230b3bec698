"""Tests of the C export on a Cortex-M4, emulated by QEMU."""

import shlex
import subprocess

import pytest

from benchmarks.cortex import board
from netlmi.export import export_c
from netlmi.runtime import Predictor
from tests.targets.cases import CASES


def run_selftest_on_board(directory):
    variables = {
        "CC": board.CC,
        "CFLAGS": shlex.join(board.CFLAGS),
        "LDFLAGS": shlex.join(board.LDFLAGS),
        "RUN": shlex.join([*board.QEMU, "-kernel"]),
    }
    command = ["make", "-C", directory, "test", *(f"{k}={v}" for k, v in variables.items())]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("name", CASES)
def test_selftest_passes_on_board(get_case_bank, tmp_path, name):
    options = dict(CASES[name].options)
    error_bound = options.pop("initial_error", None) is not None
    export_c(get_case_bank(name), tmp_path, error_bound=error_bound, **options)
    process = run_selftest_on_board(tmp_path)
    assert process.returncode == 0 and "periods agree" in process.stdout, (
        process.stdout + process.stderr
    )


def test_selftest_failure_on_board_fails_make(get_case_bank, tmp_path):
    export = export_c(get_case_bank("published, no period"), tmp_path)
    source = export.files[1]
    source.write_text(source.read_text().replace("y[k] = ", "y[k] = 1 + "))
    process = run_selftest_on_board(tmp_path)
    assert process.returncode != 0 and "periods agree" not in process.stdout
    assert "error:" not in process.stderr


@pytest.mark.parametrize("options", [{}, {"online": True, "error_bound": True}], ids=str)
def test_float32_export_needs_no_double_arithmetic_or_library(get_case_bank, tmp_path, options):
    bank = get_case_bank("known inputs")
    export_c(bank, tmp_path, prefix="bench", float32=True, **options)
    traffic = [[(1, t / 100, 0)] if t % 2 else [] for t in range(60)]
    cost = board.measure_cost(tmp_path, traffic, "error_bound" in options)

    predictor = Predictor(
        bank, online="online" in options, initial_error=[1, 1, 1] if options else None
    )
    for period in traffic:
        y = predictor.step([("beacon", *fields) for _, *fields in period], [board.KNOWN_INPUT])
    assert cost.last_output == pytest.approx(y[0], abs=1e-4)
    assert {name for name in cost.undefined_symbols if not name.startswith("__aeabi_")} <= {
        *("memset", "memcpy", "memmove")
    }
    assert not [
        name
        for name in cost.undefined_symbols
        if name.startswith("__aeabi_d") or name.endswith("2d")
    ]
    assert 0 < cost.instructions[-2] < cost.instructions[-1]  # only the last period has an update
    assert 0 < cost.stack < 4096
