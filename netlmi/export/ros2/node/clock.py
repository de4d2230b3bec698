"""The conversion of times to steps, by the rules of `netlmi run`. Times are in nanoseconds."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from netlmi.export.ros2.node.description import Description

_TIME_TOLERANCE = 0.001  # periods: a time this close to a step is treated as that step
_TIE_TOLERANCE = 1e-9  # periods, so that rounding does not decide an exact tie
_MAX_STEP_NEAR_ZERO = 1000  # a run whose first arrival is no later keeps the phase of the time 0
_MAX_LOSS_FRACTION = 0.25  # of a signal's samples, above which another phase is tried


class Row(NamedTuple):
    """A reading of a sensor, a known input or a scheduling variable."""

    signal: int
    arrival: int
    stamp: int  # corrected for the offset and the drift of the sensor's clock
    value: float
    noise_rms: float  # NaN for the spec's


@dataclass(frozen=True)
class Clock:
    """Step t is at the time `start` + t · `period`."""

    start: int
    period: float

    def to_time(self, step: int) -> int:
        """Return the time of a step."""
        return self.start + round(step * self.period)

    def find_arrival_step(self, arrival: int) -> int:
        """Return the first step that is not before an arrival."""
        return math.ceil((arrival - self.start) / self.period - _TIME_TOLERANCE - _TIE_TOLERANCE)

    def split_stamp(self, stamp: int) -> tuple[int, float]:
        """Return the nearest step, and the fraction of a period by which the stamp follows it."""
        periods = (stamp - self.start) / self.period
        step = math.ceil(periods - 0.5 - _TIE_TOLERANCE)
        fraction = min(periods - step, 0.5)
        return step, fraction if abs(fraction) > _TIME_TOLERANCE else 0.0


def choose_clock(rows: Sequence[Row], period: float, description: Description) -> Clock:
    """Return the clock of a run that begins with `rows`, and whose start is not given.

    The steps are in phase with the first stamp, or with 0 in a run that begins near 0. If that
    makes many samples too old, the steps take their phase from an arrival.
    """
    first_arrival = rows[0].arrival
    first_step = Clock(0, period).find_arrival_step(first_arrival)
    # The scheduling variables are unknown before the first arrival, so it is at step 1 at most.
    min_gap, max_gap = (
        (1, 1) if description.scheduling else (description.min_gap, description.max_gap)
    )

    def align_clock(start: int) -> Clock:
        """Shift a start by whole periods, so that the first arrival is at the shortest gap."""
        clock = Clock(start, period)
        if 0 <= first_step <= max_gap:
            return clock
        shift = clock.find_arrival_step(first_arrival) - min_gap
        return replace(clock, start=clock.to_time(shift))

    row_counts = Counter(row.signal for row in rows)

    def compute_losses(clock: Clock) -> list[float]:
        """Return the fraction of each signal's samples that are too old."""
        too_old = Counter(
            row.signal
            for row in rows
            if clock.find_arrival_step(row.arrival) - clock.split_stamp(row.stamp)[0]
            > description.max_delays[row.signal]
        )
        return [too_old[signal] / count for signal, count in row_counts.items()]

    def rank_clock(clock: Clock) -> tuple[float, int, int]:
        total_wait = sum(clock.to_time(clock.find_arrival_step(row.arrival)) for row in rows)
        return sum(compute_losses(clock)), total_wait, clock.start

    default = align_clock(0 if 0 <= first_step <= _MAX_STEP_NEAR_ZERO else rows[0].stamp)
    losses = compute_losses(default)
    if max(losses) <= _MAX_LOSS_FRACTION:
        return default
    offsets = {round(math.remainder(row.arrival - default.start, period)) for row in rows}
    best = min((align_clock(default.start + offset) for offset in offsets), key=rank_clock)
    return best if sum(compute_losses(best)) <= sum(losses) / 2 else default
