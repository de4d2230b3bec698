"""The Kalman filter's innovations in a log's segments, for many sets of RMS values at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import PlantMatrices, Scheduling
from netlmi.core.arrays import Bools, Floats
from netlmi.diagnostics.filter_state import StateLayout, build_state_layout
from netlmi.diagnostics.matrices import (
    build_nominal_plant,
    compute_period_matrices,
    get_grid_matrices,
)
from netlmi.diagnostics.segments import Segments
from netlmi.diagnostics.signals import wrap_differences
from netlmi.kalman.stack import build_stack, predict_stack, update_stack
from netlmi.model.correlation import build_correlation_matrix
from netlmi.model.plant import ExtendedPlant
from netlmi.spec import Spec

NOISE_FLOOR = 1e-11  # the minimum noise RMS, relative to a sensor's reading magnitude

_DIFFUSE_PRIOR = 30.0  # the prior's standard deviation, in units of the largest plausible state
_OUTLIER_FACTOR = 1e3  # times the 90th percentile of the readings
_MIN_RELATIVE_SENSITIVITY = 1e-3  # of the best sensor's sensitivity to a state
_TIME_TOLERANCE = 1e-9  # of a time in periods
_SETTLED_VARIANCE_RATIO = 1.1  # the largest growth of a variance when the prior's RMS is doubled


@dataclass(frozen=True, eq=False)
class InputModel:
    """The feedthrough of the known inputs, and the fractional parts of their dead times.

    If the plant varies, the matrices have the leading axes (segments, periods).
    """

    feedthrough: Floats  # (sensors, known inputs)
    late_Bu: Floats  # the part of Bu that takes the value of the period before
    delay_fractions: Floats  # the fraction of a period in each input's dead time

    def compute_effects(self, u: Floats, Bu: Floats, fractions: Floats) -> tuple[Floats, Floats]:
        """Return the effects of the inputs `u` on the state, and on the readings at `fractions`."""
        previous = np.concatenate([u[..., :1, :], u[..., :-1, :]], axis=-2)
        following = np.concatenate([u[..., 1:, :], u[..., -1:, :]], axis=-2)
        on_state = np.matvec(Bu, u) + np.matvec(self.late_Bu, previous - u)
        on_readings = np.zeros(fractions.shape)
        for j in np.unique(np.nonzero(self.feedthrough)[-1]):
            D = self.feedthrough[..., j]
            if D.ndim > 1:  # a sample from after its step lies in the next period
                D = np.where(fractions > 0, np.concatenate([D[:, 1:], D[:, -1:]], axis=1), D)
            periods_back = -np.floor(fractions - self.delay_fractions[j] + _TIME_TOLERANCE).astype(
                np.int64
            )
            acting = np.choose(
                periods_back, [inputs[..., [j]] for inputs in (following, u, previous)]
            )
            on_readings += acting * D
        return on_state, on_readings


@dataclass(frozen=True, eq=False)
class FilterProblem:
    """A plant and the recorded segments on which to run its Kalman filter."""

    plant: ExtendedPlant
    wrap_periods: Floats  # of the sensors
    segments: Segments
    known_inputs: InputModel | None = None  # None if the inputs act through Bu only
    correlation: Floats | None = None  # (sensors, sensors), of the noises; None if independent
    # Those of each (segment, period), if the plant varies. `plant` then only gives magnitudes.
    matrices: PlantMatrices | None = None
    deadband_widths: dict[int, float] = field(default_factory=dict)  # by sensor, if it has one

    @property
    def rms(self) -> Floats:
        """The plant's own RMS values: its noises, and then its disturbances."""
        return np.concatenate([self.plant.noise_rms, self.plant.disturbance_rms])

    def compute_reading_magnitudes(self) -> Floats:
        """Return each sensor's largest magnitude, excluding outliers; 1 if all readings are 0."""
        scales = np.ones(self.segments.values.shape[2])
        for i, magnitudes in enumerate(np.abs(self.segments.values).T):
            nonzero = magnitudes[magnitudes > 0]
            if len(nonzero):
                typical = np.quantile(nonzero, 0.9, method="lower")
                scales[i] = min(nonzero.max(), _OUTLIER_FACTOR * typical)
        return scales

    def replace_values(self, values: Floats) -> FilterProblem:
        """Return a copy with the readings `values`."""
        return replace(self, segments=replace(self.segments, values=values))

    def drop_samples(self, samples: Bools) -> FilterProblem:
        """Return a copy without the samples in the mask `samples`."""
        return self.replace_values(np.where(samples, np.nan, self.segments.values))


