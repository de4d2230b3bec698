"""The initial estimate: given by the user, or fitted to the first samples of the log."""

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.parts.frame import Frame
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_number_text
from netlmi.diagnostics.matrices import compute_period_matrices
from netlmi.diagnostics.signals import find_bias_states, wrap_differences
from netlmi.errors import InputError
from netlmi.logs.log import Log
from netlmi.logs.rows import LOOKAHEAD_ROWS
from netlmi.logs.warn import warn
from netlmi.model.plant import ExtendedPlant
from netlmi.replay.validity import is_within_range

FIRST = "first"

_MAX_SEARCHED_ROWS = 100_000  # rows, for each sensor's first sample
_MAX_INITIAL_DISTANCE = 100  # times the sum of a sensor's noise and the bound


def parse_numbers(argument: str | ArrayLike) -> Floats:
    """Convert a number, a list or text such as "1,2.5" to a vector, which is empty on error."""
    try:
        if isinstance(argument, str):
            argument = normalise_number_text(argument).strip("[] ").replace(",", " ").split()
        return np.asarray(argument, dtype=float).ravel()
    except ValueError, TypeError:
        return np.zeros(0)


def parse_initial_state(
    argument: str | ArrayLike,
    log: Log,
    plant: ExtendedPlant,
    frame: Frame,
    table: Scheduling | None,
) -> Floats:
    """Return the state that the option `initial` specifies in `argument`. Biases default to 0."""
    state = np.zeros(len(plant.A))
    is_plant_state = ~find_bias_states(plant)
    if isinstance(argument, str) and argument.strip().lower() == FIRST:
        readings, C = _find_first_readings(log, plant, frame, table, LOOKAHEAD_ROWS)
        if np.isnan(readings).any():
            readings, C = _find_first_readings(log, plant, frame, table, _MAX_SEARCHED_ROWS)
        has_reading = np.isfinite(readings)
        state[is_plant_state] = np.linalg.lstsq(
            C[has_reading][:, is_plant_state], readings[has_reading]
        )[0]
        return state
    values = parse_numbers(argument)
    if len(values) not in (len(state), is_plant_state.sum()) or not np.isfinite(values).all():
        raise InputError(
            f"{format_option('initial')} must be `{FIRST}`, or a finite number for each of "
            f"{', '.join(plant.states)}, with commas between them. It is {argument!r}."
        )
    if len(values) == len(state):
        return values
    state[is_plant_state] = values
    return state


def parse_initial_error(argument: str | ArrayLike, plant: ExtendedPlant) -> Floats:
    """Parse `argument`, which has one size for all states or one for each, with optional biases."""
    sizes = parse_numbers(argument)
    counts = (1, len(plant.states), np.sum(~find_bias_states(plant)))
    if len(sizes) not in counts or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise InputError(
            f"{format_option('initial_error')} must be a number that is not negative, or one for "
            "each of "
            f"{', '.join(plant.states)} with commas between them. It is {argument!r}."
        )
    return sizes


def parse_initial_inputs(argument: str | ArrayLike, plant: ExtendedPlant) -> Floats:
    """Return the value of each known input that `initial_inputs` gives."""
    option = format_option("initial_inputs")
    if not plant.inputs:
        raise InputError(f"{option} was given, but the plant has no known inputs.")
    values = parse_numbers(argument)
    if len(values) != len(plant.inputs) or not np.isfinite(values).all():
        raise InputError(
            f"{option} must be a finite number for each of {', '.join(plant.inputs)}, "
            f"with commas between them. It is {argument!r}."
        )
    return values


def warn_about_distant_start(
    log: Log, plant: ExtendedPlant, frame: Frame, table: Scheduling | None, rms_bound: float
) -> None:
    """Warn if the spec's initial estimate is far from the first sample of a sensor in `log`."""
    readings, C = _find_first_readings(log, plant, frame, table, LOOKAHEAD_ROWS)
    distances = np.abs(wrap_differences(readings - C @ frame.initial, frame.turn))
    is_far = distances > _MAX_INITIAL_DISTANCE * (plant.noise_rms + rms_bound)
    if is_far.any():
        i = int(is_far.argmax())
        warn(
            f"The first sample of {plant.sensors[i]} lies {distances[i]:.6g} from the first "
            f"estimate, so the start-up will be long. Pass {format_option('initial', FIRST)}."
        )


def _find_first_readings(
    log: Log, plant: ExtendedPlant, frame: Frame, table: Scheduling | None, searched_rows: int
) -> tuple[Floats, Floats]:
    """Return each sensor's first valid reading minus its offset and feedthrough, or NaN.

    Also return the sensors' rows C, at the first values of any scheduling variables.
    """
    readings = np.full(len(frame.offset), np.nan)
    rows = log.peek_rows(searched_rows)
    rows = rows[np.isfinite(rows["value"])]
    held_values = log.held_values.copy()
    delays = np.pad(frame.input_delay, (0, log.request.variable_count))
    for j in np.flatnonzero(delays == 0):
        values = rows["value"][rows["signal"] == len(readings) + j]
        held_values[j] = values[0] if len(values) else held_values[j]
    inputs, scheduling = np.split(held_values, [log.request.input_count])
    # A variable that is still NaN is reported when the run starts.
    matrices = compute_period_matrices(plant, frame, table, np.nan_to_num(scheduling))
    rows = rows[rows["signal"] < len(readings)]
    rows = rows[is_within_range(rows, frame)]
    sensors, first_rows = np.unique(rows["signal"], return_index=True)
    readings[sensors] = rows["value"][first_rows]
    if len(inputs):
        readings -= matrices.feedthrough @ inputs
    return readings - frame.offset, matrices.C
