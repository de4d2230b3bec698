"""The spelling of options in messages: keywords for Python callers, flags for the command line."""

import shlex
from contextvars import ContextVar

is_command_line = ContextVar("is_command_line", default=False)

_FUNCTION_BY_COMMAND = {"run": "replay", "fit": "fit_spec"}


def format_flag(keyword: str) -> str:
    """Return the command-line flag of `keyword`: `--max-jump` for `max_jump`."""
    return f"--{keyword.rstrip('_').replace('_', '-')}"


def format_option(keyword: str, value: object = None) -> str:
    """Format the option `keyword`, with `value` unless it is None, in the caller's syntax."""
    if not is_command_line.get():
        return f"`{keyword}`" if value is None else f"{keyword}={value!r}"
    if value is None or value is True:
        return format_flag(keyword)
    return f"{format_flag(keyword)} {shlex.quote(str(value))}"


def format_command(command: str, **options: object) -> str:
    """Format `command` with `options`, as a shell command or as the equivalent Python call."""
    arguments = [format_option(keyword, value) for keyword, value in options.items()]
    if is_command_line.get():
        return f"`{' '.join(['netlmi', command, *arguments])}`"
    function = _FUNCTION_BY_COMMAND.get(command, command)
    return f"`netlmi.{function}({', '.join(['…', *arguments])})`"
