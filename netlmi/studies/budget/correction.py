"""A Gaussian process for the difference between the surrogate and the verified designs."""

import numpy as np

from netlmi.core.arrays import Floats, Ints

# All standard deviations are of log bounds.
_DESIGN_STD = 0.002  # the variation between similar designs, from the choice of knots
_OFFSET_STD = 10.0
_LOCAL_STDS = (0.02, 0.05, 0.12, 0.3)  # the candidates for the error that depends on the rates
_CORRELATION_LENGTH = 1.5  # of that error, in log rates
_LONG_INTERVAL_FACTOR = 4  # a much longer interval than those designed is like a removed packet


class Correction:
    """Predicts a log bound from the surrogate's estimate, given the allocations designed so far."""

    def __init__(
        self, designed: Ints, estimates: Floats, bounds: Floats, *, minimises_std: bool
    ) -> None:
        """Fit the `bounds` of the rows of `designed`, whose log bounds have these `estimates`."""
        self._designed = designed
        self._log_bounds = np.log(bounds + np.finfo(float).tiny)
        # An H∞ bound grows like a power of the surrogate: from 1 up to 2, for an integrator.
        self._slope, self._slope_std = (1.0, 0.15) if minimises_std else (1.5, 0.5)
        is_known = np.isfinite(self._log_bounds) & np.isfinite(estimates)
        self._origin = estimates[is_known][-1:].sum()
        self._known = self._compute_features(designed[is_known], estimates[is_known])
        residuals = self._log_bounds[is_known] - self._slope * self._known[:, 0]
        self._offset = residuals[-1:].sum()
        self._residuals = residuals - self._offset
        self._local_std = min(_LOCAL_STDS[0 if minimises_std else 1 :], key=self._compute_deviance)

    def predict(self, intervals: Ints, estimates: Floats, optimism: float) -> Floats:
        """Return the log bound of each row of `intervals`, less `optimism` standard deviations.

        It is exact for a designed allocation, and no lower for the same packets at lower rates.
        """
        is_finite = np.isfinite(estimates)
        features = self._compute_features(intervals, np.where(is_finite, estimates, 0))
        cross = self._compute_kernel(features, self._local_std)
        weights = np.linalg.solve(self._compute_covariance(self._local_std), cross)
        variances = _OFFSET_STD**2 + (self._slope_std * features[:, 0]) ** 2 + self._local_std**2
        stds = np.sqrt(np.abs(variances - (weights * cross).sum(axis=0)))
        means = self._offset + self._slope * features[:, 0] + self._residuals @ weights
        predictions = np.where(is_finite, means - optimism * stds, np.inf)
        for row, log_bound in zip(self._designed, self._log_bounds, strict=True):
            is_slower = np.where(row > 0, intervals >= row, intervals == 0).all(axis=1)
            predictions[is_slower] = predictions[is_slower].clip(min=log_bound)
        for row, log_bound in zip(self._designed, self._log_bounds, strict=True):
            predictions[(intervals == row).all(axis=1)] = log_bound
        return predictions

    def _compute_features(self, intervals: Ints, estimates: Floats) -> Floats:
        long_interval = _LONG_INTERVAL_FACTOR * np.median(self._designed.max(axis=1))
        log_rates = np.log1p((intervals > 0) * long_interval / intervals.clip(min=1))
        return np.column_stack([estimates - self._origin, log_rates / _CORRELATION_LENGTH])

    def _compute_kernel(self, features: Floats, local_std: float) -> Floats:
        """Return the covariance of each known design with each row of `features`."""
        known = self._known
        distances = (known**2).sum(axis=1)[:, None] + (features**2).sum(axis=1)
        distances -= 2 * known @ features.T
        trend = _OFFSET_STD**2 + self._slope_std**2 * np.outer(known[:, 0], features[:, 0])
        return np.asarray(trend + local_std**2 * np.exp(-distances / 2))

    def _compute_covariance(self, local_std: float) -> Floats:
        noise = _DESIGN_STD**2 * np.eye(len(self._known))
        return self._compute_kernel(self._known, local_std) + noise

    def _compute_deviance(self, local_std: float) -> float:
        """Return −2 times the log likelihood of `local_std`, up to a constant."""
        covariance = self._compute_covariance(local_std)
        misfit = self._residuals @ np.linalg.solve(covariance, self._residuals)
        return float(misfit + np.linalg.slogdet(covariance).logabsdet)
