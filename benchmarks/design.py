"""Time whole commands, including start-up and verification, against the paper's Theorem 2.

    python -m benchmarks.design [jobs] [rates] [scheduled] [plants] [classes] [growth] [states]
                                [start-up]

With no argument, all benchmarks run.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from netlmi import load_spec
from netlmi.cli.shared.output import print_table
from netlmi.core.formatting import format_upper_bound
from netlmi.spec import dump_spec

ROOT = Path(__file__).parent.parent
# A command is repeated up to MAX_REPEATS times, while its total time is below TIME_BUDGET.
MAX_REPEATS = 5
TIME_BUDGET = 4.0  # seconds
BACKCAST = ("--structure", "backcast")
COMMON, POLYQUADRATIC = ((*BACKCAST, "--lyapunov", kind) for kind in ("common", "polyquadratic"))
PLANTS = ["cart-pendulum", "vtol", "power-system", "lynx", "crazyflie", "ins-markov", "drum-boiler"]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float
    output: str
    cpu_seconds: float

    @property
    def result(self) -> dict[str, Any]:
        return json.loads(self.output)


def measure_process(arguments: list[str], allow_infeasible: bool = False) -> Measurement:
    """Run Python with `arguments`, and measure its time and peak memory."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *arguments], stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0), errors.seek(0)
        if process.returncode == 1 and allow_infeasible:
            output.write("{}"), output.seek(0)
        elif process.returncode:
            sys.exit(f"{' '.join(arguments)} failed:\n{errors.read()}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return Measurement(seconds, megabytes, output.read(), usage.ru_utime + usage.ru_stime)


def measure_command(*arguments: object) -> Measurement:
    """Run netlmi with `arguments` repeatedly, and return the run with the median time."""
    command = ["-m", "netlmi", *map(str, arguments)]
    runs = [measure_process(command)]
    while len(runs) < MAX_REPEATS and sum(run.seconds for run in runs) < TIME_BUDGET:
        runs.append(measure_process(command))
    median = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == median)


def load_spec_dict(name: str, gaps: str = "", delays: str = "") -> dict[str, Any]:
    """Load the spec `name` from configs/, and override its `gaps` and `delays` if given."""
    spec = yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text(encoding="utf-8"))
    if gaps:
        spec["network"]["gaps"] = gaps
    for sensor in spec["sensors"].values():
        sensor["delays"] = delays or sensor["delays"]
    return spec


def build_mass_chain_spec(count: int) -> dict[str, Any]:
    """Return the spec of `count` masses on springs, with a sensor and a disturbance at each end."""
    K = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    A = np.block([[0 * K, np.eye(count)], [K, 0.2 * K]])
    identity = np.eye(2 * count)
    plant = {"continuous": True, "period": 0.1, "A": A.tolist(), "disturbance_rms": 0.5}
    end_rows = {"first": identity[0].tolist(), "last": identity[count - 1].tolist()}
    return {
        "plant": plant | {"Bw": identity[:, [count, -1]].tolist()},
        "outputs": {"C": list(end_rows.values())},
        "sensors": {k: {"C": C, "noise_rms": 0.05, "delays": "0..2"} for k, C in end_rows.items()},
        "network": {"gaps": "1..5"},
    }


def measure_spec_command(command: str, spec: dict[str, Any], *flags: object) -> Measurement:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "spec.json"
        path.write_text(json.dumps(spec), encoding="utf-8")
        return measure_command(command, path, "-o", Path(directory) / "bank.h5", "--json", *flags)


def measure_design(spec: dict[str, Any], *flags: object) -> Measurement:
    return measure_spec_command("design", spec, *flags)


def format_measurement(run: Measurement) -> list[str]:
    result = run.result
    gap = result.get("optimality_gap")
    sizes = [f"{result['scenarios']:,}", f"{run.seconds:.1f}", f"{run.megabytes:.0f}"]
    return [*sizes, format_upper_bound(result["rms"]), "-" if gap is None else f"{gap:.3%}"]


