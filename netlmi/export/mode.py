"""The options that select the exported estimator's arithmetic and features."""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.data import Bank
from netlmi.export.c.literals import Real
from netlmi.kalman import TINY


@dataclass(frozen=True)
class Mode:
    """The options of `netlmi export` that change the estimator."""

    real: Real = np.float64
    online: bool = False
    gate: float | None = None
    error_bound: bool = False
    limits: dict[str, float] | None = None  # float32 magnitude limits, by state and known input

    @property
    def is_single_precision(self) -> bool:
        """Whether the arithmetic is in single precision."""
        return self.real is np.float32

    @property
    def epsilon(self) -> float:
        """The machine epsilon of `real`."""
        return float(np.finfo(self.real).eps)

    @property
    def min_variance(self) -> float:
        """The variance that replaces zero, so that a division by it cannot overflow."""
        return 1e-30 if self.is_single_precision else TINY


def has_error_bars(bank: Bank, mode: Mode) -> bool:
    """Return whether the C for `bank` and `mode` computes an error covariance."""
    return mode.online or mode.error_bound or bank.variance is not None
