"""`netlmi simulate`: a bank's simulated errors, compared with its bound."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from netlmi.bank import Bank
from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bounds
from netlmi.cli.shared.output import print_json, print_warning, show_progress
from netlmi.core.arrays import Ints
from netlmi.errors import InputError
from netlmi.simulation import Errors, PlantRun, Simulation, WorstCase, simulate, worst_case
from netlmi.simulation.conditions import (
    DEFAULT_BURST,
    DEFAULT_CYCLE,
    DEFAULT_LOSS,
    SIGNAL_KINDS,
    TRAFFIC_KINDS,
)
from netlmi.simulation.error_bound import (
    ErrorBoundRun,
)
from netlmi.simulation.formatting import CRITERION_BY_SIGNALS
from netlmi.simulation.loop import BASELINES
from netlmi.simulation.montecarlo import DEFAULT_PERIODS, DEFAULT_STANDARD_ERROR
from netlmi.simulation.search.api import (
    DEFAULT_TRIES,
    HORIZON_TRIES,
    SCHEDULED_TRIES,
    exceeds_bound,
)
from netlmi.simulation.search.descriptions import list_packets, list_updates, tabulate_scheduling
from netlmi.simulation.search.stamp_cycles import StampCycle
from netlmi.spec import parse_spec


@click.command("simulate", epilog="Example: netlmi simulate vehicle.h5 --loss 0.3 --worst-case")
@options.bank_argument
@click.option(
    "--periods",
    type=int,
    help=f"The number of periods.  [default: {DEFAULT_PERIODS}; a slow simulation is shortened to "
    f"a standard error of {DEFAULT_STANDARD_ERROR:.0%}]",
)
@click.option("--seed", default=0, show_default=True, help="The random seed.")
@click.option(
    "--traffic",
    type=click.Choice(TRAFFIC_KINDS),
    help="Uniform over the designed traffic, or packets with random delays that are lost "
    "independently, in bursts, or as each sensor's loss_probability states.  "
    "[default: links if the spec has a loss_probability, else uniform]",
)
@click.option(
    "--loss", type=float, help=f"The fraction of packets lost.  [default: {DEFAULT_LOSS}]"
)
@click.option(
    "--burst",
    type=float,
    help=f"The mean number of packets lost consecutively.  [default: {DEFAULT_BURST:g}]",
)
@click.option(
    "--send-every",
    type=int,
    metavar="PERIODS",
    help="The send interval of lossy traffic.  [default: each packet's rate, or the smallest gap]",
)
@click.option(
    "--signals",
    type=click.Choice(SIGNAL_KINDS),
    help="The kind of all noises and disturbances, at the spec's RMS values.  "
    "[default: white and biased]",
)
@click.option(
    "--cycle",
    type=float,
    metavar="PERIODS",
    help=f"The sinusoids' length.  [default: {DEFAULT_CYCLE:g}]",
)
@click.option(
    "--scheduling",
    multiple=True,
    metavar="NAME=VALUE",
    help="Hold a scheduling variable at this value. The others vary within their design_range. "
    "May be repeated.",
)
@click.option(
    "--parameter",
    "assignments",
    multiple=True,
    metavar="NAME=VALUE",
    help="Simulate a true plant with this value of a parameter that has a tolerance. The known "
    "inputs excite the plant up to its envelope. May be repeated.",
)
@click.option("--corners", is_flag=True, help="Simulate each corner of the tolerances.")
@click.option("--no-baselines", is_flag=True, help="Skip the Kalman filters, to save time.")
@click.option(
    "--worst-case",
    "should_search",
    is_flag=True,
    help="Also search for the schedule and the signals with the largest error.",
)
@click.option(
    "--tries",
    type=int,
    help="The number of schedules to try; implies --worst-case.  "
    f"[default: {DEFAULT_TRIES}; {HORIZON_TRIES} for a horizon bank, "
    f"or {SCHEDULED_TRIES} with scheduling variables]",
)
@options.json_option
def command(
    bank_path: Path,
    assignments: tuple[str, ...],
    no_baselines: bool,
    should_search: bool,
    tries: int | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Simulate BANK's errors, and compare them with its bound and with two Kalman filters.

    By default it shows white and biased signals, and the criterion that suits each. If the spec has
    plant.initial_error, it also shows the runtime's error bound. To simulate the stochastic
    filters, including those for links without timestamps, use `netlmi filter`.
    """
    settings["parameters"] = _parse_assignments("--parameter", assignments)
    settings["scheduling"] = _parse_assignments("--scheduling", settings["scheduling"])
    bank = Bank.load(bank_path)
    settings["baselines"] = () if no_baselines else BASELINES
    settings["error_bound"] = parse_spec(bank.spec).plant.initial_error is not None
    worst = None
    with show_progress("simulating") as update_progress:
        run = simulate(bank, progress=update_progress, **settings)
        if should_search or tries is not None:
            worst = worst_case(
                bank,
                seed=run.seed,
                tries=tries,
                scheduling=run.conditions.scheduling,
                progress=update_progress,
            )
    if worst and exceeds_bound(worst):
        print_warning(
            "the worst case exceeds the bound, so this bank is faulty. Run netlmi verify."
        )

    if as_json:
        worst_json = _serialize_worst_case(worst) if worst else None
        print_json(_serialize_simulation(run) | {"worst_case": worst_json})
        return
    click.echo(run.summary())
    if worst:
        click.echo(f"\n{worst.summary()}")


