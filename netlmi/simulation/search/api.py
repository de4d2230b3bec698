"""`worst_case`: a search over schedules and signals for the largest long-run error."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from random import Random

import numpy as np
from threadpoolctl import threadpool_limits

from netlmi.bank.data import Bank
from netlmi.certificate.claims import build_variance_inequality
from netlmi.certificate.dissipation import compute_edge_ratios
from netlmi.core.arrays import Bools, Floats
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_integer
from netlmi.model.observability.unobservable import build_observable_bank
from netlmi.simulation.conditions import require_bank
from netlmi.simulation.scheduling import list_undesigned_variables, parse_held_values
from netlmi.simulation.search.edge_cycles import CycleSearch, compute_score
from netlmi.simulation.search.horizon_rms import HorizonModel, PeriodicError
from netlmi.simulation.search.horizon_std import PeriodicCovariance
from netlmi.simulation.search.lifting import (
    LiftedCycle,
    build_time_series,
    compute_max_std,
    find_worst_excitation,
    lift_cycle,
)
from netlmi.simulation.search.result import WorstCase
from netlmi.simulation.search.stamp_cycles import (
    StampCycle,
    build_initial_cycle,
    list_levels,
    search_stamp_cycles,
)

DEFAULT_TRIES = 3000
HORIZON_TRIES = 60  # a horizon bank's cycles cost more to evaluate, and have fewer variants
SCHEDULED_TRIES = 300
_MAX_RANKED_SCENARIOS = 200  # by `rank_scenarios`

# Frequencies θ / 2π. The search ranks cycles on the coarse grid, and its finalists on the fine one.
_COARSE_GRID = [Fraction(k, 16) for k in range(9)] + [Fraction(1, k) for k in (32, 64, 256)]
_FINE_GRID = sorted(
    {Fraction(k, 120) for k in range(61)}
    | {Fraction(1, k) for k in range(7, 33)}
    | set(_COARSE_GRID)
    | {Fraction(1, round(32 * 2 ** (k / 3))) for k in range(16)},  # three to an octave
    key=lambda frequency: frequency.denominator,  # signals with a short period win a tie
)
_HORIZON_GRID = [Fraction(0), *(Fraction(1, k) for k in (2, 3, 4, 6, 8, 12, 16, 32, 64))]
_COARSE_ITERATIONS = 8
_FINE_ITERATIONS = 60


def worst_case(
    bank: Bank,
    *,
    seed: int = 0,
    tries: int | None = None,
    scheduling: Mapping[str, float] | None = None,
    progress: Callable[[str], None] | None = None,
) -> WorstCase:
    """Search repeating sequences of designed traffic, each with its worst signals.

    The search is local, so the true worst case lies between its result and the bank's bound. It
    also chooses the scheduling variables of each period, within their `design_range`. It treats a
    deadband as arbitrary noise, so the real sensor may not be able to cause its result.

    Parameters
    ----------
    bank : Bank
        The estimator, with its plant and its designed traffic.
    seed : int, default 0
        The same seed gives the same result.
    tries : int, optional
        How many sequences are tried: by default 3000, 60 for a horizon bank, and 300 for one with
        scheduling variables.
    scheduling : dict of str to float, optional
        Hold these scheduling variables at values within their `design_range`.
    progress : callable, optional
        Called periodically with a status message.

    Returns
    -------
    WorstCase
        The largest error found, with the traffic and the signals that cause it.

    Raises
    ------
    VerificationError
        If the error grows without bound on some sequence, which no verified bank allows.

    Examples
    --------
    The paper's index is no bound:

    >>> import netlmi
    >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
    >>> bank.guaranteed
    False
    >>> netlmi.worst_case(bank, tries=50).rms > 5 * bank.rms
    True
    """
    require_bank(bank)
    rng = Random(validate_integer("seed", seed, minimum=0))
    held_values = parse_held_values(bank, scheduling)
    if names := list_undesigned_variables(bank, held_values):
        raise InputError(
            f"the worst case is searched within design_range, but {names[0]} is held outside it."
        )
    if tries is None:
        tries = DEFAULT_TRIES if bank.design.stores_gains else HORIZON_TRIES
        tries = SCHEDULED_TRIES if bank.scheduling else tries
    tries = validate_integer("tries", tries, minimum=1)
    progress = progress or (lambda _: None)
    with threadpool_limits(1, "blas"):
        observable_bank = build_observable_bank(bank)
        if bank.design.stores_gains:
            worst = _search_graph(observable_bank, tries, rng, progress)
        else:
            levels = list_levels(bank, held_values)
            worst = _search_horizon(observable_bank, levels, tries, rng, progress)
    return replace(worst, bank=bank)


def exceeds_bound(worst: WorstCase) -> bool:
    """Return whether `worst` refutes one of its bank's bounds."""
    bank = worst.bank
    if worst.std is not None and bank.std is not None and worst.std > bank.std:
        return True
    return bank.guaranteed and worst.rms is not None and worst.rms > bank.rms


