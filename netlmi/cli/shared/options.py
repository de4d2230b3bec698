"""Arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netlmi.bank.criteria import CRITERIA
from netlmi.bank.structures import STRUCTURES
from netlmi.cli.shared.output import print_warning
from netlmi.errors import InputError

if TYPE_CHECKING:
    from netlmi.spec import Spec


FILE = click.Path(dir_okay=False, path_type=Path)


def _parse_output_path(text: str) -> Path:
    if text == "-" or Path(text).is_dir():
        raise ValueError(f"{text!r} is not the name of a file.")
    return Path(text)


NEW_FILE = click.types.convert_type(_parse_output_path)  # an output file; "-" is not accepted
NEW_FILE.name = "file"

spec_argument = click.argument("spec_path", metavar="SPEC", type=FILE)
bank_argument = click.argument("bank_path", metavar="BANK", type=FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
jobs_option = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(min=1),
    help="The number of local processes.  [default: one per core]",
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Design on this Dask cluster instead."
)


def _split_at_commas(_ctx: click.Context, _param: click.Parameter, values: tuple[str, ...]) -> Any:
    return [
        token.strip() for value in values for token in value.split(",") if token.strip()
    ] or None


_DESIGN_OPTIONS = {
    "gains": click.option(
        "--gains",
        type=click.Choice(["scheduled", "constant", "linear", "quadratic"]),
        help="One gain for each scenario, or a polynomial in the gap and the delays.",
    ),
    "group_by": click.option(
        "--group-by",
        multiple=True,
        callback=_split_at_commas,
        metavar="KEYS",
        help="Any of gap, pattern, delays. Each group has its own matrices and coefficients.",
    ),
    "lyapunov": click.option(
        "--lyapunov",
        type=click.Choice(["auto", "polyquadratic", "common"]),
        help="Polyquadratic can give a lower bound; common is faster.",
    ),
    "criterion": click.option(
        "--criterion",
        type=click.Choice(list(CRITERIA)),
        help="The lowest long-run RMS for any signals (H-infinity), the lowest standard "
        "deviation in every period for white ones, or the paper's tuning index.",
    ),
    "structure": click.option(
        "--structure",
        type=click.Choice(["auto", *STRUCTURES]),
        help="How late samples are used: backcast runs the model backwards, delay-line keeps past "
        "samples in the state, and horizon applies each at its timestamp, which suits many rates.",
    ),
    "tolerance": click.option(
        "--tolerance",
        type=float,
        help="The largest relative gap between the bound and lower_bound.",
    ),
    "solver": click.option(
        "--solver", help="auto, structured, clarabel, scs, or another cvxpy solver for SDPs."
    ),
    "time_limit": click.option(
        "--time-limit",
        metavar="SECONDS",
        help="Stop improving a design after this long, and keep the best verified one.",
    ),
    "max_rms": click.option(
        "--max-rms",
        metavar="RMS",
        help="With the criterion variance: the largest worst-case rms, as a number, or as a "
        "percentage of the lowest possible rms, such as 120%.",
    ),
    "settling_time": click.option(
        "--settling-time",
        metavar="TIME",
        help="The time in which an initial error must decay by a factor of 100, in periods or with "
        "a unit, such as 3s.",
    ),
    "outage_probability": click.option(
        "--outage-probability",
        metavar="P",
        help="The allowed probability that a sensor with a loss_probability is beyond its "
        "max_lost, such as 1e-6 or 0.1%.",
    ),
}


def add_design_options[Command: Callable[..., Any]](
    *excluded_keys: str,
) -> Callable[[Command], Command]:
    """Return a decorator that adds an option for each `design` key not in `excluded_keys`.

    An option that the user omits has the value None.
    """

    def add_options(command: Command) -> Command:
        for key, option in reversed(_DESIGN_OPTIONS.items()):
            if key not in excluded_keys:
                command = option(command)
        return command

    return add_options


def read_spec(path: Path, **design_options: Any) -> Spec:
    """Load the spec at `path`, print its warnings, and apply `design_options`."""
    from netlmi.spec import load_spec, with_design

    spec = load_spec(path)
    for message in spec.warnings:
        print_warning(message)
    return with_design(spec, **design_options)


def parse_numbers(flag: str, text: str | None, *, example: str) -> list[float] | None:
    """Parse `text` as numbers separated by commas or spaces, optionally in brackets.

    Return None if `text` is None. `flag` and `example` appear in the error message.
    """
    if text is None:
        return None
    try:
        return [float(token) for token in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes numbers such as {example}, not {text!r}.") from None
