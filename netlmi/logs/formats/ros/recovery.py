"""Sequential recovery of MCAP and ROS 1 files, up to the first truncated or corrupt record.

rosbags requires the index at the end of a file, which is missing after a recorder crash.
"""

import bz2
import struct
from collections.abc import Iterator
from compression import zstd
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import BinaryIO, NamedTuple

from netlmi.core.extras import import_extra

MCAP_SIGNATURE = b"\x89MCAP0\r\n"
ROS1_SIGNATURE = b"#ROSBAG V2.0\n"
ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"

_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_DATA_END = 3, 4, 5, 6, 15
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\2", b"\5", b"\7"
_MAX_RECORD_SIZE = 2**31  # bytes; a larger length indicates corruption
_DECOMPRESSION_BLOCK_SIZE = 4096  # bytes per call, which limits the data lost to corruption


class Topic(NamedTuple):
    """A topic's name, message type and message definition."""

    name: str
    type: str
    # Of `definition`: ros1msg, ros2msg or ros2idl; any other value means no definition.
    encoding: str
    definition: str


class RawMessage(NamedTuple):
    """A serialized message."""

    topic: str
    time: int  # nanoseconds
    data: bytes


def scan_mcap(path: Path) -> Iterator[Topic | RawMessage]:
    """Yield the topics and messages of the MCAP file `path`, in file order."""
    schemas: dict[int, list[str]] = {0: ["", "", ""]}
    topics: dict[int, str] = {}
    with path.open("rb") as file, suppress(EOFError, KeyError, UnicodeError):
        file.seek(len(MCAP_SIGNATURE))
        for opcode, record in _read_mcap_records(file):
            if opcode == _MCAP_SCHEMA:
                (key,) = _read_struct(record, "<H")
                schemas[key] = [_read_length_prefixed(record).decode() for _ in range(3)]
            elif opcode == _MCAP_CHANNEL:
                key, schema = _read_struct(record, "<HH")
                topics[key] = _read_length_prefixed(record).decode()
                yield Topic(topics[key], *schemas[schema])
            elif opcode == _MCAP_MESSAGE:
                key, _, log_time, _ = _read_struct(record, "<HIQQ")
                yield RawMessage(topics[key], log_time, record.read())


def scan_ros1(path: Path) -> Iterator[Topic | RawMessage]:
    """Yield the topics and messages of the ROS 1 bag `path`, in file order."""
    topics: dict[bytes, str] = {}
    with path.open("rb") as file, suppress(EOFError, KeyError, UnicodeError, struct.error):
        file.seek(len(ROS1_SIGNATURE))
        for header, data in _read_ros1_records(file):
            if header["op"] == _ROS1_CONNECTION:
                topic = topics[header["conn"]] = header["topic"].decode()
                fields = _parse_ros1_fields(data)
                definition = fields["message_definition"].decode(errors="replace")
                yield Topic(
                    topic, fields["type"].decode().replace("/", "/msg/"), "ros1msg", definition
                )
            elif header["op"] == _ROS1_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header["time"])
                yield RawMessage(topics[header["conn"]], seconds * 10**9 + nanoseconds, data)


def _read_mcap_records(file: BinaryIO) -> Iterator[tuple[int, BytesIO]]:
    while file.read(1):
        file.seek(-1, 1)
        opcode, size = _read_struct(file, "<BQ")
        if opcode in (0, _MCAP_DATA_END):
            raise EOFError
        if opcode != _MCAP_CHUNK:
            yield opcode, BytesIO(_read_exactly(file, size))
            continue
        chunk = BytesIO(file.read(min(size, _MAX_RECORD_SIZE)))
        _read_struct(chunk, "<QQQI")  # skip the start and end times, the size and the checksum
        compression = _read_length_prefixed(chunk).decode()
        (length,) = _read_struct(chunk, "<Q")
        content = _decompress(chunk.read(min(length, _MAX_RECORD_SIZE)), compression)
        yield from _read_mcap_records(BytesIO(content))


def _read_ros1_records(file: BinaryIO) -> Iterator[tuple[dict[str, bytes], bytes]]:
    while file.read(1):
        file.seek(-1, 1)
        header = _parse_ros1_fields(_read_length_prefixed(file))
        if header["op"] != _ROS1_CHUNK:
            yield header, _read_length_prefixed(file)
            continue
        (size,) = _read_struct(file, "<I")  # 0 in a chunk that was still open
        content = _decompress(file.read(size or _MAX_RECORD_SIZE), header["compression"].decode())
        yield from _read_ros1_records(BytesIO(content))


def _parse_ros1_fields(data: bytes) -> dict[str, bytes]:
    stream = BytesIO(data)
    fields = {}
    while stream.tell() < len(data):
        name, _, value = _read_length_prefixed(stream).partition(b"=")
        fields[name.decode()] = value
    return fields


def _decompress(data: bytes, compression: str) -> bytes:
    """Decompress `data` up to its end or its first corrupt block."""
    if compression in ("", "none"):
        return data
    decompressor = {
        "bz2": bz2.BZ2Decompressor,
        "lz4": import_extra("lz4.frame", "ros").LZ4FrameDecompressor,
        "zstd": zstd.ZstdDecompressor,
    }[compression]()
    blocks = []
    with suppress(EOFError, OSError, RuntimeError, zstd.ZstdError):
        for begin in range(0, len(data), _DECOMPRESSION_BLOCK_SIZE):
            blocks.append(decompressor.decompress(data[begin : begin + _DECOMPRESSION_BLOCK_SIZE]))
    return b"".join(blocks)


def _read_struct(file: BinaryIO, struct_format: str) -> tuple[int, ...]:
    return struct.unpack(struct_format, _read_exactly(file, struct.calcsize(struct_format)))


def _read_length_prefixed(file: BinaryIO) -> bytes:
    return _read_exactly(file, *_read_struct(file, "<I"))


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    if size > _MAX_RECORD_SIZE or len(data := file.read(size)) < size:
        raise EOFError
    return data
