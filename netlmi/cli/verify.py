"""`netlmi verify`."""

from pathlib import Path

import click

from netlmi.bank import Bank
from netlmi.certificate import verify
from netlmi.cli.shared import options
from netlmi.cli.shared.bank_summary import serialize_bounds, serialize_links
from netlmi.cli.shared.output import print_json
from netlmi.errors import ChecksumError, VerificationError


@click.command("verify", epilog="\b\nExample:\n  netlmi verify gainbanks/example1.h5")
@options.bank_argument
@options.json_option
def command(bank_path: Path, as_json: bool) -> None:
    """Recheck the certificate of BANK, and that BANK matches its stored spec. No solver runs."""
    try:
        bank = Bank.load(bank_path)
        verdict = verify(bank)
    except (ChecksumError, VerificationError) as error:
        if as_json:
            print_json({"verified": False, "rms": None, "reason": str(error)})
        raise VerificationError(f"not verified: {error}") from None
    if as_json:
        print_json(
            {
                "verified": True,
                **serialize_bounds(bank),
                **serialize_links(bank),
                "settling_periods": bank.settling_periods,
                "scenarios": bank.schedule.scenarios,
                "worst_ratio": verdict.worst_ratio,
                "worst_scenario": verdict.worst_scenario,
            }
        )
    else:
        click.echo(verdict.summary())
