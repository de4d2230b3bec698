"""Message decoding, with a definition from the bag, the standard types or a .msg file.

Each topic has its own type store, so an undefined type in an unused topic causes no error.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from compression import zstd
from functools import lru_cache
from pathlib import Path
from typing import Any

from netlmi.core.extras import import_extra
from netlmi.core.option_names import format_option
from netlmi.core.text import open_text
from netlmi.errors import InputError
from netlmi.logs.formats.ros.recovery import ZSTD_SIGNATURE, Topic

_IDL_SEPARATOR = re.compile(r"^=+\nIDL: .*\n", re.MULTILINE)


class UnknownTypeError(InputError):
    """A message type has no available definition."""


def build_decoder(topic: Topic, message_files: Sequence[Path]) -> Callable[[bytes], Any]:
    """Build a function that decodes a message of `topic`. `message_files` supplies custom types."""
    if topic.encoding in ("ros1msg", "ros2msg", "ros2idl") and topic.definition.strip():
        store = _build_store_from_bag(topic.type, topic.encoding, topic.definition)
    else:
        store = _build_store_from_files(topic.type, _find_message_files(message_files))
    deserialize = store.deserialize_ros1 if topic.encoding == "ros1msg" else store.deserialize_cdr

    def decode(data: bytes) -> Any:
        # An uncompressed ROS 2 message begins with a zero byte, so it cannot match the signature.
        if topic.encoding != "ros1msg" and data[:4] == ZSTD_SIGNATURE:
            data = zstd.decompress(data)
        return deserialize(data, topic.type)

    return decode


@lru_cache(maxsize=64)
def _build_store_from_bag(root_type: str, encoding: str, definition: str) -> Any:
    typesys = import_extra("rosbags.typesys", "ros")
    types: dict[str, Any] = {}
    if encoding == "ros2idl":
        for text in filter(str.strip, _IDL_SEPARATOR.split(definition)):
            types |= typesys.get_types_from_idl(text)
    else:
        types = typesys.get_types_from_msg(definition, root_type)
    store = typesys.get_typestore(typesys.Stores.EMPTY)
    store.register(types)
    return store


def _build_store_from_files(root_type: str, files: list[Path]) -> Any:
    typesys = import_extra("rosbags.typesys", "ros")
    # Humble is the last release whose bags hold no definitions.
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    types: dict[str, Any] = {}
    pending_types = [root_type]
    while pending_types:
        type_name = pending_types.pop()
        if type_name in store.fielddefs or type_name in types:
            continue
        file = _find_definition(type_name, files)
        with open_text(file) as text:
            definition = "\n".join(text.read().splitlines())
        try:
            types |= typesys.get_types_from_msg(definition, type_name)
        except typesys.TypesysError:
            raise InputError(f"{file} is not a ROS message definition.") from None
        pending_types += _list_type_names(types[type_name][1])
    store.register(types)
    return store


def _find_message_files(paths: Sequence[Path]) -> list[Path]:
    files = []
    for path in paths:
        if not path.exists():
            raise InputError(f"cannot read {path}: there is no such file or directory.")
        files += sorted(path.rglob("*.msg")) if path.is_dir() else [path]
    return files


def _find_definition(type_name: str, files: list[Path]) -> Path:
    """Return the .msg file for `type_name` among `files`, preferring its package's directory."""
    package, *_, stem = type_name.split("/")
    matching_files = [file for file in files if file.stem == stem]
    if matching_files:
        return max(matching_files, key=lambda file: package in file.resolve().parts)
    if files:
        hint = f"and {stem}.msg is not among the .msg files that were given"
    else:
        hint = f"so pass {format_option('msg')} with {stem}.msg, or the directory of {package}"
    raise UnknownTypeError(f"the bag does not define the type {type_name}, {hint}.")


def _list_type_names(node: object) -> Iterator[str]:
    """Yield the type names in `node`, which is part of rosbags' tree of field definitions."""
    if isinstance(node, str) and "/" in node:
        yield node
    elif isinstance(node, list | tuple):
        for child in node:
            yield from _list_type_names(child)
