"""How far rounding can move the C's results from Python's."""

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.gains import compute_gain_terms
from netlmi.core.arrays import Floats
from netlmi.export.mode import Mode
from netlmi.export.selftest.reference import FLOOR_COUNT, ReferencePredictor
from netlmi.runtime.estimators.gain_table import GainTable
from netlmi.runtime.signals.validator import invert_mixing

# The error bound merges the nearest generators. Rounding breaks ties between them, so the C's bound
# may differ from Python's by this fraction.
_BOUND_TOLERANCE = 0.1
_DECAY_RATE = 0.95  # of a covariance's rounding errors, in a period


class Tolerance:
    """The magnitudes of the terms in each sum of a step, and so the size of its rounding."""

    def __init__(self, predictor: ReferencePredictor, mode: Mode) -> None:
        self._predictor = predictor
        setup = predictor.setup
        self._model = model = setup.magnitude_model
        measurements = setup.measurements
        sensor_count, depth, size = model.rows.shape
        # Whether each period starts from Python's state. Otherwise the C's rounding accumulates.
        self.is_synchronized = isinstance(setup.gains, GainTable)
        # Each sum has at most this many terms, and errors pass through at most four sums in a row.
        term_count = size + sensor_count + (depth + 2) * model.Bu.shape[1] + 8
        self._sum_rounding = 4 * term_count * mode.epsilon
        self._floor = FLOOR_COUNT * model.noise_floor
        self._underflow = float(np.finfo(mode.real).smallest_normal) / self._sum_rounding
        self._A, self._Cy = np.abs(model.A), np.abs(model.Cy)
        self._input_terms = np.abs(model.Bu).sum(axis=1)  # the inputs are at most 1
        # A fraction of a period adds the readings next to a sample's own.
        self._H = 2 * np.abs(model.rows).max(axis=1) + np.abs(model.rows[:, 0]) @ self._A
        self._H += np.abs(measurements.curvature_rows).max(axis=1, initial=0)
        self._reading_terms = (
            np.abs(measurements.input_responses).sum(axis=(1, 2))
            + np.abs(model.frame.feedthrough).sum(axis=1)
            + np.abs(model.frame.offset)
        )
        self._inverse_mixing = np.abs(invert_mixing(model.frame))
        self._L = _bound_gains(setup.bank) if self.is_synchronized else None
        self._estimate_errors = np.zeros(size)
        self.innovation_errors = np.zeros(sensor_count)  # of the last step
        self._recent_std = np.zeros(model.state_count)
        self._recent_bound = np.zeros(len(model.Cy))
        self._is_first_step = True
        scales = model.state_scales
        self._units = np.where(scales > 0, scales, scales.max())

    def record_step(self, previous_estimate: Floats) -> None:
        """Account for a step that has just been made from this estimate."""
        predictor = self._predictor
        sizes = np.abs(previous_estimate)
        if self._is_first_step:  # it inherits the rounding of the delay line that reset filled
            sizes = sizes + self._A.sum(axis=1) * sizes.max()
            self._is_first_step = False
        sizes = self._A @ sizes + self._input_terms + self._underflow
        readings = self._reading_terms + self._H @ sizes
        for sample in predictor.tested_samples:
            readings[sample.sensor] += abs(sample.reading)
        readings = self._inverse_mixing @ readings
        self.innovation_errors = self._sum_rounding * readings
        if self._L is None:  # the gains spread the accumulated rounding over the states
            sizes += np.abs(predictor.z)
            sizes += self._units * np.max(sizes / self._units)
            self._estimate_errors = np.maximum(self._estimate_errors, self._floor * sizes)
        else:
            if predictor.tested_samples:
                sizes += self._L @ readings
            redundancy = predictor.setup.thresholds.redundancy
            for sample in {sample for sample, size, limit in predictor.gate_tests if size > limit}:
                directions = np.abs(redundancy.scale_error_directions(sample))  # of a jump
                sizes += directions.sum(axis=1) * readings[sample.sensor]
            self._estimate_errors = self._sum_rounding * sizes

    def compute_tolerances(self, periods: int, future_std: Floats | None) -> Floats:
        """Return those of the results after that step, with a forecast of so many periods."""
        model, errors = self._model, self._estimate_errors
        future_errors = errors
        for _ in range(periods):
            future_errors = 2 * self._A @ future_errors + self._sum_rounding * self._input_terms
        frame = model.frame
        constants = np.abs(frame.output_offset) + np.abs(frame.output_feedthrough).sum(axis=1)
        minimum = self._sum_rounding * (constants + self._underflow)
        parts = [errors if model.to_user is None else np.abs(model.to_user) @ errors]
        parts += [self._Cy @ errors + minimum, self._Cy @ future_errors + minimum]
        covariance = self._predictor.covariance
        if covariance is not None and future_std is not None:
            parts += self._compute_std_tolerances(covariance, future_std)
        if (bound := self._predictor.error_bound) is not None:
            finite_bound = np.nan_to_num(bound, posinf=0)
            self._recent_bound = np.maximum(finite_bound, _DECAY_RATE * self._recent_bound)
            rounding = self._floor * self._recent_bound + minimum
            parts.append(_BOUND_TOLERANCE * finite_bound + rounding)
        return np.concatenate(parts)

    def _compute_std_tolerances(self, covariance: Floats, future_std: Floats) -> list[Floats]:
        std = np.sqrt(np.abs(np.nan_to_num(np.diag(covariance), posinf=0)))
        self._recent_std = np.maximum(std, _DECAY_RATE * self._recent_std)
        std = self._recent_std + self._underflow**0.5
        outputs = np.maximum(self._Cy[:, : len(std)] @ std, np.asarray(self._predictor.std))
        outputs += self._underflow
        sizes = outputs, outputs + future_std, np.outer(std, std).ravel()
        return [self._floor * size for size in sizes]


def _bound_gains(bank: Bank) -> Floats:
    """Return, entry by entry, a bound on the sum of the magnitudes of any stored gain's terms."""
    values = bank.gains.values
    schedule = bank.graph_design.schedule
    terms = compute_gain_terms(
        schedule.gaps[-1:], schedule.arrivals.max(axis=0)[None], values.shape[1]
    )
    return (np.abs(values).max(axis=0) * np.abs(terms[0, :, None])).sum(axis=0)
