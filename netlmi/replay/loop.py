"""Step an estimator through a log's batches of periods."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netlmi.core.arrays import Bools, Floats
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.batches import PeriodBatch
from netlmi.logs.log import Log
from netlmi.logs.time.clock import Clock
from netlmi.replay.estimator import Estimator, EstimatorSetup
from netlmi.replay.repeats import RepeatInserter
from netlmi.replay.validity import ValidityCheck
from netlmi.runtime import Fault, Predictor
from netlmi.runtime.signals.samples import Innovation


def build_early_start_hint(has_start_option: bool) -> str:
    """Return a hint for a run that failed before its first packet."""
    hint = f"If the run begins later, pass {format_option('start')}"
    hint = "Start the run later" if has_start_option else hint
    return f"No packet had arrived by then. {hint}."


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchEstimates:
    """The estimator's results for one batch. Each array has a row for each period."""

    batch: PeriodBatch  # with any repeats, and without the samples that were dropped as invalid
    invalid: PeriodBatch | None = None  # the invalid samples, if any
    refused: Bools  # the samples of `batch` that the gate rejected
    y: Floats
    certified: Bools
    healthy: Bools
    faults: dict[Fault, Bools]  # the periods in which each fault was active
    std: Floats | None = None
    error_bound: Floats | None = None
    states: Floats | None = None  # None unless requested
    state_std: Floats | None = None
    innovations: list[tuple[int, Innovation]] = field(default_factory=list)  # each with its step


