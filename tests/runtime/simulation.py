"""Traffic generation, and a plant simulation that shares no code with the runtime's monitor."""

import itertools
from random import Random

import numpy as np

from netlmi.simulation.stress import generate_packets


def generate_arrivals(bank, period_count, seed=0, fault_rate=0.0, outage=(0, 0)):
    """Return each period's (sensor, delay) pairs, with none in the periods `range(*outage)`.

    With `fault_rate` 0 and no outage, the traffic is within the design of `bank`.
    """
    traffic = itertools.islice(generate_packets(bank, Random(seed), fault_rate), period_count)
    return [
        [(name, delay) for name, _, delay in packets if delay >= 0 and t not in range(*outage)]
        for t, packets in enumerate(traffic, 1)
    ]


def remove_duplicates(traffic):
    """Return `traffic` without repeated or negative timestamps.

    The runtime drops a second sample with the same timestamp and value as a duplicate.
    """
    unique_traffic, seen_samples = [], set()
    for t, period_arrivals in enumerate(traffic, 1):
        unique_traffic.append([])
        for name, delay in period_arrivals:
            if delay <= t and (name, t - delay) not in seen_samples:
                seen_samples.add((name, t - delay))
                unique_traffic[-1].append((name, delay))
    return unique_traffic


class PlantSimulator:
    """Simulates the named states of a bank's model, without its delay line."""

    def __init__(self, bank):
        model, n = bank.model, len(bank.model.states)
        self.A, self.Bu, self.Cy = model.A[:n, :n], model.Bu[:n], model.Cy[:, :n]
        self.B, self.C = model.B[:n] * model.disturbance_rms, model.rows[:, 0, :n]
        self.noise_rms, self.sensors = model.noise_rms, model.sensors

    def run(self, predictor, traffic, initial_state, w, v, corrupt_reading=None, u=None):
        """Step the plant and `predictor` through `traffic`, and yield (t, output error).

        The disturbance `w(t)` and the noise `v(t, sensor_index)` are in units of their RMS. `u(t)`
        is the known input, and `corrupt_reading(t, sensor, value)` replaces each reading.
        """
        x = [np.asarray(initial_state, float)]
        for t, period_arrivals in enumerate(traffic, 1):
            known_input = None if u is None else u(t)
            x.append(self.A @ x[-1] + self.B @ w(t) + (0 if u is None else self.Bu @ known_input))
            packets = []
            for name, delay in period_arrivals:
                sensor_index = self.sensors.index(name)
                noise = self.noise_rms[sensor_index] * v(t, sensor_index)
                value = self.C[sensor_index] @ x[max(t - delay, 0)] + noise
                if corrupt_reading:
                    value = corrupt_reading(t, name, value)
                packets.append((name, value, delay))
            yield t, self.Cy @ x[-1] - predictor.step(packets, known_input)

    def run_white_noise(self, predictor, traffic, seed=0, initial_state=None, corrupt_reading=None):
        """Call `run` with white Gaussian disturbances and noises from `seed`."""
        rng = np.random.default_rng(seed)
        initial_state = np.zeros(len(self.A)) if initial_state is None else initial_state
        disturbance_count = self.B.shape[1]
        return self.run(
            predictor,
            traffic,
            initial_state,
            lambda t: rng.normal(size=disturbance_count),
            lambda t, sensor_index: rng.normal(),
            corrupt_reading,
        )


def compute_impulse_responses(bank, create_predictor, traffic, initial_error):
    """Return the output error for each unit impulse, with the shape (signals, periods, outputs).

    The signals are the entries of `initial_error`, each period's disturbances, and the noise of
    each sample in `traffic`.
    """
    plant = PlantSimulator(bank)
    n, disturbance_count = plant.B.shape

    def compute_response(initial_state=None, disturbance_key=None, sample_index=None):
        sample_counter = itertools.count()
        steps = plant.run(
            create_predictor(),
            traffic,
            np.zeros(n) if initial_state is None else initial_state,
            lambda t: [float((t, k) == disturbance_key) for k in range(disturbance_count)],
            lambda *_: float(next(sample_counter) == sample_index),
        )
        return [error for _, error in steps]

    disturbance_keys = itertools.product(range(1, len(traffic) + 1), range(disturbance_count))
    responses = [compute_response(initial_state=column) for column in np.diag(initial_error)]
    responses += [compute_response(disturbance_key=key) for key in disturbance_keys]
    responses += [compute_response(sample_index=k) for k in range(sum(map(len, traffic)))]
    return np.array(responses)
