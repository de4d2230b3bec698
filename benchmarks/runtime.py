"""Measure the time per period in Python, C and FilterPy, and the size of the C tables.

Run it from the project's directory: python -m benchmarks.runtime
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import json
import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from itertools import batched, product
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter

import netlmi
from netlmi.bank.data import Bank
from netlmi.bank.parts.gains import TERM_COUNTS
from netlmi.cli.shared.output import print_table
from netlmi.core.arrays import Floats
from netlmi.export import export_c
from netlmi.runtime import Predictor
from netlmi.spec import dump_spec

CONFIGS = Path(__file__).parent.parent / "configs"
PERIODS, ROUNDS = 10_000, 7
GPS_INTERVAL, GPS_DELAY = 5, 2
MODES = {
    "stored gains": {},
    "online": {"online": True},
    "error bound": {"error_bound": True},
    "online, error bound": {"online": True, "error_bound": True},
}
TARGET_SPEEDUPS = {  # relative to FilterPy
    ("stored gains", "Python"): 4,
    ("online", "Python"): 1.3,
    ("online", "jit"): 5,
    ("error bound", "Python"): 1,
    ("error bound", "jit"): 3,
}
DRONE_INTERVALS = 20, 4, 10  # periods: the GPS at 10 Hz, the barometer at 50, the range at 20
CAR_INTERVAL, CAR_DELAYS = 10, (5, 6, 7, 8)  # of its GPS, in periods

Traffic = list[list[tuple[str, float, int]]]  # the packets of each period
Timer = Callable[[], tuple[float, Floats]]  # seconds for each period, and the last output

C_DRIVER = r"""
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "bench.h"

static bench_packet packets[PERIODS][BENCH_NUM_SENSORS];
static size_t counts[PERIODS];

static double read_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* Return the slowest period. Each period's time is the minimum over runs, to exclude interrupts. */
static double measure_slowest_period(bench_predictor *predictor)
{
    static double best[PERIODS];
    double slowest = 0;
    for (int run = 0; run < 9; run++) {
        bench_reset(predictor, NULL);
        for (int t = 0; t < PERIODS; t++) {
            const double start = read_seconds();
            bench_step(predictor, packets[t], counts[t], NULL, NULL);
            const double elapsed = read_seconds() - start;
            if (run == 0 || elapsed < best[t]) best[t] = elapsed;
        }
    }
    for (int t = 0; t < PERIODS; t++) slowest = best[t] > slowest ? best[t] : slowest;
    return slowest;
}

