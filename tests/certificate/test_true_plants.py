"""The runtime on true plants within the tolerances, which are simulated directly."""

import itertools
import json

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are

from netlmi.runtime import Predictor
from netlmi.spec import dump_spec
from tests.bank.helpers import design_without_warnings

SUBSTEPS = 5


def measure_rms_error(bank, readings, inputs, truth, gap, delay):
    """Return the Predictor's RMS error over the second half of a run."""
    predictor = Predictor(bank)
    errors = []
    for t in range(1, len(truth)):
        has_sample = t % gap == 0 and t >= delay
        samples = zip(bank.model.sensors, readings[t - delay], strict=True)
        packets = [(name, value, delay) for name, value in samples if has_sample]
        errors.append(np.linalg.norm(predictor.step(packets, u=inputs[t - 1]) - truth[t]))
    return np.sqrt(np.mean(np.square(errors[len(errors) // 2 :])))


def test_rms_bounds_spring_error_at_parameter_corners(load_case_spec):
    spring = design_without_warnings(load_case_spec("spring"))
    raw_spec = json.loads(dump_spec(load_case_spec("spring")))
    exact = design_without_warnings(raw_spec | {"parameters": {"m": 2, "k": 50}})
    max_errors = {spring: 0, exact: 0}
    for m, k, frequency in itertools.product((1.8, 2.2), (45, 55), (0.5, 4, 6)):
        step = expm(0.01 * np.array([[0, 1, 0], [-k / m, -2 / m, 1 / m], [0, 0, 0]]))[:2]
        force = np.sin(frequency * 0.01 * np.arange(600))[:, None]
        x = np.zeros((600, 2))
        for t in range(599):
            x[t + 1] = step @ [*x[t], *force[t]]
        scale = min(14, *([0.4, 2] / np.abs(x).max(axis=0)))
        position = scale * x[:, :1]
        for bank in max_errors:
            error = measure_rms_error(bank, position, scale * force, position, gap=6, delay=3)
            max_errors[bank] = max(max_errors[bank], error)
    assert max_errors[spring] <= 0.012 < spring.rms <= 0.0245
    assert max_errors[exact] > 1.5 * exact.rms


def generate_random_case(seed, varying):
    """Simulate a random controlled plant. Return a spec with a tight envelope, and the signals."""
    rng = np.random.default_rng(seed)
    n, h, periods = 2 + seed % 2, 0.1, 300
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + (0.5, -0.3)[seed // 2 % 2]) * np.eye(n)
    B, C = rng.normal(size=(n, 1)), rng.normal(size=(2, n))
    dA = 0.1 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5)
    feedback = B.T @ solve_continuous_are(A, B, np.eye(n), np.eye(1))
    x, states, inputs, readings, truth = np.zeros(n), [], [], [], []
    a, b, c = rng.choice([-1, 1], 3)
    for t in range(periods):
        u = 3 * np.sign(np.sin(0.05 * t)) - feedback @ x
        inputs.append(u)
        readings.append((1 + 0.03 * c) * C @ x)
        truth.append((1 + 0.01 * a) * x[:1])
        for _ in range(SUBSTEPS):
            if varying:  # Choose the parameters that drive the first state in one direction.
                a, b, c = np.sign([dA[0] @ x + 1e-9, B[0, 0] * u[0], rng.normal()])
            generator = np.vstack([np.hstack([A + a * dA, B / (1 + 0.1 * b)]), np.zeros(n + 1)])
            x = expm(generator * h / SUBSTEPS)[:n] @ [*x, *u]
            states.append(x)
    limits = 1.02 * np.abs(states).max(axis=0)
    raw_spec = {
        "parameters": {
            "A0": A,
            "dA": dA,
            "B0": B,
            "C0": C,
            "a": "-1..1",
            "m": "1 +- 10%",
            "g": "1 +- 3%",
        },
        "plant": {
            "continuous": True,
            "period": h,
            "A": "A0 + a*dA",
            "B": "B0/m",
            "disturbance_rms": 1e-3,
        },
        "envelope": {"u1": np.abs(inputs).max()}
        | {f"x{k + 1}": limit for k, limit in enumerate(limits)},
        "outputs": {"C": f"(1 + 0.01*a)*eye(1, {n})"},
        "sensors": {
            "s": {
                "C": "g*C0",
                "R": 1e-6 * np.array([[1, 0], [0, 2]]),
                "delays": 2,
                "max_silence": 3,
            }
        },
        "network": {"gaps": 3},
    }
    return raw_spec, (readings, inputs, truth)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {"structure": "backcast"}),
        (1, {"criterion": "variance"}),
        (2, {"structure": "delay-line"}),
        (3, {"structure": "backcast"}),
    ],
)
def test_rms_bounds_error_of_random_plants(seed, options, varying):
    raw_spec, signals = generate_random_case(seed, varying)
    bank = design_without_warnings(raw_spec, tolerance=0.05, **options)
    assert bank.rms / 50 < measure_rms_error(bank, *signals, gap=3, delay=2) <= bank.rms


def test_rms_bounds_odometer_scale_error():
    raw_spec = {
        "parameters": {"scale": "1 +- 2%"},
        "plant": {
            "continuous": True,
            "period": 0.1,
            "A": "[0 1; 0 0]",
            "Bw": [0, 1],
            "disturbance_rms": 0.5,
        },
        "envelope": {"x2": 20},
        "outputs": {"names": ["x1"]},
        "sensors": {
            "odometer": {"C": "[0 scale]", "noise_rms": 0.05, "delays": 1},
            "gps": {"C": [1, 0], "noise_rms": 0.5, "delays": 1},
        },
        "network": {"gaps": 2, "patterns": "all"},
    }
    bank = design_without_warnings(raw_spec, criterion="variance")
    position = 20 * 0.1 * np.arange(1000)[:, None]
    readings = np.hstack([np.full_like(position, 20.4), position])
    assert (
        4 * bank.std
        < measure_rms_error(bank, readings, [None] * 1000, position, gap=2, delay=1)
        < bank.rms
    )
