"""The click options for `LogOptions`, and the parser of options files in command-line syntax."""

import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from netlmi.core.option_names import format_flag
from netlmi.core.text import normalise_number_text, open_text
from netlmi.errors import InputError
from netlmi.logs.options import OPTION_DECLARATIONS, LogOptions, LogSource, list_entries

_DEFAULTS = {option.name: option.default for option in OPTION_DECLARATIONS}
_ASCII_QUOTES = str.maketrans("‘’“”„", '\'\'"""', "\x1a")
_AUTOCORRECTED_DASHES = re.compile(r"(?<!\S)[–—](?=[a-z]{2})")
_CONTINUATION = re.compile(r"(?<!\S)[\\^`]$")  # of a POSIX shell, cmd and PowerShell


def build_click_options() -> list[click.Parameter]:
    """Return one command-line option for each field of `LogOptions`."""
    return [
        click.Option(
            [format_flag(option.name), option.name],
            type=click.Path(path_type=Path) if option.value_type is Path else option.value_type,
            is_flag=option.value_type is bool,
            multiple=option.default == (),
            default=option.default,
            show_default=bool(option.default),
            metavar=option.metavar,
            help=option.description,
        )
        for option in OPTION_DECLARATIONS
    ]


def read_options(logs: LogSource | Sequence[LogSource], **keywords: Any) -> LogOptions:
    """Return the options in `keywords`, merged over those of the file `keywords["options"]`."""
    if unknown := keywords.keys() - _DEFAULTS.keys():
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    overrides = {name: value for name, value in keywords.items() if not _is_default(name, value)}
    merged_keywords = (
        _read_options_file(Path(overrides["options"])) if "options" in overrides else {}
    )
    if overrides.keys() & {"unit", "seconds"}:  # both set the unit
        merged_keywords.pop("unit", None)
        merged_keywords.pop("seconds", None)
    for name, value in overrides.items():
        is_repeated = name in merged_keywords and _DEFAULTS[name] == ()
        merged_keywords[name] = (
            _merge_entries(merged_keywords[name], value) if is_repeated else value
        )
    return LogOptions(logs=logs, **merged_keywords)


def _read_options_file(path: Path) -> dict[str, Any]:
    """Return the keywords in the options file `path`. Relative paths start at its directory."""
    try:
        with open_text(path) as file:
            lines = file.read().splitlines()
    except UnicodeError:
        raise InputError(f"{path} is not a text file of options.") from None
    parameters = [option for option in build_click_options() if option.name != "options"]
    parser = click.Command(None, params=parameters, add_help_option=False)
    keywords: dict[str, Any] = {}
    for line_number, line in enumerate(lines, 1):
        try:
            context = parser.make_context(None, list(_split_tokens(line)))
        except (click.UsageError, ValueError) as error:
            cause = error.format_message() if isinstance(error, click.UsageError) else f"{error}."
            raise InputError(
                f"{path}, line {line_number}: {cause}\nThe file takes the options that run and fit "
                "share, each on the same line as its value. Quote a value that has spaces."
            ) from None
        for name, value in context.params.items():
            if context.get_parameter_source(name) == ParameterSource.COMMANDLINE:
                is_repeatable = _DEFAULTS[name] == ()
                keywords[name] = [*keywords.get(name, []), *value] if is_repeatable else value
    if "truth" in keywords:
        keywords["truth"] = path.parent / keywords["truth"].expanduser()
    keywords["msg"] = [path.parent / file.expanduser() for file in keywords.get("msg", ())]
    return keywords


def _split_tokens(line: str) -> Iterator[str]:
    """Split `line` as a shell does, but preserve backslashes for Windows paths."""
    line = normalise_number_text(_AUTOCORRECTED_DASHES.sub("--", line))
    line = _CONTINUATION.sub("", line.translate(_ASCII_QUOTES).strip())
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split = True
    lexer.escape = ""
    lexer.commenters = ""  # shlex would truncate a name such as `probe#2`
    while not line[lexer.instream.tell() :].lstrip().startswith("#"):  # type: ignore[attr-defined]
        if (token := lexer.get_token()) is None:
            return
        yield token


def _is_default(name: str, value: object) -> bool:
    default = _DEFAULTS[name]
    return value is None or (type(value) is type(default) and value == default)


def _merge_entries(file_entries: list[Any], value: Any) -> list[Any]:
    """Append `value` to a repeatable option. Its NAME=… entries replace those of the same name."""
    entries = list_entries(value)
    names = {str(entry).partition("=")[0] for entry in entries}
    return [entry for entry in file_entries if str(entry).partition("=")[0] not in names] + entries
