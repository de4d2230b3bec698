import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from netlmi import InputError
from netlmi.filters import TimestampedKalmanFilter


@pytest.mark.parametrize("seed", range(6))
def test_step_matches_filterpy_on_augmented_model(seed):
    rng = np.random.default_rng(seed)
    n, max_delay = 3, 4
    A, C, G, Bu = (rng.normal(size=shape) for shape in [(n, n), (2, n), (n, 2), (n, 1)])
    A *= [0.8, 1.1][seed % 2] / np.abs(np.linalg.eigvals(A)).max()
    R, m0 = np.array([0.3, 0.0 if seed > 2 else 2.0]), rng.normal(size=n)
    estimator = TimestampedKalmanFilter(
        A, C, G @ G.T, np.diag(R), m0, np.eye(n), max_delay=max_delay, sensors="ab", Bu=Bu
    )
    delay_line_size = n * max_delay
    reference = KalmanFilter(dim_x=n + delay_line_size, dim_z=1)
    reference.F = np.eye(n + delay_line_size, k=-n) + np.pad(A, (0, delay_line_size))
    reference.Q, reference.P = (
        np.pad(G @ G.T, (0, delay_line_size)),
        np.pad(np.eye(n), (0, delay_line_size)),
    )
    reference.x, reference.B = (
        np.pad(m0, (0, delay_line_size)),
        np.pad(Bu, ((0, delay_line_size), (0, 0))),
    )
    arrivals_by_time = {}
    for t in range(1, 120):
        for i in np.flatnonzero(rng.random(2) < 0.5):
            delay = int(rng.integers(max_delay + 1))
            arrivals_by_time.setdefault(t + delay, []).append((i, rng.normal(), delay))
        u = rng.normal(size=1)
        reference.predict(u)
        for i, value, delay in arrivals_by_time.get(t, []):
            H = np.kron(np.eye(max_delay + 1)[delay], C[i])[None]
            reference.update(value, R=R[i], H=H)
        y = estimator.step(
            [("ab"[i], value, delay) for i, value, delay in arrivals_by_time.get(t, [])], u
        )
        np.testing.assert_allclose(y, reference.x[:n], atol=1e-9)
        np.testing.assert_allclose(estimator.covariance, reference.P[:n, :n], atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_estimate_equals_conditional_mean(make_batch, seed):
    batch = make_batch(seed, [0.9, 1.3][seed % 2], 25, is_singular=seed > 2, has_diagonal_R=True)
    estimator, received_samples = (
        TimestampedKalmanFilter(*batch.arguments, max_delay=[2, 5], Bu=batch.Bu),
        set(),
    )
    for t in range(1, batch.periods):
        # Some samples are duplicated, and some are lost.
        arrivals = [
            (i, int(batch.rng.integers(min(t, [2, 5][i]) + 1))) for i in batch.rng.choice(2, t % 3)
        ]
        received_samples |= {(i, t - delay) for i, delay in arrivals}
        estimator.step(
            [(f"y{i + 1}", batch.z[t - delay][i], delay) for i, delay in arrivals], batch.u[t]
        )
        x, P = batch.compute_posterior(t, [batch.Z[k][i] for i, k in received_samples])
        np.testing.assert_allclose(estimator.state, x, atol=1e-6)
        np.testing.assert_allclose(estimator.covariance, P, atol=1e-6)
    assert estimator.counters["applied"] == len(received_samples)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_redundant_noise_free_sensors_track_delayed_ramp(scale):
    C, zero = np.array([[1, 0], [3, 0], [1, 0.7]]), np.zeros((2, 2))
    estimator = TimestampedKalmanFilter(
        [[1, 1], [0, 1]], C, zero, np.zeros((3, 3)), [0, 0], scale**2 * np.eye(2), max_delay=3
    )
    for t in range(1, 300):
        delayed_readings = C @ [5 + 0.3 * (t - 3), 0.3] * scale
        y = estimator.step([(f"y{i + 1}", value, 3) for i, value in enumerate(delayed_readings)])
        if t >= 3:
            np.testing.assert_allclose(y / scale, [5 + 0.3 * t, 0.3], rtol=1e-8)


def test_invalid_packets_leave_estimate_unchanged(sun_plant):
    reference, estimator = (
        TimestampedKalmanFilter(*sun_plant, max_delay=2, sensors=["y"]) for _ in range(2)
    )
    assert (estimator.step([("y", 1, 2)]) == reference.step()).all()  # taken before t = 0
    for malformed_packet in [("z", 1, 0), ("y", 1, "late"), ("y", 1), ("y", "one", 0)]:
        with pytest.raises(InputError):
            estimator.step([("y", 9, 0), malformed_packet])
    with pytest.raises(InputError, match="u must have"):
        estimator.step([], u=[1])
    dropped_packets = [("y", 1, 1), ("y", np.nan, 0), ("y", 2, np.inf), ("y", 2, -1), ("y", 2, 3)]
    assert (estimator.step([("y", 1, 1), *dropped_packets]) == reference.step([("y", 1, 1)])).all()
    assert estimator.counters == {
        "applied": 1,
        "duplicate": 1,
        "too_old": 2,
        "future": 1,
        "not_finite": 2,
    }
    estimator.reset([1, 0])
    assert estimator.step().tolist() == [0.8, 0.9]
    assert not any(estimator.counters.values())


@pytest.mark.filterwarnings("error")
def test_step_raises_on_overflow():
    estimator = TimestampedKalmanFilter(10, 1, 1, 1, 0, 1, max_delay=1)
    with pytest.raises(InputError, match="overflowed"):
        for _ in range(400):
            estimator.step()
