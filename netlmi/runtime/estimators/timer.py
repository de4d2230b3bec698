"""The H∞ filter at the fusion horizon, where every sample has arrived and is in order.

The present estimate is that of the horizon, predicted with the known inputs.
"""

from typing import override

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.runtime.estimators.buffered import BufferedEstimator, Checkpoint
from netlmi.runtime.estimators.timers import PacketTimers, list_timed_packets
from netlmi.runtime.jit import Kernels
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.plant.model import get_observed_indices
from netlmi.runtime.records import Correction
from netlmi.runtime.signals.counters import SampleCounters
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Sample

_MAX_CACHED_NUMBERS = 2**21
_MAX_CACHED_GAINS = 4096


class TimerGain:
    """Computes L = (P(τ) + H' G H)⁻¹ H' G, with G = τ_i diag(γ). A timer saturates at its limit."""

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.horizon = horizon = bank.horizon_design.horizon
        self.members = list_timed_packets(bank)
        self.limits = {packet: int(horizon.limit[packet]) for packet in self.members}
        self._observed = get_observed_indices(bank)
        # The system is solved in the units in which P has a unit diagonal.
        self.units = 1 / np.sqrt(np.diag(horizon.lyapunov(horizon.limit)))
        self._has_varying_rows = bool(bank.scheduling and np.ptp(bank.scheduling.C, axis=0).any())
        self._terms: dict[tuple[int, int], Floats] = {}
        self._gains: dict[tuple[int, ...], Floats] = {}

    def compute_gain(self, packet: int, timers: dict[int, int], C: Floats | None = None) -> Floats:
        """Return L as (states, the packet's sensors). The packet's timer is not yet reset.

        `C` holds all sensors' rows in this period, if the plant has scheduling variables. The most
        recent gains are cached, so the caller must not change the result.
        """
        if C is not None and self._has_varying_rows:
            return self._solve_gain(packet, timers, C)
        key = packet, *timers.values()
        if key not in self._gains:
            if len(self._gains) >= _MAX_CACHED_GAINS:
                self._gains.clear()
            self._gains[key] = self._solve_gain(packet, timers, self.bank.model.rows[:, 0])
        return self._gains[key]

    def _solve_gain(self, packet: int, timers: dict[int, int], C: Floats) -> Floats:
        sensors = self.members[packet]
        H = C[sensors][:, self._observed] * self.units
        weighted = H.T * (min(timers[packet], self.limits[packet]) * self.horizon.gamma[sensors])
        P = sum(self._get_term(*item) for item in timers.items())
        L = np.zeros((len(self.bank.model.A), len(sensors)))
        L[self._observed] = np.linalg.solve(P + weighted.dot(H), weighted) * self.units[:, None]
        return L

    def _get_term(self, packet: int, timer: int) -> Floats:
        key = packet, min(timer, self.limits[packet])
        if key not in self._terms:
            if len(self._terms) * len(self.units) ** 2 > _MAX_CACHED_NUMBERS:
                self._terms.clear()
            self._terms[key] = self.horizon.term(*key) * np.outer(self.units, self.units)
        return self._terms[key]


class TimerEstimator(BufferedEstimator):
    """Holds each sample until the horizon reaches its timestamp."""

    def __init__(
        self,
        dynamics: Dynamics,
        inputs: InputHistory,
        counters: SampleCounters,
        state: Floats,
        *,
        gain: TimerGain,
        kernels: Kernels,
    ) -> None:
        self._packet_timers = PacketTimers(gain.bank, lag=gain.horizon.delay)
        super().__init__(
            dynamics,
            inputs,
            counters,
            state[:, None].copy(),
            window=gain.horizon.delay,
            timers=self._packet_timers,
            kernels=kernels,
        )
        self._gain = gain
        self._packets: list[int] = gain.bank.schedule.packet.tolist()

    @override
    def _add_samples(self, samples: list[Sample]) -> None:
        for sample in samples:
            if sample.timestamp <= 0 or self._packets[sample.sensor] not in self._gain.members:
                self._counters.count_applied([sample])  # with a gain of zero
                continue
            checkpoint = self._checkpoints[self._find_checkpoint(sample.timestamp)]
            if checkpoint.samples.setdefault(sample.sensor, sample) is not sample:
                self._counters.count_lost(sample.sensor, "superseded")

    @override
    def flush(self) -> None:
        del self._checkpoints[1:], self._timestamps[1:]  # the present estimate has not used them
        super().flush()

    @override
    def _finalize(self, checkpoint: Checkpoint) -> None:
        state = self._predict(0, self._timestamps[1])[:, 0]
        timers = {packet: value + 1 for packet, value in self._packet_timers.values.items()}
        for packet in sorted({self._packets[sensor] for sensor in checkpoint.samples}):
            sensors = self._gain.members[packet]
            samples = [checkpoint.samples[i] for i in sensors if i in checkpoint.samples]
            if len(samples) == len(sensors):
                state = self._apply_packet(packet, samples, state, timers)
            else:
                for sample in samples:
                    self._counters.count_lost(sample.sensor, "too_old")
        checkpoint.M = state[:, None].copy()
        self._valid_count = 2

    def _apply_packet(
        self, packet: int, samples: list[Sample], state: Floats, timers: dict[int, int]
    ) -> Floats:
        """Return the state corrected by a whole packet, unless the gate rejects it."""
        held_sensors = [sample.sensor for sample in samples if sample.delay < self.window]
        for sample in samples:
            sample.delay = self.window
        get_measurements = self.dynamics.get_sample_measurements
        H = np.array([get_measurements(s).linearize(s, 0, self.inputs) for s in samples])
        self.tested_samples += samples
        if self.gate is not None:
            self._compute_innovations(samples, H, state)
            is_overdue = timers[packet] > self._gain.limits[packet]
            if not self.gate.check_packet(samples, self.time, is_overdue):
                return state
            state = self._apply_jumps(self.gate, samples, state)
        C = self.dynamics.get_measurements(samples[0].timestamp).model.rows[:, 0]
        L = self._gain.compute_gain(packet, timers, C)
        state = state + L.dot(self._compute_innovations(samples, H, state))
        self.listener.check_samples(samples)
        if self.listener.is_tracking:
            self.listener.correct(Correction(H, L, samples))
        timers[packet] = 0
        self._is_corrected = True
        self._timers.record(samples, self.time)
        self._counters.count_applied(samples)
        for sensor in held_sensors:
            self._counters.counts["held"][sensor] += 1
        return state

    def _compute_innovations(self, samples: list[Sample], H: Floats, state: Floats) -> list[float]:
        return self.measurements.compute_innovations(samples, H.dot(state).tolist())

    @override
    def _restart(self) -> None:
        self._checkpoints[0].M = np.zeros_like(self._checkpoints[0].M)
