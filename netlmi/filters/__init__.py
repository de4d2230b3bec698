"""Minimum-variance filters for white noise, each for one kind of network."""

from netlmi.filters.estimate import Estimate
from netlmi.filters.fixed_gain import FixedGainFilter
from netlmi.filters.flagged import FlaggedFilter
from netlmi.filters.montecarlo import FilterSimulation, simulate_filter
from netlmi.filters.random_delay import RandomDelayFilter
from netlmi.filters.timestamped import TimestampedKalmanFilter
from netlmi.filters.unordered import UnorderedPacketFilter

__all__ = [
    "Estimate",
    "FilterSimulation",
    "FixedGainFilter",
    "FlaggedFilter",
    "RandomDelayFilter",
    "TimestampedKalmanFilter",
    "UnorderedPacketFilter",
    "simulate_filter",
]
