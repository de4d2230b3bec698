"""The Kalman filter, which applies each sample at its timestamp and refilters the later ones."""

import math
from copy import replace
from itertools import groupby, takewhile
from operator import attrgetter
from typing import override

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.kalman import regress, triangularize
from netlmi.runtime.estimators.buffered import BufferedEstimator, Checkpoint
from netlmi.runtime.estimators.timers import Timers
from netlmi.runtime.jit import Kernels
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.plant.measurement import MeasurementModel
from netlmi.runtime.records import Correction
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.gate import group_by_packet
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample

METRIC_REGULARISATION = 1e-6  # of each variance, before a covariance is inverted
_get_timestamp = attrgetter("timestamp")
_AVERAGED_FIELDS = (
    *("value", "row", "input_effect", "fraction", "correlated_fraction"),
    *("noise_rms", "interpolation_rms", "input_error", "lag_input_error"),
)


class KalmanEstimator(BufferedEstimator):
    """Every usable sample is applied at once. One from before t = 0 has no weight."""

    weighs_samples = True

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: InputHistory,
        counters: SampleCounters,
        state: Floats,
        *,
        root: Floats,
        restart_root: Floats,
        timers: Timers,
        kernels: Kernels,
        gain_noise_rms: Floats | None = None,
    ) -> None:
        """`root` is that of the initial covariance. `restart_root` is used after an overflow.

        `gain_noise_rms` replaces the model's `noise_rms` in the gain of a regular sample.
        """
        model = dynamics.model
        super().__init__(
            dynamics,
            inputs,
            counters,
            np.ascontiguousarray(np.column_stack([state, root])),
            window=max(model.max_delays),
            timers=timers,
            kernels=kernels,
        )
        self.provisional_periods = self.window
        self._restart_root = restart_root
        self._start_time = int(dynamics.is_varying)  # the scheduling at t = 0 is unknown
        self._min_variances: list[float] = model.min_noise_variances.tolist()
        self._rounding = model.rounding
        noise_rms = model.noise_rms if gain_noise_rms is None else gain_noise_rms
        self._gain_noise_rms: list[float] = noise_rms.tolist()

    @override
    def _add_samples(self, samples: list[Sample]) -> None:
        samples.sort(key=_get_timestamp)
        if self.gate is not None:
            groups = group_by_packet(samples, self.gate.packets)
        elif samples[0].timestamp == samples[-1].timestamp:
            groups = [samples]
        else:
            groups = [list(group) for _, group in groupby(samples, _get_timestamp)]
        for group in groups:
            self._add_group(group)
        self.tested_samples = samples
        if self._valid_count < len(self._checkpoints):
            self._refilter(len(self._checkpoints))

    def _add_group(self, samples: list[Sample]) -> None:
        """Apply samples with one timestamp, unless the gate rejects them."""
        for sample in samples:
            self._compute_sample_noise(sample)
        if samples[0].timestamp < self._start_time:
            for sample in samples:
                self._compute_innovation(self._checkpoints[0], sample)
                sample.variance = math.inf
            self._counters.count_applied(samples)
            self._timers.record(samples, self.time)
            return
        index = self._find_checkpoint(samples[0].timestamp)
        if self._valid_count <= index:
            self._refilter(index + 1)
        checkpoint = self._checkpoints[index]
        if self.gate is not None:
            for sample in samples:
                self._compute_innovation(checkpoint, sample)
            if not self.gate.check_packet(samples, self.time):
                return
        for sample in samples:
            earlier = checkpoint.samples.get(sample.sensor)
            if earlier is not None or self.measurements.wrap_periods[sample.sensor]:
                self._compute_innovation(checkpoint, sample)
            if earlier is None:
                checkpoint.samples[sample.sensor] = sample
                self._correct(checkpoint, sample)
            else:
                checkpoint.samples[sample.sensor] = _merge_samples(earlier, sample)
                self._valid_count = index
                self._refilter(index + 1)
        self._valid_count = index + 1
        self._is_corrected = True
        self._counters.count_applied(samples)
        self._timers.record(samples, self.time)
        self.listener.check_provisional(samples)

    def _compute_sample_noise(self, sample: Sample) -> None:
        """Set the sample's row, and the noise variance that determines its gain."""
        measurements = self.dynamics.get_sample_measurements(sample)
        measurements.linearize(sample, 0, self.inputs)
        noise_rms = self._gain_noise_rms[sample.sensor]
        if not sample.is_regular:
            noise_rms = _compute_irregular_noise(sample, measurements)
        rounding = self._rounding * sample.value
        min_variance = self._min_variances[sample.sensor]
        sample.noise_variance = noise_rms * noise_rms + rounding * rounding + min_variance

    def _decorrelate(self, checkpoint: Checkpoint, sample: Sample) -> tuple[Floats, float, float]:
        """Return a row, a value and a variance whose noise is independent of the state's error.

        A sample from before its timestamp lacks a fraction of the last period's disturbance, which
        the error contains. The regression of that noise on the error is added to the row.
        """
        measurements = self.dynamics.get_measurements(sample.timestamp)
        C, sensor = measurements.model.rows[:, 0], sample.sensor
        prior = covariance = measurements.step_covariances[sensor]
        for earlier in takewhile(lambda other: other is not sample, checkpoint.samples.values()):
            unseen = earlier.correlated_fraction * C[earlier.sensor].dot(prior)
            weight = (earlier.row.dot(covariance) - unseen) / earlier.variance
            covariance = covariance - weight * earlier.cross_covariance
        fraction, M = sample.correlated_fraction, checkpoint.M
        row = regress(M, -fraction * covariance, self.model.regularisation)
        residual = fraction * (fraction * C[sensor].dot(prior) + row.dot(covariance))
        value = sample.value - sample.input_effect + row.dot(M[:, 0])
        return sample.row + row, float(value), sample.noise_variance + max(float(residual), 0.0)

    def _compute_innovation(self, checkpoint: Checkpoint, sample: Sample) -> None:
        """Set the innovation and its variance without applying the sample, and unwrap its value."""
        estimate, variance = self._kernels.project(checkpoint.M, sample.row)
        noise_variance = sample.noise_variance
        if sample.correlated_fraction:
            row, _, noise_variance = self._decorrelate(checkpoint, sample)
            _, variance = self._kernels.project(checkpoint.M, row)
        (innovation,) = self.measurements.compute_innovations([sample], [estimate])
        sample.variance = variance + noise_variance
        if self.measurements.wrap_periods[sample.sensor]:
            sample.value = estimate + sample.input_effect + innovation

    def _correct(self, checkpoint: Checkpoint, sample: Sample) -> None:
        if sample.jump and self.gate is not None:  # widen the covariance, so the filter follows
            directions = self.gate.redundancy.scale_error_directions(sample)
            checkpoint.M = np.concatenate([checkpoint.M, sample.jump * directions], axis=1)
        checkpoint.corrections = None
        if sample.correlated_fraction:
            row, value, variance = self._decorrelate(checkpoint, sample)
        else:
            row, value = sample.row, sample.value - sample.input_effect
            variance = sample.noise_variance
        sample.innovation, sample.variance, sample.cross_covariance = self._kernels.update(
            checkpoint.M, row, value, variance
        )

    def _refilter(self, count: int) -> None:
        """Bring the first `count` checkpoints up to date."""
        while (index := self._valid_count) < count:
            checkpoint = self._checkpoints[index]
            checkpoint.M = self._predict(index - 1, self._timestamps[index])
            for sample in checkpoint.samples.values():
                self._correct(checkpoint, sample)
            self._valid_count += 1

    @override
    def _extend_filter(self) -> None:
        self._refilter(self._find_checkpoint(self.time) + 1)

    @override
    def _finalize(self, checkpoint: Checkpoint) -> None:
        listener = self.listener
        for index, sample in enumerate(checkpoint.samples.values()):
            listener.check_samples([sample])
            if listener.is_tracking:
                listener.correct(_list_corrections(checkpoint)[index])

    @override
    def _restart(self) -> None:
        M = np.column_stack([np.zeros(len(self.state)), self._restart_root])
        self._checkpoints = [Checkpoint(np.ascontiguousarray(M), {})]
        self._timestamps = [self.time]
        self._valid_count = 1
        self._start_time = self.time + 1

    @override
    def list_provisional(self) -> list[Correction]:
        checkpoints = self._checkpoints[1 : self._valid_count]
        return [correction for point in checkpoints for correction in _list_corrections(point)]

    def compute_metric(self) -> Floats:
        """Return U with U Σ U' ≈ I for the covariance Σ at the horizon, which may be singular."""
        model = self.model
        root = np.where(model.is_tracked[:, None], self._checkpoints[0].M[:, 1:], 0.0)
        variances = METRIC_REGULARISATION * (
            np.vecdot(root, root) + METRIC_REGULARISATION * model.state_scales**2
        )
        lower = triangularize(
            np.hstack([root, np.diag(np.sqrt(np.where(variances, variances, 1)))])
        )
        return np.linalg.inv(lower) * model.is_tracked if np.isfinite(lower).all() else lower

    def compute_root(self) -> Floats:
        """Return a root of the present covariance, including any unobservable mode."""
        M = self._checkpoints[-1].M
        if (start := self._timestamps[-1]) < self.time:
            M = self._kernels.predict(M, *self.dynamics.get_span(start, self.time))
        return M[:, 1:]

    @override
    def compute_covariance(self) -> Floats:
        root = np.where(self.model.is_tracked[:, None], self.compute_root(), 0.0)
        return root @ root.T

    @override
    def compute_output_variances(self) -> Floats:
        terms = self.dynamics.model.Cy.dot(self.compute_root())
        return np.asarray(np.vecdot(terms, terms))


