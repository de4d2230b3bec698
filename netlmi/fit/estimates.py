"""The fitted RMS values."""

from dataclasses import dataclass
from typing import NamedTuple

from netlmi.fit.noise.likelihood import ScoringStep
from netlmi.spec import Spec

FROM_REFERENCE = "reference"
FROM_LIKELIHOOD = "likelihood"
FROM_SPEC = "kept"
FROM_CONFIDENCE_LIMIT = "limit"


@dataclass(frozen=True)
class NoiseEstimate:
    """One fitted RMS value, and how it was found.

    Attributes
    ----------
    name : str
        Its key in the spec.
    value : float
        The value that was written to the spec.
    error : float or None
        Its relative standard error; None if it is not identifiable from this log.
    source : str
        "reference" or "likelihood"; or, if it is not identifiable, "kept" (the spec's value) or
        "limit" (limited to two standard errors from the estimate).
    samples : int
        The number of samples that the estimate uses.
    coloured : bool
        Whether its residuals against the reference are biased or far from white.
    """

    name: str
    value: float
    error: float | None
    source: str
    samples: int
    coloured: bool = False


class NoiseFit(NamedTuple):
    """The fitted spec and its estimates.

    `steps_by_half` maps an estimate's name to one Fisher scoring step for each half of the log.
    """

    spec: Spec
    estimates: list[NoiseEstimate]
    steps_by_half: dict[str, tuple[ScoringStep, ...]]
