"""Tests of the import order of packages, and of which libraries each command loads."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter

import pytest

LAYERS = [
    ["errors"],
    ["core"],
    ["spec", "bank"],
    ["kalman", "model"],
    ["certificate", "runtime"],
    ["filters", "sdp"],
    ["diagnostics", "logs"],
    ["replay", "simulation", "synthesis"],
    ["export", "fit", "report", "studies"],
    ["sweep"],
    ["cli"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
RUNTIME_DEPENDENCIES = ("bank", "core", "errors", "kalman")


@cache
def list_file_imports(path):
    """Return the dotted name of every import in the file `path`, at any nesting level."""
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return names


def iter_package_imports(root):
    """Yield (subpackage, imported name) for every import in the netlmi package under `root`."""
    for path in (root / "netlmi").rglob("*.py"):
        importer = path.relative_to(root / "netlmi").parts[0].removesuffix(".py")
        yield from ((importer, module) for module in list_file_imports(path))


def test_packages_import_only_lower_layers(project_root):
    for importer, module in iter_package_imports(project_root):
        package, imported, *_ = [*module.split("."), ""]
        if package == "cvxpy":
            assert importer == "sdp"
        if (
            package != "netlmi"
            or importer.startswith("__")
            or imported in (importer, "__version__")
        ):
            continue
        assert LEVEL[imported] < LEVEL[importer] if imported else importer == "cli", (
            importer,
            module,
        )
        assert importer != "runtime" or imported in RUNTIME_DEPENDENCIES, module
        assert importer != "certificate" or not module.startswith("netlmi.model.scenario")


def test_modules_have_no_import_cycle(project_root):
    """Imports inside functions count too. `__version__` is set before any submodule is imported."""
    paths = {
        ".".join(path.relative_to(project_root).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in (project_root / "netlmi").rglob("*.py")
    }
    graph = {
        name: {
            module if module in paths else module.rpartition(".")[0]
            for module in list_file_imports(path)
            if module != "netlmi.__version__"
        }
        for name, path in paths.items()
    }
    assert "netlmi.bank.write" in graph["netlmi.bank.data"]
    TopologicalSorter(graph).prepare()  # its CycleError names the files


def list_loaded_packages(code):
    """Run `code` in a new interpreter, and return the top-level packages that it imported."""
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    process = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return {name.partition(".")[0] for name in process.stderr.split()}


def test_runtime_imports_no_heavy_library(project_root):
    bank = str(project_root / "gainbanks/example1.h5")
    modules = list_loaded_packages(
        f"from netlmi.runtime import Predictor; Predictor.load({bank!r}).step()"
    )
    assert "h5py" in modules
    assert not modules & {"cvxpy", "click", "pandas", "pydantic", "rich", "scipy", "yaml", "jinja2"}


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["design", "--help"],
        ["scenarios", "configs/vehicle.yaml"],
        ["inspect", "gainbanks/example1.h5"],
        ["verify", "gainbanks/example2.h5"],
    ],
    ids=" ".join,
)
def test_solver_free_commands_do_not_import_cvxpy(project_root, monkeypatch, arguments):
    monkeypatch.chdir(project_root)
    modules = list_loaded_packages(
        f"from netlmi.cli import cli; assert not cli({arguments}, standalone_mode=False)"
    )
    assert "click" in modules and "cvxpy" not in modules


def test_design_does_not_import_pandas(project_root, tmp_path):
    arguments = [
        "design",
        str(project_root / "configs/tracker.yaml"),
        "-o",
        str(tmp_path / "bank.h5"),
    ]
    modules = list_loaded_packages(
        f"from netlmi.cli import cli; cli({arguments}, standalone_mode=False)"
    )
    assert "h5py" in modules and "pandas" not in modules


def test_subpackage_imports_do_not_shadow_public_functions():
    import netlmi.replay.pipeline
    import netlmi.studies.sweep

    assert all(callable(getattr(netlmi, name)) for name in netlmi.__all__)
    assert netlmi.sweep.Point is netlmi.studies.sweep_result.Point
    assert netlmi.replay.result.ReplayResult.__name__ == "ReplayResult"