HEADER = ["scenarios", "seconds", "MB", "rms", "above lower bound"]


def report_speedups() -> None:
    baseline = measure_process([str(ROOT / "benchmarks" / "baseline.py")])
    four_masses = yaml.safe_load(
        (ROOT / "benchmarks" / "four-masses.yaml").read_text(encoding="utf-8")
    )
    quadratic = (*BACKCAST, "--gains", "quadratic")
    search = (*quadratic, "--bound", 3.1623)
    runs = [
        ("baseline: Theorem 2 as printed", 1, baseline),
        ("example1, polyquadratic", 30, measure_design(load_spec_dict("example1"), *POLYQUADRATIC)),
        ("example2, polyquadratic", 7, measure_design(load_spec_dict("example2"), *POLYQUADRATIC)),
        ("three-masses, common", 10, measure_design(load_spec_dict("three-masses"), *COMMON)),
        ("three-masses, quadratic", 2, measure_design(load_spec_dict("three-masses"), *quadratic)),
        (
            "three-masses, 1..20, 0..7",
            2,
            measure_design(load_spec_dict("three-masses", "1..20", "0..7"), *COMMON),
        ),
        (
            "tracker, 1..50, 0..30",
            6,
            measure_design(load_spec_dict("tracker", "1..50", "0..30"), *COMMON),
        ),
        (
            "max-dropout example2, quadratic",
            4,
            measure_spec_command("max-dropout", load_spec_dict("example2"), *search),
        ),
        ("four-masses, common", 1, measure_design(four_masses, *COMMON)),
        (
            "batch-reactor, polyquadratic",
            1,
            measure_design(load_spec_dict("batch-reactor"), *POLYQUADRATIC),
        ),
        (
            "quadruple-tank, polyquadratic",
            1,
            measure_design(load_spec_dict("quadruple-tank"), *POLYQUADRATIC),
        ),
    ]
    rows = (
        [name, *format_measurement(run), f"{baseline.seconds / run.seconds:.1f}×", f"{target}×"]
        for name, target, run in runs
    )
    print_table(["job", *HEADER, "speed-up", "target"], rows)


def build_fast_drone_spec() -> dict[str, Any]:
    """Return the drone's spec at 2 kHz, with the same delays and silences in seconds."""
    spec = load_spec_dict("drone")
    spec["plant"]["period"] /= 10
    for sensor in spec["sensors"].values():
        sensor["delays"] = "..".join(str(10 * int(end)) for end in sensor["delays"].split(".."))
        sensor["max_silence"] *= 10
    return spec


def build_four_packet_ins_spec() -> dict[str, Any]:
    spec = load_spec_dict("ins-markov")
    del spec["network"]
    identity = np.eye(15)
    packets = {  # the rows, the noise, the rate in hertz, and the delays
        "position": (identity[6:9], 2.5, 1, "1..3"),
        "velocity": (identity[3:6], 0.1, 5, "1..2"),
        "attitude": (identity[0:3], 0.02, 2, "0..1"),
        "height": ((identity[6] + identity[8]) / np.sqrt(2), 1.0, 0.5, "4..6"),
    }
    spec["sensors"] = {
        name: {"C": C.tolist(), "noise_rms": noise, "rate": rate, "max_lost": 1, "delays": delays}
        for name, (C, noise, rate, delays) in packets.items()
    }
    return spec


def build_twenty_packet_spec() -> dict[str, Any]:
    """Return the drone's spec with 15 ranges and 5 speeds in random directions, at 2 to 40 Hz."""
    spec = load_spec_dict("drone")
    rng = np.random.default_rng(0)
    spec["sensors"] = {}
    for k in range(20):
        direction = rng.normal(size=3)
        C = np.kron([1, 0] if k % 4 else [0, 1], direction / np.linalg.norm(direction))
        spec["sensors"][f"s{k}"] = {
            "C": C.tolist(),
            "noise_rms": 0.3,
            "rate": 2 + 2 * (7 * k % 20),
            "max_lost": 1,
            "delays": f"{2 + 2 * k}..{5 + 2 * k}",
        }
    return spec


