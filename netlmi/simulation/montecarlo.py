"""`simulate`: a seeded Monte Carlo run of a bank and of the baseline filters."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
from threadpoolctl import threadpool_limits

from netlmi.bank.data import Bank
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_integer
from netlmi.simulation.conditions import require_bank, resolve_conditions
from netlmi.simulation.error_bound import MAX_ERROR_BOUND_PERIODS, simulate_error_bound
from netlmi.simulation.loop import BASELINES, RunSettings, needs_predictor, run_simulation
from netlmi.simulation.metrics import PlantRun
from netlmi.simulation.results import Simulation
from netlmi.simulation.true_plant.model import (
    compute_corner_periods,
    list_corners,
    parse_parameters,
)

DEFAULT_PERIODS = 100_000
DEFAULT_STANDARD_ERROR = 0.02
# A Predictor cannot apply its gains to a second signal, so biased signals then need another run.
# Constant signals need far less averaging than white ones, so that run is shorter.
_BIASED_RUN_DIVISOR = 5
_MIN_BIASED_PERIODS = 2000


def simulate(
    bank: Bank,
    *,
    periods: int | None = None,
    max_standard_error: float | None = None,
    seed: int = 0,
    traffic: str | None = None,
    loss: float | None = None,
    burst: float | None = None,
    send_every: int | None = None,
    signals: str | None = None,
    cycle: float | None = None,
    scheduling: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    corners: bool = False,
    baselines: Iterable[str] = BASELINES,
    error_bound: bool = False,
    progress: Callable[[str], None] | None = None,
) -> Simulation:
    """Simulate a bank's estimator and two Kalman filters, from zero initial error.

    The traffic and the signals depend only on the plant, the network and `seed`, so they are the
    same for all banks of one spec.

    Parameters
    ----------
    bank : Bank
        The estimator, with its plant and its designed traffic.
    periods : int, optional
        The length of the run. By default it is 100,000, and a run that must step a `Predictor` has
        a `max_standard_error` of 0.02, unless its traffic is "links".
    max_standard_error : float, optional
        Shorten the run, to as little as a tenth of `periods`, if a pilot run predicts that the
        relative standard error of each output RMS is then at most this.
    seed : int, default 0
        The same seed gives the same result.
    traffic : {"uniform", "loss", "bursty", "links"}, optional
        Uniform over the designed traffic, or packets with random delays that are lost
        independently, in bursts, or as each sensor's `loss_probability` states. `loss`, `burst` and
        `send_every` imply their kind. Otherwise the default is "links" if a sensor has a
        `loss_probability`, and "uniform" if none has.
    loss : float, optional
        The fraction of the packets that is lost; 0.2 by default.
    burst : float, optional
        The mean number of packets lost in a row; 5 by default, or the least that `loss` allows.
    send_every : int, optional
        The periods between two transmissions of a packet. By default it is sent at its `rate`, or
        else at the smallest gap; for a horizon bank, four times within its `max_silence`.
    signals : {"white", "biased", "sinusoidal"}, optional
        The noises and disturbances, all at the spec's RMS values. `cycle` implies sinusoids.
        By default `errors` is for white signals, and `biased_errors` for biased signals on the
        same traffic. The latter is omitted with `parameters` or `corners`.
    cycle : float, optional
        The sinusoids' length in periods; 50 by default.
    scheduling : dict of str to float, optional
        Hold these scheduling variables at values within their `range`. The others vary within
        their `design_range`: smoothly, by jumps, and between its corners.
    parameters : dict of str to float, optional
        Simulate a true plant whose parameters have these values. Each must have a tolerance, but
        may lie outside it. The known inputs excite the plant up to its envelope.
    corners : bool, default False
        Simulate up to 64 corners of the other tolerances, and return the run at the worst corner.
    baselines : iterable of {"kalman", "ignores_delays"}
        The filters to compare with: the optimal Kalman filter, and one that ignores delays. Both
        by default. The second is omitted with `parameters`, `corners` or a deadband sensor.
    error_bound : bool, default False
        Also record the runtime's `error_bound` and `healthy`, for up to 10,000 periods. It has no
        effect with `parameters` or `corners`.
    progress : callable, optional
        Called periodically with a status message.

    Returns
    -------
    Simulation
        Each estimator's RMS errors, and how often the traffic left the design.

    Raises
    ------
    InputError
        If a setting is out of range, or does not apply to this traffic or these signals.

    Examples
    --------
    >>> import netlmi
    >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
    >>> run = netlmi.simulate(bank, periods=2000, baselines=["kalman"])
    >>> run.errors["kalman"].output_rms < run.errors["bank"].output_rms
    True
    >>> run.left_designed_set
    0
    >>> run.to_frame().index.unique("signals").tolist()
    ['white', 'biased']
    """
    require_bank(bank)
    if max_standard_error is not None and not (
        isinstance(max_standard_error, Real) and 0 < max_standard_error < 1
    ):
        raise InputError(f"max_standard_error must be between 0 and 1, not {max_standard_error!r}.")
    seed = validate_integer("seed", seed, minimum=0)
    conditions = resolve_conditions(
        bank,
        traffic=traffic,
        loss=loss,
        burst=burst,
        send_every=send_every,
        signals=signals,
        cycle=cycle,
        scheduling=scheduling,
    )
    settings = RunSettings(
        conditions=conditions,
        periods=DEFAULT_PERIODS
        if periods is None
        else validate_integer("periods", periods, minimum=1),
        max_standard_error=max_standard_error,
        seed=seed,
        baselines=_parse_baselines(baselines),
        progress=progress or (lambda _: None),
    )
    # The outages of a link are too rare for a pilot run.
    if periods is None and conditions.traffic != "links" and needs_predictor(bank, settings):
        target = max_standard_error or DEFAULT_STANDARD_ERROR
        settings = replace(settings, max_standard_error=target)
    fixed_parameters = {} if parameters is None else parse_parameters(bank, parameters)
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):  # an overflow means divergence
        if corners:
            return _run_corners(bank, settings, fixed_parameters)
        if fixed_parameters:
            return run_simulation(bank, settings, fixed_parameters)
        if signals is None and cycle is None:
            run = _run_white_and_biased(bank, settings)
        else:
            run = run_simulation(bank, settings, {})
        if error_bound:
            bound_periods = min(run.periods, MAX_ERROR_BOUND_PERIODS)
            bound_run = simulate_error_bound(bank, conditions, bound_periods, seed)
            run = replace(run, error_bound=bound_run)
    return run


def _run_white_and_biased(bank: Bank, settings: RunSettings) -> Simulation:
    """Simulate both kinds of signal on the same traffic, sharing the gains where possible."""
    if not needs_predictor(bank, settings):
        return run_simulation(bank, settings, {}, add_biased=True)
    run = run_simulation(bank, settings, {})
    periods = max(settings.periods // _BIASED_RUN_DIVISOR, min(run.periods, _MIN_BIASED_PERIODS))
    conditions = replace(run.conditions, signals="biased")
    biased_run = run_simulation(bank, replace(settings, conditions=conditions, periods=periods), {})
    return replace(run, biased_errors=biased_run.errors, biased_periods=biased_run.periods)


def _run_corners(
    bank: Bank, settings: RunSettings, fixed_parameters: dict[str, float]
) -> Simulation:
    """Run a short simulation at each corner, and then the full simulation at the worst corner."""
    settings = replace(settings, max_standard_error=None)  # the corners' lengths are fixed
    corners = list_corners(bank, fixed_parameters, settings.seed)
    periods = compute_corner_periods(settings.periods, len(corners))
    corner_settings = replace(settings, periods=periods, baselines=(), progress=lambda _: None)
    results: list[PlantRun] = []
    for index, corner in enumerate(corners):
        settings.progress(f"simulating corner {index + 1} of {len(corners)}")
        result = run_simulation(bank, corner_settings, corner).plant
        assert result is not None
        results.append(result)
    results.sort(key=lambda plant: -math.inf if plant.output_rms is None else -plant.output_rms)
    return replace(run_simulation(bank, settings, results[0].parameters), corners=tuple(results))


def _parse_baselines(baselines: Iterable[str]) -> tuple[str, ...]:
    names = (baselines,) if isinstance(baselines, str) else tuple(baselines)
    for name in names:
        if name not in BASELINES:
            raise InputError(f"unknown baseline {name!r}; choose from {', '.join(BASELINES)}.")
    return names