int main(int argc, char **argv)
{
    static bench_predictor predictor;
    bench_real y[BENCH_NUM_OUTPUTS];
    int t, sensor, delay, repeats = 0;
    double value;
    while (scanf("%d %d %lf %d", &t, &sensor, &value, &delay) == 4) {
        packets[t][counts[t]++] = (bench_packet){sensor, (bench_real)value, delay};
    }
    if (argc > 1 && argv[1][0] == 's') {
        return printf("%g 0\n", measure_slowest_period(&predictor)) < 0;
    }
    const clock_t start = clock();
    for (; clock() - start < CLOCKS_PER_SEC / 50; repeats++) {
        bench_reset(&predictor, NULL);
#ifdef ERROR_BOUND
        bench_real sizes[BENCH_NUM_STATES];
        for (int k = 0; k < BENCH_NUM_STATES; k++) sizes[k] = 1;
        bench_set_initial_error(&predictor, sizes);
#endif
        for (t = 0; t < PERIODS; t++) {
#ifdef SCHEDULING
            const bench_real speed_and_yaw_rate[] = {10 + t % 1000 / 100.0, t % 800 / 1e3 - 0.4};
            bench_set_scheduling(&predictor, speed_and_yaw_rate);
#endif
            if (bench_step(&predictor, packets[t], counts[t], NULL, y) < BENCH_OK) return 1;
#ifdef ERROR_BOUND
            bench_error_bound(&predictor, y);
#endif
        }
    }
    printf("%g %.17g\n", (double)(clock() - start) / CLOCKS_PER_SEC / repeats / PERIODS, y[0]);
    return 0;
}
"""


def simulate_vehicle(bank: Bank) -> Traffic:
    """Return white-signal traffic, with odometry each period and late GPS every GPS_INTERVAL."""
    model, rng = bank.model, np.random.default_rng(0)
    n = len(model.states)
    readings = [np.zeros(len(model.sensors))] * GPS_DELAY
    x = np.zeros(n)
    traffic: Traffic = []
    for t in range(1, PERIODS + 1):
        x = model.A[:n, :n] @ x + model.B[:n] @ rng.normal(0, model.disturbance_rms)
        readings.append(model.rows[:, 0, :n] @ x + rng.normal(0, model.noise_rms))
        arrivals = [("odo", 0), ("gps", GPS_DELAY)][: 1 if t % GPS_INTERVAL else 2]
        traffic.append(
            [
                (name, readings[-1 - delay].item(i), delay)
                for kind, delay in arrivals
                for i, name in enumerate(model.sensors)
                if name.startswith(kind)
            ]
        )
    return traffic


def create_python_timer(
    bank: Bank, traffic: Traffic, error_bound: bool = False, **options: bool
) -> Timer:
    """Return a timer that creates a new predictor in each round, to include its start-up."""

    def run_timer() -> tuple[float, Floats]:
        predictor = Predictor(bank, initial_error=1 if error_bound else None, **options)
        start = time.process_time()
        if error_bound:
            for packets in traffic:
                predictor.step(packets)
                y = predictor.error_bound
        elif bank.scheduling:
            for t, packets in enumerate(traffic):  # as in C_DRIVER
                y = predictor.step(packets, scheduling=[10 + t % 1000 / 100, t % 800 / 1e3 - 0.4])
        else:
            for packets in traffic:
                y = predictor.step(packets)
        return (time.process_time() - start) / PERIODS, y

    return run_timer


def create_filterpy_timer(bank: Bank, traffic: Traffic) -> Timer:
    """Return a timer for FilterPy with the state x[t], …, x[t − max delay]."""
    model = bank.model
    n, depth = len(model.states), model.rows.shape[1]
    H = [np.kron(np.eye(depth)[d], model.rows[:, 0, :n]) for d in range(depth)]
    Cy = np.kron(np.eye(depth)[0], model.Cy[:, :n])
    B = model.B[:n] * model.disturbance_rms

    def build_update(packet: tuple[tuple[str, float, int], ...]) -> tuple[Floats, Floats, Floats]:
        names, values, delays = zip(*packet, strict=True)
        sensors = [model.sensors.index(name) for name in names]
        return np.array(values), np.diag(model.noise_rms[sensors] ** 2), H[delays[0]][sensors]

    updates = [list(map(build_update, batched(packets, 2, strict=True))) for packets in traffic]

    def run_timer() -> tuple[float, Floats]:
        kalman: Any = KalmanFilter(dim_x=n * depth, dim_z=2)
        kalman.x, kalman.F = np.zeros(n * depth), np.eye(n * depth, k=-n)
        kalman.F[:n, :n] = model.A[:n, :n]
        kalman.Q = np.pad(B @ B.T, (0, n * (depth - 1)))
        start = time.process_time()
        for period in updates:
            kalman.predict()
            for values, R, rows in period:
                kalman.update(values, R, rows)
            y = Cy.dot(kalman.x)
        return (time.process_time() - start) / PERIODS, y

    return run_timer


def create_c_timer(
    bank: Bank, traffic: Traffic, directory: Path, slowest: bool = False, **options: bool
) -> Timer:
    """Return a timer for the C export with `options`, compiled at -O2 as a separate unit.

    The timer measures the mean period, or the slowest if `slowest` is true.
    """
    directory = Path(tempfile.mkdtemp(dir=directory))
    export_c(bank, directory, prefix="bench", **options)
    (directory / "main.c").write_text(C_DRIVER)
    flags = ["-std=c99", "-O2", f"-DPERIODS={PERIODS}"]
    if options.get("error_bound"):
        flags.append("-DERROR_BOUND")
    if bank.scheduling:
        flags.append("-DSCHEDULING")
    compiler = shlex.split(os.environ.get("CC", "cc"))
    subprocess.run(
        [*compiler, *flags, "main.c", "bench.c", "-o", "main"], cwd=directory, check=True
    )
    lines = "".join(
        f"{t} {bank.model.sensors.index(name)} {value!r} {delay}\n"
        for t, packets in enumerate(traffic)
        for name, value, delay in packets
    )

    def run_timer() -> tuple[float, Floats]:
        command = [str(directory / "main"), "slowest" if slowest else "mean"]
        seconds, y = subprocess.check_output(command, input=lines, text=True).split()
        return float(seconds), np.array([float(y)])

    return run_timer


def report_vehicle(directory: Path) -> None:
    """Time the vehicle. The rounds are interleaved, so that load affects all runtimes equally."""
    spec = netlmi.load_spec(CONFIGS / "vehicle-odometry.yaml")
    banks = {name: netlmi.design(spec, criterion=name) for name in ("guaranteed", "variance")}
    traffic = simulate_vehicle(banks["variance"])
    has_numba = find_spec("numba") is not None
    timers = {("FilterPy", "", "Python"): create_filterpy_timer(banks["variance"], traffic)}
    for (mode, options), (criterion, bank) in product(MODES.items(), banks.items()):
        timers[mode, criterion, "Python"] = create_python_timer(bank, traffic, **options)
        if has_numba and options:
            timers[mode, criterion, "jit"] = create_python_timer(bank, traffic, jit=True, **options)
        timers[mode, criterion, "C"] = create_c_timer(bank, traffic, directory, **options)
    rounds = [[timer()[0] for timer in timers.values()] for _ in range(ROUNDS)]
    min_seconds = np.min(rounds, axis=0)
    rows = []
    for (mode, criterion, language), seconds in zip(timers, min_seconds, strict=True):
        ratio, target = min_seconds[0] / seconds, TARGET_SPEEDUPS.get((mode, language))
        target_status = f"{target}×: {'met' if ratio >= target else 'MISSED'}" if target else ""
        rows.append(
            [mode, criterion, language, f"{seconds * 1e6:.3g}", f"{ratio:.3g}×", target_status]
        )
    print(f"{spec.name}; processor time, best of {ROUNDS} rounds")
    print_table(["running", "bank", "in", "µs a period", "speed", "target"], rows)


def generate_drone_traffic(bank: Bank) -> Traffic:
    """Return lossless traffic for a drone at rest, with each packet's rate and random delays."""
    rng = Random(0)
    traffic: Traffic = [[] for _ in range(PERIODS)]
    for packet, interval in enumerate(DRONE_INTERVALS):
        members = np.flatnonzero(bank.schedule.packet == packet)
        delays = np.flatnonzero(bank.schedule.delays[members[0]]).tolist()
        for stamp in range(1 + packet, PERIODS - delays[-1], interval):
            delay = rng.choice(delays)
            for i in members:
                value = rng.gauss(0, bank.model.noise_rms.item(i))
                traffic[stamp + delay].append((bank.model.sensors[i], value, delay))
    return traffic


