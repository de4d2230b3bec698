"""Rendering of the MATLAB class, the MEX source, the Simulink function and the build script."""

from textwrap import wrap

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.export.c.names import escape_comment
from netlmi.export.files import Files
from netlmi.export.request import Request
from netlmi.export.stamped.render import get_initial_estimate, render_stamped_sources
from netlmi.export.templating import render_template

_FILE_SUFFIXES = ("estimator.m", "block.m", "build.m", "mex.c", "simulink.h", "simulink.c")
_FAILED_CALL_FAULT = 1 << 31
_MAX_IDENTIFIER_LENGTH = 63  # in MATLAB
_MATLAB_HEADERS = ("mex", "matrix", "mexproto", "mxarray", "mxtypes", "tmwtypes", "rtwtypes")


def render_matlab(request: Request) -> Files:
    """Return the MATLAB files for `request`, and the C sources that they wrap."""
    prefix = request.prefix
    if prefix in _MATLAB_HEADERS or len(f"{prefix}_estimator") > _MAX_IDENTIFIER_LENGTH:
        raise InputError(
            f"the prefix {prefix} is too long for MATLAB, or shadows a MATLAB header. "
            f"Choose another with {format_option('prefix')}."
        )
    model = request.bank.model
    context = {
        "initial_error": [] if request.initial_error is None else request.initial_error.tolist(),
        "failed_call_fault": _FAILED_CALL_FAULT,
        "is_bias": (model.bias_rms > 0).tolist(),
        "initial_estimate": get_initial_estimate(request.bank).tolist(),
        "claim_lines": [
            line for claim in request.claims for line in ["", *wrap(_escape_non_ascii(claim), 92)]
        ],
    }
    files = {
        f"{prefix}_{suffix}": render_template(__package__, f"{suffix}.j2", request, **context)
        for suffix in _FILE_SUFFIXES
    }
    return files | render_stamped_sources(request)


def _escape_non_ascii(text: str) -> str:
    return "".join(
        character if " " <= character <= "~" else escape_comment(character) for character in text
    )
