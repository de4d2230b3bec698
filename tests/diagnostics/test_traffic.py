"""The traffic meter against the runtime's packet rules."""

from itertools import batched

import numpy as np
import pytest

from netlmi.diagnostics.traffic import TrafficMeter

PACKET = (0, 1)


def measure_traffic(rows, delays, batch_length=100):
    """Return the update steps and the complete stamps of rows (arrival, stamp, sensor, value)."""
    meter = TrafficMeter({PACKET: delays})
    arrivals, stamps, sensors, values = map(np.array, zip(*sorted(rows), strict=True))
    updates, complete_stamps = [], []
    for steps in batched(range(1, 101), batch_length, strict=False):
        mask = np.isin(arrivals, steps)
        columns = sensors, values.astype(float), arrivals, arrivals - stamps
        meter.add(range(steps[0], steps[-1] + 1), *(column[mask] for column in columns))
        updates += meter.find_updates(PACKET).tolist()
        complete_stamps += meter.find_complete_stamps(PACKET).tolist()
    return updates, sorted(complete_stamps)


def build_packet(arrival, stamp, value=0):
    return [(arrival, stamp, sensor, value) for sensor in PACKET]


@pytest.mark.parametrize("batch_length", [1, 100])
@pytest.mark.parametrize(
    "rows, expected",
    [
        (build_packet(5, 5), ([6], [5])),
        (build_packet(7, 5), ([8], [5])),
        (build_packet(6, 5) + build_packet(8, 5), ([6], [5])),
        (build_packet(6, 5) + build_packet(8, 5, value=1), ([6, 8], [5])),
        ([(6, 5, 0, 0), (8, 5, 1, 0)], ([8], [5])),
        ([(6, 5, 0, 0), (7, 6, 0, 0), (8, 5, 1, 0)], ([], [5])),
        (build_packet(10, 5) + build_packet(4, 5) + build_packet(6, 5, np.nan), ([], [])),
    ],
    ids=["early", "undesigned", "duplicate", "second reading", "split", "superseded", "unusable"],
)
def test_meter_follows_runtime_rules(rows, expected, batch_length):
    assert measure_traffic(rows, [1, 3, 4], batch_length) == expected


@pytest.mark.parametrize("fault_probability", [0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_meter_matches_unbatched_simulation(seed, fault_probability, monkeypatch):
    rng = np.random.default_rng(seed)
    rows = []
    for stamp in range(1, 90, 2):
        arrival = stamp + rng.integers(0, 7)
        for sensor in PACKET:
            copy_count = rng.integers(3) if rng.random() < fault_probability else 1
            rows += [(arrival + k, stamp, sensor, rng.integers(2)) for k in range(copy_count)]
    actual = measure_traffic(rows, [1, 2, 5], batch_length=7)
    monkeypatch.setattr(TrafficMeter, "_is_regular", lambda self, packet: False)
    assert actual == measure_traffic(rows, [1, 2, 5]) and actual[0]
