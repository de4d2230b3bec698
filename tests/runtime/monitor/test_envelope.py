"""Banks with parameter tolerances, on plants at the limits of those tolerances."""

import math

import numpy as np
import pytest
import yaml
from scipy.linalg import expm

from netlmi.runtime import Predictor
from tests.runtime.designs import ESTIMATORS, parametrize_estimator
from tests.runtime.plants import design_from_text

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")

SPRING_SPEC = {
    "parameters": {"m": "2 +- 10%", "k": "50 +- 10%", "scale": "1 +- 2%", "lever": "1 +- 1%"},
    "plant": {
        "continuous": True,
        "period": 0.01,
        "states": ["position", "speed"],
        "A": "[0 1; -k/m -2/m]",
        "B": "[0; 1/m]",
        "Bw": [[0], [1]],
        "disturbance_rms": 0.05,
        "initial_error": 0,
    },
    "inputs": {"force": {"known": True}},
    "envelope": {"position": 0.4, "speed": 2, "force": 14},
    "outputs": {"names": ["tip"], "C": "[lever 0]"},
    "sensors": {
        "camera": {"C": "[scale 0]", "noise_rms": 0.001, "delays": "1..2", "max_silence": 4}
    },
}


def design_spring(estimator):
    """Return the spring's bank for `estimator`, and the predictor's options."""
    options, run_options = ESTIMATORS[estimator]
    return design_from_text(yaml.safe_dump(SPRING_SPEC, sort_keys=False), **options), run_options


def simulate_spring_errors(
    predictor, period_count, force, m=1.8, k=55, scale=0.98, lever=1.01, outage=()
):
    """Yield (t, output error) for a spring with these parameters and the input `force(t)`.

    The sensor's noise is a constant bias equal to its RMS. No sample arrives in `outage`.
    """
    transition = expm(0.01 * np.array([[0, 1, 0], [-k / m, -2 / m, 1 / m], [0, 0, 0]]))[:2]
    x = [np.zeros(2)]
    for t in range(1, period_count + 1):
        x.append(transition @ [*x[-1], force(t)])
        has_sample = t % 3 == 0 and t not in outage
        packets = [("camera", scale * x[-3][0] - 0.001, 2)] if has_sample else []
        yield t, lever * x[-1][0] - predictor.step(packets, [force(t)])[0]


@parametrize_estimator
def test_extreme_parameters_respect_error_bound_and_pass_gate(create_predictor, estimator):
    """The innovations are many times the nominal model's, but must not cause a sensor fault."""
    bank, run_options = design_spring(estimator)
    predictor, error_ratios = create_predictor(bank, initial_error=0, gate=5, **run_options), []
    steps = simulate_spring_errors(
        predictor, 600, lambda t: 12 * math.sin(t / 50), outage=range(200, 260)
    )
    for _, error in steps:
        error_ratios.append(abs(error) / predictor.error_bound[0])
        assert {kind for kind, _ in predictor.faults} <= {"starting", "traffic"}
    assert 0.1 < max(error_ratios) <= 1 and predictor.healthy


@parametrize_estimator
def test_envelope_fault_is_reported_and_cleared(create_predictor, estimator):
    bank, run_options = design_spring(estimator)
    predictor = create_predictor(bank, initial_error=0, gate=5, **run_options)

    def compute_force(t):
        return 15 if t == 5 else 13 * math.sin(t / 20) * (150 < t < 400)  # at the resonance

    steps = simulate_spring_errors(predictor, 1100, compute_force, m=2, k=50, scale=1, lever=1)
    fault_times = [t for t, _ in steps if ("envelope", None) in predictor.faults]
    assert (
        fault_times[0] == 5
        and 150 not in fault_times
        and 400 in fault_times
        and fault_times[-1] < 1000
    )
    assert predictor.healthy and predictor.certified


def test_faulty_sensor_is_reported_with_tolerances():
    bank, _ = design_spring("delay-line")
    predictor = Predictor(bank, initial_error=0)
    for t in range(1, 100):
        predictor.step([("camera", 1.0 * (t > 90), 1)] * (t % 3 == 0))
    assert ("inconsistent", "camera") in predictor.faults


INTEGRATOR_SPEC = """
parameters: {k: 1 +- 10%}
plant: {A: 1, B: k, disturbance_rms: 0.001, initial_error: 0.001}
inputs: {u: {known: true, delay: 3}}
envelope: {u: 1}
sensors: {y: {C: 1, noise_rms: 0.001, delays: 0, max_silence: 8}}
"""


def create_integrator_predictor(factory, estimator):
    """Create a predictor of INTEGRATOR_SPEC with `factory`. The tests simulate k = 1.1."""
    options, run_options = ESTIMATORS[estimator]
    return factory(design_from_text(INTEGRATOR_SPEC, **options), initial_error=0.001, **run_options)


@parametrize_estimator
def test_error_bound_covers_tolerance_with_fractional_delay(create_predictor, estimator):
    predictor = create_integrator_predictor(create_predictor, estimator)
    for t in range(1, 30):
        y = predictor.step([("y", 1.1 * max(t - 3.4, 0), 0.4)], [1.0])
    assert 0.01 < abs(y[0] - 1.1 * (t - 3)) <= predictor.error_bound[0] < 0.3


@parametrize_estimator
def test_envelope_fault_lasts_until_input_error_decays(create_predictor, estimator):
    predictor, healthy_times = create_integrator_predictor(create_predictor, estimator), []
    for t in range(1, 400):
        x = 110.0 * (t >= 44)
        y = predictor.step([("y", x, 0)] * (t % 8 == 0), [100.0 * (t == 41)])
        assert not predictor.healthy or abs(y[0] - x) <= predictor.error_bound[0]
        healthy_times += [t] * predictor.healthy
    assert {43, 399} <= set(healthy_times) and not set(range(44, 49)) & set(healthy_times)


@parametrize_estimator
def test_reset_to_current_state_keeps_inputs_in_dead_time(create_predictor, estimator):
    predictor = create_integrator_predictor(create_predictor, estimator)
    for t in range(1, 20):
        y = predictor.step([], [1.0])
        if t == 10:
            predictor.reset(predictor.state)
    assert y[0] == pytest.approx(19 - 3)
    predictor.reset([0.0])
    assert predictor.step([], [1.0])[0] == pytest.approx(1)
    predictor.reset()
    assert predictor.step([], [1.0])[0] == 0


@pytest.mark.parametrize("online", [False, True])
def test_error_bound_covers_tolerance_in_sample_from_before_start(create_predictor, online):
    spec = """
    parameters: {a: 0 +- 0.01}
    plant: {A: 1 + a, disturbance_rms: 0.0001}
    envelope: {x1: 1.2}
    sensors: {y: {C: 1, noise_rms: 0.0001, delays: 8}}
    network: {gaps: 1}
    """
    bank = design_from_text(spec, structure="delay-line")
    predictor = create_predictor(bank, [1.0], initial_error=0.001, online=online)
    for t in range(1, 12):
        y = predictor.step([("y", 1.01 ** (t - 8), 8)])
        assert abs(y[0] - 1.01**t) <= predictor.error_bound[0]
