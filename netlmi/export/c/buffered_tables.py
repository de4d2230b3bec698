"""The macros and tables of the Kalman and the timer estimator."""

import numpy as np

from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats
from netlmi.export.c.definitions import Definitions
from netlmi.export.mode import Mode
from netlmi.runtime.estimators.buffered import MAX_IDLE_PERIODS
from netlmi.runtime.estimators.timer import TimerGain
from netlmi.runtime.estimators.timers import SAME_NOISE, list_timed_packets
from netlmi.runtime.plant.model import get_observed_indices
from netlmi.runtime.setup import RuntimeSetup

_MAX_STATES_FOR_OCTAL = 8


def define_buffered_estimator(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the spans of several periods, the timers and the gains."""
    bank, model = setup.bank, setup.model
    # A span costs a step for each digit. Octal spans have fewer digits, but need more tables.
    radix = 8 if len(model.A) <= _MAX_STATES_FOR_OCTAL else 2
    max_idle_periods = 1 if setup.table else MAX_IDLE_PERIODS  # so that few past plants are needed
    max_periods = setup.window + max_idle_periods + 1
    periods = [
        digit * radix**k for k in range(max_periods.bit_length()) for digit in range(1, radix)
    ]
    spans = [setup.dynamics.get_span(0, length) for length in periods if length <= max_periods]
    proof = bank.variance if setup.is_kalman else None
    out.add_macros(
        SPAN_RADIX=radix,
        MAX_IDLE_PERIODS=max_idle_periods,
        MAX_GAP=bank.schedule.usable_gaps[-1],
        HAS_STD_BOUND=proof is not None,
    )
    out.add_reals(setup.is_kalman or not model.Bu.size, span_powers=[span.A.T for span in spans])
    stds = np.full(len(model.Cy) + 1, np.inf)
    out.add_limits(variance_bounds=np.append(proof.output_std, proof.std) ** 2 if proof else stds)
    _define_timers(out, setup)
    if isinstance(setup.gains, TimerGain):
        _define_timer_gain(out, setup.gains)
        return
    factors = [_factor_root(span.noise_root) for span in spans]
    out.add_macros(SAME_NOISE=SAME_NOISE)
    out.add_reals(
        span_noises=factors,
        gain_noise_rms=setup.gain_noise_rms,
        default_root=setup.default_root.T,
        min_noise_variances=model.min_noise_variances + mode.min_variance,
    )


def _factor_root(root: Floats) -> Floats:
    """Return D above the columns of L, with L diag(D) L' = root root' and L unit lower triangular.

    It is the modified Gram-Schmidt process on the rows, which allows a singular covariance.
    """
    rows = root.copy()
    D, L = np.zeros(len(rows)), np.eye(len(rows))
    for j, row in enumerate(rows):
        if (square := row @ row) > np.finfo(float).eps ** 2 * (root[j] @ root[j]):
            D[j], L[j, j + 1 :] = square, rows[j + 1 :] @ row / square
            rows[j + 1 :] -= np.outer(L[j, j + 1 :], row)
    return np.vstack([D, L])


def _define_timers(out: Definitions, setup: RuntimeSetup) -> None:
    bank = setup.bank
    packets = {} if bank.design.stores_gains else list_timed_packets(bank)
    indices = np.full(len(bank.model.sensors), ABSENT)
    for timer, sensors in enumerate(packets.values()):
        indices[sensors] = timer
    out.add_macros(TIMERS=len(packets), TIMER_SLOTS=max(len(packets), 1))
    out.add_integers(
        timer_indices=indices,
        timer_sizes=[len(sensors) for sensors in packets.values()],
        timer_limits=[bank.horizon_design.horizon.limit[packet] for packet in packets],
        timer_lags=[
            setup.model.max_delays[sensors[0]] if setup.is_kalman else setup.window
            for sensors in packets.values()
        ],
    )


def _define_timer_gain(out: Definitions, gain: TimerGain) -> None:
    """P is its value at the limits, plus terms that vanish there, so little of it cancels."""
    bank, horizon = gain.bank, gain.horizon
    size = len(bank.model.A)
    observed = get_observed_indices(bank)
    units = np.zeros(size)
    units[observed] = gain.units

    def scale_matrix(P: Floats) -> Floats:
        whole = np.zeros((*P.shape[:-2], size, size))
        whole[..., observed[:, None], observed] = P
        return whole * np.outer(units, units)

    last_knots = np.searchsorted(horizon.owner, horizon.owner, side="right") - 1
    out.add_reals(
        state_units=units,
        min_lyapunov=scale_matrix(horizon.lyapunov(horizon.limit)) + np.diag(units == 0),
        lyapunov_terms=scale_matrix(horizon.P - horizon.P[last_knots]),
        scaled_rows=bank.model.rows[:, 0] * units,
        noise_weights=horizon.gamma,
    )
    out.add_integers(
        knots=horizon.knots, knot_starts=np.searchsorted(horizon.owner, list(gain.members))
    )
