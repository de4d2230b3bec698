"""Time `netlmi budget`, and compare its cost with that of an exhaustive search.

    python -m benchmarks.budget [time] [cost]

With no argument, both benchmarks run.
"""

import json
import math
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import netlmi
from benchmarks.design import ROOT, measure_process
from netlmi.cli.shared.output import print_table

type Tree = dict[str, Any]


def build_corridor_spec(count: int) -> Tree:
    """Return the spec of `count` rooms in a row, with thermometers on three kinds of link."""
    A = 1e-3 * (2 * np.eye(count, k=1) + 2 * np.eye(count, k=-1) - 5 * np.eye(count))
    links = [
        {"noise_rms": 0.1, "delays": "0..2", "loss_probability": 0.1},
        {"noise_rms": 0.1, "delays": "1..6", "cost": 2},
        {"noise_rms": 0.3, "delays": "0..2", "max_lost": 1},
    ]
    disturbances = [[0.008, 0.003, 0.005, 0.004][index % 4] for index in range(count)]
    return {
        "plant": {
            "continuous": True,
            "period": 10,
            "A": A.tolist(),
            "disturbance_rms": disturbances,
        },
        "sensors": {
            f"s{index + 1}": {"C": row, "rate": "60s"} | links[index % 3]
            for index, row in enumerate(np.eye(count).tolist())
        },
        "design": {"criterion": "variance"},
    }


def build_tracker_spec(sensor_count: int) -> Tree:
    """Return the spec of a mass with a late position, a speed, and a second position sensor."""
    sensors = {
        "gps": {"C": [1, 0], "noise_rms": 0.5, "delays": "1..3", "max_lost": 1, "cost": 3},
        "wheel": {"C": [0, 1], "noise_rms": 0.1, "delays": 0},
        "beacon": {"C": [1, 0], "noise_rms": 1, "delays": "0..1"},
    }
    return {
        "plant": {
            "continuous": True,
            "period": 0.1,
            "A": [[0, 1], [0, 0]],
            "Bw": [[0], [1]],
            "disturbance_rms": 1,
        },
        "outputs": {"C": [1, 0]},
        "sensors": {name: sensors[name] | {"rate": 10} for name in list(sensors)[:sensor_count]},
    }


def search_exhaustively(tree: Tree, bound: float, max_interval: int) -> float:
    """Return the lowest cost within `bound`, for the intervals up to `max_interval` periods.

    An allocation is skipped only if it is no cheaper than the best so far, or if the same sensors
    already failed at rates that are all at least as high.
    """
    sensors = tree["sensors"]
    period = tree["plant"]["period"]
    best_cost = math.inf
    failures: list[tuple[int, ...]] = []
    for intervals in product([*range(1, max_interval + 1), 0], repeat=len(sensors)):
        rates = {name: 1 / (n * period) for name, n in zip(sensors, intervals, strict=True) if n}
        cost = sum(sensors[name].get("cost", 1) * rate for name, rate in rates.items())
        is_dominated = any(
            all(0 < a <= b or a == b for a, b in zip(failure, intervals, strict=True))
            for failure in failures
        )
        if not rates or cost >= best_cost or is_dominated:
            continue
        trial_sensors = {name: sensors[name] | {"rate": rate} for name, rate in rates.items()}
        try:
            bank = netlmi.design(
                netlmi.build_spec(tree, sensors=trial_sensors), structure="horizon"
            )
            is_met = bank.objective <= bound
        except netlmi.NoDesignError, netlmi.SolverError:
            is_met = False
        if is_met:
            best_cost = cost
        else:
            failures.append(intervals)
    return best_cost


def report_times() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        corridor = Path(directory) / "12 rooms"
        corridor.write_text(json.dumps(build_corridor_spec(12)), encoding="utf-8")
        for path, bound, target in [(ROOT / "configs/rooms.yaml", 0.35, 30), (corridor, 0.55, 180)]:
            run = measure_process(
                ["-m", "netlmi", "budget", str(path), f"--bound={bound}", "--json"]
            )
            counts = [len(run.result["margins"]), run.result["design_count"]]
            times = [f"{run.seconds:.0f}", f"{run.cpu_seconds:.0f}", target]
            rows.append([path.name, bound, f"{run.result['cost']:.4g}", *counts, *times])
    header = [
        "spec",
        "bound",
        "cost",
        "sensors used",
        "designs",
        "seconds",
        "CPU seconds",
        "target",
    ]
    print_table(header, rows)


def report_costs() -> None:
    cases = [  # each with the longest interval of the exhaustive search
        ("2 rooms", build_corridor_spec(2), "variance", 0.25, 40),
        ("2 rooms", build_corridor_spec(2), "guaranteed", 1.0, 40),
        ("3 rooms", build_corridor_spec(3), "variance", 0.31, 12),
        ("mass, 2 sensors", build_tracker_spec(2), "variance", 0.3, 40),
        ("mass, 2 sensors", build_tracker_spec(2), "guaranteed", 1.2, 40),
        ("mass, 3 sensors", build_tracker_spec(3), "variance", 0.2, 12),
        ("mass, 3 sensors", build_tracker_spec(3), "guaranteed", 0.9, 12),
    ]
    warnings.simplefilter("ignore", netlmi.DesignWarning)
    rows = []
    for name, base_tree, criterion, bound, max_interval in cases:
        tree = base_tree | {"design": {"criterion": criterion}}
        cost = netlmi.allocate_rates(netlmi.build_spec(tree), bound).cost
        best_cost = search_exhaustively(tree, bound, max_interval)
        costs = [f"{cost:.4g}", f"{best_cost:.4g}", f"{cost / best_cost - 1:+.1%}"]
        rows.append([name, criterion, bound, *costs])
    print_table(["spec", "criterion", "bound", "budget", "exhaustive", "difference"], rows)


BENCHMARKS = {"time": report_times, "cost": report_costs}

if __name__ == "__main__":
    for benchmark_name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[benchmark_name]()
        print(flush=True)
