"""The faults that make a predictor unhealthy."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

STARTING = "starting"
TRAFFIC = "traffic"
INCONSISTENT = "inconsistent"
REFUSED = "refused"
FROZEN = "frozen"
ENVELOPE = "envelope"
WRAP = "wrap"
PRECISION = "precision"
INPUT = "input"
SCHEDULING = "scheduling"

# The exported C gives kind number k the bit 1 << k, so a new kind goes last.
KINDS = {
    STARTING: "the initial error has not decayed",
    TRAFFIC: "traffic or noise outside the design, or its error has not decayed",
    INCONSISTENT: "a sensor's innovations are too large, or their error has not decayed",
    REFUSED: "the gate is rejecting a sensor, or has just accepted a jump",
    FROZEN: "a sensor has exceeded its max_repeats",
    ENVELOPE: "the estimate or a known input is outside the envelope",
    WRAP: "a counter may have wrapped unnoticed",
    PRECISION: "a state or a known input is too large for single precision",
    INPUT: "a known input is at a limit of its valid range, or its error has not decayed",
    SCHEDULING: "a scheduling variable left its range, or its design range with a large error",
}

type FaultKey = tuple[str, int | None]  # the kind, and the index of what it concerns


class Fault(NamedTuple):
    """One reason why a predictor is not healthy.

    Attributes
    ----------
    kind : str
        "starting", "traffic", "inconsistent", "refused", "frozen", "envelope", "wrap", "input",
        "scheduling" or, in single-precision C, "precision".
    sensor : str or None
        The sensor that it concerns, if any. For the kind "input", the known input, and for
        "scheduling", the variable.
    """

    kind: str
    sensor: str | None


def list_faults(
    keys: Iterable[FaultKey],
    sensors: Sequence[str],
    inputs: Sequence[str],
    variables: Sequence[str],
) -> list[Fault]:
    """Return the faults by kind and index. A named fault replaces an unnamed one of its kind."""
    keys = set(keys)
    faults = []
    for kind in KINDS:
        names = {INPUT: inputs, SCHEDULING: variables}.get(kind, sensors)
        indices = sorted(index for other, index in keys if other == kind and index is not None)
        faults += [Fault(kind, names[index]) for index in indices]
        if not indices and (kind, None) in keys:
            faults.append(Fault(kind, None))
    return faults


class FaultRegister:
    """The faults of individual sensors, each with the last period in which it is active."""

    def __init__(self) -> None:
        self._expiry: dict[tuple[str, int], float] = {}

    def add(self, kind: str, sensor: int, expiry: float = math.inf) -> None:
        """Raise or renew a fault."""
        self._expiry[kind, sensor] = expiry

    def clear(self, kind: str, sensor: int) -> None:
        """Remove a fault, if it is present."""
        self._expiry.pop((kind, sensor), None)

    def list_active(self, time: int) -> list[FaultKey]:
        """Return the faults that have not expired by the period `time`."""
        return [key for key, expiry in self._expiry.items() if time <= expiry]
