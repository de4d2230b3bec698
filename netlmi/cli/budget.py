"""`netlmi budget`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netlmi.cli.shared import options
from netlmi.cli.shared.output import print_json, print_warning, show_progress
from netlmi.core.atomic import reject_input_overwrite

if TYPE_CHECKING:
    from netlmi.studies.budget.result import Budget


@click.command(
    "budget", epilog="\b\nExample:\n  netlmi budget spec.yaml --bound 0.35 -o cheapest.yaml"
)
@options.spec_argument
@click.option(
    "--bound", type=float, required=True, help="The largest rms, or std for the criterion variance."
)
@click.option("-o", "--output", type=options.NEW_FILE, help="Write a copy of SPEC with the rates.")
@click.option(
    "--plot", type=options.FILE, help="Plot the cost against the bound (.png, .svg or .pdf)."
)
@options.jobs_option
@options.scheduler_option
@options.add_design_options(
    "gains", "group_by", "lyapunov", "max_rms", "settling_time", "time_limit"
)
@options.json_option
def command(
    spec_path: Path,
    bound: float,
    output: Path | None,
    plot: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **design_options: Any,
) -> None:
    """Find the cheapest rates for the sensors of SPEC that meet a bound.

    The cost is the sum of each sensor's cost times its rate. The result also has each sensor's
    margins, and the possible upgrades in order. Every bound is that of a verified design.
    """
    from netlmi.core.plotting import check_plot_path
    from netlmi.studies.budget.api import search_budget

    spec = options.read_spec(spec_path, **design_options)
    reject_input_overwrite(output, spec_path)
    if plot:
        check_plot_path(plot)
    with show_progress("searching") as report_progress:
        budget = search_budget(spec, bound, jobs, scheduler, report_progress)
    for message in budget.warnings:
        print_warning(message)
    # Print first, so that a failed write does not lose the search's result.
    if as_json:
        print_json(_to_json(budget))
    else:
        click.echo(budget.summary())
    if output:
        budget.save_spec(output, source=spec_path)
        if not as_json:
            click.echo(f"\nWrote {output}.")
    if plot:
        budget.plot(plot)


def _to_json(budget: Budget) -> dict[str, Any]:
    return {
        "rates": budget.rates,
        "cost": budget.cost,
        "bound": budget.bound,
        "required_bound": budget.required_bound,
        "criterion": budget.bank.certificate.criterion,
        "sensitivities": list(map(asdict, budget.sensitivities)),
        "margins": {name: asdict(margin) for name, margin in budget.margins.items()},
        "curve": list(map(asdict, budget.curve)),
        "design_count": budget.design_count,
    }
