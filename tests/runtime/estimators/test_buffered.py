"""The buffered estimators of horizon banks, compared with simulated errors."""

import copy
import functools
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi.runtime import Predictor, UncertifiedError
from tests.runtime.designs import design_horizon_cart
from tests.runtime.plants import design_cart
from tests.runtime.simulation import (
    PlantSimulator,
    compute_impulse_responses,
    generate_arrivals,
    remove_duplicates,
)

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")
parametrize_criterion = pytest.mark.parametrize("criterion", ["guaranteed", "variance"])


def test_long_delays_add_no_states_to_kalman_filter():
    """A delay line would have a covariance of 200 × 200 entries, or 320 kB."""
    bank = design_cart({"delays": "200..201"}, gaps="20..21", design={"structure": "backcast"})
    predictor = Predictor(bank, [0, 20], online=True)
    for t in range(1, 600):
        y = predictor.step([("pos", 2.0 * (t - 200), 200)] * (t % 20 == 0))
    assert y == pytest.approx([2.0 * t]) and predictor.counters["applied"] == 29
    assert len(pickle.dumps(predictor)) - len(pickle.dumps(bank)) < 320_000


@functools.cache
def compute_reference_responses(criterion):
    """Return the bank for `criterion`, traffic with faults, and the impulse responses."""
    bank = design_horizon_cart(criterion)
    traffic = remove_duplicates(generate_arrivals(bank, 70, fault_rate=0.2, outage=(25, 50)))
    create_predictor = functools.partial(Predictor, bank, initial_error=[2, 0.5])
    return bank, traffic, compute_impulse_responses(bank, create_predictor, traffic, [2, 0.5])


@parametrize_criterion
def test_error_bound_and_std_match_impulse_responses(create_predictor, criterion):
    bank, traffic, responses = compute_reference_responses(criterion)
    predictor = create_predictor(bank, initial_error=[2, 0.5])
    steps = PlantSimulator(bank).run_white_noise(predictor, traffic)
    bound, std = np.array([(predictor.error_bound, predictor.std) for _ in steps]).swapaxes(0, 1)
    ratio = bound / np.abs(responses).sum(axis=0)
    assert ratio.min() >= 1 and np.median(ratio) < 1.05
    assert_allclose(std, np.linalg.norm(responses, axis=0), rtol=1e-8)


@parametrize_criterion
def test_error_bound_holds_in_float32_far_from_origin(create_c_predictor, criterion):
    bank, distant_state = design_horizon_cart(criterion), [1e8, 1e3]
    predictor = create_c_predictor(bank, distant_state, real=np.float32, initial_error=0.1)
    steps = PlantSimulator(bank).run(
        predictor,
        remove_duplicates(generate_arrivals(bank, 200)),
        distant_state,
        lambda t: [0.3],
        lambda *_: 0,
    )
    errors, bounds = np.array([(abs(error[0]), predictor.error_bound[0]) for _, error in steps]).T
    assert (errors <= bounds).all() and errors.max() > 4


@parametrize_criterion
def test_designed_traffic_is_certified_healthy_and_within_bound(create_predictor, criterion):
    bank = design_horizon_cart(criterion)
    predictor, plant, traffic = (
        create_predictor(bank),
        PlantSimulator(bank),
        generate_arrivals(bank, 600),
    )
    for t, _ in plant.run_white_noise(predictor, traffic):
        assert predictor.certified and predictor.faults in ([], [("starting", None)] * (t < 250))
        assert criterion != "variance" or predictor.std[0] <= bank.std
    if criterion == "guaranteed":
        predictor.reset()
        biased_steps = plant.run(
            predictor, remove_duplicates(traffic), [0, 0], lambda t: [1], lambda *_: -1
        )
        assert (
            0.3 * bank.rms < math.sqrt(np.mean([error**2 for _, error in biased_steps])) <= bank.rms
        )


@parametrize_criterion
def test_late_timestamp_clears_certified_without_fault(create_predictor, criterion):
    """The design allows at most 11 periods between the position's timestamps."""
    predictor, certified, faults = (
        create_predictor(design_horizon_cart(criterion), initial_error=0.01),
        {},
        {},
    )
    timestamps = {*range(11, 221, 11), 232, *range(900, 1400, 11)}
    for t in range(1, 1400):
        predictor.step([("odo", 0.0, 0)] + [("pos", 0.0, 4)] * (t - 4 in timestamps))
        certified[t], faults[t] = predictor.certified, predictor.faults
    assert [t for t in certified if certified[t]][-1] == 231 + 6 - 1
    assert faults[900] == [("traffic", "pos")] and not faults[230] and not faults[1399]


def test_sample_noise_above_design_clears_certified(create_predictor):
    predictor = create_predictor(design_horizon_cart("variance"))
    for t in range(1, 60):
        noise_rms = 0.1 if t < 40 else 0.2
        predictor.step([("odo", 0.0, 0, noise_rms)] + [("pos", 0.0, 4, 0.5)] * (t % 4 == 1))
        assert predictor.certified == (t < 44)


def test_strict_error_names_packet_and_limit():
    predictor = Predictor(design_horizon_cart("guaranteed"), strict=True)
    with pytest.raises(UncertifiedError, match=r"of pos .* at most 11 periods apart"):
        for _ in range(20):
            predictor.step([("odo", 0.0, 0)])


@parametrize_criterion
def test_initial_error_and_faulty_sensor_are_reported(create_predictor, criterion):
    bank = design_horizon_cart(criterion)
    predictor = create_predictor(bank, gate=5, initial_error=[100, 1])
    steps = PlantSimulator(bank).run_white_noise(
        predictor,
        generate_arrivals(bank, 900),
        initial_state=[100, 0],
        corrupt_reading=lambda t, name, value: value + 50 * (name == "odo" and 500 <= t < 506),
    )
    history = {t: (predictor.faults, abs(error[0])) for t, error in steps}
    assert ("starting", None) in history[2][0] and not history[499][0] and not history[900][0]
    assert any(("refused", "odo") in history[t][0] for t in range(500, 515))
    assert max(history[t][1] for t in range(400, 900)) < 1.5


def test_kalman_filter_accepts_persistent_jump(create_predictor):
    predictor = create_predictor(design_horizon_cart("variance"), gate=5)
    for t in range(1, 400):
        y = predictor.step([("odo", 0.0, 1)] + [("pos", 1e3 * (t > 200), 5)] * (t % 4 == 0))
    assert abs(y[0] - 1e3) < 1 and predictor.counters["rejected"] == 10 and predictor.healthy


@parametrize_criterion
@pytest.mark.parametrize("clone", [copy.copy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copy_matches_original(criterion, clone):
    predictor = Predictor(design_horizon_cart(criterion), initial_error=1)
    traffic = [[("odo", math.sin(t), 1), ("pos", math.cos(t), 5)] for t in range(60)]
    for packets in traffic[:30]:
        predictor.step(packets)
    copied = clone(predictor)
    assert [copied.step(packets) for packets in traffic[30:]] == [
        predictor.step(packets) for packets in traffic[30:]
    ]
    assert copied.error_bound == predictor.error_bound
