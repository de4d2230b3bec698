"""The matrices of a true plant, and the corners of a bank's tolerances."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.model.frame import build_frame
from netlmi.model.plant import build_extended_plant
from netlmi.spec import parse_spec
from netlmi.spec.api import build_exact_spec
from netlmi.spec.data import Spec

MAX_CORNERS = 64
_MIN_CORNER_PERIODS = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class TruePlant:
    """x⁺ = A x + (Bu − late_Bu) u[t − k] + late_Bu u[t − k − 1] + B w, with raw readings C x.

    `frame` holds late_Bu, the dead times k, the feedthrough and the offsets. The matrices of a
    scheduled plant have a leading axis for the periods of a chunk.
    """

    A: Floats
    Bu: Floats
    B: Floats
    C: Floats
    Cy: Floats
    disturbance_rms: Floats
    frame: Frame

    def replace_matrices(self, matrices: PlantMatrices) -> TruePlant:
        """Return the plant with `matrices`, whose C is that of the decorrelated readings."""
        frame = replace(
            self.frame,
            late_Bu=matrices.late_Bu,
            feedthrough=matrices.feedthrough,
            output_feedthrough=matrices.output_feedthrough,
        )
        C = frame.noise_mixing @ matrices.C
        return replace(
            self, A=matrices.A, Bu=matrices.Bu, B=matrices.B, C=C, Cy=matrices.Cy, frame=frame
        )


def build_true_plant(spec: Spec, parameters: Mapping[str, float]) -> TruePlant:
    """Build the plant of `spec` with `parameters`. Other parameters keep their nominal values."""
    if parameters:
        spec = build_exact_spec(spec, parameters)
    raw_sensors = tuple(replace(sensor, correlation=None) for sensor in spec.sensors)
    plant = build_extended_plant(replace(spec, sensors=raw_sensors))
    return TruePlant(
        A=plant.A,
        Bu=plant.Bu,
        B=plant.B,
        C=plant.C,
        Cy=plant.Cy,
        disturbance_rms=plant.disturbance_rms,
        frame=(build_frame(spec) or Frame.neutral(plant)).completed(plant),
    )


def needs_free_motion(bank: Bank) -> bool:
    """Return whether the error depends on the plant's motion, even for nominal parameters.

    A deadband acts on the true reading, and an interpolated model differs from the exact plant.
    """
    return bank.deadbands is not None or bank.scheduling is not None


def needs_true_plant(bank: Bank) -> bool:
    """Return whether `bank` needs free motion, or has dead times, feedthrough or correlations."""
    frame = bank.frame
    return needs_free_motion(bank) or bool(
        frame and (frame.delays_inputs or frame.has_feedthrough or frame.mixes_noises)
    )


def get_parameter_ranges(bank: Bank) -> dict[str, tuple[float, float]]:
    """Return the minimum and the maximum of each parameter of `bank` that has a tolerance."""
    tolerances = parse_spec(bank.spec).tolerances
    if tolerances is None:
        raise InputError(
            "no parameter of this bank has a tolerance, so the true plant equals the model. "
            "Add a tolerance to the spec, such as parameters: {m: 2 +- 10%}, and design again."
        )
    return tolerances.ranges


def parse_parameters(bank: Bank, parameters: object) -> dict[str, float]:
    """Return `parameters` as a dict of finite floats, or raise InputError."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to numbers, but is {parameters!r}.")
    if parameters:
        get_parameter_ranges(bank)  # raises if the bank has no tolerances
    for name, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"the parameter {name} must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in parameters.items()}


def compute_corner_periods(periods: int, corner_count: int) -> int:
    """Divide `periods` among the corners, with a minimum length for each run."""
    return max(periods // corner_count, min(periods, _MIN_CORNER_PERIODS))


def list_corners(bank: Bank, fixed: Mapping[str, float], seed: int) -> list[dict[str, float]]:
    """List the corners of the parameters not in `fixed`, or a random sample of MAX_CORNERS."""
    endpoints = {
        name: [fixed[name]] if name in fixed else sorted(set(parameter_range))
        for name, parameter_range in get_parameter_ranges(bank).items()
    }
    if math.prod(map(len, endpoints.values())) <= MAX_CORNERS:
        corners = list(product(*endpoints.values()))
    else:
        rng = np.random.default_rng(seed)
        corners = []
        while len(corners) < MAX_CORNERS:
            corner = tuple(float(rng.choice(values)) for values in endpoints.values())
            if corner not in corners:
                corners.append(corner)
    return [dict(zip(endpoints, corner, strict=True)) | dict(fixed) for corner in corners]
