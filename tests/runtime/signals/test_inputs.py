"""The history of the known inputs: dead time, initial inputs, resets and saturation."""

import json
import math

import pytest

from tests.runtime.designs import (
    design_for_estimator,
    parametrize_guaranteed_estimator,
    read_csv_rows,
    read_runtime_case,
)
from tests.runtime.plants import design_from_text

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


@parametrize_guaranteed_estimator
def test_initial_inputs_fill_dead_time(create_predictor, estimator):
    bank, run_options = design_for_estimator("heater", estimator)
    predictor = create_predictor(bank, [80], initial_inputs=[80], initial_error=0, **run_options)
    for t in range(1, 200):
        y = predictor.step([("probe", 80.0, 0)] * (t % 10 == 0), [80])
        assert abs(y[0] - 80) < 1e-9 and predictor.healthy


@pytest.mark.parametrize("past_input", [0, 30, 80])
@pytest.mark.parametrize("options", [{}, {"initial_error": 0}], ids=str)
@parametrize_guaranteed_estimator
def test_error_bound_and_health_cover_unknown_past_input(
    create_predictor, estimator, options, past_input
):
    bank, run_options = design_for_estimator("heater", estimator)
    predictor, x, pole = (
        create_predictor(bank, [80], **run_options, **options),
        80.0,
        math.exp(-1 / 20),
    )
    for t in range(1, 400):
        x = pole * x + (1 - pole) * (past_input if t <= 60 else 80)
        error = abs(predictor.step([("probe", x, 0)] * (t % 10 == 0), [80])[0] - x)
        assert error < bank.rms or predictor.faults == [("starting", None)]
        assert not options or error <= predictor.error_bound[0]
    assert predictor.healthy


@parametrize_guaranteed_estimator
def test_error_bound_covers_unknown_past_input_in_delayed_sample(create_predictor, estimator):
    """The body is already in free fall before t = 0."""
    bank, run_options = design_for_estimator("late-camera", estimator)
    predictor = create_predictor(bank, [0, 0], initial_error=0, **run_options)
    for t in range(1, 60):
        y = predictor.step([("camera", 9.81 * ((t - 5) / 10) ** 2 / 2, 5)], [9.81])
        assert abs(y[0] - 9.81 * (t / 10) ** 2 / 2) <= predictor.error_bound[0]


@parametrize_guaranteed_estimator
def test_reset_keeps_input_history_for_late_samples(create_predictor, estimator):
    bank, run_options = design_for_estimator("late-camera", estimator)
    predictor = create_predictor(
        bank, [0, 0], initial_inputs=[9.81], initial_error=0.01, **run_options
    )
    for t in range(1, 80):
        y = predictor.step([("camera", 9.81 * ((t - 5) / 10) ** 2 / 2, 5)], [9.81])
        assert abs(y[0] - 9.81 * (t / 10) ** 2 / 2) < 1e-9
        if t == 40:
            predictor.reset(predictor.state)


@parametrize_guaranteed_estimator
def test_reset_to_other_state_keeps_input_history(create_predictor, estimator):
    bank, run_options = design_for_estimator("heater", estimator)
    predictor = create_predictor(bank, [0], initial_inputs=[80], **run_options)
    predictor.step([], [80])
    predictor.reset([80])
    assert max(abs(predictor.step([], [80])[0] - 80) for _ in range(100)) < 1e-9


@pytest.mark.parametrize("options", [{}, {"online": True}, {"online": True, "gate": 5}], ids=str)
def test_saturated_input_causes_input_fault(create_predictor, options):
    rows = read_csv_rows("clipped-input")
    limit = max(abs(row[1]) for row in rows)
    spec_dict = read_runtime_case("clipped-input")
    spec_dict["inputs"]["acc"]["valid"] = [-limit, limit]
    bank = design_from_text(json.dumps(spec_dict), criterion="variance")
    predictor, faults = create_predictor(bank, **options), set()
    truth_rows = read_csv_rows("clipped-input-truth")
    for (_, acc, _, _), (_, _, baro, gps), (_, height) in zip(
        rows, rows[1:], truth_rows[1:], strict=False
    ):
        packets = [("baro", baro, 0)] + [("gps", gps, 0)] * (gps is not None)
        error = predictor.step(packets, [acc])[0] - height
        faults |= set(predictor.faults)
        assert not predictor.healthy or abs(error) < 4 * bank.std
    assert faults == {("starting", None), ("input", "acc")} and predictor.healthy
