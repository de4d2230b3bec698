"""`error_bound` and `std`, compared with the impulse responses of the runtime."""

import functools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError
from netlmi.runtime import Predictor, setup
from netlmi.runtime.monitor.zonotope import merge_generators
from tests.runtime.banks import build_case_bank
from tests.runtime.designs import design_shared_case, parametrize_online, read_runtime_case
from tests.runtime.plants import design_cart, design_from_text, design_variance_cart
from tests.runtime.simulation import (
    PlantSimulator,
    compute_impulse_responses,
    generate_arrivals,
    remove_duplicates,
)

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


def test_spec_sets_default_initial_error(create_predictor):
    spec_dict = read_runtime_case("late-camera")
    spec_dict["plant"]["initial_error"] = [3, 1]
    bank = design_from_text(json.dumps(spec_dict), structure="backcast")
    assert create_predictor(bank).error_bound == pytest.approx([3])
    assert create_predictor(bank, initial_error=2).error_bound == pytest.approx([2])


BANK_FACTORIES = {
    "backcast": lambda: design_cart(design={"structure": "backcast"}),
    "variance": design_variance_cart,
    "bias": lambda: design_variance_cart({"bias": {"rms": 0.4, "time_constant": 20}}),
    "driven": lambda: build_case_bank(
        "driven"
    ),  # backcast, polynomial gains, a packet and known inputs
    "limited_line": lambda: build_case_bank("limited_line"),
}
PERIOD_COUNT = 60


@functools.cache
def compute_reference_responses(name, online):
    """Return the bank `name`, traffic with faults, an initial error and the impulse responses."""
    bank = BANK_FACTORIES[name]()
    traffic = remove_duplicates(
        generate_arrivals(bank, PERIOD_COUNT, fault_rate=0.2, outage=(25, 37))
    )
    initial_error = np.maximum(np.linspace(2, 0.5, len(bank.model.states)), bank.model.bias_rms)
    predictor = Predictor(bank, online=online, initial_error=initial_error if online else None)

    def reset_predictor():
        predictor.reset()
        return predictor

    return (
        bank,
        traffic,
        initial_error,
        compute_impulse_responses(bank, reset_predictor, traffic, initial_error),
    )


def record_bounds(predictor, bank, traffic, initial_state=None):
    """Return `error_bound`, `std` and the error in each period of a run with white signals."""
    steps = PlantSimulator(bank).run_white_noise(predictor, traffic, initial_state=initial_state)
    return np.array([(predictor.error_bound, predictor.std, error) for _, error in steps])


@pytest.mark.parametrize(
    ("name", "online"),
    [
        *((name, False) for name in BANK_FACTORIES),
        ("backcast", True),
        ("bias", True),
        ("driven", True),
    ],
)
@pytest.mark.slow
def test_error_bound_is_close_above_sum_of_impulse_responses(create_predictor, name, online):
    bank, traffic, initial_error, responses = compute_reference_responses(name, online)
    records = record_bounds(
        create_predictor(bank, online=online, initial_error=initial_error), bank, traffic
    )
    exact_bound = np.abs(responses).sum(axis=0)
    assert (records[:, 0] >= exact_bound).all()
    assert np.median(records[:, 0] / exact_bound) < 1.05
    assert_allclose(records[:, 1], np.linalg.norm(responses, axis=0), rtol=1e-8)


@parametrize_online
def test_error_bound_holds_in_float32_far_from_origin(create_c_predictor, online):
    """Far from the origin, the estimator's rounding error exceeds the effect of the signals."""
    bank, traffic, initial_error, responses = compute_reference_responses("backcast", online)
    predictor = create_c_predictor(
        bank, online=online, real=np.float32, initial_error=initial_error
    )
    ratio = record_bounds(predictor, bank, traffic)[:, 0] / np.abs(responses).sum(axis=0)
    assert ratio.min() >= 1 and np.median(ratio) < 1.05

    distant_state, plant = [1e8, 1e3], PlantSimulator(bank)
    predictor.reset(distant_state)
    steps = plant.run(
        predictor,
        remove_duplicates(generate_arrivals(bank, 300)),
        distant_state,
        lambda t: [0.3],
        lambda t, i: 0,
    )
    errors, bounds = np.array([(abs(error[0]), predictor.error_bound[0]) for _, error in steps]).T
    assert (errors <= bounds).all() and errors[100:].max() > np.abs(responses).sum(axis=0)[-1, 0]


@pytest.mark.parametrize("name", ["vtol", "power-system", "vehicle-odometry"])
@pytest.mark.slow
def test_order_reduction_is_tight_on_published_plants(design_bank, monkeypatch, name):
    """A zonotope that never merges its generators gives the exact sum of impulse responses."""
    bank, period_count = design_bank(name), 400
    traffic = generate_arrivals(bank, period_count, outage=(150, 210))
    bounds = record_bounds(Predictor(bank, initial_error=1), bank, traffic)[:, 0]
    choose_layout = setup.choose_layout
    signal_count = period_count * (len(bank.model.sensors) + len(bank.model.disturbances))
    monkeypatch.setattr(
        setup, "choose_layout", lambda *args: replace(choose_layout(*args), fresh=signal_count)
    )
    ratio = bounds / record_bounds(Predictor(bank, initial_error=1), bank, traffic)[:, 0]
    assert ratio.min() > 1 - 1e-12 and ratio.max() > 1
    assert np.median(ratio, axis=0).max() < 1.15


