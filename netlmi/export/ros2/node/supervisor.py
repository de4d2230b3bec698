"""The ROS-independent part of the node, which converts messages and clock readings to steps."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from netlmi.errors import InputError
from netlmi.export.ros2.node.live_run import Arrival, LiveRun, RunOptions
from netlmi.export.ros2.node.sources import Source
from netlmi.export.ros2.node.start_buffer import StartBuffer

_MAX_JUMP_PERIODS = 10_000  # after a longer forward jump of the clock, a new run begins
_MAX_AGE_PERIODS = 100  # an estimate that is older when it is computed is not published
_MIN_CLOCK_STEP = 2_000_000  # nanoseconds, of the system clock against the steady clock


class Supervisor:
    """Runs the estimator for the lifetime of the node. Times are in nanoseconds.

    `warn` is called with each warning message.
    """

    def __init__(
        self, options: RunOptions, sources: list[Source], warn: Callable[[str], None]
    ) -> None:
        self.description = options.library.description
        self.sources = sources
        self.run: LiveRun | None = None
        self.start_buffer = StartBuffer(options)
        self.read_errors: dict[str, str] = {}  # by the name of the signal
        self.restart_count = 0
        self._options = options
        self._warn = warn
        self._period = round(options.period)
        self._now: int | None = None  # on the run's clock, which is the node's less `_shift`
        self._shift = 0
        self._steady_offset: int | None = None  # of the system clock from the steady clock
        self._issued_warnings: set[str] = set()

    @property
    def start(self) -> int | None:
        """The time at which the current run began, on the node's clock."""
        return None if self.run is None else self.run.start + self._shift

    @property
    def time_to_next_step(self) -> int | None:
        """The time from the last clock reading until the next step can be made."""
        if self.run is None or self._now is None:
            return None
        return max(self.run.next_time + self._period // 500 - self._now, 0)

    def restart(self, reason: str) -> None:
        """End the run. A new one begins with the next reading, and every scheduling variable."""
        if self.run is not None:
            self.restart_count += 1
            self._warn(f"{reason}, so the estimator restarts.")
        self.run = None
        self.start_buffer.clear()
        self._shift = 0
        self._now = None

    def set_time(self, now: int, steady: int | None = None) -> None:
        """Record the time `now`. `steady` is a monotonic time, or None in simulated time."""
        if self._now is not None and (steady is None) != (self._steady_offset is None):
            self.restart("The time source has changed")
        self._track_steady_clock(None if steady is None else now - steady)
        if steady is None and now == 0:  # no /clock has arrived yet, or the simulation was reset
            self.restart("Time went back to 0")
            return
        elapsed = 0 if self._now is None else now - self._shift - self._now
        if steady is None and elapsed < -self._period:
            self.restart(f"Time went back by {-elapsed / 1e9:.6g} s")
        elif elapsed > _MAX_JUMP_PERIODS * self._period:
            self.restart(f"Time jumped ahead by {elapsed / 1e9:.6g} s")
        elif elapsed < 0:
            return
        self._now = now - self._shift

    def _track_steady_clock(self, offset: int | None) -> None:
        """Compensate for a change of the system clock's `offset`, so that the run continues."""
        previous_offset, self._steady_offset = self._steady_offset, offset
        jump = 0 if offset is None or previous_offset is None else offset - previous_offset
        if abs(jump) < _MIN_CLOCK_STEP:
            return
        if self.run is None:
            self._now = None
            self.start_buffer.clear()
            return
        self._shift += jump
        self._warn(f"The system clock was set by {jump / 1e9:+.6g} s. The estimator continues.")

    def receive(self, topic: str, message: Any) -> None:
        """Process a `message` on `topic` that arrived at the last clock reading."""
        if self._now is None:
            self._warn_once("use_sim_time is on, so messages are dropped until /clock has a time.")
            return
        for source in self.sources:
            if source.topic == topic:
                self._read_source(source, message, self._now)

    def _read_source(self, source: Source, message: Any, now: int) -> None:
        try:
            reading = source.reader.read(message)
        except InputError as error:
            self.read_errors.setdefault(source.name, f"{source.column}: {error}")
            return
        if reading is None:
            return
        if source.ignores_stamps:
            reading = reading._replace(stamp=None)
        elif reading.stamp is not None:
            reading = reading._replace(stamp=reading.stamp - self._shift)
        elif source.reader.has_stamp:
            self._warn_once(f"{source.topic} has a stamp of 0, so the arrival time is used.")
        if self.run is not None:
            self.run.receive(source.signal, reading, now)
            return
        self.start_buffer.add_arrival(Arrival(source.signal, reading, now))
        if self.start_buffer.list_missing_variables():
            return
        try:
            self.run = LiveRun(self._choose_options(now), *self.start_buffer.take_arrivals())
        except InputError as error:
            self._warn_once(f"{source.column} cannot start the estimator: {error}.")

    def _choose_options(self, now: int) -> RunOptions:
        start = self._options.start
        if start is None or abs(now - start) <= _MAX_JUMP_PERIODS * self._period:
            return self._options
        self._warn(f"`start` is ignored: it lies {(start - now) / 1e9:+.6g} s from the clock.")
        return replace(self._options, start=None)

    def advance(self) -> Iterator[int]:
        """Run the steps that are due. After each, yield its time on the node's clock."""
        if self.run is None or self._now is None:
            return
        try:
            for time in self.run.advance(self._now):
                if self._now - time <= _MAX_AGE_PERIODS * self._period:
                    yield time + self._shift
        except InputError as error:  # a finite reading can overflow the estimator's precision
            self.restart(f"A step failed ({error})")

    def _warn_once(self, message: str) -> None:
        if message not in self._issued_warnings:
            self._issued_warnings.add(message)
            self._warn(message)
