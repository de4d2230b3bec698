"""Maximum likelihood estimates of RMS values, from a Kalman filter's innovations.

With innovations e of the variances s, the cost is the negative log-likelihood ½ Σ (log s + e²/s).
The unknowns are the logarithms of the values. Filters with perturbed values give the derivatives
de and ds, and from them the gradient and the Fisher information Σ (de de'/s + ds ds'/2s²). That
stands for the Hessian in a trust-region search, which is Fisher scoring.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import chdtri

from netlmi.core.arrays import Bools, Floats
from netlmi.diagnostics.innovations import (
    FilterProblem,
    Innovations,
    compute_peak_response,
    run_filters,
)
from netlmi.diagnostics.signals import wrap_differences
from netlmi.synthesis.settings import ProgressCallback

type ScaleGroup = tuple[int, ...]  # the indices of RMS values that one unknown scales together

_DIFFERENCE_STEP = 1e-3  # of a logarithm, for the derivatives
_SIGNIFICANCE = 0.01  # the significance level of the likelihood-ratio test
_MAX_TIED_DISTANCE = 6.0  # standard errors, beyond which that test is skipped
_COST_TOLERANCE = 0.05  # one standard error corresponds to 0.5
_TRIAL_SCALES = 10.0 ** np.arange(-5, 3)  # of the first guess of the disturbances
_VANISHING_RATIO = 1e-3
_OVERFLOW_COST = 1e100
_TINY = 1e-200  # prevents a division by an information of 0


class _Samples(NamedTuple):
    """Each sample's normalised innovation, and the derivatives de / √s and ds / s."""

    normalised: Floats
    de: Floats
    ds: Floats

    def compute_score(self, selection: Bools | slice) -> tuple[Floats, Floats]:
        """Return the gradient and the Fisher information of the samples in `selection`."""
        normalised = self.normalised[selection]
        de = self.de[:, selection]
        ds = self.ds[:, selection]
        return de @ normalised + ds @ (1 - normalised**2) / 2, de @ de.T + ds @ ds.T / 2


class _Expansion(NamedTuple):
    """The cost at one point, to second order in the logarithms."""

    cost: float
    gradient: Floats
    information: Floats
    samples: _Samples | None = None  # None after an overflow


class ScoringStep(NamedTuple):
    """The change of one logarithm that a subset of the samples implies, and its standard error."""

    change: float
    error: float


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """The estimate, and how well the log identifies each group's logarithm."""

    rms: Floats
    groups: Sequence[ScaleGroup]
    cost: float
    gradient: Floats
    information: Floats
    samples: _Samples | None

    def compute_scoring_steps(self, selection: Bools, free: Bools) -> list[ScoringStep]:
        """Return a step for each `free` group toward the optimum of the `selection` of samples."""
        assert self.samples is not None
        gradient, information = self.samples.compute_score(selection)
        covariance = np.linalg.inv(information[np.ix_(free, free)] + 1e-6 * np.eye(free.sum()))
        changes = -covariance @ gradient[free]
        errors = np.sqrt(np.abs(np.diag(covariance)))
        return list(map(ScoringStep, changes.tolist(), errors.tolist(), strict=True))

    @property
    def conditional_errors(self) -> Floats:
        """Each group's standard error if the others were known."""
        return 1 / self._information_roots

    @property
    def standard_errors(self) -> Floats:
        """Each group's standard error with the others free."""
        roots = self._information_roots
        scaled = self.information / np.outer(roots, roots) + 1e-10 * np.eye(len(roots))
        return np.sqrt(np.abs(np.diag(np.linalg.inv(scaled)))) / roots

    @property
    def _information_roots(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.information), _TINY))

    @property
    def is_decreasing(self) -> Bools:
        """A mask of the groups whose gradient still points to much smaller values."""
        curvatures = np.diag(self.information)
        return (curvatures > 1) & (self.gradient > curvatures / 4)

    def find_vanishing_values(self, guess: Floats) -> Bools:
        """Return a mask of the values that tend to 0 from `guess`, as they do for exact data."""
        vanishing = self.rms < _VANISHING_RATIO**2 * guess
        is_far_below = self.rms < _VANISHING_RATIO * guess
        for group, is_decreasing in zip(self.groups, self.is_decreasing, strict=True):
            if is_decreasing:
                vanishing[list(group)] = is_far_below[list(group)]
        return vanishing

    def compute_restart_values(self) -> Floats:
        """Return the values plus one standard error, so that none is too small for a new search."""
        rms = self.rms.copy()
        for group, error in zip(self.groups, self.conditional_errors, strict=True):
            rms[list(group)] *= np.sqrt(1 + 2 * min(error, 1e6))
        return rms


def compute_negative_log_likelihood(innovations: Innovations) -> Floats:
    """Return the cost of each filter's `innovations`, or _OVERFLOW_COST after an overflow."""
    e, s = innovations
    with np.errstate(all="ignore"):
        terms = (np.log(s) + e * e / s).reshape(len(e), -1) / 2
    finite_terms = np.isfinite(terms).sum(axis=1)
    costs = np.nan_to_num(terms, posinf=0, neginf=0).sum(axis=1)
    return np.where(finite_terms == finite_terms.max(), costs, _OVERFLOW_COST)


