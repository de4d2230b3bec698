"""The assumptions of a bank's bounds, as sentences with the bank's names and values."""

import json
from collections.abc import Iterable
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np

from netlmi.bank.design import GraphDesign, HorizonDesign
from netlmi.bank.links import compute_mean_time_between_outages, list_loss_limits
from netlmi.bank.observability import find_ignored_sensors
from netlmi.bank.parts.frame import NO_LIMIT, Frame
from netlmi.bank.parts.model import RESIDUAL_SUFFIX, Model
from netlmi.bank.parts.schedule import PacketSchedule, Schedule
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.bank.record import Record
from netlmi.core.arrays import Floats, Ints
from netlmi.core.formatting import format_duration, format_upper_bound

_MAX_LISTED_PATTERNS = 8


def list_assumptions(bank: Record) -> list[str]:
    """List every assumption that the bounds of `bank` depend on."""
    sentences = [
        _describe_model_accuracy(bank),
        *_describe_tolerances(bank),
        *_describe_scheduling(bank),
        *_describe_traffic(bank),
        *_describe_links(bank),
        *_describe_deadbands(bank),
        *_describe_signals(bank),
        *describe_zero_order_hold(bank),
        describe_fractional_delays(bank),
    ]
    if bank.frame is not None:
        sentences += _describe_readings(bank.frame, bank.model.sensors)
        sentences += _describe_input_delays(bank.frame, bank.model)
        sentences += _describe_noise_correlation(bank.frame, bank.model)
        sentences += describe_feedthrough(bank.frame)
    if bank.quotient is not None:
        sentences += _describe_unobservable_modes(bank)
    return [*sentences, _describe_averaging(bank)]


def _describe_model_accuracy(bank: Record) -> str:
    exception = "" if bank.tolerances is None else " except for the tolerances"
    if bank.scheduling is not None:
        exception = " that is interpolated from the table"
    text = f"The plant is exactly the linear model{exception}, and every delay is reported exactly."
    if bank.model.inputs:
        text += f" The known inputs ({', '.join(bank.model.inputs)}) are exact."
    return text


def get_envelope(bank: Record) -> dict[str, float]:
    """Return the finite magnitude limits of the states and known inputs of `bank`, by name."""
    if bank.tolerances is None:
        return {}
    names = bank.model.states + bank.model.inputs
    limits = [*bank.tolerances.state_limits.tolist(), *bank.tolerances.input_limits.tolist()]
    return {name: limit for name, limit in zip(names, limits, strict=True) if limit < np.inf}


def _describe_tolerances(bank: Record) -> list[str]:
    """Describe the parameter ranges and the envelope of `bank`, and which bounds cover them."""
    if bank.tolerances is None:
        return []
    parameters = zip(bank.tolerances.parameters, bank.tolerances.ranges.tolist(), strict=True)
    ranges = ", ".join(f"{name} {low:.12g}..{high:.12g}" for name, (low, high) in parameters)
    sentences = [f"The parameters may vary in time, and stay within: {ranges}."]
    if envelope := get_envelope(bank):
        limits = ", ".join(f"{name} {limit:.12g}" for name, limit in envelope.items())
        sentences.append(f"At every instant, the true magnitudes are at most: {limits}.")
    if bank.quotient is not None:
        unbounded_states = compress(bank.model.states, bank.quotient.modes.any(axis=1))
        if unchecked_states := [name for name in unbounded_states if name in envelope]:
            sentences.append(
                f"The estimates of {', '.join(unchecked_states)} have no bound, so they cannot "
                "show whether those states stay within the envelope."
            )
    if bank.std is not None:
        sentences.append(describe_std_scope(bank))
    return sentences


def describe_std_scope(bank: Record) -> str:
    """State that `std` does not cover the tolerances of `bank`, and which bounds do."""
    covering_bounds = (
        "rms and the runtime's error bound do"
        if bank.has_rms
        else "only the runtime's error bound does"
    )
    return f"std is for the exact model alone. It does not cover the tolerances: {covering_bounds}."


def format_design_ranges(table: Scheduling) -> list[str]:
    """Format each variable of `table` with its design range, such as 'speed 5..30'."""
    variables = zip(table.names, table.design_range.tolist(), strict=True)
    return [f"{name} {low:.12g}..{high:.12g}" for name, (low, high) in variables]


