"""Structural validation, so that the runtime, the verifier and the C can index a bank safely.

`netlmi.certificate` verifies that the bank's numbers prove its bounds.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from netlmi.bank.arrivals import count_arrivals, label_unique_rows, list_arrivals
from netlmi.bank.criteria import CRITERIA
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.layout import ENTRIES, Content
from netlmi.bank.parts.deadbands import Deadbands
from netlmi.bank.parts.frame import NO_LIMIT, Frame
from netlmi.bank.parts.gains import TERM_COUNTS, Gains
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import PacketSchedule, Schedule
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.bank.parts.tolerances import Tolerances
from netlmi.bank.record import Record
from netlmi.bank.structures import HORIZON, STRUCTURES
from netlmi.core.arrays import Bools, Ints
from netlmi.errors import InputError

MAX_GAP = 10_000  # Exceeds the spec's limit. Verification time grows with the gap.
MAX_PERIODS = 1_000_000_000  # The longest silence. The C code counts periods in 32 bits.
MAX_INPUT_DELAY = 10_000  # Exceeds the spec's limit. The runtime buffers this many inputs.
_AXES_ALLOWED_EMPTY = {
    "inputs",
    "disturbances",
    "group keys",
    "ages",
    "extra channels",
    "lags",
    "lag pieces",
}
_ROBUST_MODEL_PATHS = ("certificate/gamma_w", "certificate/gamma_old")
_KEYWORDS = {
    "model/structure": tuple(STRUCTURES),
    "gains/kind": tuple(TERM_COUNTS),
    "gains/group_by": ("gap", "pattern", "delays"),
    "certificate/criterion": tuple(CRITERIA),
    "certificate/noise_weight": ("gap", "silence"),
    "certificate/lyapunov": ("common", "polyquadratic"),
}


def check_shapes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Require axes with the same name to have the same length in `shapes`, keyed by path."""
    sizes = {"1": 1}
    for path, shape in shapes.items():
        entry = ENTRIES[path]
        if path == "model/rows" and "horizon/P" in shapes:
            entry = replace(entry, axes=("sensors", "1", "n"))
        if path in _ROBUST_MODEL_PATHS and "tolerances/channels" in shapes:
            entry = replace(entry, axes=("all channels",))
        axes = f"({', '.join(entry.axes)})"
        if len(shape) != len(entry.axes):
            raise InputError(f"{path} has the shape {shape}, but its axes must be {axes}")
        reversed_axes = zip(entry.axes, shape[::-1], strict=True)
        fits_reversed = all(sizes.get(axis, length) == length for axis, length in reversed_axes)
        hint = ": it seems transposed" if fits_reversed and len(set(entry.axes)) > 1 else ""
        expected_shape = tuple(
            sizes.setdefault(a, k) for a, k in zip(entry.axes, shape, strict=True)
        )
        if shape != expected_shape:
            raise InputError(f"{path} has the shape {shape}, which does not fit {axes}{hint}")
        if any(not sizes[axis] and axis not in _AXES_ALLOWED_EMPTY for axis in entry.axes):
            raise InputError(f"{path} is empty")


def check_values(content: Content) -> None:
    """Require finite numbers, UTF-8 text and valid keywords in `content`."""
    for path, array in content.items():
        entry = ENTRIES[path]
        if entry.may_be_infinite:
            _require(not np.isnan(array).any(), f"{path} holds NaN")
        elif entry.kind == "float":
            _require(np.isfinite(array).all(), f"{path} holds a number that is not finite")
        elif entry.kind == "flag":
            _require((array <= 1).all(), f"{path} must hold only 0 and 1")
        elif entry.kind == "text":
            try:
                texts = [text.decode() for text in array.ravel().tolist()]
            except UnicodeDecodeError:
                raise InputError(f"{path} is not UTF-8 text") from None
            if path in _KEYWORDS and not set(texts) <= set(_KEYWORDS[path]):
                raise InputError(f"{path} must be one of {', '.join(_KEYWORDS[path])}")


def check_tables(bank: Record) -> None:
    """Require the indices of `bank` to be in range, and its tables to be in `Schedule`'s order."""
    _check_model(bank.model)
    _check_proofs(bank)
    if bank.frame is not None:
        _check_frame(bank.frame, bank.schedule)
    if bank.tolerances is not None:
        check_tolerances(bank, bank.tolerances)
    if bank.scheduling is not None:
        _check_scheduling(bank, bank.scheduling)
    if bank.deadbands is not None:
        _check_deadbands(bank.deadbands)
    _check_packets(bank.schedule)
    match bank.design:
        case GraphDesign() as design:
            _check_graph(design)
        case HorizonDesign() as design:
            _check_horizon(bank, design)