def report_drone(directory: Path) -> None:
    """Time the drone with both estimators of the structure `horizon`."""
    spec = netlmi.load_spec(CONFIGS / "drone.yaml")
    rows = []
    for criterion in ("variance", "guaranteed"):
        bank = netlmi.design(spec, criterion=criterion)
        traffic = generate_drone_traffic(bank)
        timers = [create_python_timer(bank, traffic)] + [
            create_c_timer(bank, traffic, directory, slowest, float32=float32)
            for float32, slowest in product((False, True), repeat=2)
        ]
        min_seconds = [min(timer()[0] for _ in range(3)) for timer in timers]
        rows.append([criterion, *(f"{seconds * 1e6:.3g}" for seconds in min_seconds)])
    print(f"\n{spec.name}, µs a period. In C the targets are 1 on average and 20 at worst")
    print_table(["bank", "Python", "C double", "slowest", "C float", "slowest"], rows)


def report_car(directory: Path) -> None:
    """Time the turning car, whose speed and yaw rate change in every period."""
    spec_dict = json.loads(dump_spec(netlmi.load_spec(CONFIGS / "car.yaml")))
    del spec_dict["plant"]["initial_error"]  # which would turn the error bound on
    rng = Random(0)
    rows = []
    for criterion in ("variance", "guaranteed"):
        bank = netlmi.design(netlmi.build_spec(spec_dict), criterion=criterion)
        traffic: Traffic = [[] for _ in range(PERIODS)]
        for stamp in range(1, PERIODS - CAR_DELAYS[-1], CAR_INTERVAL):
            delay = rng.choice(CAR_DELAYS)
            traffic[stamp + delay] = [
                (name, rng.gauss(0, 0.5), delay) for name in bank.model.sensors
            ]
        timers = [create_python_timer(bank, traffic), create_c_timer(bank, traffic, directory)]
        timers.append(create_c_timer(bank, traffic, directory, error_bound=True))
        min_seconds = [min(timer()[0] for _ in range(3)) for timer in timers]
        rows.append([criterion, *(f"{seconds * 1e6:.3g}" for seconds in min_seconds)])
    print("\ncar, µs a period. The target for the filter in C is 1")
    print_table(["bank", "Python", "C", "C with the error bound"], rows)


def report_table_sizes(banks: dict[str, Bank], directory: Path) -> None:
    """Print the size of the constant tables for each gain kind in `banks`."""
    rows = []
    for kind, bank in banks.items():
        double, single = (export_c(bank, directory, float32=float32) for float32 in (False, True))
        sizes = [double.gain_bytes, double.table_bytes, single.gain_bytes, single.table_bytes]
        rows.append([kind, *(f"{size:,}" for size in sizes)])
    print("\nBytes of C tables")
    print_table(["gains", "double: gains", "double: all", "float: gains", "float: all"], rows)


def main() -> None:
    """Design example1 with each gain kind, and print the tables."""
    spec = netlmi.load_spec(CONFIGS / "example1.yaml")
    banks = {
        kind: netlmi.design(spec, gains=kind, lyapunov="common", structure="backcast")
        for kind in TERM_COUNTS
    }
    with tempfile.TemporaryDirectory() as directory:
        report_vehicle(Path(directory))
        report_table_sizes(banks, Path(directory))
        report_drone(Path(directory))
        report_car(Path(directory))


if __name__ == "__main__":
    main()
