"""The innovation gate: outlier rejection, forced acceptance and sensor redundancy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi.export import export_c
from netlmi.runtime import Predictor
from tests.runtime.designs import (
    design_runtime_case,
    design_two_probes,
    parametrize_online,
    read_csv_rows,
    step_both_probes,
)
from tests.runtime.plants import (
    NOISE_RMS,
    design_cart,
    design_variance_cart,
    generate_cart_traffic,
    simulate_positions,
)
from tests.runtime.simulation import PlantSimulator, generate_arrivals

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


@pytest.mark.parametrize("options", [{}, {"initial_error": 0.05}], ids=str)
@parametrize_online
def test_gate_recovers_from_counter_reset(create_predictor, online, options):
    """Without `initial_error`, the `starting` fault lasts beyond the end of this log."""
    bank, rows = (
        design_runtime_case("counter-reset", criterion="variance"),
        read_csv_rows("counter-reset"),
    )
    true_positions = [position for _, position in read_csv_rows("counter-reset-truth")][1:]
    reset_time = next(t for t in range(1, len(rows)) if rows[t][1] < rows[t - 1][1] - 1)
    predictor, errors = create_predictor(bank, online=online, gate=5, **options), []
    for t, (_, odo, gps) in enumerate(rows):
        packets = [("odo", odo, 0)] + [("gps", gps, 0)] * (gps is not None)
        errors.append(predictor.step(packets)[0] - true_positions[t])
        assert t < reset_time + 300 or predictor.faults == [("starting", None)] * (not options)
    assert np.abs(errors[reset_time:]).max() < 1
    assert predictor.sensor_counters["gps"]["rejected"] == 0


@parametrize_online
def test_rejected_outlier_is_equivalent_to_lost_sample(create_predictor, online):
    rng, bank = np.random.default_rng(2), design_variance_cart()
    gated, reference = (
        create_predictor(bank, online=online, gate=5),
        create_predictor(bank, online=online),
    )
    for t, packets in enumerate(generate_cart_traffic(rng, simulate_positions(rng, 200), gaps=[1])):
        outlier = [("pos", 1e3 * (-1) ** t, 1)] if t % 50 == 49 else None
        y = reference.step([] if outlier else packets)
        assert_allclose(gated.step(outlier or packets), y, rtol=0, atol=1e-12)
    assert gated.counters["rejected"] == 4 and gated.certified


def test_rejected_samples_do_not_satisfy_deadline(create_predictor):
    predictor = create_predictor(design_variance_cart(), gate=5)
    for t in range(1, 4):
        predictor.step([("pos", 1e3, 0)])
        assert predictor.certified == (t < 3)


def test_gate_of_stored_gains_is_suspended_after_deadline(create_predictor):
    predictor = create_predictor(design_variance_cart(), gate=5)
    for t in range(1, 5):
        y = predictor.step([("pos", 1e3, 0)] * (t == 4))
    assert y[0] > 100 and not predictor.counters["rejected"]


@pytest.mark.parametrize("jump", [10.0, 1e4])
def test_kalman_gate_accepts_jump_within_20_samples(create_predictor, jump):
    predictor = create_predictor(design_variance_cart(), online=True, gate=4)
    for t in range(-50, 20):
        y = predictor.step([("pos", jump * (t >= 0), 0)])
    assert 0 < predictor.counters["rejected"] <= 10 and abs(y[0] - jump) < NOISE_RMS


def test_marginal_inliers_do_not_prevent_forced_acceptance(create_predictor):
    predictor = create_predictor(design_variance_cart({"noise_rms": 50}), online=True, gate=5)
    for t in range(-300, 20):
        y = predictor.step([("pos", (t >= 0) * (225 if t % 4 == 0 else 350), 0)])
    assert predictor.counters["rejected"] == 10 and abs(y[0] - 320) < 50


def design_two_state_bank(A, **rows):
    """Design a variance bank for the plant `A`, with one sensor for each of `rows`."""
    return design_variance_cart(
        plant={"A": A, "disturbance_rms": 0.02},
        outputs={"C": next(iter(rows.values()))},
        sensors={name: {"C": C, "noise_rms": 0.1, "delays": "0..1"} for name, C in rows.items()},
        network={"gaps": 1, "patterns": "all"},
    )


def test_forced_acceptance_keeps_gate_of_unrelated_sensor(create_predictor):
    bank = design_two_state_bank([[1, 0], [0, 1]], level=[1, 0], valve=[0, 1])
    predictor, reference = (create_predictor(bank, online=True, gate=5) for _ in range(2))
    for t in range(30):
        level_packets = [("level", 30.0 * (t == 11), 1)]
        (
            predictor.step([*level_packets, ("valve", 50.0, 1)]),
            reference.step([*level_packets, ("valve", 0.0, 1)]),
        )
        assert predictor.std == pytest.approx(reference.std)
    assert predictor.state == pytest.approx([0, 50], abs=0.01)


@pytest.mark.parametrize(
    ("A", "C"),
    [([[1, 0.1], [0, 1]], [0, 1]), ([[1, 0], [0, 1]], [1, -1])],
    ids=["speed", "difference"],
)
def test_forced_acceptance_keeps_unobservable_covariance_bounded(create_predictor, A, C):
    predictor = create_predictor(design_two_state_bank(A, odo=C), online=True, gate=5)
    for t in range(40 * 30):
        y = predictor.step([("odo", 5.0 * (t // 30 % 2), 0)])
    assert y == pytest.approx([5], abs=0.01) and predictor.counters["rejected"] == 39 * 10
    assert np.trace(predictor.covariance) < 1e3


@pytest.mark.parametrize("jump", [10.0, 1e4])
def test_gate_of_stored_gains_accepts_jump_after_five_outliers(create_predictor, jump):
    predictor = create_predictor(design_variance_cart(gaps="1..8"), gate=4)
    for t in range(60):
        y = predictor.step([("pos", jump, 0)])
        assert y == pytest.approx([jump * (t >= 5)])
        assert t > 5 or ("refused", "pos") in predictor.faults
    assert predictor.certified and predictor.counters["rejected"] == 5


def test_resets_do_not_cause_permanent_rejection(vehicle_bank, create_predictor):
    """The caller resets whenever `certified` is false, including throughout a long outage."""
    for seed in range(3):
        predictor = create_predictor(vehicle_bank, gate=5)
        traffic = generate_arrivals(vehicle_bank, 1000, seed, outage=(100, 200))
        steps = PlantSimulator(vehicle_bank).run_white_noise(
            predictor, traffic, seed, initial_state=[0, 0, 0, 0]
        )
        for _, error in steps:  # noqa: B007
            if not predictor.certified:
                predictor.reset(predictor.state)
        assert np.abs(error).max() < 0.5 and predictor.healthy


@parametrize_online
def test_gate_rejects_while_redundant_sensor_confirms_estimate(create_predictor, online):
    rng, predictor = (
        np.random.default_rng(0),
        create_predictor(design_two_probes(), online=online, gate=5),
    )
    for t in range(250):
        y = step_both_probes(predictor, rng, a=85.0 if 100 <= t < 160 else 14.0)
        assert abs(y - 14) < 0.2
        assert t < 100 or predictor.faults == [("refused", "a")] * (t < 160)
    assert predictor.sensor_counters["b"]["rejected"] == 0


@parametrize_online
def test_gate_accepts_jump_of_all_sensors(create_predictor, online):
    rng, predictor = (
        np.random.default_rng(0),
        create_predictor(design_two_probes(), online=online, gate=5),
    )
    for t in range(400):
        level = 14.0 if t < 100 else 85.0
        y = step_both_probes(predictor, rng, level, level)
        assert t < 100 or not predictor.healthy or abs(y - 85) < 0.2
    assert abs(y - 85) < 0.2 and predictor.healthy


def test_silent_redundant_sensor_does_not_prevent_forced_acceptance(create_predictor):
    rng, predictor = (
        np.random.default_rng(0),
        create_predictor(design_two_probes(), online=True, gate=5),
    )
    for _ in range(100):
        step_both_probes(predictor, rng)
    for _ in range(30):
        y = predictor.step([("a", 85 + rng.normal(0, 0.1), 0)])
    assert abs(y[0] - 85) < 0.2


def test_position_sensor_confirms_speed_but_not_conversely(vehicle_bank):
    def compute_final_error(faulty_sensor, offset):
        predictor = Predictor(vehicle_bank, online=True, gate=5)
        steps = PlantSimulator(vehicle_bank).run_white_noise(
            predictor,
            generate_arrivals(vehicle_bank, 400),
            corrupt_reading=lambda t, name, value: (
                value + offset * (t > 200 and name == faulty_sensor)
            ),
        )
        return abs(list(steps)[-1][1][0])

    assert compute_final_error("odo_east", 30) < 1.5
    assert compute_final_error("gps_east", 30) == pytest.approx(30, abs=1)


@parametrize_online
def test_gate_rejects_whole_packet(create_predictor, online):
    pose = {"C": np.eye(2).tolist(), "axes": ["x", "y"], "noise_rms": 0.1, "delays": "0..1"}
    plant = {"A": np.eye(2).tolist(), "disturbance_rms": 0.3}
    bank = design_variance_cart(plant=plant, outputs={"C": [1, 1]}, sensors={"pose": pose})
    predictor = create_predictor(bank, online=online, gate=5)
    for _ in range(30):
        predictor.step([("pose_x", 0.0, 1), ("pose_y", 0.0, 1)])
    # Two packets are interleaved, and only the older packet has an outlier.
    predictor.step(
        [("pose_y", 1.0, 1), ("pose_x", 0.0, 0), ("pose_y", 0.0, 0), ("pose_x", 50.0, 1)]
    )
    assert predictor.state.tolist() == [0, 0] and predictor.counters["rejected"] == 2
    assert predictor.sensor_counters["pose_y"]["applied"] == 31


def test_gate_of_guaranteed_bank_accepts_bias_and_rejects_outliers(create_predictor):
    bank = design_cart()
    predictor = create_predictor(bank, gate=2, initial_error=1)
    steps = PlantSimulator(bank).run(
        predictor,
        generate_arrivals(bank, 300),
        [1, 1],
        lambda t: [1],
        lambda t, i: -1,
        corrupt_reading=lambda t, name, value: value + 1e3 * (290 <= t < 294),
    )
    rejected_counts = {t: predictor.counters["rejected"] for t, _ in steps}
    assert rejected_counts[289] == 0 < rejected_counts[294]


def test_header_documents_gate_rejections(tmp_path):
    header = export_c(design_variance_cart(), tmp_path, gate=5).files[0].read_text()
    assert "tails" in header and "'refused'" in header
