"""`netlmi compare`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netlmi.bank.data import Bank
from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bank
from netlmi.cli.shared.output import print_json, print_warning, show_progress
from netlmi.simulation.montecarlo import DEFAULT_PERIODS

if TYPE_CHECKING:
    from netlmi.studies.compare_result import Comparison


@click.command("compare", epilog="\b\nExample:\n  netlmi compare spec.yaml --periods 20000")
@options.spec_argument
@click.option(
    "--periods",
    type=click.IntRange(min=0),
    default=DEFAULT_PERIODS,
    show_default=True,
    help="The number of periods to simulate; 0 skips the simulation.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The simulation's seed.")
@options.add_design_options("gains")
@options.json_option
def command(spec_path: Path, periods: int, seed: int, as_json: bool, **design_options: Any) -> None:
    """Design every gain kind for SPEC, and simulate each bank and the Kalman filter.

    The simulation has white signals and uniform traffic. For the criterion variance, a second
    table shows how --max-rms trades std for rms. No bank is written.
    """
    from netlmi.studies.compare import compare_with_trade_off  # too slow to import for --help

    spec = options.read_spec(spec_path, **design_options)
    with show_progress("designing") as report_progress:
        comparison = compare_with_trade_off(
            spec, periods=periods, seed=seed, progress=report_progress
        )
    for message in comparison.warnings:
        print_warning(message)
    if as_json:
        print_json(_to_json(comparison))
    else:
        click.echo(comparison.summary())


def _to_json(comparison: Comparison) -> dict[str, Any]:
    simulated_errors = {
        name: asdict(errors) for name, errors in comparison.errors.items() if errors
    }
    designs = []
    for kind, result in comparison.items():
        if isinstance(result, Bank):
            designs.append(serialize_bank(result) | {"errors": simulated_errors.get(kind)})
        else:
            designs.append({"gains": kind, "rms": None, "reason": str(result)})
    return {
        "designs": designs,
        "kalman": simulated_errors.get("kalman"),
        "trade": comparison.trade_off,
    }
