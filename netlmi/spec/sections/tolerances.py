"""Collect the matrices that have tolerances, and validate the envelope that they require."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netlmi.spec.data import Matrix, ParameterTolerances, Spec, UncertainMatrix
from netlmi.spec.derived.uncertainty import compute_radii
from netlmi.spec.errors import (
    SpecLocation,
    ValidationError,
    format_list,
    format_suggestion,
    format_value,
)
from netlmi.spec.formula.scope import Quantity, Scope
from netlmi.spec.sections.correlation import SensorsByEntry
from netlmi.spec.values import scalars


def parse_envelope(value: Any, scope: Scope) -> dict[str, float]:
    """Parse `value` into the maximum magnitude of each name."""
    if not isinstance(value, Mapping):
        raise ValidationError(
            f"expected names and magnitudes such as {{speed: 30}}, not {format_value(value)}."
        )
    envelope = {}
    for key, magnitude in value.items():
        name = scalars.parse_name(key)
        if name[0].isdigit() and isinstance(magnitude, str) and not magnitude:
            raise ValidationError(
                f"is there a decimal comma before {name}? Write decimals with a point."
            )
        if scalars.convert_to_list(magnitude) or (isinstance(magnitude, str) and ".." in magnitude):
            raise ValidationError(
                f"{name}: give one number, the largest magnitude, and not a range."
            )
        try:
            if magnitude is not None:
                envelope[name] = scalars.require_positive(
                    scalars.parse_upper_bound(magnitude, scope)
                )
        except ValidationError as error:
            raise ValidationError(*(f"{name}: {reason}" for reason in error.args)) from None
    return envelope


def collect_formulas(
    spec: Spec, entries: SensorsByEntry, root: SpecLocation
) -> dict[tuple[str, ...], UncertainMatrix]:
    """Collect the symbolic formulas of `spec`, and reject those under keys that must be exact."""
    formulas = dict(root.context.scope.uncertain_formulas)
    if not formulas:
        return {}
    from netlmi.spec.formula.reshape import (  # most specs have no formula
        reshape_formula,
        split_formula_rows,
    )

    matrices = {}
    for path, nominal in _collect_nominal_values(spec, entries).items():
        if path not in formulas or (path[-1] == "offset" and formulas[path].scheduling_variables):
            continue
        section, *entry, key = path
        formula = formulas.pop(path)
        if formula.values.size != nominal.size and key != "offset":
            root.context.add_error(
                path, "a single 0 is a matrix of zeros only if it has no tolerance or scheduling."
            )
            continue
        formula = reshape_formula(formula, nominal.shape)
        if not entry:
            matrices[path] = _build_uncertain_matrix(formula)
            continue
        for sensor, row in zip(entries[entry[0]], split_formula_rows(formula), strict=True):
            matrices[section, sensor.name, key] = _build_uncertain_matrix(row)
    for keys, unsupported_formula in formulas.items():
        SpecLocation(root.context, keys).try_call(scalars.require_exact, unsupported_formula)
    return matrices


def collect_tolerances(
    matrices: dict[tuple[str, ...], UncertainMatrix], scope: Scope
) -> ParameterTolerances | None:
    """Collect the parameters of `scope` that have tolerances, and the `matrices` that they vary."""
    matrices = {
        path: matrix for path, matrix in matrices.items() if (matrix.low != matrix.high).any()
    }
    if not matrices:
        return None
    midpoints = {
        name: quantity.values.item()
        for name, quantity in scope.parameters.items()
        if quantity and name in scope.ranges
    }
    return ParameterTolerances(dict(scope.ranges), midpoints, dict(scope.definitions), matrices)


def _collect_nominal_values(spec: Spec, entries: SensorsByEntry) -> dict[tuple[str, ...], Matrix]:
    """Return the nominal value of each key that accepts tolerances, with a row for each axis."""
    values: dict[tuple[str, ...], Any] = {
        ("plant", key): getattr(spec.plant, key) for key in ("A", "B", "Bw")
    }
    values |= {("outputs", key): getattr(spec.outputs, key) for key in ("C", "D", "offset")}
    for name, sensors in entries.items():
        for key in ("C", "D", "offset"):
            values["sensors", name, key] = np.vstack([getattr(sensor, key) for sensor in sensors])
    return {path: np.atleast_2d(value) for path, value in values.items()}


def _build_uncertain_matrix(formula: Quantity) -> UncertainMatrix:
    assert formula.uncertain is not None
    low, high = formula.compute_bounds()
    return UncertainMatrix(formula.uncertain.text, formula.values, low, high)


def check_envelope(spec: Spec, location: SpecLocation) -> None:
    """Check that the envelope has no unknown name, and every signal that a tolerance multiplies."""
    names = [*spec.plant.states, *(plant_input.name for plant_input in spec.inputs)]
    unknown = [name for name in spec.envelope if name not in names]
    for name in unknown:
        (location / name).add_error(
            f"this is neither a state nor an input. {format_suggestion(name, names)}"
        )
    if unknown or spec.tolerances is None:
        return
    is_multiplied = (
        np.vstack([radius[:, : len(names)] for radius in compute_radii(spec)]).sum(axis=0) > 0
    )
    required_names = dict.fromkeys(
        name for name, used in zip(names, is_multiplied, strict=True) if used
    )
    if missing := [name for name in required_names if name not in spec.envelope]:
        example = ", ".join(f"{name}: 1" for name in missing[:3])
        location.add_error(
            f"a tolerance multiplies {format_list(missing, max_count=len(missing))}, so the bound "
            f"needs the largest magnitude of each. Give them, as in 'envelope: {{{example}}}'."
        )
