"""A water meter that is polled every 10 s, and logged only when its reading changes."""

import numpy as np
import pandas as pd

SPEC = """\
plant:
  continuous: true
  period: 10s
  states: [volume, flow]
  A: [0 1; 0 0]
  Bw: [0; 1]
  disturbance_rms: 0.0015
sensors:
  meter: {C: [1 0], noise_rms: 0.15, rate: 10s, delays: 0, deadband: 0, heartbeat: 45min}
"""
DRAWS = [(5, 60, 0.12), (250, 300, 0.2), (500, 560, 0.08), (800, 840, 0.15), (1050, 1081, 0.1)]


def simulate_meter():
    """Return every reading, the readings that changed, and the reference."""
    flow = np.zeros(1081)
    for begin, end, rate in DRAWS:
        flow[begin:end] = rate
    volume = 10 * (np.cumsum(flow) - flow)
    truth = pd.DataFrame({"time (s)": 10 * np.arange(1081), "volume": volume, "flow": flow})
    readings = pd.DataFrame({"time (s)": truth["time (s)"], "meter": np.round(2 * volume) / 2})[1:]
    return readings, readings[readings.meter.diff() != 0], truth
