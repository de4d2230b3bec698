"""The error as a sum over all signals so far, in a fixed amount of memory.

The error is linear in the signals: e = Σ_j g_j s_j, where s_j is one noise sample, one disturbance
step or one initial error, divided by its stated size. The generators g_j move as the error does.
For a row c, Σ_j |c g_j| bounds the error for signals of any colour, and Σ_j (c g_j)² is its
variance for white signals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.kalman import triangularize
from netlmi.runtime.jit import Kernels
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.plant.measurement import MeasurementModel
from netlmi.runtime.records import Correction, Prediction
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample

ROUNDING_MARGIN = 1 + 1e-9  # far above what rounding takes off the generators in double precision
_MIN_GENERATORS = 72
_MAX_GENERATORS = 320
_MIN_ANGLE = 1e-3  # of a pole that counts as oscillating, in radians per period
_REDUCTION_BUDGET = 45_000  # multiplications in the search of one order reduction
_MAX_BUDGETED_SIZE = 16  # entries of the estimate; a larger one cannot meet that budget
_MIN_FRESH = 12
_MAX_FRESH = 40


@dataclass(frozen=True)
class ColumnLayout:
    """The number of columns of each kind, in their order. The exported C has the same."""

    ellipsoid: int  # the root of the ellipsoid that contains the remainders
    merged: int  # generators that represent many signals
    recent: int  # disturbances that a late sample may not have seen, for backcast
    fresh: int  # generators of single signals, since the last order reduction
    covariance: int  # the root of the covariance of all that has been merged
    candidates: int  # the generators that an order reduction examines

    @property
    def total(self) -> int:
        """The number of all columns."""
        return self.ellipsoid + self.merged + self.recent + self.fresh + self.covariance


def choose_layout(measurements: MeasurementModel, is_kalman: bool) -> ColumnLayout:
    """Choose sizes that keep the bound within about a tenth of the exact sum.

    Each signal's generators sweep through the states, so their number grows with both. A large set
    is reduced in small, frequent steps, which limits the work in any one period.
    """
    model = measurements.model
    size, channels = model.error_B.shape
    n, sensors = model.state_count, len(model.rows)
    oscillates = np.abs(np.linalg.eigvals(model.A[:n, :n]).imag).max() > _MIN_ANGLE
    count = min(2 * n * (channels + sensors), _MAX_GENERATORS)
    count *= 2 if is_kalman else 1  # a Kalman filter has a longer memory than worst-case gains
    count = max(count, _MIN_GENERATORS * (2 if oscillates else 1))
    candidates = _REDUCTION_BUDGET // (count * size)
    fresh = max(int(np.clip(candidates // 2, _MIN_FRESH, _MAX_FRESH)), channels, sensors)
    if size > _MAX_BUDGETED_SIZE:  # the mean time matters, which rare reductions keep low
        fresh = max(fresh, _MAX_FRESH)
    if candidates < 2 * fresh:  # the budget cannot be met, so tightness decides
        candidates = 3 * fresh if size > _MAX_BUDGETED_SIZE else 4 * fresh
    merged = max(count - fresh, size)
    is_backcast = measurements.disturbance_responses[:, 1:].any()
    return ColumnLayout(
        ellipsoid=size,
        merged=merged,
        recent=channels * (model.rows.shape[1] - 1) if is_backcast else 0,
        fresh=fresh,
        covariance=0 if is_kalman else size,
        candidates=min(candidates, merged + fresh - 1),
    )


class ErrorBound:
    """One array holds all columns, so a prediction or a correction is one matrix product."""

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: InputHistory,
        initial_columns: Floats,
        *,
        layout: ColumnLayout,
        metric: Floats | Callable[[], Floats],
        kernels: Kernels,
    ) -> None:
        """‖metric · e‖ measures an error without units. `initial_columns` has at most N columns."""
        self._dynamics = dynamics
        self._model = model = dynamics.model
        self._inputs = inputs
        self._layout = layout
        self._metric = metric
        self._kernels = kernels
        self._tolerance_noise: list[float] = model.tolerance_noise.tolist()
        self._has_tolerance_noise = any(self._tolerance_noise)
        self._channel_count = channels = model.error_B.shape[1]
        self._merged = layout.ellipsoid  # the index at which each kind of column begins
        self._recent = self._merged + layout.merged
        self._fresh = self._recent + layout.recent
        self._covariance = self._fresh + layout.fresh
        self._next_index = self._fresh
        self._is_longer = 1 - np.tri(layout.candidates, layout.merged + layout.fresh)
        self.time = 0
        self._columns = np.zeros((len(model.A), layout.total))
        for start in (self._merged, self._covariance)[: 2 if layout.covariance else 1]:
            self._columns[:, start : start + initial_columns.shape[1]] = initial_columns
        indices = np.arange(layout.total)
        is_generator = (indices >= self._merged) & (indices < self._covariance)
        self._generator_weights = np.where(is_generator, ROUNDING_MARGIN, 0.0)
        self._ellipsoid_weights = np.where(indices < self._merged, ROUNDING_MARGIN**2, 0.0)
        # The fraction of each column that is due to white signals of the exact model.
        self._white_fractions = np.where(indices >= self._recent, 1.0, 0.0)
        self._white_channels = np.where(np.arange(channels) < model.Bw.shape[1], 1.0, 0.0)
        self._has_tolerance_channels = not self._white_channels.all()
        self._white_fractions[self._recent : self._fresh] = np.resize(
            self._white_channels, layout.recent
        )

    def predict(self, prediction: Prediction, input_errors: Floats | None = None) -> None:
        """Advance one period. `input_errors` has a column for each uncertain input."""
        self.time += 1
        index = self._allocate(self._channel_count)
        self._columns = self._kernels.propagate_columns(
            self._columns, prediction.A, prediction.B, index
        )
        channels = slice(index, self._next_index)
        if self._has_tolerance_channels:
            self._white_fractions[channels] = self._white_channels
        if self._layout.recent:  # a queue, whose oldest entry no sample can miss any more
            columns = self._columns
            queue = np.hstack([columns[:, self._recent : self._fresh], prediction.B])
            columns[:, channels] = queue[:, : self._channel_count]
            columns[:, self._recent : self._fresh] = queue[:, self._channel_count :]
        for column in () if input_errors is None else input_errors.T:
            if column.any():
                index = self._allocate(1)
                self._columns[:, index] = column
                self._white_fractions[index] = 0

    def correct(self, correction: Correction) -> None:
        """Apply a correction."""
        H, L, samples, _, _ = correction
        index = self._allocate(len(samples))
        terms = H.dot(self._columns)
        if self._layout.recent:
            self._subtract_unseen(terms, samples)
        sizes = np.array([self.compute_noise_size(sample) for sample in samples])
        self._kernels.correct_columns(self._columns, L, terms, sizes, index)
        for offset, sample in enumerate(samples):
            if (not sample.is_regular or self._has_tolerance_noise) and sizes[offset]:
                measurements = self._dynamics.get_sample_measurements(sample)
                white_fraction = measurements.white_fractions.item(sample.sensor)
                white_size = sample.noise_rms + white_fraction * sample.interpolation_rms
                self._white_fractions[index + offset] = white_size / sizes[offset]

    def compute_noise_size(self, sample: Sample) -> float:
        """Return the size of all that a sample's innovation holds besides H e."""
        size = sample.noise_rms + self._tolerance_noise[sample.sensor]
        if sample.is_regular:
            return size
        return size + sample.interpolation_rms + sample.input_error + sample.lag_input_error

    def invalidate(self) -> None:
        """Make the bound infinite."""
        self._columns[:] = np.nan

    def evaluate(self, rows: Floats, time: int, corrections: Sequence[Correction] = ()) -> Floats:
        """Return the bound along each row at `time`, after further corrections up to that time.

        Each row is carried back to the time of the columns, and collects the signals on its way.
        """
        terms: list[Floats] = []  # the effect of each signal along the rows
        sizes: list[float] = []
        for H, L, samples, _, _ in reversed(corrections):
            if time > samples[0].timestamp:
                rows = self._carry_back(rows, samples[0].timestamp, time, terms, sizes)
                time = samples[0].timestamp
            terms.append(gains := rows.dot(L))
            sizes += map(self.compute_noise_size, samples)
            rows = rows - gains.dot(H)
        if time > self.time:
            rows = self._carry_back(rows, self.time, time, terms, sizes)
        support = self._kernels.compute_support(
            rows, self._columns, self._generator_weights, self._ellipsoid_weights
        )
        if not terms:
            return support
        support += ROUNDING_MARGIN * np.abs(np.concatenate(terms, axis=1)).dot(sizes)
        return np.fmin(support, np.inf)  # fmin turns NaN into infinity

    def compute_covariance(self, time: int) -> Floats:
        """Return the covariance of the named states for white signals, with no further sample."""
        n = self._model.state_count
        A, noise_root = self._dynamics.get_error_span(self.time, time)
        root = np.hstack([A[:n].dot(self._columns * self._white_fractions), noise_root[:n]])
        return np.fmin(root @ root.T, np.inf)

    def compute_variances(self, rows: Floats, time: int) -> Floats:
        """Return the variance along each row, in the sense of `compute_covariance`."""
        variances: Floats | float = 0.0
        if time > self.time:
            A, noise_root = self._dynamics.get_error_span(self.time, time)
            noise_terms, rows = rows.dot(noise_root), rows.dot(A)
            variances = np.vecdot(noise_terms, noise_terms)
        terms = rows.dot(self._columns) * self._white_fractions
        return np.fmin(variances + np.vecdot(terms, terms), np.inf)

    def _carry_back(
        self, rows: Floats, start: int, end: int, terms: list[Floats], sizes: list[float]
    ) -> Floats:
        """Return the rows at the time `start`, and append the signals until `end` to the lists."""
        terms.append(rows.dot(self._dynamics.get_disturbance_responses(start, end)))
        sizes += [1.0] * ((end - start) * self._channel_count)
        if start <= self._inputs.last_uncertain_period:
            terms.append(rows.dot(self._dynamics.get_input_error_responses(start, end)))
            sizes += self._inputs.get_range(start, end, uncertainty=True).ravel().tolist()
        return rows.dot(self._dynamics.get_error_span(start, end).A)

    def _subtract_unseen(self, terms: Floats, samples: list[Sample]) -> None:
        """Backcast uses the present state, which holds disturbances that a late sample does not."""
        measurements = self._dynamics.measurements
        for row, sample in zip(terms, samples, strict=True):
            responses = measurements.disturbance_responses[sample.sensor]
            position = measurements.locate(sample, sample.delay)
            weights = measurements.compute_lag_weights(responses, position)
            row[self._fresh - weights.size : self._fresh] -= weights.ravel()

    def _allocate(self, count: int) -> int:
        """Return the index of `count` unused columns. Reduce the order if there are too few."""
        if self._next_index + count > self._covariance:
            self._reduce_order()
        self._next_index += count
        return self._next_index - count

    def _reduce_order(self) -> None:
        columns, layout = self._columns, self._layout
        merged = columns[:, self._merged : self._recent]
        fresh = columns[:, self._fresh : self._covariance]
        if layout.covariance:
            white = columns[:, self._fresh :] * self._white_fractions[self._fresh :]
            columns[:, self._covariance :] = triangularize(white)
        merged[:], ellipsoid = self._kernels.merge_generators(
            np.concatenate([merged, fresh], axis=1),
            columns[:, : self._merged].copy(),
            self._metric() if callable(self._metric) else self._metric,
            self._is_longer,
            layout.fresh,
        )
        columns[:, : self._merged] = triangularize(ellipsoid)
        fresh[:] = 0
        self._white_fractions[self._fresh :] = 1
        self._next_index = self._fresh
