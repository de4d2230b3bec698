"""How far the true plant may be from the model, and the signals that cover the difference."""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.parts import BankPart
from netlmi.bank.parts.model import Model
from netlmi.core.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Tolerances(BankPart):
    """The parameters' tolerances, the envelope, and what they add to the signals.

    Within the envelope, the model's error acts as additional disturbance channels, additional noise
    and an error of the outputs. `rms` and the runtime's error bound count these; `std` does not.

    Attributes
    ----------
    parameters : tuple of str
        The names of the parameters that have a tolerance.
    ranges : ndarray, shape (parameters, 2)
        The lowest and the highest value of each.
    plant_radius : ndarray, shape (plant's states, plant's states + inputs + columns of Bw)
        How far each entry of the spec's [A B Bw] may be from its nominal value, before sampling.
    sensor_radius : ndarray, shape (m, plant's states + inputs + 1)
        The same for each sensor's [C D offset].
    output_radius : ndarray, shape (outputs, plant's states + inputs + 1)
        The same for each output's [C D offset].
    state_limits : ndarray, shape (named states,)
        The envelope: the largest magnitude of each state; infinite where the spec gives none.
    input_limits : ndarray, shape (known inputs,)
        The same for the known inputs.
    channels : ndarray, shape (named states, k)
        The extra columns of the disturbance matrix, each for a signal with the RMS 1.
    channel_names : tuple of str
        Their names: STATE_tolerance.
    noise : ndarray, shape (m,)
        What is added to each entry of the model's `noise_rms`.
    output : ndarray, shape (outputs,)
        What is added to the bound of each output's error.
    """

    parameters: tuple[str, ...]
    ranges: Floats
    plant_radius: Floats
    sensor_radius: Floats
    output_radius: Floats
    state_limits: Floats
    input_limits: Floats
    channels: Floats
    channel_names: tuple[str, ...]
    noise: Floats
    output: Floats


def build_robust_model(model: Model, tolerances: Tolerances | None) -> Model:
    """Return `model` with the channels of `tolerances` appended, and their noise added."""
    if tolerances is None:
        return model
    delay_line_size = len(model.A) - len(tolerances.channels)
    channels = np.pad(tolerances.channels, ((0, delay_line_size), (0, 0)))
    return replace(
        model,
        B=np.hstack([model.B, channels]),
        disturbance_rms=np.concatenate([model.disturbance_rms, np.ones(channels.shape[1])]),
        disturbances=model.disturbances + tolerances.channel_names,
        noise_rms=model.noise_rms + tolerances.noise,
    )


def compute_output_margin(tolerances: Tolerances | None) -> float:
    """Return the term of `rms` that is due to the `tolerances` of the output rows."""
    return 0.0 if tolerances is None else float(np.linalg.norm(tolerances.output))
