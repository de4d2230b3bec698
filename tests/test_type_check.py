"""The mypy plugin must not hide an error."""

import re
import subprocess
import sys

# Each line that mypy must reject names the error's code.
PROGRAM = """
import numpy as np
from numpy.typing import NDArray

def compute(a: NDArray[np.float64], k: NDArray[np.int64], b: NDArray[np.float64] | None) -> None:
    np.maximum(a[k[k[k > 0]]], 0)
    a[k[k.missing]]  # attr-defined
    np.maximum(a[k], b[k])  # index
    a[k] @ "text"  # operator
    name: str = a[k] + a[k[1:]]  # assignment
    current: NDArray[np.float64] | None = a
    for _ in range(2):
        np.maximum(a, current.T)  # union-attr
        current = None
"""


def test_plugin_preserves_type_errors(project_root, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--config-file", project_root / "pyproject.toml"]
    command += ["--cache-dir", project_root / ".mypy_cache", "program.py"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    reported = set(re.findall(r"^program.py:(\d+): error: .*\[([\w-]+)\]$", process.stdout, re.M))
    expected = {
        (str(number), line.partition("# ")[2])
        for number, line in enumerate(PROGRAM.splitlines(), 1)
        if "# " in line
    }
    assert reported == expected, process.stdout + process.stderr
