"""The design criteria: what a design minimises, and what its bounds mean.

Code reads a criterion's traits, and never compares its name. A criterion has its traits here, its
keyword in `netlmi.spec.data.DesignOptions`, its LMI in `netlmi.synthesis`, and the verification of
that LMI in `netlmi.certificate.claims`.
"""

from dataclasses import dataclass

from netlmi.bank.structures import BACKCAST, DELAY_LINE, HORIZON, StructureTraits


@dataclass(frozen=True)
class CriterionTraits:
    """The properties of one value of `design.criterion`.

    Attributes
    ----------
    name : str
        The keyword in a spec and in a bank.
    minimises_std : bool
        Whether the gains minimise `std`, a bound on the error's covariance for white signals.
        The bank then has a `variance` part, and `max_rms` may cap its `rms`. If not, the gains
        minimise `rms`.
    rms_is_bound : bool
        Whether the H∞ LMI counts the output error of every period, which makes `rms` a bound.
        If not, it counts the error at the updates alone, and `rms` is a tuning index.
    structures : tuple of StructureTraits
        The structures that support the criterion when a sample can be delayed.
    """

    name: str
    minimises_std: bool
    rms_is_bound: bool
    structures: tuple[StructureTraits, ...]

    @property
    def objective(self) -> str:
        """The name of the metric that is minimised: "std" or "rms"."""
        return "std" if self.minimises_std else "rms"


GUARANTEED = CriterionTraits(
    "guaranteed", minimises_std=False, rms_is_bound=True, structures=(BACKCAST, DELAY_LINE, HORIZON)
)
PUBLISHED = CriterionTraits(
    "published", minimises_std=False, rms_is_bound=False, structures=(BACKCAST,)
)
VARIANCE = CriterionTraits(
    "variance", minimises_std=True, rms_is_bound=True, structures=(DELAY_LINE, HORIZON)
)

CRITERIA = {criterion.name: criterion for criterion in (GUARANTEED, PUBLISHED, VARIANCE)}
