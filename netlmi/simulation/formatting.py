"""The labels and the formatting of a simulation's metrics."""

import math

from netlmi.bank.data import Bank
from netlmi.core.formatting import format_upper_bound
from netlmi.simulation.metrics import Errors, PlantRun

CRITERION_BY_SIGNALS = {"white": "variance", "biased": "guaranteed"}
ESTIMATOR_LABELS = {
    "bank": "this bank",
    "kalman": "Kalman filter",
    "ignores_delays": "ignoring delays",
}
MEASURES = {  # the label of each scalar field of Errors
    "output_rms": "outputs, all periods",
    "output_rms_at_arrivals": "outputs, at arrivals",
    "state_rms": "states, all periods",
    "state_rms_at_arrivals": "states, at arrivals",
}


def format_bound(value: float) -> str:
    """Format the error bound `value`, rounded up to four significant digits."""
    return format_upper_bound(value, 4) if math.isfinite(value) else "overflows"


def format_number(value: float | None) -> str:
    """Format `value` to four significant digits, which exceeds a simulation's accuracy."""
    if value is None:
        return "-"
    return f"{value:#.4g}".rstrip(".")


def format_measure(errors: Errors | None, field: str) -> str:
    """Format the scalar `field` of `errors`, which is None if the estimator diverges."""
    if errors is None:
        return "diverges"
    return format_number(getattr(errors, field))


def format_fraction(fraction: float) -> str:
    """Format `fraction` as a percentage with three significant digits."""
    return f"{100 * fraction:.3g}%"


def describe_scheduling(bank: Bank, held_values: dict[str, float] | None) -> str:
    """Describe the variables of a run, as in 'speed held at 10, yaw_rate varies over -1..1'."""
    assert bank.scheduling is not None
    ranges = zip(bank.scheduling.names, bank.scheduling.design_range.tolist(), strict=True)
    return ", ".join(
        f"{name} held at {held_values[name]:g}"
        if held_values and name in held_values
        else f"{name} varies over {low:g}..{high:g}"
        for name, (low, high) in ranges
    )


def describe_parameters(plant: PlantRun) -> str:
    """List the parameters of `plant`, as in 'm = 2.2, k = 45'."""
    return ", ".join(f"{name} = {value:g}" for name, value in plant.parameters.items())


def describe_excitation(plant: PlantRun) -> str:
    """Describe the signal that excited `plant`."""
    waveform = f"a sinusoid of {plant.cycle:.4g} periods" if plant.cycle else "a constant"
    if plant.steered:
        return f"{waveform}; the plant is not stable, so its states are steered"
    return f"{waveform} in the known inputs"


def describe_envelope(plant: PlantRun) -> str:
    """State whether `plant` stayed within its envelope, with each peak relative to its limit."""
    if not plant.envelope_used:
        return "not required"
    peaks = ", ".join(f"{name} {usage:.0%}" for name, usage in plant.envelope_used.items())
    return f"{describe_envelope_status(plant)}; the peaks are {peaks}"


def describe_envelope_status(plant: PlantRun) -> str:
    """State in one word whether `plant` stayed within its envelope."""
    return "satisfied" if plant.kept_envelope else "exceeded"
