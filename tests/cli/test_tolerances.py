"""Tolerances from the command line."""

import json

import pytest
from click.testing import CliRunner

from netlmi.cli import cli

SPEC = """\
parameters: {b: 1 +- 10%}
plant: {A: 0, B: b, disturbance_rms: 0.1}
envelope: {u1: 3}
sensors:
  s: {C: [1; 1], R: [1e6 5e5; 5e5 1e6], delays: 0}
network: {gaps: 1}
"""


@pytest.fixture
def run_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spec.yaml").write_text(SPEC)

    def invoke(*arguments):
        result = CliRunner().invoke(cli, arguments)
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


def test_design_and_inspect_report_tolerance_fractions(run_command):
    summary = json.loads(run_command("design", "spec.yaml", "-o", "bank.h5", "--json"))
    assert summary["tolerances"] == {
        "parameters": {"b": pytest.approx({"low": 0.9, "high": 1.1, "share": 0.75}, abs=0.01)},
        "envelope": {"u1": 3},
    }
    assert list(summary["gammas"]["disturbance"]) == ["w1", "x1_tolerance"]
    text = run_command("inspect", "bank.h5")
    assert "% of rms" in text
    assert "b 0.9..1.1" in text
    run_command("verify", "bank.h5")


def test_sweep_varies_tolerance_and_envelope(run_command):
    assignments = ("parameters.b=1 +- 10%,0.8..1.2", "envelope.u1=1,2", "sensors.s_1=null")
    output = run_command(
        "sweep",
        "spec.yaml",
        *(f"--set={assignment}" for assignment in assignments),
        "--jobs=1",
        "--json",
    )
    bounds = [row["rms"] for row in json.loads(output)["points"]]
    assert bounds == pytest.approx([0.2, 0.3, 0.3, 0.5], rel=0.01)
