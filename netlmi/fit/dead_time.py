"""The dead time of each known input, by maximum likelihood.

To the sensors, an input that acts late looks just like readings that are reported late. So only a
reference can tell a dead time from a clock's offset.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.diagnostics.consistency import MIN_SAMPLES
from netlmi.diagnostics.innovations import (
    FilterProblem,
    compute_normalised_innovations,
    run_filters,
)
from netlmi.diagnostics.segments import Segments
from netlmi.fit.clock_shift import (
    MIN_SHIFT,
    compute_significant_gain,
    compute_variant_costs,
    scan_integer_shifts,
)
from netlmi.fit.noise.likelihood import compute_initial_guess, compute_negative_log_likelihood
from netlmi.fit.noise.residuals import add_reference_as_sensors
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.replay.segments import SegmentBudget
from netlmi.spec import Spec

_BUDGET = SegmentBudget(periods=512, segments=8, work=6e6)
_MAX_DEAD_TIME = 500  # periods
_NOISE_SCALES = 3.0 ** -np.arange(5)
_FRACTIONAL_OFFSETS = np.arange(-9, 10) / 10  # of a period, around the best whole dead time


@dataclass(frozen=True)
class DeadTime:
    """The delay with which the plant, or at least its readings, respond to a known input.

    Attributes
    ----------
    input : str
        The known input.
    seconds : float
        Its dead time.
    by_reference : bool
        Whether the reference shows it. If not, the sensors' clocks may be the cause instead, and
        the spec is left as it was.
    """

    input: str
    seconds: float
    by_reference: bool


def find_dead_times(
    spec: Spec, partial_spec: PartialSpec, recording: Recording, binned: BinnedLog
) -> list[DeadTime]:
    """Return the dead times that differ from `spec`. Only a reference overrides a stated one."""
    known_inputs = [spec_input for spec_input in spec.inputs if spec_input.rate_rms is None]
    if not known_inputs or recording.period is None:
        return []
    undelayed = replace(
        spec, inputs=tuple(replace(spec_input, delay=0.0) for spec_input in spec.inputs)
    )
    problem = recording.build_problem(undelayed, binned, _BUDGET)
    by_reference = recording.reference is not None
    if by_reference:
        problem = _replace_sensors_with_reference(problem, spec, recording, binned)
    delays = np.array([spec_input.delay for spec_input in known_inputs])
    dead_times = []
    for j, spec_input in enumerate(known_inputs):
        if partial_spec.specifies_delay(spec_input.name) and not by_reference:
            continue
        delay = _estimate_dead_time(problem, binned, delays, j, fractional=spec.plant.continuous)
        if abs(delay - delays[j]) > MIN_SHIFT:
            delays[j] = delay
            dead_times.append(
                DeadTime(spec_input.name, float(f"{delay * recording.period:.9g}"), by_reference)
            )
    return dead_times


def apply_dead_times(spec: Spec, dead_times: list[DeadTime], period: float) -> Spec:
    """Return `spec` with those `dead_times` that the reference identified."""
    delays = {
        dead_time.input: round(dead_time.seconds / period, 6)
        for dead_time in dead_times
        if dead_time.by_reference
    }
    inputs = (
        replace(spec_input, delay=delays.get(spec_input.name, spec_input.delay))
        for spec_input in spec.inputs
    )
    return replace(spec, inputs=tuple(inputs))


def describe_dead_time(dead_time: DeadTime, *, fitted_clocks: bool) -> str:
    """Return the warning for a `dead_time` that was not written into the spec."""
    time = f"{dead_time.seconds:g}"
    if dead_time.by_reference:
        option = format_option("clock", True)
        return (
            f"The reference shows that {dead_time.input} acts {time} s late. {option} writes that."
        )
    hint = f"a reference ({format_option('truth')})"
    hint = hint if fitted_clocks else f"{format_option('clock', True)} with {hint}"
    return (
        f"The readings follow {dead_time.input} {time} s late. Either it has a dead time, which is "
        f"`delay: {time}s` for that input; or the sensors' stamps are late, which is "
        f"`clock_offset: -{time}` for each. This log fits both, so neither was written: the wrong "
        f"one would hide an error in the estimate. Write the one that you know, or use {hint}. "
        "A lag that the model lacks looks like this too."
    )


def _replace_sensors_with_reference(
    problem: FilterProblem, spec: Spec, recording: Recording, binned: BinnedLog
) -> FilterProblem:
    """Return the problem with the reference in place of the sensors, whose clocks may be wrong."""
    problem = problem.drop_samples(np.ones(problem.segments.values.shape, dtype=bool))
    curves = recording.get_reference_curves(binned.clock)
    problem = add_reference_as_sensors(problem, spec, curves, between_rows=True)
    plant = problem.plant
    added = range(len(plant.noise_rms), len(plant.C))
    rms = np.concatenate([plant.noise_rms, np.ones(len(added)), plant.disturbance_rms])
    noise_rms = compute_initial_guess(problem, rms, [(j,) for j in added])[: len(plant.C)]
    return replace(problem, plant=replace(plant, noise_rms=noise_rms))


def _estimate_dead_time(
    problem: FilterProblem, binned: BinnedLog, delays: Floats, j: int, *, fractional: bool
) -> float:
    """Return the dead time of input `j` in periods, or `delays[j]` if no gain is significant."""
    current_delay = float(delays[j])

    def build_variant(delay: float) -> Segments:
        trial = np.where(np.arange(len(delays)) == j, delay, delays)
        return _delay_inputs(problem.segments, binned.inputs, trial)

    longest = max(min(binned.last_step // 4, _MAX_DEAD_TIME), 2 * math.ceil(current_delay))
    costs = {
        float(k): cost
        for k, cost in scan_integer_shifts(problem, build_variant, 0, longest).items()
    }
    integer_delay = min(costs, key=costs.__getitem__)
    problem = _rescale_noise(replace(problem, segments=build_variant(integer_delay)))
    innovations = compute_normalised_innovations(problem)
    innovations = [sequence for sequence in innovations if len(sequence) >= MIN_SAMPLES]
    if not innovations or integer_delay == longest:
        return current_delay
    min_gain = compute_significant_gain(innovations)
    trials = [
        current_delay,
        integer_delay,
        *(
            delay
            for delay in (integer_delay + _FRACTIONAL_OFFSETS).tolist()
            if fractional and delay > 0
        ),
    ]
    costs = dict(
        zip(trials, compute_variant_costs(problem, list(map(build_variant, trials))), strict=True)
    )
    best = min(costs, key=costs.__getitem__)
    if costs[integer_delay] - costs[best] < min_gain:
        best = integer_delay
    return best if costs[current_delay] - costs[best] > min_gain else current_delay


def _rescale_noise(problem: FilterProblem) -> FilterProblem:
    """Reduce the noises of `problem` to their most likely scale, since large ones hide a gain."""
    plant = problem.plant
    is_noise = np.arange(len(problem.rms)) < len(plant.C)
    trials = problem.rms * np.where(is_noise, _NOISE_SCALES[:, None], 1)
    best = trials[compute_negative_log_likelihood(run_filters(problem, trials)).argmin()]
    return replace(problem, plant=replace(plant, noise_rms=best[is_noise]))


def _delay_inputs(segments: Segments, inputs: Floats, delays: Floats) -> Segments:
    """Return `segments` with `inputs` delayed by `delays`, with linear interpolation."""
    steps = segments.starts[:, None] + np.arange(segments.u.shape[1])
    logged_steps = np.arange(len(inputs))
    u = [
        np.interp(steps - delay, logged_steps, column)
        for delay, column in zip(delays, inputs.T, strict=True)
    ]
    return replace(segments, u=np.dstack(u))
