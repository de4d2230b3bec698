"""The fit of the sensors' clocks: which sensors share one, and its offset and drift."""

import math
from dataclasses import dataclass, replace

import numpy as np

from netlmi.core.option_names import format_option
from netlmi.diagnostics.signals import get_clock_offsets
from netlmi.diagnostics.traffic import SensorGroup
from netlmi.errors import InputError
from netlmi.fit.clock_shift import (
    MAX_CRYSTAL_DRIFT,
    compute_max_causal_shift,
    find_drift,
    fit_shift_to_other_sensors,
    fit_shift_to_reference,
    has_lower_likelihood,
)
from netlmi.fit.dead_time import DeadTime, apply_dead_times, find_dead_times
from netlmi.fit.noise.api import fit_noise_roughly
from netlmi.fit.noise.residuals import find_referenced_sensors
from netlmi.fit.partial_spec import PartialSpec
from netlmi.fit.recording import BinnedLog, Recording
from netlmi.fit.traffic.observed import NEVER_JOINED, find_packets
from netlmi.kalman import TINY
from netlmi.replay.segments import SegmentBudget
from netlmi.spec import Spec
from netlmi.synthesis.settings import ProgressCallback

# The sources of an offset. These strings are values in the JSON, so they must not change.
BY_REFERENCE = "by the reference"
BY_OTHERS = "by the rest of the log"
ANCHOR = "taken as right, since it has the least delay"
NOT_IDENTIFIABLE = "the log cannot tell it"
BY_CAUSALITY = "the log cannot tell it, so the quickest sample is taken to have no delay"
AMBIGUOUS_WITH_DEAD_TIME = "the log cannot tell it from a dead time of the known inputs"
LATE_REFERENCE = (
    "the reference would put its stamps after their arrival: check the reference's clock"
)

_BUDGET = SegmentBudget(periods=1024, segments=8, work=6e6)
_MAX_MISMATCH_FRACTION = 0.1  # of their arrivals, in which sensors on one clock may differ
_HALF_PERIOD = 0.5  # a stamp that is no further past its arrival still rounds to it
_DECISIVE_LOG_RMS_CHANGE = 0.1  # from which the reference confirms or refutes a drift
_MAX_ITERATIONS = 2  # a wrong clock inflates the noise, so both are fitted again after a change


@dataclass(frozen=True)
class ClockOffset:
    """The fitted clock of some sensors.

    Attributes
    ----------
    sensors : tuple of str
        The sensors that share it.
    seconds : float
        Their `clock_offset`, which is added to their stamps.
    source : str
        A description of how the offset was determined.
    drift : float
        Their `clock_drift`: the seconds that are added for each second of the log.
    """

    sensors: tuple[str, ...]
    seconds: float
    source: str
    drift: float = 0.0


