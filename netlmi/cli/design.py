"""`netlmi design`."""

import re
from pathlib import Path
from typing import Any

import click

from netlmi.bank.summary import explain_bounds, list_summary_fields
from netlmi.certificate.contributions import compute_tolerance_fractions
from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bank
from netlmi.cli.shared.output import print_json, print_warning, show_progress
from netlmi.core.atomic import reject_input_overwrite
from netlmi.core.summary import Fields, Summary


@click.command(
    "design",
    epilog="\b\nExample:\n  netlmi design configs/tracker.yaml --criterion variance -o tracker.h5",
)
@options.spec_argument
@click.option(
    "-o",
    "--output",
    type=options.NEW_FILE,
    help="The bank file to write.  [default: gainbanks/NAME.h5]",
)
@options.add_design_options()
@options.json_option
def command(spec_path: Path, output: Path | None, as_json: bool, **flags: Any) -> None:
    """Design an estimator for SPEC, and write its bank if the certificate passes the check."""
    spec = options.read_spec(spec_path, **flags)
    output = output or Path("gainbanks") / f"{_sanitize_file_stem(spec.name)}.h5"
    reject_input_overwrite(output, spec_path)
    with show_progress("listing the scenarios") as report_progress:
        from netlmi.synthesis.structures import design_bank  # Imports the slow solvers.

        result = design_bank(spec, report_progress, print_warning)
        report_progress("writing the bank")
        result.bank.save(output)
    if as_json:
        extra_keys = {"dropped_patterns": result.dropped_patterns, "bank": str(output)}
        print_json(serialize_bank(result.bank) | extra_keys)
    else:
        rows = list_summary_fields(result.bank, compute_tolerance_fractions(result.bank))
        rows.append(("bank", f"{output} (verified)"))
        click.echo(Summary([Fields(rows), explain_bounds(result.bank)]))


def _sanitize_file_stem(name: str) -> str:
    """Replace the path separators in `name`, and the characters that file systems reject."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", name).strip(". ")[:100] or "bank"
