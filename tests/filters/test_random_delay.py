import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError
from netlmi.filters import FixedGainFilter, RandomDelayFilter

SUN_PROBABILITIES = (0.5, 0.25, 0.25)
pytestmark = pytest.mark.filterwarnings("error")


def run_to_steady_state(estimator, periods=300):
    return [estimator.step(np.zeros(len(estimator.system.C))) for _ in range(periods)][-1].P


def get_upper_triangle(P):
    return P[np.triu_indices(len(P))]


@pytest.mark.parametrize(
    "mode, x, P, steady_P",
    [
        (
            "full",
            [0.590029, 0.974292],
            [0.400101, 0.400144, 0.440619],
            [0.385138, 0.382371, 0.420098],
        ),
        (
            "reduced",
            [0.562939, 0.941096],
            [0.402485, 0.403528, 0.445877],
            [0.386407, 0.383989, 0.422211],
        ),
    ],
)
def test_step_matches_reference_values(sun_plant, mode, x, P, steady_P):
    estimator = RandomDelayFilter(*sun_plant, delay_probabilities=SUN_PROBABILITIES, mode=mode)
    estimate = [estimator.step(y) for y in (4, 3, 3, 1.5)][-1]
    assert_allclose(estimate.x, x, 0, 1e-6)
    assert_allclose(get_upper_triangle(estimate.P), P, 0, 1e-6)
    assert_allclose(get_upper_triangle(run_to_steady_state(estimator, 296)), steady_P, 0, 1e-6)
    undelayed = RandomDelayFilter(*sun_plant, delay_probabilities=(1, 0, 0), mode=mode)
    assert_allclose(
        get_upper_triangle(run_to_steady_state(undelayed)), [0.170581, 0.155104, 0.163972], 0, 1e-6
    )


@pytest.mark.parametrize("mode, trace", [("full", 1.337233), ("reduced", 1.724787)])
def test_covariance_matches_reference_trace_for_long_delays(sun_plant, mode, trace):
    estimator = RandomDelayFilter(*sun_plant, (0.3, 0.1, 0.2, 0.15, 0.25), mode)
    assert np.trace(run_to_steady_state(estimator)) == pytest.approx(trace, abs=1e-6)


def test_covariance_matches_reference_for_scalar_plant(khan_plant):
    assert run_to_steady_state(RandomDelayFilter(*khan_plant, (0.5, 0.5))) == pytest.approx(
        0.302773, abs=1e-6
    )


def compute_moments(batch, p, periods):
    """Return the mean and covariance of (x[last], y[0], y[1], …) over all delay sequences."""
    first_moment, second_moment = 0, 0
    for delays in itertools.product(range(len(p)), repeat=periods):
        sample_times = [max(t - d, 0) for t, d in enumerate(delays)]
        mean = np.concatenate(
            [batch.mean[periods - 1], *(batch.C @ batch.mean[k] for k in sample_times)]
        )
        rows = np.vstack([batch.X[periods - 1], *(batch.Z[k] for k in sample_times)])
        probability = np.prod([p[d] for d in delays])
        first_moment += probability * mean
        second_moment += probability * (rows @ batch.covariance @ rows.T + np.outer(mean, mean))
    return first_moment, second_moment - np.outer(first_moment, first_moment)


@pytest.mark.parametrize("p", [(0.2, 0.5, 0.3), (0, 0.4, 0.6), (0, 0, 1), (0.5, 0, 0.5)])
@pytest.mark.parametrize("is_singular", [False, True])
def test_full_mode_equals_linear_mmse_estimate(make_batch, p, is_singular):
    batch = make_batch(1, periods=5, is_singular=is_singular)
    mean, covariance = compute_moments(batch, p, 5)
    y = [batch.z[max(t - batch.rng.choice(3, p=p), 0)] for t in range(5)]
    estimator = RandomDelayFilter(*batch.arguments, p, Bu=batch.Bu)
    actual = [estimator.step(y[t], batch.u[t]) for t in range(5)][-1]
    K = covariance[:3, 3:] @ np.linalg.pinv(covariance[3:, 3:], rcond=1e-11)
    assert_allclose(actual.x, mean[:3] + K @ (np.concatenate(y) - mean[3:]), atol=1e-8)
    assert_allclose(actual.P, covariance[:3, :3] - K @ covariance[3:, :3], atol=1e-8)


