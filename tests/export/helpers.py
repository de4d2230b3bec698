"""Functions that write, build and run C exports."""

import re
import subprocess
from pathlib import Path

from netlmi.export.c.render import render_estimator, render_selftest
from netlmi.export.mode import Mode

VERSION1_BANK_PATH = Path(__file__).parent.parent / "bank" / "version1.h5"


def write_unverified_export(bank, directory, prefix="est", **options):
    """Write the C and its self-test for `bank`, without checking the certificate."""
    mode = Mode(**options)
    files = render_estimator(bank, prefix, mode) | render_selftest(bank, prefix, mode)
    for name, text in files.items():
        (directory / name).write_text(text, encoding="ascii")


def run_selftest(directory, *variables):
    """Run `make test` in `directory` with the make `variables`, and return the process."""
    command = ["make", "-C", directory, "test", *variables]
    return subprocess.run(command, capture_output=True, text=True)


def assert_selftest_passes(directory, *variables, min_periods=1):
    """Assert that the self-test in `directory` passes, and compares at least `min_periods`."""
    process = run_selftest(directory, *variables)
    assert process.returncode == 0, process.stdout + process.stderr
    assert int(re.search(r"(\d+) periods agree", process.stdout)[1]) >= min_periods