def fit_clocks(
    spec: Spec, partial_spec: PartialSpec, recording: Recording, progress: ProgressCallback
) -> tuple[Spec, list[ClockOffset]]:
    """Return `spec` with the clock offsets and drifts of `recording`, and a record of each."""
    period = recording.period
    assert period is not None
    progress("comparing the clocks")
    binned = recording.bin_for_spec(spec)
    groups = _group_by_clock(binned, partial_spec)
    for group in groups:
        spec, binned = _fit_drift(spec, recording, binned, group)
    causal_limits = {group: compute_max_causal_shift(binned, group) for group in groups}

    referenced = find_referenced_sensors(spec, recording, binned)
    sources: dict[SensorGroup, str] = {}
    for group, limit in causal_limits.items():
        sensors = [referenced[i] for i in group if i in referenced]
        shift = fit_shift_to_reference(sensors, limit) if sensors else None
        if shift is not None and shift <= limit + _HALF_PERIOD:
            spec = _shift_clock(spec, group, shift, period)
            sources[group] = BY_REFERENCE
        # the delays are outside any spec's range
        elif not -_HALF_PERIOD <= limit <= recording.max_delay:
            spec = _shift_clock(spec, group, limit, period)
            sources[group] = BY_CAUSALITY
        else:
            sources[group] = NOT_IDENTIFIABLE if shift is None else LATE_REFERENCE

    # The remaining clocks are compared with a trusted one, or with the known inputs.
    unknown = [group for group in groups if sources[group] in (NOT_IDENTIFIABLE, BY_CAUSALITY)]
    anchor = next((group for group in groups if sources[group] == BY_REFERENCE), ())
    has_inputs = recording.log.request.held_count > 0  # the scheduling variables count too
    if len(unknown) > 1 and not (anchor or has_inputs):
        anchor = min(unknown, key=lambda g: (sources[g] == BY_CAUSALITY, abs(causal_limits[g])))
        unknown.remove(anchor)
        if sources[anchor] == NOT_IDENTIFIABLE:
            sources[anchor] = ANCHOR
    if unknown and (anchor or has_inputs):
        unshifted = spec
        spec, identified = _fit_against_others(
            spec,
            partial_spec,
            recording,
            progress,
            groups=unknown,
        )
        # The inputs' timing is known if a reference or the user has fixed the dead times.
        inputs = [spec_input.name for spec_input in spec.inputs if spec_input.rate_rms is None]
        is_input_timing_known = (
            anchor or recording.reference or all(map(partial_spec.specifies_delay, inputs))
        )
        is_input_timing_known = is_input_timing_known or BY_CAUSALITY in sources.values()
        sources |= dict.fromkeys(identified, BY_OTHERS)
        if not is_input_timing_known:
            spec, ambiguous = _undo_common_lag(spec, unshifted, identified, period)
            sources |= dict.fromkeys(ambiguous, AMBIGUOUS_WITH_DEAD_TIME)
    return spec, [_describe_clock(spec, group, sources[group]) for group in groups]


def _fit_drift(
    spec: Spec, recording: Recording, binned: BinnedLog, group: SensorGroup
) -> tuple[Spec, BinnedLog]:
    """Apply the drift of `group` to `spec` and `binned`, unless the latency itself has grown."""
    drift = find_drift(binned, group)
    if not drift:
        return spec, binned
    sensors = list(spec.sensors)
    for i in group:
        total = (sensors[i].clock_drift or 0) + drift
        sensors[i] = replace(sensors[i], clock_drift=float(f"{total:.4g}"))
    corrected = replace(spec, sensors=tuple(sensors))
    rebinned = recording.bin_for_spec(corrected)
    before = _compute_min_log_rms(spec, recording, binned, group)
    after = _compute_min_log_rms(corrected, recording, rebinned, group)
    if before is None or after is None or abs(after - before) < _DECISIVE_LOG_RMS_CHANGE:
        is_drift = drift < MAX_CRYSTAL_DRIFT
    else:
        is_drift = after < before
    return (corrected, rebinned) if is_drift else (spec, binned)


def _compute_min_log_rms(
    spec: Spec, recording: Recording, binned: BinnedLog, group: SensorGroup
) -> float | None:
    """Return the mean log RMS of the residuals of `group` at the best offset, if identifiable."""
    sensors = [
        sensor
        for i, sensor in find_referenced_sensors(spec, recording, binned).items()
        if i in group
    ]
    shift = (
        fit_shift_to_reference(sensors, compute_max_causal_shift(binned, group))
        if sensors
        else None
    )
    if shift is None:
        return None
    residuals = [sensor.compute_residuals_at(sensor.exact_stamps + shift) for sensor in sensors]
    return float(np.mean([np.log(np.nanmean(values**2) + TINY) / 2 for values in residuals]))


def _fit_against_others(
    spec: Spec,
    partial_spec: PartialSpec,
    recording: Recording,
    progress: ProgressCallback,
    *,
    groups: list[SensorGroup],
) -> tuple[Spec, set[SensorGroup]]:
    """Return `spec` with the maximum likelihood offsets of `groups`, and the identified groups."""
    assert recording.period is not None
    identified = set()
    for _ in range(_MAX_ITERATIONS):
        offsets_before = get_clock_offsets(spec)
        binned = recording.bin_for_spec(spec)
        model = fit_noise_roughly(spec, partial_spec, recording, binned, progress)
        for group in groups:
            progress("comparing the clocks")
            problem = recording.build_problem(model, binned, _BUDGET)
            shift = fit_shift_to_other_sensors(problem, binned, group)
            if shift is None:
                continue
            identified.add(group)
            shifted = _shift_clock(spec, group, shift, recording.period)
            rebinned = recording.bin_for_spec(shifted)
            if 0 < abs(shift) < 1 and has_lower_likelihood(
                recording.build_problem(model, rebinned, _BUDGET), baseline=problem
            ):
                continue
            spec, binned = shifted, rebinned
        if get_clock_offsets(spec) == offsets_before:
            break
    return spec, identified


