"""The measurement model: offsets, fractional delays, feedthrough and correlated noise."""

import functools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from netlmi.runtime import Predictor, delay_from_seconds
from tests.runtime.banks import build_case_bank
from tests.runtime.designs import (
    ESTIMATORS,
    GUARANTEED_ESTIMATORS,
    design_every_feature,
    design_for_estimator,
    parametrize_estimator,
    parametrize_guaranteed_estimator,
    parametrize_online,
)
from tests.runtime.plants import design_cart, design_from_text, design_variance_cart

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


@pytest.mark.parametrize("delay", [0.55, 0.75, 1.3, 1.45])
@parametrize_guaranteed_estimator
def test_fractional_delay_interpolates_known_input_exactly(create_predictor, estimator, delay):
    bank, run_options = design_for_estimator("free-fall", estimator)
    predictor = create_predictor(
        bank, [0, 0], initial_inputs=[9.81], initial_error=0, **run_options
    )
    for t in range(1, 60):
        y = predictor.step([("mocap", 9.81 * ((t - delay) / 10) ** 2 / 2, delay)], [9.81])
        assert abs(y[0] - 9.81 * (t / 10) ** 2 / 2) < 1e-9
    assert predictor.counters["applied"] > 50


@parametrize_guaranteed_estimator
def test_fractional_delay_interpolates_oscillation_quadratically(create_predictor, estimator):
    """The relative error is ω² h² / 8 for linear interpolation, and ω³ h³ / 3 for quadratic."""
    options, run_options = GUARANTEED_ESTIMATORS[estimator]
    spec = """
    plant: {continuous: true, period: 0.1, A: [[0, 1], [-1, 0]], Bw: [0, 1], disturbance_rms: 0.001}
    outputs: {C: [1, 0]}
    sensors: {mocap: {C: [1, 0], noise_rms: 0.00005, delays: 0..4, max_silence: 1}}
    """
    predictor = create_predictor(
        design_from_text(spec, **options), [1, 0], initial_error=0, **run_options
    )
    for t in range(1, 200):
        y = predictor.step([("mocap", math.cos((t - 3.45) / 10), 3.45)])
        assert t < 50 or abs(y[0] - math.cos(t / 10)) < 0.1**3 / 3


@pytest.mark.parametrize("scales", [(1.4, 1.4), (3.0, 1.0), (1.0, 3.0)])
def test_sample_noise_scales_correlated_packet(create_predictor, scales):
    spec = """
    plant: {A: '[1 0; 0 1]', disturbance_rms: 0.05}
    sensors:
      camera: {C: '[1 0; 0 1]', axes: [x, y], R: '[1 0.8; 0.8 1]', delays: 0, max_silence: 1}
    """
    bank, rng = design_from_text(spec, criterion="variance"), np.random.default_rng(0)
    predictor, x, errors = create_predictor(bank, online=True, initial_error=0), np.zeros(2), []
    for noise in rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 6000):
        x = x + rng.normal(0, 0.05, 2)
        readings = x + scales * noise
        packets = zip(["camera_x", "camera_y"], readings, [0, 0], scales, strict=True)
        errors.append(predictor.step(list(packets)) - x)
    ratios = np.std(errors, axis=0) / predictor.std
    assert ratios.max() < 1.15 and (scales != (1.4, 1.4) or ratios.min() > 0.85)
    assert predictor.faults == [("traffic", None)]


TICKS_PER_PERIOD = 20  # integration steps of the simulated plant


