"""The estimator's model of the plant and its sensors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from netlmi.bank.parts import BankPart
from netlmi.bank.structures import STRUCTURES, StructureTraits
from netlmi.core.arrays import Floats

# Suffix of a disturbance channel that is the residual of an entry of w after decorrelation.
RESIDUAL_SUFFIX = "_rest"


@dataclass(frozen=True, eq=False, repr=False)
class Model(BankPart):
    """The discrete-time model that the estimator runs, in the user's units.

    ::

        z[t+1] = A z[t] + Bu u[t] + Bw w[t],        y[t] = Cy z[t]

    z holds the plant's states, the estimated inputs, the sensors' biases, and then any delay
    line. In every structure ``rows[i, 0]`` is sensor i's row and ``rows[i, d] A = rows[i, d − 1]``,
    so the estimate of a sample that is d periods old is::

        rows[i, d] ẑ[t] − Σ_{j=1..d} rows[i, d − j + 1] Bu u[t − j]

    Attributes
    ----------
    structure : str
        How a delayed sample is used: "backcast", "delay-line" or "horizon".
    A : ndarray, shape (n, n)
        The state matrix.
    Bu : ndarray, shape (n, known inputs)
        The input matrix, which a spec calls `plant.B`.
    B : ndarray, shape (n, q)
        The disturbance matrix, as in the paper. It is *not* the spec's `plant.B`; `Bw` is the
        same array under the name that the spec uses.
    Cy : ndarray, shape (outputs, n)
        The output matrix.
    rows : ndarray, shape (m, largest delay + 1, n)
        The measurement row of each sensor at each delay; zero past its own largest delay. The
        structure "horizon" goes back to a sample's timestamp, so it has only the delay 0.
    noise_rms : ndarray, shape (m,)
        The RMS of each sensor's noise. Where noises are correlated, it and `rows` are those of the
        decorrelated readings; see `Frame`.
    disturbance_rms : ndarray, shape (q,)
        The RMS of each channel of w.
    period : float or None
        The sampling period in seconds, if the spec gives one.
    states : tuple of str
        The names of the entries of z before the delay line: the named states.
    inputs : tuple of str
        The names of the known inputs.
    outputs, sensors, disturbances : tuple of str
        The names of the outputs, the sensors and the channels of w.
    """

    structure: str
    A: Floats
    Bu: Floats
    B: Floats
    Cy: Floats
    rows: Floats
    noise_rms: Floats
    disturbance_rms: Floats
    period: float | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sensors: tuple[str, ...]
    disturbances: tuple[str, ...]

    @property
    def Bw(self) -> Floats:
        """The disturbance matrix, of shape (n, q): `B` under the name that a spec gives it."""
        return self.B

    @property
    def bias_rms(self) -> Floats:
        """The stationary RMS of each named state that is a sensor's `bias`, and 0 for the others.

        Its shape is (named states,), and each entry has the unit of its sensor.
        """
        return compute_bias_rms(self)

    @property
    def traits(self) -> StructureTraits:
        """The traits of the model's `structure`."""
        return STRUCTURES[self.structure]


class NamedModel(Protocol):
    """The attributes that `Model` shares with `netlmi.model.plant.ExtendedPlant`."""

    @property
    def A(self) -> Floats: ...
    @property
    def B(self) -> Floats: ...
    @property
    def disturbance_rms(self) -> Floats: ...
    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def outputs(self) -> tuple[str, ...]: ...
    @property
    def sensors(self) -> tuple[str, ...]: ...
    @property
    def disturbances(self) -> tuple[str, ...]: ...


def compute_bias_rms(model: NamedModel) -> Floats:
    """Return the RMS of each state of `model` that is a Gauss–Markov bias b⁺ = a b + w, or 0.

    A bias is the state SENSOR_bias, driven by the channel SENSOR_bias_rate, with a < 1. The name
    alone is not sufficient: a plant state has no such channel, and an estimated input has a = 1.
    """
    rms = np.zeros(len(model.states))
    for sensor in model.sensors:
        name = f"{sensor}_bias"
        if name not in model.states or f"{name}_rate" not in model.disturbances:
            continue
        state = model.states.index(name)
        channel = model.disturbances.index(f"{name}_rate")
        pole = model.A[state, state]
        if abs(pole) < 1:
            step_rms = abs(model.B[state, channel]) * model.disturbance_rms[channel]
            rms[state] = step_rms / np.sqrt((1 - pole) * (1 + pole))
    return rms
