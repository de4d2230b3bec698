"""The error of stored gains on a walk in their graph, computed for many periods at once.

The result equals that of `PredictorErrors`, since every arrival is a designed scenario.
"""

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT
from netlmi.core.arrays import Floats, Ints
from netlmi.runtime.signals.counters import COUNTERS
from netlmi.simulation.chunks import Chunk, ChunkErrors, prepend_rows, propagate_states
from netlmi.simulation.traffic import Traffic

_MAX_ENTRIES = 2**20  # limits the memory of one block of transition matrices


class StoredGainErrors:
    """The error is a forced response, which restarts at each update, plus a free response.

    Only the free response, to the error at the previous update, is computed sequentially.
    """

    def __init__(self, bank: Bank, initial_state_error: Floats | None = None) -> None:
        model = bank.model
        max_delay = model.rows.shape[1] - 1
        self.counters = dict.fromkeys(COUNTERS, 0)
        self._bank = bank
        self._error = np.zeros(len(model.A)) if initial_state_error is None else initial_state_error
        self._recent_w = np.zeros((max_delay, model.B.shape[1]))
        self._A_to_gap = np.stack([np.linalg.matrix_power(model.A, N) for N in bank.schedule.gaps])
        self._newest_timestamps = np.full(len(model.sensors), -np.inf)

    def advance(self, chunk: Chunk) -> ChunkErrors:
        """Return the errors over `chunk`."""
        model = self._bank.model
        traffic = chunk.traffic
        edges = traffic.edges
        assert edges is not None
        update_periods = np.cumsum(self._bank.graph_design.schedule.gap_of(edges)) - 1
        batch_shape = chunk.v.shape[:-1]
        noise = np.zeros((*batch_shape, len(edges), len(model.sensors)))
        update_of_sample = np.searchsorted(update_periods, traffic.arrival)
        noise[..., update_of_sample, traffic.sensor] = self._compute_effective_noise(chunk)

        # Row k + 1 of `errors` is period k. The first pass computes the forced responses.
        errors = np.zeros((*batch_shape, traffic.periods + 1, len(model.A)))
        gap_starts = np.append(0, update_periods + 1)
        gap_ends = np.append(update_periods, traffic.periods)
        self._predict_through_gaps(errors, chunk.w, gap_starts, gap_ends)
        forced = errors[..., update_periods, :] @ model.A.T
        forced += chunk.w[..., update_periods, :] @ model.B.T

        # The second pass computes the errors after the updates, and then those between them.
        errors[..., 0, :] = self._error
        block_size = _MAX_ENTRIES // model.A.size + 1
        for start in range(0, len(edges), block_size):
            block = slice(start, start + block_size)
            errors[..., update_periods[block] + 1, :] = self._apply_updates(
                edges[block], forced[..., block, :], noise[..., block, :]
            )
        self._predict_through_gaps(errors, chunk.w, gap_starts, gap_ends)

        self._update_counters(traffic, update_count=len(edges))
        return ChunkErrors(
            states=errors[..., 1:, : len(model.states)], update_periods=update_periods
        )

    def _compute_effective_noise(self, chunk: Chunk) -> Floats:
        """Return the part of each innovation that is not rows[i, d] e.

        It is v − Σ_j rows[i, d − j + 1] B w[t − j]: a backcast cannot undo the disturbances since
        the sample's timestamp. With the delay line, the sum is zero.
        """
        model = self._bank.model
        traffic = chunk.traffic
        max_delay = self._recent_w.shape[-2]
        w = prepend_rows(self._recent_w, chunk.w)
        self._recent_w = w[..., traffic.periods :, :]

        noise = chunk.v.copy()
        w_to_reading = model.rows @ model.B
        if not w_to_reading[:, 1:].any():
            return noise
        for j in range(1, max_delay + 1):
            delayed_samples = np.flatnonzero(traffic.delay >= j)
            weights = w_to_reading[
                traffic.sensor[delayed_samples], traffic.delay[delayed_samples] - j + 1
            ]
            past_w = w[..., traffic.arrival[delayed_samples] + max_delay - j + 1, :]
            noise[..., delayed_samples] -= (weights * past_w).sum(axis=-1)
        return noise

    def _predict_through_gaps(self, errors: Floats, w: Floats, starts: Ints, ends: Ints) -> None:
        """Propagate `errors` in place from the rows `starts` to `ends`, all gaps in parallel."""
        model = self._bank.model
        rows = starts
        while (unfinished := rows < ends).any():
            rows = rows[unfinished]
            ends = ends[unfinished]
            errors[..., rows + 1, :] = (
                errors[..., rows, :] @ model.A.T + w[..., rows, :] @ model.B.T
            )
            rows = rows + 1

    def _apply_updates(self, edges: Ints, forced: Floats, noise: Floats) -> Floats:
        """Apply e ← (I − L H)(A^N e + `forced`) − L `noise` for each of `edges` in sequence."""
        schedule = self._bank.graph_design.schedule
        rows = self._bank.model.rows
        delays = schedule.delays_of(edges)
        L = self._bank.gains.at(schedule, edges)
        H = rows[np.arange(len(rows)), np.where(delays == ABSENT, 0, delays)]
        A_to_gap = self._A_to_gap[np.searchsorted(schedule.gaps, schedule.gap_of(edges))]
        transitions = A_to_gap - L @ (H @ A_to_gap)
        forcing = forced - (L @ (H @ forced[..., None] + noise[..., None]))[..., 0]
        errors = propagate_states(transitions, forcing, self._error)
        self._error = errors[..., -1, :]
        return errors

    def _update_counters(self, traffic: Traffic, *, update_count: int) -> None:
        counters = self.counters
        timestamps = counters["periods"] + traffic.arrival - traffic.delay
        for i, newest in enumerate(self._newest_timestamps):
            sensor_timestamps = timestamps[traffic.sensor == i]
            running_max = np.maximum.accumulate(np.append(newest, sensor_timestamps))
            counters["out_of_order"] += int((sensor_timestamps < running_max[:-1]).sum())
            self._newest_timestamps[i] = running_max[-1]
        counters["periods"] += traffic.periods
        counters["updates"] += update_count
        counters["received"] += len(timestamps)
        counters["applied"] += len(timestamps)
