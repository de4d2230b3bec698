"""`netlmi max-dropout`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bank
from netlmi.cli.shared.output import print_json, print_warning, show_progress
from netlmi.core.atomic import reject_input_overwrite

if TYPE_CHECKING:
    from netlmi.studies.dropout_result import Dropout


@click.command(
    "max-dropout", epilog="\b\nExample:\n  netlmi max-dropout spec.yaml --sensor gps --bound 0.5"
)
@options.spec_argument
@click.option(
    "--bound",
    type=float,
    help="The largest rms, or std for the criterion variance.  [default: any]",
)
@click.option(
    "--sensor",
    metavar="NAME",
    help="Find this sensor's longest silence, its max_lost if it has a rate, and its highest "
    "loss_probability if it has one.",
)
@click.option(
    "--limit",
    type=int,
    metavar="N",
    help="The longest gap or silence to try.  [default: twice the spec's largest gap, or 16 "
    "times its silence; at least 30]",
)
@click.option(
    "--table", is_flag=True, help="Design every gap; for every gain kind, unless --gains is given."
)
@click.option("-o", "--output", type=options.NEW_FILE, help="Write the bank for the longest gap.")
@click.option(
    "--plot", type=options.FILE, help="Plot the bound against the gap (.png, .svg or .pdf)."
)
@options.add_design_options()
@options.json_option
def command(
    spec_path: Path,
    bound: float | None,
    sensor: str | None,
    limit: int | None,
    table: bool,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    **design_options: Any,
) -> None:
    """Find the largest N such that the gaps from SPEC's smallest up to N meet a bound.

    With --sensor, find the longest silence of that sensor instead.
    """
    from netlmi.core.plotting import check_plot_path
    from netlmi.studies.dropout import search_dropout

    spec = options.read_spec(spec_path, **design_options)
    reject_input_overwrite(output, spec_path)
    if plot:
        check_plot_path(plot)
    with show_progress("searching") as report_progress:
        result = search_dropout(
            spec,
            bound=bound,
            limit=limit,
            table=table or plot is not None,
            all_gain_kinds=table and not design_options["gains"],
            sensor=sensor,
            progress=report_progress,
        )
    if output:
        result.bank.save(output)
    if plot:
        result.plot(plot)
    for message in result.warnings:
        print_warning(message)
    if as_json:
        print_json(_to_json(result, output))
        return
    click.echo(result.summary())
    if output:
        click.echo(f"\nWrote the verified bank {output}.")


def _to_json(dropout: Dropout, output: Path | None) -> dict[str, Any]:
    sensor_limits = {
        "max_silence": dropout.max_silence,
        "max_lost": dropout.max_lost,
        "max_loss_probability": dropout.max_loss_probability,
    }
    return {
        "max_gap": dropout.max_gap,
        "max_dropouts": dropout.max_dropouts,
        "limited_by": dropout.limited_by,
        "table": [asdict(step) for step in dropout.table],
        "tables": {kind: list(map(asdict, steps)) for kind, steps in dropout.tables.items()},
        **serialize_bank(dropout.bank),
        # The search's max_lost replaces the bank's, which is by sensor.
        **{key: value for key, value in sensor_limits.items() if value is not None},
        "bank": str(output) if output else None,
    }
