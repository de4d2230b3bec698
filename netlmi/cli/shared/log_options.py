"""The argument and the options with which `run` and `fit` read a log."""

from pathlib import Path

import click

from netlmi.logs.options_file import build_click_options


def add_log_options(command: click.Command) -> click.Command:
    """Add the argument LOG and one option for each field of `LogOptions` to `command`."""
    path_type = click.Path(path_type=Path)
    logs = click.Argument(["logs"], metavar="LOG...", nargs=-1, required=True, type=path_type)
    command.params += [logs, *build_click_options()]
    return command
