"""The metrics of one estimator and of one true plant in a simulation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Errors:
    """The RMS of an estimator's errors in a simulation.

    Attributes
    ----------
    output_rms : float
        The RMS of ‖y − ŷ‖ over all periods, which a bank's `rms` bounds.
    output_rms_at_arrivals : float or None
        The RMS of ‖y − ŷ‖ just after each update of the bank. None if there was no update.
    state_rms : float
        The RMS of ‖x − x̂‖ over all periods, without the estimated inputs and the biases.
    state_rms_at_arrivals : float or None
        The RMS of ‖x − x̂‖ just after each update of the bank. None if there was no update.
    outputs : dict of str to float
        Each output's RMS error over all periods.
    states : dict of str to float
        The RMS error of each state, estimated input and bias over all periods.
    """

    output_rms: float
    output_rms_at_arrivals: float | None
    state_rms: float
    state_rms_at_arrivals: float | None
    outputs: dict[str, float]
    states: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class PlantRun:
    """A run of a true plant whose parameters differ from the model's.

    Attributes
    ----------
    parameters : dict of str to float
        The values that were set. The other parameters had their nominal values.
    within_tolerances : bool
        Whether all those values lie within their tolerances.
    envelope_used : dict of str to float
        The peak magnitude of each state and known input in the envelope, divided by its limit.
    cycle : float or None
        The length in periods of the sinusoid that drove the plant; None for a constant.
    steered : bool
        Whether the plant is not stable, so that an exact known input held it on that sinusoid.
    output_rms : float or None
        The RMS of the bank's output error. None means that it diverged.
    """

    parameters: dict[str, float]
    within_tolerances: bool
    envelope_used: dict[str, float]
    cycle: float | None
    steered: bool
    output_rms: float | None

    @property
    def kept_envelope(self) -> bool:
        """Whether all states and known inputs stayed in the envelope, as the bound requires."""
        return all(usage <= 1 for usage in self.envelope_used.values())
