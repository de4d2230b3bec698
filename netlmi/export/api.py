"""Verify a bank and write its estimator for a target."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.data import Bank
from netlmi.bank.guarantee import describe_guarantee, describe_std_guarantee
from netlmi.certificate import recertify, verify
from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_command, format_option
from netlmi.errors import InputError, VerificationError
from netlmi.export.c.literals import round_to_precision
from netlmi.export.c.names import choose_prefix, escape_comment
from netlmi.export.c.render import render_estimator
from netlmi.export.c.tables import GAIN_TABLES, build_definitions
from netlmi.export.files import write_files
from netlmi.export.mode import Mode
from netlmi.export.precision import (
    check_gain_conditioning,
    check_underflow,
    compute_signal_limits,
    describe_limits,
)
from netlmi.export.request import Request
from netlmi.export.result import Export
from netlmi.export.targets import Target, get_target
from netlmi.runtime.arguments import parse_gate_width, parse_initial_error
from netlmi.runtime.setup import uses_kalman_filter
from netlmi.runtime.signals.gate import describe_gate_assumption
from netlmi.spec import parse_spec


def export_c(
    bank: Bank,
    directory: str | PathLike[str],
    *,
    prefix: str | None = None,
    float32: bool = False,
    online: bool = False,
    gate: float | None = None,
    error_bound: bool = False,
) -> Export:
    """Verify a bank, and write its estimator as C99 with a self-test.

    Parameters
    ----------
    bank : Bank
        The gain bank.
    directory : str or path
        The output directory for PREFIX.h, PREFIX.c, PREFIX_selftest.c and a Makefile.
    prefix : str, optional
        The prefix of every file name and symbol. By default it is derived from the bank's name.
    float32 : bool, optional
        Use single precision. The certificate is checked again on the rounded gains and model.
    online, gate : optional
        As for `netlmi.runtime.Predictor`.
    error_bound : bool, optional
        Add PREFIX_set_initial_error and PREFIX_error_bound, as the spec's `initial_error` does.

    Returns
    -------
    Export
        The files, and the bounds that hold for them.

    Raises
    ------
    VerificationError
        If the bank does not verify, or single precision could break its bound.
    InputError
        If an output path holds a file that netlmi did not generate. No file is written after
        either error.

    Examples
    --------
    >>> import netlmi
    >>> export = netlmi.export_c(netlmi.Bank.load("gainbanks/example1.h5"), "estimator")
    >>> [path.name for path in export.files]
    ['example1.h', 'example1.c', 'example1_selftest.c', 'Makefile']
    """
    return export_bank(
        bank,
        directory,
        prefix=prefix,
        float32=float32,
        online=online,
        gate=gate,
        error_bound=error_bound,
    )


def export_bank(
    bank: Bank,
    directory: str | PathLike[str],
    *,
    target: str = "c",
    prefix: str | None = None,
    float32: bool = False,
    online: bool = False,
    gate: float | None = None,
    error_bound: bool = False,
    initial_error: ArrayLike | None = None,
    columns: Sequence[str] = (),
) -> Export:
    """Verify a bank, and write its estimator for a target. This is `netlmi export`.

    Parameters
    ----------
    bank : Bank
        The gain bank.
    directory : str or path
        The output directory.
    target : {"c", "fmu", "matlab", "ros2"}, optional
        What to write: C99, co-simulation FMUs, a MATLAB class with a Simulink function, or a ROS 2
        package.
    prefix, float32, online, gate, error_bound : optional
        As for `export_c`. The other targets always have the error bound.
    initial_error : array_like, optional
        Not for "c": the magnitude of the initial estimate's error, as for
        `netlmi.runtime.Predictor`. It enables the error bound, and can be overridden at run time.
        The default is the spec's `plant.initial_error`.
    columns : list of str, optional
        For "ros2": the source of each sensor, known input and scheduling variable, as
        NAME=TOPIC:FIELD.

    Returns
    -------
    Export
        The files, and the bounds that hold for them.

    Raises
    ------
    VerificationError
        If the bank does not verify, or single precision could break its bound.
    InputError
        If `target` does not support an argument, a required tool is missing, or an output path
        holds a file that netlmi did not generate. No file is written after either error.

    Examples
    --------
    >>> import netlmi
    >>> from netlmi.export import export_bank
    >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
    >>> export_bank(bank, "estimator", target="c").files[0].name
    'example1.h'
    """
    if not isinstance(bank, Bank):
        raise InputError(
            f"bank must be a Bank, not a {type(bank).__name__}. Use Bank.load to read a file."
        )
    export_target = get_target(target)
    prefix = choose_prefix(bank.name, prefix)
    spec_initial_error = parse_spec(bank.spec).plant.initial_error
    if initial_error is None and export_target.starts_estimator:
        initial_error = spec_initial_error
    error_magnitudes = (
        None if initial_error is None else parse_initial_error(bank.model, initial_error)
    )
    columns = (columns,) if isinstance(columns, str) else tuple(columns)
    _check_target_options(export_target, error_magnitudes, columns)
    verify(bank)
    mode = Mode(
        real=np.float32 if float32 else np.float64,
        online=online,
        gate=parse_gate_width(gate),
        error_bound=error_bound or export_target.starts_estimator or spec_initial_error is not None,
    )
    if float32:
        bank, limits = _check_single_precision(bank, mode)
        mode = replace(mode, limits=limits)
    claims = _describe_guarantees(bank, mode)
    definitions = build_definitions(bank, mode)
    request = Request(
        bank=bank,
        prefix=prefix,
        mode=mode,
        initial_error=error_magnitudes,
        columns=columns,
        claims=tuple(claims),
        c_files=render_estimator(bank, prefix, mode, definitions, claims),
    )
    return Export(
        files=write_files(Path(directory), export_target.render(request)),
        prefix=prefix,
        rms=bank.rms,
        table_bytes=definitions.count_bytes(),
        gain_bytes=definitions.count_bytes(GAIN_TABLES),
        std=bank.std,
        limits=mode.limits,
        _request=request,
        _target=export_target,
        _directory=Path(directory),
    )


def _check_target_options(
    target: Target, initial_error: Floats | None, columns: tuple[str, ...]
) -> None:
    if initial_error is not None and not target.starts_estimator:
        raise InputError(
            f"target {target.name} does not support {format_option('initial_error')}. Export "
            f"with {format_option('error_bound', True)}, and call PREFIX_set_initial_error."
        )
    if columns and not target.reads_topics:
        raise InputError(f"target {target.name} reads no topics, so it does not support columns.")


def _describe_guarantees(bank: Bank, mode: Mode) -> list[str]:
    """Return the header's paragraphs on the bounds of `bank` in `mode`, and their assumptions."""
    if mode.online and bank.variance is None:
        claims = ["This estimator has no bound: the online filter requires criterion 'variance'."]
    else:
        claims = (
            [describe_std_guarantee(bank)]
            if mode.online
            else describe_guarantee(bank).split("\n\n")
        )
        if bank.guaranteed or bank.variance:
            has_stored_gains = not mode.online and bank.design.stores_gains
            scope = ", and is proved for the gains in these files" if has_stored_gains else ""
            claims.append(
                f"The bound assumes the designed traffic{scope}. The predictor's faults report "
                "detected violations of the assumptions. The proof excludes arithmetic rounding."
            )
    if mode.gate:
        claims.append(describe_gate_assumption(mode.gate))
    if limits := mode.limits:
        claims.append(
            describe_limits({escape_comment(name): limit for name, limit in limits.items()})
        )
    return claims


