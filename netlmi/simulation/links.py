"""How a run over the sensors' statistical links compares with the bank's bound."""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.data import Bank
from netlmi.simulation.chunks import ChunkErrors


@dataclass(frozen=True, kw_only=True)
class LinkRun:
    """The bank's errors over the statistical links, outages included.

    Attributes
    ----------
    mean_error : float
        The mean of ‖y − ŷ‖ over all periods.
    bound : float or None
        The bank's `std`, or else its guaranteed `rms`. None if it has neither.
    error_above_bound : float or None
        The fraction of the periods in which ‖y − ŷ‖ exceeds `bound`. That bound limits a mean
        square and not a single error, so this is positive without any outage too.
    std_above_bound : float or None
        The fraction of the periods in which the standard deviation of the error, given the traffic
        so far, exceeds `std`. Only an outage can cause that. None unless the bank runs the Kalman
        filter, which computes that standard deviation.
    """

    mean_error: float
    bound: float | None
    error_above_bound: float | None
    std_above_bound: float | None


class LinkAccumulator:
    """Counts the periods above the bound, over all chunks of a run."""

    def __init__(self, bank: Bank) -> None:
        self._bound = bank.rms if bank.std is None and bank.guaranteed else bank.std
        self.needs_std = bank.design.runs_kalman_filter
        self._period_count = 0
        self._error_sum = 0.0
        self._large_error_count = 0
        self._large_std_count = 0

    def add_chunk(self, errors: ChunkErrors) -> None:
        """Add the bank's errors over one chunk."""
        assert errors.outputs is not None
        norms = np.linalg.norm(errors.outputs, axis=1)
        self._period_count += len(norms)
        self._error_sum += float(norms.sum())
        if self._bound is not None:
            self._large_error_count += int((norms > self._bound).sum())
            if errors.stds is not None:
                stds = np.linalg.norm(errors.stds, axis=1)
                self._large_std_count += int((stds > self._bound).sum())

    def get_result(self) -> LinkRun:
        """Return the statistics of the chunks so far."""
        count = self._period_count
        return LinkRun(
            mean_error=self._error_sum / count,
            bound=self._bound,
            error_above_bound=None if self._bound is None else self._large_error_count / count,
            std_above_bound=self._large_std_count / count if self.needs_std else None,
        )
