"""Monte Carlo simulation of a filter on its channel model, with Gaussian noise."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from os import PathLike
from typing import TYPE_CHECKING, override

import numpy as np

from netlmi.core import plotting
from netlmi.core.arrays import Floats
from netlmi.core.summary import Block, Fields, Paragraph, SummaryMixin, Table
from netlmi.errors import InputError
from netlmi.filters import channels
from netlmi.filters.adapter import PacketAdapter
from netlmi.filters.arguments import validate_integer
from netlmi.filters.catalog import ESTIMATORS, FilterKind, PacketFilter
from netlmi.filters.estimate import Estimate, suppress_overflow_warnings
from netlmi.filters.fixed_gain import FixedGainFilter
from netlmi.filters.stationary import is_stable
from netlmi.filters.system import (
    build_system_from_spec,
    get_delay_probabilities,
    get_max_delays,
    resolve_extended_plant,
)
from netlmi.kalman import factor_covariance
from netlmi.model.correlation import decorrelate_noises
from netlmi.model.plant import ExtendedPlant
from netlmi.spec.data import Input, Outputs, Plant, Spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

DEFAULT_PERIODS = 20_000
MIN_PERIODS = 100
_BATCH_COUNT = 30  # the method of batch means gives the standard error

type Recorder = Callable[[int, Floats, Estimate], None]  # receives t, the state and its estimate


@dataclass(frozen=True, eq=False, repr=False)
class FilterSimulation(SummaryMixin):
    """The result of `simulate_filter`. All means exclude the first `discarded` periods.

    Attributes
    ----------
    estimator : str
        The name of the filter.
    periods, discarded : int
        The number of simulated periods, and of those discarded as the initial transient.
    seed : int
        The random seed.
    states : tuple of str
        The names of the states.
    covariance : ndarray, shape (n, n)
        The mean of the covariance that the filter reports.
    error_covariance : ndarray, shape (n, n)
        The mean of (x − x̂)(x − x̂)'.
    standard_error : ndarray, shape (n,)
        The standard error of the diagonal of `error_covariance`.
    expected_rms, simulated_rms : float
        The RMS output error, from `covariance` and from `error_covariance`.
    gains : dict of str to ndarray, or None
        The matrices F and K of a fixed-gain filter.
    """

    estimator: str
    periods: int
    discarded: int
    seed: int
    states: tuple[str, ...]
    covariance: Floats
    error_covariance: Floats
    standard_error: Floats
    expected_rms: float
    simulated_rms: float
    gains: dict[str, Floats] | None

    def to_frame(self) -> DataFrame:
        """Tabulate the error variance of each state.

        Returns
        -------
        pandas.DataFrame
            The columns `expected_variance`, `simulated_variance` and `standard_error`, by state.
        """
        import pandas as pd

        columns = {
            "expected_variance": self.covariance.diagonal(),
            "simulated_variance": self.error_covariance.diagonal(),
            "standard_error": self.standard_error,
        }
        return pd.DataFrame(columns, index=pd.Index(self.states, name="state"))

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Plot each state's expected and simulated error variance, with two standard errors.

        Parameters
        ----------
        path : str or path, optional
            A .png, .svg or .pdf file in which to save the plot.

        Returns
        -------
        matplotlib.figure.Figure
            The bar chart.
        """
        with plotting.open_axes(path) as (figure, axes):
            positions = np.arange(len(self.states))
            expected, simulated = self.covariance.diagonal(), self.error_covariance.diagonal()
            axes.bar(positions - 0.2, expected, 0.4, color=plotting.GREY, label="expected")
            axes.bar(
                positions + 0.2,
                simulated,
                0.4,
                yerr=2 * self.standard_error,
                color=plotting.BLUE,
                label="simulated",
            )
            axes.set_xticks(positions, self.states)
            axes.set(title=self.estimator, ylabel="error variance")
            axes.legend()
        return figure

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield Paragraph(
            f"{self.estimator}, {self.periods:,} periods, seed {self.seed}; "
            f"means from period {self.discarded:,} on"
        )
        rows = [
            (
                state,
                f"{self.covariance[i, i]:#.4g}",
                f"{self.error_covariance[i, i]:#.4g}",
                f"{self.standard_error[i]:.2g}",
            )
            for i, state in enumerate(self.states)
        ]
        yield Table(["error variance", "filter's own", "simulated", "standard error"], rows)
        output_rms = f"{self.expected_rms:.4g} expected, {self.simulated_rms:.4g} simulated"
        matrices = {"P": self.covariance, **(self.gains or {})}
        matrix_rows = [(name, _format_matrix(matrix)) for name, matrix in matrices.items()]
        yield Fields([("output RMS", output_rms), *matrix_rows])


