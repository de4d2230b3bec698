from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag


@pytest.fixture
def sun_plant():
    """Return A, C, Q, R, m0 and P0 of Sun's example."""
    return [[0.8, 0], [0.9, 0.2]], [1, 1], [[0.36, 0.3], [0.3, 0.25]], 1, [2, 2], 0.1 * np.eye(2)


@pytest.fixture
def khan_plant():
    """Return A, C, Q, R, m0 and P0 of the example of Khan et al."""
    return 0.95, 1, 0.1, 0.9, 0, 1.025641


@pytest.fixture
def make_batch():
    """Return a factory of random plants whose trajectory is a function of one Gaussian vector.

    x[t] = mean[t] + X[t] ξ and z[t] = C mean[t] + Z[t] ξ, where ξ has the covariance `covariance`.
    """

    def build_batch(seed, radius=0.9, periods=9, is_singular=False, has_diagonal_R=False):
        rng, n, m = np.random.default_rng(seed), 3, 2
        A = np.linalg.qr(rng.normal(size=(n, n)))[0] * [1, 0.8, 0 if is_singular else 0.6]
        A *= radius / np.abs(np.linalg.eigvals(A)).max()
        C, G, V, S, Bu = (
            rng.normal(size=shape) for shape in [(m, n), (n, 2), (m, m), (n, n), (n, 1)]
        )
        Q, R, P0, m0 = G @ G.T, V @ V.T + 0.1 * np.eye(m), S @ S.T, rng.normal(size=n)
        R = np.diag(np.diag(R)) if has_diagonal_R else R
        u = rng.normal(size=(periods, 1))
        covariance = block_diag(P0, *[Q] * (periods - 1), *[R] * periods)
        X, mean = [np.eye(n, len(covariance))], [m0]
        for t in range(1, periods):
            X.append(A @ X[-1] + np.eye(n, len(covariance), k=n * t))
            mean.append(A @ mean[-1] + Bu @ u[t])
        Z = [C @ X[t] + np.eye(m, len(covariance), k=n * periods + m * t) for t in range(periods)]
        xi = rng.multivariate_normal(np.zeros(len(covariance)), covariance)
        z = [C @ mean[t] + Z[t] @ xi for t in range(periods)]

        def compute_posterior(t, rows):
            """Return the mean and covariance of x[t], conditioned on the values of `rows` @ ξ."""
            H = np.vstack([np.zeros((0, len(covariance))), *rows])
            K = X[t] @ covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T)
            error = X[t] - K @ H
            return mean[t] + K @ H @ xi, error @ covariance @ error.T

        return SimpleNamespace(
            arguments=(A, C, Q, R, m0, P0),
            C=C,
            Bu=Bu,
            u=u,
            X=X,
            Z=Z,
            z=z,
            mean=mean,
            covariance=covariance,
            compute_posterior=compute_posterior,
            periods=periods,
            rng=rng,
        )

    return build_batch
