"""The plan of a graph design: the resolved structure, Lyapunov matrices and solver."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netlmi import sdp
from netlmi.bank.criteria import CRITERIA, CriterionTraits
from netlmi.bank.parts.gains import TERM_COUNTS, Gains
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import Quotient
from netlmi.bank.parts.schedule import Schedule
from netlmi.bank.parts.tolerances import Tolerances, build_robust_model
from netlmi.bank.structures import DELAY_LINE
from netlmi.core.arrays import Ints
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.model.build import System, check_detectability
from netlmi.model.edges import find_dominating_edges, group_edges
from netlmi.model.observability.unobservable import build_observable_model
from netlmi.model.structure import build_model
from netlmi.model.tolerances import build_tolerances
from netlmi.spec import Spec
from netlmi.spec.data import DesignOptions
from netlmi.spec.limits import MAX_STATES
from netlmi.synthesis.plan.optional_sensors import ignore_optional_sensors
from netlmi.synthesis.plan.scaling import Scaling
from netlmi.synthesis.plan.size import Size, check_size_limits, compute_max_block_dim, estimate_size
from netlmi.synthesis.plan.tied_channels import MAX_BLOCK_GROWTH, TiedChannels, tie_channels

# `lyapunov: auto` is polyquadratic up to these sizes, where that takes a few seconds at most.
_AUTO_MAX_STATES = 3
_AUTO_MAX_SCENARIOS = 150
_AUTO_MAX_GROUPS = 16
_MAX_COEFFICIENTS = 20_000  # of polynomial gains, each of which is an unknown of the SDP
# The P and R of a class have n·(n + 1) unknowns, and a step's cost is cubic in the total.
_MAX_CLASS_UNKNOWNS = 5000
_CLASS_LIMITS = (4, 120)  # fewer barely help; more need too many links, one per pair
_GENERAL_SOLVER = "clarabel"  # the choice of `auto` for small problems


@dataclass(frozen=True, eq=False)
class Plan:
    """One way to design a spec on its scenario graph."""

    options: DesignOptions
    unscaled_model: Model  # in the user's units, as the bank stores it
    unobservable: Quotient | None  # the modes that the design omits
    scaling: Scaling
    tolerances: Tolerances | None
    model: Model  # the observable part, scaled, with the tolerances' channels and noises
    exact_model: Model  # the same without those; the model of `std`
    ties: TiedChannels  # of `model`
    schedule: Schedule
    gain_template: Gains | None  # zero polynomial gains; None for scheduled gains
    # For each edge, an edge whose LMI implies its LMI; possibly itself.
    dominating_edge: Ints
    group: Ints | None  # each edge's fixed class; None if the search assigns classes
    max_classes: int  # 0 if the Lyapunov matrix must be common
    size: Size  # with one Lyapunov matrix for each node
    largest_size: Size  # with all the classes that the search may open
    solver: str

    @property
    def criterion(self) -> CriterionTraits:
        """The record of the spec's criterion."""
        return CRITERIA[self.options.criterion]

    @property
    def seconds(self) -> float:
        """The order of magnitude of the time that the design takes."""
        return self.largest_size.seconds

    @property
    def max_free_classes(self) -> int:
        """The maximum number of classes that the search may assign; 0 if the groups fix them."""
        return self.max_classes if self.group is None else 0

    def should_use_polyquadratic(self, *, for_variance: bool) -> bool:
        """Return whether to use classes even if a common Lyapunov matrix exists.

        `for_variance` is whether the objective is a variance.
        """
        if not self.max_classes:
            return False
        if self.options.lyapunov == "polyquadratic":
            return True
        if for_variance:
            return False
        if self.group is None:
            return (
                self.size.n <= _AUTO_MAX_STATES and self.schedule.scenarios <= _AUTO_MAX_SCENARIOS
            )
        return bool(self.group.max() < _AUTO_MAX_GROUPS)


def has_rms_cap(options: DesignOptions) -> bool:
    """Return whether `options` has a `max_rms`, absolute or relative."""
    return bool(options.max_rms or options.max_rms_ratio)


