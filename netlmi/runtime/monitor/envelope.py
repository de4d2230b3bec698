"""Tests the estimate and the known inputs against the envelope that the tolerances assume.

A signal that is 1 + e times its limit drives the error with up to 1 + e times what the design
allowed for. That excess e decays as an error of the estimator does.
"""

import numpy as np

from netlmi.core.arrays import Floats

NEGLIGIBLE_EXCESS = 0.01
MAX_EXCESS = 1e12  # replaces one that is not finite, so that it can decay


class EnvelopeMonitor:
    """The excess over the envelope in one run."""

    def __init__(self, limits: Floats, decay_rate: float) -> None:
        """`limits` holds those of the states, and then those of the model's inputs."""
        self._limits = limits
        self._decay_rate = decay_rate
        self.present_excess = -1.0  # negative inside the envelope
        self.excess = 0.0

    def update(self, state: Floats, inputs: Floats) -> None:
        """End a period, in which these inputs acted on the plant."""
        excess = float((np.abs(np.concatenate([state, inputs])) / self._limits).max()) - 1
        self.present_excess = excess if excess < MAX_EXCESS else MAX_EXCESS
        decayed = self.excess * self._decay_rate if self.excess > NEGLIGIBLE_EXCESS else 0.0
        self.excess = max(self.present_excess, decayed)

    @property
    def is_breached(self) -> bool:
        """Whether a signal is outside the envelope now, or an excess has not decayed yet."""
        return self.present_excess > 0 or self.excess > NEGLIGIBLE_EXCESS
