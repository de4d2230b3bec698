"""The macros and tables of the stages that all estimators share, in the order of the pipeline."""

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.export.c.definitions import Definitions
from netlmi.export.c.literals import MAX_UNROLLED
from netlmi.export.mode import Mode, has_error_bars
from netlmi.runtime.arguments import parse_initial_error
from netlmi.runtime.estimators.gain_table import GainTable
from netlmi.runtime.plant.measurement import MeasurementModel
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.setup import RuntimeSetup
from netlmi.runtime.signals import counters, gate, validator
from netlmi.runtime.signals.inputs import TIME_TOLERANCE, list_input_lags

_MIN_BATCH_SIZE = 32  # samples of one period, among which the members of a packet are found


def define_model(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the sizes, the plant and the dynamics of the error."""
    model, bank = setup.magnitude_model, setup.bank  # a varying plant's only bounds the rounding
    size, n = len(model.A), model.state_count
    identity = np.eye(size)
    has_projection = not np.array_equal(model.projection, identity)
    has_error_covariance = has_error_bars(bank, mode)
    out.add_macros(
        N=size,
        STATES=n,
        SENSORS=len(model.rows),
        OUTPUTS=len(model.Cy),
        DEPTH=model.rows.shape[1],
        MAX_DELAY=max(model.max_delays),
        WINDOW=setup.window,
        CHANNELS=model.error_B.shape[1],
        CHANNEL_SLOTS=max(model.error_B.shape[1], 1),
        WHITE_CHANNELS=model.Bw.shape[1],
        IS_SINGLE=mode.is_single_precision,
        IS_ONLINE=mode.online,
        IS_KALMAN=setup.is_kalman,
        IS_SCHEDULED=isinstance(setup.gains, GainTable),
        HAS_ERROR_BARS=has_error_covariance,
        HAS_TOLERANCES=model.has_tolerances,
        HAS_PROJECTION=has_projection,
        HAS_OWN_COORDINATES=model.to_user is not None,
        HAS_OUTPUT_TERMS=model.frame.output_offset.any() or model.frame.output_feedthrough.any(),
        MAX_UNROLLED=MAX_UNROLLED,
        ROUNDING=model.rounding,
        TINY=mode.min_variance,
    )
    out.add_matrices(A=model.A, Bu=model.Bu, Cy=model.Cy, H=model.rows, error_A=model.error_A)
    out.add_matrices(mode.error_bound, error_A_transposed=model.error_A.T)
    out.add_matrices(has_projection or setup.is_kalman, projection=model.projection)
    out.add_matrices(
        model.to_user is not None or (setup.is_kalman and has_projection),
        to_user=identity if model.to_user is None else model.to_user,
        from_user=model.convert_from_user(identity),
    )
    out.add_reals(
        error_B=model.error_B.T,
        error_Bu=(model.projection @ model.Bu).T,
        output_offsets=model.frame.output_offset,
        output_feedthrough=model.frame.output_feedthrough,
    )
    out.add_integers(
        has_error_covariance,
        is_unbounded=bank.quotient.modes.any(axis=1)
        if bank.quotient and not setup.is_kalman
        else np.zeros(n),
    )


def define_dynamics(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the grid of a plant with scheduling variables, with only the entries that vary."""
    table = setup.table
    out.add_macros(
        IS_VARYING=table is not None, VARIABLES=len(table.scheduling.names) if table else 0
    )
    if table is None:
        return
    plants = np.array([_flatten_plant(table.build_model(row)) for row in table.rows])
    varying_indices = np.flatnonzero(np.ptp(plants, axis=0))
    out.add_macros(
        PLANT_ROWS=max(setup.model.max_delays) + 3,
        PLANT_SIZE=plants.shape[1],
        VARYING_ENTRIES=len(varying_indices),
        EXCURSION_PERIODS=setup.thresholds.excursion_periods,
    )
    out.add_integers(
        varying_indices=varying_indices, grid_starts=np.cumsum([0, *table.scheduling.knot_counts])
    )
    out.add_reals(
        nominal_plant=_flatten_plant(setup.model),
        plant_table=plants[:, varying_indices],
        grid_knots=table.scheduling.knots,
        design_ranges=table.scheduling.design_range,
    )


def _flatten_plant(model: EstimatorModel) -> Floats:
    """Return the matrices of `model` in the layout of dynamics.h."""
    matrices = [model.A.T, model.Bu.T, model.Bw.T, model.Cy, model.rows]
    matrices += [MeasurementModel(model).feedthrough, model.frame.output_feedthrough]
    return np.concatenate([matrix.ravel() for matrix in matrices])


def define_start(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the initial conditions, and how a delay line follows from them."""
    model, past = setup.bank.model, setup.past
    n = len(model.states)
    sizes = setup.default_initial_error
    entries = np.array(sorted(past.entries), dtype=np.int64).reshape(-1, 3)
    out.add_macros(HAS_INITIAL_ERROR=sizes is not None, IS_REVERSIBLE=past.is_reversible)
    out.add_reals(
        initial_state=setup.model.frame.initial,
        initial_error_sizes=np.zeros(n) if sizes is None else parse_initial_error(model, sizes),
        bias_rms=model.bias_rms,
        past_disturbances=past.disturbances,
    )
    out.add_matrices(stationary=past.stationary, drift=past.drift)
    out.add_reals(past.has_delay_line, past_input_responses=past.input_responses)
    out.add_integers(line_sensors=entries[:, 1], line_delays=entries[:, 2])


def define_inputs(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the history of the known inputs."""
    frame = setup.model.frame
    given_count, lags = len(frame.input_delay), list_input_lags(frame)
    max_lag = setup.create_input_history().max_lag
    out.add_macros(
        GIVEN=given_count,
        GIVEN_SLOTS=max(given_count, 1),
        INPUTS=len(lags),
        INPUT_SLOTS=max(len(lags), 1),
        MAX_LAG=max_lag,
        HISTORY_PERIODS=setup.history_periods,
        HISTORY_ROWS=setup.history_periods + max_lag + 2 if given_count else 1,
        HAS_INPUT_RANGES=setup.has_input_ranges,
        TIME_TOLERANCE=max(TIME_TOLERANCE, 4 * mode.epsilon),
    )
    out.add_integers(input_lags=lags)
    out.add_reals(dead_time_fractions=setup.measurements.dead_time_fractions)
    out.add_limits(setup.has_input_ranges, input_ranges=setup.input_ranges)
    out.add_reals(setup.has_input_ranges, saturation_errors=setup.saturation_errors)


def define_validator(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the checks of a reading, and the rings that detect duplicates."""
    model = setup.model
    frame = model.frame
    deadbands = setup.bank.deadbands
    ring_lengths = np.array([1 << delay.bit_length() for delay in model.max_delays])
    is_batched = setup.is_kalman or mode.gate is not None or frame.mixes_noises
    out.add_macros(
        BATCH_SIZE=max(_MIN_BATCH_SIZE, 4 * len(ring_lengths)) if is_batched else 1,
        RING_CELLS=ring_lengths.sum(),
        MAX_READINGS=setup.max_readings,
        CHECKS_READINGS=frame.drops_readings,
        MIXES_NOISES=frame.mixes_noises,
        HAS_DEADBANDS=deadbands is not None,
        HAS_OFFSETS=frame.offset.any(),
        HAS_MIN_DELAYS=any(setup.min_delays),
        SHORT_DELAY_RUN=validator.SHORT_DELAY_RUN,
        TIMEOUT_INTERVALS=counters.TIMEOUT_INTERVALS,
        MAX_SURPLUS=counters.MAX_SURPLUS,
        MIN_SAMPLES_FOR_WARNING=counters.MIN_SAMPLES_FOR_WARNING,
    )
    out.add_integers(
        ring_starts=ring_lengths.cumsum() - ring_lengths,
        ring_masks=ring_lengths - 1,
        min_delays=setup.min_delays,
        max_delays=model.max_delays,
        min_timeouts=setup.min_timeouts,
        max_repeats=frame.max_repeats,
        max_silences=setup.bank.schedule.max_silence,
    )
    if deadbands is not None:
        out.add_integers(heartbeats=deadbands.heartbeat, sample_intervals=deadbands.interval)
    out.add_reals(noise_rms=model.noise_rms, offsets=frame.offset)
    out.add_limits(frame.drops_readings, valid_ranges=frame.valid)
    out.add_reals(
        frame.mixes_noises,
        inverse_mixing=validator.invert_mixing(frame),
        raw_noise_rms=validator.compute_raw_noise_rms(frame, model.noise_rms),
    )


def define_measurements(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define a sample's row between two periods, and the effect of the inputs on it."""
    measurements, frame = setup.measurements, setup.magnitude_model.frame
    is_significant = measurements.step_variances > measurements.min_correlated_variances
    is_correlated = setup.is_kalman and (setup.table is not None or bool(is_significant.any()))
    out.add_macros(
        CURVATURE_DEPTH=setup.model.is_continuous
        if setup.table
        else measurements.curvature_rows.shape[1],
        IS_DIFFUSION=setup.model.is_diffusion,
        HAS_LAG_TERMS=measurements.has_lag_terms,
        HAS_FEEDTHROUGH=frame.feedthrough.any(),
        HAS_WRAPS=frame.turn.any(),
        HAS_CORRELATED_FRACTIONS=is_correlated,
        REGULARISATION=setup.model.regularisation,
    )
    out.add_reals(
        is_correlated,
        step_covariances=measurements.step_covariances,
        min_correlated_variances=measurements.min_correlated_variances,
    )
    out.add_matrices(next_rows=measurements.next_rows, curvature_rows=measurements.curvature_rows)
    out.add_reals(measurements.has_lag_terms, input_responses=measurements.input_responses)
    out.add_reals(
        slope_inputs=measurements.input_responses[:, 0],
        input_curvature=measurements.input_curvature,
        curvature_input_responses=measurements.curvature_input_responses,
        curvature_noise=measurements.curvature_noise,
        step_noise=measurements.step_noise,
        white_fractions=measurements.white_fractions,
        feedthrough=np.abs(validator.invert_mixing(frame)) @ frame.feedthrough
        if setup.table
        else measurements.feedthrough,
        wrap_periods=frame.turn,
    )


def define_gate(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the gate, and the sets of sensors that are redundant with each one."""
    packets = setup.bank.schedule.packet
    out.add_macros(HAS_GATE=mode.gate is not None)
    out.add_integers(mode.gate is not None, packets=packets)
    if mode.gate is None:
        return
    sensors = np.arange(len(packets))
    sets = [setup.thresholds.redundancy.find_redundant_sets(i) for i in sensors.tolist()]
    members = [np.isin(sensors, group) for groups in sets for group in groups]
    out.add_macros(
        GATE_WIDTH=mode.gate,
        MAX_OUTLIERS=setup.max_outliers,
        RECOVERY_SAMPLES=gate.RECOVERY_SAMPLES,
    )
    out.add_integers(
        redundant_sets=np.reshape(members, (-1, len(sensors))),
        redundant_starts=np.cumsum([0, *map(len, sets)]),
    )
