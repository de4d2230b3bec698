"""Reference computations for horizon banks: a Kalman covariance, and the H∞ filter as a matrix."""

import json

import numpy as np
from scipy.interpolate import RegularGridInterpolator


def generate_samples(bank, periods, rng, worst_case_probability):
    """Return (stamp, delay, packet) tuples of traffic within the spec of `bank`.

    With `worst_case_probability`, each interval and each delay is the longest allowed.
    """
    sensor_specs = json.loads(bank.spec)["sensors"]
    samples = []
    for packet in np.flatnonzero(bank.horizon.limit):
        sensor = sensor_specs[bank.model.sensors[np.argmax(bank.schedule.packet == packet)]]
        delays = sensor["delays"]
        time = -rng.random()
        while time < periods:
            is_worst = rng.random() < worst_case_probability
            delay = max(delays) if is_worst else rng.choice([min(delays), rng.choice(delays)])
            if "rate" in sensor:  # `time` is when the sample is taken, off the grid
                sent = (
                    sensor["max_lost"] + 1 if is_worst else rng.integers(sensor["max_lost"] + 1) + 1
                )
                time += sent / sensor["rate"] / bank.model.period
                stamp = int(np.floor(time + 0.5))
            else:  # `time` is when it arrives
                silence = sensor["max_silence"]
                time = int(time) + (
                    silence if rng.random() < worst_case_probability else rng.integers(silence) + 1
                )
                stamp = time - delay
            samples.append((stamp, delay, packet))
    return [sample for sample in samples if 0 < sample[0] < periods]


def interpolate_table(bank, name, values):
    """Return the matrix `name` of the scheduled `bank` at each row of `values`."""
    table = getattr(bank.scheduling, name)
    grid = table.reshape(*bank.scheduling.knot_counts, *table.shape[1:])
    return RegularGridInterpolator(bank.scheduling.axes, grid)(values)


def list_period_matrices(bank, periods, trajectories):
    """Return A, B for unit signals, C and Cy in each of `periods`.

    `trajectories` holds the scheduling variables in each period, separately for the transition, the
    readings and the outputs. It is None for a time-invariant plant.
    """
    model = bank.model
    if trajectories is None:
        A, B, C, Cy = ([M] * periods for M in (model.A, model.B, model.rows[:, 0], model.Cy))
    else:
        A, B, C, Cy = (
            interpolate_table(bank, name, trajectories[index])
            for name, index in (("A", 0), ("B", 0), ("C", 1), ("Cy", 2))
        )
    return A, B * model.disturbance_rms, C, Cy


def compute_kalman_variances(bank, samples, periods, trajectories=None):
    """Return each output's variance in each of `periods`, from an exact start and `samples`."""
    model = bank.model
    A, B, C, Cy = list_period_matrices(bank, periods, trajectories)
    first_arrival = [{} for _ in range(periods)]
    for stamp, delay, packet in samples:
        first_arrival[stamp][packet] = min(stamp + delay, first_arrival[stamp].get(packet, np.inf))

    def advance(X, stamp, now):
        X = A[stamp] @ X @ A[stamp].T + B[stamp] @ B[stamp].T
        for packet, arrival in first_arrival[stamp].items():
            for i in np.flatnonzero(bank.schedule.packet == packet) if arrival <= now else ():
                c = C[stamp][i]
                noise = model.noise_rms[i] ** 2
                if c @ X @ c + noise > 0:
                    L = X @ c / (c @ X @ c + noise)
                    F = np.eye(len(X)) - np.outer(L, c)
                    X = F @ X @ F.T + noise * np.outer(L, L)
        return X

    covariances = [0 * model.A] * periods
    variances = np.zeros((periods, len(model.Cy)))
    arriving = {}
    for stamp, delay, _ in samples:
        arriving[stamp + delay] = min(stamp, arriving.get(stamp + delay, stamp))
    for now in range(1, periods):
        for stamp in range(arriving.get(now, now), now + 1):
            covariances[stamp] = advance(covariances[stamp - 1], stamp, now)
        variances[now] = np.diag(Cy[now] @ covariances[now] @ Cy[now].T)
    return variances


def compute_hinf_responses(bank, samples, periods, trajectories=None):
    """Return the matrix from all signals to all output errors, and each column's channel.

    A column is a signal with unit energy, where a noise's square is weighted by its span.
    """
    model, horizon = bank.model, bank.horizon
    A, B, C, Cy = list_period_matrices(bank, periods, trajectories)
    n, q = model.B.shape
    m = len(model.sensors)
    observed = np.setdiff1d(np.arange(n), bank.quotient.left if bank.quotient else [])
    stamped = {(stamp, packet) for stamp, _, packet in samples}
    timers = np.zeros_like(horizon.limit)
    columns = np.arange(periods * (q + m)).reshape(periods, q + m)
    e = np.zeros((n, columns.size))
    outputs = []
    for t in range(1, periods - horizon.delay):
        e = A[t] @ e
        e[:, columns[t, :q]] += B[t]
        timers += 1
        for packet in (i for i in range(len(timers)) if (t, i) in stamped):
            assert timers[packet] <= horizon.limit[packet]
            sensors = np.flatnonzero(bank.schedule.packet == packet)
            H = C[t][sensors]
            G = timers[packet] * np.diag(horizon.gamma[sensors])
            H_observed = H[:, observed]
            L = np.zeros((n, len(sensors)))
            L[observed] = np.linalg.solve(
                horizon.lyapunov(timers) + H_observed.T @ G @ H_observed, H_observed.T @ G
            )
            e = e - L @ (H @ e)
            e[:, columns[t, q + sensors]] -= L * model.noise_rms[sensors] / np.sqrt(timers[packet])
            timers[packet] = 0
        predicted = e
        for later in range(t + 1, t + 1 + horizon.delay):
            predicted = A[later] @ predicted
            predicted[:, columns[later, :q]] += B[later]
        outputs.append(Cy[t + horizon.delay] @ predicted)
    return np.vstack(outputs), columns.ravel() % (q + m)


def compute_worst_case_rms(responses, channel, periods):
    """Return the RMS error for the worst signals of RMS 1 that a power iteration finds."""
    signals = np.ones(len(channel))
    for _ in range(40):
        energies = np.bincount(channel, signals**2)
        signals *= np.sqrt(periods / np.maximum(energies, 1e-300))[channel]
        errors = responses @ signals
        signals = responses.T @ errors
    return np.sqrt(errors @ errors / periods)
