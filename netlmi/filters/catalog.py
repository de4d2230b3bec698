"""The registry of filters, by estimator name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from netlmi.filters import adapter, channels
from netlmi.filters.adapter import PacketAdapter, ReadingBuilder
from netlmi.filters.fixed_gain import FixedGainFilter
from netlmi.filters.flagged import FlaggedFilter
from netlmi.filters.random_delay import RandomDelayFilter
from netlmi.filters.system import resolve_extended_plant
from netlmi.filters.timestamped import TimestampedKalmanFilter
from netlmi.filters.unordered import UnorderedPacketFilter
from netlmi.model.plant import ExtendedPlant
from netlmi.spec.data import Spec

type PacketFilter = PacketAdapter | TimestampedKalmanFilter  # has the Predictor's step(packets, u)


@dataclass(frozen=True, kw_only=True)
class FilterKind:
    """A filter's factory, and the channel model that the filter assumes."""

    from_spec: Callable[..., Any]
    reading_builder: ReadingBuilder | None  # None if the filter accepts packets directly
    channel: channels.Channel
    uses_timestamps: bool = False  # whether the filter uses the packets' delays
    first_period: int = 0  # the time t of the filter's first step

    def build(self, spec: Spec, plant: ExtendedPlant | None = None) -> PacketFilter:
        """Build the filter for `spec`. Pass `plant` to reuse an existing extended plant."""
        plant = resolve_extended_plant(spec, plant)
        base_filter = self.from_spec(spec, _plant=plant)
        if self.reading_builder is None:
            return base_filter
        return PacketAdapter(spec, plant, base_filter, self.reading_builder)


ESTIMATORS = {
    "kalman": FilterKind(
        from_spec=TimestampedKalmanFilter.from_spec,
        reading_builder=None,
        channel=channels.simulate_lossy_channel,
        uses_timestamps=True,
        first_period=1,
    ),
    "random-delay": FilterKind(
        from_spec=RandomDelayFilter.from_spec,
        reading_builder=adapter.build_single_reading,
        channel=channels.simulate_random_delay_channel,
    ),
    "random-delay-reduced": FilterKind(
        from_spec=partial(RandomDelayFilter.from_spec, mode="reduced"),
        reading_builder=adapter.build_single_reading,
        channel=channels.simulate_random_delay_channel,
    ),
    "random-delay-fixed": FilterKind(
        from_spec=FixedGainFilter.from_spec,
        reading_builder=adapter.build_single_reading,
        channel=channels.simulate_random_delay_channel,
    ),
    "unordered": FilterKind(
        from_spec=UnorderedPacketFilter.from_spec,
        reading_builder=adapter.build_unordered_reading,
        channel=channels.simulate_unordered_channel,
    ),
    "flagged": FilterKind(
        from_spec=FlaggedFilter.from_spec,
        reading_builder=adapter.build_flagged_reading,
        channel=channels.simulate_flagged_channel,
        uses_timestamps=True,
    ),
}
