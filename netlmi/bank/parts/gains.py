"""The estimator's gains: a table, or polynomials in the gap and the delays."""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts import BankPart
from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Floats, Ints

# The number of monomials in each kind of gain.
TERM_COUNTS = {"scheduled": 1, "constant": 1, "linear": 3, "quadratic": 6}


def compute_gain_terms(gaps: Ints | Floats, delays: Ints | Floats, count: int) -> Floats:
    """Evaluate the first `count` of 1, N, d, N², d², N·d (the paper's eq. 37).

    N is `gaps` and d is `delays`. The result has the shape (edges, count, m).
    """
    N, d = np.broadcast_arrays(np.asarray(gaps, float)[:, None], np.asarray(delays, float))
    monomials = [np.ones_like(d), N, d, N * N, d * d, N * d]
    return np.stack(monomials[:count], axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Gains(BankPart):
    """The gain L of every edge.

    With the gap N and sensor i's delay d, column i of edge e's gain is::

        Σ_k values[index[e], k, :, i] · f_k,        f = (1, N, d, N², d², N·d)

    Attributes
    ----------
    kind : str
        "scheduled", "constant", "linear" or "quadratic", which have 1, 1, 3 and 6 terms.
    group_by : tuple of str
        The keys that partition the edges into groups: any of "gap", "pattern" and "delays".
    values : ndarray, shape (sets, terms, n, m)
        The coefficients. Scheduled gains have a set for each edge, the others for each group.
    index : ndarray of int, shape (edges,)
        The set that each edge uses.
    """

    kind: str
    group_by: tuple[str, ...]
    values: Floats
    index: Ints

    @property
    def stored(self) -> int:
        """The number of n × m matrices that are stored."""
        return self.values.shape[0] * self.values.shape[1]

    def at(self, schedule: Schedule, edges: Ints) -> Floats:
        """Evaluate the gains L of `edges`.

        Parameters
        ----------
        schedule : Schedule
            The bank's designed traffic.
        edges : ndarray of int
            The indices of the edges.

        Returns
        -------
        ndarray, shape (edges, n, m)
            The gains, with a zero column for each absent sensor.
        """
        delays = schedule.delays_of(edges)
        is_present = (delays != ABSENT)[:, None, :]
        term_count = self.values.shape[1]
        if term_count == 1:
            return self.values[self.index[edges], 0] * is_present
        terms = compute_gain_terms(schedule.gap_of(edges), delays, term_count)
        terms *= is_present
        return np.einsum("eknm,ekm->enm", self.values[self.index[edges]], terms)
