"""Rendering of the C estimator's timestamp wrapper."""

import hashlib

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Bools, Floats
from netlmi.export.files import Files
from netlmi.export.request import Request
from netlmi.export.templating import render_template
from netlmi.spec import parse_spec


def render_stamped_sources(request: Request) -> Files:
    """Return PREFIX.h, PREFIX.c, PREFIX_stamped.h and PREFIX_stamped.c."""
    bank = request.bank
    model = bank.model
    frame = bank.frame or Frame.neutral(model)
    files = _encode_estimator_sources(request)
    for suffix in ("h", "c"):
        files[f"{request.prefix}_stamped.{suffix}"] = render_template(
            __package__,
            f"stamped.{suffix}.j2",
            request,
            fingerprint=compute_estimator_fingerprint(request),
            clock_offsets=[sensor.clock_offset or 0.0 for sensor in parse_spec(bank.spec).sensors],
            initial_estimate=get_initial_estimate(bank).tolist(),
            Cy=model.Cy[:, : len(model.states)].tolist(),
            has_varying_row=_find_varying_outputs(bank).tolist(),
            output_offset=frame.output_offset.tolist(),
            is_bias=(model.bias_rms > 0).tolist(),
            needs_initial_error=_needs_initial_error(request),
        )
    return files


def get_initial_estimate(bank: Bank) -> Floats:
    """Return the default initial estimate of the named states of `bank`."""
    return (bank.frame or Frame.neutral(bank.model)).initial


def compute_fingerprint(files: Files) -> str:
    """Return the SHA-256 digest of the contents of `files`, in hexadecimal."""
    return hashlib.sha256(b"".join(files.values())).hexdigest()


def compute_estimator_fingerprint(request: Request) -> str:
    """Return the 64-bit fingerprint of PREFIX.h and PREFIX.c, in hexadecimal."""
    return compute_fingerprint(_encode_estimator_sources(request))[:16]


def _encode_estimator_sources(request: Request) -> Files:
    return {name: text.encode() for name, text in request.c_files.items()}


def _find_varying_outputs(bank: Bank) -> Bools:
    """Return whether each output's row depends on the scheduling variables."""
    rows = bank.scheduling.Cy if bank.scheduling else bank.model.Cy[None]
    return np.asarray(np.ptp(rows, axis=0).any(axis=1))


def _needs_initial_error(request: Request) -> bool:
    mode = request.mode
    return mode.gate is not None and not mode.online and request.bank.std is None
