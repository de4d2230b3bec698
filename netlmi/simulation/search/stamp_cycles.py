"""Periodic timestamps and scheduling variables, and a local search for the worst cycle."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import product, starmap
from random import Random

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.scheduling import Point
from netlmi.simulation.scheduling import get_variable_limits

_MAX_CYCLE_FACTOR = 3  # the maximum cycle length, as a multiple of the largest timer limit
_MIN_IMPROVEMENT = 1e-6  # the relative increase in error that a new cycle needs to be accepted
# Scheduling variables can hide a state for a long time, so their cycles may be longer.
_LONG_CYCLE_FACTOR = 40
_MAX_LONG_CYCLE_PERIODS = 800
_FINAL_INTERVAL_COUNTS = (2, 4)  # sample intervals at the end of such a cycle, with other values
_AFFINE_LEVEL_COUNT = 5  # the values tried for a variable that has only two knots
_SCHEDULING_MUTATION_PROBABILITY = 0.7


@dataclass(frozen=True)
class StampCycle:
    """Periodic traffic. Every sample has its packet's largest delay.

    Attributes
    ----------
    periods : int
        The length of the cycle.
    stamps : dict of int to tuple of int
        For each packet that has a timer, by its index: its timestamps, ascending from 1 to
        `periods`. The other packets never arrive.
    scheduling : tuple of tuple of float
        The scheduling variables in each period. It is empty if the bank has none.
    """

    periods: int
    stamps: dict[int, tuple[int, ...]]
    scheduling: tuple[Point, ...] = ()


@dataclass(frozen=True)
class _PulseTrain:
    """A packet's equally spaced timestamps. The remainder of the cycle is one shorter interval."""

    packet: int
    limit: int
    spacing: int
    age: int  # of the reference timestamp at the end of the cycle; the others precede it


@dataclass(frozen=True)
class _Proposal:
    periods: int
    trains: tuple[_PulseTrain, ...]
    points_by_age: tuple[Point, ...] = ()  # from the end of the cycle backwards; the last is held

    def to_cycle(self) -> StampCycle:
        stamps = {}
        for train in self.trains:
            ages = range(train.age, train.age + self.periods, train.spacing)
            stamps[train.packet] = tuple(sorted(self.periods - age % self.periods for age in ages))
        return StampCycle(self.periods, stamps, tuple(self.list_points()[::-1]))

    def list_points(self) -> list[Point]:
        """List the variables of each period, from the end of the cycle backwards."""
        points = self.points_by_age
        return list(points + points[-1:] * self.periods)[: self.periods]


def list_levels(bank: Bank, held_values: Mapping[str, float] | None) -> list[list[float]]:
    """List the values that the search tries for each variable: knots, where the table is exact."""
    if bank.scheduling is None:
        return []
    limits = get_variable_limits(bank, held_values).tolist()
    levels = []
    for axis, (low, high) in zip(bank.scheduling.axes, limits, strict=True):
        knots = [knot for knot in axis if low <= knot <= high]
        if len(knots) <= 2:
            knots = np.unique(np.linspace(low, high, _AFFINE_LEVEL_COUNT)).tolist()
        levels.append(knots)
    return levels


def iter_samples(cycle: StampCycle) -> Iterator[tuple[int, int, dict[int, int]]]:
    """Yield each sample's timestamp and packet in fusion order, with all timers just before it."""
    previous_timestamps = {
        packet: stamps[-1] - cycle.periods for packet, stamps in cycle.stamps.items()
    }
    samples = [
        (timestamp, packet) for packet, stamps in cycle.stamps.items() for timestamp in stamps
    ]
    for timestamp, packet in sorted(samples):
        yield (
            timestamp,
            packet,
            {index: timestamp - last for index, last in previous_timestamps.items()},
        )
        previous_timestamps[packet] = timestamp


def build_initial_cycle(bank: Bank, levels: list[list[float]]) -> StampCycle:
    """Return the initial cycle of the search."""
    points = (tuple(axis[-1] for axis in levels),) if levels else ()
    return replace(_list_initial_proposals(bank)[0], points_by_age=points).to_cycle()


