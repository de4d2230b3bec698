"""Atomic file replacement: a signal or a full disk leaves the old files intact."""

import errno
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from netlmi.errors import InputError

_TERMINATION_SIGNALS = [signal.SIGTERM, *([signal.SIGHUP] if os.name == "posix" else [])]


class _Terminated(BaseException):
    """Raised to unwind the stack on a signal whose default action terminates the process."""


@contextmanager
def replace_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path next to `path`, and rename it to `path` if the block succeeds.

    Missing directories are created. A symbolic link is followed, and an existing file keeps its
    permissions. If `path` is a pipe or a device, it is yielded unchanged. If it names an open
    descriptor, such as /dev/stdout, the content is appended to that descriptor. An OSError names
    `path`, never the temporary file.
    """
    requested_path = Path(path)
    if requested_path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(requested_path))
    if requested_path.exists() and not requested_path.is_file():
        yield requested_path
        return
    if (descriptor := _find_descriptor(requested_path)) is not None:
        with _append_to_descriptor(descriptor, requested_path.name) as temporary:
            yield temporary
        return
    with _create_temporary(requested_path) as temporary:
        yield temporary
        _prepare_replacement(temporary, requested_path)
        temporary.replace(os.path.realpath(requested_path))
    _sync_directory(temporary.parent)


def replace_files(contents: Mapping[Path, bytes]) -> None:
    """Write `contents` by path. An error or a signal leaves the files all old or all new."""
    with ExitStack() as stack:
        temporaries, backups = {}, {}
        for path, content in contents.items():
            target = Path(os.path.realpath(path))
            if target.exists():
                backups[target] = stack.enter_context(_create_temporary(path))
                shutil.copy2(target, backups[target])
            temporaries[target] = stack.enter_context(_create_temporary(path))
            temporaries[target].write_bytes(content)
            _prepare_replacement(temporaries[target], path)
        with _defer_signals(), ExitStack() as rollback:
            for target, temporary in temporaries.items():
                temporary.replace(target)
                if target in backups:
                    rollback.callback(backups[target].replace, target)
                else:
                    rollback.callback(target.unlink)
            rollback.pop_all()
    for directory in {target.parent for target in temporaries}:
        _sync_directory(directory)


def reject_input_overwrite(output: Path | None, *inputs: Path) -> None:
    """Raise InputError if `output` is the same file as one of `inputs`."""
    if output is None or not output.exists():
        return
    if any(input_path.exists() and output.samefile(input_path) for input_path in inputs):
        raise InputError(f"{output} is an input of this command. Choose another output file.")


@contextmanager
def _create_temporary(path: Path) -> Iterator[Path]:
    """Yield a new empty file next to the target of `path`, and remove it unless it was renamed."""
    target = Path(os.path.realpath(path))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), error.filename) from None
    # Keep the file extension: some writers select their format by it.
    random_suffix = os.urandom(4).hex()
    temporary = target.with_name(f".{target.stem[:40]}.{random_suffix}.tmp{target.suffix[:16]}")
    with _unwind_on_termination():
        try:
            temporary.touch(exist_ok=False)
            yield temporary
        except OSError as error:
            if error.errno and str(error.filename or temporary) == str(temporary):
                raise OSError(error.errno, error.strerror, str(path)) from error
            raise
        finally:
            with suppress(OSError):
                temporary.unlink()


def _prepare_replacement(temporary: Path, path: Path) -> None:
    """Flush `temporary` to disk, and give it the permissions of `path`."""
    _sync_path(temporary, os.O_RDWR)
    if path.exists():
        shutil.copymode(path, temporary)


@contextmanager
def _unwind_on_termination() -> Iterator[None]:
    """Run the block's cleanup before SIGTERM or SIGHUP ends the process."""
    received_signals = []

    def unwind(signal_number: int) -> None:
        received_signals.append(signal_number)
        if len(received_signals) == 1:  # a second signal must not interrupt the cleanup
            raise _Terminated

    # Do not override a signal that the application handles or ignores.
    signal_numbers = [
        candidate
        for candidate in _TERMINATION_SIGNALS
        if signal.getsignal(candidate) is signal.SIG_DFL
    ]
    try:
        with _handle_signals(signal_numbers, unwind):
            yield
    finally:
        if received_signals:
            signal.raise_signal(received_signals[0])


@contextmanager
def _defer_signals() -> Iterator[None]:
    """Deliver SIGINT, SIGTERM and SIGHUP only after the block."""
    received_signals: list[int] = []
    try:
        with _handle_signals([signal.SIGINT, *_TERMINATION_SIGNALS], received_signals.append):
            yield
    finally:
        for signal_number in received_signals:
            signal.raise_signal(signal_number)


@contextmanager
def _handle_signals(
    signal_numbers: list[signal.Signals], handler: Callable[[int], None]
) -> Iterator[None]:
    """Install `handler` for `signal_numbers` during the block, if this is the main thread."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for signal_number in signal_numbers:
                previous_handler = signal.signal(
                    signal_number, lambda received, _: handler(received)
                )
                stack.callback(signal.signal, signal_number, previous_handler or signal.SIG_DFL)
        yield


def _find_descriptor(path: Path) -> int | None:
    """Return the file descriptor that `path` names, as /dev/stdout or /dev/fd/3 do, or None."""
    descriptor_directories = {
        os.path.realpath(directory) for directory in ("/dev/fd", "/proc/self/fd")
    }
    while path.exists():
        if path.name.isdecimal() and os.path.realpath(path.parent) in descriptor_directories:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def _append_to_descriptor(descriptor: int, name: str) -> Iterator[Path]:
    """Yield a temporary file called `name`, and then append its content to `descriptor`.

    Reopening the descriptor's file would truncate it, or overwrite other output.
    """
    with TemporaryDirectory() as directory:
        temporary = Path(directory, name)
        temporary.touch()
        yield temporary
        sys.stdout.flush()
        with temporary.open("rb") as source, os.fdopen(os.dup(descriptor), "wb") as target:
            shutil.copyfileobj(source, target)


def _sync_directory(directory: Path) -> None:
    with suppress(OSError):  # not every system can open or flush a directory
        _sync_path(directory, os.O_RDONLY)


def _sync_path(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