def format_interpolation_error(table: Scheduling) -> str:
    """Format the interpolation error of `table` as a percentage, rounded up."""
    return f"{format_upper_bound(100 * table.interpolation_error, 2)}%"


def _describe_scheduling(bank: Record) -> list[str]:
    table = bank.scheduling
    if table is None:
        return []
    return [
        "The scheduling variables are measured exactly, and are constant over each period. The "
        "disturbances must cover their noise and their change within a period.",
        "From one period to the next, they may change arbitrarily within the design range: "
        f"{', '.join(format_design_ranges(table))}.",
        f"The table has {'×'.join(map(str, table.knot_counts))} grid points. The largest "
        f"interpolation error that was found is {format_interpolation_error(table)} of a matrix "
        "entry, and the disturbances and noises must cover its effect.",
    ]


def _describe_links(bank: Record) -> list[str]:
    seconds = compute_mean_time_between_outages(bank)
    if seconds is None:
        return []
    sentences = []
    for sensors, _, max_lost, link in list_loss_limits(bank):
        if link:
            bursts = f"in bursts of {1 / (1 - link.q):.6g} on average"
            sentences.append(
                f"{' + '.join(sensors)} loses {100 * link.p:.6g}% of its packets, "
                f"{'independently' if link.p == link.q else bursts}. More than {max_lost} "
                "consecutive losses are an outage."
            )
    return [
        *sentences,
        "The bounds hold between outages, once the fault traffic has cleared. If each link is a "
        f"two-state Markov chain with these statistics, {describe_outage_frequency(seconds)}.",
    ]


def describe_outage_frequency(seconds: float) -> str:
    """Describe a mean time between outages of `seconds`, as a clause."""
    if seconds == np.inf:
        return "no outage occurs"
    return f"the mean time between outages is {format_duration(seconds)}"


def _describe_deadbands(bank: Record) -> list[str]:
    rules = bank.deadbands
    if rules is None:
        return []
    sentences = [
        f"{name} samples every {interval} periods. It sends each reading that differs by more than "
        f"{width:g} from the last one sent, and a message at least every {heartbeat} periods."
        for name, width, interval, heartbeat in zip(
            bank.model.sensors, rules.width, rules.interval, rules.heartbeat, strict=True
        )
        if interval
    ]
    sentences.append(describe_deadband_assumption(bank))
    return sentences


def describe_deadband_assumption(bank: Record) -> str:
    """State what the repetition of silent readings assumes. `bank` must have deadbands."""
    text = (
        "A sensor with a deadband loses no message, and is alive: its silence counts as a repeat "
        "of its last reading, and its noise RMS includes the deadband. A sensor that fails is "
        "detected only when its heartbeat is overdue, and until then the bounds may be exceeded."
    )
    if bank.std is not None:
        text += " For std, the noise of the repeated readings must be white too."
    return text


def _describe_traffic(bank: Record) -> list[str]:
    sensors = bank.model.sensors
    match bank.design:
        case GraphDesign(schedule=schedule):
            return describe_graph_traffic(schedule, sensors)
        case HorizonDesign(horizon=horizon, runs_kalman_filter=runs_kalman_filter):
            estimator = (
                "The estimator is the Kalman filter, which applies each sample at its timestamp."
                if runs_kalman_filter
                else f"The estimator applies the samples {horizon.delay} periods in the past, "
                "where all have arrived, and runs the model forward from there."
            )
            return [*describe_timer_traffic(bank.schedule, horizon.limit, sensors), estimator]


def describe_graph_traffic(schedule: Schedule, sensors: tuple[str, ...]) -> list[str]:
    """Describe the gaps, patterns, delays and silence limits of `schedule` for `sensors`."""
    patterns = [
        " + ".join(compress(sensors, pattern))
        for pattern in schedule.patterns[:_MAX_LISTED_PATTERNS]
    ]
    if len(schedule.patterns) > _MAX_LISTED_PATTERNS:
        patterns.append(f"and {len(schedule.patterns) - _MAX_LISTED_PATTERNS} more")
    delays = [" ".join(packet) for packet in _format_packets(schedule, sensors)]
    silences = zip(sensors, schedule.max_silence, strict=True)
    return [
        f"Periods between updates: {format_integer_ranges(schedule.usable_gaps)}.",
        f"Sensors in an update: {'; '.join(patterns)}.",
        f"Delays in periods: {'; '.join(delays)}.",
        *(f"{name} is used at least every {limit} periods." for name, limit in silences if limit),
    ]


