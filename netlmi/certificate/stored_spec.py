"""Verification that a bank's model, traffic and frame match its stored spec.

The LMIs prove a bound for the bank's own matrices, but a user reads the spec. So the two must
agree. A sampled matrix may differ by rounding, and correlated disturbances may be split into
channels in any way that gives the same covariance.
"""

from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.arrivals import label_unique_rows
from netlmi.bank.data import Bank
from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import PacketSchedule, Schedule
from netlmi.bank.parts.scheduling import PlantMatrices, Point, Scheduling
from netlmi.certificate.links import check_deadbands, check_links
from netlmi.certificate.sampled_plant import (
    ApproximateMatrix,
    compute_discrete_matrices,
    compute_held_noise_covariance,
    compute_late_input_column,
    compute_white_noise_covariance,
)
from netlmi.certificate.tolerances import check_tolerance_coverage, compute_formula_rounding
from netlmi.core.arrays import Floats
from netlmi.errors import InputError, VerificationError
from netlmi.model.correlation import build_correlation_matrix
from netlmi.model.frame import assemble_frame
from netlmi.model.plant import ExtendedPlant, extend_sampled
from netlmi.model.sampling import DiscretePlant
from netlmi.model.schedule import get_packet_indices, list_patterns
from netlmi.model.scheduled.interpolation_error import InterpolationErrorMeter, assemble_matrices
from netlmi.model.structure import build_model
from netlmi.model.timers import compute_timestamp_limits
from netlmi.spec.api import parse_spec
from netlmi.spec.data import Spec
from netlmi.spec.scheduled import SpecEvaluator, format_point

_RELATIVE_TOLERANCE = 1e-13  # Relative error of exp or sqrt on another machine.
_FORMULA_FIELDS = ("offset", "output_offset", "feedthrough", "output_feedthrough")
# A singular R leaves a residual of the square root of its rounding error.
_CORRELATION_TOLERANCE = 1e-6
_INTERPOLATION_TEST_POINT_COUNT = 16
_INTERPOLATION_ERROR_TOLERANCE = 1e-4  # The two discretisations round differently.


def check_stored_spec(bank: Bank) -> None:
    """Raise VerificationError, naming the first part of `bank` that differs from its spec."""
    try:
        spec = parse_spec(bank.spec)
    except InputError as error:
        raise VerificationError(f"the bank's stored spec cannot be read ({error})") from None
    with np.errstate(all="ignore"):  # A value that overflows fails the comparison.
        _check_model(bank.model, spec, has_formulas=bool(spec.scheduling))
    _check_packets(bank.schedule, spec)
    match bank.design:
        case GraphDesign(schedule=schedule):
            _check_graph(schedule, spec)
        case HorizonDesign() as design:  # Its proof covers all gaps and patterns.
            limits = compute_timestamp_limits(spec)[get_packet_indices(spec)]
            _require(np.array_equal(design.sample_limits, limits), "horizon/limit")
    has_formulas = spec.tolerances is not None or bool(spec.scheduling)
    _check_frame(bank.frame, bank.model, spec, has_formulas=has_formulas)
    check_tolerance_coverage(bank, spec)
    with np.errstate(all="ignore"):
        _check_scheduling(bank, spec)
    check_links(bank, spec)
    check_deadbands(bank, spec)


def _check_model(model: Model, spec: Spec, *, has_formulas: bool) -> None:
    """Compare `model` with `spec`. With `has_formulas`, any entry may be rounded differently."""
    sampled = _extract_sampled_plant(model, spec, has_formulas)
    # The rest of the model follows from the sampled plant, with negligible rounding.
    plant = extend_sampled(spec, sampled)
    for names in ("states", "inputs", "outputs", "sensors", "disturbances"):
        _require(getattr(model, names) == getattr(plant, names), f"model/{names}")
    _require(model.period == spec.plant.period, "model/period")
    _require_close(model.noise_rms, plant.noise_rms, "model/noise_rms")
    _require_close(model.disturbance_rms, plant.disturbance_rms, "model/disturbance_rms")
    if model.traits.has_delay_line:
        _check_delay_line(model, spec, plant)
    else:  # `check_premises` has checked the rows of the other delays against A.
        _check_matrices(model, plant)
        _require_close(model.rows[:, 0], plant.C, "model/rows")


def _check_scheduling(bank: Bank, spec: Spec) -> None:
    """Check every grid point of the table like the model of the spec at its values."""
    table = bank.scheduling
    _require((table is None) == (not spec.scheduling), "scheduling")
    if table is None:
        return
    _require(table.names == tuple(item.name for item in spec.scheduling), "scheduling/names")
    _require(
        np.array_equal(table.range, [item.range for item in spec.scheduling]), "scheduling/knots"
    )
    _require(
        np.array_equal(table.design_range, [item.design_range for item in spec.scheduling]),
        "scheduling/design_range",
    )
    evaluator = SpecEvaluator(spec)
    grid = PlantMatrices.from_table(table)
    try:
        evaluator.check_continuity()
        for index, point in enumerate(table.points.tolist()):
            fixed_spec = evaluator.evaluate(point)
            model, frame = grid.select_points(index).substitute_into(bank.model, bank.frame)
            try:
                _check_model(model, fixed_spec, has_formulas=True)
                _check_frame(frame, model, fixed_spec, has_formulas=True)
            except VerificationError as error:
                location = format_point(spec, point)
                raise VerificationError(f"at the grid point {location}, {error}") from None
        _check_interpolation_error(table, bank.model, spec, evaluator)
    except InputError as error:
        raise VerificationError(f"the bank's stored spec cannot be evaluated ({error})") from None


