"""`netlmi.replay`, the Python equivalent of the command `run`."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

from numpy.typing import ArrayLike

from netlmi.core.atomic import reject_input_overwrite
from netlmi.core.option_names import format_option
from netlmi.core.plotting import check_plot_path
from netlmi.errors import InputError
from netlmi.logs.options import LogSource, document_log_options
from netlmi.logs.options_file import read_options
from netlmi.replay.bound import parse_limits
from netlmi.replay.estimator import (
    PREDICTOR,
    BankOrSpec,
    set_up_filter,
    set_up_predictor,
    set_up_smoother,
)
from netlmi.replay.pipeline import OutputOptions, replay_log
from netlmi.replay.result import ReplayResult
from netlmi.replay.start import parse_initial_inputs


@document_log_options
def replay(
    bank: BankOrSpec,
    logs: LogSource | Sequence[LogSource],
    *,
    estimator: str = PREDICTOR,
    smooth: bool = False,
    online: bool = False,
    gate: float | None = None,
    initial_error: str | ArrayLike | None = None,
    initial_inputs: str | ArrayLike | None = None,
    limit: str | ArrayLike | None = None,
    health: bool = False,
    states: bool = False,
    output: str | PathLike[str] | TextIO | None = None,
    innovations: str | PathLike[str] | None = None,
    plot: str | PathLike[str] | None = None,
    keep_estimates: bool = True,
    **log_options: Any,
) -> ReplayResult:
    """Replay a recorded log through an estimator, and score it.

    This is `netlmi run`, and each keyword is the flag of that name. Files appear only when the
    whole run has succeeded.

    Parameters
    ----------
    bank : Bank, Spec or path
        The gain bank. A stochastic filter and the smoother take a spec too.
    logs : path, pandas.DataFrame, or a list of them
        The recording: text tables, ROS bags or DataFrames, which are merged by arrival. A long
        table has the columns arrival, stamp, sensor and value. A wide one has a time, and a column
        for each sensor, known input and scheduling variable. A DataFrame's index counts as a
        column if it is named, and as `time` if it holds dates or durations.
    estimator : str, default "predictor"
        The bank's predictor, or the name of a stochastic filter, such as "kalman".
    smooth : bool, default False
        Run the fixed-interval Kalman smoother of the bank's spec, so that each estimate and its
        `std` use the whole log. It holds the log in memory, and has no certificate or status.
    online : bool, default False
        Compute the gains in each period with the Kalman filter.
    gate : float, optional
        Reject samples whose innovation exceeds this number of standard deviations.
    initial_error : array_like, optional
        The size of the initial error: one number, or one for each state. It adds the
        column NAME_bound for each output, which bounds its error in each period, on any traffic.
        By default it is the spec's `plant.initial_error`.
    initial_inputs : array_like, optional
        The value of each known input before t = 0, which is held until its first row in the log.
    limit : array_like, optional
        Count how often the error bound lay within this limit: one number, or one for each output.
        It needs `initial_error`, here or in the spec.
    health : bool, default False
        Add the column `healthy`. The result lists the faults in any case.
    states : bool, default False
        Return the states instead of the outputs.
    output : path or text file, optional
        The destination of the estimates, as CSV.
    innovations : path, optional
        The destination of each sample's innovation, as CSV.
    plot : path, optional
        The destination of the plot, as .png, .svg or .pdf. It needs the extra `plot`.
    keep_estimates : bool, default True
        Store the estimates for `to_frame` and `plot`. If false, memory use is constant.
    **log_options
        The fields of `netlmi.logs.options.LogOptions`, which say how to read the log.

    Returns
    -------
    ReplayResult
        The `estimates`, the `faults`, the counters, the error and its bound, and the consistency
        test.

    Raises
    ------
    InputError
        If the log or an argument is malformed. The message names the line and the cause.

    Warns
    -----
    LogWarning
        If the times look like another unit, a sensor has no sample, and in similar cases.
    TrafficWarning
        If the traffic is far from what the bank was designed for.

    Examples
    --------
    >>> import netlmi
    >>> result = netlmi.replay("gainbanks/example1.h5", "configs/example1-log.csv")
    >>> result.certified
    True
    >>> list(result.estimates)
    ['period', ..., 'certified']
    >>> len(result.estimates["period"]) == result.periods
    True

    With the size of the initial error, each period has a bound:

    >>> log = "configs/example1-log.csv"
    >>> result = netlmi.replay("gainbanks/example1.h5", log, initial_error=1, limit=1e3)
    >>> list(result.estimates)
    ['period', 'y1', 'y1_std', 'y1_bound', 'certified']
    >>> result.error_bound["y1"].below_limit.periods == result.periods
    True
    """
    options = read_options(logs, **log_options)
    predictor_options = {
        "online": online,
        "gate": gate is not None,
        "innovations": innovations is not None,
        "initial_error": initial_error is not None,
        "health": health,
    }
    estimator_option = (
        format_option("smooth", True) if smooth else format_option("estimator", estimator)
    )
    for name, is_set in predictor_options.items():
        if is_set and (smooth or estimator != PREDICTOR):
            raise InputError(f"{format_option(name)} needs the predictor, not {estimator_option}.")
    if smooth and estimator not in (PREDICTOR, "kalman"):
        raise InputError(
            f"{estimator_option} cannot be combined with {format_option('estimator', estimator)}."
        )
    bank_files = [Path(bank)] if isinstance(bank, str | PathLike) else []
    output_paths = [Path(f) for f in (output, innovations, plot) if isinstance(f, str | PathLike)]
    _check_output_paths(output_paths, inputs=[*bank_files, *options.files])

    if plot is not None:
        check_plot_path(plot)
    if smooth:
        setup = set_up_smoother(bank)
    elif estimator == PREDICTOR:
        setup = set_up_predictor(bank, online=online, gate=gate, initial_error=initial_error)
    else:
        setup = set_up_filter(bank, estimator)
    if limit is not None and not setup.has_error_bound:
        raise InputError(
            f"{format_option('limit')} is compared with the error bound, which needs "
            f"{format_option('initial_error')}, or plant.initial_error in the predictor's spec."
        )
    inputs = None if initial_inputs is None else parse_initial_inputs(initial_inputs, setup.plant)
    products = OutputOptions(
        estimates=Path(output) if isinstance(output, str | PathLike) else output,
        keeps_estimates=keep_estimates,
        states=states,
        health=health,
        limits=None if limit is None else parse_limits(limit, setup.plant.outputs),
        innovations=None if innovations is None else Path(innovations),
        plot=None if plot is None else Path(plot),
    )
    return replay_log(setup, options, inputs, products)


def _check_output_paths(paths: list[Path], inputs: list[Path]) -> None:
    for path in paths:
        reject_input_overwrite(path, *inputs)
    if len({path.resolve() for path in paths}) < len(paths):
        options = ", ".join(map(format_option, ("output", "innovations", "plot")))
        raise InputError(f"{options} must name different files.")
