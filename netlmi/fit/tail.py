"""The cost of covering rare traffic: the bound of a trial design for each coverage level."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from netlmi.bank.criteria import CRITERIA, GUARANTEED
from netlmi.errors import InputError, NetlmiError
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import Recording
from netlmi.fit.traffic.coverage import cover_traffic
from netlmi.model.build import System, build_system
from netlmi.spec import Spec, with_design
from netlmi.synthesis.plan import make_plans
from netlmi.synthesis.plan.auto import choose_structure
from netlmi.synthesis.plan.horizon import make_horizon_plan
from netlmi.synthesis.settings import ProgressCallback
from netlmi.synthesis.structures import design_bank

_FULL_COVERAGE = 1.0
_HIGH_COVERAGE = 0.99
_BASE_COVERAGE = 0.9
_LONG_TAIL_RATIO = 1.5  # of a limit at full coverage to that at base coverage
_DESIGN_TIME_LIMIT = 5.0  # seconds
_TOLERANCE = 0.02
_MAX_WORK = 1e10  # in a step of the solver, and in the check: a few seconds in all


@dataclass(frozen=True)
class TailCost:
    """The traffic limits that cover a fraction of the log, and the bound of a design for them.

    Attributes
    ----------
    cover : float
        The covered fraction of the traffic.
    gap : int
        The longest gap that it allows, in periods.
    delay : int
        The longest delay.
    silence : int or None
        The longest `max_silence`, if any sensor has one.
    bound : float or None
        The verified bound of a quick design: on `std` for the criterion variance, else on `rms`.
    reason : str or None
        The reason why the trial design gave no bound.
    """

    cover: float
    gap: int
    delay: int
    silence: int | None
    bound: float | None = None
    reason: str | None = None


class _TrafficLimits(NamedTuple):
    """A spec's longest gap, delay and max_silence, which is 0 if it has none."""

    gap: int
    delay: int
    silence: int


def compute_tail_costs(
    spec: Spec,
    partial_spec: PartialSpec,
    recording: Recording,
    cover: float,
    margin: float,
    progress: ProgressCallback,
    *,
    designs: bool,
) -> list[TailCost]:
    """Return the cost of each distinct coverage level, or [] if the traffic has no long tail."""
    specs = {cover: spec}

    def add_level(level: float) -> None:
        if level not in specs:
            with suppress(InputError):  # no spec can describe that level
                specs[level] = cover_traffic(spec, partial_spec, recording, level, margin).spec

    add_level(_FULL_COVERAGE)
    add_level(_BASE_COVERAGE)
    if (
        _FULL_COVERAGE in specs
        and _BASE_COVERAGE in specs
        and not _has_long_tail(specs[_FULL_COVERAGE], specs[_BASE_COVERAGE])
    ):
        return []
    add_level(_HIGH_COVERAGE)

    # Of levels with equal limits, report the highest and the requested one.
    max_level_by_limits = {_get_limits(specs[level]): level for level in sorted(specs)}
    costs = []
    for level in sorted({cover, *max_level_by_limits.values()}, reverse=True):
        limits = _get_limits(specs[level])
        cost = TailCost(level, limits.gap, limits.delay, limits.silence or None)
        costs.append(_add_trial_bound(cost, specs[level], progress) if designs else cost)
    return costs


def _get_limits(spec: Spec) -> _TrafficLimits:
    return _TrafficLimits(
        gap=spec.network.gaps[-1],
        delay=max(sensor.delays[-1] for sensor in spec.sensors),
        silence=max(sensor.max_silence or 0 for sensor in spec.sensors),
    )


def _has_long_tail(full_spec: Spec, base_spec: Spec) -> bool:
    pairs = zip(_get_limits(full_spec), _get_limits(base_spec), strict=True)
    return any(longest > _LONG_TAIL_RATIO * typical + 1 for longest, typical in pairs)


def _add_trial_bound(cost: TailCost, spec: Spec, progress: ProgressCallback) -> TailCost:
    """Return `cost` with the verified bound of a trial design. A full design may do better."""
    criterion = CRITERIA[spec.design.criterion]
    trial_spec = with_design(
        spec,
        criterion=criterion.name if criterion.rms_is_bound else GUARANTEED.name,
        time_limit=_DESIGN_TIME_LIMIT,
        tolerance=_TOLERANCE,
        solver="structured",
    )
    task = f"designing for the coverage {cost.cover:g}"
    progress(task)
    try:
        choice = choose_structure(trial_spec)
        if choice.uses_horizon:
            is_too_large = make_horizon_plan(trial_spec).estimated_seconds > 2 * _DESIGN_TIME_LIMIT
        else:
            trial_spec = with_design(trial_spec, lyapunov="common")
            is_too_large = (
                _estimate_graph_work(trial_spec, choice.system or build_system(trial_spec))
                > _MAX_WORK
            )
        if is_too_large:
            return replace(cost, reason="too large for a quick design")
        bank = design_bank(
            trial_spec, lambda line: progress(f"{task}: {line}"), lambda _: None
        ).bank
    except NetlmiError as error:
        return replace(cost, reason=str(error).partition("\n")[0])
    return replace(cost, bound=bank.objective)


def _estimate_graph_work(spec: Spec, system: System) -> float:
    size = make_plans(spec, system)[0].size
    solver_work = size.estimate_step_work(min(size.edges_per_round, size.lmi_count))
    check_work = 100.0 * size.n * size.bank_entries
    return solver_work + check_work
