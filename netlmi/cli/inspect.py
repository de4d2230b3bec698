"""`netlmi inspect`."""

from pathlib import Path

import click

from netlmi.bank import Bank
from netlmi.bank.guarantee import describe_guarantee
from netlmi.bank.summary import explain_bounds, list_summary_fields
from netlmi.certificate.claims import compute_rms_fractions
from netlmi.certificate.contributions import compute_tolerance_fractions
from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bank
from netlmi.cli.shared.output import print_json
from netlmi.core.summary import BulletList, Fields, Summary


@click.command("inspect", epilog="\b\nExample:\n  netlmi inspect gainbanks/example1.h5")
@options.bank_argument
@click.option("--spec", "as_spec", is_flag=True, help="Print the spec that is stored in the bank.")
@options.json_option
def command(bank_path: Path, as_spec: bool, as_json: bool) -> None:
    """Show the bounds of BANK and their assumptions. `netlmi verify` rechecks the proof."""
    bank = Bank.load(bank_path)
    if as_spec:
        click.echo(bank.spec)
    elif as_json:
        details = {
            "period": bank.model.period,
            "promise": describe_guarantee(bank),
            "assumptions": bank.assumptions,
        }
        print_json(serialize_bank(bank) | _get_signal_names(bank) | details)
    else:
        click.echo(_summarize_in_detail(bank))


def _get_signal_names(bank: Bank) -> dict[str, tuple[str, ...]]:
    model = bank.model
    return {
        "states": model.states,
        "inputs": model.inputs,
        "outputs": model.outputs,
        "sensors": model.sensors,
    }


def _summarize_in_detail(bank: Bank) -> Summary:
    """Extend the summary of `bank` with its signal names, error budget and assumptions."""
    rows = list_summary_fields(bank, compute_tolerance_fractions(bank), max_items=None)
    rows += [(label, ", ".join(names)) for label, names in _get_signal_names(bank).items() if names]
    if bank.model.period:
        rows.append(("period", f"{bank.model.period:g} s"))
    if fractions := compute_rms_fractions(bank):
        budget = ", ".join(f"{name} {fraction:.1%}" for name, fraction in fractions)
        rows.append(("shares of rms²", budget))
    return Summary(
        [
            Fields(rows),
            explain_bounds(bank, "Under the assumptions below:"),
            BulletList("Assumptions:", bank.assumptions),
        ]
    )
