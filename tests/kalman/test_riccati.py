"""The covariance functions, compared with batch Gaussian conditioning."""

import numpy as np
import pytest

from netlmi.kalman.riccati import (
    RiccatiMap,
    compute_gain,
    predict_covariance,
    solve_steady_state,
    update_covariance,
)
from tests.kalman.reference import condition_in_batch, draw_system


@pytest.mark.parametrize("seed", range(8))
def test_covariance_functions_match_batch_conditioning(seed):
    rng, A, G, initial_root = draw_system(seed)
    period_count, H, R, Q = 13, rng.normal(size=(1, len(A))), np.array([[0.3]]), G @ G.T
    _, expected = condition_in_batch(
        A, G, initial_root, [H[0]] * period_count, [0.3] * period_count, np.zeros(period_count)
    )
    P = initial_covariance = initial_root @ initial_root.T
    for _ in range(period_count):
        P = predict_covariance(P, A, Q)
        P = update_covariance(P, H, R, compute_gain(P, H, R))
    assert pytest.approx(expected, abs=1e-8) == P

    update_map = RiccatiMap(np.eye(len(A)), H.T @ H / 0.3, 0 * Q)
    period_map = RiccatiMap.from_transition(A, G).compose(update_map)
    assert period_map.repeat(period_count).apply(initial_covariance) == pytest.approx(
        expected, abs=1e-8
    )
    steady_prior = predict_covariance(period_map.repeat(4096).apply(initial_covariance), A, Q)
    assert solve_steady_state(A, H, Q, R) == pytest.approx(steady_prior, rel=1e-7, abs=1e-9)


def test_noise_floor_allows_duplicate_noise_free_sensors():
    H, R = np.array([[1.0], [1.0]]), np.zeros((2, 2))
    with pytest.raises(np.linalg.LinAlgError):
        compute_gain(np.eye(1), H, R)
    assert compute_gain(np.eye(1), H, R, noise_floor=1e-9)[0] == pytest.approx([0.5, 0.5], rel=1e-5)