def simulate_trajectory(period_count, inputs, disturbances):
    """Simulate an independent copy of the plant of tests/cases/every-feature.yaml.

    Return one row for each tick, with the state and the inputs after their dead time.
    """
    A = np.array([[0, 1, 0], [-0.5, -0.4, 0], [0, 0, 0]])
    B = np.array([[0, 0, 0, 0], [1, 0.3, 0.3, 0], [0, 1, 0, 0.1]])  # inputs, then disturbances
    transition = expm(np.block([[A, B], [np.zeros((4, 7))]]) * 0.1 / TICKS_PER_PERIOD)[:3]
    x, rows = np.zeros(3), []
    for tick in range(period_count * TICKS_PER_PERIOD + TICKS_PER_PERIOD):
        delayed_tick = tick - 50  # the dead time of 0.25 s
        applied_inputs = [
            inputs[delayed_tick // TICKS_PER_PERIOD, 0] if delayed_tick >= 0 else 0,
            inputs[tick // TICKS_PER_PERIOD, 1],
        ]
        rows.append([*x, *applied_inputs])
        x = transition @ [*x, *applied_inputs, *disturbances[tick // TICKS_PER_PERIOD]]
    return np.array(rows)


def simulate_output_errors(
    predictor, trajectory, inputs, period_count, get_noise, get_tick_offset=lambda t: 0
):
    """Yield the output errors. A sample is taken `get_tick_offset(t)` ticks before its period."""
    for t in range(1, period_count + 1):
        tick = t * TICKS_PER_PERIOD - get_tick_offset(t)
        position, speed, _, force, yaw_rate = trajectory[tick]
        packets = [
            (
                "accel",
                -0.5 * position - 0.4 * speed + force + 0.3 * yaw_rate + get_noise(t)[2],
                t - tick / TICKS_PER_PERIOD,
            )
        ]
        if t % 3 == 0:
            tick = (t - 2) * TICKS_PER_PERIOD - get_tick_offset(t)
            position, _, yaw, _, _ = trajectory[tick]
            yaw = (yaw + get_noise(t)[1] + math.pi) % (2 * math.pi) - math.pi
            delay = t - tick / TICKS_PER_PERIOD
            packets += [
                ("camera_yaw", yaw, delay),
                ("camera_x", position + 3 + get_noise(t)[0], delay),
            ]
        y = predictor.step(packets, inputs[t - 1], u_now=inputs[t])
        position, speed, yaw, force, yaw_rate = trajectory[t * TICKS_PER_PERIOD]
        yield [position + 2, -0.5 * position - 0.4 * speed + yaw + force + 0.3 * yaw_rate] - y


@parametrize_estimator
def test_known_inputs_cause_no_error_with_dead_time_and_feedthrough(create_predictor, estimator):
    bank, run_options = design_every_feature(estimator)
    inputs = np.random.default_rng(0).normal(1, 5, size=(62, 2))
    trajectory = simulate_trajectory(60, inputs, np.zeros((62, 2)))
    predictor = create_predictor(bank, **run_options)
    errors = list(simulate_output_errors(predictor, trajectory, inputs, 60, lambda t: np.zeros(3)))
    assert np.abs(errors).max() < 1e-9 and predictor.counters["applied"] > 90
    assert np.abs(trajectory[:, 2]).max() > math.pi


@parametrize_estimator
def test_std_matches_error_with_correlated_noise(estimator):
    bank, run_options = design_every_feature(estimator)
    rng, period_count = np.random.default_rng(1), 3000
    inputs = np.zeros((period_count + 2, 2))
    trajectory = simulate_trajectory(period_count, inputs, rng.normal(size=(period_count + 2, 2)))
    noises = rng.multivariate_normal(
        np.zeros(3), [[0.04, 0.012, 0], [0.012, 0.01, 0], [0, 0, 0.01]], period_count + 1
    )
    bias, decay = rng.normal(0, 0.1), math.exp(-0.1 / 5)
    for row in noises:
        bias = decay * bias + rng.normal(0, 0.1 * math.sqrt(1 - decay**2))
        row[2] += bias
    predictor = Predictor(bank, initial_error=0, **run_options)
    steps = simulate_output_errors(predictor, trajectory, inputs, period_count, noises.__getitem__)
    ratios = np.array([error / predictor.std for error in steps])
    assert_allclose(np.sqrt(np.mean(ratios**2, axis=0)), 1, atol=0.2)
    assert predictor.innovations[0].reading != 0 and predictor.healthy


def test_incomplete_correlated_packet_is_not_applied(create_predictor):
    predictor = create_predictor(design_every_feature("online-kalman")[0], online=True)
    predictor.step([("camera_yaw", 1.0, 1)])
    assert predictor.counters["too_old"] == 1 and not predictor.state.any()
    predictor.step([("camera_x", 3.0, 1)])
    predictor.step([("camera_yaw", 1.0, 2)])
    assert predictor.counters["applied"] == 2


def test_innovation_reports_reading_before_decorrelation():
    predictor = Predictor(design_every_feature("online-kalman")[0], online=True)
    predictor.step([("camera_x", 3.5, 1), ("camera_yaw", 0.25, 1), ("accel", 2.0, 0)], [1, 1])
    assert [innovation.reading for innovation in predictor.innovations] == [3.5, 0.25, 2.0]


def design_cart_for_estimator(estimator):
    """Return the cart's bank for `estimator`, and the predictor's options."""
    options, run_options = ESTIMATORS[estimator]
    return design_cart({"max_silence": 3}, design=options), run_options


@parametrize_estimator
@pytest.mark.parametrize("delay", [-0.4, 0.3, 0.5, 1.6, 2.45])
def test_fractional_delay_causes_no_error_at_constant_speed(create_predictor, estimator, delay):
    """At 20 m/s, rounding the delay to whole periods would cause an error of up to 1 m."""
    bank, run_options = design_cart_for_estimator(estimator)
    predictor = create_predictor(bank, [0, 20], **run_options)
    for t in range(1, 40):
        y = predictor.step([("pos", 2.0 * (t - delay), delay)] * (t > 2))
    assert abs(y[0] - 2.0 * t) < 1e-9 and predictor.counters["applied"] > 30


FRACTIONAL_DELAYS = np.random.default_rng(0).uniform(-0.5, 2.5, 26)
SIGNAL_COUNT = 2 + 2 * len(FRACTIONAL_DELAYS)


def simulate_cart_errors(predictor, signals):
    """Yield the position errors. `signals` is the initial state, disturbances and noises."""
    delays = FRACTIONAL_DELAYS
    initial_state, disturbances, noises = np.split(signals, [2, 2 + len(delays)])

    def compute_position(time):
        elapsed = np.maximum(time - np.arange(len(disturbances)), 0)
        duration = np.minimum(elapsed, 1)
        forced_response = 0.005 * disturbances @ (duration * (elapsed - duration / 2))
        return initial_state[0] + 0.1 * initial_state[1] * time + forced_response

    for t in range(1, len(delays)):
        value = compute_position(t - delays[t]) + 0.5 * noises[t] + 1e-12 * t
        yield compute_position(t) - predictor.step([("pos", value, delays[t])] * (t > 2))[0]


@functools.cache
def compute_worst_case_errors(estimator):
    """Return each period's sum of the absolute impulse responses of the continuous plant."""
    bank, run_options = design_cart_for_estimator(estimator)
    responses = [
        list(simulate_cart_errors(Predictor(bank, initial_error=1, **run_options), impulse))
        for impulse in np.eye(SIGNAL_COUNT)
    ]
    return np.abs(responses).sum(axis=0)


@parametrize_estimator
def test_error_bound_covers_fractional_delays(create_predictor, estimator):
    bank, run_options = design_cart_for_estimator(estimator)
    predictor = create_predictor(bank, initial_error=1, **run_options)
    steps = simulate_cart_errors(predictor, np.zeros(SIGNAL_COUNT))
    ratio = [predictor.error_bound[0] for _ in steps] / compute_worst_case_errors(estimator)
    # The margin is for the curvature within a period: 1/8 of a disturbance's quadratic term.
    assert ratio.min() > 0.995 and np.median(ratio) < 1.05


def test_fractional_delay_accounts_for_known_inputs(create_predictor):
    """A reading that is linearly interpolated between two periods causes no error."""
    bank, rng = build_case_bank("driven"), np.random.default_rng(0)
    A, Bu, C = bank.model.A, bank.model.Bu, bank.model.rows[0, 0]
    predictor, x = create_predictor(bank), [np.zeros(4)] * 5
    for _ in range(30):
        u = rng.normal(size=2)
        x.append(A @ x[-1] + Bu @ u)
        y = predictor.step([("a", C @ (0.75 * x[-2] + 0.25 * x[-3]), 1.25)], u)
        assert_allclose(y, bank.model.Cy @ x[-1], atol=1e-12)
    assert predictor.counters["applied"] > 20


def test_duplicate_with_fractional_delay_is_detected():
    predictor = Predictor(design_variance_cart(), online=True)
    for now in (12.3, 12.4):
        predictor.step([("pos", 1.0, delay_from_seconds(12.27, now, 0.1, exact=True))])
    assert predictor.counters["duplicates"] == 1
    assert delay_from_seconds(0.0, 0.3, 0.1, exact=True) == 3


@pytest.mark.parametrize("estimator", ["delay-line", "online-kalman", "horizon-kalman"])
def test_std_grows_with_square_root_of_fractional_delay(create_predictor, estimator):
    """A precise sample of a random walk with delay 0.04 gives a standard deviation of √0.04."""
    spec = """
    plant: {continuous: true, period: 1, A: 0, Qc: 1}
    sensors: {y: {C: 1, noise_rms: 0.001, delays: 0, max_silence: 1}}
    """
    options, run_options = ESTIMATORS[estimator]
    predictor = create_predictor(design_from_text(spec, **options), initial_error=1, **run_options)
    for _ in range(20):
        predictor.step([("y", 0.0, 0.04)])
    assert 0.19 < predictor.std[0] < 0.22


def test_sample_noise_sets_weight_of_correlated_packet(create_predictor):
    """Passing the designed noise RMS values, 0.2 and 0.1, does not change the correction."""
    bank = design_every_feature("online-kalman")[0]

    def compute_correction(*noise_rms):
        predictor = create_predictor(bank, online=True)
        packets = [("camera_x", 3.5, 1, *noise_rms[:1]), ("camera_yaw", 0.25, 1, *noise_rms[1:])]
        predictor.step(packets)
        return predictor.state

    assert_allclose(compute_correction(0.2, 0.1), compute_correction())
    assert (
        0 < np.linalg.norm(compute_correction(20, 10)) < np.linalg.norm(compute_correction()) / 100
    )


@parametrize_online
def test_offsets_shift_readings_and_outputs(create_predictor, online):
    outputs = {"C": [1, 0], "offset": 100}
    predictor = create_predictor(design_cart({"offset": 21}, outputs=outputs), online=online)
    reference = create_predictor(design_cart(), online=online)
    for value in np.arange(20) / 8:
        assert_allclose(
            predictor.step([("pos", 21 + value, 2)]), reference.step([("pos", value, 2)]) + 100
        )


@parametrize_online
def test_innovation_reports_reading_with_offset(online):
    predictor = Predictor(design_cart({"offset": 21}), online=online)
    predictor.step([("pos", 21.5, 2)])
    (innovation,) = predictor.innovations
    assert innovation._replace(std=None) == ("pos", 0.5, None, False, 2, 21.5)


@parametrize_online
def test_initial_estimate_is_initial_mean_of_spec(create_predictor, online):
    predictor = create_predictor(
        design_cart(stochastic={"initial_mean": [3463455, 0]}), online=online
    )
    assert_allclose(predictor.step([("pos", 3463455.0, 2)]), [3463455], rtol=1e-14)
    predictor.reset([1, 0])
    assert predictor.step().tolist() == [1]
