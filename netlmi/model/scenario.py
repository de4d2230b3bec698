"""The error dynamics between two updates, and one gap of them as the matrices of the LMI.

The matrices act on ξ = (e, v, w_1 … w_b). e is the error after the previous update, v holds one
noise for each sensor, and w_j is the disturbance j periods before this arrival.
"""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints


def get_look_back(model: Model) -> int:
    """Return the maximum age, in periods, of a disturbance in a backcast innovation of `model`."""
    return model.rows.shape[1] - 1 if model.traits.runs_backwards else 0


class ScenarioModel:
    """s[t+1] = advance(s[t]) + B w[t], from s[0] = start e + older (w[−1], w[−2], …).

    s is the error and, for backcast, the error of each sensor's reading 1 … look_back periods
    earlier. The methods take s as the rows of a matrix, or of a stack of matrices.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        n, q = model.B.shape
        m = len(model.rows)
        lags = get_look_back(model)
        # A reading from before the update is e propagated backwards, minus the disturbances since.
        past_rows = model.rows[:, 1 : lags + 1].swapaxes(0, 1).reshape(-1, n)
        self.start = np.vstack([np.eye(n), past_rows])
        self.B = np.pad(model.B, ((0, lags * m), (0, 0)))
        self.older = np.zeros((len(self.start), lags * q))
        for j in range(lags):
            self.older[n + j * m :, j * q : (j + 1) * q] = -past_rows[: (lags - j) * m] @ model.B

    def advance(self, s: Floats) -> Floats:
        """Propagate `s` by one period with no disturbance."""
        A = self._model.A
        C = self._model.rows[:, 0]
        error = s[..., : len(A), :]
        past_readings = s[..., len(A) :, :]
        shifted = np.concatenate([A @ error, C @ error, past_readings], axis=-2)
        return shifted[..., : len(self.B), :]

    def compute_innovations(self, s: Floats) -> Floats:
        """Return the noise-free innovations of `s`, as (…, sensor, delay, column)."""
        rows = self._model.rows
        if not self._model.traits.runs_backwards:
            return rows @ s[..., None, :, :]
        m, delay_count, n = rows.shape
        by_delay = np.concatenate([rows[:, 0] @ s[..., :n, :], s[..., n:, :]], axis=-2)
        return by_delay.reshape(*s.shape[:-2], delay_count, m, s.shape[-1]).swapaxes(-2, -3)


@dataclass(frozen=True, eq=False)
class GapMatrices:
    """The error after an update with the gain L is (Z − L Y) ξ (the paper's Lemma 1)."""

    Z: Floats  # The error before the update.
    innovations: Floats  # (m, largest delay + 1, len(ξ)): the row of each sensor at each delay
    E: Floats  # The output errors at the ages 0 … N−1, stacked.

    def Y(self, delays: Ints) -> Floats:
        """Return Y for the arrival with `delays`. The rows of absent sensors are zero."""
        return self.innovations[np.arange(len(delays)), delays] * (delays != ABSENT)[:, None]


def build_gap_matrices(model: Model, N: int) -> GapMatrices:
    """Build Z, the rows of Y, and E of `model` for the gap `N`, with b = max(N, look_back)."""
    dynamics = ScenarioModel(model)
    n, q = model.B.shape
    m = len(model.rows)
    older = dynamics.older[:, : max(get_look_back(model) - N, 0) * q]
    s = np.hstack([dynamics.start, np.zeros((len(older), m + N * q)), older])
    output_errors = []
    for j in range(N, 0, -1):
        output_errors.append(model.Cy @ s[:n])
        s = dynamics.advance(s)
        s[:, n + m + (j - 1) * q : n + m + j * q] += dynamics.B  # the columns of w_j
    innovations = dynamics.compute_innovations(s)
    innovations[:, :, n : n + m] = np.eye(m)[:, None]  # the columns of v
    return GapMatrices(Z=s[:n], innovations=innovations, E=np.vstack(output_errors))
