"""The sensors that send a reading only when it changes."""

from dataclasses import dataclass

from netlmi.bank.parts import BankPart
from netlmi.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Deadbands(BankPart):
    """The send-on-change rule of each sensor. Every entry is 0 for a sensor that sends all samples.

    The runtime repeats the last reading for each sample instant that has no message.

    Attributes
    ----------
    width : ndarray, shape (m,)
        The largest change that is not sent. `Model.noise_rms` includes it.
    interval : ndarray of int, shape (m,)
        The periods between two sample instants.
    heartbeat : ndarray of int, shape (m,)
        The maximum periods between the timestamps of two messages.
    """

    width: Floats
    interval: Ints
    heartbeat: Ints