def describe_timer_traffic(
    schedule: PacketSchedule, limits: Ints, sensors: tuple[str, ...]
) -> list[str]:
    """Describe each packet of `schedule`, whose timestamps are at most `limits` periods apart."""
    packets = zip(_format_packets(schedule, sensors), limits.tolist(), strict=True)
    return [
        f"{names} arrives {delays} periods late, and the timestamps of the samples that arrive "
        f"are at most {limit} periods apart."
        if limit
        else f"{names} may be absent for ever, and does not lower the bound."
        for (names, delays), limit in packets
    ]


def _format_packets(schedule: PacketSchedule, sensors: tuple[str, ...]) -> list[tuple[str, str]]:
    """Format the sensor names and the delays of each packet of `schedule`."""
    return [
        (
            " + ".join(sensors[index] for index in indices),
            format_integer_ranges(np.flatnonzero(schedule.delays[indices[0]])),
        )
        for indices in schedule.packet_sensors
    ]


def _describe_signals(bank: Record) -> list[str]:
    """Describe what the bounds of `bank` assume of the noises and the disturbances."""
    model = bank.model
    sentences = [
        f"Noise RMS is at most: {_format_values(model.sensors, model.noise_rms)}.",
        f"Disturbance RMS is at most: {_format_values(model.disturbances, model.disturbance_rms)}.",
    ]
    if bank.guaranteed:
        sentences.append(
            f"For rms, each noise stays within its RMS when {bank.design.describe_noise_weight()}. "
            "A noise that is larger after long gaps therefore counts for more."
        )
    if bank.std is not None:
        sentences.append(
            "For std, all noises and disturbances are white, zero-mean, uncorrelated and "
            "independent of the traffic, and no sample is used twice."
        )
    if residuals := [name for name in model.disturbances if name.endswith(RESIDUAL_SUFFIX)]:
        sentences.append(
            "The disturbances are correlated as the spec's Q or Qc says. The residuals after "
            f"decorrelation are the channels {', '.join(residuals)}."
        )
    return sentences


def _describe_averaging(bank: Record) -> str:
    if bank.std is None:
        averages = "rms is a long-run average"
    elif bank.has_rms:
        averages = "rms is a long-run average, and std an expectation"
    else:
        averages = "std is an expectation"
    return f"{averages}: single errors and the initial transient can be larger."


def describe_zero_order_hold(bank: Record) -> list[str]:
    """Describe what a continuous plant in `bank` assumes of the signals within a period."""
    plant = _read_stored_plant(bank)
    if not plant.get("continuous"):
        return []
    template = "The plant is continuous, and each {} must be held constant over a period."
    if "Qc" not in plant:
        return [template.format("disturbance and input" if "B" in plant else "disturbance")]
    sentences = [template.format("input")] if "B" in plant else []
    sentences.append(
        "A disturbance here is what the continuous noise adds to the states in a period."
    )
    if bank.tolerances is not None and isinstance(plant.get("Bw"), str):  # Bw is a formula.
        sentences.append(
            "The tolerance of Bw is covered if the continuous noise is white, or its mean square "
            "is at most its density divided by the period."
        )
    return sentences


def describe_fractional_delays(bank: Record) -> str:
    """Describe the interpolation error that the noise RMS values of `bank` must include."""
    text = (
        "For a sample between two periods, the noise must also cover the fraction of a period "
        "times the error in the reading's rate, and the interpolation's remainder: about a third "
        "of the reading's third derivative times the period cubed. Where the interpolation is "
        "linear, it is 3/8 of the second derivative times the period squared."
    )
    if "Qc" in _read_stored_plant(bank):
        text += (
            " The noise must also cover what the continuous noise adds to the reading in that "
            "fraction, which grows as the fraction's square root."
        )
    return text


