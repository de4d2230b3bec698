"""Unobservable modes whose growth amplifies rounding errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import netlmi
from netlmi import NoDesignError, VerificationError
from netlmi.bank.parts.proofs import Quotient
from netlmi.certificate.check import check_proofs
from netlmi.model.observability.unobservable_growth import compute_drift_amplification
from netlmi.model.plant import build_extended_plant


def build_two_mode_spec(common_pole, **network):
    """Build a spec that measures x1 − x2 (pole 0.999). x1 + x2 (`common_pole`) is unobservable."""
    mean, half_difference = (common_pole + 0.999) / 2, (common_pole - 0.999) / 2
    return netlmi.build_spec(
        plant={
            "A": [[mean, half_difference], [half_difference, mean]],
            "Bw": [1, -1],
            "disturbance_rms": 0.1,
        }
        | {"continuous": False},
        outputs={"C": [[1, -1]]},
        sensors={"d": {"C": [1, -1], "noise_rms": 0.1, "delays": "0..1"}},
        network={"gaps": "1..2"} | network,
    )


def build_duplicated_spec(A, seed=None):
    """Build a spec that measures the difference of two copies of `A`. `seed` picks a basis."""
    n = len(A)
    T = np.eye(2 * n)
    if seed is not None:
        random = np.random.default_rng(seed)
        T = np.linalg.qr(random.normal(size=T.shape))[0] * 10 ** random.uniform(-3, 3, (2 * n, 1))
    T_inverse = np.linalg.inv(T)
    C = T_inverse[0] - T_inverse[n]
    return netlmi.build_spec(
        plant={"A": T @ block_diag(A, A) @ T_inverse, "Bw": T, "disturbance_rms": 0.1},
        outputs={"C": [C]},
        sensors={"d": {"C": C, "noise_rms": 0.1, "delays": 0}},
        network={"gaps": 1},
    )


def build_integrator_chain(count, period):
    return np.eye(count) + period * np.eye(count, k=1)


def build_rotation(radius):
    return radius * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])


@pytest.mark.parametrize(
    "spec",
    [
        build_two_mode_spec(1.0005),
        build_two_mode_spec(1.00003),
        build_two_mode_spec(-1.0005),
        build_two_mode_spec(1.0005, patterns="detectable"),
        build_duplicated_spec([[1.0001]]),
        build_duplicated_spec(build_rotation(1.0001)),
        build_duplicated_spec(build_integrator_chain(2, 0.1) * 1.00005),
        build_duplicated_spec(build_integrator_chain(3, 1), seed=0),
    ],
)
def test_design_rejects_growing_combined_mode_with_hint(spec):
    with pytest.raises(NoDesignError, match=r"(?s)undetectable mode in x1, x2.*grows.*Try: write"):
        netlmi.design(spec)


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
@pytest.mark.parametrize(
    "A",
    [
        [[-1.0]],
        build_rotation(1),
        build_integrator_chain(2, 0.01),
        build_integrator_chain(2, 1),
        build_integrator_chain(3, 0.01),
    ],
)
def test_quotient_excludes_repeated_marginal_poles(A, seed):
    assert len(build_extended_plant(build_duplicated_spec(A, seed)).quotient.left) == len(A)


def test_quotient_excludes_decoupled_growing_state():
    A = [[1, 0, 0], [0, 1, 0], [1, 0, 1.0005]]
    spec = netlmi.build_spec(
        plant={"A": A, "disturbance_rms": 0.1},
        outputs={"C": [[1, -1, 0]]},
        sensors={"d": {"C": [1, -1, 0], "noise_rms": 0.1, "delays": 0}},
        network={"gaps": 1},
    )
    assert len(build_extended_plant(spec).quotient.left) == 2


@pytest.mark.parametrize("pole", [1, 1.00001, 1.0001])
def test_drift_amplification_approximates_geometric_sum(pole):
    amplification = compute_drift_amplification(
        pole * np.eye(2), Quotient(np.array([1]), np.ones((2, 1)))
    )
    exact = np.sum(pole ** np.arange(2.0**20))
    assert 0.99 * exact <= amplification <= 60 * exact


def test_check_rejects_growing_unobservable_mode():
    """The observable part is the same for any common pole, so only this premise fails."""
    bank = netlmi.design(build_two_mode_spec(1.0), structure="delay-line")
    A = bank.model.A.copy()
    A[:2, :2] = build_two_mode_spec(1.0005).plant.A
    with pytest.raises(VerificationError, match="grows"):
        check_proofs(replace(bank, model=replace(bank.model, A=A)))
