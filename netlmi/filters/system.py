"""The plant and noise model of the stochastic filters, built from arrays or from a spec."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.filters.arguments import (
    validate_array,
    validate_covariance,
    validate_delay_probabilities,
    validate_matrix,
    validate_vector,
)
from netlmi.filters.stationary import compute_stationary_covariance, is_stable
from netlmi.model.correlation import decorrelate_noises
from netlmi.model.plant import ExtendedPlant, build_extended_plant
from netlmi.spec.data import Spec

# The default initial variance of each state of a plant that is not stable.
DIFFUSE_VARIANCE = 1e6


@dataclass(frozen=True, eq=False)
class System:
    """x[t+1] = A x[t] + Bu u[t] + w[t], with the samples m[t] = C x[t] + v[t].

    w and v are white, with the covariances Q and R. x[0] has the mean m0 and the covariance P0.
    """

    A: Floats
    C: Floats
    Q: Floats
    R: Floats
    m0: Floats
    P0: Floats
    Bu: Floats

    def compute_forcing(self, u: ArrayLike | None) -> Floats:
        """Return Bu u, the known inputs' contribution to the next state. `u=None` means zero."""
        if u is None:
            return np.zeros(len(self.A))
        return self.Bu @ validate_vector("u", u, self.Bu.shape[1])


def build_system_from_arrays(
    A: ArrayLike,
    C: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    m0: ArrayLike,
    P0: ArrayLike,
    Bu: ArrayLike | None,
    *,
    allow_noise_free: bool = False,
) -> System:
    """Validate the matrices' shapes, finiteness and definiteness, and build a System.

    `R` may be singular only if `allow_noise_free` is true.
    """
    n = max(len(np.atleast_1d(validate_array("A", A))), 1)
    A = validate_matrix("A", A, rows=n, columns=n)
    C = validate_matrix("C", C, columns=n)
    if not len(C):
        raise InputError("C must have at least one row.")
    return System(
        A=A,
        C=C,
        Q=validate_covariance("Q", Q, n),
        R=validate_covariance("R", R, len(C), definite=not allow_noise_free),
        m0=validate_vector("m0", m0, n),
        P0=validate_covariance("P0", P0, n),
        Bu=np.zeros((n, 0)) if Bu is None else validate_matrix("Bu", Bu, rows=n),
    )


def resolve_extended_plant(spec: Spec, plant: ExtendedPlant | None) -> ExtendedPlant:
    """Return `plant`, or build the extended plant of `spec` if `plant` is None."""
    if not isinstance(spec, Spec):
        raise InputError(
            f"spec must be a Spec, not a {type(spec).__name__}. Read a file with netlmi.load_spec."
        )
    if key := find_bank_only_key(spec):
        raise InputError(
            f"{key}: the stochastic filters do not support it. Design a bank and run it with "
            f"{format_option('online', True)}: that Kalman filter does."
        )
    return plant or build_extended_plant(spec)


def find_bank_only_key(spec: Spec) -> str | None:
    """Return a key of `spec` that only a bank's runtime models: `scheduling`, or a deadband."""
    keys = [f"sensors.{sensor.name}.deadband" for sensor in spec.sensors if sensor.heartbeat]
    return "scheduling" if spec.scheduling else next(iter(keys), None)


def build_system_from_spec(
    spec: Spec,
    plant: ExtendedPlant | None = None,
    *,
    diffuse_variance: float = DIFFUSE_VARIANCE,
    allow_noise_free: bool = False,
) -> System:
    """Build the System of `spec`, with each RMS as the standard deviation of a white noise.

    C and R are those of the raw readings, so R is full if their noises are correlated.
    """
    plant = resolve_extended_plant(spec, plant)
    _reject_dead_time_and_feedthrough(spec)
    mixing = decorrelate_noises(spec.sensors).mixing
    sensor_noise_factor = mixing * plant.noise_rms
    for sensor in spec.sensors:
        if sensor.noise_rms == 0 and not allow_noise_free:
            raise InputError(
                f"sensors.{sensor.name}.noise_rms is 0, but this filter needs noisy sensors. "
                "Set a small noise_rms, or use the kalman estimator."
            )
    if not (allow_noise_free or plant.noise_rms.all()):
        name = plant.sensors[int(np.argmin(plant.noise_rms))]
        raise InputError(
            f"sensors.{name}: its correlation makes R singular, but this filter needs "
            "a positive definite R. Use the kalman estimator."
        )
    noise_factor = plant.B * plant.disturbance_rms
    Q = noise_factor @ noise_factor.T
    m0 = np.zeros(len(plant.A))
    initial_mean = spec.stochastic.initial_mean
    if initial_mean is not None:
        m0[: len(initial_mean)] = initial_mean  # the biases, which come last, start at 0
    return System(
        A=plant.A,
        C=mixing @ plant.C,
        Q=Q,
        R=sensor_noise_factor @ sensor_noise_factor.T,
        m0=m0,
        P0=_build_initial_covariance(spec, plant.A, Q, diffuse_variance),
        Bu=plant.Bu,
    )


def _reject_dead_time_and_feedthrough(spec: Spec) -> None:
    """Raise InputError if a known input of `spec` has a dead time or a feedthrough D."""
    for input_index, plant_input in enumerate(spec.inputs):
        if plant_input.rate_rms is not None:
            continue
        unsupported_keys = [f"inputs.{plant_input.name}.delay"] if plant_input.delay else []
        unsupported_keys += [
            f"sensors.{sensor.name}.D" for sensor in spec.sensors if sensor.D[input_index]
        ]
        unsupported_keys += ["outputs.D"] if spec.outputs.D[:, input_index].any() else []
        if unsupported_keys:
            raise InputError(
                f"{unsupported_keys[0]}: this filter supports no dead time and no D for the known "
                f"input {plant_input.name}. Design a bank and run it with "
                f"{format_option('online', True)}: that Kalman filter supports both."
            )


def _build_initial_covariance(spec: Spec, A: Floats, Q: Floats, diffuse_variance: float) -> Floats:
    """Return P0: the `initial_covariance` of `spec`, extended by the bias variances.

    If `spec` has none, return the stationary covariance for a stable `A`, and otherwise
    `diffuse_variance` times the identity.
    """
    plant_covariance = spec.stochastic.initial_covariance
    if plant_covariance is not None:
        bias_variances = [sensor.bias.rms**2 for sensor in spec.sensors if sensor.bias]
        P0 = np.diag([0.0] * len(plant_covariance) + bias_variances)
        P0[: len(plant_covariance), : len(plant_covariance)] = plant_covariance
        return P0
    if is_stable(A):
        return compute_stationary_covariance(A, Q)
    return diffuse_variance * np.eye(len(A))


def get_delay_probabilities(spec: Spec) -> Floats:
    """Return the delay distribution of `spec`; by default, uniform over the sensors' delays."""
    if spec.stochastic.delay_probabilities is not None:
        return validate_delay_probabilities(spec.stochastic.delay_probabilities)
    delays = spec.sensors[0].delays
    if any(sensor.delays != delays for sensor in spec.sensors):
        raise InputError(
            "This filter takes one reading for all the sensors, but their delays differ. "
            "Set stochastic.delay_probabilities, or use the kalman estimator."
        )
    return np.bincount(delays) / len(delays)


def get_max_delays(spec: Spec) -> list[int]:
    """Return each sensor's largest delay, from its `delays` and the delay probabilities."""
    possible_delays = np.flatnonzero(spec.stochastic.delay_probabilities or [1])
    max_possible_delay = int(possible_delays.max(initial=0))
    return [max(*sensor.delays, max_possible_delay) for sensor in spec.sensors]
