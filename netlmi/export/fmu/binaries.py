"""Compile an FMU's sources with the C compiler, and for Windows if MinGW is installed."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from netlmi.errors import InputError

MINGW = "x86_64-w64-mingw32-gcc"

# A shared library exports the standard's plain names, where a static build prefixes them.
_FLAGS = ("-std=c99", "-O2", "-DDISABLE_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX")
_WINDOWS_LINK_FLAGS = ("-shared", "-static-libgcc", "-s", "-Wl,--no-insert-timestamp")

# The parts of FMI's platform tuples, by the macro that a compiler predefines for each.
_ARCHITECTURES = {
    "__x86_64__": "x86_64",
    "__i386__": "x86",
    "__aarch64__": "aarch64",
    "__arm__": "aarch32",
    "__riscv": "riscv{bits}",
    "__powerpc__": "ppc{bits}",
    "__loongarch__": "loongarch{bits}",
}
_SYSTEMS = {"_WIN32": "windows", "__APPLE__": "darwin", "__linux__": "linux"}
_SUFFIXES = {"windows": ".dll", "darwin": ".dylib", "linux": ".so"}


@dataclass(frozen=True, kw_only=True)
class Platform:
    """A platform for an FMU's binary, with its build options."""

    directories: dict[int, str]  # within binaries/, by FMI's major version
    suffix: str
    compiler: tuple[str, ...]  # with its flags
    link_flags: tuple[str, ...]


def find_platforms() -> list[Platform]:
    """Return the target of the compiler in CC, and 64-bit Windows if MinGW is on the PATH."""
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc" if shutil.which("cc") else "gcc"]
    if not shutil.which(compiler[0]):
        raise InputError(
            f"the C compiler {compiler[0]} was not found, and an FMU requires a binary. "
            "Install gcc or clang, or set the environment variable CC."
        )
    platforms = [identify_platform(compiler)]
    if platforms[0].directories[2] != "win64" and shutil.which(MINGW):
        platforms.append(identify_platform([MINGW]))
    return platforms


def identify_platform(compiler: list[str]) -> Platform:
    """Return the target platform of `compiler`, which may differ from the host."""
    macros = set(_run_compiler([*compiler, "-dM", "-E", "-"], Path()).split())
    architecture = next((name for macro, name in _ARCHITECTURES.items() if macro in macros), None)
    system = next((name for macro, name in _SYSTEMS.items() if macro in macros), None)
    if architecture is None or system is None:
        raise InputError(
            f"FMI has no name for the platform that `{shlex.join(compiler)}` builds for. Set the "
            "environment variable CC to a compiler for Linux, macOS or Windows."
        )
    bits = 64 if macros & {"__LP64__", "_WIN64"} else 32
    is_windows = system == "windows"
    platform_tuple = f"{architecture.format(bits=bits)}-{system}"
    # FMI 2.0 has its own names only for x86, and uses the tuples of FMI 3.0 for the rest.
    x86_name = f"{'win' if is_windows else system}{bits}"
    return Platform(
        directories={
            2: x86_name if architecture.startswith("x86") else platform_tuple,
            3: platform_tuple,
        },
        suffix=_SUFFIXES[system],
        compiler=(*compiler, *_FLAGS, *(() if is_windows else ("-fPIC", "-fvisibility=hidden"))),
        link_flags=_WINDOWS_LINK_FLAGS if is_windows else ("-shared",),
    )


def compile_objects(platform: Platform, directory: Path, sources: list[str]) -> list[str]:
    """Compile `sources` in `directory` for `platform`, and return the object file names."""
    _run_compiler([*platform.compiler, "-c", *sources], directory)
    return [source.removesuffix(".c") + ".o" for source in sources]


def link_library(platform: Platform, directory: Path, name: str, inputs: list[str]) -> bytes:
    """Link `inputs` in `directory` into the shared library `name`, and return its content."""
    _run_compiler([*platform.compiler, *inputs, *platform.link_flags, "-o", name], directory)
    return (directory / name).read_bytes()


def _run_compiler(command: list[str], directory: Path) -> str:
    # A relative path to the compiler starts at the user's working directory.
    program = Path(shutil.which(command[0]) or command[0]).absolute()
    process = subprocess.run(
        [program, *command[1:]],
        cwd=directory,
        input="",
        capture_output=True,
        text=True,
        errors="replace",
    )
    if process.returncode:
        raise InputError(
            f"the FMU's binary could not be built by `{shlex.join(command)}`. The environment "
            f"variable CC chooses the compiler.\n{process.stderr[-2000:]}".rstrip()
        )
    return process.stdout
