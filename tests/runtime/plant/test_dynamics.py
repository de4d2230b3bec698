"""Plants with scheduling variables, against batch estimates and nonlinear simulations."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from netlmi import InputError
from netlmi.runtime import Predictor
from tests.runtime.designs import get_fault_kinds
from tests.runtime.plants import design_from_text

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")
parametrize_criterion = pytest.mark.parametrize("criterion", ["variance", "guaranteed"])

# Every matrix is affine in the variables, so the table is exact.
AFFINE_SPEC = """
scheduling:
  a: {range: -1..2, design_range: 0..1}
  c: 1..1.5
plant:
  A: "[0.9, 0.2 + 0.1*a; -0.1*a, 0.7]"
  B: "[a; 1]"
  Bw: "[0.5*a, 0; 1, c]"
  disturbance_rms: [0.3, 0.1]
inputs:
  force: {known: true}
outputs: {C: "[c, a]", D: "[a]"}
sensors:
  first: {C: "[c, 0]", D: "[c]", noise_rms: 0.2, delays: 0..3, max_silence: 4}
  second: {C: "[a, 1]", noise_rms: 0.1, delays: 0..1, max_silence: 3}
"""
OSCILLATOR_SPEC = """
scheduling: {w: 1..2}
plant:
  continuous: true
  period: 0.05
  A: "[0, w; -w, 0]"
  B: "[0; w]"
  disturbance_rms: [0.01, 0.01]
inputs:
  force: {known: true}
sensors:
  y: {C: [1, 1], noise_rms: 0.01, delays: 0..3, max_silence: 3}
"""
CAR_PERIOD, GPS_INTERVAL, GPS_DELAY = 0.02, 10, 6


def build_affine_matrices(a, c):
    """Return A, Bu, Bw times its RMS, C, D, Cy and the outputs' D of AFFINE_SPEC."""
    A = [[0.9, 0.2 + 0.1 * a], [-0.1 * a, 0.7]]
    Bw = np.multiply([[0.5 * a, 0], [1, c]], [0.3, 0.1])
    return map(np.array, (A, [a, 1], Bw, [[c, 0], [a, 1]], [c, 0], [c, a], a))


def test_kalman_filter_matches_batch_estimate(create_predictor):
    """Each state is an affine map of x[0] and the disturbances, which are jointly normal."""
    rng, period_count = np.random.default_rng(0), 30
    bank = design_from_text(AFFINE_SPEC, criterion="variance")
    predictor = create_predictor(bank, [1, -1], initial_covariance=[1, 1], initial_inputs=[0])
    mean, error_map = np.array([1.0, -1.0]), np.eye(2, 2 + 2 * period_count)
    inputs = rng.normal(size=period_count + 1)
    readings, rows, innovations = [None], [], []
    for t in range(1, period_count + 1):
        values = [rng.uniform(-1, 2), rng.uniform(1, 1.5)]
        A, Bu, Bw, C, D, Cy, output_D = build_affine_matrices(*values)
        mean, error_map = A @ mean + Bu * inputs[t - 1], A @ error_map
        error_map[:, 2 * t : 2 * t + 2] = Bw
        readings.append((C @ mean + D * inputs[t], C @ error_map))
        packets = []
        for sensor, (name, max_delay, noise_rms) in enumerate(
            [("first", 3, 0.2), ("second", 1, 0.1)]
        ):
            if (delay := int(rng.integers(max_delay + 2))) <= min(max_delay, t - 1):
                expected, reading_map = (part[sensor] for part in readings[t - delay])
                packets.append((name, float(expected + (innovation := rng.normal())), delay))
                rows.append(reading_map / noise_rms)
                innovations.append(innovation / noise_rms)
        y = predictor.step(packets, [inputs[t - 1]], u_now=[inputs[t]], scheduling=values)
        H = np.reshape(rows, (-1, error_map.shape[1]))
        posterior = np.linalg.inv(np.eye(H.shape[1]) + H.T @ H)
        state = mean + error_map @ posterior @ H.T @ innovations
        covariance = error_map @ posterior @ error_map.T
        assert_allclose(y, Cy @ state + output_D * inputs[t], atol=1e-8)
        assert_allclose(predictor.covariance, covariance, atol=1e-8)
        assert_allclose(predictor.std, np.sqrt(Cy @ covariance @ Cy), atol=1e-8)
    assert predictor.counters["applied"] == len(rows) > 30


