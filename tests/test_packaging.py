"""Tests of the wheel, built from the source archive and installed outside the checkout."""

import ast
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from importlib.util import find_spec
from pathlib import Path

import pytest

PREDICTOR_SCRIPT = """
import sys, netlmi
from netlmi.runtime import Predictor
assert netlmi.__file__.startswith(sys.prefix), netlmi.__file__
predictor = Predictor.load("gainbanks/starter.h5")
for _ in range(300):
    y = predictor.step([("camera", 2.5, 1)], u=[0.0])
print(y[0])
"""
MISSING_MATPLOTLIB_SCRIPT = """
import sys, netlmi.core.extras
sys.modules["matplotlib"] = None
try:
    netlmi.core.extras.import_extra("matplotlib", "plot")
except netlmi.InputError as error:
    print(error)
"""


def run_command(*arguments, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    process = subprocess.run(arguments, cwd=cwd, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


@pytest.fixture(scope="module")
def wheel(project_root, tmp_path_factory):
    directory = tmp_path_factory.mktemp("dist")
    offline_flags = ["--no-isolation"] if find_spec("hatchling") else []
    run_command(
        sys.executable,
        "-m",
        "build",
        *offline_flags,
        "--outdir",
        directory,
        project_root,
        cwd=directory,
    )
    return next(directory.glob("*.whl"))


def test_wheel_contains_package_and_examples(wheel, project_root):
    actual = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    sources = [
        path for path in (project_root / "netlmi").rglob("*") if "__pycache__" not in path.parts
    ]
    expected = {path.relative_to(project_root).as_posix() for path in sources if path.is_file()}
    expected |= {f"netlmi/configs/{path.name}" for path in (project_root / "configs").iterdir()}
    assert actual == expected


@pytest.mark.slow
def test_installed_wheel_designs_runs_and_exports(wheel, tmp_path):
    venv_directory = tmp_path / "venv"
    venv.create(venv_directory, symlinks=os.name == "posix")
    paths = sysconfig.get_paths("venv", vars={"base": venv_directory, "platbase": venv_directory})
    python, netlmi = (Path(paths["scripts"]) / name for name in ("python", "netlmi"))
    install = ["install", "--no-deps", "--no-index", "--no-compile", wheel]
    run_command(sys.executable, "-m", "pip", "--python", venv_directory, *install, cwd=tmp_path)
    # Reuse this environment's dependencies, without its .pth files that point to the checkout.
    (Path(paths["purelib"]) / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    run_command(netlmi, "init", cwd=tmp_path)
    assert "(verified)" in run_command(
        netlmi, "design", "starter.yaml", "--lyapunov=common", cwd=tmp_path
    )
    assert float(run_command(python, "-c", PREDICTOR_SCRIPT, cwd=tmp_path)) == pytest.approx(2.5)
    message = run_command(python, "-c", MISSING_MATPLOTLIB_SCRIPT, cwd=tmp_path)
    assert message.endswith("Run: pip install matplotlib\n")
    run_command(netlmi, "export", "gainbanks/starter.h5", "-o", "c", cwd=tmp_path)
    run_command("make", "-C", "c", "test", cwd=tmp_path)


def test_imports_are_declared_dependencies(project_root):
    project = tomllib.loads((project_root / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["plot"] + extras["cluster"]
    declared = {
        name for requirement in requirements for name in re.findall(r"[a-z][\w-]+", requirement)
    }
    imported = set()
    # The exported node's imports are declared in its package.xml.
    node_paths = set((project_root / "netlmi/export/ros2/node").iterdir())
    for path in set((project_root / "netlmi").rglob("*.py")) - node_paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    for module in imported - sys.stdlib_module_names - {"netlmi"}:
        assert declared & {name.lower() for name in providers[module]}, module
