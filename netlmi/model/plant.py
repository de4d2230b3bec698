"""The sampled plant, extended by its estimated inputs (the paper's eq. 8)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netlmi.bank.parts.model import compute_bias_rms
from netlmi.bank.parts.proofs import Quotient
from netlmi.core.arrays import Floats
from netlmi.model.correlation import decorrelate_noises, decorrelate_rows
from netlmi.model.observability.unobservable import (
    find_excludable_subspace,
    get_retained_states,
    project_observable,
)
from netlmi.model.sampling import DiscretePlant, discretize_plant
from netlmi.model.units import compute_natural_units
from netlmi.spec.data import BIAS_SUFFIX, Bias, Spec


@dataclass(frozen=True, eq=False)
class ExtendedPlant:
    """z[t+1] = A z[t] + Bu u[t] + B w[t], y = Cy z; sensor i reads C[i] z + v_i.

    z holds the plant's states, its estimated inputs and the sensors' biases. As in `Model`, B is
    the disturbance matrix. The readings are those after the conversions of the spec's `Frame`, so
    their noises are uncorrelated. `noise_rms` includes the deadbands.
    """

    A: Floats
    Bu: Floats
    B: Floats
    Cy: Floats
    C: Floats
    noise_rms: Floats
    disturbance_rms: Floats
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sensors: tuple[str, ...]
    disturbances: tuple[str, ...]

    @property
    def bias_rms(self) -> Floats:
        """The stationary RMS of each state that is a sensor's bias, and 0 for the others."""
        return compute_bias_rms(self)

    @cached_property
    def unit(self) -> Floats:
        """The natural unit of each state."""
        return compute_natural_units(self.A, self.B * self.disturbance_rms, self.C, self.noise_rms)[
            0
        ]

    @cached_property
    def quotient(self) -> Quotient | None:
        """The subspace that is unobservable from the sensors and the outputs, if it is excluded."""
        return find_excludable_subspace(self.A, np.vstack([self.C, self.Cy]))

    def to_observable(self) -> ExtendedPlant:
        """Reduce the plant to its observable part."""
        quotient = self.quotient
        if quotient is None:
            return self
        retained = get_retained_states(len(self.A), quotient)
        return replace(
            self,
            A=project_observable(self.A[:, retained], quotient),
            Bu=project_observable(self.Bu, quotient),
            B=project_observable(self.B, quotient),
            Cy=self.Cy[:, retained],
            C=self.C[:, retained],
            states=tuple(self.states[k] for k in retained),
        )


def build_extended_plant(spec: Spec) -> ExtendedPlant:
    """Discretise the plant of `spec`, and append its estimated inputs and sensor biases.

    For a scheduled spec, this is the plant at the centre of the design range.
    """
    if spec.scheduling and spec.plant.Qc is not None:  # its table may need more channels
        from netlmi.model.scheduled.sampling import ScheduledSampler
        from netlmi.spec.scheduled import SpecEvaluator

        sampler = ScheduledSampler(spec, SpecEvaluator(spec))
        return extend_sampled(spec, sampler.discretize(spec.plant))
    return extend_sampled(spec, discretize_plant(spec.plant))


def extend_sampled(spec: Spec, sampled: DiscretePlant) -> ExtendedPlant:
    """Extend `sampled` by the estimated inputs (random walks) and sensor biases of `spec`."""
    is_known = np.array([spec_input.rate_rms is None for spec_input in spec.inputs], dtype=bool)
    random_walk_rms = {
        spec_input.name: spec_input.rate_rms
        for spec_input in spec.inputs
        if spec_input.rate_rms is not None
    }
    n, q = sampled.Bw.shape
    k = len(random_walk_rms)
    noises = decorrelate_noises(spec.sensors)
    plant = ExtendedPlant(
        A=np.block([[sampled.A, sampled.B[:, ~is_known]], [np.zeros((k, n)), np.eye(k)]]),
        Bu=np.vstack([sampled.B[:, is_known], np.zeros((k, is_known.sum()))]),
        B=np.block([[sampled.Bw, np.zeros((n, k))], [np.zeros((k, q)), np.eye(k)]]),
        Cy=np.hstack([spec.outputs.C, spec.outputs.D[:, ~is_known]]),
        C=np.array([np.concatenate([sensor.C, sensor.D[~is_known]]) for sensor in spec.sensors]),
        noise_rms=noises.rms + [sensor.deadband or 0.0 for sensor in spec.sensors],
        disturbance_rms=np.array([*sampled.rms, *random_walk_rms.values()], dtype=float),
        states=(*spec.plant.states, *random_walk_rms),
        inputs=tuple(spec_input.name for spec_input in spec.inputs if spec_input.rate_rms is None),
        outputs=spec.outputs.names,
        sensors=tuple(sensor.name for sensor in spec.sensors),
        disturbances=(*sampled.names, *(f"{name}_rate" for name in random_walk_rms)),
    )
    for i, sensor in enumerate(spec.sensors):
        if sensor.bias:
            plant = _append_bias(plant, i, sensor.bias)
    return replace(plant, C=decorrelate_rows(noises.mixing, plant.C))


def _append_bias(plant: ExtendedPlant, sensor_index: int, bias: Bias) -> ExtendedPlant:
    """Append to `plant` the state and the disturbance of `bias`, read by sensor `sensor_index`."""
    A = np.pad(plant.A, (0, 1))
    A[-1, -1] = np.exp(-1 / bias.time_constant)
    B = np.pad(plant.B, (0, 1))
    B[-1, -1] = 1
    step_rms = bias.rms * np.sqrt(-np.expm1(-2 / bias.time_constant))
    name = f"{plant.sensors[sensor_index]}{BIAS_SUFFIX}"
    return replace(
        plant,
        A=A,
        Bu=np.pad(plant.Bu, ((0, 1), (0, 0))),
        B=B,
        Cy=np.pad(plant.Cy, ((0, 0), (0, 1))),
        C=np.column_stack([plant.C, np.arange(len(plant.C)) == sensor_index]),
        disturbance_rms=np.append(plant.disturbance_rms, step_rms),
        states=(*plant.states, name),
        disturbances=(*plant.disturbances, f"{name}_rate"),
    )
