"""The detectability test, and the patterns that `patterns: detectable` drops."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import netlmi
from netlmi.model.build import build_designed_traffic, describe_merging_requirements
from netlmi.model.observability.detectability import DetectabilityTest
from netlmi.model.plant import build_extended_plant
from netlmi.runtime import Predictor
from tests.runtime.banks import build_sensor_spec

QUARTER_TURN = [[0, -1], [1, 0]]


def find_mode(A, C, gaps=(1,), delays=None):
    sensors = {f"s{i}": build_sensor_spec(row, 0) for i, row in enumerate(np.array(C, float))}
    spec = netlmi.build_spec(
        plant={"A": A, "disturbance_rms": 1}, sensors=sensors, network={"gaps": 1}
    )
    test = DetectabilityTest(build_extended_plant(spec))
    return test.find_undetectable_mode(np.array([delays or [0] * len(C)]), np.array(gaps))


@pytest.mark.parametrize("seed", range(30))
def test_undetectable_mode_is_found_in_any_coordinates(seed):
    random = np.random.default_rng(seed)
    blocks = [[[1.2]], [[1]], [[-1]], [[1, 1], [0, 1]], np.eye(3) + np.eye(3, k=1), QUARTER_TURN]
    block = np.array(blocks[seed % len(blocks)], float)
    A = block_diag(block, np.diag([0.5, 1.1, -0.3]))
    T = np.linalg.qr(random.normal(size=A.shape))[0] * 10 ** random.uniform(-6, 6, (len(A), 1))
    inverse = T.T / np.sum(T**2, axis=1)
    observing_row = random.normal(size=(1, len(A)))
    non_observing_row = observing_row * (np.arange(len(A)) >= len(block))
    assert find_mode(T @ A @ inverse, observing_row @ inverse) is None
    assert abs(find_mode(T @ A @ inverse, non_observing_row @ inverse).pole) == pytest.approx(
        abs(block).max()
    )


def test_stable_unobservable_mode_is_detectable():
    assert find_mode(np.diag([0.999999, 1.5]), [[0, 1]]) is None


def test_close_poles_are_distinguished():
    assert find_mode(np.diag([1.0, 1.0001]), [[1, 1]]) is None
    assert find_mode(np.diag([1.0, 1.0]), [[1, 1]]).pole == 1


def test_integrator_is_distinguished_from_slow_pole():
    assert find_mode([[1, 1e-3], [0, 1 - 1e-7]], [[0, 1]]).pole == 1
    assert find_mode([[1, 1e-3], [0, 1 - 1e-7]], [[1, 0]]) is None


def test_gap_aliases_oscillation():
    assert find_mode(QUARTER_TURN, [[1, 0]], gaps=[1, 3]) is None
    assert find_mode(QUARTER_TURN, [[1, 0]], gaps=[1, 2, 3]).gap == 2
    assert find_mode(QUARTER_TURN, [[1, 0], [1, 0]], gaps=[2], delays=[0, 1]) is None
    assert find_mode(QUARTER_TURN, [[1, 0], [0, 1]], gaps=[2], delays=[0, 1]).gap == 2


@pytest.fixture
def detectable_spec(load_spec_dict):
    spec = load_spec_dict("multirate", patterns="detectable", gaps="1..6")
    del spec["sensors"]["gps"]["max_silence"]
    spec["sensors"]["odometry"]["delays"] = "0..2"
    return netlmi.build_spec(spec)


def test_detectable_drops_odometry_pattern_and_explains_merging(detectable_spec):
    schedule, dropped = build_designed_traffic(detectable_spec)
    assert [(mode.sensors, mode.states) for mode in dropped] == [(("odometry",), ("x1",))]
    assert schedule.patterns.tolist() == [[False, True], [True, True]]
    assert "12 for one" in describe_merging_requirements(detectable_spec, dropped)
    assert "odometry up to 8" in describe_merging_requirements(detectable_spec, dropped)


def test_predictor_merges_dropped_pattern_into_next_arrival():
    spec = netlmi.build_spec(
        plant={"A": np.eye(2), "disturbance_rms": 1},
        sensors={"a": build_sensor_spec([1, 0], "0..2"), "b": build_sensor_spec([0, 1], "0..2")},
        network={"gaps": "1..3", "patterns": "detectable"},
    )
    bank = netlmi.design(spec, lyapunov="common")
    buffered, simultaneous = Predictor(bank), Predictor(bank)
    assert not buffered.step([("a", 2.0, 0)]).any() and not simultaneous.step().any()
    buffered.step([("b", 1.0, 0)])
    simultaneous.step([("b", 1.0, 0), ("a", 2.0, 1)])
    assert np.array_equal(buffered.state, simultaneous.state)
    assert buffered.state[0] > 1 and buffered.state[1] > 0.5
    assert buffered.certified and buffered.counters["held"] == 1
