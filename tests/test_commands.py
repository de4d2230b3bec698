"""Properties of all commands: output encoding, help examples, and no repeated model builds."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from netlmi.cli import COMMANDS
from netlmi.model import build, plant

SPEC = """\
plant: {continuous: true, period: 0.1, A: 0, states: [φ], Qc: 1}
sensors: {θ: {C: 1, noise_rms: 1, delays: 0}}
network: {gaps: 1..2}
"""


def test_unencodable_output_is_escaped(run_cli):
    Path("a.yaml").write_text(SPEC, "utf-8")
    assert run_cli("design", "a.yaml", "-o", "a.h5").exit_code == 0
    for arguments, expected in [
        (["scenarios", "a.yaml"], "\\u03b8 delay"),
        (["inspect", "a.h5"], "shares of rms²"),
        (["filter", "a.yaml", "--periods", "100", "-o", "-"], "period,\\u03c6,"),
        (["init", "-o", "-"], "x\\u207a = A x"),
    ]:
        process = subprocess.run(
            [sys.executable, "-m", "netlmi", *arguments],
            capture_output=True,
            env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        )
        assert process.returncode == 0 and expected in process.stdout.decode("cp1252"), (
            process.stderr
        )


@pytest.mark.parametrize(
    ("arguments", "plant_count", "schedule_count"),
    [
        (["scenarios"], 0, 1),
        (["design"], 1, 1),
        (["compare", "--periods", 0, "--criterion", "variance", "--tolerance", 0.05], 1, 1),
        (["max-dropout", "--table", "--limit", 2], 1, 2),  # one for each set of gaps
        (["filter", "--periods", 100], 1, 0),
        (["filter", "--periods", 100, "--estimator", "unordered"], 1, 0),
    ],
    ids=str,
)
def test_plant_and_schedule_are_built_once(
    run_cli, monkeypatch, arguments, plant_count, schedule_count
):
    calls = []

    def record_calls(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args: calls.append(name) or original(*args))

    record_calls(plant, "discretize_plant")
    record_calls(build, "build_schedule")
    Path("a.yaml").write_text(SPEC, "utf-8")
    assert run_cli(arguments[0], "a.yaml", *arguments[1:]).exit_code == 0
    assert (calls.count("discretize_plant"), calls.count("build_schedule")) == (
        plant_count,
        schedule_count,
    )


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_example(run_cli, name):
    last_paragraphs = run_cli(name, "--help").stdout.rpartition("Example")
    assert last_paragraphs[1] and f"netlmi {name}" in last_paragraphs[2]