def build_fast_loop_odometry_spec() -> dict[str, Any]:
    spec = load_spec_dict("fast-loop")
    for name in ("odo_east", "odo_north"):
        spec["sensors"][name]["max_silence"] = 3
    return spec


def report_multirate_designs() -> None:
    """Time the designs for multirate sensors, with no option but the criterion."""
    both_criteria = ("variance", "guaranteed")
    specs = [  # with the target in seconds
        ("drone", load_spec_dict("drone"), both_criteria, 5),
        ("lab-analyser", load_spec_dict("lab-analyser"), both_criteria, 5),
        ("drone at 2 kHz", build_fast_drone_spec(), both_criteria, 10),
        ("ins-markov, four packets", build_four_packet_ins_spec(), both_criteria, 30),
        ("20 packets on 6 states", build_twenty_packet_spec(), both_criteria, 30),
        ("fast-loop, odometry with max_silence", build_fast_loop_odometry_spec(), ("variance",), 5),
    ]
    rows = []
    for name, spec, criteria, target in specs:
        for criterion in criteria:
            run = measure_design(spec, "--criterion", criterion)
            bound = format_upper_bound(run.result["std"] or run.result["rms"])
            times = [f"{run.seconds:.1f}", f"{run.cpu_seconds:.1f}", target]
            rows.append(
                [name, criterion, run.result["structure"], bound, *times, f"{run.megabytes:.0f}"]
            )
    header = ["job", "criterion", "structure", "bound", "seconds", "processor", "target", "MB"]
    print_table(header, rows)


def build_scheduled_chain_spec() -> dict[str, Any]:
    """Return the spec of six masses on springs, with two stiffnesses and the damping scheduled."""
    stiffnesses = ["k1", "k1", "k2", "k2", "4", "4", "0"]  # of the spring before each mass
    A = np.full((12, 12), "0", dtype=object)
    for i in range(6):
        A[i, 6 + i], A[6 + i, 6 + i] = "1", "-c"
        A[6 + i, i] = f"-{stiffnesses[i]}-{stiffnesses[i + 1]}"
        if i:
            A[6 + i, i - 1] = A[5 + i, i] = stiffnesses[i]
    rows = np.eye(12).tolist()
    return {
        "scheduling": {"k1": "3..5", "k2": "3..5", "c": "0.2..1"},
        "plant": {
            "continuous": True,
            "period": "50Hz",
            "A": f"[{'; '.join(map(', '.join, A))}]",
            "disturbance_rms": [0.01] * 6 + [0.3] * 6,
        },
        "outputs": {"C": rows[4]},
        "sensors": {
            f"x{i}": {
                "C": rows[i],
                "noise_rms": 0.01,
                "rate": rate,
                "max_lost": 1,
                "delays": delays,
            }
            for i, rate, delays in ((1, 10, "1..2"), (3, 5, "3..5"), (5, 25, 0))
        },
    }


def report_scheduled_designs() -> None:
    """Time the designs of scheduled plants, and compare their bounds with reference optima.

    The references are the optima of the LMIs written directly in cvxpy, with four pieces per timer.
    """
    car, bicycle = (
        json.loads(dump_spec(load_spec(ROOT / "configs" / f"{name}.yaml")))
        for name in ("car", "bicycle")
    )
    specs = [  # with the target in seconds, and the references for variance and guaranteed
        ("car", car, 5, (0.675, 2.55)),
        ("bicycle", bicycle, 5, (0.06074, 0.191)),
        ("12 states, 3 variables, 3 packets", build_scheduled_chain_spec(), 60, (None, None)),
    ]
    rows = []
    for name, spec, target, references in specs:
        for criterion, reference in zip(("variance", "guaranteed"), references, strict=True):
            run = measure_design(spec, "--criterion", criterion)
            bound = run.result["std"] or run.result["rms"]
            excess = [f"{bound / reference - 1:+.1%}", "+3%"] if reference else ["-", "-"]
            times = [f"{run.seconds:.1f}", f"{run.cpu_seconds:.1f}", target]
            rows.append([name, criterion, format_upper_bound(bound), *excess, *times])
    header = ["job", "criterion", "bound", "above reference", "target"]
    print_table([*header, "seconds", "processor", "target"], rows)


