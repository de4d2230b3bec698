"""The result of `verify`."""

from __future__ import annotations  # Keeps `inspect.signature` usable without pandas.

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, override

from netlmi.bank.data import Bank
from netlmi.bank.summary import explain_bounds, list_bound_fields
from netlmi.core.summary import Block, Fields, SummaryMixin

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Verdict(SummaryMixin):
    """The result of a successful verification.

    Attributes
    ----------
    rms : float
        The value that the H∞ multipliers prove; infinite if the bank has no `rms`.
    worst_ratio : float
        The largest generalised eigenvalue of any scenario's LMI. It is below 1. For the structure
        "horizon", it is the largest fraction of any LMI's slack that rounding could consume.
    worst_scenario : str
        A description of that scenario or LMI, such as "gap 3, gps delay 2".
    std : float or None
        The value that the covariance bounds prove; None if the bank has no `std`.
    bank : Bank
        The verified bank.
    """

    rms: float
    worst_ratio: float
    worst_scenario: str
    std: float | None = None
    bank: Bank = field(kw_only=True, compare=False)

    @property
    def assumptions(self) -> list[str]:
        """Every assumption of the verified bounds, as sentences."""
        return self.bank.assumptions

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        bank = self.bank
        scope = (
            f"all {bank.schedule.scenarios:,} scenarios"
            if bank.design.stores_gains
            else "every timer"
        )
        if bank.scheduling is not None:
            scope += f" at {bank.scheduling.is_designed.sum():,} grid points"
        yield Fields(
            [
                ("verified", f"{scope} of {bank.name}"),
                *list_bound_fields(bank.rms, bank.std, bank.guaranteed),
                ("tightest", self.worst_scenario),
                ("its ratio", f"{self.worst_ratio:.10f} (must be below 1)"),
            ]
        )
        yield explain_bounds(bank)

    def to_frame(self) -> pd.DataFrame:
        """Compare the values that the bank states with those that its certificate proves.

        Returns
        -------
        pandas.DataFrame
            A row for each of `std` and `rms` that the bank has, with the columns `stated`, `proved`
            and `guaranteed`. The last is False for the tuning index of the criterion "published".
        """
        import pandas as pd

        rows: list[tuple[object, ...]] = []
        if self.std is not None:
            rows.append(("std", self.bank.std, self.std, True))
        if self.bank.has_rms:
            rows.append(("rms", self.bank.rms, self.rms, self.bank.guaranteed))
        table = pd.DataFrame(rows, columns=["metric", "stated", "proved", "guaranteed"])
        return table.set_index("metric")
