"""Detection of a sensor that repeats one reading while the rest of the log shows motion.

Repeats alone prove nothing, since a coarse sensor repeats, and so does one at rest. So a Kalman
filter runs without any long run of repeats, and again with one sensor's runs put back. A run is
frozen if putting it back makes the filter predict the remaining samples far worse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.diagnostics.innovations import FilterProblem, compute_settled_innovations
from netlmi.diagnostics.segments import Segments

MIN_REPEATS = 10  # in a run that is examined
_MIN_SUGGESTED_REPEATS = 5  # the smallest max_repeats that is suggested
_IGNORED_NOISE_FACTOR = 1e12  # times the reading magnitude: a noise RMS that gives zero gain
_MIN_NIS_RATIO = 9.0  # innovations three times as large, which a slow error does not cause
_MIN_SQUARED_ERROR_RATIO = 4.0
_JUMP_FACTOR = 3.0  # times the steps that follow it
_JUMP_WINDOW = 3
_MIN_NIS_EXCESS = 36.0  # in the summed NIS; that of one sample at six standard deviations
_QUANTISATION_STEPS = 2.0  # within this multiple of its resolution, a reading may stay constant


@dataclass(frozen=True)
class FrozenReading:
    """The repeats of a frozen sensor within the tested segments of the log.

    Attributes
    ----------
    value : float
        The reading that was repeated first.
    first : int
        The period of the first repeat, as in the column `period`.
    last : int
        The period of the last repeat.
    repeats : int
        The number of repeats that the rest of the log contradicts.
    max_repeats : int
        A limit for the spec: twice the longest run of its other repeats, and at least 5.
    """

    value: float
    first: int
    last: int
    repeats: int
    max_repeats: int


@dataclass(frozen=True, eq=False)
class RepeatRun:
    """Consecutive samples of one sensor that all equal the sample before them.

    A run may go on from one segment into the next, so rows count through all the segments.
    """

    sensor: int
    rows: Ints  # of the repeats
    window: range  # the rows from the first repeat up to the next new reading

    def compute_stamps(self, segments: Segments) -> Ints:
        """Return the step of each repeat in `segments`."""
        segment, period = np.divmod(self.rows, segments.values.shape[1])
        return segments.starts[segment] + period


class _Predictions(NamedTuple):
    """One filter's prediction errors, as (rows, sensors), with NaN where there is no sample."""

    innovations: Floats
    nis: Floats


def build_run_mask(runs: list[RepeatRun], problem: FilterProblem) -> Bools:
    """Return a mask of the samples of `problem` that belong to `runs`."""
    mask = np.zeros(_flatten_segments(problem.segments.values).shape, dtype=bool)
    for run in runs:
        mask[run.rows, run.sensor] = True
    return mask.reshape(problem.segments.values.shape)


def find_frozen_runs(problem: FilterProblem) -> list[RepeatRun]:
    """Return the long runs of repeats in `problem` that the other samples contradict."""
    sensors = [i for i in range(len(problem.plant.sensors)) if i not in problem.deadband_widths]
    runs = [run for i in sensors for run in _find_repeat_runs(problem, i, min_length=MIN_REPEATS)]
    if not runs:
        return []
    is_candidate = build_run_mask(runs, problem)
    without_runs = _predict_ignoring(problem, is_candidate, problem.rms)
    other_samples = np.isfinite(without_runs.nis) & ~_flatten_segments(is_candidate)
    baseline_nis = _compute_baseline_nis(without_runs, runs, other_samples)
    frozen = []
    for i in sorted({run.sensor for run in runs}):
        sensor_runs = [run for run in runs if run.sensor == i]
        resolution = _estimate_resolution(problem.segments.values[..., i])
        rms = problem.rms
        rms[i] = max(rms[i], resolution)  # rounding must not count as a contradiction
        with_runs = _predict_ignoring(
            problem, is_candidate & ~build_run_mask(sensor_runs, problem), rms
        )
        for run in sensor_runs:
            for part in _split_window(run.window):
                repeats = run.rows[(run.rows >= part.start) & (run.rows < part.stop)]
                distances = np.abs(without_runs.innovations[repeats, i])
                has_moved = 2 * np.sum(distances > _QUANTISATION_STEPS * resolution) > len(repeats)
                if has_moved and _degrades_prediction(
                    with_runs, without_runs, part, other_samples[part], baseline_nis
                ):
                    frozen.append(run)
                    break
    return frozen