def compute_initial_guess(
    problem: FilterProblem, rms: Floats, groups: Sequence[ScaleGroup]
) -> Floats:
    """Return `rms` with a value of the right order of magnitude for each of `groups`.

    A noise is at most the change from one sample to the next. A disturbance is first given the
    size at which it would show beside the noise, and then the best of several powers of ten.
    """
    plant = problem.plant
    m = len(plant.C)
    changes, spacing = _measure_sample_changes(problem)
    horizon = min(spacing, 100) + len(plant.A)
    visibility = compute_peak_response(plant, plant.B, horizon) / changes[:, None]
    rms = rms.copy()
    is_scanned = np.zeros(len(rms), dtype=bool)
    for group in map(list, groups):
        if group[0] < m:
            rms[group] = changes[group]
            continue
        largest_effect = (visibility[:, np.subtract(group, m)] * rms[group]).max()
        if largest_effect:
            rms[group] /= largest_effect
            is_scanned[group] = True
    trials = rms * np.where(is_scanned, _TRIAL_SCALES[:, None], 1)
    return trials[compute_negative_log_likelihood(run_filters(problem, trials)).argmin()]


def maximise_likelihood(
    problem: FilterProblem,
    rms: Floats,
    groups: Sequence[ScaleGroup],
    *,
    iterations: int,
    progress: ProgressCallback,
) -> MaximumLikelihood:
    """Scale each of the `groups` of `rms` to minimise the cost of `problem`."""
    membership = np.array([np.isin(np.arange(len(rms)), group) for group in groups], dtype=float)
    perturbations = np.vstack([np.zeros(len(groups)), _DIFFERENCE_STEP * np.eye(len(groups))])

    @lru_cache(maxsize=4)
    def expand_at(point: tuple[float, ...]) -> _Expansion:
        progress(f"fitting the RMS values, round {expand_at.cache_info().misses}")
        return _expand_cost(problem, rms * np.exp((point + perturbations) @ membership))

    previous_cost = np.inf

    def stop_if_converged(intermediate_result: OptimizeResult) -> None:
        nonlocal previous_cost
        cost, gradient, information, _ = expand_at(tuple(intermediate_result.x))
        predicted_decrease = gradient**2 / np.maximum(2 * np.diag(information), _TINY)
        # A variance can only fall to 0, which lowers the cost by about half the gradient.
        limit = np.where(gradient > 0, gradient / 2, np.inf)
        predicted_decrease = np.minimum(predicted_decrease, limit)
        if previous_cost - cost < _COST_TOLERANCE and predicted_decrease.max() < _COST_TOLERANCE:
            raise StopIteration
        previous_cost = cost

    solution = minimize(
        lambda x: expand_at(tuple(x)).cost,
        np.zeros(len(groups)),
        jac=lambda x: expand_at(tuple(x)).gradient,
        hess=lambda x: expand_at(tuple(x)).information + 1e-6 * np.eye(len(groups)),
        method="trust-exact",
        callback=stop_if_converged,
        options={"initial_trust_radius": 2, "max_trust_radius": 4, "maxiter": iterations},
    )
    best = expand_at(tuple(solution.x))
    fitted = rms * np.exp(solution.x @ membership)
    return MaximumLikelihood(fitted, groups, *best)


def maximise_likelihood_with_ties(
    problem: FilterProblem,
    rms: Floats,
    *,
    separate: list[ScaleGroup],
    tied: list[ScaleGroup],
    iterations: int,
    progress: ProgressCallback,
) -> MaximumLikelihood:
    """Maximise the likelihood with one value for the `tied` groups, unless a test rejects that."""
    free = maximise_likelihood(
        problem, rms, [*separate, *tied], iterations=iterations, progress=progress
    )
    if len(tied) < 2:
        return free
    tied_indices = slice(len(separate), None)
    logarithms = np.log([free.rms[group[0]] for group in tied])
    mean = np.average(logarithms, weights=np.diag(free.information)[tied_indices] + _TINY)
    if (np.abs(logarithms - mean) > _MAX_TIED_DISTANCE * free.standard_errors[tied_indices]).any():
        return free
    joined = tuple(chain(*tied))
    start = free.rms.copy()
    start[list(joined)] = np.exp(mean)
    common = maximise_likelihood(
        problem, start, [*separate, joined], iterations=iterations, progress=progress
    )
    chi_squared = 2 * (common.cost - free.cost)
    return common if chi_squared < chdtri(len(tied) - 1, _SIGNIFICANCE) else free


def _expand_cost(problem: FilterProblem, rms: Floats) -> _Expansion:
    """Expand the cost at the first row of `rms`. Each other row perturbs one unknown."""
    present = np.isfinite(problem.segments.values)
    e, s = (array[:, present] for array in run_filters(problem, rms))
    with np.errstate(all="ignore"):
        normalised = e[0] / np.sqrt(s[0])
        de = (e[1:] - e[0]) / np.sqrt(s[0]) / _DIFFERENCE_STEP
        samples = _Samples(normalised, de, np.log(s[1:] / s[0]) / _DIFFERENCE_STEP)
        gradient, information = samples.compute_score(slice(None))
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        return _Expansion(_OVERFLOW_COST, np.zeros_like(gradient), np.zeros_like(information))
    cost = compute_negative_log_likelihood(Innovations(e[:1], s[:1]))[0]
    return _Expansion(float(cost), gradient, information, samples)


def _measure_sample_changes(problem: FilterProblem) -> tuple[Floats, int]:
    """Return each sensor's typical change between samples, and the largest spacing in periods."""
    values = problem.segments.values
    changes = problem.compute_reading_magnitudes()
    spacing = 1
    for i in range(len(changes)):
        segment, period = np.nonzero(np.isfinite(values[..., i]))
        same_segment = np.diff(segment) == 0
        differences = np.diff(values[segment, period, i])[same_segment]
        differences = wrap_differences(differences, problem.wrap_periods[i])
        if len(differences) > 1 and differences.std() > 0:
            changes[i] = differences.std()
            spacing = max(spacing, int(np.diff(period)[same_segment].mean()))
    return changes, spacing
