"""The two-state Markov model of a lossy link, and the loss limit that follows from it."""

import math
from typing import NamedTuple

DEFAULT_OUTAGE_PROBABILITY = 1e-4
_ROUNDING = 1e-9  # so that 0.1 · 0.1³ counts as 1e-4


class Link(NamedTuple):
    """A link that loses the fraction `p` of its packets. A loss follows a loss with chance `q`."""

    p: float
    q: float

    @classmethod
    def from_statistics(cls, loss_probability: float, mean_burst_length: float | None) -> Link:
        """Create the link with these statistics. Without a burst length, losses are independent."""
        q = loss_probability if mean_burst_length is None else 1 - 1 / mean_burst_length
        return cls(loss_probability, q)

    @property
    def burst_probability(self) -> float:
        """The probability that a loss follows a packet that arrived."""
        return self.p * (1 - self.q) / (1 - self.p)

    def compute_max_lost(self, outage_probability: float) -> int:
        """Return the smallest b for which p·qᵇ is at most this link's `outage_probability`."""
        allowed = outage_probability * (1 + _ROUNDING)
        if self.p <= allowed:
            return 0
        return math.ceil(math.log(allowed / self.p) / math.log(self.q)) if self.q else 1

    def compute_outage_rate(self, rate: float, max_lost: int) -> float:
        """Return how many bursts of more than `max_lost` losses begin per second at `rate` Hz."""
        return rate * self.p * (1 - self.q) * self.q**max_lost
