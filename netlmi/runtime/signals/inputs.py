"""The history of the known inputs, with their dead times and their uncertainty."""

import math

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats

TIME_TOLERANCE = 1e-9  # of a time in periods


def list_input_lags(frame: Frame) -> list[int]:
    """Return the whole periods by which each of the model's inputs lags behind the given one.

    If a dead time has a fraction, two successive values act within one period. The model's inputs
    are then the newer values, followed by the older ones.
    """
    whole_periods = np.floor(frame.input_delay + TIME_TOLERANCE).astype(int)
    lags: list[int] = whole_periods.tolist()
    return lags + (whole_periods + 1).tolist() if frame.late_Bu.any() else lags


class InputHistory:
    """Row k holds the inputs that were given for the period from the time k to k + 1.

    The row of the present time holds `u_now`. An input is uncertain before t = 0, unless it was
    given, and while it is at a limit of its valid range.
    """

    def __init__(self, frame: Frame, periods: int, initial_inputs: Floats | None = None) -> None:
        """`periods` is how far the model looks back. `initial_inputs` has the oldest row first."""
        count = len(frame.input_delay)
        self._dead_times = frame.input_delay
        self._lags = np.array(list_input_lags(frame), dtype=np.int64)
        self._columns = np.arange(len(self._lags)) % max(count, 1)
        self._has_lags = bool(self._lags.any())
        self.max_lag = math.ceil(frame.input_delay.max(initial=0))
        self._length = periods + self.max_lag + 1  # of the past that is retained
        self._rows = np.zeros((2, 2 * self._length + 1, count))  # the values, and their uncertainty
        self._first_period = -self._length  # of row 0
        self.time = 0
        self.is_past_known = initial_inputs is not None
        self.last_uncertain_period = -math.inf  # of the model's inputs
        if initial_inputs is not None:
            indices = np.arange(-self._length, 1) + len(initial_inputs)
            self._rows[0, : self._length + 1] = initial_inputs[
                indices.clip(0, len(initial_inputs) - 1)
            ]

    def rewind(self) -> None:
        """Make the present time t = 0, and retain the history."""
        self._first_period -= self.time
        self.last_uncertain_period -= self.time
        self.time = 0

    def append(self, u: Floats, u_now: Floats, uncertainty: Floats | None = None) -> None:
        """Advance by one period, in which `u` was given."""
        index = self.time - self._first_period
        if index + 1 == self._rows.shape[1]:
            self._rows[:, : self._length + 1] = self._rows[:, self._length :]
            self._rows[1, self._length + 1 :] = 0
            self._first_period += self._length
            index = self._length
        self._rows[0, index] = u
        self._rows[0, index + 1] = u_now
        if not self.is_past_known and u.any():  # it lay anywhere between 0 and the first input
            self._rows[1, :index] = np.abs(u)
            self.last_uncertain_period = self.max_lag - 1
        self.is_past_known = True
        if uncertainty is not None:
            self._rows[1, index] = uncertainty
            self.last_uncertain_period = self.time + self.max_lag
        self.time += 1

    def get_range(self, start: int, end: int, *, uncertainty: bool = False) -> Floats:
        """Return the model's inputs, or their uncertainty, with a row for each period."""
        rows = self._rows[int(uncertainty)]
        start, end = start - self._first_period, end - self._first_period
        if not self._has_lags:
            return rows[start:end]
        return rows[np.arange(start, end)[:, None] - self._lags, self._columns]

    def get_acting(self, time: int, fraction: float = 0.0, *, uncertainty: bool = False) -> Floats:
        """Return the given inputs, or their uncertainty, that act at `time` − `fraction`."""
        offsets = np.floor(TIME_TOLERANCE - fraction - self._dead_times).astype(np.int64)
        indices = time - self._first_period + offsets
        return self._rows[int(uncertainty), indices, np.arange(len(indices))]

    def extrapolate(self, future: Floats) -> tuple[Floats, Floats]:
        """Return the model's inputs for these future periods, and the acting inputs at their end.

        The last row of `future` is held.
        """
        index = self.time - self._first_period
        present = future[-1:] if len(future) else self._rows[0, index : index + 1]
        rows = np.vstack([self._rows[0, :index], future, present])
        periods = index + np.arange(len(future))[:, None] - self._lags
        offsets = np.floor(TIME_TOLERANCE - self._dead_times).astype(np.int64)
        acting = rows[len(rows) - 1 + offsets, np.arange(len(offsets))]
        return rows[periods, self._columns], acting
