"""The input of a target's render function."""

from dataclasses import dataclass

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.export.mode import Mode


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """A verified bank, with the validated export options."""

    bank: Bank  # in single precision, with the rounded gains
    prefix: str
    mode: Mode
    initial_error: Floats | None  # for each named state
    columns: tuple[str, ...]  # each is NAME=TOPIC:FIELD
    claims: tuple[str, ...]  # paragraphs that state the bounds and their assumptions
    c_files: dict[str, str]  # the contents of PREFIX.h and PREFIX.c, by file name

    @property
    def scheduling_names(self) -> tuple[str, ...]:
        """The names of the bank's scheduling variables."""
        return self.bank.scheduling.names if self.bank.scheduling else ()

    @property
    def signal_names(self) -> tuple[str, ...]:
        """The names of the sensors, then the known inputs, then the scheduling variables."""
        return (*self.bank.model.sensors, *self.bank.model.inputs, *self.scheduling_names)
