"""The available memory under each kind of limit, and the rejection of larger designs."""

import subprocess
import sys

import pytest

import netlmi
from netlmi import InputError, sdp
from netlmi.core.memory import get_available_memory
from netlmi.synthesis.plan import size

MB = 10**6


def write_files(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def test_available_memory_uses_parent_cgroup(tmp_path):
    files = {
        "proc/meminfo": "MemTotal:  900000 kB\nMemAvailable:   800000 kB",
        "proc/self/cgroup": "0::/user.slice/job",
        "sys/fs/cgroup/user.slice/job/memory.max": "max",
        "sys/fs/cgroup/user.slice/memory.max": 500 * MB,
        "sys/fs/cgroup/user.slice/memory.current": 400 * MB,
        "sys/fs/cgroup/user.slice/memory.stat": f"anon {300 * MB}\ninactive_file {100 * MB}",
    }
    assert get_available_memory(write_files(tmp_path, files)) == 200 * MB
    (tmp_path / "sys/fs/cgroup/user.slice/memory.max").write_text("max\n")
    assert get_available_memory(tmp_path) == 800_000 * 1024


@pytest.mark.parametrize("directory", ["docker/abc/", ""], ids=["on the host", "in a container"])
def test_available_memory_supports_cgroup_v1(tmp_path, directory):
    files = {
        "proc/self/cgroup": "5:cpu:/other\n4:blkio,memory:/docker/abc\n0::/",
        f"sys/fs/cgroup/memory/{directory}memory.limit_in_bytes": 300 * MB,
        f"sys/fs/cgroup/memory/{directory}memory.usage_in_bytes": 120 * MB,
    }
    assert get_available_memory(write_files(tmp_path, files)) == 180 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_ulimit_accounts_for_mapped_memory(get_config_path, tmp_path):
    """The limit exceeds the design's needs, but the libraries have mapped most of it."""
    script = (
        "import resource, sys, psutil, netlmi.cli, netlmi.cli.design, netlmi.synthesis.api\n"
        "limit = psutil.Process().memory_info().vms + 150_000_000\n"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit))\n"
        "netlmi.cli.main()"
    )
    arguments = [
        sys.executable,
        "-c",
        script,
        "design",
        get_config_path("b767"),
        "-o",
        tmp_path / "a.h5",
    ]
    process = subprocess.run(arguments, capture_output=True, text=True)
    assert process.returncode == 2 and "are free" in process.stderr


def test_auto_chooses_solver_that_fits_in_memory(monkeypatch, get_config_path):
    monkeypatch.setattr(size, "get_available_memory", lambda: 150 * MB)
    bank = netlmi.design(netlmi.load_spec(get_config_path("tracker")), lyapunov="common")
    assert bank.certificate.solver == "structured"


def test_memory_error_becomes_input_error(monkeypatch, get_config_path):
    def raise_memory_error(*_, **__):
        raise MemoryError

    monkeypatch.setattr(sdp, "solve", raise_memory_error)
    with pytest.raises(InputError, match="too large: the memory ran out"):
        netlmi.design(netlmi.load_spec(get_config_path("tracker")))
