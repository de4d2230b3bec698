"""The estimator that is replayed: a bank's predictor, or a spec's stochastic filter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.data import Bank
from netlmi.bank.parts.deadbands import Deadbands
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_command, format_option
from netlmi.diagnostics.signals import (
    build_measured_plant,
    build_measured_table,
    resolve_frame,
    wrap_differences,
)
from netlmi.errors import InputError
from netlmi.filters.catalog import ESTIMATORS
from netlmi.filters.system import get_max_delays
from netlmi.logs.warn import warn
from netlmi.model.deadbands import build_deadbands
from netlmi.model.plant import ExtendedPlant, build_extended_plant
from netlmi.replay.start import parse_initial_error
from netlmi.runtime import Predictor
from netlmi.runtime.arguments import parse_gate_width
from netlmi.runtime.setup import uses_kalman_filter
from netlmi.spec import Spec, load_spec, parse_spec

PREDICTOR = "predictor"
SMOOTHER = "smoother"
type BankOrSpec = Bank | Spec | str | PathLike[str]

_SPEC_SUFFIXES = (".yaml", ".yml", ".json")
_BANK_SUFFIXES = (".h5", ".hdf5")


class Estimator(Protocol):
    """The interface that the predictor and the filters share."""

    def step(self, packets: list[Any], u: Floats | None) -> Floats:
        """Advance one period, and return the outputs."""

    @property
    def state(self) -> Floats:
        """The estimate of the states."""

    @property
    def counters(self) -> dict[str, int]:
        """The number of samples with each outcome."""


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorSetup:
    """The factory of an estimator, and the properties of it that a replay needs."""

    name: str
    build: Callable[..., Estimator]  # takes the initial estimate and `Predictor` options
    spec: Spec
    frame: Frame
    plant: ExtendedPlant  # for the readings as they are logged
    table: Scheduling | None  # likewise, if the plant has scheduling variables
    deadbands: Deadbands | None
    max_delays: tuple[int, ...] | None  # of each sensor; None if the stamps are ignored
    max_gap: int
    first_step: int  # the t of its first step
    first_arrival_step: int  # the period of the first arrival, if the log has no fixed start
    bank: Bank | None = None  # None unless the estimator is the predictor
    online: bool = False
    gate: float | None = None
    has_error_bound: bool = False

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the scheduling variables."""
        return self.table.names if self.table else ()

    @property
    def at_horizon(self) -> bool:
        """Whether the estimator runs a bank of the structure horizon."""
        return self.bank is not None and not self.bank.design.stores_gains

    @property
    def reads_noise(self) -> bool:
        """Whether the estimator uses the noise RMS that a sample states."""
        return self.bank is not None or self.name == SMOOTHER

    @property
    def is_kalman_bank(self) -> bool:
        """Whether the estimator is a predictor with the gains of the Kalman filter."""
        return self.bank is not None and uses_kalman_filter(self.bank, self.online)

    @property
    def can_be_certified(self) -> bool:
        """Whether a certificate exists. With online gains, only a variance bank has one."""
        return self.bank is not None and not (self.online and self.bank.std is None)

    @property
    def has_std(self) -> bool:
        """Whether the estimates have standard deviations."""
        is_variance_bank = self.bank is not None and self.bank.std is not None
        return self.online or self.has_error_bound or is_variance_bank or self.name == SMOOTHER


class _UnwrappingFilter:
    """Unwraps each reading toward the estimate, for a filter that does not support `wrap`."""

    def __init__(self, inner: Estimator, spec: Spec, plant: ExtendedPlant) -> None:
        self._inner = inner
        self._plant = plant
        self._offsets = resolve_frame(spec, plant).offset
        self._wraps = np.array([sensor.wrap or 0.0 for sensor in spec.sensors])

    def step(self, packets: list[Any], u: Floats | None) -> Floats:
        expected = self._plant.C @ self._plant.A @ self.state + self._offsets
        unwrapped = []
        for sensor, value, delay in packets:
            i = self._plant.sensors.index(sensor)
            if self._wraps[i]:
                value = expected[i] + wrap_differences(
                    value - expected[i], np.asarray(self._wraps[i])
                )
            unwrapped.append((sensor, value, delay))
        return self._inner.step(unwrapped, u)

    @property
    def state(self) -> Floats:
        return self._inner.state

    @property
    def counters(self) -> dict[str, int]:
        return self._inner.counters


def load_source_spec(source: BankOrSpec) -> Spec:
    """Return the spec of `source`, which is a spec, a bank, or the path of either."""
    import h5py

    if isinstance(source, Spec):
        return source
    if isinstance(source, Bank):
        return parse_spec(source.spec)
    path = Path(source)
    if path.suffix.lower() in _BANK_SUFFIXES or (path.is_file() and h5py.is_hdf5(path)):
        return load_source_spec(Bank.load(path))
    return load_spec(path)


