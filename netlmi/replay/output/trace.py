"""A replay decimated for plotting: the minimum and maximum of each series in bins of periods."""

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.diagnostics.matrices import get_grid_matrices, join_grid_rows
from netlmi.diagnostics.signals import compute_reading_scales, wrap_differences
from netlmi.logs.time.axis import TimeAxis, TimeKind
from netlmi.logs.time.clock import Clock
from netlmi.replay.estimator import EstimatorSetup
from netlmi.replay.loop import BatchEstimates
from netlmi.replay.repeats import find_repeats
from netlmi.spec.limits import MAX_HORIZON, MAX_MAGNITUDE

_BIN_COUNT = 4096
_NO_OUTPUT = -1
_UNIX_TIME_RANGE = (9.4e8, 4.2e9)  # seconds that are interpreted as dates: the years 2000 to 2100


class BinnedExtremes:
    """Series in bins of `width` periods. The width doubles whenever the bins are full."""

    def __init__(self, series: int) -> None:
        self.low = np.full((_BIN_COUNT, series), np.nan)
        self.high = np.full((_BIN_COUNT, series), np.nan)
        self.width = 1

    def extend_to(self, t: int) -> None:
        """Merge adjacent bins until the bins cover step `t`."""
        while t >= self.width * _BIN_COUNT:
            for bins, extreme in ((self.low, np.fmin), (self.high, np.fmax)):
                bins[: _BIN_COUNT // 2] = extreme(bins[::2], bins[1::2])
                bins[_BIN_COUNT // 2 :] = np.nan
            self.width *= 2

    def add(self, t: Ints, series: Ints, values: Floats) -> None:
        """Add `values` of `series` at the steps `t`, except those too large to plot."""
        values = np.where(np.abs(values) < MAX_MAGNITUDE, values, np.nan)
        np.fmin.at(self.low, (t // self.width, series), values)
        np.fmax.at(self.high, (t // self.width, series), values)

    def add_rows(self, periods: range, rows: Floats) -> None:
        """Add `rows`, which has a value of every series for each of `periods`."""
        self.add(np.array(periods)[:, None], np.arange(rows.shape[1]), rows)

    @property
    def steps(self) -> Floats:
        """The middle of each bin."""
        return np.arange(_BIN_COUNT, dtype=float) * self.width + (self.width - 1) / 2


class Trace:
    """The series of one replay. A sample is shown at its stamp, in the unit of its output.

    A residual is a sample, or the reference, minus the estimate. A log in periods has no
    `period` in seconds, and one that is not on a calendar has no `start_date`.
    """

    def __init__(
        self, setup: EstimatorSetup, clock: Clock, times: TimeAxis, period: float | None
    ) -> None:
        self.plant = setup.plant
        self.bank = setup.bank
        self.has_std = setup.has_std
        self.has_error_bound = setup.has_error_bound
        self._frame = setup.frame
        self.period = period if clock.has_time_unit else None
        self.first_period = clock.to_period_number(0)
        self.start_date = _find_start_date(clock, times, self.period)
        self.has_date = times.kind != TimeKind.TIME_OF_DAY
        self.last_step = 0
        scales = compute_reading_scales(setup.plant, setup.table)
        sensors, outputs = scales.shape
        if setup.plant.inputs:  # a sensor reads an output only if their feedthroughs match too
            grid = get_grid_matrices(setup.plant, setup.frame, setup.table)
            D, output_D = map(join_grid_rows, (grid.feedthrough, grid.output_feedthrough))
            is_equal = np.isclose(D[:, None], scales[..., None] * output_D, atol=0)
            scales = scales * is_equal.all(axis=2)
        reads_an_output = scales.any(axis=1)
        self.output_indices = np.where(reads_an_output, np.abs(scales).argmax(axis=1), _NO_OUTPUT)
        self._scale = np.where(
            reads_an_output, scales[np.arange(sensors), self.output_indices], np.nan
        )
        self._recent_y = np.full((MAX_HORIZON, outputs), np.nan)  # for the late samples

        self._all_series: list[BinnedExtremes] = []
        self.estimate = self._create_series(outputs)
        self.std = self._create_series(outputs)
        self.error_bound = self._create_series(outputs)
        self.reference = self._create_series(outputs)
        self.reference_residual = self._create_series(outputs)
        self.samples = self._create_series(sensors)
        self.sample_residual = self._create_series(sensors)
        self.arrivals = self._create_series(sensors)
        self.certified = self._create_series(1)
        self.healthy = self._create_series(1)

    def add(self, estimates: BatchEstimates, errors: Floats | None) -> None:
        """Add `estimates`, and their `errors` against the reference if there is one."""
        periods = estimates.batch.periods
        self.last_step = periods[-1]
        for series in self._all_series:
            series.extend_to(self.last_step)
        self.estimate.add_rows(periods, estimates.y)
        self.certified.add_rows(periods, estimates.certified[:, None].astype(float))
        self.healthy.add_rows(periods, estimates.healthy[:, None].astype(float))
        if estimates.error_bound is not None:
            self.error_bound.add_rows(periods, estimates.error_bound)
        if estimates.std is not None:
            self.std.add_rows(periods, estimates.std)
        with np.errstate(all="ignore"):
            self._add_samples(estimates)
            if errors is not None:
                self.reference.add_rows(periods, estimates.y + errors)
                self.reference_residual.add_rows(periods, errors)

    def _add_samples(self, estimates: BatchEstimates) -> None:
        batch = estimates.batch.select(~find_repeats(estimates.batch.samples))
        frame = self._frame
        self.arrivals.add(batch.t, batch.samples["signal"], batch.samples["value"])
        y = np.vstack([self._recent_y, estimates.y])
        self._recent_y = y[-MAX_HORIZON:]

        plotted = batch.select(
            (batch.delay >= 0) & (batch.delay <= np.minimum(batch.t, MAX_HORIZON))
        )
        stamps = plotted.t - plotted.delay
        sensors = plotted.samples["signal"]
        outputs = self.output_indices[sensors]
        scales = self._scale[sensors]
        readings = (plotted.samples["value"] - frame.offset[sensors]) / scales
        readings += frame.output_offset[outputs]
        y_at_stamp = y[stamps - batch.periods.start + MAX_HORIZON, outputs]
        # A stamp between two steps is compared with the line between their estimates.
        neighbours = stamps + np.sign(plotted.fraction).astype(np.int64) - batch.periods.start
        y_adjacent = y[np.clip(neighbours + MAX_HORIZON, 0, len(y) - 1), outputs]
        y_at_stamp = y_at_stamp + np.abs(plotted.fraction) * np.nan_to_num(y_adjacent - y_at_stamp)
        residuals = wrap_differences(readings - y_at_stamp, frame.turn[sensors] / np.abs(scales))
        unwrapped = np.where(np.isfinite(residuals), y_at_stamp + residuals, readings)
        self.samples.add(stamps, sensors, unwrapped)
        self.sample_residual.add(stamps, sensors, residuals)

    def _create_series(self, count: int) -> BinnedExtremes:
        self._all_series.append(BinnedExtremes(count))
        return self._all_series[-1]


def _find_start_date(clock: Clock, times: TimeAxis, period: float | None) -> np.datetime64 | None:
    if period is None:
        return None
    seconds = float(clock.start / clock.period) * period
    if not (times.is_dated or _UNIX_TIME_RANGE[0] < seconds < _UNIX_TIME_RANGE[1]):
        return None
    return np.datetime64(round(seconds * 1e6), "us")
