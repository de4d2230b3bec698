"""The RMS values that a fit may change, with their keys in the spec and columns in the model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.diagnostics.innovations import FilterProblem
from netlmi.diagnostics.signals import build_measured_plant
from netlmi.fit.partial_spec import PartialSpec
from netlmi.model.sampling import discretize_plant
from netlmi.spec import Spec, dump_spec, parse_spec
from netlmi.spec.data import Plant
from netlmi.spec.values.covariance import is_diagonal
from netlmi.spec.yaml.edit import KeyPath

PLANT_DISTURBANCE: KeyPath = ("plant", "disturbance_rms")


@dataclass(frozen=True, eq=False)
class NoiseParameter:
    """One RMS value: of a sensor's noise, a disturbance, an input's rate or a bias."""

    name: str
    keys: KeyPath  # as in `PartialSpec.missing`
    value: float
    noise_factor: Floats  # its columns of the process noise for the value 1; none for a sensor's
    free: bool  # a value that the user gave as 0 stays 0


class _Disturbance(NamedTuple):
    name: str
    value: float
    plant: Plant  # with this disturbance alone


def list_parameters(spec: Spec, partial_spec: PartialSpec) -> list[NoiseParameter]:
    """List the sensors' noises, the disturbances, the estimated inputs' rates and the biases."""
    plant = build_measured_plant(spec)
    n = len(plant.A)
    parameters = []

    def add_parameter(
        name: str, keys: KeyPath, value: float, factor: Floats, editable: bool = True
    ) -> None:
        unit_factor = np.pad(factor, ((0, n - len(factor)), (0, 0))) / (value or 1)
        parameters.append(NoiseParameter(name, keys, value, unit_factor, editable and value > 0))

    for sensor in spec.sensors:
        keys = ("sensors", partial_spec.entry_keys[sensor.name], "noise_rms")
        add_parameter(f"sensors.{sensor.name}.noise_rms", keys, sensor.noise_rms, np.zeros((0, 0)))

    # The extended plant's last channels drive the estimated inputs, and then the biases.
    estimated = [spec_input for spec_input in spec.inputs if spec_input.rate_rms is not None]
    biased = [sensor for sensor in spec.sensors if sensor.bias]
    factor = plant.B * plant.disturbance_rms
    plant_channel_count = factor.shape[1] - len(estimated) - len(biased)
    for disturbance in _split_disturbances(spec):
        columns = factor[:, :plant_channel_count]
        if not _has_common_factor(spec):
            sampled = discretize_plant(disturbance.plant)
            columns = sampled.Bw * sampled.rms
        add_parameter(disturbance.name, PLANT_DISTURBANCE, disturbance.value, columns)
    channels = iter(range(plant_channel_count, factor.shape[1]))
    input_keys = dict(zip(spec.inputs, partial_spec.tree.get("inputs") or (), strict=False))
    for spec_input in estimated:
        keys = ("inputs", input_keys[spec_input], "rate_rms")
        add_parameter(
            f"inputs.{spec_input.name}.rate_rms",
            keys,
            spec_input.rate_rms or 0,
            factor[:, [next(channels)]],
        )
    for sensor in biased:
        assert sensor.bias is not None
        is_section = isinstance(partial_spec.get_entry(sensor.name).get("bias"), dict)  # not a list
        name = f"sensors.{sensor.name}.bias.rms"
        add_parameter(name, (), sensor.bias.rms, factor[:, [next(channels)]], editable=is_section)
    return parameters


def parametrise_problem(problem: FilterProblem, parameters: list[NoiseParameter]) -> FilterProblem:
    """Return `problem` with a disturbance channel for each column of `parameters`."""
    B = np.hstack([parameter.noise_factor for parameter in parameters])
    rms = np.array([parameter.value for parameter in parameters for _ in parameter.noise_factor.T])
    matrices = problem.matrices
    if matrices is not None:  # the channels of a scheduled plant are only rescaled
        scales = problem.plant.disturbance_rms / np.where(rms > 0, rms, 1)
        B, matrices = problem.plant.B * scales, matrices._replace(B=matrices.B * scales)
    return replace(
        problem, plant=replace(problem.plant, B=B, disturbance_rms=rms), matrices=matrices
    )


def set_parameters(spec: Spec, values: list[float]) -> Spec:
    """Return `spec` with the parameter `values`, in the order of `list_parameters`."""
    remaining = iter(values)
    sensors = [replace(sensor, noise_rms=next(remaining)) for sensor in spec.sensors]
    disturbances = np.array([next(remaining) for _ in _split_disturbances(spec)])
    inputs = [
        spec_input if spec_input.rate_rms is None else replace(spec_input, rate_rms=next(remaining))
        for spec_input in spec.inputs
    ]
    for i, sensor in enumerate(sensors):
        if sensor.bias:
            sensors[i] = replace(sensor, bias=replace(sensor.bias, rms=next(remaining)))
    plant = _set_disturbances(spec, disturbances)
    spec = replace(spec, plant=plant, inputs=tuple(inputs), sensors=tuple(sensors))
    return parse_spec(dump_spec(spec))


def scale_parameters(spec: Spec, partial_spec: PartialSpec, factors: dict[str, float]) -> Spec:
    """Return `spec` with each parameter named in `factors` multiplied by its factor."""
    scaled = (
        parameter.value * factors.get(parameter.name, 1)
        for parameter in list_parameters(spec, partial_spec)
    )
    return set_parameters(spec, [float(f"{value:.12g}") for value in scaled])


def _has_common_factor(spec: Spec) -> bool:
    """Return whether the plant's disturbances share one parameter, a factor on their covariance.

    Correlated ones do. So do those of a scheduled Qc, whose table mixes them.
    """
    Qc = spec.plant.Qc
    if Qc is None:
        return spec.plant.Q is not None
    return bool(spec.scheduling) or not is_diagonal(Qc)


def _set_disturbances(spec: Spec, values: Floats) -> Plant:
    plant = spec.plant
    if plant.Q is not None:
        return replace(plant, Q=plant.Q * values**2)
    if plant.Qc is None:
        return replace(plant, disturbance_rms=values)
    if not _has_common_factor(spec):
        return replace(plant, Qc=np.diag(values**2))
    return replace(plant, Qc=plant.Qc * values**2)


def _split_disturbances(spec: Spec) -> list[_Disturbance]:
    """List the parameters of the plant's disturbances in `spec`."""
    plant = spec.plant
    if _has_common_factor(spec):
        key = "Qc" if plant.Q is None else "Q"
        return [_Disturbance(f"the factor on sqrt(plant.{key})", 1.0, plant)]
    disturbances = []
    count = plant.Bw.shape[1]
    for j in range(count):
        index = f"[{j + 1}]" if count > 1 else ""
        single_channel_plant = replace(
            plant, Bw=plant.Bw[:, [j]], disturbance_rms=plant.disturbance_rms[[j]]
        )
        if plant.Qc is None:
            name = f"plant.disturbance_rms{index}"
            value = plant.disturbance_rms[j]
        else:
            name = f"sqrt(plant.Qc{index})"
            value = np.sqrt(plant.Qc[j, j])
            single_channel_plant = replace(single_channel_plant, Qc=plant.Qc[j : j + 1, j : j + 1])
        disturbances.append(_Disturbance(name, float(value), single_channel_plant))
    return disturbances