def _check_graph(design: GraphDesign) -> None:
    _check_gains(design.gains)
    certificate = design.certificate
    _require_range("certificate/exit", certificate.exit, len(certificate.P))
    _require_range("certificate/entry", certificate.entry, len(certificate.R))
    _check_network(design.schedule)
    _check_arrivals(design.schedule)
    _check_edges(design.schedule)


def _check_model(model: Model) -> None:
    _require(len(set(model.sensors)) == len(model.sensors), "model/sensors repeats a name")
    _require((model.period or 0) >= 0, "model/period is negative")
    delay_line_size = len(model.A) - len(model.states)
    _require(
        delay_line_size >= 0 if model.traits.has_delay_line else delay_line_size == 0,
        "model/states does not match the size of model/A",
    )


def _check_gains(gains: Gains) -> None:
    _require(
        gains.values.shape[1] == TERM_COUNTS[gains.kind],
        f"gains/values must have {TERM_COUNTS[gains.kind]} terms for {gains.kind} gains",
    )
    _require_range("gains/index", gains.index, len(gains.values))


def _check_proofs(bank: Record) -> None:
    certificate = bank.certificate
    _require(
        bank.model.traits.has_graph == bank.design.stores_gains,
        "the group horizon must go with the structure horizon",
    )
    if bank.design.runs_kalman_filter:
        _require(not bank.has_rms, "certificate/rms must be infinite, since this bank proves none")
    else:
        _require(np.isfinite(certificate.rms), "certificate/rms holds a number that is not finite")
    _require(
        certificate.traits.minimises_std == (bank.variance is not None),
        "the group variance must go with the criterion variance",
    )
    unobservable_indices = (
        np.zeros(0, dtype=np.int64) if bank.quotient is None else bank.quotient.left
    )
    _require(
        np.isin(unobservable_indices, np.arange(len(bank.model.states))).all()
        and (np.diff(unobservable_indices) > 0).all(),
        "quotient/left must be ascending numbers of states",
    )
    _require(
        bank.design.lyapunov_size + len(unobservable_indices) == len(bank.model.A),
        "certificate/P must have a row for each state, but for those of quotient/left",
    )


def _check_frame(frame: Frame, schedule: PacketSchedule) -> None:
    _require((frame.turn >= 0).all(), "frame/turn is negative")
    _require(
        frame.valid.shape[1:] == (2,) and (frame.valid[:, 0] < frame.valid[:, 1]).all(),
        "frame/valid must hold a low end and a higher one for each sensor",
    )
    _require_range("frame/max_repeats", frame.max_repeats, MAX_PERIODS + 1, minimum=NO_LIMIT)
    delay = frame.input_delay
    _require(
        ((delay >= 0) & (delay <= MAX_INPUT_DELAY)).all(),
        f"frame/input_delay must lie in 0..{MAX_INPUT_DELAY}",
    )
    _require(
        not frame.late_Bu[:, delay % 1 == 0].any(), "frame/late_Bu must be 0 for a whole delay"
    )
    mixing = frame.noise_mixing
    in_different_packets = schedule.packet[:, None] != schedule.packet
    _require(
        np.array_equal(np.triu(mixing), np.eye(len(mixing)))
        and not mixing[in_different_packets].any(),
        "frame/noise_mixing must be unit lower triangular, and mix only within a packet",
    )
    _require(
        not np.tril(mixing, -1)[:, frame.turn > 0].any(),
        "frame/noise_mixing must not mix a reading that wraps into another",
    )


def check_tolerances(bank: Record, tolerances: Tolerances) -> None:
    """Require non-negative sizes in `tolerances`, and multipliers in `bank` for each channel."""
    for name in ("plant_radius", "sensor_radius", "output_radius", "noise", "output"):
        _require((getattr(tolerances, name) >= 0).all(), f"tolerances/{name} is negative")
    for name in ("state_limits", "input_limits"):
        _require((getattr(tolerances, name) > 0).all(), f"tolerances/{name} must be above 0")
    channel_count = bank.model.B.shape[1] + tolerances.channels.shape[1]
    _require(
        len(bank.certificate.gamma_w) == len(bank.certificate.gamma_old) == channel_count,
        "certificate/gamma_w must have an entry for each disturbance and each extra channel",
    )