def _check_single_precision(bank: Bank, mode: Mode) -> tuple[Bank, dict[str, float] | None]:
    """Return `bank` as rounded for the C, and the signal limits within which its bound holds."""
    check_underflow(bank)
    is_kalman = uses_kalman_filter(bank, mode.online)
    if not is_kalman and bank.design.stores_gains:
        bank = _round_bank(bank)
    elif not is_kalman:
        check_gain_conditioning(bank)
    has_bound = bank.variance is not None if is_kalman else bank.guaranteed
    return bank, compute_signal_limits(bank, _format_precision_hint(bank)) if has_bound else None


def _round_bank(bank: Bank) -> Bank:
    """Round the gains of `bank` to float32, and prove its bounds for the rounded model too."""
    model = bank.model
    gains = bank.gains
    values, A, rows, Cy = (
        round_to_precision(matrix, np.float32).astype(np.float64)
        for matrix in (gains.values, model.A, model.rows, model.Cy)
    )
    try:
        bank = bank.replace_parts(gains=replace(gains, values=values))
        return recertify(bank, also=replace(model, A=A, rows=rows, Cy=Cy))
    except VerificationError as error:
        raise VerificationError(
            f"no bound could be proved for the gains and the model rounded to float32: {error}. "
            + _format_precision_hint(bank)
        ) from None


def _format_precision_hint(bank: Bank) -> str:
    if not bank.design.stores_gains:
        return "Export in double precision, or design with a longer period."
    if bank.model.traits.runs_backwards and bank.schedule.longest.any():
        command = format_command("design", structure="delay-line")
        return f"Export in double precision, or redesign with {command}."
    return "Export in double precision, or design with a longer period or a settling_time."
