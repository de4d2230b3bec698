"""`netlmi fit`: fit a spec to a recorded log."""

from pathlib import Path
from typing import Any

import click

from netlmi.cli.shared import options
from netlmi.cli.shared.estimators import print_warnings_as_messages
from netlmi.cli.shared.log_options import add_log_options
from netlmi.cli.shared.log_results import SectionedCommand, build_fit_json
from netlmi.cli.shared.output import print_json, show_progress

_SECTIONS = {
    "Fitting": ("cover", "margin", "noise", "clock", "no_bounds"),
    "Output": ("output", "as_json"),
}
_EXAMPLE = "netlmi fit start.yaml drive.csv --unit s --noise --margin 0.2 -o fitted.yaml"


@add_log_options
@click.command(cls=SectionedCommand, sections=_SECTIONS, example=_EXAMPLE)
@options.spec_argument
@click.option("-o", "--output", type=options.NEW_FILE, required=True, help="The new spec.")
@click.option(
    "--cover",
    type=float,
    default=1.0,
    show_default=True,
    metavar="FRACTION",
    help="The fraction of the log's delays, gaps and silences that the spec must allow.",
)
@click.option(
    "--margin",
    type=float,
    default=0.0,
    metavar="FRACTION",
    help="Widen the fitted delays, silences and RMS values by this fraction, such as 0.2.",
)
@click.option("--noise", is_flag=True, help="Fit the RMS values too.")
@click.option("--clock", is_flag=True, help="Fit the clocks and the dead times too.")
@click.option("--no-bounds", is_flag=True, help="Skip the trial designs for each coverage level.")
@options.json_option
def command(spec_path: Path, output: Path, as_json: bool, **flags: Any) -> None:
    """Rewrite SPEC with the traffic of a recorded log, and list the changes.

    SPEC needs a plant and sensors, but may lack delays, gaps and RMS values. Its other keys and its
    comments stay as they are. LOG is read as by `netlmi run`.
    """
    with print_warnings_as_messages(), show_progress("reading the log") as report_progress:
        from netlmi.fit.api import fit_spec  # imports scipy, which would slow `--help`

        result = fit_spec(spec_path, output=output, progress=report_progress, **flags)
    if as_json:
        print_json(build_fit_json(result))
    else:
        print(result.summary())
