"""Results go to standard output; progress and warnings go to standard error."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click

from netlmi.core.summary import Fields, Table

_INITIAL_LOG_DELAY_SECONDS = 1.0
_LOG_INTERVAL_SECONDS = 2.0


def print_json(result: object) -> None:
    """Print `result` as strict JSON. A missing value must be None, never NaN."""
    click.echo(json.dumps(result, indent=2, allow_nan=False))


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Print the (label, value) pairs `fields`, one on each line."""
    click.echo(Fields(list(fields)).to_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print `rows` as a plain-text table under `header`."""
    click.echo(Table(header, list(rows)).to_text())


def print_warning(message: str) -> None:
    """Print `message` as a warning on standard error."""
    click.echo(f"Warning: {message}", err=True)


@contextmanager
def show_progress(initial_message: str) -> Iterator[Callable[[str], None]]:
    """Yield a callback that displays a progress message, starting with `initial_message`.

    A terminal shows a spinner. Any other stream receives rate-limited log lines.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(Text(initial_message)) as status:
            yield lambda message: status.update(Text(message))
        return

    # Print from a thread, so that a message appears even if no further callback follows it.
    latest_message = initial_message
    stop_event = threading.Event()

    def set_message(message: str) -> None:
        nonlocal latest_message
        latest_message = message

    def print_changes() -> None:
        printed_message = ""
        timeout = _INITIAL_LOG_DELAY_SECONDS
        while not stop_event.wait(timeout):
            if latest_message != printed_message:
                printed_message = latest_message
                click.echo(printed_message, err=True)
            timeout = _LOG_INTERVAL_SECONDS

    log_thread = threading.Thread(target=print_changes, daemon=True)
    log_thread.start()
    try:
        yield set_message
    finally:
        stop_event.set()
        log_thread.join()
