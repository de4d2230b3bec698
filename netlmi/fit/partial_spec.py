"""The user's starting spec, which may lack its traffic and its RMS values."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from netlmi.bank.structures import HORIZON
from netlmi.errors import InputError
from netlmi.spec import Spec, dump_spec
from netlmi.spec.errors import ValidationContext, ValidationError
from netlmi.spec.validate import validate_spec
from netlmi.spec.values import scalars
from netlmi.spec.yaml.edit import KeyPath
from netlmi.spec.yaml.preprocess import read_text
from netlmi.spec.yaml.reader import read_document
from netlmi.synthesis.plan.horizon import find_horizon_incompatibility


class _Requirement(NamedTuple):
    """The keys of which a section needs one. A fit reports the first."""

    keys: tuple[str, ...]
    placeholder: int


_DISTURBANCE = _Requirement(("disturbance_rms", "Q", "Qc"), placeholder=1)
_NOISE = _Requirement(("noise_rms", "R"), placeholder=1)
_RATE = _Requirement(("rate_rms",), placeholder=1)
_GAPS = _Requirement(("gaps",), placeholder=1)
_DELAYS = _Requirement(("delays",), placeholder=0)
# A sensor's keys that say when it sends, all omitted.
NO_TIMING: dict[str, Any] = dict.fromkeys(
    (
        "max_silence",
        "rate",
        "max_lost",
        "loss_probability",
        "mean_burst_length",
        "deadband",
        "heartbeat",
    )
)


@dataclass(frozen=True, eq=False, kw_only=True)
class PartialSpec:
    """A spec's text and values, with placeholders for missing ones. A missing RMS is 1."""

    name: str  # for messages
    directory: Path  # of its matrix files
    text: str
    tree: dict[str, Any]  # the unparsed values of `text`
    spec: Spec  # with no traffic: its packets are only those that axes or correlations make
    spec_with_traffic: Spec | None  # None if the user's traffic is not valid
    missing: frozenset[KeyPath]  # a variance counts as its RMS
    entry_keys: dict[str, str]  # each sensor's key under `sensors`, which its axes share

    @property
    def original_spec(self) -> Spec:
        """The spec with the user's own traffic, if that is valid."""
        return self.spec_with_traffic or self.spec

    @property
    def missing_rms(self) -> list[str]:
        """The RMS values that are missing."""
        return sorted(".".join(keys) for keys in self.missing if keys[-1].endswith("_rms"))

    @property
    def has_timers(self) -> bool:
        """Whether the user gave any sensor a `rate` or a `max_silence`."""
        return self.has_timer(tuple(range(len(self.spec.sensors))))

    @property
    def states_gaps(self) -> bool:
        """Whether the form of the user's spec requires `network.gaps`."""
        if self.spec.scheduling:  # it needs the structure horizon, which has no gaps
            return False
        network = self.tree.get("network") or {}
        if _has_gaps_key(network) or network.get("patterns") not in (None, "", "any"):
            return True
        if self.has_timers:
            return False
        # Any limit suffices to test whether the design options allow the structure horizon.
        timed = tuple(replace(sensor, max_silence=1) for sensor in self.spec.sensors)
        if "network" in self.tree or find_horizon_incompatibility(
            replace(self.spec, sensors=timed)
        ):
            return True
        return self.spec.design.structure not in ("auto", HORIZON.name)

    def specifies_delay(self, known_input: str) -> bool:
        """Return whether the user set the `delay` of `known_input`, even to 0."""
        entries = zip(self.spec.inputs, self.tree["inputs"].values(), strict=True)
        return any(
            spec_input.name == known_input and "delay" in entry for spec_input, entry in entries
        )

    def has_timer(self, sensors: tuple[int, ...]) -> bool:
        """Return whether the user gave any of `sensors` a `rate` or a `max_silence`."""
        return any(_is_timed(self.get_entry(self.spec.sensors[i].name)) for i in sensors)

    def specifies_link(self, sensors: tuple[int, ...]) -> bool:
        """Return whether any of `sensors` has the key `loss_probability`, even with no value."""
        return any("loss_probability" in self.get_entry(self.spec.sensors[i].name) for i in sensors)

    @property
    def deadband_sensors(self) -> list[int]:
        """The indices of the sensors that have a deadband."""
        sensors = self.original_spec.sensors
        return [i for i, sensor in enumerate(sensors) if sensor.deadband is not None]

    @property
    def inseparable_packets(self) -> list[tuple[int, ...]]:
        """The indices of the sensors that are axes of one entry, or have correlated noises."""
        names = [sensor.name for sensor in self.spec.sensors]
        return [tuple(map(names.index, packet)) for packet in self.spec.network.packets]

    def get_entry(self, sensor: str) -> dict[str, Any]:
        """Return the unparsed entry of `sensor`."""
        return self.tree["sensors"][self.entry_keys[sensor]]

    def is_missing(self, sensor: str, key: str) -> bool:
        """Return whether the entry of `sensor` has no value for `key`."""
        return ("sensors", self.entry_keys[sensor], key) in self.missing

    def are_in_same_packet(self, i: int, j: int) -> bool:
        """Return whether the user put the sensors `i` and `j` in one packet."""
        pair = {self.spec.sensors[i].name, self.spec.sensors[j].name}
        return any(pair <= set(packet) for packet in self.original_spec.network.packets)


