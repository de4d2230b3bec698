"""Build an export for the Cortex-M4, run it under QEMU, and measure its cost."""

import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

SOURCE_DIRECTORY = Path(__file__).parent
CC = "arm-none-eabi-gcc"
CFLAGS = ("-O2", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16")
LDFLAGS = (
    str(SOURCE_DIRECTORY / "board.c"),
    "--specs=rdimon.specs",
    "-Wl,--section-start=.vectors=0",
)
QEMU = ("qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting")
KNOWN_INPUT = 0.01  # the value of every known input

_CALIBRATION_INSTRUCTIONS = 2000

Traffic = Sequence[Sequence[tuple[int, float, int]]]  # each period's sensors, values and delays


@dataclass(frozen=True, kw_only=True)
class Cost:
    """The resources that an estimator uses on the board. Sizes are in bytes."""

    instructions: list[int]  # of each period
    flash: int  # code and tables, including the linked parts of libgcc and libc
    predictor: int
    stack: int
    undefined_symbols: set[str]  # which those libraries provide
    last_output: float


def measure_cost(directory: Path, traffic: Traffic, error_bound: bool) -> Cost:
    """Measure the export with the prefix `bench` in `directory`, running on `traffic`."""

    def run_command(*command: str | Path) -> str:
        process = subprocess.run(
            command, cwd=directory, capture_output=True, text=True, timeout=300
        )
        if process.returncode:
            raise RuntimeError(f"{command[0]} failed: {process.stdout}{process.stderr}")
        return process.stdout

    (directory / "traffic.h").write_text(_render_traffic_header(traffic))
    run_command(CC, "-std=c99", *CFLAGS, "-c", "bench.c")
    undefined_symbols = set(
        run_command("arm-none-eabi-nm", "--undefined-only", "-j", "bench.o").split()
    )
    run_command(
        CC,
        *CFLAGS,
        "-nostdlib",
        "-Wl,--entry=bench_step",
        "bench.o",
        "-lc",
        "-lgcc",
        "-o",
        "estimator.elf",
    )
    text, data = map(
        int, run_command("arm-none-eabi-size", "estimator.elf").splitlines()[1].split()[:2]
    )

    defines = ["-DERROR_BOUND"] if error_bound else []
    run_command(
        CC,
        *CFLAGS,
        *defines,
        "-I.",
        SOURCE_DIRECTORY / "measure.c",
        "bench.o",
        *LDFLAGS,
        "-o",
        "measure",
    )
    stdout = run_command(*QEMU, "-icount", "shift=6", "-kernel", "measure")
    calibration_count, predictor, stack, output, *periods = stdout.split()
    if abs(int(calibration_count) - _CALIBRATION_INSTRUCTIONS) > 5:
        raise RuntimeError(
            f"counted {calibration_count} instructions in a loop of {_CALIBRATION_INSTRUCTIONS}"
        )
    return Cost(
        instructions=list(map(int, periods)),
        flash=text + data,
        predictor=int(predictor),
        stack=int(stack),
        undefined_symbols=undefined_symbols,
        last_output=float(output),
    )


def _render_traffic_header(traffic: Traffic) -> str:
    packets = [
        f"{{.sensor = {sensor}, .value = {value!r}, .delay = {delay}}}"
        for period in traffic
        for sensor, value, delay in period
    ]
    first_packet = [0]
    for period in traffic:
        first_packet.append(first_packet[-1] + len(period))
    return (
        f"#define PERIODS {len(traffic)}\n"
        f"static const bench_packet packets[] = {{{', '.join(packets)}}};\n"
        f"static const size_t first_packet[] = {{{', '.join(map(str, first_packet))}}};\n"
        "static const bench_real u[] = {" + f"{KNOWN_INPUT}, " * 64 + "};\n"
    )
