"""`allocate_rates`: the cheapest sensor rates that meet a bound."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from numbers import Real
from typing import Any

from netlmi.core.formatting import format_upper_bound
from netlmi.errors import InputError, NetlmiError, NoDesignError, SolverError
from netlmi.spec import Spec, with_design
from netlmi.spec.limits import MAX_SILENCE
from netlmi.studies.budget.designer import TrialDesigner
from netlmi.studies.budget.problem import Intervals, RateProblem
from netlmi.studies.budget.result import Allocation, Budget
from netlmi.studies.budget.search import MIN_SAVING, RateSearch
from netlmi.studies.budget.variations import Neighbourhood
from netlmi.studies.sweep import check_worker_arguments
from netlmi.synthesis.api import issue_warnings
from netlmi.synthesis.settings import ProgressCallback, ignore_message
from netlmi.synthesis.structures import design_bank

_LIMITATION_COUNT = 5  # the upgrades that are designed if no rates meet the bound
_MIN_LIMITATION = 0.01  # the fraction of the bound that an upgrade must gain to be listed


def allocate_rates(
    spec: Spec,
    bound: float,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Budget:
    """Find the cheapest sensor rates that meet a bound, with their margins and the best upgrades.

    The cost is the sum of each sensor's `cost` times its rate. A sample interval is a whole number
    of periods, within the sensor's `max_rate`, and is shared by the sensors of a packet. The search
    is heuristic, but every bound in the result is that of a verified design with the structure
    "horizon".

    Parameters
    ----------
    spec : Spec
        From `netlmi.load_spec` or `netlmi.build_spec`. It needs `plant.period`.
    bound : float
        The largest `std` for the criterion "variance", and else the largest `rms`.
    jobs : int, optional
        The number of local worker processes; by default one for each core. With 1, the designs run
        in this process. The result does not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used instead of local processes.
    progress : callable, optional
        It is called with a progress message as designs finish.
    **options
        Keys of the spec's `design` section to override, as for `netlmi.design`.

    Returns
    -------
    Budget
        The rates, their cost, their spec and its bank, the sensitivities and the margins. It has
        `summary()`, `to_frame()`, `plot()` and `save_spec()`.

    Raises
    ------
    NoDesignError
        If no rates meet the bound. The message gives the reachable bound, and what limits it.
    InputError
        If an argument is invalid, or the structure "horizon" cannot design the spec.
    SolverError
        If the solver finds no design for the highest rates.

    Warns
    -----
    DesignWarning
        For each warning of the final design, if a part of the spec's traffic is replaced, and if
        the solver failed on a trial design.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.build_spec(
    ...     plant={"A": 1, "period": "1s", "disturbance_rms": 0.1},
    ...     sensors={"level": {"C": 1, "noise_rms": 0.1, "delays": 0, "rate": "1Hz"}},
    ... )
    >>> netlmi.allocate_rates(spec, 0.225, criterion="variance", jobs=1).rates
    {'level': 0.2}
    """
    if not isinstance(spec, Spec):
        raise InputError(
            "allocate_rates() takes a Spec: call netlmi.load_spec or netlmi.build_spec first."
        )
    budget = search_budget(
        with_design(spec, **options), bound, jobs, scheduler, progress or ignore_message
    )
    issue_warnings(budget.warnings)
    return budget


def search_budget(
    spec: Spec, bound: float, jobs: int | None, scheduler: str | None, progress: ProgressCallback
) -> Budget:
    """Run the search of `allocate_rates`, without issuing the result's warnings."""
    if not (isinstance(bound, Real) and 0 < bound < math.inf):
        raise InputError(f"bound: {bound!r} is not a positive number.")
    check_worker_arguments(jobs, scheduler)
    problem = RateProblem(spec)
    with closing(TrialDesigner(jobs, scheduler, progress)) as designer:
        search = RateSearch(problem, designer)
        best = search.reach_bound(bound)
        if search.bounds[best] > bound:
            raise _build_unreachable_error(problem, designer, best, search.bounds[best], bound)
        search.minimise_cost(bound)
        search.design_curve(bound)
        curve_bounds = dict(search.bounds)  # without the neighbours, which are not optimised
        intervals = _polish(problem, designer, search, bound)
        neighbourhood = Neighbourhood(problem, designer, intervals)
        sensitivities = neighbourhood.compute_sensitivities()
        margins = neighbourhood.compute_margins(bound)

    progress("designing the bank")
    allocated_spec = problem.build_spec(intervals)
    warnings = [*problem.generate_warnings(), *_generate_search_warnings(designer, allocated_spec)]
    bank = design_bank(allocated_spec, ignore_message, warnings.append).bank
    if bank.objective > bound:
        raise SolverError(
            f"the chosen rates met the bound in the search, but their final design gives "
            f"{format_upper_bound(bank.objective)}. Remove design.time_limit, if there is one."
        )
    allocation = _build_allocation(problem, intervals, bank.objective)
    return Budget(
        rates=allocation.rates,
        cost=allocation.cost,
        bound=allocation.bound,
        required_bound=bound,
        spec=allocated_spec,
        bank=bank,
        sensitivities=sensitivities,
        margins=margins,
        curve=_build_curve(problem, curve_bounds | {intervals: bank.objective}),
        design_count=len(designer.results),
        warnings=tuple(warnings),
    )