def test_reduced_zonotope_contains_original():
    rng = np.random.default_rng(0)
    for _ in range(50):
        n = rng.integers(1, 6)
        scales = 10.0 ** rng.integers(-4, 4, size=(n, 1))
        generators = rng.normal(size=(n, 20)) * scales * (rng.random(20) < 0.8)
        root = rng.normal(size=(n, n)) * scales * rng.integers(2)
        metric = np.diag(rng.random(n) + 0.01)
        is_longer = np.triu(np.ones((rng.integers(8, 20), 20)), 1)
        reduced_generators, reduced_root = merge_generators(generators, root, metric, is_longer, 8)
        directions = rng.normal(size=(200, n)) / scales.T
        original_support, reduced_support = (
            np.abs(directions @ G).sum(axis=1) + np.linalg.norm(directions @ F, axis=1)
            for G, F in ((generators, root), (reduced_generators, reduced_root))
        )
        assert (
            reduced_generators.shape == (n, 12)
            and (reduced_support >= original_support * (1 - 1e-12)).all()
        )


@parametrize_online
@pytest.mark.parametrize("name", ["backcast", "variance"])
def test_error_bound_covers_samples_from_before_start(create_predictor, name, online):
    """The cart is already moving at t = 0, so its position at t = -2 is -6 m."""
    bank = BANK_FACTORIES[name]()
    predictor = create_predictor(bank, [0, 29], online=online, initial_error=[0.1, 1])
    for t in range(1, 30):
        y = predictor.step([("pos", 3.0 * (t - 2), 2)])
        assert abs(y[0] - 3.0 * t) <= predictor.error_bound[0]


@functools.cache
def compute_platoon_bound(online):
    """Return the platoon's bank, its traffic, its initial error, and the exact error bound."""
    bank = design_shared_case("platoon", criterion="variance")
    traffic = remove_duplicates(generate_arrivals(bank, 30))
    initial_error = np.array([1, 0.5, 2, 0.1])
    create_predictor = functools.partial(
        Predictor, bank, online=online, initial_error=initial_error
    )
    responses = compute_impulse_responses(bank, create_predictor, traffic, initial_error)
    return bank, traffic, initial_error, np.abs(responses).sum(axis=0)


@parametrize_online
def test_unobservable_modes_do_not_increase_error_bound(create_predictor, online):
    bank, traffic, initial_error, exact_bound = compute_platoon_bound(online)
    ratio = (
        record_bounds(
            create_predictor(bank, online=online, initial_error=initial_error), bank, traffic
        )[:, 0]
        / exact_bound
    )
    assert ratio.min() >= 1 and np.median(ratio) < 1.05


def test_error_bound_does_not_change_estimate_of_stored_gains():
    bank = build_case_bank("limited_line")
    tracked, untracked = Predictor(bank, initial_error=3), Predictor(bank)
    for t in range(50):
        packets = [("a", np.sin(t), 4), ("d", 1.0 * t, 0)]
        assert tracked.step(packets).tolist() == untracked.step(packets).tolist()
    assert untracked.error_bound is None


def test_error_bound_uses_constant_memory():
    """One more generator in each period would add 16 kB or more."""
    predictor, byte_counts = Predictor(design_cart(), initial_error=1), []
    for t in range(1, 1501):
        predictor.step([("pos", 1.0 * t, 1)])
        if t in (500, 1500):
            byte_counts.append(len(pickle.dumps(predictor)))
    assert byte_counts[1] - byte_counts[0] < 1000


def test_reset_to_current_state_keeps_error_bound():
    predictor = Predictor(design_cart(), initial_error=0.1)
    for _ in range(200):
        predictor.step()
    previous_bound = predictor.error_bound
    predictor.reset(predictor.state)
    assert previous_bound > 50 and predictor.error_bound == pytest.approx(previous_bound)
    predictor.reset(predictor.state, initial_error=2)
    assert predictor.error_bound == pytest.approx([2])
    predictor.reset()
    assert predictor.error_bound == pytest.approx([0.1])


@parametrize_online
def test_error_bound_is_infinite_after_overflow(create_predictor, online):
    plant = {"A": [[2, 0], [0, 0.5]], "disturbance_rms": 1}
    predictor = create_predictor(
        design_variance_cart(plant=plant, gaps=1), [1, 0], online=online, initial_error=1
    )
    with np.errstate(all="ignore"):
        for t in range(1200):
            predictor.step([("pos", 0.0, 0)] * (t >= 1100))
    assert predictor.counters["overflows"] == 1
    assert np.isposinf(predictor.error_bound).all() and predictor.healthy


@pytest.mark.parametrize("initial_error", [0, [0, 0], [0, 0, 0]])
def test_initial_bias_error_defaults_to_bias_rms(initial_error):
    predictor = Predictor(BANK_FACTORIES["bias"](), initial_error=initial_error)
    assert_allclose(np.diag(predictor.covariance), [0, 0, 0.4**2], atol=1e-15)


@pytest.mark.parametrize(
    ("initial_error", "message"),
    [(-1, "not negative"), (np.nan, "finite"), ([1, 2, 3], "x1, x2"), ("1", "real numbers")],
)
def test_invalid_initial_error_raises(initial_error, message):
    with pytest.raises(InputError, match=f"initial_error.*{message}"):
        Predictor(design_cart(), initial_error=initial_error)


def test_c_error_bound_is_infinite_without_initial_error(create_c_predictor):
    predictor = create_c_predictor(design_variance_cart(), error_bound=True)
    untracked = Predictor(design_variance_cart())
    predictor.step([("pos", 1.0, 0)]), untracked.step([("pos", 1.0, 0)])
    assert np.isposinf(predictor.error_bound).all() and predictor.std == pytest.approx(
        untracked.std
    )
    with pytest.raises(InputError):
        predictor.send("set_initial_error", [1, 1])  # invalid after the first step
