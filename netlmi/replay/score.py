"""The error of the estimates against a reference."""

import math
from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.diagnostics.signals import wrap_differences
from netlmi.replay.reference import Reference


@dataclass(frozen=True)
class ReferenceScore:
    """The error against a reference, over the outputs that it contains.

    An estimate that overflowed makes these values infinite.

    Attributes
    ----------
    rms : float
        The RMS of the error's norm, which is what a bank's `rms` bounds.
    max : float
        The largest norm of the error.
    periods : int
        The number of periods after `skip` that lie within the reference's span.
    outputs : dict of str to float
        The RMS error of each output.
    """

    rms: float
    max: float
    periods: int
    outputs: dict[str, float]


class Scorer:
    """Accumulates the error in the periods after `skip` in which the reference is complete."""

    def __init__(self, reference: Reference, skip: int) -> None:
        self._reference = reference
        self._skip = skip
        self._sum_of_squares = np.zeros(len(reference.known_outputs))
        self._max_square = 0.0
        self._period_count = 0

    def add(self, periods: range, y: Floats) -> Floats:
        """Score the estimates `y` of `periods`. Return the reference minus `y`, NaN if unknown."""
        truth = self._reference.interpolate_outputs(periods)
        known = self._reference.known_outputs
        is_counted = np.isfinite(truth[:, known]).all(axis=1) & (np.array(periods) > self._skip)
        with np.errstate(over="ignore", invalid="ignore"):
            errors = wrap_differences(truth - y, self._reference.wrap_periods)
            squares = np.nan_to_num(errors[is_counted][:, known] ** 2, nan=np.inf, posinf=np.inf)
            self._sum_of_squares += squares.sum(axis=0)
            self._max_square = max(self._max_square, squares.sum(axis=1).max(initial=0))
        self._period_count += len(squares)
        overflowed = np.isfinite(truth) & np.isnan(errors)
        return np.where(overflowed, np.inf, errors)

    def build_result(self, last_step: int) -> ReferenceScore:
        """Return the score of a run that ended at `last_step`."""
        if not self._period_count:
            raise self._reference.build_overlap_error(last_step)
        names = [self._reference.log.request.signals[j] for j in self._reference.known_outputs]
        mean_squares = self._sum_of_squares / self._period_count
        return ReferenceScore(
            rms=math.sqrt(mean_squares.sum()),
            max=math.sqrt(self._max_square),
            periods=self._period_count,
            outputs=dict(zip(names, np.sqrt(mean_squares).tolist(), strict=True)),
        )
