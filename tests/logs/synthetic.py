"""Synthetic recordings, simulated independently of netlmi, and parsers of command output."""

import csv
import io
import json
from pathlib import Path

import numpy as np

HEADER = "arrival,stamp,sensor,value"
CART_SPEC = """\
plant:
  period: 0.1
  states: [p, v]
  A: [1 0.1; 0 1]
  Bw: [0.005, 0.1]
  disturbance_rms: 0.8
outputs: {C: [1, 0], names: [p]}
sensors:
  odo: {C: [0, 1], noise_rms: 0.1, delays: 0}
  gps: {C: [1, 0], noise_rms: 0.5, delays: 1..3, max_silence: 6}
network: {gaps: 1..2}
"""


def simulate_states(rng, periods, A, G, initial_state=None):
    """Simulate x[0] … x[`periods`] of x⁺ = `A` x + `G` w, where w is unit white noise."""
    A, G = np.array(A, float), np.array(G, float)
    x = [np.zeros(len(A)) if initial_state is None else np.array(initial_state, float)]
    for disturbance in rng.normal(size=(periods, G.shape[1])) @ G.T:
        x.append(A @ x[-1] + disturbance)
    return np.array(x)


def simulate_cart(seed, periods, disturbance_rms=0.8, odo_rms=0.1, gps_rms=0.5, initial_state=None):
    """Return the cart's states, and rows (arrival, stamp, sensor, value) within its spec."""
    rng = np.random.default_rng(seed)
    x = simulate_states(
        rng,
        periods,
        [[1, 0.1], [0, 1]],
        [[0.005 * disturbance_rms], [0.1 * disturbance_rms]],
        initial_state,
    )
    rows = []
    for t in range(1, periods + 1):
        rows.append((t, t, "odo", x[t, 1] + rng.normal(0, odo_rms)))
        if t % 4 == 0:
            stamp = t - int(rng.integers(1, 4))
            rows.append((t, stamp, "gps", x[stamp, 0] + rng.normal(0, gps_rms)))
    return x, rows


def write_table(path, header, rows, separator=","):
    """Write `header` and `rows` to `path`, and return `path`. None is an empty cell."""
    lines = (separator.join("" if cell is None else str(cell) for cell in row) for row in rows)
    Path(path).write_text("\n".join([header, *lines, ""]), encoding="utf-8")
    return path


def parse_csv(text):
    """Parse the CSV `text` into float arrays by column name. The column `sensor` stays text."""
    rows = list(csv.DictReader(io.StringIO(text)))
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {
        name: cells if name == "sensor" else np.array([float(cell or "nan") for cell in cells])
        for name, cells in columns.items()
    }


def parse_csv_output(result):
    """Assert that the command `result` succeeded, and parse its standard output as CSV."""
    assert result.exit_code == 0, result.stderr
    return parse_csv(result.stdout)


def parse_json_output(result):
    """Assert that the command `result` succeeded, and parse its standard output as JSON."""
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)