def _polish(
    problem: RateProblem, designer: TrialDesigner, search: RateSearch, bound: float
) -> Intervals:
    """Slow or remove one packet of the best allocation, while that saves MIN_SAVING within `bound`.

    The margins and the sensitivities need the last round's designs anyway.
    """

    def design_neighbours(best: Intervals, new_intervals: Intervals) -> bool:
        """Design `best` with each of `new_intervals` in turn, and return whether one is cheaper."""
        neighbours = [(*best[:k], new_intervals[k], *best[k + 1 :]) for k in range(len(best))]
        search.design(neighbours, "checking the cheapest rates")
        cost = problem.compute_costs(search.get_cheapest(bound))
        return bool(cost < (1 - MIN_SAVING) * problem.compute_costs(best))

    while True:
        best = search.get_cheapest(bound)
        if design_neighbours(best, (0,) * len(best)):
            continue
        max_intervals = Neighbourhood(problem, designer, best).find_max_intervals(bound)
        if not design_neighbours(best, max_intervals):
            return best


def _generate_search_warnings(designer: TrialDesigner, allocated_spec: Spec) -> Iterator[str]:
    if failures := [result for result in designer.results.values() if result["status"] == "failed"]:
        yield (
            f"{len(failures)} of {len(designer.results)} trial designs failed, so cheaper rates or "
            f"wider margins may exist. The first failure: {failures[0]['message'].splitlines()[0]}"
        )
    if all((sensor.max_silence or 0) > MAX_SILENCE / 2 for sensor in allocated_spec.sensors):
        yield "the model meets the bound with almost no samples, but a spec needs one sensor."


def _build_allocation(problem: RateProblem, intervals: Intervals, bound: float) -> Allocation:
    rates = dict.fromkeys((sensor.name for sensor in problem.spec.sensors), 0.0)
    for packet, interval in zip(problem.packets, intervals, strict=True):
        if interval:
            rates |= {sensor.name: 1 / (interval * problem.period) for sensor in packet.sensors}
    return Allocation(rates, float(problem.compute_costs(intervals)), bound)


def _build_curve(problem: RateProblem, bounds: dict[Intervals, float]) -> tuple[Allocation, ...]:
    """Return the allocations of `bounds` that have a lower bound than every cheaper one."""
    curve: list[Allocation] = []
    for intervals in sorted(bounds, key=lambda row: (problem.compute_costs(row), bounds[row])):
        if bounds[intervals] < (curve[-1].bound if curve else math.inf):
            curve.append(_build_allocation(problem, intervals, bounds[intervals]))
    return tuple(curve)


def _build_unreachable_error(
    problem: RateProblem, designer: TrialDesigner, best: Intervals, best_bound: float, bound: float
) -> NetlmiError:
    """Return the error for a `bound` below `best_bound`, which is that of the allocation `best`."""
    if best_bound == math.inf:
        result = next(iter(designer.results.values()))
        error_classes = {"infeasible": NoDesignError, "invalid": InputError}
        error_class = error_classes.get(result["status"], SolverError)
        return error_class(f"with every sensor at its highest rate: {result['message']}")
    unused = [packet.label for packet, n in zip(problem.packets, best, strict=True) if not n]
    lines = [
        f"no rates meet the bound {bound:g}. The reachable bound is "
        f"{format_upper_bound(best_bound)}, at the highest rates"
        + (f" and without {', '.join(unused)}." if unused else ".")
    ]
    upgrades = [
        f"  {upgrade.sensor}: {upgrade.change}, {format_upper_bound(upgrade.bound)}"
        for upgrade in Neighbourhood(problem, designer, best).find_limitations(_LIMITATION_COUNT)
        if upgrade.bound is not None and upgrade.bound < (1 - _MIN_LIMITATION) * best_bound
    ]
    if upgrades:
        lines += ["These limit it most. Each line has the bound after that one change:", *upgrades]
    else:
        lines.append(
            f"No change to one sensor's rate, latency, noise or losses gains {_MIN_LIMITATION:.0%}."
            "\nTry: a sensor of another state; a model with smaller disturbances; or a shorter "
            "plant.period."
        )
    return NoDesignError("\n".join(lines))
