"""The plant's matrices in each period of a log, for the readings as they are logged."""

from dataclasses import replace

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import PlantMatrices, Scheduling, compute_nominal_values
from netlmi.core.arrays import Floats
from netlmi.model.plant import ExtendedPlant


def get_grid_matrices(
    plant: ExtendedPlant, frame: Frame, table: Scheduling | None = None
) -> PlantMatrices:
    """Return the matrices at each grid point of `table`, or without one, those of `plant`."""
    if table is not None:
        return PlantMatrices.from_table(table)
    return PlantMatrices(
        *(plant.A, plant.Bu, plant.B, plant.Cy, plant.C),
        *(frame.late_Bu, frame.feedthrough, frame.output_feedthrough),
    )


def compute_period_matrices(
    plant: ExtendedPlant, frame: Frame, table: Scheduling | None, values: Floats
) -> PlantMatrices:
    """Return the matrices of `table` at each row of `values`, or without one, those of `plant`."""
    if table is None:
        return get_grid_matrices(plant, frame)
    return PlantMatrices.interpolate(table, values)


def build_nominal_plant(
    plant: ExtendedPlant, frame: Frame, table: Scheduling | None
) -> ExtendedPlant:
    """Return a time-invariant plant with the couplings that `table` has almost everywhere."""
    if table is None:
        return plant
    A, Bu, B, Cy, C, *_ = PlantMatrices.interpolate(
        table, compute_nominal_values(table.design_range)
    )
    return replace(plant, A=A, Bu=Bu, B=B, Cy=Cy, C=C)


def join_grid_rows(matrix: Floats) -> Floats:
    """Concatenate each row of `matrix` over the grid points, if it has that leading axis.

    A linear relation between such rows holds for all values of the scheduling variables.
    """
    return np.hstack(list(matrix)) if matrix.ndim > 2 else matrix
