"""The node's health, as the statuses of /diagnostics."""

from dataclasses import dataclass
from enum import IntEnum

from netlmi.export.ros2.node.estimator import Fault
from netlmi.export.ros2.node.sources import Source
from netlmi.export.ros2.node.supervisor import Supervisor

WAITING = "waiting"
UNREADABLE = "unreadable"
MISTIMED_INPUT = "mistimed_input"
STALE = "stale"

_NODE_FAULT_KINDS = {
    WAITING: "no valid sample has arrived yet",
    UNREADABLE: "a column does not fit its topic's messages",
    MISTIMED_INPUT: "the stamp of a known input or scheduling variable was neither its arrival "
    "nor the period before",
    STALE: "a scheduling variable had no valid message within scheduling_timeout. The error bound "
    "is infinite until a reset",
}
_WARN_LEVEL_KINDS = (WAITING, "starting")


class Level(IntEnum):
    """The levels of diagnostic_msgs/DiagnosticStatus."""

    OK = 0
    WARN = 1
    ERROR = 2


@dataclass(frozen=True)
class Status:
    """The status of the estimator, or of one signal."""

    name: str
    level: Level
    message: str
    values: dict[str, str]


def list_faults(supervisor: Supervisor) -> list[Fault]:
    """Return the estimator's faults and the node's own. The node is healthy if there are none."""
    run = supervisor.run
    if run is None:
        missing_names = supervisor.start_buffer.list_missing_variables()
        faults = [Fault(WAITING, name) for name in missing_names] or [Fault(WAITING, None)]
    else:
        faults = run.estimator.read_faults()
        faults += [Fault(STALE, name) for name in run.list_stale_variables()]
        if run.has_mistimed_input:
            faults.append(Fault(MISTIMED_INPUT, None))
    return faults + [Fault(UNREADABLE, name) for name in supervisor.read_errors]


def describe_faults(supervisor: Supervisor, faults: list[Fault]) -> str:
    """Return the faults and their meanings in one line."""
    meanings = supervisor.description.fault_kinds | _NODE_FAULT_KINDS
    parts = (
        f"{kind}{'' if signal is None else ' ' + signal} ({meanings[kind]})"
        for kind, signal in faults
    )
    return "; ".join(parts) or "healthy"


def list_statuses(supervisor: Supervisor) -> list[Status]:
    """Return the estimator's status, and then each source's."""
    faults = list_faults(supervisor)
    values = {"healthy": str(not faults), "restarts": str(supervisor.restart_count)}
    if (run := supervisor.run) is not None and supervisor.start is not None:
        values["start"] = format_seconds(supervisor.start)
        values["certified"] = str(run.estimator.certified)
        values["mistimed_inputs"] = str(run.mistimed_input_count)
        values |= {name: str(count) for name, count in run.estimator.read_counters().items()}
        if warnings := run.estimator.list_warnings():
            values["warnings"] = " ".join(warnings)
    overall = Status("estimator", _find_level(faults), describe_faults(supervisor, faults), values)
    return [overall, *(_build_status(supervisor, source, faults) for source in supervisor.sources)]


def find_unused_filters(sources: list[Source]) -> list[str]:
    """Return the fields of `where` that no message has had, once each source has had a reading."""
    if not all(source.reader.stamps_used for source in sources):
        return []
    unused = {field for source in sources for field in source.reader.unused_where}
    used = {field for source in sources for field in source.filters - source.reader.unused_where}
    return sorted(unused - used)


def format_seconds(nanoseconds: int) -> str:
    """Return a time in seconds, with all nine decimals."""
    seconds, remainder = divmod(abs(nanoseconds), 10**9)
    return f"{'-' * (nanoseconds < 0)}{seconds}.{remainder:09d}"


def _find_level(faults: list[Fault]) -> Level:
    if not faults:
        return Level.OK
    return Level.WARN if all(fault.kind in _WARN_LEVEL_KINDS for fault in faults) else Level.ERROR


def _build_status(supervisor: Supervisor, source: Source, faults: list[Fault]) -> Status:
    reader = source.reader
    values = {"column": source.column}
    if supervisor.run is not None and source.signal < len(supervisor.description.sensors):
        counters = supervisor.run.estimator.read_counters(source.signal)
        values |= {name: str(count) for name, count in counters.items()}
    values |= {f"dropped: {reason}": str(count) for reason, count in reader.dropped.items()}
    source_faults = [fault for fault in faults if fault.signal == source.name]
    if not source_faults and not reader.stamps_used:
        source_faults = [Fault(WAITING, None)]
    message = supervisor.read_errors.get(source.name) or describe_faults(supervisor, source_faults)
    level = _find_level(source_faults)
    if level == Level.OK and len(reader.frames) > 1:
        level = Level.WARN
        message = f"its messages are in several frames: {', '.join(reader.frames)}"
    return Status(f"signal {source.name}", level, message, values)
