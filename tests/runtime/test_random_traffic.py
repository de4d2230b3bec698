"""Both runtimes on random traffic, compared with the reference and a simulated plant."""

from collections import Counter
from itertools import islice
from random import Random

import numpy as np
import pytest

from netlmi import Bank
from netlmi.runtime import Predictor
from netlmi.simulation.stress import generate_packets
from tests.runtime.banks import BANK_CASES, build_case_bank
from tests.runtime.reference import ReferencePredictor

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")

SAMPLE_OUTCOMES = (
    "applied",
    "pending",
    "superseded",
    "too_old",
    "future",
    "not_finite",
    "rejected",
)


@pytest.mark.parametrize("name", BANK_CASES)
def test_runtimes_match_reference_on_faulty_traffic(name, create_c_predictor):
    bank, rng, total_counts = build_case_bank(name), np.random.default_rng(0), Counter()
    python_predictor, c_predictor = Predictor(bank), create_c_predictor(bank)
    for seed, fault_rate in enumerate([0.05, 0.2, 0.4, 0.6, 0.3]):
        python_predictor.reset()
        c_predictor.reset()
        reference, packets = ReferencePredictor(bank), []
        for new_packets in islice(generate_packets(bank, Random(seed), fault_rate), 150):
            packets = new_packets + [
                (sensor, value, delay + 1)
                for sensor, value, delay in packets
                if rng.random() < fault_rate
            ]
            packets += new_packets[: rng.random() < fault_rate]
            u = rng.normal(size=len(bank.model.inputs))
            y = python_predictor.step(packets, u)
            for predictor in (c_predictor, reference):
                assert np.abs(predictor.step(packets, u) - y).max() <= 1e-10 * max(
                    1, np.abs(y).max()
                )
                assert predictor.certified == python_predictor.certified
                assert Counter(predictor.counters) == Counter(python_predictor.counters)
            assert c_predictor.sensor_counters == python_predictor.sensor_counters
            assert python_predictor.counters["received"] == sum(
                python_predictor.counters[outcome] for outcome in SAMPLE_OUTCOMES
            )
        total_counts.update(python_predictor.counters)
    # A single undelayed sensor that is due in every period is never held or out of order.
    unexercised_counters = {"overflows", "pending", "rejected", "invalid"} | {
        *["held", "out_of_order"] * (name == "scalar")
    }
    assert all(count for key, count in total_counts.items() if key not in unexercised_counters)


@pytest.mark.parametrize("name", BANK_CASES)
def test_designed_traffic_is_applied_immediately_and_certified(name, create_predictor):
    predictor = create_predictor(name)
    for packets in islice(generate_packets(build_case_bank(name), Random(0), 0), 300):
        predictor.step(packets)
        assert predictor.counters["applied"] == predictor.counters["received"]
    assert predictor.certified


@pytest.mark.parametrize("name", ["driven", "driven_line", "limited", "limited_line"])
def test_known_inputs_cause_no_error_on_faulty_traffic(name, create_predictor):
    """The plant is simulated from the spec's own matrices, not from the bank's."""
    spec_dict, bank, rng = BANK_CASES[name][0], build_case_bank(name), np.random.default_rng(1)
    A, B = np.array(spec_dict["plant"]["A"]), np.array(spec_dict["plant"]["B"])
    predictor, x = create_predictor(name), [np.zeros(3)] * 10
    for packets in islice(generate_packets(bank, Random(2), 0.3), 200):
        u = rng.normal(size=2)
        x.append(A @ x[-1] + B[:, :2] @ u)
        exact_packets = [
            (sensor, spec_dict["sensors"][sensor]["C"] @ x[-1 - max(delay, 0)], delay)
            for sensor, _, delay in packets
        ]
        np.testing.assert_allclose(predictor.step(exact_packets, u), x[-1], rtol=0, atol=1e-12)
    assert predictor.counters["updates"] > 30
    np.testing.assert_allclose(predictor.state, [*x[-1], 0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["driven", "limited_line"])
def test_run_after_reset_is_identical(name, create_predictor):
    predictor = create_predictor(name, initial=[1, 2, 3, 4])
    traffic = list(islice(generate_packets(build_case_bank(name), Random(3), 0.5), 100))

    def run_traffic():
        outputs = [predictor.step(packets, [t, 1]).tolist() for t, packets in enumerate(traffic)]
        return outputs, predictor.counters, predictor.certified

    expected = run_traffic()
    predictor.reset()
    assert predictor.certified and not any(predictor.counters.values())
    assert predictor.state.tolist() == [1, 2, 3, 4]
    assert run_traffic() == expected


def test_known_inputs_cause_only_rounding_error_on_unstable_plant(project_root, create_predictor):
    """The plant is unstable, so a wrong input term would grow. Feedback keeps its state small."""
    bank, rng = Bank.load(project_root / "gainbanks" / "example2.h5"), np.random.default_rng(0)
    A, B = np.array([[0.7, 0, 0.5], [0, 1.1, 0.8], [0, 0, 1.5]]), np.array([[1, 0], [0, 1], [1, 1]])
    C = {"y1": np.array([1, 0, 2]), "y2": np.array([0, 2, 0])}
    predictor, x = create_predictor(bank), [np.zeros(3)] * 4
    for packets in islice(generate_packets(bank, Random(0), 0), 1000):
        u = rng.normal(size=2) - np.linalg.solve(B[1:], A[1:] @ x[-1])
        x.append(A @ x[-1] + B @ u)
        # Two samples with the same timestamp must differ, or the second is a duplicate.
        predictor.step(
            [
                (sensor, C[sensor] @ x[-1 - delay] + 1e-13 * delay, delay)
                for sensor, _, delay in packets
            ],
            u,
        )
        assert np.abs(predictor.state - x[-1]).max() < 1e-10
    assert predictor.certified