class EstimatorLoop:
    """Runs one estimator over one log."""

    def __init__(
        self,
        setup: EstimatorSetup,
        estimator: Estimator,
        log: Log,
        clock: Clock,
        *,
        records_states: bool,
        records_innovations: bool,
        has_start_option: bool,
    ) -> None:
        self._setup = setup
        self._estimator = estimator
        self._log = log
        self._clock = clock
        self._records_states = records_states
        self._records_innovations = records_innovations
        self._has_start_option = has_start_option
        self._validity = ValidityCheck(setup.frame, setup.max_delays, setup.is_kalman_bank)
        self.repeats = RepeatInserter(setup.deadbands, setup.max_delays or (), clock)
        self._invalid_count = 0
        self._has_received_sample = False

    @property
    def counters(self) -> dict[str, int]:
        """The estimator's counters, including the invalid samples withheld from a filter."""
        counters = dict(self._estimator.counters)
        if self._setup.bank is None and self._setup.frame.drops_readings:
            counters["invalid"] = self._invalid_count
        return counters

    def run(self, batches: Iterable[PeriodBatch]) -> Iterator[BatchEstimates]:
        """Yield the estimates of `batches`. A predictor repeats and drops samples itself."""
        for messages in batches:
            batch = self.repeats.insert_repeats(messages)
            is_invalid = self._validity.find_invalid(batch)
            valid = batch.select(~is_invalid)
            self._invalid_count += len(batch.t) - len(valid.t)
            # In a long outage an unstable plant's estimate overflows. The Predictor counts that.
            with np.errstate(over="ignore", invalid="ignore"):
                if isinstance(self._estimator, Predictor):
                    estimates = self._run_predictor(self._estimator, messages, valid)
                else:
                    estimates = self._run_filter(valid)
            self._has_received_sample = self._has_received_sample or bool(len(batch.t))
            if valid is not batch:
                estimates = replace(estimates, invalid=batch.select(is_invalid))
            yield estimates

    def _run_filter(self, batch: PeriodBatch) -> BatchEstimates:
        """Run a filter over `batch`. Only the Kalman filter gets fractional delays."""
        exact = self._setup.name == "kalman"
        packets = build_packets(batch, self._setup.plant.sensors, exact=exact)
        inputs = batch.u if self._setup.plant.inputs else [None] * len(batch.u)
        y = []
        states = []
        for t, period_packets, u in zip(
            batch.periods, batch.split_by_period(packets), inputs, strict=True
        ):
            try:
                y.append(self._estimator.step(period_packets, u))
            except InputError as error:
                raise self._add_location(error, batch, t) from None
            if self._records_states:
                states.append(self._estimator.state)
        all_false = np.zeros(len(y), dtype=bool)
        return BatchEstimates(
            batch=batch,
            refused=np.zeros(len(batch.t), dtype=bool),
            y=_stack_rows(y),
            certified=all_false,
            healthy=all_false,
            faults={},
            states=_stack_rows(states) if states else None,
        )

    def _run_predictor(
        self, predictor: Predictor, batch: PeriodBatch, valid: PeriodBatch
    ) -> BatchEstimates:
        setup = self._setup
        has_std = setup.has_std
        can_be_certified = setup.can_be_certified
        arrivals = batch.split_by_period(build_packets(batch, setup.plant.sensors))
        needs_innovations = self._records_innovations or setup.gate is not None
        no_inputs = [None] * len(batch.u)
        inputs = batch.u if setup.plant.inputs else no_inputs
        # A feedthrough needs `u_now`, and so does a sample that is stamped between t and t + 1.
        present_inputs = batch.u_now if setup.plant.inputs else no_inputs
        variables = batch.scheduling.tolist() if setup.table else no_inputs
        y: list[Floats] = []
        certified: list[bool] = []
        faults: dict[Fault, Bools] = defaultdict(lambda: np.zeros(len(batch.periods), dtype=bool))
        std: list[Any] = []
        error_bounds: list[Any] = []
        states: list[Floats] = []
        variances: list[Floats] = []
        innovations: list[tuple[int, Innovation]] = []
        for t, packets, u, u_now, scheduling in zip(
            batch.periods, arrivals, inputs, present_inputs, variables, strict=True
        ):
            try:
                y.append(predictor.step(packets, u, u_now=u_now, scheduling=scheduling))
            except InputError as error:
                raise self._add_location(error, batch, t) from None
            certified.append(can_be_certified and predictor.certified)
            if not predictor.healthy:
                for fault in predictor.faults:
                    faults[fault][t - batch.periods.start] = True
            if has_std:
                std.append(predictor.std)
            if setup.has_error_bound:
                error_bounds.append(predictor.error_bound)
            if self._records_states:
                states.append(predictor.state)
            if has_std and self._records_states:
                variances.append(np.diagonal(np.asarray(predictor.covariance)).copy())
            if needs_innovations:
                innovations += [(t, innovation) for innovation in predictor.innovations]
        return BatchEstimates(
            batch=valid,
            refused=self._find_rejected(valid, innovations),
            y=_stack_rows(y),
            certified=np.array(certified),
            healthy=_compute_healthy_mask(faults, len(y)),
            faults=dict(faults),
            std=_stack_rows(std) if std else None,
            error_bound=_stack_rows(error_bounds) if error_bounds else None,
            states=_stack_rows(states) if states else None,
            state_std=np.sqrt(np.maximum(variances, 0)) if variances else None,
            innovations=innovations,
        )

    def _find_rejected(
        self, batch: PeriodBatch, innovations: list[tuple[int, Innovation]]
    ) -> Bools:
        refused = np.zeros(len(batch.t), dtype=bool)
        for t, innovation in innovations:
            if not innovation.rejected:
                continue
            rows = slice(*np.searchsorted(batch.t, [t, t + 1]))
            sensor = self._setup.plant.sensors.index(innovation.sensor)
            same_stamp = np.abs(batch.delay[rows] - innovation.delay) <= 0.5
            refused[rows] |= same_stamp & (batch.samples["signal"][rows] == sensor)
        return refused

    def _add_location(self, error: InputError, batch: PeriodBatch, t: int) -> InputError:
        """Prefix `error` with the last row of step `t`, or the next row if that step has none."""
        current_rows = batch.samples[batch.t == t]
        later_rows = batch.samples[batch.t > t]
        if len(current_rows):
            location = self._log.format_location(current_rows[current_rows["line"].argmax()])
        elif len(later_rows):
            location = self._log.format_location(later_rows[0])
        else:
            location = self._log.name
        message = f"{location}: period {self._clock.to_period_number(t)}: {error}"
        if not (self._has_received_sample or (batch.t <= t).any()):
            message += f" {build_early_start_hint(self._has_start_option)}"
        return InputError(message)


def build_packets(batch: PeriodBatch, sensors: Sequence[str], *, exact: bool = True) -> list[Any]:
    """Convert `batch` to arguments of `step`. Delays are rounded unless `exact` is set."""
    samples = batch.samples
    names = np.array(sensors, dtype=object)
    delays: NDArray[Any] = batch.delay
    if exact and batch.fraction.any():
        delays = np.where(batch.fraction, batch.delay - batch.fraction, batch.delay.astype(object))
    fields = [names[samples["signal"]], samples["value"], delays]
    has_default_noise = np.isnan(samples["noise"])
    if not has_default_noise.all():
        fields.append(np.where(has_default_noise, np.array(None), samples["noise"]))
    return list(zip(*(column.tolist() for column in fields), strict=True))


def _stack_rows(vectors: list[Floats]) -> Floats:
    return np.concatenate(vectors).reshape(len(vectors), -1)


def _compute_healthy_mask(faults: dict[Fault, Bools], periods: int) -> Bools:
    healthy = np.ones(periods, dtype=bool)
    for is_active in faults.values():
        healthy &= ~is_active
    return healthy
