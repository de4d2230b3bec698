"""`netlmi filter`: simulate a stochastic filter on its channel model."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import click

from netlmi.cli.shared.estimators import print_warnings_as_messages
from netlmi.cli.shared.options import FILE, json_option, parse_numbers, spec_argument
from netlmi.cli.shared.output import print_json, print_warning
from netlmi.core.arrays import Floats
from netlmi.core.atomic import reject_input_overwrite
from netlmi.filters.catalog import ESTIMATORS
from netlmi.filters.channels import override_channel
from netlmi.filters.estimate import Estimate
from netlmi.filters.montecarlo import (
    DEFAULT_PERIODS,
    MIN_PERIODS,
    FilterSimulation,
    Recorder,
    simulate_filter,
)
from netlmi.logs.write import deduplicate_names, open_csv
from netlmi.model.plant import build_extended_plant
from netlmi.replay.estimator import load_source_spec

_STANDARD_OUTPUT = Path("-")


@click.command(
    epilog="\b\nExample:\n  netlmi filter spec.yaml --estimator flagged --loss-probability 0.2"
)
@spec_argument
@click.option(
    "--estimator",
    type=click.Choice(list(ESTIMATORS)),
    default="kalman",
    show_default=True,
    help="kalman: samples with timestamps. random-delay: one reading per period, with an unknown "
    "delay. unordered: each sample arrives once, with no timestamp. flagged: each reading is "
    "marked fresh, late or missing.",
)
@click.option(
    "--periods",
    type=click.IntRange(min=MIN_PERIODS),
    default=DEFAULT_PERIODS,
    show_default=True,
    help="The number of periods to simulate.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="The random seed.",
)
@click.option(
    "--delay-probabilities",
    metavar="P0,P1,...",
    help="The probabilities of the delays 0, 1, ... Overrides stochastic.delay_probabilities.",
)
@click.option(
    "--loss-probability",
    type=float,
    metavar="P",
    help="Overrides stochastic.loss_probability, and each sensor's loss_probability.",
)
@click.option("-o", "--output", type=FILE, help="Write each period's state and estimate as CSV.")
@json_option
def command(
    spec_path: Path,
    estimator: str,
    periods: int,
    seed: int,
    delay_probabilities: str | None,
    loss_probability: float | None,
    output: Path | None,
    as_json: bool,
) -> None:
    """Simulate a stochastic filter, and compare its covariance with its actual error.

    The filter runs on the channel model that it assumes, with white Gaussian noise at the spec's
    RMS values. SPEC may also be a bank.

    To replay a log through a filter, use `netlmi run SPEC LOG --estimator NAME`.
    """
    is_piped = output == _STANDARD_OUTPUT
    if not is_piped:
        reject_input_overwrite(output, spec_path)
    spec = override_channel(
        load_source_spec(spec_path),
        delay_probabilities=parse_numbers(
            "--delay-probabilities", delay_probabilities, example="0.5,0.25,0.25"
        ),
        loss_probability=loss_probability,
    )
    for warning in spec.warnings:
        print_warning(warning)
    plant = build_extended_plant(spec)
    with print_warnings_as_messages(), _open_csv_recorder(output, plant.states) as record:
        result = simulate_filter(spec, estimator, periods, seed=seed, record=record, _plant=plant)
    with redirect_stdout(sys.stderr if is_piped else sys.stdout):
        if as_json:
            print_json(_to_json(result))
        else:
            click.echo(result.summary())


@contextmanager
def _open_csv_recorder(output: Path | None, states: tuple[str, ...]) -> Iterator[Recorder | None]:
    """Yield a callback that writes one CSV row per period to `output`, or None if it is None."""
    if output is None:
        yield None
        return
    names = [state + suffix for suffix in ("", "_estimate", "_variance") for state in states]
    header = ["period", *deduplicate_names(names, ["period"])]
    with open_csv(None if output == _STANDARD_OUTPUT else output, header) as writer:

        def record(t: int, x: Floats, estimate: Estimate) -> None:
            writer.writerow([t, *x.tolist(), *estimate.x.tolist(), *estimate.P.diagonal().tolist()])

        yield record


def _to_json(result: FilterSimulation) -> dict[str, Any]:
    return {
        "estimator": result.estimator,
        "periods": result.periods,
        "discarded": result.discarded,
        "seed": result.seed,
        "states": result.states,
        "covariance": result.covariance.tolist(),
        "error_covariance": result.error_covariance.tolist(),
        "standard_error": result.standard_error.tolist(),
        "expected_rms": result.expected_rms,
        "simulated_rms": result.simulated_rms,
        "gains": result.gains and {name: gain.tolist() for name, gain in result.gains.items()},
    }
