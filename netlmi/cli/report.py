"""`netlmi report`: one HTML page about a bank."""

from pathlib import Path

import click

from netlmi.bank import Bank
from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bounds
from netlmi.cli.shared.options import parse_numbers
from netlmi.cli.shared.output import print_fields, print_json, show_progress
from netlmi.core.atomic import reject_input_overwrite
from netlmi.report import write_report
from netlmi.report.page import DEFAULT_PERIODS, DEFAULT_STANDARD_ERROR


@click.command("report", epilog="Example: netlmi report vehicle.h5 -o vehicle.html --limit 0.5")
@options.bank_argument
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="HTML",
    type=options.NEW_FILE,
    help="The HTML file to write.",
)
@click.option(
    "--periods",
    type=int,
    help=f"The periods in each simulation.  [default: up to {DEFAULT_PERIODS}, for a standard "
    f"error of {DEFAULT_STANDARD_ERROR:.0%}]",
)
@click.option("--seed", default=0, show_default=True, help="The random seed.")
@click.option(
    "--limit",
    metavar="V1,V2,...",
    help="Report how often the runtime's error bound is below this limit: one number, or one for "
    "each output.",
)
@options.json_option
def command(
    bank_path: Path, output: Path, periods: int | None, seed: int, limit: str | None, as_json: bool
) -> None:
    """Verify and simulate BANK, and write a self-contained HTML report."""
    reject_input_overwrite(output, bank_path)
    limits = parse_numbers("--limit", limit, example="0.5 or 0.5,2")
    bank = Bank.load(bank_path)
    with show_progress("checking the certificate") as update_progress:
        write_report(
            bank, output, periods=periods, seed=seed, limit=limits, progress=update_progress
        )
    if as_json:
        print_json({"report": str(output)} | serialize_bounds(bank))
    else:
        print_fields([("wrote", output)])
