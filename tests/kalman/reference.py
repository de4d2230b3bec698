"""Random systems, and batch Gaussian conditioning as the reference for the Kalman filter."""

import numpy as np
from scipy.linalg import block_diag


def draw_system(seed):
    """Return a generator for `seed`, and random A, G and root of the initial covariance."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    return rng, A, rng.normal(size=(n, 2)), rng.normal(size=(n, n))


def condition_in_batch(A, G, initial_root, rows, noise_variances, values):
    """Return the mean and the covariance of the last state. A zero row is a lost sample."""
    state = np.hstack([initial_root, np.zeros((len(A), G.shape[1] * len(rows)))])
    readings = []
    for period, row in enumerate(rows):
        state = A @ state
        first_column = len(A) + period * G.shape[1]
        state[:, first_column : first_column + G.shape[1]] = G
        readings.append(row @ state)
    Y = np.array(readings)
    gain = state @ Y.T @ np.linalg.inv(Y @ Y.T + block_diag(*noise_variances))
    return gain @ values, state @ state.T - gain @ Y @ state.T
