"""Write the fixtures in this directory, and the estimates that the runtime computes from them.

Run this script only with the package of commit 9f12e7a, the release of format version 2.
"""

import json
from pathlib import Path

import numpy as np

import netlmi
from netlmi.runtime import Predictor

DIRECTORY = Path(__file__).parent

# A graph, a known input, a bias, an offset, an angle, an initial estimate and a Qc.
TURNTABLE = {
    "plant": {
        "continuous": True,
        "period": 0.1,
        "states": ["heading", "rate"],
        "A": [[0, 1], [0, -0.2]],
        "B": [[0], [1]],
        "Bw": [[0], [1]],
        "Qc": 0.01,
    },
    "inputs": {"torque": {"known": True}},
    "outputs": {"names": ["heading"], "offset": 0.5},
    "sensors": {
        "compass": {
            "C": [1, 0],
            "noise_rms": 0.05,
            "delays": "0..1",
            "max_silence": 3,
            "angle": "radians",
            "offset": 0.2,
        },
        "gyro": {
            "C": [0, 1],
            "noise_rms": 0.02,
            "delays": 0,
            "bias": {"rms": 0.03, "time_constant": 50},
        },
    },
    "network": {"gaps": "1..2"},
    "stochastic": {"initial_mean": [3, 0.1]},
}
# Unobservable modes, and correlated disturbances.
PLATOON = {
    "plant": {
        "continuous": True,
        "period": 0.1,
        "states": ["p1", "v1", "p2", "v2"],
        "A": [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
        "Bw": [[0, 0], [1, 0], [0, 0], [0, 1]],
        "Q": [[1, 0.5], [0.5, 1]],
    },
    "outputs": {"C": [[1, 0, -1, 0]], "names": ["distance"]},
    "sensors": {"radar": {"C": [1, 0, -1, 0], "noise_rms": 0.05, "delays": "0..1"}},
    "network": {"gaps": "1..2"},
}
DESIGNS = {
    "turntable-guaranteed": (TURNTABLE, {"structure": "backcast"}),
    "turntable-variance": (TURNTABLE, {"criterion": "variance"}),
    "platoon-guaranteed": (PLATOON, {"gains": "linear"}),
    "platoon-variance": (PLATOON, {"criterion": "variance", "max_rms": 1}),
}


def compute_estimates(bank, **options):
    """Return the outputs and standard deviations of every tenth period, on designed traffic."""
    predictor = Predictor(bank, **options)
    max_delays = bank.schedule.longest.tolist()
    rows = []
    for t in range(1, 61):
        readings = {
            "compass": (3.2 + 0.02 * t + np.pi) % (2 * np.pi) - np.pi,
            "gyro": 0.2 + 0.02 * np.sin(t),
            "radar": np.sin(0.1 * t),
        }
        packets = [
            (sensor, readings[sensor], max_delays[i]) for i, sensor in enumerate(bank.model.sensors)
        ]
        u = [0.04 * np.cos(t)] if bank.model.inputs else None
        y = predictor.step(packets if t % 2 == 0 else (), u)
        if t % 10 == 0:
            rows.append([*y, *(() if bank.std is None else predictor.std)])
    return rows


if __name__ == "__main__":
    expected = {}
    for name, (raw_spec, options) in DESIGNS.items():
        bank = netlmi.design(netlmi.build_spec(raw_spec, name=name), **options)
        bank.save(DIRECTORY / f"{name}.h5")
        expected[name] = {
            "rms": bank.rms,
            "std": bank.std,
            "settling_periods": bank.settling_periods,
            "stored": compute_estimates(bank),
        }
        if bank.std is not None:
            expected[name]["online"] = compute_estimates(bank, online=True, initial_covariance=1.0)
    (DIRECTORY / "expected.json").write_text(json.dumps(expected) + "\n", "utf-8")
