"""Access to the topics and serialized messages in a bag's files.

Topics are read from the storage files. metadata.yaml is used only for the file list, because it is
missing after a recorder crash, and its other entries may disagree with the files.
"""

import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from compression import zstd
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from netlmi.core.extras import import_extra
from netlmi.errors import InputError
from netlmi.logs.formats.interface import has_signature
from netlmi.logs.formats.ros import recovery
from netlmi.logs.formats.ros.recovery import RawMessage, Topic
from netlmi.logs.warn import warn

_SQLITE_SIGNATURE = b"SQLite format 3\0"
_STORAGE_FILE = re.compile(r".*\.(db3|mcap)(\.zstd)?")
_ENCODING_BY_DEFINITION_FORMAT = {"MSG": "ros2msg", "IDL": "ros2idl"}


@dataclass(frozen=True)
class BagFile:
    """One file of a bag."""

    topics: dict[str, Topic]
    # Yields one topic's messages in time order.
    read_messages: Callable[[str], Iterator[RawMessage]]


def open_bag(path: Path, stack: ExitStack) -> list[BagFile]:
    """Open the bag file or directory `path`, and return its files in recording order."""
    return [_open_file(file, stack) for file in (_list_files(path) if path.is_dir() else [path])]


def _list_files(directory: Path) -> list[Path]:
    existing_files = [file for file in directory.iterdir() if _STORAGE_FILE.fullmatch(file.name)]
    if not existing_files:
        raise InputError(
            f"{directory} is a directory, but not a ROS 2 bag: it has no .db3 or .mcap file."
        )
    try:
        metadata = yaml.load((directory / "metadata.yaml").read_bytes(), yaml.BaseLoader)
        names = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        declared_files = [directory / PurePosixPath(name.replace("\\", "/")).name for name in names]
    except OSError, yaml.YAMLError, TypeError, KeyError, AttributeError:
        warn(
            f"{directory} has no valid metadata.yaml, as when a recorder has crashed. Its files "
            "are read up to the first corrupt record."
        )
        declared_files = []
    listed_files = [file for file in declared_files if file in existing_files]
    if listed_files and len(listed_files) < len(declared_files):
        missing = ", ".join(file.name for file in declared_files if file not in existing_files)
        warn(f"{directory} lacks {missing}, which its metadata.yaml lists.")
    # An interrupted compression leaves both versions of a file. Use the uncompressed one.
    complete_files = [file for file in existing_files if file.with_suffix("") not in existing_files]
    return listed_files or sorted(
        complete_files, key=lambda file: (len(file.name.split(".")[0]), file.name)
    )


def _open_file(path: Path, stack: ExitStack) -> BagFile:
    display_name = str(path)
    if not path.stat().st_size:
        warn(f"{display_name} is empty.")
        return BagFile({}, lambda topic: iter(()))
    if has_signature(path, recovery.ZSTD_SIGNATURE):
        decompressed_path = Path(stack.enter_context(TemporaryDirectory()), path.stem)
        with (
            zstd.open(path) as compressed_file,
            decompressed_path.open("wb") as file,
            suppress(EOFError),
        ):
            shutil.copyfileobj(compressed_file, file)
        path = decompressed_path
    if has_signature(path, _SQLITE_SIGNATURE):
        return _open_database(path, display_name, stack)
    if has_signature(path, recovery.MCAP_SIGNATURE):
        reader_class = import_extra("rosbags.rosbag2", "ros").Reader
        scan = recovery.scan_mcap
    elif has_signature(path, recovery.ROS1_SIGNATURE):
        reader_class = import_extra("rosbags.rosbag1", "ros").Reader
        scan = recovery.scan_ros1
    else:
        raise InputError(
            f"cannot read {display_name} as a ROS bag: it is not ROS 1, SQLite or MCAP."
        )
    try:
        return _open_indexed_file(partial(reader_class, path), scan is recovery.scan_ros1, stack)
    except Exception as error:  # the exception type depends on the corruption
        topics = {entry.name: entry for entry in scan(path) if isinstance(entry, Topic)}
        if not topics:
            raise InputError(f"cannot read {display_name} as a ROS bag: {error}") from None
        warn(
            f"{display_name} is read up to the first corrupt record, since its index is "
            f"unusable: {error}"
        )
    return BagFile(
        topics,
        lambda topic: (m for m in scan(path) if isinstance(m, RawMessage) and m.topic == topic),
    )


