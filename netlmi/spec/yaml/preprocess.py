"""Read a file's text and normalise it for the YAML parser, preserving line numbers."""

import json
import re
from pathlib import Path

from netlmi.core.text import MINUS_SIGNS, UNICODE_SPACES, ZERO_WIDTH_CHARACTERS, open_text
from netlmi.spec.errors import ValidationError
from netlmi.spec.limits import MAX_FILE_BYTES, MAX_LINES

_SPACE_TRANSLATION = str.maketrans(UNICODE_SPACES, " " * len(UNICODE_SPACES), ZERO_WIDTH_CHARACTERS)
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
# YAML parses MATLAB's [0 1; 2 3] as one scalar, which a comment or a final semicolon would break.
_ROW_COMMENT = re.compile(rf"""((?:[^"'#%]*\[)?[-+0-9.eE,;\] {MINUS_SIGNS}]*)(?<!\S)[#%].*""")
# JSON writes a character past U+FFFF as two escapes, which YAML does not join.
_SURROGATE_PAIR = re.compile(r"(?<!\\)(?:\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2})+", re.I)
# Typical results of decoding UTF-8 or a Cyrillic, Greek or Chinese code page as Windows-1252.
_MOJIBAKE = re.compile("[\xa1-\xff]{4}|[ÂÃ][^\0-\x7f]|[¨¸´¯¦¤¬¶¼½¾]")

CONTROL_CHARACTER = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def read_text(path: Path, *, has_names: bool = False) -> str:
    """Read the spec or .csv file `path`, and enforce MAX_FILE_BYTES.

    With `has_names`, reject text that was decoded as Windows-1252 but looks like mojibake.
    """
    size = path.stat().st_size if path.is_file() else 0
    if size <= MAX_FILE_BYTES:
        try:
            with open_text(path) as file:
                text = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size
        except UnicodeError:
            raise ValidationError(
                "this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
            ) from None
        size = len(text)
        if has_names and file.encoding == "cp1252":
            _check_mojibake(text)
    if size > MAX_FILE_BYTES:
        raise ValidationError(
            f"the file has {size:,} bytes or more; the limit is {MAX_FILE_BYTES:,}. "
            "Check that it is the right file, and keep large matrices in .npy or .mat files."
        )
    return text


def _check_mojibake(text: str) -> None:
    for line_number, line in enumerate(split_lines(text), 1):
        if _MOJIBAKE.search(line.partition("#")[0]):
            raise ValidationError(
                f"line {line_number} has a name that is neither UTF-8 nor Windows-1252, and would "
                "be garbled. Save the file as UTF-8."
            )


def split_lines(text: str) -> list[str]:
    """Split `text` into lines, with ASCII spaces and without the DOS end-of-file character."""
    lines = _LINE_END.split(text.translate(_SPACE_TRANSLATION).rstrip("\x1a"))
    if len(lines) > MAX_LINES:
        raise ValidationError(
            f"the file has {len(lines):,} lines; the limit is {MAX_LINES:,}. "
            "Check that it is the right file, and write each row of a matrix on one line."
        )
    return lines


def normalise_lines(text: str) -> tuple[list[str], set[int]]:
    """Return the lines of `text` without tabs, and the numbers of the tab-indented lines.

    An indenting tab is replaced with the file's usual indent, so that parsing can continue and
    report other errors.
    """
    text = _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    lines = split_lines(text)
    indents = [line[: len(line) - len(line.lstrip(" \t"))] for line in lines]
    content_indices = [
        index for index, line in enumerate(lines) if line.lstrip(" \t")[:1] not in ("", "#")
    ]
    indent = min(
        (indents[index] for index in content_indices if set(indents[index]) == {" "}), default="  "
    )[:8]
    normalised = [
        prefix.replace("\t", indent) + _normalise_line(line[len(prefix) :])
        for prefix, line in zip(indents, lines, strict=True)
    ]
    return normalised, {index + 1 for index in content_indices if "\t" in indents[index]}


def _normalise_line(line: str) -> str:
    """Replace the tabs in `line`, and strip the comment or final semicolon of a MATLAB row."""
    line = line.replace("\t", " ")
    if match := _ROW_COMMENT.fullmatch(line):
        line = match[1]
    line = line.rstrip(" ")
    return line[:-1] if line.endswith("];") else line
