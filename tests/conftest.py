import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import functools
import gc
import hashlib
import pickle
import shutil
import sys
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

import netlmi
from netlmi.cli import cli
from netlmi.report import page

ROOT = Path(__file__).parent.parent


def pytest_collection_finish():
    gc.freeze()  # so that full garbage collections skip the imported modules and collected tests


@pytest.fixture(scope="session")
def project_root():
    """Return the root directory of the repository."""
    return ROOT


@pytest.fixture(scope="session")
def get_config_path():
    """Return a function from a spec's name, such as "tracker", to its path in configs/."""
    return lambda name: ROOT / "configs" / f"{name}.yaml"


@pytest.fixture(scope="session")
def load_case_spec():
    """Return a function that loads a spec of tests/cases/ by name."""
    return lambda name: netlmi.load_spec(ROOT / "tests" / "cases" / f"{name}.yaml")


@pytest.fixture(scope="session")
def load_spec_dict(get_config_path):
    """Return a function that loads a spec of configs/ as a dict, and overrides `network` keys."""

    def load_spec_dict(name, **network):
        spec = yaml.safe_load(get_config_path(name).read_text("utf-8"))
        spec["network"].update(network)
        return spec

    return load_spec_dict


@pytest.fixture(scope="session")
def design_bank(get_config_path, tmp_path_factory):
    """Return a function that designs a spec of configs/ with options, cached across workers."""
    worker_directory = tmp_path_factory.getbasetemp()
    cache_directory = (
        worker_directory.parent if "PYTEST_XDIST_WORKER" in os.environ else worker_directory
    )

    @functools.cache
    def design_bank(name, **options):
        key = hashlib.sha256(repr((name, sorted(options.items()))).encode()).hexdigest()
        if (cache_directory / key).exists():
            return pickle.loads((cache_directory / key).read_bytes())
        bank = netlmi.design(netlmi.load_spec(get_config_path(name)), **options)
        (worker_directory / "bank.part").write_bytes(pickle.dumps(bank))
        (worker_directory / "bank.part").replace(cache_directory / key)
        return bank

    return design_bank


@pytest.fixture
def limited_worst_case_search(monkeypatch):
    """Limit the report's worst-case search to 30 schedules."""
    monkeypatch.setattr(page, "worst_case", lambda bank, **_: netlmi.worst_case(bank, tries=30))


@pytest.fixture
def run_cli(tmp_path, monkeypatch):
    """Return a function that runs the CLI with its arguments in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NETLMI_DEBUG", "1")
    return lambda *arguments: CliRunner().invoke(
        cli, [str(argument) for argument in arguments], catch_exceptions=False
    )


@pytest.fixture
def example_directory(tmp_path, monkeypatch):
    """Copy configs/ and gainbanks/ to a temporary working directory, and return its path."""
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    (tmp_path / "gainbanks").mkdir()
    for name in ("example1.h5", "example2.h5"):
        shutil.copy(ROOT / "gainbanks" / name, tmp_path / "gainbanks")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path
