"""The two tables of a replay: the estimates, and the innovations."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netlmi.logs.time.axis import TimeAxis
from netlmi.logs.time.clock import Clock
from netlmi.logs.write import Destination, deduplicate_names, escape_formula, open_csv
from netlmi.replay.estimator import EstimatorSetup
from netlmi.replay.loop import BatchEstimates

type Column = NDArray[Any]
type BatchWriter = Callable[[BatchEstimates], None]

_INNOVATION_COLUMNS = ["sensor", "delay", "reading", "innovation", "std", "rejected"]


class EstimateTable:
    """The columns of the estimates, with a row for each period: as CSV, or as arrays."""

    def __init__(
        self, setup: EstimatorSetup, clock: Clock, times: TimeAxis, *, states: bool, health: bool
    ) -> None:
        self._clock = clock
        self._times = times
        self._shows_states = states
        self._shows_health = health
        self._stored_batches: list[list[Column]] = []
        estimated = setup.plant.states if states else setup.plant.outputs
        names = list(estimated)
        if setup.has_std:
            names += [f"{name}_std" for name in estimated]
        if setup.has_error_bound:
            names += [f"{name}_bound" for name in setup.plant.outputs]
        flags = ["certified", "healthy"] if health else ["certified"]
        self._value_names = [*deduplicate_names(names, reserved=("period", "time", *flags)), *flags]

    @contextmanager
    def open_csv_writer(self, destination: Destination) -> Iterator[BatchWriter]:
        """Yield a function that writes a batch to `destination`."""
        clock = self._clock

        def write_batch(estimates: BatchEstimates) -> None:
            periods = estimates.batch.periods
            numbers = range(
                clock.to_period_number(periods.start), clock.to_period_number(periods.stop)
            )
            columns: list[Iterable[object]] = [numbers]
            if clock.has_time_unit:
                first = clock.to_log_time(periods.start)
                columns.append(self._times.format_steps(first, clock.period, len(periods)))
            for column in self._list_value_columns(estimates):
                columns.append((column.astype(int) if column.dtype == bool else column).tolist())
            writer.writerows(zip(*columns, strict=True))

        with open_csv(destination, [*_list_time_names(clock), *self._value_names]) as writer:
            yield write_batch

    def store(self, estimates: BatchEstimates) -> None:
        """Store the columns of `estimates` for `to_arrays`."""
        self._stored_batches.append(self._list_value_columns(estimates))

    def to_arrays(self, steps: range) -> dict[str, Column]:
        """Return the columns of all stored batches, which cover `steps`."""
        first = self._clock.to_period_number(steps.start)
        columns: dict[str, Column] = {"period": first + np.arange(len(steps))}
        if self._clock.has_time_unit:
            first_time = self._clock.to_log_time(steps.start)
            columns["time"] = self._times.build_array(first_time, self._clock.period, len(steps))
        parts = zip(*self._stored_batches, strict=True)
        return columns | dict(zip(self._value_names, map(np.concatenate, parts), strict=True))

    def _list_value_columns(self, estimates: BatchEstimates) -> list[Column]:
        if self._shows_states:
            blocks = [estimates.states, estimates.state_std]
        else:
            blocks = [estimates.y, estimates.std]
        blocks.append(estimates.error_bound)
        columns: list[Column] = [
            column for block in blocks if block is not None for column in block.T
        ]
        columns.append(estimates.certified)
        if self._shows_health:
            columns.append(estimates.healthy)
        return columns


@contextmanager
def open_innovations_writer(
    destination: Destination, clock: Clock, times: TimeAxis
) -> Iterator[BatchWriter]:
    """Yield a function that writes each applied or rejected sample to `destination`."""

    def write_batch(estimates: BatchEstimates) -> None:
        for t, innovation in estimates.innovations:
            row: list[object] = [clock.to_period_number(t)]
            if clock.has_time_unit:
                row.append(times.format_time(clock.to_log_time(t)))
            row += [
                escape_formula(innovation.sensor),
                innovation.delay,
                float(innovation.reading),
                float(innovation.value),
                None if innovation.std is None else float(innovation.std),
                int(innovation.rejected),
            ]
            writer.writerow(row)

    with open_csv(destination, [*_list_time_names(clock), *_INNOVATION_COLUMNS]) as writer:
        yield write_batch


def _list_time_names(clock: Clock) -> list[str]:
    return ["period", "time"] if clock.has_time_unit else ["period"]
