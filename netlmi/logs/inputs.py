"""The known inputs and scheduling variables of each period, by a zero-order hold of the rows."""

import math
from collections.abc import Sequence

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats, Ints
from netlmi.logs.log import Log
from netlmi.logs.time.clock import Clock

_START, _ARRIVAL, _STAMP, _VALUE = range(4)  # the columns of an input's array of changes


class InputHold:
    """A zero-order hold, which stores the changes of the known inputs and averages each period."""

    def __init__(self, initial_values: Floats) -> None:
        self._changes = [np.array([[-np.inf, -np.inf, -np.inf, value]]) for value in initial_values]

    def add_changes(self, index: int, *, arrivals: Ints, stamps: Floats, values: Floats) -> None:
        """Record that input `index` takes `values` at `stamps`, which are in periods.

        A change whose stamp precedes that of an earlier change is ignored. If the initial value is
        NaN, the first value that arrives by step 1 replaces it.
        """
        if np.isnan(self._changes[index][0, _VALUE]) and arrivals[0] <= 1:
            self._changes[index][0, _VALUE] = values[0]
        start_times = np.maximum(stamps, arrivals - 1)  # completed periods cannot change
        changes = np.vstack(
            [self._changes[index], np.column_stack([start_times, arrivals, stamps, values])]
        )
        changes = changes[np.argsort(changes[:, _START], kind="stable")]
        stamps = changes[:, _STAMP]
        self._changes[index] = changes[stamps == np.maximum.accumulate(stamps)]

    def get_values(self, periods: range) -> Floats:
        """Return the inputs at each step of `periods`, using only the changes that have arrived.

        Call this method before `consume_means`, which discards old changes.
        """
        u = np.empty((len(periods), len(self._changes)))
        for k, changes in enumerate(self._changes):
            available_times = np.maximum(changes[:, _START], changes[:, _ARRIVAL])
            available_times = np.minimum.accumulate(available_times[::-1])[::-1]
            steps = np.arange(periods.start, periods.stop)
            u[:, k] = changes[np.searchsorted(available_times, steps, side="right") - 1, _VALUE]
        return u

    def consume_means(self, periods: range) -> Floats:
        """Return the mean inputs from t − 1 to t for each t in `periods`; discard older changes."""
        u = np.empty((len(periods), len(self._changes)))
        period_starts = np.arange(periods.start - 1, periods.stop - 1)
        for k, changes in enumerate(self._changes):
            start_times = changes[:, _START]
            values = changes[:, _VALUE]
            active_indices = np.searchsorted(start_times, period_starts, side="right") - 1
            u[:, k] = values[active_indices]

            # Weight a change inside a period by the remaining fraction of that period.
            steps = np.ceil(start_times)
            fractional_indices = np.flatnonzero(
                (start_times < steps) & (steps >= periods[0]) & (steps <= periods[-1])
            )
            corrections = (values[fractional_indices] - values[fractional_indices - 1]) * (
                steps[fractional_indices] - start_times[fractional_indices]
            )
            np.add.at(
                u[:, k], steps[fractional_indices].astype(np.int64) - periods.start, corrections
            )
            self._changes[k] = changes[active_indices[-1] :]
        return u


def has_earlier_inputs(log: Log) -> bool:
    """Return whether `log` has rows of known inputs before its time window."""
    return any(map(len, log.earlier_inputs))


def compute_initial_inputs(
    log: Log, clock: Clock, frame: Frame, max_delays: Sequence[int] = ()
) -> Floats:
    """Return the mean known inputs of the periods up to t = 0, with one row per period.

    The rows cover the longest input delay of `frame` plus the largest of `max_delays`. An input
    with no earlier row has its value in `log.held_inputs`, which is zero by default.
    """
    period_count = math.ceil(frame.input_delay.max(initial=0)) + max(max_delays, default=0) + 1
    if not has_earlier_inputs(log):
        return np.tile(log.held_inputs, (period_count, 1))
    rows = np.concatenate(log.earlier_inputs)
    inputs = InputHold(np.zeros(log.request.input_count))
    for k in range(log.request.input_count):
        input_rows = rows[rows["signal"] == log.request.sensor_count + k]
        if not len(input_rows):  # the input's last row precedes all the retained rows
            stamps, values = np.array([-float(period_count)]), log.held_inputs[k : k + 1]
            inputs.add_changes(k, arrivals=np.array([-period_count]), stamps=stamps, values=values)
            continue
        stamps = np.add(*clock.split_stamps(input_rows))
        inputs.add_changes(
            k,
            arrivals=clock.compute_arrival_steps(input_rows),
            stamps=stamps,
            values=input_rows["value"],
        )
    return inputs.consume_means(range(1 - period_count, 1))
