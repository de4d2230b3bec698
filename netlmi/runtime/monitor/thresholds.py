"""The constants of the monitor, and the tables that it derives from a bank's nominal error."""

import numpy as np

from netlmi.core.arrays import Bools, Floats
from netlmi.kalman import TINY
from netlmi.runtime.monitor.nominal import NominalError
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.plant.redundancy import Redundancy

# Each of the two tracked errors may add this fraction of the squared bound to the outputs.
WHITE_EXCESS = 0.1
COLOURED_EXCESS = 0.04  # coloured errors add up linearly, so this is a fifth of the bound
IGNORED_NOISE = 0.05  # of a sensor's noise variance: a smaller increase is not tracked

# Page's cumulative sum (CUSUM) of the normalised innovation squared (NIS) is
#     sum ← min(max(sum + NIS − allowance, 0), CUSUM_CEILING).
# The NIS of white signals has the mean 1. A coloured signal can stay at three times its RMS.
WHITE_ALLOWANCE = 2.0
COLOURED_ALLOWANCE = 12.0
CUSUM_THRESHOLD = 32.0
CUSUM_CEILING = 2 * CUSUM_THRESHOLD
HARD_LIMIT_WEIGHT = 1 / 3  # of the tolerances' terms in an innovation, which cannot do that
UNEXPLAINED_NIS = CUSUM_THRESHOLD + WHITE_ALLOWANCE  # almost six standard deviations

GRACE_SAMPLES = 3  # of each sensor, which may enlarge a guessed initial error without blame
# An initial error that is not stated is guessed as 5 times the nominal error, or as much as a
# sensor's noise could hide, up to 100 times.
_GUESS_RANGE = 5.0, 100.0
SETTLED_GUESS = 0.25  # of the nominal variance, which a guess must fall to in every entry
OVERFLOW_GUESS = 1e12  # times the guessed variance, if a tracked error itself overflows

# White signals with the variance 3 k in period k move a double integrator as far as a bias does.
BIAS_WEIGHT = 3.0

# A large covariance is attributed to a scheduling variable for so many of the longest sample
# intervals after that variable was outside its design range.
EXCURSION_INTERVALS = 10

DIVERGED_GROWTH = 1e10  # of the tracked variance over consecutive updates
MAX_GROWTH_PER_UPDATE = 900.0  # since a single long outage is not a divergence
GROWTH_LEAK = 1.05  # in each update, which discounts polynomial growth


class Thresholds:
    """The monitor's tables for one bank and one estimator."""

    def __init__(
        self,
        model: EstimatorModel,
        nominal: NominalError,
        *,
        redundancy: Redundancy,
        stationary: Floats,
        window: int,
        max_sample_interval: int,
        is_unchecked: Bools,
        is_angle: Bools,
        bias_rms: Floats,
    ) -> None:
        """`is_unchecked` marks the sensors whose innovations have no bound."""
        self.nominal = nominal
        self.redundancy = redundancy
        self.excursion_periods = EXCURSION_INTERVALS * max_sample_interval + window
        self.allowance = WHITE_ALLOWANCE if nominal.is_white else COLOURED_ALLOWANCE
        self.allowed_excess = WHITE_EXCESS if nominal.is_white else COLOURED_EXCESS
        self.noise_rms = model.noise_rms + model.tolerance_noise
        noise_sizes = model.noise_rms + HARD_LIMIT_WEIGHT * model.tolerance_noise
        self.innovation_variances = (nominal.readings + noise_sizes) ** 2 + TINY
        # For white signals, the estimator gives each innovation's variance.
        self.min_variances = np.where(nominal.is_white, TINY, self.innovation_variances)
        self.min_variances[is_unchecked] = np.inf
        entry_sizes = np.abs(stationary) @ nominal.states * model.is_tracked
        self.entry_weights = np.where(entry_sizes > 0, 1 / (entry_sizes**2 + TINY), 0.0)
        # The outputs at the horizon, and then any that are predicted from there to the present.
        present_rows = model.Cy @ model.error_spans[window].A
        self.output_rows = np.vstack([model.Cy, present_rows]) if window else model.Cy
        self.output_weights = 1 / (np.append(nominal.outputs, nominal.output_norm) ** 2 + TINY)
        self.max_innovation = float(np.finfo(np.float32 if model.epsilon > 1e-10 else float).max)
        self.max_innovation **= 0.4  # so that its square times a gain's is finite

        is_seen = nominal.readings > 0
        hidden = (model.noise_rms[is_seen] / nominal.readings[is_seen]).max(initial=0)
        self.guessed_sizes = np.clip(hidden, *_GUESS_RANGE) * nominal.states * (bias_rms == 0)

        self.is_counter = (model.frame.turn > 0) & ~is_angle
        self.turn_directions = stationary @ _find_turn_directions(model, is_angle)
        self.is_witness = self._find_witnesses(model)

    def _find_witnesses(self, model: EstimatorModel) -> Bools:
        """Return [counter, sensor]: whether a sample of the sensor that fits confirms the count."""
        C = model.rows[:, 0, : model.state_count]
        turn = model.frame.turn
        reading_sizes = np.abs(C) @ self.nominal.states + TINY
        resolutions = np.sqrt(UNEXPLAINED_NIS * self.innovation_variances) / reading_sizes
        is_witness = np.zeros((len(C), len(C)), dtype=bool)
        for counter in np.flatnonzero(self.is_counter).tolist():
            for sensor, *others in self.redundancy.find_redundant_sets(counter):
                is_precise = resolutions[sensor] * reading_sizes[counter] < turn[counter] / 2
                is_witness[counter, sensor] = is_precise and not (others or turn[sensor])
        return is_witness


def _find_turn_directions(model: EstimatorModel, is_angle: Bools) -> Floats:
    """Return a column d for each angle, with H d = 1 and A d = d: whole turns move it alone."""
    n = model.state_count
    C = model.rows[:, 0, :n]
    is_integrator = (model.A[:n, :n] == np.eye(n)).all(axis=0) & model.is_tracked[:n]
    directions = np.zeros((n, len(C)))
    for sensor in np.flatnonzero(is_angle).tolist():
        for state in np.flatnonzero(is_integrator & (C[sensor] != 0))[:1]:
            directions[state, sensor] = 1 / C[sensor, state]
    return directions