@parametrize_criterion
def test_error_bound_matches_sum_of_impulse_responses(create_predictor, criterion):
    """The bound must cover the largest error that signals within their RMS can cause."""
    rng, period_count = np.random.default_rng(1), 8
    bank = design_from_text(AFFINE_SPEC, criterion=criterion)
    predictor = create_predictor(bank, initial_error=[1, 1], initial_inputs=[0])
    schedule = rng.uniform([-1, 1], [2, 1.5], (period_count, 2))
    errors = []
    for signals in np.eye(4 * period_count + 2):
        predictor.reset()
        state, readings = signals[:2], []
        for t, values in enumerate(schedule):
            A, _, Bw, C, _, Cy, _ = build_affine_matrices(*values)
            w, v = signals[2 + 4 * t : 6 + 4 * t].reshape(2, 2)
            state = A @ state + Bw @ w
            readings.append(C @ state + v * [0.2, 0.1])
            packets = [("second", readings[t][1], 0)] * (t % 2)
            packets += [("first", readings[t - 2][0], 2)] if t % 3 == 2 else []
            y = predictor.step(packets, [0], scheduling=values)
        errors.append(Cy @ state - y[0])
    assert predictor.error_bound[0] == pytest.approx(np.abs(errors).sum(), rel=0.02)
    assert predictor.error_bound[0] >= np.abs(errors).sum()


@parametrize_criterion
def test_fractional_delay_uses_model_of_its_own_period(create_predictor, criterion):
    """With exact readings and an exact start, a wrong prediction would move the estimate."""
    rng = np.random.default_rng(2)
    bank = design_from_text(OSCILLATOR_SPEC, criterion=criterion)
    predictor = create_predictor(bank, [1, 0], initial_inputs=[0])
    states, generators, errors = [np.array([1.0, 0.0, 0.0])], [], []
    for t in range(1, 60):
        w, force = rng.choice([1.0, 2.0]), rng.normal()
        states[-1][2] = force
        generators.append(0.05 * w * np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]]))
        states.append(expm(generators[-1]) @ states[-1])
        packets = []
        if t > 3:
            delay = rng.uniform(0.05, 2.9)
            period, fraction = divmod(t - delay, 1)
            state = expm(fraction * generators[int(period)]) @ states[int(period)]
            packets = [("y", state[:2].sum(), delay)]
        errors.append(predictor.step(packets, [force], scheduling=[w]) - states[-1][:2])
    # The remainder of the interpolation is below |x| (w h)³. Another period's model gives w h / 4.
    assert np.abs(errors).max() < 2 * 0.1**3


class Car:
    """A nonlinear car, whose sensors' noises are bounded by their RMS in configs/car.yaml."""

    def __init__(self, predictor, heading):
        self._predictor = predictor
        self._rng = np.random.default_rng(3)
        self._heading = heading
        self._positions = [np.zeros(2)]

    def drive(self, speed, yaw_rate):
        """Advance the car and the predictor by one period, and return the position error."""
        angle = yaw_rate * CAR_PERIOD
        chord = speed * CAR_PERIOD * np.sinc(angle / 2 / np.pi)
        direction = self._heading + angle / 2
        self._heading += angle
        step = chord * np.array([math.cos(direction), math.sin(direction)])
        self._positions.append(self._positions[-1] + step)
        noises = self._rng.uniform(-1, 1, 4)
        packets = []
        if len(self._positions) % GPS_INTERVAL == 0:
            fix = self._positions[-1 - GPS_DELAY] + 0.5 * noises[:2]
            packets = [("gps_east", fix[0], GPS_DELAY), ("gps_north", fix[1], GPS_DELAY)]
        values = [speed + 0.2 * noises[2], yaw_rate + 0.02 * noises[3]]
        return np.abs(self._predictor.step(packets, scheduling=values) - self._positions[-1])