def _check_scheduling(bank: Record, scheduling: Scheduling) -> None:
    """Require `scheduling` to be a full grid, in which the limits of `design_range` are knots."""
    _require(
        bank.horizon is not None and bank.quotient is None and bank.tolerances is None,
        "the group scheduling needs the group horizon, and cannot go with quotient or tolerances",
    )
    _require(len(set(scheduling.names)) == len(scheduling.names), "scheduling/names repeats a name")
    counts = scheduling.knot_counts.tolist()
    _require(
        min(counts) >= 2
        and sum(counts) == len(scheduling.knots)
        and math.prod(counts) == len(scheduling.A),
        "scheduling/knot_counts must be at least 2, with the number of knots as their sum and the "
        "number of grid points as their product",
    )
    _require(
        scheduling.design_range.shape[1] == 2,
        "scheduling/design_range must hold two limits for each variable",
    )
    for axis, (low, high) in zip(scheduling.axes, scheduling.design_range.tolist(), strict=True):
        _require((np.diff(axis) > 0).all(), "scheduling/knots must ascend for each variable")
        _require(
            low <= high and low in axis and high in axis,
            "scheduling/design_range must hold two knots of each variable, in ascending order",
        )
    _require(scheduling.interpolation_error >= 0, "scheduling/interpolation_error is negative")
    frame = bank.frame or Frame.neutral(bank.model)
    _require(
        not scheduling.late_Bu[:, :, frame.input_delay % 1 == 0].any(),
        "scheduling/late_Bu must be 0 for a whole delay",
    )


def _check_deadbands(deadbands: Deadbands) -> None:
    _require((deadbands.width >= 0).all(), "deadbands/width is negative")
    _require_range("deadbands/interval", deadbands.interval, MAX_PERIODS + 1)
    _require_range("deadbands/heartbeat", deadbands.heartbeat, MAX_PERIODS + 1)
    sends_all = deadbands.interval == 0
    _require(
        not (deadbands.width[sends_all].any() or deadbands.heartbeat[sends_all].any()),
        "deadbands/width and deadbands/heartbeat must be 0 where deadbands/interval is 0",
    )
    _require(
        (deadbands.heartbeat >= deadbands.interval).all(),
        "deadbands/heartbeat must be at least deadbands/interval",
    )


def _check_horizon(bank: Record, design: HorizonDesign) -> None:
    """Require the timers, knots and delay of `design` to be consistent with its schedule."""
    schedule = design.schedule
    horizon = design.horizon
    _require(
        HORIZON in bank.certificate.traits.structures,
        "the group horizon cannot go with the criterion published",
    )
    _require(
        np.array_equal(np.unique(schedule.packet), np.arange(len(horizon.limit))),
        "horizon/limit must have an entry for each packet",
    )
    _require_range("horizon/limit", horizon.limit, MAX_PERIODS + 1)
    has_timer = design.sample_limits > 0
    _require(
        np.array_equal(
            has_timer, np.isin(schedule.packet, schedule.packet[schedule.max_silence > 0])
        ),
        "horizon/limit must give a timer to just the packets that have a max_silence",
    )
    _require(
        np.array_equal(np.unique(horizon.owner), np.flatnonzero(horizon.limit))
        and (np.diff(horizon.owner) >= 0).all(),
        "horizon/owner must list the packets that have a timer, in order",
    )
    for packet in np.flatnonzero(horizon.limit):
        knots = horizon.knots[horizon.owner == packet]
        _require(
            _is_ascending_from_zero(knots) and knots[-1] == horizon.limit[packet],
            "horizon/knots must ascend from 0 to each packet's limit",
        )
    _require(
        horizon.delay == schedule.longest[has_timer].max(),
        "horizon/delay must be the largest delay of the packets that have a timer",
    )
    _require(
        not len(horizon.ages)
        or (_is_ascending_from_zero(horizon.ages) and horizon.ages[-1] < horizon.delay),
        "horizon/ages must ascend from 0, and stay below horizon/delay",
    )
    proved_model = bank.robust_model if bank.variance is None else bank.model
    _require(
        horizon.slack.shape[1] == horizon.P.shape[1] + proved_model.B.shape[1],
        "horizon/slack must have a row for each row of horizon/P and each disturbance",
    )
    _require(
        (horizon.gamma >= 0).all() and not horizon.gamma[~has_timer].any(),
        "horizon/gamma must not be negative, and must be 0 for a sensor with no timer",
    )
    _require(
        (design.grid_proof is None) == (bank.scheduling is None),
        "the group grid_proof must go with the group scheduling",
    )
    if design.grid_proof is not None and design.variance is None:
        ages = design.grid_proof.ages
        _require(
            len(ages) and _is_ascending_from_zero(ages) and ages[-1] == horizon.delay,
            "grid_proof/ages must ascend from 0 to horizon/delay",
        )
        _require(
            len(design.grid_proof.lag_gamma) == len(ages) - 1,
            "grid_proof/lag_gamma must have an entry for each two adjacent ages",
        )


