"""The conversions between the physical signals and the linear model."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from netlmi.bank.parts import BankPart
from netlmi.bank.parts.model import NamedModel
from netlmi.core.arrays import Floats, Ints

NO_LIMIT = -1  # The value of `Frame.max_repeats` that disables the limit.


@dataclass(frozen=True, eq=False, repr=False)
class Frame(BankPart):
    """How readings and outputs relate to the linear model, and where the estimate starts.

    The model's rows and noises are those of L⁻¹ (reading − offset − feedthrough · u), where L is
    `noise_mixing` and u the known inputs that act from the reading's instant on. For an input with
    the delay k + φ, where k is an integer and 0 ≤ φ < 1, a period is::

        z[t+1] = A z[t] + (Bu − late_Bu) u[t − k] + late_Bu u[t − k − 1]

    No proof depends on the frame. A bank sets the omitted attributes to their defaults.

    Attributes
    ----------
    offset : ndarray, shape (m,)
        The constant in each sensor's reading, which is subtracted from each sample.
    output_offset : ndarray, shape (outputs,)
        The constant that is added to each output.
    turn : ndarray, shape (m,)
        The wrap period of each reading: 2π or 360 for an `angle`, or the sensor's
        `wrap`. It is 0 for a reading that does not wrap.
    initial : ndarray, shape (named states,)
        The initial estimate.
    valid : ndarray, shape (m, 2), optional
        The lowest and the highest valid reading, as the sensor reports it, before its offset is
        subtracted. An end with no limit is infinite, as both are by default.
    max_repeats : ndarray of int, shape (m,), optional
        How many times in a row a reading may repeat; −1, the default, for no limit.
    input_delay : ndarray, shape (known inputs,), optional
        The dead time of each known input, in periods. It may be fractional.
    late_Bu : ndarray, shape (named states, known inputs), optional
        The part of the model's Bu that is due to the first fraction φ of a period.
    feedthrough : ndarray, shape (m, known inputs), optional
        The sensors' D for the known inputs, in the raw readings.
    output_feedthrough : ndarray, shape (outputs, known inputs), optional
        The outputs' D for the known inputs.
    noise_mixing : ndarray, shape (m, m), optional
        L: the raw noises are L times uncorrelated ones. It is unit lower triangular, and mixes
        only within a packet.
    """

    offset: Floats
    output_offset: Floats
    turn: Floats
    initial: Floats
    valid: Floats = field(default_factory=lambda: np.empty((0, 2)))
    max_repeats: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    input_delay: Floats = field(default_factory=lambda: np.empty(0))
    late_Bu: Floats = field(default_factory=lambda: np.empty((0, 0)))
    feedthrough: Floats = field(default_factory=lambda: np.empty((0, 0)))
    output_feedthrough: Floats = field(default_factory=lambda: np.empty((0, 0)))
    noise_mixing: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        """Set the omitted per-sensor attributes to their defaults."""
        m = len(self.offset)
        if not len(self.valid):
            object.__setattr__(self, "valid", np.tile([-np.inf, np.inf], (m, 1)))
        if not len(self.max_repeats):
            object.__setattr__(self, "max_repeats", np.full(m, NO_LIMIT, dtype=np.int64))
        if not len(self.noise_mixing):
            object.__setattr__(self, "noise_mixing", np.eye(m))

    def completed(self, model: NamedModel) -> Self:
        """Return the frame with zeros for the omitted attributes of the known inputs.

        Parameters
        ----------
        model : Model
            The model that gives the sizes.

        Returns
        -------
        Frame
            This frame itself, if no attribute is omitted.
        """
        input_count = len(model.inputs)
        shapes = {
            "input_delay": (input_count,),
            "late_Bu": (len(model.states), input_count),
            "feedthrough": (len(model.sensors), input_count),
            "output_feedthrough": (len(model.outputs), input_count),
        }
        missing: dict[str, Any] = {
            name: np.zeros(shape)
            for name, shape in shapes.items()
            if shape[0] and not len(getattr(self, name))
        }
        return replace(self, **missing) if missing else self

    @classmethod
    def neutral(cls, model: NamedModel) -> Self:
        """Create the identity frame, which is equivalent to no frame.

        Parameters
        ----------
        model : Model
            The model whose sensors, outputs and states give the sizes.

        Returns
        -------
        Frame
            No offsets, no wrapping, no limits on the readings, and an initial estimate of zero.
        """
        return cls(
            offset=np.zeros(len(model.sensors)),
            output_offset=np.zeros(len(model.outputs)),
            turn=np.zeros(len(model.sensors)),
            initial=np.zeros(len(model.states)),
        ).completed(model)

    @property
    def delays_inputs(self) -> bool:
        """Whether any known input has a dead time."""
        return bool(self.input_delay.any() or self.late_Bu.any())

    @property
    def has_feedthrough(self) -> bool:
        """Whether a known input acts directly on any reading or output."""
        return bool(self.feedthrough.any() or self.output_feedthrough.any())

    @property
    def mixes_noises(self) -> bool:
        """Whether any raw noises are correlated."""
        return not np.array_equal(self.noise_mixing, np.eye(len(self.noise_mixing)))

    @property
    def only_shifts(self) -> bool:
        """Whether the frame has no more than offsets, wrapping and an initial estimate."""
        return not (
            self.drops_readings or self.delays_inputs or self.has_feedthrough or self.mixes_noises
        )

    @property
    def drops_readings(self) -> bool:
        """Whether any sensor has a `valid` range or a `max_repeats`."""
        has_range = (self.valid[:, 0] != -np.inf).any() or (self.valid[:, -1] != np.inf).any()
        return bool(has_range or (self.max_repeats != NO_LIMIT).any())

    @property
    def is_neutral(self) -> bool:
        """Whether the frame changes nothing."""
        constants = (self.offset, self.output_offset, self.turn, self.initial)
        return self.only_shifts and not any(array.any() for array in constants)
