"""The error of the Kalman filter for timestamped packets, computed for many periods at once.

The filter forgets its initial state. So a chunk is split into overlapping windows that run as one
stack, each from the chunk's initial state. If a window differs from the previous one at the end of
their overlap, the chunk is run again with a longer overlap, until there is only one window.
"""

import math

import numpy as np

from netlmi.bank.parts.model import Model
from netlmi.core.arrays import Floats, Ints
from netlmi.kalman import NOISE_FLOOR, TINY
from netlmi.kalman.stack import predict_stack, update_stack
from netlmi.model.structure import append_delay_line
from netlmi.simulation.chunks import Chunk, ChunkErrors

_INITIAL_OVERLAP = 200  # periods
_MIN_STRIDE = 800  # the periods of a window after its overlap
_MAX_MISMATCH = 1e-4  # between two windows, as a fraction of each state's RMS error


class KalmanErrors:
    """Simulates the error of a Kalman filter on a delay line, from zero initial error.

    The filter is linear, so its error is its estimate for the known input w and the samples −v.
    It takes the matrices of a scheduled plant from each chunk; `max_delays` must then be zero.
    """

    def __init__(self, model: Model, max_delays: Ints, *, noise_floor: float = NOISE_FLOOR) -> None:
        self._n = n = len(model.states)
        C = model.rows[:, 0, :n]
        self._A, self._rows = append_delay_line(model.A[:n, :n], C, max_delays.tolist())
        self._Bw = model.B[:n]
        self._disturbance_rms = model.disturbance_rms
        G = np.pad(self._Bw * model.disturbance_rms, ((0, len(self._A) - n), (0, 0)))
        self._noise_root = G[:, G.any(axis=0)]
        self._noise_variances = np.maximum(model.noise_rms**2, TINY)
        self._floor_weights = (noise_floor * C) ** 2  # of each state's variance, for each sensor
        # The stack's estimate column stays zero. `_estimates` has a row for each kind of signal.
        self._stack = np.zeros((len(self._A), 1))
        self._estimates = np.zeros((1, len(self._A)))
        self._overlap = _INITIAL_OVERLAP

    def advance(self, chunk: Chunk) -> ChunkErrors:
        """Return the errors over `chunk`."""
        while True:
            errors, final_state, mismatch = self._run_windows(chunk)
            if mismatch <= _MAX_MISMATCH:
                self._stack, self._estimates = final_state
                states = errors if chunk.v.ndim > 1 else errors[0]
                outputs = np.matvec(chunk.matrices.Cy, states) if chunk.matrices else None
                return ChunkErrors(states=states, outputs=outputs)
            # The mismatch decays exponentially with the overlap.
            growth_factor = math.log(_MAX_MISMATCH) / math.log(min(mismatch, 0.2))
            self._overlap *= max(2, math.ceil(growth_factor))

    def _compute_window_layout(self, periods: int) -> tuple[Ints, int]:
        """Return the first period of each window, and the windows' common length."""
        stride = max(self._overlap, _MIN_STRIDE)
        length = self._overlap + stride
        if 2 * length > periods:
            return np.zeros(1, dtype=np.int64), periods
        window_count = 1 + math.ceil((periods - length) / stride)
        return np.linspace(0, periods - length, window_count).round().astype(np.int64), length

    def _run_windows(self, chunk: Chunk) -> tuple[Floats, tuple[Floats, Floats], float]:
        """Return the errors, the final stack and estimates, and the windows' mismatch."""
        n = self._n
        starts, length = self._compute_window_layout(chunk.traffic.periods)
        sample_counts = np.diff(chunk.traffic.sample_offsets)
        # These arrays have the batch axis second: (periods, samples or windows, batch, ...).
        readings = -np.atleast_2d(chunk.v).T
        batch_size = readings.shape[1]
        matrices = chunk.matrices
        forcing = np.matvec(matrices.B, chunk.w) if matrices else chunk.w @ self._Bw.T
        forcing = np.array(forcing, ndmin=3).swapaxes(0, 1)
        x = np.zeros((len(starts), batch_size, len(self._A))) + self._estimates
        M = np.tile(self._stack, (len(starts), 1, 1))

        errors = np.empty((chunk.traffic.periods, batch_size, n))
        after_overlap = np.zeros((len(starts), n))  # each window's error at the end of its overlap
        for step in range(length):
            current_periods = starts + step
            if matrices is None:
                M = predict_stack(M, self._A, self._noise_root)
                x = (x.reshape(-1, len(self._A)) @ self._A.T).reshape(x.shape)
            else:
                A = matrices.A[current_periods]
                M = predict_stack(M, A, matrices.B[current_periods] * self._disturbance_rms)
                x = x @ A.mT
            x[..., :n] += forcing[current_periods]
            windows = sample_counts[current_periods].nonzero()[0]
            if len(windows):
                periods = current_periods[windows]
                M[windows], x[windows] = self._apply_samples(
                    M[windows], x[windows], chunk, readings, periods
                )
            errors[current_periods] = x[..., :n]  # the previous window will overwrite the overlap
            if step == self._overlap - 1:
                after_overlap = errors[current_periods, 0]

        # All batch entries have the same gains and converge at the same rate, so one is checked.
        differences = after_overlap[1:] - errors[starts[1:] + self._overlap - 1, 0]
        return errors.swapaxes(0, 1), (M[-1], x[-1]), _compute_mismatch(differences, errors[:, 0])

    def _apply_samples(
        self, M: Floats, x: Floats, chunk: Chunk, readings: Floats, periods: Ints
    ) -> tuple[Floats, Floats]:
        """Update each window's stack `M` and estimates `x` with the samples of its period."""
        traffic = chunk.traffic
        offsets = traffic.sample_offsets[periods]
        counts = traffic.sample_offsets[periods + 1] - offsets
        # Row k is the k-th sample of each window. Windows with fewer samples are padded with H = 0.
        ranks = np.arange(counts.max())[:, None]
        samples = offsets + np.minimum(ranks, counts - 1)
        sensors = traffic.sensor[samples]
        if chunk.matrices is None:
            H = self._rows[sensors, traffic.delay[samples]]
        else:
            H = chunk.matrices.C[periods, sensors]
        H[ranks >= counts] = 0
        S = M[:, : self._n, 1:]
        floors = np.vecdot(np.vecdot(S, S), self._floor_weights[sensors])
        noise_variances = np.maximum(self._noise_variances[sensors], floors)
        unit_innovations = np.ones(len(M))
        gains = M[..., 0]  # a view; updating a zero estimate with a unit innovation gives the gain
        for h, noise_variance, values in zip(H, noise_variances, readings[samples], strict=True):
            update_stack(M, np.vecmat(h, M), unit_innovations, noise_variance)
            x += (values - np.matvec(x, h))[..., None] * gains[:, None]
            gains[:] = 0
        return M, x


def _compute_mismatch(differences: Floats, errors: Floats) -> float:
    """Return the largest difference relative to its state's RMS error; 0 after an overflow."""
    rms = np.sqrt(np.mean(errors**2, axis=0))
    if not np.isfinite(rms).all():
        return 0.0
    relative = np.abs(differences) / np.where(rms > 0, rms, 1)
    return float(np.nan_to_num(relative, nan=1.0).max(initial=0))
