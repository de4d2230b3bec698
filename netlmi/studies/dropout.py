"""The inverse search (the paper's Remark 7): the longest gap that a bound allows."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from netlmi.bank import Bank
from netlmi.core.formatting import format_lower_bound, format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.errors import InputError, NoDesignError, SolverError
from netlmi.filters.system import find_bank_only_key
from netlmi.model.build import System, build_designed_traffic, build_system
from netlmi.model.plant import build_extended_plant
from netlmi.spec import Spec, count_scenarios, parse_spec, with_design, with_gaps
from netlmi.spec.derived.links import list_link_warnings
from netlmi.spec.limits import MAX_GAP, MAX_SCENARIOS
from netlmi.studies.compare import list_gain_kinds
from netlmi.studies.dropout_result import Dropout, Status, Step
from netlmi.studies.silence import DEADBAND_HINT, find_max_silence
from netlmi.synthesis.api import issue_warnings
from netlmi.synthesis.graph import design_system
from netlmi.synthesis.plan.auto import needs_horizon
from netlmi.synthesis.settings import ProgressCallback, ignore_message
from netlmi.synthesis.warnings import generate_assumption_warnings

_DEFAULT_LIMIT = 30  # a stable plant has a design for every gap, so the search must be limited
_MAX_UNDECIDED_GAPS = 3  # a table stops here: longer gaps would be undecided too
_NEAR_MISS_FACTOR = 1.25  # the typical growth of the objective with one more period
_COARSE_TOLERANCE = 0.05  # decides most gaps at a fraction of the cost
_MIN_TOLERANCE = 1e-5  # the smallest that a spec allows
_MAX_CACHED_EDGES = 2_000_000  # about 50 MB; further systems are rebuilt on demand


def max_dropout(
    spec: Spec,
    *,
    bound: float | None = None,
    limit: int | None = None,
    table: bool = False,
    sensor: str | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Dropout:
    """Find the largest N for which the gaps from the spec's smallest up to N meet a bound.

    With `sensor`, find that sensor's longest silence instead.

    Parameters
    ----------
    spec : Spec
        From `netlmi.load_spec` or `netlmi.build_spec`.
    bound : float, optional
        The largest `std` for the criterion "variance", and else the largest `rms`. Without it,
        any design is accepted.
    limit : int, optional
        The longest gap to try: by default 30, or twice the spec's largest gap if that is more.
        With `sensor`, the longest silence: by default 16 times the spec's, and at least 30.
    table : bool, optional
        Design every gap until none is possible, instead of a bisection. With `sensor`, add up to
        16 evenly spaced silences to those of the bisection.
    sensor : str, optional
        A sensor, or an entry with axes. The search varies the `max_silence` of its packet, or its
        `max_lost` if it has a rate. If it has a `loss_probability`, the search varies that, and so
        the derived `max_lost`. The structure "horizon" needs a sensor.
    progress : callable, optional
        It is called periodically with a progress message.
    **options
        Keys of the spec's `design` section to override, as for `netlmi.design`.

    Returns
    -------
    Dropout
        The longest gap, the reason that limits it, its bank, and the gaps that were tried. It has
        `summary()`, `to_frame()` and `plot()`.

    Raises
    ------
    NoDesignError
        If even the smallest gap fails.
    InputError
        If an argument is invalid, or a design is too large for this machine.
    SolverError
        If the solver cannot decide the smallest gap.

    Warns
    -----
    DesignWarning
        If the next gap is undecided, or typical signals are likely to violate a premise of the
        bank's bound.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.load_spec("configs/tracker.yaml")
    >>> result = netlmi.max_dropout(spec, bound=13, lyapunov="common")
    >>> result.max_gap, result.max_dropouts, result.limited_by
    (5, 4, 'bound')
    """
    spec = with_design(spec, **options)
    result = search_dropout(
        spec,
        bound=bound,
        limit=limit,
        table=table,
        sensor=sensor,
        progress=progress or ignore_message,
    )
    issue_warnings(list(result.warnings))
    return result


def search_dropout(
    spec: Spec,
    *,
    bound: float | None,
    limit: int | None,
    table: bool,
    all_gain_kinds: bool = False,
    sensor: str | None = None,
    progress: ProgressCallback,
) -> Dropout:
    """Run the search of `max_dropout`, without issuing the result's warnings.

    If `all_gain_kinds` is true, a search over gaps also tabulates the other gain kinds.
    """
    if bound is not None and not 0 < bound < math.inf:
        raise InputError(f"bound: {bound} is not a positive number.")
    if sensor is None:
        kinds = list_gain_kinds(spec) if all_gain_kinds else (spec.design.gains,)
        result = _find_max_gap(
            spec, kinds, bound=bound or math.inf, limit=limit, table=table, progress=progress
        )
    else:
        result = find_max_silence(
            spec, sensor, bound=bound or math.inf, limit=limit, table=table, progress=progress
        )
    warnings = list(result.warnings)
    if result.limited_by == "unknown":
        warnings.append(
            f"the gap {result.max_gap + 1} is undecided, so longer gaps may be possible."
            if sensor is None
            else "the next silence is undecided, so longer ones may be possible."
        )
    warnings += generate_assumption_warnings(spec, result.bank)
    warnings += list_link_warnings(parse_spec(result.bank.spec))
    return replace(result, bound=bound, is_tabulated=table, warnings=tuple(warnings))


def _find_max_gap(
    spec: Spec,
    kinds: tuple[str, ...],
    *,
    bound: float,
    limit: int | None,
    table: bool,
    progress: ProgressCallback,
) -> Dropout:
    """Search the gaps with the gain kind of `spec`, and add a table for each of `kinds`."""
    example = min(spec.sensors, key=lambda sensor: (bool(sensor.heartbeat), not sensor.max_silence))
    if key := find_bank_only_key(spec):
        hint = f"Name a sensor, as in {format_option('sensor', example.name)}."
        raise InputError(
            f"{key}: a search over network.gaps does not support it. "
            + (DEADBAND_HINT if example.heartbeat else hint)
        )
    if needs_horizon(spec):
        raise InputError(
            "this spec has the structure horizon, whose bound depends on each sensor's silence "
            "and not on network.gaps. "
            f"Name a sensor, as in {format_option('sensor', example.name)}."
        )
    systems = _SystemCache(spec)
    gap_limit = _resolve_limit(spec, limit)

    def search_gaps(kind: str, bound: float) -> Dropout:
        search = _GapSearch(systems, kind, bound=bound, limit=gap_limit, progress=progress)
        return search.tabulate() if table else search.bisect()

    result = search_gaps(spec.design.gains, bound)
    tables = {}
    warnings = []
    for kind in kinds:
        try:
            kind_result = result if kind == spec.design.gains else search_gaps(kind, math.inf)
        except (NoDesignError, SolverError) as error:
            warnings.append(f"{kind} gains: {str(error).splitlines()[0]}")
        else:
            tables[kind] = kind_result.table
    return replace(result, tables=tables, warnings=tuple(warnings))


def _resolve_limit(spec: Spec, limit: int | None) -> int:
    """Validate `limit`, or choose its default, so that `spec` stays within MAX_SCENARIOS."""
    gaps = spec.network.gaps
    scenarios_per_gap = count_scenarios(spec) // len(gaps)
    max_limit = min(MAX_GAP, gaps[0] + MAX_SCENARIOS // scenarios_per_gap - 1)
    if limit is None:
        return min(max(_DEFAULT_LIMIT, 2 * gaps[-1]), max_limit)
    if not isinstance(limit, Integral) or not gaps[0] <= limit <= max_limit:
        raise InputError(
            f"limit: {limit!r} is not a gap from the spec's smallest, {gaps[0]}, to {max_limit}."
        )
    return limit


class _GapSearch:
    """A search over nested sets of gaps, whose optimum never decreases with the largest gap."""

    def __init__(
        self,
        systems: _SystemCache,
        gains: str,
        *,
        bound: float,
        limit: int,
        progress: ProgressCallback,
    ) -> None:
        self._systems = systems
        self._gains = gains
        self._bound = bound
        self._limit = limit
        self._progress = progress
        self._min_gap = systems.spec.network.gaps[0]
        self._active_edges: list[int] = []  # of the previous design, for a warm start
        self._error: Exception | None = None  # raised by the design of the smallest gap
        self._steps: dict[int, Step] = {}
        self._bank: Bank | None = None  # for the longest gap that met the bound
        self._is_bank_coarse = False  # whether _bank was designed with _COARSE_TOLERANCE

    def tabulate(self) -> Dropout:
        """Design every gap in ascending order, until no design is possible."""
        for gap in range(self._min_gap, self._limit + 1):
            self._try_gap(gap, coarse=False)
            if self._bank is None or self._list_gaps("infeasible", "max_silence"):
                break
            if len(self._list_gaps("unknown")) >= _MAX_UNDECIDED_GAPS:
                break
        return self._build_result()

    def bisect(self) -> Dropout:
        """Double the spec's largest gap until a design fails, and then bisect the interval."""
        gap: int | None = min(self._systems.spec.network.gaps[-1], self._limit)
        while gap is not None:
            is_final_if_met = gap == self._limit or gap + 1 in self._steps
            self._try_gap(gap, coarse=not is_final_if_met)
            gap = self._choose_next_gap()
        if self._bank is not None and self._is_bank_coarse:
            self._try_gap(int(self._bank.schedule.gaps[-1]), coarse=False)
        return self._build_result()

    def _choose_next_gap(self) -> int | None:
        feasible_gaps = self._list_gaps("met")
        low = max(feasible_gaps, default=self._min_gap - 1)
        high = min(self._steps.keys() - set(feasible_gaps), default=None)
        if high is None:
            return min(2 * low, self._limit) if low < self._limit else None
        if high - low <= 1:
            return None
        # A first design that narrowly misses the bound suggests that the next smaller gap meets it.
        is_near_miss = (self._steps[high].objective or math.inf) < _NEAR_MISS_FACTOR * self._bound
        return high - 1 if is_near_miss and len(self._steps) == 1 else (low + high) // 2

    def _try_gap(self, gap: int, *, coarse: bool) -> None:
        """Design `gap` with decreasing tolerances, until its objective or lower bound decides it.

        If `coarse` is true, start at _COARSE_TOLERANCE.
        """
        spec, system = self._systems.get_system(gap)
        if system.schedule.usable_gaps[-1] < gap:
            self._steps[gap] = Step(gap, "max_silence")
            return
        requested_tolerance = spec.design.tolerance
        tolerances = {requested_tolerance, _MIN_TOLERANCE}
        if coarse:
            tolerances.add(max(requested_tolerance, _COARSE_TOLERANCE))
        for tolerance in sorted(tolerances, reverse=True):
            trial_spec = with_design(spec, gains=self._gains, tolerance=tolerance)
            try:
                bank = self._design_bank(trial_spec, system)
            except (NoDesignError, SolverError) as error:
                if gap == self._min_gap:
                    self._error = error
                is_infeasible = isinstance(error, NoDesignError)
                self._steps.setdefault(gap, Step(gap, "infeasible" if is_infeasible else "unknown"))
                return
            status = self._classify_bank(bank, spec)
            if status == "met":
                self._bank = bank
                self._is_bank_coarse = tolerance > requested_tolerance
            if status == "met" or gap not in self._list_gaps("met"):
                self._steps[gap] = Step.from_bank(bank, gap, status)
            if status != "unknown":
                return

    def _classify_bank(self, bank: Bank, spec: Spec) -> Status:
        if bank.objective <= self._bound:
            return "met"
        # lower_bound ignores max_rms and settling_time, so a smaller tolerance cannot decide.
        options = spec.design
        is_constrained = options.max_rms or options.max_rms_ratio or options.settling_time
        if bank.lower_bound > self._bound or is_constrained:
            return "bound"
        return "unknown"

    def _design_bank(self, spec: Spec, system: System) -> Bank:
        gap = spec.network.gaps[-1]

        def report_progress(message: str) -> None:
            self._progress(f"{self._gains}, gaps up to {gap}: {message}")

        # Only a failure of the smallest gap is reported, so only that one needs a diagnosis.
        initial_edges = self._active_edges if gap > self._min_gap else None
        bank, self._active_edges = design_system(spec, system, report_progress, initial_edges)
        return bank

    def _build_result(self) -> Dropout:
        if self._bank is None:
            raise self._error or self._build_bound_error()
        max_gap = int(self._bank.schedule.gaps[-1])
        next_status = self._steps[max_gap + 1].status if max_gap + 1 in self._steps else "met"
        return Dropout(
            max_gap=max_gap,
            limited_by="limit" if next_status == "met" else next_status,
            bank=self._bank,
            table=tuple(self._steps[gap] for gap in sorted(self._steps)),
        )

    def _build_bound_error(self) -> Exception:
        step = self._steps[self._min_gap]
        error_class = NoDesignError if step.status == "bound" else SolverError
        return error_class(
            f"no design was found that meets the bound {self._bound:g}: the gap {step.gap} alone "
            f"gives {format_upper_bound(step.objective or 0)}, and none gives less than "
            f"{format_lower_bound(step.lower_bound or 0)}."
        )

    def _list_gaps(self, *statuses: Status) -> list[int]:
        return [gap for gap, step in self._steps.items() if step.status in statuses]