@parametrize_criterion
def test_car_converges_from_reversed_heading_and_survives_stop(
    create_predictor, design_bank, criterion
):
    bank = design_bank("car", criterion=criterion)
    predictor = create_predictor(bank, [0, 0, 1, 0], initial_error=[1, 1, 2, 2])
    car = Car(predictor, heading=math.pi)

    def drive_until(is_done, speed, max_periods):
        for t in range(max_periods):
            errors = car.drive(speed, 0.3 * math.cos(t / 80) * (speed > 0))
            assert (errors <= predictor.error_bound).all() and predictor.error_bound.max() < 100
            if is_done():
                return errors
        pytest.fail(f"the faults are still {predictor.faults}")

    errors = drive_until(lambda: predictor.healthy, 15, 600)
    assert errors.max() < 1 and predictor.certified
    drive_until(lambda: not predictor.certified, 0, 1)
    drive_until(lambda: predictor.counters["periods"] == 900, 0, 900)
    errors = drive_until(
        lambda: predictor.healthy and predictor.counters["periods"] > 1000, 15, 900
    )
    assert errors.max() < 1


@parametrize_criterion
def test_large_error_outside_design_range_names_variable(create_predictor, criterion):
    predictor = create_predictor(
        design_from_text(AFFINE_SPEC, criterion=criterion), initial_inputs=[0]
    )
    faults = []
    for a in [0.5] * 60 + [2] * 20 + [0.5] * 60:
        packets = [("first", 0.0, 3), ("second", 0.0, 1)] * (len(faults) % 3 == 0)
        predictor.step(packets, [0], scheduling=[a, 1.5])
        faults.append(predictor.faults)
    assert faults[59] == faults[-1] == []
    assert [("scheduling", "a")] in faults[60:80]


@parametrize_criterion
def test_value_outside_range_invalidates_error_bound(create_predictor, criterion):
    bank = design_from_text(AFFINE_SPEC, criterion=criterion)
    predictor = create_predictor(bank, initial_error=[0.01, 0.01], initial_inputs=[0])
    for c in [1.2] * 30 + [1.6]:
        assert np.isfinite(predictor.error_bound).all() and predictor.certified
        predictor.step([("first", 0.0, 0), ("second", 0.0, 0)], [0], scheduling=[0.5, c])
    assert predictor.faults == [("scheduling", "c")] and not predictor.certified
    assert np.isinf(predictor.error_bound).all()
    for _ in range(60):
        predictor.step([("first", 0.0, 0), ("second", 0.0, 0)], [0], scheduling=[0.5, 1.2])
    assert not get_fault_kinds(predictor) and np.isinf(predictor.error_bound).all()


@pytest.mark.parametrize("values", [None, [0.5, math.nan], [math.inf, 1]])
def test_missing_or_non_finite_variable_changes_nothing(create_predictor, values):
    predictor = create_predictor(design_from_text(AFFINE_SPEC, criterion="variance"))
    predictor.step([], [1], scheduling=[0.5, 1])
    with pytest.raises(InputError, match=r"required|finite"):
        predictor.step([("first", 1.0, 0)], [1], scheduling=values)
    assert (predictor.counters["periods"], predictor.counters["received"]) == (1, 0)


def test_constant_plant_rejects_scheduling(vehicle_bank):
    with pytest.raises(InputError, match="no scheduling variables"):
        Predictor(vehicle_bank).step(scheduling=[1])
