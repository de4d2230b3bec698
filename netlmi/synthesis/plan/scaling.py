"""The conversion between the user's units and the solver's well-scaled units."""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.core.arrays import Bools, Floats
from netlmi.model.units import compute_natural_units, rescale_matrix


@dataclass(frozen=True, eq=False)
class Scaling:
    """The user's value of one unit of each state, each sensor and the outputs.

    All are powers of two, so that scaling and its inverse are exact.
    """

    state: Floats
    sensor: Floats
    output: float
    active_channels: Bools  # mask of the nonzero disturbances

    @staticmethod
    def from_model(model: Model) -> Scaling:
        """Return the units in which the entries of `model` are near 1."""
        B = model.B * model.disturbance_rms
        state, sensor = compute_natural_units(model.A, B, model.rows[:, 0], model.noise_rms)
        largest_output = np.abs(model.Cy * state).max() or 1.0
        return Scaling(
            state=state,
            sensor=sensor,
            output=float(np.exp2(np.round(np.log2(largest_output)))),
            active_channels=np.abs(B).sum(axis=0) > 0,
        )

    def apply(self, model: Model) -> Model:
        """Return `model` scaled, with disturbances of RMS 1 and without the zero disturbances."""
        B = (model.B * model.disturbance_rms)[:, self.active_channels] / self.state[:, None]
        return replace(
            model,
            A=rescale_matrix(model.A, self.state),
            Bu=model.Bu / self.state[:, None],
            B=B,
            Cy=model.Cy * self.state / self.output,
            rows=model.rows * self.state / self.sensor[:, None, None],
            noise_rms=model.noise_rms / self.sensor,
            disturbance_rms=np.ones(B.shape[1]),
        )

    def unscale_gains(self, L: Floats) -> Floats:
        """Convert the gains `L`, of shape (…, n, m), to the user's units."""
        return L * self.state[:, None] / self.sensor

    def unscale_lyapunov(self, P: Floats) -> Floats:
        """Convert the Lyapunov matrices `P`, of shape (…, n, n), to the user's units."""
        return P * self.output**2 / np.outer(self.state, self.state)

    def unscale_multipliers(self, gamma: Floats, rms: Floats) -> Floats:
        """Convert the multipliers `gamma` of unit signals to those of signals with `rms`."""
        return np.divide(gamma * self.output**2, rms**2, out=np.zeros_like(rms), where=rms > 0)
