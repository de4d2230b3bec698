"""Statistics of the predictor's error bound during a replay, and of the error relative to it."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from netlmi.core.arrays import Bools, Floats
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.replay.loop import BatchEstimates
from netlmi.replay.start import parse_numbers

PERCENTILES = (90, 99, 99.9)

_DROPPED_MANTISSA_BITS = 42  # of 52, so that a bin is at most 0.1% wide


@dataclass(frozen=True)
class BoundAgainstLimit:
    """How often an output's error bound lay within a limit.

    Attributes
    ----------
    limit : float
        The limit, in the output's unit.
    periods : int
        The number of periods in which the bound was at most `limit`.
    healthy_periods : int
        The number of those periods that were also healthy, so that the bound was valid.
    """

    limit: float
    periods: int
    healthy_periods: int


@dataclass(frozen=True)
class BoundAgainstError:
    """An output's error against the reference, as a multiple of its bound in the same period.

    The bound is on the error's RMS, so a single period may exceed it, but `rms_ratio` should not
    exceed 1.

    Attributes
    ----------
    periods : int
        The number of periods in which the reference covers the output.
    rms_ratio : float
        The RMS of the error over the bound.
    max_ratio : float
        The largest such ratio.
    exceeded : int
        The number of periods in which the ratio exceeded 1.
    """

    periods: int
    rms_ratio: float
    max_ratio: float
    exceeded: int


@dataclass(frozen=True)
class BoundSummary:
    """One output's error bound in the periods after `skip`.

    The median and the percentiles are rounded up, by 0.1% at most. A bound that overflowed counts
    as infinite.

    Attributes
    ----------
    periods : int
        The number of periods in the statistics.
    median : float
        The median of the bound.
    percentiles : dict of str to float
        The percentiles "90", "99" and "99.9" of the bound.
    max : float
        The largest bound.
    below_limit : BoundAgainstLimit or None
        How often the bound was within the `limit`, if one was given.
    error : BoundAgainstError or None
        The error relative to the bound, if the reference has this output.
    """

    periods: int
    median: float
    percentiles: dict[str, float]
    max: float
    below_limit: BoundAgainstLimit | None
    error: BoundAgainstError | None


def parse_limits(argument: str | ArrayLike, outputs: tuple[str, ...]) -> Floats:
    """Parse `argument`, which has one limit for all `outputs` or one for each."""
    limits = parse_numbers(argument)
    if len(limits) not in (1, len(outputs)) or not ((limits > 0) & np.isfinite(limits)).all():
        raise InputError(
            f"{format_option('limit')} must be a positive number, or one for each of "
            f"{', '.join(outputs)} with "
            f"commas between them. It is {argument!r}."
        )
    return np.broadcast_to(limits, len(outputs))


class BoundStatistics:
    """Accumulates each output's bound in the periods after `skip`, in constant memory."""

    def __init__(self, outputs: tuple[str, ...], limits: Floats | None, skip: int) -> None:
        self._skip = skip
        self._outputs = {
            name: _OutputStatistics(None if limits is None else float(limits[j]))
            for j, name in enumerate(outputs)
        }

    def add(self, estimates: BatchEstimates, errors: Floats | None) -> None:
        """Accumulate `estimates` and their `errors`, which are NaN where there is no reference."""
        assert estimates.error_bound is not None
        is_counted = np.array(estimates.batch.periods) > self._skip
        bounds = np.nan_to_num(estimates.error_bound[is_counted], nan=np.inf, posinf=np.inf)
        for j, statistics in enumerate(self._outputs.values()):
            statistics.add_bounds(bounds[:, j], estimates.healthy[is_counted])
            if errors is not None:
                statistics.add_errors(bounds[:, j], errors[is_counted, j])

    def build_result(self) -> dict[str, BoundSummary]:
        """Return the summary of each output."""
        if not all(statistics.periods for statistics in self._outputs.values()):
            raise InputError(
                f"{format_option('skip')} leaves no period for the statistics of the error bound."
            )
        return {name: statistics.build_summary() for name, statistics in self._outputs.items()}


class _OutputStatistics:
    def __init__(self, limit: float | None) -> None:
        self.periods = 0
        self._histogram: Counter[float] = Counter()  # by the bins' upper edges
        self._max_bound = 0.0
        self._limit = limit
        self._below_limit_count = 0
        self._healthy_below_limit_count = 0
        self._compared_count = 0
        self._squared_ratio_sum = 0.0
        self._max_ratio = 0.0
        self._exceeded_count = 0

    def add_bounds(self, bounds: Floats, healthy: Bools) -> None:
        self.periods += len(bounds)
        self._max_bound = max(self._max_bound, float(bounds.max(initial=0)))
        edges, counts = np.unique(_round_up_to_bin(bounds), return_counts=True)
        self._histogram.update(dict(zip(edges.tolist(), counts.tolist(), strict=True)))
        if self._limit is not None:
            below = bounds <= self._limit
            self._below_limit_count += int(below.sum())
            self._healthy_below_limit_count += int((below & healthy).sum())

    def add_errors(self, bounds: Floats, errors: Floats) -> None:
        is_known = ~np.isnan(errors)
        magnitudes = np.abs(errors[is_known])
        with np.errstate(all="ignore"):
            # 0/0 and ∞/∞ count as errors within the bound.
            ratios = np.nan_to_num(magnitudes / bounds[is_known], nan=0, posinf=np.inf)
            self._squared_ratio_sum += float(ratios @ ratios)
        self._compared_count += len(ratios)
        self._max_ratio = max(self._max_ratio, float(ratios.max(initial=0)))
        self._exceeded_count += int(np.sum(ratios > 1))

    def build_summary(self) -> BoundSummary:
        below_limit = None
        if self._limit is not None:
            below_limit = BoundAgainstLimit(
                self._limit, self._below_limit_count, self._healthy_below_limit_count
            )
        error = None
        if self._compared_count:
            error = BoundAgainstError(
                periods=self._compared_count,
                rms_ratio=math.sqrt(self._squared_ratio_sum / self._compared_count),
                max_ratio=self._max_ratio,
                exceeded=self._exceeded_count,
            )
        return BoundSummary(
            periods=self.periods,
            median=self._compute_percentile(50),
            percentiles={
                f"{percent:g}": self._compute_percentile(percent) for percent in PERCENTILES
            },
            max=self._max_bound,
            below_limit=below_limit,
            error=error,
        )

    def _compute_percentile(self, percent: float) -> float:
        """Return an upper limit of the percentile `percent` of the bound."""
        edges = sorted(self._histogram)
        periods_within = np.cumsum([self._histogram[edge] for edge in edges])
        index = np.searchsorted(100 * periods_within, percent * self.periods)
        return min(edges[index], self._max_bound)


def _round_up_to_bin(values: Floats) -> Floats:
    """Round `values` up through their bit patterns, which order like positive floats."""
    mask = (1 << _DROPPED_MANTISSA_BITS) - 1
    return ((np.abs(values).view(np.int64) + mask) & ~mask).view(np.float64)
