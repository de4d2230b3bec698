from dataclasses import replace

import numpy as np
import pytest

from netlmi import load_spec
from netlmi.filters.catalog import ESTIMATORS
from netlmi.filters.montecarlo import simulate_filter
from netlmi.spec.data import Stochastic

UNIFORM_DELAYS = Stochastic(delay_probabilities=(0.5, 0.5))
CASES = [
    *((spec_name, "khan-flagged", None) for spec_name in ESTIMATORS),
    ("random-delay", "sun-random-delay", None),
    ("kalman", "example1", None),  # a noise-free sensor and an estimated input
    ("kalman", "dc-motor", None),  # singular
    ("kalman", "tracker", Stochastic(loss_probability=0.3)),
    # The batch reactor is unstable: without feedback, it would overflow in these runs.
    ("kalman", "batch-reactor", Stochastic(loss_probability=0.5)),
    ("unordered", "batch-reactor", UNIFORM_DELAYS),
    ("flagged", "batch-reactor", replace(UNIFORM_DELAYS, loss_probability=0.2)),
    ("random-delay", "batch-reactor", Stochastic(delay_probabilities=(0, 0, 1))),
    ("random-delay-fixed", "batch-reactor", Stochastic(delay_probabilities=(0, 0, 1))),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator, spec_name, channel", CASES)
@pytest.mark.slow
def test_simulated_variance_matches_filter_covariance(
    get_config_path, estimator, spec_name, channel
):
    spec = load_spec(get_config_path(spec_name))
    spec = replace(spec, stochastic=channel or spec.stochastic)
    # In this case, rare long outages dominate the error.
    needs_long_run = (estimator, spec_name) == ("kalman", "batch-reactor")
    result = simulate_filter(spec, estimator, 12_000 if needs_long_run else 4000)
    expected, simulated = result.covariance.diagonal(), result.error_covariance.diagonal()
    assert (np.abs(simulated - expected) < 4 * result.standard_error).all()
    assert (result.standard_error < 0.1 * expected).all()


def test_simulation_result_has_summary_frame_and_plot(get_config_path):
    result = simulate_filter(
        load_spec(get_config_path("sun-random-delay")), "random-delay-fixed", 100
    )
    assert repr(result).startswith("random-delay-fixed, 100 periods, seed 0;")
    assert "[[0.2816], [0.3259]]" in result._repr_html_()
    frame = result.to_frame()
    assert frame.loc["x2", "expected_variance"] == pytest.approx(0.4222, abs=1e-4)
    assert frame["simulated_variance"].tolist() == result.error_covariance.diagonal().tolist()
    heights = [bar.get_height() for bar in result.plot().axes[0].patches]
    assert heights == [*frame["expected_variance"], *frame["simulated_variance"]]
