"""The Kalman filter's covariance at t = 0, if the user gives none."""

from collections.abc import Iterator

import numpy as np

from netlmi import kalman
from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.core.arrays import Floats
from netlmi.runtime.estimators.covariance_bound import get_start_lyapunov
from netlmi.runtime.plant.model import (
    EstimatorModel,
    compute_inverse_roots,
    find_unused_sensors,
    get_observed_indices,
)

_MAX_STEADY_UPDATES = 200  # of the fastest packet
_STEADY_CYCLES = 3  # of a horizon bank's slowest packet
_UNKNOWN_MODE_SIZE = 1e3  # times the noise of its sensor, for a mode that the proof leaves out
_MIN_NOISE = 1e-6  # of the standard deviation of a reading


def compute_default_root(bank: Bank, model: EstimatorModel) -> Floats:
    """Return a root of that covariance.

    A variance bank's `std` holds from it. For other banks it is a steady state. Each bias adds its
    own RMS, since it has not been estimated yet.
    """
    if bank.design.stores_gains and bank.variance is not None:
        root = _condition_on_delay_line(bank)[: model.state_count]
    else:
        *_, (_, _, _, M) = filter_slowest_traffic(bank, model)
        root = M[:, 1:]
    sizes = bank.model.bias_rms
    if bank.quotient and find_unused_sensors(bank).any():
        with np.errstate(divide="ignore", invalid="ignore"):
            resolutions = model.noise_rms[:, None] / np.abs(model.rows[:, 0])
        finest = np.where(resolutions > 0, resolutions, np.inf).min(axis=0)[bank.quotient.left]
        sizes[bank.quotient.left] = _UNKNOWN_MODE_SIZE * np.where(finest < np.inf, finest, 1.0)
    return kalman.triangularize(np.hstack([root, np.diag(sizes)]))


def _condition_on_delay_line(bank: Bank) -> Floats:
    """Return a root of the proof's initial covariance, after every possible sample from t < 0.

    The filter gives those samples no weight, so it starts as if it had received them all.
    """
    model, schedule = bank.model, bank.schedule
    P = get_start_lyapunov(bank)
    observed = get_observed_indices(bank)
    covariance = np.linalg.inv(P)
    for sensor, delay in np.argwhere(schedule.delays).tolist():
        rows = model.rows[sensor, 1:delay][:, observed]  # those that this delay can reach
        min_variances = _MIN_NOISE**2 * np.vecdot(rows @ covariance, rows) + kalman.TINY
        P = P + rows.T / (model.noise_rms[sensor] ** 2 + min_variances) @ rows
    return np.asarray(compute_inverse_roots(bank, P[None])[0])


def iterate_slowest_timestamps(bank: Bank) -> Iterator[tuple[int, list[int]]]:
    """Yield the periods since the last timestamp, and the packets with the next one.

    Each packet is as rare as designed, and all of them share the last timestamp.
    """
    if not isinstance(bank.design, HorizonDesign):
        packets = np.unique(bank.schedule.packet).tolist()
        yield from [(int(bank.schedule.usable_gaps[-1]), packets)] * _MAX_STEADY_UPDATES
        return
    horizon = bank.design.horizon
    limits = {packet: limit for packet, limit in enumerate(horizon.limit.tolist()) if limit}
    length = min(_STEADY_CYCLES * max(limits.values()), _MAX_STEADY_UPDATES * min(limits.values()))
    packets_by_timestamp: dict[int, list[int]] = {}
    for packet, limit in limits.items():
        for timestamp in range(max(length, horizon.delay + 1), 0, -limit):
            packets_by_timestamp.setdefault(timestamp, []).append(packet)
    previous = 0
    for timestamp, packets in sorted(packets_by_timestamp.items()):
        yield timestamp - previous, packets
        previous = timestamp


def filter_slowest_traffic(
    bank: Bank, model: EstimatorModel
) -> Iterator[tuple[int, int, Floats, Floats]]:
    """Yield the gap, the sensor, the gain and the filter for each sample of the slowest traffic.

    For a horizon bank it starts from the proof's covariance, so a run that continues from the last
    filter is a designed one as a whole.
    """
    root = np.diag(model.state_scales)
    if isinstance(bank.design, HorizonDesign):
        P = bank.design.horizon.lyapunov(np.zeros_like(bank.design.horizon.limit))
        root = compute_inverse_roots(bank, P[None])[0] * (1.0 if bank.variance else bank.rms or 1)
    M = np.pad(root, ((0, 0), (1, 0)))
    spans = kalman.SpanCache(model.A, model.Bw)
    variances = model.noise_rms**2 + model.min_noise_variances
    members = [np.flatnonzero(bank.schedule.packet == p).tolist() for p in range(len(variances))]
    for gap, packets in iterate_slowest_timestamps(bank):
        M = kalman.compress(kalman.predict(M, *spans[gap]))
        for sensor in (sensor for packet in packets for sensor in members[packet]):
            _, variance, cross = kalman.update(M, model.rows[sensor, 0], 0.0, variances[sensor])
            yield gap, sensor, cross / variance, M
            gap = 0
