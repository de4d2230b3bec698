"""Joins the C sources and the generated headers into one header and one source file."""

import re
import zlib
from importlib.resources import files

_INCLUDE = re.compile(r'^#include "(\w+\.h)"\n', re.MULTILINE)
_IDENTIFIER = re.compile(r"\b[A-Za-z_]\w*", re.ASCII)


def read_sources() -> dict[str, str]:
    """Return the text of each source file, by its name."""
    directory = files("netlmi.export.c") / "src"
    return {path.name: path.read_text(encoding="utf-8") for path in directory.iterdir()}


def amalgamate_sources(sources: dict[str, str], prefix: str) -> tuple[str, str]:
    """Return the header and the source, whose public names begin with `prefix`.

    The source compiles only with this very header.
    """
    included: set[str] = set()

    def expand_file(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        text = sources[name].replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand_file(match[1]), text) + "\n"

    header, source = (
        re.sub(r"\n{3,}", "\n\n", expand_file(name)).rstrip() + "\n"
        for name in ("predictor.h", "predictor.c")
    )
    checksum = f"0x{zlib.crc32((header + source).encode()):08x}"
    header = header.replace("NETLMI_CONFIG_CHECKSUM 0", f"NETLMI_CONFIG_CHECKSUM {checksum}")
    header, source = _apply_prefix(header, source, prefix)
    return header, (
        f'#include "{prefix}.h"\n\n'
        f"#if {prefix.upper()}_CONFIG_CHECKSUM != {checksum}\n"
        f'#error "{prefix}.h and {prefix}.c come from different exports. Export both again."\n'
        f"#endif\n\n{source}"
    )


def _apply_prefix(header: str, source: str, prefix: str) -> tuple[str, str]:
    """Rename the public names, and any private name of the source that would equal one of them."""
    prefixes = {"netlmi_": f"{prefix}_", "NETLMI_": f"{prefix.upper()}_"}
    header_names = set(_IDENTIFIER.findall(header))
    renamed = {
        name: new + name.removeprefix(old)
        for name in header_names | set(_IDENTIFIER.findall(source))
        for old, new in prefixes.items()
        if name.startswith(old)
    }
    renamed |= {name: f"{name}_" for name in set(renamed.values()) - header_names - set(renamed)}

    def rename_identifiers(text: str) -> str:
        return _IDENTIFIER.sub(lambda match: renamed.get(match[0], match[0]), text)

    return rename_identifiers(header), rename_identifiers(source)
