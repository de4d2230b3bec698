"""The estimator's steady-state response to constant errors, on a few periodic schedules."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import Schedule
from netlmi.core.arrays import Floats, Ints
from netlmi.runtime.estimators.initial_covariance import (
    filter_slowest_traffic,
    iterate_slowest_timestamps,
)
from netlmi.runtime.estimators.timer import TimerGain
from netlmi.runtime.plant.model import build_kalman_model

_MIN_WALK_PERIODS = 500  # before a walk on the scenario graph is closed into a cycle
_MAX_DOUBLINGS = 30
_RETAINED_INSTANTS = 12  # at the end of each cycle; an update has one before it and one after


class SteadyResponses(NamedTuple):
    """Error magnitudes by source, each with the shape (instants, states + outputs, sources)."""

    disturbances: Floats
    noises: Floats
    states: Floats  # an error that is added to one entry of z in every period
    readings: Floats  # an error that is added to one predicted reading in every update


class _Update(NamedTuple):
    gap: int
    L: Floats
    delays: Ints  # 0 for an absent sensor


def compute_steady_responses(bank: Bank) -> SteadyResponses:
    """Return the steady-state error magnitudes of `bank` for each constant unit source."""
    model = bank.model
    n, q = model.Bw.shape
    m = len(model.sensors)
    responses = []
    with np.errstate(all="ignore"):
        for cycle in _generate_cycles(bank):
            X = _compute_steady_state(
                bank, _propagate_cycle(bank, cycle, np.eye(n, 2 * n + q + 2 * m))[-1]
            )
            responses += _propagate_cycle(bank, cycle, X)[-_RETAINED_INSTANTS:]
        if bank.horizon is not None:  # predict open-loop from the horizon to the present
            open_loop = [_Update(bank.horizon.delay, np.zeros((n, m)), np.zeros(m, dtype=np.int64))]
            responses += [_propagate_cycle(bank, open_loop, X)[-1] for X in responses]
    state_responses = np.array(responses)[..., n:]
    magnitudes = np.abs(np.concatenate([state_responses, model.Cy @ state_responses], axis=1))
    return SteadyResponses(*np.split(magnitudes, np.cumsum([q, m, n]), axis=2))


def _compute_steady_state(bank: Bank, X: Floats) -> Floats:
    """Square the one-cycle map `X` = [transition, responses] until the responses converge."""
    n = len(X)
    for _ in range(_MAX_DOUBLINGS):
        transition = X[:, :n]
        increment = transition @ X[:, n:]
        X = np.hstack([transition @ transition, X[:, n:] + increment])
        change = np.linalg.norm(bank.model.Cy @ increment, axis=0)
        magnitude = np.linalg.norm(bank.model.Cy @ X[:, n:], axis=0)
        if not (change > magnitude / 100).any():
            break
    return X


def _propagate_cycle(bank: Bank, cycle: list[_Update], X: Floats) -> list[Floats]:
    """Return `X` before and after each update of `cycle`. Its first n columns have no source."""
    model = bank.model
    n = len(model.A)
    m = len(model.sensors)
    zeros = np.zeros((n, m))
    sources = np.hstack([np.zeros((n, n)), model.Bw, zeros, np.eye(n), zeros])
    disturbances_since_sample = (
        np.cumsum(model.rows @ model.Bw, axis=1) - model.rows[:, :1] @ model.Bw
    )
    responses = []
    for gap, L, delays in cycle:
        for _ in range(gap):
            X = model.A @ X + sources
        responses.append(X)
        row_indices = np.arange(m), delays
        direct = np.hstack(
            [zeros.T, -disturbances_since_sample[row_indices], np.eye(m), zeros.T, np.eye(m)]
        )
        X = X - L @ (model.rows[row_indices] @ X + direct)
        responses.append(X)
    return responses


def _generate_cycles(bank: Bank) -> Iterator[list[_Update]]:
    if bank.horizon is not None:
        yield _build_kalman_cycle(bank) if bank.variance else _build_horizon_cycle(bank)
        return
    schedule = bank.graph_design.schedule
    for walk in _generate_closed_walks(schedule):
        edges = np.array(walk)
        gains = bank.gains.at(schedule, edges)
        delays = np.maximum(schedule.delays_of(edges), 0)
        yield list(map(_Update, schedule.gap_of(edges).tolist(), gains, delays, strict=True))


def _generate_closed_walks(schedule: Schedule) -> Iterator[list[int]]:
    """Yield three cycles of `schedule`, which take each node's first, last and a random edge."""
    first_edges = np.searchsorted(schedule.source, np.arange(len(schedule.ages) + 1))
    for select_edge in (
        lambda start, stop: start,
        lambda start, stop: stop - 1,
        np.random.default_rng(0).integers,
    ):
        edges: list[int] = []
        first_visits: dict[int, int] = {}
        node = 0
        time = 0
        while time < _MIN_WALK_PERIODS or node not in first_visits:
            first_visits.setdefault(node, len(edges))
            edges.append(int(select_edge(first_edges[node], first_edges[node + 1])))
            node = int(schedule.target[edges[-1]])
            time += int(schedule.gap_of(edges[-1]))
        yield edges[first_visits[node] :]


def _build_undelayed_update(bank: Bank, gap: int, sensors: list[int], gain: Floats) -> _Update:
    L = np.zeros(bank.model.rows[:, 0].T.shape)
    L[:, sensors] = gain
    return _Update(gap, L, np.zeros(len(bank.model.sensors), dtype=np.int64))


def _build_horizon_cycle(bank: Bank) -> list[_Update]:
    """Return the timer gains' updates with every packet at its lowest allowed rate."""
    gains = TimerGain(bank)
    timers = dict.fromkeys(gains.members, 0)
    cycle = []
    for gap, packets in iterate_slowest_timestamps(bank):
        timers = {packet: timer + gap for packet, timer in timers.items()}
        for packet in packets:
            cycle.append(
                _build_undelayed_update(
                    bank, gap, gains.members[packet], gains.compute_gain(packet, timers)
                )
            )
            timers[packet] = 0
            gap = 0
    return cycle


def _build_kalman_cycle(bank: Bank) -> list[_Update]:
    """Return the Kalman filter's updates with every packet at its lowest allowed rate."""
    steps = filter_slowest_traffic(bank, build_kalman_model(bank))
    return [
        _build_undelayed_update(bank, gap, [sensor], gain[:, None])
        for gap, sensor, gain, _ in steps
    ]
