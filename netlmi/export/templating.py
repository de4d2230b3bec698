"""Template rendering for all targets, with escaping of user-supplied names."""

import re
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from netlmi import __version__
from netlmi.export.c.literals import format_initializer, format_literal
from netlmi.export.c.names import escape_comment, to_identifiers
from netlmi.export.files import NOTICE
from netlmi.export.request import Request
from netlmi.runtime.faults import KINDS
from netlmi.runtime.setup import uses_kalman_filter
from netlmi.runtime.signals.counters import COUNTERS

# Control characters, line breaks, surrogates and non-characters. XML cannot hold most of them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def render_template(package: str, template: str, request: Request, /, **context: Any) -> bytes:
    """Render `template` from the `templates` directory of `package`, and encode it as UTF-8."""
    common = {
        "notice": NOTICE,
        "version": __version__,
        "bank": request.bank,
        "model": request.bank.model,
        "scheduling_names": request.scheduling_names,
        "signal_names": request.signal_names,
        "mode": request.mode,
        "accepts_sample_noise": uses_kalman_filter(request.bank, request.mode.online),
        "claims": request.claims,
        "p": request.prefix,
        "P": request.prefix.upper(),
        "fault_kinds": KINDS,
        "counters": COUNTERS,
    }
    return (
        get_template_environment(package).get_template(template).render(common | context).encode()
    )


def escape_unprintable(text: str) -> str:
    """Return `text` with each control character or non-character replaced by <U+XXXX>."""
    return _UNPRINTABLE.sub(lambda match: f"<U+{ord(match[0]):04X}>", text)


def _quote_matlab(text: str) -> str:
    """Return `text` as an ASCII MATLAB expression, which is independent of the file encoding."""
    if re.fullmatch("[ -~]+", text):
        return "'" + text.replace("'", "''") + "'"
    codes = " ".join(map(str, text.encode(errors="replace")))
    return f"native2unicode(uint8([{codes}]), 'UTF-8')"


def _quote_yaml(text: str) -> str:
    """Return `text` as a quoted ASCII YAML string."""
    return '"' + re.sub(r'[^ -~]|["\\]', lambda match: f"\\U{ord(match[0]):08X}", text) + '"'


@cache
def get_template_environment(package: str) -> Environment:
    """Return the Jinja environment of `package`, with filters that format numbers and names."""
    environment = Environment(
        loader=PackageLoader(package),
        autoescape=lambda template: template is not None and template.endswith(".xml.j2"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        comment=escape_comment,
        identifiers=to_identifiers,
        initializer=format_initializer,
        literal=lambda value: format_literal(float(value)),
        escape_unprintable=escape_unprintable,
        quote_matlab=_quote_matlab,
        quote_yaml=_quote_yaml,
        python=ascii,
    )
    return environment
