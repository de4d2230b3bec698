"""`netlmi run` for readings that arrive one by one. Times are in nanoseconds.

`netlmi run` looks ahead to choose the phase of its steps, and for `initial: first`. A node cannot,
so it stores the rows of its start-up, and reprocesses them if later rows change either choice.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netlmi.export.ros2.node.clock import Clock, Row, choose_clock
from netlmi.export.ros2.node.description import Description
from netlmi.export.ros2.node.estimator import Estimator, Library, Sample
from netlmi.logs.messages.reader import Reading

_STARTUP_PERIODS = 500  # after these, the phase and the initial estimate are final
_MAX_PHASE_ROWS = 128  # the cost of choosing the phase is quadratic in the row count
_MAX_STORED_ROWS = 20_000
_DEFAULT_SETTLING_PERIODS = 100  # for a bank that has no proved settling time


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The configuration of a run."""

    library: Library
    period: float  # nanoseconds
    start: int | None
    initial: list[float] | None  # None to fit the initial estimate to the first readings
    initial_error: list[float] | None
    initial_inputs: list[float] | None  # the known inputs until their first readings
    scheduling_timeout: float  # nanoseconds for which a scheduling variable's value is valid


class Arrival(NamedTuple):
    """A signal's reading, and the time at which the node received it."""

    signal: int
    reading: Reading
    time: int


class HeldInput:
    """A known input or scheduling variable that holds each value. Its times are in periods."""

    def __init__(self, initial_value: float) -> None:
        self.value = initial_value
        self.stamp = -math.inf
        self._changes: list[tuple[float, float]] = []

    def add_change(self, stamp: float, value: float) -> None:
        """Apply a value from its stamp on, unless one with a later stamp is already applied."""
        self._changes.append((stamp, value))

    def advance_to(self, step: int) -> float:
        """Return the mean from step − 1 to step. `value` is then the value at that step."""
        mean = low = high = self.value
        for stamp, value in sorted(self._changes, key=lambda change: change[0]):
            if self.stamp <= stamp <= step:
                mean += (value - self.value) * min(step - stamp, 1)
                self.stamp, self.value = stamp, value
                low, high = min(low, value), max(high, value)
        self._changes = [change for change in self._changes if change[0] > step]
        return min(max(mean, low), high)  # rounding must not move it beyond a range's limit


