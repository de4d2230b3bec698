"""Modes that are unobservable from the sensors and the outputs."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import netlmi
from netlmi import NoDesignError, VerificationError
from netlmi.bank.assumptions import list_unobservable_states
from netlmi.model.build import build_system
from netlmi.model.observability.detectability import find_undisturbed_states
from netlmi.model.plant import build_extended_plant
from tests.reference import simulate_output_errors
from tests.runtime.banks import build_sensor_spec

OBSERVABLE_A = np.array([[1, 0.5], [0, 0.9]])


def build_plant_spec(A, C, Bw=None):
    return netlmi.build_spec(
        plant={"A": A, "Bw": Bw, "disturbance_rms": 0.3},
        outputs={"C": [C]},
        sensors={"a": build_sensor_spec(C, "0..2")},
        network={"gaps": "1..3"},
    )


@functools.cache
def design_observable_bank(criterion):
    return netlmi.design(build_plant_spec(OBSERVABLE_A, [1, 0]), criterion=criterion)


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.parametrize("seed", range(3))
def test_unobservable_random_walk_changes_no_bound(seed, criterion):
    random = np.random.default_rng(seed)
    A = np.block([[OBSERVABLE_A, np.zeros((2, 1))], [random.normal(size=(1, 2)), np.ones((1, 1))]])
    T = random.normal(size=(3, 3)) * 10.0 ** random.uniform(-3, 3, (3, 1))
    T_inverse = np.linalg.inv(T)
    bank = netlmi.design(build_plant_spec(T @ A @ T_inverse, T_inverse[0], T), criterion=criterion)
    reference = design_observable_bank(criterion)
    assert bank.objective == pytest.approx(reference.objective, rel=0.005)
    assert len(list_unobservable_states(bank)) == 1
    errors = simulate_output_errors(bank, [8] * 600, lambda _: [-0.1], lambda _: np.full(3, 0.3))
    assert 0.3 * bank.rms < np.sqrt(np.mean(errors[-600:] ** 2)) < bank.rms
    assert netlmi.worst_case(bank, tries=20).rms <= bank.rms


@pytest.mark.parametrize(
    ("name", "state"), [("hidden-mode-not-in-output", "x2"), ("odometry-only", "p")]
)
def test_unobservable_states_are_named(load_case_spec, name, state):
    assert list_unobservable_states(netlmi.design(load_case_spec(name))) == [state]


def test_ins_has_three_unobservable_modes(get_config_path):
    plant = build_extended_plant(netlmi.load_spec(get_config_path("ins-random-walk")))
    N = plant.quotient.modes
    assert N.shape == (15, 3)
    propagated_rows = plant.C @ np.linalg.matrix_power(plant.A, 100)
    assert np.abs(propagated_rows @ N).max() < 1e-12 * (np.abs(propagated_rows) @ np.abs(N)).max()
    assert build_extended_plant(netlmi.load_spec(get_config_path("ins-markov"))).quotient is None


@pytest.mark.parametrize("coupling", [1e-6, 1e-12, 1e-20])
def test_weakly_observable_mode_is_retained(coupling):
    assert (
        build_extended_plant(build_plant_spec([[0.9, coupling], [0, 1]], [1, 0])).quotient is None
    )
    assert (
        build_extended_plant(build_plant_spec([[0.9, 0], [0, 1]], [1, coupling])).quotient is None
    )


def test_growing_mode_is_excluded_only_if_decoupled():
    A, T = np.diag([0.9, 1.1]), np.array([[1, 0.3], [0.7, 1]])
    assert list_unobservable_states(netlmi.design(build_plant_spec(A, [1, 0]))) == ["x2"]
    with pytest.raises(NoDesignError, match="undetectable"):
        netlmi.design(build_plant_spec(T @ A @ np.linalg.inv(T), np.linalg.inv(T)[0]))


@pytest.mark.parametrize(
    ("part", "field", "index", "message"),
    [
        ("model", "A", (0, 1), "observes a mode"),
        ("model", "Cy", (0, 1), "observes a mode"),
        ("model", "rows", (0, 0, 1), "observes a mode"),
        ("quotient", "modes", (0, 0), "observes a mode"),
        ("gains", "values", (0, 0, 1, 0), "has a gain"),
    ],
)
def test_verify_rejects_perturbed_decomposition(load_case_spec, part, field, index, message):
    bank = netlmi.design(load_case_spec("hidden-mode-not-in-output"))
    values = getattr(getattr(bank, part), field).copy()
    values[index] += 1e-14
    with pytest.raises(VerificationError, match=message):
        netlmi.verify(bank.replace_parts(**{part: replace(getattr(bank, part), **{field: values})}))


@pytest.mark.parametrize(
    ("poles", "rms", "expected"),
    [
        ([1, 1], [1, 0], ("x2",)),
        ([1, 1], [1, 1e-9], ()),
        ([1, 0.9], [1, 0], ()),
        ([1, 1.1], [1, 0], ()),
    ],
)
def test_undisturbed_states_are_named(poles, rms, expected):
    spec = netlmi.build_spec(
        plant={"A": np.diag(poles) + np.eye(2, k=1), "disturbance_rms": rms},
        sensors={"a": build_sensor_spec([1, 0], 0)},
        network={"gaps": 1},
    )
    assert find_undisturbed_states(build_system(spec).model) == expected
