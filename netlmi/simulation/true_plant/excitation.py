"""The sinusoid that excites a true plant, chosen to maximise the effect of the model error.

A stable plant is excited through its known inputs. Any other plant would exceed its envelope, so it
is *steered*: in each period an additional, exact known input sets its state to the sinusoid.

The candidates are ranked by the error of a steady-state Kalman filter, as a proxy for the bank's
estimator. The proxy affects only this choice: all reported errors are simulated.

A plant with deadbands or scheduling variables moves freely instead. The additional input only
resets a state that has exceeded its limit.
"""

from dataclasses import dataclass

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats
from netlmi.filters.stationary import is_stable
from netlmi.kalman.riccati import compute_gain, predict_covariance, update_covariance
from netlmi.model.units import compute_natural_units
from netlmi.runtime.plant.model import estimate_error_scales
from netlmi.simulation.true_plant.model import TruePlant

_MIN_CYCLE_PERIODS = 8  # periods
_MIN_CYCLE_COUNT = 5  # per run
_FREQUENCY_COUNT = 48
_SIGN_PATTERN_COUNT = 16
_RICCATI_STEPS = 300
_NOISE_FLOOR = 1e-9  # relative to the variance of a predicted reading
_SIGNAL_TO_NOISE_RATIO = 10  # the effect of an input without an envelope, relative to the noise
_MAX_RAMP_FRACTION = 0.1  # of the run's length
_MAX_RAMP_PERIODS = 2000  # periods
# The limit of a freely moving state, relative to its typical error. The first keeps rounding errors
# negligible, and the second also the interpolation error, which the bounds assume.
_FREE_STATE_LIMIT = 1e9
_SCHEDULED_STATE_LIMIT = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Excitation:
    """A sinusoid. Each signal is its amplitude times the waveform, times a common scale."""

    frequency: float  # in radians per period; 0 for a constant
    inputs: Floats  # the amplitude of each known input
    states: Floats | None  # the amplitude of each state; None unless the plant is steered
    ramp_periods: float  # the duration of the ramp from zero to full amplitude
    state_limits: Floats | None = None  # with free motion: a larger state is reset to zero

    def compute_waveform(self, times: Floats) -> Floats:
        """Return the unit-amplitude waveform at `times`. It is 0 for t ≤ 0."""
        ramp = np.sin(np.pi / 2 * (times / self.ramp_periods).clip(0, 1)) ** 2
        return np.asarray(ramp * np.cos(self.frequency * times))


def get_envelope_limits(bank: Bank) -> Floats:
    """Return the limits of the named states, then of the known inputs; infinity if unlimited."""
    if bank.tolerances is None:
        return np.full(len(bank.model.states) + len(bank.model.inputs), np.inf)
    return np.concatenate([bank.tolerances.state_limits, bank.tolerances.input_limits])


def choose_excitation(
    bank: Bank, nominal: TruePlant, actual: TruePlant, periods: int
) -> Excitation:
    """Choose the frequency and the signs that maximise the error on the plant `actual`.

    If `actual` equals `nominal`, the result has the highest candidate frequency.
    """
    n = len(actual.A)
    limits = get_envelope_limits(bank)
    noise_rms = bank.robust_model.noise_rms
    B = (bank.robust_model.B * bank.robust_model.disturbance_rms)[:n]
    units, _ = compute_natural_units(nominal.A, B, nominal.C, noise_rms)
    default_amplitudes = np.concatenate(
        [np.zeros(n), _compute_default_amplitudes(actual, units, noise_rms)]
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(limits), _SIGN_PATTERN_COUNT))
    amplitudes = np.where(np.isfinite(limits), limits, default_amplitudes)[:, None] * signs
    is_steered = not is_stable(actual.A)

    K = _compute_steady_gain(nominal, B, noise_rms * np.sqrt(bank.schedule.gaps.mean()), units)
    update_matrix = np.eye(n) - K @ nominal.C
    plant_error, sensor_error, output_error = (
        actual_matrix - nominal_matrix
        for actual_matrix, nominal_matrix in zip(
            _stack_system_matrices(actual), _stack_system_matrices(nominal), strict=True
        )
    )
    max_cycle_periods = max(periods / _MIN_CYCLE_COUNT, _MIN_CYCLE_PERIODS)
    cycles = np.geomspace(_MIN_CYCLE_PERIODS, max_cycle_periods, _FREQUENCY_COUNT)
    resonances = np.abs(np.angle(np.linalg.eigvals(actual.A)))
    frequencies = 2 * np.pi / cycles
    is_in_range = (resonances < frequencies[0]) & (resonances > frequencies[-1])
    frequencies = np.concatenate([frequencies, resonances[is_in_range], [0.0]])

    errors = np.zeros((len(frequencies), _SIGN_PATTERN_COUNT))
    for k, frequency in enumerate(frequencies):
        z = np.exp(1j * frequency) * (1 + 1e-6)  # avoids the poles of unobservable modes
        signals = amplitudes.astype(complex)
        if not is_steered:
            signals[:n] = np.linalg.solve(z * np.eye(n) - actual.A, actual.Bu @ signals[n:])
            envelope_usage = (np.abs(signals) / limits[:, None]).max(axis=0)
            signals /= np.where(envelope_usage > 0, envelope_usage, 1)
        forcing = update_matrix @ plant_error @ signals - z * K @ sensor_error @ signals
        e = np.linalg.solve(z * np.eye(n) - update_matrix @ nominal.A, forcing)
        amplitude = np.linalg.norm(nominal.Cy @ e + output_error @ signals, axis=0)
        errors[k] = amplitude / np.sqrt(2) if frequency else amplitude
    frequency_index, pattern_index = np.unravel_index(
        np.argmax(np.nan_to_num(errors)), errors.shape
    )
    return Excitation(
        frequency=float(frequencies[frequency_index]),
        inputs=amplitudes[n:, pattern_index],
        states=amplitudes[:n, pattern_index] if is_steered else None,
        ramp_periods=min(_MAX_RAMP_FRACTION * periods, _MAX_RAMP_PERIODS),
    )


