"""Tests that the examples on the targets' documentation pages run."""

import re
import shutil
import subprocess

import pytest

from tests.targets.tools.test_matlab import run_octave


@pytest.mark.parametrize("page", ["fmu", "matlab", "c-export", "ros2"])
def test_page_examples_run(project_root, example_directory, page):
    shutil.copytree(project_root / "benchmarks/cortex", example_directory / "benchmarks/cortex")
    text = (project_root / f"docs/{page}.md").read_text("utf-8")
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    assert blocks
    for language, code in blocks:
        if language == "sh":
            subprocess.run(["sh", "-ec", code], check=True, timeout=400)
        elif language == "python":
            exec(code, {})
        elif language == "matlab":
            run_octave(example_directory, code)
        else:
            assert language in ("c", "text")  # tests/export compiles the C
