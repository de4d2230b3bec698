"""The keys that a fit may change, with their values in the form that the user chose."""

from typing import Any

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.core.text import SECONDS_PER_UNIT
from netlmi.fit.partial_spec import NO_TIMING, PartialSpec
from netlmi.model.correlation import build_correlation_matrix
from netlmi.spec import Spec
from netlmi.spec.data import SensorSets
from netlmi.spec.values import scalars
from netlmi.spec.values.covariance import is_diagonal
from netlmi.spec.yaml.edit import KeyPath


def collect_editable_values(spec: Spec, partial_spec: PartialSpec) -> dict[KeyPath, Any]:
    """Return the value in `spec` of each editable key. None means that the key is omitted."""
    values = _collect_disturbance_values(spec, partial_spec)
    for key, spec_input in zip(partial_spec.tree.get("inputs") or (), spec.inputs, strict=False):
        values["inputs", key, "rate_rms"] = spec_input.rate_rms
        period = spec.plant.period
        seconds = f"{spec_input.delay * period:.12g}s" if period and spec_input.delay else None
        values["inputs", key, "delay"] = seconds or spec_input.delay or None
    for entry in dict.fromkeys(partial_spec.entry_keys.values()):
        values |= _collect_sensor_values(spec, partial_spec, entry)

    network = spec.network
    shared_packets = [
        packet for packet in _list_entry_names(network.packets, partial_spec) if len(packet) > 1
    ]
    values["network", "gaps"] = None if network.gaps_implied else _format_range(network.gaps)
    values["network", "packets"] = shared_packets or None
    if not isinstance(network.patterns, str):
        values["network", "patterns"] = _list_entry_names(network.patterns, partial_spec)
    else:
        values["network", "patterns"] = None if network.patterns == "any" else network.patterns
    values["design", "gains"] = spec.design.gains
    values["design", "group_by"] = spec.design.group_by or None
    mean = spec.stochastic.initial_mean
    values["stochastic", "initial_mean"] = None if mean is None else mean.tolist()
    return values


def collect_period_sets(spec: Spec, partial_spec: PartialSpec) -> dict[KeyPath, tuple[int, ...]]:
    """Return the set of periods in `spec` for each key that holds one."""
    sets: dict[KeyPath, tuple[int, ...]] = {}
    if not spec.network.gaps_implied:
        sets["network", "gaps"] = spec.network.gaps
    for sensor in spec.sensors:
        sets["sensors", partial_spec.entry_keys[sensor.name], "delays"] = sensor.delays
    return sets


def is_traffic_key(keys: KeyPath) -> bool:
    """Return whether the path `keys` describes the timing of samples."""
    return keys[0] == "network" or keys[-1] in ("delays", *NO_TIMING)


def _collect_disturbance_values(spec: Spec, partial_spec: PartialSpec) -> dict[KeyPath, Any]:
    plant = spec.plant
    if plant.Qc is not None:
        return {("plant", "Qc"): _format_covariance(plant.Qc)}
    if "Q" in partial_spec.tree["plant"]:
        Q = np.diag(plant.disturbance_rms**2) if plant.Q is None else plant.Q
        return {("plant", "Q"): _format_covariance(Q)}
    return {("plant", "disturbance_rms"): _collapse_equal_values(plant.disturbance_rms.tolist())}


def _collect_sensor_values(spec: Spec, partial_spec: PartialSpec, entry: str) -> dict[KeyPath, Any]:
    """Return the editable values of one `entry` under `sensors`, which may have several axes."""
    axes = [sensor for sensor in spec.sensors if partial_spec.entry_keys[sensor.name] == entry]
    original_entry = partial_spec.get_entry(axes[0].name)
    noises = np.array([axis.noise_rms for axis in axes])
    values: dict[KeyPath, Any] = {}
    if "R" in original_entry:
        indices = [spec.sensors.index(axis) for axis in axes]
        correlation = build_correlation_matrix(spec.sensors)[np.ix_(indices, indices)]
        values["sensors", entry, "R"] = _format_covariance(correlation * np.outer(noises, noises))
    else:
        values["sensors", entry, "noise_rms"] = _collapse_equal_values(noises.tolist())
    sensor = axes[0]
    values["sensors", entry, "rate"] = sensor.rate and _format_rate(sensor.rate)
    values["sensors", entry, "delays"] = _format_range(sensor.delays)
    values["sensors", entry, "max_lost"] = (
        sensor.max_lost if sensor.loss_probability is None else None
    )
    values["sensors", entry, "loss_probability"] = sensor.loss_probability
    values["sensors", entry, "mean_burst_length"] = sensor.mean_burst_length
    values["sensors", entry, "max_silence"] = None if sensor.rate else sensor.max_silence
    values["sensors", entry, "clock_offset"] = sensor.clock_offset
    values["sensors", entry, "clock_drift"] = sensor.clock_drift
    if isinstance(original_entry.get("bias"), dict):
        biases = [axis.bias.rms if axis.bias else 0 for axis in axes]
        values["sensors", entry, "bias", "rms"] = _collapse_equal_values(biases)
    return values


def _format_range(periods: tuple[int, ...]) -> Any:
    """Format `periods` as a range if they are contiguous, and otherwise as a list."""
    is_contiguous = len(periods) == periods[-1] - periods[0] + 1
    if is_contiguous and len(periods) > 1:
        return f"{periods[0]}..{periods[-1]}"
    return _collapse_equal_values(list(periods))


def _format_covariance(matrix: Floats) -> Any:
    """Round `matrix` to 14 digits, and reduce it to its diagonal if it is diagonal."""
    rounded = np.vectorize(lambda x: float(f"{x:.14g}"))(matrix)
    return (
        _collapse_equal_values(np.diag(rounded).tolist())
        if is_diagonal(matrix)
        else rounded.tolist()
    )


def _list_entry_names(sets: SensorSets, partial_spec: PartialSpec) -> list[list[str]]:
    """Replace the sensors in `sets` by the names of their entries, without repetition."""
    return [
        list(
            dict.fromkeys(scalars.parse_name(partial_spec.entry_keys[sensor]) for sensor in sensors)
        )
        for sensors in sets
    ]


def _collapse_equal_values(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values


def _format_rate(rate: float) -> str:
    """Format `rate` in hertz, or as an interval such as 30min if that has fewer digits."""
    seconds = float(f"{1 / rate:.12g}")
    if float(f"{rate:.6g}") == float(f"{rate:.12g}") or float(f"{seconds:.6g}") != seconds:
        return f"{rate:.12g}Hz"
    unit = next(
        (unit for unit in ("h", "min") if seconds % float(SECONDS_PER_UNIT[unit]) == 0), "s"
    )
    return f"{seconds / float(SECONDS_PER_UNIT[unit]):.12g}{unit}"
