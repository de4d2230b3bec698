"""The assumptions about the true plant are listed where they apply, and their values suffice."""

import math

import numpy as np
import pytest

import netlmi
from netlmi.bank.assumptions import list_assumptions
from netlmi.bank.guarantee import describe_guarantee
from netlmi.runtime import Predictor

PLANT = {"continuous": True, "period": 1, "A": [[0, 1], [0, 0]], "B": [0, 1], "Bw": [0, 1]}
SENSOR = {"C": [1, 0], "noise_rms": 1e-3, "delays": "1..2", "max_silence": 1}


def design_bank(plant=None, sensor=None, **sections):
    spec = netlmi.build_spec(
        plant=PLANT | {"initial_error": 1} | (plant or {"disturbance_rms": 1e-3}),
        outputs={"C": [1, 0]},
        sensors={"y": SENSOR | (sensor or {})},
        **sections,
    )
    return netlmi.design(spec, structure="horizon", criterion="variance")


def mentions_phrase(bank, phrase):
    matches = [
        phrase in text for text in (describe_guarantee(bank), " ".join(list_assumptions(bank)))
    ]
    assert matches[0] == matches[1]
    return matches[0]


def measure_interpolation_error(order):
    """Return a chain of integrators, and its worst error under a known input of 1."""
    chain = {"A": np.eye(order, k=1), "B": np.eye(order)[-1], "Bw": np.eye(order)[-1]}
    C = np.eye(order)[0]
    spec = netlmi.build_spec(
        plant=PLANT | chain | {"disturbance_rms": 1e-3},
        outputs={"C": C},
        sensors={"y": SENSOR | {"C": C}},
    )
    bank = netlmi.design(spec, structure="horizon", criterion="variance")
    errors = []
    for delay in (0.5, 0.75, 1.25, 1.499, 2.499):
        predictor = Predictor(bank, initial_error=1e-3, initial_inputs=[0.0])
        for t in range(1, 60):
            reading = max(t - delay, 0) ** order / math.factorial(order)
            (y,) = predictor.step([("y", reading, delay)], [1.0])
        errors.append(abs(y - t**order / math.factorial(order)))
    return bank, max(errors)


def test_interpolation_is_exact_for_constant_acceleration():
    assert measure_interpolation_error(order=2)[1] < 1e-9


def test_interpolation_error_for_constant_jerk_is_within_stated_remainder():
    bank, error = measure_interpolation_error(order=3)
    assert mentions_phrase(bank, "a third of the reading's third derivative times the period cubed")
    assert 0.1 < error <= 1 / 3


@pytest.mark.parametrize(("dead_time", "needs_u_now"), [(0, True), (2, False)])
def test_assumptions_name_u_now_for_undelayed_feedthrough(dead_time, needs_u_now):
    bank = design_bank(sensor={"D": 1}, inputs={"u": {"known": True, "delay": dead_time}})
    assert mentions_phrase(bank, "u_now") == needs_u_now
    assert not mentions_phrase(bank, "continuous noise")


@pytest.mark.parametrize("key", ["B", "Bw"])
def test_assumptions_cover_continuous_noise(key):
    plant = {"Qc": 1e-6, key: "[0; g]"}
    bank = design_bank(plant, parameters={"g": "1 +- 1%"}, envelope={"u1": 1})
    assert mentions_phrase(bank, "the fraction's square root")
    assert mentions_phrase(bank, "tolerance of Bw") == (key == "Bw")
    assert not mentions_phrase(bank, "u_now")


def test_assumptions_keep_digits_of_narrow_range():
    plant = {"disturbance_rms": 1e-3, "B": "[0; r/6e6]"}
    bank = design_bank(plant, parameters={"r": "6378137 +- 1"}, envelope={"u1": 1.2345675})
    assert "r 6378136..6378138" in " ".join(list_assumptions(bank))
    assert "u1 1.2345675" in " ".join(list_assumptions(bank))
