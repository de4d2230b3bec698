"""The settings that all steps of one design share: solver, accuracy, deadline and progress."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic
from typing import Self

from netlmi import sdp

type ProgressCallback = Callable[[str], None]
type Solver = Callable[[sdp.Program], sdp.Solution | None]


def ignore_message(_message: str) -> None:
    """Discard `_message`. This is the default progress callback."""


@dataclass(frozen=True)
class Settings:
    """The solver settings of one design."""

    solver: str
    tolerance: float  # the maximum relative gap between the bound and its lower bound
    target_gap: float  # the fraction of J that each safeguard may cost; well below `tolerance`
    progress: ProgressCallback = ignore_message
    deadline: float = math.inf  # a value of time.monotonic
    is_thorough: bool = True  # whether to reduce conflicts, and to shorten the settling time
    min_margin: float = 0.0  # increased if a design fails verification

    @property
    def is_past_deadline(self) -> bool:
        """Whether the time limit has passed."""
        return monotonic() > self.deadline

    def halve_remaining_time(self) -> Self:
        """Return these settings with the deadline at half of the remaining time."""
        return replace(self, deadline=(monotonic() + self.deadline) / 2)

    def make_solver(self, status: str, *, accuracy: float, may_stop: bool = False) -> Solver:
        """Report `status`, and return a solver for `accuracy` that reports it periodically.

        With `may_stop`, the solver returns its current point at the deadline.
        """
        self.progress(status)
        return partial(
            sdp.solve,
            solver=self.solver,
            accuracy=accuracy,
            deadline=self.deadline if may_stop else math.inf,
            on_iteration=partial(self.progress, status),
        )
