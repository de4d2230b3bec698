from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from netlmi import InputError, load_spec
from netlmi.filters import UnorderedPacketFilter


@pytest.mark.parametrize(
    "max_delay, arrivals, x, P",
    [
        (
            1,
            [[1], [], [0.5, -0.2], [], [0.8]],
            [0.532623, 0.505992, 0.290590, 0.276060, 0.402360],
            [0.479361, 0.532623, 0.279853, 0.352568, 0.328629],
        ),
        (
            2,
            [[1], [], [-0.2], [0.5], [0.8, 0.3]],
            [0.532623, 0.505992, 0.480692, 0.456658, 0.346513],
            [0.479361, 0.532623, 0.580692, 0.624075, 0.253934],
        ),
    ],
)
def test_step_matches_reference_sequence(khan_plant, max_delay, arrivals, x, P):
    estimator = UnorderedPacketFilter(*khan_plant, max_delay=max_delay)
    actual = [estimator.step(packets) for packets in arrivals]
    assert_allclose(
        [(estimate.x[0], estimate.P[0, 0]) for estimate in actual], np.transpose([x, P]), 0, 1e-6
    )


def test_covariance_matches_theorem_1_not_theorem_2(khan_plant):
    A, C, Q, R, _, P0 = khan_plant
    estimator = UnorderedPacketFilter(*khan_plant)
    estimator.step([])
    estimator.step([0, 0])
    actual = estimator.step([]).P.item()  # the paper estimates the next state
    M = ((C + C * A) ** 2 * P0 + C * Q * C + 2 * R) / 4
    H = (A**2 * P0 * (C + C * A) + A * Q * C) / 2 / M
    open_loop = A**4 * P0 + A * Q * A + Q
    assert actual == pytest.approx(open_loop - H * M * H, abs=1e-12)
    assert actual == pytest.approx(0.403227, abs=1e-6)
    assert open_loop - H * (4 * M) * H == pytest.approx(-1.464014, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_estimate_equals_conditional_mean_given_sums(make_batch, seed):
    batch, max_delay = (
        make_batch(seed, [0.9, 1.3][seed % 2], 14, is_singular=seed > 5),
        1 + seed % 3,
    )
    estimator = UnorderedPacketFilter(*batch.arguments, max_delay=max_delay, Bu=batch.Bu)
    arrival_times = np.arange(batch.periods) + batch.rng.integers(max_delay + 1, size=batch.periods)
    sums, pending_indices = [], []
    for t in range(batch.periods):
        arrived_indices = list(batch.rng.permutation(np.flatnonzero(arrival_times == t)))
        pending_indices += arrived_indices
        if pending_indices and (arrival_times[: t + 1] > t).sum() in (0, max_delay):
            sums.append(sum(batch.Z[k] for k in pending_indices))
            pending_indices = []
        actual = estimator.step([batch.z[k] for k in arrived_indices], batch.u[t])
        x, P = batch.compute_posterior(t, sums)
        assert_allclose(actual.x, x, atol=1e-7)
        assert_allclose(actual.P, P, atol=1e-7)


def test_step_rejects_duplicates_and_losses_without_state_change(khan_plant):
    estimator = UnorderedPacketFilter(*khan_plant)
    estimator.step([1])
    with pytest.raises(InputError, match="duplicate"):
        estimator.step([1, 2])
    estimator.step([])
    with pytest.raises(InputError, match="lost"):
        estimator.step([])
    with pytest.raises(InputError, match="a list"):
        estimator.step(0.5)
    assert estimator.step([-0.2, 0.5]).x.item() == pytest.approx(0.290590, abs=1e-6)


@pytest.mark.parametrize("max_delay", [0, -1, 1.5, None])
def test_constructor_rejects_invalid_max_delay(khan_plant, max_delay):
    with pytest.raises(InputError, match="max_delay"):
        UnorderedPacketFilter(*khan_plant, max_delay=max_delay)


def test_from_spec_derives_max_delay_from_probabilities(get_config_path):
    spec = load_spec(get_config_path("sun-random-delay"))  # delays: 0..2
    stochastic = replace(spec.stochastic, delay_probabilities=(0.5, 0.5, 0))
    estimator = UnorderedPacketFilter.from_spec(replace(spec, stochastic=stochastic))
    estimator.step([])
    with pytest.raises(InputError, match="max_delay = 1"):
        estimator.step([])