@pytest.mark.parametrize("p", [(0.2, 0.5, 0.3), (0, 0.4, 0.6)])
def test_reduced_mode_is_unbiased_with_exact_covariance(make_batch, p):
    batch = make_batch(2, periods=5)
    mean, covariance = compute_moments(batch, p, 5)

    def run_filter(y):
        estimator = RandomDelayFilter(*batch.arguments, p, "reduced", Bu=batch.Bu)
        return [
            estimator.step(reading, u) for reading, u in zip(y.reshape(5, 2), batch.u, strict=True)
        ][-1]

    nominal = run_filter(mean[3:])
    K = np.transpose(
        [run_filter(mean[3:] + basis_vector).x - nominal.x for basis_vector in np.eye(10)]
    )
    error = np.hstack([np.eye(3), -K])
    assert_allclose(nominal.x, mean[:3], atol=1e-9)
    assert_allclose(nominal.P, error @ covariance @ error.T, atol=1e-8)


def test_fixed_gain_covariance_matches_paper(sun_plant):
    estimator = FixedGainFilter(*sun_plant, delay_probabilities=SUN_PROBABILITIES)
    assert estimator.P.round(4).tolist() == [[0.3864, 0.3840], [0.3840, 0.4222]]
    assert_allclose(get_upper_triangle(estimator.P), [0.386407, 0.383989, 0.422211], 0, 1e-6)
    assert_allclose(estimator.step(4).x, [2, 2])
    assert_allclose(estimator.step(3).x, estimator.F @ [2, 2] + estimator.K @ [3])


@pytest.mark.parametrize(
    "p, radius",
    [
        (SUN_PROBABILITIES, 0.9),
        ((0.3, 0.1, 0.2, 0.15, 0.25), 0.8),
        ((0, 0.5, 0.5), 0.9),
        ((1,), 1.2),
        ((0, 0, 1), 0.9),
        ((0, 0, 0, 1), 1.1),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_reduced_mode_converges_to_fixed_gains(make_batch, p, radius, seed):
    batch = make_batch(seed, radius)
    fixed, reduced = (
        FixedGainFilter(*batch.arguments, p),
        RandomDelayFilter(*batch.arguments, p, "reduced"),
    )
    for y in batch.rng.normal(size=(400, 2)):
        actual, expected = fixed.step(y), reduced.step(y)
    assert_allclose(actual.P, expected.P, rtol=1e-7)
    assert_allclose(actual.x, expected.x, atol=1e-6)


def test_fixed_gain_is_unbiased_with_known_inputs(make_batch):
    batch, p = make_batch(0, periods=150), (0.3, 0.1, 0.2, 0.4)
    estimator = FixedGainFilter(*batch.arguments, p, Bu=batch.Bu)
    for t in range(batch.periods):
        x = estimator.step(
            sum(p[d] * batch.C @ batch.mean[max(t - d, 0)] for d in range(4)), batch.u[t]
        ).x
    assert_allclose(x, batch.mean[-1], atol=1e-8)


@pytest.mark.parametrize("p", [(0.5, 0.6), (1.5, -0.5), (), (np.nan, 1), [[0.25] * 2] * 2])
def test_constructor_rejects_invalid_probabilities(sun_plant, p):
    with pytest.raises(InputError, match="delay_probabilities"):
        RandomDelayFilter(*sun_plant, p)


@pytest.mark.parametrize("pole", [0, 1e-5])
def test_reduced_and_fixed_gain_reject_ill_conditioned_plant(sun_plant, pole):
    arguments = (np.diag([0.9, pole]), *sun_plant[1:], SUN_PROBABILITIES)
    with pytest.raises(InputError, match="full filter"):
        RandomDelayFilter(*arguments, "reduced")
    with pytest.raises(InputError, match="full filter"):
        FixedGainFilter(*arguments)


def test_unstable_plant_warns_and_raises_on_overflow():
    with pytest.warns(RuntimeWarning, match="not stable"):
        estimator = RandomDelayFilter(3, 1, 1, 1, 0, 1, (0.5, 0.5))
    with pytest.raises(InputError, match="overflowed"):
        run_to_steady_state(estimator, 1000)
    with pytest.raises(InputError, match="stable plant"):
        FixedGainFilter(3, 1, 1, 1, 0, 1, (0.5, 0.5))
    with pytest.raises(InputError, match="does not converge"):
        FixedGainFilter(3, 0, 1, 1, 0, 1, (0, 1))


def test_constant_delay_supports_unstable_plant():
    P = run_to_steady_state(RandomDelayFilter(3, 1, 1, 1, 0, 1, (0, 1)), 1000)
    assert P.item() == pytest.approx((9 + np.sqrt(85)) / 2)  # the root of P = 9 P / (P + 1) + 1


def test_covariance_is_independent_of_integrator_offset():
    with pytest.warns(RuntimeWarning):
        at_origin, at_offset = (
            RandomDelayFilter(1, 1, 1, 1, m0, 1, SUN_PROBABILITIES) for m0 in (0, 1e9)
        )
    assert_allclose(
        run_to_steady_state(at_offset, 50), run_to_steady_state(at_origin, 50), rtol=1e-12
    )
