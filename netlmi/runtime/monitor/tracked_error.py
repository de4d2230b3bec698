"""An error that the bank's bound does not cover, propagated through the applied gains."""

import math

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.runtime.faults import STARTING, FaultKey
from netlmi.runtime.records import Correction

NEGLIGIBLE = 0.01  # of the nominal variances, in every entry
DECAYED = 0.1  # of the size after the last addition; small additions can accumulate
_START = STARTING, None


class TrackedError:
    """The matrix T of an ellipsoid or a covariance, with the faults that caused it."""

    def __init__(self, weights: Floats) -> None:
        """`weights` holds the inverse of each entry's nominal variance."""
        self._weights = weights
        self.T: Floats | None = None  # None while the error is negligible
        self.causes: set[FaultKey] = set()
        self.is_reported = False  # whether the causes are faults now
        self.hold_until = -1  # the last period in which they are, whatever T is
        self._cause_time = 0
        self._reference_size = math.inf
        self._start_size = 0.0  # when the start was last the only cause

    @property
    def is_active(self) -> bool:
        """Whether the error is tracked or reported."""
        return self.T is not None or self.is_reported

    def add_cause(self, cause: FaultKey, time: int, hold_until: int = -1) -> None:
        """Record a cause. It replaces earlier ones that are no longer reported."""
        if not self.is_reported and time > max(self._cause_time, self.hold_until):
            self.causes.clear()
        self.causes.add(cause)
        self._cause_time = time
        self.hold_until = max(self.hold_until, hold_until)

    def add(self, T: Floats | float) -> None:
        """Add to the error, and start to track it if it was negligible."""
        size = len(self._weights)
        self.T = (np.zeros((size, size)) if self.T is None else self.T) + T
        self._reference_size = math.nan  # measured at the end of the period

    def predict(self, A: Floats) -> None:
        """Propagate the error through one period."""
        if self.T is not None:
            self.T = A.dot(self.T).dot(A.T)

    def correct(self, correction: Correction) -> None:
        """Propagate the error through a correction."""
        if self.T is not None:
            H, L = correction.H, correction.L
            T = self.T - L.dot(H.dot(self.T))
            self.T = T - T.dot(H.T).dot(L.T)

    def project(self, row: Floats) -> float:
        """Return the error's variance along a row, or 0 if that is negative."""
        return 0.0 if self.T is None else max(float(row.dot(self.T).dot(row)), 0.0)

    def project_rows(self, rows: Floats) -> list[float]:
        """Return the error's variance along each row. A covariance's excess may be negative."""
        if self.T is None:
            return [0.0] * len(rows)
        return np.vecdot(rows.dot(self.T), rows).tolist()

    def compute_size(self) -> float:
        """Return the largest variance of an entry over its nominal one; NaN after an overflow."""
        if self.T is None:
            return 0.0
        sizes: list[float] = (self.T.diagonal() * self._weights).tolist()
        return max(map(abs, sizes)) if math.isfinite(sum(sizes)) else math.nan

    def end_period(self, time: int, load: float, size: float) -> None:
        """Update the report. `load` is the error at the outputs over what is allowed there."""
        self.is_reported = not load <= 1 or time <= self.hold_until
        if math.isnan(self._reference_size):
            self._reference_size = size
        if self.causes == {_START}:
            self._start_size = size
        elif _START in self.causes and size <= self._start_size and time > self.hold_until:
            self.causes = {_START}  # a slow start-up outlasts the other causes
        if self.is_reported:
            return
        if size <= min(NEGLIGIBLE, DECAYED * self._reference_size):
            self.T = None
            self.causes.discard(_START)
