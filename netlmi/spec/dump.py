"""Serialise a spec under the keys of its file, with explicit defaults and matrices."""

import json
import math
from dataclasses import asdict
from decimal import Decimal
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

from netlmi.spec.data import DesignOptions, Input, Network, Sensor, Spec
from netlmi.spec.derived.uncertainty import get_scheduled_matrices, get_uncertain_matrices


def dump_spec(spec: Spec) -> str:
    """Write a spec as canonical JSON, as a bank stores it.

    Parameters
    ----------
    spec : Spec
        The spec.

    Returns
    -------
    str
        JSON with every default, formula, time and axis written out. `parse_spec` reads it back to
        exactly the same spec, and so does `load_spec` from a file. Only a matrix that depends on
        tolerances or on scheduling variables stays a formula, in those names.

    Examples
    --------
    >>> import json
    >>> from netlmi.spec import dump_spec, load_spec
    >>> json.loads(dump_spec(load_spec("configs/starter.yaml")))["sensors"]["camera"]["delays"]
    [1, 2, 3]
    """
    return json.dumps(convert_to_mapping(spec), allow_nan=False)


def convert_to_mapping(spec: Spec) -> dict[str, Any]:
    """Convert `spec` to the dicts, lists, numbers and formulas that `build_spec` accepts."""
    plant = asdict(spec.plant) | ({} if spec.inputs else {"B": None})
    if spec.plant.Q is not None or spec.plant.Qc is not None:
        del plant["disturbance_rms"]
    no_inputs = {} if spec.inputs else {"D": None}
    tree: dict[str, Any] = _convert_to_json_types(
        {
            "name": spec.name,
            "plant": plant,
            "inputs": {plant_input.name: _dump_input(plant_input) for plant_input in spec.inputs},
            "outputs": asdict(spec.outputs) | no_inputs,
            "sensors": {sensor.name: _dump_sensor(sensor) | no_inputs for sensor in spec.sensors},
            "network": _dump_network(spec.network),
            "design": _dump_design(spec),
            "stochastic": asdict(spec.stochastic),
            "envelope": spec.envelope or None,
        }
    )
    if spec.tolerances is not None:
        tree["parameters"] = dict(spec.tolerances.definitions)
    if spec.scheduling:
        tree["scheduling"] = {
            item.name: {"range": list(item.range), "design_range": list(item.design_range)}
            for item in spec.scheduling
        }
        if spec.formulas and spec.formulas.definitions:
            tree["parameters"] = dict(spec.formulas.definitions)
    formulas = get_uncertain_matrices(spec) | get_scheduled_matrices(spec)
    for (*parent_keys, key), matrix in formulas.items():
        reduce(getitem, parent_keys, tree)[key] = matrix.formula
    return tree


def _dump_input(plant_input: Input) -> dict[str, Any]:
    if plant_input.rate_rms is not None:
        return {"rate_rms": plant_input.rate_rms}
    return {
        "known": True,
        "delay": plant_input.delay or None,
        "valid": _dump_range(plant_input.valid),
    }


def _dump_sensor(sensor: Sensor) -> dict[str, Any]:
    keys = asdict(sensor)
    del keys["name"]
    if sensor.rate is not None:  # max_silence is derived from the rate
        del keys["max_silence"]
    if sensor.loss_probability is not None:  # and so is max_lost, from the link
        del keys["max_lost"]
    keys["valid"] = _dump_range(sensor.valid)
    if sensor.correlation is not None:
        keys["correlation"] = dict(sensor.correlation)
    return keys


def _dump_range(limits: tuple[float, float] | None) -> list[float | None] | None:
    """Convert a range to JSON, which has no infinity: an open end becomes null."""
    return None if limits is None else [end if math.isfinite(end) else None for end in limits]


def _dump_design(spec: Spec) -> dict[str, Any]:
    keys = asdict(spec.design)
    has_links = any(sensor.loss_probability for sensor in spec.sensors)
    if not has_links and keys["outage_probability"] == DesignOptions.outage_probability:
        del keys["outage_probability"]
    if (ratio := keys.pop("max_rms_ratio")) is not None:
        keys["max_rms"] = f"{Decimal(repr(float(ratio))).scaleb(2):f}%"
    return keys


def _dump_network(network: Network) -> dict[str, Any]:
    gaps = None if network.gaps_implied else network.gaps
    return {"gaps": gaps, "packets": network.packets, "patterns": network.patterns}


def _convert_to_json_types(value: Any) -> Any:
    """Convert `value` to JSON types recursively, and omit the keys whose value is None."""
    if isinstance(value, dict):
        return {
            key: _convert_to_json_types(item) for key, item in value.items() if item is not None
        }
    if isinstance(value, tuple):
        return [_convert_to_json_types(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
