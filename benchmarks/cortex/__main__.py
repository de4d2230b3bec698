"""Measure the instructions per period, the flash and the RAM of the exported C on a Cortex-M4.

Run it from the project's root, after `make test-targets`: python -m benchmarks.cortex
"""

import tempfile
from functools import cache
from pathlib import Path
from statistics import mean

import numpy as np

import netlmi
from benchmarks.cortex.board import Traffic, measure_cost
from netlmi.bank.data import Bank
from netlmi.cli.shared.output import print_table

CONFIGS = Path(__file__).parent.parent.parent / "configs"

# The run has a start-up, a steady interval for the mean, an outage of all sensors, and a recovery.
PERIODS = 2400
STEADY = slice(1200, 2000)
OUTAGE = range(2000, 2200)

# By plant and sensor name prefix: the sampling interval and the delay, in periods.
SENSOR_TIMING = {
    "vehicle-odometry": {"odo": (1, 0), "gps": (5, 2)},
    "drone": {"gps": (20, 24), "baro": (4, 3), "range": (10, 6)},
}
# The plant, its criterion and the flags. The drone's variance bank is a Kalman filter by itself.
CASES = [
    ("vehicle-odometry", "variance", ["float32"]),
    ("vehicle-odometry", "variance", ["float32", "online"]),
    ("vehicle-odometry", "variance", ["float32", "error_bound"]),
    ("vehicle-odometry", "variance", []),
    ("drone", "guaranteed", ["float32"]),
    ("drone", "variance", ["float32"]),
    ("drone", "variance", ["float32", "error_bound"]),
    ("drone", "variance", []),
]


def generate_traffic(bank: Bank, rates: dict[str, tuple[int, int]]) -> Traffic:
    """Return traffic for a plant at rest, with the sensor timing in `rates`."""
    rng = np.random.default_rng(0)
    model = bank.model
    timing = [
        next(rate for prefix, rate in rates.items() if sensor.startswith(prefix))
        for sensor in model.sensors
    ]
    return [
        [
            (i, float(rng.normal(0, model.noise_rms[i])), delay)
            for i, (interval, delay) in enumerate(timing)
            if t % interval == 0 and t not in OUTAGE
        ]
        for t in range(1, PERIODS + 1)
    ]


@cache
def design_bank(plant: str, criterion: str) -> Bank:
    return netlmi.design(netlmi.load_spec(CONFIGS / f"{plant}.yaml"), criterion=criterion)


def main() -> None:
    rows = []
    for plant, criterion, flags in CASES:
        bank = design_bank(plant, criterion)
        with tempfile.TemporaryDirectory() as directory:
            netlmi.export_c(bank, directory, prefix="bench", **dict.fromkeys(flags, True))
            cost = measure_cost(
                Path(directory),
                generate_traffic(bank, SENSOR_TIMING[plant]),
                "error_bound" in flags,
            )
        steady = cost.instructions[STEADY]
        instructions = (round(mean(steady)), max(steady), max(cost.instructions))
        sizes = (cost.flash, cost.predictor, cost.stack)
        cells = [f"{metric:,}" for metric in (*instructions, *sizes)]
        rows.append([plant, criterion, " ".join(flags) or "double", *cells])
    print("Instructions per period: steady mean and max, and worst including start-up and outage.")
    print("Sizes are in bytes. The RAM is the predictor and the stack.")
    header = ["plant", "criterion", "export", "mean", "max", "worst", "flash", "predictor", "stack"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
