"""Each simulated error equals that of the actual estimator on a plant with explicit states."""

from dataclasses import replace

import numpy as np
import pytest

from netlmi.filters import TimestampedKalmanFilter
from netlmi.filters.system import build_system_from_spec
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.estimators.ignoring_delays import IgnoringDelaysErrors
from netlmi.simulation.estimators.kalman import KalmanErrors
from netlmi.simulation.estimators.predictor import PredictorErrors
from netlmi.simulation.estimators.stored_gains import StoredGainErrors
from netlmi.spec import dump_spec, load_spec, parse_spec, with_design
from tests.reference import Predictor, RealPredictor
from tests.runtime.banks import build_random_bank
from tests.simulation.reference import join_chunks, simulate_true_errors


@pytest.fixture
def build_bank(get_config_path):
    """Return a factory of banks with arbitrary gains, since the equations hold for any gains."""

    def build(name, kind="scheduled", group_by=(), **design):
        spec = with_design(load_spec(get_config_path(name)), criterion="guaranteed", **design)
        return replace(build_random_bank(spec, kind, group_by), spec=dump_spec(spec))

    return build


def draw_chunks(bank, periods, **conditions):
    return list(draw_run(bank, resolve_conditions(bank, **conditions), periods, 3))


def assert_errors_close(simulated, expected, tolerance):
    expected_rms = np.sqrt(np.mean(expected**2, axis=0))
    assert (expected_rms > 0).all()
    assert (np.abs(simulated - expected).max(axis=0) / expected_rms).max() < tolerance


def build_kalman_filter(bank, **options):
    system, model = build_system_from_spec(parse_spec(bank.spec), allow_noise_free=True), bank.model
    return TimestampedKalmanFilter(
        system.A,
        system.C,
        system.Q,
        system.R,
        0 * system.m0,
        0 * system.P0,
        sensors=model.sensors,
        Bu=system.Bu,
        **options,
    )


BANK_CASES = [
    ("example1", "scheduled", (), "backcast", 300),
    ("example1", "quadratic", (), "backcast", 300),
    ("example1", "linear", (), "delay-line", 300),
    ("example2", "linear", (), "backcast", 30),  # unstable, with known inputs
    ("example2", "scheduled", (), "delay-line", 30),
    ("dc-motor", "constant", (), "delay-line", 300),
    ("vehicle", "scheduled", (), "backcast", 300),
    ("three-masses", "linear", ("pattern",), "backcast", 300),
]


@pytest.mark.parametrize("traffic", ["uniform", "loss", "bursty"])
@pytest.mark.parametrize(("name", "kind", "group_by", "structure", "periods"), BANK_CASES)
@pytest.mark.slow
def test_bank_errors_match_predictor(
    build_bank, set_chunk_periods, name, kind, group_by, structure, periods, traffic
):
    set_chunk_periods(7)
    bank = build_bank(name, kind, group_by, structure=structure)
    chunks = draw_chunks(bank, periods, traffic=traffic)
    pairs = [(PredictorErrors.from_error_model(bank), RealPredictor(bank))]
    if traffic == "uniform":
        pairs.append((StoredGainErrors(bank), Predictor(bank)))
    for simulated, predictor in pairs:
        expected = simulate_true_errors(bank, predictor, *join_chunks(chunks))
        assert len(expected) == periods and predictor.counters["updates"] > 0
        results = [simulated.advance(chunk) for chunk in chunks]
        assert_errors_close(np.vstack([result.states for result in results]), expected, 1e-7)
        assert simulated.counters == predictor.counters
        assert (
            sum(len(result.update_periods) for result in results) == predictor.counters["updates"]
        )


@pytest.mark.parametrize(
    ("name", "traffic", "periods"),
    [
        ("example1", "uniform", 4500),  # a noise-free sensor, and repeated timestamps
        ("example1", "bursty", 2500),
        ("quadruple-tank", "uniform", 7000),  # converges too slowly for the initial overlap
        ("dc-motor", "loss", 2200),
        ("vehicle", "bursty", 2200),
        ("example2", "bursty", 30),
    ],
)
def test_kalman_errors_match_filter(build_bank, set_chunk_periods, name, traffic, periods):
    set_chunk_periods(periods * 9 // 10)
    bank = build_bank(name)
    chunks, max_delays = draw_chunks(bank, periods, traffic=traffic), bank.schedule.longest
    expected = simulate_true_errors(
        bank, build_kalman_filter(bank, max_delay=max_delays.tolist()), *join_chunks(chunks)
    )
    simulated = KalmanErrors(bank.model, max_delays)
    assert_errors_close(
        np.vstack([simulated.advance(chunk).states for chunk in chunks]), expected, 2e-4
    )


class ZeroDelayAdapter:
    """Passes every sample to a filter with zero delay."""

    def __init__(self, inner):
        self.inner = inner

    def step(self, packets, u):
        self.inner.step([(sensor, value, 0) for sensor, value, _ in packets], u)
        self.state = self.inner.state


@pytest.mark.parametrize("name", ["example1", "quadruple-tank", "dc-motor", "three-masses"])
def test_ignoring_delays_matches_zero_delay_filter(build_bank, set_chunk_periods, name):
    set_chunk_periods(90)
    bank = build_bank(name)
    chunks = draw_chunks(bank, 400)
    expected = simulate_true_errors(
        bank, ZeroDelayAdapter(build_kalman_filter(bank, max_delay=0)), *join_chunks(chunks)
    )
    simulated = IgnoringDelaysErrors(bank.model, bank.schedule.longest)
    assert_errors_close(
        np.vstack([simulated.advance(chunk).states for chunk in chunks]), expected, 1e-4
    )


@pytest.mark.parametrize(("name", "periods"), [("tracker", 6000), ("batch-reactor", 100)])
def test_ignoring_delays_detects_divergence(build_bank, name, periods):
    bank = build_bank(name)
    chunks = draw_chunks(bank, periods, signals="biased")
    expected = simulate_true_errors(
        bank, ZeroDelayAdapter(build_kalman_filter(bank, max_delay=0)), *join_chunks(chunks)
    )
    assert np.abs(expected[-periods // 10 :]).mean() > 10 * np.abs(expected[: periods // 10]).mean()
    simulated = IgnoringDelaysErrors(bank.model, bank.schedule.longest)
    assert np.isinf(simulated.advance(chunks[0]).states).all()


def test_ignoring_delays_tolerates_undelayed_drift(build_bank):
    bank = build_bank("multirate")  # delay the odometry, which cannot observe the drift
    (chunk,) = draw_chunks(bank, 200)
    delays = (chunk.traffic.sensor == 0) * (chunk.traffic.arrival % 3)
    chunk = replace(chunk, traffic=replace(chunk.traffic, delay=delays))
    expected = simulate_true_errors(
        bank, ZeroDelayAdapter(build_kalman_filter(bank, max_delay=0)), *join_chunks([chunk])
    )
    assert_errors_close(
        IgnoringDelaysErrors(bank.model, np.array([2, 0])).advance(chunk).states, expected, 1e-8
    )
