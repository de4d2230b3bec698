"""Steady-state covariances, compared with 80-digit sums and with closed forms."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.linalg import expm

from netlmi.filters import FixedGainFilter
from netlmi.filters.stationary import compute_stationary_covariance
from netlmi.filters.system import build_system_from_arrays


def sum_lyapunov_series(A, Q):
    """Return Σ A^k Q (A^k)ᵀ over 2^32 terms."""
    with localcontext(prec=80):
        A, X = (np.vectorize(Decimal, otypes=[object])(M) for M in (A, Q))
        for _ in range(32):
            X, A = X + A @ X @ A.T, A @ A
    return X.astype(float)


def build_random_plant(n, radius):
    rng = np.random.default_rng(n)
    A, G = rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), G @ G.T


RING_A = expm(0.01 * (np.eye(12, k=1) - np.eye(12))) + 1e-3 * np.eye(12, k=-11)
# Each value is (A, Q, relative tolerance).
LYAPUNOV_CASES = {
    "small": (*build_random_plant(3, 0.9), 1e-13),
    "large": (*build_random_plant(12, 0.9), 1e-13),
    "slow": (*build_random_plant(11, 1 - 1e-7), 1e-8),  # the sum's sensitivity to rounding is 1e-9
    "ring of lags": (RING_A, np.diag([0.0] * 11 + [1]), 1e-12),
    "delay line": (
        np.eye(12, k=-1) + np.diag([0.999] + [0] * 11),
        np.diag([1.0] + [0] * 11),
        1e-12,
    ),
}


@pytest.mark.parametrize("name", LYAPUNOV_CASES)
def test_stationary_covariance_is_scale_invariant(name):
    A, Q, tolerance = LYAPUNOV_CASES[name]
    scale = 10.0 ** np.random.default_rng(0).uniform(-8, 8, (len(A), 1))
    A, Q = scale * A / scale.T, scale * Q * scale.T
    expected = sum_lyapunov_series(A, Q)
    std = np.sqrt(np.diag(expected))
    assert (
        np.abs(compute_stationary_covariance(A, Q) - expected) <= tolerance * np.outer(std, std)
    ).all()


def test_stationary_covariance_is_valid_for_undriven_states():
    A = np.array([[0.3, 0, 0, 0.7], [0, 0.3, 0, 0.1], [0.7, -0.7, 0.2, 0], [0, 0, 0, 0.5]])
    Q = np.outer(*[[1.0, 1, 0, 0]] * 2)  # x3 is driven by x1 − x2 = 0, and x4 by nothing
    X = compute_stationary_covariance(A, Q)
    np.testing.assert_allclose(X, Q / 0.91, rtol=LYAPUNOV_CASES["small"][2])  # zeros must be exact
    build_system_from_arrays(A, np.ones(4), Q, 1, np.zeros(4), X, None)
    assert not compute_stationary_covariance(A, 0 * Q).any()


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_fixed_gain_equals_kalman_gain_for_slow_plant(scale):
    q = 1e-12  # the recursion alone would need millions of periods
    prior = (q + np.sqrt(q * q + 4 * q)) / 2
    estimator = FixedGainFilter(1, 1 / scale, q * scale**2, 1, 0, scale**2, [1])
    assert estimator.K.item() / scale == pytest.approx(prior / (prior + 1), rel=1e-7)
