"""Measure the time and memory of `netlmi run` and `netlmi fit` on long synthetic logs.

Run it from the project's root directory: python -m benchmarks.logs
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from netlmi.cli.shared.output import print_table

ROOT = Path(__file__).parent.parent
VEHICLE = ROOT / "configs" / "vehicle.yaml"
EXAMPLE1 = ROOT / "gainbanks" / "example1.h5"
EPOCH = 1_740_830_400
PERIOD = 0.1
ROUNDS = 3
FORMAT_ROWS = 500_000
ROOM_SPEC = """\
plant: {period: 0.1, states: [T], A: 1, disturbance_rms: 0.02}
sensors:
  probe: {C: 1, noise_rms: 0.1, delays: 0}
network: {gaps: 1..3}
"""


def write_vehicle_log(directory: Path, row_count: int) -> tuple[Path, Path]:
    """Write a log in epoch seconds, with odometry each period and GPS every fifth, and truth."""
    rng = random.Random(0)
    log = directory / f"{row_count}.csv"
    truth = directory / f"{row_count}-truth.csv"
    positions = [[0.0, 0.0]] * 4  # the positions, newest first
    speed = [0.0, 0.0]
    t = 0
    with log.open("w") as samples, truth.open("w") as reference:
        samples.write("arrival,stamp,sensor,value\n")
        reference.write("time,east,north\n")
        while row_count > 0:
            t += 1
            speed_changes = [rng.gauss(0, 0.5) * PERIOD for _ in speed]
            axes = zip(positions[0], speed, speed_changes, strict=True)
            positions = [[p + (v + dv / 2) * PERIOD for p, v, dv in axes], *positions[:3]]
            speed = [v + dv for v, dv in zip(speed, speed_changes, strict=True)]
            packets = [("odo", 0, speed, 0.05)]
            if t % 5 == 0:
                delay = rng.randint(1, 3)
                packets.append(("gps", delay, positions[delay], 0.5))
            now = EPOCH + t * PERIOD
            for name, delay, values, noise in packets:
                for axis, value in zip(("east", "north"), values, strict=True):
                    times = f"{now:.3f},{now - delay * PERIOD:.3f}"
                    samples.write(f"{times},{name}_{axis},{rng.gauss(value, noise):.4f}\n")
                    row_count -= 1
            reference.write(f"{now:.3f},{positions[0][0]:.6f},{positions[0][1]:.6f}\n")
    return log, truth


def write_sparse_log(directory: Path, row_count: int) -> Path:
    """Write a log for Example 1 in periods, with two rows in about every fifth period."""
    rng = random.Random(0)
    log = directory / "sparse.csv"
    t = 0
    with log.open("w") as samples:
        samples.write("arrival,stamp,sensor,value\n")
        for _ in range(row_count // 2):
            t += rng.randint(2, 8)
            stamp = t - rng.randint(1, 5)
            samples.writelines(f"{t},{stamp},{name},{rng.gauss(0, 1):.4f}\n" for name in "yu")
    return log


def write_format_logs(directory: Path) -> dict[str, Path]:
    """Write one temperature log in each format.

    This runs in its own process, because a command's peak memory would include its parent's.
    """
    import numpy as np
    import pandas as pd
    from asammdf import MDF, Signal

    rng = np.random.default_rng(0)
    times = np.arange(1, FORMAT_ROWS + 1) / 10
    values = (rng.normal(0, 0.02, FORMAT_ROWS).cumsum() + rng.normal(0, 0.1, FORMAT_ROWS)).round(4)
    paths = {
        "CSV, numeric times": directory / "numeric.csv",
        "CSV, German dates and decimal commas": directory / "german.csv",
        "Parquet": directory / "room.parquet",
        "MDF": directory / "room.mf4",
    }
    numeric, german, parquet, mdf_path = paths.values()
    frame = pd.DataFrame({"time (s)": times, "probe": values})
    frame.to_csv(numeric, index=False)
    frame.to_parquet(parquet)
    dates = pd.date_range("2026-03-14", periods=FORMAT_ROWS, freq="100ms")
    texts = dates.strftime("%d.%m.%Y %H:%M:%S,%f").str[:-3]
    pd.DataFrame({"time": texts, "probe": values}).to_csv(german, sep=";", decimal=",", index=False)
    with MDF() as mdf:
        mdf.append([Signal(values, times, name="probe")])
        mdf.save(mdf_path)
    return paths


def measure_best_run(name: str, row_count: int, target: object, *arguments: object) -> list[object]:
    """Return the table row for the fastest of ROUNDS runs of netlmi with `arguments`."""
    wall_seconds, cpu_seconds, megabytes = min(measure_command(*arguments) for _ in range(ROUNDS))
    return [
        name,
        f"{row_count:,}",
        f"{wall_seconds:.1f}",
        f"{cpu_seconds:.1f}",
        target,
        f"{megabytes:.0f}",
    ]


def measure_command(*arguments: object) -> tuple[float, float, float]:
    """Run netlmi with `arguments`, and return its wall seconds, CPU seconds and peak megabytes."""
    command = [sys.executable, "-m", "netlmi", *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    """Print the best of a few runs of each command."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        table = []
        room = directory / "room.yaml"
        room.write_text(ROOM_SPEC, encoding="utf-8")
        room_bank = room.with_suffix(".h5")
        measure_command("design", room, "--criterion=variance", "-o", room_bank)
        with ProcessPoolExecutor(1) as pool:
            format_logs = pool.submit(write_format_logs, directory).result()
        for label, log in format_logs.items():
            arguments = "run", room_bank, log, "-o", directory / "out"
            table.append(measure_best_run(f"run, {label}", FORMAT_ROWS, "", *arguments))
        bank = directory / "bank.h5"
        logs = {row_count: write_vehicle_log(directory, row_count) for row_count in (10**5, 10**6)}
        measure_command("design", VEHICLE, "-o", bank)
        for command, row_count, flags, target in [
            ("run", 10**5, "", ""),
            ("run", 10**6, "", 8),
            ("run", 10**6, "--online --gate 5", 20),
            ("run", 10**6, "--truth", ""),
            ("run", 10**6, "--smooth", ""),
            ("fit", 10**5, "--noise --clock", 60),
            ("fit", 10**5, "--noise --clock --truth", 60),
        ]:
            log, truth = logs[row_count]
            source = bank if command == "run" else VEHICLE
            arguments = [command, source, log, "--seconds", "-o", directory / "out", *flags.split()]
            if "--truth" in arguments:
                arguments.append(truth)
            table.append(measure_best_run(f"{command} {flags}", row_count, target, *arguments))
        sparse_arguments = (
            "run",
            EXAMPLE1,
            write_sparse_log(directory, 10**6),
            "-o",
            directory / "out",
        )
        table.append(measure_best_run("run, Example 1", 10**6, 8, *sparse_arguments))
    print(f"Best of {ROUNDS} runs")
    print_table(["command", "rows", "seconds", "CPU seconds", "target", "MB"], table)


if __name__ == "__main__":
    main()