def set_up_predictor(
    source: BankOrSpec,
    *,
    online: bool,
    gate: float | None,
    initial_error: str | ArrayLike | None,
) -> EstimatorSetup:
    """Set up the predictor of the bank `source`.

    `initial_error` defaults to the spec's value, and enables the error bound.
    """
    bank = _load_bank(source)
    spec = load_source_spec(bank)
    gate = parse_gate_width(gate)
    has_error_bound = initial_error is not None or spec.plant.initial_error is not None
    if not (bank.certificate.traits.rms_is_bound or has_error_bound):
        warn("This bank's criterion is `published`: even a certified period has no error bound.")
    plant = _remove_delay_line(bank.model)
    frame = bank.frame or resolve_frame(spec, plant)  # in format 1, only the spec has the start
    table = bank.scheduling
    if frame.mixes_noises:
        table = table and replace(table, C=frame.noise_mixing @ table.C)
        plant = replace(plant, C=frame.noise_mixing @ plant.C)
    if frame.mixes_noises or bank.deadbands:
        plant = replace(plant, noise_rms=build_measured_plant(spec).noise_rms)
    error_sizes = None if initial_error is None else parse_initial_error(initial_error, plant)
    return EstimatorSetup(
        name=PREDICTOR,
        build=partial(Predictor, bank, online=online, gate=gate, initial_error=error_sizes),
        spec=spec,
        plant=plant,
        table=table,
        deadbands=bank.deadbands,
        frame=frame,
        max_delays=tuple(bank.schedule.longest.tolist()),
        max_gap=int(bank.schedule.gaps[-1]),
        first_step=1,
        first_arrival_step=int(bank.schedule.gaps[0]),
        bank=bank,
        online=online,
        gate=gate,
        has_error_bound=has_error_bound,
    )


def set_up_filter(source: BankOrSpec, name: str) -> EstimatorSetup:
    """Set up the stochastic filter `name` for the spec of `source`."""
    if name not in ESTIMATORS:
        valid_names = ", ".join([PREDICTOR, *ESTIMATORS])
        raise InputError(
            f"{format_option('estimator')} must be one of {valid_names}, not {name!r}."
        )
    spec = load_source_spec(source)
    if spec.scheduling or build_deadbands(spec):
        feature = "scheduling variables" if spec.scheduling else "a sensor's deadband"
        raise InputError(
            f"{format_option('estimator', name)} does not support {feature}. The predictor does, "
            f"and with {format_option('online', True)} it is the Kalman filter."
        )
    return _set_up_spec_estimator(spec, name)


def set_up_smoother(source: BankOrSpec) -> EstimatorSetup:
    """Set up the smoother for the spec of `source`. It reads a log as the Kalman filter does."""
    return replace(_set_up_spec_estimator(load_source_spec(source), "kalman"), name=SMOOTHER)


def _set_up_spec_estimator(spec: Spec, name: str) -> EstimatorSetup:
    kind = ESTIMATORS[name]
    for message in spec.warnings:
        warn(message)
    plant = build_extended_plant(spec)
    first_bias = len(plant.A) - sum(sensor.bias is not None for sensor in spec.sensors)

    def build(initial: Floats) -> Estimator:
        if initial[first_bias:].any():
            raise InputError(f"{format_option('initial')}: the filters start each bias at 0.")
        stochastic = replace(spec.stochastic, initial_mean=initial[:first_bias])
        # The replay drops invalid samples. Validating again would find new runs of repeats.
        sensors = tuple(replace(sensor, valid=None, max_repeats=None) for sensor in spec.sensors)
        filter_spec = replace(spec, stochastic=stochastic, sensors=sensors)
        if kind.reading_builder is None or not any(sensor.wrap for sensor in spec.sensors):
            return kind.build(filter_spec, plant)
        unwrapped = tuple(replace(sensor, wrap=None) for sensor in sensors)
        inner = kind.build(replace(filter_spec, sensors=unwrapped), plant)
        return _UnwrappingFilter(inner, spec, build_measured_plant(spec))

    return EstimatorSetup(
        name=name,
        build=build,
        spec=spec,
        plant=build_measured_plant(spec),
        table=build_measured_table(spec),
        deadbands=build_deadbands(spec),
        frame=resolve_frame(spec, plant),
        max_delays=tuple(get_max_delays(spec)) if kind.uses_timestamps else None,
        max_gap=spec.network.gaps[-1],
        first_step=kind.first_period,
        # The Kalman filter cannot use a sample from before t = 0.
        first_arrival_step=max(1, *get_max_delays(spec)) if kind.first_period else 0,
    )


def _load_bank(source: BankOrSpec) -> Bank:
    if isinstance(source, Bank):
        return source
    if isinstance(source, Spec):
        raise InputError(
            "The predictor needs a bank, not a spec. Make one with netlmi.design, or choose "
            "another estimator."
        )
    if Path(source).suffix.lower() in _SPEC_SUFFIXES:
        raise InputError(
            f"{source} is a spec, but the predictor needs a bank. "
            f"Make one with {format_command('design')}, or choose another "
            f"{format_option('estimator')}."
        )
    return Bank.load(source)


def _remove_delay_line(model: Model) -> ExtendedPlant:
    n = len(model.states)
    return ExtendedPlant(
        A=model.A[:n, :n],
        Bu=model.Bu[:n],
        B=model.B[:n],
        Cy=model.Cy[:, :n],
        C=model.rows[:, 0, :n],
        noise_rms=model.noise_rms,
        disturbance_rms=model.disturbance_rms,
        states=model.states,
        inputs=model.inputs,
        outputs=model.outputs,
        sensors=model.sensors,
        disturbances=model.disturbances,
    )
