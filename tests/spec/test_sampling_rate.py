"""A sensor's `rate` and `max_lost`, and a spec with no `network`."""

import numpy as np
import pytest

from netlmi.errors import InputError
from netlmi.model.timers import compute_timestamp_limits
from netlmi.spec import build_spec, dump_spec, parse_spec, with_gaps

SENSOR = {"C": 1, "noise_rms": 1, "delays": 0}


def build_sensor_spec(period="5ms", network=None, **keys):
    plant = {"A": 1, "disturbance_rms": 1, "period": period}
    return build_spec(plant=plant, sensors={"y": SENSOR | keys}, network=network)


@pytest.mark.parametrize(
    ("keys", "timestamp_limit", "max_silence"),
    [
        ({"rate": "10Hz"}, 20, 20),
        ({"rate": 10, "max_lost": 3, "delays": "100ms..140ms"}, 80, 88),
        ({"rate": "100ms", "delays": "20ms"}, 20, 20),
        ({"rate": "30Hz", "max_lost": 1}, 14, 14),
        ({"rate": "30Hz", "max_lost": 2}, 20, 20),
        ({"rate": "9.9Hz"}, 21, 21),
        ({"rate": "1kHz", "max_lost": 3}, 1, 1),
        ({"rate": "1/(8h)", "period": "1min"}, 480, 480),
        ({"max_silence": 20, "delays": "2..4"}, 22, 20),
    ],
)
def test_rate_determines_timestamp_limit_and_max_silence(keys, timestamp_limit, max_silence):
    spec = build_sensor_spec(**keys)
    for variant in (spec, parse_spec(dump_spec(spec))):
        assert (compute_timestamp_limits(variant).tolist(), variant.sensors[0].max_silence) == (
            [timestamp_limit],
            max_silence,
        )
        assert variant.network.gaps == tuple(range(1, max_silence + 1))
        assert variant.network.gaps_implied


@pytest.mark.parametrize(("rate", "max_lost"), [(30, 1), (7.3, 0), (50, 2), (333, 3)])
def test_limits_are_tight_for_simulated_sensor(rate, max_lost):
    spec = build_sensor_spec(rate=rate, max_lost=max_lost, delays="3..5")
    rng = np.random.default_rng(0)
    sample_times = rng.random() + np.cumsum(rng.integers(1, max_lost + 2, 5000)) / rate
    timestamps = np.round(sample_times / 0.005)
    arrivals = np.sort(timestamps + rng.integers(3, 6, len(timestamps)))
    assert np.diff(timestamps).max() == compute_timestamp_limits(spec)[0]
    assert np.diff(arrivals).max() == spec.sensors[0].max_silence


def test_packet_uses_smallest_timestamp_limit():
    sensors = {
        "a": SENSOR | {"rate": 10},
        "b": SENSOR | {"max_silence": 7},
        "c": SENSOR,
        "d": SENSOR,
    }
    plant = {"A": 1, "disturbance_rms": 1, "period": 0.01}
    spec = build_spec(plant=plant, sensors=sensors, network={"packets": [["a", "b", "c"]]})
    assert compute_timestamp_limits(spec).tolist() == [7, 0]


def test_with_gaps_replaces_implied_gaps():
    network = with_gaps(build_sensor_spec(rate=10), "1..3").network
    assert (network.gaps, network.gaps_implied) == ((1, 2, 3), False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "network: this key is missing.*rate"),
        ({"network": {"patterns": "all"}}, "network.gaps: this key is missing"),
        ({"rate": 10, "max_silence": 3}, "rate: is an alternative to max_silence"),
        ({"max_silence": 3, "max_lost": 1}, "max_lost: .*needs the sensor's rate"),
        ({"rate": 10, "max_lost": 1.5}, "whole number of samples"),
        ({"rate": 10, "max_lost": -1}, "max_lost"),
        ({"rate": 0}, "rate"),
        ({"rate": "1s*1s"}, "expected a rate"),
        ({"rate": 1e-90}, "silent for over 100,000"),
        ({"rate": 10, "period": None}, "needs plant.period"),
        ({"rate": 10, "delays": 5001}, "limit is 5,000"),
        ({"rate": 10, "latency": "5ms"}, "write a latency as delays"),
        ({"rate": 10, "clock_drift": 75}, "75 ppm is 7.5e-5"),
    ],
)
def test_invalid_timing_reports_one_error(keys, message):
    with pytest.raises(InputError, match=message) as error:
        build_sensor_spec(**keys)
    assert "\n" not in str(error.value)
