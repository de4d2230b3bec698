"""A reference simulation with explicit plant states, independent of netlmi.simulation."""

import numpy as np

from netlmi.model.plant import build_extended_plant
from netlmi.spec import parse_spec


def simulate_true_errors(bank, estimator, w, samples, initial_state=None):
    """Return z − ẑ at t = 1, 2, …, with random known inputs. A sample is (t, sensor, delay, v)."""
    plant, rng = build_extended_plant(parse_spec(bank.spec)), np.random.default_rng(99)
    samples_by_time = {}
    for t, *sample in samples:
        samples_by_time.setdefault(t, []).append(sample)
    states, errors = [np.zeros(len(plant.A)) if initial_state is None else initial_state], []
    for t, disturbance in enumerate(w, start=1):
        u = rng.normal(size=len(plant.inputs)) if plant.inputs else None
        states.append(
            plant.A @ states[-1] + plant.B @ disturbance + (0 if u is None else plant.Bu @ u)
        )
        packets = [
            (plant.sensors[i], float(plant.C[i] @ states[max(t - d, 0)] + v), int(d))
            for i, d, v in samples_by_time.get(t, ())
        ]
        estimator.step(packets, u)
        errors.append(states[-1] - estimator.state)
    return np.array(errors)


def join_chunks(chunks):
    """Return the disturbances and the samples of all `chunks`."""
    start, samples = 0, []
    for chunk in chunks:
        traffic = chunk.traffic
        samples += zip(
            start + traffic.arrival + 1, traffic.sensor, traffic.delay, chunk.v, strict=True
        )
        start += traffic.periods
    return np.vstack([chunk.w for chunk in chunks]), samples
