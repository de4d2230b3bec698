"""Parse the scheduling variables, and reject the keys that a scheduled plant cannot have."""

import math
from typing import Any

import numpy as np

from netlmi.spec.data import DesignOptions, SchedulingVariable, Spec
from netlmi.spec.errors import SpecLocation, ValidationError
from netlmi.spec.formula.scope import SCHEDULING_PREFIX, Precedence, Quantity, Uncertainty
from netlmi.spec.interval.slopes import SlopeForm
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.correlation import SensorsByEntry
from netlmi.spec.sections.readings import Range, parse_valid_ranges
from netlmi.spec.values.shapes import parse_key


def parse_variable(name: str, fields: Fields, location: SpecLocation) -> SchedulingVariable | None:
    """Parse `fields` into the variable `name`, or record an error and return None."""
    table_range = parse_key(fields, location, "range", _parse_range)
    design_range = table_range
    if "design_range" in fields:
        design_range = parse_key(fields, location, "design_range", _parse_range)
    if table_range is None or design_range is None:
        return None
    if design_range[0] < table_range[0] or design_range[1] > table_range[1]:
        (location / "design_range").add_error(
            "must lie within range, {:g}..{:g}, but is {:g}..{:g}.".format(
                *table_range, *design_range
            )
        )
        return None
    return SchedulingVariable(name, table_range, design_range)


def _parse_range(value: Any, location: SpecLocation) -> Range:
    if isinstance(value, str) and "..." in value:
        raise ValidationError("three dots are ambiguous. Write a range as 5..30, or as 0.1..0.5.")
    (limits,) = parse_valid_ranges(value, location, axis_count=1)
    if limits is None or not all(map(math.isfinite, limits)):
        raise ValidationError("needs two finite limits, such as 10..40.")
    return limits


def create_symbol(variable: SchedulingVariable) -> Quantity:
    """Return the centre of `variable` as a quantity whose formulas keep their text."""
    centre = variable.centre
    form = SlopeForm.from_parameter(SCHEDULING_PREFIX + variable.name, centre, centre, centre)
    return Quantity(np.array([[centre]]), 0.0, Uncertainty(form, variable.name, Precedence.ATOM))


def check_scheduled_spec(spec: Spec, entries: SensorsByEntry, root: SpecLocation) -> None:
    """Record an error for each tolerance, name and option of `spec` that scheduling excludes."""
    scope = root.context.scope
    for name in scope.ranges:
        (root / "parameters" / name).add_error(
            "a tolerance is incompatible with scheduling. Give one value, and cover the model's "
            "error with plant.disturbance_rms. If it is measured, list it under scheduling."
        )
    sensor_names = {*entries, *(sensor.name for sensor in spec.sensors)}
    for variable in spec.scheduling:
        location = root / "scheduling" / variable.name
        if variable.name in sensor_names:
            location.add_error("a sensor has this name too, so log columns would be ambiguous.")
        if variable.name not in scope.used_names:
            location.add_warning("no formula uses it, so the model does not depend on it.")
    check_scheduled_options(spec.design, root / "design")


def check_scheduled_options(options: DesignOptions, location: SpecLocation) -> None:
    """Record an error for each of `options` that a scheduled plant cannot have."""
    conflicts = {
        "structure": options.structure not in ("auto", "horizon"),
        "criterion": options.criterion == "published",
        "gains": options.gains != "scheduled",
        "lyapunov": options.lyapunov == "common",
        "group_by": options.group_by,
        "max_rms": options.max_rms or options.max_rms_ratio,
        "settling_time": options.settling_time,
    }
    for key in filter(conflicts.get, conflicts):
        value = getattr(options, key)
        subject = f"{value} " if isinstance(value, str) else ""
        (location / key).add_error(
            f"{subject}is incompatible with scheduling. A scheduled plant needs the structure "
            f"horizon, which does not support it. Omit {key}."
        )