def search_stamp_cycles(
    bank: Bank,
    compute_error: Callable[[StampCycle], float],
    *,
    levels: list[list[float]],
    tries: int,
    rng: Random,
    progress: Callable[[str], None],
) -> StampCycle:
    """Return the cycle that maximises `compute_error` after `tries` proposals.

    `levels` has the values of each scheduling variable. Choosing their initial values does not
    count as tries.
    """
    get_error = cache(lambda proposal: compute_error(proposal.to_cycle()))
    initial_proposals = _list_initial_proposals(bank)
    if levels:
        initial_proposals = _add_scheduling(initial_proposals, levels, get_error)
    worst = initial_proposals[0]
    for k in range(1, tries):
        if k < len(initial_proposals):
            proposal = initial_proposals[k]
        elif levels and rng.random() < _SCHEDULING_MUTATION_PROBABILITY:
            proposal = _mutate_scheduling(worst, levels, rng)
        else:
            proposal = _mutate_proposal(worst, rng)
        if get_error(proposal) > get_error(worst) * (1 + _MIN_IMPROVEMENT):
            worst = proposal
        progress(f"searching for the worst case, {k / tries:.0%}")
    return worst.to_cycle()


def _list_initial_proposals(bank: Bank) -> list[_Proposal]:
    """Return maximally spaced timestamps, with either simultaneous arrivals or sampling times."""
    horizon = bank.horizon_design.horizon
    aligned_arrivals = []
    for packet, sensors in bank.horizon_design.timed_packets.items():
        limit = int(horizon.limit[packet])
        delay = int(bank.schedule.longest[sensors[0]])
        aligned_arrivals.append(_PulseTrain(packet, limit=limit, spacing=limit, age=delay - 1))
    aligned_timestamps = [replace(train, age=horizon.delay - 1) for train in aligned_arrivals]
    max_limit = max(train.limit for train in aligned_arrivals)
    return [
        _Proposal(multiple * max_limit, tuple(trains))
        for multiple in (1, _MAX_CYCLE_FACTOR)
        for trains in (aligned_arrivals, aligned_timestamps)
    ]


def _add_scheduling(
    proposals: list[_Proposal], levels: list[list[float]], get_error: Callable[[_Proposal], float]
) -> list[_Proposal]:
    """Give `proposals` the worst constant variables, and add a long cycle that ends with them.

    The candidates are the combinations of each variable's limits and its median.
    """
    first = proposals[0]
    points = sorted(product(*({axis[0], axis[len(axis) // 2], axis[-1]} for axis in levels)))
    worst_point = max(points, key=lambda point: get_error(replace(first, points_by_age=(point,))))
    factor = min(_LONG_CYCLE_FACTOR, _MAX_LONG_CYCLE_PERIODS // first.periods)
    long_periods = max(factor, _MAX_CYCLE_FACTOR) * first.periods
    age = max(train.age for train in first.trains)

    def build_long_proposal(earlier_point: Point, interval_count: int) -> _Proposal:
        final_points = (worst_point,) * (interval_count * first.periods + age)
        return replace(first, periods=long_periods, points_by_age=(*final_points, earlier_point))

    candidates = product(points, _FINAL_INTERVAL_COUNTS)
    long_proposal = max(starmap(build_long_proposal, candidates), key=get_error)
    return [replace(item, points_by_age=(worst_point,)) for item in proposals] + [long_proposal]


def _mutate_scheduling(proposal: _Proposal, levels: list[list[float]], rng: Random) -> _Proposal:
    """Set one variable to one of its `levels` over an interval, which often ends the cycle."""
    points = proposal.list_points()
    index = rng.randrange(len(levels))
    value = rng.choice([levels[index][0], levels[index][-1], rng.choice(levels[index])])
    start = rng.choice([0, rng.randrange(len(points))])
    length = rng.choice([round(len(points) ** rng.random()), rng.randint(1, len(points))])
    for age in range(start, start + length):
        point = points[age % len(points)]
        points[age % len(points)] = (*point[:index], value, *point[index + 1 :])
    return replace(proposal, points_by_age=tuple(points))


def _mutate_proposal(proposal: _Proposal, rng: Random) -> _Proposal:
    """Change the cycle's length, or one packet's spacing or phase."""
    trains = list(proposal.trains)
    index = rng.randrange(len(trains))
    train = trains[index]
    mutation = rng.choice(["length", "spacing", "phase", "phase"])
    if mutation == "length":
        max_periods = _MAX_CYCLE_FACTOR * max(other.limit for other in trains)
        return replace(
            proposal, periods=train.spacing * rng.randint(1, max_periods // train.spacing)
        )
    if mutation == "spacing":
        random_spacing = rng.randint(1, train.limit)
        spacing = rng.choice([train.limit, random_spacing, max(random_spacing // 4, 1)])
        trains[index] = replace(train, spacing=spacing)
    else:
        ages = [rng.choice(trains).age, rng.randrange(train.limit), train.age + rng.choice([-1, 1])]
        trains[index] = replace(train, age=rng.choice(ages))
    return replace(proposal, trains=tuple(trains))
