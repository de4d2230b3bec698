"""A recording in memory, and its samples binned into the periods of a clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.parts.deadbands import Deadbands
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.diagnostics.innovations import FilterProblem, build_filter_problem
from netlmi.diagnostics.signals import (
    build_measured_plant,
    build_measured_table,
    compute_output_wrap_periods,
    get_clock_drifts,
    get_clock_offsets,
    resolve_frame,
)
from netlmi.errors import InputError
from netlmi.fit.partial_spec import PartialSpec
from netlmi.logs.arrivals import describe_shared_stamps
from netlmi.logs.batches import PeriodBatch, batch_periods
from netlmi.logs.inputs import compute_initial_inputs
from netlmi.logs.log import Log
from netlmi.logs.options import LogOptions
from netlmi.logs.recording import (
    count_skipped_steps,
    open_log,
    open_reference,
    warn_about_implausible_unit,
)
from netlmi.logs.rows import LOOKAHEAD_ROWS, LogRows
from netlmi.logs.time.clock import Clock, ClockSettings, choose_clock
from netlmi.replay.hints import HintContext, build_hint_context
from netlmi.replay.reference import Curve, Reference
from netlmi.replay.repeats import RepeatInserter, find_repeats, get_max_heartbeat
from netlmi.replay.segments import SegmentBudget, SegmentCollector, compute_max_sample_spacing
from netlmi.replay.start import parse_initial_state
from netlmi.replay.validity import ValidityCheck
from netlmi.spec import Spec
from netlmi.spec.limits import MAX_DELAY, MAX_HORIZON
from netlmi.synthesis.settings import ProgressCallback

_TYPICAL_GAP = 4  # periods; the minimum for the check of the time unit


@dataclass(frozen=True, eq=False)
class BinnedLog:
    """The log in the periods of one clock. Each array has an entry for each valid sample."""

    clock: Clock
    batches: list[PeriodBatch]
    invalid: Ints  # each sensor's samples that `valid` or `max_repeats` dropped
    max_delay: int  # that the form of the user's spec allows
    repeats: RepeatInserter

    @cached_property
    def samples(self) -> LogRows:
        """The samples, by the step of their arrival."""
        return np.concatenate([batch.samples for batch in self.batches])

    @cached_property
    def t(self) -> Ints:
        """The step at which each sample arrives."""
        return np.concatenate([batch.t for batch in self.batches])

    @cached_property
    def delay(self) -> Ints:
        """The delay of each sample, in periods."""
        return np.concatenate([batch.delay for batch in self.batches])

    @cached_property
    def fraction(self) -> Floats:
        """The offset of each timestamp from the step that it rounds to, in periods."""
        return np.concatenate([batch.fraction for batch in self.batches])

    @cached_property
    def inputs(self) -> Floats:
        """Row t holds the known inputs from t − 1 to t, as they were logged. Row 0 is zero."""
        u = np.vstack([batch.u for batch in self.batches])
        return np.pad(u, ((1, 0), (0, 0)))

    @cached_property
    def stamp(self) -> Ints:
        """The step that each stamp rounds to."""
        return self.t - self.delay

    @cached_property
    def is_new(self) -> Bools:
        """A mask of the samples that are finite and not duplicates."""
        keys = (self.samples["value"], self.stamp, self.samples["signal"])
        order = np.lexsort(keys)
        differs = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
        is_new = np.isfinite(self.samples["value"])
        is_new[order[1:]] &= differs
        return is_new

    @property
    def is_message(self) -> Bools:
        """A mask of the samples that are in the log, unlike the repeats of a deadband sensor."""
        return ~find_repeats(self.samples)

    @cached_property
    def is_before_start(self) -> Bools:
        """A mask of the samples that arrived before step 1, whose delays include that wait."""
        return self.clock.compute_arrival_steps(self.samples) < 1

    @property
    def is_usable(self) -> Bools:
        """A mask of the new samples whose delay is within the range of a spec."""
        return self.is_new & (self.delay >= 0) & (self.delay <= self.max_delay)

    @property
    def last_step(self) -> int:
        """The step of the last arrival."""
        return self.batches[-1].periods[-1]

    def mask_sensors(self, sensors: tuple[int, ...]) -> Bools:
        """Return a mask of the samples of `sensors`."""
        return np.isin(self.samples["signal"], sensors)

    def drop_samples(self, samples: Bools) -> BinnedLog:
        """Return a copy without the samples in the mask `samples`."""
        ends = np.cumsum([len(batch.t) for batch in self.batches])
        parts = zip(self.batches, np.split(samples, ends[:-1]), strict=True)
        return replace(self, batches=[batch.select(~dropped) for batch, dropped in parts])

    def select_steps(self, steps: range) -> BinnedLog:
        """Return a copy with the samples stamped in `steps`, and all earlier known inputs."""
        part = self.drop_samples((self.stamp < steps.start) | (self.stamp >= steps.stop))
        last = self.t[self.stamp < steps.stop].max(initial=steps.stop)
        return replace(
            part, batches=[batch for batch in part.batches if batch.periods.start <= last]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """A log in memory, with its replay options and its reference."""

    log: Log
    blocks: list[LogRows]
    frame: Frame  # for the limits on the readings
    period: float | None  # seconds
    start: str | None
    skip: int  # the steps of the initial transient, which the noise fit excludes
    reference: Reference | None
    max_delay: int  # that the form of the user's spec allows
    context: HintContext
    tables: dict[object, Scheduling | None] = field(default_factory=dict)  # shared by its copies

    def get_table(self, spec: Spec) -> Scheduling | None:
        """Return the cached table of `spec`, which may differ from the user's in fitted values."""
        density = None if spec.plant.Qc is None else spec.plant.Qc.tobytes()
        key = (density, *(spec_input.delay % 1 for spec_input in spec.inputs))
        if key not in self.tables:
            self.tables[key] = build_measured_table(spec)
        return self.tables[key]

    @cached_property
    def head(self) -> LogRows:
        """The rows from which a replay takes its clock."""
        return np.concatenate(self.blocks[:LOOKAHEAD_ROWS])[:LOOKAHEAD_ROWS].copy()

    def choose_clock_for(self, spec: Spec, *, uses_traffic: bool = False) -> Clock:
        """Return the replay clock for `spec`, ignoring its traffic unless `uses_traffic`."""
        settings = _build_clock_settings(spec, self.period, self.start)
        if uses_traffic:
            max_delays = [sensor.delays[-1] for sensor in spec.sensors]
            settings = replace(
                settings, first_arrival_step=spec.network.gaps[0], max_delays=max_delays
            )
        return choose_clock(self.log, self.head, settings)

    def bin_samples(
        self, clock: Clock, deadbands: Deadbands | None = None, max_delays: Sequence[int] = ()
    ) -> BinnedLog:
        """Bin the valid samples into the periods of `clock`, with the repeats of `deadbands`."""
        sensors = self.log.request.sensor_count
        validity = ValidityCheck(self.frame, [self.max_delay] * sensors, is_kalman=False)
        invalid_counts = np.zeros(sensors, dtype=np.int64)
        batches = []
        repeats = RepeatInserter(deadbands, max_delays, clock)
        messages = batch_periods(self.log, self.blocks, clock, first_step=1)
        for batch in repeats.insert_confirmed_repeats(messages):
            invalid = validity.find_invalid(batch)
            invalid_counts += np.bincount(batch.samples["signal"][invalid], minlength=sensors)
            batches.append(batch.select(~invalid))
        return BinnedLog(clock, batches, invalid_counts, self.max_delay, repeats)

    def bin_for_spec(self, spec: Spec) -> BinnedLog:
        """Bin the samples with the clock offsets of `spec`, regardless of its traffic."""
        return self.bin_samples(self.choose_clock_for(spec))

    def find_midpoint(self, binned: BinnedLog) -> int:
        """Return the last step of the first half of `binned`, excluding the skipped steps."""
        return (self.skip + binned.last_step) // 2

    def select_steps(self, steps: range, clock: Clock) -> Recording:
        """Return a copy whose noise fit uses only `steps` of `clock`."""
        reference = self.reference and self.reference.truncate(clock.to_log_time(steps.stop))
        return replace(self, skip=steps.start, reference=reference)

    def build_problem(self, spec: Spec, binned: BinnedLog, budget: SegmentBudget) -> FilterProblem:
        """Collect segments of `binned` within `budget`, for a Kalman filter of `spec`."""
        plant = build_measured_plant(spec)
        frame = resolve_frame(spec, plant)
        table = self.get_table(spec)
        sensors = len(plant.sensors)
        collector = SegmentCollector(
            plant,
            frame,
            table,
            budget,
            max_delays=[self.max_delay] * sensors,
            sample_spacing=compute_max_sample_spacing(binned.samples, binned.clock, sensors),
            skip=self.skip,
            earlier_inputs=compute_initial_inputs(self.log, binned.clock, frame),
        )
        for batch in binned.batches:
            collector.add(batch)
        return build_filter_problem(spec, plant, frame, table, collector.build_segments())

    def get_reference_curves(self, clock: Clock) -> dict[int, Curve]:
        """Return the curve of each output in the reference, in the periods of `clock`."""
        reference = self.reference
        if reference is None:
            return {}
        shift = np.array([float((reference.clock.start - clock.start) / clock.period), 0])
        return {j: reference.curves[j] + shift for j in reference.known_outputs.tolist()}