def _parse_assignments(flag: str, assignments: tuple[str, ...]) -> dict[str, float]:
    values: dict[str, float] = {}
    for assignment in assignments:
        name, _, value = (part.strip() for part in assignment.partition("="))
        if name in values:
            raise InputError(f"{flag} sets {name} twice.")
        try:
            values[name] = float(value)
        except ValueError:
            raise InputError(
                f"{flag} takes a name and a plain number, such as m=2.2, not {assignment!r}."
            ) from None
    return values


def _serialize_simulation(run: Simulation) -> dict[str, Any]:
    return {
        "name": run.bank.name,
        **serialize_bounds(run.bank),
        "periods": run.periods,
        "standard_error": run.standard_error,
        "seed": run.seed,
        **asdict(run.conditions),
        "errors": _serialize_errors(run.errors),
        "biased_errors": _serialize_errors(run.biased_errors) if run.biased_errors else None,
        "biased_periods": run.biased_periods,
        "suitable_criteria": CRITERION_BY_SIGNALS,
        "left_designed_set": run.left_designed_set,
        "counters": run.counters,
        "links": asdict(run.links) if run.links else None,
        "sent_fractions": run.sent_fractions,
        "plant": _serialize_plant(run.plant) if run.plant else None,
        "corners": [_serialize_plant(corner) for corner in run.corners],
        "error_bound": _serialize_error_bound(run.bank, run.error_bound),
    }


def _serialize_errors(errors_by_name: dict[str, Errors | None]) -> dict[str, Any]:
    return {name: asdict(errors) if errors else None for name, errors in errors_by_name.items()}


def _serialize_plant(plant: PlantRun) -> dict[str, Any]:
    return asdict(plant) | {"kept_envelope": plant.kept_envelope}


def _serialize_error_bound(bank: Bank, run: ErrorBoundRun | None) -> dict[str, Any] | None:
    """Return the JSON of the runtime's error bound. A bound that has overflowed is None."""
    if run is None:
        return None
    outputs: dict[str, dict[str, float | None]] = {name: {} for name in bank.model.outputs}
    for key, percent in {"median": 50, "max": 100}.items():
        for name, bound in zip(outputs, run.compute_percentile(percent).tolist(), strict=True):
            outputs[name][key] = bound if math.isfinite(bound) else None
    healthy_count = int(run.healthy.sum())
    return {"periods": len(run.bounds), "healthy_periods": healthy_count, "outputs": outputs}


def _serialize_worst_case(worst: WorstCase) -> dict[str, Any]:
    return {
        "rms": worst.rms,
        "is_attainable": worst.is_attainable,
        "schedule": _serialize_edges(worst.bank, worst.edges),
        "std": worst.std,
        "std_schedule": _serialize_edges(worst.bank, worst.std_edges),
        "stamps": _serialize_stamp_cycle(worst.bank, worst.stamps or worst.std_stamps),
    }


def _serialize_edges(bank: Bank, edges: Ints | None) -> list[dict[str, Any]] | None:
    if edges is None or not len(edges):
        return None
    return [{"gap": gap, "delays": delays} for gap, delays in list_updates(bank, edges)]


def _serialize_stamp_cycle(bank: Bank, cycle: StampCycle | None) -> dict[str, Any] | None:
    if cycle is None:
        return None
    packets = [
        {"sensors": sensors, "delay": delay, "stamps": list(timestamps)}
        for sensors, delay, timestamps in list_packets(bank, cycle)
    ]
    return {
        "periods": cycle.periods,
        "packets": packets,
        "scheduling": tabulate_scheduling(bank, cycle),
    }
