"""Equally long segments of a log, with each sample stored at the period of its timestamp."""

from dataclasses import dataclass

from netlmi.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Segments:
    """Arrays of the shape (segments, periods, …), with NaN where there is no sample."""

    starts: Ints  # (segments,): the step of each segment's first period
    values: Floats  # the readings minus the sensors' offsets
    noise: Floats  # the noise RMS that each sample states
    u: Floats  # the known inputs up to each period, delayed by the whole periods of the dead times
    fractions: Floats  # the offset of each timestamp from its step, in periods; 0 if no sample
    refused: Bools | None = None  # the samples that the gate rejected
    scheduling: Floats | None = None  # the scheduling variables up to each period