def _check_interpolation_error(
    table: Scheduling, model: Model, spec: Spec, evaluator: SpecEvaluator
) -> None:
    """Measure the error of `table` between its knots, and require the stated one to cover it."""

    def compute_matrices(point: Point) -> PlantMatrices:
        fixed_spec = evaluator.evaluate(point)
        plant = fixed_spec.plant
        n, input_count = plant.B.shape
        A, B, Bw = np.hsplit(compute_discrete_matrices(plant).value, [n, n + input_count])
        sampled = DiscretePlant(A, B, Bw, plant.disturbance_rms, ("",) * Bw.shape[1])
        known_inputs = [(j, item) for j, item in enumerate(spec.inputs) if item.rate_rms is None]
        late_Bu = np.zeros((n, len(known_inputs)))
        for column, (j, item) in enumerate(known_inputs):
            if fraction := item.delay % 1:
                late_Bu[:, column] = compute_late_input_column(plant, j, fraction).value
        matrices = assemble_matrices(fixed_spec, extend_sampled(fixed_spec, sampled), late_Bu)
        if plant.Q is None and plant.Qc is None:
            return matrices
        # The spec does not determine the channels of a covariance, so B is not compared.
        return matrices._replace(B=PlantMatrices.interpolate(table, point).B)

    meter = InterpolationErrorMeter(spec, compute_matrices, model.disturbance_rms)
    error, point = meter.find_largest_error(table, _INTERPOLATION_TEST_POINT_COUNT)
    if not error <= table.interpolation_error + _INTERPOLATION_ERROR_TOLERANCE:
        raise VerificationError(
            f"the bank states interpolation_error = {table.interpolation_error:.3g}, but it is "
            f"{error:.3g} at {format_point(spec, point)}"
        )


def _check_delay_line(model: Model, spec: Spec, plant: ExtendedPlant) -> None:
    try:
        expected = build_model(spec, plant, model.structure)
    except InputError:
        raise _create_mismatch_error("model/structure") from None
    _check_matrices(model, expected)
    _require_close(model.rows, expected.rows, "model/rows")


def _check_matrices(model: Model, expected: Model | ExtendedPlant) -> None:
    for name in ("A", "Bu", "B", "Cy"):
        _require_close(getattr(model, name), getattr(expected, name), f"model/{name}")


def _extract_sampled_plant(model: Model, spec: Spec, has_formulas: bool) -> DiscretePlant:
    """Return the plant's rows of `model`, after comparing them with the discretised `spec`."""
    plant = spec.plant
    n, input_count = plant.B.shape
    is_known = np.array([spec_input.rate_rms is None for spec_input in spec.inputs], dtype=bool)
    estimated_count = input_count - int(is_known.sum())
    added_state_count = estimated_count + sum(sensor.bias is not None for sensor in spec.sensors)
    channel_count = model.B.shape[1] - added_state_count  # Each added state has one channel.
    _require(len(model.A) >= len(model.states) == n + added_state_count, "model/states")
    _require(model.Bu.shape == (len(model.A), is_known.sum()), "model/Bu")
    _require(0 < channel_count == len(model.disturbance_rms) - added_state_count, "model/B")

    discrete = compute_discrete_matrices(plant)
    if not plant.continuous:  # Another machine may round a stored formula differently.
        rounding = has_formulas * _RELATIVE_TOLERANCE * np.abs(discrete.value)
        discrete = replace(discrete, tolerance=compute_formula_rounding(spec).plant + rounding)

    def select_columns(columns: ArrayLike) -> ApproximateMatrix:
        indices = np.asarray(columns)
        return ApproximateMatrix(discrete.value[:, indices], discrete.tolerance[:, indices])

    input_columns = n + np.arange(input_count)
    state_columns = np.concatenate([np.arange(n), input_columns[~is_known]])
    _require_within(model.A[:n, : n + estimated_count], select_columns(state_columns), "model/A")
    _require_within(model.Bu[:n], select_columns(input_columns[is_known]), "model/Bu")
    B = np.empty((n, input_count))
    B[:, is_known] = model.Bu[:n]
    B[:, ~is_known] = model.A[:n, n : n + estimated_count]

    Bw = model.B[:n, :channel_count]
    discrete_Bw = select_columns(n + input_count + np.arange(plant.Bw.shape[1]))
    if plant.Q is None and plant.Qc is None:
        _require_within(Bw, discrete_Bw, "model/B")
        names = tuple(f"w{j + 1}" for j in range(channel_count))
        return DiscretePlant(model.A[:n, :n], B, Bw, plant.disturbance_rms, names)

    rms = model.disturbance_rms[:channel_count]
    if plant.Q is None:
        covariance = compute_white_noise_covariance(plant)
    else:
        covariance = compute_held_noise_covariance(discrete_Bw, plant.Q)
    _require_within((Bw * rms) @ (Bw * rms).T, covariance, "model/B with model/disturbance_rms")
    return DiscretePlant(model.A[:n, :n], B, Bw, rms, model.disturbances[:channel_count])


