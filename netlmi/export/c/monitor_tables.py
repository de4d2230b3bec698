"""The macros and tables of the monitor and of the error bound."""

import math

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.export.c.definitions import Definitions
from netlmi.export.mode import Mode
from netlmi.runtime.estimators.gain_table import GainTable
from netlmi.runtime.estimators.kalman import METRIC_REGULARISATION
from netlmi.runtime.monitor import envelope, thresholds, tracked_error, wraps
from netlmi.runtime.monitor.error_bound import ROUNDING_MARGIN, choose_layout
from netlmi.runtime.setup import RuntimeSetup

_LANES = 8  # sums that are written side by side, so that a compiler can use vector instructions
_SHARED_CONSTANTS = {
    thresholds: (
        *("IGNORED_NOISE", "CUSUM_THRESHOLD", "CUSUM_CEILING", "UNEXPLAINED_NIS", "GRACE_SAMPLES"),
        *("SETTLED_GUESS", "OVERFLOW_GUESS", "BIAS_WEIGHT"),
        *("DIVERGED_GROWTH", "MAX_GROWTH_PER_UPDATE", "GROWTH_LEAK"),
    ),
    tracked_error: ("NEGLIGIBLE", "DECAYED"),
    envelope: ("NEGLIGIBLE_EXCESS", "MAX_EXCESS"),
    wraps: ("MIN_WHITE_SIGMAS",),
}


def compute_precision_weights(setup: RuntimeSetup, mode: Mode) -> Floats:
    """Return the inverse limits of single precision on the states and on the model's inputs."""
    model = setup.bank.model
    limits = mode.limits or {}
    states, inputs = (
        [1 / limits.get(name, math.inf) for name in names] for names in (model.states, model.inputs)
    )
    return np.concatenate([states, np.resize(inputs, setup.model.Bu.shape[1])])


def define_monitor(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the thresholds of the innovations, of the tracked errors and of the magnitudes."""
    limits, nominal, model = setup.thresholds, setup.nominal, setup.model
    for module, names in _SHARED_CONSTANTS.items():
        out.add_macros(**{name: getattr(module, name) for name in names})
    signal_limits, decay_rate = setup.envelope or (np.zeros(0), 0.0)
    out.add_macros(
        IS_WHITE=nominal.is_white,
        MEMORY=float(nominal.memory),
        ALLOWANCE=limits.allowance,
        ALLOWED_EXCESS=limits.allowed_excess,
        MAX_INNOVATION=limits.max_innovation,
        HAS_ENVELOPE=setup.envelope is not None,
        EXCESS_DECAY_RATE=decay_rate,
        HAS_PRECISION_LIMITS=mode.limits is not None,
    )
    directions = [limits.redundancy.find_error_directions(i) for i in range(len(model.rows))]
    out.add_matrices(error_directions=np.array(directions)[:, : model.state_count].mT)
    out.add_reals(
        output_rows=limits.output_rows,
        guessed_sizes=limits.guessed_sizes,
        tolerance_noise=model.tolerance_noise,
        envelope_weights=np.resize(1 / signal_limits, model.state_count + model.Bu.shape[1]),
        precision_weights=compute_precision_weights(setup, mode),
    )
    out.add_limits(
        entry_weights=limits.entry_weights,
        min_variances=np.maximum(limits.min_variances, mode.min_variance),
        output_weights=limits.output_weights,
    )
    has_wraps = bool(model.frame.turn.any())
    out.add_limits(has_wraps, innovation_variances=limits.innovation_variances)
    out.add_reals(has_wraps, turn_directions=limits.turn_directions.T)
    out.add_integers(has_wraps, is_counter=limits.is_counter, is_witness=limits.is_witness)


def define_error_bound(out: Definitions, setup: RuntimeSetup, mode: Mode) -> None:
    """Define the layout of the generators, and the rounding that the bound includes."""
    out.add_macros(HAS_ERROR_BOUND=mode.error_bound)
    if not mode.error_bound:
        return
    model = setup.model
    size = len(model.A)
    layout = choose_layout(setup.measurements, setup.is_kalman)
    out.add_macros(
        COLUMNS=layout.total,
        MERGED_COUNT=layout.merged,
        RECENT_COUNT=layout.recent,
        FRESH_COUNT=layout.fresh,
        CANDIDATES=layout.candidates,
        WORK_COLUMNS=size + max(size, layout.fresh),
        LANES=_LANES,
        PADDED_GENERATORS=_LANES * math.ceil((layout.merged + layout.fresh) / _LANES),
        BOUND_MARGIN=ROUNDING_MARGIN + (layout.total + max(model.max_delays)) * mode.epsilon,
        SUM_ROUNDING=_count_roundings(setup) * mode.epsilon / 2,
        METRIC_REGULARISATION=METRIC_REGULARISATION,
    )
    if setup.is_kalman:
        out.add_reals(min_metric_variances=METRIC_REGULARISATION * model.state_scales**2)
    else:
        out.add_reals(metric=setup.metric.T)
    out.add_reals(tolerance_output=model.tolerance_output)
    out.add_reals(layout.recent > 0, disturbance_responses=setup.measurements.disturbance_responses)
    rows = np.eye(model.state_count, size) if model.to_user is None else model.to_user
    out.add_matrices(state_rows=rows * model.is_tracked)


def _count_roundings(setup: RuntimeSetup) -> int:
    """Return how often a term can be rounded on its way through one sum of a step.

    That is once for each term of the sum, and once each for its coefficient and its product.
    """
    model = setup.magnitude_model
    if isinstance(setup.gains, GainTable):
        sample_count = int(setup.gains.schedule.patterns.sum(axis=1).max())
    else:
        sample_count = 1 if setup.is_kalman else int(np.bincount(setup.bank.schedule.packet).max())
    matrices = [np.hstack([model.A, model.Bu]), model.Cy, *model.rows]
    term_count = max(int(np.count_nonzero(matrix, axis=1).max()) for matrix in matrices)
    variable_count = len(setup.table.scheduling.names) if setup.table else 0
    interpolation_count = 2**variable_count + 5 * variable_count - 1  # of each coefficient
    return max(term_count, sample_count) + 2 + interpolation_count
