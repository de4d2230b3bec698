"""Correlated noises as a mixture of uncorrelated ones: R = L D L'.

This module does not use BLAS, so its results are bit-identical on every machine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.spec.data import Sensor

_MIN_RESIDUAL_VARIANCE = (
    1e-14  # A residual below this fraction of a noise's variance is rounding error.
)


class UncorrelatedNoises(NamedTuple):
    """The raw noises are `mixing`, which is unit lower triangular, times noises of this `rms`."""

    mixing: Floats
    rms: Floats


def build_correlation_matrix(sensors: Sequence[Sensor]) -> Floats:
    """Return the correlation matrix of the noises of `sensors`. A zero noise is uncorrelated."""
    index_by_name = {sensor.name: i for i, sensor in enumerate(sensors)}
    matrix = np.eye(len(sensors))
    for i, sensor in enumerate(sensors):
        for other_name, coefficient in sensor.correlation or ():
            j = index_by_name[other_name]
            if sensor.noise_rms and sensors[j].noise_rms:
                matrix[i, j] = matrix[j, i] = coefficient
    return matrix


def decorrelate_noises(sensors: Sequence[Sensor]) -> UncorrelatedNoises:
    """Decorrelate the noises of `sensors` in order, by an LDL' factorisation."""
    raw_rms = np.array([sensor.noise_rms for sensor in sensors], dtype=float)
    remainder = build_correlation_matrix(sensors)
    mixing = np.eye(len(sensors))
    rms = np.zeros(len(sensors))
    for j in range(len(sensors)):
        residual_variance = remainder[j, j]
        if residual_variance <= _MIN_RESIDUAL_VARIANCE or not raw_rms[j]:
            continue
        rms[j] = raw_rms[j] * np.sqrt(residual_variance)
        later = slice(j + 1, None)
        column = remainder[later, j] / residual_variance
        mixing[later, j] = column * raw_rms[later] / raw_rms[j]
        remainder[later, later] -= np.outer(column, remainder[later, j])
    return UncorrelatedNoises(mixing, rms)


def decorrelate_rows(mixing: Floats, rows: Floats) -> Floats:
    """Return L⁻¹ times `rows` by forward substitution, where L is `mixing`."""
    rows = rows.copy()
    for i, j in zip(*np.nonzero(np.tril(mixing, -1)), strict=True):
        rows[i] -= mixing[i, j] * rows[j]
    return rows
