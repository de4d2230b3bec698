"""`netlmi run`: replay a recorded log."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from netlmi.cli.shared.estimators import print_warnings_as_messages
from netlmi.cli.shared.log_options import add_log_options
from netlmi.cli.shared.log_results import SectionedCommand, build_run_json
from netlmi.cli.shared.options import FILE, NEW_FILE, bank_argument, json_option
from netlmi.cli.shared.output import print_json
from netlmi.filters.catalog import ESTIMATORS
from netlmi.replay.api import replay
from netlmi.replay.estimator import PREDICTOR

_SECTIONS = {
    "Estimator": ("estimator", "smooth", "online", "gate", "initial_inputs"),
    "Error bound": ("initial_error", "limit"),
    "Output": ("output", "health", "states", "innovations", "plot", "as_json"),
}
_EXAMPLE = "netlmi run bank.h5 drive.csv --unit s --health -o estimates.csv"


@add_log_options
@click.command(cls=SectionedCommand, sections=_SECTIONS, example=_EXAMPLE)
@bank_argument
@click.option("-o", "--output", type=FILE, help="The CSV file to write. Default: standard output.")
@click.option(
    "--estimator",
    type=click.Choice([PREDICTOR, *ESTIMATORS]),
    default=PREDICTOR,
    show_default=True,
    help="The bank's predictor, or a stochastic filter. For a filter, BANK may also be a spec.",
)
@click.option(
    "--smooth",
    is_flag=True,
    help="Estimate each period from the whole log, by the Kalman smoother. BANK may be a spec.",
)
@click.option("--online", is_flag=True, help="Compute the gains in each period, for any traffic.")
@click.option(
    "--gate", type=float, metavar="K", help="Reject innovations above K standard deviations."
)
@click.option(
    "--initial-error",
    metavar="V1,V2...",
    help="The size of the initial error, for all states or for each. It adds a bound on "
    "each output's error in each period, which holds on any traffic. Default: the spec's "
    "plant.initial_error.",
)
@click.option(
    "--initial-inputs",
    metavar="V1,V2...",
    help="The value of each known input before t = 0, which is held until its first row.",
)
@click.option(
    "--limit",
    metavar="V1,V2...",
    help="Report how often the error bound was within this limit, for all outputs or for each.",
)
@click.option("--health", is_flag=True, help="Write the column `healthy`.")
@click.option("--states", is_flag=True, help="Write the states instead of the outputs.")
@click.option("--innovations", type=NEW_FILE, metavar="CSV", help="Write each sample's innovation.")
@click.option("--plot", type=NEW_FILE, help="Save a plot, as .png, .svg or .pdf.")
@json_option
def command(bank_path: Path, output: Path | None, as_json: bool, **flags: Any) -> None:
    """Replay a recorded log to a CSV file of estimates, and print a summary.

    A long LOG has the columns arrival, stamp, sensor and value. A wide one has a time, and a column
    for each sensor. Several files and ROS bags are merged. Times are periods, ISO dates, or in the
    --unit. A known input or a scheduling variable is logged like a sensor, and held from its stamp.

    When the CSV goes to standard output, the summary goes to standard error.
    """
    to_stdout = output is None or output == Path("-")
    destination = sys.stdout if to_stdout else output
    with print_warnings_as_messages():
        result = replay(bank_path, output=destination, keep_estimates=False, **flags)
    with redirect_stdout(sys.stderr if to_stdout else sys.stdout):
        if as_json:
            print_json(build_run_json(result))
        else:
            print(result.summary())