def _group_by_clock(binned: BinnedLog, partial_spec: PartialSpec) -> list[SensorGroup]:
    """Group the sensors that arrive together, within any packets of `partial_spec`."""
    lists_packets = partial_spec.original_spec.network.packets != partial_spec.spec.network.packets

    def get_allowed_mismatch(i: int, j: int) -> float:
        if lists_packets and not partial_spec.are_in_same_packet(i, j):
            return NEVER_JOINED
        return _MAX_MISMATCH_FRACTION

    groups = find_packets(binned, partial_spec.inseparable_packets, get_allowed_mismatch)
    return [group for group in groups if (binned.is_new & binned.mask_sensors(group)).any()]


def _shift_clock(spec: Spec, group: SensorGroup, shift: float, period: float) -> Spec:
    """Return `spec` with the offset of `group` moved by `shift` periods, rounded to about 1%."""
    if not shift:
        return spec
    digits = 2 - math.floor(math.log10(period))
    sensors = list(spec.sensors)
    for i in group:
        offset = round((sensors[i].clock_offset or 0) + shift * period, digits)
        sensors[i] = replace(sensors[i], clock_offset=offset or 0.0)  # never −0.0
    return replace(spec, sensors=tuple(sensors))


def _undo_common_lag(
    spec: Spec, unshifted: Spec, groups: set[SensorGroup], period: float
) -> tuple[Spec, list[SensorGroup]]:
    """Remove from `spec` the lag that all `groups` share, since it may be an input's dead time.

    Also return the groups that have no offset but that lag.
    """
    shifts = np.subtract(get_clock_offsets(spec), get_clock_offsets(unshifted)) / period
    common = max((shifts[group[0]] for group in groups), default=0)
    if common >= 0:
        return spec, []
    ambiguous = [group for group in groups if common - shifts[group[0]] < _HALF_PERIOD]
    for group in groups.difference(ambiguous):
        unshifted = _shift_clock(unshifted, group, shifts[group[0]] - common, period)
    return unshifted, ambiguous


def _describe_clock(spec: Spec, group: SensorGroup, source: str) -> ClockOffset:
    names = tuple(spec.sensors[i].name for i in group)
    sensor = spec.sensors[group[0]]
    return ClockOffset(names, sensor.clock_offset or 0.0, source, sensor.clock_drift or 0.0)


def fit_timing(
    spec: Spec, partial_spec: PartialSpec, recording: Recording, progress: ProgressCallback
) -> tuple[Spec, list[ClockOffset], list[DeadTime]]:
    """Fit the clocks and dead times. With a reference the dead times come first, otherwise last."""
    period = recording.period
    if period is None:
        raise InputError(
            f"{format_option('clock', True)} finds seconds, but the plant has no period. "
            "Set plant.period."
        )

    def fit_dead_times(spec: Spec) -> list[DeadTime]:
        if not recording.log.request.input_count:
            return []
        progress("looking for dead times")
        binned = recording.bin_for_spec(spec)
        model = fit_noise_roughly(spec, partial_spec, recording, binned, progress)
        return find_dead_times(model, partial_spec, recording, binned)

    if recording.reference is None:
        spec, clocks = fit_clocks(spec, partial_spec, recording, progress)
        return spec, clocks, fit_dead_times(spec)
    dead_times = fit_dead_times(spec)
    spec, clocks = fit_clocks(
        apply_dead_times(spec, dead_times, period), partial_spec, recording, progress
    )
    return spec, clocks, dead_times
