"""Convert a python-control or scipy state-space model to spec keys."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from netlmi.errors import InputError
from netlmi.spec.errors import SpecLocation, ValidationContext, ValidationError
from netlmi.spec.sections.labels import match_labels
from netlmi.spec.sections.parameters import populate_scope
from netlmi.spec.values.scalars import convert_to_list, parse_boolean


def merge_model(model: Any, sections: Mapping[str, Any], root: SpecLocation) -> dict[str, Any]:
    """Return `sections`, with the keys that they omit filled in from the state-space `model`."""
    if not all(hasattr(model, attribute) for attribute in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"build_spec takes a dict or a state-space model, not a {type(model).__name__}. "
            "Convert a transfer function with control.ss(G) or G.to_ss(); read a file with "
            "load_spec."
        )
    user_plant = sections.get("plant") or {}
    if not isinstance(user_plant, Mapping):
        return dict(sections)  # the validator reports the invalid section
    user_plant = {key: value for key, value in user_plant.items() if value is not None}
    plant = {"A": model.A, "B": model.B, "states": _get_user_labels(model, "state")}
    plant |= user_plant | _resolve_time_base(model, user_plant, sections, root / "plant")
    states = convert_to_list(user_plant.get("states"))
    order = states and _find_label_indices(model, "state", states, root / "plant" / "states")
    if order and order != sorted(order):
        (root / "plant" / "states").add_error(
            f"the model's states are {', '.join(_get_signal_names(model, 'state'))}, in that "
            "order, which the matrices follow. Keep that order, or give other names."
        )
    inputs = _merge_inputs(
        model, sections.get("inputs"), root / "inputs", has_user_B="B" in user_plant
    )
    outputs = _merge_outputs(model, sections.get("outputs") or {}, root / "outputs" / "names")
    return {**sections, "plant": plant, "inputs": inputs, "outputs": outputs}


def _merge_inputs(model: Any, user_inputs: Any, location: SpecLocation, *, has_user_B: bool) -> Any:
    """Order `user_inputs` like the columns of the model's B. By default, all inputs are known."""
    labels = _get_signal_names(model, "input")
    if user_inputs is None:
        return {name: {"known": True} for name in labels}
    if not isinstance(user_inputs, Mapping) or (has_user_B and len(user_inputs) != len(labels)):
        return user_inputs
    order = _find_label_indices(model, "input", list(user_inputs), location)
    if order is None or len(order) != len(labels):
        location.add_error(
            f"the model has the inputs {', '.join(labels)}. Give one entry for each."
        )
        raise location.context.build_exception()
    return {name: user_inputs[name] for _, name in sorted(zip(order, user_inputs, strict=True))}


def _merge_outputs(model: Any, user_outputs: Any, location: SpecLocation) -> Any:
    """Return the outputs of `model`, or those in the `names` of `user_outputs`, in that order."""
    if (
        not isinstance(user_outputs, Mapping)
        or user_outputs.get("C") is not None
        or not np.size(model.C)
    ):
        return user_outputs
    names = user_outputs.get("names")
    name_list = [] if names is None else convert_to_list(names) or [names]
    rows = _find_label_indices(model, "output", name_list, location) or slice(None)
    C = np.asarray(model.C)[rows]
    D = np.asarray(model.D)[rows]
    model_keys = {"D": D if D.any() else None, "names": _get_user_labels(model, "output")}
    return model_keys | dict(user_outputs) | {"C": C}


def _resolve_time_base(
    model: Any, user_plant: Mapping[str, Any], sections: Mapping[str, Any], location: SpecLocation
) -> dict[str, Any]:
    """Derive `continuous` and `period` from `model.dt`, and check them against `user_plant`.

    dt is 0 or None for a continuous model, and True or the period for a discrete one. In
    python-control, whose models have labels, None means an unspecified time base.
    """
    dt = model.dt
    if dt is None and hasattr(model, "state_labels"):
        if "continuous" not in user_plant:
            (location / "continuous").add_error(
                "the model's dt is None. Say whether it is continuous."
            )
        return {}
    continuous = not dt
    user_continuous = (location / "continuous").try_call(
        parse_boolean, user_plant.get("continuous", continuous)
    )
    if user_continuous is not None and user_continuous != continuous:
        (location / "continuous").add_error(f"contradicts the model, whose dt is {dt}.")
    if continuous or dt is True:
        return {"continuous": continuous}
    # Errors are discarded here, because the validator reports them later.
    scratch_root = SpecLocation(ValidationContext(directory=Path()))
    populate_scope({**sections, "plant": {"period": user_plant.get("period", dt)}}, scratch_root)
    period = scratch_root.context.scope.period
    if period is not None and not math.isclose(period, dt):
        (location / "period").add_error(f"is {period:g}, but the model is sampled every {dt:g} s.")
    if period is None:
        return {"continuous": False}
    return {"continuous": False, "period": dt}


def _find_label_indices(
    model: Any, kind: str, names: list[Any], location: SpecLocation
) -> list[int] | None:
    """Return the index of each of `names` among the signals of this `kind` in `model`."""
    try:
        return match_labels(
            names, _get_signal_names(model, kind), getattr(model, f"{kind}_labels", ())
        )
    except ValidationError as error:
        location.add_error(str(error))
        raise location.context.build_exception() from None


def _get_signal_names(model: Any, kind: str) -> list[str]:
    """Return the labels of this `kind` in `model`, or by default x1, u1, y1, …"""
    prefix, count = {
        "state": ("x", len(model.A)),
        "input": ("u", np.shape(model.B)[1]),
        "output": ("y", len(model.C)),
    }[kind]
    return _get_user_labels(model, kind) or [f"{prefix}{index + 1}" for index in range(count)]


def _get_user_labels(model: Any, kind: str) -> list[str] | None:
    """Return the labels of this `kind`, or None for python-control's defaults x[0], x[1], …"""
    labels = list(getattr(model, f"{kind}_labels", ()))
    return None if all(re.fullmatch(r"[xuy]\[[0-9]+\]", label) for label in labels) else labels
