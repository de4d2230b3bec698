"""The LMI problem in scaled units, and a candidate solution."""

from dataclasses import dataclass, field

import numpy as np

from netlmi.bank.parts.gains import Gains
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import Schedule
from netlmi.certificate.rounding import compute_rounding_allowance
from netlmi.core.arrays import Floats, Ints
from netlmi.synthesis.lmi.supply_rate import SupplyRate

# The margin is this multiple of the certificate's rounding allowance, since half of the margin must
# cover the allowances of both P and R in P ⪰ R.
MARGIN_SAFETY_FACTOR = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    """Values for the variables, which need not be feasible.

    Edge e goes from R = matrices[entry[e]] to P = matrices[exit[e]].
    """

    matrices: Floats  # (k, n, n): the Lyapunov matrices
    entry: Ints
    exit: Ints
    gamma: Floats  # the multipliers of the supply rate
    # None while the elimination lemma removes them from the LMIs.
    gains: Gains | None = None
    # Each row (p, r) requires matrices[p] ⪰ matrices[r].
    links: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    def compute_required_margin(self, min_margin: float = 0.0) -> float:
        """Return the fraction of diag(R, Γ) that each LMI must reserve for rounding errors.

        The result is at least half of `min_margin`. The other half covers the solver's error.
        """
        allowance = float(compute_rounding_allowance(self.matrices).max())
        return max(MARGIN_SAFETY_FACTOR * allowance, min_margin / 2)

    @property
    def condition_number(self) -> float:
        """The largest condition number of the matrices, once each has a unit diagonal."""
        scale = np.sqrt(np.diagonal(self.matrices, axis1=1, axis2=2))
        return float(np.linalg.cond(self.matrices / scale[:, :, None] / scale[:, None]).max())


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise J under the supply rate's LMI for each of `edges`."""

    model: Model
    schedule: Schedule
    supply: SupplyRate
    edges: Ints  # ascending; their LMIs imply those of the other edges
    edges_per_round: int = 12  # maximum additions to the working set in one round
    has_fixed_gains: bool = False  # True for the analysis of a candidate's gains
    # States of marginally stable modes that w does not excite.
    undisturbed: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.model.A)

    def compute_cost(self, candidate: Candidate | None) -> float:
        """Return J, the squared bound of `candidate`, or infinity for None."""
        return np.inf if candidate is None else float(self.supply.cost @ candidate.gamma)
