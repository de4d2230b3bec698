"""`netlmi export`: a bank's estimator as C99, or for another target."""

from pathlib import Path

import click

from netlmi.bank import Bank
from netlmi.cli.shared.options import bank_argument, json_option
from netlmi.cli.shared.output import print_json
from netlmi.errors import InputError
from netlmi.export import export_bank
from netlmi.export.targets import TARGETS
from netlmi.replay.start import parse_numbers


@click.command(
    "export", epilog="\b\nExample:\n  netlmi export vehicle.h5 --gate 5 -o build/vehicle"
)
@bank_argument
@click.option(
    "-o",
    "--output",
    "directory",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Output directory. Only files from an earlier export are replaced.",
)
@click.option(
    "--target",
    type=click.Choice(list(TARGETS)),
    default="c",
    show_default=True,
    help="Output format.",
)
@click.option("--prefix", help="Prefix of file names and symbols. Default: the bank's name.")
@click.option(
    "--float32", is_flag=True, help="Use single precision, if rounding preserves the bound."
)
@click.option("--online", is_flag=True, help="Compute the gains online with a Kalman filter.")
@click.option(
    "--gate", type=float, metavar="K", help="Reject innovations above K standard deviations."
)
@click.option(
    "--error-bound", is_flag=True, help="Add a bound on the error in each period, for any traffic."
)
@click.option(
    "--initial-error",
    metavar="V1,V2…",
    help="Magnitude of the initial estimate's error; enables the error bound. Not for target c.",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME=TOPIC:FIELD",
    help="Source of a sensor, input or scheduling variable, for target ros2. Repeatable.",
)
@json_option
def command(
    bank_path: Path,
    directory: Path,
    target: str,
    prefix: str | None,
    float32: bool,
    online: bool,
    gate: float | None,
    error_bound: bool,
    initial_error: str | None,
    columns: tuple[str, ...],
    as_json: bool,
) -> None:
    """Verify a bank and write its estimator as C99, or for another target."""
    bank = Bank.load(bank_path)
    export = export_bank(
        bank,
        directory,
        target=target,
        prefix=prefix,
        float32=float32,
        online=online,
        gate=gate,
        error_bound=error_bound,
        initial_error=None if initial_error is None else _parse_initial_error(initial_error),
        columns=columns,
    )
    if as_json:
        print_json(export.to_dict())
    else:
        click.echo(export.summary())


def _parse_initial_error(text: str) -> list[float]:
    magnitudes = parse_numbers(text).tolist()
    if not magnitudes:
        raise InputError(
            f"--initial-error must be a number or a comma-separated list, not {text!r}."
        )
    return magnitudes
