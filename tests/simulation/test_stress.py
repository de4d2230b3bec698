"""The traffic for runtime tests: designed without faults, and with every kind of fault."""

import math
from collections import defaultdict
from itertools import islice
from random import Random

import numpy as np
import pytest

from netlmi.bank.parts.schedule import ABSENT
from netlmi.simulation.stress import generate_packets
from netlmi.spec import load_spec
from tests.runtime.banks import build_random_bank
from tests.simulation.banks import design_cart


def generate_periods(bank, periods, fault_rate, seed=0):
    return enumerate(islice(generate_packets(bank, Random(seed), fault_rate), periods), start=1)


@pytest.mark.parametrize("seed", range(3))
def test_generate_packets_covers_scenarios_without_repetition(get_config_path, seed):
    bank = build_random_bank(load_spec(get_config_path("example1")))
    schedule = bank.schedule
    expected = [(gap, *delays) for gap in schedule.gaps for delays in schedule.arrivals]
    observed = []
    previous_period = 0
    for period, packets in generate_periods(bank, sum(gap for gap, *_ in expected), 0, seed):
        if packets:
            delays = {name: delay for name, _, delay in packets}
            observed.append(
                (period - previous_period, *(delays.get(n, ABSENT) for n in bank.model.sensors))
            )
            previous_period = period
    assert sorted(observed) == sorted(expected)


def test_generate_packets_attains_timer_limits():
    bank = design_cart("guaranteed")
    assert bank.design.sample_limits.any()
    timestamps = defaultdict(list)
    delays = defaultdict(set)
    for period, packets in generate_periods(bank, 2000, 0):
        for name, _, delay in packets:
            timestamps[name].append(period - delay)
            delays[name].add(delay)
    for index, name in enumerate(bank.model.sensors):
        spacings = np.diff([0, *sorted(timestamps[name])[:-5]])
        assert spacings.min() >= 1
        if limit := bank.design.sample_limits[index]:
            assert spacings.max() == limit
        assert delays[name] == set(np.flatnonzero(bank.schedule.delays[index]))


def test_generate_packets_injects_every_fault_kind(get_config_path):
    bank = build_random_bank(load_spec(get_config_path("tracker")))
    arrivals = [
        (t, *packet) for t, packets in generate_periods(bank, 3000, 0.3) for packet in packets
    ]
    periods, _, values, delays = zip(*arrivals, strict=True)
    assert np.diff(periods).max() > 2 * bank.schedule.gaps[-1]
    assert set(delays) == set(range(-1, bank.schedule.longest.max() + 2))
    assert any(map(math.isnan, values)) and {math.inf, -math.inf} <= set(values)
    finite = np.array([value for value in values if math.isfinite(value)])
    assert np.array_equal(finite.astype(np.float32), finite) and np.abs(finite).max() <= 1
