"""One pass over a log: read each batch, run the estimator, and pass the result to the consumers."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TextIO

from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.core.extras import MIN_JIT_STEPS, is_jit_available
from netlmi.core.option_names import format_command, format_option
from netlmi.diagnostics.signals import (
    compute_output_wrap_periods,
    get_clock_drifts,
    get_clock_offsets,
)
from netlmi.errors import InputError, TrafficWarning
from netlmi.logs.arrivals import describe_shared_stamps
from netlmi.logs.batches import batch_periods
from netlmi.logs.inputs import compute_initial_inputs, has_earlier_inputs
from netlmi.logs.log import Log
from netlmi.logs.options import LogOptions
from netlmi.logs.recording import (
    count_skipped_steps,
    open_log,
    open_reference,
    warn_about_implausible_unit,
)
from netlmi.logs.rows import LOOKAHEAD_ROWS
from netlmi.logs.time.clock import Clock, ClockSettings, choose_clock
from netlmi.logs.warn import warn
from netlmi.replay.bound import BoundStatistics
from netlmi.replay.consistency import ConsistencyTest
from netlmi.replay.estimator import PREDICTOR, SMOOTHER, Estimator, EstimatorSetup
from netlmi.replay.hints import (
    ABOVE_BOUND,
    HintContext,
    build_error_hint,
    build_hint_context,
)
from netlmi.replay.loop import BatchEstimates, EstimatorLoop, build_early_start_hint
from netlmi.replay.loss import LossAnalysis
from netlmi.replay.output.tables import BatchWriter, EstimateTable, open_innovations_writer
from netlmi.replay.output.trace import Trace
from netlmi.replay.reference import Reference
from netlmi.replay.repeats import get_max_heartbeat
from netlmi.replay.result import ReplayResult, get_designed_bounds
from netlmi.replay.scheduling import SchedulingExtremes, SchedulingSilences
from netlmi.replay.score import Scorer
from netlmi.replay.smoothing import LogSmoother
from netlmi.replay.start import parse_initial_state, warn_about_distant_start
from netlmi.replay.status import StatusCounter
from netlmi.runtime import Predictor

# A tight `std` equals the expected error, so one run may exceed it slightly.
_ERROR_TOLERANCE_FACTORS = {"std": 1.25, "rms": 1.0}


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """The outputs that a replay produces in addition to its summary."""

    estimates: Path | TextIO | None
    keeps_estimates: bool
    states: bool
    health: bool
    limits: Floats | None  # to compare each output's error bound with
    innovations: Path | None
    plot: Path | None


def replay_log(
    setup: EstimatorSetup,
    options: LogOptions,
    initial_inputs: Floats | None,
    outputs: OutputOptions,
) -> ReplayResult:
    """Replay the log in `options`. The files in `outputs` are created only on success."""
    with ExitStack() as stack:
        # The predictor's warnings are issued at the end, with the counts of the whole log.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=TrafficWarning))
        log = stack.enter_context(
            open_log(
                options,
                setup.plant,
                setup.spec.plant.period,
                variables=setup.variables,
                reads_stamps=setup.max_delays is not None,
                reads_noise=setup.reads_noise,
                checks_clocks=not any(get_clock_offsets(setup.spec)),
            )
        )
        warn_about_implausible_unit(log, max(setup.max_gap, get_max_heartbeat(setup.spec)))
        clock = choose_replay_clock(setup, log, log.period, options.start_text)
        if setup.max_delays is not None:
            for message in describe_shared_stamps(log, clock):
                warn(message)
        context = replace(
            build_hint_context(log, log.peek_rows(LOOKAHEAD_ROWS), options),
            gated=setup.gate is not None,
            allows_colour=setup.bank is not None and setup.bank.guaranteed and not setup.has_std,
            has_tolerances=setup.spec.tolerances is not None,
        )
        if initial_inputs is not None:
            _hold_initial_inputs(log, initial_inputs)
        initial_estimate = _compute_initial_estimate(setup, log, options.initial)
        earlier_inputs = compute_initial_inputs(log, clock, setup.frame, setup.max_delays or ())
        estimator = None
        loop: EstimatorLoop | LogSmoother
        if setup.name == SMOOTHER:
            loop = LogSmoother(setup, clock, initial_estimate, earlier_inputs, outputs.states)
        else:
            predictor_options: dict[str, Any] = {}
            if setup.bank is not None:
                predictor_options["jit"] = _should_use_jit(setup, log)
                if initial_inputs is not None or has_earlier_inputs(log):
                    predictor_options["initial_inputs"] = earlier_inputs
            estimator = setup.build(initial_estimate, **predictor_options)
            loop = EstimatorLoop(
                setup,
                estimator,
                log,
                clock,
                records_states=outputs.states,
                records_innovations=outputs.innovations is not None,
                has_start_option=context.has_start_option,
            )
        builder = _ResultBuilder(setup, outputs, log, clock, stack)
        batches = batch_periods(log, log.iterate_all_rows(), clock, first_step=setup.first_step)
        for estimates in loop.run(batches):
            builder.add(estimates)
        result = builder.build_result(estimator, loop, context)
        if outputs.plot:
            result.plot(outputs.plot)
    log.warn_about_missing_values()
    builder.extremes.warn_about_clamping()
    builder.silences.warn_about_silences(clock, log.times)
    if setup.name == SMOOTHER:  # the predictor reports a fault instead
        for message in loop.repeats.describe_lost_messages(setup.plant.sensors):
            warn(message)
    _warn_about_traffic(setup, estimator, loop.counters, log, context)
    loss = result.certificate_loss
    is_traffic_loss = loss is not None and not (loss.key or "").startswith("scheduling.")
    if is_traffic_loss and builder.status.started_too_early and not setup.online:
        hint = build_early_start_hint(context.has_start_option)
        warn(f"The certificate ended in period {result.uncertified_from}. {hint}")
    return result


class _ResultBuilder:
    """Passes each batch of estimates to all consumers. `stack` closes their files."""

    def __init__(
        self,
        setup: EstimatorSetup,
        outputs: OutputOptions,
        log: Log,
        clock: Clock,
        stack: ExitStack,
    ) -> None:
        plant = setup.plant
        skip = count_skipped_steps(log)
        self._setup = setup
        self._log = log
        self._clock = clock
        self._keeps_estimates = outputs.keeps_estimates
        self._has_health_column = outputs.health
        self._scorer = None
        if truth := stack.enter_context(open_reference(log, plant)):
            self._scorer = Scorer(
                Reference(truth, clock, compute_output_wrap_periods(setup.spec, plant)), skip
            )
        self._bound = None
        if setup.has_error_bound:
            self._bound = BoundStatistics(plant.outputs, outputs.limits, skip)
        needs_trace = outputs.plot or outputs.keeps_estimates
        self.trace = Trace(setup, clock, log.times, log.period) if needs_trace else None
        self.status = StatusCounter(clock)
        self._consistency = ConsistencyTest(setup, log, clock, skip)
        self.extremes = SchedulingExtremes(setup.spec)
        self.silences = SchedulingSilences(setup.spec)
        self._loss = LossAnalysis(setup, clock, log.times, self.extremes)
        self._table = EstimateTable(
            setup, clock, log.times, states=outputs.states, health=outputs.health
        )

        self._consumers: list[BatchWriter] = [self.status.add, self._consistency.add]
        if setup.can_be_certified:
            self._consumers.append(self._loss.add)
        if outputs.keeps_estimates:
            self._consumers.append(self._table.store)
        if outputs.estimates is not None:
            self._consumers.append(
                stack.enter_context(self._table.open_csv_writer(outputs.estimates))
            )
        if outputs.innovations is not None:
            writer = open_innovations_writer(outputs.innovations, clock, log.times)
            self._consumers.append(stack.enter_context(writer))

    def add(self, estimates: BatchEstimates) -> None:
        self.extremes.add(estimates.batch)
        self.silences.add(estimates.batch)
        for consume in self._consumers:
            consume(estimates)
        errors = self._scorer.add(estimates.batch.periods, estimates.y) if self._scorer else None
        if self._bound:
            self._bound.add(estimates, errors)
        if self.trace:
            self.trace.add(estimates, errors)

    def build_result(
        self, estimator: Estimator | None, loop: EstimatorLoop | LogSmoother, context: HintContext
    ) -> ReplayResult:
        counters = loop.counters
        setup = self._setup
        log = self._log
        status = self.status
        steps = range(setup.first_step, setup.first_step + status.periods)
        certified = status.uncertified_from is None
        bounds = get_designed_bounds(setup.bank, setup.online) if certified else {}
        error = self._scorer.build_result(status.periods) if self._scorer else None
        innovations, hints = self._consistency.build_result(context)
        if error and any(
            error.rms > _ERROR_TOLERANCE_FACTORS[name] * bounds[name] for name in bounds
        ):
            hints[ABOVE_BOUND] = build_error_hint(context)
        return ReplayResult(
            estimates=self._table.to_arrays(steps) if self._keeps_estimates else {},
            bank=setup.bank,
            online=setup.online,
            gate=setup.gate,
            healthy_at_end=status.healthy_at_end,
            estimator=setup.name,
            rows=int(log.row_counts.sum()),
            start=log.times.format_time(self._clock.to_log_time(0)),
            periods=status.periods,
            healthy_periods=status.healthy_periods,
            faults=status.faults,
            certified_periods=status.certified_periods,
            uncertified_from=status.uncertified_from,
            certificate_loss=self._loss.build_result(
                loop.repeats.lost_messages, overflows=counters.get("overflows", 0)
            ),
            counters=counters,
            sensor_counters=estimator.sensor_counters if isinstance(estimator, Predictor) else None,
            bounds=bounds,
            error_bound=self._bound.build_result() if self._bound else {},
            error=error,
            innovations=innovations,
            advice=hints,
            sources=log.sources,
            origin=log.origin,
            _trace=self.trace,
            _has_health_column=self._has_health_column,
        )


def choose_replay_clock(
    setup: EstimatorSetup, log: Log, period: float | None, start: str | None
) -> Clock:
    """Return the clock with which the estimator of `setup` replays `log`."""
    settings = ClockSettings(
        period=period,
        start=start,
        clock_offsets=get_clock_offsets(setup.spec),
        clock_drifts=get_clock_drifts(setup.spec),
        first_arrival_step=setup.first_arrival_step,
        # The filters that start at t = 0 have rules of their own about what a period holds.
        max_delays=setup.max_delays if setup.first_step > 0 else None,
        max_first_arrival_step=setup.max_gap if setup.name == PREDICTOR else None,
    )
    return choose_clock(log, log.peek_rows(LOOKAHEAD_ROWS), settings)


def _hold_initial_inputs(log: Log, initial_inputs: Floats) -> None:
    """Set the value that each known input has until its first row."""
    if has_earlier_inputs(log):
        raise InputError(
            f"{format_option('initial_inputs')} cannot be combined with {format_option('from_')} "
            "or a skipped start here, because the log has the known inputs before that time."
        )
    log.held_inputs[:] = initial_inputs


def _should_use_jit(setup: EstimatorSetup, log: Log) -> bool:
    """Return whether `log` is long enough to compile the Kalman or error bound kernels."""
    has_kernels = setup.is_kalman_bank or setup.has_error_bound
    return has_kernels and is_jit_available() and len(log.peek_rows(MIN_JIT_STEPS)) >= MIN_JIT_STEPS


def _compute_initial_estimate(
    setup: EstimatorSetup, log: Log, initial: str | ArrayLike | None
) -> Floats:
    if initial is not None:
        return parse_initial_state(initial, log, setup.plant, setup.frame, setup.table)
    if setup.bank:
        warn_about_distant_start(log, setup.plant, setup.frame, setup.table, setup.bank.objective)
    return setup.frame.initial


def _warn_about_traffic(
    setup: EstimatorSetup,
    estimator: Estimator | None,
    counters: dict[str, int],
    log: Log,
    context: HintContext,
) -> None:
    mistimed_count = counters.get("too_old", 0) + counters.get("future", 0)
    sample_count = log.row_counts[: log.request.sensor_count].sum()
    if mistimed_count > sample_count / 2:
        hint = "Check the unit of the times, and the sensors' delays."
        if context.stamped:
            hint += (
                " If arrival and stamp are on two clocks, "
                f"{format_command('fit', clock=True)} finds the offset and the drift."
            )
        warn(
            f"{mistimed_count:,} of {sample_count:,} samples were dropped as too_old or "
            f"future. {hint}"
        )
    if counters.get("late", 0) > sample_count / 2:
        warn(
            f"{counters['late']:,} of {sample_count:,} samples were later than their "
            "sensors' delays. "
            "The smoother used them at their stamps, so check the stamps' clock."
        )
    if isinstance(estimator, Predictor):
        for message in estimator.warnings:
            warn(message, TrafficWarning)
    if not setup.reads_noise and any(table.layout.noise is not None for table in log.tables):
        warn(
            f"The estimator {setup.name} ignores the log's column of noise_rms or variance. "
            "The predictor and the smoother use it."
        )
