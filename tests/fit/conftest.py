from pathlib import Path

import pytest

import netlmi
from tests.logs.banks import get_bank_path
from tests.logs.synthetic import HEADER, write_table

__all__ = ["get_bank_path"]


@pytest.fixture
def fit(run_cli):
    """A function that runs `netlmi fit` on a spec and rows, with the output new.yaml."""

    def run(spec, rows, *flags, bounds=False):
        Path("start.yaml").write_text(spec, encoding="utf-8", newline="")
        arguments = "start.yaml", write_table("log.csv", HEADER, rows), "-o", "new.yaml"
        return run_cli("fit", *arguments, *["--no-bounds"] * (not bounds), *flags)

    return run


@pytest.fixture
def fitted(fit):
    """A function that runs `fit`, checks its exit status, and returns the new spec."""

    def run(*arguments):
        result = fit(*arguments)
        assert result.exit_code == 0, result.stderr
        return netlmi.load_spec("new.yaml")

    return run
