"""The examples in docs/tutorial.md and docs/logs.md."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.logs.synthetic import parse_csv_output

NUMBER = r"\d+\.\d+"


def read_code_blocks(root, page):
    return re.findall(r"```(\w+)\n(.*?)```", (root / "docs" / page).read_text("utf-8"), re.DOTALL)


def test_tutorial_output_matches_commands(project_root, run_cli):
    (_, script), (_, spec), *sessions = read_code_blocks(project_root, "tutorial.md")
    exec(script, {})
    Path("start.yaml").write_text(spec)
    for _, session in sessions:
        line, _, expected_output = session.partition("\n")
        result = run_cli(*shlex.split(line)[2:])
        assert result.exit_code == 0 and "Warning" not in result.stderr
        parts = (
            f"({NUMBER})".join(map(re.escape, re.split(NUMBER, p)))
            for p in expected_output.split("…\n")
        )
        match = re.fullmatch("(?:.*\n)+?".join(parts), result.stdout)
        assert match, result.stdout
        expected = [float(number) for number in re.findall(NUMBER, expected_output)]
        assert [float(number) for number in match.groups()] == pytest.approx(expected, rel=0.01)
    assert len(sessions) == 3 and Path("drive.png").read_bytes().startswith(b"\x89PNG")


def test_log_examples_run(project_root, run_cli):
    shutil.copytree(project_root / "configs", "configs")
    (_, long), (_, wide), (_, error) = read_code_blocks(project_root, "logs.md")
    assert run_cli("design", "configs/example1.yaml", "-o", "example1.h5").exit_code == 0
    Path("long.csv").write_text(long)
    Path("wide.csv").write_text(wide)
    first, second = (run_cli("run", "example1.h5", name) for name in ("long.csv", "wide.csv"))
    assert parse_csv_output(first)["y1"].any() and first.stdout == second.stdout
    Path("field.csv").write_text("time,sensor,value\n" + "1,level1,0\n" * 810 + "1,levl1,0\n")
    spec = "configs/quadruple-tank.yaml", "--estimator=kalman"
    message = run_cli("run", *spec, "field.csv").stderr
    assert message == error
