"""The loss statistics of each packet that has a rate."""

from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.fit.traffic.observed import ObservedTraffic
from netlmi.spec import Spec

_UNSEEN_LOSS_COUNT = 3  # the 95% upper limit of a Poisson mean, if no event was observed
_MAX_LOSS_PROBABILITY = 0.99


@dataclass(frozen=True)
class LinkStatistics:
    """The losses of one sensor. A sample that is invalid or later than its delays counts as lost.

    Attributes
    ----------
    samples : int
        The number of samples that its rate implies after the first one that arrived.
    loss_probability : float
        The fraction of them that was lost.
    mean_burst_length : float or None
        The mean number of consecutive losses; None if there was no loss.
    max_burst_length : int
        The largest number of consecutive losses.
    """

    samples: int
    loss_probability: float
    mean_burst_length: float | None
    max_burst_length: int


def measure_link(stamps: Floats, rate: float, period: float) -> LinkStatistics:
    """Count the samples at `rate` that are missing between `stamps`, which are in periods."""
    multiples = np.maximum(np.round(np.diff(np.unique(stamps)) * period * rate), 1)
    bursts = multiples[multiples > 1] - 1
    return LinkStatistics(
        samples=int(multiples.sum()),
        loss_probability=float(bursts.sum() / max(multiples.sum(), 1)),
        mean_burst_length=float(bursts.mean()) if len(bursts) else None,
        max_burst_length=int(bursts.max(initial=0)),
    )


def measure_links(spec: Spec, traffic: ObservedTraffic) -> dict[str, LinkStatistics]:
    """Measure each sensor of the fitted `spec` that has a rate and sends every sample."""
    period = spec.plant.period
    stamps = {i: stamps for packet, stamps in traffic.timely_stamps.items() for i in packet}
    return {
        sensor.name: measure_link(stamps[i], sensor.rate, period)
        for i, sensor in enumerate(spec.sensors)
        if period and sensor.rate and sensor.deadband is None and i in stamps
    }


def choose_link_keys(link: LinkStatistics, margin: float) -> dict[str, float | None]:
    """Return the spec's `loss_probability` and `mean_burst_length` for `link`, with `margin`.

    A finite log cannot show that a link is perfect, or that two losses never follow each other. So
    the losses are at least an upper confidence limit, and the bursts those of independent losses.
    """
    probability = link.loss_probability or _UNSEEN_LOSS_COUNT / (link.samples + _UNSEEN_LOSS_COUNT)
    probability = float(f"{min(probability * (1 + margin), _MAX_LOSS_PROBABILITY):.3g}")
    length = float(f"{(link.mean_burst_length or 0) * (1 + margin):.3g}")
    is_bursty = length > 1 / (1 - probability)
    return {"loss_probability": probability, "mean_burst_length": length if is_bursty else None}
