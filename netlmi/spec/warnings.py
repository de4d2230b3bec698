"""Warn about valid but suspicious values. Each warning states how the value was interpreted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from netlmi.spec.data import Plant, Spec
from netlmi.spec.errors import SpecLocation
from netlmi.spec.sections.correlation import SensorsByEntry
from netlmi.spec.source_tree import is_unitless_count
from netlmi.spec.values.scalars import convert_to_list

_UNSTABLE_RADIUS = 1 + 1e-6  # above the rounding error of an integrator's eigenvalue
_MAX_PLAUSIBLE_RADIUS = 1.5  # more growth per period is implausible for a sampled plant


def warn_about_suspicious_values(
    spec: Spec, entries: SensorsByEntry, tree: dict[str, Any], root: SpecLocation
) -> None:
    """Record warnings for the valid `spec`, whose normalised source is `tree`."""
    if "continuous" not in tree["plant"]:
        _check_time_base(spec.plant, root / "plant" / "A")
    period = spec.plant.period
    if not spec.network.gaps_implied:
        _check_period_set(
            spec.network.gaps, tree["network"]["gaps"], period, root / "network" / "gaps"
        )
    for name, sensors in entries.items():
        raw_value = tree["sensors"][name]["delays"]
        _check_period_set(sensors[0].delays, raw_value, period, root / "sensors" / name / "delays")
    has_links = any(sensor.loss_probability is not None for sensor in spec.sensors)
    if "outage_probability" in tree.get("design", {}) and not has_links:
        (root / "design" / "outage_probability").add_warning(
            "no sensor has a loss_probability, so it has no effect."
        )
    scope = root.context.scope
    for name in scope.definitions:
        if name in scope.ranges and name not in scope.used_names:
            (root / "parameters" / name).add_warning(
                "no formula uses it, so its tolerance has no effect."
            )
    for plant_input in spec.inputs:
        if plant_input.delay % 1 and is_unitless_count(tree["inputs"][plant_input.name]["delay"]):
            _warn_about_unitless_dead_time(
                plant_input.delay, period or 0.0, root / "inputs" / plant_input.name / "delay"
            )


def _warn_about_unitless_dead_time(delay: float, period: float, location: SpecLocation) -> None:
    location.add_warning(
        f"a bare number counts periods, so this is {delay * period:g} s. For seconds, write "
        f"{delay:g}s; to confirm it, {delay * period:g}s."
    )


def _check_period_set(
    periods: Sequence[int], raw_value: Any, period: float | None, location: SpecLocation
) -> None:
    """Warn if the gaps or delays `periods`, parsed from `raw_value`, look unintended."""
    first = periods[0]
    last = periods[-1]
    is_enumerated = len(convert_to_list(raw_value) or ()) > max(
        last - first, 1
    )  # stored specs list every value
    if is_unitless_count(raw_value) and period and not is_enumerated:
        _check_milliseconds(periods, period, location)
    if _has_no_range(raw_value) and len(periods) == 2 and last > first + 1:
        location.add_warning(
            f"this means only {first} and {last} periods, and nothing between them. For all "
            f"of those, write {first}..{last}; for just the two, {first}:{last - first}:{last}."
        )


def _check_time_base(plant: Plant, location: SpecLocation) -> None:
    """Warn if the A of a discrete `plant` looks like a continuous-time matrix.

    A sampled plant has eigenvalues near 1, whereas those of a continuous plant sum to at most 0.
    """
    spectral_radius = np.abs(np.linalg.eigvals(plant.A)).max()
    in_left_half_plane = np.trace(plant.A) <= 0  # the mean eigenvalue has a real part ≤ 0
    if plant.period:
        looks_continuous = spectral_radius > _MAX_PLAUSIBLE_RADIUS or (
            in_left_half_plane and plant.A.any()
        )
    else:
        looks_continuous = in_left_half_plane and spectral_radius > _UNSTABLE_RADIUS
    if looks_continuous:
        kind = "an unstable" if spectral_radius > _UNSTABLE_RADIUS else "a"
        location.add_warning(
            f"this is read as {kind} discrete plant, whose largest pole has the magnitude "
            f"{spectral_radius:.3g}. If A gives dx/dt, add 'continuous: true'; if not, "
            "'continuous: false'."
        )


def looks_like_milliseconds(periods: Sequence[int], period: float) -> bool:
    """Return whether the ascending `periods` are round numbers, plausible as milliseconds."""
    first = periods[0]
    last = periods[-1]
    is_large = first >= 10 or (last >= 20 and first % 5 == 0)
    return is_large and last % 5 == 0 and 1e-3 < period <= last * 1e-3


def _check_milliseconds(periods: Sequence[int], period: float, location: SpecLocation) -> None:
    if not looks_like_milliseconds(periods, period):
        return
    ends = sorted({periods[0], periods[-1]})
    interpretation = " to ".join(f"{end * period:g} s" for end in ends)
    as_milliseconds = "..".join(f"{end:g}ms" for end in ends)
    as_seconds = "..".join(f"{end * period:g}s" for end in ends)
    location.add_warning(
        f"a bare number counts periods, so this is {interpretation}. For "
        f"milliseconds, write {as_milliseconds}; to confirm it, {as_seconds}."
    )


def _has_no_range(raw_value: Any) -> bool:
    """Return whether `raw_value` only lists values. Other tools treat a pair as an interval."""
    if isinstance(raw_value, str):
        return ".." not in raw_value and ":" not in raw_value
    items = convert_to_list(raw_value)
    if items is None:
        return False
    return all(_has_no_range(item) for item in items if isinstance(item, str))