def build_filter_problem(
    spec: Spec, plant: ExtendedPlant, frame: Frame, table: Scheduling | None, segments: Segments
) -> FilterProblem:
    """Build the problem for `segments`. `plant` and `table` describe the readings as logged."""
    assert segments.scheduling is not None
    matrices = compute_period_matrices(plant, frame, table, segments.scheduling)
    known_inputs = None
    if frame.delays_inputs or get_grid_matrices(plant, frame, table).has_feedthrough:
        known_inputs = InputModel(matrices.feedthrough, matrices.late_Bu, frame.input_delay % 1)
    correlation = build_correlation_matrix(spec.sensors) if frame.mixes_noises else None
    return FilterProblem(
        build_nominal_plant(plant, frame, table),
        frame.turn,
        segments,
        known_inputs,
        correlation,
        matrices=matrices if matrices.is_varying else None,
        deadband_widths={
            i: sensor.deadband
            for i, sensor in enumerate(spec.sensors)
            if sensor.deadband is not None
        },
    )


class Innovations(NamedTuple):
    """Arrays of (filters, segments, periods, sensors), with NaN where there is no sample."""

    values: Floats
    variances: Floats


def run_filters(
    problem: FilterProblem,
    rms: Floats,
    *,
    variants: Sequence[Segments] | None = None,
    prior_scales: Floats | None = None,
) -> Innovations:
    """Run a Kalman filter over every segment, for each row of `rms`.

    A row holds a filter's noises and then its disturbances. Each filter may have a variant of the
    segments, with its own readings, stamps and inputs. It starts each segment from a diffuse prior,
    whose spread `prior_scales` multiplies.
    """
    plant = problem.matrices or problem.plant
    variants = variants or [problem.segments]
    u = np.array([variant.u for variant in variants])
    readings = np.array([variant.values for variant in variants])
    fractions = np.array([variant.fractions for variant in variants])
    input_effects = np.matvec(plant.Bu, u)
    if problem.known_inputs is not None:
        input_effects, direct_effects = problem.known_inputs.compute_effects(u, plant.Bu, fractions)
        readings -= direct_effects
    present = np.isfinite(readings)
    readings = np.nan_to_num(readings)

    off_grid = np.asarray(((fractions != 0) & present).any(axis=(0, 1, 2)))
    filters = _FilterStack(
        problem, rms, build_state_layout(plant, off_grid, problem.correlation), prior_scales
    )
    # A sample stamped after its step is interpolated, so it is applied one step later.
    used_at_lag = [present & (fractions <= 0), present & (fractions > 0)]
    any_at_lag = [np.asarray(mask.any(axis=(0, 1))).tolist() for mask in used_at_lag]
    values, variances = np.full((2, len(rms), *problem.segments.values.shape), np.nan)
    with np.errstate(all="ignore"):
        for now in range(readings.shape[2]):
            filters.predict(now, input_effects[:, :, now])
            for lag in (1, 0) if now else (0,):
                t = now - lag
                for i in compress(count(), any_at_lag[lag][t]):
                    cell = (slice(None), slice(None), t, i)
                    used = used_at_lag[lag][cell]
                    innovation, variance = filters.correct(
                        i, t, readings[cell], used, lag=lag, fractions=fractions[cell]
                    )
                    np.copyto(values[cell], innovation, where=used)
                    np.copyto(variances[cell], variance, where=used)
    return Innovations(values, variances)


