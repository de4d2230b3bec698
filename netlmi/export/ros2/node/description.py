"""The constants of an exported bank that the node needs beside its C library."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netlmi.core.grid import compute_grid_weights

Table = list[list[list[float]]]  # a matrix for each grid point, or one if it is constant


@dataclass(frozen=True, kw_only=True)
class Description:
    """The content of description.json. A signal is a sensor, known input or scheduling variable."""

    notice: str  # the generated-file marker, which must be in the file's first line
    prefix: str
    fingerprint: str  # of the C sources
    sensors: list[str]
    inputs: list[str]
    scheduling: list[str]
    outputs: list[str]
    states: list[str]
    fault_kinds: dict[str, str]  # the description of each kind, in bit order
    counters: list[str]
    sensor_counters: list[str]

    # The options of the export.
    online: bool
    gate: float | None
    initial_error: list[float] | None
    has_error_bars: bool  # even without an initial error

    # The timing. Delays and gaps are in periods.
    period: float | None  # seconds
    clock_offsets: list[float]  # seconds, for each signal
    clock_drifts: list[float]
    max_delays: list[int]  # for each signal
    min_gap: int
    max_gap: int
    settling_periods: int | None
    has_deadband: list[bool]  # for each sensor

    # The model. Sensor i reads C[i] x + D[i] u + reading_offsets[i], and the outputs vary as Cy x.
    knots: list[list[float]]  # of each scheduling variable
    initial_estimate: list[float]
    is_bias: list[bool]  # for each state
    C: Table
    D: Table  # zero for an input with a dead time
    Cy: Table
    reading_offsets: list[float]
    valid_ranges: list[list[float]]
    noise_rms: list[float]

    @property
    def signals(self) -> list[str]:
        """The names of the sensors, then the known inputs, then the scheduling variables."""
        return [*self.sensors, *self.inputs, *self.scheduling]

    @property
    def scheduling_signals(self) -> range:
        """The indices of the scheduling variables in `signals`."""
        first = len(self.sensors) + len(self.inputs)
        return range(first, first + len(self.scheduling))

    def interpolate(self, table: Table, scheduling: Sequence[float]) -> Any:
        """Return the matrix of `table` at the values `scheduling`."""
        if len(table) == 1:
            return np.array(table[0])
        indices, weights = compute_grid_weights(self.knots, scheduling)
        return np.tensordot(weights, [table[index] for index in indices], 1)
