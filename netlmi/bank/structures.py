"""The estimator structures: the methods of applying a delayed sample.

Code reads a structure's traits, and never compares its name. A structure has its traits here, its
keyword in `netlmi.spec.data.DesignOptions`, and the function that builds its matrices in
`netlmi.model.structure`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StructureTraits:
    """The properties of one value of `design.structure`.

    Attributes
    ----------
    name : str
        The keyword in a spec and in a bank.
    runs_backwards : bool
        Whether a delayed sample is compared with the estimate propagated backwards through the
        inverse of A. Its innovation then contains the disturbances since its timestamp, even those
        from before the previous update.
    has_delay_line : bool
        Whether the estimator's state is augmented with past readings.
    has_graph : bool
        Whether the design enumerates the scenarios, and stores a gain for each. The bank's design
        is then a `GraphDesign`, and otherwise a `HorizonDesign`.
    """

    name: str
    runs_backwards: bool
    has_delay_line: bool
    has_graph: bool = True


BACKCAST = StructureTraits("backcast", runs_backwards=True, has_delay_line=False)
DELAY_LINE = StructureTraits("delay-line", runs_backwards=False, has_delay_line=True)
HORIZON = StructureTraits("horizon", runs_backwards=False, has_delay_line=False, has_graph=False)

STRUCTURES = {structure.name: structure for structure in (BACKCAST, DELAY_LINE, HORIZON)}
