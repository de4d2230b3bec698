import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError
from netlmi.filters import FlaggedFilter


def test_step_matches_reference_sequence(khan_plant):
    estimator = FlaggedFilter(*khan_plant)
    readings = [
        ("fresh", 1),
        ("late", 1),
        ("late", 0.5),
        ("fresh", 0.8),
        ("missing",),
        ("late", 0.3),
    ]
    actual = [estimator.step(*reading) for reading in readings]
    x = [0.532623, 0.505992, 0.478576, 0.571925, 0.543329, 0.448067]
    P = [0.479361, 0.532623, 0.401980, 0.305630, 0.375831, 0.339270]
    assert_allclose(
        [(estimate.x[0], estimate.P[0, 0]) for estimate in actual], np.transpose([x, P]), 0, 1e-6
    )


@pytest.mark.parametrize(
    "flag, P", [("fresh", 0.228463), ("late", 0.306188), ("missing", 1.025641)]
)
def test_covariance_matches_reference_steady_state(khan_plant, flag, P):
    estimator = FlaggedFilter(*khan_plant)
    assert [estimator.step(flag, 0) for _ in range(300)][-1].P.item() == pytest.approx(P, abs=1e-6)


@pytest.mark.parametrize("other_flag, P", [("missing", 0.3470), ("late", 0.2909)])
def test_mean_covariance_matches_reference(khan_plant, other_flag, P):
    estimator = FlaggedFilter(*khan_plant)
    flags = np.random.default_rng(0).choice(["fresh", other_flag], 10_000)
    assert np.mean([estimator.step(flag, 0).P for flag in flags]) == pytest.approx(P, abs=0.005)


@pytest.mark.parametrize("seed", range(8))
def test_estimate_equals_conditional_mean(make_batch, seed):
    batch = make_batch(seed, radius=[0.9, 1.3][seed % 2], is_singular=seed > 3)
    estimator, received_times = FlaggedFilter(*batch.arguments, Bu=batch.Bu), set()
    for t, flag in enumerate(batch.rng.choice(["fresh", "late", "missing"], batch.periods)):
        sample_time = t - (flag == "late")
        if flag != "missing" and sample_time >= 0:
            received_times.add(sample_time)
        actual = estimator.step(flag, batch.z[sample_time], batch.u[t])
        x, P = batch.compute_posterior(t, [batch.Z[k] for k in received_times])
        assert_allclose(actual.x, x, atol=1e-8)
        assert_allclose(actual.P, P, atol=1e-8)


def test_step_ignores_value_of_missing_reading(khan_plant):
    assert FlaggedFilter(*khan_plant).step("missing", np.nan).x == 0


@pytest.mark.parametrize(
    "reading, message",
    [(("stale", 1), "flag"), ((2, 1), "flag"), (("late",), "missing"), (("fresh",), "missing")],
)
def test_step_rejects_invalid_reading(khan_plant, reading, message):
    with pytest.raises(InputError, match=message):
        FlaggedFilter(*khan_plant).step(*reading)


@pytest.mark.filterwarnings("error")
def test_step_raises_on_overflow():
    estimator = FlaggedFilter(1e10, 1, 1, 1, 0, 1)
    with pytest.raises(InputError, match="overflowed"):
        for _ in range(20):
            estimator.step("missing")
