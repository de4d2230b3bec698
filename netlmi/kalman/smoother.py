"""The fixed-interval Kalman smoother, in square-root form.

The filter writes the state as x[t] = x̂[t] + S[t] ε[t], where ε[t] is standard normal given the
samples so far. The forward pass appends ε[t] to the state of the next period, and so finds::

    ε[t] = b[t] + T[t] ε[t+1] + N[t] ν[t]

Later samples inform only ε[t+1], so the backward pass applies this recursion to its mean and its
root. Nothing is inverted and ‖T‖ ≤ 1, so singular covariances and exact samples need no special
case.
"""

from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats, Ints
from netlmi.kalman.kernels import TINY, predict, triangularize, update, wrap_innovation

# The minimum noise RMS of a sample, as a fraction of the predicted standard deviation of the states
# that it reads. It is below `NOISE_FLOOR` so that a diffuse prior does not weaken a sample.
_NOISE_FLOOR = 1e-13


class Measurements(NamedTuple):
    """Scalar samples with independent noises, ordered by `steps`.

    Sample k is end_rows[k] · x[t+1] + start_rows[k] · x[t] plus noise, where t is steps[k].
    """

    steps: Ints
    start_rows: Floats
    end_rows: Floats
    values: Floats
    noise_variances: Floats
    wrap_periods: Floats  # 0 for a reading that does not wrap


def count_smoother_bytes(state_count: int, period_count: int) -> int:
    """Return the memory that `smooth` needs for its record of the forward pass."""
    return 8 * period_count * state_count * (3 * state_count + 2)


def smooth(
    M: Floats, A: Floats, G: Floats, input_effects: Floats, samples: Measurements, readout: Floats
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of `readout` · x[t], given all the samples.

    The model is x[t+1] = A x[t] + input_effects[t] + G w[t] with standard normal w, and M = [x S]
    is the prior of x[0] with a square S. Both results have a row for each t from 0 to the number of
    rows of `input_effects`. If A, G or `readout` varies, it has a leading axis for t.
    """
    filters, recursions = _run_forward(M, A, G, input_effects, samples)
    n = len(M)
    readouts = np.broadcast_to(readout, (len(filters), *readout.shape[-2:]))
    means = np.empty(readouts.shape[:2])
    stds = np.empty(means.shape)
    whitened = np.eye(n, 1 + n, 1)  # [mean, root] of ε[t]
    for t in reversed(range(len(filters))):
        if t < len(recursions):
            b, T, N = recursions[t, :, 0], recursions[t, :, 1 : 1 + n], recursions[t, :, 1 + n :]
            wide = predict(whitened, T, N)
            whitened[:, 0] = b + wide[:, 0]
            whitened[:, 1:] = triangularize(wide[:, 1:])
        filtered = readouts[t].dot(filters[t])
        smoothed = filtered[:, 1:].dot(whitened)
        means[t] = filtered[:, 0] + smoothed[:, 0]
        stds[t] = np.vecdot(smoothed[:, 1:], smoothed[:, 1:])
    return means, np.sqrt(stds)


def _run_forward(
    M: Floats, A: Floats, G: Floats, input_effects: Floats, samples: Measurements
) -> tuple[Floats, Floats]:
    """Return [x̂ S] and [b T N] of each period."""
    n = len(M)
    filters = np.empty((len(input_effects) + 1, n, 1 + n))
    recursions = np.empty((len(input_effects), n, 1 + 2 * n))
    # The joint state of a period is x[t+1], ε[t] and x[t]. It is predicted from x[t] and ε[t].
    identity, zero = np.eye(n), np.zeros((n, n))
    transition = np.block([[zero, zero], [zero, identity], [identity, zero]])
    channel_count = G.shape[-1]
    noise_root = np.zeros((3 * n, max(n, channel_count)))
    A, G = (np.broadcast_to(X, (len(input_effects), *X.shape[-2:])) for X in (A, G))
    rows = np.hstack([samples.end_rows, np.zeros(samples.end_rows.shape), samples.start_rows])
    squared_rows = (_NOISE_FLOOR * rows) ** 2
    bounds = np.searchsorted(samples.steps, np.arange(len(filters))).tolist()
    stacked = np.vstack([M, np.eye(n, 1 + n, 1)])
    for t, input_effect in enumerate(input_effects):
        filters[t] = stacked[:n]
        transition[:n, :n], noise_root[:n, :channel_count] = A[t], G[t]
        joint = predict(stacked, transition, noise_root)
        joint[:n, 0] += input_effect
        if indices := range(bounds[t], bounds[t + 1]):
            variances = np.vecdot(joint[:, 1:], joint[:, 1:])
            for k in indices:
                value = samples.values.item(k)
                if wrap_period := samples.wrap_periods.item(k):
                    estimate = float(rows[k].dot(joint[:, 0]))
                    value = estimate + wrap_innovation(value - estimate, wrap_period)
                min_variance = float(squared_rows[k].dot(variances)) + TINY
                update(joint, rows[k], value, max(samples.noise_variances.item(k), min_variance))
        root = triangularize(joint[: 2 * n, 1:])
        stacked[:n, 0] = joint[:n, 0]
        stacked[:n, 1:] = root[:n, :n]
        recursions[t, :, 0] = joint[n : 2 * n, 0]
        recursions[t, :, 1:] = root[n:]
    filters[-1] = stacked[:n]
    return filters, recursions
