"""The one rule for `healthy`: every tracked error is small beside the bank's bound.

The bound covers the error of designed signals on designed traffic. Two further errors are tracked:

- `known`: that of outages, fractional delays, stated noises, uncertain inputs, and scheduling
  variables outside their design range;
- `inferred`: the initial error, and whatever is needed to explain a large innovation.

While both are negligible, the monitor only compares the innovations with thresholds.
"""

import math
import operator
from typing import override

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.runtime.estimators.base import Estimator
from netlmi.runtime.faults import (
    INCONSISTENT,
    REFUSED,
    SCHEDULING,
    STARTING,
    TRAFFIC,
    WRAP,
    FaultKey,
    FaultRegister,
)
from netlmi.runtime.monitor import thresholds as limits
from netlmi.runtime.monitor.error_bound import ErrorBound
from netlmi.runtime.monitor.thresholds import Thresholds
from netlmi.runtime.monitor.tracked_error import TrackedError
from netlmi.runtime.monitor.wraps import WrapMonitor
from netlmi.runtime.records import Correction, Listener, Prediction
from netlmi.runtime.signals.samples import Sample
from netlmi.runtime.signals.validator import SampleValidator


class Monitor(Listener):
    """The health and the error bound of one run."""

    def __init__(
        self,
        estimator: Estimator,
        validator: SampleValidator,
        thresholds: Thresholds,
        *,
        initial_error: Floats,
        guess: Floats,
        is_guessed: bool,
        bound: ErrorBound | None,
    ) -> None:
        """`initial_error` is the covariance of the initial error that the estimator's own lacks.

        `guess` is the covariance that is assumed for an unknown error.
        """
        self._estimator = estimator
        self._validator = validator
        self._thresholds = thresholds
        self._guess = guess
        self.bound = bound
        nominal = thresholds.nominal
        sensor_count = len(thresholds.noise_rms)
        self._is_white = nominal.is_white
        # Then the estimator's covariance already holds outages, fractions and stated noises.
        self._has_exact_covariance = nominal.is_white and estimator.weighs_samples
        self._min_variances: list[float] = thresholds.min_variances.tolist()
        self._allowance = thresholds.allowance
        self._rounding = estimator.model.rounding
        self._output_weights: list[float] = thresholds.output_weights.tolist()
        self._wrap_periods: list[float] = estimator.model.frame.turn.tolist()
        self._has_wraps = any(self._wrap_periods)
        self.wraps = WrapMonitor(estimator, thresholds, validator.faults)
        self.known = TrackedError(thresholds.entry_weights)
        self.inferred = TrackedError(thresholds.entry_weights)
        self.cusums = [0.0] * sensor_count
        self._is_guessed = is_guessed
        self._grace_counts = [limits.GRACE_SAMPLES * is_guessed] * sensor_count
        self._unexplained: list[Sample] = []  # of the next correction
        self._overdue: set[int | None] = set()
        self._excursions = FaultRegister()  # of scheduling variables from their design range
        self._outage_end = -1  # the last period of an outage, at the horizon
        self._uncertainty_end = -1  # the last period in which an uncertain input affects a record
        self._bias_periods = 0  # in which signals have been tracked without interruption
        self._growth = 1.0
        self._previous_size = 0.0
        self.is_diverging = False
        self.has_unknown_error = False
        self.is_active = True  # whether `end_period` must be called
        self.is_tracking = True
        if initial_error.any():
            self.inferred.add(initial_error)
        for error in (self.known, self.inferred):
            error.add_cause((STARTING, None), 0)
        self.end_period()

    @override
    def predict(self, prediction: Prediction, period: int) -> None:
        inputs = self._estimator.inputs
        input_errors = None
        if period <= inputs.last_uncertain_period:
            input_errors = prediction.Bu * inputs.get_range(period, period + 1, uncertainty=True)
        if self.bound is not None:
            self.bound.predict(prediction, input_errors)
        if not self.is_active:
            return
        self.known.predict(prediction.A)
        self.inferred.predict(prediction.A)
        is_outage = not self._is_white and self._estimator.time <= self._outage_end + 1
        self._bias_periods = self._bias_periods + 1 if is_outage or input_errors is not None else 0
        if is_outage:
            self._add_signals(prediction.B)
        if input_errors is not None:
            self._add_signals(input_errors)

    @override
    def check_samples(self, samples: list[Sample]) -> None:
        for sample in samples:
            sensor = sample.sensor
            variance = self._min_variances[sensor]
            if sample.variance > variance:
                variance = sample.variance
            if self.is_active or not sample.is_regular:
                self._test_innovation(sample)
                continue
            # With no tracked error, a small innovation changes only the sum.
            square, cusum = sample.innovation * sample.innovation, self.cusums[sensor]
            if cusum or square > self._allowance * variance:
                rounding = self._rounding * sample.value
                total = cusum + square / (variance + rounding * rounding) - self._allowance
                threshold = limits.CUSUM_THRESHOLD
                if total <= threshold and cusum <= threshold and not self._grace_counts[sensor]:
                    self.cusums[sensor] = total if total > 0 else 0.0
                else:
                    self._test_innovation(sample)
        if self._has_wraps:
            self._check_wraps(samples, is_new=not self._estimator.weighs_samples)

    @override
    def check_provisional(self, samples: list[Sample]) -> None:
        """An innovation that is too large is a fault at once, although it is tested later."""
        for sample in samples:
            square = sample.innovation * sample.innovation
            if square > limits.UNEXPLAINED_NIS * sample.variance:
                self._check_provisional_outlier(sample)
        if self._has_wraps:
            self._check_wraps(samples, is_new=True)

    @override
    def correct(self, correction: Correction) -> None:
        if self.bound is not None:
            for step in self.wraps.expand(correction) if self._has_wraps else (correction,):
                self.bound.correct(step)
        if not self.is_active:
            return
        covariances = correction.covariances if self._is_white else None
        if covariances is not None:  # the whole error passes through a gain that has no proof
            self.known.add(covariances[0])
        self.known.correct(correction)
        self.inferred.correct(correction)
        if covariances is not None:
            noise = (
                correction.L * self._thresholds.noise_rms[[s.sensor for s in correction.samples]]
            )
            self.known.add(noise @ noise.T - covariances[1])
        for index, sample in enumerate(correction.samples):
            if variance := self._compute_tracked_noise(sample):
                gain = correction.L[:, index]
                self.known.add(np.outer(variance * gain, gain))
            if sample in self._unexplained:  # it may be an outlier that has moved the estimate
                size = min(abs(sample.innovation), self._thresholds.max_innovation)
                shift = correction.L[:, index] * size
                self.inferred.add(np.outer(shift, shift))
        self._unexplained = []
        if correction.is_borrowed or self._growth > 1:
            self._detect_divergence()

    @override
    def report_overdue(self, sensors: set[int | None]) -> None:
        time = self._estimator.time
        self._overdue = sensors
        if self._has_exact_covariance:  # the covariance decides; the sensors only name the fault
            self._outage_end = time
            return
        hold_until = time + self._estimator.provisional_periods
        self._outage_end = max(self._outage_end, hold_until)
        for sensor in sensors:
            self.known.add_cause((TRAFFIC, sensor), time, hold_until)
        self._activate()

    def report_unknown_error(self, cause: FaultKey) -> None:
        """Receive, before a step, notice of an error whose size cannot be known."""
        time = self._estimator.time + 1
        self.has_unknown_error = True
        self.inferred.add(self._guess)
        self.inferred.add_cause(cause, time, time + self._estimator.window)
        self._activate()
        if self.bound is not None:
            self.bound.invalidate()

    def report_excursion(self, variable: int) -> None:
        """Receive, before a step, a scheduling variable that is outside its design range.

        The bank's bound does not cover that period, as in an outage.
        """
        time, cause = self._estimator.time + 1, (SCHEDULING, variable)
        if self._has_exact_covariance:
            self._excursions.add(*cause, time + self._thresholds.excursion_periods)
            return
        self._outage_end = time + self._estimator.window
        self.known.add_cause(cause, time)
        self._activate()

    def report_uncertain_inputs(self, cause: FaultKey) -> None:
        """Report a fault until no record can depend on an uncertain input any more."""
        estimator = self._estimator
        last_period = int(estimator.inputs.last_uncertain_period)
        self._uncertainty_end = last_period + max(estimator.model.max_delays) + 1
        self.known.add_cause(cause, estimator.time, self._uncertainty_end)
        self._activate()

    @override
    def report_overflow(self) -> None:
        self.known.T = self.inferred.T = None
        self.inferred.add(self._guess)
        self.inferred.add_cause((STARTING, None), self._estimator.time)
        self._is_guessed = True
        self._grace_counts = [limits.GRACE_SAMPLES] * len(self._grace_counts)
        self._activate()
        if self.bound is not None:
            self.bound.invalidate()

    def end_period(self) -> None:
        """Compare the tracked errors with the bound. It is needed only while `is_active`."""
        time = self._estimator.time
        for error in (self.known, self.inferred):
            if not error.is_active and time > max(error.hold_until, 0):
                continue
            if math.isnan(size := error.compute_size()):
                error.T = limits.OVERFLOW_GUESS * self._guess
                size = error.compute_size()
            load = self.compute_load(error)
            if error is self.inferred and error.is_reported and self._is_start_guessed():
                load = max(load, size / limits.SETTLED_GUESS)  # it may yet reach the outputs
            error.end_period(time, load, size)
        self.is_active = self.known.is_active or self.inferred.is_active
        self.is_tracking = self.is_active or self.bound is not None

    def compute_load(self, error: TrackedError) -> float:
        """Return an error's effect on the outputs, as a fraction of what is allowed."""
        excess = error.project_rows(self._compute_output_rows(error))
        if self._estimator.window:
            count = len(excess) // 2
            excess = list(map(max, excess[:count], excess[count:], strict=True))
        if not self._is_white or error is self.inferred:
            return (
                self._compare_with_bound(list(map(abs, excess))) / self._thresholds.allowed_excess
            )
        base_variances = np.asarray(self._estimator.compute_output_variances()).tolist()
        # A negative sum is the rounding error of a large excess.
        total = [
            abs(variance + increment)
            for variance, increment in zip(base_variances, excess, strict=True)
        ]
        return self._compare_with_bound(total) / (1 + self._thresholds.allowed_excess)

    def _compute_output_rows(self, error: TrackedError) -> Floats:
        """Return the outputs' rows, and then any that predict them from the horizon."""
        estimator, dynamics = self._estimator, self._estimator.dynamics
        if error.T is None or not dynamics.is_varying:
            return self._thresholds.output_rows
        Cy = dynamics.model.Cy
        span = dynamics.get_span(max(estimator.time - estimator.window, 0), estimator.time)
        return np.concatenate([Cy, Cy.dot(span.A)]) if estimator.window else Cy

    def _compare_with_bound(self, variances: list[float]) -> float:
        """Return the largest ratio of an output's variance, or of their sum, to its limit."""
        total = sum(variances)
        if not math.isfinite(total):
            return math.inf
        return max(map(operator.mul, [*variances, total], self._output_weights, strict=True))

    def list_faults(self) -> list[FaultKey]:
        """Return the present faults in no order, perhaps with duplicates."""
        time = self._estimator.time
        faults = self._validator.faults.list_active(time)
        if self.inferred.is_reported:
            faults += self.inferred.causes
        if self.known.is_reported:
            faults += self.known.causes or [(TRAFFIC, None)]
        if self._has_exact_covariance and self.compute_load(self.known) > 1:
            faults += (excursions := self._excursions.list_active(time))
            if time == self._outage_end:
                faults += [(TRAFFIC, sensor) for sensor in self._overdue]
            elif not (self.known.is_reported or excursions):
                faults.append((TRAFFIC, None))
        return faults

    def evaluate_bound(self, rows: Floats) -> Floats | None:
        """Return the present error bound along each row, if it is on."""
        if self.bound is None:
            return None
        if self.wraps.ambiguous_timestamps or (
            self.inferred.is_reported and any(kind == WRAP for kind, _ in self.inferred.causes)
        ):
            return np.full(len(rows), np.inf)
        corrections = self._estimator.list_provisional()
        if self._has_wraps:
            corrections = [step for c in corrections for step in self.wraps.expand(c)]
        return self.bound.evaluate(rows, self._estimator.time, corrections)

    def compute_gate_variance(self, sample: Sample) -> float:
        """Return the variance that the gate allows. A guessed or inferred error does not count."""
        variance = self.compute_nominal_variance(sample)
        if self._estimator.weighs_samples and not self._estimator.model.has_tolerances:
            variance = sample.variance
        sample.excess_variance = self.known.project(sample.row)
        if not self._is_guessed and self.inferred.causes == {(STARTING, None)}:
            sample.excess_variance += self.inferred.project(sample.row)
        return variance + sample.excess_variance

    def _is_start_guessed(self) -> bool:
        return self._is_guessed and (STARTING, None) in self.inferred.causes

    def _activate(self) -> None:
        self.is_active = self.is_tracking = True

    def _add_signals(self, columns: Floats) -> None:
        self.known.add(self._compute_bias_weight() * columns.dot(columns.T))

    def _compute_bias_weight(self) -> float:
        """Return the factor on a signal's variance that accounts for it being a bias."""
        return self._thresholds.nominal.memory + limits.BIAS_WEIGHT * self._bias_periods

    def _compute_extra_noise(self, sample: Sample) -> float:
        """Return the RMS that a sample's fraction and stated noise add to the designed noise."""
        if sample.is_regular or self._has_exact_covariance:
            return 0.0
        designed = self._estimator.model.noise_rms.item(sample.sensor)
        # Between two known periods too, a reading differs from the one that the gain is for.
        measurements = self._estimator.dynamics.get_sample_measurements(sample)
        offset = abs(sample.fraction) * measurements.step_noise.item(sample.sensor)
        total = max(math.hypot(sample.noise_rms, max(sample.interpolation_rms, offset)), designed)
        if self._is_white:
            return math.sqrt((total - designed) * (total + designed))
        return total - designed

    def _compute_tracked_noise(self, sample: Sample) -> float:
        """Return the variance of the part of a sample's noise that the bound does not cover."""
        if sample.is_regular and self._estimator.time > self._outage_end:
            return 0.0
        designed = self._thresholds.noise_rms.item(sample.sensor)
        extra = self._compute_extra_noise(sample)
        input_error = sample.input_error + sample.lag_input_error
        if self._is_white:
            variance = extra * extra if extra * extra > limits.IGNORED_NOISE * designed**2 else 0.0
            return variance + self._compute_bias_weight() * input_error * input_error
        if self._estimator.time <= self._outage_end:
            extra += designed
        elif 2 * extra <= limits.IGNORED_NOISE * designed:
            extra = 0.0
        return self._compute_bias_weight() * (extra + input_error) * (extra + input_error)

    def compute_nominal_variance(self, sample: Sample) -> float:
        """Return the variance of an innovation if no error were tracked."""
        variance = max(sample.variance, self._min_variances[sample.sensor])
        extra = self._compute_extra_noise(sample) + sample.input_error + sample.lag_input_error
        rounding = self._estimator.model.rounding * sample.value
        return variance + extra * extra + rounding * rounding

    def _test_innovation(self, sample: Sample) -> None:
        """Update the sensor's CUSUM, and enlarge the inferred error to explain the innovation."""
        sensor, time = sample.sensor, self._estimator.time
        if not sample.is_regular and self._compute_tracked_noise(sample):
            self._activate()
            if not self.known.is_reported and time > self._uncertainty_end:
                self.known.add_cause((TRAFFIC, sensor), time)
        sample.excess_variance = self.known.project(sample.row)
        expected = self.compute_nominal_variance(sample) + sample.excess_variance
        inferred = self.inferred.project(sample.row)
        size = min(abs(sample.innovation), self._thresholds.max_innovation)
        unexplained = size * size - inferred
        is_unexplained = unexplained > limits.UNEXPLAINED_NIS * expected
        cause: FaultKey | None = None
        if sample.jump:
            cause = REFUSED, sensor
        elif not (is_unexplained and (self._grace_counts[sensor] or time <= self._uncertainty_end)):
            # A sensor's own earlier innovations do not excuse its later ones.
            is_suspect = (
                self.inferred.is_reported and (INCONSISTENT, sensor) in self.inferred.causes
            )
            if self._update_cusum(sensor, size * size / (expected + inferred * (not is_suspect))):
                cause = INCONSISTENT, sensor
                is_unexplained = unexplained > self._allowance * expected
        is_excused = self._grace_counts[sensor] > 0
        self._grace_counts[sensor] -= is_excused
        if not is_unexplained:
            return
        if cause is not None:
            self.inferred.add_cause(cause, time)
        elif not self.inferred.is_reported and time <= self._uncertainty_end:
            self.inferred.causes = set(self.known.causes)
        elif not self.inferred.is_reported:
            cause = (STARTING, None) if is_excused else (INCONSISTENT, sensor)
            self.inferred.add_cause(cause, time)
        directions = self._thresholds.redundancy.scale_error_directions(sample)
        self.inferred.add(unexplained * directions.dot(directions.T))
        if not sample.jump:
            self._unexplained.append(sample)
        self._activate()

    def _update_cusum(self, sensor: int, nis: float) -> bool:
        """Add a sample, and return whether the sum is above its threshold. NaN clears the sum."""
        total = self.cusums[sensor] + nis - self._allowance
        self.cusums[sensor] = min(total, limits.CUSUM_CEILING) if total > 0 else 0.0
        if total > limits.CUSUM_THRESHOLD:
            self._validator.add_fault(INCONSISTENT, sensor, self._estimator.time)
            return True
        self._validator.faults.clear(INCONSISTENT, sensor)
        return False

    def _check_provisional_outlier(self, sample: Sample) -> None:
        expected = self.compute_nominal_variance(sample) + self.known.project(sample.row)
        if sample.innovation * sample.innovation <= limits.UNEXPLAINED_NIS * expected:
            return
        time = self._estimator.time
        hold_until = time + self._estimator.provisional_periods
        if self.inferred.is_reported:
            self.inferred.hold_until = hold_until
        elif time > self._uncertainty_end:
            self.inferred.add_cause((INCONSISTENT, sample.sensor), time, hold_until)
        self._activate()

    def _check_wraps(self, samples: list[Sample], is_new: bool) -> None:
        for sample in samples:
            for counter in self.wraps.resolve(sample):
                if self.inferred.is_reported:
                    self.inferred.add_cause((WRAP, counter), self._estimator.time)
        for sample in samples:
            if is_new and self._wrap_periods[sample.sensor]:
                excess = self.known.project(sample.row)
                is_starting = (STARTING, None) in self.inferred.causes
                if not (
                    is_starting or sample.jump or (REFUSED, sample.sensor) in self.inferred.causes
                ):
                    excess += self.inferred.project(sample.row)
                variance = self.compute_nominal_variance(sample)
                self.wraps.check_sample(sample, variance, excess, self.bound)

    def _detect_divergence(self) -> None:
        size = self.known.compute_size()
        ratio = size / self._previous_size if self._previous_size > 0 else 1.0
        self._previous_size = size
        step = ratio if ratio < limits.MAX_GROWTH_PER_UPDATE else limits.MAX_GROWTH_PER_UPDATE
        self._growth = max(self._growth * step / limits.GROWTH_LEAK, 1.0)
        if self._growth >= limits.DIVERGED_GROWTH:
            self.is_diverging = True
            self._growth = 1.0
