"""The plan of a horizon design: the option checks, the timers and the estimated cost."""

from dataclasses import dataclass

from netlmi import sdp
from netlmi.bank.criteria import CRITERIA, CriterionTraits
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.proofs import Quotient
from netlmi.bank.parts.schedule import PacketSchedule
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.bank.parts.tolerances import Tolerances, build_robust_model
from netlmi.bank.structures import HORIZON
from netlmi.core.arrays import Ints
from netlmi.core.memory import get_available_memory
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.model.plant import build_extended_plant
from netlmi.model.scheduled.detectability import check_scheduled_detectability
from netlmi.model.scheduled.table import build_scheduling
from netlmi.model.structure import build_model
from netlmi.model.timers import (
    build_horizon_schedule,
    check_timer_detectability,
    compute_timestamp_limits,
    mask_untimed_sensors,
)
from netlmi.model.tolerances import build_tolerances
from netlmi.spec import Spec
from netlmi.synthesis.plan.choices import has_rms_cap

INITIAL_PIECES = 3  # of each timer, in the first solve

# Times are estimates for a nominal machine. No clock is read, so a design is reproducible.
_BASE_BUDGET_SECONDS = 1.5  # that any design may spend on refinement
_SECONDS_PER_LOSS = 40.0  # extra budget per relative loss: 4 s for a loss of 10%
_INITIAL_SEARCH_SECONDS = 15.0  # budget for finding the first design
_MAX_SECONDS = 3600.0
_MIN_BUDGET_FACTOR = 2.75  # times the initial pieces: enough for one refined solve


@dataclass(frozen=True, eq=False)
class HorizonPlan:
    """The settings and the estimated cost of a design with the structure horizon."""

    criterion: CriterionTraits
    model: Model  # in the user's units, as the bank stores it
    tolerances: Tolerances | None
    scheduling: Scheduling | None
    unobservable: Quotient | None  # the modes that the design omits
    schedule: PacketSchedule
    limits: Ints  # maximum interval between each packet's timestamps; 0 for no timer
    solver: str
    initial_pieces: int  # approximate piece count of the first solve
    piece_seconds: float  # the time that one piece adds to a solve

    @property
    def proved_model(self) -> Model:
        """The model of the LMIs: the exact one for `std`, and the robust one for `rms`."""
        if self.criterion.minimises_std:
            return self.model
        return build_robust_model(self.model, self.tolerances)

    @property
    def estimated_seconds(self) -> float:
        """The estimated duration of the design."""
        return self.compute_piece_budget(0) * self.piece_seconds

    @property
    def max_total_pieces(self) -> int:
        """The maximum number of pieces, summed over all solves, for finding the first design."""
        return max(int(_INITIAL_SEARCH_SECONDS / self.piece_seconds), 7 * self.initial_pieces)

    def compute_piece_budget(self, loss: float) -> int:
        """Return the pieces allowed over all solves, if refinement can gain the fraction `loss`."""
        seconds = _BASE_BUDGET_SECONDS + _SECONDS_PER_LOSS * min(loss, 0.25)
        return int(max(seconds / self.piece_seconds, _MIN_BUDGET_FACTOR * self.initial_pieces))


def make_horizon_plan(spec: Spec) -> HorizonPlan:
    """Return the horizon plan of `spec`.

    Raise InputError if `spec` does not suit the structure, and NoDesignError if a mode is
    undetectable.
    """
    check_scheduled_detectability(spec)
    if reason := find_horizon_incompatibility(spec):
        raise InputError(f"design.structure: horizon {reason}")
    sdp.check_solver(spec.design.solver)
    plant = build_extended_plant(spec)
    schedule = build_horizon_schedule(spec)
    limits = compute_timestamp_limits(spec)
    sensor_limits = limits[schedule.packet]
    if not spec.scheduling:
        check_timer_detectability(plant, sensor_limits)
    timed_plant = mask_untimed_sensors(plant, sensor_limits > 0)
    criterion = CRITERIA[spec.design.criterion]
    stage_count = len(set(schedule.longest[sensor_limits > 0].tolist()) - {0})
    n, q = timed_plant.to_observable().B.shape
    tolerances = build_tolerances(spec)
    if tolerances is not None and not criterion.minimises_std:
        q += len(tolerances.channel_names)
    packet_count = int((limits > 0).sum())
    plan = HorizonPlan(
        criterion=criterion,
        model=build_model(spec, plant, HORIZON.name),
        tolerances=tolerances,
        scheduling=build_scheduling(spec),
        unobservable=None if spec.scheduling else timed_plant.quotient,
        schedule=schedule,
        limits=limits,
        solver=sdp.STRUCTURED if spec.design.solver == "auto" else spec.design.solver,
        initial_pieces=int(limits.clip(max=INITIAL_PIECES).sum())
        + stage_count * criterion.minimises_std,
        # The working set of grid points adds LMIs, but no unknowns.
        piece_seconds=_estimate_piece_seconds(n, q, packet_count) * (1 + len(spec.scheduling)),
    )
    _check_size_limits(plan, n, q, packet_count)
    return plan