def _open_indexed_file(
    create_reader: Callable[[], Any], is_ros1: bool, stack: ExitStack
) -> BagFile:
    idle_readers = [stack.enter_context(create_reader())]
    topics = {}
    for connection in idle_readers[0].connections:
        definition = connection.msgdef
        encoding = (
            "ros1msg" if is_ros1 else _ENCODING_BY_DEFINITION_FORMAT.get(definition.format.name, "")
        )
        topics[connection.topic] = Topic(
            connection.topic, connection.msgtype, encoding, definition.data
        )

    def read_messages(topic: str) -> Iterator[RawMessage]:
        # A reader has a single file offset, so each concurrently read topic needs its own.
        reader = idle_readers.pop() if idle_readers else stack.enter_context(create_reader())
        try:
            connections = [entry for entry in reader.connections if entry.topic == topic]
            for _, time, data in reader.messages(connections):
                yield RawMessage(topic, time, data)
        finally:
            idle_readers.append(reader)

    return BagFile(topics, read_messages)


def _prepare_database_uri(path: Path, stack: ExitStack) -> str:
    """Return the database's URI, or a temporary copy's if it has a WAL or a partial page."""
    with path.open("rb") as file:
        page_size = int.from_bytes(file.read(18)[16:])
    page_size = page_size if page_size > 1 else 65536  # the header stores 65536 as 1
    size = path.stat().st_size
    partial_page_size = size % page_size
    journal = path.with_name(f"{path.name}-wal")
    has_journal = journal.is_file() and journal.stat().st_size > 0
    if not has_journal and not partial_page_size:
        return f"{path.resolve().as_uri()}?immutable=1"
    if size < page_size:
        raise sqlite3.DatabaseError("the file ends within its first page")
    directory = stack.enter_context(TemporaryDirectory())
    copy = path.copy_into(directory)
    # SQLite pads a partial page with zeros, which would silently drop or alter its messages.
    os.truncate(copy, size - partial_page_size)
    if has_journal:  # it holds the last messages, and reading it modifies both files
        journal.copy_into(directory)
    return copy.as_uri()


def _open_database(path: Path, display_name: str, stack: ExitStack) -> BagFile:
    uri = _prepare_database_uri(path, stack)
    database = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))

    @cache
    def warn_about_corruption(cause: str) -> None:
        warn(f"{display_name} is read up to the first corrupt record: {cause}.")

    order = "timestamp, id"
    try:
        database.execute("SELECT count(*) FROM topics")
    except sqlite3.DatabaseError as error:
        database.execute("PRAGMA writable_schema = ON")  # lets SQLite open a truncated file
        database.execute("SELECT count(*) FROM topics")
        warn_about_corruption(str(error))
        order = "id"  # ordering by id needs no index
    definitions = {}
    with suppress(sqlite3.OperationalError):  # bags from before ROS 2 Iron have no such table
        columns = "topic_type, encoding, encoded_message_definition"
        rows = database.execute(f"SELECT {columns} FROM message_definitions")
        definitions = {type_name: (encoding, text) for type_name, encoding, text in rows}
    topics = {
        topic: Topic(topic, type_name, *definitions.get(type_name, ("", "")))
        for topic, type_name in database.execute("SELECT name, type FROM topics")
    }

    def read_messages(topic: str) -> Iterator[RawMessage]:
        topic_condition = "topic_id IN (SELECT id FROM topics WHERE name = ?)"
        query = f"SELECT timestamp, data FROM messages WHERE {topic_condition} ORDER BY {order}"
        try:
            for time, data in database.execute(query, [topic]):
                yield RawMessage(topic, time, data)
        except sqlite3.DatabaseError as error:
            warn_about_corruption(str(error))

    return BagFile(topics, read_messages)