class LiveRun:
    """One run of the estimator, from its first reading on.

    `arrivals` are the first readings, and `held_values` the earlier values of known inputs and
    scheduling variables, by signal. A variable that has none takes its first value in `arrivals`.
    """

    estimator: Estimator
    mistimed_input_count: int
    _step: int  # the index of the last completed step

    def __init__(
        self, options: RunOptions, arrivals: Sequence[Arrival], held_values: Mapping[int, Arrival]
    ) -> None:
        self._options = options
        self._description = options.library.description
        self._first_arrival = arrivals[0].time
        self._startup_rows: list[Row] | None = []
        # The limit is reached only while simulated time is paused.
        self._pending_rows: deque[Row] = deque(maxlen=_MAX_STORED_ROWS)
        self._phase_row_count = 0  # the number of rows when the phase was last chosen
        self._signal_count = 0  # the number of signals when the initial estimate was last chosen
        self._latest_yielded_time = -math.inf
        self._first_scheduling = [
            held_values.get(signal) or next(first for first in arrivals if first.signal == signal)
            for signal in self._description.scheduling_signals
        ]
        initial_inputs = options.initial_inputs or [0.0] * len(self._description.inputs)
        self._initial_values = [
            held_values[signal].reading.value if signal in held_values else value
            for signal, value in enumerate(initial_inputs, len(self._description.sensors))
        ] + [first.reading.value for first in self._first_scheduling]
        for arrival in arrivals:
            self.receive(*arrival)
        assert self._startup_rows is not None
        self._restart(
            self._choose_clock(self._startup_rows), self._choose_initial(self._startup_rows)
        )

    @property
    def start(self) -> int:
        """The time of the first estimate."""
        return self._clock.start

    @property
    def next_time(self) -> int:
        """The time of the next step, which runs just after that time."""
        return self._clock.to_time(self._step + 1)

    @property
    def has_mistimed_input(self) -> bool:
        """Whether the error that a mistimed known input caused may still be present."""
        return self._step < self._mistimed_until

    def list_stale_variables(self) -> list[str]:
        """Return the scheduling variables that are stale, or whose error may still be present."""
        return [name for name, expiry in self._stale_until.items() if self._step < expiry]

    def receive(self, signal: int, reading: Reading, arrival: int) -> None:
        """Queue a sensor's sample, or the value of a known input or scheduling variable."""
        stamp = arrival if reading.stamp is None else reading.stamp
        correction = self._description.clock_offsets[signal] * 1e9
        correction += self._description.clock_drifts[signal] * (arrival - self._first_arrival)
        noise_rms = reading.noise_rms if 0 <= reading.noise_rms < math.inf else math.nan
        row = Row(signal, arrival, stamp + round(correction), reading.value, noise_rms)
        self._pending_rows.append(row)
        if self._startup_rows is not None:
            self._startup_rows.append(row)
            if len(self._startup_rows) > _MAX_STORED_ROWS:
                self._startup_rows = None

    def advance(self, now: int) -> Iterator[int]:
        """Run each step for which no more readings can arrive at `now`, and yield its time."""
        if now <= self.next_time:
            return
        self._revise_startup()
        open_step = self._clock.find_arrival_step(now)
        rows_by_step = self._take_due_rows(open_step, now)
        for step in range(self._step + 1, open_step):
            self._run_step(step, rows_by_step[step])
            time = self._clock.to_time(step)
            if time > self._latest_yielded_time:  # a repeated start-up is not published twice
                self._latest_yielded_time = time
                yield time

    def _take_due_rows(self, open_step: int, now: int) -> dict[int, list[Row]]:
        """Remove the pending rows of the steps before `open_step`, and group them by step."""
        rows_by_step = defaultdict(list)
        for _ in range(len(self._pending_rows)):
            row = self._pending_rows.popleft()
            step = max(self._clock.find_arrival_step(row.arrival), self._step + 1)
            # Simulated time advances in ticks. A row that seems to be from the future, but whose
            # stamp the clock has since passed, arrived between two ticks.
            if row.stamp <= now:
                step = max(step, self._clock.split_stamp(row.stamp)[0])
            if step < open_step:
                rows_by_step[step].append(row)
            else:
                self._pending_rows.append(row)
        return rows_by_step

    def _run_step(self, step: int, rows: list[Row]) -> None:
        sensor_count = len(self._description.sensors)
        samples = []
        # Of two stamps that round to one period, the estimator uses the one that comes first.
        for row in sorted(rows, key=lambda row: -row.stamp):
            if row.signal < sensor_count:
                stamp_step, fraction = self._clock.split_stamp(row.stamp)
                delay = step - stamp_step - fraction
                samples.append(Sample(row.signal, row.value, delay, row.noise_rms))
        for row in rows:
            if row.signal >= sensor_count:
                stamp = self._find_input_stamp(step, row)
                self._inputs[row.signal - sensor_count].add_change(stamp, row.value)
        means = [held.advance_to(step) for held in self._inputs]
        input_count = len(self._description.inputs)
        u_now = [held.value for held in self._inputs[:input_count]]
        self.estimator.step(samples, means[:input_count], u_now, means[input_count:])
        self._step = step
        self._check_scheduling_ages(self._inputs[input_count:])

    def _check_scheduling_ages(self, variables: list[HeldInput]) -> None:
        """Report each of `variables` whose value in this step is beyond `scheduling_timeout`."""
        options = self._options
        for held, first in zip(variables, self._first_scheduling, strict=True):
            age = (self._step - held.stamp) * options.period
            if held.stamp == -math.inf:  # the initial value, which may arrive after this step
                age = abs(first.time - self._clock.to_time(self._step))
            if round(age) > options.scheduling_timeout:
                self._stale_until[self._description.signals[first.signal]] = self._find_expiry(
                    self._step
                )
                self.estimator.revoke_guarantees()

    def _find_expiry(self, step: int) -> int:
        """Return the first step at which an error that arose in `step` counts as decayed."""
        return step + 1 + (self._description.settling_periods or _DEFAULT_SETTLING_PERIODS)

    def _find_input_stamp(self, step: int, row: Row) -> float:
        """Return the stamp of `row` in periods, or its arrival if `netlmi run` would reject it."""
        stamp_step, fraction = self._clock.split_stamp(row.stamp)
        if stamp_step > step or (stamp_step < step - 1 and step > 1):
            self.mistimed_input_count += 1
            self._mistimed_until = self._find_expiry(step)
            stamp_step, fraction = self._clock.split_stamp(row.arrival)
        return stamp_step + fraction

    def _restart(self, clock: Clock, initial: list[float]) -> None:
        options = self._options
        self.estimator = Estimator(
            options.library, initial, options.initial_error, options.initial_inputs
        )
        self._clock = clock
        self._initial = initial
        self._step = 0
        self._inputs = [HeldInput(value) for value in self._initial_values]
        self._stale_until: dict[str, int] = {}
        self._mistimed_until = 0
        self.mistimed_input_count = 0

    def _revise_startup(self) -> None:
        """Repeat the start-up if new rows change the phase or the initial estimate."""
        if self._step >= _STARTUP_PERIODS:
            self._startup_rows = None
        rows = self._startup_rows
        if rows is None:
            return
        # The phase is chosen again each time the number of rows has doubled.
        has_more_rows = self._phase_row_count < _MAX_PHASE_ROWS and len(rows) >= min(
            2 * self._phase_row_count, _MAX_PHASE_ROWS
        )
        if not has_more_rows and len({row.signal for row in rows}) == self._signal_count:
            return
        clock = self._choose_clock(rows) if has_more_rows else self._clock
        initial = self._choose_initial(rows)
        if clock != self._clock or initial != self._initial:
            self._pending_rows.clear()
            self._pending_rows.extend(rows)
            self._restart(clock, initial)

    def _choose_clock(self, rows: list[Row]) -> Clock:
        rows = rows[:_MAX_PHASE_ROWS]
        self._phase_row_count = len(rows)
        if self._options.start is not None:
            return Clock(self._options.start, self._options.period)
        return choose_clock(rows, self._options.period, self._description)

    def _choose_initial(self, rows: list[Row]) -> list[float]:
        self._signal_count = len({row.signal for row in rows})
        return self._options.initial or fit_initial_state(
            rows, self._description, self._initial_values
        )


