"""Optional dependencies, imported when they are first needed."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from netlmi.errors import InputError

_REQUIREMENT_BY_EXTRA = {
    "plot": "matplotlib",
    "cluster": '"dask[distributed]"',
    "ros": "rosbags",
    "ulog": "pyulog",
    "mdf": "asammdf",
    "parquet": "pyarrow",
    "excel": "python-calamine",
    "fmu": "fmpy",
}
MIN_JIT_STEPS = 100_000  # below this, importing numba costs more time than the kernels save


def is_jit_available() -> bool:
    """Return whether the extra `jit` is installed, without importing it."""
    return find_spec("numba") is not None


def should_use_jit(step_count: int) -> bool:
    """Return whether to compile the runtime's kernels for a run of `step_count` steps."""
    return step_count >= MIN_JIT_STEPS and is_jit_available()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise InputError with the command that installs `extra`."""
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        project_root = Path(__file__).parents[2]
        requirement = _REQUIREMENT_BY_EXTRA.get(extra, library)
        hint = f"It comes with the extra `{extra}`. Run: pip install {requirement}"
        if (project_root / "configs").is_dir() and (project_root / "pyproject.toml").is_file():
            hint += f' (or in {project_root}: pip install ".[{extra}]")'
        raise InputError(
            f"this needs {library}, which cannot be imported ({error}). {hint}"
        ) from None
