"""`netlmi.design`: from a spec to a verified bank."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any
from warnings import warn

from netlmi.bank.data import Bank
from netlmi.errors import DesignWarning, InputError
from netlmi.spec import Spec, with_design
from netlmi.synthesis.settings import ignore_message
from netlmi.synthesis.structures import design_bank


def design(
    spec: Spec,
    *,
    criterion: str | None = None,
    gains: str | None = None,
    group_by: str | Sequence[str] | None = None,
    lyapunov: str | None = None,
    structure: str | None = None,
    max_rms: float | str | None = None,
    settling_time: float | str | None = None,
    outage_probability: float | str | None = None,
    tolerance: float | None = None,
    solver: str | None = None,
    time_limit: float | str | None = None,
    progress: Callable[[str], None] | None = None,
    **unknown: Any,
) -> Bank:
    """Design an estimator, and return its bank once its certificate is verified.

    It solves the polyquadratic H∞ or variance LMIs of every scenario that the spec's network
    allows. Each option overrides that key of the spec's `design` section, and None leaves the key
    as the spec has it. The defaults named below are those of a spec.

    Parameters
    ----------
    spec : Spec
        From `netlmi.load_spec` or `netlmi.build_spec`.
    criterion : {"guaranteed", "variance", "published"}, optional
        What to minimise. "guaranteed", the default, is `rms`: the H∞ bound on the long-run RMS
        error for any signals. "variance" is `std`: the bound on the error's standard deviation in
        every period for white signals. "published" is the paper's index, which is no bound.
    gains : {"scheduled", "constant", "linear", "quadratic"}, optional
        A gain for each scenario, the default, or a polynomial in the gap and the delays.
    group_by : str or sequence of str, optional
        Any of "gap", "pattern" and "delays". Each group of scenarios has its own coefficients,
        and its own Lyapunov matrices if the design is polyquadratic.
    lyapunov : {"auto", "common", "polyquadratic"}, optional
        One Lyapunov matrix, which is quicker, or several, which can give a lower bound.
    structure : {"auto", "backcast", "delay-line", "horizon"}, optional
        Whether a late sample is compared with the estimate run backwards, or with a past reading
        that is kept in the state, or is applied at its own stamp. The last suits many rates.
    max_rms : float or str, optional
        With the criterion "variance": the largest `rms` that the bank may have. A percentage, such
        as "120%", is relative to the lowest possible `rms`.
    settling_time : float or str, optional
        An initial error must fall a hundredfold in this time: periods, or such as "3s".
    outage_probability : float or str, optional
        The allowed probability that some sensor with a `loss_probability` is beyond its
        `max_lost`, which is derived from it; by default 1e-4.
    tolerance : float, optional
        The maximum relative gap between the bound and `Bank.lower_bound`; by default 0.005.
    solver : str, optional
        "auto", "structured", "clarabel", "scs", or another of cvxpy's solvers for SDPs.
    time_limit : float or str, optional
        Seconds after which the search stops improving, and the best verified design is returned.
    progress : callable, optional
        Called periodically with a status line.
    **unknown
        Any other keyword is an InputError that suggests the nearest option.

    Returns
    -------
    Bank
        The gains, the model and the certificate. `Bank.save` writes it.

    Raises
    ------
    NoDesignError
        If no such estimator exists. The message gives the reason and hints.
    InputError
        If an option is wrong, or the design is too large for this machine.
    SolverError
        If the solver gave no usable answer. A design may still exist.

    Warns
    -----
    DesignWarning
        For each warning that ``netlmi design`` prints, such as a sensor with a negligible gain,
        or a reading that has too short a wrap period for its innovations.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.load_spec("configs/tracker.yaml")
    >>> bank = netlmi.design(spec, criterion="variance")
    >>> round(bank.std, 1)
    4.9
    >>> bank.lower_bound <= bank.std <= 1.005 * bank.lower_bound
    True
    """
    if not isinstance(spec, Spec):
        raise InputError("design() takes a Spec: call netlmi.load_spec or netlmi.build_spec first.")
    options = {
        "criterion": criterion,
        "gains": gains,
        "group_by": group_by,
        "lyapunov": lyapunov,
        "structure": structure,
        "max_rms": max_rms,
        "settling_time": settling_time,
        "outage_probability": outage_probability,
        "tolerance": tolerance,
        "solver": solver,
        "time_limit": time_limit,
    }
    overrides = {key: value for key, value in options.items() if value is not None}
    spec = with_design(spec, **overrides, **unknown)
    messages = list(spec.warnings)
    try:
        return design_bank(spec, progress or ignore_message, messages.append).bank
    finally:  # a warning can explain a failure
        issue_warnings(messages)


def issue_warnings(messages: Iterable[str]) -> None:
    """Issue each of `messages` as a DesignWarning, attributed to the public function's caller."""
    for message in messages:
        warn(message, DesignWarning, stacklevel=3)