@suppress_overflow_warnings
def simulate_filter(
    spec: Spec,
    estimator: str,
    periods: int = DEFAULT_PERIODS,
    *,
    seed: int = 0,
    record: Recorder | None = None,
    _plant: ExtendedPlant | None = None,
) -> FilterSimulation:
    """Simulate a filter on its channel model, and compare its covariance with its error.

    Parameters
    ----------
    spec : Spec
        Each RMS value is read as the standard deviation of a white Gaussian noise.
    estimator : str
        "kalman", "flagged", "unordered", "random-delay", "random-delay-reduced" or
        "random-delay-fixed".
    periods : int, optional
        The number of periods to simulate; at least 100.
    seed : int, optional
        The random seed.
    record : callable, optional
        It is called in every period with t, the true state and its `Estimate`.

    Returns
    -------
    FilterSimulation
        The expected and the simulated error covariance.
    """
    if estimator not in ESTIMATORS:
        raise InputError(f"Unknown estimator {estimator!r}. Choose from {', '.join(ESTIMATORS)}.")
    periods = validate_integer("periods", periods, minimum=MIN_PERIODS)
    seed = validate_integer("seed", seed, minimum=0)
    batch_length = periods * 9 // 10 // _BATCH_COUNT  # discard the first tenth as the transient
    discarded = periods - batch_length * _BATCH_COUNT

    kind = ESTIMATORS[estimator]
    plant = resolve_extended_plant(spec, _plant)
    spec = _remove_sensor_nonlinearities(_remove_known_input_effects(spec))
    use_feedback = _needs_feedback(spec, plant, kind)
    packet_filter = (
        kind.build(*_add_full_actuation(spec, plant)) if use_feedback else kind.build(spec, plant)
    )

    n = len(plant.A)
    covariance_sum = np.zeros((n, n))
    batch_sums = np.zeros((_BATCH_COUNT, n, n))
    raw_C = decorrelate_noises(spec.sensors).mixing @ plant.C
    trajectory = _iter_trajectory(
        spec, kind, packet_filter, raw_C, use_feedback=use_feedback, seed=seed
    )
    for t, (x, estimate) in enumerate(islice(trajectory, periods)):
        if record is not None:
            record(t, x, estimate)
        if t >= discarded:
            error = x - estimate.x
            covariance_sum += estimate.P
            batch_sums[(t - discarded) // batch_length] += error[:, None] * error

    batch_means = batch_sums / batch_length
    batch_variances = np.diagonal(batch_means, axis1=1, axis2=2)
    standard_error = batch_variances.std(axis=0, ddof=1) / np.sqrt(_BATCH_COUNT)
    if not (np.isfinite(standard_error).all() and np.isfinite(covariance_sum).all()):
        raise InputError("The error overflowed: the filter cannot track this unstable plant.")
    covariance = covariance_sum / (batch_length * _BATCH_COUNT)
    error_covariance = batch_means.mean(axis=0)
    return FilterSimulation(
        estimator=estimator,
        periods=periods,
        seed=seed,
        states=plant.states,
        discarded=discarded,
        covariance=covariance,
        error_covariance=error_covariance,
        standard_error=standard_error,
        expected_rms=_compute_output_rms(plant.Cy, covariance),
        simulated_rms=_compute_output_rms(plant.Cy, error_covariance),
        gains=_get_fixed_gains(packet_filter),
    )


def _iter_trajectory(
    spec: Spec,
    kind: FilterKind,
    packet_filter: PacketFilter,
    C: Floats,
    *,
    use_feedback: bool,
    seed: int,
) -> Iterator[tuple[Floats, Estimate]]:
    """Yield the state and its estimate at t = 0, 1, 2, … `C` maps states to raw readings."""
    system = packet_filter.system
    sensor_names = [sensor.name for sensor in spec.sensors]
    signal_rng, network_rng = np.random.default_rng(seed).spawn(2)
    initial_factor = factor_covariance(system.P0)
    process_factor = factor_covariance(system.Q)
    noises = decorrelate_noises(spec.sensors)
    noise_factor = noises.mixing * noises.rms

    x = system.m0 + initial_factor @ signal_rng.standard_normal(len(initial_factor.T))
    u = None
    samples: deque[Floats] = deque(maxlen=max(get_max_delays(spec)) + 1)  # indexed by delay
    for t, arrivals in enumerate(kind.channel(spec, network_rng)):
        samples.appendleft(C @ x + noise_factor @ signal_rng.standard_normal(len(sensor_names)))
        if t >= kind.first_period:
            packets = [(sensor_names[i], samples[delay][i], delay) for i, delay in arrivals]
            try:
                packet_filter.step(packets, u)
            except InputError as error:
                raise InputError(f"Period {t}: {error}") from None
        estimate = Estimate(packet_filter.state, packet_filter.covariance)
        yield x, estimate

        w = process_factor @ signal_rng.standard_normal(len(process_factor.T))
        if use_feedback:
            u = -system.A @ estimate.x
            x = system.A @ (x - estimate.x) + w
        else:
            x = system.A @ x + w


def _needs_feedback(spec: Spec, plant: ExtendedPlant, kind: FilterKind) -> bool:
    """Return whether to apply the known input −A x̂.

    This feedback leaves the error unchanged, and keeps the state of an unstable plant as small
    as the error, which prevents overflow and loss of precision.
    """
    if (
        kind.channel is channels.simulate_random_delay_channel
        and get_delay_probabilities(spec).max() < 1
    ):
        return False  # with random delays the error depends on the state, which feedback changes
    return not is_stable(plant.A)


def _remove_known_input_effects(spec: Spec) -> Spec:
    """Return `spec` without dead times and feedthrough: the simulated known inputs are zero."""
    is_estimated = np.array(
        [plant_input.rate_rms is not None for plant_input in spec.inputs], dtype=bool
    )
    return replace(
        spec,
        inputs=tuple(replace(plant_input, delay=0.0) for plant_input in spec.inputs),
        sensors=tuple(replace(sensor, D=sensor.D * is_estimated) for sensor in spec.sensors),
        outputs=replace(spec.outputs, D=spec.outputs.D * is_estimated),
    )


def _remove_sensor_nonlinearities(spec: Spec) -> Spec:
    """Return `spec` without sensor offsets, wrapping and validity limits."""
    sensors = tuple(
        replace(sensor, offset=None, angle=None, wrap=None, valid=None, max_repeats=None)
        for sensor in spec.sensors
    )
    return replace(spec, sensors=sensors)


def _add_full_actuation(spec: Spec, plant: ExtendedPlant) -> tuple[Spec, ExtendedPlant]:
    """Return `spec` and `plant` with one known input that is added to each state."""
    n = len(plant.A)
    system = build_system_from_spec(spec, plant, allow_noise_free=True)
    actuated_spec = replace(
        spec,
        stochastic=replace(spec.stochastic, initial_mean=system.m0, initial_covariance=system.P0),
        plant=Plant(
            A=plant.A,
            B=np.eye(n),
            Bw=plant.B,
            disturbance_rms=plant.disturbance_rms,
            continuous=False,
            period=None,
            states=plant.states,
        ),
        inputs=tuple(Input(name, rate_rms=None) for name in plant.states),
        outputs=Outputs(C=plant.Cy, D=np.zeros_like(plant.Cy), names=plant.outputs),
        sensors=tuple(
            replace(sensor, C=row, D=np.zeros(n), bias=None)
            for sensor, row in zip(spec.sensors, system.C, strict=True)
        ),
    )
    return actuated_spec, replace(plant, Bu=np.eye(n), inputs=plant.states)


def _compute_output_rms(Cy: Floats, covariance: Floats) -> float:
    return float(np.sqrt(max(np.trace(Cy @ covariance @ Cy.T), 0)))


def _get_fixed_gains(packet_filter: PacketFilter) -> dict[str, Floats] | None:
    if isinstance(packet_filter, PacketAdapter) and isinstance(
        packet_filter.wrapped_filter, FixedGainFilter
    ):
        return {"F": packet_filter.wrapped_filter.F, "K": packet_filter.wrapped_filter.K}
    return None


def _format_matrix(matrix: Floats) -> str:
    """Format `matrix` as nested lists, which a spec accepts."""
    rows = [", ".join(f"{entry:#.4g}" for entry in row) for row in matrix]
    return "[[" + "], [".join(rows) + "]]"
