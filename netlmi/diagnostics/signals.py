"""How a plant's sensors, states and outputs relate: biases, offsets, and readings that wrap."""

from dataclasses import replace

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Bools, Floats
from netlmi.diagnostics.matrices import join_grid_rows
from netlmi.model.deadbands import build_deadbands
from netlmi.model.frame import build_frame
from netlmi.model.plant import ExtendedPlant, build_extended_plant
from netlmi.model.scheduled.table import build_scheduling
from netlmi.runtime.signals.deadband import compute_gain_noise_rms
from netlmi.spec.data import Spec

ROW_TOLERANCE = 1e-9  # relative to a row's magnitude, for the equality of two rows


def build_measured_plant(spec: Spec) -> ExtendedPlant:
    """Return the plant of `spec` for the readings as logged, without decorrelation.

    Its noises are those that determine the Kalman filter's gains.
    """
    plant = build_extended_plant(_remove_correlations(spec))
    return replace(plant, noise_rms=compute_gain_noise_rms(build_deadbands(spec), plant.noise_rms))


def build_measured_table(spec: Spec) -> Scheduling | None:
    """Return the table of a scheduled `spec` for the readings as logged, or else None."""
    return build_scheduling(_remove_correlations(spec))


def _remove_correlations(spec: Spec) -> Spec:
    sensors = tuple(replace(sensor, correlation=None) for sensor in spec.sensors)
    return replace(spec, sensors=sensors)


def resolve_frame(spec: Spec, plant: ExtendedPlant) -> Frame:
    """Return the frame of `spec`, or the identity frame for `plant` if it has none."""
    return build_frame(spec) or Frame.neutral(plant)


def get_clock_offsets(spec: Spec) -> tuple[float, ...]:
    """Return the seconds to add to each sensor's stamps."""
    return tuple(sensor.clock_offset or 0.0 for sensor in spec.sensors)


def get_clock_drifts(spec: Spec) -> tuple[float, ...]:
    """Return the seconds to add to each sensor's stamps for each second of the log."""
    return tuple(sensor.clock_drift or 0.0 for sensor in spec.sensors)


def find_bias_states(plant: ExtendedPlant) -> Bools:
    """Return a mask of the states of `plant` that are sensor biases."""
    return plant.bias_rms > 0


def compute_reading_scales(plant: ExtendedPlant, table: Scheduling | None = None) -> Floats:
    """Return the factor [i, j] with which sensor i reads output j, ignoring its bias; else 0.

    With a `table`, the factor must be the same at every grid point.
    """
    model = table or plant
    C = join_grid_rows(model.C * ~find_bias_states(plant))
    return _compute_row_ratios(C, join_grid_rows(model.Cy))


def compute_output_wrap_periods(spec: Spec, plant: ExtendedPlant) -> Floats:
    """Return the wrap period of each output that an `angle` sensor reads, and 0 for the others.

    The sensor may also read states that are not integrators, such as a wave. A counter's `wrap`
    does not apply: an output that is off by a whole wrap is wrong.
    """
    is_angle = np.array([not sensor.wrap for sensor in spec.sensors])
    sensor_wrap_periods = np.where(is_angle, resolve_frame(spec, plant).turn, 0)
    integrators = np.abs(plant.A - np.eye(len(plant.A))).max(axis=0) < ROW_TOLERANCE
    exact = compute_reading_scales(plant)
    among_integrators = _compute_row_ratios(plant.C * integrators, plant.Cy * integrators)
    scales = np.abs(np.where(exact, exact, among_integrators))
    return (sensor_wrap_periods[:, None] / np.where(scales > 0, scales, np.inf)).max(axis=0)


def wrap_differences(differences: Floats, wrap_periods: Floats) -> Floats:
    """Wrap `differences` to within half of `wrap_periods`, where those are not 0."""
    return differences - wrap_periods * np.round(
        differences / np.where(wrap_periods > 0, wrap_periods, 1)
    )


def _compute_row_ratios(C: Floats, Cy: Floats) -> Floats:
    squared_norms = np.vecdot(Cy, Cy)
    scales = C @ Cy.T / np.where(squared_norms > 0, squared_norms, 1)
    remainders = np.abs(C[:, None] - scales[..., None] * Cy).max(axis=2)
    is_multiple = remainders <= ROW_TOLERANCE * np.abs(C).max(axis=1, keepdims=True)
    return np.where(is_multiple, scales, 0)
