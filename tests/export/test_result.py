"""Tests of the export's summary and JSON."""

import json

from netlmi import Bank
from netlmi.export import export_bank, export_c
from tests.export.helpers import VERSION1_BANK_PATH


def test_summary_matches_repr_html_and_command(run_cli):
    export = export_c(Bank.load(VERSION1_BANK_PATH), "a<b", gate=5, float32=True)
    summary = export.summary()
    for text in ("version1.h", "float32", "(guaranteed", "gate", "rounding is estimated"):
        assert text in summary
    assert repr(export) == summary and "a&lt;b" in export._repr_html_()
    result = run_cli("export", VERSION1_BANK_PATH, "-o", "a<b", "--gate", 5, "--float32")
    assert result.stdout == f"{summary}\n"


def test_summary_spells_options_for_caller(run_cli):
    export = export_bank(Bank.load(VERSION1_BANK_PATH), "out", target="matlab", online=True)
    assert "10 files in out" in export.summary() and "`initial_error`" in export.summary()
    assert "criterion='variance'" in export.summary()
    output = run_cli(
        "export", VERSION1_BANK_PATH, "-o", "out", "--target=matlab", "--online"
    ).stdout
    assert "--initial-error" in output and "--criterion variance" in output


def test_json_has_documented_keys(run_cli):
    result = run_cli("export", VERSION1_BANK_PATH, "-o", "out", "--json")
    assert list(json.loads(result.stdout)) == [
        *("files", "target", "prefix", "precision", "rms", "guaranteed", "online", "gate"),
        *("error_bound", "limits", "std", "table_bytes", "gain_bytes"),
    ]


def test_help_ends_with_example(run_cli):
    assert run_cli("export", "--help").stdout.splitlines()[-1].strip().startswith("netlmi export")
