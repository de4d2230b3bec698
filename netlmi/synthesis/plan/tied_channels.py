"""One shared multiplier for several tolerance channels, where one each would be too expensive.

With long gaps, an LMI grows with the number of multipliers, not of channels; see lmi/whitening.py.
Channel k of a tied set has the multiplier weights[k] · γ, where the weights sum to 1. Any weights
are sound. The optimal ones are proportional to the channels' terms in the bound. A Kalman filter
predicts those accurately enough, since the loss is of second order in the prediction error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import Schedule
from netlmi.core.arrays import Bools, Floats
from netlmi.kalman.riccati import compute_gain, solve_steady_state

_CHEAP_BLOCK_DIM = 48  # up to this size, an LMI barely affects the design time
MAX_BLOCK_GROWTH = 2  # of the largest LMI, relative to that of the exact model
_MIN_WEIGHT = 0.05  # relative to the mean, in case a term is underestimated
_REGULARISATION = 1e-8  # of a variance, in the scaled model
_FREQUENCIES = np.geomspace(1e-5, np.pi, 80)  # in radians per period


@dataclass(frozen=True, eq=False)
class TiedChannels:
    """For each channel of the scaled model: whether it is tied, and its weight (1 if untied)."""

    tied: Bools
    weights: Floats

    @staticmethod
    def make_untied(channels: int) -> TiedChannels:
        """Return the record in which each of `channels` has its own multiplier."""
        return TiedChannels(np.zeros(channels, dtype=bool), np.ones(channels))

    @property
    def multipliers(self) -> int:
        """The number of distinct multipliers."""
        return int((~self.tied).sum() + self.tied.any())

    def apply(self, model: Model) -> Model:
        """Return `model` scaled so that the tied channels have a total mean square of 1."""
        return replace(model, B=model.B / np.sqrt(self.weights)) if self.tied.any() else model


def tie_channels(
    model: Model, schedule: Schedule, nominal_count: int, block_dim: Callable[[Model, int], int]
) -> TiedChannels:
    """Tie the fewest and least significant tolerance channels that keep the LMIs small.

    The first `nominal_count` channels of the scaled `model` are those of the exact model.
    `block_dim` returns the dimension of the largest LMI for a model and a number of multipliers.
    """
    q = model.B.shape[1]
    untied = TiedChannels.make_untied(q)
    if q - nominal_count < 2:
        return untied
    limit = max(
        _CHEAP_BLOCK_DIM,
        MAX_BLOCK_GROWTH * block_dim(replace(model, B=model.B[:, :nominal_count]), nominal_count),
    )
    dims = [max(block_dim(model, q - reduction), limit) for reduction in range(q - nominal_count)]
    count = 1 + int(np.argmin(dims))
    terms = _predict_bound_terms(model, schedule) if count > 1 else None
    if terms is None:
        return untied
    tied_indices = nominal_count + np.argsort(terms[nominal_count:], kind="stable")[:count]
    raw_weights = terms[tied_indices] + (_MIN_WEIGHT * terms[tied_indices].mean() or 1.0)
    weights = np.ones(q)
    weights[tied_indices] = raw_weights / raw_weights.sum()
    return TiedChannels(np.isin(np.arange(q), tied_indices), weights)


def _predict_bound_terms(model: Model, schedule: Schedule) -> Floats | None:
    """Return each channel's H∞ gain to a Kalman filter's output error, or None without a filter.

    The filter uses every sensor of `model` in every period, with its noise variance scaled by the
    longest interval that `schedule` allows.
    """
    n = len(model.states)
    A = model.A[:n, :n]
    B = model.B[:n]
    C = model.rows[:, 0, :n]
    span = np.maximum(schedule.max_silence, schedule.usable_gaps[-1]) + schedule.longest
    Q = B @ B.T + _REGULARISATION * np.eye(n)
    # Even a noise-free reading is in error by the disturbances since it was taken.
    R = np.diag(span * model.noise_rms**2 + span**2 * np.vecdot(C @ Q, C) + _REGULARISATION)
    try:
        with np.errstate(all="ignore"):
            X = solve_steady_state(A, C, Q, R)
            closed_loop = A - A @ compute_gain(X, C, R) @ C
            z = np.exp(1j * _FREQUENCIES)[:, None, None]
            responses = model.Cy[:, :n] @ np.linalg.solve(z * np.eye(n) - closed_loop, B)
    except np.linalg.LinAlgError, ValueError:
        return None
    terms: Floats = np.linalg.norm(responses, axis=1).max(axis=0)
    return terms if np.isfinite(terms).all() else None
