"""The simulation loop, which runs a bank and its baselines on the same traffic and signals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats, Ints
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.estimators.ignoring_delays import (
    IgnoringDelaysErrors,
    ScheduledIgnoringDelaysErrors,
)
from netlmi.simulation.estimators.kalman import KalmanErrors
from netlmi.simulation.estimators.predictor import PredictorErrors
from netlmi.simulation.links import LinkAccumulator
from netlmi.simulation.metrics import Errors, PlantRun
from netlmi.simulation.results import Simulation
from netlmi.simulation.scheduling import (
    compute_exact_matrices,
    get_variable_limits,
    list_corner_values,
)
from netlmi.simulation.system import SimulatedSystem, is_vectorizable
from netlmi.simulation.true_plant.excitation import get_envelope_limits
from netlmi.simulation.true_plant.model import get_parameter_ranges
from netlmi.simulation.true_plant.simulator import PlantSimulator
from netlmi.spec import parse_spec

BASELINES = ("kalman", "ignores_delays")
_MAX_DELAY_LINE_STATES = 24  # above this, a `Predictor` is faster than `KalmanErrors`
_SEGMENT_COUNT = 20  # the spread of the segments' mean squares gives the standard error
_MIN_SEGMENT_PERIODS = 50
_PILOT_DIVISOR = 10  # the maximum length of a run, divided by the length of its pilot run


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """The validated settings of a run."""

    conditions: Conditions
    periods: int
    seed: int
    baselines: tuple[str, ...]
    progress: Callable[[str], None]
    max_standard_error: float | None = None  # if set, `periods` is only the maximum


def needs_predictor(bank: Bank, settings: RunSettings) -> bool:
    """Return whether the bank or a baseline must be stepped period by period."""
    is_baseline_stepped = "kalman" in settings.baselines and not _has_short_delay_line(bank)
    return is_baseline_stepped or not is_vectorizable(bank, settings.conditions)


def run_simulation(
    bank: Bank, settings: RunSettings, parameters: dict[str, float], *, add_biased: bool = False
) -> Simulation:
    """Simulate the error dynamics, or a true plant if there are `parameters` or `bank` needs one.

    With `parameters` or deadbands, the filter that ignores delays is omitted, as its equations
    assume an exact linear model. `add_biased` also applies the gains to biased signals, and
    requires that `needs_predictor` is false.

    With `max_standard_error`, a pilot run estimates the length that is needed. The result is that
    of one run with a fixed length, so it can be reproduced.
    """
    if target := settings.max_standard_error:
        pilot_periods = math.ceil(settings.periods / _PILOT_DIVISOR)
        pilot_settings = replace(settings, periods=pilot_periods, max_standard_error=None)
        pilot = run_simulation(bank, pilot_settings, parameters, add_biased=add_biased)
        if pilot.standard_error is not None and pilot.standard_error <= target:
            return pilot
        factor = math.ceil(((pilot.standard_error or 1) / target) ** 2)
        settings = replace(settings, periods=min(factor * pilot_periods, settings.periods))

    is_linear = not parameters and bank.deadbands is None
    if not is_linear:
        settings = replace(settings, baselines=("kalman",) * ("kalman" in settings.baselines))
    system = SimulatedSystem(bank, settings.conditions, settings.periods, parameters)
    links = LinkAccumulator(bank) if settings.conditions.traffic == "links" else None
    estimator = (
        system.build_predictor(records_std=links.needs_std) if links else system.build_estimator()
    )
    baselines: dict[str, KalmanErrors | IgnoringDelaysErrors | PredictorErrors] = {}
    if "kalman" in settings.baselines and not bank.design.runs_kalman_filter:
        if is_linear and _has_short_delay_line(bank):
            baselines["kalman"] = KalmanErrors(bank.model, bank.schedule.longest)
        else:  # the delays can be too long for a delay line, or the plant differs from the model
            baselines["kalman"] = system.build_predictor(online=True, initial_covariance=0.0)
    if "ignores_delays" in settings.baselines:
        baselines["ignores_delays"] = _build_ignoring_delays(bank, settings.conditions)

    batch_size = 1 + add_biased
    accumulators = {
        name: _ErrorAccumulator(bank, batch_size, settings.periods) for name in ["bank", *baselines]
    }
    for chunk in map(system.advance, system.draw_chunks(settings.seed, add_biased=add_biased)):
        bank_errors = estimator.advance(chunk)
        update_periods = bank_errors.update_periods  # the baselines are evaluated at these too
        accumulators["bank"].add_chunk(bank_errors.states, bank_errors.outputs, update_periods)
        if links:
            links.add_chunk(bank_errors)
        for name, baseline in baselines.items():
            if not accumulators[name].has_overflowed:
                errors = baseline.advance(chunk)
                accumulators[name].add_chunk(errors.states, errors.outputs, update_periods)
        period_count = estimator.counters["periods"]
        settings.progress(f"simulated {period_count:,} of {settings.periods:,} periods")

    def collect_errors(batch_index: int) -> dict[str, Errors | None]:
        # A bank that runs the Kalman filter is its own baseline.
        return {
            name: accumulators.get(name, accumulators["bank"]).compute_rms(batch_index)
            for name in ["bank", *settings.baselines]
        }

    standard_errors = [
        error for item in accumulators.values() for error in item.compute_standard_errors()
    ]
    run = Simulation(
        bank=bank,
        periods=settings.periods,
        seed=settings.seed,
        conditions=settings.conditions,
        errors=collect_errors(0),
        counters=estimator.counters,
        standard_error=max(standard_errors, default=None),
        links=links.get_result() if links and not accumulators["bank"].has_overflowed else None,
        sent_fractions=_compute_sent_fractions(bank, system.plant),
    )
    if add_biased:
        return replace(run, biased_errors=collect_errors(1), biased_periods=settings.periods)
    if system.plant is not None and parameters:
        plant = _summarize_plant(bank, system.plant, parameters, run.errors["bank"])
        return replace(run, plant=plant)
    return run


def _has_short_delay_line(bank: Bank) -> bool:
    size = len(bank.model.states) + int(bank.schedule.longest.sum())
    return bank.design.stores_gains and size <= _MAX_DELAY_LINE_STATES


def _build_ignoring_delays(bank: Bank, conditions: Conditions) -> IgnoringDelaysErrors:
    if bank.scheduling is None:
        return IgnoringDelaysErrors(bank.model, bank.schedule.longest)
    values = list_corner_values(get_variable_limits(bank, conditions.scheduling))
    corners = compute_exact_matrices(bank, values)
    return ScheduledIgnoringDelaysErrors(bank.model, bank.schedule.longest, corners)


def _compute_sent_fractions(bank: Bank, plant: PlantSimulator | None) -> dict[str, float]:
    if plant is None or plant.sender is None:
        return {}
    return {
        bank.model.sensors[sensor]: plant.sender.message_counts[sensor] / max(count, 1)
        for sensor, count in plant.sender.sample_counts.items()
    }


class _ErrorAccumulator:
    """One estimator's sums of squared errors: (batch, outputs followed by states)."""

    def __init__(self, bank: Bank, batch_size: int, periods: int) -> None:
        self._bank = bank
        self._periods = periods
        self._Cy = bank.model.Cy[:, : len(bank.model.states)]
        self._period_count = 0
        self._update_count = 0
        self._period_sums = np.zeros((batch_size, sum(self._Cy.shape)))
        self._update_sums = np.zeros_like(self._period_sums)
        self._segment_sums = np.zeros((batch_size, _SEGMENT_COUNT))  # of the outputs

    @property
    def has_overflowed(self) -> bool:
        """Whether every entry of the batch has overflowed."""
        return not np.isfinite(self._period_sums.sum(axis=1)).any()

    def add_chunk(self, states: Floats, outputs: Floats | None, update_periods: Ints) -> None:
        """Add the errors of one chunk. `outputs` defaults to Cy times `states`."""
        if outputs is None:
            outputs = states @ self._Cy.T
        squares = np.concatenate([outputs, states], axis=-1) ** 2
        periods = self._period_count + np.arange(squares.shape[-2])
        segments = periods * _SEGMENT_COUNT // self._periods
        norms = np.atleast_2d(squares[..., : outputs.shape[-1]].sum(axis=-1))
        self._segment_sums += [np.bincount(segments, row, _SEGMENT_COUNT) for row in norms]
        self._period_count += len(periods)
        self._update_count += len(update_periods)
        self._period_sums += squares.sum(axis=-2)
        self._update_sums += squares[..., update_periods, :].sum(axis=-2)

    def compute_standard_errors(self) -> list[float]:
        """Estimate the relative standard error of each output RMS that is finite and positive."""
        if self._period_count < _MIN_SEGMENT_PERIODS * _SEGMENT_COUNT:
            return []
        sums = self._segment_sums
        relative_sums = sums / sums.mean(axis=1, keepdims=True)
        errors = relative_sums.std(axis=1, ddof=1) / math.sqrt(_SEGMENT_COUNT) / 2
        return [error for error in errors.tolist() if math.isfinite(error)]

    def compute_rms(self, batch_index: int) -> Errors | None:
        """Return the RMS errors of the entry `batch_index`, or None if it has overflowed."""
        mean_squares = self._period_sums[batch_index] / self._period_count
        if not np.isfinite(mean_squares.sum()):
            return None
        model = self._bank.model
        outputs = slice(len(model.outputs))
        states = slice(outputs.stop, None)
        plant_order = len(parse_spec(self._bank.spec).plant.states)
        plant_states = slice(outputs.stop, outputs.stop + plant_order)

        def compute_update_rms(signals: slice) -> float | None:
            if not self._update_count:
                return None
            sums = self._update_sums[batch_index, signals]
            return float(np.sqrt((sums / self._update_count).sum()))

        rms = np.sqrt(mean_squares)
        return Errors(
            output_rms=float(np.sqrt(mean_squares[outputs].sum())),
            output_rms_at_arrivals=compute_update_rms(outputs),
            state_rms=float(np.sqrt(mean_squares[plant_states].sum())),
            state_rms_at_arrivals=compute_update_rms(plant_states),
            outputs=dict(zip(model.outputs, rms[outputs].tolist(), strict=True)),
            states=dict(zip(model.states, rms[states].tolist(), strict=True)),
        )


def _summarize_plant(
    bank: Bank, plant: PlantSimulator, parameters: dict[str, float], errors: Errors | None
) -> PlantRun:
    ranges = get_parameter_ranges(bank)
    names = bank.model.states + bank.model.inputs
    signals = zip(names, plant.peaks, get_envelope_limits(bank), strict=True)
    frequency = plant.excitation.frequency
    return PlantRun(
        parameters=parameters,
        within_tolerances=all(
            _is_in_range(value, *ranges[name]) for name, value in parameters.items()
        ),
        envelope_used={
            name: float(peak / limit) for name, peak, limit in signals if limit < np.inf
        },
        cycle=2 * np.pi / frequency if frequency else None,
        steered=plant.is_steered,
        output_rms=errors.output_rms if errors else None,
    )


def _is_in_range(value: float, low: float, high: float) -> bool:
    """Test `low` ≤ `value` ≤ `high` up to rounding, since a limit such as 2 − 10% is computed."""
    tolerance = 4 * np.spacing(max(abs(low), abs(high)))
    return bool(low - tolerance <= value <= high + tolerance)