def describe_frozen(
    problem: FilterProblem, frozen: list[RepeatRun], offsets: Floats, first_period: int
) -> dict[str, FrozenReading]:
    """Summarise the `frozen` runs by sensor. `first_period` is the period number of step 0."""
    segments = problem.segments
    summaries = {}
    for i in sorted({run.sensor for run in frozen}):
        sensor_runs = [run for run in frozen if run.sensor == i]
        value = _flatten_segments(segments.values)[sensor_runs[0].rows[0], i] + offsets[i]
        other_runs = _find_repeat_runs(
            problem.drop_samples(build_run_mask(sensor_runs, problem)), i, min_length=1
        )
        longest_other = max((len(run.rows) for run in other_runs), default=0)
        summaries[problem.plant.sensors[i]] = FrozenReading(
            value=float(f"{value:.12g}"),
            first=first_period + int(sensor_runs[0].compute_stamps(segments)[0]),
            last=first_period + int(sensor_runs[-1].compute_stamps(segments)[-1]),
            repeats=sum(len(run.rows) for run in sensor_runs),
            max_repeats=max(2 * longest_other, _MIN_SUGGESTED_REPEATS),
        )
    return summaries


def _flatten_segments(array: NDArray[Any]) -> NDArray[Any]:
    """Reshape `array` from (segments, periods, sensors) to (rows, sensors)."""
    return array.reshape(-1, array.shape[-1])


def _find_repeat_runs(problem: FilterProblem, sensor: int, min_length: int) -> list[RepeatRun]:
    readings = _flatten_segments(problem.segments.values)[:, sensor]
    rows = np.flatnonzero(np.isfinite(readings))
    is_repeat = np.diff(readings[rows], prepend=np.nan) == 0
    edges = np.flatnonzero(np.diff(is_repeat, prepend=False, append=False))
    runs = []
    for begin, end in edges.reshape(-1, 2).tolist():
        if end - begin < min_length:
            continue
        window_end = rows[end] if end < len(rows) else rows[-1] + 1
        # Extend the window if the step after the run exceeds _JUMP_FACTOR times the following
        # steps.
        steps = np.abs(np.diff(readings[rows[end - 1 : end + _JUMP_WINDOW + 1]]))
        if len(steps) > 1 and steps[0] > _JUMP_FACTOR * steps[1:].max():
            window_end += 1
        runs.append(RepeatRun(sensor, rows[begin:end], range(rows[begin], window_end)))
    return runs


def _predict_ignoring(problem: FilterProblem, ignored: Bools, rms: Floats) -> _Predictions:
    """Run one filter with `rms`, which predicts the `ignored` samples but does not apply them."""
    noise = np.where(
        ignored,
        _IGNORED_NOISE_FACTOR * problem.compute_reading_magnitudes(),
        problem.segments.noise,
    )
    problem = replace(problem, segments=replace(problem.segments, noise=noise))
    innovations, variances = map(_flatten_segments, compute_settled_innovations(problem, rms))
    with np.errstate(all="ignore"):
        return _Predictions(innovations, innovations**2 / variances)


def _estimate_resolution(readings: Floats) -> float:
    """Return the smallest difference between distinct `readings`, or 0 if all are equal."""
    levels = np.unique(readings[np.isfinite(readings)])
    return float(np.diff(levels).min()) if len(levels) > 1 else 0.0


def _compute_baseline_nis(
    predictions: _Predictions, runs: list[RepeatRun], other_samples: Bools
) -> Floats:
    """Return each sensor's mean NIS outside `runs`, at least 1, to allow for an inaccurate spec."""
    is_outside_runs = other_samples.copy()
    for run in runs:
        is_outside_runs[run.window.start : run.window.stop] = False
    return np.maximum(
        predictions.nis.sum(axis=0, where=is_outside_runs)
        / np.maximum(is_outside_runs.sum(axis=0), 1),
        1,
    )


def _split_window(window: range) -> Iterator[slice]:
    """Yield `window` and its halves, quarters and eighths, since motion may be confined to one."""
    for count in (1, 2, 4, 8):
        cuts = np.linspace(window.start, window.stop, count + 1).astype(int).tolist()
        yield from (slice(begin, end) for begin, end in pairwise(cuts))


def _degrades_prediction(
    with_run: _Predictions,
    without_run: _Predictions,
    rows: slice,
    is_counted: Bools,
    baseline_nis: Floats,
) -> bool:
    """Return whether the run makes any sensor's predictions in `rows` significantly worse."""

    def sum_counted(terms: Floats) -> Floats:
        return terms.sum(axis=0, where=is_counted)

    with np.errstate(all="ignore"):
        count = np.maximum(is_counted.sum(axis=0), 1)
        expected_nis = np.maximum(baseline_nis, sum_counted(without_run.nis[rows]) / count)
        limit = expected_nis * np.maximum(_MIN_NIS_RATIO * count, count + _MIN_NIS_EXCESS)
        inconsistent = sum_counted(with_run.nis[rows]) > limit
        # Omitting the run raises the variance, which lowers the NIS even if the error is equal.
        squares_without = sum_counted(without_run.innovations[rows] ** 2)
        has_larger_error = (
            sum_counted(with_run.innovations[rows] ** 2)
            > _MIN_SQUARED_ERROR_RATIO * squares_without
        )
    return bool((inconsistent & has_larger_error).any())
