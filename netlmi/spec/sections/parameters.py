"""Parse a spec's parameters, scheduling variables and period into the scope of its formulas."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from netlmi.spec.errors import SpecLocation, ValidationError, format_value
from netlmi.spec.formula.scope import Quantity, Scope
from netlmi.spec.keys import SCHEDULING
from netlmi.spec.limits import MAX_PARAMETERS, MAX_TOLERANCES
from netlmi.spec.sections.scheduling import create_symbol, parse_variable
from netlmi.spec.values import scalars, times
from netlmi.spec.values.files import parse_file_reference
from netlmi.spec.values.shapes import parse_matrix, pop_uncertain_formula
from netlmi.spec.values.tolerance import parse_tolerance, split_tolerance


def populate_scope(tree: Any, root: SpecLocation) -> None:
    """Parse the parameters and the period of `tree` into the scope of `root`."""
    if not isinstance(tree, Mapping):
        return
    definitions = tree.get("parameters")
    plant = tree.get("plant")
    scheduling = tree.get("scheduling")
    _parse_parameters(definitions if isinstance(definitions, Mapping) else {}, scheduling, root)
    is_blank = definitions is None or (isinstance(definitions, str) and not definitions)
    if not (is_blank or isinstance(definitions, Mapping)):
        (root / "parameters").add_error(
            f"expected names and values such as {{k: 2}}, not {format_value(definitions)}."
        )
    if isinstance(plant, Mapping) and plant.get("period") is not None:
        root.context.scope.period = (root / "plant" / "period").try_call(
            _parse_period, plant["period"], root
        )


def _parse_period(value: Any, root: SpecLocation) -> float:
    if isinstance(value, str) and not value:
        raise ValidationError  # the plant section reports the missing value
    return times.parse_period(value, root.context.scope)


def _parse_parameters(definitions: Mapping[Any, Any], scheduling: Any, root: SpecLocation) -> None:
    """Parse `definitions` in order, and `scheduling` before the first one that uses a variable.

    So a range may use parameters, and a parameter may use the variables.
    """
    location = root / "parameters"
    scope = location.context.scope
    if len(definitions) > MAX_PARAMETERS:
        location.add_error(
            f"there are {len(definitions):,} parameters; the limit is {MAX_PARAMETERS:,}."
        )
        raise location.context.build_exception()
    scope.declared_names = {key for key in definitions if isinstance(key, str)}
    scheduling = scheduling if isinstance(scheduling, Mapping) else {}  # `SPEC` reports others
    pending_names = set(scheduling)
    for key, value in definitions.items():
        if pending_names and not pending_names.isdisjoint(re.findall(r"\w+", str(value))):
            _parse_scheduling(scheduling, root / "scheduling")
            pending_names.clear()
        key_location = location / str(key)
        name = key_location.try_call(_parse_parameter_name, key, value)
        if name in scope.parameters and name not in scheduling:
            key_location.add_error("duplicate key: another parameter has this name.")
        if name:
            scope.parameters[name] = key_location.try_call(
                _parse_parameter, name, value, key_location
            )
        else:
            scope.parameters[str(key)] = None
    if pending_names:
        _parse_scheduling(scheduling, root / "scheduling")


def _parse_scheduling(section: Mapping[Any, Any], location: SpecLocation) -> None:
    scope = location.context.scope
    fields_by_name = SCHEDULING.parse(section, location) or dict.fromkeys(map(str, section))
    for name, fields in fields_by_name.items():
        variable = None
        if name in scope.declared_names:
            (location / name).add_error("a parameter has this name too. Rename or remove one.")
        elif (location / name).try_call(_parse_parameter_name, name, section.get(name)) and fields:
            variable = parse_variable(name, fields, location / name)
        scope.parameters[name] = create_symbol(variable) if variable else None
        if variable:
            scope.scheduling.append(variable)


def _parse_parameter_name(key: Any, value: Any) -> str:
    from netlmi.spec.formula.functions import CONSTANTS, FUNCTIONS  # most specs have no parameters
    from netlmi.spec.formula.tokens import NAME

    name = scalars.parse_name(key)
    if name[0].isdigit() and isinstance(value, str) and not value:
        raise ValidationError(
            "is there a decimal comma before this? Write decimals with a point, as 0.5."
        )
    if not re.fullmatch(NAME, name):
        raise ValidationError(
            "a parameter's name may have letters, digits and _, but must not start with a digit."
        )
    if name in CONSTANTS or name in FUNCTIONS or scalars.is_literal(name):
        raise ValidationError(f"{name} already has a meaning in formulas. Choose another name.")
    return name


def _parse_parameter(name: str, value: Any, location: SpecLocation) -> Quantity:
    scope = location.context.scope
    is_formula = isinstance(value, str) and not parse_file_reference(value)
    if not (is_formula and (parts := split_tolerance(value))):
        return _bind_name(name, _parse_parameter_value(value, location), scope)
    if len(scope.ranges) >= MAX_TOLERANCES:
        raise ValidationError(f"at most {MAX_TOLERANCES} parameters may have a tolerance.")
    return _bind_name(name, parse_tolerance(name, parts, scope), scope)


def _bind_name(name: str, value: Quantity, scope: Scope) -> Quantity:
    """Record the definition of an uncertain `value`, and use `name` as its formula text."""
    if value.uncertain is None:
        return value
    scope.definitions[name] = value.uncertain.text
    return value.rename(name)


def _parse_parameter_value(value: Any, location: SpecLocation) -> Quantity:
    if value is None or (isinstance(value, str) and not value):
        raise ValidationError("has no value. Give it one, or remove it.")
    if isinstance(value, scalars.FlowList) and not scalars.is_literal(value):
        has_quotes_or_aliases = re.search(r"[\"']|[\[,]\s*\*", value.get_source())
        if not has_quotes_or_aliases:
            value = value.get_source()  # as one formula, which keeps its units
    if isinstance(value, str) and not parse_file_reference(value):
        is_plain_matrix = scalars.is_literal(value) and re.search(r"[\[;\n]", value)
        if not is_plain_matrix:
            return scalars.parse_quantity(value, location.context.scope, "any")
    values = parse_matrix(value, location, None, None, "a number or a matrix")
    if np.isnan(values).any():
        raise ValidationError  # the invalid entries are already reported
    # A list of quoted formulas keeps no units, so time_power is NaN to reject it as a time.
    if formula := pop_uncertain_formula(location):
        from netlmi.spec.formula.reshape import reshape_formula

        return reshape_formula(formula, values.shape)._replace(time_power=math.nan)
    return Quantity(
        values, 0.0 if parse_file_reference(value) or scalars.is_literal(value) else math.nan
    )
