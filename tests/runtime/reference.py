"""A brute-force implementation of docs/runtime.md, which shares no code with the runtime."""

import math
from collections import Counter

import numpy as np


class ReferencePredictor:
    """A predictor with stored gains that searches all edges of the schedule in each period."""

    def __init__(self, bank):
        self.bank, self.model, self.schedule = bank, bank.model, bank.schedule
        self.z, self.t, self.last_update_time, self.node = np.zeros(len(bank.model.A)), 0, 0, 0
        self.pending_samples = {}  # sensor index: (timestamp, value, arrival time)
        self.early_samples = {}  # (sensor index, timestamp): (value, arrival time)
        self.seen_samples = []  # (sensor index, timestamp, value)
        self.newest_applied = {}  # sensor index: timestamp
        self.inputs = {}  # period: u
        self.counters, self.certified = Counter(), True
        self.max_delays = [np.flatnonzero(row)[-1] for row in bank.schedule.delays]
        edges = np.arange(len(bank.schedule.source))
        self.gaps, self.delays = bank.schedule.gap_of(edges), bank.schedule.delays_of(edges)

    def step(self, packets, u):
        self.inputs[self.t] = u
        self.z = self.model.A @ self.z + self.model.Bu @ u
        self.t += 1
        for sensor_index, (timestamp, _, _) in list(self.pending_samples.items()):
            if self.t - timestamp > self.max_delays[sensor_index]:
                del self.pending_samples[sensor_index]
                self.counters["too_old"] += 1
        for sensor_index, timestamp in sorted(self.early_samples):
            if self.schedule.delays[sensor_index, self.t - timestamp]:
                self.enqueue_sample(
                    sensor_index, timestamp, *self.early_samples.pop((sensor_index, timestamp))
                )
        for name, value, delay in packets:
            self.receive_sample(self.model.sensors.index(name), value, delay)
        edge = self.select_edge()
        if edge is not None:
            self.apply_edge(edge)
        self.counters["periods"] = self.t
        self.counters["pending"] = len(self.pending_samples) + len(self.early_samples)
        return self.model.Cy @ self.z

    def receive_sample(self, sensor_index, value, delay):
        self.counters["received"] += 1
        timestamp = self.t - delay
        if not math.isfinite(value):
            self.counters["not_finite"] += 1
        elif delay < 0:
            self.counters["future"] += 1
        elif delay > self.max_delays[sensor_index]:
            self.counters["too_old"] += 1
        elif (sensor_index, timestamp, value) in self.seen_samples:
            self.counters.update(["duplicates", "superseded"])
        elif sum(sample[:2] == (sensor_index, timestamp) for sample in self.seen_samples) == 4:
            self.counters["superseded"] += 1
        else:
            self.seen_samples.append((sensor_index, timestamp, value))
            if self.schedule.delays[sensor_index, delay]:
                self.enqueue_sample(sensor_index, timestamp, value, self.t)
            else:
                self.counters["superseded"] += (sensor_index, timestamp) in self.early_samples
                self.early_samples.setdefault((sensor_index, timestamp), (value, self.t))

    def enqueue_sample(self, sensor_index, timestamp, value, arrival_time):
        self.counters["superseded"] += sensor_index in self.pending_samples
        if (
            sensor_index not in self.pending_samples
            or timestamp > self.pending_samples[sensor_index][0]
        ):
            self.pending_samples[sensor_index] = (timestamp, value, arrival_time)

    def select_edge(self):
        schedule, gap = self.schedule, self.t - self.last_update_time
        pending_delays = [
            self.t - self.pending_samples[sensor_index][0]
            if sensor_index in self.pending_samples
            else -1
            for sensor_index in range(len(self.max_delays))
        ]
        is_available = ((self.delays == pending_delays) | (self.delays < 0)).all(axis=1)
        is_outgoing = schedule.source == self.node
        edges = np.flatnonzero(is_available & is_outgoing & (self.gaps == gap))
        if not len(edges) and gap >= self.gaps[is_outgoing].max():
            self.counters["missed_deadlines"] += int(gap == self.gaps[is_outgoing].max())
            self.certified, edges = False, np.flatnonzero(is_available)
        ages = schedule.ages[self.node]
        remaining_silence = np.where(schedule.max_silence, schedule.max_silence - ages, np.inf)
        urgency = np.lexsort((np.subtract(self.max_delays, pending_delays), remaining_silence))

        def compute_priority(edge):
            is_absent = self.delays[edge] < 0
            distance = np.abs(schedule.ages[schedule.source[edge]] - ages).sum()
            return is_absent.sum(), *is_absent[urgency], abs(self.gaps[edge] - gap), distance, edge

        return min(edges, key=compute_priority, default=None)

    def apply_edge(self, edge):
        rows, Bu = self.model.rows, self.model.Bu
        innovations = np.zeros(len(rows))
        for sensor_index in np.flatnonzero(self.delays[edge] >= 0):
            timestamp, value, arrival_time = self.pending_samples.pop(sensor_index)
            delay = self.t - timestamp
            innovations[sensor_index] = value - rows[sensor_index, delay] @ self.z
            for j in range(1, min(delay, self.t) + 1):
                innovations[sensor_index] += (
                    rows[sensor_index, delay - j + 1] @ Bu @ self.inputs[self.t - j]
                )
            self.counters["applied"] += 1
            self.counters["held"] += arrival_time < self.t
            self.counters["out_of_order"] += timestamp < self.newest_applied.get(
                sensor_index, timestamp
            )
            self.newest_applied[sensor_index] = max(
                timestamp, self.newest_applied.get(sensor_index, timestamp)
            )
        self.z = self.z + self.bank.gains.at(self.schedule, np.array([edge]))[0] @ innovations
        self.last_update_time, self.node = self.t, self.schedule.target[edge]
        self.counters["updates"] += 1
