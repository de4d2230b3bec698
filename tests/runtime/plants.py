"""A cart that moves along a line: its designed banks, and a direct simulation."""

import functools
import json

import numpy as np
import yaml

import netlmi
from netlmi.spec import parse_spec

A, G = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
DISTURBANCE_RMS, NOISE_RMS = 0.5, 0.5
_PADDING_PERIODS = 100


def design_cart(sensor_overrides=None, gaps="1..3", **overrides):
    """Design the cart's bank.

    `sensor_overrides` replaces keys of the position sensor, and `overrides` replaces top-level keys
    of the spec.
    """
    spec_dict = {
        "plant": {"A": A.tolist(), "Bw": G.tolist(), "disturbance_rms": DISTURBANCE_RMS},
        "outputs": {"C": [1, 0], "names": ["p"]},
        "sensors": {
            "pos": {"C": [1, 0], "noise_rms": NOISE_RMS, "delays": "0..2"}
            | (sensor_overrides or {})
        },
        "network": {"gaps": gaps},
    }
    return design_from_text(json.dumps(spec_dict | overrides))


def design_variance_cart(*args, **overrides):
    """Design the cart's bank with the variance criterion."""
    return design_cart(*args, design={"criterion": "variance"}, **overrides)


def simulate_positions(rng, period_count):
    """Simulate the cart from rest at t = 0, and return its position in each period.

    The result is padded with zeros, so that a negative index gives the position before t = 0.
    """
    x, history = np.zeros(2), [0.0]
    for disturbance in rng.normal(0, DISTURBANCE_RMS, period_count):
        x = A @ x + G * disturbance
        history.append(x[0])
    return np.array(history + [0.0] * _PADDING_PERIODS)


def generate_cart_traffic(rng, true_positions, gaps=(1, 2, 3), delays=(0, 1, 2)):
    """Yield each period's packets: delayed samples of `true_positions`, with white noise."""
    next_arrival = rng.choice(gaps)
    for t in range(1, len(true_positions) - _PADDING_PERIODS):
        if t < next_arrival:
            yield []
        else:
            next_arrival, delay = t + rng.choice(gaps), int(rng.choice(delays))
            yield [("pos", true_positions[t - delay] + rng.normal(0, NOISE_RMS), delay)]


@functools.cache
def design_from_text(text, **options):
    """Design the spec in `text`, which is YAML or the JSON of a stored spec."""
    spec = parse_spec(text) if text.startswith("{") else netlmi.build_spec(yaml.safe_load(text))
    return netlmi.design(spec, **options)