def choose_free_motion(bank: Bank, plant: TruePlant, periods: int) -> Excitation:
    """Let the disturbances move `plant`, and also the known inputs unless there is a deadband.

    A sinusoid in the known inputs would make a deadband sensor send every sample.
    """
    model = bank.model
    n = len(plant.A)
    B = (model.B * model.disturbance_rms)[:n]
    units, _ = compute_natural_units(plant.A, B, plant.C, model.noise_rms)
    error_scales = np.maximum(units, estimate_error_scales(bank)[:n])
    limit = _SCHEDULED_STATE_LIMIT if bank.scheduling else _FREE_STATE_LIMIT
    amplitudes = _compute_default_amplitudes(plant, units, model.noise_rms)
    return Excitation(
        frequency=2 * np.pi / _MIN_CYCLE_PERIODS,
        inputs=amplitudes * (bank.deadbands is None),
        states=None,
        ramp_periods=min(_MAX_RAMP_FRACTION * periods, _MAX_RAMP_PERIODS),
        state_limits=limit * error_scales,
    )


def _stack_system_matrices(plant: TruePlant) -> list[Floats]:
    """Return the matrices that map (x, u) to the next state, the readings and the outputs."""
    frame: Frame = plant.frame
    return [
        np.hstack([plant.A, plant.Bu]),
        np.hstack([plant.C, frame.feedthrough]),
        np.hstack([plant.Cy, frame.output_feedthrough]),
    ]


def _compute_default_amplitudes(plant: TruePlant, units: Floats, noise_rms: Floats) -> Floats:
    """Return, for each known input, an amplitude whose one-period effect exceeds the noise."""
    is_noisy = noise_rms > 0
    effects = np.vstack(
        [plant.Bu / units[:, None], plant.frame.feedthrough[is_noisy] / noise_rms[is_noisy, None]]
    )
    max_effects = np.abs(effects).max(axis=0)
    return np.asarray(_SIGNAL_TO_NOISE_RATIO / np.where(max_effects > 0, max_effects, 1))


def _compute_steady_gain(plant: TruePlant, B: Floats, noise_rms: Floats, units: Floats) -> Floats:
    """Return the steady-state gain of a Kalman filter that samples all sensors in every period."""
    A = plant.A * units / units[:, None]
    B = B / units[:, None]
    C = plant.C * units
    X = np.eye(len(A))
    Q = B @ B.T
    R = np.diag(noise_rms**2)
    K = np.zeros_like(C.T)
    for _ in range(_RICCATI_STEPS):
        X = predict_covariance(X, A, Q)
        if not np.abs(X).max() < 1e100:  # an unobservable mode has diverged
            break
        K = compute_gain(X, C, R, noise_floor=_NOISE_FLOOR)
        X = update_covariance(X, C, R, K)
    return np.asarray(K * units[:, None])
