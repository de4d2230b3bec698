"""Readings that wrap around: angles and counters."""

import json
import math

import pytest
from numpy.testing import assert_allclose

from tests.runtime.designs import (
    GUARANTEED_ESTIMATORS,
    design_for_estimator,
    get_fault_kinds,
    parametrize_guaranteed_estimator,
    parametrize_online,
    read_runtime_case,
)
from tests.runtime.plants import design_cart, design_from_text
from tests.runtime.simulation import PlantSimulator

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


@pytest.mark.parametrize("options", [{}, {"initial_error": 1}, {"gate": 5}], ids=str)
@pytest.mark.parametrize(("outage_periods", "is_ambiguous"), [(50, False), (200, True)])
@parametrize_guaranteed_estimator
@pytest.mark.slow
def test_ambiguous_counter_wrap_is_fault(
    create_predictor, estimator, options, outage_periods, is_ambiguous
):
    bank, run_options = design_for_estimator("encoder", estimator)
    predictor = create_predictor(bank, **run_options, **options)
    traffic = [[("encoder", 0)] * (not 100 <= t < 100 + outage_periods) for t in range(1, 900)]
    steps = PlantSimulator(bank).run(
        predictor,
        traffic,
        [0, 0],
        lambda t: [100 <= t < 100 + outage_periods],
        lambda t, i: 0,
        corrupt_reading=lambda t, name, value: value % 4096,
    )
    for _, error in steps:
        assert not predictor.healthy or abs(error[0]) < 10 * bank.rms
        assert "initial_error" not in options or abs(error[0]) <= predictor.error_bound[0]
    assert predictor.faults == [("wrap", "encoder")] * is_ambiguous
    predictor.reset([0, 0], initial_error=options.get("initial_error"))
    assert "wrap" not in get_fault_kinds(predictor)


@parametrize_online
def test_absolute_sensor_clears_wrap_fault(create_predictor, online):
    spec_dict = read_runtime_case("encoder")
    spec_dict["network"].pop("packets")
    spec_dict["sensors"]["laser"] = {"C": [1, 0], "noise_rms": 2, "delays": 0}
    bank = design_from_text(json.dumps(spec_dict))
    predictor, kinds = create_predictor(bank, online=online, initial_error=1), set()

    def list_sensors(t):
        if 500 <= t < 520:
            return ["laser"]
        return [] if 100 <= t < 300 else ["encoder"]

    steps = PlantSimulator(bank).run(
        predictor,
        [[(name, 0) for name in list_sensors(t)] for t in range(1, 900)],
        [0, 0],
        lambda t: [100 <= t < 300],
        lambda t, i: 0,
        corrupt_reading=lambda t, name, value: value % 4096 if name == "encoder" else value,
    )
    for _, error in steps:
        kinds |= get_fault_kinds(predictor)
        assert abs(error[0]) <= predictor.error_bound[0]
    assert "wrap" in kinds and predictor.healthy and predictor.error_bound[0] < 10


@parametrize_guaranteed_estimator
def test_error_bound_holds_modulo_wrap_period(create_predictor, estimator):
    options, run_options = GUARANTEED_ESTIMATORS[estimator]
    spec = """
    plant: {continuous: true, period: 0.1, A: [[0, 1], [0, 0]], Bw: [0, 1], disturbance_rms: 0.5}
    outputs: {C: [1, 0]}
    sensors: {compass: {C: [1, 0], noise_rms: 0.01, delays: 0..1, max_silence: 2, angle: radians}}
    """
    bank = design_from_text(spec, **options)
    predictor = create_predictor(bank, initial_error=0.1, **run_options)
    steps = PlantSimulator(bank).run(
        predictor,
        [[("compass", 1)] * (not 50 <= t < 100) for t in range(1, 300)],
        [0, 0],
        lambda t: [50 <= t < 100],
        lambda t, i: 0,
        corrupt_reading=lambda t, name, value: math.remainder(value, math.tau),
    )
    for _, error in steps:
        assert abs(math.remainder(error[0], math.tau)) <= predictor.error_bound[0]
    assert abs(error[0]) > 6 and predictor.healthy and predictor.error_bound[0] < 0.2


@parametrize_online
@pytest.mark.parametrize(("unit", "wrap_period"), [("radians", 2 * math.pi), ("degrees", 360)])
def test_wrapped_angle_matches_unwrapped_reading(create_predictor, online, unit, wrap_period):
    predictor, reference = (
        create_predictor(design_cart({"angle": unit}), online=online),
        create_predictor(design_cart(), online=online),
    )
    for t in range(400):
        angle = wrap_period * (0.3 - t / 100)
        y = predictor.step([("pos", (angle + wrap_period / 2) % wrap_period - wrap_period / 2, 1)])
        assert_allclose(y, reference.step([("pos", angle, 1)]), atol=1e-9)


def test_wrapped_counter_matches_unwrapped_reading(create_predictor):
    predictor, reference = (
        create_predictor(design_cart({"wrap": 256})),
        create_predictor(design_cart()),
    )
    for t in range(300):
        assert predictor.step([("pos", 3.0 * t % 256, 0)]) == pytest.approx(
            reference.step([("pos", 3.0 * t, 0)])
        )
