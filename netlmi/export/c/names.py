"""Conversion of arbitrary names to C identifiers and comments."""

import re
import unicodedata
from collections.abc import Sequence

from netlmi.errors import InputError

_MAX_IDENTIFIER_LENGTH = 48
# A header with one of these names would hide the system's own from any build that uses -I.
_SYSTEM_HEADERS = re.compile(
    "alloca|assert|complex|ctype|endian|errno|features|fenv|float|inttypes|iso646|limits|locale|"
    "malloc|math|memory|pthread|sched|setjmp|signal|std(align|arg|atomic|bool|def|int|io|lib)|"
    "strings?|tgmath|threads|time|uchar|unistd|wchar|wctype"
)


def choose_prefix(name: str, requested_prefix: str | None) -> str:
    """Validate and return `requested_prefix`, or derive the prefix of all symbols from `name`."""
    if requested_prefix is None:
        prefix = _to_identifier(name).lower() or "estimator"
        prefix = f"estimator_{prefix}" if prefix[0].isdigit() else prefix
        # X_OK, Z_OK, S_OK and E_OK all belong to common headers.
        return f"{prefix}_estimator" if _is_reserved(prefix) or len(prefix) == 1 else prefix
    if not re.fullmatch(f"[a-z][a-z0-9_]{{0,{_MAX_IDENTIFIER_LENGTH - 1}}}", requested_prefix):
        raise InputError(
            f"prefix: {requested_prefix!r} must start with a lower-case letter, and hold at most "
            f"{_MAX_IDENTIFIER_LENGTH} lower-case letters, digits and underscores."
        )
    if _is_reserved(requested_prefix):
        raise InputError(
            f"prefix: {requested_prefix!r} would clash with a system header or a self-test."
        )
    return requested_prefix


def to_identifiers(names: Sequence[str]) -> list[str]:
    """Return a distinct upper-case identifier for each name. Duplicates get _2, _3 and so on."""
    candidates = [_to_identifier(name).upper() or str(k) for k, name in enumerate(names)]
    unique_names: list[str] = []
    for base in candidates:
        candidate, count = base, 1
        while candidate in unique_names or (count > 1 and candidate in candidates):
            count += 1
            candidate = f"{base}_{count}"
        unique_names.append(candidate)
    return unique_names


def escape_comment(text: str) -> str:
    """Return `text` as ASCII that cannot end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;'()\[\]+=^%-]", lambda c: f"<U+{ord(c[0]):04X}>", text[:200])


def _is_reserved(prefix: str) -> bool:
    return bool(_SYSTEM_HEADERS.fullmatch(prefix)) or prefix.endswith("_selftest")


def _to_identifier(name: str) -> str:
    ascii_name = "".join(map(_transliterate, unicodedata.normalize("NFKD", name)))
    return re.sub("[^A-Za-z0-9]+", "_", ascii_name).strip("_")[:_MAX_IDENTIFIER_LENGTH].rstrip("_")


def _transliterate(character: str) -> str:
    """Convert é to e, θ to THETA, and any other non-ASCII letter to its code point."""
    if unicodedata.combining(character):
        return ""
    if character.isascii() or not character.isalnum():
        return character
    if character.casefold().isascii():
        return character.casefold()
    title = unicodedata.name(character, "")
    return f"_{title.split()[-1]}_" if title.startswith("GREEK") else f"_U{ord(character):04X}_"
