"""The public `Bank` class."""

from __future__ import annotations  # Keeps `inspect.signature` usable without pandas.

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Literal, override

from netlmi.bank.assumptions import list_assumptions
from netlmi.bank.record import Record
from netlmi.bank.summary import explain_bounds, list_summary_fields
from netlmi.core.summary import Block, Fields, SummaryMixin
from netlmi.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Bank(SummaryMixin, Record):
    """A gain bank: an estimator that is ready to run, with the proof of its bound.

    `netlmi.design` creates a bank, `netlmi.verify` rechecks it, and a `Predictor` runs it. Its
    `repr` is its `summary()`.

    Attributes
    ----------
    name : str
        The spec's name.
    model : Model
        The matrices that the estimator runs.
    design : GraphDesign or HorizonDesign
        The designed traffic, the gains and the proofs. The properties `schedule`, `gains`,
        `certificate`, `variance`, `settling`, `trade` and `horizon` give its parts.
    spec : str
        The spec that the bank came from, as JSON with every matrix written out.
    quotient : Quotient or None
        The unobservable subspace, if some of its modes are not asymptotically stable.
    frame : Frame or None
        The offsets, wrapping, limits and correlations of the readings, the known inputs' dead times
        and feedthrough, and the initial estimate, if the spec gives any. None is equivalent to
        `Frame.neutral`.
    tolerances : Tolerances or None
        How far the true plant may be from the model, if the spec's parameters have tolerances.
    scheduling : Scheduling or None
        The model over a grid of the scheduling variables, if the spec has any.
    deadbands : Deadbands or None
        The rules of the sensors that send only on change, if the spec has any.

    Examples
    --------
    >>> import netlmi
    >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
    >>> bank.model.sensors, bank.schedule.scenarios
    (('y', 'u'), 35)
    >>> round(bank.rms, 2), bank.guaranteed
    (1.63, False)
    """

    @property
    def assumptions(self) -> list[str]:
        """Every assumption of the bounds, as sentences. `netlmi inspect` prints the same list."""
        return list_assumptions(self)

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield Fields(list_summary_fields(self))
        yield explain_bounds(self)

    def to_frame(self, table: Literal["bounds", "gains"] = "bounds") -> pd.DataFrame:
        """Return the bounds by output, or the gains by scenario.

        Parameters
        ----------
        table : {"bounds", "gains"}
            The table to return.

        Returns
        -------
        pandas.DataFrame
            "bounds" has a row for each output, and the columns `rms`, `guaranteed` and `std`. `rms`
            applies to the norm of all outputs, so it is the same in every row. A bound that the
            bank does not have is NaN. "gains" has a row for each column of each gain L, indexed by
            `node`, `scenario`, `gap`, `sensor` and `delay`, and a column for each state.

        Raises
        ------
        InputError
            If `table` is invalid, or is "gains" for a bank with the structure "horizon".

        Examples
        --------
        >>> import netlmi
        >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
        >>> list(bank.to_frame().columns)
        ['rms', 'guaranteed', 'std']
        """
        from netlmi.bank.tables import tabulate_bounds, tabulate_gains  # Imports pandas.

        if table not in ("bounds", "gains"):
            raise InputError(f"table must be 'bounds' or 'gains', not {table!r}")
        return tabulate_bounds(self) if table == "bounds" else tabulate_gains(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the bank as HDF5, in format version 3, or 4 if it has scheduling or deadbands.

        The same bank gives the same bytes. A failed write leaves an existing file intact.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        Raises
        ------
        InputError
            If the bank's parts are inconsistent.

        Examples
        --------
        >>> import netlmi
        >>> bank = netlmi.Bank.load("gainbanks/example1.h5")
        >>> bank.save("copy.h5")
        >>> netlmi.Bank.load("copy.h5").rms == bank.rms
        True
        """
        from netlmi.bank.write import write_bank  # Imports h5py.

        write_bank(self, path)

    @staticmethod
    def load(path: str | PathLike[str]) -> Bank:
        """Read a bank, and check its layout and its checksum. `netlmi.verify` rechecks its proof.

        Parameters
        ----------
        path : str or path
            An HDF5 file that this or an earlier release wrote.

        Returns
        -------
        Bank
            The whole bank, in memory. The file is closed again.

        Raises
        ------
        ChecksumError
            If the file is well formed, but was changed after it was written.
        InputError
            If the file is missing, damaged, not a gain bank, or of a newer format version.
        """
        from netlmi.bank.read import read_record

        return Bank(**vars(read_record(path)))
