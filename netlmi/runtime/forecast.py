"""The outputs some periods ahead, by the model alone."""

from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.runtime.plant.model import EstimatorModel


class Forecast(NamedTuple):
    """The result of `Predictor.forecast`.

    Attributes
    ----------
    y : ndarray, shape (outputs,)
        The estimate of the outputs at that time.
    std : ndarray, shape (outputs,), or None
        The standard deviation of its error for white signals, if the predictor has a `std`.
    """

    y: Floats
    std: Floats | None


def predict_outputs(model: EstimatorModel, state: Floats, inputs: Floats) -> Floats:
    """Return Cy z after one period for each row of `inputs`."""
    n = model.state_count
    A, state = model.A[:n, :n], state[:n]
    if not inputs.any():
        return np.asarray(model.Cy[:, :n] @ np.linalg.matrix_power(A, len(inputs)) @ state)
    for forcing in inputs @ model.Bu[:n].T:
        state = A.dot(state) + forcing
    return np.asarray(model.Cy[:, :n] @ state)


def predict_std(model: EstimatorModel, covariance: Floats, periods: int) -> Floats:
    """Return the outputs' standard deviations `periods` ahead of this covariance of e."""
    A, noise_root = model.error_spans[periods]
    with np.errstate(over="ignore", invalid="ignore"):
        rows = model.Cy @ A[:, : model.state_count]
        noise = model.Cy @ noise_root
        variances = np.vecdot(rows @ covariance, rows) + np.vecdot(noise, noise)
    return np.sqrt(np.fmin(np.maximum(variances, 0), np.inf))  # fmin turns NaN into infinity
