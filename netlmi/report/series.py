"""The data series of the report's plots."""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.runtime.estimators.timer import TimerGain
from netlmi.simulation import Errors
from netlmi.simulation.chunks import Chunk, propagate_states
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.system import SimulatedSystem
from netlmi.simulation.true_plant.model import needs_free_motion

_EDGE_BLOCK_SIZE = 4096
_TRANSIENT_UPDATE_COUNT = 24
_MIN_SLOWEST_PACKET_COUNT = 6
_TIMER_POINT_COUNT = 60
_MIN_TRANSIENT_PERIODS = 60
_PEAK_TO_RMS_RATIO = 8  # the transient's peak error, relative to the long-run RMS error
_MAX_SIGNAL_TO_ERROR_RATIO = 40  # above this ratio, a signal and its estimate are indistinguishable


@dataclass(frozen=True, eq=False)
class Transient:
    """The outputs at t = 0, 1, 2, … for a zero initial estimate and a non-zero initial state."""

    errors: Floats  # (periods + 1, outputs)
    true_outputs: Floats | None  # None if too large relative to the errors, or if not simulated
    update_times: Ints  # the times of the updates


@dataclass(frozen=True, eq=False)
class TimerGains:
    """The norm of a packet's gain against its timer, with the other timers at 0 or at limit."""

    timers: Ints
    norms_with_others_at_zero: Floats
    norms_with_others_at_limit: Floats


def compute_gain_norms(bank: Bank) -> dict[tuple[str, ...], Floats]:
    """Return each packet's maximum gain norm ‖L‖₂ by (gap, delay); NaN if never scheduled."""
    schedule = bank.graph_design.schedule
    model = bank.model
    packets = schedule.packet_sensors
    tables = np.full((len(packets), len(schedule.gaps), schedule.delays.shape[1]), np.nan)
    all_edges = np.arange(len(schedule.source))
    for edges in np.array_split(all_edges, len(all_edges) // _EDGE_BLOCK_SIZE + 1):
        L = bank.gains.at(schedule, edges)[:, : len(model.states)]
        gap_indices = np.searchsorted(schedule.gaps, schedule.gap_of(edges))
        for table, sensors in zip(tables, packets, strict=True):
            delays = schedule.delays_of(edges)[:, sensors[0]]
            present = delays != ABSENT
            norms = np.linalg.matrix_norm(L[present][..., sensors], ord=2)
            np.fmax.at(table, (gap_indices[present], delays[present]), norms)
    return {
        tuple(model.sensors[i] for i in sensors): table
        for sensors, table in zip(packets, tables, strict=True)
        if not np.isnan(table).all()
    }


def compute_timer_gain_norms(bank: Bank) -> dict[tuple[str, ...], TimerGains]:
    """Return the gain norm ‖L‖₂ of each packet with a timer, in a `guaranteed` horizon bank."""
    gains = TimerGain(bank)
    zero_timers = dict.fromkeys(gains.limits, 0)
    curves = {}
    for packet, limit in gains.limits.items():
        timers = np.unique(np.linspace(1, limit, _TIMER_POINT_COUNT).round().astype(np.int64))
        norms = [
            [
                np.linalg.norm(gains.compute_gain(packet, other_timers | {packet: t}), 2)
                for t in timers.tolist()
            ]
            for other_timers in (zero_timers, gains.limits)
        ]
        names = tuple(bank.model.sensors[i] for i in gains.members[packet])
        curves[names] = TimerGains(timers, *np.array(norms))
    return curves


def compute_plot_length(bank: Bank, update_count: int) -> int:
    """Return the mean duration of `update_count` updates, in periods.

    For a horizon bank, the result also covers several samples of the slowest packet.
    """
    periods = round(update_count * float(bank.schedule.gaps.mean()))
    if isinstance(bank.design, HorizonDesign):
        horizon = bank.design.horizon
        return max(periods, _MIN_SLOWEST_PACKET_COUNT * int(horizon.limit.max()) + horizon.delay)
    return periods


def simulate_transient(bank: Bank, long_run_errors: Errors, seed: int) -> Transient:
    """Simulate a short run from an initial error, with uniform traffic and white signals."""
    periods = max(_MIN_TRANSIENT_PERIODS, compute_plot_length(bank, _TRANSIENT_UPDATE_COUNT))
    chunk = next(SimulatedSystem(bank, Conditions(), periods).draw_chunks(seed))
    initial_state = _choose_initial_state(bank, long_run_errors, chunk)
    errors, update_periods = _simulate_output_errors(bank, initial_state, chunk)
    if needs_free_motion(bank):  # the plant starts at zero, and the estimate does not
        return Transient(errors, true_outputs=None, update_times=update_periods + 1)
    with np.errstate(all="ignore"):
        true_outputs = _simulate_true_outputs(bank.model, initial_state, chunk.w)
        is_visible = np.abs(true_outputs).max() <= _MAX_SIGNAL_TO_ERROR_RATIO * np.abs(errors).max()
    return Transient(
        errors, true_outputs=true_outputs if is_visible else None, update_times=update_periods + 1
    )


def _choose_initial_state(bank: Bank, long_run_errors: Errors, chunk: Chunk) -> Floats:
    """Return an initial state whose error peaks at _PEAK_TO_RMS_RATIO times the long-run RMS."""
    model = bank.model
    n = len(model.states)
    z = np.zeros(len(model.A))
    z[:n] = list(long_run_errors.states.values()) if long_run_errors.state_rms else 1
    if len(z) > n:
        for _ in range(model.rows.shape[1] - 1):  # fill the delay line with consistent past states
            z = model.A @ z
    zero_signal_chunk = replace(chunk, w=np.zeros_like(chunk.w), v=np.zeros_like(chunk.v))
    if chunk.sensor_noises is not None:
        zero_signal_chunk = replace(zero_signal_chunk, sensor_noises=0 * chunk.sensor_noises)
    free_response, _ = _simulate_output_errors(bank, z, zero_signal_chunk)
    peak = np.linalg.norm(free_response, axis=1).max()
    if peak and long_run_errors.output_rms:
        return z * (_PEAK_TO_RMS_RATIO * long_run_errors.output_rms / peak)
    return z


def _simulate_output_errors(bank: Bank, initial_state: Floats, chunk: Chunk) -> tuple[Floats, Ints]:
    """Return the output errors from t = 0 on, and the periods that had an update."""
    n = len(bank.model.states)
    Cy = bank.model.Cy[:, :n]
    system = SimulatedSystem(bank, Conditions(), chunk.traffic.periods)
    errors = system.build_estimator(initial_state).advance(system.advance(chunk))
    outputs = errors.states @ Cy.T if errors.outputs is None else errors.outputs
    return np.vstack([Cy @ initial_state[:n], outputs]), errors.update_periods


def _simulate_true_outputs(model: Model, initial_state: Floats, disturbances: Floats) -> Floats:
    states = propagate_states(model.A, disturbances @ model.B.T, initial_state)
    return np.vstack([initial_state, states]) @ model.Cy.T
