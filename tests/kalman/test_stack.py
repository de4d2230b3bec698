"""The vectorised Kalman filter, compared with batch Gaussian conditioning."""

import numpy as np
import pytest

from netlmi.kalman.stack import build_stack, predict_stack, update_stack
from tests.kalman.reference import condition_in_batch, draw_system


@pytest.mark.parametrize("seed", range(8))
def test_stack_matches_batch_conditioning(seed):
    rng, A, G, initial_root = draw_system(seed)
    period_count, filter_count, n = 40, 3, len(A)
    noise_roots = G * rng.uniform(0.1, 2, (filter_count, 1, 1))
    rows = rng.normal(size=(period_count, filter_count, n))
    rows[rng.random((period_count, filter_count)) < 0.4] = 0
    noise_variances = rng.uniform(0.1, 2, (period_count, filter_count))
    values = rng.normal(size=(period_count, filter_count))

    M = build_stack(np.zeros((filter_count, n)), initial_root)
    for h, value, noise_variance in zip(rows, values, noise_variances, strict=True):
        M = predict_stack(M, A, noise_roots)
        f = (h[:, None] @ M)[:, 0]
        update_stack(M, f, value - f[:, 0], noise_variance)

    assert M.shape[-1] < period_count * G.shape[1]
    for k in range(filter_count):
        mean, covariance = condition_in_batch(
            A, noise_roots[k], initial_root, rows[:, k], noise_variances[:, k], values[:, k]
        )
        assert M[k, :, 0] == pytest.approx(mean, abs=1e-7)
        assert M[k, :, 1:] @ M[k, :, 1:].T == pytest.approx(covariance, abs=1e-7)