def find_horizon_incompatibility(spec: Spec) -> str | None:
    """Return why the horizon cannot design `spec`, or None. The text continues "horizon …"."""
    options = spec.design
    graph_hint = f"or use {format_option('structure', 'delay-line')}."
    if not any(sensor.max_silence for sensor in spec.sensors):
        return (
            "requires a sensor with a rate or a max_silence, and none has either. Set one for "
            "each sensor, or remove design.structure."
        )
    if HORIZON not in CRITERIA[options.criterion].structures:
        return (
            f"is incompatible with the criterion {options.criterion}. Use guaranteed or variance."
        )
    if options.gains != "scheduled":
        return (
            f"is incompatible with {options.gains} gains, since it stores no gains. "
            "Remove design.gains."
        )
    if options.group_by:
        return "is incompatible with design.group_by, since it lists no scenarios. Remove that key."
    if options.lyapunov == "common":
        return (
            "is incompatible with design.lyapunov: common, since its Lyapunov matrix depends on "
            "the timers. Remove that key."
        )
    if has_rms_cap(options):
        return (
            "is incompatible with design.max_rms, since it proves no rms for the Kalman filter. "
            f"Remove that key, {graph_hint}"
        )
    if options.settling_time:
        return (
            "is incompatible with design.settling_time, since it proves no settling time. "
            f"Remove that key, {graph_hint}"
        )
    if has_uncovered_tolerances(spec):
        return (
            "proves no rms with the criterion variance, and std is for the exact model, so no "
            "bound would cover the tolerances. Set plant.initial_error, which enables the "
            f"runtime's error_bound, use {format_option('criterion', 'guaranteed')}, {graph_hint}"
        )
    return None


def has_uncovered_tolerances(spec: Spec) -> bool:
    """Return whether a horizon design would have neither `rms` nor `error_bound` for tolerances."""
    return (
        spec.tolerances is not None
        and CRITERIA[spec.design.criterion].minimises_std
        and spec.plant.initial_error is None
    )


def _count_coupled_unknowns(n: int, q: int, packet_count: int) -> int:
    """Return the unknowns coupled to a knot: the next knot's, a floor's and two slacks'."""
    return 2 * sdp.count_triangle_entries(n) + min(
        packet_count - 1, 2
    ) * sdp.count_triangle_entries(n + q)


def _estimate_piece_seconds(n: int, q: int, packet_count: int) -> float:
    knot_unknowns = sdp.count_triangle_entries(n)
    coupled_unknowns = _count_coupled_unknowns(n, q, packet_count)
    python_overhead = 0.005 * (1 + packet_count / 5)
    return (
        python_overhead
        + 7e-7 * knot_unknowns * coupled_unknowns
        + 1e-9 * knot_unknowns * coupled_unknowns**2
    )


def _check_size_limits(plan: HorizonPlan, n: int, q: int, packet_count: int) -> None:
    coupled_unknowns = _count_coupled_unknowns(n, q, packet_count)
    entry_count = (
        2 * plan.initial_pieces * sdp.count_triangle_entries(n) + packet_count * coupled_unknowns
    ) * coupled_unknowns
    if plan.solver != sdp.STRUCTURED:  # a general solver stores each block's derivatives
        entry_count += (
            4 * plan.initial_pieces * (n + q) ** 2 * (10 * coupled_unknowns + (n + q) ** 2)
        )
    required_bytes = 8 * 3 * entry_count
    free_bytes = get_available_memory()
    if plan.estimated_seconds > _MAX_SECONDS or required_bytes > free_bytes:
        solver_option = format_option("solver", sdp.STRUCTURED)
        other_solver = "" if plan.solver == sdp.STRUCTURED else f"{solver_option}; "
        raise InputError(
            f"the design is too large: the structure horizon has {n} states, {q} disturbances and "
            f"{packet_count} packets with a timer. That needs about {required_bytes / 1e9:,.2f} GB "
            f"({free_bytes / 1e9:,.2f} are free) and {plan.estimated_seconds / 60:,.0f} minutes "
            f"(the limit is {_MAX_SECONDS / 60:.0f}).\n"
            f"Try: {other_solver}fewer states (as by balanced truncation); fewer disturbances; "
            "or fewer packets with a rate or a max_silence."
        )
