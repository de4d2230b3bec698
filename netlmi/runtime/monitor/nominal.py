"""The size of the error on designed traffic, which the monitor compares everything with.

A variance bank's proof gives it for white signals. For signals of any colour, the proof bounds only
the outputs. The other sizes then come from the error bound on the slowest designed traffic.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import override

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.bank.parts.schedule import ABSENT, Schedule
from netlmi.core.arrays import Floats
from netlmi.runtime.estimators.base import Estimator
from netlmi.runtime.monitor.error_bound import ErrorBound
from netlmi.runtime.monitor.tracked_error import TrackedError
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.records import Correction, Listener, Prediction
from netlmi.runtime.signals.samples import Sample

SETTLED = 0.01  # of an initial error
_MAX_PERIODS = 2000  # of a calibration run, unless that is fewer than _MIN_CYCLES
_MIN_CYCLES = 3  # of the slowest sensor
_MAX_SCHEDULES = 6

type Arrivals = Iterator[list[tuple[int, int]]]  # for each period, the sensors with their delays


@dataclass(frozen=True, eq=False)
class NominalError:
    """Standard deviations if `is_white`, and otherwise bounds for signals of any colour."""

    is_white: bool
    states: Floats  # (n,)
    readings: Floats  # (sensors,): of the error in each predicted reading
    output_norm: float  # the bank's bound, which the norm of the output error must stay within
    outputs: Floats  # (outputs,): the same for each output; infinite if only the norm is bounded
    memory: float = 1.0  # the factor by which colour can raise a signal's effect on a variance
    settling_periods: int = 1  # in which an initial error falls to SETTLED


class Calibration(Listener):
    """Records the largest error bounds before the corrections of some runs."""

    is_tracking = True

    def __init__(self, model: EstimatorModel) -> None:
        self._model = model
        self._sections = np.cumsum([model.state_count, len(model.rows), len(model.rows)])
        self._bounds = np.zeros(self._sections[-1] + len(model.Cy))
        self._white_variance = 0.0  # of the outputs, if all signals were white
        self._settling_periods = 1
        self._measured_time = 0

    def run(self, estimator: Estimator, bound: ErrorBound, arrivals: Arrivals, cycle: int) -> None:
        """Step an estimator with no signals, until its initial error has settled."""
        self._model = model = estimator.model
        oldest_rows = model.rows[np.arange(len(model.rows)), model.row_depths]
        state_rows = np.eye(model.state_count, len(model.A))
        self._rows = np.vstack([state_rows, model.rows[:, 0], oldest_rows, model.Cy])
        self._bound = bound
        self._white = TrackedError(np.zeros(len(model.A)))
        estimator.listener = self
        scales = np.where(model.state_scales > 0, model.state_scales, np.inf)
        min_periods = _MIN_CYCLES * cycle + max(model.max_delays)
        for time, arrived in enumerate(arrivals, 1):
            estimator.inputs.append(*np.zeros((2, len(model.frame.input_delay))))
            samples = [Sample(sensor, 0.0, delay) for sensor, delay in arrived]
            for sample in samples:
                sample.timestamp = time - sample.delay
                sample.noise_rms = model.noise_rms.item(sample.sensor)
            estimator.step(samples)
            error = (np.abs(estimator.state[: len(scales)]) / scales).max()
            if not error <= SETTLED:
                self._settling_periods = max(self._settling_periods, time + 1)
            if time >= min_periods and (error <= SETTLED / 2 or time >= _MAX_PERIODS):
                return

    @override
    def predict(self, prediction: Prediction, period: int) -> None:
        self._bound.predict(prediction)
        self._white.predict(prediction.A)
        self._white.add(prediction.B @ prediction.B.T)

    @override
    def correct(self, correction: Correction) -> None:
        if self._measured_time != self._bound.time:
            self._measured_time = self._bound.time
            self._bounds = np.fmax(self._bounds, self._bound.evaluate(self._rows, self._bound.time))
            variance = sum(self._white.project_rows(self._model.Cy))
            self._white_variance = max(self._white_variance, variance)
        self._bound.correct(correction)
        self._white.correct(correction)
        noise = correction.L * [self._bound.compute_noise_size(s) for s in correction.samples]
        self._white.add(noise @ noise.T)

    def get_result(self, bank: Bank) -> NominalError:
        """Return the nominal error of the runs so far."""
        model = self._model
        bounds = np.where(np.isfinite(self._bounds), self._bounds, 0.0)
        states, newest, oldest, outputs = np.split(bounds, self._sections)
        output_norm = float(np.linalg.norm(outputs))
        return NominalError(
            is_white=False,
            states=np.maximum(states, 1e-3 * model.state_scales),
            readings=np.maximum(newest, oldest),
            output_norm=bank.rms if bank.has_rms else output_norm,
            outputs=np.full(len(outputs), np.inf),
            memory=max(output_norm**2 / (self._white_variance or math.inf), 1.0),
            settling_periods=self._settling_periods,
        )


def list_slowest_schedules(bank: Bank) -> list[tuple[Arrivals, int]]:
    """Return designed traffic in which the sensors are as rare and as late as possible.

    Each comes with the longest interval of any sensor. A scenario graph has one for each packet, in
    which the other packets come only when they must.
    """
    design = bank.design
    if isinstance(design, HorizonDesign):
        limits: list[int] = design.sample_limits.tolist()
        return [(_repeat_at_limits(limits, design.schedule.longest.tolist()), max(limits))]
    schedule = design.schedule
    cycle = int(max(schedule.max_silence.max(), schedule.usable_gaps[-1]))
    packets = np.unique(schedule.packet)[:_MAX_SCHEDULES]
    return [(_walk_graph(schedule, packet), cycle) for packet in packets.tolist()]


def _repeat_at_limits(limits: list[int], delays: list[int]) -> Arrivals:
    timed = [(i, limit, delays[i]) for i, limit in enumerate(limits) if limit]
    for time in count(1):
        yield [(i, d) for i, limit, d in timed if time > d and (time - d) % limit == 0]


def _walk_graph(schedule: Schedule, packet: int) -> Arrivals:
    is_present = schedule.arrivals != ABSENT
    other_counts = (is_present & (schedule.packet != packet)).sum(axis=1)
    total_delays = (schedule.arrivals * is_present).sum(axis=1)
    first_edges = np.searchsorted(schedule.source, np.arange(len(schedule.ages) + 1))

    @cache
    def select_edge(node: int) -> tuple[int, list[tuple[int, int]], int]:
        edges = np.arange(first_edges[node], first_edges[node + 1])
        arrivals = schedule.scenario[edges] % len(schedule.arrivals)
        best = np.flatnonzero(other_counts[arrivals] == other_counts[arrivals].min())
        scores = schedule.gap_of(edges[best]) * (total_delays.max() + 1)
        edge = int(edges[best[np.argmax(scores + total_delays[arrivals[best]])]])
        delays = enumerate(schedule.delays_of(edge).tolist())
        arrived = [(sensor, delay) for sensor, delay in delays if delay != ABSENT]
        return int(schedule.gap_of(edge)), arrived, int(schedule.target[edge])

    node = 0
    while True:
        gap, arrived, node = select_edge(node)
        yield from [[]] * (gap - 1)
        yield arrived
