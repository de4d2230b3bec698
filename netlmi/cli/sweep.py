"""`netlmi sweep`."""

from pathlib import Path
from typing import Any

import click

from netlmi.cli.shared import options
from netlmi.cli.shared.output import print_json, print_warning, show_progress
from netlmi.errors import InputError, NoDesignError, SolverError
from netlmi.studies.grid import parse_settings
from netlmi.sweep import Point, sweep


@click.command(
    "sweep",
    epilog="\b\nExample:\n"
    "  netlmi sweep spec.yaml --set sensors.gps.noise_rms=0.5,1,2 --set network.gaps=1..2,1..4",
)
@options.spec_argument
@click.option(
    "--set",
    "arguments",
    multiple=True,
    required=True,
    metavar="KEY=V1,V2",
    help="A key of the spec and the values to try. Repeat it to make a grid.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="The directory for table.csv and the banks.  [default: sweeps/STEM, from SPEC's name]",
)
@click.option("--banks", is_flag=True, help="Save each verified bank.")
@options.jobs_option
@options.scheduler_option
@options.add_design_options()
@options.json_option
def command(
    spec_path: Path,
    arguments: tuple[str, ...],
    output: Path | None,
    banks: bool,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **design_options: Any,
) -> None:
    """Design SPEC with every combination of the --set values. A rerun resumes."""
    spec = options.read_spec(spec_path, **design_options)
    settings = parse_settings(arguments)
    output_directory = output or Path("sweeps") / (spec_path.stem.strip(". ") or "sweep")
    with show_progress("checking the grid") as report_progress:
        points = sweep(
            spec,
            settings,
            output_directory,
            banks=banks,
            jobs=jobs,
            scheduler=scheduler,
            progress=report_progress,
        )
    if as_json:
        for message in points.warnings:
            print_warning(message)
        print_json({"table": str(points.table_path), "points": list(map(_to_json, points))})
    else:
        click.echo(points.summary())
    statuses = [point.status for point in points]
    if failed_count := statuses.count("failed"):
        raise SolverError(f"{failed_count} of {len(points)} points failed. A rerun retries them.")
    if set(statuses) == {"invalid"}:
        raise InputError(f"no point can be designed: {points[0].message}")
    if "designed" not in statuses:
        raise NoDesignError("no point of the grid has a design.")


def _to_json(point: Point) -> dict[str, Any]:
    """Return the fields of `point`, except `values`, which repeats `settings`."""
    fields = {name: value for name, value in vars(point).items() if name != "values"}
    return fields | {"bank": str(point.bank) if point.bank else None}
