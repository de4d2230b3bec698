"""A plant whose every matrix depends on the variable p, and a direct simulation of it."""

import numpy as np
import pandas as pd

SPEC = """\
scheduling:
  p: {range: 0..3, design_range: 0.5..2}  # measured
plant:
  period: 0.1
  states: [a, b]
  A: [0.9 0.2*p; -0.1*p 0.8]
  B: [p; 1]
  Bw: [1 0; 0 p]
  disturbance_rms: [0.1, 0.2]
inputs: {u: {known: true}}
outputs: {C: [p 1], D: p, names: [y]}
sensors:
  s: {C: [1 p], D: 2*p, noise_rms: 0.1, rate: 10Hz, delays: 1}
  r: {C: [1 0], noise_rms: 0.3, rate: 10Hz, delays: 0}
"""
NOISE_RMS = np.array([0.1, 0.3])


def build_matrices(p):
    """Return A, B, the disturbance's factor, C, D, and the output's C and D."""
    A = np.array([[0.9, 0.2 * p], [-0.1 * p, 0.8]])
    C = np.array([[1, p], [1, 0]])
    return (
        A,
        np.array([p, 1]),
        np.diag([0.1, 0.2 * p]),
        C,
        np.array([2 * p, 0]),
        np.array([p, 1]),
        p,
    )


def simulate_log(period_count, seed=0):
    """Return a long table in periods, and a wide one of the true signals at each time."""
    rng = np.random.default_rng(seed)
    p, u = rng.uniform(0.5, 2, period_count + 1), rng.normal(size=period_count + 1)
    x = np.zeros(2)
    rows, truth = [(0, 0, "p", p[0]), (0, 0, "u", u[0])], [(0, p[0], u[0], *[np.nan] * 3)]
    for t in range(1, period_count + 1):
        A, B, G, C, D, Cy, Dy = build_matrices(p[t - 1])
        x = A @ x + B * u[t - 1] + G @ rng.normal(size=2)
        s, r = C @ x + D * u[t] + NOISE_RMS * rng.normal(size=2)
        rows += [(t, t, "p", p[t]), (t, t, "u", u[t]), (t, t, "r", r), (t + 1, t, "s", s)]
        truth.append((t, p[t], u[t], s, r, Cy @ x + Dy * u[t]))
    log = pd.DataFrame(rows[:-1], columns=["arrival", "stamp", "sensor", "value"])
    return log, pd.DataFrame(truth, columns=["time", "p", "u", "s", "r", "y"])