class _SystemCache:
    """The systems of `spec` for each largest gap. They share one extended plant."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._plant = build_extended_plant(spec)
        self._systems_by_gap: dict[int, tuple[Spec, System]] = {}

    def get_system(self, gap: int) -> tuple[Spec, System]:
        """Return the spec with the gaps from its smallest up to `gap`, and its system."""
        if gap in self._systems_by_gap:
            return self._systems_by_gap[gap]
        spec = with_gaps(self._fixed_pattern_spec, range(self.spec.network.gaps[0], gap + 1))
        system = build_system(spec, self._plant)
        cached_edge_count = sum(
            len(cached_system.schedule.source) for _, cached_system in self._systems_by_gap.values()
        )
        if cached_edge_count + len(system.schedule.source) <= _MAX_CACHED_EDGES:
            self._systems_by_gap[gap] = spec, system
        return spec, system

    @cached_property
    def _fixed_pattern_spec(self) -> Spec:
        """The spec with `patterns: detectable` resolved, so that the scenario sets stay nested."""
        spec = self.spec
        if spec.network.patterns != "detectable":
            return spec
        names = np.array([sensor.name for sensor in spec.sensors], dtype=object)
        pattern_masks = build_designed_traffic(spec, self._plant)[0].patterns
        patterns = tuple(tuple(names[pattern]) for pattern in pattern_masks)
        return replace(spec, network=replace(spec.network, patterns=patterns))
