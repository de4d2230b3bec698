"""The signals and the errors of a chunk, which is a range of consecutive periods of a run."""

from dataclasses import dataclass, field

import numpy as np

from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.simulation.traffic import Traffic


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """The signals of a true plant over one chunk. Row k is the period that ends at time k + 1."""

    states: Floats  # at the end of each period
    outputs: Floats
    inputs: Floats  # at the start of each period, with one more row for the end of the chunk
    readings: Floats  # one for each sample of the traffic


@dataclass(frozen=True, eq=False)
class Chunk:
    """The traffic and the signals of one chunk.

    `w` and `v` may have a leading batch axis, with one entry for each kind of signal. The entries
    share the traffic, and therefore the gains. `PredictorErrors` does not support that axis.
    """

    traffic: Traffic
    w: Floats  # (..., periods, disturbances); row k acts just before period k
    v: Floats  # (..., samples); the noise of each sample of the traffic
    trajectory: Trajectory | None = None  # None if only the error is simulated
    scheduling: Floats | None = None  # (periods, variables)
    matrices: PlantMatrices | None = None  # of the exact plant in each period, with `scheduling`
    # With deadbands, the noise of every possible sample by its timestamp: (periods, sensors).
    sensor_noises: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ChunkErrors:
    """One estimator's errors, with the chunk's batch axis and a row for each period."""

    states: Floats
    update_periods: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    outputs: Floats | None = None  # None if the output errors are Cy times the state errors
    bounds: Floats | None = None  # the runtime's `error_bound`, if it was recorded
    healthy: Bools | None = None
    stds: Floats | None = None  # the runtime's `std`, if it was recorded


def propagate_states(A: Floats, forcing: Floats, initial_state: Floats) -> Floats:
    """Return x[1], x[2], … for x[k + 1] = A x[k] + forcing[k] and x[0] = `initial_state`.

    `A` is one matrix, or one for each k. `forcing` has the shape (..., steps, states).
    """
    states = np.moveaxis(forcing, -2, 0).copy()
    previous_state = initial_state
    transposes = np.broadcast_to(A, (len(states), *A.shape[-2:])).mT
    for transpose, state in zip(transposes, states, strict=True):
        state += previous_state.dot(transpose)  # modifies `states` in place
        previous_state = state
    return np.moveaxis(states, 0, -2)


def prepend_rows(history: Floats, rows: Floats) -> Floats:
    """Concatenate `history` and `rows` along the time axis, broadcasting over the batch axis."""
    history = np.broadcast_to(history, (*rows.shape[:-2], *history.shape[-2:]))
    return np.concatenate([history, rows], axis=-2)