class _FilterStack:
    """Kalman filters that run in parallel, with the shape (rows of `rms`, segments)."""

    def __init__(
        self, problem: FilterProblem, rms: Floats, layout: StateLayout, prior_scales: Floats | None
    ) -> None:
        plant = problem.plant
        m = len(plant.C)
        scales = problem.compute_reading_magnitudes()
        self._problem = problem
        self._layout = layout
        self._sensor_rms = rms[:, None, :m]
        self._variance_floors = (NOISE_FLOOR * scales) ** 2
        self._has_stated_noise = np.asarray(np.isfinite(problem.segments.noise).any(axis=(0, 1)))

        prior_root = np.diag(
            layout.pad_state(_DIFFUSE_PRIOR * compute_state_magnitudes(plant, scales))
        )
        if prior_scales is not None:
            prior_root = prior_root * prior_scales[:, None, None, None]
        prior_mean = np.zeros((len(rms), len(problem.segments.starts), layout.A.shape[-1]))
        noise_channels = layout.B.shape[-1] - plant.B.shape[1]
        channel_rms = np.hstack([rms[:, m:], np.ones((len(rms), noise_channels))])
        acting = layout.B.any(axis=tuple(range(layout.B.ndim - 1))) & channel_rms.any(axis=0)
        self._B = layout.B[..., acting]
        self._channel_rms = channel_rms[:, None, None, acting]
        self._C = layout.C  # of the latest period
        self._M = build_stack(prior_mean, prior_root)

    def predict(self, period: int, input_effects: Floats) -> None:
        A, B = self._layout.A, self._B
        if self._problem.matrices is not None:
            A, B, self._C = A[:, period], B[:, period], self._layout.C[:, period]
        self._M = predict_stack(self._M, A, B * self._channel_rms)
        if self._problem.plant.inputs:
            self._M[..., : input_effects.shape[-1], 0] += input_effects

    def correct(
        self, i: int, t: int, readings: Floats, used: Bools, *, lag: int, fractions: Floats
    ) -> tuple[Floats, Floats]:
        """Apply the `readings` of sensor `i` for period `t`, after `lag` periods.

        Return the innovations and their variances.
        """
        layout = self._layout
        M = self._M
        # The predicted reading, and then the square root of its variance.
        predicted = (self._C[..., i, None, :] @ M)[..., 0, :]
        if i in layout.previous_reading:
            previous = M[..., layout.previous_reading[i], :]
            predicted += (lag - fractions[..., None]) * (previous - predicted)

        stated_rms = self._problem.segments.noise[:, t, i]
        independent_rms = self._sensor_rms[..., i]
        if i in layout.noise[lag]:
            correlated_rms = independent_rms * np.isnan(stated_rms)
            predicted += correlated_rms[..., None] * M[..., layout.noise[lag][i], :]
            independent_rms = np.zeros(1)
        if self._has_stated_noise[i]:
            independent_rms = np.where(np.isnan(stated_rms), independent_rms, stated_rms)
        noise = independent_rms**2 + self._variance_floors[i]

        predicted *= used[..., None]
        innovation = readings - predicted[..., 0]
        wrap_period = self._problem.wrap_periods[i]
        if wrap_period:  # do not wrap while the prediction is diffuse
            predicted_variance = np.vecdot(predicted[..., 1:], predicted[..., 1:])
            wrapped_innovation = wrap_differences(innovation, wrap_period)
            innovation = np.where(
                predicted_variance > wrap_period**2, innovation, wrapped_innovation
            )
        return innovation, update_stack(M, predicted, innovation, noise)


def compute_settled_innovations(problem: FilterProblem, rms: Floats) -> Innovations:
    """Return the innovations of one filter with `rms`, as NaN while they depend on the prior."""
    values, variances = run_filters(
        problem, np.stack([rms, rms]), prior_scales=np.array([1.0, 2.0])
    )
    with np.errstate(all="ignore"):
        settled = variances[1] < _SETTLED_VARIANCE_RATIO * variances[0]
    return Innovations(np.where(settled, values[0], np.nan), variances[0])


def compute_normalised_innovations(problem: FilterProblem) -> list[Floats]:
    """Return each sensor's settled innovations in `problem`, in standard deviations."""
    values, variances = compute_settled_innovations(problem, problem.rms)
    with np.errstate(all="ignore"):
        normalised = values / np.sqrt(variances)
    by_sensor = np.moveaxis(normalised, -1, 0)
    return [sequence[np.isfinite(sequence)] for sequence in by_sensor]


def compute_peak_response(plant: ExtendedPlant, columns: Floats, periods: int) -> Floats:
    """Return the largest magnitude of C A^k column for k below `periods`, as (sensors, columns)."""
    peak = np.zeros((len(plant.C), columns.shape[1]))
    with np.errstate(all="ignore"):
        for _ in range(periods):
            peak = np.fmax(peak, np.abs(plant.C @ columns))
            columns = plant.A @ columns
    return peak


def compute_state_magnitudes(plant: ExtendedPlant, magnitudes: Floats) -> Floats:
    """Return the magnitude at which each state alone would give readings of `magnitudes`."""
    n = len(plant.A)
    sensitivity = compute_peak_response(plant, np.eye(n), n + 1) / magnitudes[:, None]
    # Take the largest magnitude, since states can cancel in a sensor. Ignore weak sensitivities.
    is_significant = (sensitivity > 0) & (
        sensitivity >= _MIN_RELATIVE_SENSITIVITY * sensitivity.max(axis=0)
    )
    return np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=is_significant).max(
        axis=0
    )
