"""Discretisation of a scheduled plant, with disturbance channels that vary continuously.

`discretize_plant` chooses the channels of a covariance by pivoting, so they may swap between two
values of the scheduling variables. Such matrices cannot be interpolated.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from netlmi.bank.parts.model import RESIDUAL_SUFFIX
from netlmi.bank.parts.scheduling import compute_nominal_values
from netlmi.core.arrays import Floats
from netlmi.model.sampling import (
    DiscretePlant,
    apply_zero_order_hold,
    build_generator,
    compute_channel_mixing,
    discretize_plant,
    integrate_van_loan,
)
from netlmi.model.units import compute_balancing_units, compute_natural_units, rescale_matrix
from netlmi.spec.data import Plant, SchedulingVariable, Spec
from netlmi.spec.scheduled import SpecEvaluator


def list_probe_points(ranges: Sequence[tuple[float, float]]) -> list[tuple[float, ...]]:
    """Return the nominal point of `ranges`, followed by their corners."""
    return [compute_nominal_values(ranges), *product(*ranges)]


def get_design_ranges(variables: Sequence[SchedulingVariable]) -> list[tuple[float, float]]:
    """Return the design range of each of `variables`."""
    return [variable.design_range for variable in variables]


class ScheduledSampler:
    """Discretises the plant of a spec at any values, with the channels of its centre.

    Attributes
    ----------
    unit : ndarray or None
        The units that balance a continuous plant's matrix exponential over the whole range.
    """

    def __init__(self, spec: Spec, evaluator: SpecEvaluator) -> None:
        points = list_probe_points(get_design_ranges(spec.scheduling))
        points += list_probe_points([variable.range for variable in spec.scheduling])
        probes = [spec.plant, *(evaluator.evaluate(point).plant for point in points)]
        self.unit = None
        if spec.plant.continuous:
            magnitudes = np.abs([build_generator(plant) for plant in probes]).max(axis=0)
            self.unit = compute_balancing_units(magnitudes)
        self._centre = discretize_plant(spec.plant)
        if spec.plant.Qc is None:
            self._mixing = compute_channel_mixing(spec.plant)
        else:
            self._align_square_root(spec.plant, probes)

    def discretize(self, plant: Plant) -> DiscretePlant:
        """Discretise `plant`, which is the spec's at some values of the scheduling variables."""
        A, B, Bw = plant.A, plant.B, plant.Bw
        if plant.continuous:
            A, B, Bw = apply_zero_order_hold(plant, self.unit)
        if plant.Qc is not None:
            Bw = self._compute_square_root(plant)
        return self._centre._replace(A=A, B=B, Bw=Bw @ self._mixing)

    def _align_square_root(self, centre: Plant, probes: Sequence[Plant]) -> None:
        """Set the rotation that turns the covariance's square root into the centre's channels.

        If the covariance has a higher rank elsewhere than at the centre, channels are added.
        """
        assert centre.Qc is not None and centre.period is not None
        eigenvalues, eigenvectors = np.linalg.eigh(centre.Qc)
        self._density_factor = eigenvectors * np.sqrt(eigenvalues.clip(0) * centre.period)
        A = np.abs([plant.A for plant in probes]).max(axis=0) * centre.period
        G = np.abs([plant.Bw @ self._density_factor for plant in probes]).max(axis=0)
        self._noise_unit, _ = compute_natural_units(A, G, A[:0], np.zeros(0))
        is_reached = G.any(axis=1)
        for _ in range(len(A)):
            is_reached = is_reached | (A != 0) @ is_reached
        variances = np.max([np.diag(self._integrate_covariance(plant)) for plant in probes], axis=0)
        self._reached = np.flatnonzero(is_reached & (variances > 0))
        self._scale = np.sqrt(variances[self._reached])
        sampled = self._centre
        if not len(self._reached):
            self._mixing = np.zeros((0, len(sampled.rms)))
            return
        rms = np.where(sampled.rms > 0, sampled.rms, 1.0)
        names = sampled.names + tuple(
            f"w{j + 1}{RESIDUAL_SUFFIX}" for j in range(len(rms), len(self._reached))
        )
        factor = (sampled.Bw * sampled.rms)[self._reached] / self._scale[:, None]
        padding = (0, len(names) - len(rms))
        left, _, right = np.linalg.svd(np.pad(factor, ((0, 0), padding)), full_matrices=False)
        rms = np.pad(rms, padding, constant_values=1.0)
        self._mixing = left @ right / rms
        self._centre = sampled._replace(rms=rms, names=names)

    def _integrate_covariance(self, plant: Plant) -> Floats:
        assert plant.period is not None
        unit = self._noise_unit
        G = plant.Bw @ self._density_factor / unit[:, None]
        Q, _ = integrate_van_loan(rescale_matrix(plant.A * plant.period, unit), G)
        return Q * unit * unit[:, None]

    def _compute_square_root(self, plant: Plant) -> Floats:
        """Return a factor of the sampled covariance of `plant` that is continuous in `plant`."""
        Q = self._integrate_covariance(plant)[np.ix_(self._reached, self._reached)]
        eigenvalues, eigenvectors = np.linalg.eigh(Q / self._scale / self._scale[:, None])
        root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
        factor = np.zeros((len(plant.A), len(root)))
        factor[self._reached] = self._scale[:, None] * root
        return factor