def rank_scenarios(bank: Bank, ratios: Floats, is_candidate: Bools) -> list[tuple[int, float]]:
    """Return edges of distinct scenarios, each with its error when repeated, in descending order.

    `is_candidate` is a mask over the edges. Only the highest-ranked candidates are evaluated.
    """
    search = CycleSearch(build_observable_bank(bank), ratios, compute_error=_compute_coarse_rms)
    candidates = [edge for edge in search.seed_edges if is_candidate[edge]][:_MAX_RANKED_SCENARIOS]
    scenarios = bank.graph_design.schedule.scenario
    first_by_scenario = {scenarios[edge]: edge for edge in reversed(candidates)}
    errors = {
        edge: search.errors[search.evaluate_edge(edge)] for edge in first_by_scenario.values()
    }
    return sorted(errors.items(), key=lambda item: -item[1])


def _search_graph(
    bank: Bank, tries: int, rng: Random, progress: Callable[[str], None]
) -> WorstCase:
    """Search the scenario graph for the worst `rms`, and for a variance bank also `std`."""
    worst = _search_graph_rms(bank, tries, rng, progress)
    variance = bank.graph_design.variance
    if variance is None:
        return worst
    ratios = compute_edge_ratios(bank, build_variance_inequality(bank, variance))
    search = CycleSearch(bank, ratios, compute_error=compute_max_std)
    cycle = search.run(tries, rng, progress)[0]
    return replace(worst, std=search.errors[cycle], std_edges=np.array(cycle))


def _search_graph_rms(
    bank: Bank, tries: int, rng: Random, progress: Callable[[str], None]
) -> WorstCase:
    search = CycleSearch(bank, compute_edge_ratios(bank), compute_error=_compute_coarse_rms)
    finalists = search.run(tries, rng, progress)
    lifted = {cycle: lift_cycle(bank, np.array(cycle)) for cycle in finalists}
    excitations = {
        cycle: find_worst_excitation(bank, lifted[cycle], _FINE_GRID, iterations=_FINE_ITERATIONS)
        for cycle in finalists
    }
    worst = max(finalists, key=lambda cycle: compute_score(excitations[cycle].rms, cycle))
    disturbances, noises = build_time_series(lifted[worst], excitations[worst])
    return WorstCase(
        rms=excitations[worst].rms,
        lead_in=np.array(search.lead_ins[worst], dtype=np.int64),
        edges=np.array(worst),
        disturbances=disturbances,
        noises=noises,
        bank=bank,
    )


def _search_horizon(
    bank: Bank, levels: list[list[float]], tries: int, rng: Random, progress: Callable[[str], None]
) -> WorstCase:
    """Search the timestamps and the scheduling variables for the worst value of the one bound."""
    search = partial(
        search_stamp_cycles, bank, levels=levels, tries=tries, rng=rng, progress=progress
    )
    empty_edges = np.zeros(0, dtype=np.int64)
    q = bank.model.B.shape[1]
    if bank.variance is not None:
        compute_std = PeriodicCovariance(bank).compute_final_std
        cycle = search(compute_std)
        empty_signals = np.zeros((0, q)), np.zeros((0, len(bank.model.sensors)))
        return WorstCase(
            None,
            empty_edges,
            empty_edges,
            *empty_signals,
            std=compute_std(cycle),
            std_stamps=cycle,
            bank=bank,
        )

    # The search ranks all cycles at the frequency that is worst for the initial cycle.
    model = HorizonModel(bank)
    initial_cycle = build_initial_cycle(bank, levels)
    initial_error = PeriodicError(model, initial_cycle)
    frequencies = _HORIZON_GRID + initial_error.find_resonances()
    frequency = initial_error.find_worst_signals(
        frequencies, iterations=_COARSE_ITERATIONS
    ).frequency

    def compute_rms(cycle: StampCycle) -> float:
        cycle_frequency = frequency * cycle.periods / initial_cycle.periods
        aliased_frequency = abs(cycle_frequency - round(cycle_frequency)).limit_denominator(
            frequency.denominator * 4
        )
        error = PeriodicError(model, cycle)
        candidates = [aliased_frequency]
        if levels:  # the variables move the resonances
            candidates += [Fraction(0), *error.find_resonances()]
        return error.find_worst_signals(candidates, iterations=_COARSE_ITERATIONS).rms

    cycle = search(compute_rms)
    error = PeriodicError(model, cycle)
    coarse_signals = error.find_worst_signals(
        _HORIZON_GRID + error.find_resonances(), iterations=_COARSE_ITERATIONS
    )
    worst = error.find_worst_signals([coarse_signals.frequency], iterations=_FINE_ITERATIONS)
    disturbances, noises = np.split(worst.to_time_series(), [q], axis=1)
    return WorstCase(
        worst.rms, empty_edges, empty_edges, disturbances, noises, stamps=cycle, bank=bank
    )


def _compute_coarse_rms(bank: Bank, cycle: LiftedCycle) -> float:
    return find_worst_excitation(bank, cycle, _COARSE_GRID, iterations=_COARSE_ITERATIONS).rms
