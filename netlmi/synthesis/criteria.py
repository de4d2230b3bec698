"""The LMIs of each criterion, and the procedure that designs its gains.

`netlmi.bank.criteria` has the other properties of a criterion. A new criterion needs a supply rate
in lmi/supply_rate.py, and a record here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from netlmi.bank.criteria import GUARANTEED, PUBLISHED, VARIANCE, CriterionTraits
from netlmi.synthesis.goals import CriterionLmis, Design, design_gains
from netlmi.synthesis.lmi.supply_rate import (
    build_hinf_supply,
    build_published_supply,
    build_variance_supply,
)
from netlmi.synthesis.max_rms import design_within_max_rms
from netlmi.synthesis.plan import Plan
from netlmi.synthesis.settings import Settings


@dataclass(frozen=True)
class CriterionSynthesis:
    """The design method of one criterion. The last argument of `procedure` is the initial edges."""

    lmis: CriterionLmis
    procedure: Callable[[Plan, CriterionLmis, Settings, Sequence[int]], Design]


CRITERION_SYNTHESES: dict[CriterionTraits, CriterionSynthesis] = {
    GUARANTEED: CriterionSynthesis(
        CriterionLmis(objective=build_hinf_supply, rms=build_hinf_supply),
        procedure=design_gains,
    ),
    PUBLISHED: CriterionSynthesis(
        CriterionLmis(objective=build_published_supply, rms=build_published_supply),
        procedure=design_gains,
    ),
    VARIANCE: CriterionSynthesis(
        CriterionLmis(
            objective=build_variance_supply, rms=build_hinf_supply, std=build_variance_supply
        ),
        procedure=design_within_max_rms,
    ),
}
