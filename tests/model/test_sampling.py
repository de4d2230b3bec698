"""Q and Qc as uncorrelated channels, against integrals, closed forms and the Kalman filter."""

from math import factorial

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_are

import netlmi
from netlmi.model.plant import build_extended_plant


def build_plant_spec(**plant):
    sensor = {"C": np.eye(len(plant["A"]))[0], "noise_rms": 1, "delays": 0}
    return netlmi.build_spec(plant=plant, sensors={"y": sensor}, network={"gaps": 1})


def compute_covariance_factor(**plant):
    extended_plant = build_extended_plant(build_plant_spec(**plant))
    return extended_plant.B * extended_plant.disturbance_rms


def assert_covariance(G, expected, tolerance):
    """Compare G G' with `expected`, relative to the two standard deviations of each entry."""
    deviations = np.sqrt(np.diag(expected))
    assert (np.abs(G @ G.T - expected) <= tolerance * np.outer(deviations, deviations)).all()


@pytest.mark.parametrize("seed", range(10))
def test_channels_reproduce_q_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    rank, unit = rng.integers(1, n + 1), 10.0 ** rng.uniform(-8, 8, (n, 1))
    A, F = rng.normal(size=(n, n)), rng.normal(size=(n, rank))
    G = compute_covariance_factor(A=unit * A / unit.T, Q=(unit * F) @ (unit * F).T)
    assert G.shape == (n, rank)
    assert_covariance(G / unit, F @ F.T, 1e-12)
    np.testing.assert_allclose(G / unit, compute_covariance_factor(A=A, Q=F @ F.T), atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_channels_reproduce_integrated_qc_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, q, T = rng.integers(2, 6), rng.integers(1, 4), 10 ** rng.uniform(-2, 0.3)
    A, Bw, F = rng.normal(size=(n, n)), rng.normal(size=(n, q)), rng.normal(size=(q, q))
    expected = quad_vec(lambda t: (G := expm(A * t) @ Bw @ F) @ G.T, 0, T, epsrel=1e-13)[0]
    unit = 10.0 ** rng.uniform(-8, 8, (n, 1))
    G = compute_covariance_factor(
        A=unit * A / unit.T, Bw=unit * Bw, Qc=F @ F.T, continuous=True, period=T
    )
    assert_covariance(G / unit, expected, 1e-11)


@pytest.mark.parametrize("T", [1e-6, 1e-2, 1e3])
@pytest.mark.parametrize("n", [1, 2, 4])
def test_covariance_of_integrator_chain(n, T):
    order = np.arange(n)[::-1]
    powers, factors = order[:, None] + order + 1, [factorial(k) for k in order]
    G = compute_covariance_factor(
        A=np.eye(n, k=1), Bw=np.eye(n)[:, -1:], Qc=3, continuous=True, period=T
    )
    assert_covariance(G, 3 * T**powers / powers / np.outer(factors, factors), 1e-12)
    assert np.count_nonzero(G[-1]) == 1  # the driven state is taken first


def test_covariance_of_stiff_plant():
    A = np.array([[-1, 1], [0, -1e5]])
    steady, step = solve_continuous_lyapunov(A, -np.diag([0, 1])), expm(A)
    G = compute_covariance_factor(A=A, Bw=[0, 1], Qc=1, continuous=True, period=1)
    assert_covariance(G, steady - step @ steady @ step.T, 1e-9)


def test_covariance_of_fast_lag_chain():
    A = 1e4 * (np.eye(5, k=1) - np.eye(5))  # it settles within the period
    G = compute_covariance_factor(A=A, Bw=np.eye(5)[:, -1:], Qc=1, continuous=True, period=1)
    assert_covariance(G, solve_continuous_lyapunov(A, -np.diag(np.eye(5)[-1])), 1e-12)


def test_covariance_of_mass_chain():
    K, T = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3), 0.01
    A = np.block([[0 * K, np.eye(3)], [K, 0.01 * K]])
    term = expected = T * np.diag(np.eye(6)[-1])
    for k in range(2, 30):  # the integral's Taylor series, which keeps even its tiniest entries
        term = T / k * (A @ term + term @ A.T)
        expected = expected + term
    G = compute_covariance_factor(A=A, Bw=np.eye(6)[:, -1:], Qc=1, continuous=True, period=T)
    assert_covariance(G, expected, 1e-11)


def test_covariance_of_fast_growing_plant():
    A = np.array([[0, 1], [400, 0]])
    expected = quad_vec(lambda t: (G := expm(A * t)[:, 1:]) @ G.T, 0, 1, epsrel=1e-13)[0]
    assert_covariance(
        compute_covariance_factor(A=A, Bw=[0, 1], Qc=1, continuous=True, period=1), expected, 1e-12
    )


def test_unreachable_states_get_no_noise():
    A = [[-1, 0, 0, 0], [0, -1, 0, 0], [1, -1, -2, 0], [0, 0, 0, 0]]  # x3 is driven by x1 − x2 = 0
    G = compute_covariance_factor(A=A, Bw=[1, 1, 0, 0], Qc=1, continuous=True, period=0.3)
    assert G.shape == (4, 1) and not G[2:].any()
    assert not compute_covariance_factor(A=A, Qc=0, continuous=True, period=0.3).any()


def test_residual_channel_has_suffix():
    plant = build_extended_plant(build_plant_spec(A=[[1, 1], [0, 1]], Q=[[5, 2], [2, 1]]))
    assert plant.disturbances == ("w1_rest", "w2")
    np.testing.assert_allclose(plant.disturbance_rms, [1, 1])
    np.testing.assert_allclose(plant.B, [[1, 2], [0, 1]])


def test_bounds_hold_for_correlated_disturbance():
    A, Q = np.array([[1, 0.5], [0, 0.9]]), np.array([[0.5, -0.3], [-0.3, 0.4]])
    bank = netlmi.design(build_plant_spec(A=A, Q=Q), criterion="variance")
    P = solve_discrete_are(A.T, [[1], [0]], Q, 1)
    kalman = np.sqrt(np.trace(P - np.outer(P[0], P[0]) / (P[0, 0] + 1)))
    assert kalman <= bank.std <= 1.005 * kalman
    # Every sinusoid whose mean of w w' is within Q stays within rms, even with the worst noise.
    L = bank.gains.values[0, 0]
    F, phasors = np.eye(2) - L @ [[1, 0]], np.exp(1j * np.linspace(0, np.pi, 400))
    response = np.linalg.inv(phasors[:, None, None] * np.eye(2) - F @ A)
    angles = np.linspace(0, np.pi, 90)
    disturbance_response = response @ F @ np.linalg.cholesky(Q) @ [np.cos(angles), np.sin(angles)]
    noise_response = response @ L
    squares = (abs(disturbance_response) ** 2 + abs(noise_response) ** 2).sum(1) + 2 * abs(
        (disturbance_response * noise_response.conj()).sum(1)
    )
    assert 0.5 * bank.rms < np.sqrt(squares.max()) <= bank.rms
