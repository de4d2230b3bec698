"""Values for the self-test's traffic, from a simulated plant with faulty sensors."""

import math
from collections import deque
from collections.abc import Sequence
from random import Random

import numpy as np

from netlmi.bank.parts.frame import NO_LIMIT
from netlmi.core.arrays import Floats
from netlmi.export.mode import Mode
from netlmi.runtime.setup import RuntimeSetup
from netlmi.runtime.signals.samples import Packet
from netlmi.simulation.stress import draw_value

_TYPICAL_GATE = 5  # a narrower gate gets smaller signals
_SILENCE_RATE = 0.5  # of a sensor with a deadband
_MAX_REPEATS = 20  # that the self-test makes in a row
_MIN_RATE_FOR_UNKNOWN_MODEL = 0.5  # of faults, at which a scheduling variable can leave its range
_FRACTIONS = (-0.5, -0.25, 0.125, 0.375)  # which are exact in single precision


def draw_vector(random: Random, size: int) -> Floats:
    """Return numbers between -1 and 1 that are exact in single precision."""
    return np.array([draw_value(random) for _ in range(size)])


class Sampler:
    """Gives values to the packets of some traffic, and delivers some of them again."""

    def __init__(
        self, setup: RuntimeSetup, mode: Mode, state: Floats, random: Random, fault_rate: float
    ) -> None:
        """`state` is the initial estimate. `fault_rate` is the probability of each fault."""
        self._setup = setup
        self._model = model = setup.model
        self._mode = mode
        self._random = random
        self._fault_rate = fault_rate
        # Arbitrary readings test fixed gains best, and keep an unstable plant's estimate small.
        self._follows_plant = bool(fault_rate or mode.gate or setup.is_kalman)
        self._signal_size = min(1, (mode.gate or _TYPICAL_GATE) / _TYPICAL_GATE)
        self._inputs = setup.create_input_history()
        self._state = state + setup.past.stationary @ self._draw_signals(setup.nominal.states / 4)
        self._readings = deque([self._read_sensors()] * (max(model.max_delays) + 1))
        self._outlier_counts = [0] * len(model.rows)  # that are still to come
        self._repeat_counts = [0] * len(model.rows)  # likewise
        self._last_values = [0.0] * len(model.rows)
        self._duplicates: list[Packet] = []

    def draw_scheduling(self) -> Floats | None:
        """Return the next period's scheduling variables, if any. Some leave the design range."""
        table, random = self._setup.table, self._random
        if table is None:
            return None
        is_faulty = random.random() < self._fault_rate / 10
        low, high = (table.scheduling.range if is_faulty else table.scheduling.design_range).T
        positions = 0.49 * draw_vector(random, len(low))
        if is_faulty and self._fault_rate >= _MIN_RATE_FOR_UNKNOWN_MODEL:
            positions *= 1.2
        values = ((low + high) / 2 + positions * (high - low)).astype(self._mode.real).astype(float)
        self._model = table.interpolate(values.tolist())
        return values

    def create_packets(self, traffic: Sequence[Packet], u: Floats, u_now: Floats) -> list[Packet]:
        """Advance the plant by one period. Each value is exact in the C's precision."""
        model, random = self._model, self._random
        self._advance_plant(u, u_now)
        states_noise = random.random() < self._fault_rate
        fraction = random.choice(_FRACTIONS) if random.random() < self._fault_rate else 0
        deadbands = self._setup.bank.deadbands
        packets: list[Packet] = []
        for name, value, delay, *_ in traffic:
            sensor = self._setup.bank.model.sensors.index(name)
            if deadbands and deadbands.heartbeat[sensor] and random.random() < _SILENCE_RATE:
                continue
            if math.isfinite(value):
                if self._follows_plant and 0 <= delay < len(self._readings):
                    value = self._readings[int(delay)][sensor] + self._draw_outlier(sensor)
                value = self._apply_frame(sensor, value)
            if states_noise:
                noise = float(self._mode.real(model.noise_rms[sensor] * random.choice([0.5, 3])))
                packets.append((name, value, delay + fraction, noise))
            else:
                packets.append((name, value, delay + fraction))
        if not states_noise:
            packets += self._duplicates
        self._duplicates = [
            (packet[0], packet[1], packet[2] + 1)
            for packet in packets
            if random.random() < self._fault_rate
        ]
        return packets

    def _draw_signals(self, rms: Floats) -> Floats:
        return self._signal_size * rms * draw_vector(self._random, len(rms))

    def _advance_plant(self, u: Floats, u_now: Floats) -> None:
        model, inputs = self._model, self._inputs
        inputs.append(u, u_now)
        self._state = (
            model.A @ self._state
            + model.Bu @ inputs.get_range(inputs.time - 1, inputs.time)[0]
            + model.Bw @ self._draw_signals(np.ones(model.Bw.shape[1]))
        )
        self._readings.pop()
        self._readings.appendleft(self._read_sensors())

    def _read_sensors(self) -> Floats:
        model, frame = self._model, self._model.frame
        readings = model.rows[:, 0] @ self._state + self._draw_signals(model.noise_rms)
        acting_inputs = self._inputs.get_acting(self._inputs.time)
        return np.asarray(frame.noise_mixing @ readings + frame.feedthrough @ acting_inputs)

    def _draw_outlier(self, sensor: int) -> float:
        """Return mostly 0. Outliers come singly, or enough in a row to open a gate."""
        random = self._random
        if not self._outlier_counts[sensor] and random.random() < self._fault_rate / 5:
            self._outlier_counts[sensor] = random.choice([1, self._setup.max_outliers + 2])
        if not self._outlier_counts[sensor]:
            return 0.0
        self._outlier_counts[sensor] -= 1
        std = math.sqrt(self._setup.thresholds.innovation_variances[sensor])
        return 3 * ((self._mode.gate or _TYPICAL_GATE) + 1) * std

    def _apply_frame(self, sensor: int, value: float) -> float:
        """Return the value as the sensor reports it: mostly within its range, at times frozen."""
        frame, random = self._model.frame, self._random
        value += frame.offset[sensor]
        if frame.turn[sensor]:
            value += frame.turn[sensor] * random.randint(-2, 2)
        low, high = frame.valid[sensor]
        if not low < value < high and random.random() >= self._fault_rate:
            margin = min(high - low, 1) * random.uniform(0.1, 0.9)
            value = low + margin if value <= low else high - margin
        limit = frame.max_repeats[sensor]
        may_freeze = limit != NO_LIMIT and not self._repeat_counts[sensor]
        if may_freeze and random.random() < self._fault_rate / 5:
            self._repeat_counts[sensor] = min(limit + 2, _MAX_REPEATS)
        if self._repeat_counts[sensor]:
            self._repeat_counts[sensor] -= 1
        else:
            self._last_values[sensor] = float(self._mode.real(value))
        return self._last_values[sensor]
