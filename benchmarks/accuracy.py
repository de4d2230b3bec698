"""Compare each criterion's banks with a Kalman filter, and their bounds with worst-case errors.

python -m benchmarks.accuracy [NAME]...

With no NAME, a second table shows the horizon banks.
"""

import sys

import netlmi
from benchmarks.design import PLANTS, ROOT
from netlmi.cli.shared.output import print_table

GRAPH_PLANTS = [
    "vehicle-odometry",
    "vehicle",
    "tracker",
    "batch-reactor",
    "dc-motor",
    "three-masses",
]
HORIZON_PLANTS = ["drone", "lab-analyser", "car", "bicycle"]
PERIODS = 30_000
WORST_CASE_TRIES = 1000


def format_kalman_ratio(bank: netlmi.Bank, signals: str) -> str:
    errors = netlmi.simulate(bank, periods=PERIODS, signals=signals, baselines="kalman").errors
    return f"{errors['bank'].output_rms / errors['kalman'].output_rms:.2f}"


def measure_plant(name: str) -> list[str]:
    spec = netlmi.load_spec(ROOT / "configs" / f"{name}.yaml")
    cells = [name]
    for criterion in ("guaranteed", "variance"):
        bank = netlmi.design(spec, criterion=criterion)
        worst = netlmi.worst_case(bank, tries=WORST_CASE_TRIES)
        cells += [format_kalman_ratio(bank, "white"), format_kalman_ratio(bank, "biased")]
        cells.append(f"{bank.rms / worst.rms:.2f}")
    return [*cells, f"{bank.std / worst.std:.2f}"]


def measure_horizon_plant(name: str, criterion: str) -> list[str]:
    bank = netlmi.design(netlmi.load_spec(ROOT / "configs" / f"{name}.yaml"), criterion=criterion)
    worst = netlmi.worst_case(bank)
    worst_error = worst.rms if bank.has_rms else worst.std
    return [
        name,
        criterion,
        f"{bank.objective:.4g}",
        f"{worst_error:.4g}",
        format_kalman_ratio(bank, "white"),
    ]


if __name__ == "__main__":
    columns = ["white", "biased", "rms / worst"]
    header = [f"{kind}: {column}" for kind in ("guaranteed", "variance") for column in columns]
    print_table(
        ["plant", *header, "std / worst"], map(measure_plant, sys.argv[1:] or GRAPH_PLANTS + PLANTS)
    )
    if not sys.argv[1:]:
        rows = [
            measure_horizon_plant(name, criterion)
            for name in HORIZON_PLANTS
            for criterion in ("guaranteed", "variance")
        ]
        print_table(["plant", "criterion", "bound", "worst found", "white"], rows)
