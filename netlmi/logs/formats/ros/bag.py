"""The log format for ROS 1 and ROS 2 bags, with one table per requested topic."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from netlmi.core.extras import import_extra
from netlmi.errors import InputError
from netlmi.logs.columns.roles import format_names
from netlmi.logs.formats.interface import (
    LogFormat,
    LogTable,
    ReadContext,
    has_signature,
    wrap_read_errors,
)
from netlmi.logs.formats.ros.recovery import MCAP_SIGNATURE, ROS1_SIGNATURE
from netlmi.logs.formats.ros.storage import BagFile, open_bag
from netlmi.logs.formats.ros.topic import RecordedMessage, TopicReader, get_topic
from netlmi.logs.formats.ros.types import UnknownTypeError, build_decoder
from netlmi.logs.messages.fields import list_fields
from netlmi.logs.options import list_sources

_SUFFIXES = (".bag", ".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
# Messages inspected to list a topic's fields, since arrays may be empty at first.
_SAMPLED_MESSAGES = 20


def _is_bag(source: object) -> bool:
    """Return whether `source` is a bag file or a directory, which may be a ROS 2 bag."""
    if not isinstance(source, Path):
        return False
    has_bag_suffix = source.name.lower().endswith(_SUFFIXES)
    return (
        has_bag_suffix or source.is_dir() or has_signature(source, ROS1_SIGNATURE, MCAP_SIGNATURE)
    )


def _read_bag(path: Path, context: ReadContext) -> list[LogTable]:
    """Read the requested topics of `path`. A file of a split bag that lacks them has no tables."""
    import_extra("rosbags.typesys", "ros")
    request = context.request
    with wrap_read_errors(path, "a ROS bag"):
        files = open_bag(path, context.stack)
    topics = {topic.lstrip("/"): topic for file in files for topic in file.topics}
    requested = {
        get_topic(c) for c in request.choices if c.name == "value" or not request.is_role(c.name)
    }
    requested_topics = [topics[name] for name in sorted(topics.keys() & requested)]
    if not requested_topics:
        listing = (f"\n  {t}: {_describe_topic(path, files, t, context)}" for t in topics.values())
        context.contents.append(
            f"{path} is a ROS bag. Its topics and their fields are:{''.join(listing)}"
        )
        return []
    context.contents.append(f"{path} has the topics: {format_names(sorted(topics.values()))}.")
    tables = []
    for topic in requested_topics:
        reader = TopicReader(f"{path}, topic {topic}", topic, request)
        if table := reader.build_table(_read_messages(path, files, topic, context)):
            tables.append(table)
        else:
            context.contents.append(reader.explain_no_sample())
    return tables


def _read_messages(
    path: Path, files: list[BagFile], topic: str, context: ReadContext
) -> Iterator[RecordedMessage]:
    with wrap_read_errors(path, "a ROS bag"):
        for file in files:
            if topic not in file.topics:
                continue
            type_name = file.topics[topic].type
            try:
                decode = build_decoder(file.topics[topic], list_sources(context.options.msg))
            except UnknownTypeError as error:
                raise UnknownTypeError(f"{path}, topic {topic}: {error}") from None
            for raw in file.read_messages(topic):
                try:
                    message = decode(raw.data)
                except Exception:  # rosbags raises arbitrary exception types for malformed data
                    raise InputError(
                        f"{path}, topic {topic}: the message at {raw.time} ns does not match the "
                        f"definition of {type_name}. Check its version, and the bag's integrity."
                    ) from None
                yield RecordedMessage(raw.time, message)


def _describe_topic(path: Path, files: list[BagFile], topic: str, context: ReadContext) -> str:
    """Return the field names of `topic`, or the reason why they cannot be listed."""
    try:
        first_messages = islice(_read_messages(path, files, topic, context), _SAMPLED_MESSAGES)
        listings = [list(list_fields(recorded.message)) for recorded in first_messages]
    except InputError as error:
        return str(error).removeprefix(f"{path}, topic {topic}: ")
    return format_names(max(listings, key=len), max_count=60) if listings else "no messages"


ROS_BAG = LogFormat("ROS bag", _is_bag, _read_bag)
