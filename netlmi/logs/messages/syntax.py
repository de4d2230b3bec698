"""Parsers for the options `column`, `where`, `scale` and `geodetic`."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

from netlmi.errors import InputError


def normalise_name(name: str) -> str:
    """Return `name` in Unicode NFC form, without surrounding whitespace."""
    return unicodedata.normalize("NFC", name).strip()


def split_column_choice(choice: str, names: Sequence[str]) -> tuple[str, str] | None:
    """Split NAME=COLUMN, where either may contain `=`. Return None unless NAME is in `names`."""
    spellings = {normalise_name(name): name for name in names}
    for match in re.finditer("=", choice):
        name, column = normalise_name(choice[: match.start()]), choice[match.end() :].strip()
        if name in spellings and column:
            return spellings[name], column
    return None


def parse_conditions(where: Sequence[str], option: str) -> list[tuple[str, str]]:
    """Parse each COLUMN=VALUE in `where`. `option` is the option's name in error messages."""
    pairs = _split_pairs(where, option, "COLUMN=VALUE, such as id=3")
    return [(column, value.strip()) for column, value in pairs]


def parse_scales(scale: Sequence[str], option: str) -> dict[str, float]:
    """Parse each NAME=FACTOR in `scale`. The last entry for a name takes precedence."""
    factors = {}
    for name, text in _split_pairs(scale, option, "NAME=FACTOR, such as speed=1/3.6"):
        factors[name] = _parse_factor(text)
        if not math.isfinite(factors[name]) or not factors[name]:
            raise InputError(
                f"{option} {name}={text}: the factor must be a number other than 0, such as 0.001, "
                "1/3.6 or pi/180."
            )
    return factors


def parse_fixes(geodetic: Sequence[str], option: str) -> list[tuple[str, ...]]:
    """Parse each LAT,LON[,ALT] in `geodetic`. A list of names without commas is a single fix."""
    if len(geodetic) > 1 and not any("," in text for text in geodetic):
        geodetic = [",".join(geodetic)]
    fixes = [tuple(map(normalise_name, text.split(","))) for text in geodetic]
    for fix in fixes:
        if len(fix) not in (2, 3) or len(set(fix) - {""}) < len(fix):
            raise InputError(
                f"{option} {','.join(fix)}: name the columns of the latitude and the longitude, "
                "and optionally the altitude, such as lat,lon,alt."
            )
    return fixes


def _split_pairs(
    texts: Sequence[str], option: str, expected_syntax: str
) -> Iterator[tuple[str, str]]:
    for text in texts:
        name, separator, value = text.partition("=")
        if not (separator and name.strip()) or name.endswith(("!", "<", ">")):
            raise InputError(f"{option} {text}: write {expected_syntax}.")
        yield normalise_name(name), value.removeprefix("=")


def _parse_factor(text: str) -> float:
    """Evaluate `text` as numbers and `pi` joined by * and /. Return NaN if it is invalid."""
    terms = re.split(r"([*/])", re.sub(r"\bpi\b", repr(math.pi), normalise_name(text).lower()))
    try:
        factor = float(terms[0])
        for operator, term in zip(terms[1::2], terms[2::2], strict=True):
            factor = factor * float(term) if operator == "*" else factor / float(term)
    except (ValueError, ZeroDivisionError):
        return math.nan
    return factor
