"""The file format: the HDF5 path and type of each part of a bank, and the checksum."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from netlmi.bank.design import Design, GraphDesign, HorizonDesign
from netlmi.bank.parts.deadbands import Deadbands
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.gains import Gains
from netlmi.bank.parts.horizon import GridProof, Horizon
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import (
    Certificate,
    GraphCertificate,
    GraphVariance,
    Quotient,
    Settling,
    Trade,
    Variance,
)
from netlmi.bank.parts.schedule import PacketSchedule, Schedule
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.bank.parts.tolerances import Tolerances
from netlmi.bank.record import Record
from netlmi.errors import InputError

FORMAT = "netlmi gain bank"
VERSION = 4  # The latest version. All earlier versions can be read.
_MIN_WRITTEN_VERSION = 3
MAX_HORIZON_SILENCE = 1_000_000  # Exceeds the spec's limit.

type Kind = Literal["float", "integer", "flag", "text"]
type Content = dict[str, NDArray[Any]]  # Arrays by HDF5 path. Text is UTF-8 bytes.

DTYPES = {"float": "<f8", "integer": "<i8", "flag": "u1"}
# A bank has all the entries of one of these groups, or none.
OPTIONAL_GROUPS = (
    "variance",
    "settling",
    "quotient",
    "trade",
    "frame",
    "horizon",
    "tolerances",
    "scheduling",
    "grid_proof",
    "deadbands",
)
# The constructor of each group: of the bank itself, and of each kind of design.
type Constructors = dict[str, Callable[..., Any]]
_BANK_GROUPS: Constructors = {
    "model": Model,
    "quotient": Quotient,
    "frame": Frame,
    "tolerances": Tolerances,
    "scheduling": Scheduling,
    "deadbands": Deadbands,
}
_GRAPH_GROUPS: Constructors = {
    "schedule": Schedule,
    "gains": Gains,
    "certificate": GraphCertificate,
    "variance": GraphVariance,
    "settling": Settling,
    "trade": Trade,
}
_HORIZON_GROUPS: Constructors = {
    "schedule": PacketSchedule.from_packets,
    "horizon": Horizon,
    "certificate": Certificate,
    "variance": Variance,
    "grid_proof": GridProof,
}


@dataclass(frozen=True)
class Entry:
    """One dataset or attribute. Axes with the same name have the same length in a bank."""

    kind: Kind
    axes: tuple[str, ...] = ()
    attribute: bool = False
    since_version: int = 1  # The first format version with this entry. Older files use its default.
    may_be_infinite: bool = False
    is_graph_only: bool = False  # Whether only a bank with a `GraphDesign` has this entry.


ENTRIES = {
    "name": Entry("text", attribute=True),
    "spec": Entry("text"),
    "model/structure": Entry("text", attribute=True),
    "model/period": Entry("float", attribute=True),  # 0 if there is none
    "model/A": Entry("float", ("n", "n")),
    "model/inputs": Entry("text", ("inputs",)),
    "model/outputs": Entry("text", ("outputs",)),
    "model/sensors": Entry("text", ("sensors",)),
    "model/disturbances": Entry("text", ("disturbances",)),
    "model/states": Entry("text", ("states",)),
    "model/Bu": Entry("float", ("n", "inputs")),
    "model/B": Entry("float", ("n", "disturbances")),
    "model/Cy": Entry("float", ("outputs", "n")),
    "model/rows": Entry("float", ("sensors", "delays", "n")),
    "model/noise_rms": Entry("float", ("sensors",)),
    "model/disturbance_rms": Entry("float", ("disturbances",)),
    "schedule/gaps": Entry("integer", ("gaps",), is_graph_only=True),
    "schedule/packet": Entry("integer", ("sensors",)),
    "schedule/delays": Entry("flag", ("sensors", "delays")),
    "schedule/patterns": Entry("flag", ("patterns", "sensors"), is_graph_only=True),
    "schedule/arrivals": Entry("integer", ("arrivals", "sensors"), is_graph_only=True),
    "schedule/max_silence": Entry("integer", ("sensors",)),
    "schedule/ages": Entry("integer", ("nodes", "sensors"), is_graph_only=True),
    "schedule/source": Entry("integer", ("edges",), is_graph_only=True),
    "schedule/scenario": Entry("integer", ("edges",), is_graph_only=True),
    "schedule/target": Entry("integer", ("edges",), is_graph_only=True),
    "gains/kind": Entry("text", attribute=True, is_graph_only=True),
    "gains/group_by": Entry("text", ("group keys",), is_graph_only=True),
    "gains/values": Entry("float", ("sets", "terms", "n", "sensors"), is_graph_only=True),
    "gains/index": Entry("integer", ("edges",), is_graph_only=True),
    "certificate/criterion": Entry("text", attribute=True),
    "certificate/lyapunov": Entry("text", attribute=True, is_graph_only=True),
    "certificate/rms": Entry("float", attribute=True, may_be_infinite=True),
    "certificate/lower_bound": Entry("float", attribute=True),
    "certificate/P": Entry("float", ("exit classes", "seen", "seen"), is_graph_only=True),
    "certificate/R": Entry("float", ("entry classes", "seen", "seen"), is_graph_only=True),
    "certificate/exit": Entry("integer", ("edges",), is_graph_only=True),
    "certificate/entry": Entry("integer", ("edges",), is_graph_only=True),
    "certificate/gamma_v": Entry("float", ("sensors",)),
    "certificate/gamma_w": Entry("float", ("disturbances",)),
    "certificate/gamma_old": Entry("float", ("disturbances",)),
    "certificate/solver": Entry("text", attribute=True, since_version=2),
    "certificate/noise_weight": Entry("text", attribute=True, since_version=2, is_graph_only=True),
    "variance/std": Entry("float", attribute=True, since_version=2),
    "variance/output_std": Entry("float", ("outputs",), since_version=2),
    "variance/P": Entry(
        "float", ("exit classes", "seen", "seen"), since_version=2, is_graph_only=True
    ),
    "variance/R": Entry(
        "float", ("entry classes", "seen", "seen"), since_version=2, is_graph_only=True
    ),
    "settling/periods": Entry("integer", attribute=True, since_version=2),
    "settling/P": Entry("float", ("exit classes", "seen", "seen"), since_version=2),
    "settling/R": Entry("float", ("entry classes", "seen", "seen"), since_version=2),
    "quotient/left": Entry("integer", ("hidden",), since_version=2),
    "quotient/modes": Entry("float", ("states", "hidden"), since_version=2),
    "frame/offset": Entry("float", ("sensors",), since_version=2),
    "frame/output_offset": Entry("float", ("outputs",), since_version=2),
    "frame/turn": Entry("float", ("sensors",), since_version=2),
    "frame/initial": Entry("float", ("states",), since_version=2),
    "frame/valid": Entry("float", ("sensors", "ends"), since_version=3, may_be_infinite=True),
    "frame/max_repeats": Entry("integer", ("sensors",), since_version=3),
    "frame/input_delay": Entry("float", ("inputs",), since_version=3),
    "frame/late_Bu": Entry("float", ("states", "inputs"), since_version=3),
    "frame/feedthrough": Entry("float", ("sensors", "inputs"), since_version=3),
    "frame/output_feedthrough": Entry("float", ("outputs", "inputs"), since_version=3),
    "frame/noise_mixing": Entry("float", ("sensors", "sensors"), since_version=3),
    "tolerances/parameters": Entry("text", ("parameters",), since_version=3),
    "tolerances/ranges": Entry("float", ("parameters", "ends"), since_version=3),
    "tolerances/plant_radius": Entry("float", ("plant states", "plant columns"), since_version=3),
    "tolerances/sensor_radius": Entry("float", ("sensors", "row columns"), since_version=3),
    "tolerances/output_radius": Entry("float", ("outputs", "row columns"), since_version=3),
    "tolerances/state_limits": Entry("float", ("states",), since_version=3, may_be_infinite=True),
    "tolerances/input_limits": Entry("float", ("inputs",), since_version=3, may_be_infinite=True),
    "tolerances/channel_names": Entry("text", ("extra channels",), since_version=3),
    "tolerances/channels": Entry("float", ("states", "extra channels"), since_version=3),
    "tolerances/noise": Entry("float", ("sensors",), since_version=3),
    "tolerances/output": Entry("float", ("outputs",), since_version=3),
    "horizon/delay": Entry("integer", attribute=True, since_version=3),
    "horizon/limit": Entry("integer", ("packets",), since_version=3),
    "horizon/gamma": Entry("float", ("sensors",), since_version=3),
    "horizon/owner": Entry("integer", ("knots",), since_version=3),
    "horizon/knots": Entry("integer", ("knots",), since_version=3),
    "horizon/P": Entry("float", ("knots", "seen", "seen"), since_version=3),
    "horizon/floor": Entry("float", ("packets", "seen", "seen"), since_version=3),
    "horizon/slack": Entry("float", ("packets", "joint", "joint"), since_version=3),
    "horizon/output_weight": Entry("float", ("outputs", "outputs"), since_version=3),
    "horizon/ages": Entry("integer", ("ages",), since_version=3),
    "horizon/G": Entry("float", ("ages", "seen", "seen"), since_version=3),
    "scheduling/names": Entry("text", ("variables",), since_version=4),
    "scheduling/design_range": Entry("float", ("variables", "ends"), since_version=4),
    "scheduling/knot_counts": Entry("integer", ("variables",), since_version=4),
    "scheduling/knots": Entry("float", ("grid knots",), since_version=4),
    "scheduling/A": Entry("float", ("points", "n", "n"), since_version=4),
    "scheduling/Bu": Entry("float", ("points", "n", "inputs"), since_version=4),
    "scheduling/B": Entry("float", ("points", "n", "disturbances"), since_version=4),
    "scheduling/Cy": Entry("float", ("points", "outputs", "n"), since_version=4),
    "scheduling/C": Entry("float", ("points", "sensors", "n"), since_version=4),
    "scheduling/late_Bu": Entry("float", ("points", "states", "inputs"), since_version=4),
    "scheduling/feedthrough": Entry("float", ("points", "sensors", "inputs"), since_version=4),
    "scheduling/output_feedthrough": Entry(
        "float", ("points", "outputs", "inputs"), since_version=4
    ),
    "scheduling/interpolation_error": Entry("float", attribute=True, since_version=4),
    "grid_proof/prior_floor": Entry("float", ("packets", "seen", "seen"), since_version=4),
    "grid_proof/tangent_rows": Entry("float", ("knots", "sensors", "seen"), since_version=4),
    "grid_proof/ages": Entry("integer", ("lags",), since_version=4),
    "grid_proof/R": Entry("float", ("lags", "seen", "seen"), since_version=4),
    "grid_proof/lag_gamma": Entry("float", ("lag pieces", "ends", "disturbances"), since_version=4),
    "deadbands/width": Entry("float", ("sensors",), since_version=4),
    "deadbands/interval": Entry("integer", ("sensors",), since_version=4),
    "deadbands/heartbeat": Entry("integer", ("sensors",), since_version=4),
    "trade/rms": Entry("float", ("designs",), since_version=2),
    "trade/std": Entry("float", ("designs",), since_version=2),
}

# Root attributes that describe the file rather than the bank.
HEADER = {
    "format": Entry("text", attribute=True),
    "format_version": Entry("integer", attribute=True),
    "checksum": Entry("text", attribute=True),
}


def select_entries(version: int, groups: Container[str]) -> dict[str, Entry]:
    """Return the entries of a bank of format `version` that has the optional `groups`."""
    absent_groups = {group for group in OPTIONAL_GROUPS if group not in groups}
    has_graph = "horizon" in absent_groups or version < ENTRIES["horizon/P"].since_version
    return {
        path: entry
        for path, entry in ENTRIES.items()
        if entry.since_version <= version
        and path.partition("/")[0] not in absent_groups
        and (has_graph or not entry.is_graph_only)
    }


def compute_format_version(content: Content) -> int:
    """Return the version to write for `content`: the lowest, so that earlier releases read it."""
    return max(_MIN_WRITTEN_VERSION, *(ENTRIES[path].since_version for path in content))


def to_content(bank: Record) -> Content:
    """Convert `bank` to plain arrays, keyed by HDF5 path."""
    optional_groups = [group for group in OPTIONAL_GROUPS if getattr(bank, group)]
    content = {}
    for path, entry in select_entries(VERSION, optional_groups).items():
        group, _, name = path.rpartition("/")
        value = getattr(getattr(bank, group) if group else bank, name)
        if entry.kind == "text":
            # A name taken from a file's stem may contain surrogates, which UTF-8 cannot encode.
            texts = [text.encode(errors="replace") for text in (value if entry.axes else [value])]
            content[path] = np.array(texts if entry.axes else texts[0], dtype="S")
        else:
            content[path] = np.asarray(0 if value is None else value, DTYPES[entry.kind])
    return content


def from_content(content: Content) -> Record:
    """Build a bank's record from `content`. This is the inverse of `to_content`."""
    values: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, array in content.items():
        group, _, name = path.rpartition("/")
        values[group][name] = _to_python_value(array, ENTRIES[path])
    root_values = values.pop("")
    values["model"]["period"] = values["model"]["period"] or None
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        # Format version 1 stores the solver only in the spec.
        if "solver" not in values["certificate"]:
            values["certificate"]["solver"] = str(
                json.loads(root_values["spec"])["design"]["solver"]
            )

    def build_groups(constructors: Constructors) -> dict[str, Any]:
        return {
            name: build(**values[name]) for name, build in constructors.items() if name in values
        }

    design: Design
    if "horizon" in values:
        if "settling" in values or "trade" in values:
            raise InputError("the group horizon cannot go with the groups settling or trade")
        # `from_packets` allocates an array of this length.
        if values["schedule"]["max_silence"].max() > MAX_HORIZON_SILENCE:
            raise InputError(f"schedule/max_silence must lie in 0..{MAX_HORIZON_SILENCE}")
        design = HorizonDesign(**build_groups(_HORIZON_GROUPS))
    elif "grid_proof" in values:
        raise InputError("the group grid_proof must go with the group horizon")
    else:
        design = GraphDesign(**build_groups(_GRAPH_GROUPS))
    return Record(**root_values, design=design, **build_groups(_BANK_GROUPS))


def _to_python_value(array: NDArray[Any], entry: Entry) -> Any:
    if entry.kind == "text":
        return tuple(text.decode() for text in array) if entry.axes else array.item().decode()
    if entry.kind == "flag":
        return array != 0
    return array if entry.axes else array.item()


def compute_checksum(content: Content) -> str:
    """Return the SHA-256 of the values in `content`, independent of their storage in HDF5."""
    digest = hashlib.sha256()
    for path in sorted(content):
        array = content[path]
        digest.update(f"{path}:{','.join(map(str, array.shape))}\n".encode())
        if ENTRIES[path].kind == "text":
            digest.update(b"".join(text + b"\0" for text in array.ravel().tolist()))
        else:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
