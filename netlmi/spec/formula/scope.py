"""The values of formulas, and the evaluation state that the formulas of one spec share."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from netlmi.spec.data import Matrix, SchedulingVariable
from netlmi.spec.interval.slopes import SlopeForm

STEPS_PER_TOKEN = 40  # the cost of one token, where one step processes one matrix entry
SCHEDULING_PREFIX = "scheduling."  # marks a scheduling variable among the slopes of a value


class Precedence(IntEnum):
    """The precedence of a formula's outermost operator, from lowest to highest."""

    SUM = 0
    PRODUCT = 1
    SIGNED = 2
    POWER = 3
    ATOM = 4


class Uncertainty(NamedTuple):
    """The dependence of a value on the parameters that have tolerances, or on scheduling."""

    form: SlopeForm
    text: str  # an equivalent formula in which only uncertain parameters remain symbolic
    precedence: Precedence


class Quantity(NamedTuple):
    """The value of a formula. A number is a 1×1 matrix."""

    values: Matrix
    time_power: float = 0.0  # the exponent of seconds: 1 for a time, −1 for a rate, NaN if mixed
    uncertain: Uncertainty | None = None

    @property
    def scheduling_variables(self) -> list[str]:
        """The names of the scheduling variables that the value depends on."""
        names = self.uncertain.form.slopes if self.uncertain else ()
        return [name.partition(".")[2] for name in names if name.startswith(SCHEDULING_PREFIX)]

    def rename(self, name: str) -> Quantity:
        """Return the quantity with `name` as its formula text."""
        if self.uncertain is None:
            return self
        return self._replace(uncertain=Uncertainty(self.uncertain.form, name, Precedence.ATOM))

    def compute_bounds(self) -> tuple[Matrix, Matrix]:
        """Compute the lower and upper bound of each entry over the tolerances."""
        if self.uncertain is None:
            return self.values, self.values
        form = self.uncertain.form
        low = np.where(form.is_uncertain, np.minimum(form.range.low, self.values), self.values)
        high = np.where(form.is_uncertain, np.maximum(form.range.high, self.values), self.values)
        return low, high


@dataclass
class Scope:
    """The parameters and period that formulas may use. None marks an invalid value."""

    parameters: dict[str, Quantity | None] = field(default_factory=dict)
    declared_names: set[str] = field(default_factory=set)  # all parameter names, parsed or not
    period: float | None = 0.0  # seconds; 0 if the spec has none
    step_count: int = 0  # counts towards MAX_WORK
    pending_warnings: list[str] = field(default_factory=list)  # location not yet known
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # by parameter name
    scheduling: list[SchedulingVariable] = field(default_factory=list)
    used_names: set[str] = field(default_factory=set)  # the parameters that a formula references
    definitions: dict[str, str] = field(default_factory=dict)  # formulas of uncertain parameters
    # The matrices that have tolerances, by key path. A section removes those that it handles.
    uncertain_formulas: dict[tuple[str | int, ...], Quantity] = field(default_factory=dict)
