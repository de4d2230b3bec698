"""The filters' channel models: infinite generators of random arrivals, from t = 0."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from netlmi.core.arrays import Floats
from netlmi.core.links import Link
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_delay_probabilities
from netlmi.filters.system import get_delay_probabilities
from netlmi.spec.data import Sensor, Spec

type Arrivals = list[tuple[int, int]]  # one period's samples, as (sensor index, delay)
type Channel = Callable[[Spec, Generator], Iterator[Arrivals]]

_LOST = -1  # the delay of a packet that never arrives
_NO_LOSSES = Link(0.0, 0.0)
_DRAW_BATCH_SIZE = 1024
_RATE_TOLERANCE = 1e-12  # keeps 10 Hz × 0.1 s from rounding to less than one sample


@dataclass(frozen=True)
class _PacketStream:
    """A link that sends the samples of `sensors` in one packet."""

    sensors: list[int]
    delays: Iterator[int]  # one for each period


def override_channel(
    spec: Spec,
    *,
    delay_probabilities: ArrayLike | None = None,
    loss_probability: float | None = None,
) -> Spec:
    """Return a copy of `spec` with each argument that is not None set in `stochastic`.

    `loss_probability` also replaces the links of the sensors.
    """
    stochastic = spec.stochastic
    if delay_probabilities is not None:
        p = validate_delay_probabilities(delay_probabilities)
        stochastic = replace(stochastic, delay_probabilities=tuple(p.tolist()))
    if loss_probability is not None:
        if not 0 <= loss_probability <= 1:
            raise InputError(f"loss_probability must be from 0 to 1, not {loss_probability:g}.")
        stochastic = replace(stochastic, loss_probability=loss_probability)
        sensors = (
            replace(sensor, loss_probability=None, mean_burst_length=None)
            for sensor in spec.sensors
        )
        spec = replace(spec, sensors=tuple(sensors))
    return replace(spec, stochastic=stochastic)


def simulate_random_delay_channel(spec: Spec, rng: Generator) -> Iterator[Arrivals]:
    """Yield one reading per period, with a random delay. Samples may repeat or be skipped."""
    _reject_slow_sensors(spec)
    _warn_about_ignored_loss(spec)
    for t, delay in enumerate(_draw_delays(get_delay_probabilities(spec), rng)):
        yield [(sensor, min(delay, t)) for sensor in range(len(spec.sensors))]


def simulate_flagged_channel(spec: Spec, rng: Generator) -> Iterator[Arrivals]:
    """Yield one reading per period, which is fresh, one period late, or missing."""
    _reject_slow_sensors(spec)
    p = get_delay_probabilities(spec)
    if p[2:].any():
        raise InputError(
            f"The flagged filter takes the delays 0 and 1, but they go up to {len(p) - 1}. "
            "Set two delay probabilities, or use the kalman estimator."
        )
    losses = _get_losses(spec, spec.sensors[0])
    for sensor in spec.sensors:
        if _get_losses(spec, sensor) != losses:
            raise InputError(
                f"sensors.{sensor.name}.loss_probability: the flagged filter takes one reading for "
                "all the sensors, but their losses differ. Use the kalman estimator."
            )
    for t, delay in enumerate(_draw_delays(p, rng, losses)):
        if delay == _LOST or delay > t:
            yield []
        else:
            yield [(sensor, delay) for sensor in range(len(spec.sensors))]


def simulate_unordered_channel(spec: Spec, rng: Generator) -> Iterator[Arrivals]:
    """Deliver each period's samples exactly once, in one packet with a random delay."""
    _reject_slow_sensors(spec)
    _warn_about_ignored_loss(spec)
    all_sensors = list(range(len(spec.sensors)))
    return _deliver_packets(
        [_PacketStream(all_sensors, _draw_delays(get_delay_probabilities(spec), rng))]
    )


def simulate_lossy_channel(spec: Spec, rng: Generator) -> Iterator[Arrivals]:
    """Send each packet of `spec` at its rate, with its own losses and delays."""
    sensor_indices = {sensor.name: index for index, sensor in enumerate(spec.sensors)}
    links = []
    for packet in spec.network.packets:
        sensors = [sensor_indices[name] for name in packet]
        if spec.stochastic.delay_probabilities is None:
            delays = spec.sensors[sensors[0]].delays
            p = np.bincount(delays) / len(delays)
        else:
            p = get_delay_probabilities(spec)
        random_delays = _draw_delays(p, rng, _get_losses(spec, spec.sensors[sensors[0]]))
        rates = [rate for i in sensors if (rate := _get_samples_per_period(spec, i)) is not None]
        links.append(
            _PacketStream(sensors, _apply_sample_rate(random_delays, max(rates, default=1.0)))
        )
    return _deliver_packets(links)


def _get_samples_per_period(spec: Spec, sensor_index: int) -> float | None:
    """Return the samples per period of sensor `sensor_index`, or None if it has no `rate`."""
    rate = spec.sensors[sensor_index].rate
    period = spec.plant.period
    return None if rate is None or period is None else rate * period * (1 + _RATE_TOLERANCE)


def _apply_sample_rate(delays: Iterator[int], samples_per_period: float) -> Iterator[int]:
    """Yield the next of `delays` in each period that has a sample, and otherwise _LOST."""
    for t in count():
        is_sampled = math.floor(t * samples_per_period) > math.floor((t - 1) * samples_per_period)
        yield next(delays) if is_sampled else _LOST


def _reject_slow_sensors(spec: Spec) -> None:
    for i, sensor in enumerate(spec.sensors):
        if (_get_samples_per_period(spec, i) or 1) < 1:
            raise InputError(
                f"sensors.{sensor.name}.rate: this filter's channel takes a sample in every "
                "period, but the sensor is slower. Use the kalman estimator."
            )


def _deliver_packets(links: list[_PacketStream]) -> Iterator[Arrivals]:
    """Send a packet on each of `links` in every period, and yield each period's arrivals."""
    in_flight: defaultdict[int, Arrivals] = defaultdict(list)  # by the time of arrival
    for t in count():
        for link in links:
            delay = next(link.delays)
            if delay != _LOST:
                in_flight[t + delay] += [(sensor, delay) for sensor in link.sensors]
        yield in_flight.pop(t, [])


def _get_losses(spec: Spec, sensor: Sensor) -> Link:
    """Return the link of `sensor`, or else independent losses at the probability of `spec`."""
    if sensor.loss_probability is None:
        return Link.from_statistics(spec.stochastic.loss_probability, None)
    return Link.from_statistics(sensor.loss_probability, sensor.mean_burst_length)


def _draw_delays(p: Floats, rng: Generator, losses: Link = _NO_LOSSES) -> Iterator[int]:
    """Yield independent delays with the distribution `p`, or _LOST as `losses` determines."""
    loss_probability = losses.p
    while True:
        delays = rng.choice(len(p), size=_DRAW_BATCH_SIZE, p=p).tolist()
        for delay, draw in zip(delays, rng.random(_DRAW_BATCH_SIZE).tolist(), strict=True):
            is_lost = draw < loss_probability
            loss_probability = losses.q if is_lost else losses.burst_probability
            yield _LOST if is_lost else delay


def _warn_about_ignored_loss(spec: Spec) -> None:
    if spec.stochastic.loss_probability or any(sensor.loss_probability for sensor in spec.sensors):
        message = "This filter's channel has no packet loss, so loss_probability is ignored."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
