"""Text input: encodings, compression, Unicode normalisation, CSV cells and time units."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable
from compression import zstd
from decimal import Decimal
from pathlib import Path
from typing import IO, Any, TextIO

from netlmi.errors import InputError

# Reading a damaged or truncated archive raises one of these.
DECOMPRESSION_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, zstd.ZstdError)

_OPENER_BY_SUFFIX: dict[str, Callable[..., Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": zstd.open,
}
_BOMLESS_ENCODINGS = [f"utf_{bits}_{order}" for bits in (16, 32) for order in ("le", "be")]
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", *_BOMLESS_ENCODINGS]  # by preference
_LINE_PATTERN = re.compile(r"[^\0\r\n]*[\r\n]")
_SAMPLE_SIZE = 1 << 16  # bytes

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
UNICODE_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"
ZERO_WIDTH_CHARACTERS = "\u200b\u200e\u200f\u2060\ufeff"
_ASCII_TRANSLATION = str.maketrans(
    MINUS_SIGNS + UNICODE_SPACES,
    "-" * len(MINUS_SIGNS) + " " * len(UNICODE_SPACES),
    ZERO_WIDTH_CHARACTERS,
)

# Each spelling of a unit of time, in seconds. Decimals keep 0.07ms exactly what 7e-5 is.
SECONDS_PER_UNIT = {
    "ns": Decimal("1e-9"),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs"), Decimal("1e-6")),
    **dict.fromkeys(("ms", "msec"), Decimal("1e-3")),
    **dict.fromkeys(("s", "sec", "seconds"), Decimal(1)),
    "min": Decimal(60),
    "h": Decimal(3600),
}


def split_cells(line: str, separator: str) -> list[str]:
    """Split `line` into unquoted cells. The `separator` " " matches runs of spaces and tabs."""
    if separator == " ":
        line = line.replace("\t", " ")
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def open_text(path: str | os.PathLike[str], encoding: str | None = None) -> TextIO:
    """Open the text file `path`, which may be compressed, without newline translation.

    If `encoding` is None, it is detected among UTF-8, UTF-16, UTF-32 and Windows-1252.
    Reading raises `UnicodeError` for bytes that are invalid in the encoding.
    """
    try:
        if encoding is not None:
            encoding = codecs.lookup(encoding).name
        binary = _OPENER_BY_SUFFIX.get(Path(path).suffix.lower(), open)(path, "rb")
        if encoding is None:
            if not binary.seekable():  # detection would consume a pipe
                with binary as pipe:
                    binary = io.BytesIO(pipe.read())
            encoding = _detect_encoding(_read_sample(binary))
            binary.seek(0)
        return io.TextIOWrapper(
            binary, "utf-8-sig" if encoding == "utf-8" else encoding, newline=""
        )
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except (OSError, *DECOMPRESSION_ERRORS) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {os.fspath(path)}: {reason}") from None


def normalise_number_text(text: str) -> str:
    """Convert Unicode minus signs and spaces in `text` to ASCII; remove zero-width characters."""
    return text if text.isascii() else text.translate(_ASCII_TRANSLATION)


def normalise_name(name: str) -> str:
    """Return `name` in NFC form, with ASCII dashes and spaces and no surrounding whitespace."""
    return unicodedata.normalize("NFC", normalise_number_text(name)).strip()


def _read_sample(binary: IO[bytes]) -> bytes:
    """Return the first non-ASCII block of `binary`, or the first block if all are ASCII.

    The block is extended so that it does not end inside a multibyte character.
    """
    first_block = block = binary.read(_SAMPLE_SIZE)
    while block and block.isascii():
        block = binary.read(_SAMPLE_SIZE)
    sample = bytearray(block or first_block)
    while not sample[-1:].isascii() and len(sample) < 2 * _SAMPLE_SIZE and (tail := binary.read(4)):
        sample += tail
    return bytes(sample)


def _detect_encoding(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    # charset_normalizer's scores assume prose, and misclassify short UTF-8 tables as cp1252.
    # Disable them, and use the first of _ENCODINGS in which the sample starts with a text line.
    matches = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=99, language_threshold=2)
    encodings = [match.encoding for match in matches if _LINE_PATTERN.match(str(match))]
    encodings = encodings or [
        match.encoding for match in matches if match.encoding not in _BOMLESS_ENCODINGS
    ]
    return codecs.lookup(min(encodings, key=_ENCODINGS.index, default="utf_8")).name
