"""The report of a frozen sensor in the summaries of a replay and of a fit."""

from netlmi.diagnostics.frozen import FrozenReading

__all__ = ["FrozenReading", "format_frozen_reading"]


def format_frozen_reading(sensor: str, reading: FrozenReading) -> str:
    """Describe the repeated `reading` of `sensor`, and recommend a `max_repeats`."""
    return (
        f"Frozen: {sensor} repeats the reading {reading.value:.12g} from period {reading.first} to "
        f"{reading.last}, while the rest of the log shows motion. The statistics exclude these "
        f"{reading.repeats:,} repeats. Give {sensor} `max_repeats: {reading.max_repeats}`, so that "
        "the estimator drops them too."
    )
