"""Designs that change one packet of an allocation: the sensitivities and the margins."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netlmi.errors import InputError
from netlmi.spec import Spec
from netlmi.spec.dump import convert_to_mapping
from netlmi.spec.limits import MAX_HORIZON, MAX_SILENCE
from netlmi.studies.budget.designer import TrialDesigner
from netlmi.studies.budget.problem import Edits, Intervals, RateProblem, apply_edits
from netlmi.studies.budget.result import Margin, Sensitivity
from netlmi.studies.losses import find_largest_max_lost, find_max_loss_probability

_MARGIN_RESOLUTION = 1.04  # the ratio of two consecutive values that a margin can have
# With more packets than this, a margin's search omits the values whose estimated increase of the
# log bound exceeds _SLACK_FACTOR times the slack, plus _DESIGN_VARIATION. A margin can only shrink.
_MAX_UNPRUNED_PACKETS = 4
_SLACK_FACTOR = 3.0
_DESIGN_VARIATION = 0.005


@dataclass(frozen=True)
class Variation:
    """One packet's changed traffic and noise. None keeps the allocation's value."""

    index: int  # of the packet
    interval: float | None = None  # in periods; 0 removes the packet
    delay: int | None = None  # the longest
    max_lost: int | None = None
    noise_scale: float = 1.0


@dataclass
class _MarginSearch:
    """A search for the last of some worsening `variations` that meets the bound."""

    variations: list[Variation]  # the first changes nothing
    index: int  # the next to design
    high: int  # the first that is known to exceed the bound
    low: int = 0  # the last that is known to meet it
    step: int = 1

    def record(self, is_met: bool) -> None:
        """Record the result at `index`, and move it by doubling steps, or else by bisection."""
        self.low, self.high = (self.index, self.high) if is_met else (self.low, self.index)
        self.index += self.step if is_met else -self.step
        self.step *= 2
        if not self.low < self.index < self.high:
            self.index = (self.low + self.high) // 2


class Neighbourhood:
    """The variations of the allocation `intervals`."""

    def __init__(self, problem: RateProblem, designer: TrialDesigner, intervals: Intervals) -> None:
        self._problem = problem
        self._designer = designer
        self._intervals = intervals
        self._spec = problem.build_spec(intervals)
        self._bound = designer.compute_bounds([self._spec], "designing")[0]
        self._max_lost: list[int] = problem.count_max_lost(np.array([intervals]))[0].tolist()
        self._used_indices = [index for index, interval in enumerate(intervals) if interval]

    def compute_sensitivities(self) -> tuple[Sensitivity, ...]:
        """Design each upgrade, removal and addition of a packet, and sort them by bound."""
        changes = list(self._iter_upgrades())
        problem = self._problem
        for index, packet in enumerate(problem.packets):
            if self._intervals[index]:
                changes.append(("removed", Variation(index, interval=0)))
                continue
            interval = round(1 / (packet.link.rate * problem.period)) if packet.link.rate else 0
            changes.append(("added", Variation(index, max(interval, problem.fastest[index]))))
        return self._design_changes(changes)

    def find_limitations(self, count: int) -> tuple[Sensitivity, ...]:
        """Design the `count` most promising upgrades, lossless links included."""
        changes = list(self._iter_upgrades())
        changes += [
            ("losses removed", Variation(index, max_lost=0))
            for index in self._used_indices
            if self._max_lost[index]
        ]
        order = np.argsort(self._estimate_increases([change[1] for change in changes]))
        return self._design_changes([changes[index] for index in order[:count]])

    def find_max_intervals(self, bound: float) -> Intervals:
        """Return each packet's longest interval that meets `bound` if the others are unchanged."""
        slowest = self._problem.slowest
        variations = self._find_last_met(
            bound,
            [
                [
                    Variation(index, interval=value)
                    for value in _list_values(interval, slowest[index])
                ]
                for index, interval in enumerate(self._intervals)
                if interval
            ],
        )
        by_index = {variation.index: int(variation.interval or 0) for variation in variations}
        return tuple(by_index.get(index, 0) for index in range(len(slowest)))

    def compute_margins(self, bound: float) -> dict[str, Margin]:
        """Return the margins within `bound` of each sensor that is used."""
        problem = self._problem
        sequences = []
        for index in self._used_indices:
            delays = _list_values(int(problem.delays[index]), MAX_HORIZON)
            max_count = min(
                find_largest_max_lost(self._spec, problem.packets[index].link),
                MAX_SILENCE // self._intervals[index],
            )
            counts = _list_values(self._max_lost[index], max_count)
            sequences.append([Variation(index, delay=delay) for delay in delays])
            sequences.append([Variation(index, max_lost=count) for count in counts])
        variations = self._find_last_met(bound, sequences)
        max_intervals = self.find_max_intervals(bound)
        margins: dict[str, Margin] = {}
        for latest, lossiest in zip(variations[::2], variations[1::2], strict=True):
            margin = Margin(
                rate=1 / (max_intervals[latest.index] * problem.period),
                latency=(latest.delay or 0) * problem.period,
                max_lost=lossiest.max_lost or 0,
                loss_probability=self._find_loss_probability(lossiest),
            )
            margins |= {sensor.name: margin for sensor in problem.packets[latest.index].sensors}
        return margins

    def _iter_upgrades(self) -> Iterator[tuple[str, Variation]]:
        """Yield each upgrade that changes the design's data, with its description."""
        for index in self._used_indices:
            interval = self._intervals[index]
            delay = int(self._problem.delays[index])
            sensors = self._problem.packets[index].sensors
            # A deadband needs a whole interval.
            if interval % 2 == 0 if sensors[0].heartbeat else interval > 1 or self._max_lost[index]:
                yield "rate doubled", Variation(index, interval=interval / 2)
            if delay > 1:
                yield "latency halved", Variation(index, delay=math.ceil(delay / 2))
            if any(sensor.noise_rms for sensor in sensors):
                yield "noise halved", Variation(index, noise_scale=0.5)

    def _design_changes(self, changes: Sequence[tuple[str, Variation]]) -> tuple[Sensitivity, ...]:
        specs = [self._build_spec(variation) for _, variation in changes]
        bounds = self._designer.compute_bounds(specs, "ranking the upgrades")
        sensitivities = [
            Sensitivity(
                sensor=self._problem.packets[variation.index].label,
                change=description,
                bound=bound if bound < math.inf else None,
                cost=float(self._problem.compute_costs(self._get_intervals(variation))),
            )
            for bound, (description, variation) in sorted(
                zip(bounds, changes, strict=True), key=lambda pair: pair[0]
            )
        ]
        return tuple(sensitivities)

    def _find_last_met(self, bound: float, sequences: list[list[Variation]]) -> list[Variation]:
        """Return the last variation of each of `sequences` whose design meets `bound`."""
        slack = math.log(bound / self._bound) if self._bound else math.inf
        searches = []
        for variations in sequences:
            increases = np.maximum.accumulate(self._estimate_increases(variations))
            high = len(variations)
            if len(self._used_indices) > _MAX_UNPRUNED_PACKETS:
                high = int((increases <= _SLACK_FACTOR * slack + _DESIGN_VARIATION).sum())
            index = max(int((increases <= slack).sum()) - 1, 1)
            searches.append(_MarginSearch(variations, index, high))
        while active := [search for search in searches if search.high - search.low > 1]:
            specs = [self._build_spec(search.variations[search.index]) for search in active]
            bounds = self._designer.compute_bounds(specs, "finding the margins")
            for search, design_bound in zip(active, bounds, strict=True):
                search.record(design_bound <= bound)
        return [search.variations[search.low] for search in searches]

    def _find_loss_probability(self, variation: Variation) -> float | None:
        """Return the highest loss probability for `variation`, or None if its packet has none."""
        sensor = self._problem.packets[variation.index].link
        if not sensor.loss_probability:
            return None
        return find_max_loss_probability(self._spec, sensor, variation.max_lost or 0)

    def _get_intervals(self, variation: Variation) -> list[Any]:
        intervals: list[Any] = list(self._intervals)
        if variation.interval is not None:
            intervals[variation.index] = variation.interval
        return intervals

    def _estimate_increases(self, variations: Sequence[Variation]) -> Any:
        """Return the surrogate's increase of the log bound for each of `variations`."""
        rows = [Variation(0), *variations]
        intervals = np.array([self._get_intervals(variation) for variation in rows])
        max_lost = np.tile(self._max_lost, (len(rows), 1))
        delays = np.tile(self._problem.delays, (len(rows), 1))
        noise_scales = np.ones(delays.shape)
        for row, variation in enumerate(rows):
            if variation.max_lost is not None:
                max_lost[row, variation.index] = variation.max_lost
            if variation.delay is not None:
                delays[row, variation.index] = variation.delay
            noise_scales[row, variation.index] = variation.noise_scale
        limits = np.ceil(intervals * (max_lost + 1)).astype(int)
        estimates = self._problem.surrogate.estimate_log_bounds(limits, delays, noise_scales)
        return (
            estimates[1:] - estimates[0] if np.isfinite(estimates[0]) else np.zeros(len(rows) - 1)
        )

    def _build_spec(self, variation: Variation) -> Spec | None:
        """Build the allocation's spec with `variation`, or return None if it is invalid."""
        problem = self._problem
        interval = variation.interval
        if interval is not None and not 0 < interval < self._intervals[variation.index]:
            return problem.try_build_spec(tuple(self._get_intervals(variation)))
        edits: Edits = {}
        for sensor in problem.packets[variation.index].sensors:
            keys: dict[str, Any] = {"noise_rms": sensor.noise_rms * variation.noise_scale}
            if interval:
                keys |= {"rate": 1 / (interval * problem.period), "max_rate": None}
            if variation.delay is not None:
                keys["delays"] = range(min(sensor.delays[0], variation.delay), variation.delay + 1)
            if variation.max_lost is not None:
                probability = self._find_loss_probability(variation)
                keys |= (
                    {"loss_probability": probability}
                    if probability
                    else {"max_lost": variation.max_lost}
                )
            edits |= {("sensors", sensor.name, key): value for key, value in keys.items()}
        try:
            return apply_edits(convert_to_mapping(self._spec), edits)
        except InputError:
            return None


def _list_values(first: int, last: int) -> list[int]:
    """Return integers from `first` up to `last`, in steps of _MARGIN_RESOLUTION or of 1."""
    values = [first]
    while values[-1] < last:
        values.append(min(max(int(values[-1] * _MARGIN_RESOLUTION), values[-1] + 1), last))
    return values