def load_partial_spec(source: Spec | str | PathLike[str]) -> PartialSpec:
    """Read `source` like `load_spec`, but allow the values that a log provides to be missing."""
    if isinstance(source, Spec):
        return _parse_partial_spec(dump_spec(source), "the spec", Path())
    path = Path(source)
    try:
        text = read_text(path, has_names=True)
    except ValidationError as error:
        raise InputError(f"{path}: {error}") from None
    return _parse_partial_spec(text, str(path), path.parent)


def _parse_partial_spec(text: str, name: str, directory: Path) -> PartialSpec:
    report = ValidationContext(name, directory)
    tree = read_document(text, report)
    if not tree:
        raise InputError(f"{name}: the spec is empty. `netlmi init` writes one to start from.")
    if not isinstance(tree, dict):
        validate_spec(tree, report)  # raises InputError with the actual type
    completed, missing = _fill_placeholders(tree)
    without_traffic = _remove_traffic(completed)
    spec = validate_spec(_remove_correlations(without_traffic), report)
    entries = zip(without_traffic["sensors"], spec.network.packets, strict=True)
    entry_keys = {sensor: key for key, axes in entries for sensor in axes}
    if any("correlation" in entry for entry in without_traffic["sensors"].values()):
        packets = _group_correlated_entries(without_traffic["sensors"], entry_keys)
        network = without_traffic["network"] | {"packets": packets}
        spec = validate_spec(without_traffic | {"network": network}, report)
    try:
        spec_with_traffic = validate_spec(completed, ValidationContext(directory=directory))
    except InputError:
        if any(_has_deadband(entry) for entry in completed["sensors"].values()):
            validate_spec(completed, report)  # raises: a log cannot replace a deadband's keys
        spec_with_traffic = None
    return PartialSpec(
        name=name,
        directory=directory,
        text=text,
        tree=tree,
        spec=spec,
        spec_with_traffic=spec_with_traffic,
        missing=frozenset(missing),
        entry_keys=entry_keys,
    )


def _fill_placeholders(tree: dict[str, Any]) -> tuple[dict[str, Any], set[KeyPath]]:
    """Return `tree` with placeholders for its missing values, and the keys of those values."""
    missing: set[KeyPath] = set()

    def fill_section(section: Any, path: KeyPath, *requirements: _Requirement) -> Any:
        if section and not isinstance(section, dict):
            return section  # invalid; the validator reports it
        section = dict(section or {})
        for keys, placeholder in requirements:
            if all(section.get(key) in (None, "") for key in keys):
                empty_keys = [key for key in keys if key in section]
                section[(empty_keys or keys)[0]] = placeholder
                missing.add((*path, keys[0]))
        return section

    completed = dict(tree)
    completed["plant"] = fill_section(tree.get("plant"), ("plant",), _DISTURBANCE)
    sensors = tree.get("sensors")
    has_timers = isinstance(sensors, dict) and any(map(_is_timed, sensors.values()))
    if not has_timers or _has_gaps_key(tree.get("network")):
        completed["network"] = fill_section(tree.get("network"), ("network",), _GAPS)
    if isinstance(tree.get("sensors"), dict):
        completed["sensors"] = {
            name: fill_section(entry, ("sensors", name), _NOISE, _DELAYS)
            for name, entry in tree["sensors"].items()
        }
    if isinstance(tree.get("inputs"), dict):
        completed["inputs"] = {
            name: entry if _is_known_input(entry) else fill_section(entry, ("inputs", name), _RATE)
            for name, entry in tree["inputs"].items()
        }
    return completed, missing


def _has_gaps_key(network: Any) -> bool:
    return isinstance(network, dict) and "gaps" in network


def _is_timed(entry: Any) -> bool:
    if not isinstance(entry, dict):
        return False
    return bool(entry.get("rate") or entry.get("max_silence") or "loss_probability" in entry)


def _has_deadband(entry: dict[str, Any]) -> bool:
    return any(entry.get(key) not in (None, "") for key in ("deadband", "heartbeat"))


def _is_known_input(entry: Any) -> bool:
    """Return the flag `known` of `entry`. An invalid flag is true, to avoid a follow-on error."""
    flag = entry.get("known") if isinstance(entry, dict) else None
    return flag is not None and scalars.BOOLEAN_WORDS.get(str(flag).strip().lower(), True)


def _remove_traffic(tree: dict[str, Any]) -> dict[str, Any]:
    def override_keys(section: Any, **values: Any) -> Any:
        return section | values if isinstance(section, dict) else section

    network = override_keys(tree.get("network") or {}, gaps=1, packets=None, patterns="all")
    tree = tree | {"network": network}
    if isinstance(tree.get("sensors"), dict):
        tree["sensors"] = {
            name: override_keys(entry, delays=0, **NO_TIMING)
            for name, entry in tree["sensors"].items()
        }
    return tree


def _remove_correlations(tree: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(tree.get("sensors"), dict):
        return tree
    sensors = {
        name: entry | {"correlation": None} if isinstance(entry, dict) else entry
        for name, entry in tree["sensors"].items()
    }
    return tree | {"sensors": sensors}


def _group_correlated_entries(
    entries: dict[str, Any], entry_keys: dict[str, str]
) -> list[list[str]]:
    """Group the `entries` that the key `correlation` links. Each group must be one packet."""
    groups = {key: frozenset([key]) for key in entries}
    for key, entry in entries.items():
        others = entry.get("correlation")
        for other in others if isinstance(others, dict) else ():
            joined = groups[key] | groups[entry_keys.get(str(other), key)]
            groups |= dict.fromkeys(joined, joined)
    return [sorted(group) for group in dict.fromkeys(groups.values())]