def _is_ascending_from_zero(knots: Ints) -> bool:
    return bool(knots[0] == 0 and (knots[1:] > knots[:-1]).all())


def _check_packets(schedule: PacketSchedule) -> None:
    _require_range("schedule/max_silence", schedule.max_silence, MAX_PERIODS + 1)
    _require(schedule.delays.shape[1] <= MAX_GAP, f"schedule/delays must end below {MAX_GAP}")
    _require_range("schedule/packet", schedule.packet, len(schedule.packet))
    _require(schedule.delays.any(axis=1).all(), "schedule/delays has a sensor with no delay")
    _require_equal_within_packets(schedule, schedule.delays)


def _require_equal_within_packets(schedule: PacketSchedule, sensor_rows: Bools) -> None:
    _require(
        all(
            (sensor_rows[sensors] == sensor_rows[sensors[0]]).all()
            for sensors in schedule.packet_sensors
        ),
        "schedule/packet joins sensors that differ in their delays or patterns",
    )


def _check_network(schedule: Schedule) -> None:
    _require_range("schedule/gaps", schedule.gaps, MAX_GAP + 1, minimum=1)
    _require((np.diff(schedule.gaps) > 0).all(), "schedule/gaps must ascend")
    patterns = schedule.patterns
    _require_equal_within_packets(schedule, patterns.T)
    _require(patterns.any(axis=1).all(), "schedule/patterns has an empty pattern")
    _require(
        label_unique_rows(patterns).max() + 1 == len(patterns), "schedule/patterns has repeats"
    )


def _check_arrivals(schedule: Schedule) -> None:
    network = (schedule.patterns, schedule.packet, schedule.delays)
    _require(
        # Count first: the list may be huge.
        count_arrivals(*network).sum() == len(schedule.arrivals)
        and np.array_equal(schedule.arrivals, list_arrivals(*network)),
        "schedule/arrivals does not list the delays of schedule/patterns",
    )


def _check_edges(schedule: Schedule) -> None:
    node_count = len(schedule.ages)
    source = schedule.source
    scenario = schedule.scenario
    _require_range("schedule/source", source, node_count)
    _require_range("schedule/target", schedule.target, node_count)
    _require_range("schedule/scenario", scenario, schedule.scenarios)
    _require_range("schedule/ages", schedule.ages, MAX_PERIODS + 1)
    _require(
        (np.diff(source * schedule.scenarios + scenario) > 0).all(),
        "schedule/scenario must ascend for each schedule/source",
    )
    _require(len(np.unique(source)) == node_count, "schedule/source has a node that no edge leaves")
    _require(
        schedule.max_silence.any() or (node_count == 1 and len(source) == schedule.scenarios),
        "schedule/scenario must list every scenario once if there is no max_silence",
    )
    gap, arrival = np.divmod(scenario, len(schedule.arrivals))
    arrival_counts = count_arrivals(schedule.patterns, schedule.packet, schedule.delays).astype(
        np.int64
    )
    pattern = np.repeat(np.arange(len(arrival_counts)), arrival_counts)[arrival]
    # The edges with one node, gap and pattern must be all its arrivals, and lead to one node.
    key = (source * len(schedule.gaps) + gap) * len(schedule.patterns) + pattern
    _, first_edges, edge_counts = np.unique(key, return_index=True, return_counts=True)
    _require(
        (edge_counts == arrival_counts[pattern[first_edges]]).all()
        and (schedule.target == np.repeat(schedule.target[first_edges], edge_counts)).all(),
        "schedule/scenario and schedule/target must treat all the delays of a pattern alike",
    )


def _require_range(path: str, values: Ints, end: int, minimum: int = 0) -> None:
    if values.min() < minimum or values.max() >= end:
        raise InputError(f"{path} must lie in {minimum}..{end - 1}")


def _require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
