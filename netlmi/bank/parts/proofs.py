"""The Lyapunov matrices and multipliers that prove a bank's bounds. See docs/proofs.md.

P and R are Lyapunov matrices here, and never a covariance of noise: e'Re measures the error at the
start of a gap, and e'Pe after the update that ends it. They have a row for each state, except those
of `Quotient.left`.
"""

from dataclasses import dataclass

from netlmi.bank.criteria import CRITERIA, CriterionTraits
from netlmi.bank.parts import BankPart
from netlmi.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate(BankPart):
    """`rms`, and the multipliers of the H∞ dissipation inequalities that prove it.

    Attributes
    ----------
    criterion : str
        What the gains were designed for: "guaranteed", "published" or "variance".
    gamma_v : ndarray, shape (m,)
        The multiplier, a squared H∞ gain, of each sensor's noise; 0 if it has none.
    gamma_w : ndarray, shape (q,)
        The multiplier of each disturbance channel; 0 if its RMS is 0.
    gamma_old : ndarray, shape (q,)
        The multipliers of disturbances from before the previous update. They are 0 where no
        innovation depends on one, and for "published". For the structure "horizon", it is the
        multiplier of the disturbances since the horizon.
    rms : float
        The value that the multipliers prove, in the outputs' unit; infinite if they prove none.
    lower_bound : float
        The solver's dual bound on the objective. It is not part of the proof.
    solver : str
        The SDP solver that was used.
    """

    criterion: str
    gamma_v: Floats
    gamma_w: Floats
    gamma_old: Floats
    rms: float
    lower_bound: float
    solver: str = "clarabel"

    @property
    def traits(self) -> CriterionTraits:
        """The traits of the certificate's `criterion`."""
        return CRITERIA[self.criterion]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GraphCertificate(Certificate):
    """The proof of `rms` on a graph: an H∞ dissipation inequality for each edge.

    Attributes
    ----------
    lyapunov : str
        "common" for one Lyapunov matrix, or "polyquadratic" for several.
    P : ndarray, shape (exit classes, n, n)
        The Lyapunov matrices after an update.
    R : ndarray, shape (entry classes, n, n)
        The Lyapunov matrices at the start of a gap.
    exit, entry : ndarray of int, shape (edges,)
        Edge e goes from ``R[entry[e]]`` to ``P[exit[e]]``.
    noise_weight : str
        The weight of a noise sample: "gap", or "silence" for `Schedule.spans_of`.
    """

    lyapunov: str
    P: Floats
    R: Floats
    exit: Ints
    entry: Ints
    noise_weight: str = "gap"


@dataclass(frozen=True, eq=False, repr=False)
class Variance(BankPart):
    """The bounds on the standard deviation of the output error, in every period.

    Attributes
    ----------
    std : float
        The bound for the output error's norm.
    output_std : ndarray, shape (outputs,)
        The bound for each output alone.
    """

    std: float
    output_std: Floats


@dataclass(frozen=True, eq=False, repr=False)
class GraphVariance(Variance):
    """The proof of `std` on a graph. Its classes are those of the `GraphCertificate`.

    Attributes
    ----------
    P : ndarray, shape (exit classes, n, n)
        After edge e, the error's covariance is at most the inverse of ``P[exit[e]]``.
    R : ndarray, shape (entry classes, n, n)
        The inverse of the covariance bound at the start of a gap.
    """

    P: Floats
    R: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Settling(BankPart):
    """The proof of a decay rate. Its classes are those of the `GraphCertificate`.

    Attributes
    ----------
    P, R : ndarray, shape (classes, n, n)
        The Lyapunov matrices after an update, and at the start of a gap.
    periods : int
        With no signals, an initial error falls a hundredfold in this time, in their norms.
    """

    P: Floats
    R: Floats
    periods: int


@dataclass(frozen=True, eq=False, repr=False)
class Quotient(BankPart):
    """The unobservable subspace: the h modes that affect no sensor and no output.

    The proofs are about the observable part of the error, ``e − modes @ e[left]``.

    Attributes
    ----------
    left : ndarray of int, shape (h,)
        The ascending indices of the states that are predicted open loop, with no gain.
    modes : ndarray, shape (named states, h)
        A basis of the subspace, whose rows `left` are the identity.
    """

    left: Ints
    modes: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Trade(BankPart):
    """The designs that were tried for `max_rms`. It is not part of the proof.

    Attributes
    ----------
    rms, std : ndarray, shape (designs,)
        The two bounds of each design, by ascending `rms`.
    """

    rms: Floats
    std: Floats
