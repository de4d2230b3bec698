"""Correlated noise within a packet, from a full `R` or the key `correlation`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netlmi.core.covariance import find_covariance_defect
from netlmi.spec.data import Correlation, Matrix, Network, Sensor
from netlmi.spec.errors import (
    SpecLocation,
    ValidationError,
    format_list,
    format_suggestion,
    format_value,
)
from netlmi.spec.formula.scope import Scope
from netlmi.spec.values import scalars

type SensorsByEntry = dict[str, tuple[Sensor, ...]]


def parse_correlation(value: Any, scope: Scope) -> Correlation:
    """Parse `value` into pairs of a sensor name and a correlation coefficient."""
    if not isinstance(value, Mapping):
        raise ValidationError(
            "expected sensors and coefficients such as {x: 0.9}, but found "
            f"{format_value(value)}. For the axes of one sensor, give a full R."
        )
    return tuple(
        (
            scalars.parse_name(other),
            scalars.require_in_range(scalars.parse_number(coefficient, scope), -1, 1),
        )
        for other, coefficient in value.items()
    )


def extract_correlations(R: Matrix, names: Sequence[str]) -> list[Correlation | None]:
    """Return, for each axis of the covariance `R`, its correlations with the earlier `names`."""
    deviations = np.sqrt(np.diag(R))
    products = np.outer(deviations, deviations)
    coefficients = np.divide(R, products, out=np.zeros_like(R), where=products > 0).clip(-1, 1)
    return [
        tuple(
            (name, coefficient)
            for name, coefficient in zip(names[:i], row, strict=False)
            if coefficient
        )
        or None
        for i, row in enumerate(coefficients.tolist())
    ]


def normalise_correlations(
    entries: SensorsByEntry, network: Network, location: SpecLocation
) -> tuple[Sensor, ...]:
    """Validate the correlations in `entries`, and store each on the later sensor of its pair."""
    sensors = [sensor for axes in entries.values() for sensor in axes]
    if not any(sensor.correlation for sensor in sensors):
        return tuple(sensors)
    names = [sensor.name for sensor in sensors]
    locations = [location / key for key, axes in entries.items() for _ in axes]
    packet_index = {
        name: index for index, members in enumerate(network.packets) for name in members
    }
    matrix = np.eye(len(sensors))
    for i, sensor in enumerate(sensors):
        key_location = locations[i] / "correlation"
        others = [name for name in names if name != sensor.name]
        for other, coefficient in sensor.correlation or ():
            if other not in others:
                key_location.add_error(
                    f"{other!r} is not another sensor. {format_suggestion(other, others)}"
                )
            elif packet_index[other] != packet_index[sensor.name]:
                key_location.add_error(
                    f"{sensor.name} and {other} are in different packets, and only noises within a "
                    "packet may be correlated. List them together in network.packets."
                )
            elif matrix[i, names.index(other)] not in (0, coefficient):
                key_location.add_error(
                    f"the correlation with {other} is given twice, with two values."
                )
            else:
                j = names.index(other)
                matrix[i, j] = matrix[j, i] = coefficient
    for group in _find_correlated_groups(matrix):
        _check_group(
            [sensors[i] for i in group], matrix[np.ix_(group, group)], locations[group[-1]]
        )
    correlations = extract_correlations(matrix, names)
    return tuple(
        replace(sensor, correlation=correlation)
        for sensor, correlation in zip(sensors, correlations, strict=True)
    )


def _find_correlated_groups(matrix: Matrix) -> list[tuple[int, ...]]:
    """Find the connected components of the correlation `matrix` that have several sensors."""
    is_connected = matrix != 0
    for _ in range(len(matrix).bit_length()):
        is_connected = is_connected @ is_connected
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in is_connected if row.sum() > 1})


def _check_group(sensors: list[Sensor], matrix: Matrix, location: SpecLocation) -> None:
    names = format_list([sensor.name for sensor in sensors])
    if find_covariance_defect(matrix):
        location.add_error(f"the correlation matrix of {names} is not positive semidefinite.")
    # Decorrelation subtracts a fraction of each earlier reading from the later ones. A fraction of
    # a wrap period is not a multiple of that period, so only the last reading may wrap.
    if wrapped_names := [sensor.name for sensor in sensors[:-1] if sensor.angle or sensor.wrap]:
        location.add_error(
            f"the reading of {wrapped_names[0]} wraps around, so it must be the last of the "
            f"correlated readings ({names}). Put it last; of two that wrap, leave one uncorrelated."
        )
