"""The residuals against a reference of the sensors that read only outputs in that reference."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Bools, Floats
from netlmi.diagnostics.consistency import compute_effective_sample_size
from netlmi.diagnostics.innovations import FilterProblem
from netlmi.diagnostics.matrices import get_grid_matrices, join_grid_rows
from netlmi.diagnostics.signals import (
    ROW_TOLERANCE,
    build_measured_plant,
    compute_output_wrap_periods,
    find_bias_states,
    resolve_frame,
    wrap_differences,
)
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.replay.reference import Curve, interpolate
from netlmi.spec import Spec
from netlmi.spec.limits import MAX_MAGNITUDE

MIN_RESIDUALS = 10

# Interpolation is reliable near a row of the reference, and between closely spaced rows.
_MAX_ROW_DISTANCE = 0.02  # periods
_MAX_ROW_SPACING = 0.5  # periods


@dataclass(frozen=True, eq=False, kw_only=True)
class ReferencedSensor:
    """A sensor's samples, and the curves of the reference that predict its reading."""

    exact_stamps: Floats  # in periods
    values: Floats  # minus the offsets
    weights: Floats  # the reading is the weighted sum of the curves
    curves: list[Curve]
    turn: Floats

    def compute_residuals_at(self, periods: Floats) -> Floats:
        """Return the residuals for the sampling times `periods`; NaN outside the reference."""
        terms = zip(self.weights, self.curves, strict=True)
        truth = sum(weight * interpolate(curve, periods) for weight, curve in terms)
        return wrap_differences(self.values - truth, self.turn)

    def compute_residuals(self) -> Floats:
        """Return the residuals at the stamps; for a coarse reference, only those near its rows."""
        residuals = self.compute_residuals_at(self.exact_stamps)
        known = np.isfinite(residuals)
        reliable = np.all([_is_reliable(curve, self.exact_stamps) for curve in self.curves], axis=0)
        near_rows = residuals[known & reliable]
        if len(near_rows) >= 3 * MIN_RESIDUALS:
            relative_error = math.sqrt(2 / compute_effective_sample_size(near_rows**2))
            upper_limit = np.mean(near_rows**2) * (1 + 3 * relative_error)
            if upper_limit < np.mean(residuals[known] ** 2):
                return near_rows
        return residuals[known]


def find_referenced_sensors(
    spec: Spec, recording: Recording, binned: BinnedLog
) -> dict[int, ReferencedSensor]:
    """Return the sensors whose row, without its bias, combines outputs in the reference."""
    curves = recording.get_reference_curves(binned.clock)
    if not curves:
        return {}
    plant = build_measured_plant(spec)
    frame = resolve_frame(spec, plant)
    known = list(curves)
    is_counted = binned.is_new & (binned.t > recording.skip)
    is_counted &= np.abs(binned.samples["value"]) < MAX_MAGNITUDE
    sensors = {}
    grid = get_grid_matrices(plant, frame, recording.get_table(spec))
    Cy = join_grid_rows(grid.Cy)[known]
    for i, row in enumerate(join_grid_rows(grid.C * ~find_bias_states(plant))):
        weights = np.linalg.lstsq(Cy.T, row)[0]
        if not np.abs(weights @ Cy - row).max() < ROW_TOLERANCE * np.abs(row).max():
            continue
        feedthrough = frame.feedthrough[i] - weights @ frame.output_feedthrough[known]
        on_grid = grid.feedthrough[..., i, :] - weights @ grid.output_feedthrough[..., known, :]
        if not np.allclose(on_grid, feedthrough):  # it depends on the scheduling variables
            continue
        mask = is_counted & binned.mask_sensors((i,))
        offset = frame.offset[i] - weights @ frame.output_offset[known]
        if frame.has_feedthrough:
            offset = (
                offset
                + _get_acting_inputs(binned.stamp[mask] + binned.fraction[mask], binned, frame)
                @ feedthrough
            )
        nonzero = np.flatnonzero(np.abs(weights) > ROW_TOLERANCE * np.abs(weights).max())
        sensors[i] = ReferencedSensor(
            exact_stamps=binned.clock.compute_corrected_stamps(binned.samples[mask]),
            values=binned.samples["value"][mask] - offset,
            weights=weights[nonzero],
            curves=[curves[known[k]] for k in nonzero],
            turn=frame.turn[i],
        )
    return sensors


def add_reference_as_sensors(
    problem: FilterProblem, spec: Spec, curves: dict[int, Curve], *, between_rows: bool = False
) -> FilterProblem:
    """Add the reference `curves` to `problem` as sensors, where their interpolation is reliable.

    Between rows that lie far apart, interpolation would hide the disturbances. It does not shift
    the motion in time, so a search for a dead time may use the steps `between_rows` too.
    """
    plant = problem.plant
    segments = problem.segments
    frame = resolve_frame(spec, plant)
    steps = (segments.starts[:, None] + np.arange(segments.values.shape[1])).astype(float)
    readings = {}
    for j, curve in curves.items():
        values = interpolate(curve, steps) - frame.output_offset[j]
        values = np.where(_is_reliable(curve, steps) | between_rows, values, np.nan)
        if np.isfinite(values).sum() >= MIN_RESIDUALS:
            readings[j] = values
    added = list(readings)
    values = np.dstack([segments.values, *readings.values()])
    padding = ((0, 0), (0, 0), (0, len(added)))

    def append_rows(sensor_rows: Floats, output_rows: Floats) -> Floats:
        return np.concatenate([sensor_rows, output_rows[..., added, :]], axis=-2)

    known_inputs, matrices = problem.known_inputs, problem.matrices
    if known_inputs is not None:
        feedthrough = append_rows(known_inputs.feedthrough, (matrices or frame).output_feedthrough)
        known_inputs = replace(known_inputs, feedthrough=feedthrough)
        values[:, -1, len(plant.C) :] = np.nan  # the inputs of the next period are unavailable
    correlation = problem.correlation
    if correlation is not None:
        correlation = block_diag(correlation, np.eye(len(added)))
    if matrices is not None:
        matrices = matrices._replace(C=append_rows(matrices.C, matrices.Cy))
    return replace(
        problem,
        matrices=matrices,
        known_inputs=known_inputs,
        correlation=correlation,
        plant=replace(plant, C=append_rows(plant.C, plant.Cy)),
        wrap_periods=np.concatenate(
            [problem.wrap_periods, compute_output_wrap_periods(spec, plant)[added]]
        ),
        segments=replace(
            segments,
            values=values,
            noise=np.full(values.shape, np.nan),
            fractions=np.pad(segments.fractions, padding),
            refused=None,
        ),
    )


def _get_acting_inputs(times: Floats, binned: BinnedLog, frame: Frame) -> Floats:
    """Return the known inputs that act at `times`, after their dead times."""
    rows = np.floor(times[:, None] + 1 - frame.input_delay + 1e-9).astype(np.int64)
    return np.take_along_axis(binned.inputs, rows.clip(0, len(binned.inputs) - 1), axis=0)


def _is_reliable(curve: Curve, steps: Floats) -> Bools:
    """Return a mask of the `steps` at which the interpolation of `curve` is reliable."""
    times = curve[:, 0]
    next_row = np.minimum(np.searchsorted(times, steps), len(times) - 1)
    since_row = np.abs(steps - times[next_row - 1])
    until_row = np.abs(times[next_row] - steps)
    is_near_row = np.minimum(since_row, until_row) <= _MAX_ROW_DISTANCE
    return is_near_row | (since_row + until_row <= _MAX_ROW_SPACING)
