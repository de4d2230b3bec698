"""Evaluate the formulas of a scheduled spec at values of its scheduling variables."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from netlmi.errors import InputError
from netlmi.spec.data import Matrix, Spec
from netlmi.spec.derived.uncertainty import MatrixPath, get_scheduled_matrices
from netlmi.spec.errors import ValidationError
from netlmi.spec.formula.parser import compile_formula
from netlmi.spec.formula.scope import Precedence, Quantity, Scope, Uncertainty
from netlmi.spec.formula.tokens import NAME
from netlmi.spec.interval.slopes import SlopeForm

_MAX_JUMP = 1e-3  # a smaller discontinuity, relative to its entry, counts as interpolation error
_MIN_BOX_WIDTH = 2.0**-24  # relative to a variable's range
_MAX_BOX_COUNT = 250  # for each formula


def format_point(spec: Spec, values: Iterable[float]) -> str:
    """Format `values` of the variables of `spec`, rounded to 1e-5 of their ranges."""
    parts = []
    for variable, value in zip(spec.scheduling, values, strict=True):
        digits = 5 - int(np.floor(np.log10(variable.range[1] - variable.range[0])))
        parts.append(f"{variable.name} = {round(float(value), digits) + 0.0:.6g}")
    return ", ".join(parts)


class SpecEvaluator:
    """Evaluates the scheduled matrices of one spec, whose formulas it tokenises once."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._names = [variable.name for variable in spec.scheduling]
        definitions = spec.formulas.definitions if spec.formulas else {}
        placeholder = Quantity(np.zeros((1, 1)))
        self._scope = Scope(dict.fromkeys([*self._names, *definitions], placeholder))
        self._definitions = {
            name: compile_formula(text, self._scope) for name, text in definitions.items()
        }
        self._formulas = {}
        self._dependencies: dict[MatrixPath, set[str]] = {}
        for path, matrix in get_scheduled_matrices(spec).items():
            self._formulas[path] = compile_formula(matrix.formula, self._scope)
            names = set(re.findall(NAME, matrix.formula))
            for name, text in reversed(definitions.items()):
                if name in names:
                    names.update(re.findall(NAME, text))
            self._dependencies[path] = names
        self._cache: dict[tuple[MatrixPath, tuple[float, ...]], Matrix] = {}

    def evaluate(self, values: Sequence[float]) -> Spec:
        """Return the time-invariant spec at `values`, which are in the order of the variables."""
        changes: dict[MatrixPath, dict[str, Any]] = {}
        for path in self._formulas:
            matrix = self._evaluate_matrix(path, values)
            changes.setdefault(path[:-1], {})[path[-1]] = (
                matrix[0] if path[0] == "sensors" else matrix
            )

        def update[Part](part: Part, *path: str) -> Part:
            return replace(part, **changes[path]) if path in changes else part  # type: ignore[type-var]

        spec = self._spec
        return replace(
            spec,
            plant=update(spec.plant, "plant"),
            outputs=update(spec.outputs, "outputs"),
            sensors=tuple(update(sensor, "sensors", sensor.name) for sensor in spec.sensors),
            scheduling=(),
            formulas=None,
            written=None,
        )

    def check_continuity(self) -> None:
        """Raise InputError if a formula has a pole, a jump or no real value within the ranges.

        Interval arithmetic finds them between any sample points: a box that it cannot clear is
        bisected. The search gives up after `_MAX_BOX_COUNT` boxes.
        """
        ranges = np.array([variable.range for variable in self._spec.scheduling])
        for path, names in self._dependencies.items():
            corners = [self._evaluate_matrix(path, corner) for corner in product(*ranges.tolist())]
            scale = np.abs(corners).max(axis=0)
            is_used = np.array([name in names for name in self._names])
            boxes = [ranges]
            for _ in range(_MAX_BOX_COUNT):
                if not boxes:
                    break
                box = boxes.pop()
                if not (defect := self._find_defect(path, box, scale)):
                    continue
                centre = box.mean(axis=1)
                self._evaluate_matrix(path, centre.tolist())
                widths = np.ptp(box, axis=1) / np.ptp(ranges, axis=1) * is_used
                axis = int(np.argmax(widths))
                if widths[axis] <= _MIN_BOX_WIDTH:
                    raise self._build_error(path, centre.tolist(), f"the formula is not {defect}.")
                for end in (0, 1):
                    boxes.append(box.copy())
                    boxes[-1][axis, end] = centre[axis]

    def _find_defect(self, path: MatrixPath, box: Matrix, scale: Matrix) -> str | None:
        """Return the property that the formula at `path` may lack in `box`, or None."""
        arguments = []
        for name, (low, high) in zip(self._names, box.tolist(), strict=True):
            form = SlopeForm.from_parameter(name, (low + high) / 2, low, high)
            arguments.append(Quantity(form.centre, 0.0, Uncertainty(form, name, Precedence.ATOM)))
        try:
            result = self._evaluate_quantity(path, arguments)
        except ValidationError:
            return "finite"
        assert result.uncertain is not None
        form = result.uncertain.form
        has_jump = form.remainder > _MAX_JUMP * np.maximum(scale, form.range.magnitude)
        return "continuous" if has_jump.any() else None

    def _evaluate_matrix(self, path: MatrixPath, values: Sequence[float]) -> Matrix:
        names = self._dependencies[path]
        pairs = zip(self._names, values, strict=True)
        key = path, tuple(value for name, value in pairs if name in names)
        if key not in self._cache:
            if len(self._cache) > 10_000:
                self._cache.clear()
            arguments = [Quantity(np.array([[value]], dtype=float)) for value in values]
            try:
                self._cache[key] = self._evaluate_quantity(path, arguments).values
            except ValidationError as error:
                raise self._build_error(path, values, str(error)) from None
        return self._cache[key]

    def _evaluate_quantity(self, path: MatrixPath, arguments: Sequence[Quantity]) -> Quantity:
        self._scope.step_count = 0
        self._scope.parameters.update(zip(self._names, arguments, strict=True))
        for name, evaluate_definition in self._definitions.items():
            if name in self._dependencies[path]:
                self._scope.parameters[name] = evaluate_definition().rename(name)
        return self._formulas[path]()

    def _build_error(self, path: MatrixPath, values: Sequence[float], reason: str) -> InputError:
        return InputError(
            f"{'.'.join(path)}: at {format_point(self._spec, values)}, {reason} It must be finite "
            "and continuous over the whole range of the scheduling variables. Narrow the range, "
            "or change the formula, for example from 1/v to 1/max(v, 1)."
        )
