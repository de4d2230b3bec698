"""The error dynamics when one cycle of edges repeats indefinitely, and the worst-case signals.

The error is then a periodic system. Lifting makes it time-invariant, with one step for each whole
cycle. Signals whose phase advances by θ from one cycle to the next, s e^(iθr), give the output
errors G(θ) s e^(iθr). As for an H∞ norm, we maximise ‖G(θ) s‖ over θ and s. But here each channel
of s has its own RMS, so the power iteration normalises the channels one by one.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Bools, Complex, Floats, Ints
from netlmi.errors import VerificationError
from netlmi.filters.stationary import compute_stationary_covariance

_RESONANT_RADIUS = 0.6  # a pole above this magnitude has a peak that a grid of θ may miss
_MAX_DENOMINATOR = 256  # the largest denominator of a resonance frequency
TIE_TOLERANCE = 1e-9  # the first frequency within this relative tolerance of the worst wins


@dataclass(frozen=True, eq=False, kw_only=True)
class LiftedCycle:
    """One cycle as matrices over the vector (e, earlier w, s).

    e is the error at the start of the cycle. The earlier w are the past disturbances that affect
    delayed samples, oldest first. s holds the w of each period, then the noise of each sample.
    """

    output_errors: Floats  # stacked over the periods
    final_error: Floats
    periods: int
    history_periods: int
    disturbance_count: int
    present: Bools  # (edges, sensors)
    spans: Ints  # (edges, sensors): the weight of each noise sample in the bound
    resonances: list[Fraction]  # θ / 2π of the lightly damped poles


@dataclass(frozen=True, eq=False)
class Excitation:
    """Periodic signals: in cycle r they are Re(s e^(2πi · frequency · r))."""

    rms: float  # of the resulting output error
    frequency: Fraction  # θ / 2π
    s: Complex


def lift_cycle(bank: Bank, edges: Ints) -> LiftedCycle:
    """Propagate the error equations of `bank` through `edges` once, in matrix form."""
    model = bank.model
    schedule = bank.graph_design.schedule
    n, q = model.B.shape
    gaps = schedule.gap_of(edges)
    delays = schedule.delays_of(edges)
    gains = bank.gains.at(schedule, edges)
    present = delays != ABSENT
    periods = int(gaps.sum())
    history_periods = max(int((delays.max(axis=1) - np.cumsum(gaps)).max()), 0)
    w_to_reading = model.rows @ model.B

    w_column = n + history_periods * q  # of the next disturbance
    v_column = w_column + periods * q  # of the next noise
    error = np.eye(n, v_column + present.sum())
    output_errors = []
    for gap, edge_delays, L in zip(gaps, delays.tolist(), gains, strict=True):
        for _ in range(gap):
            output_errors.append(model.Cy @ error)
            error = model.A @ error
            error[:, w_column : w_column + q] += model.B
            w_column += q
        innovations = np.zeros((len(edge_delays), error.shape[1]))
        for i, delay in enumerate(edge_delays):
            if delay != ABSENT:
                delay_columns = slice(w_column - delay * q, w_column)
                innovations[i] = model.rows[i, delay] @ error
                innovations[i, delay_columns] -= w_to_reading[i, 1 : delay + 1].ravel()
                innovations[i, v_column] = 1
                v_column += 1
        error = error - L @ innovations

    if bank.graph_design.certificate.noise_weight == "silence":
        spans = schedule.spans_of(edges)
    else:
        spans = np.broadcast_to(gaps[:, None], delays.shape)
    return LiftedCycle(
        output_errors=np.vstack(output_errors),
        final_error=error,
        periods=periods,
        history_periods=history_periods,
        disturbance_count=q,
        present=present,
        spans=spans,
        resonances=find_resonances(compute_stable_poles(error)),
    )


def find_worst_excitation(
    bank: Bank, cycle: LiftedCycle, frequencies: list[Fraction], *, iterations: int
) -> Excitation:
    """Maximise the output RMS at the resonances and at `frequencies` (θ / 2π, from 0 to 1/2)."""
    frequencies = frequencies + [value for value in cycle.resonances if value not in frequencies]
    is_real = np.array([frequency.denominator <= 2 for frequency in frequencies])
    phase_steps = np.exp(2j * np.pi * np.array(frequencies, dtype=float))
    phase_steps = np.where(is_real, phase_steps.real, phase_steps)

    # G(θ) = C · start(θ) + D, where `start` gives (e, earlier w). Each row of s is one frequency's.
    scale, channel_entries = _compute_channel_scaling(bank, cycle)
    start = _compute_steady_start(cycle, phase_steps) * scale
    start_adjoint = start.conj()
    start_size = start.shape[1]
    C = cycle.output_errors[:, :start_size].astype(complex)
    D = (cycle.output_errors[:, start_size:] * scale).astype(complex)

    def compute_response(s: Complex) -> Complex:
        return (start @ s[..., None])[..., 0] @ C.T + s @ D.T

    def compute_adjoint_response(y: Complex) -> Complex:
        return ((y @ C)[:, None] @ start_adjoint)[:, 0] + y @ D

    def normalise_channels(s: Complex, fallback: Complex) -> Complex:
        norms = np.sqrt((s.real**2 + s.imag**2) @ channel_entries) @ channel_entries.T
        return np.divide(s, norms, out=fallback.copy(), where=norms > 0)

    # The initial vector has a constant part, and no symmetry that could exclude the maximiser.
    initial_vector = 1 + np.sin(np.arange(len(scale)) ** 2 + 1)
    s = np.tile(initial_vector.astype(complex), (len(frequencies), 1))
    s = normalise_channels(s, fallback=s)
    for _ in range(iterations):
        s = normalise_channels(compute_adjoint_response(compute_response(s)), fallback=s)

    rms = np.linalg.norm(compute_response(s), axis=1) / np.sqrt(cycle.periods)
    worst_index = int(np.argmax(rms >= rms.max() * (1 - TIE_TOLERANCE)))
    amplitude = 1 if is_real[worst_index] else 2**0.5  # Re(s e^(iθr)) has half the power of s
    return Excitation(
        float(rms[worst_index]), frequencies[worst_index], s[worst_index] * scale * amplitude
    )


def compute_max_std(bank: Bank, cycle: LiftedCycle) -> float:
    """Return the largest standard deviation of the output error over `cycle`, for white signals.

    This requires the delay-line structure, where no innovation depends on an earlier w directly.
    """
    model = bank.model
    n = len(cycle.final_error)
    _, sensor_of_sample = np.nonzero(cycle.present)
    w_std = np.tile(model.disturbance_rms, cycle.history_periods + cycle.periods)
    signal_std = np.append(w_std, model.noise_rms[sensor_of_sample])

    monodromy = cycle.final_error[:, :n]
    noise_factor = cycle.final_error[:, n:] * signal_std
    start_covariance = compute_stationary_covariance(monodromy, noise_factor @ noise_factor.T)
    C = cycle.output_errors[:, :n]
    D = cycle.output_errors[:, n:] * signal_std
    variances = np.vecdot(C @ start_covariance, C) + np.sum(D**2, axis=1)
    return float(np.sqrt(variances.reshape(cycle.periods, -1).sum(axis=1).max()))


def build_time_series(cycle: LiftedCycle, excitation: Excitation) -> tuple[Floats, Floats]:
    """Return w for each period and v for each update, over one full repetition of `excitation`."""
    cycle_count = excitation.frequency.denominator
    phases = np.exp(2j * np.pi * float(excitation.frequency) * np.arange(cycle_count))
    signals = (phases[:, None] * excitation.s).real
    w, noises = np.split(signals, [cycle.periods * cycle.disturbance_count], axis=1)
    v = np.zeros((cycle_count, *cycle.present.shape))
    v[:, cycle.present] = noises
    return w.reshape(cycle_count * cycle.periods, cycle.disturbance_count), v.reshape(
        -1, v.shape[2]
    )


def compute_stable_poles(final_error: Floats) -> Complex:
    """Return the eigenvalues of the monodromy matrix. Raise VerificationError if it is unstable."""
    if np.isfinite(final_error).all():
        poles = np.linalg.eigvals(final_error[:, : len(final_error)])
        if np.abs(poles).max() < 1:
            return poles.astype(complex)
    raise VerificationError("the error grows without bound on a designed schedule")


def find_resonances(poles: Complex) -> list[Fraction]:
    """Return θ / 2π for each lightly damped pole in `poles`."""
    resonant = poles[(poles.imag > 0) & (np.abs(poles) > _RESONANT_RADIUS)]
    frequencies = np.angle(resonant) / (2 * np.pi)
    return [Fraction(value).limit_denominator(_MAX_DENOMINATOR) for value in frequencies.tolist()]


def _compute_channel_scaling(bank: Bank, cycle: LiftedCycle) -> tuple[Floats, Floats]:
    """Return the scale of each entry of s, and the 0/1 matrix that maps entries to channels.

    In units of that scale, a channel has its specified RMS when its squares sum to 1.
    """
    model = bank.model
    update, sensor = np.nonzero(cycle.present)
    total_spans = (cycle.spans * cycle.present).sum(axis=0)
    weight = cycle.spans[update, sensor] / total_spans[sensor]
    w_scale = np.tile(model.disturbance_rms * np.sqrt(cycle.periods), cycle.periods)
    v_scale = model.noise_rms[sensor] / np.sqrt(weight)

    w_channel = np.tile(np.arange(cycle.disturbance_count), cycle.periods)
    channel = np.append(w_channel, cycle.disturbance_count + sensor)
    return np.append(w_scale, v_scale), (channel[:, None] == np.unique(channel)).astype(float)


def _compute_steady_start(cycle: LiftedCycle, phase_steps: Complex) -> Complex:
    """Return, for each e^(iθ) in `phase_steps`, the steady-state map from s to (e, earlier w)."""
    n = len(cycle.final_error)
    q = cycle.disturbance_count
    earlier_size = cycle.history_periods * q
    monodromy, from_earlier, from_s = np.split(cycle.final_error, [n, n + earlier_size], axis=1)

    # An earlier w is the w of some period of the cycle, with the phase of an earlier cycle.
    times = np.arange(-cycle.history_periods, 0).repeat(q)
    cycle_number, period = np.divmod(times, cycle.periods)
    entry_of_s = period * q + np.tile(np.arange(q), cycle.history_periods)
    earlier_w = np.zeros((len(phase_steps), earlier_size, from_s.shape[1]), dtype=complex)
    earlier_w[:, np.arange(earlier_size), entry_of_s] = phase_steps[:, None] ** cycle_number

    shifted = phase_steps[:, None, None] * np.eye(n) - monodromy
    error = np.linalg.solve(shifted, from_s + from_earlier @ earlier_w)
    return np.concatenate([error, earlier_w], axis=1)