def fit_initial_state(
    rows: Sequence[Row], description: Description, initial_values: Sequence[float]
) -> list[float]:
    """Return the least-squares state for each sensor's first valid reading. Biases are zero.

    `initial_values` apply to the known inputs and scheduling variables that have no row.
    """
    sensor_count = len(description.sensors)
    first_values = np.full(len(description.signals), np.nan)
    inputs = slice(sensor_count, sensor_count + len(description.inputs))
    first_values[sensor_count:] = initial_values
    for row in reversed(rows):
        is_input = row.signal >= sensor_count
        low, high = (-math.inf, math.inf) if is_input else description.valid_ranges[row.signal]
        if low <= row.value <= high:
            first_values[row.signal] = row.value
    scheduling = first_values[inputs.stop :].tolist()
    D = description.interpolate(description.D, scheduling)
    readings = first_values[:sensor_count] - description.reading_offsets - D @ first_values[inputs]
    has_reading = np.isfinite(readings)
    is_fitted = ~np.array(description.is_bias)
    C = description.interpolate(description.C, scheduling)[np.ix_(has_reading, is_fitted)]
    state = np.zeros(len(description.states))
    state[is_fitted] = np.linalg.lstsq(C, readings[has_reading], rcond=None)[0]
    return state.tolist()