def make_plans(spec: Spec, system: System) -> list[Plan]:
    """Return the plan for `spec` on `system`, then the fallbacks of `auto` for a solver failure.

    Raise InputError if the design is too large, and NoDesignError if a mode is undetectable.
    """
    _check_options(spec)
    sdp.check_solver(spec.design.solver)
    reduced = ignore_optional_sensors(system)
    unobservable = reduced.plant.quotient
    plans = [_make_plan(spec, system.model, system.schedule, unobservable)]
    if _may_try_delay_line(spec, system):
        model = build_model(spec, system.plant, DELAY_LINE.name)
        delay_line_plan = _make_plan(spec, model, system.schedule, unobservable)
        if _estimate_nominal_size(delay_line_plan).is_affordable:
            plans.insert(0, delay_line_plan)
    primary_plan = plans[0]
    check_size_limits(
        primary_plan.largest_size,
        primary_plan.model,
        primary_plan.schedule,
        primary_plan.solver,
        _format_size_hints(primary_plan),
    )
    check_detectability(reduced)
    if spec.design.solver == "auto" and primary_plan.solver != sdp.STRUCTURED:
        plans.insert(1, replace(primary_plan, solver=sdp.STRUCTURED))
    return plans


def _estimate_nominal_size(plan: Plan) -> Size:
    """Return the size of `plan` for `auto`, counting the tolerances only if they are expensive."""
    size = plan.largest_size
    exact = plan.exact_model
    exact_dim = compute_max_block_dim(plan.schedule, plan.options, exact, exact.B.shape[1])
    return replace(size, block_dim=max(exact_dim, size.block_dim // MAX_BLOCK_GROWTH))


def _may_try_delay_line(spec: Spec, system: System) -> bool:
    """Return whether `structure: auto` may replace the model of `system` with the delay line."""
    line_states = sum(max(sensor.delays) for sensor in spec.sensors)
    return (
        spec.design.structure == "auto"
        and DELAY_LINE in CRITERIA[spec.design.criterion].structures
        and not system.model.traits.has_delay_line
        and 0 < line_states <= MAX_STATES - len(system.plant.A)
    )


def _format_size_hints(plan: Plan) -> str:
    hints = ["fewer states (as by balanced truncation)"]
    if len(plan.model.A) > len(plan.model.states):  # the other states are the delay line
        structure = format_option("structure", "backcast")
        hints.append(
            f"shorter delays, or {structure} with {format_option('criterion', 'guaranteed')}"
        )
    if plan.largest_size.link_count or plan.gain_template:
        lyapunov = format_option("lyapunov", "common")
        hints.append(f"{lyapunov} with {format_option('gains', 'scheduled')}")
    return "; ".join(hints)


def _make_plan(
    spec: Spec, unscaled_model: Model, schedule: Schedule, unobservable: Quotient | None
) -> Plan:
    options = spec.design
    tolerances = build_tolerances(spec)
    observable = build_observable_model(
        build_robust_model(unscaled_model, tolerances), unobservable
    )
    scaling = Scaling.from_model(observable)
    model = scaling.apply(observable)
    exact = build_observable_model(unscaled_model, unobservable)
    nominal_channels = scaling.active_channels[: exact.B.shape[1]]
    exact_model = replace(scaling, active_channels=nominal_channels).apply(exact)
    ties = TiedChannels.make_untied(model.B.shape[1])
    if not has_rms_cap(options):  # the mixed design treats each channel as white noise
        block_dim = partial(compute_max_block_dim, schedule, options)
        ties = tie_channels(model, schedule, exact_model.B.shape[1], block_dim)
    model = ties.apply(model)

    group = group_edges(schedule, options.group_by)
    groups = int(group.max()) + 1
    gain_template = _build_gain_template(options, model, group)
    grouped = bool(options.group_by or gain_template)
    max_classes = _compute_max_classes(options, len(model.A), groups if grouped else None)
    if schedule.max_silence.any():  # each node has one matrix
        max_classes = 0

    # An edge dominates another only if the other's gain is free, and they can share matrices.
    edges = np.arange(len(group))
    classes_follow_sensors = max_classes and not set(options.group_by) <= {"gap"}
    dominating_edge = (
        edges if gain_template or classes_follow_sensors else find_dominating_edges(schedule)
    )
    lmi_count = int(np.sum(dominating_edge == edges))

    estimate_plan_size = partial(
        estimate_size,
        model,
        schedule,
        options,
        lmi_count=lmi_count,
        groups=groups,
        multipliers=ties.multipliers,
    )
    size = estimate_plan_size()
    plan = Plan(
        options=options,
        unscaled_model=unscaled_model,
        unobservable=unobservable,
        scaling=scaling,
        tolerances=tolerances,
        model=model,
        exact_model=exact_model,
        ties=ties,
        schedule=schedule,
        gain_template=gain_template,
        dominating_edge=dominating_edge,
        group=group if grouped else None,
        max_classes=max_classes,
        size=size,
        largest_size=size,
        solver=options.solver,
    )
    if plan.should_use_polyquadratic(for_variance=plan.criterion.minimises_std):
        classes = groups if grouped else min(max_classes, lmi_count)
        plan = replace(plan, largest_size=estimate_plan_size(classes=classes))
    if options.solver == "auto":
        is_small = replace(size, link_count=plan.largest_size.link_count).is_small
        use_general_solver = is_small and plan.largest_size.fits_in_memory(_GENERAL_SOLVER)
        plan = replace(plan, solver=_GENERAL_SOLVER if use_general_solver else sdp.STRUCTURED)
    return plan


def _build_gain_template(options: DesignOptions, model: Model, group: Ints) -> Gains | None:
    if options.gains == "scheduled":
        return None
    shape = int(group.max()) + 1, TERM_COUNTS[options.gains], len(model.A), len(model.rows)
    if math.prod(shape) > _MAX_COEFFICIENTS:
        raise InputError(
            f"design.group_by: the groups need {math.prod(shape):,} coefficients; the limit is "
            f"{_MAX_COEFFICIENTS:,}. Use fewer group_by keys, or "
            f"{format_option('gains', 'scheduled')}."
        )
    return Gains(options.gains, options.group_by, np.zeros(shape), group)


def _compute_max_classes(options: DesignOptions, n: int, groups: int | None) -> int:
    """Return the maximum number of (P, R) pairs for `n` states, or 0 for a common matrix.

    `groups` is the number of fixed groups, or None if the search assigns classes.
    """
    limit = int(np.clip(_MAX_CLASS_UNKNOWNS // (n * (n + 1)), *_CLASS_LIMITS))
    exceeds_limit = groups is not None and groups > limit
    if exceeds_limit and options.lyapunov == "polyquadratic":
        raise InputError(
            f"design.group_by: {groups:,} groups are too many for a polyquadratic design with {n} "
            f"states; the limit is {limit}. Use fewer group_by keys, or "
            f"{format_option('lyapunov', 'common')}."
        )
    return 0 if options.lyapunov == "common" or groups == 1 or exceeds_limit else limit


def _check_options(spec: Spec) -> None:
    """Raise InputError if the design options of `spec` are incompatible."""
    options = spec.design
    limited = ", ".join(sensor.name for sensor in spec.sensors if sensor.max_silence)
    if limited and (options.gains != "scheduled" or options.group_by):
        feature = "design.group_by" if options.gains == "scheduled" else f"{options.gains} gains"
        raise InputError(
            f"max_silence (of {limited}) is incompatible with {feature}: it needs one "
            "Lyapunov matrix per node and one gain per edge. "
            f"Use {format_option('gains', 'scheduled')} "
            f"without {format_option('group_by')}."
        )
    if has_rms_cap(options) and not CRITERIA[options.criterion].minimises_std:
        raise InputError(
            f"design.max_rms requires the criterion variance, not {options.criterion}, which "
            f"already minimises rms. Add {format_option('criterion', 'variance')}, or remove "
            "max_rms."
        )