def report_time_limits() -> None:
    flags = (*POLYQUADRATIC, "--time-limit")
    runs = {
        limit: measure_design(load_spec_dict("three-masses"), *flags, limit) for limit in (15, 120)
    }
    rows = ([f"--time-limit {limit}", *format_measurement(run)] for limit, run in runs.items())
    print_table(["three-masses, polyquadratic", *HEADER], rows)


def report_scenario_scaling() -> None:
    specs = {
        **{
            f"three-masses, delays 0..{d}": load_spec_dict("three-masses", "", f"0..{d}")
            for d in (4, 9, 27, 45)
        },
        **{
            f"three-masses, gaps 1..{N}": load_spec_dict("three-masses", f"1..{N}")
            for N in (30, 100)
        },
        **{f"tracker, gaps 1..{N}": load_spec_dict("tracker", f"1..{N}") for N in (5, 50, 500)},
        **{f"tracker, delays 0..{d}": load_spec_dict("tracker", "", f"0..{d}") for d in (30, 300)},
    }
    rows = (
        [name, *format_measurement(measure_design(spec, *COMMON))] for name, spec in specs.items()
    )
    print_table(["scheduled, common", *HEADER], rows)


def report_state_scaling() -> None:
    rows = (
        [
            f"{2 * k} states",
            *format_measurement(measure_design(build_mass_chain_spec(k), *BACKCAST)),
        ]
        for k in (2, 4, 8, 12, 20, 30, 50)
    )
    print_table(["the chain, backcast", *HEADER], rows)


def report_plants() -> None:
    """Time each published plant with default options, and with the criterion variance."""
    rows = []
    for name in [*PLANTS, "ins-random-walk", "fast-loop"]:
        run = measure_design(load_spec_dict(name))
        variance_run = measure_design(load_spec_dict(name), "--criterion", "variance")
        variance = [f"{variance_run.seconds:.1f}", f"{variance_run.megabytes:.0f}"]
        rows.append([name, run.result["structure"], *format_measurement(run), *variance])
    with tempfile.TemporaryDirectory() as directory:
        arguments = [
            "-m",
            "netlmi",
            "design",
            str(ROOT / "configs/b767.yaml"),
            "-o",
            f"{directory}/b.h5",
        ]
        run = measure_process([*arguments, "--json"], allow_infeasible=True)
    outcome = format_upper_bound(run.result["rms"]) if run.result else "no design"
    rows.append(["b767", "", "", f"{run.seconds:.1f}", f"{run.megabytes:.0f}", outcome])
    print_table(["plant", "structure", *HEADER, "variance: seconds", "MB"], rows)


def report_startup_times() -> None:
    bank = ROOT / "gainbanks" / "example2.h5"
    commands = [["--help"], ["inspect", bank], ["verify", bank]]
    commands += [
        ["scenarios", ROOT / "configs" / f"{n}.yaml"] for n in ("example2", "three-masses")
    ]
    rows = (
        [
            " ".join(Path(argument).name for argument in command),
            f"{measure_command(*command).seconds:.2f}",
        ]
        for command in commands
    )
    print_table(["command", "seconds"], rows)


BENCHMARKS = {
    "jobs": report_speedups,
    "rates": report_multirate_designs,
    "scheduled": report_scheduled_designs,
    "plants": report_plants,
    "classes": report_time_limits,
    "growth": report_scenario_scaling,
    "states": report_state_scaling,
    "start-up": report_startup_times,
}

if __name__ == "__main__":
    for benchmark_name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[benchmark_name]()
        print(flush=True)
