"""The maximum deviation of each entry of a spec's matrices from its nominal value."""

from typing import Any, NamedTuple

import numpy as np

from netlmi.spec.data import Matrix, Spec, UncertainMatrix

type MatrixPath = tuple[str, ...]


class SystemMatrices(NamedTuple):
    """One number for each matrix entry that may have a tolerance."""

    plant: Matrix  # [A B Bw]
    sensors: Matrix  # [C D offset]
    outputs: Matrix  # [C D offset]


def get_uncertain_matrices(spec: Spec) -> dict[MatrixPath, UncertainMatrix]:
    """Return the matrices of `spec` that have tolerances and still equal their nominal value.

    A matrix that `dataclasses.replace` has changed is omitted.
    """
    return _select_current(spec, spec.tolerances.matrices) if spec.tolerances else {}


def get_scheduled_matrices(spec: Spec) -> dict[MatrixPath, UncertainMatrix]:
    """Return the matrices of `spec` that depend on its scheduling variables, likewise."""
    return (
        _select_current(spec, spec.formulas.matrices) if spec.formulas and spec.scheduling else {}
    )


def _select_current(
    spec: Spec, matrices: dict[MatrixPath, UncertainMatrix]
) -> dict[MatrixPath, UncertainMatrix]:
    nominal = _collect_nominal_matrices(spec)
    return {
        path: matrix
        for path, matrix in matrices.items()
        if path in nominal and np.array_equal(matrix.nominal, nominal[path])
    }


def stack_nominal_matrices(spec: Spec) -> SystemMatrices:
    """Stack the nominal matrices of `spec`."""
    return _stack_matrices(spec, _collect_nominal_matrices(spec))


def compute_radii(spec: Spec) -> SystemMatrices:
    """Compute each entry's maximum deviation from its nominal value in `spec`; 0 if it is exact."""
    distances = {
        path: np.zeros_like(nominal) for path, nominal in _collect_nominal_matrices(spec).items()
    }
    for path, matrix in get_uncertain_matrices(spec).items():
        distances[path] = np.maximum(matrix.high - matrix.nominal, matrix.nominal - matrix.low)
    return _stack_matrices(spec, distances)


def _collect_nominal_matrices(spec: Spec) -> dict[MatrixPath, Matrix]:
    outputs = spec.outputs
    values: dict[MatrixPath, Any] = {
        ("plant", "A"): spec.plant.A,
        ("plant", "B"): spec.plant.B,
        ("plant", "Bw"): spec.plant.Bw,
        ("outputs", "C"): outputs.C,
        ("outputs", "D"): outputs.D,
        ("outputs", "offset"): np.zeros(len(outputs.C))
        if outputs.offset is None
        else outputs.offset,
    }
    for sensor in spec.sensors:
        values["sensors", sensor.name, "C"] = sensor.C
        values["sensors", sensor.name, "D"] = sensor.D
        values["sensors", sensor.name, "offset"] = sensor.offset or 0.0
    return {path: np.atleast_2d(value) for path, value in values.items()}


def _stack_matrices(spec: Spec, matrices: dict[MatrixPath, Matrix]) -> SystemMatrices:
    def stack_measurement(*parent_keys: str) -> Matrix:
        C, D, offset = (matrices[*parent_keys, key] for key in ("C", "D", "offset"))
        return np.hstack([C, D, offset.T])

    return SystemMatrices(
        plant=np.hstack([matrices["plant", key] for key in ("A", "B", "Bw")]),
        sensors=np.vstack([stack_measurement("sensors", sensor.name) for sensor in spec.sensors]),
        outputs=stack_measurement("outputs"),
    )
