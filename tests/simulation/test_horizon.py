"""The random traffic and the worst case of horizon banks, checked against the Predictor."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from netlmi.filters import TimestampedKalmanFilter
from netlmi.runtime import Predictor
from netlmi.simulation import WorstCase, simulate, worst_case
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.draws import draw_run
from netlmi.simulation.search.descriptions import describe_stamp_cycle, list_packets
from netlmi.simulation.search.horizon_rms import HorizonModel, PeriodicError
from netlmi.simulation.search.stamp_cycles import StampCycle
from netlmi.spec import parse_spec
from tests.simulation.banks import design_cart
from tests.simulation.reference import join_chunks, simulate_true_errors


def draw_samples(bank, periods, **conditions):
    return join_chunks(list(draw_run(bank, resolve_conditions(bank, **conditions), periods, 0)))


def extract_arrivals_and_delays(samples, sensor):
    return np.array([(t, delay) for t, i, delay, _ in samples if i == sensor]).T


def list_arrivals(bank, cycle, noises, t):
    """Return the packets that arrive at time `t`, if `cycle` repeats from t = 0 on."""
    packets = []
    for sensors, delay, stamps in list_packets(bank, cycle):
        if t > delay and (t - delay - 1) % cycle.periods + 1 in stamps:
            row = noises[(t - delay - 1) % len(noises)]
            packets += [(name, row[bank.model.sensors.index(name)], delay) for name in sensors]
    return packets


def replay_worst_case(bank, worst, settling_periods):
    """Replay `worst` with a zero true state, passing −w to the Predictor as a known input."""
    model = replace(bank.model, Bu=bank.model.B, inputs=bank.model.disturbances)
    predictor = Predictor(replace(bank, model=model), strict=True)
    length = len(worst.noises)
    steps = [
        (list_arrivals(bank, worst.stamps, worst.noises, t), -worst.disturbances[(t - 1) % length])
        for t in range(1, settling_periods + length + 1)
    ]
    outputs = [predictor.step(*step) for step in steps][settling_periods:]
    return np.sqrt(np.sum(np.square(outputs)) / length)


def assert_signals_within_rms(bank, worst):
    model, cycle = bank.model, worst.stamps
    assert (np.mean(worst.disturbances**2, axis=0) <= model.disturbance_rms**2 * (1 + 1e-9)).all()
    for packet, stamps in cycle.stamps.items():
        spans = np.diff(stamps, prepend=stamps[-1] - cycle.periods)
        assert spans.max() <= bank.horizon.limit[packet]
        noises = worst.noises.reshape(-1, cycle.periods, len(model.sensors))[
            :, np.array(stamps) - 1
        ]
        squares = np.average((noises**2).mean(axis=0), axis=0, weights=spans)
        is_member = bank.schedule.packet == packet
        assert (squares[is_member] <= model.noise_rms[is_member] ** 2 * (1 + 1e-9)).all()


def test_uniform_traffic_attains_packet_limits(set_chunk_periods):
    set_chunk_periods(37)
    _, samples = draw_samples(design_cart("guaranteed"), 3000)
    arrivals, delays = extract_arrivals_and_delays(samples, 0)
    stamps = np.sort(arrivals - delays)
    assert set(delays) == {6, 7, 8, 9}
    assert set(stamps) <= {-(-10 * k // 3) for k in range(1, 1000)}
    assert set(np.diff(stamps, prepend=0)) == {3, 4, 6, 7, 10}
    arrivals, delays = extract_arrivals_and_delays(samples, 1)
    assert set(delays) == {0, 1, 2, 3, 4}
    assert np.diff(arrivals).max() == 3
    assert len(set(arrivals - delays)) == len(arrivals)
    assert len(extract_arrivals_and_delays(samples, 2)[0]) > 500


def test_lossy_link_uses_packet_rate(set_chunk_periods):
    set_chunk_periods(37)
    bank = design_cart("guaranteed")
    arrivals, delays = extract_arrivals_and_delays(draw_samples(bank, 309, loss=0)[1], 0)
    assert sorted(arrivals - delays)[:90] == [-(-10 * k // 3) for k in range(1, 91)]
    arrivals, delays = extract_arrivals_and_delays(
        draw_samples(bank, 309, loss=0, send_every=5)[1], 0
    )
    assert sorted(arrivals - delays)[:60] == list(range(5, 301, 5))


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.parametrize("traffic", ["uniform", "bursty"])
def test_simulate_matches_reference_plant(criterion, traffic):
    bank = design_cart(criterion)
    run = simulate(bank, periods=400, traffic=traffic, signals="white")
    assert (run.left_designed_set == 0) == (traffic == "uniform")
    w, samples = draw_samples(bank, 400, traffic=traffic)
    estimators = {"bank": Predictor(bank)}
    if criterion == "guaranteed":
        spec = parse_spec(bank.spec)
        zero_covariance = replace(spec.stochastic, initial_covariance=np.zeros((2, 2)))
        estimators["kalman"] = TimestampedKalmanFilter.from_spec(
            replace(spec, stochastic=zero_covariance)
        )
    else:
        assert run.errors["kalman"] == run.errors["bank"]
    for name, estimator in estimators.items():
        errors = simulate_true_errors(bank, estimator, w, samples)
        rms = np.sqrt(np.mean(errors**2, axis=0))
        assert list(run.errors[name].states.values()) == pytest.approx(rms, rel=1e-6)


@pytest.mark.parametrize("frequency", ["0", "1/2", "2/7"])
@pytest.mark.parametrize(
    "cycle", [StampCycle(1, {0: (1,), 1: (1,)}), StampCycle(13, {0: (4, 13), 1: (4, 5, 10)})]
)
def test_periodic_error_matches_replay(cycle, frequency):
    bank = design_cart("guaranteed")
    signals = PeriodicError(HorizonModel(bank), cycle).find_worst_signals(
        [Fraction(frequency)], iterations=9
    )
    worst = WorstCase(
        signals.rms,
        None,
        None,
        *np.split(signals.to_time_series(), [1], 1),
        stamps=cycle,
        bank=bank,
    )
    assert_signals_within_rms(bank, worst)
    assert replay_worst_case(bank, worst, settling_periods=600) == pytest.approx(
        signals.rms, rel=1e-6
    )


@pytest.mark.parametrize("name", ["drone", "lab-analyser"])
def test_worst_rms_is_reproducible_and_tight(design_bank, name):
    bank = design_bank(name)
    worst = worst_case(bank, tries=4)
    assert_signals_within_rms(bank, worst)
    assert replay_worst_case(bank, worst, settling_periods=4000) == pytest.approx(
        worst.rms, rel=1e-3
    )
    assert 0.8 * bank.rms < worst.rms <= bank.rms


@pytest.mark.parametrize("name", ["cart", "drone"])
def test_worst_std_is_reproducible_and_tight(design_bank, name):
    bank = design_cart("variance") if name == "cart" else design_bank(name, criterion="variance")
    worst = worst_case(bank, tries=10)
    cycle = worst.std_stamps
    predictor = Predictor(bank, strict=True)
    zero_noises = np.zeros((1, len(bank.model.sensors)))
    for t in range(1, 10 * cycle.periods + 1):
        predictor.step(list_arrivals(bank, cycle, zero_noises, t))
    assert np.linalg.norm(predictor.std) == pytest.approx(worst.std, rel=1e-3)
    assert worst.rms is None
    assert 0.9 * bank.std < worst.std <= bank.std


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_command_reports_timestamp_cycle(run_cli, criterion):
    bank = design_cart(criterion)
    bank.save("cart.h5")
    flags = ["simulate", "cart.h5", "--periods", 300, "--tries", 3, "--loss", 0.6]
    text = run_cli(*flags).stdout
    assert "index" not in text and "% of the bound" in text and "gps delay 9, timestamp" in text
    assert "bound does not apply" in " ".join(text.split())
    worst = json.loads(run_cli(*flags, "--json").stdout)["worst_case"]
    assert worst["rms" if bank.has_rms else "std"] <= bank.objective
    assert [packet["sensors"] for packet in worst["stamps"]["packets"]] == [["gps"], ["wheel"]]


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
def test_worst_case_frame_lists_arrivals(criterion):
    bank = design_cart(criterion)
    worst = worst_case(bank, tries=2)
    frame = worst.to_frame()
    noises = worst.noises if bank.has_rms else np.zeros((1, 3))
    for period, row in frame.iterrows():
        t = period + 10 * len(frame)
        expected = list_arrivals(bank, worst.stamps or worst.std_stamps, noises, t)
        assert row["delay"].dropna().to_dict() == {name: delay for name, _, delay in expected}
        if bank.has_rms:
            assert row["noise"].dropna().to_dict() == {name: v for name, v, _ in expected}
    assert len(worst.plot().axes) == (3 if bank.has_rms else 1)


def test_describe_stamp_cycle_merges_ranges():
    cycle = StampCycle(20, {0: (3,), 1: (1, 2, 5, 8, 11, 20)})
    assert describe_stamp_cycle(design_cart("guaranteed"), cycle) == [
        "a cycle of 20 periods",
        "gps delay 9, timestamp 3",
        "wheel delay 4, timestamps 1; 2 to 11 every 3; 20",
    ]