def _read_stored_plant(bank: Record) -> dict[str, Any]:
    """Return the section `plant` of `bank.spec`, or {} if it is invalid, which `verify` reports."""
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        return dict(json.loads(bank.spec)["plant"])
    return {}


def _describe_readings(frame: Frame, sensors: tuple[str, ...]) -> list[str]:
    """Describe the wrapping and the validity limits that `frame` sets for `sensors`."""
    sentences = []
    if frame.turn.any():
        names = ", ".join(compress(sensors, frame.turn > 0))
        limits = ", ".join(f"{period / 2:g}" for period in frame.turn[frame.turn > 0])
        sentences.append(f"No innovation of {names} reaches half a turn ({limits}).")
    for name, (low, high), max_repeats in zip(sensors, frame.valid, frame.max_repeats, strict=True):
        conditions = []
        if np.isfinite(low):
            conditions.append(f"is below {low:g}")
        if np.isfinite(high):
            conditions.append(f"is above {high:g}")
        if max_repeats != NO_LIMIT:
            conditions.append(f"repeats more than {max_repeats} times in a row")
        if conditions:
            sentences.append(
                f"A reading of {name} that {' or '.join(conditions)} is dropped, "
                "and counts as lost."
            )
    return sentences


def _describe_input_delays(frame: Frame, model: Model) -> list[str]:
    delays = zip(model.inputs, frame.input_delay.tolist(), strict=True)
    return [f"{name} acts {delay:g} periods after it is given." for name, delay in delays if delay]


def _describe_noise_correlation(frame: Frame, model: Model) -> list[str]:
    is_correlated = np.tril(frame.noise_mixing, -1).any(axis=1)
    if not is_correlated.any():
        return []
    return [
        "The noises are correlated as the spec says. The noise RMS of "
        f"{', '.join(compress(model.sensors, is_correlated))} is that of the residual after "
        "decorrelation from the packet's earlier noises."
    ]


def describe_feedthrough(frame: Frame) -> list[str]:
    """State that a step needs `u_now`, if `frame` has feedthrough from an undelayed input."""
    is_undelayed = frame.input_delay <= 0.5  # A timestamp can be half a period in the future.
    feedthroughs = (frame.feedthrough, frame.output_feedthrough)
    if not any(D[:, is_undelayed].any() for D in feedthroughs):
        return []
    return [
        "Through D, the outputs and the undelayed samples depend on the input that is applied "
        "from their own instant on. A step must be given that input (u_now), unless it is "
        "unchanged."
    ]


def _describe_unobservable_modes(bank: Record) -> list[str]:
    ignored_names = list(
        compress(bank.model.sensors, find_ignored_sensors(bank.model, bank.quotient))
    )
    sentences = []
    if bank.design.stores_gains:  # A Kalman filter does use these sensors.
        sentences += [
            f"{name} gets no gain, since it may be absent for ever." for name in ignored_names
        ]
    sensors = "the sensors that are used" if ignored_names else "the sensors"
    states = ", ".join(list_unobservable_states(bank))
    sentences.append(
        f"The modes of {states} are unobservable from {sensors} and the "
        "outputs, and are predicted open loop. Their errors, and those of the states that they "
        "drive, have no bound. If they are unstable, their estimates may overflow, which "
        "invalidates every bound."
    )
    return sentences


def list_unobservable_states(bank: Record) -> list[str]:
    """List the states of `bank` that represent unobservable modes, and so get no gain."""
    return [bank.model.states[index] for index in bank.quotient.left] if bank.quotient else []


def list_untimed_sensors(bank: Record) -> list[str]:
    """List the sensors whose packets have no timer. `bank` must have the structure "horizon"."""
    return list(compress(bank.model.sensors, bank.horizon_design.sample_limits == 0))


def format_integer_ranges(values: Iterable[int]) -> str:
    """Format ascending `values` in the spec's notation, such as '1..4, 8'."""
    runs: list[list[int]] = []
    for value in values:
        if runs and value == runs[-1][-1] + 1:
            runs[-1].append(value)
        else:
            runs.append([value])
    return ", ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _format_values(names: tuple[str, ...], values: Floats) -> str:
    return ", ".join(f"{name} {value:g}" for name, value in zip(names, values, strict=True))
