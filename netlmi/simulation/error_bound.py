"""A simulation of the runtime's `error_bound` and `healthy`, with the actual error."""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.system import SimulatedSystem

MAX_ERROR_BOUND_PERIODS = 10_000  # computing the bound costs far more than a plain step


@dataclass(frozen=True, eq=False)
class ErrorBoundRun:
    """A run from zero initial error. Row k of each array is the period t = k + 1."""

    conditions: Conditions
    errors: Floats  # (periods, outputs)
    bounds: Floats  # (periods, outputs); infinite once the estimate has overflowed
    healthy: Bools  # (periods,)

    def compute_percentile(self, percent: float) -> Floats:
        """Return each output's bound at the percentile `percent`, without interpolation."""
        return np.percentile(self.bounds, percent, axis=0, method="inverted_cdf")

    def count_periods_below(self, limits: Floats) -> Ints:
        """Count, for each output, the periods in which its bound is below its entry of `limits`."""
        return (self.bounds < limits).sum(axis=0)


def simulate_error_bound(
    bank: Bank, conditions: Conditions, periods: int, seed: int
) -> ErrorBoundRun:
    """Run a `Predictor` on the traffic and signals that `simulate` draws for these arguments."""
    system = SimulatedSystem(bank, conditions, periods)
    estimator = system.build_predictor(initial_error=0.0)
    with np.errstate(all="ignore"):  # an overflow is reported as an infinite bound
        chunks = [estimator.advance(system.advance(chunk)) for chunk in system.draw_chunks(seed)]
    errors, bounds, healthy = (
        np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name in ("outputs", "bounds", "healthy")
    )
    return ErrorBoundRun(conditions, errors, bounds, healthy)
