"""Parse the section `stochastic`: the initial state and the channel's probabilities."""

from functools import partial

import numpy as np

from netlmi.core.covariance import find_covariance_defect
from netlmi.spec.data import Stochastic
from netlmi.spec.errors import SpecLocation
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.plant import PlantSizes
from netlmi.spec.values.shapes import parse_key, parse_matrix, parse_vector

_SUM_TOLERANCE = 1e-9  # the allowed rounding error in a sum of probabilities


def parse_stochastic(fields: Fields, location: SpecLocation, sizes: PlantSizes) -> Stochastic:
    """Parse `fields` into a Stochastic for a plant with these `sizes`."""
    parse_field = partial(parse_key, fields, location)
    n = None
    if sizes.n and sizes.inputs is not None:
        n = sizes.n + len(sizes.estimated_inputs)
    shape_hint = "over the states, then the estimated inputs"
    mean = parse_field("initial_mean", parse_vector, size=n, shape_hint=shape_hint)
    covariance = parse_field(
        "initial_covariance", parse_matrix, rows=n, columns=n, shape_hint=shape_hint
    )
    is_complete = n and covariance is not None and np.isfinite(covariance).all()
    if is_complete and find_covariance_defect(covariance):
        (location / "initial_covariance").add_error("must be symmetric and positive semidefinite.")
    return Stochastic(
        initial_mean=mean,
        initial_covariance=covariance,
        delay_probabilities=_parse_delay_probabilities(fields, location),
        loss_probability=fields.get("loss_probability", 0.0),
    )


def _parse_delay_probabilities(fields: Fields, location: SpecLocation) -> tuple[float, ...] | None:
    key = "delay_probabilities"
    probabilities = parse_key(
        fields, location, key, parse_vector, size=None, shape_hint="one for each delay"
    )
    if probabilities is None:
        return None
    total = probabilities.sum()
    if (probabilities < 0).any() or abs(total - 1) > _SUM_TOLERANCE:
        (location / key).add_error(
            f"must not be negative, and must add up to 1. They add up to {total:.12g}."
        )
    return tuple(probabilities.tolist())
