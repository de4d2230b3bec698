import os
import signal
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from netlmi.core.atomic import replace_atomically, replace_files


def write_atomically(path, text):
    with replace_atomically(path) as temporary:
        temporary.write_text(text)


def test_replacement_is_visible_only_after_block(tmp_path):
    path = tmp_path / "new" / "directory" / "a.csv"
    write_atomically(path, "old")
    with replace_atomically(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old" and temporary.suffix == ".csv"
    assert path.read_text() == "new" and list(path.parent.iterdir()) == [path]


def test_interrupt_keeps_old_file_and_removes_temporary(tmp_path):
    path = tmp_path / "a"
    write_atomically(path, "old")
    with pytest.raises(KeyboardInterrupt), replace_atomically(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_replacement_preserves_permissions_and_symlinks(tmp_path):
    path, link, reference_path = tmp_path / "a", tmp_path / "link", tmp_path / "plain"
    write_atomically(path, "old")
    reference_path.touch()
    assert path.stat().st_mode == reference_path.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    write_atomically(link, "new")
    assert link.is_symlink() and path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_fifo_is_written_in_place(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_atomically(pipe, "text")
    reader.join(10)
    assert received == ["text"] and pipe.is_fifo()


@pytest.mark.parametrize("name", ["x" * 250 + ".h5", "x." + "y" * 250, "测" * 84])
def test_replacement_supports_maximum_name_length(tmp_path, name):
    write_atomically(tmp_path / name, "text")
    assert (tmp_path / name).read_text() == "text"


def test_os_error_names_requested_path(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(IsADirectoryError):
        write_atomically(tmp_path, "text")
    with pytest.raises(NotADirectoryError, match="file'"):
        write_atomically(tmp_path / "file" / "a", "text")
    with pytest.raises(OSError, match=r"No space left: '.*/a'"), replace_atomically(tmp_path / "a"):
        raise OSError(28, "No space left")


def test_descriptor_path_is_appended_to(tmp_path):
    """This is the case of `-o /dev/stdout >> all.txt`."""
    path = tmp_path / "all.txt"
    path.write_text("earlier\n")
    with path.open("a") as file:
        (tmp_path / "stdout").symlink_to(f"/dev/fd/{file.fileno()}")
        with replace_atomically(tmp_path / "stdout") as temporary:
            temporary.write_text("estimates\n")
        file.write("summary\n")
    assert path.read_text() == "earlier\nestimates\nsummary\n"


# The process signals itself just after a given call of a method of Path.
SIGNALLED_WRITE_SCRIPT = """
import itertools, signal, sys
from pathlib import Path
from netlmi.core.atomic import replace_files, replace_atomically

function, method, call_index, number = sys.argv[1:]
signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the parent ignores it
signal.signal(signal.SIGHUP, signal.SIG_DFL)
original, calls = getattr(Path, method), itertools.count()

def call_and_signal(*arguments):
    original(*arguments)
    if next(calls) == int(call_index):
        signal.raise_signal(int(number))

setattr(Path, method, call_and_signal)
if function == "replace_files":
    replace_files({Path(name): b"new" for name in "abc"})
else:
    with replace_atomically("a") as temporary:
        temporary.write_bytes(b"new")
"""


def read_files(directory):
    return {path.name: path.read_text() for path in directory.iterdir()}


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize(
    ("function", "method", "call_index", "expected"),
    [
        ("replace_atomically", "write_bytes", 0, "old"),
        ("replace_files", "write_bytes", 1, "old"),
        ("replace_files", "replace", 0, "new"),
    ],
)
def test_signal_leaves_all_old_or_all_new(
    tmp_path, signal_number, function, method, call_index, expected
):
    for name in "abc":
        (tmp_path / name).write_text("old")
    command = [
        sys.executable,
        "-c",
        SIGNALLED_WRITE_SCRIPT,
        function,
        method,
        str(call_index),
        str(signal_number),
    ]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == -signal_number, process.stderr
    assert read_files(tmp_path) == dict.fromkeys("abc", expected)


def test_failed_rename_restores_replaced_files(tmp_path, monkeypatch):
    for name in "ac":
        (tmp_path / name).write_text("old")
    replace = Path.replace

    def fail_for_c(source, target):
        if target.name == "c":
            raise PermissionError(13, "Permission denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", fail_for_c)
    with pytest.raises(PermissionError, match=r"/c'"):
        replace_files({tmp_path / name: b"new" for name in "abc"})
    assert read_files(tmp_path) == {"a": "old", "c": "old"}


def test_replace_files_restores_handlers_and_works_in_threads(tmp_path):
    handlers = [
        signal.getsignal(signal_number) for signal_number in (signal.SIGINT, signal.SIGTERM)
    ]
    replace_files({tmp_path / "a": b"main"})
    thread = threading.Thread(target=replace_files, args=[{tmp_path / "b": b"thread"}])
    thread.start()
    thread.join()
    assert read_files(tmp_path) == {"a": "main", "b": "thread"}
    assert [
        signal.getsignal(signal_number) for signal_number in (signal.SIGINT, signal.SIGTERM)
    ] == handlers
