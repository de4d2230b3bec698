"""The estimator's model in each structure: backcast, delay line or horizon."""

from collections.abc import Callable, Sequence

import numpy as np

from netlmi.bank.criteria import CRITERIA
from netlmi.bank.parts.model import Model
from netlmi.bank.structures import BACKCAST, DELAY_LINE, HORIZON, STRUCTURES
from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.model.plant import ExtendedPlant
from netlmi.model.schedule import GraphTooLargeError
from netlmi.model.units import compute_spectral_radius, rescale_matrix
from netlmi.spec.data import Spec
from netlmi.spec.limits import MAX_STATES

# Backward propagation multiplies old disturbances and rounding errors by
# `_compute_backcast_growth`. Above the first limit the gains can hardly use a delayed sample; above
# the second, half of the significant digits are lost.
_AUTO_GROWTH_LIMIT = 1e3
_FORCED_GROWTH_LIMIT = 1e7

# Maps the plant and each sensor's maximum delay to the model's A and rows.
type Builder = Callable[[ExtendedPlant, Sequence[int]], tuple[Floats, Floats]]


def build_model(spec: Spec, plant: ExtendedPlant, structure: str) -> Model:
    """Build the estimator's model of `plant` in `structure`, for the sensor delays of `spec`."""
    largest_delays = [max(sensor.delays) for sensor in spec.sensors]
    A, rows = _BUILDERS[structure](plant, largest_delays)
    delay_line_size = len(A) - len(plant.A)
    return Model(
        structure=structure,
        A=A,
        Bu=np.pad(plant.Bu, ((0, delay_line_size), (0, 0))),
        B=np.pad(plant.B, ((0, delay_line_size), (0, 0))),
        Cy=np.pad(plant.Cy, ((0, 0), (0, delay_line_size))),
        rows=rows,
        noise_rms=plant.noise_rms,
        disturbance_rms=plant.disturbance_rms,
        period=spec.plant.period,
        states=plant.states,
        inputs=plant.inputs,
        outputs=plant.outputs,
        sensors=plant.sensors,
        disturbances=plant.disturbances,
    )


def choose_structure(spec: Spec, plant: ExtendedPlant) -> str:
    """Return the graph structure that `spec` requests. `auto` prefers backcast for `plant`."""
    criterion = CRITERIA[spec.design.criterion]
    requested = STRUCTURES.get(spec.design.structure)  # None for `auto`
    max_delay = max(max(sensor.delays) for sensor in spec.sensors)
    allows_delay_line = DELAY_LINE in criterion.structures
    if max_delay and BACKCAST not in criterion.structures:
        if requested is BACKCAST:
            raise InputError(
                f"design.criterion: {criterion.name} needs the delay line, since backcast uses "
                "each disturbance in several updates. "
                f"Use {format_option('structure', 'delay-line')}, or omit the structure."
            )
        return DELAY_LINE.name
    if requested is DELAY_LINE:
        if not allows_delay_line:
            raise InputError(
                f"design.criterion: {criterion.name} is defined for the backcast structure only. "
                f"Use {format_option('criterion', 'guaranteed')} with the delay line."
            )
        return DELAY_LINE.name
    A = rescale_matrix(plant.A, plant.unit)
    growth = _compute_backcast_growth(A, max_delay)
    if requested is None and allows_delay_line and growth > _AUTO_GROWTH_LIMIT:
        return DELAY_LINE.name
    if growth > _FORCED_GROWTH_LIMIT:
        suggested_options = format_option("structure", "delay-line")
        if not allows_delay_line:
            suggested_options += f" {format_option('criterion', 'guaranteed')}"
        raise InputError(
            f"design.structure: backcast needs A^-{max_delay}, but A is singular or "
            "ill-conditioned: "
            f"its fastest pole has the magnitude {np.abs(np.linalg.eigvals(A)).min():.3g}. "
            f"Use {suggested_options}, which needs no inverse."
        )
    return BACKCAST.name


def _compute_backcast_growth(A: Floats, delay: int) -> float:
    """Return the larger of the norm and the condition number of A^−delay, each optimally scaled.

    The spectral radius of a matrix of absolute values does not change when states are rescaled.
    """
    if delay == 0:
        return 1.0
    with np.errstate(all="ignore"):
        try:
            backwards = np.abs(np.linalg.matrix_power(A, -delay))
            forwards = np.abs(np.linalg.matrix_power(A, delay))
            return max(
                compute_spectral_radius(backwards), compute_spectral_radius(backwards @ forwards)
            )
        except np.linalg.LinAlgError:
            return np.inf


def _build_backcast(plant: ExtendedPlant, largest_delays: Sequence[int]) -> tuple[Floats, Floats]:
    """Return A of `plant`, and rows[i, d] = c_i A^−d up to `largest_delays`."""
    rows = np.zeros((len(plant.C), max(largest_delays) + 1, len(plant.A)))
    rows[:, 0] = plant.C
    unit = plant.unit
    A = rescale_matrix(plant.A, unit)
    for i, delay in enumerate(largest_delays):
        for d in range(1, delay + 1):
            rows[i, d] = np.linalg.solve(A.T, rows[i, d - 1] * unit) / unit
    return plant.A, rows


def _build_delay_line(plant: ExtendedPlant, largest_delays: Sequence[int]) -> tuple[Floats, Floats]:
    n = len(plant.A)
    delay_line_size = sum(largest_delays)
    if n + delay_line_size > MAX_STATES:
        raise GraphTooLargeError(
            f"design.structure: the delay line makes {n + delay_line_size} states ({n}, and each "
            f"sensor's largest delay); the limit is {MAX_STATES}. Use a longer period, "
            "or remove the fastest poles from the model and use "
            f"{format_option('structure', 'backcast')}, with "
            f"{format_option('criterion', 'guaranteed')}."
        )
    return append_delay_line(plant.A, plant.C, largest_delays)


def append_delay_line(A: Floats, C: Floats, largest_delays: Sequence[int]) -> tuple[Floats, Floats]:
    """Augment the state by c_i z[t−1] … c_i z[t−d] for each sensor.

    Return the augmented A, and `rows`, where rows[i, d] gives sensor i's reading d periods ago.
    """
    n = len(A)
    A = np.pad(A, (0, sum(largest_delays)))
    rows = np.zeros((len(C), max(largest_delays) + 1, len(A)))
    rows[:, 0, :n] = C
    state = n
    for i, delay in enumerate(largest_delays):
        for d in range(1, delay + 1):
            A[state] = rows[i, d - 1]
            rows[i, d, state] = 1.0
            state += 1
    return A, rows


def _build_horizon(plant: ExtendedPlant, _largest_delays: Sequence[int]) -> tuple[Floats, Floats]:
    """Return A of `plant`, and rows for the delay 0 only: a sample is applied at its timestamp."""
    return plant.A, plant.C[:, None]


_BUILDERS: dict[str, Builder] = {
    BACKCAST.name: _build_backcast,
    DELAY_LINE.name: _build_delay_line,
    HORIZON.name: _build_horizon,
}