def _compute_irregular_noise(sample: Sample, measurements: MeasurementModel) -> float:
    """Return the RMS of the sample's noise that is independent of the state's error."""
    sensor = sample.sensor
    noise_rms = sample.noise_rms + sample.input_error + sample.lag_input_error
    motion_rms = measurements.white_fractions.item(sensor) * sample.interpolation_rms
    step_variance = measurements.step_variances.item(sensor)
    is_significant = step_variance > measurements.min_correlated_variances.item(sensor)
    if not (is_significant and sample.fraction > 0 and sample.timestamp > 0):
        return noise_rms + motion_rms
    sample.correlated_fraction = sample.fraction
    remainder = motion_rms**2 - sample.fraction**2 * step_variance
    return math.hypot(noise_rms, math.sqrt(max(remainder, 0)))


def _list_corrections(checkpoint: Checkpoint) -> list[Correction]:
    if checkpoint.corrections is None:
        checkpoint.corrections = [
            Correction(
                sample.row[None], sample.cross_covariance[:, None] / sample.variance, [sample]
            )
            for sample in checkpoint.samples.values()
        ]
    return checkpoint.corrections


def _merge_samples(first: Sample, second: Sample) -> Sample:
    """Return the weighted mean of one sensor's samples, which holds the same information."""
    weight = first.noise_variance / (first.noise_variance + second.noise_variance)  # of `second`
    merged = replace(
        first,
        noise_variance=weight * second.noise_variance,
        is_regular=first.is_regular and second.is_regular,
        jump=max(first.jump, second.jump),
    )
    for name in _AVERAGED_FIELDS:
        value = getattr(first, name)
        setattr(merged, name, value + weight * (getattr(second, name) - value))
    return merged
