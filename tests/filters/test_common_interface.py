"""Behaviour common to all filters: validation, and the Kalman estimate when there is no delay."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

from netlmi import InputError, filters
from netlmi.filters import FlaggedFilter, RandomDelayFilter, UnorderedPacketFilter

BUILD_AND_STEP_BY_KIND = {
    "full": (
        lambda *arguments: RandomDelayFilter(*arguments, (1, 0, 0)),
        lambda estimator, y: estimator.step(y),
    ),
    "reduced": (
        lambda *arguments: RandomDelayFilter(*arguments, (1, 0, 0), "reduced"),
        lambda estimator, y: estimator.step(y),
    ),
    "unordered": (
        lambda *arguments: UnorderedPacketFilter(*arguments, 2),
        lambda estimator, y: estimator.step([y]),
    ),
    "flagged": (FlaggedFilter, lambda estimator, y: estimator.step("fresh", y)),
}
parametrize_filters = pytest.mark.parametrize(
    "build, step", BUILD_AND_STEP_BY_KIND.values(), ids=BUILD_AND_STEP_BY_KIND
)


@parametrize_filters
@pytest.mark.parametrize("radius", [0.9, 1.2])
def test_filter_matches_filterpy_without_delays(make_batch, build, step, radius):
    batch = make_batch(3, radius, periods=30)
    estimator, reference = build(*batch.arguments), KalmanFilter(dim_x=3, dim_z=2)
    reference.F, reference.H, reference.Q, reference.R, reference.x, reference.P = batch.arguments
    for z in batch.z:
        actual = step(estimator, z)
        reference.update(z)
        assert_allclose(actual.x, reference.x, atol=1e-9)
        assert_allclose(actual.P, reference.P, atol=1e-9)
        assert_array_equal(actual.P, actual.P.T)
        reference.predict()


@parametrize_filters
def test_filter_state_is_unaffected_by_reset_errors_and_result_mutation(sun_plant, build, step):
    reference, estimator = build(*sun_plant), build(*sun_plant)
    step(estimator, 7)
    estimator.reset()
    for y in (4, 3, 1):
        for invalid_reading in (None, np.nan, np.inf, [1, 2], "many", 1j):
            with pytest.raises(InputError):
                step(estimator, invalid_reading)
        actual, expected = step(estimator, y), step(reference, y)
        assert_array_equal(actual.x, expected.x)
        assert_array_equal(actual.P, expected.P)
        actual.x[:], actual.P[:] = 99, 99


@parametrize_filters
@pytest.mark.parametrize(
    "index, value, message",
    [
        (0, [[1, 0, 0], [0, 1, 0]], r"A must have the shape \(2, 2\), but has \(2, 3\)"),
        (0, [[1, 0], [0]], "A must be real numbers"),
        (0, [[np.nan, 0], [0, 1]], "A must be finite"),
        (1, [1, 1, 1], "C must have the shape"),
        (2, [[1, 0.5], [0, 1]], "Q .* symmetric"),
        (2, [[1e-20, 2e-20], [2e-20, 1e-20]], "Q .* semidefinite"),
        (2, [[0, 1e-12], [1e-12, 1]], "Q .* semidefinite"),
        (3, 0, "R must be positive definite"),
        (3, np.eye(2), "R must have the shape"),
        (4, [1, 2, 3], "m0 must have the shape"),
        (5, -np.eye(2), "P0 .* semidefinite"),
    ],
)
def test_constructor_error_names_invalid_matrix(sun_plant, build, step, index, value, message):
    with pytest.raises(InputError, match=message):
        build(*sun_plant[:index], value, *sun_plant[index + 1 :])


@pytest.mark.parametrize("name", [name for name in filters.__all__ if name.endswith("Filter")])
def test_from_spec_rejects_path(name):
    with pytest.raises(InputError, match="must be a Spec, not a str"):
        getattr(filters, name).from_spec("tracker.yaml")


def test_kalman_step_accepts_none_as_no_packets():
    estimator = filters.TimestampedKalmanFilter(0.5, 1, 1, 1, 8, 1, max_delay=1)
    with pytest.raises(InputError, match="packets must be a list"):
        estimator.step(5)
    assert [estimator.step(None).item(), estimator.step().item(), estimator.step([]).item()] == [
        4,
        2,
        1,
    ]
