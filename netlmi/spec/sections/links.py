"""Check the keys of statistical links and of deadbands, and derive `max_lost` from a link."""

from collections.abc import Iterable
from dataclasses import replace

from netlmi.spec import limits
from netlmi.spec.data import DesignOptions, Sensor, SensorSets
from netlmi.spec.derived.links import get_link
from netlmi.spec.derived.timestamps import compute_max_sample_interval, compute_sample_interval
from netlmi.spec.errors import SpecLocation, format_list
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.correlation import SensorsByEntry

_REQUIRED_KEYS = {
    "loss_probability": ["rate"],
    "mean_burst_length": ["loss_probability"],
    "deadband": ["rate", "heartbeat"],
    "heartbeat": ["deadband"],
}
_KEY_HINTS = {
    "rate": "the sampling rate, such as 10Hz",
    "loss_probability": "the fraction of packets that are lost, such as 5%",
    "heartbeat": "the longest time between two messages, since a dead sensor is silent too",
    "deadband": "the largest change that is not sent; 0 if every change is sent",
}


def check_link_keys(fields: Fields, location: SpecLocation) -> None:
    """Record an error for each link or deadband key in a sensor's `fields` that is inconsistent."""
    for key, required_keys in _REQUIRED_KEYS.items():
        for required_key in required_keys:
            if key in fields and required_key not in fields:
                (location / key).add_error(
                    f"needs the sensor's {required_key}: {_KEY_HINTS[required_key]}."
                )
    p, burst_length = fields.get("loss_probability"), fields.get("mean_burst_length")
    if p and burst_length and burst_length < p / (1 - p) * (1 - 1e-12):
        (location / "mean_burst_length").add_error(
            f"is {burst_length:g}, but a link that loses {p * 100:g}% of its packets has bursts "
            f"of at least {p / (1 - p):g} on average."
        )
    if "deadband" not in fields:
        return
    for key in ("loss_probability", "max_lost"):
        if fields.get(key):
            (location / key).add_error(
                "is incompatible with deadband: a lost message would be taken for an unchanged "
                "reading. Use a link that retransmits and include that in delays, or send every "
                "sample."
            )
    if "max_repeats" in fields:
        (location / "max_repeats").add_error(
            "is incompatible with deadband, which repeats readings by design. The heartbeat "
            "detects a dead sensor."
        )
    rate, period = fields.get("rate"), location.context.scope.period
    if not (rate and period and 1 / rate < 2 * limits.MAX_SILENCE * period):
        return  # reported elsewhere
    if not compute_sample_interval(rate, period):
        (location / "rate").add_error(
            "with a deadband, the sample interval must be a whole number of periods, but is "
            f"{1 / rate / period:.12g}. Change the rate or plant.period."
        )


def derive_timing(sensor: Sensor, max_lost: int, location: SpecLocation) -> Sensor:
    """Return `sensor`, which has a rate, with `max_lost` and the `max_silence` that follows."""
    period = location.context.scope.period
    assert sensor.rate and period
    jitter = sensor.delays[-1] - sensor.delays[0]
    if (max_lost + 1) / sensor.rate > (limits.MAX_SILENCE - jitter) * period:
        cause = "max_lost"
        if sensor.loss_probability:
            cause = f"the max_lost of {max_lost:,} that loss_probability requires,"
        (location / "rate").add_error(
            f"with {cause} and the delays, the sensor may be silent for over "
            f"{limits.MAX_SILENCE:,} periods, which is the limit. Use a model with a longer "
            "period."
        )
        return sensor
    # A sample with the shortest delay may be followed by one with the longest.
    max_silence = compute_max_sample_interval(sensor.rate, max_lost, period) + jitter
    return replace(sensor, max_lost=max_lost, max_silence=max_silence)


def apply_links(
    entries: SensorsByEntry, packets: SensorSets, outage_probability: float, location: SpecLocation
) -> SensorsByEntry:
    """Derive `max_lost` for each sensor of `entries` that has a link.

    The lossy `packets` share `outage_probability` equally.
    """
    sensors = {sensor.name: sensor for axes in entries.values() for sensor in axes}
    entry_names = {sensor.name: key for key, axes in entries.items() for sensor in axes}
    lossy_count = 0
    for packet in packets:
        members = [sensors[name] for name in packet if name in sensors]
        lossy_count += any(map(get_link, members))
        if any(get_link(sensor) or sensor.heartbeat for sensor in members):
            for sensor in members[1:]:
                _check_same_link(members[0], sensor, location / entry_names[sensor.name])

    def apply_link(sensor: Sensor) -> Sensor:
        link = get_link(sensor)
        if link is None or not (sensor.rate and sensor.max_silence):  # after an error
            return sensor
        max_lost = link.compute_max_lost(outage_probability / lossy_count)
        return derive_timing(sensor, max_lost, location / entry_names[sensor.name])

    return {key: tuple(map(apply_link, axes)) for key, axes in entries.items()}


def _check_same_link(first: Sensor, sensor: Sensor, location: SpecLocation) -> None:
    for key in ("rate", "loss_probability", "mean_burst_length", "heartbeat"):
        if getattr(sensor, key) != getattr(first, key):
            (location / key).add_error(
                f"must equal the {key} of {first.name!r}, which is in the same packet."
            )


def check_deadband_correlations(sensors: Iterable[Sensor], location: SpecLocation) -> None:
    """Record an error for each of `sensors` that has both a deadband and a correlated noise."""
    for sensor in sensors:
        if sensor.deadband is not None and sensor.correlation:  # its packet has deadbands too
            location.add_error(
                f"a deadband is incompatible with correlated noise, as between {sensor.name} and "
                f"{sensor.correlation[0][0]}: each reading is repeated separately. Give noise_rms "
                "without a correlation."
            )


def check_deadband_criterion(
    sensors: Iterable[Sensor], options: DesignOptions, location: SpecLocation
) -> None:
    """Record an error if `options` asks for a `std`, which a deadband of `sensors` invalidates."""
    names = [sensor.name for sensor in sensors if sensor.deadband]
    if names and options.criterion == "variance":
        (location / "criterion").add_error(
            f"variance is incompatible with the deadband of {format_list(names)}: the error of a "
            "repeated reading is not white, so no std can be proved. Use the criterion guaranteed."
        )