def read_recording(
    partial_spec: PartialSpec,
    options: LogOptions,
    initial: str | ArrayLike | None,
    progress: ProgressCallback,
) -> tuple[Spec, Recording]:
    """Read the log in `options`. Return the spec with the state `initial`, and the recording."""
    spec = partial_spec.spec
    plant = build_measured_plant(spec)
    frame = resolve_frame(spec, plant)
    variables = [variable.name for variable in spec.scheduling]
    with (
        open_log(options, plant, spec.plant.period, variables=variables) as log,
        open_reference(log, plant) as truth,
    ):
        period = log.period
        original = partial_spec.original_spec
        max_gap = max(original.network.gaps[-1], get_max_heartbeat(original), _TYPICAL_GAP)
        warn_about_implausible_unit(log, max_gap)
        if initial is not None:
            state = parse_initial_state(initial, log, plant, frame, build_measured_table(spec))
            first_bias = len(state) - sum(sensor.bias is not None for sensor in spec.sensors)
            mean = np.array([float(f"{value:.12g}") for value in state[:first_bias]])
            stochastic = replace(spec.stochastic, initial_mean=mean)
            spec = replace(spec, stochastic=stochastic)
        settings = _build_clock_settings(spec, period, options.start_text)
        clock = choose_clock(log, log.peek_rows(LOOKAHEAD_ROWS), settings)
        if shared_stamps := next(describe_shared_stamps(log, clock), None):
            raise InputError(shared_stamps)
        context = build_hint_context(log, log.peek_rows(LOOKAHEAD_ROWS), options)
        blocks = []
        for rows in log:
            blocks.append(rows)
            progress(f"reading the log, {log.row_counts.sum():,} rows")
        reference = None
        if truth:
            reference = Reference(truth, clock, compute_output_wrap_periods(spec, plant))
            reference.read_to_end(last_step=int(clock.compute_arrival_steps(blocks[-1])[-1]))
    log.warn_about_missing_values()
    for i, sensor in enumerate(spec.sensors):
        if not log.row_counts[i] and partial_spec.is_missing(sensor.name, "delays"):
            raise InputError(
                f"The log has no sample of {sensor.name}. Set its delays, or remove it."
            )
    recording = Recording(
        log=log,
        blocks=blocks,
        frame=frame,
        period=period,
        start=options.start_text,
        skip=count_skipped_steps(log),
        reference=reference,
        max_delay=MAX_DELAY
        if partial_spec.states_gaps and not partial_spec.has_timers
        else MAX_HORIZON,
        context=context,
    )
    return spec, recording


def _build_clock_settings(spec: Spec, period: float | None, start: str | None) -> ClockSettings:
    """Return clock settings for `spec` that assume nothing about its traffic."""
    offsets = get_clock_offsets(spec)
    return ClockSettings(
        period=period,
        start=start,
        clock_offsets=offsets,
        clock_drifts=get_clock_drifts(spec),
        first_arrival_step=1,
        max_delays=None,
        max_first_arrival_step=spec.network.gaps[-1],
    )