def _check_packets(schedule: PacketSchedule, spec: Spec) -> None:
    sensors = spec.sensors
    delays = [tuple(np.flatnonzero(row).tolist()) for row in schedule.delays]
    _require(delays == [sensor.delays for sensor in sensors], "schedule/delays")
    limits = [sensor.max_silence or 0 for sensor in sensors]
    _require(schedule.max_silence.tolist() == limits, "schedule/max_silence")
    packet = get_packet_indices(spec)
    in_same_packet = packet[:, None] == packet
    _require(
        np.array_equal(schedule.packet[:, None] == schedule.packet, in_same_packet),
        "schedule/packet",
    )


def _check_graph(schedule: Schedule, spec: Spec) -> None:
    """Compare the gaps and patterns of `schedule` with `spec`. `check_premises` checks edges."""
    _require(tuple(schedule.gaps.tolist()) == spec.network.gaps, "schedule/gaps")
    try:
        spec_patterns = list_patterns(spec)
    except InputError:  # The spec has too many patterns to enumerate, so they cannot be the bank's.
        raise _create_mismatch_error("schedule/patterns") from None
    if np.array_equal(schedule.patterns, spec_patterns):
        return
    spec_ids, bank_ids = np.split(
        label_unique_rows(np.vstack([spec_patterns, schedule.patterns])), [len(spec_patterns)]
    )
    _require(np.isin(bank_ids, spec_ids).all(), "schedule/patterns")
    # With `detectable`, the design selects the patterns, and the bank's assumptions list them.
    if spec.network.patterns != "detectable":
        _require(np.isin(spec_ids, bank_ids).all(), "schedule/patterns")


def _check_frame(frame: Frame | None, model: Model, spec: Spec, *, has_formulas: bool) -> None:
    stored = frame or Frame.neutral(model)
    late_Bu = stored.late_Bu[: len(spec.plant.A)]
    _check_late_inputs(late_Bu, spec)
    expected = assemble_frame(spec, late_Bu) or Frame.neutral(model)
    if frame is None:  # Format 1 has no frame, though its spec may have an initial_mean.
        stored = replace(stored, initial=expected.initial)
    for field in fields(Frame):
        actual_value, expected_value = getattr(stored, field.name), getattr(expected, field.name)
        if has_formulas and field.name in _FORMULA_FIELDS:
            _require_close(actual_value, expected_value, f"frame/{field.name}")
        else:
            _require(np.array_equal(actual_value, expected_value), f"frame/{field.name}")
    if stored.mixes_noises:
        _check_noise_covariance(stored.noise_mixing * model.noise_rms, spec)


def _check_late_inputs(late_Bu: Floats, spec: Spec) -> None:
    known_indices = [j for j, spec_input in enumerate(spec.inputs) if spec_input.rate_rms is None]
    _require(late_Bu.shape[1] == len(known_indices), "frame/late_Bu")
    for stored, j in zip(late_Bu.T, known_indices, strict=True):
        if fraction := spec.inputs[j].delay % 1:
            _require_within(
                stored, compute_late_input_column(spec.plant, j, fraction), "frame/late_Bu"
            )
        else:
            _require(not stored.any(), "frame/late_Bu")


def _check_noise_covariance(factor: Floats, spec: Spec) -> None:
    """Require `factor` times its transpose to equal the noise covariance of `spec`."""
    deviations = np.array([sensor.noise_rms + (sensor.deadband or 0) for sensor in spec.sensors])
    scale = np.outer(deviations, deviations)
    expected = ApproximateMatrix(
        build_correlation_matrix(spec.sensors) * scale, _CORRELATION_TOLERANCE * scale
    )
    _require_within(factor @ factor.T, expected, "frame/noise_mixing")


def _require_close(stored: Floats, expected: Floats, path: str) -> None:
    _require_within(
        stored, ApproximateMatrix(expected, _RELATIVE_TOLERANCE * np.abs(expected)), path
    )


def _require_within(stored: Floats, expected: ApproximateMatrix, path: str) -> None:
    _require(stored.shape == expected.value.shape, path)
    _require(np.isfinite(expected.value).all(), path)
    _require((np.abs(stored - expected.value) <= expected.tolerance).all(), path)


def _require(condition: object, path: str) -> None:
    if not condition:
        raise _create_mismatch_error(path)


def _create_mismatch_error(path: str) -> VerificationError:
    return VerificationError(
        f"{path} does not match the bank's stored spec. Restore the file, or design the bank again"
    )
