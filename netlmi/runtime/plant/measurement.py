"""The one path from a sample to its innovation.

A sample with the delay d + f, where |f| ≤ ½, is compared with the reading that is predicted for its
own instant. That instant lies φ periods after the whole delay k, the anchor, and::

    predicted = r(k) + φ · slope + φ (φ − 1) / 2 · curvature

The slope leads to the delay k − 1, which the model gives if k is 0. The curvature is the model's
second difference of the reading, and is zero for a plant in discrete time.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.kalman import wrap_innovation
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.signals.inputs import InputHistory, list_input_lags
from netlmi.runtime.signals.samples import Sample
from netlmi.runtime.signals.validator import invert_mixing

# The curvature at a past time needs the model run backwards. It is omitted at the delays at which
# that would magnify an error by more than this.
_MAX_CURVATURE_GROWTH = 10.0
_MIN_CORRELATED_NOISE = 0.1  # one period's disturbance in a reading, as a fraction of its noise


class Interpolation(NamedTuple):
    """The position of a sample between two periods."""

    anchor: int
    slope_weight: float  # φ
    curvature_weight: float


class MeasurementModel:
    """The tables that give a sample's row H and the effect of the known inputs on it.

    A plant with scheduling variables has one in each period, so they are computed on first use.
    """

    def __init__(self, model: EstimatorModel) -> None:
        self.model = model
        self.wrap_periods: list[float] = model.frame.turn.tolist()
        # Whether a late sample's row depends on later inputs, as with backcast.
        self.has_lag_terms = model.rows.shape[1] > 1 and bool(self.input_responses[:, 1:].any())

    @cached_property
    def _rows(self) -> list[list[Floats]]:
        return [list(rows) for rows in self.model.rows]

    @cached_property
    def _B(self) -> Floats:
        return np.hstack([self.model.Bw, self.model.tolerance_channels])

    @cached_property
    def _slope_rows(self) -> Floats:
        return self.model.rows[:, 0] @ (self.model.A - np.eye(len(self.model.A)))

    @cached_property
    def feedthrough(self) -> Floats:
        """D of the decorrelated readings."""
        return invert_mixing(self.model.frame) @ self.model.frame.feedthrough

    @cached_property
    def dead_time_fractions(self) -> Floats:
        """The fraction of a period in each given input's dead time."""
        dead_times = self.model.frame.input_delay
        return dead_times - list_input_lags(self.model.frame)[: len(dead_times)]

    @cached_property
    def next_rows(self) -> Floats:
        """C A: the rows that predict the next period's readings."""
        return self.model.rows[:, 0] @ self.model.A

    @cached_property
    def curvature_rows(self) -> Floats:
        """C (A − I)² A⁻ᵏ as (sensors, k, N), for each delay k at which the curvature is used."""
        return _build_curvature_rows(self.model)

    @cached_property
    def input_responses(self) -> Floats:
        """[sensor, k] is the effect of the period that ends k periods after the sample's own."""
        return self.model.rows @ self.model.Bu

    @cached_property
    def disturbance_responses(self) -> Floats:
        """As `input_responses`, for the disturbances."""
        return self.model.rows @ self._B

    @cached_property
    def curvature_input_responses(self) -> Floats:
        """As `input_responses`, for the curvature."""
        return self.curvature_rows @ self.model.Bu

    @cached_property
    def input_curvature(self) -> Floats:
        """The curvature that each input of a sample's own period adds."""
        return self._slope_rows @ self.model.Bu

    @cached_property
    def step_noise(self) -> Floats:
        """The most that one period's disturbances add to each reading, at their RMS."""
        return np.abs(self.disturbance_responses[:, 0]).sum(axis=1)

    @cached_property
    def white_fractions(self) -> Floats:
        """The fraction of `step_noise` that is due to the white disturbances."""
        white_noise = np.abs(self.disturbance_responses[:, 0, : self.model.Bw.shape[1]]).sum(axis=1)
        return white_noise / np.where(self.step_noise > 0, self.step_noise, 1)

    @cached_property
    def curvature_noise(self) -> Floats:
        """The most that the disturbances add to the curvature, by sensor and delay."""
        terms = np.abs(self.curvature_rows @ self._B).sum(axis=2)
        terms[:, :1] = np.abs(self._slope_rows @ self._B).sum(axis=1, keepdims=True)
        return terms.cumsum(axis=1)

    @cached_property
    def step_covariances(self) -> Floats:
        """The covariance of one period's white disturbance of each reading with the state's."""
        return self.model.rows[:, 0] @ self.model.Bw @ self.model.Bw.T

    @cached_property
    def step_variances(self) -> Floats:
        """The variance of one period's white disturbance of each reading."""
        return np.vecdot(self.model.rows[:, 0], self.step_covariances)

    @cached_property
    def min_correlated_variances(self) -> Floats:
        """The `step_variances` above which the Kalman filter uses `step_covariances`."""
        has_past_readings = self.model.rows.shape[1] > 1  # then the estimate has the correlation
        return (
            np.where(has_past_readings, np.inf, _MIN_CORRELATED_NOISE * self.model.noise_rms) ** 2
        )

    def subtract_feedthrough(self, sample: Sample, inputs: InputHistory) -> None:
        """Subtract D u from the value of a new sample."""
        D = self.feedthrough[sample.sensor]
        sample.value -= float(D.dot(inputs.get_acting(sample.timestamp, sample.fraction)))
        if sample.timestamp - 1 <= inputs.last_uncertain_period:
            uncertainty = inputs.get_acting(sample.timestamp, sample.fraction, uncertainty=True)
            sample.input_error += float(np.abs(D).dot(uncertainty))
            sample.is_regular = False

    def linearize(self, sample: Sample, delay: int, inputs: InputHistory) -> Floats:
        """Set and return the sample's row, for an estimate `delay` periods after its timestamp."""
        sample.row = self._rows[sample.sensor][delay]
        if sample.fraction or (delay and self.has_lag_terms):
            position = self.locate(sample, delay)
            if sample.fraction:
                self._interpolate_row(sample, position)
            if self.model.Bu.size:
                self._compute_input_effect(sample, position, sample.timestamp + delay, inputs)
        return sample.row

    def linearize_all(self, samples: list[Sample], H: Floats, inputs: InputHistory) -> Floats:
        """Linearize each sample at its own delay. Return their rows, given `H` for whole delays."""
        is_interpolated = False
        for sample in samples:
            if sample.fraction or self.has_lag_terms:
                self.linearize(sample, sample.delay, inputs)
                is_interpolated |= bool(sample.fraction)
            else:
                sample.row = self._rows[sample.sensor][sample.delay]
        return np.array([sample.row for sample in samples]) if is_interpolated else H

    def compute_innovations(self, samples: list[Sample], estimates: list[float]) -> list[float]:
        """Set and return the innovations of linearized samples. `estimates` is H ẑ."""
        innovations = []
        for sample, estimate in zip(samples, estimates):  # noqa: B905 (`strict` costs 0.2 µs)
            innovation = sample.value - sample.input_effect - estimate
            if wrap_period := self.wrap_periods[sample.sensor]:
                innovation = wrap_innovation(innovation, wrap_period)
            sample.innovation = innovation
            innovations.append(innovation)
        return innovations

    def locate(self, sample: Sample, delay: int) -> Interpolation:
        """Return the anchor and the weights. φ is negative beyond the oldest row."""
        anchor = delay + (sample.fraction > 0 and delay < self.model.row_depths[sample.sensor])
        phi = anchor - delay - sample.fraction
        has_curvature = anchor < self.curvature_rows.shape[1]
        return Interpolation(anchor, phi, phi * (phi - 1) / 2 if has_curvature else 0.0)

    def compute_lag_weights(self, responses: Floats, position: Interpolation) -> Floats:
        """Return what the signals of each period since the anchor add to H z, oldest first.

        `responses` is one sensor's part of `input_responses` or `disturbance_responses`. A sample
        has not seen these signals.
        """
        anchor, phi, _ = position
        weights = (1 - phi) * responses[1 : anchor + 1]
        if phi:
            weights[1:] += phi * responses[1:anchor]
        return weights

    def _interpolate_row(self, sample: Sample, position: Interpolation) -> None:
        anchor, phi, curvature_weight = position
        sensor = sample.sensor
        rows = self._rows[sensor]
        next_row = rows[anchor - 1] if anchor else self.next_rows[sensor]
        sample.row = rows[anchor] + phi * (next_row - rows[anchor])
        # Looking ahead misses one period's disturbances. Extrapolating back repeats another's too.
        is_diffusion = self.model.is_diffusion
        unknown_periods = 1 if not anchor else 2 if phi < 0 else int(is_diffusion)
        distance = abs(sample.fraction)
        if is_diffusion:  # from the nearer whole period
            distance = math.sqrt(min(distance, 1 - distance))
        sample.interpolation_rms = unknown_periods * distance * self.step_noise.item(sensor)
        if curvature_weight:
            sample.row += curvature_weight * self.curvature_rows[sensor, anchor]
            sample.interpolation_rms += abs(curvature_weight) * self.curvature_noise.item(
                sensor, anchor
            )

    def _compute_input_effect(
        self, sample: Sample, position: Interpolation, time: int, inputs: InputHistory
    ) -> None:
        anchor, phi, curvature_weight = position
        sensor = sample.sensor
        responses = self.input_responses[sensor]
        # Row 0 is the period that ends at the anchor, and row 1 the period that starts there.
        weights = np.zeros((anchor + 2, responses.shape[1]))
        weights[1:-1] = -self.compute_lag_weights(responses, position)
        sample_period_index = int(phi >= 0)
        if not anchor or phi < 0:  # the slope needs the input of the sample's own period
            weights[sample_period_index] += phi * responses[0]
            if anchor:
                weights[1] -= phi * responses[0]
        if curvature_weight:
            weights[sample_period_index] += curvature_weight * self.input_curvature[sensor]
            weights[1:-1] -= (
                curvature_weight * self.curvature_input_responses[sensor, 1 : anchor + 1]
            )
        if sample.fraction and len(self.dead_time_fractions) < weights.shape[1]:
            switch_weights = self._compute_switch_weights(sensor, position)
            weights[sample_period_index] += np.concatenate([-switch_weights, switch_weights])
        start = time - anchor - 1
        sample.input_effect = float(np.vdot(weights, inputs.get_range(start, time + 1)))
        if start <= inputs.last_uncertain_period:
            uncertainty = inputs.get_range(start, time + 1, uncertainty=True)
            sample.lag_input_error = float(np.vdot(np.abs(weights), uncertainty))
            sample.is_regular = False

    def _compute_switch_weights(self, sensor: int, position: Interpolation) -> Floats:
        """Return what the interpolation misses of each input's older value less its newer one.

        With a fraction in its dead time, an input switches within the period, where the reading
        has a kink. The difference is a pulse, whose response is taken to the second order.
        """
        _, phi, curvature_weight = position
        width = self.dead_time_fractions
        responses = self.input_responses[sensor, 0].reshape(2, -1)
        curvatures = self.input_curvature[sensor].reshape(2, -1)
        curvature = curvatures.sum(axis=0)
        slope = responses.sum(axis=0) - curvature / 2
        overlap = np.minimum(phi, width) if phi >= 0 else np.minimum(phi + 1 - width, 0)
        lever = phi - overlap / 2 if phi >= 0 else overlap / 2
        interpolated = phi * responses[1] + curvature_weight * curvatures[1]
        return np.asarray(overlap * (slope + curvature * lever) - interpolated)


def _build_curvature_rows(model: EstimatorModel) -> Floats:
    sensor_count, depth, size = model.rows.shape
    n = model.state_count
    A = model.A[:n, :n]
    change = A - np.eye(n)
    slope_rows = model.rows[:, 0, :n] @ change
    inputs = np.hstack([change, model.Bu[:n], model.Bw[:n], model.tolerance_channels[:n]])
    if not model.is_continuous or not (slope_rows @ inputs).any():
        return np.zeros((sensor_count, 0, size))
    rows = [slope_rows @ change]
    fastest_pole = np.abs(np.linalg.eigvals(A)).min() if depth > 1 else 1
    while len(rows) < depth and min(fastest_pole, 1) ** len(rows) * _MAX_CURVATURE_GROWTH >= 1:
        rows.append(np.linalg.solve(A.T, rows[-1].T).T)
    return np.pad(np.stack(rows, axis=1), ((0, 0), (0, 0), (0, size - n)))
