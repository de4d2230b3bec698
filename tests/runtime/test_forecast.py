"""`Predictor.forecast`, compared with steps that have no samples."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError
from netlmi.runtime import Predictor
from tests.runtime.banks import build_case_bank
from tests.runtime.designs import design_every_feature, design_horizon_cart, parametrize_estimator
from tests.runtime.simulation import generate_arrivals

pytestmark = pytest.mark.filterwarnings("ignore::netlmi.errors.TrafficWarning")


@parametrize_estimator
def test_forecast_includes_inputs_in_dead_time(estimator):
    bank, run_options = design_every_feature(estimator)
    predictor, inputs = Predictor(bank, **run_options), np.random.default_rng(0).normal(size=(9, 2))
    for u in inputs[:5]:
        y = predictor.step(None, u)
    assert_allclose(predictor.forecast(0).y, y)
    expected = predictor.forecast(4, inputs[5:]).y
    assert_allclose([predictor.step(None, u) for u in inputs[5:]][-1], expected)


@pytest.mark.parametrize(
    ("create_bank", "run_options"),
    [
        (lambda: design_horizon_cart("guaranteed"), {"initial_error": 1}),
        (lambda: design_horizon_cart("variance"), {}),
        (lambda: build_case_bank("driven"), {"initial_error": 1}),
        (lambda: build_case_bank("driven_line"), {"online": True}),
    ],
)
def test_forecast_matches_steps_without_samples(create_bank, run_options):
    bank, rng = create_bank(), np.random.default_rng(0)
    predictor = Predictor(bank, **run_options)
    # The empty periods flush the pending samples.
    for period_arrivals in generate_arrivals(bank, 40) + [[]] * 7:
        predictor.step([(name, rng.normal(), delay) for name, delay in period_arrivals])
    inputs = rng.normal(size=(9, len(bank.model.inputs)))
    y, std = predictor.forecast(9, inputs)
    assert_allclose(predictor.forecast(0).std, predictor.std)
    for u in inputs:
        stepped_y = predictor.step(None, u)
    assert_allclose(y, stepped_y)
    assert_allclose(std, predictor.std)


def test_forecast_repeats_constant_input_and_rejects_invalid_arguments():
    predictor = Predictor(build_case_bank("driven"))
    assert (
        predictor.forecast(3, [1, 2]).y.tolist() == predictor.forecast(3, [[1, 2]] * 3).y.tolist()
    )
    assert predictor.forecast(3).std is None and not any(predictor.counters.values())
    for period_count, u in [(-1, None), (1.5, None), (3, [[1, 2]] * 2), (3, [1, math.nan])]:
        with pytest.raises(InputError):
            predictor.forecast(period_count, u)
