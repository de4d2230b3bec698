"""Construction of a spec's model and schedule, and the detectability checks of its patterns."""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.arrivals import list_arrivals
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import Schedule
from netlmi.core.arrays import Bools
from netlmi.errors import InputError, NoDesignError
from netlmi.model.observability.detectability import DetectabilityTest, UndetectableMode
from netlmi.model.observability.unobservable import find_unobservable_subspace
from netlmi.model.plant import ExtendedPlant, build_extended_plant
from netlmi.model.schedule import build_schedule, list_patterns
from netlmi.model.structure import build_model, choose_structure
from netlmi.spec.data import Spec


@dataclass(frozen=True, eq=False)
class System:
    """The plant, model and schedule that a design starts from."""

    plant: ExtendedPlant
    model: Model  # In the spec's structure; for `auto`, the smallest applicable one.
    schedule: Schedule
    dropped: tuple[UndetectableMode, ...]  # The undetectable mode of each dropped pattern.


def build_system(spec: Spec, plant: ExtendedPlant | None = None) -> System:
    """Build the model and the schedule of `spec`, reusing its extended `plant` if given."""
    if spec.scheduling:
        raise InputError(
            "scheduling: a scheduled plant has no graph of scenarios. It needs the structure "
            "horizon, and a sensor with a rate or a max_silence."
        )
    plant = plant or build_extended_plant(spec)
    model = build_model(spec, plant, choose_structure(spec, plant))
    schedule, dropped = build_designed_traffic(spec, plant)
    return System(plant, model, schedule, dropped)


def update_structure(spec: Spec, system: System) -> System:
    """Adapt `system` to `spec`, which differs from its original spec only in `design`."""
    structure = choose_structure(spec, system.plant)
    if structure == system.model.structure:
        return system
    return replace(system, model=build_model(spec, system.plant, structure))


def build_designed_traffic(
    spec: Spec, plant: ExtendedPlant | None = None
) -> tuple[Schedule, tuple[UndetectableMode, ...]]:
    """Return the schedule of `spec`, and the undetectable mode of each dropped pattern."""
    schedule = build_schedule(spec, list_patterns(spec))
    if spec.network.patterns != "detectable":
        return schedule, ()
    plant = plant or build_extended_plant(spec)
    undetectable = find_undetectable_modes(plant, schedule, schedule.patterns)
    dropped = tuple(mode for mode in undetectable if mode)
    if len(dropped) == len(undetectable):
        check_unobservable_growth(plant)
        raise NoDesignError(
            f"no design exists: no pattern is detectable. Even with every sensor, {dropped[-1]}.\n"
            + _suggest_detectability_fix(dropped[-1])
        )
    if dropped:
        detectable = schedule.patterns[[mode is None for mode in undetectable]]
        schedule = build_schedule(spec, detectable)
    return schedule, dropped


def find_undetectable_modes(
    plant: ExtendedPlant, schedule: Schedule, patterns: Bools, stop_early: bool = False
) -> list[UndetectableMode | None]:
    """Return, for each of `patterns`, a mode that is undetectable if the pattern repeats, or None.

    Only the gaps of `schedule` within its `max_silence` are tested. With `first`, the search stops
    early: it is certain to test only pattern 0 and the smallest other undetectable pattern.
    """
    test = DetectabilityTest(plant.to_observable())
    limits = schedule.max_silence[schedule.max_silence > 0]
    gaps = schedule.gaps[schedule.gaps <= limits.min(initial=schedule.gaps[-1])]
    modes: list[UndetectableMode | None] = [None] * len(patterns)
    untested = np.argsort(patterns.sum(axis=1), kind="stable")
    while len(untested):
        pattern = untested[0]
        untested = untested[1:]
        arrivals = list_arrivals(patterns[[pattern]], schedule.packet, schedule.delays)
        modes[pattern] = test.find_undetectable_mode(arrivals, gaps)
        if modes[pattern] is None:  # Every superset of a detectable pattern is detectable.
            is_superset = patterns[:, patterns[pattern]][untested].all(axis=1)
            untested = untested[~is_superset]
        elif stop_early and pattern != 0:
            untested = untested[untested == 0]
    return modes


def check_detectability(system: System) -> None:
    """Raise NoDesignError if `system` allows an undetectable arrival to repeat indefinitely."""
    schedule = system.schedule
    sensors = system.plant.sensors
    repeatable = schedule.patterns[schedule.patterns[:, schedule.max_silence > 0].all(axis=1)]
    patterns = np.vstack([np.ones(len(sensors), dtype=bool), repeatable])
    always_undetectable, *modes = find_undetectable_modes(
        system.plant, schedule, patterns, stop_early=True
    )
    undetectable = [mode for mode in modes if mode]
    if always_undetectable and (undetectable or not always_undetectable.gap):
        check_unobservable_growth(system.plant)
        raise NoDesignError(
            f"no design exists: {always_undetectable}, and there is no other sensor.\n"
            + _suggest_detectability_fix(always_undetectable)
        )
    if undetectable:
        mode = undetectable[0]
        other_sensors = ", ".join(name for name in sensors if name not in mode.sensors)
        gap_hint = f"; or leave {mode.gap} out of network.gaps" if mode.gap else ""
        raise NoDesignError(
            f"no design exists: {' + '.join(mode.sensors)} may arrive alone for ever, and {mode}.\n"
            f"Try: set max_silence on another sensor ({other_sensors}); or merge "
            f"such arrivals into a later one, with network.patterns: detectable{gap_hint}."
        )


def check_unobservable_growth(plant: ExtendedPlant) -> None:
    """Raise NoDesignError if `plant` has unobservable modes that grow too fast to be excluded."""
    if plant.quotient is not None:
        return
    subspace = find_unobservable_subspace(plant.A, np.vstack([plant.C, plant.Cy]))
    if subspace is not None:
        states = ", ".join(plant.states[k] for k in np.flatnonzero(subspace.modes.any(axis=1)))
        raise NoDesignError(
            f"no design exists: an undetectable mode in {states} grows. No output needs it, but "
            "its estimate would grow too, and within a million periods rounding could mask the "
            "combination of these states that is measured.\n"
            "Try: write the model in the combinations that the sensors observe, such as a "
            "difference, and leave this mode out; or add a sensor that observes it."
        )


def _suggest_detectability_fix(mode: UndetectableMode) -> str:
    """Return a hint for `mode`, which is undetectable from all sensors together."""
    if mode.gap:
        return f"Try: leave {mode.gap} out of network.gaps, or add a sensor that observes the mode."
    return "Try: add a sensor that observes this mode, or remove the mode from the model."


def describe_merging_requirements(spec: Spec, dropped: tuple[UndetectableMode, ...]) -> str:
    """Explain the gaps and delays that `spec` needs when the runtime buffers `dropped` patterns."""
    gap = spec.network.gaps[-1]
    held_sensors = {name for mode in dropped for name in mode.sensors}
    delays = ", ".join(
        f"{sensor.name} up to {sensor.delays[-1] + gap}"
        for sensor in spec.sensors
        if sensor.name in held_sensors
    )
    return (
        "The runtime holds a dropped pattern's packets and merges them into a later arrival. "
        "network.gaps must cover the time between arrivals that are kept: after k dropped ones "
        f"in a row that is up to (k + 1)·{gap} periods, so {2 * gap} for one. A packet held for "
        f"one gap needs longer delays ({delays}), or it is dropped as too old."
    )
