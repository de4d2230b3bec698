"""The memory that this process can still allocate."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _CgroupFiles(NamedTuple):
    """The paths of the memory counters in one version of Linux control groups."""

    mount: str
    limit: str
    usage: str
    file_cache: tuple[str, ...]  # the keys of memory.stat that count reclaimable memory


_CGROUP_V1 = _CgroupFiles(
    mount="sys/fs/cgroup/memory",
    limit="memory.limit_in_bytes",
    usage="memory.usage_in_bytes",
    file_cache=("total_inactive_file", "total_active_file"),
)
_CGROUP_V2 = _CgroupFiles(
    mount="sys/fs/cgroup",
    limit="memory.max",
    usage="memory.current",
    file_cache=("inactive_file", "active_file"),
)


def get_available_memory(root: Path = Path("/")) -> float:
    """Return the allocatable bytes: the minimum over the host, the cgroups and `ulimit`.

    `root` is the directory that contains proc/ and sys/. The result is infinite if no limit is
    known.
    """
    limits = [*_iter_host_limits(root), *_iter_cgroup_limits(root), *_iter_resource_limits(root)]
    return max(min(limits, default=math.inf), 0)


def _iter_host_limits(root: Path) -> Iterator[int]:
    """Yield the host's physical and available memory in bytes."""
    with suppress(AttributeError, ValueError, OSError):
        if (page_count := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield page_count * os.sysconf("SC_PAGE_SIZE")
    counters = _read_counters(root / "proc/meminfo")
    if "MemAvailable" in counters:
        yield counters["MemAvailable"]


def _iter_cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the remaining bytes in the process's cgroup and in each of its ancestors."""
    process_groups = {_CGROUP_V1: PurePosixPath(), _CGROUP_V2: PurePosixPath()}
    for controllers, path in re.findall(
        r"^\d+:(.*?):/(.*)$", _read_text(root / "proc/self/cgroup"), re.M
    ):
        if not controllers:
            process_groups[_CGROUP_V2] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            process_groups[_CGROUP_V1] = PurePosixPath(path)
    for files, group in process_groups.items():
        for ancestor in (group, *group.parents):
            directory = root / files.mount / ancestor
            limit = _read_text(directory / files.limit).strip()
            if not limit.isdecimal():  # "max", or a cgroup outside the container
                continue
            usage = int(_read_text(directory / files.usage) or 0)
            counters = _read_counters(directory / "memory.stat")
            file_cache = sum(counters.get(key, 0) for key in files.file_cache)
            yield int(limit) - max(usage - file_cache, 0)


def _iter_resource_limits(root: Path) -> Iterator[int]:
    """Yield the limits `ulimit -v` and `ulimit -d`, minus the bytes that are already mapped."""
    try:
        import resource
    except ImportError:  # Windows
        return
    mapped_bytes = _read_counters(root / "proc/self/status")
    for resource_id, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(resource_id)
        if limit != resource.RLIM_INFINITY:
            yield limit - mapped_bytes.get(key, 0)


def _read_counters(path: Path) -> dict[str, int]:
    """Parse the lines "name value" or "name: value kB" of `path` into bytes by name."""
    lines = re.findall(r"^(\w+):?[ \t]+(\d+)( kB)?$", _read_text(path), re.M)
    return {name: int(value) * (1024 if unit else 1) for name, value, unit in lines}


def _read_text(path: Path) -> str:
    """Return the content of `path`, or an empty string if it cannot be read."""
    try:
        return path.read_text("ascii", errors="replace")
    except OSError:
        return ""
